"""Starting orbits from positions alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jorbit.conics.lambert import transfer_velocities

# Eight steps bring Lambert's solver well below the noise of any pair of observations.
_LAMBERT_ITERATIONS = 8


class Starts(NamedTuple):
    """Trial orbits, each at a time of its own. One that cannot be formed is NaN."""

    time: Float[Array, " k"]
    state: Float[Array, "k 6"]
    mu: Float[Array, " k"]


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)


def _conic_through(positions: Array, active: Array, at: Array) -> tuple[Array, Array, Array]:
    """Fit a conic with a focus at the centre, ignoring the times: Gibbs's method for any number of points.

    Return the position on it of the point `at`, the velocity there for mu = 1 (up to its sign), and p.
    Needing no times, it is not misled by the revolutions that pass between observations.
    """
    distance = jnp.linalg.norm(positions, axis=1)
    directions, first = positions / distance[:, None], _unit(positions[at])
    sideways = jnp.where(
        active[:, None], directions - (directions @ first)[:, None] * first[None], 0
    )
    second = _unit((sideways @ sideways[jnp.argmax(jnp.sum(sideways**2, 1))]) @ sideways)

    # 1/r = (1 + e·direction)/p is linear in its three unknowns. Centring the columns leaves two.
    columns = jnp.stack([directions @ first, directions @ second, distance[at] / distance])
    weight = jnp.where(active, distance**2, 0)[None]
    mean = jnp.sum(weight * columns, 1) / weight.sum()
    centred = columns - mean[:, None]
    (cc, cs, cr), (_, ss, sr) = (weight * centred[:2]) @ centred.T
    along, across = jnp.stack([ss * cr - cs * sr, cc * sr - cs * cr]) / (cc * ss - cs * cs)
    inverse_p = mean[2] - along * mean[0] - across * mean[1]
    p = distance[at] / inverse_p
    velocity = (-across * first + (inverse_p + along) * second) * jnp.sqrt(p) / distance[at]
    return first * distance[at] / (inverse_p + along), velocity, p


def _gaps(times: Array, positions: Array, active: Array) -> tuple[Array, Array]:
    """Return the time from each observation to the next, and the mean of their distances."""
    distance, steps = jnp.linalg.norm(positions, axis=1), jnp.diff(times)
    return jnp.where(active[1:] & (steps > 0), steps, jnp.nan), (distance[1:] + distance[:-1]) / 2


def _best(score: Array) -> Array:
    return jnp.argmax(jnp.where(jnp.isnan(score), -jnp.inf, score))


def _pairs(
    times: Array, positions: Array, active: Array, mu: Array, count: int
) -> tuple[Array, Array]:
    """Choose pairs of observations, from every part of the arc, that are surely under half a turn apart.

    One partner of each lies about half a radian of circular motion later, or as near to that as there is.
    """
    last, index = active.sum() - 1, jnp.arange(len(times))
    unit = jnp.linalg.norm(positions, axis=1) ** 1.5 / jnp.sqrt(mu)
    # Pairs that all ended on the last observation would all fail if it were an outlier.
    partner = (
        jnp.searchsorted(
            jnp.where(active, times, jnp.inf),
            times + 0.5 * unit,
            method="compare_all" if len(times) < 100 else "scan",
        )
        - 1
    )
    partner = jnp.clip(jnp.minimum(partner, index + (last + 1) // 2), index + 1, last)
    partner = jnp.where(times[partner] > times, partner, last)
    angle = (times[partner] - times) / jnp.minimum(unit, unit[partner])
    quality = jnp.where(
        (index < last) & (angle > 0),
        -abs(jnp.log(angle / 0.4)) - jnp.maximum(angle - 1, 0),
        jnp.nan,
    )
    first = jax.vmap(
        lambda part: _best(jnp.where(index * count // last == part, quality, quality - 1e3))
    )(jnp.arange(count))
    return first, partner[first]


def first_orbits(
    times: Float[Array, " m"],
    positions: Float[Array, "m 3"],
    active: Bool[Array, " m"],
    mu: Array,
    *,
    pairs: int,
    free_mu: bool,
) -> Starts:
    """Return trial orbits: the conic through all the points, both ways round, and transfers between pairs."""
    order = jnp.argsort(jnp.where(active, times, jnp.inf))
    times, positions, active = times[order], positions[order], active[order]
    # The state is most nearly linear in the data far from the centre, and near the middle of the arc.
    from_middle = abs(jnp.arange(len(times)) - (active.sum() - 1) / 2) / active.sum()
    at = _best(jnp.where(active, jnp.linalg.norm(positions, axis=1) * (1 - from_middle), jnp.nan))
    position, velocity, p = _conic_through(positions, active, at)

    def trials(mu: Array) -> Starts:
        first, second = _pairs(times, positions, active, mu, pairs)
        flight = times[second] - times[first]
        departure, _ = transfer_velocities(
            positions[first], positions[second], flight, mu, iterations=_LAMBERT_ITERATIONS
        )
        # Lambert's problem has no answer for a body that has not moved.
        departure = jnp.where(
            jnp.isnan(departure),
            (positions[second] - positions[first]) / flight[:, None],
            departure,
        )
        conic = [jnp.concatenate([position, sign * jnp.sqrt(mu) * velocity]) for sign in (1, -1)]
        states = jnp.concatenate(
            [jnp.stack(conic), jnp.concatenate([positions[first], departure], 1)]
        )
        return Starts(
            times[jnp.concatenate([jnp.stack([at, at]), first])], states, jnp.full(len(states), mu)
        )

    if not free_mu:
        return trials(mu)
    # Kepler's second law on the closest pair gives the angular momentum √(mu·p), whatever mu was supposed.
    steps, distance = _gaps(times, positions, active)
    near = _best(-steps / distance**1.5)
    r1, r2 = positions[near], positions[near + 1]
    swept = (
        jnp.arctan2(jnp.linalg.norm(jnp.cross(r1, r2)), r1 @ r2)
        * jnp.linalg.norm(r1)
        * jnp.linalg.norm(r2)
    )
    both = jax.vmap(trials)(jnp.stack([mu, (swept / steps[near]) ** 2 / p]))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), both)
