"""Find a table in text: its separator, its header, any row of units, and its decimal mark."""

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
"""The separator that stands for any run of spaces and tabs."""
NO_DATA = r'^\s*(?:[#!%]|//|"#[^"]*"[\s,;"]*$|[\s,;|"=:+-]*$)'
"""A pattern for comments, ADES context lines, and rows of only separators or a ruled line."""

# Commas come late because they also serve as decimal marks.
_SEPARATORS = ("|", "\t", ";", ",", WHITESPACE)
_SEARCHED_LINES = 200  # of those that are no comments, for the header and the decimal mark
_CHECKED_ROWS = 5  # below a header, to see whether it fits them
# These bound the work on a file that is no table.
_HEADER_CHARACTERS = 20_000
_VALUE_CHARACTERS = 80

_COMMENT_MARK = re.compile(r"(?i)^\s*(?:[#!%]+|//)\s*(?:(?:columns?|format|fields)\s*[:=])?")
# A number, a date or an angle.
_VALUE = re.compile(
    r"(?i)(?:a\.d\. |m?jd ?)?[+-]?[.,]?\d[\d.,:/ +\-edtzhms°'\"′″]*"
    r"|.*\d{4}.*\d:\d\d.*|nan|[+-]?inf"
)
_NAMED_MONTH = re.compile(r"(?i)\d{4}[- ][a-z]{3}[- ][\d.]+|\d\d?[- ][a-z]{3,9}[- ]\d{4}")
_DATE_OR_JD = DATE + r"|^2\d{6}\b"
_SEXAGESIMAL_START = r"[+-]?\d+[:hd° ] ?\d\d?[:m'′ ].*"
# A quoted cell, a date with its time of day, or a word with any bracketed unit after it.
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\d{4}[-/]\w+[-/]\d+ \d+:\S+|\S+(?: +[\[(][^\])]*[\])])?)')
# A direction in sexagesimal with spaces, and a date as the MPC writes it.
_DIRECTION = re.compile(
    r"(?<!\S)(\d\d? \d\d \d\d(?:\.\d*)?)\s+([+-]?\d\d? \d\d \d\d(?:\.\d*)?)(?!\S)"
    r"(?! \d\d \d\d|\s+[+-]\d\d )"
)
_SPACED_DATE = re.compile(r"(?<!\S)(\d{4} (?:\d\d|[A-Za-z]{3}\.?) +\d\d?(?:\.\d+| \d+:\S+)?)(?!\S)")
# The columns of a table with no header, by their count. A name may come before them.
_NAMED_BY_COUNT = {4: "t x y z", 5: "t x y z sigma", 7: "t x y z vx vy vz"}
_FEWEST_COLUMNS = 3  # a time, a right ascension and a declination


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

    @property
    def first_line(self) -> int:
        """The number by which messages call the line at `start`. They count from one."""
        return self.start + 1


def _words(line: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def _split_at_spaces(line: str, width: int | None) -> list[str]:
    """Return a line's words, with angles and dates kept whole if that gives `width` cells."""
    line = re.sub(r'\s#[^"]*$', "", line)
    words = _words(line)
    if width is None or len(words) == width:
        return words
    readings = [line]
    quoted = _DIRECTION.sub(r'"\1" "\2"', line)
    if quoted != line:
        readings += [quoted, _SPACED_DATE.sub(r'"\1"', quoted)]
    # Two spaces keep a time of day from its date.
    readings += [re.sub(r" (?=\d+:)", "  ", reading) for reading in readings]
    return next((cells for cells in map(_words, readings) if len(cells) == width), words)


def split_line(line: str, separator: str, width: int | None = None) -> list[str]:
    """Return the cells of one line, trimmed and unquoted.

    Where spaces may lie within cells as well as between them, `width` is the count to aim for.
    """
    if separator == WHITESPACE:
        return _split_at_spaces(line, width)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell longer than the csv module allows
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell[:_VALUE_CHARACTERS]) or _NAMED_MONTH.fullmatch(cell))


def _count_values(cells: Sequence[str]) -> int:
    return sum(map(_is_value, cells))


def is_data(cells: Sequence[str]) -> bool:
    """Return whether cells hold values, as a row does and a sentence or a header does not."""
    all_but_a_name = max(len(cells) - 1, 1)
    return _count_values(cells) >= min(_FEWEST_COLUMNS, all_but_a_name)


def _trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones at the end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _data_lines(lines: Sequence[str], start: int, most: int = _SEARCHED_LINES) -> list[int]:
    """Return the indices of the first lines from `start` on that are neither blank nor comments."""
    chosen = (index for index in range(start, len(lines)) if not re.match(NO_DATA, lines[index]))
    return list(itertools.islice(chosen, most))


