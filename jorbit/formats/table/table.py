"""The `Table`, whose columns are looked up by quantity, and the splitting of text into one."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.formats.table.assumptions import (
    Topic,
    advice,
    contrary_word,
    could_supply,
    same_quantity,
)
from jorbit.formats.table.cells import Rows, as_text, matches, missing
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.headings import Heading, dialect_of, read_headings, renamed, squeezed
from jorbit.formats.table.layouts import NO_DATA, WHITESPACE, Layout, is_data, split_line
from jorbit.formats.table.reporting import MAX_LISTED, Log, counted, listed, shown
from jorbit.formats.table.split_columns import Joined, joined_angle, joined_date
from jorbit.formats.table.vocabulary import DESCRIPTIONS, NAME_KEYS

BLOCK_LINES = 50_000  # bounds the memory taken by columns that are split off and then dropped
SAMPLE_ROWS = 200  # of a column that is not read, to see what it may hold
IGNORED = "ignored"
"""The description of a column that is not read."""

_MAX_QUOTED_LINES = 20  # past this, an open quote is a stray one and not a cell with line breaks
_STARTS_WITH_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)[,;\t].*\d"  # a spreadsheet's #REF! is not a comment
_TOTALS_ROW = r'(?i)\W*(totals?|sum)"?\s*[,;|\t]'
_RAGGED = -1  # in place of the position of a row's first cell
# An unread column of one of these quantities may still bear on an assumption.
_SUSPECT_IF_UNREAD = {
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
    # These two are read only in a table of fits, and may mean anything elsewhere.
    "status",
    "terms",
}
# In the other letter case these are other quantities, as Q is the aphelion distance.
_CASE_SENSITIVE = {"a", "q", "e", "i", "peri", "ma", "h", "g"}
# A column is named for the first topic that it may bear on; those not listed have 0. Almost any
# column could name an object, so that is the last thing to suspect of one.
_TOPIC_ORDER = {"time of day": -1, "rest of the time": 1, "object": 2}


class Table(Rows):
    """Columns of text or floats: all rows of each known quantity, and a sample of other columns.

    A `key` is the name of a quantity in `vocabulary.SPELLINGS`. The table remembers what was read
    and what was assumed, so that `finish` can name the columns that might have mattered.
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
        self._parts: dict[int, list[Heading]] = {}  # of each joined column
        self._read: set[int] = set()
        self._reported: set[str] = set()  # the headings that a note has named
        self._dismissed: set[int] = set()  # the columns that the user or the dialect ignores
        self._describe_columns()
        self._join_split_columns()

    def _describe_columns(self) -> None:
        """Tell the log what each column holds, and find those that are ignored on purpose."""
        chosen = renamed(self.header, self.log.choices.columns)
        self.log.choices.applied.update(rename.name for rename in chosen.values())
        meanings = self.dialect.meanings if self.dialect else {}
        keys = {one.index: key for key, headings in self.headings.items() for one in headings}
        for index, text in enumerate(self.header):
            if index in keys:
                self.log.columns.setdefault(text, DESCRIPTIONS.get(keys[index], keys[index]))
                continue
            self.log.columns.setdefault(text, IGNORED)
            if index in chosen or squeezed(text) in meanings:
                self._dismissed.add(index)

    def _join_split_columns(self) -> None:
        for key in ("time", "tp"):
            headings = self.headings.get(key, [])
            self._replace_parts(key, joined_date(headings, self.columns, self.decimal_comma))
        for key in ("ra", "dec"):
            sign = self.headings["decsign"][0] if key == "dec" and "decsign" in self else None
            self._replace_parts(key, joined_angle(self.headings.get(key, []), self.columns, sign))

    def _replace_parts(self, key: str, joined: Joined | None) -> None:
        """Make a joined column the best of its quantity, in place of its parts."""
        if joined is None:
            return
        whole = joined.heading
        self.columns[whole.index] = joined.cells
        self._parts[whole.index] = joined.parts
        first, *rest = joined.parts
        # Such dates are usually complete, so the user may not expect anything to be added.
        if first.has_unit("jd", "mjd") or (first.text.lower() == "epoch" and "e" in self):
            clock = listed([part.text for part in rest])
            self.log.note(f"{clock} was read as the time of day of {shown(first.text)}.")
        if key == "time":
            self.assume("time zone", f"{shown(whole.text)} was read without it")
        others = [heading for heading in self.headings[key] if heading not in joined.parts]
        self.headings[key] = [whole, *others]

    def __contains__(self, key: str) -> bool:
        return key in self.headings

    def require(self, keys: str, example: str) -> None:
        """Give up unless there is a column for each of `keys`. "a/q e" asks for a or q, and e."""
        wanted = [word.split("/") for word in keys.split()]
        lacking = [options for options in wanted if not any(key in self for key in options)]
        if lacking:
            names = ", ".join(" or ".join(options) for options in lacking)
            self.log.fail(
                f"the table has no column for {names}{self.strangers()}. Name the columns like "
                f"{example}, or say what one holds with --column HEADING={lacking[0][0]}."
            )

    def strangers(self) -> str:
        """Return a clause that names the columns whose headings are not understood, or nothing."""
        understood = set(self._dismissed)
        for headings in (*self.headings.values(), *self._parts.values()):
            understood.update(heading.index for heading in headings)
        unknown = [
            text for index, text in enumerate(self.header) if text and index not in understood
        ]
        if not unknown:
            return ""
        verb = "is" if len(unknown) == 1 else "are"
        return f"; {listed(unknown, MAX_LISTED)} {verb} not understood"

    def heading(self, key: str) -> Heading:
        """Return the heading of a quantity's best column."""
        heading = self.headings[key][0]
        if heading.twice:
            self.log.fail(
                f"two columns are named {shown(heading.text)}. Rename one, or give "
                "--column NUMBER=ignore."
            )
        return heading

    def use(self, heading: Heading, how: str = "") -> pa.Array:
        """Return a column as it is stored, and count it as read.

        `how`, such as "in km", is added to the column's description in the log.
        """
        if heading.foreign:
            self.log.fail(
                f"the column {shown(heading.text)} cannot be used: {heading.foreign}. Convert it."
            )
        for part in self._parts.get(heading.index, [heading]):
            self._read.add(part.index)
            if how and not self.log.columns[part.text].endswith(how):
                quantity, _, _ = self.log.columns[part.text].partition(", ")
                self.log.columns[part.text] = f"{quantity}, {how}"
        return self.columns[heading.index]

    def cells(self, key: str, how: str = "") -> pa.Array:
        """Return a quantity's column as it is stored, or empty text if there is none."""
        if key not in self:
            return pa.repeat(pa.scalar("", pa.large_string()), len(self))
        return self.use(self.heading(key), how)

    def text(self, key: str) -> pa.Array:
        """Return a column as text."""
        return as_text(self.cells(key))

    def words(self, key: str) -> Shaped[np.ndarray, " n"]:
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
        cells = as_text(cells.take(sample_rows(len(cells))))
        return cells.filter(~missing(cells)).to_pylist()

    def assume(self, topic: Topic, what: str) -> None:
        """Record that a default was applied. `what` says so: "angles were taken as degrees"."""
        self._assumed.setdefault(topic, what)

    def finish(self, *, grouped: bool) -> None:
        """Name each column that was not read, or not wholly, and might have changed the result.

        With `grouped`, an object has many rows, so a column that never repeats cannot name it.
        """
        accounted_for = self._read | self._dismissed
        unread = [index for index in range(len(self.header)) if index not in accounted_for]
        self.log.columns |= {self.header[index]: IGNORED for index in unread}
        samples = self._samples_of_suspects(unread) if self._assumed else {}
        for topic in sorted(self._assumed, key=lambda topic: _TOPIC_ORDER.get(topic, 0)):
            self._note_unread_columns(topic, samples, grouped)
            self._note_comments(topic)
        for key, (best, *others) in self.headings.items():
            if self.is_read(best):
                self._note_unread_words(key, best)
                self._note_rivals(key, best, others)

    def _samples_of_suspects(self, unread: list[int]) -> dict[int, list[str]]:
        """Return a sample of each unread column that may hold what was assumed, by its index."""
        # A column of a known quantity gives no other, though one letter may mean anything.
        settled = {
            heading.index
            for key in self.headings.keys() - _SUSPECT_IF_UNREAD
            for heading in self.headings[key]
            if len(heading.text) > 1
        }
        return {index: self.sample(index) for index in unread if index not in settled}

    def _note_unread_columns(
        self, topic: Topic, samples: dict[int, list[str]], grouped: bool
    ) -> None:
        """Name the sampled columns that may give what was assumed on a topic."""
        doubtful: dict[str, list[str]] = {}
        for index, cells in samples.items():
            text = self.header[index]
            if text in self._reported or not could_supply(topic, text, cells):
                continue
            never_repeats = len(set(cells)) == len(cells) > 1
            numbers_the_rows = not text or (grouped and never_repeats)
            if topic == "object" and numbers_the_rows:
                continue
            doubtful[text or str(index + 1)] = cells
        if not doubtful:
            return
        names = list(doubtful)
        self._reported.update(names)
        subject = (
            f"column {listed(names)} was" if len(names) == 1 else f"columns {listed(names)} were"
        )
        cure = advice(topic, names[0], doubtful[names[0]])
        self.log.note(
            f"the {subject} not read, and may give the {topic}; {self._assumed[topic]}. {cure}"
        )

    def _note_comments(self, topic: Topic) -> None:
        """Say so if the text above the table contradicts what was assumed on a topic."""
        # ADES fixes its units and its scale, whatever its context lines say.
        if self.layout is None or "obsTime" in self.header:
            return
        assumed = self._assumed[topic]
        word = contrary_word(topic, self.layout.remarks, assumed)
        if word:
            self.log.note(
                f"the text above the table says {shown(word)}, which was not read and may give the "
                f"{topic}; {assumed}. If that is wrong, say so in the headings or with --column."
            )

    def _note_unread_words(self, key: str, heading: Heading) -> None:
        if heading.unread:
            self.log.note(
                f"{listed(heading.unread)} in the heading {shown(heading.text)} is not understood, "
                f"and the column was read as {self.log.columns.get(heading.text, key)}. If that is "
                "wrong, convert it or give --column."
            )

    def _note_rivals(self, key: str, best: Heading, others: list[Heading]) -> None:
        """Name the unread columns of a quantity that disagree with the one that was read."""
        # Dates and names are compared by their own readers.
        if key in ("time", "tp", "name") or best.named_by_user:
            return
        for other in others:
            is_other_quantity = key in _CASE_SENSITIVE and other.text.lower() == best.text.lower()
            if self.is_read(other) or other.foreign or is_other_quantity:
                continue
            if not same_quantity(self.sample(best.index), self.sample(other.index)):
                self.name_rival(best, other, key)

    def name_rival(self, chosen: Heading, other: Heading, key: str) -> None:
        """Say that two columns of one quantity disagree."""
        self._reported.add(other.text)
        self.log.note(
            f"the columns {shown(chosen.text)} and {shown(other.text)} disagree, and the first was "
            f"read as {DESCRIPTIONS.get(key, key)}. For the second, give "
            f"--column '{chosen.text}=ignore'."
        )


