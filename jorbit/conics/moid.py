"""The search for the nearest points of two conics with one focus, in arithmetic that NumPy and JAX both run.

A point of a conic is named by t, the tangent of half its universal anomaly s: √a·tan(E/2) on an ellipse, with mu = 1.
Its place is then rational in t on every conic, and on a line through the centre too.

The distance can have four minima. A descent starts from each place on either conic near which one can lie: the
mutual nodes, the directions in which the two are equally far out, and the ends of their axes.

The minimum orbit intersection distance: how near two conics come, wherever the bodies are on them.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.plane import safe_sqrt
from jorbit.runtime.arguments import as_floats, batch_shape, check_trailing
from jorbit.runtime.compilation import compiled

Values = np.ndarray | Array
Carry = TypeVar("Carry")
Loop = Callable[[int, int, Callable[[Values, Carry], Carry], Carry], Carry]
"""`lax.fori_loop`, or its like on the host."""

# Steps from every start, and then from the best two on each conic. Chosen with experiments/moid.py.
_SCOUTING, _POLISHING = 6, 14
_TINY, _APOAPSIS = 1e-150, 1e50  # the second stands for an infinite t


class Shape(NamedTuple):
    """A conic in its own plane, with periapsis along x."""

    q: Values
    e: Values
    beta: Values
    """1/a."""
    root_p: Values


class Pair(NamedTuple):
    """Two conics, and the first one's axes P and Q in the frame of the second."""

    first: Shape
    second: Shape
    p_axis: list[Values]
    q_axis: list[Values]


class Nearest(NamedTuple):
    """The least distance, and the t of each end of it, counted from the conic's given state."""

    distance: Values
    first: Values
    second: Values


def _dot(x: list[Values], y: list[Values]) -> Values:
    return sum((a * b for a, b in zip(x[1:], y[1:], strict=False)), x[0] * y[0])


def _cross(x: list[Values], y: list[Values]) -> list[Values]:
    return [x[i - 2] * y[i - 1] - x[i - 1] * y[i - 2] for i in range(3)]


def _unit(xp: ModuleType, x: list[Values], otherwise: list[Values] | list[float]) -> list[Values]:
    size = xp.sqrt(_dot(x, x))
    return [
        xp.where(size > _TINY, a / (size + _TINY**2), b) for a, b in zip(x, otherwise, strict=True)
    ]


def _describe(xp: ModuleType, state: Values) -> tuple[Shape, list[list[Values]], Values]:
    """Return the shape of a state's conic, its axes P, Q and R, and the state's own t."""
    r, v = [state[..., k] for k in range(3)], [state[..., k] for k in range(3, 6)]
    distance, sigma = xp.sqrt(_dot(r, r)), _dot(r, v)
    out = [x / distance for x in r]
    # Taken from v itself, a small angular momentum would not be perpendicular to r.
    momentum = _cross(r, [a - sigma / distance * b for a, b in zip(v, out, strict=True)])
    p, beta = _dot(momentum, momentum), 2 / distance - _dot(v, v)
    spare = _unit(xp, [-out[1], out[0], 0 * p], [1.0, 0.0, 0.0])
    pole = _unit(xp, _cross(out, _unit(xp, _cross(momentum, out), spare)), spare)
    ahead, root_p = _cross(pole, out), xp.sqrt(p)
    eccentricity = [p / distance - 1, sigma * root_p / distance]
    e, (cos, sin) = xp.sqrt(_dot(eccentricity, eccentricity)), _unit(xp, eccentricity, [1.0, 0.0])
    axes = [
        [c * a + s * b for a, b in zip(out, ahead, strict=True)]
        for c, s in ((cos, -sin), (sin, cos))
    ]
    q = p / (1 + e)
    g1, g2 = e * sigma + beta * root_p * distance * sin, q - distance * cos
    far = beta * g2 > 1
    t = xp.where(far, g2, g1) / xp.where(far, g1 + 1 / _APOAPSIS, 2 - beta * g2)
    return Shape(q, e, beta, root_p), [*axes, pole], t


def universal_functions(t: Values, beta: Values) -> tuple[Values, Values, Values]:
    """Return G₀, G₁ and G₂ of the anomaly: cos E, √a·sin E and a·(1 − cos E) on an ellipse."""
    scale = 2 / (1 + beta * t * t)
    return scale - 1, scale * t, scale * t * t


