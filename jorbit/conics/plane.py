"""Motion in the orbit's own plane, from periapsis, and the orientation of that plane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.kepler import solve_kepler, solve_kepler_hyperbolic
from jorbit.conics.universal import Invariants, solve, variation
from jorbit.runtime.arguments import align
from jorbit.runtime.compilation import compiled, isolated
from jorbit.runtime.components import combine, join


class PlaneState(NamedTuple):
    """A position and velocity in the orbit's plane, with ξ towards periapsis."""

    xi: Array
    eta: Array
    xi_rate: Array
    eta_rate: Array


def safe_sqrt(x: Array) -> Array:
    """Return √x, with the derivative 0 at x = 0, where an infinite one would spread NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.custom_jvp
def _from_periapsis(e: Array, tau: Array) -> tuple[Array, Array]:
    """Return Levi-Civita's a and b at the time τ after periapsis, with q and mu both 1."""

    def as_complex(e: Array, tau: Array) -> Array:
        # Going through a state would round the energy 1 − e, which decides a comet's period.
        a, b = solve(sigma=jnp.zeros_like(e), p=1 + e, beta=1 - e, tau=tau)
        return jax.lax.complex(a, b)

    pair = isolated(as_complex, e, tau)
    return pair.real, pair.imag


@_from_periapsis.defjvp
def _from_periapsis_jvp(
    primals: tuple, tangents: tuple
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    e, tau = primals
    d_e, d_tau = tangents
    a, b = _from_periapsis(e, tau)
    zero = jnp.zeros_like(e)
    orbit = Invariants(sigma=zero, p=1 + e, m=1 + zero)
    change = Invariants(sigma=zero, p=d_e, m=zero)
    return (a, b), variation(a, b, orbit, tau, change, d_tau)


def cometary_motion(
    q: Array, e: Array, dt: Array, mu: Array, *, through_circle: bool = False
) -> PlaneState:
    """Return the motion at dt after periapsis, smooth in e.

    q = 0 with e = 1 is the line of zero energy. `through_circle` admits −1 < e < 0, for which the
    same formulas start from the apoapsis.
    """
    line = (q == 0) & (e == 1)
    allowed = e > -1 if through_circle else e >= 0
    q = jnp.where(line, 1, jnp.where(allowed, q, jnp.nan))
    speed = jnp.sqrt(jnp.where(mu > 0, mu, jnp.nan) / q)
    p = 1 + e
    a, b = _from_periapsis(e, dt * speed / q)
    r = a * a + p * b * b
    on_conic = PlaneState(
        xi=q * (a * a - p * b * b),
        eta=q * jnp.sqrt(p) * 2 * a * b,
        xi_rate=speed * -2 * a * b / r,
        eta_rate=speed * jnp.sqrt(p) * (a * a - (1 - e) * b * b) / r,
    )
    # On the line, r³ = 9·mu·t²/2.
    since = jnp.where(line, dt, 1)
    distance = jnp.cbrt(4.5 * speed**2 * since**2)
    on_line = PlaneState(-distance, 0 * distance, -2 / 3 * distance / since, 0 * distance)
    return PlaneState(*(jnp.where(line, x, y) for x, y in zip(on_line, on_conic, strict=True)))


def keplerian_motion(a: Array, e: Array, mean_anomaly: Array, mu: Array) -> PlaneState:
    """Return the motion on an ellipse (a > 0) or a hyperbola (a < 0); on a line if e = 1."""
    bound = a > 0
    # Each solver gets harmless values for the other's rows, which keeps NaN out of the gradients.
    # Half angles keep cos E − e from cancelling near e = 1.
    half_e = solve_kepler(jnp.where(bound, mean_anomaly, 1), jnp.where(bound, e, 0)) / 2
    half_h = solve_kepler_hyperbolic(jnp.where(bound, 1, mean_anomaly), jnp.where(bound, 2, e)) / 2
    sine = jnp.where(bound, jnp.sin(half_e), jnp.sinh(half_h))
    cosine = jnp.where(bound, jnp.cos(half_e), jnp.cosh(half_h))
    sign = jnp.sign(a)
    # The periapsis distance and the semi-minor axis, in units of |a|.
    q = sign * (1 - e)
    minor = safe_sqrt(sign * (1 - e) * (1 + e))
    speed = jnp.sqrt(mu / abs(a)) / (q + 2 * e * sine**2)
    return PlaneState(
        xi=abs(a) * (q - 2 * sine**2),
        eta=abs(a) * minor * 2 * sine * cosine,
        xi_rate=speed * -2 * sine * cosine,
        eta_rate=speed * minor * (1 - 2 * sign * sine**2),
    )


def _axes(i: Array, node: Array, peri: Array) -> tuple[list[Array], list[Array], list[Array]]:
    """Return the orbit's axes: P towards periapsis, Q a quarter turn on, and the pole R."""
    toward_node = [jnp.cos(node), jnp.sin(node), jnp.zeros_like(node)]
    ahead = [-jnp.sin(node) * jnp.cos(i), jnp.cos(node) * jnp.cos(i), jnp.sin(i)]
    p_axis = combine(jnp.cos(peri), toward_node, jnp.sin(peri), ahead)
    q_axis = combine(-jnp.sin(peri), toward_node, jnp.cos(peri), ahead)
    pole = [jnp.sin(i) * jnp.sin(node), -jnp.sin(i) * jnp.cos(node), jnp.cos(i)]
    return p_axis, q_axis, pole


def equinoctial_axes(h: Array, k: Array) -> tuple[list[Array], list[Array]]:
    """Return the directions of the longitudes 0 and 90°, for h + ik = tan(i/2)·exp(i·node)."""
    scale = 1 / (1 + h * h + k * k)
    first = (1 + h * h - k * k, 2 * h * k, -2 * k)
    second = (2 * h * k, 1 - h * h + k * k, 2 * h)
    return [scale * x for x in first], [scale * x for x in second]


def to_space(motion: PlaneState, i: Array, node: Array, peri: Array) -> Float[Array, "... 6"]:
    """Return the state in space of a motion in the plane that has this orientation."""
    p_axis, q_axis, _ = _axes(i, node, peri)
    position = combine(motion.xi, p_axis, motion.eta, q_axis)
    velocity = combine(motion.xi_rate, p_axis, motion.eta_rate, q_axis)
    return join([*position, *velocity])


@compiled
def orientation(i: ArrayLike, node: ArrayLike, peri: ArrayLike) -> Float[Array, "... 3 3"]:
    """Return the rotation Z(node)·X(i)·Z(peri) from the orbit's own axes to space.

    Its columns are P (toward periapsis), Q, and R (the orbit's pole).
    """
    return join([join(axis) for axis in _axes(*align(i=i, node=node, peri=peri))])


@compiled
def orbital_coordinates(
    q: ArrayLike, e: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, Array]:
    """Return ξ = r cos ν and η = r sin ν at the time `dt` after periapsis, on any conic."""
    motion = cometary_motion(*align(q=q, e=e, dt=dt, mu=mu))
    return motion.xi, motion.eta


@compiled
def polar_coordinates(
    q: ArrayLike, e: ArrayLike, peri: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, Array, Array]:
    """Return the distance r, the true anomaly ν and the argument of latitude u = ν + peri.

    `dt` is the time after periapsis, and ν lies in [−π, π].
    """
    q, e, peri, dt, mu = align(q=q, e=e, peri=peri, dt=dt, mu=mu)
    xi, eta, _, _ = cometary_motion(q, e, dt, mu)
    anomaly = jnp.arctan2(eta, xi)
    return jnp.hypot(xi, eta), anomaly, anomaly + peri
