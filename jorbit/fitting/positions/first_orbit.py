"""Starting orbits from positions alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jorbit.conics.lambert import transfer_velocities

# Eight steps bring Lambert's solver well below the noise of any pair of observations.
_LAMBERT_ITERATIONS = 8
# The time between a pair of observations, in radians of circular motion at their distance.
_BEST_ANGLE = 0.4  # the pair nearest to this is preferred
_SOUGHT_ANGLE = 0.5  # an observation's partner is the last one within this, if there is any
_SAFE_ANGLE = 1.0  # beyond this a pair might be over half a turn apart
_OUTSIDE_PENALTY = 1e3  # on a pair that starts outside the part of the arc that it is for
_SHORT_SEARCH = 100  # among fewer times, comparing them all is quicker than bisection


class Starts(NamedTuple):
    """Trial orbits, each at a time of its own. One that cannot be formed is NaN."""

    time: Float[Array, " k"]
    state: Float[Array, "k 6"]
    mu: Float[Array, " k"]


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)


def _conic_through(positions: Array, active: Array, at: Array) -> tuple[Array, Array, Array]:
    """Fit a conic with a focus at the centre to some points, ignoring their times.

    This is Gibbs's method for any number of points. Needing no times, it is not misled by the
    revolutions that pass between observations.

    Returns:
        The position on the conic of the point `at`, the velocity there for mu = 1 (up to its
        sign), and the semi-latus rectum p.
    """
    distance = jnp.linalg.norm(positions, axis=1)
    directions = positions / distance[:, None]
    # The axes of the plane point to the chosen observation, and across that to the others.
    x_axis = _unit(positions[at])
    sideways = directions - (directions @ x_axis)[:, None] * x_axis[None]
    sideways = jnp.where(active[:, None], sideways, 0)
    widest = sideways[jnp.argmax(jnp.sum(sideways**2, 1))]
    y_axis = _unit((sideways @ widest) @ sideways)

    # 1/r = (1 + e·direction)/p is linear in its three unknowns. Centring the columns leaves two,
    # the components of e/p. Their normal equations hold the sums of products of x, y and u = 1/r.
    columns = jnp.stack([directions @ x_axis, directions @ y_axis, distance[at] / distance])
    weight = jnp.where(active, distance**2, 0)[None]
    mean = jnp.sum(weight * columns, 1) / weight.sum()
    centred = columns - mean[:, None]
    (xx, xy, xu), (_, yy, yu) = (weight * centred[:2]) @ centred.T
    along, across = jnp.stack([yy * xu - xy * yu, xx * yu - xy * xu]) / (xx * yy - xy * xy)

    inverse_p = mean[2] - along * mean[0] - across * mean[1]
    p = distance[at] / inverse_p
    position = x_axis * distance[at] / (inverse_p + along)
    velocity = (-across * x_axis + (inverse_p + along) * y_axis) * jnp.sqrt(p) / distance[at]
    return position, velocity, p


def _mu_from_area(times: Array, positions: Array, active: Array, p: Array) -> Array:
    """Return mu from Kepler's second law on the closest pair, whose angular momentum is √(mu·p)."""
    distance = jnp.linalg.norm(positions, axis=1)
    gaps = jnp.diff(times)
    gaps = jnp.where(active[1:] & (gaps > 0), gaps, jnp.nan)
    mean_distance = (distance[1:] + distance[:-1]) / 2
    closest = _best(-gaps / mean_distance**1.5)
    first = positions[closest]
    second = positions[closest + 1]
    angle = jnp.arctan2(jnp.linalg.norm(jnp.cross(first, second)), first @ second)
    twice_area = angle * jnp.linalg.norm(first) * jnp.linalg.norm(second)
    return (twice_area / gaps[closest]) ** 2 / p


def _best(score: Array) -> Array:
    return jnp.argmax(jnp.where(jnp.isnan(score), -jnp.inf, score))


def _pairs(
    times: Array, positions: Array, active: Array, mu: Array, count: int
) -> tuple[Array, Array]:
    """Return the two rows of a pair from each part of the arc, surely under half a turn apart."""
    last = active.sum() - 1
    index = jnp.arange(len(times))
    radian = jnp.linalg.norm(positions, axis=1) ** 1.5 / jnp.sqrt(mu)
    method = "compare_all" if len(times) < _SHORT_SEARCH else "scan"
    sought = times + _SOUGHT_ANGLE * radian
    partner = jnp.searchsorted(jnp.where(active, times, jnp.inf), sought, method=method) - 1
    # Pairs that all ended on the last observation would all fail if it were an outlier.
    partner = jnp.minimum(partner, index + (last + 1) // 2)
    partner = jnp.clip(partner, index + 1, last)
    partner = jnp.where(times[partner] > times, partner, last)

    angle = (times[partner] - times) / jnp.minimum(radian, radian[partner])
    quality = -abs(jnp.log(angle / _BEST_ANGLE)) - jnp.maximum(angle - _SAFE_ANGLE, 0)
    quality = jnp.where((index < last) & (angle > 0), quality, jnp.nan)

    def best_in(part: Array) -> Array:
        inside = index * count // last == part
        return _best(jnp.where(inside, quality, quality - _OUTSIDE_PENALTY))

    first = jax.vmap(best_in)(jnp.arange(count))
    return first, partner[first]


def _transfers(times: Array, positions: Array, first: Array, second: Array, mu: Array) -> Array:
    """Return the state at the first row of each pair, on the conic that joins it to the second."""
    flight = times[second] - times[first]
    departure, _ = transfer_velocities(
        positions[first], positions[second], flight, mu, iterations=_LAMBERT_ITERATIONS
    )
    # Lambert's problem has no answer for a body that has not moved.
    straight = (positions[second] - positions[first]) / flight[:, None]
    velocity = jnp.where(jnp.isnan(departure), straight, departure)
    return jnp.concatenate([positions[first], velocity], 1)


def starts_from_positions(
    times: Float[Array, " m"],
    positions: Float[Array, "m 3"],
    active: Bool[Array, " m"],
    mu: Array,
    *,
    pairs: int,
    free_mu: bool,
) -> Starts:
    """Return the conic through all the points, both ways round, and transfers between pairs.

    That makes 2 + `pairs` starts. With `free_mu` there are as many again, for a mu that the data
    themselves suggest.
    """
    order = jnp.argsort(jnp.where(active, times, jnp.inf))
    times = times[order]
    positions = positions[order]
    active = active[order]
    # The state is most nearly linear in the data far from the centre, in the middle of the arc.
    from_middle = abs(jnp.arange(len(times)) - (active.sum() - 1) / 2) / active.sum()
    at = _best(jnp.where(active, jnp.linalg.norm(positions, axis=1) * (1 - from_middle), jnp.nan))
    position, velocity, p = _conic_through(positions, active, at)

    def for_mu(mu: Array) -> Starts:
        first, second = _pairs(times, positions, active, mu, pairs)
        conics = [jnp.concatenate([position, sign * jnp.sqrt(mu) * velocity]) for sign in (1, -1)]
        transfers = _transfers(times, positions, first, second, mu)
        states = jnp.concatenate([jnp.stack(conics), transfers])
        rows = jnp.concatenate([jnp.stack([at, at]), first])
        return Starts(times[rows], states, jnp.full(len(states), mu))

    if not free_mu:
        return for_mu(mu)
    both = jax.vmap(for_mu)(jnp.stack([mu, _mu_from_area(times, positions, active, p)]))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), both)
