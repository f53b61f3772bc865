import dataclasses
import json
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import jorbit
from jorbit.cli import app
from jorbit.constants import AU_KM, GM_SUN
from jorbit.dynamics.encounters import approaches_of
from jorbit.formats import format_date
from jorbit.risk import scan, search

EPOCH, YR4 = 2460000.5, "data/impacts/2024YR4_neocc_2025-01-29.ke0"
ARRIVAL, STOP = EPOCH + 100, EPOCH + 130


def orbit_of(state, covariance=None, **columns):
    columns["covariance"] = None if covariance is None else covariance[None]
    return jorbit.Orbits(
        np.array(["made up"]), np.array([EPOCH]), state[None], np.array([GM_SUN]), **columns
    )


def flyby(body, kilometres):
    """Return the state of a made-up orbit that is aimed to pass a body at `ARRIVAL`, this far north of it."""
    there = jorbit.body_state(body, ARRIVAL - 0.1) + np.array(
        [-6e-4, 5e-4, kilometres / AU_KM, 0.006, -0.005, 0]
    )
    return jorbit.Planets(EPOCH, STOP).paths(there[None], ARRIVAL - 0.1, [EPOCH]).states[0, 0]


def place(orbit, body):
    """Return ξ and ζ in capture radii."""
    plane = next(a for a in approaches_of(orbit, EPOCH, STOP, 0.05) if a.body == body).target_plane
    return np.array(plane[:2]) / plane.capture_radius


def test_refusals():
    state, covariance = np.array([2.0, 0, 0, 0, 0.012, 0]), 1e-16 * np.eye(6)
    cloud = np.fromiter([state[None]], object)
    for orbit, stop, options, message in [
        (orbit_of(state), STOP, {}, "made up gets no probability: it has no covariance"),
        (orbit_of(state, 0 * covariance), STOP, {}, "not symmetric and positive"),
        (orbit_of(state, covariance - 5e-17), STOP, {}, "not symmetric and positive"),
        (orbit_of(state, covariance), STOP, {"completeness": 0}, "completeness must .* but is 0.$"),
        (orbit_of(state, cloud=cloud), STOP, {}, "cloud has no weights"),
        (
            orbit_of(state, covariance, status=np.array(["poor_fit"], object)),
            STOP,
            {},
            "misses the data",
        ),
        (orbit_of(state, covariance, frame="input"), STOP, {}, "solar system"),
        (orbit_of(state, covariance), EPOCH - 1, {}, "after its epoch, 2023-02-25"),
        (orbit_of(state, covariance), "2700-01-01", {}, "1549-12-31 to 2650-01-25"),
        (orbit_of(state, covariance), STOP, {"seed": -1}, "seed"),
        (orbit_of(state, covariance), STOP, {"precision": 0}, "precision"),
        (
            orbit_of(state, covariance),
            STOP,
            {"error_model": "independent"},
            "applies to observations",
        ),
        ("orbit.json", STOP, {}, "read_orbits"),
    ]:
        with pytest.raises(jorbit.InputError, match=message):
            jorbit.impact_risk(orbit, stop, **options)


