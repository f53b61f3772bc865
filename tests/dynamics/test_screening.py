import dataclasses

import numpy as np
import pytest

import jorbit
from jorbit import de440
from jorbit.constants import AU_KM, DAY_S, GM_SUN
from jorbit.dynamics import screening
from jorbit.dynamics.solar_system.own_orbits import other_bodies
from jorbit.dynamics.two_body import on_conics
from jorbit.runtime.batching import map_fixed

EPOCH = 2_460_000.5
KM_S = DAY_S / AU_KM


def carried(states, dt):
    rows = states, np.broadcast_to(dt, len(states)), np.full(len(states), GM_SUN)
    return map_fixed(lambda part, _: on_conics(*part), rows, 4096)


def table(states, **columns):
    return jorbit.Orbits(np.arange(len(states)).astype(str), EPOCH, states, **columns)


def flyby():
    """Return an orbit that passes 20,000 km from the Earth a day after its epoch, and one in the main belt."""
    there = de440.body_state("earth", EPOCH + 1) + np.array(
        [0, 0, 20_000 / AU_KM, 6 * KM_S, 8 * KM_S, 0]
    )
    return table(np.vstack([carried(there[None], -1.0), [0.3, -2.5, 0.2, 0.0105, 0.002, -0.001]]))


@pytest.mark.parametrize("body", screening._ZONES)
def test_every_pass_through_a_zone_is_found(body):
    rng = np.random.default_rng(0)
    zone = screening._ZONES[body]
    days = rng.uniform(-1500, 1500, 50)
    offsets = rng.normal(size=(50, 6))
    offsets[:, :3] *= 0.95 * zone.radius / np.linalg.norm(offsets[:, :3], axis=1, keepdims=True)
    offsets[:, 3:] *= rng.uniform(0.2, 30, (50, 1)) * KM_S
    orbits = table(carried(de440.body_state(body, EPOCH + days) + offsets, -days))
    assert screening.near_a_planet(orbits, EPOCH + np.array([-1500.0, 1500])).all()

    distances = np.linalg.norm(
        de440.body_state(body, np.linspace(de440.FIRST_JD, de440.LAST_JD, 3000))[:, :3], axis=1
    )
    assert zone.perihelion <= distances.min() and distances.max() <= zone.aphelion


def test_the_screen_agrees_with_a_daily_scan():
    rng = np.random.default_rng(1)
    states = de440.body_state("earth", EPOCH + rng.uniform(0, 365, 200))
    states[:, 3:] += rng.normal(size=(200, 3)) * 4 * KM_S
    days = np.arange(301.0)
    paths = carried(states.repeat(len(days), 0), np.tile(days, 200)).reshape(200, -1, 6)
    least = np.min(
        [
            np.linalg.norm(
                (paths - de440.body_state(body, EPOCH + days)[None])[..., :3], axis=2
            ).min(1)
            / zone.radius
            for body, zone in screening._ZONES.items()
        ],
        axis=0,
    )
    near = screening.near_a_planet(table(states), EPOCH + days[-1:])
    assert 10 < near.sum() < 100
    assert near[least < 1].all() and not near[least > 1.15].any()


@pytest.mark.slow
def test_a_fly_by_is_integrated_unless_two_bodies_are_asked_for(tmp_path):
    orbits = flyby()
    dates = [EPOCH + 2]
    chosen, planets, conics = (
        jorbit.ephemeris(orbits, "500", dates, dynamics=d).ra for d in (None, "planets", "two-body")
    )
    assert abs(planets[0] - conics[0]) > 0.05
    np.testing.assert_allclose(chosen, [planets[0], conics[1]], rtol=1e-12)

    notes = []
    jorbit.propagate_catalog(
        orbits.in_units("km", "s"), dates, tmp_path / "out.csv", report=notes.append
    )
    assert "A planet is near '0'" in notes[0]
    expected = jorbit.Planets(EPOCH, EPOCH + 2).propagate(orbits.state, EPOCH, dates)[0][0, 0]
    found = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1, usecols=range(2, 8))[0]
    np.testing.assert_allclose(found, expected * np.repeat([AU_KM, 1 / KM_S], 3), rtol=1e-9)


def test_an_orbit_fitted_as_two_bodies_keeps_them_with_a_warning():
    orbits = dataclasses.replace(flyby(), dynamics="two-body")
    with pytest.warns(UserWarning, match="fitted as two bodies"):
        found = jorbit.ephemeris(orbits, "500", [EPOCH + 2])
    assert (found.ra == jorbit.ephemeris(orbits, "500", [EPOCH + 2], dynamics="two-body").ra).all()


@pytest.mark.slow
@pytest.mark.parametrize("body", [*list(de440.BODIES)[1:], "emb"])
def test_a_body_follows_its_own_path_in_de440(body):
    planets = jorbit.Planets(EPOCH, EPOCH + 100)
    found, status = planets.propagate(de440.body_state(body, [EPOCH]), EPOCH, [EPOCH + 100])
    assert status.tolist() == [jorbit.Status.CONVERGED]
    # DE440 has the figures of the Earth and the Moon, and their tides. Their barycentre is no point mass.
    allowed_km = 100 if body in ("earth", "moon", "emb") else 0.1
    assert (
        np.linalg.norm((found[0, 0] - de440.body_state(body, EPOCH + 100))[:3]) * AU_KM < allowed_km
    )


@pytest.mark.parametrize(
    ("body", "km", "km_s", "same"),
    [
        ("pluto", 3e6, 0.02, True),
        ("pluto", 64_700, 0.122, False),  # Hydra
        ("jupiter", 5e7, 0.07, False),  # Shoemaker-Levy 9, at its farthest
        ("earth", 600_000, 0.05, False),
        ("sun", 0, 0, False),
    ],
)
def test_satellites_are_not_taken_for_their_planets(body, km, km_s, same):
    state = de440.body_state(body, EPOCH) + np.array([km / AU_KM, 0, 0, 0, km_s * KM_S, 0])
    assert (body not in other_bodies(state, EPOCH)) == same
