"""Fits of positions about the Earth: real precise orbits, and simulated ones that are awkward."""

import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.time import Time

import jorbit
from jorbit import Status
from jorbit.clock import ExactDates
from jorbit.fitting.positions import misfit

BOTH = ("drag", "radiation")
DAY = 86_400.0
LOW = np.array([[6900.0, 0, 0, 0, 4.6, 6.05]])


def precise_orbits(shared, pattern, days):
    [path] = (shared / "data/earth/sp3").glob(pattern)
    table = jorbit.read_positions(path)
    return table[table.times < table.times.min() + days + 1 / DAY]


def metres(fit):
    """Return the rms distance."""
    return 1000 * np.sqrt(3) * fit.rms


def circle(**columns):
    """Return a table of an hour on a circle in km, under a heading for each of `columns`."""
    seconds = np.arange(0, 3600, 300.0)
    angle = seconds * np.sqrt(jorbit.GM_EARTH / 7000**3)
    axes = {"x_km": 7000 * np.cos(angle), "y_km": 7000 * np.sin(angle), "z_km": 0 * angle}
    given = {"jd_tdb": 2460000.5 + seconds / DAY, "origin": ["earth"] * 12} | axes | columns
    return {key: column for key, column in given.items() if column is not None}


@pytest.mark.parametrize("scale", ["utc", "tai", "tt", "tdb"])
def test_a_table_about_the_earth_keeps_its_dates_to_a_microsecond_by_astropy(scale):
    start = datetime.datetime(2021, 4, 5, 6, 7, 8, 123456)
    texts = [(start + datetime.timedelta(seconds=300 * k)).isoformat() for k in range(12)]
    table = jorbit.read_positions(circle(jd_tdb=None, **{scale: texts}), report=lambda _: None)
    # A satellite's clock is TT. On the way there, the 3 µs error of our series for TDB cancels.
    clock = "tdb" if scale == "tdb" else "tt"
    whole, part = ExactDates(table.times, table.remainder).in_scale(clock)
    true = getattr(Time(texts, scale=scale), clock)
    error = (whole - true.jd1) + (part - true.jd2)
    np.testing.assert_allclose(error * DAY, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"origin": ["mars"] * 12}, {}, "about 'mars'"),
        ({"jd_tdb": None, "t_s": np.arange(0, 3600, 300.0)}, {}, "needs dates"),
        ({"x_km": np.arange(1, 13), "y_km": np.ones(12)}, {}, "from the centre"),
        ({}, {"nongravitational": ["A1"]}, "'A1' cannot be fitted about the Earth"),
        (
            {"jd_tdb": [2460000.5] * 12} | {f"v{axis}_km_s": [4.0] * 12 for axis in "xyz"},
            {},
            "A state needs no fit",
        ),
        ({}, {"degree": 71}, "from 0 to 70"),
        ({}, {"fit_mu": True}, "--fit-mu needs --dynamics two-body"),
        ({}, {"dynamics": None, "degree": 8}, "--degree does not apply"),
        ({}, {"dynamics": None, "nongravitational": BOTH}, "without --dynamics earth"),
    ],
)
def test_what_the_earths_forces_cannot_fit_is_refused(columns, options, message):
    table = jorbit.read_positions(circle(**columns), report=lambda _: None)
    with pytest.raises(jorbit.InputError, match=message):
        jorbit.fit_table(table, **({"dynamics": "earth"} | options), report=lambda _: None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "degree", "limit", "radiation", "has_drag"),
    [("*lageos2*", 20, 0.1, 0.00077, False), ("ssas3a*", 70, 0.5, 0.018, True)],
)
def test_a_day_of_a_precise_orbit_is_met_as_by_an_independent_fit(
    shared, pattern, degree, limit, radiation, has_drag
):
    notes = []
    table = precise_orbits(shared, pattern, 1)
    [fit] = jorbit.fit_table(table, nongravitational=BOTH, report=notes.append)
    assert fit.force_model.degree == degree
    assert any(f"has the degree {degree}" in note for note in notes)
    assert fit.status == Status.CONVERGED
    assert metres(fit) < limit
    assert fit.force_model.radiation == pytest.approx(radiation, rel=0.03)
    assert (fit.force_model.drag > 0) == has_drag
    assert any("do not determine drag" in note for note in notes) != has_drag


@pytest.mark.slow
def test_the_navigation_satellites_are_one_batch_whose_file_gives_their_paths(shared, tmp_path):
    table = precise_orbits(shared, "COD*", 1)
    fits = jorbit.fit_table(table, degree=8, nongravitational=BOTH, report=lambda _: None)
    assert [fit.status for fit in fits] == [Status.CONVERGED] * 81
    assert np.median([metres(fit) for fit in fits if fit.name.startswith("G")]) < 0.2
    assert max(map(metres, fits)) < 0.8

    jorbit.write_orbits(tmp_path / "orbits.json", fits)
    orbits = jorbit.read_orbits(tmp_path / "orbits.json")
    assert orbits.covariance.shape == (81, 8, 8)
    earth = jorbit.Earth(table.times.min(), table.times.max(), 8, orbits.drag, orbits.radiation)
    first = table[table.times == table.times.min()]
    paths = earth.paths(orbits.state, earth.seconds(orbits.epoch), [0.0], derivatives=8)
    # The first date's rounding is worth 0.08 m.
    assert np.linalg.norm(paths.states[:, 0, :3] - first.positions, axis=1).max() < 0.003


@pytest.fixture(scope="module")
def earth():
    return jorbit.Earth(2460000.5, 2460008.5, degree=20)


