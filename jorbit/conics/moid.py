"""The minimum orbit intersection distance (MOID): how near two conics with one focus come.

Units make mu 1. A point of a conic is named by t, the tangent of half its universal anomaly s,
which is √a·tan(E/2) on an ellipse. The point's place is then rational in t on every conic, and on a
line through the centre too. On the second conic of a pair, the same coordinate is called u.

The distance can have four minima. A descent starts from each place on either conic near which one
can lie: the mutual nodes, the directions in which the two are equally far out, and the ends of
their axes.

The search is written once, for an array module `xp`. `moid` runs it in `jax.numpy`, and adds the
derivatives. `moid_on_host` runs it in NumPy, for commands that should not wait for the compiler.
"""

from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.plane import safe_sqrt
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing
from jorbit.runtime.batching import is_on_cpu
from jorbit.runtime.budget import most_at_once
from jorbit.runtime.compilation import compiled
from jorbit.runtime.components import Vector, combine, cross

# Steps from every start, then from the best two on each conic. Chosen with experiments/moid.py.
_COARSE_STEPS = 6
_FINE_STEPS = 14
# Added to divisors that may be zero. Its square is still a normal number.
_TINY = 1e-150
# Stands for the infinite t of an apoapsis.
_APOAPSIS = 1e50
# Keeps tan²(ν/2) = (1 − cos ν)/(1 + cos ν) finite and positive when cos ν rounds past ±1.
_COSINE_SLACK = 1e-12
# A hyperbola reaches infinity at |β|t² = 1. A start past the first of these is moved back, to the
# second's share of that t.
_NEAR_ASYMPTOTE = 0.9999
_ALONG_ASYMPTOTE = 0.9
# A start that would lie beyond an ellipse's apoapsis stops short of it, at this cot²(E/2).
_SHORT_OF_APOAPSIS = 1e-4
# The least curvature assumed along the second conic, as a share of that for a straight line.
_LEAST_CURVATURE = 0.01
# Below this relative determinant of the Hessian, a minimum is a whole valley, as for two circles.
_DEGENERATE = 1e-14
# The pairs searched at once on a CPU: few enough that the search stays in its cache.
_BLOCK = 512
# An accelerator's blocks are bounded by its memory. This bounds a pair's scratch (docs/gpu.md).
_PAIR_BYTES = 16_000


class _Shape(NamedTuple):
    """A conic in its own plane, with periapsis along x."""

    q: Array
    e: Array
    beta: Array
    """1/a."""
    root_p: Array
    """The square root of the semi-latus rectum."""


class _Pair(NamedTuple):
    """Two conics, and the first one's axes P and Q in the frame of the second."""

    first: _Shape
    second: _Shape
    p_axis: Vector
    q_axis: Vector


class _Point(NamedTuple):
    """A point of a conic, and its first two derivatives in the anomaly s."""

    place: Vector
    tangent: Vector
    bend: Vector


class _Ends(NamedTuple):
    """A point on the first conic of a pair, and one on the second."""

    t: Array
    u: Array


class _Candidate(NamedTuple):
    """Where a descent has arrived."""

    squared_distance: Array
    t: Array
    u: Array


class _Nearest(NamedTuple):
    """The least distance, and the t of each end of it, counted from that conic's given state."""

    distance: Array
    first: Array
    second: Array


def _dot(x: Vector, y: Vector) -> Array:
    """Return the scalar product, in either array module. A missing z component counts as zero."""
    return sum((a * b for a, b in zip(x[1:], y[1:], strict=False)), x[0] * y[0])


def _unit(xp: ModuleType, x: Vector, otherwise: Vector | list[float]) -> list[Array]:
    """Return the direction of a vector, or `otherwise` if it has none."""
    size = xp.sqrt(_dot(x, x))
    return [
        xp.where(size > _TINY, a / (size + _TINY**2), b) for a, b in zip(x, otherwise, strict=True)
    ]


