"""A satellite's place among the stars, against Skyfield."""

import jax
import numpy as np
import pytest

import jorbit
from jorbit.clock import Clock
from jorbit.constants import ARCSEC
from jorbit.sky.satellite_directions import direction_and_distance, station
from tests.support import satellite_sky

START = 2458244.5
DATES = START + np.linspace(0.01, 0.2, 12)
SITE = (32.4, -110.8, 2500.0)
WHERE = (np.radians(SITE[0]), np.radians(SITE[1]), SITE[2])


def circle(radius, seconds):
    rate = np.sqrt(jorbit.GM_EARTH / radius**3)
    axes = np.array([[1, 0, 0], [0, 0.6, 0.8]])
    cos, sin = np.cos(rate * seconds), np.sin(rate * seconds)
    return radius * np.hstack([np.c_[cos, sin] @ axes, rate * np.c_[-sin, cos] @ axes])


@pytest.mark.parametrize("radius", [7200.0, 26_560.0, 400_000.0])
def test_directions_agree_with_skyfield(radius):
    origin = satellite_sky.utc(np.array(START + 0.1))

    def position(t):
        seconds = ((t.whole - origin.whole) + (t.tt_fraction - origin.tt_fraction)) * 86400
        return circle(radius, seconds)[:, :3]

    expected = satellite_sky.directions(position, SITE, DATES)
    clock = Clock(*map(float, jorbit.clock.ExactDates.of(START + 0.1, 0.0, "utc")))
    seen_from = station(jorbit.observer(WHERE, DATES), clock)
    states = circle(radius, seen_from.seconds)
    ra, dec, distance = direction_and_distance(states, seen_from)
    assert abs((ra - expected[0]) * np.cos(dec)).max() < 0.01 * ARCSEC
    assert abs(dec - expected[1]).max() < 0.01 * ARCSEC
    geometric = np.linalg.norm(states[:, :3] - seen_from.position, axis=1)
    np.testing.assert_allclose(distance, geometric, rtol=3e-5)


@pytest.mark.slow
def test_observe_takes_an_earth_and_can_be_transformed():
    earth = jorbit.Earth(START, START + 1, degree=8, drag=0.01, radiation=0.02)
    where = jorbit.observer(WHERE, DATES)
    state = circle(26_560.0, np.zeros(1))[0]
    seen_from = station(where, earth.clock)
    expected = direction_and_distance(earth(state, 50.0, seen_from.seconds - 50), seen_from)[:2]
    np.testing.assert_allclose(jorbit.observe(state, 50.0, where, earth), expected, atol=1e-12)

    def total(state, where, earth):
        return jorbit.observe(state, 50.0, where, earth)[1].sum()

    slope = jax.jit(jax.grad(total))(state, where, earth)
    step = 0.01 * np.eye(6)[0]
    change = total(state + step, where, earth) - total(state - step, where, earth)
    assert float(slope[0]) == pytest.approx(float(change) / 0.02, rel=1e-5)
    with pytest.raises(jorbit.InputError, match="Julian date"):
        jorbit.observe(state, START, where, earth)
