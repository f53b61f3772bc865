"""The probability that two satellites collide, as a function of arrays."""

import enum
import functools
import math
import operator
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import legendre

from jorbit.conjunctions import sphere
from jorbit.conjunctions.cloud import Cloud, cloud_of, triangular_root
from jorbit.conjunctions.overlap import Relative, peak_overlap
from jorbit.conjunctions.windows import find_windows, span_of
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing
from jorbit.runtime.batching import concatenate, filled, is_on_cpu, on_threads, take
from jorbit.runtime.budget import most_at_once
from jorbit.runtime.compilation import is_traced
from jorbit.runtime.programs import stored
from jorbit.runtime.sharding import mesh_of, on_own_rows

_TIMES = 32  # Gauss-Legendre points in each window
_ITERATIONS = 5  # of `peak_overlap`, at each of them
# A peak is integrated to 1e-5 if its sigma is this share of the widest spacing of the times.
_RESOLVED = 0.8
# The rate at the ends of the span is negligible if the chi-square there is higher by this much.
_LEAST_EDGE_RISE = 16.0
# An iteration that still changes the chi-square by this much leaves an error of about 1%.
_UNSETTLED = 0.02
_NEGLIGIBLE = 1e-30  # a probability so small needs no accuracy

# A batch goes in blocks, since each conjunction takes up to this much scratch.
_SCRATCH_BYTES = 4_000_000
_CPU_BLOCK = 8
_ACCELERATOR_BLOCK = 256  # which leaves room for the larger scratch of a gradient


@pickle_as("Doubt")
class Doubt(enum.IntEnum):
    """Why the probability of a collision cannot be trusted."""

    # Each doubt has its text in `_MESSAGES`, and its test in `_one_conjunction`.
    NONE = 0
    FLYING_TOGETHER = 1
    CUT_OFF = 2
    TOO_WIDE = 3

    @property
    def message(self) -> str:
        """The reason, and what to do."""
        return _MESSAGES[self]


_MESSAGES = {
    Doubt.NONE: "",
    Doubt.FLYING_TOGETHER: (
        "The two fly together, within each other's errors, so this is no single encounter. The "
        "probability covers one revolution, may count a pair twice, and cannot be trusted as the "
        "whole risk. Use plain draws over the days that matter."
    ),
    Doubt.CUT_OFF: (
        "The encounter does not end within the span of time that the method covers, so the "
        "probability cannot be trusted. Use plain draws over a longer span."
    ),
    Doubt.TOO_WIDE: (
        "The errors are too large for the method to follow their curve, so the probability cannot "
        "be trusted. Get a better orbit."
    ),
}


@pickle_as("Collision")
class Collision(NamedTuple):
    """The chance of a collision, and how far to trust it."""

    probability: Float[Array, "..."]
    probability_2d: Float[Array, "..."]
    """The classical value, for straight paths and errors that are normal in the position."""
    doubt: Int[Array, "..."]
    """A value of `Doubt`: 0 if there is none."""
    span: Float[Array, "... 2"]
    """The first and last times that `probability` covers, from the epoch of the states."""
    plane_miss: Float[Array, "... 2"]
    """The second body's place in the encounter plane, on the minor and major axes of the errors."""
    plane_covariance: Float[Array, "... 2 2"]
    """Both bodies' errors together, on those axes."""


class Pair(NamedTuple):
    """The arguments of n conjunctions. The axis of length 2 holds the two bodies."""

    states: Float[Array, "*n 2 6"]
    covariances: Float[Array, "*n 2 6 6"]
    radius: Float[Array, "*n"]
    mu: Float[Array, "*n"]


# A harmless conjunction, which stands in for an invalid one so that gradients stay finite.
_STAND_IN = Pair._make(
    [np.array([[1.0, 0, 0, 0, 1, 0], [1, 0, 0, 0, 0, 1]]), 1e-8 * np.eye(6)[None], 1e-4, 1.0]
)


