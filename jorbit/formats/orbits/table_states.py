"""The states in a table of orbits, from Cartesian columns or from elements, with covariances."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_PER, DAYS_PER
from jorbit.formats.orbits.elements import Column, cometary_states, keplerian_states
from jorbit.formats.orbits.plausibility import doubt_angles, doubt_phases, doubt_sizes
from jorbit.formats.orbits.solutions import (
    ELEMENT_KEYS,
    SIZE_WITH_ACCELERATIONS,
    SIZE_WITH_DELAY,
    Kind,
    element_jacobian,
)
from jorbit.formats.orbits.table_times import orbit_times
from jorbit.formats.orbits.table_units import (
    STATE_KEYS,
    VELOCITY_KEYS,
    Centre,
    OrbitUnits,
    first_length_unit,
    largest_length,
    motion_of,
    orbit_units,
    state_length_unit,
)
from jorbit.formats.table.cells import matches
from jorbit.formats.table.quantities import (
    RADIANS_PER,
    angle_unit,
    angles,
    length_factor,
    length_unit,
    time_unit,
)
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.table import Table
from jorbit.records.forces import EARTH_PARAMETERS

_ORIENTATION_KEYS = ("i", "node", "peri")
_COVARIANCE_SIZES = (SIZE_WITH_DELAY, SIZE_WITH_ACCELERATIONS, 6)


class TableStates(NamedTuple):
    """The state of each row, and what is needed to read its covariance."""

    epoch: Column
    state: Float[np.ndarray, "n 6"]
    units: OrbitUnits
    kind: Kind | None
    """The six values that a covariance in the table would be of, or None if that is unclear."""
    values: Float[np.ndarray, "n 6"] | None = None
    """Those values, as `element_jacobian` takes them."""
    scales: Float[np.ndarray, " 6"] | None = None
    """The factors from the units of their columns, or None if those are mixed."""


class _Phase(NamedTuple):
    """Where each row's body is along its orbit. NaN is what the row does not give."""

    epoch: Column
    since_periapsis: Column
    anomaly: Column
    """The mean anomaly at the epoch as it is written."""
    epoch_rounding: Column
    """`epoch`, which is one float, less the epoch as it is written."""


def read_cartesian(table: Table, centre: Centre, origin: str | None, dated: bool) -> TableStates:
    """Return the states in the columns x, y, z, vx, vy and vz."""
    epoch = orbit_times(table, "time", dated, required=True).sum(axis=0)
    length = state_length_unit(table, centre, origin, dated)
    time_units = [time_unit(table, key) for key in VELOCITY_KEYS]
    time = next(filter(None, time_units), None)

    # Bring all columns to one system, and then that system to the one that is kept.
    columns = [table.numbers(key) * length_factor(table, key, length, length) for key in STATE_KEYS]
    state = np.stack(columns, axis=-1)
    usual_time = time or "day"
    state[:, 3:] *= [DAYS_PER[usual_time] / DAYS_PER[unit or usual_time] for unit in time_units]
    motion = motion_of(state[:, :3], state[:, 3:])
    size = largest_length(state[:, :3])
    units = orbit_units(table, centre, origin, length, time, dated=dated, motion=motion, size=size)
    state[:, 3:] *= units.rate_scale
    state *= units.length_scale

    one_length = {length_unit(table, key) for key in STATE_KEYS} <= {None, length}
    one_time = set(time_units) <= {None, time}
    scales = None
    if one_length and one_time:
        scales = units.length_scale * np.repeat([1, units.rate_scale], 3)
    return TableStates(epoch, state, units, "cartesian", scales=scales)


