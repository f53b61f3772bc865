"""Orbital elements, to and from states. Angles are in radians.

A circle has peri = 0, and an orbit in the reference plane has node = 0; the next angle takes up the rest.
"""

import abc
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.covariance import transform
from jorbit.conics.geometry import (
    Conic,
    conic_of,
    eccentricity,
    negligible,
    safe_arctan2,
    time_since_periapsis,
)
from jorbit.conics.plane import cometary_motion, keplerian_motion, safe_sqrt, to_space
from jorbit.conics.propagation import propagate
from jorbit.conversions import in_unit, is_plain
from jorbit.runtime.arguments import align, as_floats, check_trailing
from jorbit.runtime.compilation import compiled, is_traced
from jorbit.runtime.components import combine, cross, dot, join, split


def _columns(function: Callable[..., Array], *inputs: Array) -> Array:
    """Return the derivative of a row-by-row function with respect to each input, along a new last axis."""
    inputs = tuple(jnp.broadcast_arrays(*inputs))

    def along(unit: Array) -> Array:
        return jax.jvp(
            function, inputs, tuple(jnp.ones_like(x) * u for x, u in zip(inputs, unit, strict=True))
        )[1]

    return jax.vmap(along, out_axes=-1)(jnp.eye(len(inputs), dtype=inputs[0].dtype))


def _as_covariance(covariance: ArrayLike) -> Array:
    (matrix,) = as_floats(in_unit(covariance, "", "covariance"))
    check_trailing("covariance", matrix, 6, 6)
    return matrix


