import csv
import datetime
import io
import sys
from pathlib import Path

import numpy as np
import pytest

import jorbit
from jorbit.cli.sky_tables import sexagesimal
from jorbit.cli.times import read_times
from jorbit.dynamics.planet_moid import planet_moid
from jorbit.formats import format_date

NIGHT = "--start", "2023-03-20T00:00", "--stop", "2023-03-21T00:00", "--step", "1h"
FIRST_COLUMNS = (
    "name,jd_utc,ra_deg,dec_deg,ra_rate_arcsec_per_hour,dec_rate_arcsec_per_hour,distance_au,distance_rate_km_per_s,"
    "sun_distance_au,elongation_deg,phase_deg,v_mag,sigma_major_arcsec,sigma_minor_arcsec,sigma_angle_deg,"
)
STEERING = "a\x1b[31mred\x9b\u202e"


@pytest.fixture(autouse=True)
def made_up(tmp_path):
    rows = [
        f"{name},2460000.5,{q},0.3,10,150,30,2460030.5,15"
        for name, q in [("one", 1.5), (STEERING, 1.6)]
    ]
    (tmp_path / "in.csv").write_text(
        "\n".join(["name,epoch,q,e,i,node,peri,tp,H", *rows]) + "\n", encoding="utf-8"
    )


@pytest.fixture
def on_terminal(run, monkeypatch):
    def on_terminal(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sys.stdout, "isatty", lambda: True)
            return run(*arguments).out

    return on_terminal


def columns(text):
    rows = list(csv.DictReader(io.StringIO(text)))
    table = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    words = ("name", "field", "frame", "origin")
    return {
        key: x if key in words else np.where(x == "", "nan", x).astype(float)
        for key, x in table.items()
    }


@pytest.mark.parametrize(
    ("value", "decimals", "signed", "text"),
    [
        (23.9999999, 2, False, "00 00 00.00"),
        (1.9999999, 1, True, "+02 00 00.0"),
        (-0.5125, 1, True, "-00 30 45.0"),
    ],
)
def test_sexagesimal_carries_and_keeps_the_sign_of_zero(value, decimals, signed, text):
    assert sexagesimal(value, decimals, signed=signed) == text


@pytest.mark.parametrize("day", ["2023-03-20", "2016-12-31"])
@pytest.mark.parametrize(
    ("step", "count"), [("1h", 24), ("10min", 139), ("1380 m", 2), ("30s", 2761)]
)
def test_a_step_with_a_unit_keeps_the_stop_even_before_a_leap_second(day, step, count):
    times = read_times(None, f"{day}T00:00", f"{day}T23:00", step, "utc")
    assert (len(times), format_date(times[-1], "utc")) == (count, f"{day}T23:00:00")


def test_today_is_a_date():
    def today():
        return str(datetime.datetime.now(datetime.UTC).date())

    before, (midnight, evening), after = (
        today(),
        read_times(["today", "Today 21:00"], None, None, None, "utc"),
        today(),
    )
    assert format_date(midnight, "utc") in (f"{before}T00:00:00", f"{after}T00:00:00")
    assert format_date(evening, "utc").endswith("T21:00:00")


def test_a_pipe_keeps_its_first_columns_and_a_terminal_gets_a_table(run, on_terminal):
    command = "ephemeris", "in.csv", "--object", "one", "--site", "G96", *NIGHT
    text = run(*command).out
    assert text.startswith(FIRST_COLUMNS)
    piped, (title, header, *rows) = columns(text), on_terminal(*command).splitlines()
    assert (title, len(rows)) == ("one, from G96", 25)
    assert max(map(len, [header, *rows])) <= 100
    date, time, *cells = rows[7].split()
    assert (date, time) == ("2023-03-20", "07:00")
    ra, dec = np.abs(np.array(cells[:6], float)).reshape(2, 3) @ [1, 1 / 60, 1 / 3600]
    assert [15 * ra, dec] == pytest.approx([piped["ra_deg"][7], abs(piped["dec_deg"][7])], abs=3e-5)
    keys = "v_mag", "distance_au", "altitude_deg", "azimuth_deg", "sun_altitude_deg"
    assert np.array(cells, float)[[6, 9, 10, 11, 12]] == pytest.approx(
        [piped[key][7] for key in keys], abs=0.05
    )