def read_elements(table: Table, centre: Centre, origin: str | None, dated: bool) -> TableStates:
    """Return the states of elements. Each row may give a or q, and the mean anomaly or tp."""
    e = table.numbers("e")
    orientation = np.array([angles(table, key) for key in _ORIENTATION_KEYS])
    length = first_length_unit(table, ("q", "a"))
    default_length = "au" if centre.unstated and length in AU_PER else length

    def factor(key: str) -> float:
        return length_factor(table, key, default_length, length) if key in table else 1

    a = table.numbers("a", required="q" not in table) * factor("a")
    q = table.numbers("q", required="a" not in table) * factor("q")
    size = largest_length(np.array([a, q]))
    units = orbit_units(table, centre, origin, length, None, dated=dated, motion=None, size=size)
    a = a * units.length_scale
    q = q * units.length_scale
    phase = _read_phase(table, orientation, dated, sized=~(np.isnan(a) & np.isnan(q)))

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        q = _usable_periapsis(a, q, e)
        doubt_sizes(table, a, q, e)
        # q and tp keep their digits near a parabola, where a and M do not.
        cometary = np.isfinite(q) & np.isfinite(phase.since_periapsis)
        table.reject(
            ~cometary & (e == 1) & np.isfinite(q),
            "a mean anomaly cannot place a body on a parabola. Give tp.",
        )
        a = np.where(np.isnan(a), q / (1 - e), a)
        anomaly = _mean_anomaly(table, phase, a, e, units.mu)
    state = cometary_states(table, cometary, q, e, orientation, phase.since_periapsis, units.mu)
    if not cometary.all():
        others = keplerian_states(table, ~cometary, a, e, orientation, anomaly, units.mu)
        state[~cometary] = others[~cometary]

    kind = _covariance_kind(table)
    if kind is None:
        return TableStates(phase.epoch, state, units, kind)
    if kind == "cometary":
        values = np.column_stack([q, e, *orientation, -phase.since_periapsis])
    else:
        values = np.column_stack([a, e, *orientation, anomaly])
    size_key, _, *other_keys = ELEMENT_KEYS[kind]
    scales = [factor(size_key) * units.length_scale, 1]
    for key in other_keys:
        scales.append(1 if key == "tp" else RADIANS_PER[angle_unit(table, key) or "deg"])
    return TableStates(phase.epoch, state, units, kind, values, np.array(scales))


def _read_phase(
    table: Table, orientation: Float[np.ndarray, "3 n"], dated: bool, sized: np.ndarray
) -> _Phase:
    """Read the epoch, tp and the mean anomaly.

    A row is rejected unless it has tp, or both a mean anomaly and an epoch. It is also rejected
    unless `sized`, which marks the rows that give a or q, is true for it.
    """
    anomaly = angles(table, "ma", required="tp" not in table)
    doubt_angles(table, dict(zip(_ORIENTATION_KEYS, orientation, strict=True), ma=anomaly))
    tp_day, tp_fraction = orbit_times(table, "tp", dated, required="ma" not in table)
    day, fraction = orbit_times(table, "time", dated, required="tp" not in table)
    no_epoch = np.isnan(day)
    if no_epoch.all():
        table.assume("epoch", "the time of perihelion stands for it")
    elif "tp" in table:
        _doubt_epoch(table)
    table.reject(~sized, "both a and q are blank. Give one.")
    table.reject(
        np.isnan(tp_day) & np.isnan(anomaly + day), "the row needs tp, or M and an epoch. Add it."
    )
    day[no_epoch] = (tp_day + tp_fraction)[no_epoch]
    fraction[no_epoch] = 0
    anomaly[no_epoch] = np.nan
    # The state is made for the epoch as one float holds it.
    epoch = day + fraction
    with np.errstate(invalid="ignore"):
        rounding = (epoch - day) - fraction
    return _Phase(epoch, (epoch - tp_day) - tp_fraction, anomaly, rounding)


def _doubt_epoch(table: Table) -> None:
    """Say so if the column taken for the epoch may be the date of an observation."""
    heading = table.heading("time")
    if "obs" in heading.text.lower() and not heading.named_by_user:
        table.log.note(
            f"{shown(heading.text)} was taken as the epoch. If it is not, give "
            f"--column '{heading.text}=ignore'."
        )


def _usable_periapsis(a: Column, q: Column, e: Column) -> Column:
    """Return q, with NaN where it is the apoapsis distance, or the orbit is a straight line."""
    # Letter case alone tells q from Q, and it does not survive every program.
    apoapsis = (e < 1) & (np.abs(q - a * (1 + e)) < np.abs(q - a * (1 - e)))
    radial = (e == 1) & (q == 0) & np.isfinite(a)
    return np.where(apoapsis | radial, np.nan, q)


