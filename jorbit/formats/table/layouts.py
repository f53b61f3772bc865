"""The one place where a table is found in text: its separator, header, units row and decimal mark."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from jorbit.formats.table.cells import shows_decimal_comma
from jorbit.formats.table.headings import contents_of, is_unit, read_headings
from jorbit.formats.table.reporting import Log, listed
from jorbit.formats.table.split_columns import DATE

WHITESPACE = " "
# Comments, ADES context lines, and rows that are only separators or a ruled line.
NO_DATA = r'^\s*(?:[#!%]|//|"#[^"]*"[\s,;"]*$|[\s,;|"=:+-]*$)'

# Commas come late because they also serve as decimal marks.
_SEPARATORS = ("|", "\t", ";", ",", WHITESPACE)
_SAMPLE_ROWS = 200
_VALUE = re.compile(
    r"(?i)(?:a\.d\. |m?jd ?)?[+-]?[.,]?\d[\d.,:/ +\-edtzhms°'\"′″]*|.*\d{4}.*\d:\d\d.*|nan|[+-]?inf"
)
_NAMED_MONTH = re.compile(r"(?i)\d{4}[- ][a-z]{3}[- ][\d.]+|\d\d?[- ][a-z]{3,9}[- ]\d{4}")
# A quoted cell, a date with its time of day, or a word with any bracketed unit after it.
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\d{4}[-/]\w+[-/]\d+ \d+:\S+|\S+(?: +[\[(][^\])]*[\])])?)')
# A direction in sexagesimal with spaces, and a date as the MPC writes it.
_DIRECTION = re.compile(
    r"(?<!\S)(\d\d? \d\d \d\d(?:\.\d*)?)\s+([+-]?\d\d? \d\d \d\d(?:\.\d*)?)(?!\S)(?! \d\d \d\d|\s+[+-]\d\d )"
)
_SPACED_DATE = re.compile(r"(?<!\S)(\d{4} (?:\d\d|[A-Za-z]{3}\.?) +\d\d?(?:\.\d+| \d+:\S+)?)(?!\S)")
_NAMED_BY_COUNT = {4: "t x y z", 5: "t x y z sigma", 7: "t x y z vx vy vz"}


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a table is written."""

    separator: str
    header: list[str]
    start: int
    """The index of the first line that may hold data."""
    decimal_comma: bool
    header_line: str | None
    """None if the columns have no names in the file, and were named by their count."""
    remarks: Sequence[str] = ()
    """The lines above the table."""


def _words(line: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def split_line(line: str, separator: str, width: int | None = None) -> list[str]:
    """Return the cells of one line, trimmed and unquoted. Spaces part them in whichever way gives `width` cells."""
    if separator == WHITESPACE:
        line = re.sub(r'\s#[^"]*$', "", line)
        if len(words := _words(line)) == width or width is None:
            return words
        grouped = _DIRECTION.sub(r'"\1" "\2"', line)
        others = [line, grouped, _SPACED_DATE.sub(r'"\1"', grouped)] if grouped != line else [line]
        # Two spaces keep a time of day from its date.
        others += [re.sub(r" (?=\d+:)", "  ", other) for other in others]
        return next((cells for cells in map(_words, others) if len(cells) == width), words)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell longer than the csv module allows
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell[:80]) or _NAMED_MONTH.fullmatch(cell))


def is_data(cells: Sequence[str]) -> bool:
    """Return whether cells hold values, as those of a row do and those of a sentence or a header do not."""
    return sum(map(_is_value, cells)) >= min(3, max(len(cells) - 1, 1))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _data_lines(lines: Sequence[str], start: int) -> list[int]:
    chosen = (index for index in range(start, len(lines)) if not re.match(NO_DATA, lines[index]))
    return [index for index, _ in zip(chosen, range(_SAMPLE_ROWS), strict=False)]


def _uses_decimal_comma(lines: Sequence[str], start: int, separator: str) -> bool:
    rows = (split_line(lines[index], separator) for index in _data_lines(lines, start))
    cells = [cell for row in rows for cell in row]
    # One stray comma among decimal points does not make the points ambiguous.
    points = sum(bool(re.fullmatch(r"[+-]?\d*\.(\d{1,2}|\d{4,})", cell)) for cell in cells)
    return sum(map(shows_decimal_comma, cells)) > points


def _named_layouts(lines: Sequence[str], log: Log) -> Iterator[tuple[bool, Layout]]:
    """Yield each line that reads as a header, with whether it is a comment."""
    seen = 0
    for index, line in enumerate(lines):
        comment = bool(re.match(NO_DATA, line))
        seen += not comment
        if seen > _SAMPLE_ROWS:
            return
        bare = re.sub(
            r"(?i)^\s*(?:[#!%]+|//)\s*(?:(?:columns?|format|fields)\s*[:=])?", "", line[:20_000]
        )
        if len(re.findall(r"\d\.\d{3}", bare)) >= 3:
            continue  # a row of data
        for separator in _SEPARATORS:
            if separator != WHITESPACE and separator not in bare:
                continue
            header = split_line(bare, separator)
            if 2 * sum(map(_is_value, header)) > len(header) or not contents_of(
                read_headings(header, log.choices.columns)
            ):
                continue
            following = _data_lines(lines, index + 1)[:5]
            rows = [split_line(lines[row], separator, len(header)) for row in following]
            if separator == "\t" and rows and all(len(row) != len(header) for row in rows):
                # Columns lined up by eye, with runs of tabs or with spaces.
                words = split_line(bare, WHITESPACE)
                if all(len(split_line(lines[row], WHITESPACE)) == len(words) for row in following):
                    continue
            start = index + 1
            if rows and (with_units := _with_units(header, rows[0])):
                header, start = with_units, following[0] + 1
            remarks = [*lines[:index], *lines[index + 1 : following[0] if following else None]]
            layout = Layout(
                separator,
                header,
                start,
                _uses_decimal_comma(lines, start, separator),
                line,
                remarks,
            )
            yield comment, layout
            break


