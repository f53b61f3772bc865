"""Make a `Table` of what needs no splitting: Parquet, records of JSON or XML, and DataFrames."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jorbit import conversions
from jorbit.formats.table.cells import as_text
from jorbit.formats.table.decoding import check_size
from jorbit.formats.table.headings import read_headings
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.table.table import BLOCK_LINES, SAMPLE_ROWS, Table, known_columns, sample_rows

# Not `pa.array`, which imports pandas where it is installed, and so slows every command.
_NOTHING = pa.nulls(0, pa.large_string())
_BYTES_PER_CELL = 8  # the least that a value takes in memory


@runtime_checkable
class Frame(Protocol):
    """A DataFrame, or a table of astropy or Arrow."""

    @property
    def columns(self) -> Any:
        """The columns, or their names."""

    def __getitem__(self, name: Any, /) -> Any: ...


def _stored(cells: pa.Array) -> pa.Array:
    """Return a column as floats or text. A timestamp is UTC, and a duration is in seconds."""
    if pa.types.is_timestamp(cells.type):
        cells = pc.cast(pc.cast(cells, pa.timestamp(cells.type.unit)), pa.large_string())
        return as_text(pc.replace_substring_regex(cells, r"(\d)$", r"\1Z"))
    if pa.types.is_duration(cells.type):
        return pa.array(cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    if pa.types.is_floating(cells.type):
        return pc.cast(cells, pa.float64())
    return as_text(cells)


def _heading_text(name: str, kind: pa.DataType) -> str:
    """Return a column's name, with the unit that `_stored` gives it if it holds durations."""
    return f"{name} [s]" if pa.types.is_duration(kind) else name


@contextlib.contextmanager
def _parquet_faults(log: Log) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
        log.fail(
            f"the Parquet file is damaged, unfinished or not flat ({shown(error)}). Write it again."
        )


def _check_unique(names: Sequence[object], used: Iterable[object], log: Log) -> None:
    """Give up if one of the names that are `used` occurs twice among `names`."""
    repeated = [name for name in used if names.count(name) > 1]
    if repeated:
        log.fail(f"two columns are named {shown(repeated[0])}. Rename or remove one.")


class Parquet:
    """A Parquet file, whose header is known before its rows are read."""

    def __init__(self, data: bytes, log: Log) -> None:
        log.place = "row"
        self.log = log
        with _parquet_faults(log):
            self.file = pq.ParquetFile(pa.BufferReader(data))
            schema = self.file.schema_arrow
            self.header = [_heading_text(field.name, field.type) for field in schema]

    def table(self) -> Table:
        """Read every row of the known columns, and the first rows of the others."""
        names = self.file.schema_arrow.names
        metadata = self.file.metadata
        known = known_columns(self.header, self.log)
        groups = range(self.file.num_row_groups)
        stored = sum(metadata.row_group(group).total_byte_size for group in groups)
        # Runs of equal values take almost no room in the file, so the rows are counted too.
        expanded = _BYTES_PER_CELL * metadata.num_rows * len(known)
        check_size(max(stored, expanded), self.log, " once decompressed")
        _check_unique(names, [names[index] for index in known], self.log)
        columns = dict.fromkeys(range(len(names)), _NOTHING)
        with _parquet_faults(self.log):
            columns |= self._whole_columns(known)
            if len(known) < len(names) and metadata.num_rows:
                columns |= self._samples_of_others(known)
        count = max((len(columns[index]) for index in known), default=0)
        return Table(self.log, np.arange(1, count + 1), self.header, columns)

    def _whole_columns(self, known: set[int]) -> dict[int, pa.Array]:
        names = self.file.schema_arrow.names
        pieces: dict[int, list[pa.Array]] = {index: [] for index in known}
        size = 0
        for batch in self.file.iter_batches(BLOCK_LINES, columns=[names[index] for index in known]):
            for index, column in pieces.items():
                cells = _stored(batch[names[index]])
                cells.validate(full=True)
                column.append(cells)
                size += cells.nbytes
            check_size(size, self.log, " once decompressed")
        return {index: pa.concat_arrays(pieces.pop(index) or [_NOTHING]) for index in known}

    def _samples_of_others(self, known: set[int]) -> dict[int, pa.Array]:
        samples = {}
        first_rows = next(self.file.iter_batches(SAMPLE_ROWS))
        for index, cells in enumerate(first_rows.columns):
            if index in known:
                continue
            # A column of lists or pictures cannot be made text, and could settle no assumption.
            with contextlib.suppress(pa.ArrowException):
                sample = _stored(cells)
                sample.validate(full=True)
                samples[index] = sample
        return samples


def _texts(values: Sequence[object]) -> pa.Array:
    # JSON can hold half of a surrogate pair, which UTF-8 cannot.
    cells = [
        b"" if value is None else str(value).strip().encode(errors="replace") for value in values
    ]
    return pa.array(cells, pa.large_string())


