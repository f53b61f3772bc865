import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import multivariate_normal

import jorbit
from jorbit.constants import ARCSEC
from tests.support.workloads import mahalanobis


@pytest.fixture(scope="module")
def fit(arc_of):
    seen = dataclasses.replace(arc_of()[1], sigma=np.full((21, 2), np.nan), site=np.full(21, "G96"))
    seen = dataclasses.replace(seen[np.arange(21) // 3 % 2 == 0], catalog=np.full(12, "q"))
    seen.ra[0] += 20 * ARCSEC
    [found] = jorbit.fit_astrometry(seen, dynamics="two-body")
    assert found.used.sum() == 11
    return found


def maximum(log_p, fit, start):
    """Return the state that L-BFGS reaches, from some sigmas off the fit."""
    root, optimizer = jnp.linalg.cholesky(fit.covariance), optax.lbfgs()

    @jax.jit
    def step(z, memory, log_p):
        def loss(z):
            return -log_p(fit.state + root @ z)

        value, grad = optax.value_and_grad_from_state(loss)(z, state=memory)
        updates, memory = optimizer.update(grad, memory, z, value=value, grad=grad, value_fn=loss)
        return z + updates, memory

    z, memory = start, jax.tree.map(lambda x: jnp.asarray(x, x.dtype), optimizer.init(start))
    for _ in range(10):
        z, memory = step(z, memory, log_p)
    return np.asarray(fit.state + root @ z)


def test_it_is_the_normal_density_of_the_fits_residuals(fit):
    kept = fit.observations[fit.used]
    log_p = jorbit.astrometry_likelihood(kept, fit.epoch)
    density = multivariate_normal(cov=jorbit.ErrorModel()(kept).matrix()).logpdf(
        fit.residuals[fit.used].ravel()
    )
    values = log_p(np.array([fit.state, np.full(6, np.nan)]))
    assert values[0] == pytest.approx(density, abs=1e-4)
    assert np.isnan(values[1])
    assert 2 * (log_p.normalisation - values[0]) == pytest.approx(fit.chi_square, abs=1e-4)


def test_the_written_derivative_matches_finite_differences(arc_of):
    state, seen = arc_of()
    seen = dataclasses.replace(seen, dec=seen.dec + 0.1)
    log_p = jorbit.astrometry_likelihood(seen, seen.jd_utc[9])
    ahead, behind = (log_p.residuals(state + sign * 1e-6 * np.eye(6)) for sign in (1, -1))
    differences = np.moveaxis(ahead - behind, 0, -1) / 2e-6
    slopes = jax.jacfwd(log_p.residuals)(state)
    np.testing.assert_allclose(slopes, differences, atol=1e-6 * abs(differences).max())


def test_it_is_of_one_object_and_skips_nothing(arc_of):
    seen = arc_of()[1]
    with pytest.raises(jorbit.InputError, match="of one object"):
        jorbit.astrometry_likelihood(
            dataclasses.replace(seen, name=np.resize(["a", "b"], 21)), seen.jd_utc[0]
        )
    with pytest.raises(jorbit.InputError, match="line 1: observatory code 'Z9X'"):
        jorbit.astrometry_likelihood(
            dataclasses.replace(seen, site=np.full(21, "Z9X")), seen.jd_utc[0]
        )


@pytest.mark.slow
def test_its_maximum_is_the_fits_orbit(fit):
    log_p = jorbit.astrometry_likelihood(fit.observations[fit.used], fit.epoch)
    assert mahalanobis(maximum(log_p, fit, jnp.full(6, 0.5)) - fit.state, fit.covariance) < 0.01**2


@pytest.mark.slow
def test_among_the_planets_it_is_level_at_the_fits_orbit_and_lowers_for_cuda(read, shared):
    radar = jorbit.read_observations(shared / "data" / "radar" / "99942_radar.dat").radar
    seen = read("99942_apophis.obs")
    seen = dataclasses.replace(
        seen[seen.jd_utc > 2_459_000][::20], radar=radar[radar.jd_utc > 2_459_000]
    )
    [fit] = jorbit.fit_astrometry(seen)
    assert fit.radar_used.tolist() == [True] * 4
    log_p = jorbit.astrometry_likelihood(fit.observations[fit.used], fit.epoch, fit.dynamics)
    slope = jax.jit(jax.grad(lambda state, log_p: log_p(state))).trace(fit.state, log_p)
    text = slope.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "custom_call" not in text
    gradient = np.asarray(slope.lower().compile()(fit.state, log_p))
    assert gradient @ fit.covariance @ gradient < 0.01**2


@pytest.mark.slow
def test_a_fit_gives_its_own_likelihood_and_places(read):
    [fit] = jorbit.fit_astrometry(read("2023DW.obs"))
    log_p = fit.likelihood()
    assert 2 * (log_p.normalisation - log_p(fit.state)) == pytest.approx(fit.chi_square, abs=0.01)

    next_year = fit.epoch + np.array([400.0])
    ra, dec = fit.observe(jorbit.observer("G96", next_year))
    expected = jorbit.ephemeris(fit.orbits, "G96", next_year)
    np.testing.assert_allclose(
        [ra, dec], [expected.ra[0], expected.dec[0]], rtol=0, atol=1e-3 * ARCSEC
    )


def test_misuse_of_the_fit_is_named(arc_of):
    seen = arc_of()[1]
    with pytest.raises(jorbit.InputError, match=r"such as optax\.adam\(0\.1\), and not 'adam'"):
        jorbit.fit_astrometry(seen, optimizer="adam")
    with pytest.raises(jorbit.InputError, match="and not the function adam"):
        jorbit.fit_positions(np.arange(4.0), np.ones((4, 3)), 1.0, optimizer=optax.adam)
    with pytest.raises(jorbit.InputError, match=r"fit\.likelihood\(\)"):
        jax.grad(lambda ra: jorbit.fit_astrometry(dataclasses.replace(seen, ra=ra))[0].state[0])(
            seen.ra
        )
