"""Orbital elements, to and from states. Angles are in radians.

Undefined angles are set to zero. An orbit in the reference plane has node = 0, so its peri counts
from the x axis. A circle has peri = 0, so its anomaly counts from the node.

A set of elements is a frozen dataclass, registered as a pytree, that derives from `Elements`. Its
fields are the six elements, and then the epoch if it has one. It defines `to_state`, `from_state`
and the semi-major axis `a`, and inherits its period, Jacobians and covariances.
"""

import abc
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.covariance import transform
from jorbit.conics.geometry import (
    NEAR_UNIT_E,
    Conic,
    conic_of,
    eccentricity,
    negligible,
    safe_arctan2,
    time_since_periapsis,
)
from jorbit.conics.plane import (
    cometary_motion,
    equinoctial_axes,
    keplerian_motion,
    safe_sqrt,
    to_space,
)
from jorbit.conics.propagation import propagate
from jorbit.conversions import in_unit, is_plain
from jorbit.pickles import pickle_as
from jorbit.runtime.arguments import align, as_floats, check_trailing
from jorbit.runtime.compilation import compiled, is_traced
from jorbit.runtime.components import combine, cross, dot, join, split


def _jacobian(function: Callable[..., Array], *inputs: Array) -> Array:
    """Return a row-by-row function's derivative in each input, along a new last axis."""
    inputs = tuple(jnp.broadcast_arrays(*inputs))

    def along(unit: Array) -> Array:
        tangents = tuple(jnp.ones_like(x) * u for x, u in zip(inputs, unit, strict=True))
        _, derivative = jax.jvp(function, inputs, tangents)
        return derivative

    return jax.vmap(along, out_axes=-1)(jnp.eye(len(inputs), dtype=inputs[0].dtype))


def _as_covariance(covariance: ArrayLike) -> Array:
    (matrix,) = as_floats(in_unit(covariance, "", "covariance"))
    check_trailing("covariance", matrix, 6, 6)
    return matrix


class Elements(abc.ABC):
    """The base of the element sets. Each is a pytree of arrays that broadcast together.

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
        fixed = fields[6:]  # the epoch, in a set that has one

        def state_of(*varied: Array) -> Array:
            *elements, mu = varied
            return type(self)(*elements, *fixed).to_state(t, mu)

        return _jacobian(state_of, *fields[:6], mu)

    def sensitivity(self, t: ArrayLike, mu: ArrayLike) -> dict[str, Float[Array, "... 6"]]:
        """Return the derivative of the state at t with respect to each element and mu, by name."""
        names = [*list(vars(self))[:6], "mu"]
        return dict(zip(names, split(self._derivatives(t, mu)), strict=True))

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
                f"Some {cls.__name__} elements have no derivative on a circle, in the reference "
                "plane or on a line, so their covariance is NaN. Equinoctial elements hold the "
                "first two.",
                stacklevel=2,
            )
        result = transform(jacobian, _as_covariance(covariance))
        unknown = singular[..., :, None] | singular[..., None, :]
        return jnp.where(jnp.broadcast_to(unknown, result.shape), jnp.nan, result)


@compiled
def _from_state_jacobian(
    from_state: Callable[..., Elements], state: ArrayLike, t: ArrayLike, mu: ArrayLike
) -> Array:
    state, t, mu = align(state=state, t=t, mu=mu)

    def six_elements(*components: Array) -> Array:
        elements = from_state(join(components), t, mu)
        return join(list(elements)[:6])

    return _jacobian(six_elements, *split(state))


@pickle_as("Cometary")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cometary(Elements):
    """Cometary elements, which are smooth through e = 1.

    They are the periapsis distance, eccentricity, inclination, node, argument of periapsis and time
    of periapsis. With q = 0 and e = 1 they hold the rectilinear orbit of zero energy. `from_state`
    gives the periapsis nearest to t.

    They are smooth through e = 0 too, so an optimiser may cross it: for −1 < e < 0 the orbit has
    the eccentricity −e, and q, peri and tp refer to its apoapsis.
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
        e, i, node, peri, since_periapsis = _classical(conic)
        q, e, _ = _consistent_q_e_beta(conic, e, unit_e_is_line=False)
        tp = t - since_periapsis * conic.duration
        return Cometary(*jnp.broadcast_arrays(q * conic.length, e, i, node, peri, tp))


