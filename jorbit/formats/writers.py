"""Writing files that are either whole or absent, and tables of any length."""

import contextlib
import errno
import io
import json
import os
import secrets
import stat
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO, Literal, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from jorbit.errors import InputError
from jorbit.formats.table.cells import escape_text
from jorbit.formats.table.decoding import PathLike
from jorbit.runtime.interrupts import unfinished

Format = Literal["csv", "parquet"]

_TEXT_ROWS = 16_384  # that one thread turns into text at a time
_NAME_KEPT = 50  # characters in a temporary file's name, which must stay within 255 bytes
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
# What a write can meet once its file is open. A broken pipe is left as it is, since it needs no
# message.
_WRITE_ERRORS = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EBADF, errno.EAGAIN


class OutputError(InputError):
    """A result could not be written."""


class Failures:
    """Holds back the errors of some outputs until the others are written.

    As a context manager, it raises them at the end of its block.
    """

    def __init__(self) -> None:
        self.errors: list[Exception] = []

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Keep the error of a block that writes one output."""
        try:
            yield
        except (OutputError, OSError) as error:
            self.errors.append(error)

    def raise_any(self) -> None:
        """Raise one error for all that were kept."""
        if len(self.errors) == 1:
            raise self.errors[0]
        if self.errors:
            raise OutputError(" ".join(map(str, self.errors)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.raise_any()


def _unwritable(path: PathLike, error: OSError) -> OutputError:
    """Return the error that tells a user why a path cannot be written, and what to do."""
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return OutputError(
            f"{path}: the folder {Path(path).parent} does not exist. Create it, or choose another."
        )
    if error.errno == errno.EISDIR:
        return OutputError(f"{path}: this is a directory. Give the name of a file to write.")
    return OutputError(
        f"{path}: the file cannot be written ({error.strerror}). Choose another place."
    )


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Put the name of an output in the error of a write to it."""
    try:
        yield
    except OSError as error:
        if error.errno in _WRITE_ERRORS:
            raise _unwritable(path, error) from None
        raise


def _descriptor(path: Path) -> int | None:
    """Return the file descriptor that a path like /dev/stdout or /dev/fd/3 stands for, or None."""
    if str(path.parent) in ("/dev/fd", "/proc/self/fd") and path.name.isdecimal():
        return int(path.name)
    return _STANDARD_STREAMS.get(str(path))


def is_stream(path: Path) -> bool:
    """Return whether the path is a pipe or a device, which can be written but not replaced."""
    # /dev/stdout may lead to a regular file, but replacing that would cut it off from the shell's
    # handle.
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def _open_descriptor(descriptor: int) -> BinaryIO:
    """Return a file that shares a descriptor's position, and can be closed without closing it."""
    if sys.stdout is not None:
        sys.stdout.flush()
    # A buffered file finishes a short write or raises. `sys.stdout.buffer` does neither under
    # PYTHONUNBUFFERED.
    return os.fdopen(os.dup(descriptor), "wb")


def _open(path: PathLike) -> BinaryIO:
    # Opened by its name, /dev/stdout would empty the shell's file, and have a position of its own
    # in it.
    descriptor = _descriptor(Path(path))
    try:
        return Path(path).open("wb") if descriptor is None else _open_descriptor(descriptor)
    except OSError as error:
        raise _unwritable(path, error) from None


