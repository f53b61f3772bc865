import erfa
import jax
import numpy as np

from jorbit.constants import ARCSEC
from jorbit.sky.bending import bent_direction


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def test_a_star_in_that_direction_is_bent_onto_the_body_by_erfa():
    rng = np.random.default_rng(0)
    site = unit(rng.normal(size=(200, 3)))
    sight = unit(10 ** rng.uniform(-1.5, 1, (200, 1)) * np.cross(site, unit(rng.normal(size=(200, 3)))) - site)
    sight *= 10 ** rng.uniform(-2, 1.5, (200, 1))
    star = unit(np.array(jax.jit(bent_direction)(list(sight.T), list(site.T))).T)
    body = erfa.ld(1.0, unit(sight), unit(sight + site), site, 1.0, 1e-9)
    assert abs(star - unit(sight)).max() > 0.1 * ARCSEC
    np.testing.assert_allclose(unit(erfa.ld(1.0, star, star, site, 1.0, 1e-9)), unit(body), atol=1e-4 * ARCSEC)
