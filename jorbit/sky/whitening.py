"""Errors that observations share, and how to make them independent in linear time.

With W the whitening of each row's own error, one shared error adds vvᵀ to the identity, where v is
its whitened shift. 1 − vvᵀ/s(1 + s), with s² = 1 + vᵀv, undoes that. While smaller groups lie
inside larger ones, each such step stays inside its group, so the steps follow one another with no
matrix ever formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jorbit.pickles import pickle_as
from jorbit.runtime.linalg import group_totals, in_whole_vectors


@pickle_as("SharedErrors")
class Shared(NamedTuple):
    """k errors, each of which takes one value for all the rows of a group."""

    shifts: Float[np.ndarray, "*n k 2"]
    """How far east and north one sigma of each moves each row, in radians."""
    group: Int[np.ndarray, "*n"]
    """A label that the rows of one group have in common."""


@pickle_as("Errors")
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
        """The covariance of each observation's whole error, with its shared parts."""
        no_shifts = self.independent[..., :0, :]
        shifts = np.concatenate([no_shifts, *(level.shifts for level in self.shared)], -2)
        return self.independent + shifts.mT @ shifts

    @property
    def sigmas(self) -> Float[np.ndarray, "*n 2"]:
        """The sigmas east and north of each observation's whole error."""
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def matrix(self) -> Float[np.ndarray, "2*n 2*n"]:
        """Return the covariance of all the errors, ordered by row and then east and north."""
        count = len(self.independent)
        full = np.einsum("ij,iab->iajb", np.eye(count), self.independent)
        for shifts, group in self.shared:
            together = group[:, None] == group
            full += np.einsum("ika,jkb->iajb", shifts, shifts) * together[:, None, :, None]
        return full.reshape(2 * count, 2 * count)


def row_weights(covariance: Float[np.ndarray, "*n 2 2"]) -> Float[np.ndarray, "*n 2 2"]:
    """Return for each row the lower triangular W with W·covariance·Wᵀ = 1."""
    east_variance = covariance[..., 0, 0]
    slope = covariance[..., 1, 0] / east_variance
    north_weight = 1 / np.sqrt(covariance[..., 1, 1] - slope * covariance[..., 1, 0])
    weight = np.zeros_like(covariance)
    weight[..., 0, 0] = 1 / np.sqrt(east_variance)
    weight[..., 1, 0] = -slope * north_weight
    weight[..., 1, 1] = north_weight
    return weight


def weigh_rows(
    weight: Float[Array, "m 2 2"], values: Float[Array, "m 2 c"]
) -> Float[Array, "m 2 c"]:
    """Return each row's matrix times its c pairs of values."""
    return weight[:, :, :1] * values[:, :1] + weight[:, :, 1:] * values[:, 1:]


@pickle_as("Whitening")
class Whitening(NamedTuple):
    """The linear map that turns the errors of m rows into independent ones of unit variance."""

    weight: Float[Array, "m 2 2"]
    """Whitens a row's own error. It is zero in a row that is left out."""
    vectors: Float[Array, "k m 2"]
    """For each shared error, the u such that 1 − uuᵀ removes it from a group."""
    groups: Int[Array, "k m"]
    """For each shared error, a label below m for each row's group."""

    def __call__(self, values: Float[Array, "m 2 c"]) -> Float[Array, "m 2 c"]:
        """Whiten c columns of errors."""

        def remove(values: Array, error: tuple[Array, Array]) -> tuple[Array, None]:
            return _without(*error, values), None

        own = weigh_rows(self.weight, values)
        if not len(self.vectors):
            return own
        whitened, _ = lax.scan(remove, own, (self.vectors, self.groups))
        return whitened


def _without(
    vector: Float[Array, "m 2"], group: Int[Array, " m"], values: Float[Array, "m 2 c"]
) -> Float[Array, "m 2 c"]:
    """Take one shared error out of the values."""
    overlap = vector[:, :1] * values[:, 0] + vector[:, 1:] * values[:, 1]
    return values - vector[:, :, None] * group_totals(overlap, group, len(group))[group][:, None]


def whitening(
    weight: Float[Array, "m 2 2"], shared: tuple[Shared, ...]
) -> tuple[Whitening, Float[Array, ""]]:
    """Return the whitening of m rows, and what sharing adds to their covariance's log determinant.

    Args:
        weight: `row_weights` of the independent errors, and zero in a row to leave out.
        shared: the shared errors, from the smallest groups to the largest. Each group is labelled
            by a number below m.
    """
    count = len(weight)
    groups = [level.group for level in shared for _ in range(level.shifts.shape[1])]
    if not groups:
        unshared = Whitening(weight, jnp.zeros((0, count, 2)), jnp.zeros((0, count), int))
        return unshared, jnp.zeros(())

    def next_error(shifts: Array, error: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, group = error
        shift = lax.dynamic_index_in_dim(shifts, index, axis=2, keepdims=False)
        variance = 1 + group_totals(shift[:, 0] ** 2 + shift[:, 1] ** 2, group, count)
        vector = shift / jnp.sqrt(variance + jnp.sqrt(variance))[group][:, None]
        return _without(vector, group, shifts), (vector, variance)

    shifts = jnp.concatenate([level.shifts for level in shared], 1).mT
    labels = jnp.stack(groups)
    start = weigh_rows(weight, in_whole_vectors(shifts))
    _, removed = lax.scan(next_error, start, (jnp.arange(len(groups)), labels))
    vectors, variances = removed
    return Whitening(weight, vectors, labels), jnp.sum(jnp.log(variances))


def relabelled(shared: tuple[Shared, ...], owner: Int[np.ndarray, " m"]) -> tuple[Shared, ...]:
    """Return shared errors with their groups labelled from zero, and parted between owners."""
    parted = []
    for level in shared:
        label = level.group - level.group.min()
        _, group = np.unique(owner * (label.max() + 1) + label, return_inverse=True)
        parted.append(Shared(level.shifts, group.astype(np.int32)))
    return tuple(parted)