@pytest.mark.slow
@pytest.mark.parametrize("body", ["earth", "moon"])
def test_a_rare_impact_has_the_probability_of_its_chord(body):
    """The region is a line, on which the impacts are found by integrating single orbits."""
    state = flyby(body, 20_000)
    along = (flyby(body, 20_000) - flyby(body, 0)) / 20_000
    # With the nominal orbit at 0, the chord's ends are near these kilometres.
    ends = []
    for guess in -20_000 + np.array([-1, 1]) * {"earth": 8000, "moon": 1700}[body]:
        x = [guess, guess + 300]
        for _ in range(3):
            a, b = (np.hypot(*place(orbit_of(state + along * k), body)) - 1 for k in x[-2:])
            x.append(x[-1] - b * (x[-1] - x[-2]) / (b - a))
        ends.append(x[-1])
    sigma = -max(ends) / 4.5
    orbit = orbit_of(state, np.outer(along, along) * sigma**2)
    [found] = jorbit.impact_risk(orbit, STOP, precision=0.02)
    [risk] = found.risks
    assert risk.body == body and abs(risk.jd_tdb - ARRIVAL) < 0.1 and not found.cut_short
    assert risk.probability_sigma < 0.02 * risk.probability < 2e-5
    assert risk.probability == pytest.approx(
        np.ptp(norm.cdf(ends, scale=sigma)), abs=3.5 * risk.probability_sigma
    )
    assert approaches_of(risk.impactor, EPOCH, STOP, 0.05)[-1][::7] == (body, True)
    assert pickle.loads(pickle.dumps(found)).probability == found.probability
    assert jorbit.impact_risk(orbit, STOP, precision=0.02)[0].probability == found.probability
    assert (
        jorbit.impact_risk(orbit, STOP, precision=0.02, seed=1)[0].probability != found.probability
    )
    assert jorbit.impact_risk(orbit, ARRIVAL - 1)[0].risks == ()


@pytest.mark.slow
def test_a_table_with_a_safe_orbit_a_cloud_and_a_refusal(monkeypatch):
    safe, hit = np.array([2.0, 0, 0, 0, 0.012, 0]), flyby("earth", 0)
    clouds = {"cloud": np.array([hit, safe, hit]), "cloud_weights": np.array([0.1, 0.7, 0.2])}
    cloudy = orbit_of(safe, **{key: np.fromiter([value], object) for key, value in clouds.items()})
    table, ticks = (
        jorbit.Orbits.join([orbit_of(safe, 1e-16 * np.eye(6)), cloudy, orbit_of(safe)]),
        [],
    )
    none, some, refused = jorbit.impact_risk(table, STOP, progress=lambda *tick: ticks.append(tick))
    assert (none.probability, none.completeness) == (0, 1e-7) and "no impact found" in str(none)
    assert some.probability == pytest.approx(0.3) and "prior" in str(some)
    assert np.isnan(refused.probability) and "no covariance" in refused.refusal
    assert ticks == sorted(ticks) and ticks[-1] == (3000, 3000)

    monkeypatch.setattr(search, "MOST_ENCOUNTERS", 0)
    with pytest.raises(jorbit.InputError, match="no probability: the search was cut too short"):
        jorbit.impact_risk(orbit_of(hit, 1e-20 * np.eye(6)), STOP)
    assert "no impact found" not in str(dataclasses.replace(none, cut_short=True))


@pytest.mark.slow
def test_a_region_that_no_covariance_describes_is_refused():
    state = np.array([2.0, 0, 0, 0, 0.012, 0])
    along = np.array([0, 0.012, 0, -GM_SUN / 4, 0, 0])
    rounded = np.outer(along, along) * 100
    rounded[[1, 3], [3, 1]] *= 1.0005
    beside = jorbit.body_state("earth", EPOCH) + np.array([1e-3, 0, 0, 0, 0.003, 0])
    for orbit, reason in [
        (orbit_of(state, np.eye(6)), "too wide"),
        (orbit_of(state, np.outer(along, along) * 50**2), "too wide"),
        (orbit_of(state, rounded), "too few digits"),
        (orbit_of(beside, np.diag([1e-6] * 3 + [1e-12] * 3)), "as far as Earth"),
    ]:
        with pytest.raises(jorbit.InputError, match=f"no probability: .*{reason}"):
            jorbit.impact_risk(orbit, STOP)


