"""Read a table's dates, in the form and the time scale that its headings or its cells name.

Dates are returned as two parts, whose sum is the Julian date, to keep every digit of the text.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Shaped

from jorbit.constants import DAY_S, DAYS_PER, MJD_ZERO, USUAL_MJD
from jorbit.dates import (
    MIN_BARE_JD,
    SCALES,
    GivenScale,
    Scale,
    read_date,
    read_date_in_parts,
    rescale,
)
from jorbit.errors import InputError
from jorbit.formats.table.assumptions import Topic
from jorbit.formats.table.cells import (
    Rows,
    as_text,
    filled,
    matches,
    missing,
    split_days,
    to_numbers,
)
from jorbit.formats.table.headings import Heading
from jorbit.formats.table.quantities import last_digit
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.table.split_columns import is_dated
from jorbit.formats.table.table import Table

_Dates = Float[np.ndarray, "2 n"]
_Scales = Shaped[np.ndarray, " n"]
"""The name of each row's time scale."""

_SCALE_DTYPE = "U3"
_NAMES_SCALE = rf"(?i)[\d m]\(?({'|'.join(SCALES)})\)?$|:\d\d([.,]\d+)? ?[+-]\d\d(:?\d\d)?$"
_HAS_TIME_OF_DAY = (
    r"[T ](0?[1-9]|[12]\d):|:(0[1-9]|[1-5])|T\d*[1-9]"  # on a clock
    r"|\d[.,]([1-46-9]|\d+[1-9])\d*\D*$"  # as a fraction, other than .0 and .5
)
_HAS_SECONDS = r":\d\d:[\d.,]*[1-9]"
_COMPARED_ROWS = 5  # of two columns of dates, to see whether they agree
_USUAL_JD = (2.2e6, 2.7e6)  # the years 1311 to 2680
_MAX_BARE_JD = 1e7  # a larger number is a calendar date, such as 20240131


class _CellDate(NamedTuple):
    """The date that is written in one cell."""

    jd: float
    scale: GivenScale
    fault: str = ""
    """Why it cannot be read, if `jd` is NaN."""


def _read_cell(text: str, scale: GivenScale) -> _CellDate:
    try:
        return _CellDate(*read_date(text, scale))
    except InputError as error:
        return _CellDate(np.nan, scale, fault=str(error))


def _scale_of(heading: Heading) -> GivenScale | None:
    return next((SCALES[unit] for unit in heading.units if unit in SCALES), None)


def _within(values: Float[np.ndarray, " n"], span: tuple[float, float]) -> Bool[np.ndarray, " n"]:
    low, high = span
    return (values > low) & (values < high)


def _check_jd_against_mjd(rows: Rows, heading: Heading, values: Float[np.ndarray, " n"]) -> None:
    """Reject full Julian dates under a heading with mjd, and note modified ones under jd."""
    if heading.has_unit("mjd"):
        # Other large values pass: a distant comet's perihelion may be millions of days away.
        rows.reject(
            _within(values, _USUAL_JD),
            f"{heading.text} holds a full Julian date. Name the column with jd, not mjd.",
        )
    elif heading.has_unit("jd") and len(values) and _within(values, USUAL_MJD).all():
        rows.log.note(
            f"{shown(heading.text)} was read as Julian dates, before 4400 BC. If they are modified "
            f"ones, give --column '{heading.text}=mjd'."
        )


def _read_written_dates(
    rows: Rows,
    heading: Heading,
    text: pa.Array,
    values: Float[np.ndarray, " n"],
    scales: _Scales,
    chosen: Bool[np.ndarray, " n"],
) -> tuple[list[float], list[GivenScale]]:
    """Return the Julian dates and the scales of the `chosen` cells, rejecting the unreadable."""
    indices = np.flatnonzero(chosen)
    asked = list(zip(text.take(indices).to_pylist(), scales[indices].tolist(), strict=True))
    distinct = {(cell, scale): _read_cell(cell, scale) for cell, scale in set(asked)}
    dates = [distinct[pair] for pair in asked]
    jd = [date.jd for date in dates]

    def cause(row: int) -> str:
        message = f"{heading.text}: {distinct[text[row].as_py(), scales[row]].fault}"
        if values[row] < MIN_BARE_JD:
            message += (
                f" For modified Julian dates give --column '{heading.text}={heading.word}_mjd'."
            )
        return message

    failed = np.zeros(len(rows), bool)
    failed[indices] = np.isnan(jd)
    rows.reject(failed, cause)
    return jd, [date.scale for date in dates]


