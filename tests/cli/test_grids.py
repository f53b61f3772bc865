import csv
import io
import time
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

import jorbit
from jorbit.catalogs.grids import write_ephemeris
from tests.support import workloads

EPOCH, SPAN = 2_460_000.5, ("--start", "2460000.5", "--stop", "2460010.5", "--step", 1)


@pytest.fixture
def states(tmp_path):
    """Write a made-up catalogue, and return its states."""
    states = workloads.mixed(301)[0] * np.repeat([1, np.sqrt(jorbit.GM_SUN)], 3)
    names = ["=cmd()", "00433", *(f"body {k}" for k in range(299))]
    lines = (
        ",".join(map(str, [name, EPOCH, *state])) for name, state in zip(names, states, strict=True)
    )
    (tmp_path / "in.csv").write_text("\n".join(["name,jd_tdb,x,y,z,vx,vy,vz", *lines]) + "\n")
    return states


def assert_is_the_grid(found, states):
    """Compare whole vectors, since a component that passes through zero has no digits of its own."""
    expected = np.reshape(
        jorbit.propagate(states[:, None], np.arange(11.0), jorbit.GM_SUN), (-1, 3)
    )
    assert (
        np.linalg.norm(found.reshape(-1, 3) - expected, axis=1)
        < 1e-12 * np.linalg.norm(expected, axis=1)
    ).all()


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
@pytest.mark.parametrize("memory", [400, 0.2])
def test_the_grid_is_whole_and_is_valid_input(run, states, out, memory):
    run("propagate", "in.csv", *SPAN, "--out", out, "--memory", memory)
    table = jorbit.read_orbits(out)
    assert_is_the_grid(table.state, states)
    assert list(table.name[[0, 10, 11]]) == ["=cmd()", "=cmd()", "00433"]
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", out]
    assert out != "out.csv" or "'=cmd()" in Path(out).read_text()


def test_more_times_than_fit_in_one_chunk(run, states):
    run("propagate", "in.csv", *SPAN, "--object", "00433", "--out", "out.csv", "--memory", 0.002)
    np.testing.assert_allclose(
        jorbit.read_orbits("out.csv").state,
        jorbit.propagate(states[1], np.arange(11.0), jorbit.GM_SUN),
        rtol=1e-11,
    )


def test_the_last_date_counts_despite_rounding(run, states):
    assert (
        run(
            "propagate",
            "in.csv",
            "--object",
            "body 7",
            "--start",
            2460000.1,
            "--stop",
            2460000.4,
            "--step",
            0.1,
        ).out.count("\n")
        == 5
    )


def test_bad_rows_are_skipped_unless_strict(run, refused, states):
    with Path("in.csv").open("a") as file:
        file.write("broken,2460000.5,1,two,3,0,0,0\n")
    out, err = run("propagate", "in.csv", "--at", "2700-01-01", "--plot", "all.png")
    assert out.count("\n") == 302
    assert all(
        words in err for words in ("in.csv, line 303", "1 row skipped", "far from the epoch")
    )
    assert Path("all.png").stat().st_size > 10_000
    refused("line 303", "propagate", "in.csv", "--at", "2040-01-01", "--strict")


def test_bad_requests_are_refused_before_any_work(refused, states):
    refused("Give either --at", "propagate", "in.csv")
    refused("--at: ", "propagate", "in.csv", "--at", "yesterday")
    refused("does not lead", "propagate", "in.csv", *SPAN[:-1], -1)
    refused("too large a grid", "propagate", "in.csv", *SPAN[:-1], 1e-9)
    refused("End the name in", "propagate", "in.csv", *SPAN, "--out", "out.xls")
    refused(
        "1549-12-31 to 2650-01-25",
        "propagate",
        "in.csv",
        "--at",
        "3000-01-01",
        "--dynamics",
        "planets",
    )
    refused("code 'Z9X' is unknown", "ephemeris", "in.csv", "--site", "Z9X", *SPAN)
    with pytest.raises(jorbit.InputError, match="GB free"):
        jorbit.propagate_catalog(
            jorbit.read_orbits("in.csv")[np.zeros(10**6, int)], EPOCH + np.zeros(10**7), "out.csv"
        )
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


def test_an_interrupted_run_resumes_and_other_inputs_start_afresh(states, tmp_path):
    orbits, times, out, notes = (
        jorbit.read_orbits(tmp_path / "in.csv"),
        EPOCH + np.arange(11.0),
        tmp_path / "out.parquet",
        [],
    )

    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    for shift, words in (0, "resuming"), (1, "discarded"):
        with pytest.raises(KeyboardInterrupt):
            jorbit.propagate_catalog(orbits, times + shift, out, memory_mb=0.2, progress=interrupt)
        assert not out.exists()
        jorbit.propagate_catalog(orbits, times, out, memory_mb=0.2, report=notes.append)
        assert words in notes.pop()
        assert_is_the_grid(jorbit.read_orbits(out).state, states)
        out.unlink()


