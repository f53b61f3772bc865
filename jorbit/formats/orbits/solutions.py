"""Fitted orbits as services publish them: six elements, further parameters, and a covariance."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import GM_SUN
from jorbit.errors import InputError
from jorbit.formats.orbits.elements import cometary_states, keplerian_states, orbits_from_rows
from jorbit.formats.table.cells import Rows
from jorbit.formats.table.reporting import Log
from jorbit.records.forces import PARAMETERS
from jorbit.records.orbits import Orbits

Kind = Literal["cartesian", "cometary", "keplerian", "equinoctial"]
"""A set of six elements.

- cartesian: x, y, z, vx, vy, vz.
- cometary: q, e, i, node, peri, and the time of periapsis less the epoch.
- keplerian: a, e, i, node, peri, and the mean anomaly.
- equinoctial: a, e·(sin, cos)(node + peri), tan(i/2)·(sin, cos)(node), and the mean longitude.
"""

ELEMENT_KEYS: dict[Kind, tuple[str, ...]] = {
    "cometary": ("q", "e", "i", "node", "peri", "tp"),
    "keplerian": ("a", "e", "i", "node", "peri", "ma"),
}
"""A table's keys for the columns of each set of elements, in their usual order."""

_DEGREE = np.pi / 180
_TO_RADIANS: dict[Kind, list[float]] = {
    "cartesian": [1, 1, 1, 1, 1, 1],
    "cometary": [1, 1, _DEGREE, _DEGREE, _DEGREE, 1],
    "keplerian": [1, 1, _DEGREE, _DEGREE, _DEGREE, _DEGREE],
    "equinoctial": [1, 1, 1, 1, 1, _DEGREE],
}
# The rows of a covariance in `Orbits`, where the state is followed by A1, A2, A3 and DT.
_COVARIANCE_ROW = {key.lower(): row for row, key in enumerate(PARAMETERS, 6)}
SIZE_WITH_ACCELERATIONS = 9
SIZE_WITH_DELAY = 10
_LARGEST_CORRELATION = 1.01  # published matrices are rounded


class PublishedOrbit(NamedTuple):
    """One heliocentric orbit, in au, days and degrees."""

    line: int
    name: str
    epoch: float
    kind: Kind
    elements: Float[np.ndarray, " 6"]
    parameters: dict[str, float]
    """Magnitudes and non-gravitational parameters, under JPL's names in lower case."""
    covariance: Float[np.ndarray, "k k"] | None = None
    free: Sequence[str] = ()
    """The parameters that follow the elements in the covariance."""


def _equinoctial_to_keplerian(values: Float[np.ndarray, "6 ..."]) -> Float[np.ndarray, "6 ..."]:
    a, h, k, p, q, mean_longitude = values
    e = np.hypot(h, k)
    i = 2 * np.arctan(np.hypot(p, q))
    node = np.arctan2(p, q)
    peri_longitude = np.arctan2(h, k)
    return np.array([a, e, i, node, peri_longitude - node, mean_longitude - peri_longitude])


def _equinoctial_jacobian(values: Float[np.ndarray, " 6"]) -> Float[np.ndarray, "6 6"]:
    """Return the derivatives of the Keplerian elements in the equinoctial ones."""
    _, h, k, p, q, _ = values
    e = np.hypot(h, k)
    tan_half_i = np.hypot(p, q)
    da, dh, dk, dp, dq, dlongitude = np.eye(6)
    de = (h * dh + k * dk) / e
    di = 2 * (p * dp + q * dq) / (tan_half_i * (1 + tan_half_i**2))
    dnode = (q * dp - p * dq) / tan_half_i**2
    dperi_longitude = (k * dh - h * dk) / e**2
    return np.array([da, de, di, dnode, dperi_longitude - dnode, dlongitude - dperi_longitude])


def element_jacobian(
    kind: Kind, values: Float[np.ndarray, " 6"], mu: float = GM_SUN
) -> Float[np.ndarray, "6 6"]:
    """Return the derivatives of a state in its elements, whose angles are in radians."""
    if kind == "cartesian":
        return np.eye(6)
    from jorbit.formats.orbits.conic_kernels import state_jacobian

    if kind == "keplerian":
        return state_jacobian(values, mu, keplerian=True)
    if kind == "cometary":
        # The kernel takes the time since periapsis, which is the negative of the last element.
        sign = np.array([1, 1, 1, 1, 1, -1])
        return state_jacobian(values * sign, mu, keplerian=False) * sign
    with np.errstate(all="ignore"):  # an exact circle, or no inclination, gives no covariance
        keplerian = _equinoctial_to_keplerian(values)
        return state_jacobian(keplerian, mu, keplerian=True) @ _equinoctial_jacobian(values)


