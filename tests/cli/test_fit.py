import csv
import io
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import spiceypy

import jorbit
from jorbit import AU_KM, GM_SUN
from jorbit.constants import ARCSEC
from jorbit.frames import to_equatorial

ORBIT = jorbit.Cometary(1.2, 0.4, 0.3, 1.0, 2.0, 2_460_050.5)
TIMES = 2_460_000.5 + np.arange(0.0, 200, 10)


def write_table(name, times, positions, header="jd,x,y,z"):
    np.savetxt(name, np.column_stack([times, positions]), delimiter=",", header=header, comments="")


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_a_table_is_fitted_plotted_and_propagated(run):
    write_table("$x$.csv", TIMES, ORBIT.to_state(TIMES, GM_SUN)[:, :3])
    out, err = run(
        "fit", "$x$.csv", "--out", "orbit.json", "--plot", "fit.png", "--epoch", "2023-06-01"
    )
    assert "converged" in out
    assert "taking au, days and the Sun" in err
    assert "smooth curve" not in err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    [record] = json.loads(Path("orbit.json").read_text())["orbits"]
    assert (record["status"], record["epoch"], record["used"], record["rejected"]) == (
        "converged",
        2_460_096.5,
        20,
        0,
    )
    found = [record["elements"][key] for key in ("q", "e", "i_deg", "node_deg", "peri_deg", "tp")]
    np.testing.assert_allclose(found, [1.2, 0.4, *np.degrees([0.3, 1, 2]), 2_460_050.5], rtol=1e-11)

    table = rows(run("propagate", "orbit.json", "--at", "2460500.5", "--at", "2030-01-01").out)
    assert list(table[0]) == ["name", "jd_tdb", "x", "y", "z", "vx", "vy", "vz"]
    np.testing.assert_allclose(
        [float(row["x"]) for row in table],
        ORBIT.to_state([2_460_500.5, 2_462_502.5], GM_SUN)[:, 0],
        atol=1e-9,
    )


def test_other_units_keep_their_mu_and_clock(run):
    state, times = np.array([7000, 100, -50, 0.3, 7.2, 2.5]), np.arange(0.0, 3000, 100)
    write_table("leo.csv", times, jorbit.propagate(state, times, 398_600.0)[:, :3], "t,x,y,z")
    run("fit", "leo.csv", "--mu", 398_600, "--epoch", 0, "--out", "leo_state.csv")
    [row] = rows(run("propagate", "leo_state.csv", "--at", 5000).out)
    assert (float(row["x"]), float(row["mu"])) == pytest.approx(
        (float(jorbit.propagate(state, 5000.0, 398_600.0)[0]), 398_600)
    )


@pytest.mark.parametrize("centre", ["Solar System Barycenter (0)", "Earth (399)"])
def test_horizons_frame_and_centre_are_honoured(run, centre):
    states = to_equatorial(
        np.asarray(ORBIT.to_state(TIMES, GM_SUN))
        - jorbit.body_state("earth" if "Earth" in centre else "ssb", TIMES)
    )
    body = "".join(
        f"{t:.9f} = A.D. made up TDB\n X ={x:.16E} Y ={y:.16E} Z ={z:.16E}\n"
        for t, (x, y, z) in zip(TIMES, states[:, :3] * AU_KM, strict=True)
    )
    Path("made_up.txt").write_text(
        f"Target body name: Made up\nCenter body name: {centre}\nCenter-site name: BODY CENTER\n"
        "Output units    : KM-S\n"
        f"Output type     : GEOMETRIC cartesian states\nReference frame : ICRF\n"
        f"{'*' * 79}\nJDTDB\n X Y Z\n{'*' * 79}\n$$SOE\n{body}$$EOE\n"
    )
    [record] = json.loads(run("fit", "made_up.txt", "--json", "--epoch", TIMES[0]).out)["orbits"]
    assert (record["frame"], record["origin"]) == ("ecliptic", "sun")
    np.testing.assert_allclose(record["state"], ORBIT.to_state(TIMES[0], GM_SUN), atol=1e-10)


def test_every_horizons_vector_file_fits_or_says_why(run, refused, shared):
    folder = shared / "data" / "horizons"
    for name, status in (
        ("ceres_vectors_range", "converged"),
        ("2024YR4_vectors", "converged"),
        ("apophis_vectors", "poor_fit"),
    ):
        [record] = json.loads(
            run("fit", folder / f"{name}.txt", "--json", "--epoch", 2_460_000.5).out
        )["orbits"]
        assert record["status"] == status
    for name in "ceres_vectors_single", "ceres_vectors_barycentric", "hale_bopp_vector":
        refused("too few.*`jorbit propagate` reads this file", "fit", folder / f"{name}.txt")


