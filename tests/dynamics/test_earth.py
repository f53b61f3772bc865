"""Paths about the Earth."""

import csv
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import spiceypy
from scipy.integrate import solve_ivp

import jorbit
from jorbit import AU_KM, GM_EARTH, Earth, InputError, Status
from jorbit.dynamics.geospace import atmosphere
from jorbit.frames import to_equatorial

START = "2024-03-20T00:00 UTC"
STOP = "2024-03-22T00:00 UTC"


def orbit(a, e=0.001, i=0.9, mean_anomaly=1.0):
    return spiceypy.conics([a * (1 - e), e, i, 0.1, 0.2, mean_anomaly, 0.0, GM_EARTH], 0.0)


LOW = orbit(6800.0)
NAVIGATION = orbit(26_560.0)


@pytest.fixture(scope="module")
def earth():
    return Earth(START, STOP, 8, drag=0.02, radiation=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("row", range(5))
def test_gmat_after_a_week(shared, row):
    with (shared / "data/earth/gmat_seven_days.csv").open(encoding="utf-8") as file:
        case = {
            key: float(value)
            for key, value in list(csv.DictReader(file))[row].items()
            if key != "case"
        }
    e = case["e"]
    i, node, peri, true = np.radians(
        [case[f"{key}_deg"] for key in ("i", "node", "peri", "true_anomaly")]
    )
    eccentric = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(true / 2))
    elements = [
        case["a_km"] * (1 - e),
        e,
        i,
        node,
        peri,
        eccentric - e * np.sin(eccentric),
        0.0,
        398_600.4418,
    ]
    earth = Earth(
        "2023-05-16T20:00:00 UTC",
        "2023-05-24",
        int(case["degree"]),
        tides=case["solid_tides"],
        relativity=False,
    )
    states, _ = earth.propagate([spiceypy.conics(elements, 0.0)], 0.0, [case["elapsed_s"]])
    assert np.linalg.norm(states[0, 0, :3] - [case[f"{axis}_km"] for axis in "xyz"]) < 0.002


def uncovered(x):
    """Return the share of a disc of radius 1 that shows when its centre is x above a straight edge."""
    x = np.clip(x, -1, 1)
    return 0.5 + (x * np.sqrt(1 - x * x) + np.arcsin(x)) / np.pi


@pytest.mark.slow
@pytest.mark.parametrize(("state", "seconds"), [(LOW, 12_000.0), (NAVIGATION, 50_000.0)])
def test_scipy_finds_the_same_effect_of_sunlight_through_the_shadow_and_of_air(state, seconds):
    earth = Earth(START, STOP, 0, tides=False, relativity=False)
    knots = np.linspace(0, seconds, 200)
    dates = earth.clock.dates(knots).jd
    sun = -AU_KM * to_equatorial(jorbit.body_state("earth", dates))[:, :3]
    pole = np.asarray(earth.environment.at(0.0, 0.0, np.zeros(1)).pole).ravel()
    to_equator = spiceypy.twovec(pole.copy(), 3, [1.0, 0.0, 0.0], 1)
    altitudes = np.linspace(300, 600, 3001)
    log_densities = np.log(atmosphere.density(altitudes))
    shadowed = []

    def rates(t, y, radiation, drag):
        r, v = y[:3], y[3:]
        to_sun = np.array([np.interp(t, knots, axis) for axis in sun.T]) - r
        height, distance = np.linalg.norm(r), np.linalg.norm(to_sun)
        above_limb = np.arccos(-r @ to_sun / height / distance) - np.arcsin(6378.1363 / height)
        lit = uncovered(above_limb * distance / 695_700)
        shadowed.append(lit == 0)
        light = -radiation * lit * 1361 / 299_792_458e3 * AU_KM**2 * to_sun / distance**3
        wind = v - 7.292115e-5 * np.cross(pole, r)
        _, _, altitude = spiceypy.recgeo(to_equator @ r, 6378.137, 1 / 298.257223563)
        density = np.exp(np.interp(altitude, altitudes, log_densities))
        return np.append(
            v,
            -GM_EARTH * r / height**3 + light - 500 * drag * density * np.linalg.norm(wind) * wind,
        )

    def theirs(*strengths):
        options = {"rtol": 1e-13, "atol": 1e-13, "max_step": seconds / 600}
        return solve_ivp(rates, (0, seconds), state, "DOP853", args=strengths, **options).y[:3, -1]

    def ours(radiation, drag):
        own = earth.replace(radiation=[radiation], drag=[drag])
        return own.propagate([state], 0.0, [seconds])[0][0, 0, :3]

    cases = [(1.0, 0.0), (0.0, 0.02)] if state is LOW else [(1.0, 0.0)]
    for strengths in cases:
        expected = theirs(*strengths) - theirs(0.0, 0.0)
        found = ours(*strengths) - ours(0.0, 0.0)
        assert np.linalg.norm(found - expected) < 5e-4 * np.linalg.norm(expected)
    assert any(shadowed)


