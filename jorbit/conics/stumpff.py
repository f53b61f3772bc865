"""Power series that stay accurate as the energy passes through zero."""

import math

from jaxtyping import Array, Float

from jorbit.runtime.elementary import polynomial

# Enough for |z| ≤ 5.5, the most that half a step of half a period gives.
_STUMPFF_TERMS = 12
# The series of `arcsine_tail` has converged, in so many terms, up to this |z|.
ARCSINE_REACH = 0.025
_ARCSINE_TERMS = 9


def stumpff(order: int, z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return Stumpff's cₙ(z) = Σ (−z)ᵏ/(n + 2k)! for n ≥ 2 and |z| ≤ 5.5."""
    return polynomial(z, [(-1) ** k / math.factorial(order + 2 * k) for k in range(_STUMPFF_TERMS)])


def central_binomial(n: int) -> float:
    """Return the coefficient of zⁿ in 1/√(1 − z)."""
    return math.comb(2 * n, n) / 4**n


def arcsine_tail(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return (arcsin x − x)/x³ for z = x², |z| ≤ 0.025. A negative z gives the arcsinh form."""
    orders = range(1, _ARCSINE_TERMS + 1)
    return polynomial(z, [central_binomial(n) / (2 * n + 1) for n in orders])
