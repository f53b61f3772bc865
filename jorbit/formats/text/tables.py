"""Tables from delimited text, Parquet or JSON, as columns looked up by their quantity."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from jaxtyping import Float, Int, Shaped

from jorbit.formats.text.cells import Rows, filled, matches, unescape_text
from jorbit.formats.text.decoding import Text, check_size
from jorbit.formats.text.headings import Heading, read_headings
from jorbit.formats.text.layouts import NO_DATA, WHITESPACE, Layout, split_line
from jorbit.formats.text.reporting import Log, counted, shown

_BLOCK_LINES = 50_000  # bounds the memory taken by columns that are split off and then dropped
_MAX_QUOTED_LINES = 20  # past this, an open quote is a stray one and not a cell with line breaks
_STARTS_WITH_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)[,;\t].*\d"  # a spreadsheet's #REF! is not a comment


class Table(Rows):
    """The columns of known quantities. Each holds text or floats."""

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
        self.headings = read_headings(header)
        self.columns = dict(columns)
        self.layout = layout
        self._join_date_and_clock()

    def _join_date_and_clock(self) -> None:
        """Make one column of a date and a time of day that stand apart."""
        headings = {heading.word: heading for heading in self.headings.get("time", [])}
        date, clock = headings.get("date"), headings.get("time") or headings.get("utc")
        if not (date and clock):
            return
        days, hours = (_as_text(self.columns[heading.index]) for heading in (date, clock))
        if matches(hours, r"^\d\d?:\d\d").any():
            self.columns[clock.index] = pc.binary_join_element_wise(days, hours, pa.scalar(" ", days.type))

    def __contains__(self, key: str) -> bool:
        return key in self.headings

    @property
    def default_name(self) -> str:
        """What to call the object of a table that names none."""
        return Path(Path(self.log.source).name.removesuffix(".gz")).stem

    def require(self, keys: str, example: str) -> None:
        """Give up unless there is a column for each of these quantities."""
        if lacking := [key for key in keys.split() if not any(one in self for one in key.split("/"))]:
            self.log.fail(
                f"the table has no column for {', '.join(lacking).replace('/', ' or ')}; its header is "
                f"{shown(','.join(self.header))}. Name the columns like {example}."
            )

    def heading(self, key: str) -> Heading:
        """Return the heading of a quantity's column."""
        heading = self.headings[key][0]
        if heading.twice:
            self.log.fail(f"two columns are named {shown(heading.text)}. Rename or remove one.")
        return heading

    def cells(self, key: str) -> pa.Array:
        """Return a column as it is stored, or empty text if there is none."""
        if key not in self:
            return pa.repeat(pa.scalar("", pa.large_string()), len(self))
        return self.columns[self.heading(key).index]

    def text(self, key: str) -> pa.Array:
        """Return a column as text."""
        return _as_text(self.cells(key))

    def numbers(self, key: str, *, required: bool = True) -> Float[np.ndarray, " n"]:
        """Return a column as floats, rejecting the rows that hold anything else."""
        if key not in self:
            return np.full(len(self), np.nan)
        return self.parse(self.cells(key), self.heading(key).text, required=required)

    def object_names(self) -> Shaped[np.ndarray, " n"] | None:
        """Return each row's best name, or None if no column holds names."""
        if "name" not in self:
            return None
        names = self.text("name")
        for heading in self.headings["name"][1:]:
            names = pc.if_else(filled(names), names, _as_text(self.columns[heading.index]))
        if self.heading("name").word in ("fullname", "targetname"):
            # JPL pads these, and brackets a designation that stands alone.
            names = pc.replace_substring_regex(pc.utf8_trim_whitespace(names), r"^\(([^()]*)\)$", r"\1")
        return self.names(unescape_text(names) if self.layout else names)


def _as_text(cells: pa.Array) -> pa.Array:
    return pc.fill_null(pc.cast(cells, pa.large_string()), "")


def _known_columns(header: Sequence[str]) -> list[int]:
    return sorted(heading.index for headings in read_headings(header).values() for heading in headings)


