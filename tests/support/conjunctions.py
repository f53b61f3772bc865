"""Simulated encounters of two satellites, and a count of their collisions by plain draws.

The count shares no code with the package: it has its own elements, and solves Kepler's equation itself.
"""

import itertools
from typing import NamedTuple

import numpy as np

MU = 398_600.4415
DISTANCE = 7000.0


class Encounter(NamedTuple):
    """The first five arguments of `collision_probability`."""

    state_a: np.ndarray
    covariance_a: np.ndarray
    state_b: np.ndarray
    covariance_b: np.ndarray
    radius: float


def axes_of(state):
    """Return the radial, transverse and normal directions as rows."""
    radial = state[:3] / np.linalg.norm(state[:3])
    normal = np.cross(state[:3], state[3:])
    normal /= np.linalg.norm(normal)
    return np.array([radial, np.cross(normal, radial), normal])


def covariance_of(state, radial, along, across):
    """Return errors such as tracking leaves, with these sigmas in km. The longest is a shift along the orbit."""
    rate = np.linalg.norm(state[3:]) / np.linalg.norm(state[:3])
    root = np.zeros((6, 7))
    root[:, :6] = np.diag([radial, radial, across, rate * radial, rate * radial, rate * across])
    root = np.kron(np.eye(2), axes_of(state).T) @ root
    root[:, 6] = np.append(state[3:], -MU * state[:3] / np.linalg.norm(state[:3]) ** 3)
    root[:, 6] *= along / np.linalg.norm(state[3:])
    return root @ root.T


def encounter(speed, along=0.3, radial=0.02, across=0.03, radius=0.02, miss=1.0):
    """Return two low orbits that cross at a relative speed in km/s, and miss by about `miss` sigmas."""
    circular = np.sqrt(MU / DISTANCE)
    turn = 2 * np.arcsin(speed / (2 * circular))
    first, second = (
        np.array([DISTANCE, 0, 0, 0, circular * np.cos(angle), circular * np.sin(angle)])
        for angle in (0.1, 0.1 + turn)
    )
    second[0] += miss * radial
    second[3] += 0.2 * min(speed, 0.3)
    second = moved(elements_of(second), miss * along / circular)
    covariances = [
        covariance_of(state, radial, along * share, across)
        for state, share in ((first, 0.5), (second, 1))
    ]
    return Encounter(first, covariances[0], second, covariances[1], radius)


def plane_axes(h, k):
    scale = 1 + h * h + k * k
    return (
        np.stack([1 + h * h - k * k, 2 * h * k, -2 * k], -1) / scale[..., None],
        np.stack([2 * h * k, 1 - h * h + k * k, 2 * h], -1) / scale[..., None],
    )


def elements_of(state):
    """Return the equinoctial elements: the mean motion, f, g, h, k and the mean longitude."""
    r, v = state[:3], state[3:]
    a = 1 / (2 / np.linalg.norm(r) - v @ v / MU)
    pole = axes_of(state)[2]
    h, k = np.array([-pole[1], pole[0]]) / (1 + pole[2])
    axes = np.array(plane_axes(h, k))
    f, g = axes @ (np.cross(v, np.cross(r, v)) / MU - r / np.linalg.norm(r))
    x, y = axes @ r / a
    root = np.sqrt(1 - f * f - g * g)
    beta = 1 / (1 + root)
    sine = g + ((1 - g * g * beta) * y - f * g * beta * x) / root
    cosine = f + ((1 - f * f * beta) * x - f * g * beta * y) / root
    return np.array(
        [np.sqrt(MU / a**3), f, g, h, k, np.arctan2(sine, cosine) + g * cosine - f * sine]
    )


def moved(elements, time):
    """Return the states of elements (..., 6) after a time."""
    motion, f, g, h, k, longitude = np.moveaxis(elements, -1, 0)
    mean = longitude + motion * time
    eccentric = mean
    for _ in range(4):
        sine, cosine = np.sin(eccentric), np.cos(eccentric)
        slope = 1 - f * cosine - g * sine
        eccentric = eccentric - (eccentric + g * cosine - f * sine - mean) / slope
    a = np.cbrt(MU / motion**2)
    beta = 1 / (1 + np.sqrt(1 - f * f - g * g))
    first, second = plane_axes(h, k)

    def in_space(c, s, offset):
        x = (1 - g * g * beta) * c + f * g * beta * s - offset * f
        y = (1 - f * f * beta) * s + f * g * beta * c - offset * g
        return a[..., None] * (x[..., None] * first + y[..., None] * second)

    return np.concatenate(
        [in_space(cosine, sine, 1), in_space(-sine, cosine, 0) * (motion / slope)[..., None]], -1
    )


def draw_elements(rng, state, covariance, count):
    steps = np.diag([1e-3] * 3 + [1e-6] * 3)
    jacobian = np.array([elements_of(state + step) - elements_of(state - step) for step in steps]).T
    jacobian /= 2 * np.diag(steps)
    sigmas = np.sqrt(np.diag(covariance))
    root = sigmas[:, None] * np.linalg.cholesky(covariance / np.outer(sigmas, sigmas))
    return elements_of(state) + rng.normal(size=(count, 6)) @ (jacobian @ root).T


def count_collisions(case, span, draws, seed=0, samples=13):
    """Return the share of pairs of draws that touch within a span of time, and its sigma."""
    rng = np.random.default_rng(seed)
    first = draw_elements(rng, case.state_a, case.covariance_a, draws)
    second = draw_elements(rng, case.state_b, case.covariance_b, draws)
    touched = np.zeros(draws, bool)
    edges = np.linspace(*span, samples + 1)
    # In each part of the span, Newton's method finds every pair's least distance.
    for start, stop in itertools.pairwise(edges):
        rows = np.arange(draws)
        time = np.full(draws, (start + stop) / 2)
        for _ in range(5):
            position, velocity = np.split(
                moved(second[rows], time) - moved(first[rows], time), 2, -1
            )
            distance = np.linalg.norm(position, axis=1)
            touched[rows] |= distance < case.radius
            step = -np.sum(position * velocity, 1) / np.sum(velocity * velocity, 1)
            later = np.clip(time + step, start, stop)
            # A pair that no likely change of velocity could bring together is dropped.
            least = np.linalg.norm(position + (later - time)[:, None] * velocity, axis=1)
            hopeful = (least < case.radius + 0.5 * distance) & ~touched[rows]
            rows, time = rows[hopeful], later[hopeful]
    share = touched.mean()
    return share, np.sqrt(max(share * (1 - share), 1 / draws) / draws)
