"""How an object appears from a site: its place and motion, its brightness, and its error."""

from typing import TypeVar

import erfa
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.frames import to_ecliptic
from jorbit.runtime.components import combine, cross
from jorbit.runtime.linalg import error_ellipse
from jorbit.sky.arithmetic import (
    Components,
    angle,
    dot,
    inverse_sqrt,
    isolated,
    length,
    materialised,
)
from jorbit.sky.astrometry import direction, on_equator, sight_from

DEFAULT_SLOPE = 0.15  # the G that the MPC assumes
# The columns that `appearance` gives: those that say where to point, and the others.
PLACE = ("ra", "dec", "distance")
DETAILS = (
    "ra_rate",
    "dec_rate",
    "distance_rate",
    "sun_distance",
    "elongation",
    "phase",
    "magnitude",
)
ELLIPSE = ("sigma_major", "sigma_minor", "position_angle")
# A and B of the H, G system's two phase functions, exp(−A·tan(phase/2)^B) (Bowell et al. 1989, in
# Asteroids II, 524).
_PHASE_FUNCTIONS = (3.33, 0.63), (1.87, 1.22)

Columns = dict[str, np.ndarray]
Values = TypeVar("Values", np.ndarray, Array)


def _angle_between(a: Components, b: Components) -> Array:
    return angle(length(cross(a, b)), dot(a, b))


def _sight_rate(
    state: Components,
    site_velocity: Components,
    sun_velocity: Components,
    sight: Components,
    inverse_distance: Array,
) -> Components:
    """Return the rate of the line of sight, on the ecliptic."""
    r = state[:3]
    v = state[3:]
    delay = dot(sight, sight) * inverse_distance / SPEED_OF_LIGHT
    inverse_r = materialised(inverse_sqrt(dot(r, r)))
    # The velocity when the light left, to the square of the light time, by Lagrange's ḟ and ġ. For
    # so short a step the Sun's gravity is enough.
    first_order = GM_SUN * inverse_r**3 * delay
    f_dot = first_order * (1 + 1.5 * dot(r, v) * inverse_r**2 * delay)
    g_dot = 1 - first_order * delay / 2
    earlier = combine(g_dot, v, f_dot, r)
    relative = combine(1, earlier, -1, site_velocity)
    barycentric = combine(1, earlier, 1, sun_velocity)
    receding = inverse_distance * dot(sight, relative)
    delay_rate = receding / (SPEED_OF_LIGHT + inverse_distance * dot(sight, barycentric))
    return combine(1, relative, -delay_rate, barycentric)


def _half_phase_tangent(
    sight: Components, distance: Array, from_sun: Components, sun_distance: Array
) -> Array:
    """Return the tangent of half the phase angle, in a form that keeps its digits at both ends."""
    # Two vectors of one length, whose difference and sum are the diagonals of a rhombus.
    sunlight = [distance * component for component in from_sun]
    view = [sun_distance * component for component in sight]
    apart = combine(1, sunlight, -1, view)
    together = combine(1, sunlight, 1, view)
    return distance.__array_namespace__().sqrt(dot(apart, apart) / dot(together, together))


