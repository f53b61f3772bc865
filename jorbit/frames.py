"""Rotations between the ecliptic of J2000 and the ICRF equator."""

import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from jorbit.constants import OBLIQUITY

Vectors = TypeVar("Vectors", np.ndarray, Array)

_COS = math.cos(OBLIQUITY)
_SIN = math.sin(OBLIQUITY)
ECLIPTIC_TO_EQUATORIAL = np.array([[1, 0, 0], [0, _COS, -_SIN], [0, _SIN, _COS]])


def _rotate(vectors: Vectors, matrix: np.ndarray) -> Vectors:
    """Return the vectors with a rotation applied to each three components of their last axis."""
    dtype = np.result_type(vectors.dtype, np.float32)
    blocks = np.kron(np.eye(vectors.shape[-1] // 3), matrix.T).astype(dtype)
    if isinstance(vectors, np.ndarray):
        return vectors @ blocks
    # By default a GPU may keep ten bits of a float32 factor.
    return vectors.__array_namespace__().matmul(vectors, blocks, precision="highest")


def to_equatorial(vectors: Vectors) -> Vectors:
    """Rotate ecliptic positions (..., 3) or states (..., 6) to the ICRF equator."""
    return _rotate(vectors, ECLIPTIC_TO_EQUATORIAL)


def to_ecliptic(vectors: Vectors) -> Vectors:
    """Rotate ICRF positions (..., 3) or states (..., 6) to the ecliptic of J2000."""
    return _rotate(vectors, ECLIPTIC_TO_EQUATORIAL.T)
