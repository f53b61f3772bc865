"""`propagate` and `ephemeris` for satellites. The element sets are simulated."""

import csv
import dataclasses
import io
import warnings
from pathlib import Path

import numpy as np
import pytest
from sgp4.io import fix_checksum
from skyfield.api import EarthSatellite, load, wgs84

import jorbit
from jorbit.catalogs import grids
from jorbit.cli.times import read_exact_dates
from jorbit.clock import Clock, ExactDates, exact_dates
from jorbit.constants import ARCSEC, AU_KM
from jorbit.sky.horizon import separation, unit_vectors
from tests.support import satellite_sky


def element_set(number, i, e, motion, b_star):
    first = f"1 {number}U 24001A   24100.50000000  .00000000  00000-0  {b_star} 0  999"
    second = f"2 {number} {i:8.4f} 120.0000 {e:07d}  40.0000 200.0000 {motion:11.8f}    1"
    return fix_checksum(first), fix_checksum(second)


SETS = {
    "LOW": element_set(90001, 51.64, 5000, 15.5, "20000-3"),
    "GEO": element_set(90002, 0.05, 2000, 1.0027, "00000-0"),
    "FALLING": element_set(90003, 51.64, 5000, 16.3, "50000-2"),
}
STATE = np.array([7000, 0, 0, 0, 4.5276, 6.0368])
HEADINGS = ["x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s"]
TABLE = (
    f"name,epoch,{','.join(HEADINGS)},frame,origin,degree,drag,radiation\n"
    "sat,2024-04-09,7000,0,0,0,4.5276,6.0368,equatorial,earth,8,0.02,0.02\n"
)
DAY = "--start", "2024-04-09T12:00 UTC", "--stop", "2024-04-10T12:00 UTC"
SITE = 32.44, -110.79, 2790


@pytest.fixture(autouse=True)
def files(run):
    Path("sats.tle").write_text("".join("\n".join([key, *SETS[key], ""]) for key in SETS))
    Path("leo.csv").write_text(TABLE)


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def numbers(text, *headings):
    return np.array([[row[key] for key in headings] for row in rows_of(text)], float)


@pytest.mark.parametrize("name", ["LOW", "GEO"])
def test_a_tle_is_seen_where_skyfield_sees_it(run, name):
    site = ",".join(map(str, SITE))
    out, _ = run("ephemeris", "sats.tle", "--object", name, "--site", site, *DAY, "--step", "1min")
    rows = rows_of(out)
    assert list(rows[0])[-3:] == ["moon_separation_deg", "sunlit", "distance_km"]
    scale = load.timescale(builtin=True)
    times = scale.utc(2024, 4, 9, 12, np.arange(1441))
    satellite = EarthSatellite(*SETS[name], ts=scale)
    place = wgs84.latlon(*SITE)
    altitude, azimuth, distance, *_, rate = (
        (satellite - place).at(times).frame_latlon_and_rates(place)
    )
    ours = unit_vectors(*np.radians(numbers(out, "azimuth_deg", "altitude_deg")).T)
    miss = separation(ours, unit_vectors(azimuth.radians, altitude.radians))
    assert miss.max() < 15 * ARCSEC
    np.testing.assert_allclose(numbers(out, "distance_km")[:, 0], distance.km, rtol=0, atol=0.5)
    found_rate = numbers(out, "distance_rate_km_per_s")[:, 0]
    np.testing.assert_allclose(found_rate, rate.km_per_s, rtol=0, atol=1e-3)

    sunlit = satellite.at(times).is_sunlit(satellite_sky.planets())
    assert 0 < sunlit.sum() < len(sunlit)
    assert [row["sunlit"] == "true" for row in rows] == sunlit.tolist()

    jd_utc = numbers(out, "jd_utc")[:, 0]
    stars = satellite_sky.directions(lambda t: satellite.at(t).position.km.T, SITE, jd_utc)
    ours = unit_vectors(*np.radians(numbers(out, "ra_deg", "dec_deg")).T)
    assert separation(ours, unit_vectors(*stars)).max() < 0.5 * ARCSEC


