import dataclasses

import numpy as np
import pytest

import jorbit
from jorbit.constants import ARCSEC, AU_KM, DAY_S
from jorbit.sky.horizon import separation, unit_vectors
from jorbit.sky.simulation import simulate

EPOCH = 2_460_000.5


def everything(orbits, fields, dynamics):
    """Return the full ephemeris, and how far each orbit is from each field's centre."""
    sky = jorbit.ephemeris(orbits, fields["site"], fields["jd_utc"], dynamics=dynamics)
    return sky, separation(
        unit_vectors(sky.ra, sky.dec), unit_vectors(fields["ra_rad"], fields["dec_rad"])[None]
    )


def assert_same(found, orbits, fields, dynamics):
    sky, apart = everything(orbits, fields, dynamics)
    rows, columns = np.nonzero(apart <= fields["radius_rad"][None])
    assert found.name.tolist() == orbits.name[rows].tolist()
    assert found.field.tolist() == (columns + 1).astype(str).tolist()
    miss = separation(
        unit_vectors(found.ra, found.dec), unit_vectors(sky.ra, sky.dec)[rows, columns]
    )
    assert miss.max() < 0.001 * ARCSEC
    np.testing.assert_allclose(found.separation, apart[rows, columns], rtol=0, atol=0.001 * ARCSEC)
    for key in ("ra_rate", "dec_rate", "distance", "magnitude"):
        np.testing.assert_allclose(
            getattr(found, key), getattr(sky, key)[rows, columns], rtol=1e-6, atol=1e-7
        )


def aimed(orbits, dates, dynamics, rng):
    """Return fields of every size, with an object just inside or outside the edge of each. Half are the nearest."""
    sites = rng.choice(["X05", "G96", "500"], len(dates))
    sky, times = jorbit.ephemeris(orbits, sites, dates, dynamics=dynamics), np.arange(len(dates))
    ranks = np.where(
        times % 2, rng.integers(0, len(orbits) - 4, len(dates)), rng.integers(0, 4, len(dates))
    )
    rows = np.argsort(sky.distance, axis=0)[ranks, times]
    radius, dec = np.radians(10 ** rng.uniform(-3, 1, len(dates))), sky.dec[rows, times]
    dec -= np.sign(dec) * radius * rng.choice([0.99, 1.01], len(dates))
    return {
        "site": sites,
        "jd_utc": dates,
        "ra_rad": sky.ra[rows, times],
        "dec_rad": dec,
        "radius_rad": radius,
    }


@pytest.fixture(scope="module")
def crowd():
    """Simulated orbits: a main belt, sungrazers, and bodies that pass or hit the Earth in the night after EPOCH."""
    rng, count = np.random.default_rng(0), 400
    q, e = (
        np.append(rng.uniform(1.5, 3, count - 10), np.full(10, 0.02)),
        np.append(rng.uniform(0, 0.4, count - 10), np.ones(10)),
    )
    passage = EPOCH + np.append(rng.uniform(-900, 900, count - 10), rng.uniform(0, 1, 10))
    belt = jorbit.Cometary(q, e, *rng.uniform(0, 3, (3, count)), passage).to_state(
        EPOCH, jorbit.GM_SUN
    )
    velocity = rng.normal(size=(40, 3)) * 10 * DAY_S / AU_KM
    miss = rng.normal(size=(40, 3)) * np.append(0, np.geomspace(1e4, 1e7, 39))[:, None] / AU_KM
    near = jorbit.body_state("earth", EPOCH) + np.hstack([miss - 0.4 * velocity, velocity])
    states = np.vstack([belt, near])
    columns = np.full(len(states), EPOCH), states, np.full(len(states), jorbit.GM_SUN)
    return jorbit.Orbits(
        np.arange(len(states)).astype(str),
        *columns,
        absolute_magnitude=rng.uniform(12, 22, len(states)),
    )


