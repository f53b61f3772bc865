"""Integrals of a normal distribution of relative states over the sphere in which two bodies touch.

They are taken on axes of the encounter: z along the velocity, and x along the narrowest direction
of the errors across it. The quadratures cover only the part of the sphere that the errors reach,
so they hold whether those are much larger than the sphere or much smaller.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jorbit.conjunctions.overlap import Relative
from jorbit.runtime.compilation import materialised
from jorbit.runtime.components import dot, matrix_times, product
from jorbit.runtime.elementary import polynomial
from jorbit.runtime.linalg import inverse_3x3, whitening_3x3

_REACH = 6.0  # sigmas
# The points along x, and along y, on each hemisphere. They are good to 1e-6, or 1e-3 in a far tail.
_FLUX_POINTS = 24
_DISC_POINTS = 96  # enough for a disc that lies 30 sigmas out
# Errors of this share of the radius are added, so that a covariance of zero has a density.
_LEAST_SIGMA = 1e-5
_TINY = 1e-200  # a floor on a squared speed
# Of Abramowitz and Stegun's formula 26.2.17, for the tail of a normal distribution.
_TAIL_SCALE = 0.2316419
_TAIL_TERMS = (0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429)


class Projected(NamedTuple):
    """A normal distribution of relative positions, on the axes of the encounter."""

    axes: Float[Array, "3 3"]
    """Their directions, as rows."""
    mean: Float[Array, " 3"]
    covariance: Float[Array, "3 3"]


def _unit(vector: Float[Array, " 3"]) -> Float[Array, " 3"]:
    return vector / jnp.sqrt(jnp.sum(vector * vector))


def _position_covariance(relative: Relative, radius: Array) -> Float[Array, "3 3"]:
    root = materialised(relative.root[:3])
    return materialised(product(root, root) + (_LEAST_SIGMA * radius) ** 2 * jnp.eye(3))


def project(relative: Relative, radius: Array, velocity: Float[Array, " 3"]) -> Projected:
    """Return the relative position on the axes of an encounter at some velocity."""
    z = _unit(jnp.where(jnp.sum(velocity * velocity) > _TINY, velocity, np.eye(3)[2]))
    first = _unit(jnp.cross(z, jnp.eye(3)[abs(z).argmin()]))
    across = jnp.stack([first, jnp.cross(z, first)])
    root = lax.stop_gradient(product(across, relative.root[:3].T))
    (xx, xy), (_, yy) = product(root, root)
    angle = jnp.arctan2(-2 * xy, yy - xx) / 2
    turn = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
    axes = materialised(jnp.concatenate([product(turn, across.T), z[None]]))
    turned = Relative(matrix_times(axes, relative.mean[:3]), product(axes, relative.root[:3].T))
    return Projected(axes, materialised(turned.mean), _position_covariance(turned, radius))


class _Arc(NamedTuple):
    """The points of a quadrature in an angle."""

    sine: Float[Array, "... points"]
    cosine: Float[Array, "... points"]
    weights: Float[Array, "... points"]


def _arc(mean: Array, sigma: Array, half_chord: Array, points: int) -> _Arc:
    """Return angles θ that cover the part of x = half_chord·sin θ that the errors reach."""
    mean, sigma, half_chord = lax.stop_gradient((mean, sigma, half_chord))
    nearest = jnp.clip(mean, -half_chord, half_chord)

    # The variable of the quadrature is tan(θ/2), which needs no trigonometry.
    def half_tangent(x: Array) -> Array:
        sine = jnp.clip(x / half_chord, -1, 1)
        return materialised(sine / (1 + jnp.sqrt(1 - sine * sine)))[..., None]

    first = half_tangent(nearest - _REACH * sigma)
    half = (half_tangent(nearest + _REACH * sigma) - first) / 2
    roots, weights = np.reshape(legendre.leggauss(points), (2, *(1,) * nearest.ndim, points))
    tangent = first + half * (1 + roots)
    scale = 2 / (1 + tangent * tangent)
    return _Arc(scale * tangent, scale - 1, scale * half * weights)


def _density(x: Array) -> Array:
    return jnp.exp(-x * x / 2) / np.sqrt(2 * np.pi)


def _between(mean: Array, sigma: Array, half_width: Array) -> Array:
    """Return the probability of lying within ± `half_width`, with all its digits in a far tail."""
    distance = jnp.where(mean < 0, -mean, mean)
    return ndtr((half_width - distance) / sigma) - ndtr((-half_width - distance) / sigma)


def disc_probability(position: Projected, radius: Array) -> Float[Array, ""]:
    """Return the probability that a straight path along z goes through the sphere."""
    _, factor = whitening_3x3(position.covariance)
    sine, cosine, weights = _arc(position.mean[0], factor[0, 0], radius, _DISC_POINTS)
    deviate = (radius * sine - position.mean[0]) / factor[0, 0]
    half_chord = radius * cosine
    on_chord = _between(position.mean[1] + factor[1, 0] * deviate, factor[1, 1], half_chord)
    return jnp.sum(weights * half_chord * _density(deviate) / factor[0, 0] * on_chord)


def _hemisphere(position: Projected, radius: Array) -> Float[Array, "4 points"]:
    """Return the x, y and z of unit vectors with z > 0, and their solid angles."""
    _, factor = whitening_3x3(position.covariance)
    theta = _arc(position.mean[0], factor[0, 0], radius, _FLUX_POINTS)
    phi = _arc(position.mean[1, None], factor[1, 1], radius * theta.cosine, _FLUX_POINTS)
    x = jnp.broadcast_to(theta.sine[:, None], phi.sine.shape)
    y = theta.cosine[:, None] * phi.sine
    z = theta.cosine[:, None] * phi.cosine
    solid_angles = (theta.weights * theta.cosine)[:, None] * phi.weights
    return materialised(jnp.stack([x, y, z, solid_angles]).reshape(4, -1))


def _mean_positive_part(mean: Array, sigma: Array) -> Array:
    """Return the mean of max(x, 0) for a normal x, to 1e-7 of its sigma."""
    # XLA's error function is scalar code. A rational function gives the tail instead.
    distance = abs(mean) / sigma
    t = 1 / (1 + _TAIL_SCALE * distance)
    tail_over_density = t * polynomial(t, _TAIL_TERMS)
    return jnp.maximum(mean, 0) + sigma * _density(distance) * (1 - distance * tail_over_density)


def _applied(matrix: Float[Array, "3 3"], vector: list[Array]) -> list[Array]:
    """Return a matrix times vectors that are given as their three components."""
    return [row[0] * vector[0] + row[1] * vector[1] + row[2] * vector[2] for row in matrix]


def inside_probability(relative: Relative, radius: Array) -> Float[Array, ""]:
    """Return the probability that the bodies already touch."""
    position = project(relative, radius, relative.mean[3:])
    whiten, factor = whitening_3x3(position.covariance)
    x, y, z, solid_angles = _hemisphere(position, radius)
    offset = [radius * x - position.mean[0], radius * y - position.mean[1], -position.mean[2]]
    along_x, along_y, along_z = _applied(whiten, offset)
    density = _density(along_x) * _density(along_y) / (factor[0, 0] * factor[1, 1])
    within = _between(along_z * factor[2, 2], factor[2, 2], radius * z)
    return radius**2 * jnp.sum(solid_angles * z * density * within)


class _Flow(NamedTuple):
    """The relative velocity at the relative position x: its mean is centre + gain·x."""

    centre: Float[Array, " 3"]
    gain: Float[Array, "3 3"]
    root: Float[Array, "3 j"]
    """Its covariance is root·rootᵀ."""

    def on_axes(self, axes: Float[Array, "3 3"]) -> "_Flow":
        """Return the same on other axes, which are given as rows."""
        gain = product(materialised(product(axes, self.gain.T)), axes)
        turned = matrix_times(axes, self.centre), gain, product(axes, self.root.T)
        return _Flow._make(map(materialised, turned))


def _flow(relative: Relative, weight: Float[Array, "3 3"]) -> _Flow:
    """Return the velocity given the position. `weight` is the position's inverse covariance."""
    position_root, velocity_root = jnp.split(relative.root, 2)
    gain = materialised(product(materialised(product(velocity_root, position_root)), weight))
    centre = relative.mean[3:] - matrix_times(gain, relative.mean[:3])
    root = velocity_root - product(gain, position_root.T)
    return _Flow(materialised(centre), gain, materialised(root))