def appearance(
    state: Components, observer: Components, h: Float[Array, " n"], g: Float[Array, " n"]
) -> dict[str, Float[Array, " n"]]:
    """Return the columns of an ephemeris, except the error ellipse.

    NumPy's arrays give NumPy's, with no compiling.

    Args:
        state: six components, heliocentric and ecliptic, at the time of observation.
        observer: nine components for each state: the observer's heliocentric position and velocity,
            and the Sun's barycentric velocity.
        h: the absolute magnitude.
        g: the slope of the phase function, or NaN for the default.
    """
    xp = state[0].__array_namespace__()
    site = observer[:3]
    site_velocity = observer[3:6]
    sun_velocity = observer[6:]
    sight = isolated(sight_from, state, site, sun_velocity)
    # Each column is a loop of its own, which would repeat every root that is not materialised.
    inverse_distance = materialised(inverse_sqrt(dot(sight, sight)))
    rate = isolated(_sight_rate, state, site_velocity, sun_velocity, sight, inverse_distance)
    distance = dot(sight, sight) * inverse_distance

    # The Sun has moved since its light set out for the object.
    place = combine(1, site, 1, sight)
    light_time = materialised(distance + length(place)) / SPEED_OF_LIGHT
    from_sun = combine(1, place, light_time, sun_velocity)

    x, y, z = on_equator(sight)
    dx, dy, dz = on_equator(rate)
    inverse_across = materialised(inverse_sqrt(x * x + y * y))
    sun_distance = materialised(length(from_sun))
    ra, dec = direction([x, y, z])
    tangent = materialised(_half_phase_tangent(sight, distance, from_sun, sun_distance))
    northward = (x * x + y * y) * dz - z * (x * dx + y * dy)
    slope = xp.where(xp.isnan(g), DEFAULT_SLOPE, g)
    return {
        "ra": ra,
        "dec": dec,
        "ra_rate": (x * dy - y * dx) * inverse_across * inverse_distance,
        "dec_rate": northward * inverse_across * inverse_distance**2,
        "distance": distance,
        "distance_rate": dot(sight, rate) * inverse_distance,
        "sun_distance": sun_distance,
        "elongation": _angle_between([-component for component in site], sight),
        "phase": 2 * angle(tangent, xp.ones_like(tangent)),
        "magnitude": _hg_magnitude(h, slope, sun_distance * distance, tangent),
    }


def _hg_magnitude(h: ArrayLike, g: ArrayLike, distances: Values, tangent: Values) -> Values:
    """Return V, from the product of the two distances and the tangent of half the phase angle."""
    xp = tangent.__array_namespace__()
    log_tangent = xp.log(tangent)
    broad, narrow = (xp.exp(-a * xp.exp(b * log_tangent)) for a, b in _PHASE_FUNCTIONS)
    return h - 2.5 / np.log(10) * xp.log((broad + g * (narrow - broad)) / distances**2)


def magnitude(
    h: ArrayLike, g: ArrayLike, sun_distance: np.ndarray, distance: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """Return V in the IAU's H, G system, which was fitted to phase angles below 120°."""
    # An object between us and the Sun is unlit, and infinitely faint.
    with np.errstate(all="ignore"):
        return _hg_magnitude(h, g, sun_distance * distance, np.tan(phase / 2))


def comet_magnitude(
    law: Float[np.ndarray, "n 2"], sun_distance: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """Return a comet's total magnitude, from its M1 and K1."""
    return law[:, 0] + 5 * np.log10(distance) + law[:, 1] * np.log10(sun_distance)


def sky_ellipse(
    seen: Columns,
    velocity: Float[np.ndarray, "n 3"],
    jacobian: Float[np.ndarray, "n 6 k"],
    covariance: Float[np.ndarray, "n j j"],
) -> Columns:
    """Return the 1-sigma ellipse on the sky, as the columns that `ELLIPSE` names.

    Args:
        seen: the columns that `appearance` gives.
        velocity: the object's barycentric velocity.
        jacobian: the derivatives of its state in the variables of `covariance`.
        covariance: the orbit's, at its epoch.
    """
    ra = seen["ra"]
    dec = seen["dec"]
    distance = seen["distance"][..., None, None]
    with np.errstate(invalid="ignore"):
        axes = erfa.s2c(ra + np.pi / 2, 0.0), erfa.s2c(ra, dec + np.pi / 2), erfa.s2c(ra, dec)
    across, along = np.split(to_ecliptic(np.stack(axes, axis=-2)), [2], axis=-2)
    # A body that is farther away is seen at an earlier time.
    sideways = across @ velocity[..., None]
    receding = along @ velocity[..., None]
    across = across - sideways * along / (SPEED_OF_LIGHT + receding)
    to_sky = across @ (jacobian[..., :3, :] / distance - jacobian[..., 3:, :] / SPEED_OF_LIGHT)
    # A row that has no covariance for A1, A2 and A3 still has one for its state.
    size = jacobian.shape[-1]
    usable = np.nan_to_num(covariance[:, :size, :size])
    usable[:, :6, :6] = covariance[:, :6, :6]
    return dict(zip(ELLIPSE, error_ellipse(to_sky @ usable @ to_sky.mT), strict=True))
