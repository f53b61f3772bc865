"""The parts of an answer from JPL's Horizons: its header, its column names and its rows."""

import math
import re
from typing import NamedTuple

from jorbit.formats.text.cells import MAX_NAME_LENGTH
from jorbit.formats.text.decoding import Text
from jorbit.formats.text.reporting import shown

_ASK_AGAIN = "Ask Horizons again, and save its whole answer."
_PADDING = ' \t,;"'  # what a spreadsheet adds to a line


class Answer(NamedTuple):
    """One table. A file may hold several."""

    header: str
    names: str
    """The lines that name the columns, in upper case."""
    rows: list[tuple[int, str]]
    """Each line of the table, with its number."""

    def field(self, label: str) -> str:
        """Return what follows "label:" in the header."""
        found = re.search(rf'(?im)^[ \t"]*{label}\s*:([^{{\n]*)', self.header)
        return found[1].strip() if found else ""

    def constant(self, label: str) -> float:
        """Return the number that follows "label=" in the header, or NaN."""
        found = re.search(rf"(?i)(?<!\S){label} ?= *([+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d\d?)?)(?!\d)", self.header)
        return float(found[1]) if found else math.nan

    @property
    def target(self) -> str:
        """The object's name."""
        return re.sub(r"^\(([^()]*)\)$", r"\1", self.field("Target body name"))[:MAX_NAME_LENGTH] or "target"


def is_observer_table(text: Text) -> bool:
    """Return whether the table is of what an observer sees."""
    return any(re.match(r'(?i)[\s"]*Date__', line) for line in text.head)


def answers(text: Text) -> list[Answer]:
    """Return the tables of a file."""
    log, lines = text.log, str(text).split("\n")
    marks = [line.strip(_PADDING) for line in lines]
    found, end = [], 0
    for start in (index for index, mark in enumerate(marks) if mark == "$$SOE"):
        header = "\n".join(line.rstrip(_PADDING) for line in lines[end:start])
        end = next((index for index in range(start + 1, len(lines)) if marks[index].startswith("$$")), start)
        if marks[end] != "$$EOE":
            log.fail(f"the table that starts here has no $$EOE, so it is cut short. {_ASK_AGAIN}", start + 1)
        # The column names stand between the last two rules of asterisks.
        sections = [part for part in re.split(r"(?m)^\s*\*{5,}.*$", header) if part.strip()]
        rows = [(index + 1, lines[index]) for index in range(start + 1, end) if marks[index]]
        found.append(Answer(header, sections[-1].upper() if sections else "", rows))
    if not found:
        last = next((line.strip() for line in reversed(lines) if line.strip(" \t*")), "")
        log.fail(f"this Horizons answer has no table ($$SOE); it ends {shown(last)}. {_ASK_AGAIN}")
    return found