def test_residuals_that_are_not_noise_are_pointed_out(run):
    times = 2_460_000.5 + np.arange(0.0, 687, 10)
    mars = jorbit.body_state("mars", times)[:, :3]
    write_table("mars.csv", times, mars)
    write_table("noisy.csv", times, mars + np.random.default_rng(0).normal(0, 1e-3, mars.shape))
    assert "the pull of other bodies" in run("fit", "mars.csv", "--epoch", times[0]).err
    assert "the pull of other bodies" not in run("fit", "noisy.csv", "--epoch", times[0]).err


def test_bad_input_is_named_and_nothing_is_lost(refused):
    positions = np.array(ORBIT.to_state(TIMES, GM_SUN)[:, :3])
    write_table("good.csv", TIMES, positions)
    refused("--mu must be positive", "fit", "good.csv", "--mu", -1)
    refused("this is the input", "fit", "good.csv", "--out", "good.csv")
    refused("does not exist", "fit", "good.csv", "--out", "nowhere/orbit.json")
    refused("picture format is unknown", "fit", "good.csv", "--plot", "fit.doc")
    refused("nothing lies between", "fit", "good.csv", "--start", "2031-01-01")
    refused("no object matches 'Eros'", "fit", "good.csv", "--object", "Eros")
    refused("--nongravitational does not apply", "fit", "good.csv", "--nongravitational", "A1")
    write_table("same.csv", 0 * TIMES + TIMES[0], positions)
    refused("3 or more distinct times", "fit", "same.csv")
    positions[4] = 0
    write_table("zero.csv", TIMES, positions)
    Path("orbit.json").write_text("precious")
    refused("zero.csv, line 6: the position is zero", "fit", "zero.csv", "--out", "orbit.json")
    assert Path("orbit.json").read_text() == "precious"


def test_an_error_has_no_traceback(spawn):
    process = spawn("fit", "missing.csv")
    out, err = process.communicate()
    assert (process.returncode, out, err.count("\n")) == (1, "", 1)
    assert err.startswith("error: missing.csv")


@pytest.mark.slow
def test_many_objects_each_get_a_status(run):
    lines = [
        f"{name},{t},{x},{y},{z}"
        for name in "abc"
        for t, (x, y, z) in zip(
            TIMES, np.asarray(ORBIT.to_state(TIMES, GM_SUN))[:, :3], strict=True
        )
    ]
    Path("three.csv").write_text("\n".join(["name,jd,x,y,z", *lines[:-18]]))
    assert [
        one["status"] for one in json.loads(run("fit", "three.csv", "--json").out)["orbits"]
    ] == [
        "converged",
        "converged",
        "invalid_input",
    ]


@pytest.mark.slow
def test_two_processes_share_the_objects(run, in_two_processes, shared):
    path = shared / "data/astrometry/main_belt_two_objects.csv"
    run("fit", path, "--out", "whole.json")
    in_two_processes("fit", path, "--out", "out.json")
    whole, parts = (
        jorbit.read_orbits("whole.json"),
        [jorbit.read_orbits(p) for p in sorted(Path().glob("out.part-*"))],
    )
    assert [list(part.name) for part in parts] == [[name] for name in whole.name]
    np.testing.assert_allclose([part.state[0] for part in parts], whole.state, rtol=1e-7)


@pytest.mark.slow
def test_positions_with_the_planets(run, shared):
    [record] = json.loads(
        run(
            "fit", shared / "data/horizons/2024YR4_vectors.txt", "--dynamics", "planets", "--json"
        ).out
    )["orbits"]
    assert (record["status"], record["dynamics"]) == ("converged", "planets")
    assert record["rms"] * AU_KM < 20


@pytest.mark.slow
def test_from_an_mpc_file_to_the_sky(run, shared):
    path = shared / "data/astrometry/2023DW.obs"
    run("fit", path, "--out", "orbit.json", "--plot", "fit.svg")
    last = jorbit.read_observations(path)[-1]
    [row] = rows(run("ephemeris", "orbit.json", "--site", last.site[0], "--at", last.jd_utc[0]).out)
    assert list(row)[:4] == ["name", "jd_utc", "ra_deg", "dec_deg"]
    assert [float(row["ra_deg"]), float(row["dec_deg"])] == pytest.approx(
        np.degrees([last.ra[0], last.dec[0]]), abs=1 / 3600
    )
    assert 0 < float(row["sigma_major_arcsec"]) < 1
    assert float(row["v_mag"]) == pytest.approx(last.magnitude[0], abs=1)


