"""The Earth's gravity field, EGM96, beyond its point mass and its flattening.

The potential is the real part of a sum of solid harmonics, Vₙₘ = Pₙₘ(sin φ)·e^(imλ) / rⁿ⁺¹. The
derivative of one in x, y or z is a sum of harmonics of the next degree (Cunningham 1970, Celestial
Mechanics 2, 207). So the acceleration and its gradient are series of the same kind, whose
coefficients the host finds once. No formula divides by the distance from the axis.

`egm96.npy` holds the normalised, tide-free coefficients of Lemoine et al. (1998,
NASA/TP-1998-206861). `experiments/gravity_table.py` derives it.
"""

import functools
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jorbit.constants import GM_EARTH
from jorbit.dynamics.vectors import Tensor, Vector, inner, inverse_length
from jorbit.runtime.compilation import materialised

FILE = Path(__file__).with_name("egm96.npy")
RADIUS = 6378.1363  # km; the one to which EGM96's coefficients refer

# The orders are summed in bands, each only as long as its lowest order needs. More bands waste
# less arithmetic, but take longer to compile.
_BANDS = 3

Series = Complex[np.ndarray, "degrees orders"]
"""The coefficients K of the function Re ΣKₙₘVₙₘ, for lengths in units of `RADIUS`."""


@functools.cache
def _potential() -> Series:
    """Return EGM96's potential, for harmonics that are not normalised."""
    cosines, sines = np.load(FILE)
    series = cosines - 1j * sines
    for n, m in zip(*np.tril_indices(len(series)), strict=True):
        ratio = math.factorial(n - m) / math.factorial(n + m)
        series[n, m] *= math.sqrt((2 if m else 1) * (2 * n + 1) * ratio)
    return series


def flattening(degree: int) -> float:
    """Return J2, or zero for a field that stops short of it."""
    return -_potential()[2, 0].real if degree >= 2 else 0.0


def _beyond_j2(degree: int) -> Series:
    """Return the potential to a degree, without the point mass and J2."""
    series = _potential()[: degree + 1, : degree + 1].copy()
    series[:3, 0] = 0
    return series


def _differentiated(series: Series) -> tuple[Series, Series, Series]:
    """Return the series of a function's derivatives in x, y and z."""
    n, m = np.indices(series.shape)
    # A harmonic of order 0 is real, and what it would give to the order −1 goes to the order 1.
    series = np.where(m == 0, series.real, series)
    raised = np.pad(np.where(m == 0, -series, -series / 2), [(1, 0), (1, 0)])
    lowered = np.pad(((n - m + 2) * (n - m + 1) * series / 2)[:, 1:], [(1, 0), (0, 2)])
    kept = np.pad(-(n - m + 1) * series, [(1, 0), (0, 1)])
    return raised + lowered, 1j * (lowered - raised), kept


def _for_recurrence(series: Series) -> Complex[np.ndarray, "steps orders"]:
    """Return a series indexed by k = n − m, for polynomials Qₖ whose leading coefficient is 1.

    Vₙₘ = (2n − 1)!!/k! · Qₖ · ((x + iy)/r²)ᵐ / r.
    """
    result = np.zeros_like(series)
    for n, m in zip(*np.tril_indices(len(series)), strict=True):
        scale = math.prod(range(1, 2 * n, 2)) / math.factorial(n - m)
        result[n - m, m] = scale * series[n, m]
    return result


@functools.cache
def _derivative_table(degree: int, times: int) -> Float[np.ndarray, "steps parts orders"]:
    """Return the real and then the imaginary parts of the series of the potential's derivatives.

    With `times` 1 they are in x, y and z. With 2 they are in xx, xy, xz, yy and yz.
    """
    first = _differentiated(_beyond_j2(degree))
    wanted = first if times == 1 else _differentiated(first[0]) + _differentiated(first[1])[1:]
    table = np.stack([_for_recurrence(series) for series in wanted], 1)
    return np.concatenate([table.real, table.imag], 1)


def _sum_over_degrees(
    table: Float[np.ndarray, "steps parts orders"],
    orders: np.ndarray,
    z: Float[Array, "1 1 points"],
    inverse_square: Float[Array, "1 1 points"],
) -> Float[Array, "parts band points"]:
    """Return the sums for a band of orders, by Clenshaw's method.

    The recurrence is Qₖ = z/r² · Qₖ₋₁ − βₖ/r² · Qₖ₋₂. The argument `z` is already over r².
    """
    latest = earlier = jnp.zeros((1, 1, 1))
    for k in reversed(range(len(table) - orders[0])):
        n = orders + k + 2
        beta = (n + orders - 1) * (k + 1) / ((2 * n - 1) * (2 * n - 3))
        term = table[k][:, orders, None] - (beta[None, :, None] * inverse_square) * earlier
        latest, earlier = term + z * latest, latest
    return materialised(latest)


def _evaluate(
    table: Float[np.ndarray, "steps parts orders"], position: Vector
) -> Float[Array, "series nodes n"]:
    """Return the values of a table's series at Earth-fixed positions in km."""
    points = position.reshape(3, -1) / RADIUS
    inverse = materialised(inverse_length(inner(points, points)))
    inverse_square = inverse * inverse
    x, y, z = jnp.split(materialised(points * inverse_square), 3)

    by_order: list[Array] = []
    for band in np.array_split(np.arange(len(table)), _BANDS):
        sums = _sum_over_degrees(table, band, z[None], inverse_square[None])
        by_order += jnp.unstack(sums, axis=1)

    # Horner's rule, in the complex number (x + iy)/r².
    real, imaginary = jnp.split(by_order[-1], 2)
    for both in reversed(by_order[:-1]):
        more_real, more_imaginary = jnp.split(both, 2)
        real, imaginary = (
            more_real + real * x - imaginary * y,
            more_imaginary + real * y + imaginary * x,
        )
    return materialised(real * inverse).reshape(-1, *position.shape[1:])


def _gradient(degree: int, position: Vector) -> Tensor:
    """Return the derivative of `acceleration`. Laplace's equation gives its last element."""
    xx, xy, xz, yy, yz = GM_EARTH / RADIUS**3 * _evaluate(_derivative_table(degree, 2), position)
    return jnp.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def acceleration(degree: int, position: Vector) -> Vector:
    """Return the acceleration from all but the point mass and J2, on Earth-fixed axes."""
    if degree < 2:
        return jnp.zeros_like(position)
    return GM_EARTH / RADIUS**2 * _evaluate(_derivative_table(degree, 1), position)


@acceleration.defjvp
def _acceleration_jvp(
    degree: int, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Vector, Vector]:
    (position,) = primals
    (shift,) = tangents
    change = inner(_gradient(degree, position), shift[:, None])[0]
    return acceleration(degree, position), change
