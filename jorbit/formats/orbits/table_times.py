"""The times in a table of positions or orbits: dates, or plain numbers on a clock of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import DAYS_PER
from jorbit.formats.orbits.catalog_readers import packed_epochs
from jorbit.formats.orbits.table_units import is_state_table
from jorbit.formats.table.cells import as_text, missing, mostly, to_numbers
from jorbit.formats.table.headings import TIME_SCALES
from jorbit.formats.table.quantities import time_unit
from jorbit.formats.table.reporting import shown
from jorbit.formats.table.table import Table
from jorbit.formats.table.times import assume_whole_time, column_dates, has_time_of_day

# Plain numbers in this range could be Julian dates, of the years 763 to 3501.
_FIRST_JD = 2e6
_LAST_JD = 3e6
_PACKED_DATE = r"^[I-L]\d\d\w\w$"
_ROWS_TO_RECOGNISE = 100


class PositionTimes(NamedTuple):
    """The time of each position."""

    values: Float[np.ndarray, " n"]
    unit: str | None
    dated: bool
    """Whether the values are Julian dates in TDB."""


def _like_julian_dates(times: Float[np.ndarray, " n"]) -> bool:
    return bool(((times >= _FIRST_JD) & (times < _LAST_JD)).all())


def _may_mislabel_clock(table: Table) -> bool:
    """Return whether this is a table of jorbit's, whose times are jd_tdb whatever their clock."""
    return is_state_table(table) and "mu" in table


def mislabels_clock(table: Table, times: Float[np.ndarray, " n"]) -> bool:
    """Return whether this is a table of jorbit's whose column jd_tdb holds no dates."""
    return _may_mislabel_clock(table) and not _like_julian_dates(times)


def _clock_times(table: Table) -> Float[np.ndarray, " n"]:
    """Return times that are plain numbers on the table's own clock."""
    heading, *others = table.headings["time"]
    if "plus" in table:
        addend = table.heading("plus").text
        table.log.fail(f"{shown(heading.text)} holds no dates, so {shown(addend)} cannot be added.")
    if not heading.named_by_user:
        for other in others:
            if table.sample(other.index) not in ([], table.sample(heading.index)):
                table.name_rival(heading, other, "time")
    unit = time_unit(table, "time") or "no stated unit"
    table.cells("time", f"on the table's own clock, in {unit}")
    assume_whole_time(table, "epoch")
    table.assume("time scale", f"{shown(heading.text)} was not converted")
    return table.numbers("time")


def position_times(table: Table) -> PositionTimes:
    """Return the times of a table of positions. Numbers are dates only if the table says so."""
    heading = table.heading("time")
    unit = time_unit(table, "time")
    cells = table.columns[heading.index]
    numeric = np.isfinite([to_numbers(cells, comma) for comma in (False, True)]).any(axis=0)
    marks = set(heading.units)
    headed_as_dates = marks & {"jd", "mjd"} or (unit is None and marks & {"cal", *TIME_SCALES})
    mostly_text = 2 * numeric.sum() < len(table)
    has_time_scales = "scale" in table and table.heading("scale").word != "scale"
    if not (headed_as_dates or mostly_text or has_time_scales):
        return PositionTimes(_clock_times(table), unit, dated=False)
    jd = column_dates(table, "time", "tdb").sum(axis=0)
    if not numeric.any() and not has_time_of_day(table.cells("time")):
        assume_whole_time(table, "rest of the time")
    return PositionTimes(jd, "day", dated=True)


def orbits_are_dated(table: Table, own_centre: bool) -> bool:
    """Return whether a table of orbits has dates. Only one with its own centre may have none."""
    heading = table.heading("time" if "time" in table else "tp")
    values = to_numbers(table.columns[heading.index], table.decimal_comma)
    values = values[np.isfinite(values)]
    if not len(values) or (table.dialect and table.dialect.mjd):
        return True
    marks = set(heading.units)
    if marks & {"jd", "mjd", "cal", *TIME_SCALES} and not _may_mislabel_clock(table):
        return True
    if marks & (DAYS_PER.keys() - {"day"}):
        if not own_centre:
            table.log.fail(
                f"{shown(heading.text)} is no date, and the centre is not known. "
                "Give --mu, such as earth."
            )
        return False
    return not own_centre or _like_julian_dates(values)


def _packed_dates(table: Table, required: bool) -> Float[np.ndarray, " n"]:
    cells = as_text(table.cells("time", "as the MPC's packed dates"))
    jd = packed_epochs(cells)
    table.reject(
        np.isnan(jd) & (required | ~missing(cells)),
        lambda row: f"the epoch {shown(cells[row])} is not a packed date. Correct it.",
    )
    return jd


def _has_packed_dates(table: Table) -> bool:
    if "time" not in table:
        return False
    return mostly(as_text(table.cells("time")[:_ROWS_TO_RECOGNISE]), _PACKED_DATE)


def orbit_times(table: Table, key: str, dated: bool, *, required: bool) -> Float[np.ndarray, "2 n"]:
    """Return the column "time" or "tp" as two parts whose sum is the time. A blank gives NaN."""
    if key == "time" and _has_packed_dates(table):
        times = _packed_dates(table, required)
    elif dated or key not in table:
        return column_dates(table, key, "tdb", required=required)
    elif key == "time" and required:
        times = _clock_times(table)
    else:
        units = {time_unit(table, column) for column in ("time", "tp") if column in table}
        if len(units - {None}) > 1:
            table.log.fail(
                "the epoch and the time of periapsis are in different units. Convert one."
            )
        times = table.numbers(key, required=required)
    return np.stack([times, np.zeros(len(table))])
