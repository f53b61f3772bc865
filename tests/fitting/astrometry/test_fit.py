import csv
import dataclasses
import json
import pickle

import numpy as np
import optax
import pytest

import jorbit
from jorbit import AU_KM, GM_SUN, Status
from jorbit.constants import ARCSEC
from jorbit.frames import to_ecliptic
from jorbit.sky.observers import locate
from jorbit.sky.simulation import simulate
from tests.support import workloads


@pytest.fixture(scope="module")
def reference(shared):
    """Return a function from a file's name to the epoch and heliocentric ecliptic state of its objects' orbits."""
    objects = json.loads((shared / "data" / "reference_orbits.json").read_text())[
        "objects"
    ].values()

    def state_of(orbit):
        epoch = orbit["epoch_jd_tdb"]
        if (
            "elements" in orbit
            and "q_au" in orbit["elements"]
            and orbit["origin"] == "Sun"
            and "ecliptic" in orbit["frame"]
        ):
            q, e, i, node, peri, tp = (
                orbit["elements"][key]
                for key in ("q_au", "e", "i_deg", "node_deg", "peri_deg", "tp_jd_tdb")
            )
            return epoch, np.asarray(
                jorbit.Cometary(q, e, *np.radians([i, node, peri]), tp).to_state(epoch, GM_SUN)
            )
        state = np.array(orbit["state_au_au_per_day"])
        state = state if "ecliptic" in orbit["frame"] else to_ecliptic(state)
        return epoch, state if orbit["origin"] == "Sun" else state + jorbit.body_state("ssb", epoch)

    return lambda name: [
        state_of(one["orbits"][0]) for one in objects if f"astrometry/{name}" in one["files"]
    ]


def shape(epoch, state):
    return tuple(map(float, jorbit.Cometary.from_state(state, epoch, GM_SUN)))[:2]


@pytest.mark.slow
def test_simulated_arcs_of_every_population():
    arcs = workloads.sky_arcs(1000)
    verdicts = workloads.judge(arcs, jorbit.fit_astrometry(arcs.observations, dynamics="two-body"))
    assert verdicts["reached"].mean() >= 0.98
    assert verdicts["outside"].mean() < 0.01
    assert verdicts["determined"].mean() > 0.8


@pytest.mark.slow
def test_a_distant_object_is_not_determined_by_the_speed_limit(monkeypatch):
    monkeypatch.setattr(workloads, "POPULATIONS", {"distant": workloads.POPULATIONS["distant"]})
    arcs = workloads.sky_arcs(600, seed=5)
    fits = [
        fit
        for fit in jorbit.fit_astrometry(arcs.observations, dynamics="two-body")
        if fit.determined
    ]
    assert len(fits) > 100
    assert (
        max(np.sum(fit.state[3:] ** 2) * np.linalg.norm(fit.state[:3]) for fit in fits) < 3 * GM_SUN
    )


@pytest.mark.slow
def test_gross_outliers_are_rejected_wherever_they_fall():
    arcs, rng = workloads.sky_arcs(200, seed=1), np.random.default_rng(0)
    table = arcs.observations
    bad = [rng.choice(np.flatnonzero(table.name == name)) for name in np.unique(table.name)]
    table.dec[bad] += 10 ** rng.uniform(1, 3.5, len(bad)) * ARCSEC
    fits = jorbit.fit_astrometry(table, dynamics="two-body")
    verdicts = workloads.judge(arcs, fits)
    found = [
        fit.good and fit.outliers[np.isin(fit.observations.line, table.line[bad])].all()
        for fit in fits
    ]
    assert np.mean(found) >= 0.97
    assert verdicts["outside"].mean() <= 0.015


