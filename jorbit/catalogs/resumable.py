"""Writing long results in pieces, so that an interrupted run can be resumed.

The pieces are saved in a hidden folder beside the output, and joined at the end. So an interrupted
run leaves nothing that looks whole. The folder holds an empty file, named for the fingerprint of
the run's inputs, by which a later run knows whether the pieces are its own.
"""

import contextlib
import shutil
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from jorbit.errors import InputError, visible
from jorbit.formats.orbits.orbit_file import OrbitFileWriter
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.writers import (
    Failures,
    Format,
    TableWriter,
    atomic_write,
    is_stream,
    open_output,
    require_writable,
    table_format,
)
from jorbit.runtime.interrupts import parting_note

Piece = dict[str, np.ndarray | pa.Array]
Target = PathLike | Callable[[Piece], None] | None
"""A file, a function that takes each piece, or None for standard output."""

# A float takes about 20 characters as text, and 8 bytes in Parquet.
_BYTES_PER_NUMBER = {"csv": 21, "parquet": 8}
_CSV_PUNCTUATION = 3  # a text's two quotes and its comma
_COPY_BUFFER_BYTES = 1 << 24


class Output(NamedTuple):
    """One of the results of a job."""

    target: Target
    form: Format | Literal["orbits", "columns", "text"]
    """The pieces of an orbit file have the one column `entry`, and those of "text" have `text`.

    A function is given "columns".
    """


def _work_folder(out: PathLike) -> Path:
    """Return the hidden folder that holds the pieces of an output."""
    target = Path(out).resolve()
    return target.with_name(f".{target.name}.pieces")


def require_space(
    out: PathLike | None,
    rows: int,
    numbers: int,
    text: int,
    *,
    in_pieces: bool = True,
    as_text: bool = False,
) -> None:
    """Refuse a table if the disk lacks room for it.

    Each of its `rows` holds so many `numbers`, and so many characters of `text`.
    """
    form = "csv" if as_text else table_format(out)
    if out is None or is_stream(Path(out)):
        return
    folder = Path(out).resolve().parent
    if not folder.is_dir():
        return
    row_bytes = numbers * _BYTES_PER_NUMBER[form]
    if form == "csv":
        row_bytes += text + _CSV_PUNCTUATION
    # The pieces and the file that they are joined into exist together at the end.
    copies = 2 if in_pieces else 1
    needed = rows * row_bytes * copies
    already_saved = sum(piece.stat().st_size for piece in _work_folder(out).glob("*.piece"))
    free = shutil.disk_usage(folder).free + already_saved
    if needed > free:
        cure = "fewer times or orbits" + (
            ", write Parquet" if form == "csv" and not as_text else ""
        )
        raise InputError(
            f"{out}: {rows:,} rows need about {needed / 1e9:,.1f} GB while being written, and the "
            f"disk has {free / 1e9:,.1f} GB free. Ask for {cure}, or use another disk."
        )


@contextlib.contextmanager
def _folder_of_pieces(
    out: PathLike, fingerprint: str, report: Callable[[str], object], failures: Failures
) -> Iterator[Path]:
    """Yield the folder of this run's pieces, which is kept unless every output is written."""
    folder = _work_folder(out)
    marker = folder / fingerprint
    if folder.exists() and not marker.exists():
        report(f"{out}: an unfinished run with other inputs is discarded.")
        shutil.rmtree(folder)
    folder.mkdir(exist_ok=True)
    marker.touch()
    (folder / "whole").unlink(missing_ok=True)
    for unfinished in folder.glob(".*.partial"):
        unfinished.unlink()
    yield folder
    if not failures.errors:
        shutil.rmtree(folder)


def _file_of(output: Output) -> PathLike | None:
    """Return the file of an output; None for a function, a pipe or standard output."""
    target = output.target
    return None if target is None or callable(target) or is_stream(Path(target)) else target


@contextlib.contextmanager
def _writer(output: Output) -> Iterator[Callable[[Piece], None]]:
    """Yield the function that appends a piece to an output."""
    if callable(output.target):
        yield output.target
    elif output.form == "orbits":
        with open_output(output.target) as file:
            orbit_file = OrbitFileWriter(file)
            yield lambda piece: orbit_file.write(piece["entry"].tolist())
            orbit_file.finish()
    elif output.form == "text":
        with open_output(output.target) as file:
            yield lambda piece: file.writelines(text.encode() for text in piece["text"].tolist())
    else:
        assert output.form != "columns"
        with open_output(output.target) as file, TableWriter(file, output.form) as table:
            yield table.write


def _receiver(output: Output, count: int) -> Generator[None, Piece, None]:
    """Write `count` pieces as they are sent to this generator.

    The last finishes the output, and an error or `close` abandons it. As generators, several
    outputs can be open at once, and each can fail without the others.
    """
    with _writer(output) as write:
        for _ in range(count):
            write((yield))
    yield


