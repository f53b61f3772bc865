"""The one place where a table is found in text: its separator, header, units row and decimal mark."""

import csv
import dataclasses
import re
from collections.abc import Iterator, Sequence

from jorbit.formats.text.cells import shows_decimal_comma
from jorbit.formats.text.headings import content_of, read_headings, unit_words
from jorbit.formats.text.reporting import Log, shown

WHITESPACE = " "
# Comments, ADES context lines, and rows that are only separators or a ruled line.
NO_DATA = r'^\s*(?:[#!%]|//|"#[^"]*"[\s,;"]*$|[\s,;|"=:+-]*$)'

# Commas come late because they also serve as decimal marks.
_SEPARATORS = ("|", "\t", ";", ",", WHITESPACE)
_SAMPLE_ROWS = 200
_VALUE = re.compile(r"(?i)(?:a\.d\. |m?jd ?)?[+-]?[.,]?\d[\d.,:/ +\-edtz]*|.*\d{4}.*\d:\d\d.*|nan|[+-]?inf")
_NAMED_MONTH = re.compile(r"(?i)\d{4}[- ][a-z]{3}[- ][\d.]+|\d\d?[- ][a-z]{3,9}[- ]\d{4}")
# A quoted cell, a date with its time of day, or a word with any bracketed unit after it.
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\d{4}[-/]\w+[-/]\d+ \d+:\S+|\S+(?: +[\[(][^\])]*[\])])?)')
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


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line, trimmed and unquoted."""
    if separator == WHITESPACE:
        words = _WORD.findall(re.sub(r'\s#[^"]*$', "", line))
        return [bare or quoted.replace('""', '"') for quoted, bare in words]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell longer than the csv module allows
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell[:80]) or _NAMED_MONTH.fullmatch(cell))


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


def _named_layouts(lines: Sequence[str]) -> Iterator[tuple[bool, Layout]]:
    """Yield each line that reads as a header, with whether it is a comment."""
    seen = 0
    for index, line in enumerate(lines):
        comment = bool(re.match(NO_DATA, line))
        seen += not comment
        if seen > _SAMPLE_ROWS:
            return
        bare = re.sub(r"(?i)^\s*(?:[#!%]+|//)\s*(?:(?:columns?|format|fields)\s*[:=])?", "", line[:20_000])
        if len(re.findall(r"\d\.\d{3}", bare)) >= 3:
            continue  # a row of data
        for separator in _SEPARATORS:
            if separator != WHITESPACE and separator not in bare:
                continue
            header = split_line(bare, separator)
            if not content_of(read_headings(header)):
                continue
            following = _data_lines(lines, index + 1)[:5]
            rows = [split_line(lines[row], separator) for row in following]
            if separator == "\t" and rows and all(len(row) != len(header) for row in rows):
                # Columns lined up by eye, with runs of tabs or with spaces.
                words = split_line(bare, WHITESPACE)
                if all(len(split_line(lines[row], WHITESPACE)) == len(words) for row in following):
                    continue
            start = index + 1
            if rows and (with_units := _with_units(header, rows[0])):
                header, start = with_units, following[0] + 1
            layout = Layout(separator, header, start, _uses_decimal_comma(lines, start, separator), line)
            yield comment, layout
            break


def _with_units(header: list[str], row: list[str]) -> list[str] | None:
    """Return the header joined to the row below it, if that row holds units."""
    if any(map(_is_value, row)) or not any(map(unit_words, row)):
        return None
    units = row + [""] * len(header)
    return [f"{text} [{unit}]" if unit.strip("-") else text for text, unit in zip(header, units, strict=False)]


def _fits(layout: Layout, lines: Sequence[str]) -> bool:
    """Return whether the rows below a header have its width, and start with data."""
    rows = [split_line(lines[index], layout.separator) for index in _data_lines(lines, layout.start)[:5]]
    width = len(_trimmed(layout.header))
    return any(len(_trimmed(row)) <= width <= len(row) for row in rows) and any(map(_is_value, rows[0]))


def _unnamed_layout(lines: Sequence[str], log: Log) -> Layout | None:
    indices = _data_lines(lines, 0)
    for order, index in enumerate(indices):
        for separator in _SEPARATORS:
            cells = _trimmed(split_line(lines[index], separator))
            if len(cells) < 4 or not all(map(_is_value, cells[1:])):
                continue
            # Four columns leave no room for a name, and eight need one, even if it is a number.
            firsts = [split_line(lines[row], separator)[:1] for row in indices[order : order + 5]]
            worded = not any(_is_value(cell) for first in firsts for cell in first)
            named = len(cells) == 8 or (len(cells) > 4 and (worded or len(cells) == 6) and not _is_value(cells[0]))
            if len(cells) - named not in _NAMED_BY_COUNT:
                log.fail(
                    f"the table has {len(cells)} columns, and no header that says what they are. "
                    "Add one, such as t,x,y,z.",
                    index + 1,
                )
            header = ["name"] * named + _NAMED_BY_COUNT[len(cells) - named].split()
            start = index
            for above in reversed(indices[:order]):
                other = _trimmed(split_line(lines[above], separator))
                if sum(map(_is_value, other)) >= max(2, len(other) / 2):
                    start = above  # a broken row, which must be reported and not taken for a title
                elif len(other) == len(cells) and (separator != WHITESPACE or read_headings(other)):
                    log.fail(
                        f"the column names {shown(lines[above].strip())} are not known. Use t, x, y, z for "
                        "positions, or put # before the line if it is a title.",
                        above + 1,
                    )
            return Layout(separator, header, start, _uses_decimal_comma(lines, start, separator), None)
    return None


def find_layout(lines: Sequence[str], log: Log, *, unnamed: bool = True) -> Layout | None:
    """Return the layout of the table that starts among these lines, or None if there is none.

    Without `unnamed`, only a table with a header counts.
    """
    commented = misfit = None
    for comment, layout in _named_layouts(lines):
        if not _fits(layout, lines):
            # Any sentence splits at its spaces, so such a header must be made of known names alone.
            known = sum(map(len, read_headings(layout.header).values())) == len(layout.header)
            if not comment and (layout.separator != WHITESPACE or known):
                misfit = misfit or layout
        elif not comment:
            return layout
        elif not any(_is_value(lines[row].strip()[:1]) for row in _data_lines(lines[: layout.start], 0)):
            commented = layout  # a comment below the first data row names nothing
    return misfit or commented or (_unnamed_layout(lines, log) if unnamed else None)
