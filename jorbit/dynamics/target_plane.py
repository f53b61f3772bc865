"""A flyby as a hyperbola about the body, and the plane through the body's centre across its incoming asymptote.

Öpik's axis ζ points against the projection of the body's own velocity round the Sun, so it measures how early or late
the object is, and ξ measures how far apart the two orbits pass. JPL's T is parallel to the equator, and R southward.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM
from jorbit.de440 import BODIES
from jorbit.frames import ECLIPTIC_TO_EQUATORIAL

_POLE = ECLIPTIC_TO_EQUATORIAL[2]
_SOUTH = np.array(
    [1e-9, 2e-9, -1.0]
)  # stands in for the Sun's motion; tilted, so that a polar fall has axes too


class TargetPlane(NamedTuple):
    """Where the incoming asymptote crosses the target plane, in au.

    The ellipse is linear, of one sigma, and is JPL's: that of B·T and B·R, each orbit on its own asymptote's axes.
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


def ellipse(covariance: Float[np.ndarray, "2 2"]) -> tuple[float, float, float]:
    """Return the semi-axes of a covariance, and the major one's angle in [0, π) from the second axis to the first."""
    (a, b), (_, c) = covariance.tolist()
    mean, half = (a + c) / 2, math.hypot((a - c) / 2, b)
    major, minor = np.sqrt(np.maximum([mean + half, mean - half], 0)).tolist()
    return major, minor, math.atan2(2 * b, c - a) / 2 % math.pi


def slopes(
    function: Callable[[np.ndarray], np.ndarray], state: Float[np.ndarray, "... 6"]
) -> np.ndarray:
    """Return the Jacobian (..., k, 6) of an analytic function of states, exact to a rounding, by complex steps."""
    steps = 1e-40j * np.eye(6).reshape(6, *[1] * (state.ndim - 1), 6)
    return np.moveaxis(function(state + steps).imag * 1e40, 0, -1)


def _dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.sum(x * y, -1, keepdims=True)


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.sqrt(_dot(x, x))


def excess_squared(body: str, relative: Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "... 1"]:
    """Return the square of the speed at infinity, which is negative in an orbit round the body."""
    r, v = relative[..., :3], relative[..., 3:]
    return _dot(v, v) - 2 * BODIES[body].gm / np.sqrt(_dot(r, r))


def _incoming(body: str, relative: np.ndarray) -> np.ndarray:
    """Return the direction of motion along the incoming asymptote. A closed orbit has its limit: that of periapsis."""
    r, v, gm = relative[..., :3], relative[..., 3:], BODIES[body].gm
    momentum, excess = np.cross(r, v), excess_squared(body, relative)
    apse = np.cross(v, momentum) / gm - _unit(r)
    return _unit(
        apse + np.sqrt(np.where(excess.real > 0, excess, 0)) / gm * np.cross(momentum, apse)
    )


def plane_axes(
    body: str, relative: np.ndarray, motion: Float[np.ndarray, "... 3"]
) -> Float[np.ndarray, "... 2 3"]:
    """Return the directions of ξ and ζ. `motion` is the body's velocity."""
    incoming = _incoming(body, relative)
    xi = _unit(np.cross(motion, incoming))
    return np.stack([xi, np.cross(xi, incoming)], -2)


def _surface_speed(body: str, relative: np.ndarray) -> np.ndarray:
    return np.sqrt(
        excess_squared(body, relative) + 2 * BODIES[body].gm * AU_KM / BODIES[body].radius_km
    )


def miss(
    body: str, relative: np.ndarray, axes: Float[np.ndarray, "... 2 3"]
) -> Float[np.ndarray, "... 2"]:
    """Return ξ and ζ in capture radii. Unlike those, this is finite for any energy, and under 1 on a path that hits."""
    across = np.cross(_incoming(body, relative), np.cross(relative[..., :3], relative[..., 3:]))
    return (
        _dot(axes, across[..., None, :])[..., 0]
        * AU_KM
        / BODIES[body].radius_km
        / _surface_speed(body, relative)
    )


def capture_radius(body: str, relative: Float[np.ndarray, "... 6"]) -> Float[np.ndarray, "... 1"]:
    """Return the body's radius as its gravity enlarges it in the target plane, in au."""
    return (
        BODIES[body].radius_km
        / AU_KM
        * _surface_speed(body, relative)
        / np.sqrt(excess_squared(body, relative))
    )


def target_plane(
    body: str,
    relative: Float[np.ndarray, " 6"],
    motion: Float[np.ndarray, " 3"],
    covariance: Float[np.ndarray, "6 6"],
) -> TargetPlane | None:
    """Return the target plane of a state relative to a body, or None if it is in orbit round the body."""
    if not excess_squared(body, relative)[0] > 0:
        return None

    def place(relative: np.ndarray, towards: np.ndarray) -> np.ndarray:
        return miss(body, relative, plane_axes(body, relative, towards)) * capture_radius(
            body, relative
        )

    def on_jpl_axes(relative: np.ndarray) -> np.ndarray:
        return place(relative, _POLE) * np.array([-1, 1])

    jacobian = slopes(on_jpl_axes, relative)
    figures = *place(relative, _SOUTH if body == "sun" else motion), *on_jpl_axes(relative)
    return TargetPlane._make(
        map(
            float,
            (
                *figures,
                *capture_radius(body, relative),
                *ellipse(jacobian @ covariance @ jacobian.T),
            ),
        )
    )