@pytest.mark.slow
def test_a_cloud_is_kept_and_followed(run, shared):
    out, err = run(
        "fit", shared / "data/astrometry/2014AA.obs", "--out", "orbit.json", "--plot", "fit.png"
    )
    assert "undetermined" in out
    assert "IMPACT likely" in err  # it hit the Earth the next day
    out, err = run(
        "ephemeris", "orbit.json", "--site", "G96", "--at", "2014-01-01T09:00", "--cloud"
    )
    assert "has the status 'undetermined'" in err
    assert len({row["ra_deg"] for row in rows(out)}) > 20


@pytest.mark.slow
def test_two_designations_of_one_object_are_joined(run, shared):
    out, err = run("fit", shared / "data/astrometry/2020NB1.obs", "--json")
    [record] = json.loads(out)["orbits"]
    assert (record["name"], record["status"], record["used"] + record["rejected"]) == (
        "2020 NB1",
        "converged",
        44,
    )
    assert "lie on one orbit" in err


@pytest.mark.slow
def test_an_impact_is_stated(run, shared):
    assert (
        "IMPACT: 2008 TC3 hits the Earth on 2008-10-07T02:4"
        in run("fit", shared / "data/astrometry/2008TC3.obs", "--out", "orbit.json").out
    )
    assert "IMPACT" in run("approaches", "orbit.json").out
    out, err = run("propagate", "orbit.json", "--at", "2008-10-07", "--at", "2008-10-08")
    assert len(rows(out)) == 1
    assert "hits a body" in err


def test_kilometres_beside_dates_stay_kilometres_and_seconds(run):
    state, seconds = np.array([7000, 0, 0, 0, 4.5276, 6.0368]), np.arange(0, 6000, 300)
    places = np.asarray(jorbit.propagate(state, 1.0 * seconds, 398_600.4418))[:, :3].round(3)
    lines = [
        f"{np.datetime64('2026-01-01T00:00:00') + t},{x},{y},{z}"
        for t, (x, y, z) in zip(seconds, places, strict=True)
    ]
    Path("leo.csv").write_text("\n".join(["utc,x_km,y_km,z_km", *lines]))
    start = "--epoch", "2026-01-01T00:01:09.184"
    out, _ = run(
        "fit",
        "leo.csv",
        "--mu",
        "earth",
        *start,
        "--out",
        "leo.json",
        "--residuals",
        "residuals.csv",
    )
    assert re.search(r"a +6999\.\d+ +± \S+ +km", out) and re.search(
        r"P +582\d\.\d+ +± \S+ +s ", out
    )
    orbit = jorbit.read_orbits("leo.json")
    np.testing.assert_allclose(orbit.in_units("km", "s").state[0], state, atol=2e-3)
    assert [row["line"] for row in rows(Path("residuals.csv").read_text())] == [
        str(k) for k in range(2, 22)
    ]
    run("fit", "leo.csv", "--mu", 398_600.4418, *start, "--out", "leo.parquet")
    np.testing.assert_allclose(
        jorbit.read_orbits("leo.parquet").in_units("km", "s").state[0], state, atol=2e-3
    )


def test_a_falling_body_is_called_rectilinear(run):
    anomaly = np.linspace(3.3, 5.5, 12)
    times = (anomaly - np.sin(anomaly) - np.pi) * np.sqrt(10_000**3 / 398_600.4418)
    heights = (10_000 * (1 - np.cos(anomaly))).round(3)
    write_table("fall.csv", times, np.outer(heights, [0.6, 0, 0.8]), "t_s,x_km,y_km,z_km")
    out, err = run("fit", "fall.csv", "--mu", 398_600.4418, "--out", "fall.txt")
    assert "rectilinear ellipse" in out and "eccentricity" not in out
    assert re.search(r"tp +4976\.0\d* .* s +when it is at the centre", out)
    assert "an orbit file (JSON) was written" in err
    [record] = json.loads(Path("fall.txt").read_text())["orbits"]
    assert record["elements"]["a"] == pytest.approx(10_000, abs=0.01)


def test_the_period_and_mean_anomaly_have_their_sigmas(run):
    noise = np.random.default_rng(0).normal(0, 1e-5, (20, 3))
    write_table("a.csv", TIMES, ORBIT.to_state(TIMES, GM_SUN)[:, :3] + noise)
    [record] = json.loads(run("fit", "a.csv", "--json", "--epoch", TIMES[0]).out)["orbits"]
    draws = np.random.default_rng(1).multivariate_normal(
        record["state"], record["covariance"], 4000
    )
    conics = np.array([spiceypy.oscltx(state, 0.0, GM_SUN) for state in draws])
    for key, values in {
        "a": conics[:, 9],
        "period": conics[:, 10],
        "mean_anomaly_deg": np.degrees(conics[:, 5]),
    }.items():
        assert record["elements"][key] == pytest.approx(values.mean(), abs=0.1 * values.std())
        assert record["sigmas"][key] == pytest.approx(values.std(), rel=0.05)
    assert (record["kind"], record["arc"]) == ("ellipse", [TIMES[0], TIMES[-1]])