def _describe(xp: ModuleType, state: Array) -> tuple[_Shape, list[Vector], Array]:
    """Return the shape of a state's conic, its axes P, Q and R, and the state's own t."""
    r = [state[..., k] for k in range(3)]
    v = [state[..., k] for k in range(3, 6)]
    distance = xp.sqrt(_dot(r, r))
    sigma = _dot(r, v)
    outward = [x / distance for x in r]
    # Taken from v itself, a small angular momentum would not be perpendicular to r.
    momentum = cross(r, [a - sigma / distance * b for a, b in zip(v, outward, strict=True)])
    p = _dot(momentum, momentum)
    beta = 2 / distance - _dot(v, v)
    # A line has no plane of its own, and takes any that holds it.
    spare = _unit(xp, [-outward[1], outward[0], 0 * p], [1.0, 0.0, 0.0])
    pole = _unit(xp, cross(outward, _unit(xp, cross(momentum, outward), spare)), spare)
    ahead = cross(pole, outward)

    root_p = xp.sqrt(p)
    eccentricity = [p / distance - 1, sigma * root_p / distance]
    e = xp.sqrt(_dot(eccentricity, eccentricity))
    cos, sin = _unit(xp, eccentricity, [1.0, 0.0])  # of the true anomaly
    p_axis = combine(cos, outward, -sin, ahead)
    q_axis = combine(sin, outward, cos, ahead)
    q = p / (1 + e)

    # t is both G₁/(1 + G₀) and G₂/G₁, with G₀ = 1 − βG₂. The first cancels near apoapsis.
    g1 = e * sigma + beta * root_p * distance * sin
    g2 = q - distance * cos
    far = beta * g2 > 1
    t = xp.where(far, g2, g1) / xp.where(far, g1 + 1 / _APOAPSIS, 2 - beta * g2)
    return _Shape(q, e, beta, root_p), [p_axis, q_axis, pole], t


def _universal_functions(t: Array, beta: Array) -> tuple[Array, Array, Array]:
    """Return G₀, G₁ and G₂ of the anomaly: cos E, √a·sin E and a·(1 − cos E) on an ellipse."""
    scale = 2 / (1 + beta * t * t)
    return scale - 1, scale * t, scale * t * t


def _in_plane(shape: _Shape, t: Array) -> _Point:
    """Return a point in the conic's own plane, with two components to each vector."""
    g0, g1, g2 = _universal_functions(t, shape.beta)
    return _Point(
        place=[shape.q - g2, shape.root_p * g1],
        tangent=[-g1, shape.root_p * g0],
        bend=[-g0, -shape.beta * shape.root_p * g1],
    )


def _on_first(pair: _Pair, t: Array) -> _Point:
    """Return a point of the first conic, in the frame of the second."""
    return _Point(*(combine(x, pair.p_axis, y, pair.q_axis) for x, y in _in_plane(pair.first, t)))


def _gap(in_space: Vector, in_plane: Vector) -> Vector:
    """Return the vector to a place in space from one in the plane z = 0."""
    return [in_space[0] - in_plane[0], in_space[1] - in_plane[1], in_space[2]]


def _squared_distance(pair: _Pair, t: Array, u: Array) -> Array:
    gap = _gap(_on_first(pair, t).place, _in_plane(pair.second, u).place)
    return _dot(gap, gap)


def _moved(xp: ModuleType, shape: _Shape, t: Array, ds: Array) -> Array:
    """Return t after a step of about ds, by the addition theorem of the tangent."""
    return xp.clip((t + 0.5 * ds) / (1 - 0.5 * shape.beta * t * ds + _TINY), -_APOAPSIS, _APOAPSIS)


def _longest_step(xp: ModuleType, shape: _Shape, radius: Array) -> Array:
    """Return the longest step in s: about a radian, for a point this far from the focus."""
    return xp.sqrt(radius / (1 + xp.abs(shape.beta) * radius))


def _newton(xp: ModuleType, slope: Array, curvature: Array, longest: Array) -> Array:
    """Return Newton's step to a minimum, or `longest` downhill if none is that near."""
    return -slope * longest / (xp.maximum(curvature * longest, abs(slope)) + _TINY)


def _projected(xp: ModuleType, shape: _Shape, target: Vector, t: Array, longest: Array) -> Array:
    """Return t after a step towards the point of the conic that is nearest to `target`."""
    t = xp.copysign(t, target[1])  # that point is on the target's side of the axis
    point = _in_plane(shape, t)
    gap = _gap(target, point.place)
    slope = -_dot(point.tangent, gap)
    curvature = _dot(point.tangent, point.tangent) - _dot(point.bend, gap)
    return _moved(xp, shape, t, _newton(xp, slope, curvature, longest))


