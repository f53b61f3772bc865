"""Tables that need no splitting: Parquet, the records of JSON and XML, and columns in memory."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jorbit import conversions
from jorbit.formats.table.cells import as_text
from jorbit.formats.table.decoding import check_size
from jorbit.formats.table.headings import read_headings
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.table.table import BLOCK_LINES, SAMPLE_ROWS, Table, known_columns, spread

_NOTHING = pa.array([], pa.large_string())


@runtime_checkable
class Frame(Protocol):
    """A DataFrame, or a table of astropy or Arrow."""

    @property
    def columns(self) -> Any:
        """The columns, or their names."""

    def __getitem__(self, name: Any, /) -> Any: ...


def _stored(cells: pa.Array) -> pa.Array:
    """Return a column as floats or text. A timestamp is UTC."""
    if pa.types.is_timestamp(cells.type):
        cells = pc.cast(pc.cast(cells, pa.timestamp(cells.type.unit)), pa.large_string())
        return as_text(pc.replace_substring_regex(cells, r"(\d)$", r"\1Z"))
    if pa.types.is_duration(cells.type):
        return pa.array(cells.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    return pc.cast(cells, pa.float64()) if pa.types.is_floating(cells.type) else as_text(cells)


def _headed(name: str, kind: pa.DataType) -> str:
    return f"{name} [s]" if pa.types.is_duration(kind) else name


@contextlib.contextmanager
def _parquet_faults(log: Log) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
        log.fail(
            f"the Parquet file is damaged, unfinished or not flat ({shown(error)}). Write it again."
        )


class Parquet:
    """A Parquet file, whose header is known before its rows are read."""

    def __init__(self, data: bytes, log: Log) -> None:
        log.place, self.log = "row", log
        with _parquet_faults(log):
            self.file = pq.ParquetFile(pa.BufferReader(data))
            self.header = [_headed(field.name, field.type) for field in self.file.schema_arrow]

    def table(self) -> Table:
        """Read the rows."""
        file, log = self.file, self.log
        names, count, known = (
            file.schema_arrow.names,
            file.metadata.num_rows,
            known_columns(self.header, log),
        )
        # Runs of equal values take almost no room in the file, so the rows are counted too.
        stored = sum(
            file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups)
        )
        check_size(max(stored, 8 * count * len(known)), log, " once decompressed")
        if twice := [names[index] for index in known if names.count(names[index]) > 1]:
            log.fail(f"two columns are named {shown(twice[0])}. Rename or remove one.")
        parts: dict[int, list[pa.Array]] = {index: [] for index in known}
        columns, size = dict.fromkeys(range(len(names)), _NOTHING), 0
        with _parquet_faults(log):
            for batch in file.iter_batches(BLOCK_LINES, columns=[names[index] for index in known]):
                for index, column in parts.items():
                    column.append(_stored(batch[names[index]]))
                    column[-1].validate(full=True)
                    size += column[-1].nbytes
                check_size(size, log, " once decompressed")
            for index in known:
                columns[index] = pa.concat_arrays(parts.pop(index) or [_NOTHING])
            if len(known) < len(names) and count:
                for index, cells in enumerate(next(file.iter_batches(SAMPLE_ROWS)).columns):
                    if index not in known:
                        with contextlib.suppress(
                            pa.ArrowException
                        ):  # a list or a picture says nothing here
                            (sample := _stored(cells)).validate(full=True)
                            columns[index] = sample
        return Table(
            log,
            np.arange(1, max((len(columns[index]) for index in known), default=0) + 1),
            self.header,
            columns,
        )


def _texts(values: Sequence[object]) -> pa.Array:
    # JSON can hold half of a surrogate pair, which UTF-8 cannot.
    cells = [
        b"" if value is None else str(value).strip().encode(errors="replace") for value in values
    ]
    return pa.array(cells, pa.large_string())


def record_table(
    records: Sequence[Mapping[str, Any]], log: Log, line: Sequence[int] | None = None
) -> Table:
    """Make a table of records. Without `line`, messages count rows instead."""
    if line is None:
        log.place, line = "row", range(1, len(records) + 1)
    keys = list(dict.fromkeys(key for record in records for key in record))
    header = _texts(keys).to_pylist()
    known, some = known_columns(header, log), [records[row] for row in spread(len(records))]
    columns = {
        index: _texts([record.get(key) for record in (records if index in known else some)])
        for index, key in enumerate(keys)
    }
    return Table(log, np.array(line, int), header, columns)


def _column(name: str, values: Any) -> tuple[str, pa.Array]:
    """Return a column in memory as a heading that states its unit, and cells."""
    if isinstance(values, pa.ChunkedArray):
        return _headed(name, values.type), _stored(values.combine_chunks())
    if hasattr(type(values), "jd1") and conversions.is_date(values):  # astropy's Time
        scale = "utc" if values.scale == "utc" else "tdb"
        jd = np.atleast_1d(conversions.julian_dates(values, scale, name))  # type: ignore[arg-type]
        key = next(iter(read_headings([name])), None)
        return f"{key} [jd {scale}]" if key in ("time", "tp") else name, pa.array(jd)
    if getattr(getattr(values, "dtype", None), "kind", "") != "m" and (
        unit := conversions.own_unit(values)
    ):
        name, values = (
            f"{name} [{unit.replace('hourangle', 'h')}]",
            conversions.in_unit(values, unit, name),
        )
    if hasattr(values, "filled") and hasattr(values, "mask"):
        values = values.tolist()
    if np.ndim(values) > 1:
        return name, _texts([None] * len(values))
    values = np.atleast_1d(values) if np.ndim(values) == 0 or hasattr(values, "devices") else values
    if getattr(getattr(values, "dtype", None), "kind", "") == "m":
        return f"{name} [s]", pa.array(np.asarray(conversions.in_unit(values, "s", name)))
    try:
        cells = pa.array(values, from_pandas=True)
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        return _headed(name, cells.type), _stored(cells)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        return name, _texts(list(values))


def _unpacked(name: str, values: Any, log: Log) -> list[tuple[str, Any]]:
    """Return a column by its name; or an astropy `SkyCoord` as its two angles."""
    if type(values).__name__ != "SkyCoord":
        return [(name, values)]
    if values.frame.name != "icrs":
        log.fail(
            f"the column {shown(name)} is in the frame {values.frame.name}. Give astrometric places in the ICRS."
        )
    return [("ra", values.ra), ("dec", values.dec)]


def memory_table(frame: Frame | Mapping[str, Any], log: Log) -> Table:
    """Make a table of a DataFrame, or of a mapping from headings to columns, in which one value fills a column."""
    log.place = "row"
    if any(getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))  # type: ignore[union-attr]
    names = list(
        frame if isinstance(frame, Mapping) else getattr(frame, "column_names", frame.columns)
    )
    if twice := [name for name in names if names.count(name) > 1]:
        log.fail(f"two columns are named {shown(twice[0])}. Rename or remove one.")
    pairs = [_column(*part) for name in names for part in _unpacked(str(name), frame[name], log)]
    lengths = {len(cells) for _, cells in pairs}
    if len(lengths - {1}) > 1:
        log.fail(
            f"the columns differ in length: {', '.join(f'{name} has {len(cells)}' for name, cells in pairs)}."
        )
    count = max(lengths - {1}, default=1)
    columns = [
        cells if len(cells) == count else cells.take(np.zeros(count, int)) for _, cells in pairs
    ]
    return Table(
        log, np.arange(1, count + 1), [name for name, _ in pairs], dict(enumerate(columns))
    )