def _curve(shape: Shape, t: Values) -> list[list[Values]]:
    """Return a point in the conic's plane, and its first two derivatives in s."""
    g0, g1, g2 = universal_functions(t, shape.beta)
    return [
        [shape.q - g2, shape.root_p * g1],
        [-g1, shape.root_p * g0],
        [-g0, -shape.beta * shape.root_p * g1],
    ]


def _first_curve(pair: Pair, t: Values) -> list[list[Values]]:
    return [
        [x * p + y * q for p, q in zip(pair.p_axis, pair.q_axis, strict=True)]
        for x, y in _curve(pair.first, t)
    ]


def _gap(a: list[Values], b: list[Values]) -> list[Values]:
    return [a[0] - b[0], a[1] - b[1], a[2]]


def _moved(xp: ModuleType, shape: Shape, t: Values, ds: Values) -> Values:
    """Return t after a step of about ds, by the addition theorem of the tangent."""
    return xp.clip((t + 0.5 * ds) / (1 - 0.5 * shape.beta * t * ds + _TINY), -_APOAPSIS, _APOAPSIS)


def _stride(xp: ModuleType, shape: Shape, reach: Values) -> Values:
    """Return the longest step in s: about a radian, for a point this far from the focus."""
    return xp.sqrt(reach / (1 + xp.abs(shape.beta) * reach))


def _newton(xp: ModuleType, slope: Values, curvature: Values, stride: Values) -> Values:
    """Return Newton's step to a minimum, or a whole stride downhill if that is longer or there is none."""
    return -slope * stride / (xp.maximum(curvature * stride, abs(slope)) + _TINY)


def _projected(
    xp: ModuleType, shape: Shape, point: list[Values], t: Values, stride: Values
) -> Values:
    """Return t after a step towards the point of the conic that is nearest to `point`."""
    t = xp.copysign(t, point[1])
    place, along, bend = _curve(shape, t)
    gap = _gap(point, place)
    return _moved(
        xp, shape, t, _newton(xp, -_dot(along, gap), _dot(along, along) - _dot(bend, gap), stride)
    )


def _descend(
    xp: ModuleType, pair: Pair, t: Values, u: Values, caution: Values
) -> tuple[Values, Values]:
    """Take Newton's step along the first conic, while the second's point follows as the nearest to it."""
    a, a1, a2 = _first_curve(pair, t)
    reach = xp.sqrt(_dot(a, a))
    stride = _stride(xp, pair.second, reach + pair.second.q)
    u = _projected(xp, pair.second, a, u, stride)
    b, b1, b2 = _curve(pair.second, u)
    gap, coupling = _gap(a, b), _dot(b1, a1)
    stiffness = xp.maximum(_dot(b1, b1) - _dot(b2, gap), 0.01 * _dot(b1, b1)) + _TINY
    follow, lag = coupling / stiffness, _dot(b1, gap)
    curvature = _dot(a1, a1) + _dot(a2, gap) - coupling * follow
    ds = _newton(
        xp, _dot(a1, gap) - follow * lag, curvature, caution * _stride(xp, pair.first, reach)
    )
    return _moved(xp, pair.first, t, ds), _moved(
        xp, pair.second, u, _newton(xp, -lag - coupling * ds, stiffness, stride)
    )


def _separation(pair: Pair, t: Values, u: Values) -> Values:
    gap = _gap(_first_curve(pair, t)[0], _curve(pair.second, u)[0])
    return _dot(gap, gap)


def _towards(xp: ModuleType, shape: Shape, cos: Values, sin: Values) -> Values:
    """Return t in a direction from the focus. Beyond an asymptote, return a point some way along it."""
    t = xp.sqrt(shape.q / (1 + shape.e) * (1 - cos + 1e-12) / (1 + cos + 1e-12))
    beyond = -shape.beta * t * t > 0.9999
    return xp.copysign(xp.where(beyond, 0.9 / xp.sqrt(xp.abs(shape.beta) + _TINY), t), sin)