def _step(xp: ModuleType, pair: _Pair, ends: _Ends, damping: Array) -> _Ends:
    """Take Newton's step along the first conic, while the second's point stays nearest to it."""
    a = _on_first(pair, ends.t)
    radius = xp.sqrt(_dot(a.place, a.place))
    longest_b = _longest_step(xp, pair.second, radius + pair.second.q)
    u = _projected(xp, pair.second, a.place, ends.u, longest_b)
    b = _in_plane(pair.second, u)

    # Half the squared distance has the slope −lag along the second conic, and the mixed second
    # derivative −coupling. The second point moves `follow` times as far as the first.
    gap = _gap(a.place, b.place)
    coupling = _dot(b.tangent, a.tangent)
    straight = _dot(b.tangent, b.tangent)
    curvature_b = xp.maximum(straight - _dot(b.bend, gap), _LEAST_CURVATURE * straight) + _TINY
    follow = coupling / curvature_b
    lag = _dot(b.tangent, gap)

    curvature_a = _dot(a.tangent, a.tangent) + _dot(a.bend, gap) - coupling * follow
    slope_a = _dot(a.tangent, gap) - follow * lag
    ds_a = _newton(xp, slope_a, curvature_a, damping * _longest_step(xp, pair.first, radius))
    ds_b = _newton(xp, -lag - coupling * ds_a, curvature_b, longest_b)
    return _Ends(_moved(xp, pair.first, ends.t, ds_a), _moved(xp, pair.second, u, ds_b))


def _descend(xp: ModuleType, pair: _Pair, ends: _Ends, steps: int) -> _Candidate:
    """Return where a fixed number of steps lead from each start."""

    def step(count: Array, ends: _Ends) -> _Ends:
        # The longest step shrinks, so that a descent cannot leap to and fro over a minimum.
        return _step(xp, pair, ends, damping=1 / (1 + 0.5 * count))

    if xp is jnp:
        ends = lax.fori_loop(0, steps, step, ends)
    else:
        for count in xp.arange(steps):
            ends = step(count, ends)
    place = _on_first(pair, ends.t).place
    longest = _longest_step(xp, pair.second, xp.sqrt(_dot(place, place)) + pair.second.q)
    u = _projected(xp, pair.second, place, ends.u, longest)
    return _Candidate(_squared_distance(pair, ends.t, u), ends.t, u)


def _towards(xp: ModuleType, shape: _Shape, cos: Array, sin: Array) -> Array:
    """Return t in a direction from the focus, or some way along the asymptote if beyond it."""
    t = xp.sqrt(shape.q / (1 + shape.e) * (1 - cos + _COSINE_SLACK) / (1 + cos + _COSINE_SLACK))
    beyond = -shape.beta * t * t > _NEAR_ASYMPTOTE
    far_out = _ALONG_ASYMPTOTE / xp.sqrt(xp.abs(shape.beta) + _TINY)
    return xp.copysign(xp.where(beyond, far_out, t), sin)


def _at_radius(xp: ModuleType, shape: _Shape, radius: Array) -> Array:
    """Return the positive t at a distance from the focus, or near the apse that is closest."""
    g2 = xp.maximum(radius - shape.q, 0) / (shape.e + _TINY)
    least = _SHORT_OF_APOAPSIS * xp.abs(shape.beta) * g2 + _TINY
    return xp.sqrt(g2 / xp.maximum(2 - shape.beta * g2, least))


def _start_directions(xp: ModuleType, pair: _Pair) -> list[Vector]:
    """Return three pairs of directions in the first conic's plane, near which minima can lie."""
    first, second, p_axis, q_axis = pair
    node = _unit(xp, [q_axis[2], -p_axis[2]], [0.0, 1.0])
    # A conic is r + e·x = p, so the two are equally far out in the directions n with w·n = p₂ − p₁.
    p1 = first.root_p**2
    p2 = second.root_p**2
    w = [p1 * second.e * p_axis[0] - p2 * first.e, p1 * second.e * q_axis[0]]
    cos = xp.clip((p2 - p1) / (xp.sqrt(_dot(w, w)) + _TINY), -1, 1)
    sin = xp.sqrt(1 - cos * cos)
    x, y = _unit(xp, w, [1.0, 0.0])
    equally_far = [[cos * x - s * y, cos * y + s * x] for s in (sin, -sin)]
    apse = _unit(xp, [p_axis[0], q_axis[0]], [1.0, 0.0])
    return [node, [-node[0], -node[1]], *equally_far, apse, [-apse[0], -apse[1]]]


