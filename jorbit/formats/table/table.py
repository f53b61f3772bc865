"""A table as columns looked up by their quantity, and how delimited text becomes one."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jorbit.formats.table.assumptions import Topic, advice, agree, could_supply, remarked
from jorbit.formats.table.cells import Rows, as_text, matches, missing
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.headings import Heading, dialect_of, read_headings, renamed, squeezed
from jorbit.formats.table.layouts import NO_DATA, WHITESPACE, Layout, is_data, split_line
from jorbit.formats.table.reporting import Log, counted, listed, shown
from jorbit.formats.table.split_columns import Joined, joined_angle, joined_date
from jorbit.formats.table.vocabulary import DESCRIPTIONS

BLOCK_LINES = 50_000  # bounds the memory taken by columns that are split off and then dropped
SAMPLE_ROWS = 200  # of a column that is not read, to see what it may hold
_MAX_QUOTED_LINES = 20  # past this, an open quote is a stray one and not a cell with line breaks
_STARTS_WITH_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)[,;\t].*\d"  # a spreadsheet's #REF! is not a comment
_OPEN = {
    "time",
    "scale",
    "frame",
    "origin",
    "format",
    "equinox",
    "sigma",
    "rmsra",
    "rmsdec",
    "decsign",
    "dt",
}
_OPEN |= {"status", "terms"}  # read only in a table of fits, and may mean anything elsewhere
_CASED = {
    "a",
    "q",
    "e",
    "i",
    "peri",
    "ma",
    "h",
    "g",
}  # in the other letter case these are other quantities, as Q is
IGNORED = "ignored"


class Table(Rows):
    """Columns of text or floats: all rows of each known quantity, and some rows of every other column.

    It remembers what was read and what was assumed, so that `finish` can name the columns that might have mattered.
    """

    def __init__(
        self,
        log: Log,
        line: Int[np.ndarray, " n"],
        header: Sequence[str],
        columns: Mapping[int, pa.Array],
        layout: Layout | None = None,
    ) -> None:
        super().__init__(log, line, decimal_comma=layout is not None and layout.decimal_comma)
        self.header = header
        self.headings = read_headings(header, log.choices.columns)
        self.dialect = dialect_of(header)
        self.columns = dict(columns)
        self.layout = layout
        self._assumed: dict[Topic, str] = {}
        self._parts: dict[int, list[Heading]] = {}
        self._read: set[int] = set()
        self._named: set[str] = set()
        chosen = renamed(header, log.choices.columns)
        log.choices.applied.update(name for name, _ in chosen.values())
        meant = self.dialect.meanings if self.dialect else {}
        known = {
            heading.index: key for key, headings in self.headings.items() for heading in headings
        }
        self._dismissed = {
            index for index, text in enumerate(header) if index in chosen or squeezed(text) in meant
        }
        self._dismissed -= known.keys()
        for index, text in enumerate(header):
            log.columns.setdefault(
                text, DESCRIPTIONS.get(known[index], known[index]) if index in known else IGNORED
            )
        for key in ("time", "tp"):
            self._join(
                key, joined_date(self.headings.get(key, []), self.columns, self.decimal_comma)
            )
        for key, sign in (("ra", None), ("dec", self.headings.get("decsign", [None])[0])):
            self._join(key, joined_angle(self.headings.get(key, []), self.columns, sign))

    def _join(self, key: str, joined: Joined | None) -> None:
        if joined is not None:
            whole, self.columns[joined[0].index], self._parts[joined[0].index] = joined
            if {"jd", "mjd"} & {*joined[2][0].units} or (
                joined[2][0].text.lower() == "epoch" and "e" in self
            ):
                clock = listed([one.text for one in joined[2][1:]])
                self.log.note(f"{clock} was read as the time of day of {shown(joined[2][0].text)}.")
            if key == "time":
                self.assume("time zone", f"{shown(whole.text)} was read without it")
            self.headings[key] = [
                whole,
                *(one for one in self.headings[key] if one not in joined[2]),
            ]

    def __contains__(self, key: str) -> bool:
        return key in self.headings

    def require(self, keys: str, example: str) -> None:
        """Give up unless there is a column for each of these quantities."""
        if lacking := [
            key for key in keys.split() if not any(one in self for one in key.split("/"))
        ]:
            self.log.fail(
                f"the table has no column for {', '.join(lacking).replace('/', ' or ')}{self.strangers()}. Name the "
                f"columns like {example}, or say what one holds with --column HEADING={lacking[0].split('/')[0]}."
            )

    def strangers(self) -> str:
        """Return a clause that names the columns whose headings are not understood, or nothing."""
        known = {
            one.index for ones in (*self.headings.values(), *self._parts.values()) for one in ones
        }
        others = [
            text
            for index, text in enumerate(self.header)
            if text and index not in known | self._dismissed
        ]
        return (
            f"; {listed(others, 30)} {'is' if len(others) == 1 else 'are'} not understood"
            if others
            else ""
        )

    def heading(self, key: str) -> Heading:
        """Return the heading of a quantity's column."""
        heading = self.headings[key][0]
        if heading.twice:
            self.log.fail(
                f"two columns are named {shown(heading.text)}. Rename one, or give --column NUMBER=ignore."
            )
        return heading

    def use(self, heading: Heading, how: str = "") -> pa.Array:
        """Return a column as it is stored, and count it as read. `how` adds to the account of it."""
        if heading.foreign:
            self.log.fail(
                f"the column {shown(heading.text)} cannot be used: {heading.foreign}. Convert it."
            )
        for part in self._parts.get(heading.index, [heading]):
            self._read.add(part.index)
            if how and not self.log.columns[part.text].endswith(how):
                self.log.columns[part.text] = (
                    f"{self.log.columns[part.text].partition(', ')[0]}, {how}"
                )
        return self.columns[heading.index]

    def cells(self, key: str, how: str = "") -> pa.Array:
        """Return a quantity's column as it is stored, or empty text if there is none."""
        return (
            self.use(self.heading(key), how)
            if key in self
            else pa.repeat(pa.scalar("", pa.large_string()), len(self))
        )

    def text(self, key: str) -> pa.Array:
        """Return a column as text."""
        return as_text(self.cells(key))

    def words(self, key: str) -> np.ndarray:
        """Return a column of short texts for NumPy, empty where there is no value."""
        cells = self.text(key)
        return self.names(pc.if_else(missing(cells), "", cells))

    def numbers(self, key: str, *, required: bool = True) -> Float[np.ndarray, " n"]:
        """Return a column as floats, rejecting the rows that hold anything else."""
        if key not in self:
            return np.full(len(self), np.nan)
        return self.parse(self.cells(key), self.heading(key).text, required=required)

    def is_read(self, heading: Heading) -> bool:
        """Return whether a column has been read."""
        return heading.index in self._read

    def sample(self, index: int) -> list[str]:
        """Return some of a column's values, without counting it as read."""
        cells = self.columns[index]
        cells = as_text(cells.take(spread(len(cells))))
        return cells.filter(~missing(cells)).to_pylist()

    def assume(self, topic: Topic, what: str) -> None:
        """Record that a default was applied. `what` completes "..., so ..."."""
        self._assumed.setdefault(topic, what)

    def finish(self, *, grouped: bool) -> None:
        """Name each column that was not read, or not wholly, and might have changed the result.

        With `grouped`, an object has many rows, so a column that never repeats cannot name it.
        """
        unread = [
            index for index in range(len(self.header)) if index not in self._read | self._dismissed
        ]
        self.log.columns |= {self.header[index]: IGNORED for index in unread}
        # A column of a known quantity gives no other, though one letter may mean anything.
        settled = {
            one.index
            for key in self.headings.keys() - _OPEN
            for one in self.headings[key]
            if len(one.text) > 1
        }
        samples = (
            {index: self.sample(index) for index in unread if index not in settled}
            if self._assumed
            else {}
        )
        # ADES fixes its units and its scale, whatever its context lines say.
        remarks = self.layout.remarks if self.layout and "obsTime" not in self.header else ()
        # Almost any column could name an object, so that is the last thing to suspect of one.
        order = {"time of day": -1, "rest of the time": 1, "object": 2}
        for topic, what in sorted(self._assumed.items(), key=lambda pair: order.get(pair[0], 0)):
            doubts = {
                self.header[index] or str(index + 1): cells
                for index, cells in samples.items()
                if self.header[index] not in self._named
                and could_supply(topic, self.header[index], cells)
                and not (
                    topic == "object"
                    and (not self.header[index] or (grouped and len({*cells}) == len(cells) > 1))
                )
            }
            if doubts:
                self._named.update(doubts)
                subject = (
                    f"column {listed([*doubts])} was"
                    if len(doubts) == 1
                    else f"columns {listed([*doubts])} were"
                )
                cure = advice(topic, *next(iter(doubts.items())))
                self.log.note(f"the {subject} not read, and may give the {topic}; {what}. {cure}")
            if word := remarked(topic, remarks, what):
                self.log.note(
                    f"the text above the table says {shown(word)}, which was not read and may give the {topic}; "
                    f"{what}. If that is wrong, say so in the headings or with --column."
                )
        for key, (best, *others) in self.headings.items():
            if best.index in self._read:
                self._name_doubts(
                    key,
                    best,
                    [one for one in others if one.index not in self._read and not one.foreign],
                )

    def _name_doubts(self, key: str, best: Heading, others: list[Heading]) -> None:
        if best.unread:
            self.log.note(
                f"{listed(best.unread)} in the heading {shown(best.text)} is not understood, and the column was read "
                f"as {self.log.columns.get(best.text, key)}. If that is wrong, convert it or give --column."
            )
        for other in others if key not in ("time", "tp", "name") and best.rank[0] else ():
            another = key in _CASED and other.text.lower() == best.text.lower()
            if not another and not agree(self.sample(best.index), self.sample(other.index)):
                self.name_rival(best, other, key)

    def name_rival(self, chosen: Heading, other: Heading, key: str) -> None:
        """Say that two columns of one quantity disagree."""
        self._named.add(other.text)
        self.log.note(
            f"the columns {shown(chosen.text)} and {shown(other.text)} disagree, and the first was read as "
            f"{DESCRIPTIONS.get(key, key)}. For the second, give --column '{chosen.text}=ignore'."
        )