def simulated(earth, seconds):
    """Return a low orbit's states under drag and radiation."""
    paths = earth.replace(drag=0.02, radiation=0.01).paths(LOW, 0.0, seconds, derivatives=8)
    return paths.states[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seconds",
    [
        np.random.default_rng(1).uniform(0, 7 * DAY, 20),
        (np.arange(0, 7 * DAY, 2.03 * DAY)[:, None] + np.arange(0, 300, 60)).ravel(),
    ],
    ids=["sparse", "passes"],
)
def test_a_week_of_few_simulated_positions_gives_the_true_orbit(earth, seconds):
    noise = np.random.default_rng(2).normal(0, 1e-3, (len(seconds), 3))
    positions = simulated(earth, seconds)[:, :3] + noise
    fit = jorbit.fit_positions(
        seconds, positions, earth, sigma=1e-3, epoch=0.0, nongravitational=BOTH
    )
    assert fit.status == Status.CONVERGED
    error = np.append(fit.state - LOW[0], [fit.parameters["drag"], fit.parameters["radiation"]])
    error[6:] -= [0.02, 0.01]
    assert error @ np.linalg.solve(fit.full_covariance, error) < 26.1  # 99.9% of eight dimensions


@pytest.mark.slow
def test_a_robust_fit_finds_the_outliers_among_simulated_positions(earth):
    seconds = np.linspace(0, DAY, 60)
    positions = simulated(earth, seconds)[:, :3] + np.random.default_rng(3).normal(0, 1e-3, (60, 3))
    positions[[3, 29, 30, 50], 0] += [1, 300, -20, 0.1]
    fit = jorbit.fit_positions(seconds, positions, earth, robust=True, nongravitational=BOTH)
    assert np.flatnonzero(fit.outliers).tolist() == [3, 29, 30, 50]


@pytest.mark.slow
def test_a_drag_that_stands_in_for_a_simulated_thrust_is_reported(earth):
    seconds = np.linspace(0, DAY, 60)
    x, y, z = earth.replace(drag=-0.02).paths(LOW, 0.0, seconds, derivatives=8).states[0, :, :3].T
    columns = {"jd_tdb": 2460000.5 + seconds / DAY, "x_km": x, "y_km": y, "z_km": z}
    notes = []
    table = jorbit.read_positions(columns, mu="earth", report=notes.append)
    jorbit.fit_table(table, dynamics="earth", degree=20, nongravitational=BOTH, report=notes.append)
    assert any("taken to be on the axes of the GCRF" in note for note in notes)
    assert any("the drag of table is negative" in note for note in notes)


@pytest.mark.slow
def test_with_no_sigmas_a_simulated_burn_is_poor_and_noise_or_rounding_is_not(earth):
    seconds = np.linspace(0, DAY, 60)
    states = simulated(earth, seconds)
    exact = states[:, :3]
    burnt = states[30] * np.repeat([1, 1 + 1e-3 / 7.6], 3)  # by 1 m/s
    later = earth.replace(drag=0.02, radiation=0.01).paths(
        burnt[None], seconds[30], seconds, derivatives=8
    )
    noise = np.random.default_rng(5).normal(0, 1, (60, 3))
    cases = [
        (np.concatenate([exact[:30], later.states[0, 30:, :3]]) + 0.01 * noise, Status.POOR_FIT),
        (exact, Status.CONVERGED),
        (exact + 25 * noise, Status.CONVERGED),
        (exact.round(-1), Status.CONVERGED),
    ]
    for positions, status in cases:
        fit = jorbit.fit_positions(seconds, positions, earth, nongravitational=BOTH)
        assert fit.status == status


@pytest.mark.slow
def test_a_simulated_molniya_seen_once_a_turn_is_right_or_not_good(earth):
    seconds = np.arange(15) * DAY / 2
    elements = jorbit.Keplerian(26_560.0, 0.72, 1.1065, 1.0, 4.712, 5.9, 0.0)
    state = np.asarray(elements.to_state(0.0, jorbit.GM_EARTH))
    positions = earth.paths(state[None], 0.0, seconds, derivatives=6).states[0, :, :3]
    fit = jorbit.fit_positions(seconds, positions, earth, epoch=0.0)
    assert bool(fit.good) == np.allclose(fit.state, state, rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 7, 12, 40])
def test_noise_is_not_taken_for_a_curve_even_in_repeated_or_unused_rows(count):
    rng = np.random.default_rng(6)
    times = np.tile(rng.uniform(0, DAY, (2000, count)), 2)
    residuals = np.tile(rng.normal(0, 5, (2000, count, 3)), (1, 2, 1))
    used = np.arange(2 * count) > 0
    positions = np.full((2 * count, 3), 15_000.0)
    judge = jax.vmap(lambda t, r: misfit.is_unexplained(LOW[0], t, positions, r, used, 8, ()))
    assert jax.jit(judge)(times, residuals).mean() < 0.002


@pytest.mark.slow
def test_exact_simulated_ranges_give_the_drag(earth):
    seconds = np.linspace(0, DAY / 2, 60)
    stations = np.random.default_rng(4).normal(0, 4000, (60, 3))
    ranges = np.linalg.norm(simulated(earth, seconds)[:, :3] - stations, axis=1)
    fit = jorbit.fit_measurements(
        seconds,
        ranges,
        earth.replace(drag=0.01, radiation=0.01),
        lambda state, time, station: jnp.linalg.norm(state[:3] - station),
        context=stations,
        guess=LOW[0] + [0.1, 0, 0, 0, 1e-4, 0],
        epoch=0.0,
        nongravitational=["drag"],
    )
    assert fit.status == Status.CONVERGED
    assert fit.parameters["drag"] == pytest.approx(0.02, rel=1e-4)
