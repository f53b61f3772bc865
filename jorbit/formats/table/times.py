"""Dates from a table, in the form and the time scale that its headings or its cells name."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jorbit.constants import DAY_S, DAYS_PER, MJD_ZERO, USUAL_MJD
from jorbit.dates import MIN_BARE_JD, SCALES, GivenScale, Scale, read_date, rescale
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

_NAMES_SCALE = rf"(?i)[\d m]\(?({'|'.join(SCALES)})\)?$|:\d\d([.,]\d+)? ?[+-]\d\d(:?\d\d)?$"
_COMPARED_ROWS = 5
_USUAL_JD = (2.2e6, 2.7e6)  # the years 1311 to 2680


def _scale_of(heading: Heading) -> GivenScale | None:
    return next((SCALES[unit] for unit in heading.units if unit in SCALES), None)


def _date_or_cause(text: str, scale: GivenScale) -> tuple[float, str]:
    try:
        return read_date(text, scale)
    except InputError as error:
        return np.nan, str(error)


def _read(
    rows: Rows, heading: Heading, cells: pa.Array, scales: np.ndarray, wanted: Scale, required: bool
) -> Float[np.ndarray, "2 n"]:
    """Return dates as two parts. `scales` holds the scale of each row, unless its own text names another."""
    values = to_numbers(cells, rows.decimal_comma)
    parts, scales = split_days(cells, values), scales.astype("U3")
    if "mjd" in heading.units:
        # A distant comet's perihelion may be millions of days away.
        full = (values > _USUAL_JD[0]) & (values < _USUAL_JD[1])
        rows.reject(
            full, f"{heading.text} holds a full Julian date. Name the column with jd, not mjd."
        )
        parts[0] += MJD_ZERO
    elif (
        "jd" in heading.units
        and len(values)
        and ((values > USUAL_MJD[0]) & (values < USUAL_MJD[1])).all()
    ):
        rows.log.note(
            f"{shown(heading.text)} was read as Julian dates, before 4400 BC. If they are modified ones, give "
            f"--column '{heading.text}=mjd'."
        )
    if "jd" in heading.units or "mjd" in heading.units:
        written_out = np.isnan(values)
    else:
        # 20240131 is a calendar date, and a small number is refused with its reason.
        written_out = ~((values >= MIN_BARE_JD) & (values < 1e7))
    if written_out.any():
        text = as_text(cells)
        if required:
            rows.reject(missing(text), f"{heading.text} is blank. Fill it in, or remove the row.")
        # What looks like a number and was not read as one has a mark with two meanings.
        unclear = np.isnan(values) & matches(text, r"^\d{1,3}[.,]\d{3}$")
        rows.parse(pc.if_else(unclear, text, "0"), heading.text)
        chosen = np.flatnonzero(written_out & rows.good & ~missing(text))
        asked = list(zip(text.take(chosen).to_pylist(), scales[chosen].tolist(), strict=True))
        dates = {pair: _date_or_cause(*pair) for pair in set(asked)}
        parts[0, chosen], parts[1, chosen] = [dates[pair][0] for pair in asked], 0
        failed = np.zeros(len(rows), bool)
        failed[chosen] = np.isnan(parts[0, chosen])

        def cause(row: int) -> str:
            hint = f" For modified Julian dates give --column '{heading.text}={heading.word}_mjd'."
            return f"{heading.text}: {dates[text[row].as_py(), scales[row]][1]}" + hint * bool(
                values[row] < MIN_BARE_JD
            )

        rows.reject(failed, cause)
        scales[chosen] = [dates[pair][1][:3] for pair in asked]
    for scale in np.unique(scales[rows.good & np.isfinite(parts[0]) & (scales != wanted)]).tolist():
        other = (scales == scale) & np.isfinite(parts[0])
        jd = parts[:, other].sum(axis=0)
        parts[1, other] += rescale(jd, scale, wanted) - jd
        rows.reject(
            other & np.isnan(parts[1]), f"{heading.text} is outside the calendar. Correct it."
        )
    return parts


def _in_its_form(table: Table, key: str) -> Heading:
    """Return a heading with "mjd" among its units, if its numbers are such by the table's custom or by its epoch's."""
    heading = table.heading(key)
    like_epoch = key == "tp" and "time" in table and "mjd" in table.heading("time").units
    if (like_epoch or (table.dialect and table.dialect.mjd)) and not {"jd", "mjd", "cal"} & {
        *heading.units
    }:
        values = to_numbers(table.columns[heading.index], table.decimal_comma)
        if (values < MIN_BARE_JD).any() and not (values >= MIN_BARE_JD).any():
            if not (table.dialect and table.dialect.mjd):
                table.log.note(
                    f"{shown(heading.text)} was taken as a modified Julian date, as the epoch is one."
                )
            return dataclasses.replace(heading, units=(*heading.units, "mjd"))
    return heading


def _scales(table: Table, heading: Heading, usual: Scale) -> tuple[np.ndarray, str | None]:
    """Return each row's time scale, and what says so."""
    stated = _scale_of(heading)
    if "scale" in table:
        column = table.heading("scale")
        if column.word != "scale" or any(
            cell.lower() in SCALES for cell in table.sample(column.index)
        ):
            words = np.strings.lower(table.words("scale"))
            scales = np.array(
                [SCALES.get(word, "") if word else stated or usual for word in words.tolist()], "U3"
            )
            table.reject(
                scales == "",
                lambda row: f"{column.text} is {shown(words[row])}. Use UTC, TAI, TT or TDB.",
            )
            if stated:
                table.reject(
                    scales != stated,
                    f"{column.text} contradicts the heading {heading.text}. Correct one.",
                )
            return np.where(scales == "", usual, scales), f"the scale of {shown(column.text)}"
    return np.full(len(table), stated or usual), stated and stated.upper()


