"""The target plane of a flyby: through the body's centre, across the incoming asymptote.

Öpik's axis ζ points against the projection of the body's own velocity round the Sun, so it measures
how early or late the object is, and ξ measures how far apart the two orbits pass. JPL's T is
parallel to the equator, and R southward.

This is NumPy, since it runs on a few states, for which JAX would take far longer to compile than to
compute. `slopes` differentiates by complex steps, so the functions of a state must stay analytic:
use no `abs`, `np.linalg.norm` or `np.vecdot` in them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM
from jorbit.de440 import BODIES
from jorbit.frames import ECLIPTIC_TO_EQUATORIAL
from jorbit.pickles import pickle_as
from jorbit.runtime.linalg import error_ellipse

_POLE = ECLIPTIC_TO_EQUATORIAL[2]
# The axes need the body's heliocentric velocity, and the Sun has none, so this stands in for it. It
# is tilted, so that a fall along the pole has axes too.
_SOUTH = np.array([1e-9, 2e-9, -1.0])
# A complex step subtracts nothing, so it can be small enough to leave no error of truncation.
_COMPLEX_STEP = 1e-40


@pickle_as("TargetPlane")
class TargetPlane(NamedTuple):
    """Where the incoming asymptote crosses the target plane, in au.

    The ellipse is linear, of one sigma, and is JPL's: that of B·T and B·R, each orbit on its own
    asymptote's axes.
    """

    xi: float
    zeta: float
    b_dot_t: float
    b_dot_r: float
    capture_radius: float
    """An asymptote within this distance of the centre leads to the surface."""
    sigma_major: float
    sigma_minor: float
    angle: float
    """Of the major axis, in radians from R towards T."""


def slopes(
    function: Callable[[np.ndarray], np.ndarray], state: Float[np.ndarray, "... 6"]
) -> np.ndarray:
    """Return the Jacobian (..., k, 6) of an analytic function of states, exact to rounding."""
    directions = np.expand_dims(np.eye(6), tuple(range(1, state.ndim)))
    stepped = function(state + 1j * _COMPLEX_STEP * directions)
    return np.moveaxis(stepped.imag / _COMPLEX_STEP, 0, -1)


def _dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sum(x * y, -1, keepdims=True)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.sqrt(_dot(x, x))


def excess_squared(body: str, relative: Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "... 1"]:
    """Return the square of the speed at infinity, which is negative in an orbit round the body."""
    r, v = relative[..., :3], relative[..., 3:]
    return _dot(v, v) - 2 * BODIES[body].gm / np.sqrt(_dot(r, r))


def _incoming(body: str, relative: np.ndarray) -> np.ndarray:
    """Return the direction of motion along the incoming asymptote.

    A closed orbit has the limit of that at zero energy, which is the direction of periapsis.
    """
    r, v = np.split(relative, 2, axis=-1)
    gm = BODIES[body].gm
    momentum = np.cross(r, v)
    eccentricity = np.cross(v, momentum) / gm - _unit(r)
    v_squared = excess_squared(body, relative)
    v_infinity = np.sqrt(np.where(v_squared.real > 0, v_squared, 0))
    return _unit(eccentricity + v_infinity / gm * np.cross(momentum, eccentricity))


def plane_axes(
    body: str, relative: np.ndarray, motion: Float[np.ndarray, "... 3"]
) -> Float[np.ndarray, "... 2 3"]:
    """Return the directions of ξ and ζ. `motion` is the body's velocity."""
    incoming = _incoming(body, relative)
    xi = _unit(np.cross(motion, incoming))
    return np.stack([xi, np.cross(xi, incoming)], -2)


def _surface_speed(body: str, relative: np.ndarray) -> np.ndarray:
    """Return the speed that the orbit would have at the body's radius."""
    return np.sqrt(
        excess_squared(body, relative) + 2 * BODIES[body].gm * AU_KM / BODIES[body].radius_km
    )


def miss(
    body: str, relative: np.ndarray, axes: Float[np.ndarray, "... 2 3"]
) -> Float[np.ndarray, "... 2"]:
    """Return ξ and ζ in units of the capture radius.

    The result is finite for any energy, and its length is under 1 on a path that hits.
    """
    momentum = np.cross(relative[..., :3], relative[..., 3:])
    across = np.cross(_incoming(body, relative), momentum)
    on_axes = _dot(axes, across[..., None, :])[..., 0]
    return on_axes * AU_KM / BODIES[body].radius_km / _surface_speed(body, relative)


def capture_radius(body: str, relative: Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "... 1"]:
    """Return the body's radius as its gravity enlarges it in the target plane, in au."""
    radius = BODIES[body].radius_km / AU_KM
    return radius * _surface_speed(body, relative) / np.sqrt(excess_squared(body, relative))


def target_plane(
    body: str,
    relative: Float[np.ndarray, " 6"],
    motion: Float[np.ndarray, " 3"],
    covariance: Float[np.ndarray, "6 6"],
) -> TargetPlane | None:
    """Return the target plane of a state relative to a body, or None if it orbits the body.

    `motion` is the body's heliocentric velocity, and `covariance` is that of the state.
    """
    if not excess_squared(body, relative)[0] > 0:
        return None

    def crossing(relative: np.ndarray, reference: np.ndarray) -> np.ndarray:
        axes = plane_axes(body, relative, reference)
        return miss(body, relative, axes) * capture_radius(body, relative)

    def on_jpl_axes(relative: np.ndarray) -> np.ndarray:
        # With the pole in place of the body's velocity, ξ is −T and ζ is R.
        return crossing(relative, _POLE) * np.array([-1, 1])

    xi, zeta = crossing(relative, _SOUTH if body == "sun" else motion).tolist()
    b_dot_t, b_dot_r = on_jpl_axes(relative).tolist()
    radius = capture_radius(body, relative).item()
    jacobian = slopes(on_jpl_axes, relative)
    major, minor, angle = error_ellipse(jacobian @ covariance @ jacobian.T).tolist()
    return TargetPlane(xi, zeta, b_dot_t, b_dot_r, radius, major, minor, angle)