@pytest.mark.slow
def test_a_solution_keeps_its_probability_at_other_epochs():
    rng = np.random.default_rng(0)
    state = flyby("earth", 5000)
    root = np.array([3e-5] * 3 + [5e-7] * 3)[:, None] * rng.normal(size=(6, 6))
    orbit = orbit_of(state, root @ root.T)
    [expected] = jorbit.impact_risk(orbit, STOP, precision=0.04)
    assert expected.probability > 1e-3
    epochs = EPOCH + np.array([rng.uniform(0, 90), -rng.uniform(365, 1826), -3652])
    paths = jorbit.Planets(epochs.min(), STOP).paths(state[None], EPOCH, epochs, derivatives=6)
    for epoch, there, matrix in zip(epochs, paths.states[0], paths.jacobian[0] @ root, strict=True):
        carried = dataclasses.replace(orbit_of(there, matrix @ matrix.T), epoch=np.array([epoch]))
        [found] = jorbit.impact_risk(carried, STOP, precision=0.04)
        assert found.probability == pytest.approx(expected.probability, rel=0.2)


def test_a_slow_pass_widens_the_capture_radii():
    for speed in 0.5, 2.0, 5.0, 20.0:
        capture = 6378.137 * np.hypot(1, 11.18 / speed)
        assert scan._focusing(speed) * scan._RADII[0] * AU_KM > capture


def counted_impacts(path, body, jd):
    """Return the share of draws in a file's own Keplerian elements that hit a body near a date.

    The draws are evenly spaced in probability along the direction that moves them most, and random
    across it. Only the strata near the body are flown.
    """
    rows = [line.split() for line in path.read_text().splitlines() if line.strip()]
    [mean] = [np.array(row[1:], float) for row in rows if row[0] == "KEP"]
    covariance = np.zeros((6, 6))
    covariance[np.triu_indices(6)] = [float(x) for row in rows if row[0] == "COV" for x in row[1:]]
    root = np.linalg.cholesky(covariance + np.triu(covariance, 1).T)
    epoch = jorbit.read_orbits(path).epoch
    dates = np.linspace(jd - 0.1, jd + 0.1, 128)
    planets = jorbit.Planets(epoch[0], jd + 1)

    def fly(deviates):
        a, e, *angles = (mean + deviates @ root.T).T
        return planets.paths(
            jorbit.Keplerian(a, e, *np.radians(angles)).to_state(0.0, GM_SUN), epoch, dates
        )

    # The semi-major axis alone sets the timing, and so the first deviate does.
    strata = (np.arange(128) + 0.5) / 128
    relative = fly(np.outer(norm.ppf(strata), np.eye(6)[0])).states[:, 0] - jorbit.body_state(
        body, dates[0]
    )
    nearest = strata[
        np.nanargmin(np.linalg.norm(np.cross(relative[:, :3], relative[:, 3:]), axis=1))
    ]
    width = 0.03
    deviates = np.random.default_rng(0).normal(size=(384, 6))
    deviates[:, 0] = norm.ppf(nearest + width * ((np.arange(384) + 0.5) / 384 - 0.5))
    hits = fly(deviates).status == jorbit.Status.IMPACT
    assert not hits[:16].any()
    assert not hits[-16:].any()
    return width * hits.mean()


@pytest.mark.slow
def test_2024_yr4_on_the_command_line(shared, tmp_path, capfd):
    app(
        [
            "risk",
            str(shared / YR4),
            "--stop",
            "2033-01-01",
            "--json",
            "--plot",
            str(tmp_path / "a.png"),
        ],
        standalone_mode=False,
    )
    out, err = capfd.readouterr()
    earth, moon = json.loads(out)["risks"]
    assert "no official assessment" in err and (tmp_path / "a.png").stat().st_size > 10_000
    assert [(risk["body"], format_date(risk["jd_tdb"])[:10]) for risk in (earth, moon)] == [
        ("earth", "2032-12-22"),
        ("moon", "2032-12-22"),
    ]
    assert earth["probability_sigma"] < 0.02 * earth["probability"]
    for risk in earth, moon:
        counted = counted_impacts(shared / YR4, risk["body"], risk["jd_tdb"])
        assert risk["probability"] == pytest.approx(counted, rel=0.08)
    # The flow is nearly linear, and the ellipse a line, so each body's share is that of its chord.
    for risk, approach in zip(
        (earth, moon),
        approaches_of(jorbit.read_orbits(shared / YR4), 2463580, 2463598, 0.05),
        strict=True,
    ):
        xi, zeta, _, _, radius, sigma, *_ = approach.target_plane
        chord = 2 * np.sqrt(radius**2 - xi**2) * norm.pdf(zeta, scale=sigma)
        assert risk["probability"] == pytest.approx(chord, rel=0.1)