def _starts(xp: ModuleType, pair: Pair) -> tuple[Values, Values]:
    """Return points of the first conic along its first axis, and points of the second near them."""
    first, second, p_axis, q_axis = pair
    node = _unit(xp, [q_axis[2], -p_axis[2]], [0.0, 1.0])
    # A conic is r + e·x = p, so the two are equally far out in the directions n with w·n = p₂ − p₁.
    p1, p2 = first.root_p**2, second.root_p**2
    w = [p1 * second.e * p_axis[0] - p2 * first.e, p1 * second.e * q_axis[0]]
    cos = xp.clip((p2 - p1) / (xp.sqrt(_dot(w, w)) + _TINY), -1, 1)
    sin, (x, y) = xp.sqrt(1 - cos * cos), _unit(xp, w, [1.0, 0.0])
    level = [[cos * x - s * y, cos * y + s * x] for s in (sin, -sin)]
    apse = _unit(xp, [p_axis[0], q_axis[0]], [1.0, 0.0])
    directions = [node, [-node[0], -node[1]], *level, apse, [-apse[0], -apse[1]]]
    t = _towards(xp, first, *map(xp.concatenate, zip(*directions, strict=True)))

    # The point in the same direction is near on a round conic, and that at the same distance on a thin one.
    point = _first_curve(pair, t)[0]
    reach = xp.sqrt(_dot(point[:2], point[:2]))
    g2 = xp.maximum(reach - second.q, 0) / (second.e + _TINY)
    level_u = xp.copysign(
        xp.sqrt(g2 / xp.maximum(2 - second.beta * g2, 1e-4 * xp.abs(second.beta) * g2 + _TINY)),
        point[1],
    )
    radial_u = _towards(xp, second, point[0] / (reach + _TINY), point[1])
    u = xp.where(_separation(pair, t, level_u) < _separation(pair, t, radial_u), level_u, radial_u)
    return t, u


def _best(xp: ModuleType, squares: Values, *values: Values) -> list[Values]:
    """Return the squares and the values at the least of the squares along the first axis."""
    best = [x[0] for x in (squares, *values)]
    for k in range(1, len(squares)):
        better = (squares[k] < best[0]) | xp.isnan(best[0])
        best = [
            xp.where(better, x[k], old) for x, old in zip((squares, *values), best, strict=True)
        ]
    return best


def nearest_points(xp: ModuleType, loop: Loop, states: Values) -> Nearest:
    """Search the conics of the states (2, n, 6), in units that make mu 1. `xp` is NumPy or `jax.numpy`."""
    # Along the first axis, each conic takes its turn as the first of the pair.
    shape, axes, own = _describe(xp, states)
    other, frame = tree.map(lambda x: x[::-1], (shape, axes))
    pair = Pair(
        shape, other, *([_dot(axis, direction) for direction in frame] for axis in axes[:2])
    )

    def settle(pair: Pair, t: Values, u: Values, steps: int) -> tuple[Values, Values, Values]:
        # The stride shrinks, so that a descent cannot leap to and fro over a minimum.
        t, u = loop(
            0,
            steps,
            lambda k, points: _descend(xp, pair, points[0], points[1], 1 / (1 + 0.5 * k)),
            (t, u),
        )
        point = _first_curve(pair, t)[0]
        u = _projected(
            xp,
            pair.second,
            point,
            u,
            _stride(xp, pair.second, xp.sqrt(_dot(point, point)) + pair.second.q),
        )
        return _separation(pair, t, u), t, u

    wide = tree.map(lambda x: x[None], pair)
    scouts = settle(wide, *_starts(xp, wide), _SCOUTING)
    # Conics that nearly touch have twin minima, which only the last digits tell apart. Twin starts are kept apart.
    _, t, u = _best(xp, *(x.reshape(3, 2, *x.shape[1:]) for x in scouts))
    squares, t, u = _best(xp, *settle(wide, t, u, _POLISHING))
    squares, t, u = _best(xp, squares, xp.stack([t[0], u[1]]), xp.stack([u[0], t[1]]))
    t, u = (
        _moved(xp, Shape(*(x[k] for x in shape)), end, -2 * own[k]) for k, end in enumerate((t, u))
    )
    return Nearest(xp.sqrt(squares), t, u)


# The pairs searched at once on a CPU: few enough that the search stays in its cache.
_BLOCK = 512


def _search(states: Float[Array, "2 n 6"]) -> Float[Array, "3 n"]:
    """Return the fields of `Nearest`."""

    def search(states: Array) -> Array:
        return jnp.stack(nearest_points(jnp, lax.fori_loop, states))  # type: ignore[arg-type]

    n = states.shape[1]
    if n <= _BLOCK or jax.default_backend() != "cpu":
        return search(states)
    blocks = jnp.pad(states, [(0, 0), (0, -n % _BLOCK), (0, 0)]).reshape(2, -1, _BLOCK, 6)
    return lax.map(search, blocks.swapaxes(0, 1)).swapaxes(0, 1).reshape(3, -1)[:, :n]


