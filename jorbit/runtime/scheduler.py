"""Many fits, each written as a plain sequence of steps, run as a few large compiled calls.

A fit is a generator. It yields a `Request` and is sent the answer; requests of one kind are stacked.
"""

import collections
from collections.abc import Callable, Generator, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

from jax import tree

from jorbit.runtime.lanes import concatenate

Result = TypeVar("Result")


class Request(NamedTuple):
    """Rows of work for a batched function."""

    kind: Hashable
    """Requests of one kind have the same shapes after the first axis, and can run together."""
    rows: Any
    """A pytree of arrays with a leading axis."""


Steps = Generator[Request, Any, Result]


def run_together(fits: Sequence[Steps[Result]], answer: Callable[[Any, Any], Any]) -> list[Result]:
    """Run the generators to their ends. `answer(kind, rows)` maps stacked rows to stacked answers."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(fits)))
    while answers:
        waiting = collections.defaultdict(dict)  # type: ignore[var-annotated]
        for index, value in answers.items():
            try:
                request = fits[index].send(value)
                waiting[request.kind][index] = request.rows
            except StopIteration as end:
                results[index] = end.value
        answers = {}
        for kind, requests in waiting.items():
            leaves, structure = tree.flatten(answer(kind, concatenate(list(requests.values()))))
            start = 0
            for index, rows in requests.items():
                stop = start + len(tree.leaves(rows)[0])
                answers[index], start = tree.unflatten(structure, [leaf[start:stop] for leaf in leaves]), stop
    return [results[index] for index in range(len(fits))]
