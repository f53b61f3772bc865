import dataclasses

import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorbit
from jorbit.fitting.astrometry.cloud import _thinned
from tests.support.tracklets import coverage


def test_thinning_keeps_every_expectation():
    rng = np.random.default_rng(0)
    weights, totals = np.append(rng.exponential(size=28) ** 3, [0, 0]), np.zeros(30)
    for _ in range(2000):
        rows, kept = _thinned(weights, 8, rng)
        assert len(set(rows)) == 8 and kept.sum() == pytest.approx(weights.sum())
        totals[rows] += kept / 2000
    np.testing.assert_allclose(totals, weights, atol=0.04 * kept.min())
    assert _thinned(weights, 40, rng)[1].tolist() == weights[:28].tolist()


@pytest.mark.slow
def test_the_region_for_tomorrow_holds_simulated_objects():
    inside = [
        coverage(kind, nights, 35, 100, 0)
        for kind in ("main belt", "near-Earth")
        for nights in (1, 2)
    ]
    assert 0.9 <= np.mean(np.concatenate(inside)[:, 0]) <= 0.99


@pytest.mark.slow
def test_weights_are_those_of_a_grid_of_the_likelihood(shared):
    """The first three observations of 2014 AA, whose track is just curved enough to suggest that it is near."""
    observations = jorbit.read_observations(shared / "data/astrometry/2014AA.obs")[:3]
    [fit] = jorbit.fit_astrometry(observations, dynamics="two-body")
    where = jorbit.observer(observations.site[1], observations.jd_utc[1:2])
    site, epoch = np.append(where.position, where.velocity), float(where.jd_tdb[0])
    assert fit.status == jorbit.Status.UNDETERMINED and fit.epoch == epoch
    along = (fit.state - site)[:3] / np.linalg.norm((fit.state - site)[:3])
    across = np.linalg.svd(along[None])[2][1:]
    residuals = jorbit.astrometry_likelihood(observations, epoch).residuals

    def state(angles, distance, radial):
        place, motion = (
            distance * (along + angles[:2] @ across),
            distance * angles[2:] @ across + radial * along,
        )
        return site + jnp.concatenate([place, motion])

    def both(*point):
        return (residuals(state(*point)).ravel(),) * 2

    edges = np.geomspace(1e-4, 2, 101)
    distance, radial = (
        x.ravel()
        for x in np.meshgrid(np.sqrt(edges[1:] * edges[:-1]), np.linspace(-0.04, 0.04, 81))
    )
    angles, linear = np.zeros((len(distance), 4)), jax.jit(jax.vmap(jax.jacfwd(both, has_aux=True)))
    for _ in range(5):
        slopes, misses = map(np.asarray, linear(angles, distance, radial))
        angles -= (np.linalg.pinv(np.nan_to_num(slopes)) @ misses[..., None])[..., 0]
    states = np.asarray(jax.vmap(state)(angles, distance, radial))
    bound = (
        np.sum(states[:, 3:] ** 2, 1) * np.linalg.norm(states[:, :3], axis=1) < 2.1 * jorbit.GM_SUN
    )
    grid = (
        bound
        * distance
        * np.exp(-np.sum(misses**2, 1) / 2)
        / np.sqrt(np.linalg.det(slopes.mT @ slopes))
    )
    grid[~np.isfinite(grid)] = 0  # these orbits pass through the observer

    orbit = fit.with_cloud(1000)
    relative, weights = orbit.cloud[0] - site, orbit.cloud_weights[0]
    for drawn, nodes, limits in (
        (relative[:, :3], distance, edges[::5]),
        (relative[:, 3:], radial, [-0.0105, 0.0005]),
    ):
        expected = [grid[nodes < limit].sum() / grid.sum() for limit in limits]
        np.testing.assert_allclose(
            [weights[drawn @ along < limit].sum() for limit in limits], expected, atol=0.04
        )


@pytest.mark.slow
def test_a_tracklet_has_an_impact_probability(shared):
    [found] = jorbit.impact_risk(
        jorbit.read_observations(shared / "data/astrometry/2014AA.obs")[:3], "2014-01-10"
    )
    risk, *others = found.risks
    assert all(other.probability < 1e-3 for other in others)  # a draw or two may hit the Moon
    assert risk.body == "earth" and risk.jd_tdb == pytest.approx(2456659.6, abs=0.3)

    # Count the hits in another cloud, with the plain integrator.
    [fit] = jorbit.fit_astrometry(
        jorbit.read_observations(shared / "data/astrometry/2014AA.obs")[:3]
    )
    orbit = fit.with_cloud(1000, seed=1)
    _, status = jorbit.Planets(fit.epoch, fit.epoch + 9).propagate(
        orbit.cloud[0], fit.epoch, [fit.epoch + 8]
    )
    counted = orbit.cloud_weights[0][np.asarray(status) == jorbit.Status.IMPACT].sum()
    assert risk.probability == pytest.approx(counted, abs=0.06) and risk.probability_sigma < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["2023DW", "2020NB1", "2024MK", "99942_apophis", "6489_golevka", "2008TC3", "2014AA"]
)
def test_the_orbit_of_a_first_night_is_central_in_its_cloud(read, name):
    seen = read(f"{name}.obs")
    seen = dataclasses.replace(seen, radar=None)[np.argsort(seen.jd_utc)]
    paired = np.flatnonzero(np.diff(seen.jd_utc) < 0.1)[0]  # an old plate stands alone
    night = seen[(seen.jd_utc >= seen.jd_utc[paired]) & (seen.jd_utc < seen.jd_utc[paired] + 0.1)][
        :6
    ]
    [fit] = jorbit.fit_astrometry(night, dynamics="two-body")
    assert fit.status == jorbit.Status.UNDETERMINED
    orbit = fit.with_cloud(300)
    members, weights = orbit.cloud[0], orbit.cloud_weights[0]
    tomorrow = jorbit.observer("500", night.jd_utc[:1] + 1)
    states = np.resize(np.vstack([fit.state, members]), (301, 6))
    own, *places = erfa.s2c(*fit.observe(tomorrow, states))[: len(members) + 1, 0]
    middle = np.quantile(places, 0.5, axis=0, weights=weights, method="inverted_cdf")
    farther = np.linalg.norm(places - middle[None], axis=1) > np.linalg.norm(own - middle)
    assert weights[farther].sum() > 0.3