def test_the_library_and_the_limits_on_altitude(run):
    options = "--object", "LOW", "--site", "G96", *DAY, "--step", "1min"
    out, _ = run("ephemeris", "sats.tle", *options)
    jd, altitude, sun, km = numbers(
        out, "jd_utc", "altitude_deg", "sun_altitude_deg", "distance_km"
    ).T
    visible = numbers(run("ephemeris", "sats.tle", *options, "--up", "--dark").out, "jd_utc")
    assert len(visible) > 0 and visible[:, 0].tolist() == jd[(altitude > 0) & (sun < -12)].tolist()
    seen = jorbit.ephemeris(jorbit.read_orbits("sats.tle")[0], "G96", jd)
    np.testing.assert_allclose(seen.distance[0] * AU_KM, km, rtol=1e-14)
    assert seen.sunlit[0].tolist() == [row["sunlit"] == "true" for row in rows_of(out)]


def test_a_tle_is_propagated_to_the_exact_dates(run):
    span = "--start", "2024-04-09T12:00:00.25 UTC", "--stop", "2024-04-09T13:00:00.25 UTC"
    out, err = run("propagate", "sats.tle", "--object", "LOW", *span, "--step", "10s")
    assert out.startswith(f"name,jd_tdb,{','.join(HEADINGS)}") and not err
    scale = load.timescale(builtin=True)
    times = scale.utc(2024, 4, 9, 12, 0, 0.25 + 10 * np.arange(361))
    wanted = EarthSatellite(*SETS["LOW"], ts=scale).at(times).position.km.T
    # Rounding the dates to a float64 would cost 15 cm.
    np.testing.assert_allclose(numbers(out, *HEADINGS[:3]), wanted, rtol=0, atol=2e-5)
    Path("states.csv").write_text(out)
    table = jorbit.read_positions("states.csv")
    seconds = CLOCK.seconds(ExactDates(table.times, table.remainder))
    np.testing.assert_allclose(np.diff(seconds), 10, rtol=0, atol=1e-9)


def test_steps_are_even_on_the_clock_of_the_start():
    dates = read_exact_dates(None, "2016-12-31T23:00 UTC", "2017-04-01T01:00 UTC", "1h")
    texts = dates.as_text("utc")
    assert texts[1] == "2017-01-01T00:00:00.000000" and texts[-1] == "2017-04-01T01:00:00.000000"
    back = read_exact_dates(None, "2024-01-02", "2024-01-01T23:59", "-30s").as_text("tdb", 7)
    assert [text[11:] for text in back] == [
        "00:00:00.0000000",
        "23:59:30.0000000",
        "23:59:00.0000000",
    ]


def test_a_decay_and_old_elements_are_reported(run, refused):
    out, err = run("propagate", "sats.tle", "--at", "2024-04-09T13:00", "--at", "2025-04-01")
    assert [row["name"] for row in rows_of(out)] == ["LOW", "LOW", "GEO", "GEO", "FALLING"]
    assert "'FALLING' is left out" in err and "356 days from the epoch" in err
    refused("No orbit has", "propagate", "sats.tle", "--object", "FALLING", "--at", "2025-04-01")


@pytest.mark.parametrize(
    ("message", "command"),
    [
        ("satellite of the Earth", ("approaches", "sats.tle")),
        ("satellite of the Earth", ("approaches", "leo.csv")),
        ("satellite of the Earth", ("risk", "leo.csv", "--stop", "2030-01-01")),
        (
            "satellite of the Earth",
            ("search", "leo.csv", "--site", 500, "--at", "2024-04-10", "--ra", 0, "--dec", 0),
        ),
        ("use --format oem", ("propagate", "sats.tle", "--format", "mpcorb")),
        ("not satellites", ("propagate", "sats.tle", "--at", "2024-04-10", "--moid")),
        (
            "only with --dynamics earth",
            ("propagate", "sats.tle", "--at", "2024-04-10", "--degree", 4),
        ),
        ("from 0 to 70", ("propagate", "leo.csv", "--at", "2024-04-10", "--degree", 71)),
        ("about the Earth", ("propagate", "sun.csv", "--at", "2024-04-10", "--dynamics", "earth")),
        ("only for satellites", ("propagate", "sun.csv", "--at", "2024-04-10", "--out", "a.oem")),
    ],
)
def test_what_makes_no_sense_is_refused(refused, message, command):
    Path("sun.csv").write_text("name,jd_tdb,x,y,z,vx,vy,vz\na,2460400.5,2,0,0,0,0.012,0\n")
    refused(message, *command)