def _pass_on(
    outputs: Sequence[Output],
    count: int,
    compute: Callable[[int], Sequence[Piece]],
    finished: Callable[[int], None],
    failures: Failures,
) -> None:
    """Write each piece at once to every output that has not failed.

    The work stops when failures have left only outputs that are functions.
    """
    with contextlib.ExitStack() as stack:
        working = {}
        for which, output in enumerate(outputs):
            with failures.deferred():
                receiver = stack.enter_context(contextlib.closing(_receiver(output, count)))
                next(receiver)
                working[which] = receiver
        for index in range(count):
            if all(callable(outputs[which].target) for which in working):
                failures.raise_any()
            pieces = compute(index)
            for which in list(working):
                receiver = working.pop(which)
                with failures.deferred():
                    receiver.send(pieces[which])
                    working[which] = receiver
            finished(index)


def _save(
    paths: Sequence[Path], pieces: Sequence[Piece], outputs: Sequence[Output], header: bool
) -> None:
    """Save each output's piece: as CSV if it will be, or else in Arrow's format, which is quick."""
    for path, columns, output in zip(paths, pieces, outputs, strict=True):
        with atomic_write(path) as temporary:
            if output.form == "csv":
                with TableWriter(temporary, "csv", header=header) as writer:
                    writer.write(columns)
            else:
                batch = pa.record_batch(columns)
                with (
                    pa.OSFile(str(temporary), "wb") as file,
                    pa.ipc.new_stream(file, batch.schema) as stream,
                ):
                    stream.write(batch)


def _join(paths: Sequence[Path], output: Output) -> None:
    """Write an output from its saved pieces."""
    if output.form == "csv" and not callable(output.target):
        with open_output(output.target) as file:
            for path in paths:
                with path.open("rb") as text:
                    shutil.copyfileobj(text, file, _COPY_BUFFER_BYTES)
        return
    with _writer(output) as write:
        for path in paths:
            with pa.memory_map(str(path)) as source:
                batch = pa.ipc.open_stream(source).read_next_batch()
                write(dict(zip(batch.column_names, batch.columns, strict=True)))


def _deliver(paths: Sequence[Path], output: Output, folder: Path) -> None:
    """Join an output's pieces, and put the result in its place.

    A file is made inside the folder, so that half of one is cleared away with the rest.
    """
    file = _file_of(output)
    if file is None:
        _join(paths, output)
        return
    whole = folder / "whole"
    try:
        _join(paths, output._replace(target=whole))
        with atomic_write(file) as temporary:
            shutil.copymode(temporary, whole)
            shutil.move(whole, temporary)
    finally:
        whole.unlink(missing_ok=True)


def write_outputs(
    outputs: Sequence[Output],
    count: int,
    compute: Callable[[int], Sequence[Piece]],
    fingerprint: Callable[[], str],
    *,
    report: Callable[[str], object],
    finished: Callable[[int], None],
    failures: Failures,
) -> None:
    """Write `compute(0)` to `compute(count - 1)`, each of which returns a piece of every output.

    If any output is a file, all the pieces are kept beside the first such until the end, and a run
    with the same `fingerprint` reuses those that an interrupted one finished. Otherwise each piece
    is passed on at once. An output that cannot be written joins `failures`, and the others go on.
    `finished` is told the index of each piece that is done.
    """
    files = [file for file in map(_file_of, outputs) if file is not None]
    if count == 1 or not files:
        _pass_on(outputs, count, compute, finished, failures)
        return

    for file in files:
        require_writable(file)
    with (
        _folder_of_pieces(files[0], fingerprint(), report, failures) as folder,
        ThreadPoolExecutor(1) as background,
    ):
        paths = [
            [folder / f"{index:08}-{which}.piece" for which in range(len(outputs))]
            for index in range(count)
        ]

        def is_done(index: int) -> bool:
            return all(path.exists() for path in paths[index])

        def what_is_kept() -> str:
            kept = f"{sum(map(is_done, range(count)))} of {count} pieces"
            return visible(f"{files[0]}: interrupted, with {kept} kept. The same command resumes.")

        done = sum(map(is_done, range(count)))
        if done:
            report(f"{files[0]}: resuming, with {done} of {count} pieces already done.")
        with parting_note(what_is_kept):
            # Each piece is saved while the next is computed.
            saving: Future[None] = Future()
            saving.set_result(None)
            for index in range(count):
                if not is_done(index):
                    pieces = compute(index)
                    saving.result()
                    saving = background.submit(_save, paths[index], pieces, outputs, index == 0)
                finished(index)
            saving.result()
            for which, output in enumerate(outputs):
                with failures.deferred():
                    _deliver([row[which] for row in paths], output, folder)


def write_pieces(
    out: Target,
    count: int,
    compute: Callable[[int], Piece],
    fingerprint: Callable[[], str],
    *,
    report: Callable[[str], object],
    finished: Callable[[int], None],
    as_text: bool = False,
) -> None:
    """Write `compute(0)` to `compute(count - 1)` as one table or text, which can be resumed."""
    if as_text:
        output = Output(out, "text")
    else:
        output = Output(out, "columns" if callable(out) else table_format(out))
    with Failures() as failures:
        write_outputs(
            [output],
            count,
            lambda index: [compute(index)],
            fingerprint,
            report=report,
            finished=finished,
            failures=failures,
        )
