"""The readers on published files, against their stated counts, SPICE and mpmath."""

import csv
import datetime
import json
import re
from decimal import Decimal

import mpmath
import numpy as np
import pytest
import spiceypy

from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN
from jorbit.errors import InputError
from jorbit.formats import read_observations, read_orbits, read_positions
from jorbit.frames import to_ecliptic
from tests.formats.made_up import assert_same

CATALOGS = [
    "mpcorb_nea_2019.dat",
    "mpcorb_distant_2019.dat",
    "mpcorb_first_numbered_2025.dat",
    "CometEls.txt",
    "jpl_ELEMENTS.COMET.txt",
    "sbdb_tnos.csv",
    "sbdb_hyperbolic_asteroids.csv",
    "sbdb_apophis.json",
    "sbdb_ceres.json",
    "sbdb_2024YR4.json",
    "sbdb_C2022E3.json",
    "sbdb_1P.json",
]


def relative_error(state, expected):
    difference, expected = (np.reshape(one, (-1, 2, 3)) for one in (state - expected, expected))
    return (np.linalg.norm(difference, axis=-1) / np.linalg.norm(expected, axis=-1)).max(axis=-1)


def test_every_astrometry_file_has_its_stated_count(shared):
    section = (shared / "data/README.md").read_text().split("## astrometry/")[1].split("\n## ")[0]
    stated = dict(
        re.findall(r"\| `(\S+)` \|.*?, (\d+) obs\b", re.sub(r"(?<=\d),(?=\d{3})", "", section))
    )
    folder = shared / "data/astrometry"
    assert set(stated) == {path.name for path in folder.iterdir()} - {"station_weights.csv"}
    for name, count in stated.items():
        messages = []
        try:
            table = read_observations(folder / name, report=messages.append)
            read = len(table) + (len({*table.radar.line}) if table.radar else 0)
            skipped = re.findall(r": (\d+) (?:\w+ )?rows? skipped", "\n".join(messages))
        except InputError as error:
            read, skipped = 0, re.findall(r"holds only (\d+) occultation rows", str(error))
        assert read + sum(map(int, skipped)) == int(count), name
        assert name == "format_sampler.obs" or not any(", line " in text for text in messages)


def test_one_set_of_observations_in_two_formats(shared):
    folder = shared / "data/astrometry"
    assert_same(
        read_observations(folder / "G96_tracklets.xml"),
        read_observations(folder / "G96_tracklets.psv"),
    )
    cards = read_observations(folder / "99942_apophis.obs", report=lambda _: None)
    ades = read_observations(folder / "99942_apophis.psv")
    assert {*cards.name, *ades.name} == {"99942"}
    first = np.argmin(cards.jd_utc)
    assert cards.jd_utc[first] == pytest.approx(ades.jd_utc[0], abs=1e-8, rel=0)
    np.testing.assert_allclose(
        [cards.ra[first], cards.dec[first]], [ades.ra[0], ades.dec[0]], atol=1e-7, rtol=0
    )


def test_horizons_elements_match_its_vectors(shared):
    folder = shared / "data/horizons"
    for span in ("range", "single"):
        elements = read_orbits(folder / f"ceres_elements_{span}.txt")
        vectors = read_orbits(folder / f"ceres_vectors_{span}.txt")
        np.testing.assert_array_equal(elements.epoch, vectors.epoch)
        assert relative_error(elements.state, vectors.state).max() < 1e-13
    # Both of these are on the equator; one is from the barycentre, which lies within 0.01 au of the Sun.
    elements = read_orbits(folder / "ceres_elements_labelled.txt")
    vectors = read_positions(folder / "ceres_vectors_barycentric.txt")
    assert np.linalg.norm(elements.state[:, :3] - vectors.positions, axis=-1).max() < 0.01
    pole = np.cross(elements.state[0, :3], elements.state[0, 3:])
    assert np.degrees(np.arccos(pole[2] / np.linalg.norm(pole))) == pytest.approx(10.59, abs=0.01)


def test_tabulated_elements_match_their_states(shared, save):
    folder = shared / "data/horizons"
    lines = (folder / "state_and_elements_sun_ec.csv").read_text().splitlines()
    # Without the states and tp, the reader must use the mean anomaly.
    elements = read_orbits(
        save("\n".join(",".join(row[:2] + row[8:-1]) for row in csv.reader(lines)))
    )
    states = read_orbits(folder / "state_and_elements_sun_eq.csv", report=lambda _: None)
    assert relative_error(elements.state, to_ecliptic(states.state)).max() < 1e-11


def midnight(year, month, day):
    """Return the Julian date at 0 h: by Python's calendar, or before the reform by Meeus's formula."""
    if (year, month, day) >= (1582, 10, 15):
        return datetime.date(year, month, day).toordinal() + Decimal("1721424.5")
    year, month = (year, month) if month > 2 else (year - 1, month + 12)
    return int(365.25 * (year + 4716)) + int(30.6001 * (month + 1)) + day - Decimal("1524.5")