def _uses_decimal_comma(lines: Sequence[str], start: int, separator: str) -> bool:
    rows = (split_line(lines[index], separator) for index in _data_lines(lines, start))
    cells = [cell for row in rows for cell in row]
    # One stray comma among decimal points does not make the points ambiguous.
    points = sum(bool(re.fullmatch(r"[+-]?\d*\.(\d{1,2}|\d{4,})", cell)) for cell in cells)
    return sum(map(shows_decimal_comma, cells)) > points


def _is_known_header(header: list[str], log: Log) -> bool:
    """Return whether headings name the columns of some kind of table that can be read."""
    return bool(contents_of(read_headings(header, log.choices.columns)))


def _with_units(header: list[str], row: list[str]) -> list[str] | None:
    """Return the header joined to the row below it, or None unless that row holds units."""
    if any(map(_is_value, row)) or not any(map(is_unit, row)):
        return None
    units = row + [""] * len(header)
    # A spreadsheet writes the heading of merged cells over the first alone.
    spanning: Iterator[str] = itertools.accumulate(header, lambda left, text: text or left)
    return [
        f"{wide} [{unit}]" if unit.strip("-") else text
        for text, wide, unit in zip(header, spanning, units, strict=False)
    ]


def _layout_under(lines: Sequence[str], index: int, log: Log) -> Layout | None:
    """Return the layout whose header is the line at `index`, or None if that line is no header."""
    bare = _COMMENT_MARK.sub("", lines[index][:_HEADER_CHARACTERS])
    if len(re.findall(r"\d\.\d{3}", bare)) >= _FEWEST_COLUMNS:
        return None  # a row of data
    for separator in _SEPARATORS:
        if separator != WHITESPACE and separator not in bare:
            continue
        header = split_line(bare, separator)
        if 2 * _count_values(header) > len(header) or not _is_known_header(header, log):
            continue
        following = _data_lines(lines, index + 1, _CHECKED_ROWS)
        rows = [split_line(lines[row], separator, len(header)) for row in following]
        if separator == "\t" and rows and all(len(row) != len(header) for row in rows):
            width = len(split_line(bare, WHITESPACE))
            if all(len(split_line(lines[row], WHITESPACE)) == width for row in following):
                continue  # the columns are lined up by eye, with runs of tabs or with spaces
        start = index + 1
        with_units = _with_units(header, rows[0]) if rows else None
        if with_units:
            header = with_units
            start = following[0] + 1
        first_row = following[0] if following else len(lines)
        return Layout(
            separator=separator,
            header=header,
            start=start,
            decimal_comma=_uses_decimal_comma(lines, start, separator),
            header_line=lines[index],
            remarks=[*lines[:index], *lines[index + 1 : first_row]],
        )
    return None


def _named_layouts(lines: Sequence[str], log: Log) -> Iterator[tuple[bool, Layout]]:
    """Yield, for each line that reads as a header, whether it is a comment and its layout."""
    searched = 0
    for index, line in enumerate(lines):
        is_comment = bool(re.match(NO_DATA, line))
        if not is_comment:
            searched += 1
        if searched > _SEARCHED_LINES:
            return
        layout = _layout_under(lines, index, log)
        if layout is not None:
            yield is_comment, layout


def _fits(layout: Layout, lines: Sequence[str]) -> bool:
    """Return whether the rows below a header have its width, and start with data."""
    rows = [
        split_line(lines[index], layout.separator, len(layout.header))
        for index in _data_lines(lines, layout.start, _CHECKED_ROWS)
    ]
    width = len(_trimmed(layout.header))
    has_width = any(len(_trimmed(row)) <= width <= len(row) for row in rows)
    return has_width and any(map(_is_value, rows[0]))


def _starts_with_name(rows: list[list[str]]) -> bool:
    """Return whether the first column of a table with no header holds names."""
    first = rows[0]
    # Four columns leave no room for a name, and eight need one, even if it is a number.
    if len(first) == 8:
        return True
    if len(first) <= 4 or _is_value(first[0]):
        return False
    return len(first) == 6 or not any(_is_value(row[0]) for row in rows if row)


