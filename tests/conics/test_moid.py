import csv
import importlib

import jax
import numpy as np
import pytest

import jorbit
from jorbit.conics.moid import moid_on_host
from jorbit.dynamics.planet_moid import planet_moid
from tests.support.conic_pairs import KINDS, brute_force, pairs, states_of

CIRCLE = np.array([1.0, 0, 0, 0, 1, 0])


def read(path):
    rows = list(csv.DictReader(line for line in path.read_text().splitlines() if line[0] != "#"))
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    elements = np.array(
        [columns[key] for key in ("q_au", "e", "i_deg", "node_deg", "peri_deg")], float
    ).T
    elements[:, 2:] = np.radians(elements[:, 2:])
    return columns, states_of(elements)


def both(a, b):
    """Return the MOIDs of the host, once the compiled ones agree. Every call has one shape, which spans two blocks."""
    a, b = np.broadcast_arrays(np.atleast_2d(a), np.atleast_2d(b))
    host = moid_on_host(a, b, np.ones((2, len(a))))
    compiled = jorbit.moid(np.resize(a, (600, 6)), np.resize(b, (600, 6)), 1.0)
    np.testing.assert_allclose(compiled, np.resize(host, 600), rtol=1e-10, atol=1e-10)
    return host


def test_wisniowski_and_rickman(shared):
    columns, states = read(shared / "data/moid/wisniowski_rickman_2013.csv")
    target = states_of(np.array([[2.036, 0.164, 0, 0, np.radians(250.227)]]))
    np.testing.assert_allclose(
        both(states, target), np.array(columns["moid_au"], float), rtol=0, atol=2e-8
    )


@pytest.mark.parametrize("body", ["earth", "jupiter"])
def test_sbdb(shared, body):
    columns, states = read(shared / "data/moid/sbdb_moid.csv")
    states[:, 3:] *= np.sqrt(jorbit.GM_SUN)
    epochs, published = np.array([columns["epoch_jd"], columns[f"moid_{body}_au"]], float)
    found = planet_moid(
        jorbit.Orbits(np.array(columns["object"]), epochs, states, np.full(24, jorbit.GM_SUN)), body
    )
    # SBDB gives six digits. The last three solutions were made with an older ephemeris than DE440.
    digits = abs(found - published) / 10 ** (np.floor(np.log10(published)) - 5)
    assert digits[:-3].max() <= 0.5
    assert digits[-3:].max() < 3


@pytest.mark.parametrize("kind", KINDS)
def test_brute_force_finds_nothing_nearer(kind):
    rng = np.random.default_rng(0)
    a, b = pairs(kind, 20, rng)
    found = both(*(states_of(x, rng.uniform(-1.5, 1.5, 20)) for x in (a, b)))
    excess = found - brute_force(a, b, 300)
    assert excess.max() < 1e-9
    # Of the twin minima of conics that nearly touch, a scan can take the shallower.
    assert np.sum(excess < -1e-9) <= (kind == "touching")


def test_circles_lines_and_bad_rows():
    cases = [
        (CIRCLE, 0),
        ([0, 4, 0, 0.5, 0, 0], 3),
        ([0, 4, 0, 0, 0, 0.5], 3),
        ([0.25, 0, 0, 0, 0, 0], 0.75),  # a fall from rest
        ([0, 0, 3, 0, 0, 5], 1),  # an escape along the pole
        ([0.3, 0, 0.4, 3, 0, 4], 0.8),
        ([-3, 0, 0, 0, -0.5, 0], 0.8),  # from apoapsis, with q = 1.8
        (np.zeros(6), np.nan),
        (CIRCLE * np.nan, np.nan),
    ]
    states, expected = map(np.array, zip(*cases, strict=True))
    np.testing.assert_allclose(both(states, CIRCLE), expected, atol=1e-12)
    np.testing.assert_allclose(both(CIRCLE, states), expected, atol=1e-12)
    assert np.isnan(jorbit.moid(*np.tile(CIRCLE, (2, 600, 1)), 0.0)).all()
    with pytest.raises(jorbit.InputError, match="state_b"):
        jorbit.moid(CIRCLE, CIRCLE[:3], 1.0)


@pytest.mark.slow
def test_derivatives_match_differences():
    rng = np.random.default_rng(1)
    a, b = (states_of(x, rng.uniform(-1.5, 1.5, 60)) for x in pairs("any conics", 60, rng))
    # A circle's periapsis is undefined, which must not harm the derivative. Two circles have two equal minima.
    x = np.column_stack([a, b, np.ones(60)])[(abs(np.sum(a[:, :3] * a[:, 3:], 1)) > 1e-9)]
    step = 1e-7 * rng.normal(size=x.shape)

    def on_host(x):
        return moid_on_host(x[:, :6], x[:, 6:12], np.tile(x[:, 12], (2, 1)))

    gradient = jax.vmap(jax.grad(lambda x: jorbit.moid(x[:6], x[6:12], x[12])))
    derivatives = jax.jit(lambda x: jax.jvp(gradient, (x,), (step,)))
    slope, bend = derivatives(x)
    np.testing.assert_allclose(
        np.sum(slope * step, 1), (on_host(x + step) - on_host(x - step)) / 2, 1e-6, 1e-14
    )
    np.testing.assert_allclose(
        bend, (derivatives(x + step)[0] - derivatives(x - step)[0]) / 2, 1e-4, 1e-11
    )


def test_a_table_outside_the_solar_system_has_none():
    orbits = jorbit.Orbits(
        np.array(["a", "b"]), np.array([2460000.5, 0.0]), np.tile(CIRCLE, (2, 1)), np.ones(2)
    )
    assert np.isnan(planet_moid(orbits)).tolist() == [False, True]
    assert np.isnan(
        planet_moid(jorbit.Orbits(orbits.name, orbits.epoch, orbits.state, orbits.mu, "input"))
    ).all()
    with pytest.raises(jorbit.InputError, match="mercury"):
        planet_moid(orbits, "moon")


@pytest.mark.slow
def test_an_accelerators_blocks_follow_its_memory(monkeypatch):
    module = importlib.import_module("jorbit.conics.moid")
    monkeypatch.setattr(module, "is_on_cpu", lambda: False)
    monkeypatch.setattr("jorbit.runtime.budget.DEFAULT_BYTES", 7 * module._PAIR_BYTES)
    a, b = np.random.default_rng(0).normal(size=(2, 23, 6))
    expected = module.moid_on_host(a, b, np.ones((2, 23)))
    np.testing.assert_allclose(module.moid(a, b, 1.0), expected, atol=1e-10)
    assert "f64[4,2,7,6]" in str(jax.make_jaxpr(module.moid)(a, b, 1.0))