@pytest.mark.slow
def test_short_arcs_give_a_cloud_that_fits_and_surrounds_the_truth():
    arcs = workloads.sky_arcs(35, seed=2)
    which = np.repeat(np.arange(35), 4)
    dates = arcs.epoch[which] + np.tile([0, 0.02, 0.04, 0.06], 35)
    table = simulate(
        which.astype(str),
        arcs.truth[which],
        arcs.epoch[which],
        "G96",
        dates,
        0.3 * ARCSEC,
        np.random.default_rng(0),
    )
    fits = jorbit.fit_astrometry(table, dynamics="two-body")
    assert all(fit.status == Status.UNDETERMINED and np.isnan(fit.covariance).all() for fit in fits)
    for fit, truth, epoch in list(zip(fits, arcs.truth, arcs.epoch, strict=True))[:4]:
        cloud, seen = fit.cloud(), fit.observations
        members = np.resize(cloud, (100, 6))
        sky = simulate(
            "",
            np.repeat(members, 4, 0),
            fit.epoch,
            "G96",
            np.tile(seen.jd_utc, 100),
            0.0,
            np.random.default_rng(0),
        )
        assert len(cloud) >= 50
        assert fit.cloud(1).shape == (1, 6)
        assert abs(sky.dec.reshape(100, 4) - seen.dec).max() < 2 * ARCSEC
        site = locate("G96", epoch).position
        distances = np.linalg.norm(cloud[:, :3] - site, axis=1)
        assert distances.min() < np.linalg.norm(truth[:3] - site) < distances.max()


@pytest.mark.slow
def test_another_optimiser_reaches_the_default_answer():
    table = workloads.sky_arcs(1, seed=3).observations
    [default], [other] = (
        jorbit.fit_astrometry(table, dynamics="two-body", optimizer=o)
        for o in (None, optax.lbfgs())
    )
    assert other.status == default.status == Status.CONVERGED
    assert workloads.mahalanobis(other.state - default.state, default.covariance) < 1e-4


def test_oumuamua(read):
    [fit] = jorbit.fit_astrometry(read("1I_oumuamua.obs"))
    q, e = shape(fit.epoch, fit.state)
    assert fit.status == Status.CONVERGED
    assert (e, q) == (pytest.approx(1.200, abs=0.003), pytest.approx(0.2555, abs=0.001))
    assert fit.rms < 0.6 * ARCSEC
    assert fit.used.mean() >= 0.9


@pytest.mark.slow
def test_2023_dw_with_unusable_rows(read, reference):
    table, messages = read("2023DW.obs"), []
    table.site[3], table.jd_utc[5] = "Z9X", 2_000_000.5
    [fit] = jorbit.fit_astrometry(table, report=messages.append)
    assert "line 4: observatory code 'Z9X' is unknown" in messages[0]
    assert "line 6: JD 2000000.50000 is outside the DE440" in messages[1]
    assert (fit.status, len(fit.used)) == (Status.CONVERGED, 121)
    assert shape(fit.epoch, fit.state)[1] == pytest.approx(
        shape(*reference("2023DW.obs")[0])[1], abs=0.001
    )
    assert fit.rms < 0.5 * ARCSEC


@pytest.mark.slow
def test_one_observation_is_invalid_and_two_are_undetermined(read):
    table = read("2023DW.obs")[np.array([0, 1, 2])]
    one, two = jorbit.fit_astrometry(dataclasses.replace(table, name=np.array(["a", "b", "b"])))
    assert (one.status, two.status) == (Status.INVALID_INPUT, Status.UNDETERMINED)


@pytest.mark.parametrize("name", ["C1998P1_williams.obs", "C1996B2_hyakutake.obs"])
@pytest.mark.slow
def test_comets_on_sixty_days(read, reference, name):
    table, (epoch, state) = read(name), reference(name)[0]
    [fit] = jorbit.fit_astrometry(table[abs(table.jd_utc - epoch) <= 30])
    (q, e), (true_q, true_e) = shape(fit.epoch, fit.state), shape(epoch, state)
    assert (q, e) == (pytest.approx(true_q, rel=0.005), pytest.approx(true_e, abs=0.005))


