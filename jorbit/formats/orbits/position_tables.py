"""Reading a table of times and positions, to which an orbit can be fitted."""

import numpy as np
from jaxtyping import Float, Shaped

from jorbit.constants import AU_PER, DAYS_PER
from jorbit.formats.orbits.table_times import mislabels_clock, position_times
from jorbit.formats.orbits.table_units import (
    POSITION_KEYS,
    VELOCITY_KEYS,
    Centre,
    PositionUnits,
    chord_motion,
    position_axes,
    position_length_unit,
    position_units,
    table_centre,
)
from jorbit.formats.table.cells import missing
from jorbit.formats.table.quantities import (
    length_factor,
    length_unit,
    row_names,
    stated_label,
    time_unit,
)
from jorbit.formats.table.reporting import default_name
from jorbit.formats.table.table import Table
from jorbit.formats.table.times import date_remainders
from jorbit.records.positions import Positions

_SIGMA_KEYS = ("sigmax", "sigmay", "sigmaz")
# The largest coordinate of a satellite of the Earth lies between these, in km or in m.
_SATELLITE_SIZES = (3e3, 1e9)


def table_positions(table: Table) -> Positions:
    """Read a time and a position from each row, with its sigmas and velocity if it has them."""
    log = table.log
    table.require("time x y z", "t,x,y,z")
    times = position_times(table)
    frame = stated_label(table, "frame", POSITION_KEYS)
    origin = stated_label(table, "origin", POSITION_KEYS)
    centre = table_centre(table, origin)
    axes = position_axes(table, centre, frame, origin)
    length = position_length_unit(table, centre, axes)
    if length is None or times.unit is None:
        table.assume("unit", "the numbers were kept as they are")
    names = _names(table)
    _check_one_mu(table, centre)
    positions = _lengths(table, POSITION_KEYS, length, length)
    log.check(int(table.good.sum()), "times and positions")

    first_object = names == names[0]
    size = float(abs(positions).max())
    units = position_units(
        log,
        centre,
        axes.origin,
        length,
        times.unit,
        dated=times.dated,
        motion=chord_motion(times.values[first_object], positions[first_object]),
        size=size,
        as_written=mislabels_clock(table, times.values),
    )
    if units.length != units.written_length:
        positions = _lengths(table, POSITION_KEYS, units.written_length, units.length)
    sigma = _sigmas(table, units)
    velocities = _velocities(table, units)
    log.check(int(table.good.sum()), "times and positions")

    if columns_were_guessed(table):
        if velocities is not None and _are_sigmas(times.values, positions, velocities, names):
            sigma = velocities
            velocities = None
        _note_further_columns(table, "velocities" if sigma is None else "sigmas")
    may_be_satellite = axes.origin == "input" and _SATELLITE_SIZES[0] < size < _SATELLITE_SIZES[1]
    remainder = None
    if times.dated and "epochremainder" in table:  # as `propagate` writes it
        remainder = np.nan_to_num(table.numbers("epochremainder", required=False))
    elif times.dated and (axes.origin == "earth" or may_be_satellite):
        remainder = date_remainders(table, times.values)
    table.finish(grouped=True)
    return Positions(
        names,
        times.values,
        positions,
        sigma,
        velocities,
        table.line,
        units.mu,
        axes.frame,
        axes.origin,
        units.length,
        units.time,
        times.dated,
        log.source,
        remainder,
    )


def columns_were_guessed(table: Table) -> bool:
    """Return whether neither a header nor the caller named the table's columns."""
    return bool(table.layout and not table.layout.header_line and not table.log.choices.columns)


def _note_further_columns(table: Table, meaning: str) -> None:
    needed = ["time", *POSITION_KEYS]
    if "name" in table:
        needed.append("name")
    if len(table.header) > len(needed):
        table.log.note(
            f"there is no header, so the columns after x, y, z were read as {meaning}. "
            "Add one if not."
        )


def _names(table: Table) -> Shaped[np.ndarray, " n"]:
    """Return each row's object, which is named after the file if no column names it."""
    names = row_names(table, grouped=True)
    if names is None:
        names = np.full(len(table), default_name(table.log.source))
    table.reject(names == "", "the name is blank. Give every row its object's name.")
    return names


def _check_one_mu(table: Table, centre: Centre) -> None:
    if centre.mu is not None:
        table.reject(
            centre.mu != centre.mu[:1], "mu differs from the first row's. Use a file for each mu."
        )


def _lengths(
    table: Table, keys: tuple[str, ...], written: str | None, wanted: str | None
) -> Float[np.ndarray, "n 3"]:
    """Return three columns in the `wanted` unit. One that states no unit is in the `written`."""
    columns = [table.numbers(key) * length_factor(table, key, written, wanted) for key in keys]
    return np.stack(columns, axis=-1)


def _sigmas(table: Table, units: PositionUnits) -> Float[np.ndarray, "n 3"] | None:
    """Return the uncertainty on each axis, from three columns or from one, if any is filled."""
    present = [key for key in ("sigma", *_SIGMA_KEYS) if key in table]
    given = [key for key in present if not missing(table.text(key)).all()]
    if not given:
        table.assume("uncertainty", "all rows have one weight")
        return None
    if given == ["sigma"]:
        keys = ("sigma", "sigma", "sigma")
    else:
        table.require(" ".join(_SIGMA_KEYS), "sigma_x,sigma_y,sigma_z, or give one column sigma")
        keys = _SIGMA_KEYS
    sigma = _lengths(table, keys, units.written_length, units.length)
    table.reject((sigma <= 0).any(axis=-1), "a sigma is not positive. Give the row's uncertainty.")
    return sigma


def _velocities(table: Table, units: PositionUnits) -> Float[np.ndarray, "n 3"] | None:
    """Return the velocities, or None if any is absent or their units are in doubt."""
    if not all(key in table for key in VELOCITY_KEYS):
        return None
    columns = []
    for key in VELOCITY_KEYS:
        values = table.numbers(key, required=False)
        length = length_unit(table, key)
        time = time_unit(table, key)
        convertible = units.length in AU_PER and (length or units.written_length) in AU_PER
        if time is None and length is None and units.written_length == units.length:
            columns.append(values)
        elif time and units.time and convertible:
            factor = length_factor(table, key, units.written_length, units.length)
            columns.append(values * factor * DAYS_PER[units.time] / DAYS_PER[time])
        else:
            return None
    velocities = np.stack(columns, axis=-1)
    return velocities if np.isfinite(velocities[table.good]).all() else None


def _are_sigmas(
    times: Float[np.ndarray, " n"],
    positions: Float[np.ndarray, "n 3"],
    unnamed: Float[np.ndarray, "n 3"],
    names: Shaped[np.ndarray, " n"],
) -> bool:
    """Return whether three unnamed columns are all positive, and do not account for the motion."""
    steps = np.diff(positions, axis=0)
    predicted = np.diff(times)[:, None] * (unnamed[1:] + unnamed[:-1]) / 2
    explained = np.linalg.norm(steps - predicted, axis=-1) < np.linalg.norm(steps, axis=-1) / 2
    explained = explained[names[1:] == names[:-1]]
    return bool((unnamed > 0).all() and 2 * explained.sum() < len(explained))
