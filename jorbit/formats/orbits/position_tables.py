"""Tables of times and positions."""

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_PER, DAYS_PER
from jorbit.formats.orbits.table_units import (
    SOLAR,
    chord_motion,
    find_units,
    gm_factor,
    suited_units,
    table_centre,
)
from jorbit.formats.table.cells import missing, to_numbers
from jorbit.formats.table.headings import TIME_SCALES
from jorbit.formats.table.quantities import (
    GM,
    length_factor,
    length_unit,
    row_names,
    stated_label,
    time_unit,
)
from jorbit.formats.table.reporting import default_name, shown
from jorbit.formats.table.table import Table
from jorbit.formats.table.times import assume_whole_time, has_time_of_day, julian_dates
from jorbit.records.positions import Positions

STATE_COLUMNS = ("name", "jd_tdb", "x", "y", "z", "vx", "vy", "vz")

_AXES = ("x", "y", "z")
_RATES = ("vx", "vy", "vz")
_SIGMAS = ("sigmax", "sigmay", "sigmaz")


def is_state_table(table: Table) -> bool:
    """Return whether the table has the columns that `jorbit propagate` writes."""
    return set(STATE_COLUMNS) <= {text.strip().lower() for text in table.header}


def like_julian_dates(times: Float[np.ndarray, " n"]) -> bool:
    """Return whether plain numbers could all be Julian dates of the years 763 to 3501."""
    return bool(((times >= 2e6) & (times < 3e6)).all())


def table_positions(table: Table) -> Positions:
    """Read positions from a table."""
    log = table.log
    table.require("time x y z", "t,x,y,z")
    times, clock, dated = _times(table)
    own = is_state_table(table)
    frame, origin = (stated_label(table, key, _AXES) for key in ("frame", "origin"))
    centre = table_centre(table, origin)
    if frame is None:
        table.assume("frame", "the axes were kept as they are")
    if origin is None and centre.body is None:
        table.assume("centre", "none was taken from the file")
    own &= centre.body in (None, "sun") and (
        centre.mu is None or "frame" in table or bool((centre.mu < 2 * GM["sun"]).all())
    )
    frame, origin = (
        frame or ("ecliptic" if own else "input"),
        origin or centre.body or ("sun" if own else "input"),
    )
    written = next(filter(None, (length_unit(table, axis) for axis in _AXES)), None)
    if own and "input" not in (frame, origin):
        written = written or "au"
    if written is None or clock is None:
        table.assume("unit", "the numbers were kept as they are")

    def lengths(keys: tuple[str, ...], unit: str | None) -> np.ndarray:
        return np.stack(
            [table.numbers(key) * length_factor(table, key, written, unit) for key in keys], -1
        )

    names = row_names(table, grouped=True)
    names = np.full(len(table), default_name(log.source)) if names is None else names
    table.reject(names == "", "the name is blank. Give every row its object's name.")
    if centre.mu is not None:
        table.reject(
            centre.mu != centre.mu[:1].sum(),
            "mu differs from the first row's. Use a file for each mu.",
        )
    positions = lengths(_AXES, written)
    log.check(int(table.good.sum()), "times and positions")
    first = names == names[0]
    motion, size = chord_motion(times[first], positions[first]), float(abs(positions).max())
    silent = centre.body is None and centre.mu is None
    if silent and origin in GM.keys() - SOLAR and (written is None or clock != "day"):
        centre = centre._replace(
            body=origin if suited_units(origin, written, clock, motion, size) else None
        )
    if is_state_table(table) and "mu" in table and not like_julian_dates(times):
        given, solar = (
            centre.mu,
            False,
        )  # our own tables call their times jd_tdb, whatever their clock
    else:
        written, clock, given, solar = find_units(
            log, centre, 1, written, clock, dated=dated, motion=motion, size=size
        )
    # Times in days mark a solar-system table. One in seconds is left alone, since its mu will be too.
    unit = "au" if clock == "day" and written in AU_PER and (given is None or solar) else written
    mu = GM.get(origin) if (unit, clock) == ("au", "day") else None
    if given is not None:
        mu = float(given[0]) * (
            gm_factor((str(written), "day"), ("au", "day")) if unit != written else 1
        )
    if unit != written:
        cure = " For another centre than the Sun, give --mu." if mu is None else ""
        log.note(f"lengths were converted from {written} to au.{cure}")
        positions = lengths(_AXES, unit)
    sigma = None
    if keys := _sigma_keys(table):
        sigma = lengths(keys, unit)
        table.reject(
            (sigma <= 0).any(axis=-1), "a sigma is not positive. Give the row's uncertainty."
        )
    else:
        table.assume("uncertainty", "all rows have one weight")
    velocities = _velocities(table, written, unit, clock)
    log.check(int(table.good.sum()), "times and positions")
    if table.layout and not table.layout.header_line and not log.choices.columns:
        if velocities is not None and _are_sigmas(times, positions, velocities, names):
            sigma, velocities = velocities, None
        if len(table.header) > 4 + ("name" in table):
            last = "velocities" if sigma is None else "sigmas"
            log.note(
                f"there is no header, so the columns after x, y, z were read as {last}. Add one if not."
            )
    table.finish(grouped=True)
    return Positions(
        names,
        times,
        positions,
        sigma,
        velocities,
        table.line,
        mu,
        frame,
        origin,
        unit,
        clock,
        dated,
        log.source,
    )