def _starts(xp: ModuleType, pair: _Pair) -> _Ends:
    """Return the six starts of the descents, along the first axis."""
    cosines, sines = zip(*_start_directions(xp, pair), strict=True)
    t = _towards(xp, pair.first, xp.concatenate(cosines), xp.concatenate(sines))

    # On a round second conic, the point in the same direction is near. On a thin one, the point at
    # the same distance from the focus is.
    x, y, _ = _on_first(pair, t).place
    radius = xp.sqrt(x * x + y * y)
    same_radius = xp.copysign(_at_radius(xp, pair.second, radius), y)
    same_direction = _towards(xp, pair.second, x / (radius + _TINY), y)
    nearer = _squared_distance(pair, t, same_radius) < _squared_distance(pair, t, same_direction)
    return _Ends(t, xp.where(nearer, same_radius, same_direction))


def _best(xp: ModuleType, candidates: _Candidate) -> _Candidate:
    """Return the nearest of the candidates along the first axis, passing over NaN."""
    best = _Candidate(*(field[0] for field in candidates))
    for k in range(1, len(candidates.t)):
        so_far = best.squared_distance
        better = (candidates.squared_distance[k] < so_far) | xp.isnan(so_far)
        fields = zip(candidates, best, strict=True)
        best = _Candidate(*(xp.where(better, new[k], old) for new, old in fields))
    return best


def _nearest_points(xp: ModuleType, states: Float[Array, "2 n 6"]) -> _Nearest:
    """Return the nearest points of n pairs of conics."""
    # The arrays have the axes (start, order, pair). In each order, another conic is the first.
    shape, axes, own_t = _describe(xp, states)
    other_shape, other_axes = tree.map(lambda x: x[::-1], (shape, axes))
    p_axis, q_axis = ([_dot(axis, other) for other in other_axes] for axis in axes[:2])
    pair = tree.map(lambda x: x[None], _Pair(shape, other_shape, p_axis, q_axis))

    coarse = _descend(xp, pair, _starts(xp, pair), _COARSE_STEPS)
    # Conics that nearly touch have twin minima, which only the last digits tell apart. So keep the
    # best descent from the first directions of the three pairs, and the best from the second.
    twins = _best(xp, tree.map(lambda x: x.reshape(3, 2, *x.shape[1:]), coarse))
    fine = _best(xp, _descend(xp, pair, _Ends(twins.t, twins.u), _FINE_STEPS))

    # In the second order, t and u have changed places.
    t = xp.stack([fine.t[0], fine.u[1]])
    u = xp.stack([fine.u[0], fine.t[1]])
    best = _best(xp, _Candidate(fine.squared_distance, t, u))
    first = _moved(xp, tree.map(lambda x: x[0], shape), best.t, -2 * own_t[0])
    second = _moved(xp, tree.map(lambda x: x[1], shape), best.u, -2 * own_t[1])
    return _Nearest(xp.sqrt(best.squared_distance), first, second)


def _search(states: Float[Array, "2 n 6"]) -> _Nearest:
    """Return the nearest points of n pairs of conics, in JAX, and in blocks."""

    def search(states: Array) -> Array:
        return jnp.stack(_nearest_points(jnp, states))

    n = states.shape[1]
    size = _BLOCK if is_on_cpu() else most_at_once(_PAIR_BYTES)
    if n <= size:
        return _Nearest(*search(states))
    blocks = jnp.pad(states, [(0, 0), (0, -n % size), (0, 0)]).reshape(2, -1, size, 6)
    found = lax.map(search, blocks.swapaxes(0, 1))
    return _Nearest(*found.swapaxes(0, 1).reshape(3, -1)[:, :n])