def test_the_library_writes_what_the_command_does(run):
    write_table("a.csv", TIMES, ORBIT.to_state(TIMES, GM_SUN)[:, :3])
    run("fit", "a.csv", "--epoch", TIMES[0], "--out", "command.json")
    [fit] = jorbit.fit_table(jorbit.read_positions("a.csv"), epoch=TIMES[0], report=print)
    jorbit.write_orbits("library.json", pickle.loads(pickle.dumps(fit)))
    assert Path("library.json").read_text() == Path("command.json").read_text()
    assert str(fit.status) == "CONVERGED" and len(repr(fit)) < 500
    jorbit.write_orbits("again.json", jorbit.read_orbits("library.json"))
    np.testing.assert_array_equal(
        jorbit.read_orbits("again.json").covariance, fit.orbits.covariance
    )


@pytest.mark.slow
def test_a_comets_law_travels_through_fits_tables_and_files(run, shared):
    [path] = (shared / "data/astrometry").glob("*1998P1*")
    advice = run("fit", path).err
    assert "--nongravitational A1,A2" in advice and "gives an rms of" in advice
    [fit] = jorbit.fit_astrometry(
        path, nongravitational=["A1", "A2", "A3"], law="water-ice", report=print
    )
    date = fit.observations.jd_utc[-1]
    places = [
        np.ravel(jorbit.observe(fit.state, fit.epoch, jorbit.observer("500", [date]), fit.dynamics))
    ]
    sky = jorbit.ephemeris(fit.orbits, "500", [date])
    places.append(np.ravel([sky.ra, sky.dec]))
    for name in "orbit.json", "orbit.csv":
        run("fit", path, "--nongravitational", "A1,A2,A3", "--law", "water-ice", "--out", name)
        [row] = rows(run("ephemeris", name, "--site", "500", "--at", repr(float(date))).out)
        places.append(np.radians([float(row["ra_deg"]), float(row["dec_deg"])]))
    assert np.ptp(places, axis=0).max() < 1e-3 * ARCSEC


@pytest.mark.slow
def test_a_satellite_is_named_and_ends_no_run(run, shared):
    out, err = run("fit", shared / "cases/inputs/satellite_among_asteroids.obs", "--json")
    records = {record["name"]: record for record in json.loads(out)["orbits"]}
    assert records["GATE20"]["elements"]["a"] == pytest.approx(3.05, abs=0.02)
    assert records["LOWSAT1"]["status"] == "earth_satellite" and re.search(
        "LOWSAT1 .*orbits? the Earth", err
    )
    assert "--dynamics earth" in err


@pytest.mark.slow
def test_a_file_of_satellites_is_fitted_about_the_earth(run, shared):
    path = shared / "cases/inputs/earth_satellite.obs"
    out, err = run("fit", path, "--json", "--out", "orbit.csv", "--plot", "fit.png")
    assert re.search("NAVSAT1 .*orbits? the Earth", err)
    [record] = json.loads(out)["orbits"]
    assert (record["status"], record["origin"], record["dynamics"]) == (
        "converged",
        "earth",
        "earth",
    )
    assert record["elements"]["a"] == pytest.approx(26_560, rel=0.005)
    seen = jorbit.read_observations(path)
    date = repr(float(seen.jd_utc[-1]))
    [row] = rows(run("ephemeris", "orbit.csv", "--site", "703", "--at", date).out)
    assert np.radians(float(row["dec_deg"])) == pytest.approx(seen.dec[-1], abs=2 * ARCSEC)


@pytest.mark.slow
def test_several_files_exclusions_residuals_and_a_guess(run, shared):
    lines = (shared / "data/astrometry/2023DW.obs").read_text().splitlines(keepends=True)
    Path("early.obs").write_text("".join(lines[:80]))
    Path("late.obs").write_text("".join(lines[60:]))
    run("fit", "early.obs", "--out", "early.json")
    options = (
        "--exclude",
        "site:W94",
        "--exclude",
        "early.obs:10-12",
        "--residuals",
        "r.csv",
        "--guess",
        "early.json",
    )
    out, _ = run("fit", "early.obs", "late.obs", *options)
    table = rows(Path("r.csv").read_text())
    kept = [line for k, line in enumerate(lines, 1) if line[77:80] != "W94" and not 10 <= k <= 12]
    assert (
        len(table) == len(kept)
        and f"{sum(row['used'] == 'true' for row in table)} observations used" in out
    )
    assert "MOID" in out and "± 0 " not in out
    assert re.search(
        r"parabola;.*\n  e +1 +eccentricity", run("fit", "early.obs", "--parabolic").out, re.DOTALL
    )
