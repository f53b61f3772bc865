"""What a state says about its conic: kind, shape, orientation and time from periapsis."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jorbit.conics.anomaly import PARABOLIC_ENERGY
from jorbit.conics.plane import safe_sqrt
from jorbit.conics.propagation import position_and_velocity
from jorbit.conics.stumpff import arcsine_tail, stumpff
from jorbit.pickles import pickle_as
from jorbit.runtime.arguments import align
from jorbit.runtime.compilation import compiled
from jorbit.runtime.components import Vector, combine, cross, dot
from jorbit.runtime.labels import labelled

# A scaled energy, eccentricity or angular momentum this many roundings from zero is zero. States
# built from exactly degenerate elements scatter by up to six.
_ROUNDINGS = 16
# An eccentricity within this distance of 1 is computed from 1 − e, which keeps more digits.
NEAR_UNIT_E = 0.5
# Below this squared eccentric anomaly, the time since periapsis comes from Stumpff's series.
_SERIES_REACH = 4


@pickle_as("Kind")
class Kind(enum.IntEnum):
    """The six kinds of two-body motion."""

    ELLIPSE = 0
    PARABOLA = 1
    HYPERBOLA = 2
    RECTILINEAR_ELLIPSE = 3
    RECTILINEAR_PARABOLA = 4
    RECTILINEAR_HYPERBOLA = 5
    INVALID = -1

    def __str__(self) -> str:
        return self.name

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else self.name


class Conic(NamedTuple):
    """A state's conic, in units that make the present distance and mu both 1."""

    length: Array
    """The unit of length: the present distance from the centre."""
    duration: Array
    """The unit of time: √(length³/mu)."""
    direction: Vector
    """The unit vector from the centre to the body."""
    pole: Vector
    """The unit vector along the angular momentum."""
    sigma: Array
    """The radial speed."""
    p: Array
    """The semi-latus rectum; exactly 0 on a line."""
    beta: Array
    """1/a."""


def negligible(x: Array, scale: Array | float = 1) -> Array:
    """Return whether x is zero but for rounding."""
    return abs(x) <= _ROUNDINGS * jnp.finfo(x.dtype).eps * scale


def safe_arctan2(y: Array, x: Array, undefined: Array) -> Array:
    """Return the angle of (x, y), or 0 with a zero derivative where it is `undefined`."""
    return jnp.arctan2(jnp.where(undefined, 0, y), jnp.where(undefined, 1, x))


def conic_of(state: Array, mu: Array) -> Conic:
    """Return the conic of a state. A line lies in the least inclined plane that holds it."""
    r, v = position_and_velocity(state)
    length = jnp.sqrt(dot(r, r))
    inverse_circular = jnp.sqrt(length / jnp.where(mu > 0, mu, jnp.nan))
    direction = [x / length for x in r]
    v = [x * inverse_circular for x in v]
    sigma = dot(direction, v)
    # Taken from v itself, a small angular momentum would not be perpendicular to r.
    momentum = cross(direction, combine(1, v, -sigma, direction))
    p = dot(momentum, momentum)
    line = negligible(safe_sqrt(p), abs(sigma) / 4)
    x, y, z = direction
    upright = negligible(x) & negligible(y)
    line_pole = [-x * z, jnp.where(upright, -1, -y * z), x * x + y * y]
    pole = [jnp.where(line, a, b) for a, b in zip(line_pole, momentum, strict=True)]
    pole = [x / jnp.sqrt(dot(pole, pole)) for x in pole]
    return Conic(
        length=length,
        duration=length * inverse_circular,
        direction=direction,
        pole=pole,
        sigma=sigma,
        p=jnp.where(line, 0, p),
        beta=2 - dot(v, v),
    )


def eccentricity(conic: Conic) -> Array:
    """Return e, which is exactly 0 on a circle and 1 on a line."""
    e = safe_sqrt((conic.p - 1) ** 2 + conic.p * conic.sigma**2)
    circle = negligible(e)
    # The second form rounds only once near e = 1.
    e = jnp.where(abs(e - 1) < NEAR_UNIT_E, 1 - conic.beta * conic.p / (1 + e), e)
    return jnp.where(circle, 0, e)


def time_since_periapsis(conic: Conic, e: Array) -> Array:
    """Return the time since the nearest periapsis, in the conic's own unit.

    It is smooth through zero energy. A circle gives 0.
    """
    sigma = conic.sigma
    beta = conic.beta
    parabolic = abs(beta) < PARABOLIC_ENERGY
    circle = e == 0
    k = jnp.sqrt(jnp.where(parabolic, 1, abs(beta)))
    sine = sigma / jnp.where(circle, 1, e)  # sin(E)/k, or sinh(H)/k

    # The anomaly u is E/k or H/k. Here e cos E shares the rounding of e cos ν = p − 1, so that the
    # two anomalies agree however small e is.
    eccentric = safe_arctan2(k * sigma, (conic.p - 1) + sigma**2, circle)
    angle = jnp.where(beta > 0, eccentric, jnp.arcsinh(k * sine))
    u_series = sine + beta * sine**3 * arcsine_tail(jnp.where(parabolic, beta * sine**2, 0))
    u = jnp.where(parabolic, u_series, angle / k)

    short = abs(beta) * u * u < _SERIES_REACH
    series = conic.p / (1 + e) * u + e * u**3 * stumpff(3, jnp.where(short, beta * u * u, 0))
    return jnp.where(short, series, (u - sigma) / jnp.where(short, 1, beta))


@compiled
def _kinds(state: ArrayLike, mu: ArrayLike) -> Int[Array, "..."]:
    conic = conic_of(*align(state=state, mu=mu))
    shape = jnp.where(conic.beta > 0, Kind.ELLIPSE, Kind.HYPERBOLA)
    shape = jnp.where(negligible(conic.beta), Kind.PARABOLA, shape)
    # The rectilinear kinds follow the others, in the same order.
    kind = shape + jnp.where(conic.p == 0, Kind.RECTILINEAR_ELLIPSE, 0)
    return jnp.where(jnp.isfinite(conic.beta + conic.sigma), kind, Kind.INVALID).astype(jnp.int32)


def orbit_kind(state: ArrayLike, mu: ArrayLike) -> Int[Array, "..."]:
    """Return each state's `Kind`.

    An energy or angular momentum within rounding of zero counts as zero.
    """
    return labelled(_kinds(state, mu), Kind)


@compiled
def time_to_centre(state: ArrayLike, mu: ArrayLike) -> Float[Array, "..."]:
    """Return the time until a rectilinear orbit next reaches the centre.

    It is infinite for a body that escapes, and for any orbit with angular momentum.
    """
    conic = conic_of(*align(state=state, mu=mu))
    since = time_since_periapsis(conic, eccentricity(conic))
    returns = (conic.beta > 0) & ~negligible(conic.beta)
    period = 2 * math.pi * jnp.where(returns, conic.beta, 1) ** -1.5
    wait = (jnp.where(since > 0, period, 0) - since) * conic.duration
    return jnp.where((conic.p > 0) | ((since > 0) & ~returns), jnp.inf, wait)