def _expected_entries(
    clouds: Cloud, radius: Array, windows: Float[Array, "2 2"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the chance of touching at the start or entering later, and the iteration's error."""
    roots, weights = legendre.leggauss(_TIMES)
    half_lengths = jnp.diff(windows) / 2
    times = (windows[:, :1] + half_lengths * (1 + roots[None])).ravel()
    resolution = jnp.repeat(_RESOLVED * np.pi / _TIMES * half_lengths, _TIMES)

    overlap_at = functools.partial(peak_overlap, clouds, radius, iterations=_ITERATIONS)
    overlaps = jax.vmap(overlap_at)(jnp.append(windows[0, 0], times))
    first = jax.tree.map(operator.itemgetter(0), overlaps)
    later = jax.tree.map(operator.itemgetter(slice(1, None)), overlaps)

    rates = jax.vmap(sphere.entry_rate, (0, None, 0))(later.relative, radius, resolution)
    entries = (half_lengths * weights[None]).ravel() * rates
    total = sphere.inside_probability(first.relative, radius) + entries.sum()
    return total, jnp.sum(entries * abs(later.change)) / (total + _NEGLIGIBLE)


def _validity(pair: Pair) -> dict[str, Array]:
    """Return whether each argument of one conjunction is valid, keyed by its error message."""
    _, positive = jax.vmap(triangular_root)(pair.covariances)
    moving = jnp.isfinite(pair.states).all(1) & pair.states.reshape(2, 2, 3).any(2).all(1)
    not_a_state = "must be finite, with a position and a velocity that are not zero"
    not_a_covariance = "must be finite, symmetric and positive semi-definite"
    return {
        f"state_a {not_a_state}": moving[0],
        f"state_b {not_a_state}": moving[1],
        f"covariance_a {not_a_covariance}": positive[0],
        f"covariance_b {not_a_covariance}": positive[1],
        "radius must be finite, and not negative": jnp.isfinite(pair.radius) & (pair.radius >= 0),
        "mu must be positive and finite": jnp.isfinite(pair.mu) & (pair.mu > 0),
    }


def _one_conjunction(given: Pair) -> Collision:
    """Return the result for one conjunction, or NaN if an argument is invalid."""
    valid = functools.reduce(operator.and_, _validity(given).values())
    usable = valid & (given.radius > 0)
    states, covariances, radius, mu = jax.tree.map(
        functools.partial(jnp.where, usable), given, _STAND_IN
    )

    roots, _ = jax.vmap(triangular_root)(covariances)
    clouds = jax.vmap(cloud_of, (0, 0, None))(states, roots, mu)
    span = span_of(clouds, radius)
    windows = find_windows(clouds, radius, span.limits)
    entries, error = _expected_entries(clouds, radius, windows.intervals)

    straight = Relative(states[1] - states[0], jnp.concatenate(list(roots), 1))
    plane = sphere.project(straight, radius, straight.mean[3:])
    # Only the first of these that holds is reported.
    doubts = {
        Doubt.TOO_WIDE: ~clouds.held.all() | ~(error < _UNSETTLED),
        Doubt.FLYING_TOGETHER: span.together,
        Doubt.CUT_OFF: (windows.edge_rise < _LEAST_EDGE_RISE) & (entries > _NEGLIGIBLE),
    }
    doubt = jnp.select(list(doubts.values()), list(map(int, doubts)), int(Doubt.NONE))

    # A radius of zero is valid, and has the probability zero.
    otherwise = jnp.where(valid, 0.0, jnp.nan)
    return Collision(
        probability=jnp.where(usable, jnp.minimum(entries, 1), otherwise),
        probability_2d=jnp.where(
            usable, jnp.minimum(sphere.disc_probability(plane, radius), 1), otherwise
        ),
        doubt=jnp.where(usable, doubt, int(Doubt.NONE)),
        span=jnp.where(usable, span.limits, jnp.nan),
        plane_miss=jnp.where(usable, plane.mean[:2], jnp.nan),
        plane_covariance=jnp.where(usable, plane.covariance[:2, :2], jnp.nan),
    )


@functools.partial(jax.jit, static_argnames="block")
def _in_blocks(_: None, pairs: Pair, *, block: int) -> Collision:
    """Return the results for a flat batch. The first argument is for `on_own_rows`."""
    count = len(pairs.radius)
    if count <= block:
        return jax.vmap(_one_conjunction)(pairs)
    # The last block is filled, so that the program holds the method once.
    rows = filled(np.arange(count), count + -count % block).reshape(-1, block)
    # Reverse mode then keeps each block's arguments, and not its scratch.
    one_block = jax.checkpoint(jax.vmap(_one_conjunction))
    found = lax.map(one_block, jax.tree.map(operator.itemgetter(rows), pairs))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


@functools.partial(stored, serial=True)
def _block_with_validity(pairs: Pair) -> tuple[Collision, dict[str, Array]]:
    return jax.vmap(_one_conjunction)(pairs), jax.vmap(_validity)(pairs)


def _from_host(pairs: Pair, shape: tuple[int, ...], block: int) -> Collision:
    """Return the results for a flat batch of any size, by one program, and refuse invalid rows."""
    count = len(pairs.radius)
    pairs = jax.device_get(pairs)

    def run(start: int) -> tuple[Collision, dict[str, Array]]:
        rows = filled(np.arange(start, min(start + block, count)), block)
        return jax.device_get(_block_with_validity(take(pairs, rows)))

    found, validity = take(concatenate(on_threads(run, range(0, count, block))), np.arange(count))
    for message, valid in validity.items():
        if not valid.all():
            index = tuple(map(int, np.unravel_index(np.argmin(valid), shape)))
            where = f" at the index {index}" if shape else ""
            raise InputError(f"{message}, but is not{where}.")
    return jax.device_put(found)


def _flat_pairs(**given: ArrayLike) -> tuple[Pair, tuple[int, ...]]:
    """Return the arguments as one flat batch in float64, and the shape of their batch axes."""
    arrays = dict(zip(given, as_floats(*given.values()), strict=True))
    own_shapes = {"state": (6,), "covariance": (6, 6), "radius": (), "mu": ()}
    trailing = {name: own_shapes[name.split("_")[0]] for name in arrays}
    leading = {}
    for name, array in arrays.items():
        if trailing[name]:
            check_trailing(name, array, *trailing[name])
        leading[name] = array.shape[: array.ndim - len(trailing[name])]
    shape = batch_shape(**leading)

    def flat(name: str) -> Array:
        whole = jnp.broadcast_to(arrays[name].astype(float), shape + trailing[name])
        return whole.reshape(math.prod(shape), *trailing[name])

    states = jnp.stack([flat("state_a"), flat("state_b")], 1)
    covariances = jnp.stack([flat("covariance_a"), flat("covariance_b")], 1)
    return Pair(states, covariances, flat("radius"), flat("mu")), shape


def assess_collision(
    state_a: Float[ArrayLike, "... 6"],
    covariance_a: Float[ArrayLike, "... 6 6"],
    state_b: Float[ArrayLike, "... 6"],
    covariance_b: Float[ArrayLike, "... 6 6"],
    radius: Float[ArrayLike, "..."],
    mu: Float[ArrayLike, "..."],
) -> Collision:
    """Return `collision_probability` with the classical value, the span of time, and any doubt.

    Compiled code can give no warning, so it should read `doubt` here.
    """
    pairs, shape = _flat_pairs(
        state_a=state_a,
        covariance_a=covariance_a,
        state_b=state_b,
        covariance_b=covariance_b,
        radius=radius,
        mu=mu,
    )
    count = len(pairs.radius)
    block = _CPU_BLOCK if is_on_cpu() else min(_ACCELERATOR_BLOCK, most_at_once(_SCRATCH_BYTES))
    if is_traced(pairs) or mesh_of(pairs) is not None or count == 0:
        found = on_own_rows(_in_blocks, None, pairs, count, block=block)
    else:
        found = _from_host(pairs, shape, block)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


def collision_probability(
    state_a: Float[ArrayLike, "... 6"],
    covariance_a: Float[ArrayLike, "... 6 6"],
    state_b: Float[ArrayLike, "... 6"],
    covariance_b: Float[ArrayLike, "... 6 6"],
    radius: Float[ArrayLike, "..."],
    mu: Float[ArrayLike, "..."],
) -> Float[Array, "..."]:
    """Return the probability that two bodies come within `radius` of each other in one encounter.

    The states are at one time near the closest approach, in an inertial frame, and in any units
    that suit `mu`. Their errors are independent, and are taken as normal in elements, so they may
    be curved. The bodies move on conics, so the encounter may be slow. The span of time reaches on
    each side to the greatest separation, or to half a period if that is sooner or they do not part.

    The method is Hall's (2021, Journal of Spacecraft and Rockets 58, 715). It does fixed work, and
    works under `jit`, `vmap` and `grad`. Outside those, it warns of a result that cannot be
    trusted, as for two satellites that fly together; inside them, use `assess_collision`.

    Raises:
        InputError: for an invalid argument. One that is traced gives NaN in its own row instead.
    """
    found = assess_collision(state_a, covariance_a, state_b, covariance_b, radius, mu)
    if not is_traced(found.doubt):
        doubts = np.ravel(found.doubt)
        for code in np.unique(doubts[doubts != Doubt.NONE]):
            which = np.flatnonzero(doubts == code)
            where = f"In {len(which):,} of {len(doubts):,}, first at {which[0]}: "
            warnings.warn((where if found.doubt.ndim else "") + Doubt(code).message, stacklevel=2)
    return found.probability