def _convert_scales(
    rows: Rows, heading: Heading, parts: _Dates, scales: _Scales, wanted: Scale
) -> None:
    """Bring `parts` to the scale `wanted`, in place."""
    days, fractions = parts
    dated = np.isfinite(days)
    for scale in np.unique(scales[rows.good & dated & (scales != wanted)]).tolist():
        chosen = dated & (scales == scale)
        jd = days[chosen] + fractions[chosen]
        fractions[chosen] += rescale(jd, scale, wanted) - jd
        rows.reject(
            chosen & np.isnan(fractions), f"{heading.text} is outside the calendar. Correct it."
        )


def _is_written_out(heading: Heading, values: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Return which cells are for the reader of text, given the numbers that they hold."""
    if heading.has_unit("jd", "mjd"):
        return np.isnan(values)
    # A small number goes to the reader of text too, which refuses it with the reason.
    return ~((values >= MIN_BARE_JD) & (values < _MAX_BARE_JD))


def _read_column(
    rows: Rows, heading: Heading, cells: pa.Array, scales: _Scales, wanted: Scale, *, required: bool
) -> _Dates:
    """Return dates in the scale `wanted`. A cell is in its row's scale, unless it names another."""
    values = to_numbers(cells, rows.decimal_comma)
    _check_jd_against_mjd(rows, heading, values)
    parts = split_days(cells, values)
    days, fractions = parts  # views, through which `parts` is changed
    if heading.has_unit("mjd"):
        days += MJD_ZERO
    written_out = _is_written_out(heading, values)

    scales = scales.astype(_SCALE_DTYPE)  # a copy
    if written_out.any():
        text = as_text(cells)
        blank = missing(text)
        if required:
            rows.reject(blank, f"{heading.text} is blank. Fill it in, or remove the row.")
        # What looks like a number and was not read as one has a mark with two meanings.
        unclear = np.isnan(values) & matches(text, r"^\d{1,3}[.,]\d{3}$")
        rows.parse(pc.if_else(unclear, text, "0"), heading.text)
        chosen = written_out & rows.good & ~blank
        jd, own_scales = _read_written_dates(rows, heading, text, values, scales, chosen)
        days[chosen] = jd
        fractions[chosen] = 0
        scales[chosen] = own_scales
    _convert_scales(rows, heading, parts, scales, wanted)
    return parts


def _heading_with_form(table: Table, key: str) -> Heading:
    """Return a date's heading, with "mjd" added if the dialect or the epoch implies it."""
    heading = table.heading(key)
    by_dialect = table.dialect is not None and table.dialect.mjd
    by_epoch = key == "tp" and "time" in table and table.heading("time").has_unit("mjd")
    if heading.has_unit("jd", "mjd", "cal") or not (by_dialect or by_epoch):
        return heading
    values = to_numbers(table.columns[heading.index], table.decimal_comma)
    if (values >= MIN_BARE_JD).any() or not (values < MIN_BARE_JD).any():
        return heading
    if not by_dialect:
        table.log.note(
            f"{shown(heading.text)} was taken as a modified Julian date, as the epoch is one."
        )
    return dataclasses.replace(heading, units=(*heading.units, "mjd"))


def _has_scale_column(table: Table) -> bool:
    """Return whether a column names time scales. One headed only "scale" may be a plate scale."""
    if "scale" not in table:
        return False
    column = table.heading("scale")
    if column.word != "scale":
        return True
    return any(cell.lower() in SCALES for cell in table.sample(column.index))


def _row_scales(table: Table, heading: Heading, usual: Scale) -> tuple[_Scales, str | None]:
    """Return each row's time scale, and a phrase for what states it, or None if nothing does."""
    stated = _scale_of(heading)
    default = stated or usual
    if not _has_scale_column(table):
        return np.full(len(table), default), stated.upper() if stated else None
    column = table.heading("scale")
    words = np.strings.lower(table.words("scale"))
    names = [SCALES.get(word, "") if word else default for word in words.tolist()]
    scales = np.array(names, _SCALE_DTYPE)
    unknown = scales == ""
    table.reject(
        unknown, lambda row: f"{column.text} is {shown(words[row])}. Use UTC, TAI, TT or TDB."
    )
    if stated:
        table.reject(
            scales != stated, f"{column.text} contradicts the heading {heading.text}. Correct one."
        )
    return np.where(unknown, usual, scales), f"the scale of {shown(column.text)}"


def date_digits(cells: pa.Array) -> Float[np.ndarray, " n"]:
    """Return the value of each date's last written digit, in days."""
    # An offset from UTC is no part of the clock's reading.
    text = pc.replace_substring_regex(as_text(cells), r"(:[\d.,]+) ?[+-]\d\d(:?\d\d)?$", r"\1")
    clock = pc.extract_regex(
        text, r"\d(?P<minutes>:\d\d)?(?P<seconds>:\d\d)?(?:[.,](?P<decimals>\d+))?\D*$"
    )

    def length(part: str) -> np.ndarray:
        return pc.binary_length(pc.fill_null(clock.field(part), "")).to_numpy()

    unit = np.where(length("minutes") > 0, DAYS_PER["min"], 1.0)
    unit = np.where(length("seconds") > 0, DAYS_PER["s"], unit)
    has_exponent = matches(text, r"^[\d.,]+[eE]")
    return np.where(has_exponent, last_digit(text), unit * 10.0 ** -length("decimals"))


def _agrees(
    table: Table,
    other: Heading,
    jd: Float[np.ndarray, " k"],
    digits: Float[np.ndarray, " k"],
    scale: Scale,
) -> bool | None:
    """Return whether another column starts with the dates `jd`, or None if it holds no dates."""
    cells = table.columns[other.index][: len(jd)]
    # These rows have a log of their own, since a fault in the other column rejects nothing.
    rows = Rows(Log(""), table.line[: len(jd)], decimal_comma=table.decimal_comma)
    scales = np.full(len(jd), _scale_of(other) or scale)
    theirs = _read_column(rows, other, cells, scales, scale, required=False).sum(axis=0)
    compared = rows.good & np.isfinite(theirs + jd)
    if not compared.any():
        return None
    coarser_digit = np.maximum(digits, date_digits(cells))
    close = abs(theirs - jd) <= np.maximum(coarser_digit, DAYS_PER["s"])
    return bool(close[compared].all())


def _compare_other_columns(
    table: Table, key: str, heading: Heading, parts: _Dates, scale: Scale
) -> bool:
    """Name the columns that give other dates. Return whether one that agrees states its scale."""
    others = [other for other in table.headings[key][1:] if not other.foreign]
    if heading.named_by_user or not others:
        return False
    jd = parts[:, :_COMPARED_ROWS].sum(axis=0)
    digits = date_digits(table.columns[heading.index][:_COMPARED_ROWS])
    scale_confirmed = False
    for other in others:
        agrees = _agrees(table, other, jd, digits, scale)
        if agrees:
            table.use(other, "only as a check")
            scale_confirmed |= _scale_of(other) is not None
        elif agrees is not None:
            table.name_rival(heading, other, key)
    return scale_confirmed


def _added_days(table: Table) -> Float[np.ndarray, " n"] | float:
    """Return the sum of the columns that are to be added to the dates."""
    days = table.numbers("nanoseconds") * 1e-9 / DAY_S if "nanoseconds" in table else 0.0
    for heading in table.headings.get("plus", []):
        unit = next((unit for unit in heading.units if unit in DAYS_PER), None)
        if unit is None:
            table.log.fail(
                f"{shown(heading.text)} needs a unit of time, as in "
                f"--column '{heading.text}=plus_seconds'."
            )
        values = table.parse(table.use(heading, f"in {unit}"), heading.text)
        days = days + values * DAYS_PER[unit]
    return days


def _assume_if_rounded(table: Table, cells: pa.Array) -> None:
    """Record an assumption if the times are whole days or minutes: the rest may be elsewhere."""
    if not has_time_of_day(cells):
        assume_whole_time(table, "time of day")
        return
    has_clock = matches(as_text(cells[:_COMPARED_ROWS]), ":").any()
    if has_clock and not matches(as_text(cells), _HAS_SECONDS).any():
        assume_whole_time(table, "minutes or seconds")


def _note_missing_epochs(table: Table, heading: Heading, cells: pa.Array) -> None:
    """Name the first epoch that is a word for no value, such as NaN, and not simply blank."""
    text = as_text(cells)
    lacking = missing(text) & filled(text) & table.good
    if lacking.any():
        row = int(lacking.argmax())
        table.log.note(
            f"{shown(heading.text)} is {shown(cells[row])} on {table.log.place} {table.line[row]}. "
            "Where there is no epoch the time of perihelion stands for it, which misleads the "
            "planets. Fill it in."
        )


def column_dates(table: Table, key: str, scale: Scale, *, required: bool = True) -> _Dates:
    """Return the column "time" or "tp" as two parts, whose sum is a Julian date in `scale`.

    It may hold Julian, modified Julian or calendar dates. They are taken to be in `scale` already,
    unless the table says otherwise. Without `required`, a blank gives NaN and its row is kept.
    """
    if key not in table:
        return np.full((2, len(table)), np.nan)

    def preference(heading: Heading) -> tuple[int, bool, bool]:
        # A reading of some other clock may stand beside the dates.
        undated = not is_dated(heading, table.columns[heading.index])
        return heading.rank.evidence, heading.rank.unusable, undated

    table.headings[key].sort(key=preference)
    heading = _heading_with_form(table, key)
    scales, stated = _row_scales(table, heading, scale)
    cells = table.use(heading)
    if stated is None and matches(as_text(cells[:_COMPARED_ROWS]), _NAMES_SCALE).all():
        stated = "the scale that each cell names"
    form = next((f"as {unit.upper()} " for unit in ("mjd", "jd") if heading.has_unit(unit)), "")
    table.use(heading, f"{form}in {stated or scale.upper() + ' (assumed)'}")

    parts = _read_column(table, heading, cells, scales, scale, required=required)
    if key == "time":
        _, fractions = parts
        fractions += _added_days(table)

    scale_confirmed = _compare_other_columns(table, key, heading, parts, scale)
    if stated is None and not scale_confirmed:
        table.assume("time scale", f"{shown(heading.text)} was taken as {scale.upper()}")
    if key == "time" and "nanoseconds" not in table:
        _assume_if_rounded(table, cells)
    if key == "time" and not required:
        _note_missing_epochs(table, heading, cells)
    return parts


def date_remainders(table: Table, jd: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Return the days by which the column "time" is later than `jd`, its TDB Julian dates as read.

    That is their rounding, and for dates in TT its difference from TDB. Both matter to a satellite.
    """
    from jorbit.clock import ExactDates

    heading = _heading_with_form(table, "time")
    scales = _row_scales(table, heading, "tdb")[0].astype(_SCALE_DTYPE)
    cells = table.columns[heading.index]
    values = to_numbers(cells, table.decimal_comma)
    days, fractions = split_days(cells, values)
    if heading.has_unit("mjd"):
        days += MJD_ZERO
    text = as_text(cells).to_pylist()
    read = functools.cache(read_date_in_parts)
    for row in np.flatnonzero(_is_written_out(heading, values) & table.good).tolist():
        days[row], fractions[row], scales[row] = read(text[row], str(scales[row]))
    added_days, added_fractions = np.divmod(_added_days(table), 1)
    days += added_days
    fractions += added_fractions

    remainders = np.zeros(len(table))
    for scale in np.unique(scales[table.good]).tolist():
        rows = table.good & (scales == scale)
        exact = ExactDates.of(days[rows], fractions[rows], scale)
        remainders[rows] = (exact.jd - jd[rows]) + exact.remainder
    return remainders


def assume_whole_time(table: Table, lacking: Topic) -> None:
    """Record that the column of times was read with nothing added to it."""
    # Where a second column gives the same dates, they are meant as they stand, and not every
    # number is suspect.
    if lacking == "rest of the time" and any(map(table.is_read, table.headings["time"][1:])):
        return
    table.assume(lacking, f"{shown(table.heading('time').text)} was taken as the whole time")


def has_time_of_day(cells: pa.Array) -> bool:
    """Return whether any date is other than a whole day, at midnight or noon."""
    return bool(matches(as_text(cells), _HAS_TIME_OF_DAY).any())