def test_an_oem_is_interpolated_and_not_extrapolated(run, refused):
    low = "sats.tle", "--object", "LOW"
    run("propagate", *low, *DAY, "--step", "1min", "--out", "low.oem", "--plot", "track.png")
    assert "START_TIME = 2024-04-09T12:00:00.000000\n" in Path("low.oem").read_text()
    assert Path("track.png").stat().st_size > 10_000
    between = *DAY, "--step", "432s"
    wanted = numbers(run("propagate", *low, *between).out, *HEADINGS)
    found = numbers(run("propagate", "low.oem", *between).out, *HEADINGS)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=2e-5)
    sky = "--site", "G96", *between
    found, wanted = (
        numbers(run("ephemeris", *source, *sky).out, "altitude_deg")
        for source in (["low.oem"], low)
    )
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6)
    refused("No orbit has", "propagate", "low.oem", "--at", "2024-04-10T12:00:01 UTC")
    _, err = run("propagate", "low.oem", "--at", "2024-04-10", "--at", "2024-04-11")
    assert "jorbit fit" in err


def test_an_interrupted_oem_resumes(run, monkeypatch):
    command = "propagate", "sats.tle", *DAY, "--step", "1h", "--format", "oem"
    whole = run(*command).out
    pieces = *command, "--memory", 0.001, "--out", "all.txt"
    with monkeypatch.context() as patch:
        calls = iter([grids.FailedOrbits.add] * 2)
        patch.setattr(grids.FailedOrbits, "add", lambda *given: next(calls)(*given))
        with pytest.raises(StopIteration):
            run(*pieces)
    assert "2 of 3 pieces already done" in run(*pieces).err
    assert Path("all.txt").read_text().splitlines()[2:] == whole.splitlines()[2:]


def oem_of(*segments):
    """Return an OEM of two-body paths, each given by its seconds, a change of speed and keywords."""
    lines = ["CCSDS_OEM_VERS = 2.0", "CREATION_DATE = 2024-04-09T00:00:00", "ORIGINATOR = TEST"]
    for seconds, burn, keywords in segments:
        texts = CLOCK.dates(seconds).as_text("tt")
        lines += ["META_START", "OBJECT_NAME = A", "OBJECT_ID = A", "CENTER_NAME = EARTH"]
        lines += ["REF_FRAME = GCRF", "TIME_SYSTEM = TT", f"START_TIME = {texts[0]}", *keywords]
        lines += [f"STOP_TIME = {texts[-1]}", "META_STOP"]
        for text, state in zip(texts, conic(seconds, burn).tolist(), strict=True):
            lines.append(" ".join([text, *map(repr, state)]))
    return "\n".join(lines) + "\n"


CLOCK = Clock(*map(float, exact_dates("2024-04-09T00:00 TT", "start")))


def conic(seconds, burn):
    start = STATE + np.array([0, 0, 0, 0, burn, 0])
    padded = np.resize(np.asarray(seconds, float), 64)  # so that one program serves
    return np.asarray(jorbit.propagate(start, padded, jorbit.GM_EARTH))[: len(seconds)]


def interpolated(run, seconds):
    dates = [f"--at={text} TT" for text in CLOCK.dates(seconds).as_text("tt")]
    out, _ = run("propagate", "path.oem", *dates)
    reached = CLOCK.seconds(ExactDates(*numbers(out, "jd_tdb", "epoch_remainder").T))
    return reached.round(3).tolist(), numbers(out, *HEADINGS)