@pytest.mark.slow
def test_an_uncertain_push_alone_can_lead_to_an_impact():
    state, push = flyby("earth", 20_000), np.array([0, 0, 1e-8])
    orbit = orbit_of(state, nongravitational=np.zeros((1, 3)))
    start = place(orbit, "earth")
    slope = place(dataclasses.replace(orbit, nongravitational=push[None]), "earth") - start
    sigmas = np.roots([slope @ slope, 2 * slope @ start, start @ start - 1])
    covariance = np.diag([0] * 6 + [*(5 * push) ** 2])
    [found] = jorbit.impact_risk(dataclasses.replace(orbit, covariance=covariance[None]), STOP)
    assert found.probability == pytest.approx(np.ptp(norm.cdf(sigmas, scale=5)), rel=0.06)
    assert found.risks[0].impactor.nongravitational[0, 2] != 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "errors", "day", "low", "high"),
    [
        ("impacts/2026PDC27.psv", "independent", "2038-07-10", 0.17, 0.21),
        ("astrometry/2014AA.obs", "calibrated", "2014-01-02", 0.9, 1),
    ],
)
def test_published_probabilities(shared, file, errors, day, low, high):
    observations = jorbit.read_observations(shared / "data" / file)
    [found] = jorbit.impact_risk(
        observations, str(np.datetime64(day) + np.timedelta64(30, "D")), error_model=errors
    )
    risk = max(found.risks, key=lambda risk: risk.probability)
    assert (risk.body, format_date(risk.jd_tdb)[:10]) == ("earth", day)
    assert low <= risk.probability <= high


@pytest.mark.slow
def test_2013_tp4_against_a_count_along_its_line_of_variations(shared):
    """The published 3.5e-5 is not reproduced. This checks the probability of our own fit."""
    observations = jorbit.read_observations(shared / "data/impacts/2013TP4_debiased.psv")
    [fit] = jorbit.fit_astrometry(observations, error_model="independent")
    [found] = jorbit.impact_risk(fit, "2026-10-31")
    [risk] = found.risks
    assert (risk.body, format_date(risk.jd_tdb)[:10]) == ("earth", "2026-10-01")
    state, covariance = np.asarray(fit.state), np.asarray(fit.covariance)
    energy_slope = np.append(GM_SUN * state[:3] / np.linalg.norm(state[:3]) ** 3, state[3:])
    sigma = np.sqrt(energy_slope @ covariance @ energy_slope)
    along = covariance @ energy_slope / sigma
    centre = energy_slope @ (risk.impactor.state[0] - state) / sigma
    dates = np.linspace(risk.jd_tdb - 1, risk.jd_tdb + 1, 128)
    planets = jorbit.Planets(fit.epoch, dates[-1])
    # The first pass finds where the line comes nearest, and the second counts its impacts.
    line = centre + np.linspace(-0.02, 0.02, 128)
    states = planets.paths(state + np.outer(line, along), fit.epoch, dates).states[:, 0]
    relative = states - jorbit.body_state("earth", dates[0])
    centre = line[np.nanargmin(np.linalg.norm(np.cross(relative[:, :3], relative[:, 3:]), axis=1))]
    line, step = np.linspace(centre - 6e-4, centre + 6e-4, 256, retstep=True)
    hits = (
        planets.paths(state + np.outer(line, along), fit.epoch, dates).status
        == jorbit.Status.IMPACT
    )
    assert not hits[[0, -1]].any()
    assert risk.probability == pytest.approx(norm.pdf(line[hits]).sum() * step, rel=0.1)