def _inflow(flow: _Flow, radius: Array, normal: list[Array]) -> Array:
    """Return the mean speed into the sphere at some outward normals. Outward speeds count as 0."""
    covariance = materialised(product(flow.root, flow.root))
    least_variance = materialised(_LEAST_SIGMA**2 * jnp.sum(flow.centre**2) + _TINY**0.5)
    inward = -dot(normal, list(flow.centre)) - radius * dot(normal, _applied(flow.gain, normal))
    variance = jnp.maximum(dot(normal, _applied(covariance, normal)), 0) + least_variance
    return _mean_positive_part(inward, jnp.sqrt(variance))


def entry_rate(relative: Relative, radius: Array, resolution: Array) -> Float[Array, ""]:
    """Return the probability in unit time that the relative position enters the sphere.

    Args:
        resolution: the least sigma in time that the caller's quadrature can follow. A sharper peak
            is spread along the path to that width, which on a straight path keeps its integral.
    """
    weight = inverse_3x3(_position_covariance(relative, radius))
    flow = _flow(relative, weight)
    position = project(relative, radius, flow.centre)

    time_variance = 1 / (jnp.sum(flow.centre * matrix_times(weight, flow.centre)) + _TINY)
    added_variance = jnp.maximum(resolution**2 - time_variance, 0) * jnp.sum(flow.centre**2)
    whiten, factor = whitening_3x3(position.covariance + added_variance * np.diag([0, 0, 1]))

    x, y, z, solid_angles = _hemisphere(position, radius)[:, None]
    normal = [x, y, z * np.array([[-1.0], [1.0]])]
    offset = [radius * part - mean for part, mean in zip(normal, position.mean, strict=True)]
    deviates = _applied(whiten, offset)
    inflow = _inflow(flow.on_axes(position.axes), radius, normal)
    flux = materialised(solid_angles * jnp.exp(-dot(deviates, deviates) / 2) * inflow)
    return radius**2 * jnp.sum(flux) / ((2 * np.pi) ** 1.5 * jnp.diag(factor).prod())
