import erfa
import jax
import numpy as np

import jorbit
from jorbit.constants import ARCSEC
from jorbit.fitting.astrometry.prepared import prepare
from jorbit.sky.light_bending import bent_direction


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def test_a_star_in_that_direction_is_bent_onto_the_body_by_erfa():
    rng = np.random.default_rng(0)
    site = unit(rng.normal(size=(200, 3)))
    sight = unit(
        10 ** rng.uniform(-1.5, 1, (200, 1)) * np.cross(site, unit(rng.normal(size=(200, 3))))
        - site
    )
    sight *= 10 ** rng.uniform(-2, 1.5, (200, 1))
    star = unit(np.array(jax.jit(bent_direction)(list(sight.T), list(site.T))).T)
    body = erfa.ld(1.0, unit(sight), unit(sight + site), site, 1.0, 1e-9)
    assert abs(star - unit(sight)).max() > 0.1 * ARCSEC
    np.testing.assert_allclose(
        unit(erfa.ld(1.0, star, star, site, 1.0, 1e-9)), unit(body), atol=1e-4 * ARCSEC
    )


def test_gaia_dr3_alone_has_a_stars_bending_taken_out():
    table = jorbit.Observations(
        name=["a"] * 5,
        jd_utc=np.full(5, 2457000.5),
        ra=np.full(5, 3.5),
        dec=np.full(5, 0.2),
        site=["258", "258", "258", "258", "500"],
        catalog=np.array(["W", "X", "V", "", "W"]),
        offset=np.array([[1e-9, 0, 0]] * 4 + [[np.nan] * 3]),
    )
    prepared = prepare(table, jorbit.ErrorModel()(table))
    star = prepared.axes[:, 2]
    reported = star[-1]
    site = prepared.observer.position[0]
    bent = erfa.ld(1.0, star[:2], star[:2], unit(site), np.linalg.norm(site), 1e-9)
    assert abs(star[0] - reported).max() > 0.003 * ARCSEC
    np.testing.assert_allclose(unit(bent), [reported] * 2, rtol=0, atol=1e-6 * ARCSEC)
    np.testing.assert_array_equal(star[2:4], [reported] * 2)
