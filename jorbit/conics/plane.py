"""Motion in the orbit's own plane, from periapsis, and the orientation of that plane."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.kepler import solve_kepler, solve_kepler_hyperbolic
from jorbit.conics.universal import Invariants, solve, variation
from jorbit.runtime.arguments import align
from jorbit.runtime.compilation import compiled, isolated
from jorbit.runtime.components import combine, join

PlaneState = tuple[Array, Array, Array, Array]  # ξ, η and their rates


def safe_sqrt(x: Array) -> Array:
    """Return √x, with the derivative 0 at x = 0, where an infinite one would spread NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


@jax.custom_jvp
def _from_periapsis(e: Array, tau: Array) -> tuple[Array, Array]:
    # Going through a state would round the energy 1 − e, which decides a comet's period.
    pair = isolated(
        lambda e, tau: jax.lax.complex(*solve(jnp.zeros_like(e), 1 + e, 1 - e, tau)), e, tau
    )
    return pair.real, pair.imag


@_from_periapsis.defjvp
def _from_periapsis_jvp(
    primals: tuple, tangents: tuple
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (e, tau), (d_e, d_tau), (a, b) = primals, tangents, _from_periapsis(*primals)
    zero = jnp.zeros_like(e)
    return (a, b), variation(
        a, b, Invariants(zero, 1 + e, 1 + zero), tau, Invariants(zero, d_e, zero), d_tau
    )


def cometary_motion(
    q: Array, e: Array, dt: Array, mu: Array, *, through_circle: bool = False
) -> PlaneState:
    """Return the motion at dt after periapsis, smooth in e. q = 0 with e = 1 is the line of zero energy.

    `through_circle` admits −1 < e < 0, for which the same formulas start from the apoapsis.
    """
    line = (q == 0) & (e == 1)
    q = jnp.where(line, 1, jnp.where(e > -1 if through_circle else e >= 0, q, jnp.nan))
    speed, p = jnp.sqrt(jnp.where(mu > 0, mu, jnp.nan) / q), 1 + e
    a, b = _from_periapsis(e, dt * speed / q)
    r = a * a + p * b * b
    conic = (
        q * (a * a - p * b * b),
        q * jnp.sqrt(p) * 2 * a * b,
        speed * -2 * a * b / r,
        speed * jnp.sqrt(p) * (a * a - (1 - e) * b * b) / r,
    )
    since = jnp.where(line, dt, 1)
    distance = jnp.cbrt(4.5 * speed**2 * since**2)
    falling = -distance, 0 * distance, -2 / 3 * distance / since, 0 * distance
    xi, eta, xi_rate, eta_rate = (
        jnp.where(line, x, y) for x, y in zip(falling, conic, strict=True)
    )
    return xi, eta, xi_rate, eta_rate


def keplerian_motion(a: Array, e: Array, mean_anomaly: Array, mu: Array) -> PlaneState:
    """Return the motion on an ellipse (a > 0) or a hyperbola (a < 0). With e = 1 it is rectilinear."""
    bound = a > 0
    eccentric = solve_kepler(jnp.where(bound, mean_anomaly, 1), jnp.where(bound, e, 0)) / 2
    hyperbolic = (
        solve_kepler_hyperbolic(jnp.where(bound, 1, mean_anomaly), jnp.where(bound, 2, e)) / 2
    )
    # Half angles keep cos E − e from cancelling near e = 1.
    sine = jnp.where(bound, jnp.sin(eccentric), jnp.sinh(hyperbolic))
    cosine = jnp.where(bound, jnp.cos(eccentric), jnp.cosh(hyperbolic))
    sign = jnp.sign(a)
    q, minor = sign * (1 - e), safe_sqrt(sign * (1 - e) * (1 + e))
    speed = jnp.sqrt(mu / abs(a)) / (q + 2 * e * sine**2)
    return (
        abs(a) * (q - 2 * sine**2),
        abs(a) * minor * 2 * sine * cosine,
        speed * -2 * sine * cosine,
        speed * minor * (1 - 2 * sign * sine**2),
    )


def _axes(i: Array, node: Array, peri: Array) -> tuple[list[Array], list[Array], list[Array]]:
    toward_node = [jnp.cos(node), jnp.sin(node), jnp.zeros_like(node)]
    ahead = [-jnp.sin(node) * jnp.cos(i), jnp.cos(node) * jnp.cos(i), jnp.sin(i)]
    return (
        combine(jnp.cos(peri), toward_node, jnp.sin(peri), ahead),
        combine(-jnp.sin(peri), toward_node, jnp.cos(peri), ahead),
        [jnp.sin(i) * jnp.sin(node), -jnp.sin(i) * jnp.cos(node), jnp.cos(i)],
    )


def to_space(motion: PlaneState, i: Array, node: Array, peri: Array) -> Float[Array, "... 6"]:
    """Return the state ξP + ηQ, with its velocity."""
    (xi, eta, xi_rate, eta_rate), (p, q, _) = motion, _axes(i, node, peri)
    return join(combine(xi, p, eta, q) + combine(xi_rate, p, eta_rate, q))


@compiled
def orientation(i: ArrayLike, node: ArrayLike, peri: ArrayLike) -> Float[Array, "... 3 3"]:
    """Return Z(node)·X(i)·Z(peri). Its columns are P (toward periapsis), Q, and R (the orbit's pole)."""
    return join([join(axis) for axis in _axes(*align(i=i, node=node, peri=peri))])


@compiled
def orbital_coordinates(
    q: ArrayLike, e: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, Array]:
    """Return ξ = r cos ν and η = r sin ν at the time `dt` after periapsis, on any conic."""
    return cometary_motion(*align(q=q, e=e, dt=dt, mu=mu))[:2]


@compiled
def polar_coordinates(
    q: ArrayLike, e: ArrayLike, peri: ArrayLike, dt: ArrayLike, mu: ArrayLike
) -> tuple[Array, Array, Array]:
    """Return the distance r, the true anomaly ν in [−π, π] and the argument of latitude u = ν + peri."""
    q, e, peri, dt, mu = align(q=q, e=e, peri=peri, dt=dt, mu=mu)
    xi, eta, _, _ = cometary_motion(q, e, dt, mu)
    anomaly = jnp.arctan2(eta, xi)
    return jnp.hypot(xi, eta), anomaly, anomaly + peri
