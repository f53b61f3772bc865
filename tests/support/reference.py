"""The 1,040 two-body reference cases, solved at 80 digits, and how errors are measured against them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np


class Cases(NamedTuple):
    """Inputs, answers, and the size of one rounding of each answer."""

    family: np.ndarray
    state: np.ndarray
    dt: np.ndarray
    mu: np.ndarray
    final: np.ndarray
    noise: np.ndarray
    matrix: np.ndarray

    def roundings(self, final: np.ndarray) -> np.ndarray:
        """Return each error in units of what one rounding of the inputs can cause."""
        return (
            np.linalg.norm((np.asarray(final) - self.final).reshape(-1, 2, 3), axis=-1) / self.noise
        ).max(1)

    @property
    def scale(self) -> np.ndarray:
        """The distance and the circular speed, for each component of the state."""
        distance = np.linalg.norm(self.state[:, :3], axis=1)
        return np.repeat([distance, np.sqrt(self.mu / distance)], 3, 0).T

    def matrix_error(self, matrix: np.ndarray) -> np.ndarray:
        """Return the relative Frobenius error of each scaled transition matrix."""
        scaling = self.scale[:, None, :] / self.scale[:, :, None]
        error, size = (
            np.linalg.norm(x * scaling, axis=(1, 2))
            for x in (np.asarray(matrix) - self.matrix, self.matrix)
        )
        return error / size


def read_cases(path: Path) -> Cases:
    """Read the table of cases."""
    text = np.loadtxt(path, str, delimiter=",", skiprows=1)
    mu, dt, state, final, noise, matrix = np.split(
        text[:, 1:].astype(float), [1, 2, 8, 14, 16], axis=1
    )
    return Cases(text[:, 0], state, dt[:, 0], mu[:, 0], final, noise, matrix.reshape(-1, 6, 6))