def test_up_and_dark_from_a_place(run, refused):
    command = "ephemeris", "in.csv", "--site", "-30.24,-70.75,2650", *NIGHT
    whole = columns(run(*command).out)
    expected = jorbit.ephemeris(
        jorbit.read_orbits("in.csv"), (*np.radians([-30.24, -70.75]), 2650), whole["jd_utc"][:25]
    )
    np.testing.assert_allclose(
        whole["altitude_deg"], np.degrees(expected.altitude).ravel(), atol=1e-9
    )
    up, sun = whole["altitude_deg"], whole["sun_altitude_deg"]
    for options, wanted in [
        (["--up"], up > 0),
        (["--dark"], sun < -12),
        (["--min-altitude", 30, "--max-sun-altitude", -18], (up > 30) & (sun < -18)),
    ]:
        assert 0 < wanted.sum() < len(wanted)
        np.testing.assert_array_equal(
            columns(run(*command, *options).out)["ra_deg"], whole["ra_deg"][wanted]
        )
    assert "No row passes" in run(*command, "--min-altitude", 89.9).err
    refused("no horizon", "ephemeris", "in.csv", "--site", 500, *NIGHT, "--up")
    refused("latitude", "ephemeris", "in.csv", "--site", "132,10,0", *NIGHT)
    refused("like 30s", *command[:-1], "1 fortnight")


@pytest.mark.parametrize(
    "command",
    [
        ("propagate",),
        ("propagate", "--format", "mpcorb"),
        ("ephemeris", "--site", "G96"),
        (
            "search",
            "--site",
            "G96",
            "--ra",
            0,
            "--dec",
            0,
            "--radius",
            180,
            "--dynamics",
            "two-body",
        ),
    ],
)
def test_control_characters_are_shown_as_text(run, on_terminal, command):
    arguments = command[0], "in.csv", "--at", "2023-03-20", *command[1:]
    for text in (run(*arguments).out, on_terminal(*arguments)):
        assert "[31mred" in text and text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("header", "start", "options", "written"),
    [
        ("t,x,y,z,vx,vy,vz,mu", 0, ["--at", 600], "t,x,y,z,vx,vy,vz"),
        ("jd_tdb,x,y,z,vx,vy,vz,mu", 0, ["--at", 600], "jd_tdb,x,y,z,vx,vy,vz"),
        (
            "t_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,mu",
            0,
            ["--at", 600],
            "t_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s",
        ),
        (
            "t_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,mu",
            2e6,
            ["--start", 2e6, "--stop", 2000600, "--step", "10min"],
            "t_s,x_km",
        ),
        (
            "jd_tdb,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,m0",
            "2026-01-01",
            ["--at", "2026-01-01T00:10", "--mu", "earth", "--column", "m0=ignore"],
            "jd_tdb,x_km",
        ),
    ],
)
def test_a_satellite_is_answered_in_its_own_units_and_clock(run, header, start, options, written):
    Path("sat.csv").write_text(f"name,{header}\nsat,{start},7000,0,0,0,4.5276,6.0368,398600.4418\n")
    out, err = run("propagate", "sat.csv", *options)
    assert out.startswith(f"name,{written}") and "sun" not in out and "years" not in err
    expected = jorbit.propagate(np.array([7000, 0, 0, 0, 4.5276, 6.0368]), 600.0, 398600.4418)
    np.testing.assert_allclose(
        np.array(out.splitlines()[-1].split(",")[2:8], float), expected, rtol=1e-7
    )
    Path("again.csv").write_text(out)
    first, again = (jorbit.read_orbits("again.csv", report=print), columns(out))
    np.testing.assert_array_equal(first.state[:, 0], again[written.split(",")[1]])