def sample_rows(count: int) -> Int[np.ndarray, " k"]:
    """Return about `SAMPLE_ROWS` of `count` rows: pairs of neighbours, evenly spaced."""
    starts = np.arange(0, count, max(2 * count // SAMPLE_ROWS, 2))
    return np.unique(np.concatenate([starts, np.minimum(starts + 1, count - 1)]))


def known_columns(header: Sequence[str], log: Log) -> set[int]:
    """Return the indices of the columns that hold a known quantity."""
    found = read_headings(header, log.choices.columns)
    return {heading.index for headings in found.values() for heading in headings}


def text_table(text: Text, layout: Layout, stop: int | None = None) -> Table:
    """Read the rows of a delimited table, up to the line with index `stop`."""
    lines = text.lines[layout.start : stop]
    wanted = ~matches(lines, NO_DATA) | matches(lines, _STARTS_WITH_ERROR)
    comments = np.flatnonzero(~wanted)
    if layout.header_line:
        # Files joined end to end repeat their header.
        repeated = pc.starts_with(lines, layout.header_line.rstrip())
        wanted &= ~repeated.to_numpy(zero_copy_only=False)
    multiline = _join_quoted_lines(lines, wanted, layout.separator)
    _note_commented_rows(lines, comments, layout, text.log)
    indices = np.flatnonzero(wanted)
    columns, kept = _split_lines(lines, indices, multiline, layout, text.log)
    table = Table(text.log, kept + layout.first_line, layout.header, columns, layout)
    if len(table) > 1:
        last = int(indices[-1])
        if re.match(_TOTALS_ROW, lines[last].as_py()):
            is_last = table.line == last + layout.first_line
            table.reject(is_last, "this is a row of totals. Remove it.")
    return table


def _note_commented_rows(
    lines: pa.Array, comments: Int[np.ndarray, " k"], layout: Layout, log: Log
) -> None:
    """Name the comments that have every field: they may be rows with a name such as #1."""
    for key, headings in read_headings(layout.header, log.choices.columns).items():
        if key not in (*NAME_KEYS, "field") and any(one.index == 0 for one in headings):
            return  # rows start with a number, so none looks like a comment
    width = len(layout.header)
    with_digits = comments[matches(lines.take(comments), r"\d")]
    complete = []
    for index, line in zip(with_digits.tolist(), lines.take(with_digits).to_pylist(), strict=True):
        cells = split_line(line.strip(" \n"), layout.separator, width)
        if len(cells) == width and is_data(cells):
            complete.append(index + layout.first_line)
    if complete:
        others = f" So do {counted(len(complete) - 1, 'other line')}." if len(complete) > 1 else ""
        log.note(
            f"line {complete[0]} starts as a comment does and was not read, though it has every "
            f"field.{others} If it is a row, put its first field in quotes."
        )


def _join_quoted_lines(
    lines: pa.Array, wanted: Bool[np.ndarray, " n"], separator: str
) -> dict[int, str]:
    """Return the rows that span lines, by their first line. Clear `wanted` at their other lines."""
    if separator in ("|", WHITESPACE):  # in ADES, a quote is a mark of arcseconds
        return {}
    unbalanced = np.flatnonzero(pc.count_substring(lines, '"').to_numpy() % 2).tolist()
    multiline = {}
    for first, last in itertools.pairwise(unbalanced):
        opens = re.search(rf'(^|{separator}) *"([^"]|"")*$', lines[first].as_py())
        closes = re.match(rf'([^"]|"")*" *({separator}|$)', lines[last].as_py())
        if wanted[first] and opens and closes and last - first < _MAX_QUOTED_LINES:
            multiline[first] = "".join(lines[first : last + 1].to_pylist())
            wanted[first + 1 : last + 1] = False
    return multiline


def _split_lines(
    lines: pa.Array,
    indices: Int[np.ndarray, " n"],
    multiline: dict[int, str],
    layout: Layout,
    log: Log,
) -> tuple[dict[int, pa.Array], Int[np.ndarray, " k"]]:
    """Return the columns of the lines at `indices`, and those indices whose rows are not ragged."""
    known = known_columns(layout.header, log)
    pieces: dict[int, list[pa.Array]] = {index: [] for index in range(len(layout.header))}
    kept = []
    for block in np.array_split(indices, len(indices) // BLOCK_LINES + 1):
        cells, starts = _split_block(lines.take(block), block, multiline, layout, log)
        whole = starts != _RAGGED
        kept.append(block[whole])
        starts = starts[whole]
        sampled = starts[sample_rows(len(starts))]
        for index, column in pieces.items():
            chosen = starts if index in known else sampled
            column.append(_unquote(cells.take(chosen + index)))
    # Each column's blocks are let go as it is joined, so that a large table is never held twice.
    columns = {index: pa.concat_arrays(pieces.pop(index)) for index in list(pieces)}
    pa.default_memory_pool().release_unused()
    return columns, np.concatenate(kept)


def _split_block(
    lines: pa.Array,
    indices: Int[np.ndarray, " n"],
    multiline: dict[int, str],
    layout: Layout,
    log: Log,
) -> tuple[pa.Array, Int[np.ndarray, " n"]]:
    """Return all cells end to end, and the position of each row's first cell or else `_RAGGED`."""
    width = len(layout.header)
    if layout.separator == WHITESPACE:
        rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines))
    else:
        rows = pc.split_pattern(lines, layout.separator)
    offsets = rows.offsets.to_numpy().astype(np.int64)
    starts = offsets[:-1].copy()
    # Only rows of the wrong width can hide a separator in quotes, so only those are split one by
    # one. Their cells go after all the others.
    irregular = (np.diff(offsets) != width) | np.isin(indices, list(multiline))
    appended: list[str] = []
    for row in np.flatnonzero(irregular):
        line = multiline.get(indices[row]) or lines[row].as_py()
        cells = split_line(line, layout.separator, width)
        # Editors trim trailing tabs, so those rows may be short.
        complete = layout.separator == "\t" or not any(layout.header[len(cells) :])
        if complete and not any(cells[width:]):
            starts[row] = offsets[-1] + len(appended)
            padded = cells + [""] * width
            appended += [_quote(cell) for cell in padded[:width]]
        else:
            starts[row] = _RAGGED
            log.bad(
                indices[row] + layout.first_line,
                f"the row has {counted(len(cells), 'field')} where the table has {width}. Complete "
                "or remove it, and put quotes around any field that holds a separator or a decimal "
                "comma.",
            )
    return pa.concat_arrays([rows.values, pa.array(appended, rows.values.type)]), starts


def _quote(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def _unquote(cells: pa.Array) -> pa.Array:
    cells = pc.utf8_trim_whitespace(cells)
    quoted = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
    if not pc.any(quoted).as_py():
        return cells
    inner = pc.replace_substring(pc.utf8_slice_codeunits(cells, 1, -1), '""', '"')
    return pc.if_else(quoted, pc.utf8_trim_whitespace(inner), cells)
