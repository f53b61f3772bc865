"""Tables of states or elements: ours, those of SBDB, the MPC, Sorcha, layup and Rubin, and others like them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jorbit.constants import AU_KM, AU_PER, DAYS_PER
from jorbit.designations import is_comet
from jorbit.formats.orbits.catalog_readers import packed_epochs
from jorbit.formats.orbits.elements import (
    Column,
    cometary_states,
    keplerian_states,
    orbits_from_rows,
)
from jorbit.formats.orbits.fit_tables import read_statuses, read_terms
from jorbit.formats.orbits.orbit_file import note_statuses
from jorbit.formats.orbits.parameters import (
    K1_PER_SLOPE,
    LARGEST_PUSH,
    MODELLED,
    PUSHES,
    beyond_phase_law,
    push_unit,
)
from jorbit.formats.orbits.plausibility import doubt_angles, doubt_au, doubt_phases, doubt_sizes
from jorbit.formats.orbits.position_tables import is_state_table, like_julian_dates, own_times
from jorbit.formats.orbits.solutions import Kind, element_jacobian
from jorbit.formats.orbits.table_units import (
    LARGEST_AU,
    SOLAR,
    Centre,
    Units,
    find_units,
    gm_factor,
    motion_of,
    table_centre,
)
from jorbit.formats.table.cells import as_text, matches, missing, mostly, to_numbers
from jorbit.formats.table.headings import TIME_SCALES
from jorbit.formats.table.quantities import (
    GM,
    RADIANS_PER,
    angle_unit,
    angles,
    check_equinox,
    length_factor,
    length_unit,
    row_names,
    stated_label,
    time_unit,
)
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.table import Table
from jorbit.formats.table.times import julian_dates
from jorbit.records.forces import DYNAMICS, LAWS, Law
from jorbit.records.orbits import Orbits

_STATE = ("x", "y", "z", "vx", "vy", "vz")
_ELEMENTS = ("a", "q", "e", "i", "node", "peri", "ma")
_SUN_RADIUS = 695_700 / AU_KM
_ELEMENT_SETS: dict[Kind, tuple[str, ...]] = {
    "cometary": ("q", "e", "i", "node", "peri", "tp"),
    "keplerian": ("a", "e", "i", "node", "peri", "ma"),
}


class _Elements(NamedTuple):
    """A table's six elements, as `element_jacobian` takes them."""

    kind: Kind
    values: Float[np.ndarray, "n 6"]
    scales: Float[np.ndarray, " 6"]
    """From the units of their columns."""


