"""The bending of light by the Sun, as it shows in a position measured against the stars."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.records.observations import Observations
from jorbit.runtime.components import combine, dot
from jorbit.runtime.elementary import inverse_sqrt, reciprocal

_SCHWARZSCHILD_RADIUS = 2 * GM_SUN / SPEED_OF_LIGHT**2
# 1 − cos of an angle well inside the Sun's disc. Behind it the bending stops growing.
_HIDDEN = 1e-6

GAIA_SITE = "258"
# The MPC's codes for Gaia3 and Gaia3E. Gaia's own positions of that release have no bending
# removed, where those of DR2 have a star's (Gaia DR3 documentation, section 14.8.1).
_STILL_BENT = ("W", "X")


def bent_direction(sight: list[Array], site: list[Array]) -> list[Array]:
    """Return the catalogue direction of the star beside which a body is seen.

    `sight` runs from the observer to the body, and `site` from the Sun to the observer. A star's
    light is bent more than the body's, and a reduction takes out the star's, so the body seems
    nearer to the Sun than it is.
    """

    def unit(vector: list[Array]) -> list[Array]:
        inverse = inverse_sqrt(dot(vector, vector))
        return [inverse * x for x in vector]

    p = unit(sight)
    e = unit(site)
    q = unit(combine(1, sight, 1, site))
    strength = _SCHWARZSCHILD_RADIUS * inverse_sqrt(dot(site, site))
    # Light from the heliocentric direction q is turned by strength·p × (e × q)/(1 + q·e). For a
    # star, q is p.
    of_body = strength * reciprocal(jnp.maximum(1 + dot(q, e), _HIDDEN))
    of_star = strength * reciprocal(jnp.maximum(1 + dot(p, e), _HIDDEN))
    sideways = combine(of_body * dot(p, q) - of_star, e, -of_body * dot(p, e), q)
    return combine(1 + of_star * dot(p, e), p, 1, sideways)


def is_still_bent(observations: Observations) -> Bool[np.ndarray, " n"]:
    """Return whether each position is the direction from which the light came, as in Gaia DR3."""
    from_gaia = observations.site == GAIA_SITE
    if observations.catalog is None or not from_gaia.any():
        return np.zeros(len(observations), bool)
    return from_gaia & np.isin(observations.catalog, _STILL_BENT)


def star_bending(
    axes: Float[np.ndarray, "n 3 3"], site: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "n 2"]:
    """Return the radians east and north by which the Sun displaces a star.

    `axes` are east, north and the star's direction, and `site` runs from the Sun to the observer.
    """
    distance = np.linalg.norm(site, axis=1, keepdims=True)
    outward = np.vecdot(axes, site[:, None]) / distance
    strength = _SCHWARZSCHILD_RADIUS / distance
    return strength * outward[:, :2] / np.maximum(1 + outward[:, 2:], _HIDDEN)