@pytest.mark.slow
def test_2014_aa_is_undetermined_and_its_cloud_surrounds_the_reference(read, reference):
    epoch, state = reference("2014AA.obs")[0]
    [fit] = jorbit.fit_astrometry(read("2014AA.obs"))
    assert fit.status == Status.UNDETERMINED
    truth = jorbit.Planets(epoch, fit.epoch).propagate(state[None], epoch, [fit.epoch])[0][0, 0]
    cloud = fit.cloud(300)
    assert ((cloud.min(0) < truth) & (truth < cloud.max(0))).all()


@pytest.mark.slow
def test_a_very_short_arc_covers_its_reference(read, reference):
    epoch, state = reference("2005TM173.obs")[0]
    [fit] = jorbit.fit_astrometry(read("2005TM173.obs"))
    assert fit.status == Status.CONVERGED
    truth = jorbit.Planets(epoch, fit.epoch).propagate(state[None], epoch, [fit.epoch])[0][0, 0]
    assert workloads.mahalanobis(fit.state - truth, fit.covariance) < 22.458


@pytest.mark.slow
def test_survey_tracklets_are_undetermined(read):
    assert {int(fit.status) for fit in jorbit.fit_astrometry(read("G96_tracklets.psv"))} == {
        Status.UNDETERMINED
    }


@pytest.mark.slow
def test_2008_tc3_needs_the_planets_and_hits(read, reference):
    table, (epoch, state) = read("2008TC3.obs"), reference("2008TC3.obs")[0]
    assert jorbit.fit_astrometry(table, dynamics="two-body")[0].status == Status.POOR_FIT
    [fit] = jorbit.fit_astrometry(table, epoch=epoch)
    assert fit.status == Status.CONVERGED
    assert fit.rms < 1.2 * ARCSEC
    assert fit.used.mean() >= 0.85
    assert np.linalg.norm((fit.state - state)[:3]) * AU_KM < 50
    assert [
        (a.body, a.impact) for a in jorbit.close_approaches(fit.state, epoch, epoch, epoch + 5)
    ][-1] == (
        "earth",
        True,
    )


@pytest.mark.slow
def test_an_impact_before_the_epoch_ends_that_orbit_alone(read):
    first, second, messages = read("2008TC3.obs"), read("2023DW.obs"), []
    both = jorbit.Observations.join([first, second])
    hit, other = jorbit.fit_astrometry(both, epoch=2_460_000.5, report=messages.append)
    assert (hit.status, other.status) == (Status.IMPACT, Status.CONVERGED)
    assert np.isnan(hit.state).all()
    assert messages == [
        "The path of 2008 TC3 ends before JD 2460000.5. Choose an epoch within its arc."
    ]


@pytest.mark.slow
def test_apophis_over_seventeen_years(read):
    [fit] = jorbit.fit_astrometry(read("99942_apophis.obs"))
    assert fit.status == Status.CONVERGED
    assert fit.rms < 0.6 * ARCSEC
    assert fit.used.mean() >= 0.9
    [flyby] = [
        a
        for a in jorbit.close_approaches(fit.state, fit.epoch, 2_462_230, 2_462_250)
        if a.body == "earth"
    ]
    assert (flyby.jd_tdb, flyby.distance * AU_KM) == (
        pytest.approx(2_462_240.41, abs=0.01),
        pytest.approx(38_011.5, abs=200),
    )


@pytest.mark.slow
def test_main_belt_over_decades(read, reference):
    fits = jorbit.fit_astrometry(read("main_belt_two_objects.csv"))
    for fit, (epoch, state) in zip(fits, reference("main_belt_two_objects.csv"), strict=True):
        moved = jorbit.Planets(epoch, fit.epoch).propagate(fit.state[None], fit.epoch, [epoch])[0][
            0, 0
        ]
        assert np.linalg.norm((moved - state)[:3]) < 1e-6 * np.linalg.norm(state[:3])


@pytest.mark.slow
def test_oumuamua_accelerates_outward(read):
    table, epoch = read("1I_oumuamua.obs"), 2_458_080.5
    [plain], [pushed] = (
        jorbit.fit_astrometry(table, epoch=epoch, nongravitational=free) for free in ((), ["A1"])
    )
    assert pushed.parameters["A1"] > 5 * np.sqrt(pushed.full_covariance[6, 6])
    assert abs(shape(epoch, pushed.state)[1] - 1.2011) < abs(shape(epoch, plain.state)[1] - 1.2011)