def _mean_anomaly(table: Table, phase: _Phase, a: Column, e: Column, mu: Column) -> Column:
    """Return the mean anomaly at `phase.epoch`: the row's own, or else the one that tp gives."""
    mean_motion = np.sqrt(mu / np.abs(a) ** 3)
    doubt_phases(table, phase.anomaly, phase.since_periapsis, mean_motion, e)
    return np.where(
        np.isnan(phase.anomaly),
        mean_motion * phase.since_periapsis,
        phase.anomaly + mean_motion * phase.epoch_rounding,
    )


def _covariance_kind(table: Table) -> Kind | None:
    """Return the elements that the table's covariance is of, if it has one and that is clear.

    They are the set that the column FORMAT names, or else the only set in its usual order.
    """
    if "cov00" not in table:
        return None
    in_order = []
    for kind, keys in ELEMENT_KEYS.items():
        if not all(key in table for key in keys):
            continue
        if matches(table.text("format"), f"(?i)^B?{kind[:3]}(_EQ)?$")[table.good].all():
            return kind
        places = [table.heading(key).index for key in keys]
        if places == sorted(places):
            in_order.append(kind)
    return in_order[0] if len(in_order) == 1 else None


def read_covariance(table: Table, states: TableStates) -> Float[np.ndarray, "n k k"] | None:
    """Return the covariance of each state, or None if no row has one that can be read."""
    if "cov00" not in table:
        return None
    if states.kind is None:
        table.log.note(
            "the covariance was not read, since it is unclear which elements it is of. Give only "
            "q, e, i, node, peri, tp or only a, e, i, node, peri, M, in that order."
        )
        return None
    covariance = _covariance_columns(table, states.scales)
    if covariance is None or states.values is None:
        return covariance
    headings = [table.heading(key).text for key in ELEMENT_KEYS[states.kind]]
    table.log.note(
        f"the covariance was taken to be of {listed(headings)}, in the units of those columns."
    )
    mapping = np.eye(covariance.shape[-1])
    for row in np.flatnonzero(table.good & np.isfinite(covariance[:, 0, 0])):
        mapping[:6, :6] = element_jacobian(states.kind, states.values[row], states.units.mu[row])
        with np.errstate(invalid="ignore", over="ignore"):
            mapped = mapping @ covariance[row] @ mapping.T
            covariance[row] = (mapped + mapped.T) / 2 if np.isfinite(mapped).all() else np.nan
    return covariance


def _covariance_size(table: Table) -> int | None:
    """Return the size of the largest matrix whose upper triangle the table has in full."""
    of_satellites = any(name in table for name in EARTH_PARAMETERS)
    for size in (6 + len(EARTH_PARAMETERS), 6) if of_satellites else _COVARIANCE_SIZES:
        if all(f"cov{i}{j}" in table for i in range(size) for j in range(i, size)):
            return size
    return None


def _covariance_columns(
    table: Table, scales: Float[np.ndarray, " 6"] | None
) -> Float[np.ndarray, "n k k"] | None:
    """Return the matrices in the columns cov_0_0 onwards, converted by `scales`."""
    size = _covariance_size(table)
    if size is None:
        table.log.note(
            "the covariance was not read, since some of cov_0_0 to cov_5_5 are missing. Add them."
        )
        return None
    if scales is None:
        table.log.note(
            "the covariance was not read, since the state's columns differ in their units. "
            "Convert them."
        )
        return None
    matrix = np.empty((len(table), size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        matrix[:, i, j] = matrix[:, j, i] = table.numbers(f"cov{i}{j}", required=False)
    variances = np.diagonal(matrix, axis1=1, axis2=2)
    table.reject(
        (variances < 0).any(axis=-1), "the covariance has a negative variance. Correct it."
    )
    given = np.isfinite(matrix).all(axis=(1, 2)) & matrix.any(axis=(1, 2))
    matrix[~given] = np.nan
    scales = np.pad(scales, (0, size - 6), constant_values=1)
    matrix *= np.outer(scales, scales)
    return None if np.isnan(matrix).all() else matrix