def _with_units(header: list[str], row: list[str]) -> list[str] | None:
    """Return the header joined to the row below it, if that row holds units."""
    if any(map(_is_value, row)) or not any(map(is_unit, row)):
        return None
    units = row + [""] * len(header)
    # A spreadsheet writes the heading of merged cells over the first alone.
    spanning: Iterator[str] = itertools.accumulate(header, lambda left, text: text or left)
    return [
        f"{wide} [{unit}]" if unit.strip("-") else text
        for text, wide, unit in zip(header, spanning, units, strict=False)
    ]


def _fits(layout: Layout, lines: Sequence[str]) -> bool:
    """Return whether the rows below a header have its width, and start with data."""
    rows = [
        split_line(lines[index], layout.separator, len(layout.header))
        for index in _data_lines(lines, layout.start)[:5]
    ]
    width = len(_trimmed(layout.header))
    return any(len(_trimmed(row)) <= width <= len(row) for row in rows) and any(
        map(_is_value, rows[0])
    )


def _names_by_count(rows: list[list[str]], log: Log, line: int) -> list[str]:
    """Return the columns that a table with no header is taken to have, from its first rows."""
    cells, numbered = rows[0], [f"column {place}" for place in range(1, len(rows[0]) + 1)]
    if contents_of(read_headings(numbered, log.choices.columns)):
        return numbered
    if len(cells) == 3 and re.search(DATE + r"|^2\d{6}\b", cells[0]):
        return ["time", "ra", "dec"]
    # Four columns leave no room for a name, and eight need one, even if it is a number.
    worded = not any(_is_value(cell) for row in rows for cell in row[:1])
    named = len(cells) == 8 or (
        len(cells) > 4 and (worded or len(cells) == 6) and not _is_value(cells[0])
    )
    angles = (
        sum(bool(re.fullmatch(r"[+-]?\d+[:hd° ] ?\d\d?[:m'′ ].*", cell)) for cell in cells) >= 2
    )
    if angles or len(cells) - named not in _NAMED_BY_COUNT:
        angles |= bool(_DIRECTION.search(" ".join(cells)) and re.search(DATE, " ".join(cells)))
        example = (
            "They look like times and angles. Add a header with a word for each, such as 'date ut ra dec' or "
            "'year month day ut ra dec', and give --site"
            if angles
            else "Add one, such as t,x,y,z or jd_utc,ra,dec"
        )
        log.fail(
            f"the table has {len(cells)} columns, and no header that says what they are. {example}; or name them by "
            "number, as in --column 1=date.",
            line,
        )
    return ["name"] * named + _NAMED_BY_COUNT[len(cells) - named].split()


def _holds_units(row: list[str], width: int) -> bool:
    return len(row) == width and 2 * sum(map(is_unit, row)) > width


def _unnamed_layout(lines: Sequence[str], log: Log) -> Layout | None:
    indices = _data_lines(lines, 0)
    for order, index in enumerate(indices):
        for separator in _SEPARATORS:
            cells = _trimmed(split_line(lines[index], separator))
            headed = order > 0 and len(
                _trimmed(split_line(lines[indices[order - 1]], separator))
            ) == len(cells)
            values = list(map(_is_value, cells[1:]))
            lenient = (headed and separator != WHITESPACE) or log.choices.columns
            if len(cells) < 3 or not (all(values) or (lenient and sum(values) >= 2)):
                continue
            if len(cells) == 3 and not (
                _is_value(cells[0]) and (lenient or re.search(DATE + r"|^2\d{6}\b", cells[0]))
            ):
                continue
            start = index
            units_line = None
            for above in reversed(indices[:order]):
                other = _trimmed(split_line(lines[above], separator))
                if sum(map(_is_value, other)) >= max(2, len(other) / 2):
                    start = above  # a broken row, which must be reported and not taken for a title
                elif above != indices[0] and units_line is None and _holds_units(other, len(cells)):
                    units_line = above  # the headings are above it
                elif units_line is not None or (
                    len(other) == len(cells) and (separator != WHITESPACE or read_headings(other))
                ):
                    log.fail(
                        f"the column names {listed(other)} are not known. Use names like t,x,y,z or jd_utc,ra,dec, or "
                        "give them with --column HEADING=MEANING. If the line is a title, put # before it.",
                        above + 1,
                    )
            rows = [cells] + [
                split_line(lines[row], separator) for row in indices[order + 1 : order + 5]
            ]
            header = _names_by_count(rows, log, index + 1)
            return Layout(
                separator,
                header,
                start,
                _uses_decimal_comma(lines, start, separator),
                None,
                lines[:start],
            )
    return None


def find_layout(lines: Sequence[str], log: Log, *, unnamed: bool = True) -> Layout | None:
    """Return the layout of the table that starts among these lines, or None if there is none.

    Without `unnamed`, only a table with a header counts.
    """
    commented = misfit = None
    for comment, layout in _named_layouts(lines, log):
        if not _fits(layout, lines):
            # Any sentence splits at its spaces, so such a header must be made of known names alone.
            known = sum(
                map(len, read_headings(layout.header, log.choices.columns).values())
            ) == len(layout.header)
            if not comment and (layout.separator != WHITESPACE or known):
                misfit = misfit or layout
        elif not comment:
            return layout
        elif not any(
            _is_value(lines[row].strip()[:1]) for row in _data_lines(lines[: layout.start], 0)
        ):
            commented = layout  # a comment below the first data row names nothing
    return misfit or commented or (_unnamed_layout(lines, log) if unnamed else None)