@jax.jit
def end(x, earth):
    """Return the last position, from a state, drag, radiation, an epoch and a span."""
    return earth.replace(drag=x[6], radiation=x[7])(x[:6], x[8], x[9])[:3]


jacobian_of = jax.jit(jax.jacrev(end))


@pytest.mark.slow
@pytest.mark.parametrize("state", [LOW, NAVIGATION, orbit(24_000.0, 0.72)])
def test_gradients_match_finite_differences_through_the_shadow(earth, state):
    x = np.append(state, [0.02, 0.05, 1000.0, 50_000.0])
    steps = np.array([0.1] * 3 + [1e-4] * 3 + [0.005, 0.5, 100.0, 1.0])
    jacobian = np.asarray(jacobian_of(x, earth))
    for column, shift in enumerate(np.diag(steps)):
        near, far = (end(x + k * shift, earth) - end(x - k * shift, earth) for k in (1, 2))
        slope = (8 * near - far) / (12 * steps[column])
        # Far above the air, the derivative in drag is 1e-39, and the differences are zero.
        assert np.linalg.norm(jacobian[:, column] - slope) < 1e-6 * np.linalg.norm(slope) + 1e-30


def test_a_batch_with_a_re_entry_and_bad_rows(earth):
    states = np.array(
        [LOW, orbit(6550.0), orbit(6400.0), np.full(6, np.nan), NAVIGATION, LOW, LOW, LOW]
    )
    drag = [0.02, 0.5, 0.0, 0.0, 0.0, 0.02, 0.0, 0.02]
    epochs = [0, 0, 0, 0, 0, 100, 0, 1e7]
    paths = earth.replace(drag=drag).paths(states, epochs, [-300.0, 60.0, 6000.0])
    fine, falls, unloaded = Status.CONVERGED, Status.IMPACT, Status.OUT_OF_RANGE
    assert paths.status.tolist() == [
        fine,
        falls,
        falls,
        Status.INVALID_INPUT,
        fine,
        fine,
        fine,
        unloaded,
    ]
    assert np.isfinite(paths.states[1, :2]).all()
    assert np.isnan(paths.states[1, 2]).all()

    # Drag shortens the period, so the satellite gains on one that has none.
    assert (paths.states[0, 2] - paths.states[6, 2])[:3] @ paths.states[6, 2, 3:] > 0
    last = (
        earth.replace(drag=drag).paths(states, epochs, [0.0, 1.0, paths.reached[1, 0]]).states[1, 2]
    )
    assert spiceypy.recgeo(last[:3], 6378.137, 1 / 298.257)[2] == pytest.approx(100, abs=0.3)


@pytest.mark.slow
def test_vmap_a_batch_and_the_host_agree_and_a_users_force_acts(earth):
    def thrust(size, seconds, state):
        return size * (seconds > -1) * state[3:] / jnp.linalg.norm(state[3:])

    pushed = earth.replace(forces=[jax.tree_util.Partial(thrust, 1e-9)])
    states = np.array([LOW, NAVIGATION])
    drag = np.array([0.01, 0.03])
    mapped = jax.jit(jax.vmap(lambda state, drag: pushed.replace(drag=drag)(state, 0.0, 3000.0)))(
        states, drag
    )
    host, _ = pushed.replace(drag=drag).propagate(states, 0.0, [3000.0])
    np.testing.assert_allclose(mapped, host[:, 0], rtol=0, atol=1e-6)

    def energy(state):
        return state[3:] @ state[3:] / 2 - GM_EARTH / np.linalg.norm(state[:3])

    coasted = earth.replace(drag=drag).propagate(states, 0.0, [3000.0])[0][1, 0]
    work = 1e-9 * np.linalg.norm(NAVIGATION[3:]) * 3000
    assert energy(host[1, 0]) - energy(coasted) == pytest.approx(work, rel=2e-3)