def table_orbits(table: Table) -> Orbits:
    """Read one orbit from each row. A table with both states and elements is read by its states."""
    log = table.log
    by_state = all(key in table for key in _STATE) or "e" not in table
    if by_state:
        if "x" in table and "vx" not in table:
            log.fail(
                f"the table has positions but no velocities{table.strangers()}. Fit an orbit with `jorbit fit`."
            )
        table.require("time " + " ".join(_STATE), "name,jd_tdb,x,y,z,vx,vy,vz")
    else:
        table.require(
            "a/q e i node peri ma/tp time/tp",
            "name,epoch,q,e,i,node,peri,tp or name,epoch,a,e,i,node,peri,M",
        )
    statuses = read_statuses(table)
    frame, origin = (
        stated_label(table, key, _STATE if by_state else _ELEMENTS) for key in ("frame", "origin")
    )
    check_equinox(table)
    centre = table_centre(table, origin)
    if centre.body is None and centre.mu is None and (origin or "sun") not in GM:
        log.fail(f"no mu is known for the origin {shown(origin)}. Give --mu, or add a column mu.")
    dated = _is_dated(table, centre.mu is not None or (centre.body or origin or "sun") not in SOLAR)
    if by_state:
        epoch, state, units, scales = _states(table, centre, origin, dated)
    else:
        epoch, state, units, elements = _elements(table, centre, origin, dated)
    solar_axes = units.solar or (origin in GM and (origin in SOLAR or units.length == "au"))
    labels = {
        "frame": frame or ("ecliptic" if solar_axes else "input"),
        "origin": origin or centre.body or ("sun" if units.solar else "input"),
    }
    if not by_state and "frame" in table and matches(table.text("frame"), "(?i)^J2000$").any():
        log.note(
            f"J2000 in {shown(table.heading('frame').text)} was taken as the equator of J2000, as in SPICE. If the "
            f"elements are on the ecliptic, give --column '{table.heading('frame').text}=ignore'."
        )
    if frame is None:
        table.assume("frame", f"it was taken as {labels['frame']!r}")
    if origin is None and centre.body is None:
        table.assume("centre", f"it was taken as {labels['origin']!r}")
    if by_state and units.solar and not is_state_table(table) and not (frame and origin):
        log.note(
            f"the states were taken to have the frame {labels['frame']!r} and the origin {labels['origin']!r}. "
            "If they do not, add the columns frame and origin."
        )
    if units.solar and centre.body is None and centre.mu is None:
        doubt_au(table, state, _STATE if by_state else ("q", "a"))
    if table.layout and not table.layout.header_line and not log.choices.columns:
        log.note(
            f"there is no header, so the columns were read as {', '.join(table.header)}. Add one if not."
        )
    name = row_names(table, grouped=False)
    if name is None or (name == "").any():
        places = np.strings.add(
            f"{log.place} ", table.line.astype(f"U{len(str(table.line.max(initial=1)))}")
        )
        name = places if name is None else np.where(name == "", places, name)
    covariance = (
        _covariance(table, scales) if by_state else _element_covariance(table, elements, units)
    )
    parameters = _parameters(table)
    comet = (
        _comets(table)
        if parameters.keys() & {*PUSHES} or beyond_phase_law(parameters).any()
        else None
    )
    stated = set(table.sample(table.heading("dynamics").index)) if "dynamics" in table else set()
    dynamics = (
        stated.pop()
        if len(stated) == 1 and stated <= {*DYNAMICS} and table.cells("dynamics")
        else None
    )
    terms = read_terms(table) if dynamics == "planets" else None
    assert units.mu is not None
    orbits = orbits_from_rows(
        table, name, epoch, state, units.mu, parameters=parameters, comet=comet, **labels
    )
    table.finish(grouped=False)
    if statuses is not None:
        statuses = statuses[table.good]
        note_statuses(orbits.name.tolist(), statuses.tolist(), log)
    return dataclasses.replace(
        orbits,
        covariance=None if covariance is None else covariance[table.good],
        length_unit=units.length,
        time_unit=units.time,
        dated=dated,
        clock_heading="jd_tdb" if is_state_table(table) and not dated else None,
        dynamics=dynamics,
        terms=None if terms is None else terms[table.good],
        status=statuses,
    )


def _parameters(table: Table) -> dict[str, Column]:
    pushed = any(key in table for key in PUSHES)
    keys = (*(MODELLED if pushed else ("h", "g", "m1", "k1")), "amrat", "yarkovsky", "srp")
    strict = ("h", "g", *PUSHES, "dt", *Law._fields)
    parameters = {
        key: table.numbers(key, required=False)
        if key in strict
        else to_numbers(table.cells(key), table.decimal_comma)
        for key in keys
        if key in table
    }
    if "cometslope" in table:
        parameters["k1"] = K1_PER_SLOPE * table.numbers("cometslope", required=False)
    if table.dialect and table.dialect.push_unit:
        parameters |= _mpc_pushes(table, parameters, table.dialect.push_unit)
    for key in PUSHES:
        if key in table and (abs(parameters[key]) > LARGEST_PUSH).any():
            table.log.note(
                f"{shown(table.heading(key).text)} is too large for au/day², as it was read. Check its unit."
            )
    return parameters


