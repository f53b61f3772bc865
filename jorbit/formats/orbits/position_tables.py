"""Tables of times and positions."""

import numpy as np
from jaxtyping import Float

from jorbit.formats.text.cells import missing, to_numbers
from jorbit.formats.text.headings import AU_PER, DAYS_PER
from jorbit.formats.text.quantities import GM, common_label, julian_dates, length_factor, length_unit, time_unit
from jorbit.formats.text.tables import Table
from jorbit.records.positions import Positions

STATE_COLUMNS = ("name", "jd_tdb", "x", "y", "z", "vx", "vy", "vz")

_AXES = ("x", "y", "z")
_RATES = ("vx", "vy", "vz")
_SIGMAS = ("sigmax", "sigmay", "sigmaz")


def is_state_table(table: Table) -> bool:
    """Return whether the table has the columns that `jorbit propagate` writes."""
    return set(STATE_COLUMNS) <= {text.strip().lower() for text in table.header}


def table_positions(table: Table) -> Positions:
    """Read positions from a table."""
    log = table.log
    table.require("time x y z", "t,x,y,z")
    times, clock, dated = _times(table)
    own = is_state_table(table)
    frame = common_label(table, "frame", "ecliptic" if own else "input")
    origin = common_label(table, "origin", "sun" if own else "input")
    written = next(filter(None, (length_unit(table, axis) for axis in _AXES)), None)
    if own and "input" not in (frame, origin):
        written = written or "au"
    # Times in days mark a solar-system table. One in seconds is left alone, since its mu will be too.
    unit = "au" if clock == "day" and written in AU_PER and "mu" not in table else written
    if unit != written:
        log.note(f"lengths were converted from {written} to au, so mu is in au³/day².")

    def lengths(keys: tuple[str, ...]) -> np.ndarray:
        return np.stack([table.numbers(key) * length_factor(table, key, written, unit) for key in keys], -1)

    positions = lengths(_AXES)
    sigma = None
    if keys := _sigma_keys(table):
        sigma = lengths(keys)
        table.reject((sigma <= 0).any(axis=-1), "a sigma is not positive. Give the row's uncertainty.")
    velocities = _velocities(table, written, unit, clock)
    mu = GM.get(origin) if (unit, clock) == ("au", "day") else None
    if "mu" in table:
        given = table.numbers("mu")
        table.reject(given <= 0, "mu is not positive. Correct it.")
        table.reject(given != given[:1].sum(), "mu differs from the first row's. Use a file for each mu.")
        mu = float(given[:1].sum())
    names = table.object_names()
    # An "id" that never repeats numbers the rows, and names no object.
    if names is None or (table.heading("name").word == "id" and len(set(names)) == len(names)):
        names = np.full(len(table), table.default_name)
    table.reject(names == "", "the name is blank. Give every row its object's name.")
    log.check(int(table.good.sum()), "times and positions")
    if table.layout and not table.layout.header_line:
        if velocities is not None and _are_sigmas(times, positions, velocities, names):
            sigma, velocities = velocities, None
        if len(table.header) > 4 + ("name" in table):
            last = "velocities" if sigma is None else "sigmas"
            log.note(f"there is no header, so the columns after x, y, z were read as {last}. Add one if not.")
    return Positions(
        names, times, positions, sigma, velocities, table.line, mu, frame, origin, unit, clock, dated, log.source
    )


def _times(table: Table) -> tuple[Float[np.ndarray, " n"], str | None, bool]:
    """Return the times, their unit, and whether they are Julian dates."""
    units, unit = table.heading("time").units, time_unit(table, "time")
    if any(text.strip().lower() == "month" for text in table.header) and table.heading("time").word == "day":
        table.log.fail("the date is spread over several columns. Join them into one, like 2024-01-31.")
    numeric = np.isfinite([to_numbers(table.cells("time"), comma) for comma in (False, True)]).any(axis=0)
    julian = "jd" in units or "mjd" in units
    if julian or 2 * numeric.sum() < len(table) or (unit is None and {"cal", "utc", "tdb"} & set(units)):
        return julian_dates(table, "time", "tdb").sum(axis=0), "day", True
    return table.numbers("time"), unit, False


def _sigma_keys(table: Table) -> tuple[str, ...]:
    given = [key for key in ("sigma", *_SIGMAS) if key in table and not missing(table.text(key)).all()]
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
            columns.append(values * length_factor(table, key, written, unit) * DAYS_PER[clock] / DAYS_PER[per])
        else:
            return None
    velocities = np.stack(columns, axis=-1)
    return velocities if np.isfinite(velocities[table.good]).all() else None


def _are_sigmas(times: np.ndarray, positions: np.ndarray, extra: np.ndarray, names: np.ndarray) -> bool:
    """Return whether three unnamed columns are all positive, and do not account for the motion."""
    steps = np.diff(positions, axis=0)
    predicted = np.diff(times)[:, None] * (extra[1:] + extra[:-1]) / 2
    explained = np.linalg.norm(steps - predicted, axis=-1) < np.linalg.norm(steps, axis=-1) / 2
    explained = explained[names[1:] == names[:-1]]
    return bool((extra > 0).all() and 2 * explained.sum() < len(explained))
