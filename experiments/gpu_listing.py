"""Counting the kernels and the waits for the host in the text of a program compiled for a GPU."""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%\S+ = (.*?) ([a-z-]+)\((.*)$", re.MULTILINE)
_CALLED = re.compile(r"(?:body|condition|to_apply|_computations?)=(\{[^}]*\}|%[\w.-]+)")
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_LAUNCHES = {"fusion", "custom-call", "sort", "copy"}


class Stretch(NamedTuple):
    """One pass through a loop or the program's top level, with every branch but no inner loop."""

    kernels: int
    waits: int
    """The conditionals, and the loop's own test unless its count is fixed."""
    written: int
    """The bytes of the kernels' results. An array updated in place counts in full."""
    loops: list["Stretch"]

    def flattened(self, depth: int = 0) -> list[tuple[int, "Stretch"]]:
        """Return this stretch and all within it, each with its depth."""
        inner = [row for loop in self.loops for row in loop.flattened(depth + 1)]
        return [(depth, self), *inner]


def _bytes_of(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in _ARRAY.findall(shape)
    )


def _stretch(names: list[str], bodies: dict[str, str], waits: int) -> Stretch:
    kernels = written = 0
    loops = []
    pending = list(names)
    while pending:
        for shape, operation, rest in _INSTRUCTION.findall(bodies[pending.pop(0)]):
            called = re.findall(r"%([\w.-]+)", " ".join(_CALLED.findall(rest)))
            if operation in _LAUNCHES:
                kernels += 1
                written += _bytes_of(shape)
            elif operation == "while":
                loops.append(_stretch(called, bodies, int("known_trip_count" not in rest)))
            elif operation in ("conditional", "call"):
                waits += operation == "conditional"
                pending += called
    return Stretch(kernels, waits, written, loops)


def read_listing(text: str) -> Stretch:
    """Return the top level of a compiled program, from its `as_text()`."""
    computations = _COMPUTATION.findall(text)
    bodies = {name: body for _, name, body in computations}
    return _stretch([name for is_entry, name, _ in computations if is_entry], bodies, waits=0)