def _mpc_pushes(table: Table, parameters: dict[str, Column], unit: float) -> dict[str, Column]:
    """Return the MPC's A1, A2 and A3 in au/day², with its Yarkovsky term as an A2 under the inverse square."""
    bare = [key for key in PUSHES if key in table and "au" not in table.heading(key).units]
    factor = push_unit(table.log, np.array([parameters[key] for key in bare]), unit)
    found = {key: parameters[key] * factor for key in bare}
    if "yarkovsky" not in table:
        return found
    given = parameters | found
    blank = np.full(len(table), np.nan)
    yarkovsky = table.numbers("yarkovsky", required=False)
    # One orbit has one law, so beside outgassing the term stays unread, and is named.
    alone = (np.nan_to_num(yarkovsky) != 0) & ~np.nan_to_num(
        [given.get(key, blank) for key in PUSHES]
    ).any(axis=0)
    changes = {"a2": yarkovsky * unit, "yarkovsky": blank, **LAWS["inverse-square"]._asdict()}
    return found | {
        key: np.where(alone, value, given.get(key, blank)) for key, value in changes.items()
    }


def _comets(table: Table) -> Bool[np.ndarray, " n"]:
    """Return which rows any column calls a comet."""
    comet = matches(table.text("prefix"), "^[CPDX]$")
    for heading in (
        one for key in ("name", "permid", "provid") for one in table.headings.get(key, [])
    ):
        cells = as_text(table.use(heading))
        likely = np.flatnonzero(matches(cells, r"\D"))
        comet[likely] |= np.array([is_comet(cell) for cell in cells.take(likely).to_pylist()], bool)
        if heading.word == "spkid":
            comet |= matches(cells, r"^1\d{6}$")
    return comet & ~matches(
        table.text("prefix"), "^A$"
    )  # an asteroid with a comet's kind of designation


def _covariance(
    table: Table, scales: Float[np.ndarray, " 6"] | None
) -> Float[np.ndarray, "n k k"] | None:
    """Return the covariance in the columns cov_0_0 to cov_5_5, or as far as cov_9_9.

    It is written in the units of the orbit's columns, which `scales` convert. If those are mixed, it is not read.
    """
    size = max(
        (
            k
            for k in (6, 9, 10)
            if all(f"cov{i}{j}" in table for i in range(k) for j in range(i, k))
        ),
        default=0,
    )
    if not size:
        if "cov00" in table:
            table.log.note(
                "the covariance was not read, since some of cov_0_0 to cov_5_5 are missing. Add them."
            )
        return None
    if scales is None:
        table.log.note(
            "the covariance was not read, since the state's columns differ in their units. Convert them."
        )
        return None
    matrix = np.empty((len(table), size, size))
    for row, column in zip(*np.triu_indices(size), strict=True):
        matrix[:, row, column] = matrix[:, column, row] = table.numbers(
            f"cov{row}{column}", required=False
        )
    table.reject(
        (np.diagonal(matrix, 0, 1, 2) < 0).any(axis=-1),
        "the covariance has a negative variance. Correct it.",
    )
    matrix[~(np.isfinite(matrix).all(axis=(1, 2)) & matrix.any(axis=(1, 2)))] = np.nan
    scales = np.pad(scales, (0, size - 6), constant_values=1)
    matrix *= np.outer(scales, scales)
    return None if np.isnan(matrix).all() else matrix


def _element_covariance(
    table: Table, elements: _Elements | None, units: Units
) -> Float[np.ndarray, "n k k"] | None:
    """Return the covariance of a table's elements, mapped to the state."""
    if "cov00" not in table:
        return None
    if elements is None:
        table.log.note(
            "the covariance was not read, since it is unclear which elements it is of. Give only q, e, i, node, peri, "
            "tp or only a, e, i, node, peri, M, in that order."
        )
        return None
    covariance = _covariance(table, elements.scales)
    if covariance is None:
        return None
    headings = [table.heading(key).text for key in _ELEMENT_SETS[elements.kind]]
    table.log.note(
        f"the covariance was taken to be of {listed(headings)}, in the units of those columns."
    )
    assert units.mu is not None
    mapping = np.eye(covariance.shape[-1])
    for row in np.flatnonzero(table.good & np.isfinite(covariance[:, 0, 0])):
        mapping[:6, :6] = element_jacobian(elements.kind, elements.values[row], units.mu[row])
        with np.errstate(invalid="ignore", over="ignore"):
            mapped = mapping @ covariance[row] @ mapping.T
            covariance[row] = (mapped + mapped.T) / 2 if np.isfinite(mapped).all() else np.nan
    return covariance