def spread(count: int) -> Int[np.ndarray, " k"]:
    """Return the rows of a sample: pairs of neighbours, from the first row to the last."""
    starts = np.arange(0, count, max(2 * count // SAMPLE_ROWS, 2))
    return np.unique(np.concatenate([starts, np.minimum(starts + 1, count - 1)]))


def known_columns(header: Sequence[str], log: Log) -> set[int]:
    """Return the places of the columns that may be read."""
    return {
        heading.index
        for headings in read_headings(header, log.choices.columns).values()
        for heading in headings
    }


def text_table(text: Text, layout: Layout, stop: int | None = None) -> Table:
    """Read the rows of a delimited table, up to the line with index `stop`."""
    lines = text.lines[layout.start : stop]
    wanted = ~matches(lines, NO_DATA) | matches(lines, _STARTS_WITH_ERROR)
    comments = ~wanted
    if layout.header_line:
        # Files joined end to end repeat their header.
        wanted &= ~pc.starts_with(lines, layout.header_line.rstrip()).to_numpy(zero_copy_only=False)
    joined = _join_quoted_lines(lines, wanted, layout.separator)
    _note_commented_rows(lines, np.flatnonzero(comments), layout, text.log)
    indices = np.flatnonzero(wanted)
    known = known_columns(layout.header, text.log)
    parts: dict[int, list[pa.Array]] = {index: [] for index in range(len(layout.header))}
    kept = []
    for block in np.array_split(indices, len(indices) // BLOCK_LINES + 1):
        cells, first = _split_block(lines.take(block), block, joined, layout, text.log)
        kept.append(block[first >= 0])
        whole = first[first >= 0]
        some = whole[spread(len(whole))]
        for index, column in parts.items():
            column.append(_unquote(cells.take((whole if index in known else some) + index)))
    # Each column's blocks are let go as it is joined, so that a large table is never held twice.
    columns = {index: pa.concat_arrays(parts.pop(index)) for index in list(parts)}
    pa.default_memory_pool().release_unused()
    table = Table(text.log, np.concatenate(kept) + layout.start + 1, layout.header, columns, layout)
    if len(table) > 1 and re.match(
        r'(?i)\W*(totals?|sum)"?\s*[,;|\t]', lines[int(indices[-1])].as_py()
    ):
        table.reject(
            table.line == indices[-1] + layout.start + 1, "this is a row of totals. Remove it."
        )
    return table


def _note_commented_rows(
    lines: pa.Array, indices: Int[np.ndarray, " k"], layout: Layout, log: Log
) -> None:
    """Name the comments that have every field, where a row may start with a comment's mark, as the name #1 does."""
    headings = read_headings(layout.header, log.choices.columns)
    first = {key for key, ones in headings.items() if any(one.index == 0 for one in ones)}
    if first - {"name", "permid", "provid", "trksub", "field"}:
        return
    width = len(layout.header)
    numbered = indices[matches(lines.take(indices), r"\d")]
    whole = []
    for index, line in zip(numbered.tolist(), lines.take(numbered).to_pylist(), strict=True):
        cells = split_line(line.strip(" \n"), layout.separator, width)
        if len(cells) == width and is_data(cells):
            whole.append(index + layout.start + 1)
    if whole:
        others = f" So do {counted(len(whole) - 1, 'other line')}." if len(whole) > 1 else ""
        log.note(
            f"line {whole[0]} starts as a comment does and was not read, though it has every field.{others} If it is "
            "a row, put its first field in quotes."
        )


def _join_quoted_lines(lines: pa.Array, wanted: np.ndarray, separator: str) -> dict[int, str]:
    """Return the records that span lines, by their first line, and mark their other lines unwanted."""
    if separator in ("|", WHITESPACE):  # in ADES, a quote is a mark of arcseconds
        return {}
    odd = np.flatnonzero(pc.count_substring(lines, '"').to_numpy() % 2).tolist()
    joined = {}
    for first, last in itertools.pairwise(odd):
        opens = re.search(rf'(^|{separator}) *"([^"]|"")*$', lines[first].as_py())
        closes = re.match(rf'([^"]|"")*" *({separator}|$)', lines[last].as_py())
        if wanted[first] and opens and closes and last - first < _MAX_QUOTED_LINES:
            joined[first] = "".join(lines[first : last + 1].to_pylist())
            wanted[first + 1 : last + 1] = False
    return joined


def _split_block(
    lines: pa.Array, indices: np.ndarray, joined: dict[int, str], layout: Layout, log: Log
) -> tuple[pa.Array, Int[np.ndarray, " n"]]:
    """Return all cells end to end, and the place of each row's first cell, or -1 for a ragged row."""
    width = len(layout.header)
    if layout.separator == WHITESPACE:
        rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, layout.separator)
    offsets = rows.offsets.to_numpy().astype(np.int64)
    first = offsets[:-1].copy()
    # Only rows of the wrong width can hide a separator in quotes, so only those are split one by one.
    extra: list[str] = []
    for row in np.flatnonzero((np.diff(offsets) != width) | np.isin(indices, list(joined))):
        cells = split_line(joined.get(indices[row]) or lines[row].as_py(), layout.separator, width)
        # Editors trim trailing tabs, so those rows may be short.
        complete = layout.separator == "\t" or not any(layout.header[len(cells) :])
        if complete and not any(cells[width:]):
            first[row] = offsets[-1] + len(extra)
            extra += [
                '"' + cell.replace('"', '""') + '"' for cell in (cells + [""] * width)[:width]
            ]
        else:
            first[row] = -1
            log.bad(
                indices[row] + layout.start + 1,
                f"the row has {counted(len(cells), 'field')} where the table has {width}. Complete or remove "
                "it, and put quotes around any field that holds a separator or a decimal comma.",
            )
    return pa.concat_arrays([rows.values, pa.array(extra, rows.values.type)]), first


def _unquote(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    quoted = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
    if not pc.any(quoted).as_py():
        return cells
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(quoted, pc.utf8_trim_whitespace(inner), cells)