def record_table(
    records: Sequence[Mapping[str, object]], log: Log, line: Sequence[int] | None = None
) -> Table:
    """Make a table of records. `line` gives each one's line; without it, messages count rows."""
    if line is None:
        log.place = "row"
        line = range(1, len(records) + 1)
    keys = list(dict.fromkeys(key for record in records for key in record))
    header = _texts(keys).to_pylist()
    known = known_columns(header, log)
    sample = [records[row] for row in sample_rows(len(records))]
    columns = {}
    for index, key in enumerate(keys):
        chosen = records if index in known else sample
        columns[index] = _texts([record.get(key) for record in chosen])
    return Table(log, np.array(line, int), header, columns)


class _Column(NamedTuple):
    heading: str
    """Its name, with any unit or time scale that its values carried."""
    cells: pa.Array


# A column in memory is `Any`. It may come from astropy, pandas, NumPy or JAX, and is recognised by
# its attributes, so that nothing need be imported.


def _is_timedelta(values: object) -> bool:
    return getattr(getattr(values, "dtype", None), "kind", "") == "m"


def _astropy_time_column(name: str, values: Any) -> _Column:
    scale: Literal["utc", "tdb"] = "utc" if values.scale == "utc" else "tdb"
    jd = np.atleast_1d(conversions.julian_dates(values, scale, name))
    key = next(iter(read_headings([name])), None)
    heading = f"{key} [jd {scale}]" if key in ("time", "tp") else name
    return _Column(heading, pa.array(jd))


def _memory_column(name: str, values: Any) -> _Column:
    """Return a column in memory as floats or text, under a heading that states its unit."""
    if isinstance(values, pa.ChunkedArray):
        return _Column(_heading_text(name, values.type), _stored(values.combine_chunks()))
    if hasattr(type(values), "jd1") and conversions.is_date(values):
        return _astropy_time_column(name, values)
    unit = None if _is_timedelta(values) else conversions.own_unit(values)
    if unit:
        values = conversions.in_unit(values, unit, name)
        name = f"{name} [{unit.replace('hourangle', 'h')}]"
    if hasattr(values, "filled") and hasattr(values, "mask"):
        values = values.tolist()  # which has None where the array is masked
    if np.ndim(values) > 1:
        return _Column(name, _texts([None] * len(values)))
    is_jax_array = hasattr(values, "devices")
    if np.ndim(values) == 0 or is_jax_array:
        values = np.atleast_1d(values)
    if _is_timedelta(values):
        seconds = np.asarray(conversions.in_unit(values, "s", name))
        return _Column(f"{name} [s]", pa.array(seconds))
    try:
        cells = pa.array(values, from_pandas=True)
        if isinstance(cells, pa.ChunkedArray):
            cells = cells.combine_chunks()
        return _Column(_heading_text(name, cells.type), _stored(cells))
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return _Column(name, _texts(list(values)))


def _memory_columns(name: str, values: Any, log: Log) -> list[_Column]:
    """Return the one column that `values` make, or the two angles of an astropy `SkyCoord`."""
    if type(values).__name__ != "SkyCoord":
        return [_memory_column(name, values)]
    if values.frame.name != "icrs":
        log.fail(
            f"the column {shown(name)} is in the frame {values.frame.name}. Give astrometric "
            "places in the ICRS."
        )
    return [_memory_column("ra", values.ra), _memory_column("dec", values.dec)]


def _with_index_as_columns(frame: Any) -> Frame | Mapping[str, Any]:
    """Return a DataFrame with its named index among its columns, and anything else unchanged."""
    index_names = getattr(getattr(frame, "index", None), "names", ())
    if not any(index_names):
        return frame
    return frame.reset_index(drop=set(index_names) <= set(frame.columns))


def memory_table(frame: Frame | Mapping[str, Any], log: Log) -> Table:
    """Make a table of a DataFrame, or of columns by their headings. One value fills a column."""
    log.place = "row"
    frame = _with_index_as_columns(frame)
    if isinstance(frame, Mapping):
        names = list(frame)
    else:
        names = list(getattr(frame, "column_names", frame.columns))
    _check_unique(names, names, log)
    given = [column for name in names for column in _memory_columns(str(name), frame[name], log)]
    lengths = {len(column.cells) for column in given} - {1}
    if len(lengths) > 1:
        sizes = ", ".join(f"{column.heading} has {len(column.cells)}" for column in given)
        log.fail(f"the columns differ in length: {sizes}.")
    count = max(lengths, default=1)
    columns = {
        index: cells if len(cells) == count else cells.take(np.zeros(count, int))
        for index, (_, cells) in enumerate(given)
    }
    return Table(log, np.arange(1, count + 1), [column.heading for column in given], columns)