def _element_kind(table: Table) -> Kind | None:
    """Return the set of elements that FORMAT names, or else the only one whose columns stand in the usual order."""
    kinds = []
    for kind, keys in _ELEMENT_SETS.items():
        places = [table.heading(key).index for key in keys if key in table]
        if (
            len(places) == len(keys)
            and matches(table.text("format"), f"(?i)^B?{kind[:3]}(_EQ)?$")[table.good].all()
        ):
            return kind
        if len(places) == len(keys) and places == sorted(places):
            kinds.append(kind)
    return kinds[0] if len(kinds) == 1 else None


def _is_dated(table: Table, own_centre: bool) -> bool:
    """Return whether the times are dates. With a centre of its own, a table may have a clock of its own too."""
    heading = table.heading("time" if "time" in table else "tp")
    values = to_numbers(table.columns[heading.index], table.decimal_comma)
    values = values[np.isfinite(values)]
    if not len(values) or (table.dialect and table.dialect.mjd):
        return True
    # Our own tables call their times jd_tdb, whatever their clock.
    if {"jd", "mjd", "cal", *TIME_SCALES} & {*heading.units} and not (
        is_state_table(table) and "mu" in table
    ):
        return True
    if {*heading.units} & {*DAYS_PER} - {"day"}:
        if not own_centre:
            table.log.fail(
                f"{shown(heading.text)} is no date, and the centre is not known. Give --mu, such as earth."
            )
        return False
    return not own_centre or like_julian_dates(values)


def _dates(table: Table, key: str, dated: bool, *, required: bool) -> Float[np.ndarray, "2 n"]:
    if (
        key == "time"
        and key in table
        and mostly(as_text(table.cells(key)[:100]), r"^[I-L]\d\d\w\w$")
    ):
        cells = as_text(table.cells(key, "as the MPC's packed dates"))
        jd = packed_epochs(cells)
        unread = np.isnan(jd) & (required | ~missing(cells))
        table.reject(
            unread, lambda row: f"the epoch {shown(cells[row])} is not a packed date. Correct it."
        )
        return np.stack([jd, np.zeros(len(table))])
    if dated or key not in table:
        return julian_dates(table, key, "tdb", required=required)
    if key == "time" and required:
        return np.stack([own_times(table), np.zeros(len(table))])
    if len({time_unit(table, one) for one in ("time", "tp") if one in table} - {None}) > 1:
        table.log.fail("the epoch and the time of periapsis are in different units. Convert one.")
    return np.stack([table.numbers(key, required=required), np.zeros(len(table))])


