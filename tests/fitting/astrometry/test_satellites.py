"""Fits about the Earth, to directions that Skyfield simulates from real precise orbits."""

import dataclasses
import functools
import pickle

import numpy as np
import pytest

import jorbit
from jorbit import Status
from jorbit.constants import ARCSEC
from jorbit.fitting.astrometry.diagnosis import are_satellites
from tests.support import satellite_sky as sky

INSIDE = 22.46  # the chi-square that holds 99.9% in six dimensions
ARIZONA = 32.4, -110.8, 2500.0
CHILE = -30.2, -70.7, 2200.0
AUSTRALIA = -31.3, 149.1, 1100.0

fit_about_earth = functools.partial(jorbit.fit_astrometry, dynamics="earth", degree=8)


@pytest.fixture(scope="module")
def truth(shared):
    paths = {}
    for name in sky.SP3_FILES.values():
        paths |= sky.read_sp3(shared / "data/earth/sp3" / name)
    return paths


def table(truth, name, site, dates):
    return sky.simulated(name, truth[name], site, dates, np.random.default_rng(0))


def seen(truth, name, site, step, days, *, night=True):
    return table(truth, name, site, truth[name].visible(site, step, days, night=night))


def observations(*tables):
    return jorbit.Observations(**sky.joined(tables))


@pytest.mark.slow
def test_a_batch_of_every_kind_of_orbit_holds_the_truth(truth):
    navigation = [seen(truth, name, ARIZONA, 600, 1, night=False) for name in ("G05", "G12", "G23")]
    fits = fit_about_earth(observations(*navigation, seen(truth, "C06", AUSTRALIA, 600, 1)))
    fits += fit_about_earth(observations(seen(truth, "L52", ARIZONA, 120, 3)))
    fits += fit_about_earth(
        observations(*(seen(truth, "L74", at, 20, 2) for at in (CHILE, AUSTRALIA)))
    )
    for fit in fits:
        assert fit.status == Status.CONVERGED
        assert sky.distance_in_sigmas_squared(fit, truth[fit.name]) < INSIDE
        assert np.linalg.norm((truth[fit.name].state(fit.epoch) - fit.state)[:3]) < 1


@pytest.mark.slow
def test_the_turns_between_short_tracklets_are_counted(truth):
    dates = truth["L52"].visible(ARIZONA, 20, 4, night=True)
    starts = np.flatnonzero(np.diff(dates, prepend=0) > 0.3)
    assert len(starts) >= 3
    dates = dates[(starts[:, None] + np.arange(3)).ravel()]
    [fit] = fit_about_earth(observations(table(truth, "L52", ARIZONA, dates)))
    assert fit.status == Status.CONVERGED and fit.used.all()
    assert sky.distance_in_sigmas_squared(fit, truth["L52"]) < INSIDE


@pytest.mark.slow
def test_too_little_is_undetermined_and_ends_no_batch(truth):
    whole = observations(seen(truth, "C06", AUSTRALIA, 60, 1))
    names = ["three"] * 3 + ["two"] * 2 + ["one"]
    few = dataclasses.replace(whole[:6], name=np.array(names))
    three, two, one = fit_about_earth(few)
    assert three.status == two.status == Status.UNDETERMINED
    assert np.isnan(three.covariance).all() and len(three.cloud()) > 1
    assert one.status == Status.INVALID_INPUT
    assert fit_about_earth(few[5:])[0].status == Status.INVALID_INPUT


@pytest.mark.slow
def test_outliers_an_epoch_and_a_freed_force(truth, tmp_path):
    columns = seen(truth, "G05", ARIZONA, 600, 1, night=False)
    columns["dec"][[4, 15]] += [20 * ARCSEC, 0.01]
    [fit] = fit_about_earth(observations(columns), epoch=2458245.25, nongravitational=["radiation"])
    assert np.flatnonzero(fit.outliers).tolist() == [4, 15]
    assert fit.epoch == 2458245.25 and fit.full_covariance.shape == (7, 7)
    assert sky.distance_in_sigmas_squared(fit, truth["G05"]) < INSIDE

    fit = pickle.loads(pickle.dumps(fit))
    _, dec = fit.observe(jorbit.observer("247", columns["jd_utc"], geodetic=columns["geodetic"]))
    residuals = (columns["dec"] - dec)[fit.used]
    np.testing.assert_allclose(residuals, fit.residuals[fit.used, 1], atol=0.01 * ARCSEC)
    jorbit.write_orbits(tmp_path / "orbit.json", fit)
    again = jorbit.read_orbits(tmp_path / "orbit.json")
    assert again.force_model() == fit.orbits.force_model() == fit.force_model
    np.testing.assert_allclose(again.state[0], fit.state, rtol=1e-14)


@pytest.mark.slow
def test_satellites_are_told_from_close_asteroids(truth, shared):
    assert are_satellites(observations(seen(truth, "L74", CHILE, 20, 2)), "calibrated")
    impactor = jorbit.read_observations(shared / "data/astrometry/2008TC3.obs")
    assert not are_satellites(impactor[-40:], "calibrated")


@pytest.mark.slow
def test_drag_that_is_left_out_is_named_and_can_be_fitted():
    start = 2459000.5
    seconds = np.arange(0, 2 * 86400, 60.0)
    earth = jorbit.Earth(start, start + 2, degree=8, drag=0.02)
    state = jorbit.Keplerian(6790.0, 0.001, 0.9, 1.0, 2.0, 3.0).to_state(0.0, jorbit.GM_EARTH)
    legs = [earth.paths(state[None], 0.0, leg, derivatives=8) for leg in np.split(seconds, 6)]
    positions = np.concatenate([leg.states[0, :, :3] for leg in legs])
    low = {"low": sky.Truth(sky.timescale().tdb_jd(start), seconds, positions)}
    passes = observations(seen(low, "low", ARIZONA, 20, 2, night=False))
    notes = []
    [held] = fit_about_earth(passes, report=notes.append)
    assert held.status == Status.POOR_FIT and "--nongravitational drag" in notes[0]
    [freed] = fit_about_earth(passes, nongravitational=["drag"])
    assert freed.status == Status.CONVERGED
    assert freed.parameters["drag"] == pytest.approx(0.02, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": "planets", "degree": 8}, "degree goes with"),
        ({"dynamics": "earth", "degree": 71}, "from 0 to 70"),
        ({"dynamics": "earth", "parabolic": True}, "parabolic does not apply"),
        ({"dynamics": "earth", "nongravitational": ["A2"]}, "drag and radiation"),
    ],
)
def test_options_that_do_not_apply_are_refused(options, message):
    few = jorbit.Observations("a", 2460000.5 + np.arange(3) / 100, 1.0, [0.1, 0.2, 0.3], "703")
    with pytest.raises(jorbit.InputError, match=message):
        jorbit.fit_astrometry(few, **options)