def _times(table: Table) -> tuple[Float[np.ndarray, " n"], str | None, bool]:
    """Return the times, their unit, and whether they are Julian dates."""
    heading, unit = table.heading("time"), time_unit(table, "time")
    numeric = np.isfinite(
        [to_numbers(table.columns[heading.index], comma) for comma in (False, True)]
    ).any(axis=0)
    named = {"jd", "mjd"} & {*heading.units} or (
        unit is None and {"cal", *TIME_SCALES} & {*heading.units}
    )
    if (
        named
        or 2 * numeric.sum() < len(table)
        or ("scale" in table and table.heading("scale").word != "scale")
    ):
        jd = julian_dates(table, "time", "tdb").sum(axis=0)
        if not numeric.any() and not has_time_of_day(table.cells("time")):
            assume_whole_time(table, "rest of the time")
        return jd, "day", True
    return own_times(table), unit, False


def own_times(table: Table) -> Float[np.ndarray, " n"]:
    """Return times that are plain numbers on the table's own clock."""
    heading, *others = table.headings["time"]
    if "plus" in table:
        table.log.fail(
            f"{shown(heading.text)} holds no dates, so {shown(table.heading('plus').text)} cannot be added."
        )
    for other in others if heading.rank[0] else ():
        if table.sample(other.index) not in ([], table.sample(heading.index)):
            table.name_rival(heading, other, "time")
    table.cells(
        "time", f"on the table's own clock, in {time_unit(table, 'time') or 'no stated unit'}"
    )
    assume_whole_time(table, "epoch")
    table.assume("time scale", f"{shown(heading.text)} was not converted")
    return table.numbers("time")


def _sigma_keys(table: Table) -> tuple[str, ...]:
    given = [
        key for key in ("sigma", *_SIGMAS) if key in table and not missing(table.text(key)).all()
    ]
    if set(given) <= {"sigma"}:
        return tuple(given * 3)
    table.require(" ".join(_SIGMAS), "sigma_x,sigma_y,sigma_z, or give one column sigma")
    return _SIGMAS


def _velocities(
    table: Table, written: str | None, unit: str | None, clock: str | None
) -> Float[np.ndarray, "n 3"] | None:
    """Return the velocities in the table's units, or None if they are absent or their units are in doubt."""
    if not all(key in table for key in _RATES):
        return None
    columns = []
    for key in _RATES:
        values, per = table.numbers(key, required=False), time_unit(table, key)
        if per is None and length_unit(table, key) is None and written == unit:
            columns.append(values)
        elif per and clock and unit in AU_PER and (length_unit(table, key) or written) in AU_PER:
            columns.append(
                values * length_factor(table, key, written, unit) * DAYS_PER[clock] / DAYS_PER[per]
            )
        else:
            return None
    velocities = np.stack(columns, axis=-1)
    return velocities if np.isfinite(velocities[table.good]).all() else None


def _are_sigmas(
    times: np.ndarray, positions: np.ndarray, extra: np.ndarray, names: np.ndarray
) -> bool:
    """Return whether three unnamed columns are all positive, and do not account for the motion."""
    steps = np.diff(positions, axis=0)
    predicted = np.diff(times)[:, None] * (extra[1:] + extra[:-1]) / 2
    explained = np.linalg.norm(steps - predicted, axis=-1) < np.linalg.norm(steps, axis=-1) / 2
    explained = explained[names[1:] == names[:-1]]
    return bool((extra > 0).all() and 2 * explained.sum() < len(explained))