def text_table(text: Text, layout: Layout, stop: int | None = None) -> Table:
    """Read the rows of a delimited table, up to the line with index `stop`."""
    lines = text.lines[layout.start : stop]
    wanted = ~matches(lines, NO_DATA) | matches(lines, _STARTS_WITH_ERROR)
    if layout.header_line:
        # Files joined end to end repeat their header.
        wanted &= ~pc.starts_with(lines, layout.header_line.rstrip()).to_numpy(zero_copy_only=False)
    joined = _join_quoted_lines(lines, wanted, layout.separator)
    indices = np.flatnonzero(wanted)
    parts: dict[int, list[pa.Array]] = {index: [] for index in _known_columns(layout.header)}
    kept = []
    for block in np.array_split(indices, len(indices) // _BLOCK_LINES + 1):
        cells, first = _split_block(lines.take(block), block, joined, layout, text.log)
        kept.append(block[first >= 0])
        for index, column in parts.items():
            column.append(_unquote(cells.take(first[first >= 0] + index)))
    columns = {index: pa.concat_arrays(column) for index, column in parts.items()}
    table = Table(text.log, np.concatenate(kept) + layout.start + 1, layout.header, columns, layout)
    if len(table) > 1 and re.match(r'(?i)\W*(totals?|sum)"?\s*[,;|\t]', lines[int(indices[-1])].as_py()):
        table.reject(table.line == indices[-1] + layout.start + 1, "this is a row of totals. Remove it.")
    return table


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
        cells = split_line(joined.get(indices[row]) or lines[row].as_py(), layout.separator)
        # Editors trim trailing tabs, so those rows may be short.
        complete = layout.separator == "\t" or not any(layout.header[len(cells) :])
        if complete and not any(cells[width:]):
            first[row] = offsets[-1] + len(extra)
            extra += ['"' + cell.replace('"', '""') + '"' for cell in (cells + [""] * width)[:width]]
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


def parquet_table(data: bytes, log: Log) -> tuple[list[str], Callable[[], Table]]:
    """Return a Parquet file's header, and a function that reads its rows."""
    log.place = "row"
    with _parquet_faults(log):
        file = pq.ParquetFile(pa.BufferReader(data))
        return file.schema_arrow.names, lambda: _parquet_rows(file, log)


@contextlib.contextmanager
def _parquet_faults(log: Log) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        log.fail(f"the Parquet file is damaged, unfinished or not flat ({shown(error)}). Write it again.")


def _parquet_rows(file: pq.ParquetFile, log: Log) -> Table:
    header, count = file.schema_arrow.names, file.metadata.num_rows
    known = _known_columns(header)
    # Runs of equal values take almost no room in the file, so the rows are counted too.
    stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
    check_size(max(stored, 8 * count * len(known)), log, " once decompressed")
    if twice := [header[index] for index in known if header.count(header[index]) > 1]:
        log.fail(f"two columns are named {shown(twice[0])}. Rename or remove one.")
    parts: dict[int, list[pa.Array]] = {index: [] for index in known}
    size = 0
    with _parquet_faults(log):
        for batch in file.iter_batches(_BLOCK_LINES, columns=[header[index] for index in known]):
            for index, column in parts.items():
                cells = batch[header[index]]
                column.append(pc.cast(cells, pa.float64()) if pa.types.is_floating(cells.type) else _as_text(cells))
                size += column[-1].nbytes
            check_size(size, log, " once decompressed")
    empty = [pa.array([], pa.large_string())]
    columns = {index: pa.concat_arrays(parts.pop(index) or empty) for index in known}
    return Table(log, np.arange(1, count + 1), header, columns)


def record_table(records: Sequence[Mapping[str, Any]], log: Log, line: Sequence[int] | None = None) -> Table:
    """Make a table of records from JSON or XML. Without `line`, messages count rows instead."""
    if line is None:
        log.place, line = "row", range(1, len(records) + 1)
    header = list(dict.fromkeys(key for record in records for key in record))

    def column(key: str) -> pa.Array:
        values = (record.get(key) for record in records)
        # JSON can hold half of a surrogate pair, which UTF-8 cannot.
        cells = [b"" if value is None else str(value).strip().encode(errors="replace") for value in values]
        return pa.array(cells, pa.large_string())

    columns = {index: column(header[index]) for index in _known_columns(header)}
    return Table(log, np.array(line, int), header, columns)