def _settle(
    table: Table,
    centre: Centre,
    origin: str | None,
    written: str | None,
    per: str | None,
    dated: bool,
    motion: float | None,
    size: float,
) -> tuple[Units, Units]:
    """Return the units that the lengths and the rates are in, and those in which they are kept."""
    log, clock = (
        table.log,
        "day" if dated else time_unit(table, "time" if "time" in table else "tp"),
    )
    if written is None:
        table.assume("unit", "the lengths were taken to have the usual one")
    silent = centre.body is None and centre.mu is None
    if silent and dated and ((origin or "sun") in SOLAR or written or size < LARGEST_AU):
        # The solar system's own units, about whichever centre.
        if written not in (None, *AU_PER):
            odd = next(
                table.heading(key)
                for key in (*_STATE, "q", "a")
                if key in table and length_unit(table, key) == written
            )
            log.fail(f"the unit of the column {shown(odd.text)} is unknown. Use au, km or m.")
        if motion is not None and per is None and written not in (None, "au"):
            log.fail("the unit of vx is unclear. Name the column like vx_km_s or vx_au_day.")
        if origin is None and written in ("km", "m") and size * AU_PER[written] < _SUN_RADIUS:
            log.fail(
                "the centre is not given, and these orbits would lie inside the Sun. Give --mu, such as earth."
            )
        mu = np.full(len(table), GM[origin or "sun"])
        return Units(written or "au", per or "day", None), Units(
            "au", "day", mu, (origin or "sun") in SOLAR
        )
    centre = centre._replace(body=origin) if silent else centre
    given = find_units(
        log,
        centre,
        len(table),
        written,
        per or (None if dated else clock),
        dated=dated,
        motion=motion,
        size=size,
    )
    if given.length not in AU_PER or given.time is None or given.mu is None:
        if clock and given.time and clock != given.time:
            log.fail(
                f"the times are in {clock} and the rates per {given.time}. Give the unit of length too, as in x_km."
            )
        return given, given
    kept = ("au" if dated and _about_the_sun(given, origin) else given.length, clock or given.time)
    mu = given.mu * gm_factor((given.length, given.time), kept)
    return given, Units(*kept, mu, _about_the_sun(given, origin) and kept == ("au", "day"))


def _about_the_sun(units: Units, origin: str | None) -> bool:
    assert units.mu is not None and units.length is not None and units.time is not None
    mu = np.nanmax(units.mu, initial=0) * gm_factor((units.length, units.time), ("au", "day"))
    return origin in SOLAR or 0.01 < mu / GM["sun"] < 2


def _size(lengths: np.ndarray) -> float:
    return float(np.abs(lengths[np.isfinite(lengths)]).max(initial=0))


def _scale(given: Units, kept: Units) -> float:
    return (
        1.0 if given.length == kept.length else AU_PER[str(given.length)] / AU_PER[str(kept.length)]
    )


def _states(
    table: Table, centre: Centre, origin: str | None, dated: bool
) -> tuple[Column, Float[np.ndarray, "n 6"], Units, Float[np.ndarray, " 6"] | None]:
    """Return the epochs, the states, their units, and the factors to those if the columns were all in one system."""
    epoch = _dates(table, "time", dated, required=True).sum(axis=0)
    written = next(filter(None, (length_unit(table, key) for key in _STATE)), None)
    per = next(filter(None, (time_unit(table, key) for key in _STATE[3:])), None)
    heliocentric = (
        centre.body is None and centre.mu is None and dated and (origin or "sun") in SOLAR
    )
    if (
        heliocentric
        and length_unit(table, "x") is None
        and _size(table.numbers("x")) < 10 * LARGEST_AU
    ):
        written = "au" if written in AU_PER else written  # as in au beside km/s
    state = np.stack(
        [table.numbers(key) * length_factor(table, key, written, written) for key in _STATE],
        axis=-1,
    )
    for index, key in enumerate(_STATE[3:], 3):
        state[:, index] *= DAYS_PER[per or "day"] / DAYS_PER[time_unit(table, key) or per or "day"]
    motion = motion_of(state[:, :3], state[:, 3:])
    given, kept = _settle(table, centre, origin, written, per, dated, motion, _size(state[:, :3]))
    rate = 1.0 if given.time == kept.time else DAYS_PER[str(kept.time)] / DAYS_PER[str(given.time)]
    state[:, 3:] *= rate
    scales = _scale(given, kept) * np.repeat([1, rate], 3)
    one_length = {length_unit(table, key) for key in _STATE} <= {None, written}
    one_time = {time_unit(table, key) for key in _STATE[3:]} <= {None, per}
    return epoch, state * _scale(given, kept), kept, scales if one_length and one_time else None


