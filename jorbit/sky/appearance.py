"""How an object appears from a site: its place and motion on the sky, its brightness, and its error."""

from typing import TypeVar

import erfa
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.frames import to_ecliptic
from jorbit.runtime.components import combine, cross
from jorbit.sky.arithmetic import (
    Components,
    angle,
    dot,
    inverse_sqrt,
    isolated,
    length,
    materialised,
    split,
)
from jorbit.sky.astrometry import direction, on_equator, sight_from

DEFAULT_SLOPE = 0.15  # the G that the MPC assumes
ELLIPSE = ("sigma_major", "sigma_minor", "position_angle")

Columns = dict[str, np.ndarray]
Values = TypeVar("Values", np.ndarray, Array)


def _between(a: Components, b: Components) -> Array:
    return angle(length(cross(a, b)), dot(a, b))


def _sight_rate(
    state: Components,
    velocity: Components,
    sun_velocity: Components,
    sight: Components,
    inverse: Array,
) -> Components:
    """Return the rate of the line of sight, on the ecliptic, given the inverse of its length."""
    r, v = state[:3], state[3:]
    delay, inverse_r = (
        dot(sight, sight) * inverse / SPEED_OF_LIGHT,
        materialised(inverse_sqrt(dot(r, r))),
    )
    # The velocity when the light left, to the square of the light time. For so short a step the Sun's pull is enough.
    pull = GM_SUN * inverse_r**3 * delay
    earlier = combine(
        1 - pull * delay / 2, v, pull * (1 + 1.5 * dot(r, v) * inverse_r**2 * delay), r
    )
    relative = combine(1, earlier, -1, velocity)
    barycentric = combine(1, earlier, 1, sun_velocity)
    delay_rate = (
        inverse * dot(sight, relative) / (SPEED_OF_LIGHT + inverse * dot(sight, barycentric))
    )
    return combine(1, relative, -delay_rate, barycentric)


def appearance(
    states: Float[Array, "n 6"], observer: Components, h: Float[Array, " n"], g: Float[Array, " n"]
) -> dict[str, Float[Array, " n"]]:
    """Return the columns of an ephemeris but the error ellipse, given the components of each state's own `Observer`.

    NumPy's arrays give NumPy's, with no compiling.
    """
    xp = states.__array_namespace__()
    # Only loops that read each component from an array of its own are vectorised.
    state, site, velocity, sun_velocity = (
        isolated(split, states),
        observer[:3],
        observer[3:6],
        observer[6:],
    )
    sight = isolated(sight_from, state, site, sun_velocity)
    # Each column is a loop of its own, which would repeat every root that is not materialised.
    inverse = materialised(inverse_sqrt(dot(sight, sight)))
    rate, distance = (
        isolated(_sight_rate, state, velocity, sun_velocity, sight, inverse),
        dot(sight, sight) * inverse,
    )
    # The Sun has moved since its light set out for the object.
    place = combine(1, site, 1, sight)
    from_sun = combine(
        1, place, materialised(distance + length(place)) / SPEED_OF_LIGHT, sun_velocity
    )

    (x, y, z), (dx, dy, dz) = on_equator(sight), on_equator(rate)
    inverse_across, sun_distance = (
        materialised(inverse_sqrt(x * x + y * y)),
        materialised(length(from_sun)),
    )
    ra, dec = direction([x, y, z])
    # The tangent of half the phase angle, in a form that keeps its digits at both ends.
    sunward, earthward = [distance * c for c in from_sun], [sun_distance * c for c in sight]
    apart, together = (combine(1, sunward, sign, earthward) for sign in (-1, 1))
    tangent = materialised(xp.sqrt(dot(apart, apart) / dot(together, together)))
    return {
        "ra": ra,
        "dec": dec,
        "ra_rate": (x * dy - y * dx) * inverse_across * inverse,
        "dec_rate": ((x * x + y * y) * dz - z * (x * dx + y * dy)) * inverse_across * inverse**2,
        "distance": distance,
        "distance_rate": dot(sight, rate) * inverse,
        "sun_distance": sun_distance,
        "elongation": _between([-component for component in site], sight),
        "phase": 2 * angle(tangent, xp.ones_like(tangent)),
        "magnitude": _hg_magnitude(
            h, xp.where(xp.isnan(g), DEFAULT_SLOPE, g), sun_distance * distance, tangent
        ),
    }


def _hg_magnitude(h: ArrayLike, g: ArrayLike, distances: Values, tangent: Values) -> Values:
    xp = tangent.__array_namespace__()
    log_tangent = xp.log(tangent)
    broad, narrow = (xp.exp(-a * xp.exp(b * log_tangent)) for a, b in ((3.33, 0.63), (1.87, 1.22)))
    return h - 2.5 / np.log(10) * xp.log((broad + g * (narrow - broad)) / distances**2)


def magnitude(
    h: ArrayLike, g: ArrayLike, sun_distance: np.ndarray, distance: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """Return V in the IAU's H, G system, which was fitted to phase angles below 120°."""
    with np.errstate(
        all="ignore"
    ):  # an object between us and the Sun is unlit, and infinitely faint
        return _hg_magnitude(h, g, sun_distance * distance, np.tan(phase / 2))


def comet_magnitude(
    law: Float[np.ndarray, "n 2"], sun_distance: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """Return a comet's total magnitude, from its M1 and K1."""
    return law[:, 0] + 5 * np.log10(distance) + law[:, 1] * np.log10(sun_distance)


def error_ellipse(
    seen: Columns,
    velocity: Float[np.ndarray, "n 3"],
    jacobian: Float[np.ndarray, "n 6 k"],
    covariance: Float[np.ndarray, "n j j"],
) -> Columns:
    """Return the 1-sigma ellipse on the sky, given the barycentric velocity and the derivatives of the state."""
    ra, dec, distance = seen["ra"], seen["dec"], seen["distance"][..., None, None]
    with np.errstate(invalid="ignore"):
        axes = erfa.s2c(ra + np.pi / 2, 0.0), erfa.s2c(ra, dec + np.pi / 2), erfa.s2c(ra, dec)
    across, along = np.split(to_ecliptic(np.stack(axes, axis=-2)), [2], axis=-2)
    # A body that is farther away is seen at an earlier time.
    across = across - (across @ velocity[..., None]) * along / (
        SPEED_OF_LIGHT + along @ velocity[..., None]
    )
    to_sky = across @ (jacobian[..., :3, :] / distance - jacobian[..., 3:, :] / SPEED_OF_LIGHT)
    # A row that has no covariance for A1, A2 and A3 still has one for its state.
    usable = np.nan_to_num(covariance[:, : jacobian.shape[-1], : jacobian.shape[-1]])
    usable[:, :6, :6] = covariance[:, :6, :6]
    (east, both), (_, north) = np.moveaxis(
        to_sky @ usable @ to_sky.swapaxes(-1, -2), (-2, -1), (0, 1)
    )
    mean, half_difference = (east + north) / 2, np.hypot((north - east) / 2, both)
    major, minor = (np.sqrt(np.maximum(mean + sign * half_difference, 0)) for sign in (1, -1))
    return dict(
        zip(ELLIPSE, (major, minor, np.arctan2(2 * both, north - east) / 2 % np.pi), strict=True)
    )