class Elements(abc.ABC):
    """What the element sets share. Each is a pytree of arrays that broadcast together.

    Jacobians and covariances refer to the first six fields, in order.
    """

    @abc.abstractmethod
    def to_state(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
        """Return the state at the time t."""

    @classmethod
    @abc.abstractmethod
    def from_state(cls, state: ArrayLike, t: ArrayLike, mu: ArrayLike) -> Self:
        """Return the elements of a body that has this state at the time t."""

    def __iter__(self) -> Iterator[Array]:
        return iter(vars(self).values())

    @compiled
    def period(self, mu: ArrayLike) -> Float[Array, "..."]:
        """Return the time of one revolution, which is infinite on an open orbit."""
        a, mu = align(a=self.a, mu=mu)  # type: ignore[attr-defined]
        is_open = (a < 0) | (a == jnp.inf)
        a = jnp.where(is_open, 1, a)
        return jnp.where(is_open, jnp.inf, 2 * math.pi * a * jnp.sqrt(a / mu))

    @compiled
    def _derivatives(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6 7"]:
        *fields, t, mu = align(**vars(self), t=t, mu=mu)
        return _columns(
            lambda *x: type(self)(*x[:6], *fields[6:]).to_state(t, x[6]), *fields[:6], mu
        )

    def sensitivity(self, t: ArrayLike, mu: ArrayLike) -> dict[str, Float[Array, "... 6"]]:
        """Return the derivative of the state at t with respect to each element and to mu, by name."""
        return dict(
            zip([*list(vars(self))[:6], "mu"], split(self._derivatives(t, mu)), strict=True)
        )

    def to_state_jacobian(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6 6"]:
        """Return ∂state/∂elements at the time t."""
        return self._derivatives(t, mu)[..., :6]

    def to_state_covariance(
        self, covariance: ArrayLike, t: ArrayLike, mu: ArrayLike
    ) -> Float[Array, "... 6 6"]:
        """Return the covariance of the state at t, from that of the elements."""
        return transform(self.to_state_jacobian(t, mu), _as_covariance(covariance))

    @classmethod
    def from_state_jacobian(
        cls, state: ArrayLike, t: ArrayLike, mu: ArrayLike
    ) -> Float[Array, "... 6 6"]:
        """Return ∂elements/∂state. An element that is fixed by convention has a row of zeros."""
        return _from_state_jacobian(jax.tree_util.Partial(cls.from_state), state, t, mu)

    @classmethod
    def from_state_covariance(
        cls, state: ArrayLike, covariance: ArrayLike, t: ArrayLike, mu: ArrayLike
    ) -> Float[Array, "... 6 6"]:
        """Return the covariance of the elements, from that of the state.

        An element that has no derivative, such as e or peri on a circle, has NaN, with a warning.
        """
        jacobian = cls.from_state_jacobian(state, t, mu)
        singular = (jacobian == 0).all(-1)
        if not is_traced(singular) and singular.any():
            warnings.warn(
                f"Some {cls.__name__} elements have no derivative on a circle, in the reference plane or on a "
                "line, so their covariance is NaN. Equinoctial elements hold the first two.",
                stacklevel=2,
            )
        result = transform(jacobian, _as_covariance(covariance))
        unknown = singular[..., :, None] | singular[..., None, :]
        return jnp.where(jnp.broadcast_to(unknown, result.shape), jnp.nan, result)


@compiled
def _from_state_jacobian(
    from_state: Callable, state: ArrayLike, t: ArrayLike, mu: ArrayLike
) -> Array:
    state, t, mu = align(state=state, t=t, mu=mu)
    return _columns(lambda *x: join(list(from_state(join(x), t, mu))[:6]), *split(state))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cometary(Elements):
    """Periapsis distance, eccentricity, inclination, node, argument of periapsis and time of periapsis.

    These are smooth through e = 1. With q = 0 and e = 1 they hold the rectilinear orbit of zero energy.
    `from_state` gives the periapsis nearest to t. They are smooth through e = 0 too, so an optimiser may cross it:
    for −1 < e < 0 the orbit has the eccentricity −e, and q, peri and tp refer to its apoapsis.
    """

    q: ArrayLike
    e: ArrayLike
    i: ArrayLike
    node: ArrayLike
    peri: ArrayLike
    tp: ArrayLike

    @property
    def a(self) -> Float[Array, "..."]:
        """The semi-major axis: negative on a hyperbola, and infinite on a parabola."""
        return _semi_major_axis(self.q, 1 - jnp.asarray(in_unit(self.e, "", "e")))

    @compiled
    def to_state(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
        q, e, i, node, peri, tp, t, mu = align(**vars(self), t=t, mu=mu)
        return to_space(cometary_motion(q, e, t - tp, mu, through_circle=True), i, node, peri)

    @staticmethod
    @compiled
    def from_state(state: ArrayLike, t: ArrayLike, mu: ArrayLike) -> "Cometary":
        state, t, mu = align(state=state, t=t, mu=mu)
        conic = conic_of(state, mu)
        e, angles, since = _classical(conic)
        q, e, _ = _reconcile(conic, e, exact_line=False)
        return Cometary(
            *jnp.broadcast_arrays(q * conic.length, e, *angles, t - since * conic.duration)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keplerian(Elements):
    """Semi-major axis, eccentricity, the three angles, and the mean anomaly at an epoch.

    A hyperbola has a < 0. With e = 1 the orbit is rectilinear. `from_state` gives an ellipse a mean anomaly
    in [−π, π], which keeps the digits of a comet on its way in.
    """

    a: ArrayLike
    e: ArrayLike
    i: ArrayLike
    node: ArrayLike
    peri: ArrayLike
    mean_anomaly: ArrayLike
    epoch: ArrayLike = 0.0

    @compiled
    def to_state(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
        a, e, i, node, peri, mean_anomaly, epoch, t, mu = align(**vars(self), t=t, mu=mu)
        motion = jnp.sqrt(jnp.where(mu > 0, mu, jnp.nan) / abs(a)) / abs(a)
        return to_space(
            keplerian_motion(a, e, mean_anomaly + motion * (t - epoch), mu), i, node, peri
        )

    @staticmethod
    @compiled
    def from_state(state: ArrayLike, t: ArrayLike, mu: ArrayLike) -> "Keplerian":
        state, t, mu = align(state=state, t=t, mu=mu)
        conic = conic_of(state, mu)
        e, angles, since = _classical(conic)
        _, e, beta = _reconcile(conic, e, exact_line=True)
        return Keplerian(
            *jnp.broadcast_arrays(conic.length / beta, e, *angles, since * abs(beta) ** 1.5, t)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Equinoctial(Elements):
    """The modified equinoctial elements, smooth at e = 0, e = 1 and i = 0. They cannot hold a line.

    p is the semi-latus rectum, f + ig = e·exp(i(node + peri)), h + ik = tan(i/2)·exp(i·node), and
    `longitude` is node + peri + ν at the epoch.
    """

    p: ArrayLike
    f: ArrayLike
    g: ArrayLike
    h: ArrayLike
    k: ArrayLike
    longitude: ArrayLike
    epoch: ArrayLike = 0.0

    @property
    def a(self) -> Float[Array, "..."]:
        """The semi-major axis: negative on a hyperbola, and infinite on a parabola."""
        f, g = jnp.asarray(in_unit(self.f, "", "f")), jnp.asarray(in_unit(self.g, "", "g"))
        return _semi_major_axis(self.p, 1 - f * f - g * g)

    @compiled
    def to_state(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
        p, f, g, h, k, longitude, epoch, t, mu = align(**vars(self), t=t, mu=mu)
        first, second = _equinoctial_axes(h, k)
        cos, sin, speed = jnp.cos(longitude), jnp.sin(longitude), jnp.sqrt(mu / p)
        ratio = 1 + f * cos + g * sin
        r = p / jnp.where(
            ratio > 0, ratio, jnp.nan
        )  # else the longitude lies beyond a hyperbola's asymptotes
        velocity = combine(-speed * (g + sin), first, speed * (f + cos), second)
        return propagate(join(combine(r * cos, first, r * sin, second) + velocity), t - epoch, mu)

    @staticmethod
    @compiled
    def from_state(state: ArrayLike, t: ArrayLike, mu: ArrayLike) -> "Equinoctial":
        state, t, mu = align(state=state, t=t, mu=mu)
        conic = conic_of(state, mu)
        x, y, z = conic.pole
        # At i = 180° exactly, tan(i/2) is infinite: tilt by less than a rounding.
        tilt = jnp.finfo(y.dtype).eps / 4
        y = jnp.where((z < 0) & (abs(x) + abs(y) < tilt), -tilt, y)
        above = jnp.where(z < 0, (x * x + y * y) / (1 + abs(z)), 1 + z)
        h, k = -y / above, x / above
        cos, sin = (dot(conic.direction, axis) for axis in _equinoctial_axes(h, k))
        radial, ahead = conic.p - 1, -conic.sigma * jnp.sqrt(conic.p)
        f, g = radial * cos - ahead * sin, radial * sin + ahead * cos
        return Equinoctial(
            *jnp.broadcast_arrays(
                conic.p * conic.length, f, g, h, k, _wrap(jnp.arctan2(sin, cos)), t
            )
        )


def _semi_major_axis(length: ArrayLike, share: Array) -> Array:
    """Return the a of which `length` is this share. A length that has a unit keeps it."""
    if not is_plain(length):
        with np.errstate(divide="ignore"):
            return length / np.asarray(share)  # type: ignore[return-value]
    length, share = align(length=length, share=share)
    return jnp.where(share == 0, jnp.inf, length / jnp.where(share == 0, 1, share))


def _equinoctial_axes(h: Array, k: Array) -> tuple[list[Array], list[Array]]:
    scale = 1 / (1 + h * h + k * k)
    first, second = (1 + h * h - k * k, 2 * h * k, -2 * k), (2 * h * k, 1 - h * h + k * k, 2 * h)
    return [scale * x for x in first], [scale * x for x in second]


def _wrap(angle: Array) -> Array:
    """Return the angle in [0, 2π), keeping one that is zero but for rounding at 0."""
    angle = jnp.remainder(angle, 2 * math.pi)
    return angle - lax.stop_gradient(jnp.where(negligible(angle - 2 * math.pi), angle, 0))


def _classical(conic: Conic) -> tuple[Array, tuple[Array, Array, Array], Array]:
    """Return e, the angles (i, node, peri), and the scaled time since periapsis."""
    x, y, z = conic.pole
    sin_i, e = safe_sqrt(x * x + y * y), eccentricity(conic)
    node = safe_arctan2(x, -y, negligible(sin_i, 1 / 4))
    toward_node = [jnp.cos(node), jnp.sin(node), jnp.zeros_like(node)]
    latitude = jnp.arctan2(
        dot(conic.direction, cross(conic.pole, toward_node)), dot(conic.direction, toward_node)
    )
    anomaly = safe_arctan2(conic.sigma * safe_sqrt(conic.p), conic.p - 1, e == 0)
    angles = jnp.arctan2(sin_i, z), _wrap(node), jnp.where(e == 0, 0, _wrap(latitude - anomaly))
    return e, angles, jnp.where(e == 0, latitude, time_since_periapsis(conic, e))


def _reconcile(conic: Conic, e: Array, *, exact_line: bool) -> tuple[Array, Array, Array]:
    """Return q, e and β = 1/a such that 1 − e = qβ holds for the rounded e.

    Near e = 1 that rounding is a large part of 1 − e, and it must fall on q or on β. Put it where it moves the
    state least: on β for a comet, and on q for a nearly rectilinear orbit. `exact_line` is for Keplerian
    elements, where e = 1 means a line; in cometary ones it means zero energy.
    """
    q, beta, line = conic.p / (1 + e), conic.beta, conic.p == 0
    q0, e0, beta0 = lax.stop_gradient((q, e, beta))
    off_one = jnp.where(e0 == 1, 1 - jnp.copysign(jnp.finfo(e.dtype).eps, beta0), e0)
    e_for_q, e_for_beta = (e0, off_one) if exact_line else (off_one, e0)
    new_q, new_beta = (1 - e_for_q) / beta0, jnp.where(line, 0, (1 - e_for_beta) / q0)
    move_q = (abs(jnp.sqrt(new_q) - jnp.sqrt(q0)) < abs(new_beta - beta0)) | (line & exact_line)
    move_q &= abs(1 - e0) < 0.5
    return (
        q + jnp.where(move_q & ~(line & exact_line), new_q - q0, 0),
        e + (jnp.where(move_q, e_for_q, e_for_beta) - e0),
        jnp.where(move_q, beta0, new_beta) + (beta - beta0),
    )