def _elements(
    table: Table, centre: Centre, origin: str | None, dated: bool
) -> tuple[Column, Float[np.ndarray, "n 6"], Units, _Elements | None]:
    """Return the epochs, the states, their units, and the elements if the table's covariance is clearly of them."""
    e = table.numbers("e")
    orientation = np.array([angles(table, key) for key in ("i", "node", "peri")])
    written = next(filter(None, (length_unit(table, key) for key in "qa" if key in table)), None)
    usual = "au" if centre.body is None and centre.mu is None and written in AU_PER else written
    a, q = (
        table.numbers(key, required=other not in table)
        * (length_factor(table, key, usual, written) if key in table else 1)
        for key, other in ("aq", "qa")
    )
    given, units = _settle(
        table, centre, origin, written, None, dated, None, _size(np.array([a, q]))
    )
    a, q, mu = a * _scale(given, units), q * _scale(given, units), units.mu
    assert mu is not None
    anomaly = angles(table, "ma", required="tp" not in table)
    doubt_angles(
        table, dict(zip(("i", "node", "peri", "ma"), (*orientation, anomaly), strict=True))
    )
    passage = _dates(table, "tp", dated, required="ma" not in table)
    epoch = _dates(table, "time", dated, required="tp" not in table)
    if np.isnan(epoch[0]).all():
        table.assume("epoch", "the time of perihelion stands for it")
    elif (
        "tp" in table
        and "obs" in (heading := table.heading("time")).text.lower()
        and heading.rank[0]
    ):
        table.log.note(
            f"{shown(heading.text)} was taken as the epoch. If it is not, give --column '{heading.text}=ignore'."
        )
    table.reject(np.isnan(a) & np.isnan(q), "both a and q are blank. Give one.")
    table.reject(
        np.isnan(passage[0]) & np.isnan(anomaly + epoch[0]),
        "the row needs tp, or M and an epoch. Add it.",
    )
    undated = np.isnan(epoch[0])
    epoch[0, undated], epoch[1, undated], anomaly[undated] = passage.sum(axis=0)[undated], 0, np.nan
    # The state is made for the epoch as one float holds it.
    jd = epoch.sum(axis=0)
    since = (jd - passage[0]) - passage[1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # Letter case alone tells q from the aphelion distance Q, and it does not survive every program.
        aphelion = (e < 1) & (np.abs(q - a * (1 + e)) < np.abs(q - a * (1 - e)))
        radial = (e == 1) & (q == 0) & np.isfinite(a)
        q = np.where(aphelion | radial, np.nan, q)
        doubt_sizes(table, a, q, e)
        # q and tp keep their digits near a parabola, where a and M do not.
        cometary = np.isfinite(q) & np.isfinite(since)
        table.reject(
            ~cometary & (e == 1) & np.isfinite(q),
            "a mean anomaly cannot place a body on a parabola. Give tp.",
        )
        a = np.where(np.isnan(a), q / (1 - e), a)
        motion = np.sqrt(mu / np.abs(a) ** 3)
        doubt_phases(table, anomaly, since, motion, e)
        anomaly = np.where(
            np.isnan(anomaly), motion * since, anomaly + motion * ((jd - epoch[0]) - epoch[1])
        )
    state = cometary_states(table, cometary, q, e, orientation, since, mu)
    if not cometary.all():
        state[~cometary] = keplerian_states(table, ~cometary, a, e, orientation, anomaly, mu)[
            ~cometary
        ]
    kind = _element_kind(table) if "cov00" in table else None
    if kind is None:
        return jd, state, units, None
    size, phase = (q, -since) if kind == "cometary" else (a, anomaly)
    size_key, _, *others = _ELEMENT_SETS[kind]
    scales = [length_factor(table, size_key, usual, written) * _scale(given, units), 1]
    scales += [1 if key == "tp" else RADIANS_PER[angle_unit(table, key) or "deg"] for key in others]
    return (
        jd,
        state,
        units,
        _Elements(kind, np.column_stack([size, e, *orientation, phase]), np.array(scales)),
    )