def catalogue_rows(path):
    """Yield the epoch, q, e, i, node, peri and tp of each row in exact decimals, read another way."""
    text = path.read_text()
    if path.suffix == ".json":
        orbit = json.loads(text)["orbit"]
        entries = orbit["covariance"].get("elements", orbit["elements"])
        values = {entry["name"]: entry["value"] for entry in entries}
        yield map(
            Decimal,
            [
                orbit["covariance"]["epoch"],
                *(values[key] for key in ("q", "e", "i", "om", "w", "tp")),
            ],
        )
    elif path.suffix == ".csv":
        for row in csv.DictReader(text.splitlines()):
            epoch = Decimal(row.get("epoch") or row["epoch_mjd"]) + (
                0 if "epoch" in row else Decimal("2400000.5")
            )
            yield epoch, *(Decimal(row[key]) for key in ("q", "e", "i", "om", "w", "tp"))
    elif path.suffix == ".dat":
        for line in text.splitlines():
            packed, *numbers = line[20:103].split()
            anomaly, peri, node, i, e, _, a = map(Decimal, numbers)
            epoch = midnight(
                100 * int(packed[0], 36) + int(packed[1:3]), int(packed[3], 36), int(packed[4], 36)
            )
            yield (
                epoch,
                a * (1 - e),
                e,
                i,
                node,
                peri,
                epoch - anomaly * Decimal(np.pi) / 180 * (a**3 / Decimal(GM_SUN)).sqrt(),
            )
    elif path.name == "CometEls.txt":
        for line in text.splitlines():
            year, month, day, q, e, peri, node, i = map(Decimal, line[14:80].split())
            tp, date = midnight(int(year), int(month), int(day)) + day % 1, line[81:89].strip()
            epoch = (
                midnight(int(date[:4]), int(date[4:6]), int(date[6:]))
                if date
                else Decimal(float(tp))
            )
            yield epoch, q, e, i, node, peri, tp
    else:
        for line in text.splitlines()[2:]:
            *numbers, date = line[43:].split()[:7]
            mjd, q, e, i, peri, node = map(Decimal, numbers)
            tp = midnight(int(date[:-10]), int(date[-10:-8]), int(date[-8:-6])) + Decimal(date[-6:])
            yield mjd + Decimal("2400000.5"), q, e, i, node, peri, tp


@mpmath.workdps(50)
def mpmath_state(q, e, i, node, peri, since):
    """Solve the universal Kepler equation from periapsis."""
    q, e, i, node, peri, since, mu = (
        mpmath.mpf(str(one)) for one in (q, e, i, node, peri, since, GM_SUN)
    )
    beta, speed = mu * (1 - e) / q, mpmath.sqrt(mu * (1 + e) / q)

    def g(k, s):
        return (
            s**k
            / mpmath.factorial(k)
            * mpmath.hyp1f2(1, (k + 1) / 2, (k + 2) / 2, -beta * s**2 / 4)
        )

    low, high = sorted([0, since / q])
    for _ in range(130):
        s = (low + high) / 2
        low, high = (s, high) if q * g(1, s) + mu * g(3, s) < since else (low, s)
    r = q * g(0, s) + mu * g(2, s)
    plane = np.array(
        [
            [q - mu * g(2, s), q * speed * g(1, s), 0],
            [-mu * g(1, s) / r, q * speed * g(0, s) / r, 0],
        ],
        float,
    )
    rotation = spiceypy.eul2m(*(float(mpmath.radians(angle)) for angle in (peri, i, node)), 3, 1, 3)
    return (plane @ rotation).ravel()


@pytest.mark.parametrize("name", CATALOGS)
def test_every_catalogue_row_matches_spice(shared, messages, name):
    path = shared / "data/catalogs" / name
    orbits = read_orbits(path, report=messages.append)
    rows = [tuple(row) for row in catalogue_rows(path)]
    assert ["fitted with S0" in text for text in messages] == [True] * (name == "sbdb_1P.json")
    assert orbits.epoch.tolist() == [float(row[0]) for row in rows]
    assert np.isfinite(orbits.state).all()
    for step in (0, 1000):
        # One shape for every catalogue, so that the propagator compiles once.
        padded = np.resize(orbits.state, (4096, 6))
        states = (
            np.asarray(propagate(padded, float(step), GM_SUN))[: len(rows)]
            if step
            else orbits.state
        )
        for state, (epoch, q, e, *angles, tp) in zip(states, rows, strict=True):
            since = epoch - tp + step
            elements = [float(q), float(e), *np.radians(np.array(angles, float)), 0, 0, GM_SUN]
            if not relative_error(state, spiceypy.conics(elements, float(since))) <= 1e-10:
                assert relative_error(state, mpmath_state(q, e, *angles, since)) <= 1e-10, (
                    q,
                    e,
                    since,
                )


def test_the_mpmath_referee_matches_spice_on_ordinary_orbits():
    for e in (0.5, 1, 2):
        expected = spiceypy.conics([1, e, *np.radians([10, 20, 30]), 0, 0, GM_SUN], -300)
        assert relative_error(mpmath_state(1, e, 10, 20, 30, -300), expected) < 1e-13