@pytest.mark.parametrize("dynamics", ["two-body", pytest.param("planets", marks=pytest.mark.slow)])
def test_search_finds_what_the_full_ephemeris_does_among_flybys(crowd, dynamics):
    rng, notes = np.random.default_rng(1), []
    fields = aimed(crowd, EPOCH + np.append(rng.uniform(0, 1, 118), [-30, 200]), dynamics, rng)
    fields["radius_rad"][[5, 7]] = np.radians([100, 180])
    fields["dec_rad"][9], fields["ra_rad"][11] = np.pi / 2, 0
    found = jorbit.search_catalog(crowd, fields, dynamics=dynamics, report=notes.append)
    assert_same(found, crowd, fields, dynamics)
    assert found.distance.min() < 1e5 / AU_KM
    assert any("'400'" in note and "hits a body" in note for note in notes) == (
        dynamics == "planets"
    )


@pytest.mark.slow
def test_near_earth_asteroids_a_year_from_their_epoch(shared):
    orbits, rng = (
        jorbit.read_orbits(shared / "data/catalogs/mpcorb_nea_2019.dat"),
        np.random.default_rng(2),
    )
    dates = np.median(orbits.epoch) + 365 + rng.uniform(0, 0.4, 120) + np.repeat([0, 1, 9], 40)
    fields = aimed(orbits, dates, "planets", rng)
    found = jorbit.search_catalog(orbits, fields)
    assert_same(found, orbits, fields, "planets")
    assert len(found) > 60


def test_chunks_and_the_limit_on_magnitude(crowd):
    orbits = dataclasses.replace(
        crowd,
        dynamics="two-body",
        absolute_magnitude=np.append(np.nan, crowd.absolute_magnitude[1:]),
    )
    field = {"field": "all", "site": "X05", "jd_utc": "2023-02-25T06:00", "ra_deg": 0, "dec_deg": 0}
    whole = jorbit.search_catalog(orbits, field, radius=np.pi)
    bright = jorbit.search_catalog(orbits, field, radius=np.pi, magnitude_limit=20, memory_mb=0.1)
    assert whole.name.tolist() == orbits.name.tolist()
    assert 1 < len(bright) < len(whole)
    assert bright.name.tolist() == ["0", *whole.name[whole.magnitude <= 20]]
    assert (
        len(jorbit.search_catalog(orbits[:0], field))
        == len(jorbit.search_catalog(orbits, field, radius=1e-9))
        == 0
    )


def test_observations_find_their_object(crowd):
    seen = simulate(
        "new",
        crowd.state[7],
        EPOCH,
        "G96",
        EPOCH + np.arange(4.0),
        ARCSEC,
        np.random.default_rng(0),
    )
    found = jorbit.search_catalog(crowd, seen, radius=10 * ARCSEC, dynamics="two-body")
    assert (found.field.tolist(), found.name.tolist()) == (["new"] * 4, ["7"] * 4)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("site", "Z9X", "code 'Z9X' is unknown"),
        ("site", "C51", "no fixed place"),
        ("jd_utc", 3e6, "outside the DE440"),
        ("dec_deg", 95, "declination of 95°"),
        ("ra_deg", 400, "right ascension of 400°"),
        ("ra_deg", np.nan, "ra_deg"),
        ("radius_deg", -1, "radius of -1°"),
    ],
)
def test_a_bad_field_is_named_and_skipped(crowd, key, value, words):
    good, notes = {"site": "X05", "jd_utc": EPOCH, "ra_deg": 10, "dec_deg": 5, "radius_deg": 40}, []
    fields = good | {"field": ["bad", "good"], key: [value, good[key]]}
    found = jorbit.search_catalog(crowd, fields, dynamics="two-body", report=notes.append)
    assert set(found.field) == {"good"}
    assert (
        words in notes[0]
        and ("field 'bad'" in notes[0] or "row 1" in notes[0])
        and "skipped" in notes[1]
    )
    with pytest.raises(jorbit.InputError, match=words):
        jorbit.search_catalog(crowd, fields, strict=True)