def test_a_resumed_run_counts_the_rows_of_the_earlier_one(states, tmp_path):
    orbits, notes = jorbit.read_orbits(tmp_path / "in.csv"), []
    arguments = orbits, "X05", EPOCH + np.arange(11.0), tmp_path / "sky.parquet"
    options = {"dynamics": "two-body", "min_altitude": 0.1, "memory_mb": 0.2}

    def interrupt(done, total):
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_ephemeris(*arguments, progress=interrupt, **options)
    write_ephemeris(*arguments, report=notes.append, **options)
    assert len(notes) == 1 and "resuming" in notes[0]


def test_the_ephemeris_table_agrees_with_horizons(run, shared):
    # The elements are those of 2022-06-10, and this is the astrometric place in ceres_ephemerides_range.txt then.
    folder = shared / "data" / "horizons"
    wanted = (folder / "ceres_ephemerides_range.txt").read_text().split("$$SOE")[1].split(",")[4:6]
    row = next(
        csv.DictReader(
            io.StringIO(
                run(
                    "ephemeris",
                    folder / "ceres_elements_range.txt",
                    "--site",
                    500,
                    "--at",
                    "2022-06-10",
                ).out
            )
        )
    )
    assert [float(row["ra_deg"]), float(row["dec_deg"])] == pytest.approx(
        list(map(float, wanted)), abs=1e-5
    )
    assert row["sigma_major_arcsec"] == ""


def finish(process):
    _, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    return err


@pytest.mark.slow
def test_two_devices_and_two_processes_give_the_single_result(
    spawn, in_two_processes, states, tmp_path
):
    def read(*names):
        return np.concatenate([jorbit.read_orbits(tmp_path / name).state for name in names])

    finish(spawn("propagate", "in.csv", *SPAN, "--out", "one.csv"))
    finish(spawn("propagate", "in.csv", *SPAN, "--out", "two.csv", JAX_NUM_CPU_DEVICES="2"))
    np.testing.assert_allclose(read("two.csv"), read("one.csv"), rtol=1e-13, atol=1e-16)
    in_two_processes("propagate", "in.csv", *SPAN, "--out", "out.csv")
    np.testing.assert_allclose(
        read("out.part-00000-of-00002.csv", "out.part-00001-of-00002.csv"),
        read("one.csv"),
        rtol=1e-13,
        atol=1e-16,
    )


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bytes(spawn, states, tmp_path):
    command = "propagate", "in.csv", *SPAN[:-1], 0.002, "--memory", 10, "--out"
    process = spawn(*command, "killed.csv")
    while process.poll() is None and len(list(tmp_path.glob(".killed.csv.pieces/*.piece"))) < 3:
        time.sleep(0.01)
    process.kill()
    process.communicate()
    assert not (tmp_path / "killed.csv").exists()
    assert "resuming" in finish(spawn(*command, "killed.csv"))
    finish(spawn(*command, "whole.csv"))
    assert (tmp_path / "killed.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert pyarrow.csv.read_csv(tmp_path / "whole.csv").num_rows == 301 * 5001


def test_an_undetermined_orbit_stays_so_through_every_table(run):
    rows = "vague,2460000.5,2.5,0,0,0,0.011,0,undetermined\nsure,2460000.5,2.6,0,0,0,0.011,0,\n"
    Path("fits.csv").write_text("name,jd_tdb,x,y,z,vx,vy,vz,status\n" + rows)
    run("propagate", "fits.csv", "--at", EPOCH + 5, "--out", "moved.parquet")
    assert jorbit.read_orbits("moved.parquet", report=lambda _: None).status.tolist() == [
        "undetermined",
        None,
    ]
    sky = "moved.parquet", "--site", 500, "--at", EPOCH + 9, "--cloud"
    for command in (
        ("ephemeris", *sky),
        ("search", *sky, "--ra", 0, "--dec", 0, "--radius", 90, "--dynamics", "two-body"),
    ):
        out, err = run(*command)
        assert [row["status"] for row in csv.DictReader(io.StringIO(out))] == ["undetermined", ""]
        assert "has the status 'undetermined'" in err and "no cloud for 'vague'" in err
    assert (
        "no place for a fit's status"
        in run("propagate", "fits.csv", "--format", "mpcorb", "--out", "lines").err
    )


@pytest.mark.slow
def test_a_run_in_which_every_orbit_fails_is_an_error(run, refused):
    Path("in.csv").write_text(
        "name,jd_tdb,x,y,z,vx,vy,vz\n" + "falls,2460000.5,0.1,0,0,0,0,0\n" * 2
    )
    late = "in.csv", "--at", EPOCH + 30, "--dynamics", "planets", "--out", "out.csv"
    refused("No orbit has a position", "propagate", *late)
    refused("No orbit has a position", "propagate", *late, "--format", "cometels")
    refused("No orbit has a position", "ephemeris", *late, "--site", 500)
    refused("No orbit has a position", "search", *late, "--site", 500, "--ra", 0, "--dec", 0)
    assert not Path("out.csv").exists()
    refused("No orbit has a position", "propagate", *late, "--memory", 1e-4)


@pytest.mark.slow
def test_a_state_about_the_earth_is_not_silently_made_heliocentric(run):
    Path("in.csv").write_text(
        "name,epoch,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,frame,origin\n"
        "flyby,2460000.5,42164,0,0,0,7,0,equatorial,earth\n"
    )
    assert (
        "written from the Sun"
        in run("propagate", "in.csv", "--at", EPOCH + 0.1, "--dynamics", "planets").err
    )