@pickle_as("Keplerian")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keplerian(Elements):
    """Semi-major axis, eccentricity, the three angles, and the mean anomaly at an epoch.

    A hyperbola has a < 0. With e = 1 the orbit is rectilinear. `from_state` gives an ellipse a mean
    anomaly in [−π, π], which keeps the digits of a comet on its way in.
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
        mean_motion = jnp.sqrt(jnp.where(mu > 0, mu, jnp.nan) / abs(a)) / abs(a)
        motion = keplerian_motion(a, e, mean_anomaly + mean_motion * (t - epoch), mu)
        return to_space(motion, i, node, peri)

    @staticmethod
    @compiled
    def from_state(state: ArrayLike, t: ArrayLike, mu: ArrayLike) -> "Keplerian":
        state, t, mu = align(state=state, t=t, mu=mu)
        conic = conic_of(state, mu)
        e, i, node, peri, since_periapsis = _classical(conic)
        _, e, beta = _consistent_q_e_beta(conic, e, unit_e_is_line=True)
        a = conic.length / beta
        mean_anomaly = since_periapsis * abs(beta) ** 1.5
        return Keplerian(*jnp.broadcast_arrays(a, e, i, node, peri, mean_anomaly, t))


@pickle_as("Equinoctial")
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
        f = jnp.asarray(in_unit(self.f, "", "f"))
        g = jnp.asarray(in_unit(self.g, "", "g"))
        return _semi_major_axis(self.p, 1 - f * f - g * g)

    @compiled
    def to_state(self, t: ArrayLike, mu: ArrayLike) -> Float[Array, "... 6"]:
        p, f, g, h, k, longitude, epoch, t, mu = align(**vars(self), t=t, mu=mu)
        first, second = equinoctial_axes(h, k)
        cos = jnp.cos(longitude)
        sin = jnp.sin(longitude)
        speed = jnp.sqrt(mu / p)
        # p/r is negative at a longitude beyond a hyperbola's asymptotes.
        p_over_r = 1 + f * cos + g * sin
        r = p / jnp.where(p_over_r > 0, p_over_r, jnp.nan)
        velocity = combine(-speed * (g + sin), first, speed * (f + cos), second)
        position = combine(r * cos, first, r * sin, second)
        return propagate(join([*position, *velocity]), t - epoch, mu)

    @staticmethod
    @compiled
    def from_state(state: ArrayLike, t: ArrayLike, mu: ArrayLike) -> "Equinoctial":
        state, t, mu = align(state=state, t=t, mu=mu)
        conic = conic_of(state, mu)
        x, y, z = conic.pole
        # At i = 180° exactly, tan(i/2) is infinite: tilt by less than a rounding.
        tilt = jnp.finfo(y.dtype).eps / 4
        y = jnp.where((z < 0) & (abs(x) + abs(y) < tilt), -tilt, y)
        # This form does not cancel for a retrograde orbit.
        one_plus_cos_i = jnp.where(z < 0, (x * x + y * y) / (1 + abs(z)), 1 + z)
        h = -y / one_plus_cos_i
        k = x / one_plus_cos_i
        cos, sin = (dot(conic.direction, axis) for axis in equinoctial_axes(h, k))
        # The eccentricity vector, along the radius and across it.
        radial = conic.p - 1
        ahead = -conic.sigma * jnp.sqrt(conic.p)
        f = radial * cos - ahead * sin
        g = radial * sin + ahead * cos
        p = conic.p * conic.length
        longitude = _wrap(jnp.arctan2(sin, cos))
        return Equinoctial(*jnp.broadcast_arrays(p, f, g, h, k, longitude, t))


def _semi_major_axis(length: ArrayLike, divisor: Array) -> Array:
    """Return a = q/(1 − e) or p/(1 − e²), given its two parts. A length with a unit keeps it."""
    if not is_plain(length):
        with np.errstate(divide="ignore"):
            return length / np.asarray(divisor)  # type: ignore[return-value]
    length, divisor = align(length=length, divisor=divisor)
    return jnp.where(divisor == 0, jnp.inf, length / jnp.where(divisor == 0, 1, divisor))


def _wrap(angle: Array) -> Array:
    """Return the angle in [0, 2π), keeping one that is zero but for rounding at 0."""
    angle = jnp.remainder(angle, 2 * math.pi)
    return angle - lax.stop_gradient(jnp.where(negligible(angle - 2 * math.pi), angle, 0))


class _Classical(NamedTuple):
    """What the cometary and the Keplerian elements have in common."""

    e: Array
    i: Array
    node: Array
    peri: Array
    since_periapsis: Array
    """In the conic's own unit of time. On a circle it counts from the node."""