def test_moid_and_lines_for_a_planetarium(run, refused):
    orbits = jorbit.read_orbits("in.csv")
    earth = jorbit.body_state("earth", 2460000.5)
    found = columns(run("propagate", "in.csv", "--at", 2460000.5, "--moid").out)
    np.testing.assert_allclose(found["earth_moid_au"], planet_moid(orbits), rtol=1e-9)
    assert (
        found["earth_moid_au"] < np.linalg.norm(orbits.state[:, :3] - earth[None, :3], axis=1)
    ).all()
    for form in ("mpcorb", "cometels"):
        run(
            "propagate",
            "in.csv",
            "--object",
            "one",
            "--at",
            2460100.5,
            "--format",
            form,
            "--out",
            "lines.txt",
        )
        moved = jorbit.propagate(orbits.state[:1], 100.0, jorbit.GM_SUN)
        np.testing.assert_allclose(jorbit.read_orbits("lines.txt").state, moved, rtol=0, atol=1e-5)
    refused("each orbit once", "propagate", "in.csv", *NIGHT, "--format", "mpcorb")


def test_search_by_options_and_by_file(run, refused, on_terminal):
    there = columns(
        run("ephemeris", "in.csv", "--object", "one", "--site", "G96", "--at", 2460023.8).out
    )
    ra, dec = there["ra_deg"][0], there["dec_deg"][0]
    command = "search", "in.csv", "--dynamics", "two-body"
    field = "--site", "G96", "--at", 2460023.8, "--radius", 0.02
    text = run(
        *command, *field, "--ra", sexagesimal(ra / 15, 3, signed=False), "--dec", dec - 0.01
    ).out
    assert text.startswith("field,name,jd_utc,ra_deg,dec_deg,separation_arcsec,")
    assert columns(text)["separation_arcsec"] == pytest.approx([36], abs=1e-3)
    assert "No object" in on_terminal(
        *command, *field, "--ra", ra, "--dec", dec, "--magnitude-limit", 5
    )

    rows = [
        f"007,2460023.8,G96,{ra},{dec},0.01",
        f"b,2460023.8,Z9X,{ra},{dec},1",
        f"c,2460023.8,G96,{ra},95,1",
    ]
    Path("fields.csv").write_text(
        "\n".join(["field,jd_utc,site,ra_deg,dec_deg,radius_deg", *rows]) + "\n"
    )
    out, err = run(*command, "--fields", "fields.csv")
    assert [columns(out)[key].tolist() for key in ("field", "name")] == [["007"], ["one"]]
    assert all(
        words in err
        for words in ("line 3: field 'b'", "Z9X", "line 4: field 'c'", "2 fields skipped")
    )
    refused("line 3", *command, "--fields", "fields.csv", "--strict")
    refused("this is the input", *command, "--fields", "fields.csv", "--out", "fields.csv")
    refused("Give either --fields", *command, *field)
    refused("is no direction", *command, *field, "--ra", "east", "--dec", 0)

    Path("seen.psv").write_text(
        f"trkSub|obsTime|ra|dec|stn\nnew1|2023-03-20T07:12:00Z|{ra:.6f}|{dec:.6f}|G96\n"
    )
    found = columns(run(*command, "--fields", "seen.psv", "--radius", 0.001).out)
    assert (found["field"].tolist(), found["name"].tolist()) == (["new1"], ["one"])


@pytest.mark.slow
def test_search_on_two_devices_and_two_processes(spawn, in_two_processes, tmp_path):
    command = (
        "search",
        "in.csv",
        "--site",
        "G96",
        "--at",
        "2023-03-20",
        "--ra",
        0,
        "--dec",
        0,
        "--radius",
        180,
    )
    process = spawn(*command, "--out", "one.csv", JAX_NUM_CPU_DEVICES="2")
    assert (process.communicate(timeout=600), process.returncode)[1] == 0
    in_two_processes(*command, "--out", "two.csv")
    parts = [
        columns(path.read_text(encoding="utf-8"))
        for path in sorted(tmp_path.glob("two.part-*.csv"))
    ]
    whole = columns((tmp_path / "one.csv").read_text(encoding="utf-8"))
    np.testing.assert_allclose([part["ra_deg"][0] for part in parts], whole["ra_deg"], rtol=1e-12)
