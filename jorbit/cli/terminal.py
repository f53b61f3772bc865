"""Notes, progress bars and tables."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

from jorbit.errors import visible


def say(text: str = "") -> None:
    """Write a line of the result to standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    print(visible(text).encode(encoding, "replace").decode(encoding))


def note(message: str) -> None:
    """Write a warning or a remark to standard error."""
    print(visible(message), file=sys.stderr)


def say_table(rows: Iterable[Sequence[str]], align: str) -> None:
    """Write rows as columns. `align` holds < or > for each. No width is imposed, so no digit is ever cut."""
    cells = [[visible(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say(
            "  "
            + "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)).rstrip()
        )


@contextlib.contextmanager
def progress_bar(label: str, *, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and its total, which draws a bar if standard error is a terminal."""
    if not (shown and sys.stderr.isatty()):
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