def _classical(conic: Conic) -> _Classical:
    """Return a conic's eccentricity, its three angles, and the time since periapsis."""
    x, y, z = conic.pole
    sin_i = safe_sqrt(x * x + y * y)
    e = eccentricity(conic)
    circle = e == 0
    node = safe_arctan2(x, -y, undefined=negligible(sin_i, 1 / 4))
    toward_node = [jnp.cos(node), jnp.sin(node), jnp.zeros_like(node)]
    ahead = cross(conic.pole, toward_node)
    latitude = jnp.arctan2(dot(conic.direction, ahead), dot(conic.direction, toward_node))
    true_anomaly = safe_arctan2(conic.sigma * safe_sqrt(conic.p), conic.p - 1, undefined=circle)
    return _Classical(
        e=e,
        i=jnp.arctan2(sin_i, z),
        node=_wrap(node),
        peri=jnp.where(circle, 0, _wrap(latitude - true_anomaly)),
        since_periapsis=jnp.where(circle, latitude, time_since_periapsis(conic, e)),
    )


def _consistent_q_e_beta(
    conic: Conic, e: Array, *, unit_e_is_line: bool
) -> tuple[Array, Array, Array]:
    """Return q, e and β = 1/a such that 1 − e = qβ holds for the rounded e.

    Near e = 1 that rounding is a large part of 1 − e, and it must fall on q or on β. Put it where
    it moves the state least: on β for a comet, and on q for a nearly rectilinear orbit.

    `unit_e_is_line` is true for Keplerian elements, where e = 1 means a rectilinear orbit of any
    energy. In cometary ones e = 1 means zero energy.
    """
    q = conic.p / (1 + e)
    beta = conic.beta
    line = conic.p == 0
    # The adjustments are of the size of a rounding, and must not change the derivatives.
    q0, e0, beta0 = lax.stop_gradient((q, e, beta))

    # Where e = 1 would say the wrong thing, the nearest e on the energy's side of 1 stands in.
    off_one = jnp.where(e0 == 1, 1 - jnp.copysign(jnp.finfo(e.dtype).eps, beta0), e0)
    e_for_q = e0 if unit_e_is_line else off_one
    e_for_beta = off_one if unit_e_is_line else e0
    new_q = (1 - e_for_q) / beta0
    new_beta = jnp.where(line, 0, (1 - e_for_beta) / q0)

    keep_line = line & unit_e_is_line
    q_moves_less = abs(jnp.sqrt(new_q) - jnp.sqrt(q0)) < abs(new_beta - beta0)
    move_q = (q_moves_less | keep_line) & (abs(1 - e0) < NEAR_UNIT_E)
    return (
        q + jnp.where(move_q & ~keep_line, new_q - q0, 0),
        e + (jnp.where(move_q, e_for_q, e_for_beta) - e0),
        jnp.where(move_q, beta0, new_beta) + (beta - beta0),
    )
