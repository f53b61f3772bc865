"""Errors that observations share, and how to make them independent in linear time.

With W the whitening of each row's own error, one shared error adds vvᵀ to the identity, where v is its whitened
shift. 1 − vvᵀ/s(1 + s), with s² = 1 + vᵀv, undoes that. While smaller groups lie inside larger ones, each such step
stays inside its group, so the steps follow one another with no matrix ever formed.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Values = TypeVar("Values", Array, np.ndarray)


class Shared(NamedTuple):
    """k errors, each of which takes one value for all the rows of a group."""

    shifts: Float[np.ndarray, "*n k 2"]
    """How far east and north one sigma of each moves each row, in radians."""
    group: Int[np.ndarray, "*n"]


class Errors(NamedTuple):
    """The errors of n observations, east and north on the sky, in radians."""

    independent: Float[np.ndarray, "*n 2 2"]
    """The covariance of the part that is a row's own."""
    shared: tuple[Shared, ...]
    """From the smallest groups to the largest. Each group lies inside one of the next."""
    bias: Float[np.ndarray, "*n 2"]
    """What is subtracted from each observation."""

    @property
    def covariance(self) -> Float[np.ndarray, "*n 2 2"]:
        """Of each observation's whole error."""
        return self.independent + sum(level.shifts.mT @ level.shifts for level in self.shared)

    @property
    def sigmas(self) -> Float[np.ndarray, "*n 2"]:
        """Of each observation's whole error."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def matrix(self) -> Float[np.ndarray, "2*n 2*n"]:
        """Return the covariance of all the errors, ordered by row and then east and north."""
        count = len(self.independent)
        full = np.einsum("ij,iab->iajb", np.eye(count), self.independent)
        for shifts, group in self.shared:
            full += np.einsum("ika,jkb->iajb", shifts, shifts) * (group[:, None] == group)[:, None, :, None]
        return full.reshape(2 * count, 2 * count)


def inverse_root(covariance: Float[np.ndarray, "*n 2 2"]) -> Float[np.ndarray, "*n 2 2"]:
    """Return the lower triangular W with W·covariance·Wᵀ = 1."""
    east, slope = covariance[..., 0, 0], covariance[..., 1, 0] / covariance[..., 0, 0]
    weight, rest = np.zeros_like(covariance), (covariance[..., 1, 1] - slope * covariance[..., 1, 0]) ** -0.5
    weight[..., 0, 0], weight[..., 1, 0], weight[..., 1, 1] = east**-0.5, -slope * rest, rest
    return weight


class Whitening(NamedTuple):
    """The linear map that turns the errors of b sets of m rows into independent ones of unit variance."""

    weight: Float[np.ndarray, "b 2 2 m"]
    """Zero in a row that is left out."""
    vectors: tuple[Float[np.ndarray, "b k 2 m"], ...] = ()
    groups: tuple[Int[np.ndarray, "b m"], ...] = ()
    """The first row of each row's group."""

    def __call__(self, values: Float[Values, "b c 2 m"]) -> Float[Values, "b c 2 m"]:
        """Whiten c columns of errors, which may be NumPy's or JAX's."""
        values = _weigh(self.weight, values)
        levels = list(zip(self.vectors, self.groups, strict=True))
        if not isinstance(values, np.ndarray) and levels:  # as a loop, the step is compiled once
            terms = jnp.concatenate([vectors.swapaxes(0, 1)[:, :, None] for vectors, _ in levels])
            labels = jnp.stack(
                [_slots(group, values.shape[1]) for level, group in levels for _ in range(level.shape[1])]
            )
            return jax.lax.scan(
                lambda values, term: (_remove(term[0], term[1], values), None), values, (terms, labels)
            )[0]
        for vectors, group in levels:
            slots = _slots(group, values.shape[1])
            for k in range(vectors.shape[1]):
                values = _remove(vectors[:, k, None], slots, values)
        return values


def _weigh(weight: np.ndarray, values: Values) -> Values:
    return values[:, :, :1] * weight[:, None, :, 0] + values[:, :, 1:] * weight[:, None, :, 1]


def _slots(group: Int[np.ndarray, "b m"], columns: int) -> Int[np.ndarray, "b c m"]:
    """Return a label for each group of each column of each set."""
    sets, rows = group.shape
    return group[:, None] + rows * np.arange(sets * columns).reshape(sets, columns, 1)


def _totals(values: Values, slots: np.ndarray | Array) -> Values:
    """Return, in each row, the sum over its group."""
    if isinstance(values, np.ndarray):
        return np.bincount(slots.ravel(), values.ravel()).take(slots)
    return jax.ops.segment_sum(values.ravel(), slots.ravel(), values.size)[slots]


def _remove(vector: Any, slots: np.ndarray | Array, values: Values) -> Values:
    """Take one shared error, (b, 1, 2, m), out of the values."""
    overlap = values[:, :, 0] * vector[:, :, 0] + values[:, :, 1] * vector[:, :, 1]
    return values - _totals(overlap, slots)[:, :, None] * vector


def whitening(errors: Errors, used: Bool[np.ndarray, "b m"]) -> tuple[Whitening, Float[np.ndarray, " b"]]:
    """Return the whitening of the used rows of errors (b, m), and the log determinant of their covariance."""
    own = inverse_root(errors.independent)
    log_determinant = -2 * np.sum(np.log(own[..., 0, 0] * own[..., 1, 1]), 1, where=used)
    done = Whitening(np.ascontiguousarray(np.moveaxis(own * used[..., None, None], 1, -1)))
    sets, rows = used.shape
    for shifts, label in errors.shared:
        if not (present := shifts.any(axis=(0, 1, 3))).any():
            continue
        distinct = label - label.min() + (np.ptp(label) + 1) * np.arange(sets)[:, None]
        _, first, which = np.unique(distinct, return_index=True, return_inverse=True)
        group = (first % rows)[which].reshape(sets, rows)
        vectors = done(np.ascontiguousarray(np.moveaxis(shifts[:, :, present], 1, -1)))
        for k in range(vectors.shape[1]):
            vector, later = vectors[:, k, None], vectors[:, k + 1 :]
            size = np.sqrt(1 + _totals(np.sum(vector**2, 2), _slots(group, 1)))
            log_determinant += 2 * np.sum(np.log(size[:, 0]), 1, where=group == np.arange(rows))
            vector /= np.sqrt(size * (1 + size))[:, :, None]
            later[...] = _remove(vector, _slots(group, later.shape[1]), later)
        done = done._replace(vectors=(*done.vectors, vectors), groups=(*done.groups, group))
    return done, log_determinant