def _conics_curve(states: Array, t: Array) -> tuple[Array, Array, Array]:
    """Return the point at t from a state, and its two derivatives in the anomaly. No element is singular here."""
    r, v = states[..., :3], states[..., 3:]
    distance, sigma = jnp.linalg.norm(r, axis=-1, keepdims=True), jnp.sum(r * v, -1, keepdims=True)
    beta = 2 / distance - jnp.sum(v * v, -1, keepdims=True)
    g0, g1, g2 = universal_functions(t[..., None], beta)
    along, bend = distance * v, sigma * v - r / distance
    return r + g1 * along + g2 * bend, g0 * along + g1 * bend, g0 * bend - beta * g1 * along


def _near_minimum(states: Array, t: Float[Array, "2 n"]) -> Float[Array, " n"]:
    """Return the least distance to second order in the states, given the ends t of it at their present values."""
    places, along, bend = _conics_curve(states, t)
    gaps = places - places[::-1]
    slope = jnp.sum(gaps * along, -1)
    own, coupling = lax.stop_gradient(
        (jnp.sum(along * along + gaps * bend, -1), jnp.sum(along[0] * along[1], -1))
    )
    # The slopes are zero, so what Newton's step would gain counts only in the second derivative.
    slope -= lax.stop_gradient(slope)
    determinant = own[0] * own[1] - coupling**2
    gain = own[1] * slope[0] ** 2 + 2 * coupling * slope[0] * slope[1] + own[0] * slope[1] ** 2
    isolated = determinant > 1e-14 * coupling**2
    return safe_sqrt(
        jnp.sum(gaps[0] ** 2, -1)
        - jnp.where(isolated, gain, 0) / jnp.where(isolated, determinant, 1)
    )


@jax.custom_jvp
def _least_distance(states: Float[Array, "2 n 6"]) -> Float[Array, " n"]:
    return _search(states)[0]


@_least_distance.defjvp
def _least_distance_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = _search(lax.stop_gradient(primals[0]))
    value, change = jax.jvp(lambda states: _near_minimum(states, found[1:]), primals, tangents)
    return found[0] + (value - lax.stop_gradient(value)), change


@compiled
def moid(state_a: ArrayLike, state_b: ArrayLike, mu: ArrayLike) -> Float[Array, "..."]:
    """Return the least distance between the conics of two states: their minimum orbit intersection distance.

    Args:
        state_a, state_b: positions and velocities, (..., 6), about one centre and in any consistent units.
        mu: its gravitational parameter, (...).

    The leading axes broadcast. Any conic will do, and the work is the same for each pair. Where two minima tie, the
    derivative is that of one of them. A row with mu ≤ 0, a zero position or a value that is not finite gives NaN.
    """
    a, b, mu = as_floats(state_a, state_b, mu)
    check_trailing("state_a", a, 6)
    check_trailing("state_b", b, 6)
    shape = batch_shape(state_a=a.shape[:-1], state_b=b.shape[:-1], mu=mu.shape)
    states = jnp.stack([jnp.broadcast_to(x.astype(float), (*shape, 6)) for x in (a, b)]).reshape(
        2, -1, 6
    )
    mu = jnp.broadcast_to(mu.astype(float), shape).reshape(1, -1, 1)
    speed = jnp.sqrt(jnp.where((mu > 0) & (mu < jnp.inf), mu, jnp.nan))
    states = jnp.concatenate([states[..., :3], states[..., 3:] / speed], -1)
    return _least_distance(states).reshape(shape).astype(a.dtype)


def moid_on_host(
    state_a: Float[np.ndarray, "n 6"],
    state_b: Float[np.ndarray, "n 6"],
    mu: Float[np.ndarray, "2 n"],
) -> Float[np.ndarray, " n"]:
    """Return `moid` by the same search in NumPy, which compiles nothing. Each conic has a mu of its own."""

    def loop(first: int, last: int, step: Callable[[Values, Carry], Carry], carry: Carry) -> Carry:
        for k in range(first, last):
            carry = step(np.array(k), carry)
        return carry

    states = np.stack([state_a, state_b]).astype(float)
    with np.errstate(all="ignore"):
        states[..., 3:] /= np.sqrt(mu)[..., None]
        parts = np.array_split(states, states.shape[1] // (2 * _BLOCK) + 1, axis=1)
        return np.concatenate([nearest_points(np, loop, part).distance for part in parts])