def test_segments_gaps_and_sparse_rows_are_respected(run):
    # A burn at 0, with rows beyond it that only pad the second segment, and then a gap.
    after = np.r_[-180:901:60, 3000:3901:60]
    usable = ["USEABLE_START_TIME = 2024-04-09T00:00:00"]
    Path("path.oem").write_text(oem_of((np.r_[-900:1:60], 0, []), (after, 0.1, usable)))
    reached, states = interpolated(run, [-30, 30, 930, 2000, 3030])
    assert reached == [-30, 30, 3030]
    wanted = np.vstack([conic([-30], 0), conic([30, 3030], 0.1)])
    np.testing.assert_allclose(states, wanted, rtol=0, atol=1e-6)

    # Rows ten minutes apart need their velocities.
    Path("path.oem").write_text(oem_of((np.r_[0:2401:600], 0, [])))
    _, states = interpolated(run, [900])
    np.testing.assert_allclose(states, conic([900], 0), rtol=0, atol=1e-3)


@pytest.mark.slow
def test_sparse_rows_are_joined_by_integration_if_they_can_be(run):
    span = "--start", "2024-04-09", "--stop", "2024-04-09T06:00", "--step"
    run("propagate", "leo.csv", *span, "30min", "--out", "path.oem")
    forces = "--dynamics", "earth", "--degree", 8
    found = numbers(run("propagate", "path.oem", *span, "7min", *forces).out, *HEADINGS)
    wanted = numbers(run("propagate", "leo.csv", *span, "7min").out, *HEADINGS)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-3)

    # No satellite follows a conic for an hour.
    Path("path.oem").write_text(oem_of((np.r_[0:10801:3600], 0, [])))
    span = "--start", "2024-04-09T00:00 TT", "--stop", "2024-04-09T02:00 TT", "--step", "30min"
    out, err = run("propagate", "path.oem", *span, *forces)
    assert len(rows_of(out)) == 3 and "no smooth path joins" in err


@pytest.mark.slow
def test_an_ephemeris_takes_an_earth_of_its_own():
    recorded = jorbit.read_orbits("leo.csv")
    bare = dataclasses.replace(recorded, degree=None, drag=None, radiation=None)
    earth = jorbit.Earth("2024-04-08", "2024-04-11", degree=8, drag=0.02, radiation=0.02)
    found = jorbit.ephemeris(bare, "G96", 2460410.5, dynamics=earth)
    np.testing.assert_allclose(found.ra, jorbit.ephemeris(recorded, "G96", 2460410.5).ra, atol=1e-9)


def test_an_sp3_gives_the_positions_that_were_left_out(shared, tmp_path):
    path = shared / "data/earth/sp3/COD0MGXFIN_20181260000_01D_05M_ORB.SP3"
    with warnings.catch_warnings(action="ignore"):
        table = jorbit.read_positions(path)
    table = table[table.name == "G01"]
    hidden = table[11:-11:2]
    dates = ExactDates(hidden.times, hidden.remainder)
    jorbit.propagate_catalog(table[::2], dates, tmp_path / "out.csv")
    found = numbers((tmp_path / "out.csv").read_text(), *HEADINGS[:3])
    np.testing.assert_allclose(found, hidden.positions, rtol=0, atol=3e-6)


@pytest.mark.slow
def test_a_table_moves_under_its_forces_and_reads_back(run):
    out, _ = run("propagate", "leo.csv", "--at", "2024-04-10T01:02:03 UTC")
    earth = jorbit.Earth("2024-04-09", "2024-04-11", degree=8, drag=0.02, radiation=0.02)
    wanted, _ = earth.propagate(STATE[None], 0.0, earth.seconds(["2024-04-10T01:02:03 UTC"]))
    np.testing.assert_allclose(numbers(out, *HEADINGS), wanted[0], rtol=0, atol=1e-6)
    among_planets = run(
        "propagate", "leo.csv", "--at", "2024-04-10T01:02:03 UTC", "--dynamics", "planets"
    )
    assert among_planets.out == out and "These are satellites" in among_planets.err

    Path("later.csv").write_text(out)
    out, err = run("propagate", "later.csv", "--at", "2024-04-09")
    np.testing.assert_allclose(numbers(out, *HEADINGS)[0], STATE, rtol=0, atol=1e-5)
    assert not err

    Path("falls.csv").write_text(TABLE.replace("6.0368", "5.5"))
    out, err = run("propagate", "falls.csv", "--at", "2024-04-09T00:01", "--at", "2024-04-10")
    assert len(rows_of(out)) == 1 and "comes down into the atmosphere" in err