def _point_from_state(states: Array, t: Array) -> tuple[Array, Array, Array]:
    """Return the place at t from a state, and its first two derivatives in the anomaly.

    This uses no elements, so its derivatives in the state are never singular.
    """
    r, v = jnp.split(states, 2, axis=-1)
    distance = jnp.linalg.norm(r, axis=-1, keepdims=True)
    sigma = jnp.sum(r * v, -1, keepdims=True)
    beta = 2 / distance - jnp.sum(v * v, -1, keepdims=True)
    g0, g1, g2 = _universal_functions(t[..., None], beta)
    tangent = distance * v
    bend = sigma * v - r / distance
    return r + g1 * tangent + g2 * bend, g0 * tangent + g1 * bend, g0 * bend - beta * g1 * tangent


def _local_distance(states: Array, t: Float[Array, "2 n"]) -> Float[Array, " n"]:
    """Return the least distance, right to second order in the states, given its ends t."""
    places, tangents, bends = _point_from_state(states, t)
    gaps = places - places[::-1]
    slope = jnp.sum(gaps * tangents, -1)
    curvature = lax.stop_gradient(jnp.sum(tangents * tangents + gaps * bends, -1))
    coupling = lax.stop_gradient(jnp.sum(tangents[0] * tangents[1], -1))
    # The slopes are zero, so what Newton's step would gain counts only in the second derivative.
    slope -= lax.stop_gradient(slope)
    determinant = curvature[0] * curvature[1] - coupling**2
    gain = (
        curvature[1] * slope[0] ** 2
        + 2 * coupling * slope[0] * slope[1]
        + curvature[0] * slope[1] ** 2
    )
    distinct = determinant > _DEGENERATE * coupling**2
    gain = jnp.where(distinct, gain, 0) / jnp.where(distinct, determinant, 1)
    return safe_sqrt(jnp.sum(gaps[0] ** 2, -1) - gain)


@jax.custom_jvp
def _least_distance(states: Float[Array, "2 n 6"]) -> Float[Array, " n"]:
    return _search(states).distance


@_least_distance.defjvp
def _least_distance_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    [states] = primals
    found = _search(lax.stop_gradient(states))
    ends = jnp.stack([found.first, found.second])
    value, change = jax.jvp(lambda states: _local_distance(states, ends), primals, tangents)
    # The term in brackets is zero, but carries the derivative to higher orders.
    return found.distance + (value - lax.stop_gradient(value)), change


@compiled
def moid(state_a: ArrayLike, state_b: ArrayLike, mu: ArrayLike) -> Float[Array, "..."]:
    """Return the minimum orbit intersection distance: the least between two states' conics.

    Args:
        state_a, state_b: positions and velocities, (..., 6), about one centre and in any consistent
            units.
        mu: the centre's gravitational parameter, (...).

    The leading axes broadcast. Any conic will do, and the work is the same for each pair. Where two
    minima tie, the derivative is that of one of them. A row with mu ≤ 0, a zero position or a value
    that is not finite gives NaN.
    """
    a, b, mu = as_floats(state_a, state_b, mu)
    check_trailing("state_a", a, 6)
    check_trailing("state_b", b, 6)
    shape = batch_shape(state_a=a.shape[:-1], state_b=b.shape[:-1], mu=mu.shape)
    both = [jnp.broadcast_to(state.astype(float), (*shape, 6)) for state in (a, b)]
    states = jnp.stack(both).reshape(2, -1, 6)
    mu = jnp.broadcast_to(mu.astype(float), shape).reshape(1, -1, 1)
    root_mu = jnp.sqrt(jnp.where((mu > 0) & (mu < jnp.inf), mu, jnp.nan))
    states = jnp.concatenate([states[..., :3], states[..., 3:] / root_mu], -1)
    return _least_distance(states).reshape(shape).astype(a.dtype)


def moid_on_host(
    state_a: Float[np.ndarray, "n 6"],
    state_b: Float[np.ndarray, "n 6"],
    mu: Float[np.ndarray, "2 n"],
) -> Float[np.ndarray, " n"]:
    """Return the MOID of each pair of states, in NumPy. Each conic has a mu of its own."""
    states = np.stack([state_a, state_b]).astype(float)
    with np.errstate(all="ignore"):
        states[..., 3:] /= np.sqrt(mu)[..., None]
        blocks = np.array_split(states, states.shape[1] // (2 * _BLOCK) + 1, axis=1)
        found = [_nearest_points(np, cast(Array, block)) for block in blocks]
    return np.concatenate([nearest.distance for nearest in found])