def _create_temporary(target: Path) -> Path:
    """Create an empty file beside a target, if the target may be replaced."""
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    # Hidden, and with another suffix, so that what a killed run leaves is not taken for a result.
    temporary = target.with_name(f".{target.name[:_NAME_KEPT]}.{secrets.token_hex(4)}.partial")
    temporary.touch(0o666, exist_ok=False)
    return temporary


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` only if the block ends without an error.

    A symbolic link is followed, and stays. A device or pipe cannot be replaced, and is yielded
    itself.
    """
    try:
        if Path(path).is_dir() or os.fspath(path).endswith(os.sep):
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        target = Path(os.path.realpath(path))
        temporary = None if is_stream(Path(path)) else _create_temporary(target)
    except OSError as error:
        raise _unwritable(path, error) from None
    if temporary is None:
        yield Path(path)
        return
    with _naming(path), unfinished(temporary):
        if target.exists():
            temporary.chmod(stat.S_IMODE(target.stat().st_mode))
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)


@contextlib.contextmanager
def open_output(path: PathLike | None) -> Iterator[BinaryIO]:
    """Yield a binary file to write: `path`, or for None standard output.

    A regular file is written atomically. A write that fails, even in part, raises an error.
    """
    if path is not None:
        with _naming(path), atomic_write(path) as temporary, _open(temporary) as file:
            yield file
        return
    try:
        descriptor = sys.stdout.fileno()
    except io.UnsupportedOperation:  # a caller has redirected it to memory
        descriptor = None
    with _naming("standard output"):
        if descriptor is None:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with _open_descriptor(descriptor) as file:
                yield file


def _same_file(one: Path, other: Path) -> bool:
    return one.is_file() and other.is_file() and one.samefile(other)


def require_writable(path: PathLike, *, sparing: PathLike | None = None) -> None:
    """Raise now, before any work, the error that writing to a path would raise later.

    Args:
        sparing: an input file. It is an error if `path` is the same file.
    """
    if sparing is not None and _same_file(Path(path), Path(sparing)):
        raise InputError(f"{path}: this is the input, and would be lost. Choose another name.")
    with contextlib.suppress(InterruptedError), atomic_write(path):
        raise InterruptedError  # leaves the target as it is


def table_format(out: PathLike | None) -> Format:
    """Return the format that a file's suffix asks for. Standard output and pipes get CSV."""
    suffix = ".csv" if out is None else Path(out).suffix.lower()
    if suffix == ".parquet":
        return "parquet"
    if suffix != ".csv" and not is_stream(Path(str(out))):
        raise InputError(f"{out}: the format is unknown. End the name in .csv or .parquet.")
    return "csv"


def _as_csv(batch: pa.RecordBatch) -> pa.Buffer:
    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(batch, text, pyarrow.csv.WriteOptions(include_header=False))
    return text.getvalue()


def _as_array(column: object) -> pa.Array:
    """Return the values of a list, or of a NumPy, JAX or Arrow array, as one Arrow array."""
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        column = pa.array(column.__array__() if hasattr(column, "__array__") else column)
    # Arrow also cuts long NumPy text into chunks.
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


class TableWriter:
    """Writes a table in pieces, so that it never has to fit in memory. Floats keep every bit.

    `metadata` goes into a Parquet file's schema; CSV has no place for it. `header=False` omits the
    CSV header, for a piece that continues another. A stream is flushed but left open.
    """

    def __init__(
        self,
        sink: PathLike | BinaryIO,
        format: Format,
        *,
        metadata: Mapping[str, Any] | None = None,
        header: bool = True,
    ) -> None:
        if format not in ("csv", "parquet"):
            raise InputError(f'the table format {format!r} is unknown. Use "csv" or "parquet".')
        self._format = format
        self._header = header
        self._metadata = {
            key: value if isinstance(value, str) else json.dumps(value)
            for key, value in (metadata or {}).items()
        }
        self._names: list[str] | None = None
        self._parquet: pq.ParquetWriter | None = None
        self._closed = False
        self._owns_stream = isinstance(sink, str | os.PathLike)
        self._stream = _open(sink) if isinstance(sink, str | os.PathLike) else sink

    def write(self, columns: Mapping[str, Any]) -> None:
        """Append rows. Each column is a NumPy or Arrow array; text may be dictionary-encoded."""
        if self._names not in (None, list(columns)):
            raise InputError(f"the columns {list(columns)} differ from the table's, {self._names}.")
        batch = pa.record_batch({name: self._prepare(column) for name, column in columns.items()})
        if self._format == "parquet":
            if self._parquet is None:
                self._parquet = self._open_parquet(batch.schema)
            self._parquet.write_batch(batch)
        else:
            if self._header and self._names is None:
                self._stream.write((",".join(columns) + "\n").encode())
            parts = (batch.slice(start, _TEXT_ROWS) for start in range(0, len(batch), _TEXT_ROWS))
            # Spelling out floats takes many times longer than computing them, and releases the GIL.
            with ThreadPoolExecutor(pa.cpu_count()) as pool:
                self._stream.writelines(pool.map(_as_csv, parts))
        self._names = list(columns)

    def _prepare(self, values: object) -> pa.Array:
        """Return a column as one plain Arrow array, with its text escaped if it is for CSV."""
        column = _as_array(values)
        if pa.types.is_dictionary(column.type):
            # Each name is escaped once, unless the piece uses only a few of a long list.
            if len(column.dictionary) <= len(column):
                return self._prepare(column.dictionary).take(column.indices)
            column = column.dictionary_decode()
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = pc.cast(column, pa.string())
            return escape_text(column) if self._format == "csv" else column
        return column

    def _open_parquet(self, schema: pa.Schema) -> pq.ParquetWriter:
        # Coordinates neither repeat nor compress, so only the other columns are worth the time.
        packed = [field.name for field in schema if not pa.types.is_floating(field.type)]
        packed += [name for name in schema.names if name.startswith("jd_") or name == "mu"]
        compression = {name: "snappy" if name in packed else "none" for name in schema.names}
        schema = schema.with_metadata(self._metadata)
        return pq.ParquetWriter(
            self._stream, schema, use_dictionary=packed, compression=compression
        )

    def close(self) -> None:
        """Finish the file."""
        if self._closed:
            return
        self._closed = True
        try:
            if self._format == "parquet":
                if self._parquet is None:  # no rows were written
                    self._parquet = self._open_parquet(pa.schema([]))
                self._parquet.close()
            self._stream.flush()
        finally:
            if self._owns_stream:
                self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            self.close()
        except OSError:
            # A failure to close must not hide the error that ended the block.
            if kind is None:
                raise