def symmetric(
    triangle: Sequence[float], size: int, *, lower: bool = False
) -> Float[np.ndarray, "k k"]:
    """Return the matrix whose upper, or lower, triangle is given row by row."""
    needed = size * (size + 1) // 2
    if len(triangle) != needed:
        raise InputError(f"the covariance has {len(triangle)} numbers, and needs {needed}.")
    matrix = np.zeros((size, size))
    rows, columns = np.tril_indices(size) if lower else np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


def check_covariance(matrix: np.ndarray, size: int) -> None:
    """Refuse what cannot be a covariance of this many parameters."""
    if matrix.shape == (size, size) and np.isfinite(matrix).all():
        with np.errstate(invalid="ignore", over="ignore"):
            sigma = np.sqrt(np.diag(matrix))
            if (abs(matrix) <= _LARGEST_CORRELATION * np.outer(sigma, sigma)).all():
                return
    raise InputError(
        "the covariance has the wrong size, a negative variance or a correlation over 1."
    )


def scaled_covariance(
    triangle: Sequence[float], units: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "k k"]:
    """Return the checked covariance of an upper triangle, given each parameter's unit."""
    covariance = symmetric(triangle, len(units)) * np.outer(units, units)
    check_covariance(covariance, len(units))
    return covariance


def state_covariance(
    kind: Kind,
    elements: Float[np.ndarray, " 6"],
    matrix: Float[np.ndarray, "k k"],
    free: Sequence[str],
) -> Float[np.ndarray, "j j"]:
    """Return the covariance of the state, from that of elements in degrees and `free` parameters.

    A1, A2 and A3 follow the state if any modelled parameter is free, and then DT if it is free.
    All other parameters are marginalised.
    """
    column_of = {key: column for column, key in enumerate(free, 6) if key in _COVARIANCE_ROW}
    if "dt" in column_of:
        size = SIZE_WITH_DELAY
    elif column_of:
        size = SIZE_WITH_ACCELERATIONS
    else:
        size = 6
    mapping = np.zeros((size, len(matrix)))
    for key, column in column_of.items():
        mapping[_COVARIANCE_ROW[key], column] = 1
    scale = _TO_RADIANS[kind]
    mapping[:6, :6] = element_jacobian(kind, elements * scale) * scale
    with np.errstate(invalid="ignore", over="ignore"):
        covariance = mapping @ matrix @ mapping.T
        return (covariance + covariance.T) / 2


def stack_covariances(matrices: Sequence[np.ndarray | None]) -> Float[np.ndarray, "n k k"] | None:
    """Return covariances as one array, with NaN for an orbit that has none. None if all lack one.

    Smaller matrices are padded with zeros, since what an orbit holds fixed has no variance.
    """
    given = {
        row: matrix
        for row, matrix in enumerate(matrices)
        if matrix is not None and np.isfinite(matrix).all()
    }
    if not given:
        return None
    size = max(map(len, given.values()))
    stack = np.full((len(matrices), size, size), np.nan)
    for row, matrix in given.items():
        stack[row] = np.pad(matrix, (0, size - len(matrix)))
    return stack


def _states(solutions: Sequence[PublishedOrbit], rows: Rows) -> Float[np.ndarray, "n 6"]:
    kind = np.array([orbit.kind for orbit in solutions])
    values = np.array([orbit.elements * _TO_RADIANS[orbit.kind] for orbit in solutions])
    equinoctial = kind == "equinoctial"
    values[equinoctial] = _equinoctial_to_keplerian(values[equinoctial].T).T
    cometary = kind == "cometary"
    keplerian = equinoctial | (kind == "keplerian")
    length, e, i, node, peri, phase = values.T
    angles = np.array([i, node, peri])
    return np.select(
        [cometary[:, None], keplerian[:, None]],
        [
            cometary_states(rows, cometary, length, e, angles, -phase, GM_SUN),
            keplerian_states(rows, keplerian, length, e, angles, phase, GM_SUN),
        ],
        default=values,
    )


def _covariance(orbit: PublishedOrbit) -> Float[np.ndarray, "k k"] | None:
    if orbit.covariance is None:
        return None
    return state_covariance(orbit.kind, orbit.elements, orbit.covariance, orbit.free)


def solution_orbits(
    solutions: Sequence[PublishedOrbit], log: Log, frame: str = "ecliptic"
) -> Orbits:
    """Return published orbits as a table of states, each with its covariance if it has one."""
    log.check(len(solutions), "orbits")
    rows = Rows(log, np.array([orbit.line for orbit in solutions]))
    state = _states(solutions, rows)
    keys = {key for orbit in solutions for key in orbit.parameters}
    parameters = {
        key: np.array([orbit.parameters.get(key, np.nan) for orbit in solutions]) for key in keys
    }
    name = np.array([orbit.name for orbit in solutions])
    epoch = np.array([orbit.epoch for orbit in solutions])
    orbits = orbits_from_rows(rows, name, epoch, state, GM_SUN, frame=frame, parameters=parameters)
    matrices = [_covariance(solutions[row]) for row in np.flatnonzero(rows.good).tolist()]
    return dataclasses.replace(orbits, covariance=stack_covariances(matrices))