@pytest.mark.slow
def test_a_comets_law_travels_with_its_orbit(read):
    [fit] = jorbit.fit_astrometry(
        read("C1998P1_williams.obs"), nongravitational=["A1", "A2", "A3"], law="water-ice"
    )
    assert (fit.status, fit.force_model.law) == (Status.CONVERGED, "water-ice")
    dates = fit.observations.jd_utc[[0, -1]]
    own, given = (
        jorbit.ephemeris(fit.orbits, "500", dates, dynamics=one) for one in (None, fit.dynamics)
    )
    assert max(abs(own.ra - given.ra).max(), abs(own.dec - given.dec).max()) < 1e-3 * ARCSEC
    [updated] = jorbit.fit_astrometry(
        fit.observations, guess=pickle.loads(pickle.dumps(fit)), nongravitational="A1"
    )
    assert updated.force_model.law == "water-ice"
    assert updated.force_model.nongravitational == pytest.approx(
        fit.force_model.nongravitational, rel=0.05
    )


@pytest.mark.slow
def test_a_comets_delay_is_recovered():
    epoch, push = 2_460_000.5, (2e-8, 4e-9, 0.0)
    state = np.asarray(jorbit.Cometary(1.2, 0.6, 0.3, 2.5, 0.3, epoch).to_state(epoch, GM_SUN))
    dates = epoch + np.linspace(-400, 400, 600)
    planets = jorbit.Planets(
        epoch - 500, epoch + 500, nongravitational=push, law="water-ice", delay=35.0
    )
    tdb = locate("G96", dates).jd_tdb
    path = np.concatenate(
        [
            planets.paths(state[None], epoch, half, derivatives=10).states[0]
            for half in np.split(tdb, 2)
        ]
    )
    seen = simulate("simulated", path, tdb, "G96", dates, 0.1 * ARCSEC, np.random.default_rng(0))
    free = ["A1", "A2", "DT"]
    [fit] = jorbit.fit_astrometry(
        seen, nongravitational=free, law="water-ice", error_model="independent"
    )
    sigmas = np.sqrt(np.diag(fit.full_covariance))[6:]
    assert fit.status == Status.CONVERGED
    assert sigmas[2] < 5
    assert np.all(abs(np.array(list(fit.parameters.values())) - [*push[:2], 35]) < 4 * sigmas)
    assert fit.orbits.covariance[0, 9, 9] == fit.full_covariance[8, 8]
    assert fit.orbits.force_model().delay == fit.parameters["DT"]


@pytest.mark.slow
def test_the_dark_energy_surveys_published_semi_major_axes(read, shared):
    def rows(name):
        return list(csv.DictReader((shared / "data/survey" / name).read_text().splitlines()))

    epoch, system_gm = 2_457_389.0, 2.96309274939681e-4
    published = {row["MPC"]: row for row in rows("des_y6_orbits.csv")}
    orbits = {row["trkSub"]: published[row["MPC"]] for row in rows("des_names.csv")}
    fits = [
        fit
        for fit in jorbit.fit_astrometry(read("des_tnos_multi.obs"), epoch=epoch)
        if fit.name in orbits
    ]
    assert len(fits) == 457 and all(fit.status == Status.CONVERGED for fit in fits)
    states = np.array([fit.state for fit in fits]) - jorbit.body_state("ssb", epoch)
    axes = 1 / (
        2 / np.linalg.norm(states[:, :3], axis=1) - np.sum(states[:, 3:] ** 2, 1) / system_gm
    )
    expected, sigmas = np.array(
        [[orbits[fit.name][key] for key in ("a", "sigma_a")] for fit in fits], float
    ).T
    misses = abs(axes - expected) / sigmas
    print(np.median(misses), misses.max())
    assert np.median(misses) < 0.38 and misses.max() < 3
