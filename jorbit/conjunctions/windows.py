"""The times at which two orbits may touch.

The *span* is all that counts as one encounter. Within it the probability may gather in a
millisecond or over an hour, and a slow encounter may have two such peaks. A search of fixed length
narrows two *windows* down to them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jorbit.conics.propagation import propagate
from jorbit.conjunctions.cloud import Cloud
from jorbit.conjunctions.overlap import peak_overlap

_SPAN_SAMPLES = 48  # on each side of the epoch
_PARTED = 3.0  # sigmas of separation, beyond which an encounter can end
_REACH = 10.0  # sigmas, beyond which nothing is left

# Each pass narrows the window round a sharp peak seven times or more, so these passes reach a
# spacing of a millisecond from an hour's span.
_PASSES = 6
_SAMPLES = 16  # of each window, in a pass
_ITERATIONS = 3
# A window ends where the chi-square is this far above its least, so the rate is 1e-10 of its peak.
_RISE = 46.0

Interval = Float[Array, " 2"]


class Span(NamedTuple):
    """The encounter of the two mean orbits, in times from their epoch."""

    limits: Interval
    """The times of greatest separation before and after it, or half a period if that is sooner."""
    together: Bool[Array, ""]
    """Whether, on one side or both, they stay within each other's errors for half a period."""


class Windows(NamedTuple):
    """What the search found."""

    intervals: Float[Array, "2 2"]
    edge_rise: Float[Array, ""]
    """The least chi-square at the ends of the search, less the least anywhere."""


def _length(vector: Array) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector, -1) + 1e-300)


def span_of(pair: Cloud, radius: Array) -> Span:
    """Return the span of an encounter. The period is that of a circular orbit at its place."""
    states = pair.mean
    mu = pair.mu[0]
    period = 2 * jnp.pi * jnp.sqrt(_length(states[:, :3].mean(0)) ** 3 / mu)
    spacing = period / (2 * _SPAN_SAMPLES)
    signs = np.array([-1.0, 1.0])
    times = spacing * np.outer(signs, np.arange(1, _SPAN_SAMPLES + 1))
    first, second = propagate(states[:, None, None], times[None], mu)
    position, velocity = jnp.split(second - first, 2, -1)

    # The separation is greatest where this changes from positive to negative.
    parting = signs[:, None] * jnp.sum(position * velocity, -1)
    apart = _length(position) > _PARTED * (radius + _length(pair.root[:, :3].ravel()))
    turns = (parting[:, :-1] > 0) & (parting[:, 1:] <= 0) & apart[:, 1:]
    fall = jnp.where(turns, parting[:, :-1] - parting[:, 1:], 1.0)
    at_turn = np.arange(1, _SPAN_SAMPLES)[None] + parting[:, :-1] / fall
    limits = signs * spacing * jnp.where(turns, at_turn, _SPAN_SAMPLES).min(1)
    return Span(limits, ~apart.any(1).all())


def _within_reach(pair: Cloud, radius: Array, limits: Interval) -> Interval:
    """Return the span, cut to twice the time that a straight path takes to leave all errors."""
    position, velocity = jnp.split(pair.mean[1] - pair.mean[0], 2)
    position_error = _REACH * _length(pair.root[:, :3].ravel())
    velocity_error = _REACH * _length(pair.root[:, 3:].ravel())
    slowest = jnp.maximum(_length(velocity) - velocity_error, 0)
    longest = 2 * (_length(position) + _REACH * radius + position_error) / slowest
    return jnp.clip(limits, -longest, longest)


def _rounded_outward(interval: Interval) -> Interval:
    """Return an interval round zero, widened by up to 4% to ends that seldom change.

    The times of the quadrature then stay put when an argument changes a little, as the derivative
    assumes that they do.
    """
    return jnp.sign(interval) * jnp.exp2(jnp.ceil(16 * jnp.log2(abs(interval))) / 16)


def _narrowed(
    times: Float[Array, " n"], spacing: Float[Array, " n"], chi_square: Float[Array, " n"]
) -> Float[Array, "2 2"]:
    """Return windows round the two lowest minima of some samples, or the halves of the only one."""
    beside = jnp.pad(chi_square, 1, constant_values=jnp.inf)
    is_minimum = (chi_square < beside[:-2]) & (chi_square <= beside[2:])
    index = jnp.arange(len(times))
    best = chi_square.argmin()
    others = jnp.where(is_minimum & (index != best), chi_square, jnp.inf)
    has_rival = jnp.isfinite(others.min())
    rival = others.argmin()

    def window(start: Array | float, stop: Array | float) -> Interval:
        own = jnp.where((times >= start) & (times <= stop), chi_square, jnp.inf)
        near = own <= own.min() + _RISE
        first = jnp.where(near, times - spacing, jnp.inf).min()
        last = jnp.where(near, times + spacing, -jnp.inf).max()
        return jnp.clip(jnp.stack([first, last]), start, stop)

    between = (index > jnp.minimum(best, rival)) & (index < jnp.maximum(best, rival))
    divide = times[jnp.where(between, chi_square, -jnp.inf).argmax()]
    apart = jnp.stack([window(-jnp.inf, divide), window(divide, jnp.inf)])
    whole = window(-jnp.inf, jnp.inf)
    return jnp.where(has_rival, apart, _halves(whole))


def _halves(interval: Interval) -> Float[Array, "2 2"]:
    first, last = interval
    middle = (first + last) / 2
    return jnp.array([[first, middle], [middle, last]])


def find_windows(pair: Cloud, radius: Array, limits: Interval) -> Windows:
    """Return two intervals, in order, that hold all the overlap between some limits."""
    pair, radius, fixed_limits = lax.stop_gradient((pair, radius, limits))
    searched = _rounded_outward(_within_reach(pair, radius, fixed_limits))
    centres = np.arange(_SAMPLES)[None] + 0.5

    def chi_square_at(time: Array) -> Array:
        found = peak_overlap(pair, radius, time, _ITERATIONS).chi_square
        return jnp.where(jnp.isnan(found), jnp.finfo(float).max, found)

    def narrow(intervals: Array, _: None) -> tuple[Array, Array]:
        spacing = jnp.diff(intervals) / _SAMPLES
        times = (intervals[:, :1] + spacing * centres).ravel()
        chi_square = jax.vmap(chi_square_at)(times)
        narrowed = _narrowed(times, jnp.repeat(spacing, _SAMPLES), chi_square)
        return jnp.clip(narrowed, *searched), chi_square

    intervals, passes = lax.scan(narrow, _halves(searched), length=_PASSES)
    return Windows(
        jnp.clip(intervals, *limits), jnp.minimum(passes[0, 0], passes[0, -1]) - passes.min()
    )