def date_digits(cells: pa.Array) -> Float[np.ndarray, " n"]:
    """Return the value of each date's last written digit, in days."""
    text = pc.replace_substring_regex(as_text(cells), r"(:[\d.,]+) ?[+-]\d\d(:?\d\d)?$", r"\1")
    clock = pc.extract_regex(
        text, r"\d(?P<minutes>:\d\d)?(?P<seconds>:\d\d)?(?:[.,](?P<decimals>\d+))?\D*$"
    )
    minutes, seconds, decimals = (
        pc.binary_length(pc.fill_null(clock.field(k), "")).to_numpy() for k in range(3)
    )
    unit = np.where(seconds > 0, 1 / DAY_S, np.where(minutes > 0, 1 / 1440, 1.0))
    return np.where(matches(text, r"^[\d.,]+[eE]"), last_digit(text), unit * 10.0**-decimals)


def _agrees(
    table: Table, other: Heading, jd: np.ndarray, digits: np.ndarray, scale: Scale
) -> bool | None:
    """Return whether another column has the same first dates, or None if it holds none."""
    cells = table.columns[other.index][: len(jd)]
    rows = Rows(Log(""), table.line[: len(jd)], decimal_comma=table.decimal_comma)
    theirs = _read(
        rows, other, cells, np.full(len(jd), _scale_of(other) or scale), scale, False
    ).sum(axis=0)
    compared = rows.good & np.isfinite(theirs + jd)
    limit = np.maximum(np.maximum(digits, date_digits(cells)), 1 / DAY_S)
    return bool((abs(theirs - jd) <= limit)[compared].all()) if compared.any() else None


def _added_days(table: Table) -> Float[np.ndarray, " n"] | float:
    """Return the sum of the columns that are to be added to the dates."""
    days = table.numbers("nanoseconds") * 1e-9 / DAY_S if "nanoseconds" in table else 0.0
    for heading in table.headings.get("plus", []):
        if (unit := next((one for one in heading.units if one in DAYS_PER), None)) is None:
            table.log.fail(
                f"{shown(heading.text)} needs a unit of time, as in --column '{heading.text}=plus_seconds'."
            )
        days = days + table.parse(table.use(heading, f"in {unit}"), heading.text) * DAYS_PER[unit]
    return days


def julian_dates(
    table: Table, key: str, scale: Scale, *, required: bool = True
) -> Float[np.ndarray, "2 n"]:
    """Return a column of Julian or calendar dates as two parts, whose sum is a Julian date in `scale`."""
    if key not in table:
        return np.full((2, len(table)), np.nan)
    # A reading of some other clock may stand beside the dates.
    table.headings[key].sort(
        key=lambda one: (one.rank[:2], not is_dated(one, table.columns[one.index]))
    )
    heading = _in_its_form(table, key)
    scales, source = _scales(table, heading, scale)
    form = next((f"as {unit.upper()} " for unit in ("mjd", "jd") if unit in heading.units), "")
    cells = table.use(heading)
    first = as_text(cells[:_COMPARED_ROWS])
    if source is None and matches(first, _NAMES_SCALE).all():
        source = "the scale that each cell names"
    table.use(heading, f"{form}in {source or scale.upper() + ' (assumed)'}")
    parts = _read(table, heading, cells, scales, scale, required)
    if key == "time":
        parts[1] += _added_days(table)
    for other in table.headings[key][1:] if heading.rank[0] else ():
        if other.foreign:
            continue
        agrees = _agrees(
            table, other, parts[:, :_COMPARED_ROWS].sum(axis=0), date_digits(first), scale
        )
        if agrees is False:
            table.name_rival(heading, other, key)
        elif agrees:
            table.use(other, "only as a check")
            source = source or _scale_of(other)
    if source is None:
        table.assume("time scale", f"{shown(heading.text)} was taken as {scale.upper()}")
    if key == "time" and "nanoseconds" not in table:
        if not has_time_of_day(cells):
            assume_whole_time(table, "time of day")
        elif matches(first, ":").any() and not matches(as_text(cells), r":\d\d:[\d.,]*[1-9]").any():
            assume_whole_time(table, "minutes or seconds")
    if (
        not required
        and (unread := missing(as_text(cells)) & filled(as_text(cells)) & table.good).any()
        and key == "time"
    ):
        row = int(unread.argmax())
        table.log.note(
            f"{shown(heading.text)} is {shown(cells[row])} on {table.log.place} {table.line[row]}. Where there is no "
            "epoch the time of perihelion stands for it, which misleads the planets. Fill it in."
        )
    return parts


def assume_whole_time(table: Table, lacking: Topic) -> None:
    """Record that the column of times was read with nothing added to it."""
    # Where a second column gives the same dates, they are meant as they stand, and not every number is suspect.
    if lacking == "rest of the time" and any(map(table.is_read, table.headings["time"][1:])):
        return
    table.assume(lacking, f"{shown(table.heading('time').text)} was taken as the whole time")


def has_time_of_day(cells: pa.Array) -> bool:
    """Return whether any date is other than a whole day, at midnight or noon."""
    return bool(
        matches(
            as_text(cells),
            r"[T ](0?[1-9]|[12]\d):|:(0[1-9]|[1-5])|T\d*[1-9]|\d[.,]([1-46-9]|\d+[1-9])\d*\D*$",
        ).any()
    )