def _names_by_count(rows: list[list[str]], log: Log, line: int) -> list[str]:
    """Return the columns that a table with no header is taken to have, from its first rows."""
    cells = rows[0]
    numbered = [f"column {number}" for number in range(1, len(cells) + 1)]
    if _is_known_header(numbered, log):
        return numbered  # the user has named them by number
    if len(cells) == _FEWEST_COLUMNS and re.search(_DATE_OR_JD, cells[0]):
        return ["time", "ra", "dec"]
    name = ["name"] if _starts_with_name(rows) else []
    count = len(cells) - len(name)
    has_angles = sum(bool(re.fullmatch(_SEXAGESIMAL_START, cell)) for cell in cells) >= 2
    if count in _NAMED_BY_COUNT and not has_angles:
        return name + _NAMED_BY_COUNT[count].split()

    text = " ".join(cells)
    if has_angles or (_DIRECTION.search(text) and re.search(DATE, text)):
        cure = (
            "They look like times and angles. Add a header with a word for each, such as "
            "'date ut ra dec' or 'year month day ut ra dec', and give --site"
        )
    else:
        cure = "Add one, such as t,x,y,z or jd_utc,ra,dec"
    log.fail(
        f"the table has {len(cells)} columns, and no header that says what they are. {cure}; or "
        "name them by number, as in --column 1=date.",
        line,
    )


def _is_first_row(cells: list[str], *, lenient: bool) -> bool:
    """Return whether cells can start a table with no header. `lenient` allows text among them."""
    if len(cells) < _FEWEST_COLUMNS:
        return False
    values = _count_values(cells[1:])  # the first may be a name
    if values < (2 if lenient else len(cells) - 1):
        return False
    if len(cells) == _FEWEST_COLUMNS:
        return _is_value(cells[0]) and (lenient or bool(re.search(_DATE_OR_JD, cells[0])))
    return True


def _earliest_broken_row(
    lines: Sequence[str], above: list[int], separator: str, width: int, log: Log
) -> int | None:
    """Return the first of the lines `above` a table that is a broken row, and not a title.

    Give up on the file if one of them is a header, whose names are then unknown.
    """
    earliest = None
    passed_units = False
    for index in reversed(above):
        cells = _trimmed(split_line(lines[index], separator))
        has_width = len(cells) == width
        holds_units = has_width and 2 * sum(map(is_unit, cells)) > width
        if _count_values(cells) >= max(2, len(cells) / 2):
            earliest = index
        elif holds_units and not passed_units and index != above[0]:
            passed_units = True  # the headings are above it
        elif passed_units or (has_width and (separator != WHITESPACE or read_headings(cells))):
            log.fail(
                f"the column names {listed(cells)} are not known. Use names like t,x,y,z or "
                "jd_utc,ra,dec, or give them with --column HEADING=MEANING. If the line is a "
                "title, put # before it.",
                index + 1,
            )
    return earliest


def _unnamed_layout(lines: Sequence[str], log: Log) -> Layout | None:
    """Return the layout of a table that has no header, or None if no line reads as a row."""
    indices = _data_lines(lines, 0)
    for position, index in enumerate(indices):
        above = indices[:position]
        for separator in _SEPARATORS:
            cells = _trimmed(split_line(lines[index], separator))
            lenient = bool(log.choices.columns)
            if above and separator != WHITESPACE:
                # A line of the same width above it is probably a header.
                lenient |= len(_trimmed(split_line(lines[above[-1]], separator))) == len(cells)
            if not _is_first_row(cells, lenient=lenient):
                continue
            # A broken row is part of the table, so that it is reported.
            broken = _earliest_broken_row(lines, above, separator, len(cells), log)
            start = index if broken is None else broken
            below = indices[position + 1 : position + _CHECKED_ROWS]
            rows = [cells] + [split_line(lines[row], separator) for row in below]
            return Layout(
                separator=separator,
                header=_names_by_count(rows, log, index + 1),
                start=start,
                decimal_comma=_uses_decimal_comma(lines, start, separator),
                header_line=None,
                remarks=lines[:start],
            )
    return None


def _may_be_sentence(layout: Layout, log: Log) -> bool:
    """Return whether a header was split at spaces, as any sentence can be, and has other words."""
    found = read_headings(layout.header, log.choices.columns)
    known = sum(len(headings) for headings in found.values())
    return layout.separator == WHITESPACE and known != len(layout.header)


def _has_data_above(layout: Layout, lines: Sequence[str]) -> bool:
    above = _data_lines(lines[: layout.start], 0)
    return any(_is_value(lines[index].strip()[:1]) for index in above)


def find_layout(lines: Sequence[str], log: Log, *, unnamed: bool = True) -> Layout | None:
    """Return the layout of the table that starts among these lines, or None if there is none.

    The first header that fits its rows is taken. Failing that, it is the first that does not fit,
    so that its rows are reported; then the last comment above the data that fits them; and then,
    with `unnamed`, no header at all.
    """
    misfit = None
    commented = None
    for is_comment, layout in _named_layouts(lines, log):
        if is_comment:
            if _fits(layout, lines) and not _has_data_above(layout, lines):
                commented = layout
        elif _fits(layout, lines):
            return layout
        elif misfit is None and not _may_be_sentence(layout, log):
            misfit = layout
    found = misfit or commented
    if found is None and unnamed:
        return _unnamed_layout(lines, log)
    return found