@pytest.mark.slow
def test_a_fit_goes_to_an_oem_and_back(run):
    span = "--start", "2024-04-09", "--stop", "2024-04-09T06:00", "--step", "2min"
    fit = "--dynamics", "earth", "--degree", 8, "--nongravitational", "drag,radiation"
    run("propagate", "leo.csv", *span, "--out", "first.oem")
    run("fit", "first.oem", *fit, "--out", "first.json")
    run("propagate", "first.json", *span, "--out", "second.oem")
    run("fit", "second.oem", *fit, "--out", "second.json")
    truth, first, second = (
        numbers(run("propagate", source, "--at", "2024-04-09T12:00").out, *HEADINGS)
        for source in ("leo.csv", "first.json", "second.json")
    )
    np.testing.assert_allclose([first, second], [truth, truth], rtol=0, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", ["earth", "two-body"])
def test_the_error_ellipse_is_that_of_nearby_orbits(dynamics):
    # With one direction of uncertainty, the major axis reaches the orbit that is one sigma off.
    sigma = np.array([0.01, 0.02, -0.01, 1e-5, 0, 2e-5, 0.002, 0])
    orbits = jorbit.Orbits(
        ["a", "b"],
        2460409.5,
        [STATE, STATE + sigma[:6]],
        frame="equatorial",
        origin="earth",
        dynamics="earth",
        length_unit="km",
        time_unit="s",
        covariance=np.outer(sigma, sigma),
        degree=8,
        drag=[0.02, 0.022],
        radiation=0.02,
    )
    seen = jorbit.ephemeris(orbits, "G96", 2460409.5 + np.array([0.1, 0.4]), dynamics=dynamics)
    apart = separation(*unit_vectors(seen.ra, seen.dec))
    np.testing.assert_allclose(seen.sigma_major[0], apart, rtol=2e-3)


@pytest.mark.slow
def test_mean_elements_carry_a_covariance():
    orbits = jorbit.read_orbits("sats.tle")[0]
    orbits = dataclasses.replace(orbits, covariance=np.diag([1e-2] * 3 + [1e-8] * 3 + [0, 0]))
    orbits = dataclasses.replace(orbits, drag=0.02, radiation=0.02)
    by_sgp4 = jorbit.ephemeris(orbits, "G96", 2460410.1)
    with pytest.warns(UserWarning, match="made for SGP4"):
        integrated = jorbit.ephemeris(orbits, "G96", 2460410.1, dynamics="earth", degree=8)
    np.testing.assert_allclose(by_sgp4.sigma_major, integrated.sigma_major, rtol=0.01)


@pytest.mark.slow
def test_a_path_is_integrated_beyond_its_ends_if_asked(run):
    Path("bare.csv").write_text(TABLE.replace("0.02", "0"))
    run(
        "propagate",
        "bare.csv",
        "--start",
        "2024-04-09",
        "--stop",
        "2024-04-09T01:00",
        "--step",
        60 / 86400,
        "--out",
        "a.oem",
    )
    dates = [f"--at=2024-04-{day}" for day in ("08T20:00", "09T00:30:30", "09T05:00")]
    out, err = run("propagate", "a.oem", *dates, "--dynamics", "earth", "--degree", 8)
    wanted = numbers(run("propagate", "bare.csv", *dates).out, *HEADINGS)
    np.testing.assert_allclose(numbers(out, *HEADINGS), wanted, rtol=0, atol=1e-5)
    assert "Beyond its ends" in err
