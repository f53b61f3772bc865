"""Fitted orbits as their makers publish them: six elements of some kind, further parameters, and a covariance."""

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

ELEMENT_KEYS: dict[Kind, tuple[str, ...]] = {
    "cometary": ("q", "e", "i", "node", "peri", "tp"),
    "keplerian": ("a", "e", "i", "node", "peri", "ma"),
}
"""A table's keys for the columns of each set of elements, in their usual order."""

_DEGREE = np.pi / 180
_TO_RADIANS: dict[Kind, list[float]] = {
    "cartesian": [1] * 6,
    "cometary": [1, 1, _DEGREE, _DEGREE, _DEGREE, 1],  # q, e, i, node, peri, and tp less the epoch
    "keplerian": [1, 1, *[_DEGREE] * 4],  # a, e, i, node, peri, M
    "equinoctial": [1] * 5
    + [_DEGREE],  # a, e·(sin, cos)(node + peri), tan(i/2)·(sin, cos)(node), mean longitude
}
_FREE = [key.lower() for key in PARAMETERS]


class Solution(NamedTuple):
    """One heliocentric orbit, in au, days and degrees."""

    line: int
    name: str
    epoch: float
    kind: Kind
    elements: Float[np.ndarray, " 6"]
    parameters: dict[str, float]
    """As in `Parameters`."""
    covariance: Float[np.ndarray, "k k"] | None = None
    free: Sequence[str] = ()
    """The parameters that follow the elements in the covariance."""


def _keplerian(values: Float[np.ndarray, "6 ..."]) -> Float[np.ndarray, "6 ..."]:
    """Return equinoctial elements as Keplerian ones."""
    a, h, k, p, q, longitude = values
    node, periapsis = np.arctan2(p, q), np.arctan2(h, k)
    return np.array(
        [
            a,
            np.hypot(h, k),
            2 * np.arctan(np.hypot(p, q)),
            node,
            periapsis - node,
            longitude - periapsis,
        ]
    )


def element_jacobian(
    kind: Kind, values: Float[np.ndarray, " 6"], mu: float = GM_SUN
) -> Float[np.ndarray, "6 6"]:
    """Return the state's derivatives in the elements, whose angles are in radians and whose tp is from the epoch."""
    if kind == "cartesian":
        return np.eye(6)
    from jorbit.formats.orbits.conic_kernels import state_jacobian

    if kind == "equinoctial":
        _, h, k, p, q, _ = values
        e, half, unit = np.hypot(h, k), np.hypot(p, q), np.eye(6)
        with np.errstate(all="ignore"):  # an exact circle, or no inclination, gives no covariance
            node, periapsis = (
                (q * unit[3] - p * unit[4]) / half**2,
                (k * unit[1] - h * unit[2]) / e**2,
            )
            size, tilt = (
                (h * unit[1] + k * unit[2]) / e,
                2 * (p * unit[3] + q * unit[4]) / (half * (1 + half**2)),
            )
            chain = np.array([unit[0], size, tilt, node, periapsis - node, unit[5] - periapsis])
            return element_jacobian("keplerian", _keplerian(values), mu) @ chain
    # The kernel counts the time since periapsis.
    sign = np.array([1] * 5 + [1 if kind == "keplerian" else -1])
    return (
        np.asarray(state_jacobian(np.append(values * sign, mu), keplerian=kind == "keplerian"))[
            :, :6
        ]
        * sign
    )


def symmetric(
    triangle: Sequence[float], size: int, *, lower: bool = False
) -> Float[np.ndarray, "k k"]:
    """Return the matrix whose upper, or lower, triangle is given row by row."""
    if len(triangle) != size * (size + 1) // 2:
        raise InputError(
            f"the covariance has {len(triangle)} numbers, and needs {size * (size + 1) // 2}."
        )
    matrix = np.zeros((size, size))
    rows, columns = np.tril_indices(size) if lower else np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = triangle
    return matrix


def check_covariance(matrix: np.ndarray, size: int) -> None:
    """Refuse what cannot be a covariance of this many parameters."""
    with np.errstate(invalid="ignore", over="ignore"):
        sigma = np.sqrt(np.diag(matrix)) if matrix.shape == (size, size) else None
        if (
            sigma is None
            or not np.isfinite(matrix).all()
            or not (abs(matrix) <= 1.01 * np.outer(sigma, sigma)).all()
        ):
            raise InputError(
                "the covariance has the wrong size, a negative variance or a correlation over 1."
            )


def state_covariance(
    kind: Kind,
    elements: Float[np.ndarray, " 6"],
    matrix: Float[np.ndarray, "k k"],
    free: Sequence[str],
) -> Float[np.ndarray, "j j"]:
    """Map a covariance to the state, with A1, A2, A3 and DT as far as any is free. Marginalise all else."""
    modelled = {_FREE.index(key) + 6: column for column, key in enumerate(free, 6) if key in _FREE}
    mapping = np.zeros((max(9, max(modelled) + 1) if modelled else 6, len(matrix)))
    mapping[list(modelled), list(modelled.values())] = 1
    scale = _TO_RADIANS[kind]
    mapping[:6, :6] = element_jacobian(kind, elements * scale) * scale
    with np.errstate(invalid="ignore", over="ignore"):
        covariance = mapping @ matrix @ mapping.T
        return (covariance + covariance.T) / 2


def stack_covariances(matrices: Sequence[np.ndarray | None]) -> Float[np.ndarray, "n k k"] | None:
    """Return one array, with NaN for an orbit that has none. What an orbit holds fixed has no variance."""
    given = {
        row: one for row, one in enumerate(matrices) if one is not None and np.isfinite(one).all()
    }
    if not given:
        return None
    size = max(map(len, given.values()))
    stack = np.full((len(matrices), size, size), np.nan)
    for row, matrix in given.items():
        stack[row] = np.pad(matrix, (0, size - len(matrix)))
    return stack


def solution_orbits(solutions: Sequence[Solution], log: Log, frame: str = "ecliptic") -> Orbits:
    """Return the solutions as a table."""
    log.check(len(solutions), "orbits")
    rows = Rows(log, np.array([one.line for one in solutions]))
    kind = np.array([one.kind for one in solutions])
    values = np.array([one.elements * _TO_RADIANS[one.kind] for one in solutions])
    cometary, equinoctial = kind == "cometary", kind == "equinoctial"
    values[equinoctial] = np.transpose(_keplerian(values[equinoctial].T))
    length, e, angles, phase = values[:, 0], values[:, 1], values[:, 2:5].T, values[:, 5]
    by_anomaly = equinoctial | (kind == "keplerian")
    state = np.select(
        [cometary[:, None], by_anomaly[:, None]],
        [
            cometary_states(rows, cometary, length, e, angles, -phase, GM_SUN),
            keplerian_states(rows, by_anomaly, length, e, angles, phase, GM_SUN),
        ],
        values,
    )
    keys = {key for one in solutions for key in one.parameters}
    parameters = {
        key: np.array([one.parameters.get(key, np.nan) for one in solutions]) for key in keys
    }
    name, epoch = (
        np.array([one.name for one in solutions]),
        np.array([one.epoch for one in solutions]),
    )
    orbits = orbits_from_rows(rows, name, epoch, state, GM_SUN, frame=frame, parameters=parameters)
    matrices = [
        None
        if one.covariance is None
        else state_covariance(one.kind, one.elements, one.covariance, one.free)
        for one, good in zip(solutions, rows.good, strict=True)
        if good
    ]
    return dataclasses.replace(orbits, covariance=stack_covariances(matrices))
