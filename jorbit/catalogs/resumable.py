"""Writing a long table in pieces, so that an interrupted run leaves nothing that looks whole, and can go on."""

import contextlib
import shutil
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa

from jorbit.errors import InputError
from jorbit.formats.text.decoding import PathLike
from jorbit.formats.writers import Format, TableWriter, atomic_write, is_stream, require_writable, table_format

Piece = dict[str, np.ndarray | pa.Array]
Target = PathLike | Callable[[Piece], None] | None
"""A file, a function that takes each piece, or None for standard output."""

# A float takes about 20 characters as text, and 8 bytes in Parquet.
_BYTES_PER_NUMBER = {"csv": 21, "parquet": 8}


def _work_folder(out: PathLike) -> Path:
    target = Path(out).resolve()
    return target.with_name(f".{target.name}.pieces")


def require_space(out: PathLike | None, rows: int, numbers: int, text: int, *, in_pieces: bool = True) -> None:
    """Refuse a table of this many rows, each of so many numbers and characters of text, if the disk lacks room."""
    form = table_format(out)
    if out is None or is_stream(Path(out)) or not (folder := Path(out).resolve().parent).is_dir():
        return
    # The pieces and the file that they are joined into exist together at the end.
    needed = rows * (numbers * _BYTES_PER_NUMBER[form] + (text + 3 if form == "csv" else 0)) * (1 + in_pieces)
    free = shutil.disk_usage(folder).free + sum(piece.stat().st_size for piece in _work_folder(out).glob("*.piece"))
    if needed > free:
        cure = "fewer times or orbits" + (", write Parquet" if form == "csv" else "")
        raise InputError(
            f"{out}: {rows:,} rows need about {needed / 1e9:,.1f} GB while being written, and the disk has "
            f"{free / 1e9:,.1f} GB free. Ask for {cure}, or use another disk."
        )


@contextlib.contextmanager
def _pieces(out: PathLike, fingerprint: str, report: Callable[[str], object]) -> Iterator[Path]:
    """Yield the folder of this run's pieces, which is kept unless the block succeeds."""
    folder = _work_folder(out)
    marker = folder / fingerprint
    if folder.exists() and not marker.exists():
        report(f"{out}: an unfinished run with other inputs is discarded.")
        shutil.rmtree(folder)
    folder.mkdir(exist_ok=True)
    marker.touch()
    for unfinished in folder.glob(".*.partial"):
        unfinished.unlink()
    yield folder
    shutil.rmtree(folder)


def _write_piece(path: Path, columns: Piece, form: Format, header: bool) -> None:
    """Write a piece as the text that it will be, or in Arrow's own format, which costs no encoding."""
    with atomic_write(path) as temporary:
        if form == "csv":
            with TableWriter(temporary, form, header=header) as writer:
                writer.write(columns)
        else:
            batch = pa.record_batch(columns)
            with pa.OSFile(str(temporary), "wb") as file, pa.ipc.new_stream(file, batch.schema) as stream:
                stream.write(batch)


def _join(pieces: Sequence[Path], out: Path, form: Format) -> None:
    with out.open("wb") as file:
        if form == "csv":
            for piece in pieces:
                with piece.open("rb") as source:
                    shutil.copyfileobj(source, file, 1 << 24)
            return
        with TableWriter(file, form) as writer:
            for piece in pieces:
                with pa.memory_map(str(piece)) as source:
                    batch = pa.ipc.open_stream(source).read_next_batch()
                    writer.write(dict(zip(batch.column_names, batch.columns, strict=True)))


def write_pieces(
    out: Target,
    count: int,
    compute: Callable[[int], Piece],
    fingerprint: Callable[[], str],
    *,
    report: Callable[[str], object],
    finished: Callable[[int], None],
) -> None:
    """Write `compute(0)` to `compute(count - 1)` as one table.

    A run with the same `fingerprint` reuses the pieces that an interrupted one finished.
    """
    if callable(out):
        for index in range(count):
            out(compute(index))
            finished(index)
        return

    form = table_format(out)
    if out is None or count == 1 or is_stream(Path(out)):
        sink = contextlib.nullcontext(sys.stdout.buffer) if out is None else atomic_write(out)
        with sink as target, TableWriter(target, form) as writer:
            for index in range(count):
                writer.write(compute(index))
                finished(index)
        return

    require_writable(out)
    with _pieces(out, fingerprint(), report) as folder, ThreadPoolExecutor(1) as background:
        pieces, writing = [folder / f"{index:08}.piece" for index in range(count)], Future()  # type: ignore[var-annotated]
        writing.set_result(None)
        if done := sum(piece.exists() for piece in pieces):
            report(f"{out}: resuming, with {done} of {count} pieces already done.")
        for index, piece in enumerate(pieces):
            if not piece.exists():
                columns = compute(index)
                writing.result()
                writing = background.submit(_write_piece, piece, columns, form, index == 0)
            finished(index)
        writing.result()
        # Joined inside the folder, a half-made file is cleared away with the rest.
        _join(pieces, folder / "whole", form)
        with atomic_write(out) as temporary:
            shutil.copymode(temporary, folder / "whole")
            (folder / "whole").replace(temporary)