def test_the_clock_the_forces_and_a_pickle(earth):
    np.testing.assert_allclose(
        earth.seconds([START, "2024-03-21T00:00:01 UTC"]), [0, 86_401], rtol=0, atol=1e-9
    )
    again = pickle.loads(pickle.dumps(earth))
    assert again.force_model == jorbit.ForceModel("earth", degree=8, drag=0.02, radiation=0.02)
    assert repr(Earth.of(again.force_model, START, STOP)) == repr(earth)
    assert "2024-03-20T00:00:00.000 UTC" in repr(earth)
    np.testing.assert_array_equal(again.environment.table, earth.environment.table)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda earth: Earth(START, STOP, 71), "from 0 to 70"),
        (lambda earth: Earth(START, STOP, 2.5), "whole number"),
        (lambda earth: Earth(START, STOP, drag=np.nan), "drag must be a finite"),
        (lambda earth: Earth(0.0, 86_400.0), "outside the DE440"),
        (lambda earth: earth.replace(A1=1.0), "drag, radiation, forces"),
        (lambda earth: earth(LOW, 2_460_389.5, 60.0), r"earth\.seconds"),
        (lambda earth: earth.paths([LOW], 0.0, [1.0], derivatives=9), "0, 6 or 8"),
        (
            lambda earth: earth.replace(drag=[1.0, 2.0]).paths([LOW], 0.0, [1.0]),
            "drag must have the shape",
        ),
    ],
)
def test_bad_input_is_named(earth, call, message):
    with pytest.raises(InputError, match=message):
        call(earth)


def test_the_tools_for_asteroids_import_nothing_for_satellites(environment):
    code = (
        "import sys, jorbit, jorbit.cli; jorbit.fit_astrometry, jorbit.Planets, jorbit.ephemeris;"
        "print([name for name in sys.modules if 'geospace' in name or name.startswith('sgp4')])"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip()
        == "[]"
    )


def _growing_thrust(seconds, state):
    return jnp.array([1e-12, 0.0, 0.0]) * seconds


def test_a_force_keeps_its_dates_on_another_clock():
    first = jorbit.Earth("2024-03-01T00:00 TT", "2024-03-03", degree=8, forces=[_growing_thrust])
    second = jorbit.Earth.of(first.force_model, "2024-03-02T00:00 TT", "2024-03-03")
    assert second.forces[0](10.0, np.ones(6))[0] == pytest.approx(86_410e-12, rel=1e-9, abs=0)

    model = jorbit.ForceModel("earth", extra=(_growing_thrust,), degree=8)
    third = jorbit.Earth.of(model, "2000-01-02T12:00 TT", "2000-01-03")
    assert third.forces[0](10.0, np.ones(6))[0] == pytest.approx(86_410e-12, rel=1e-9, abs=0)


@pytest.mark.slow
def test_a_table_under_a_changing_force_moves_as_its_earth_whatever_dates_are_asked(tmp_path):
    start = 2460370.5
    earth = jorbit.Earth(start, start + 1, degree=2, forces=[_growing_thrust])
    state = np.array([[26_560.0, 0, 0, 0, 2.2, 3.2]])
    expected, _ = earth.propagate(state, earth.seconds(start + 0.5), earth.seconds([start + 1]))
    orbits = jorbit.Orbits(
        name=np.array(["pushed"]),
        epoch=np.array([start + 0.5]),
        state=state,
        mu=np.array([jorbit.GM_EARTH]),
        frame="equatorial",
        origin="earth",
        length_unit="km",
        time_unit="s",
    ).with_force_models([earth.force_model])
    for days in [0.75, 1], [0.25, 1]:
        path = tmp_path / f"from_{days[0]}.csv"
        jorbit.propagate_catalog(orbits, start + np.array(days), path)
        found = jorbit.read_orbits(path, report=lambda _: None).state[-1]
        np.testing.assert_allclose(found, expected[0, 0], rtol=0, atol=1e-5)
