"""Collect what a reader has to tell its caller: bad rows, skipped rows, and notes on the file."""

import collections
import inspect
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from jorbit.errors import InputError, shown, visible
from jorbit.formats.table.choices import Choices

Report = Callable[[str], object]

MAX_LISTED = 30  # about a screenful
_MAX_HELD = 10 * MAX_LISTED  # bad rows, before all but the earliest are forgotten


class BadRow(NamedTuple):
    """A row that could not be read. These sort by their lines."""

    line: int
    cause: str


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(texts: Sequence[object], most: int = 12) -> str:
    """Quote some pieces of a file, and count the rest."""
    quoted = ", ".join(map(shown, texts[:most]))
    if len(texts) > most:
        return f"{quoted} and {len(texts) - most:,} more"
    return quoted


def default_name(source: str) -> str:
    """Return what to call the object of a table that names none."""
    return Path(Path(source).name.removesuffix(".gz")).stem


def _warn(message: str) -> None:
    """Warn at the line that called the library."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jorbit."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


class Log:
    """Collects one file's bad rows and notes, and reports them in line order when reading ends."""

    def __init__(
        self,
        source: str,
        *,
        strict: bool = False,
        report: Report | None = None,
        choices: Choices | None = None,
    ) -> None:
        self.source = source
        self.choices = choices or Choices()
        self.strict = strict
        self.report = report or _warn
        self.place = "line"  # JSON and Parquet have rows instead
        self.bad_count = 0
        self.listed: list[BadRow] = []
        self.unused: collections.Counter[str] = collections.Counter()
        self.notes: list[str] = []
        self.columns: dict[str, str] = {}
        """How each column of a table is read."""

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        """Give up on the whole file."""
        raise InputError(self._message(cause, line)) from None

    def bad(self, line: int, cause: str) -> None:
        """Record a broken row."""
        self.bad_count += 1
        self.listed.append(BadRow(int(line), cause))
        if len(self.listed) > _MAX_HELD:
            self.listed = sorted(self.listed)[:MAX_LISTED]

    def skip(self, kind: str, count: int = 1) -> None:
        """Record sound rows that have no use here, such as deleted ones. They are no error."""
        if count:
            self.unused[kind] += count

    def note(self, text: str) -> None:
        """Record something that the user should know about the whole file."""
        if text not in self.notes:
            self.notes.append(text)

    def check(self, kept: int, needed: str) -> None:
        """Raise if no row was `kept`, or if a strict reader met a bad one.

        `needed` says what the file should have held, such as "orbits".
        """
        if self.strict and self.listed:
            line, cause = min(self.listed)
            others = f" ({self.bad_count} bad rows in all.)" if self.bad_count > 1 else ""
            self.fail(cause + others, line)
        if kept:
            return
        held = [counted(count, f"{kind} row") for kind, count in self.unused.items()]
        if self.listed:
            line, cause = min(self.listed)
            held.append(counted(self.bad_count, "bad row"))
            self.fail(
                f"{cause} That leaves no {needed}: the file holds only {' and '.join(held)}.", line
            )
        contents = f"only {' and '.join(held)}" if held else "no data rows"
        self.fail(f"the file holds {contents}. Give a file with {needed}.")

    def finish(self, kept: int, needed: str) -> None:
        """Raise if `check` does, and otherwise report the bad rows, the notes and the counts."""
        self.check(kept, needed)
        for line, cause in sorted(self.listed)[:MAX_LISTED]:
            self.report(self._message(cause, line))
        for text in self.notes:
            self.report(self._message(text))
        for kind, count in self.unused.items():
            self.report(self._message(f"{counted(count, f'{kind} row')} skipped."))
        if self.bad_count:
            listing = f" (the first {MAX_LISTED} are listed)" if self.bad_count > MAX_LISTED else ""
            self.report(
                self._message(f"{counted(self.bad_count, 'row')} skipped{listing}, {kept} read.")
            )

    def _message(self, text: str, line: int | None = None) -> str:
        where = self.source if line is None else f"{self.source}, {self.place} {line}"
        return visible(f"{where}: {text}")
