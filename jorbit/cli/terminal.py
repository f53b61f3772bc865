"""Writing to standard output and standard error: lines, tables, JSON and progress bars."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from jorbit.errors import InputError, visible

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _Printed(io.FileIO):
    """Standard output, which keeps its first error and takes nothing more."""

    error: OSError | None = None

    def write(self, data: "ReadableBuffer") -> int:
        if self.error is None:
            try:
                return os.write(self.fileno(), data)
            except OSError as error:
                self.error = error
        return memoryview(data).nbytes


@contextlib.contextmanager
def checked_stdout() -> Iterator[None]:
    """Raise at the end of a block if any of what it printed was lost.

    The block goes on until then, so that it still writes its files.
    """
    original = sys.stdout
    if original is not sys.__stdout__:  # the caller's own stream is the caller's to check
        yield
        return
    if original is None:
        # Standard output is closed. Writing to a file that is open only for reading fails alike.
        printed = _Printed(os.open(os.devnull, os.O_RDONLY), "w")
        text = io.TextIOWrapper(io.BufferedWriter(printed), "utf-8")
    else:
        original.flush()
        printed = _Printed(original.fileno(), "w", closefd=False)
        # The buffer finishes a short write, which Python's own stream does not under
        # PYTHONUNBUFFERED.
        text = io.TextIOWrapper(
            io.BufferedWriter(printed), original.encoding, original.errors, line_buffering=True
        )
    sys.stdout = text
    try:
        yield
    finally:
        sys.stdout = original
        text.flush()
    if isinstance(printed.error, BrokenPipeError):
        raise printed.error
    if printed.error is not None:
        raise InputError(
            f"standard output is cut short ({printed.error.strerror}). Send it to another place."
        )


def say(text: str = "") -> None:
    """Write a line of the result to standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    print(visible(text).encode(encoding, "replace").decode(encoding))


def note(message: str) -> None:
    """Write a warning or a remark to standard error."""
    print(visible(message), file=sys.stderr)


def say_table(rows: Iterable[Sequence[str]], align: str) -> None:
    """Write rows as columns. `align` holds < or > for each. No cell is ever cut."""
    cells = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = [
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ]
        say("  " + "  ".join(padded).rstrip())


def print_json(document: object) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    from jorbit.formats.strict_json import json_ready

    print(json.dumps(json_ready(document), indent=1))


@contextlib.contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield `progress(done, total)`, which draws a bar if standard error is a terminal."""
    if not (shown and sys.stderr.isatty()):
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
