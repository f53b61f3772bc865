"""Small batches padded on the host to one of a few shapes.

Padding costs milliseconds, and compiling for a new shape costs seconds.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import tree
from jaxtyping import Array

from jorbit.fitting.positions.inputs import Arguments
from jorbit.fitting.result import Fit
from jorbit.runtime.batching import filled
from jorbit.runtime.compilation import is_traced

_PROBLEMS = (1, 16, 64)
_OBSERVATIONS = (64, 512, 4096, 16_384)
MOST_ROWS = _OBSERVATIONS[-1]  # in a padded batch
_QUICK_ROWS = 1024  # up to here, quickly compiled code takes a few milliseconds


class Padding(NamedTuple):
    """The numbers of problems, and of observations in each, before and after."""

    problems: int
    observations: int
    padded_problems: int
    padded_observations: int

    @property
    def is_quick(self) -> bool:
        """Whether the fit takes too little time to repay careful compilation."""
        return self.padded_problems * self.padded_observations <= _QUICK_ROWS

    def widen(self, inputs: Arguments) -> Arguments:
        """Return a flat batch with masked copies of its last observation and its last problem."""
        rows = filled(np.arange(self.observations), self.padded_observations)
        mask = np.zeros((self.padded_problems, self.padded_observations), bool)
        mask[: self.problems, : self.observations] = True if inputs.mask is None else inputs.mask
        by_row = {
            key: getattr(inputs, key)
            for key in ("times", "values", "sigma", "covariance", "context")
        }
        inputs = inputs._replace(**tree.map(lambda x: x[:, rows], by_row))
        return tree.map(self.add_problems, inputs)._replace(mask=mask)

    def add_problems(self, array: Array | np.ndarray) -> np.ndarray:
        """Return an array with a row for each problem, the padding included."""
        return _on_host(array)[filled(np.arange(self.problems), self.padded_problems)]

    def drop_problems(self, array: Array) -> np.ndarray:
        """Return the rows of the real problems."""
        return _on_host(array)[: self.problems]

    def trim(self, fit: Fit) -> Fit:
        """Return the real problems and observations of a fit."""
        fit = tree.map(self.drop_problems, fit)
        by_row = {
            key: getattr(fit, key)[:, : self.observations]
            for key in ("residuals", "used", "outliers")
        }
        return dataclasses.replace(fit, **by_row)


def _on_host(array: Array | np.ndarray) -> np.ndarray:
    return array if is_traced(array) else np.asarray(array)  # type: ignore[return-value]


def padding_of_rows(problems: int, observations: int) -> Padding:
    """Return the padding of a batch of any size, whose problems are to be fitted a few at once."""
    power_of_two = 1 << (observations - 1).bit_length()
    long = next((band for band in _OBSERVATIONS if band >= observations), power_of_two)
    return Padding(problems, observations, problems, long)


def choose_padding(problems: int, observations: int, *, add_problems: bool) -> Padding | None:
    """Return the padding of a batch, or None if it is large enough for its own program."""
    wide = next((band for band in _PROBLEMS if band >= problems > 0), None)
    long = next((band for band in _OBSERVATIONS if band >= observations), None)
    if wide is None or long is None or wide * long > MOST_ROWS:
        return None
    return Padding(problems, observations, wide if add_problems else problems, long)
