"""The bending of light by the Sun, as it shows in a position that is measured against the stars."""

import jax.numpy as jnp
from jaxtyping import Array

from jorbit.constants import GM_SUN, SPEED_OF_LIGHT
from jorbit.runtime.components import combine, dot
from jorbit.runtime.elementary import inverse_sqrt, reciprocal

_SCHWARZSCHILD_RADIUS = 2 * GM_SUN / SPEED_OF_LIGHT**2
# 1 − cos of an angle well inside the Sun's disc. Behind it the bending stops growing.
_HIDDEN = 1e-6


def bent_direction(sight: list[Array], site: list[Array]) -> list[Array]:
    """Return the catalogue direction of the star beside which a body is seen.

    `sight` runs from the observer to the body, and `site` from the Sun to the observer. A star's light is bent more
    than the body's, and a reduction takes out the star's, so the body seems nearer to the Sun than it is.
    """

    def unit(vector: list[Array]) -> list[Array]:
        inverse = inverse_sqrt(dot(vector, vector))
        return [inverse * x for x in vector]

    p, e, q = unit(sight), unit(site), unit(combine(1, sight, 1, site))
    strength = _SCHWARZSCHILD_RADIUS * inverse_sqrt(dot(site, site))
    # Light from the heliocentric direction q is turned by strength·p × (e × q)/(1 + q·e). For a star, q is p.
    own, stars = (strength * reciprocal(jnp.maximum(1 + dot(source, e), _HIDDEN)) for source in (q, p))
    return combine(1 + stars * dot(p, e), p, 1, combine(own * dot(p, q) - stars, e, -own * dot(p, e), q))
