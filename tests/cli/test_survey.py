"""`jorbit fit` on many objects. The limits on a piece and on a listing are lowered, so that a few will do."""

import csv
import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

import jorbit
from jorbit.catalogs import surveys
from jorbit.constants import ARCSEC
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.formats import TableWriter
from jorbit.sky.simulation import simulate

pytestmark = pytest.mark.slow

EPOCH = 2_460_000.5
NAMES = ["nowhere", "g", "f", "once", "e", "d", "short", "c"]
STATUSES = [
    "invalid_input",
    *["converged"] * 2,
    "invalid_input",
    *["converged"] * 2,
    "undetermined",
    "converged",
]
FIT = "fit", "survey.csv", "--dynamics", "two-body"


def save(observations, name):
    with TableWriter(name, "csv") as writer:
        writer.write(observations.to_dict())


def rows(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


@pytest.fixture
def survey(run, monkeypatch):
    """Simulated arcs whose rows are mixed. One has an unknown site, one a single row, and one a single night."""
    monkeypatch.setattr(surveys, "LISTED", 2)
    monkeypatch.setattr(surveys, "_PIECE_ROWS", 60)
    rng = np.random.default_rng(0)
    dates = (EPOCH + np.arange(0, 50, 10)[:, None] + [0.3, 0.32, 0.34]).ravel()
    parts = []
    for number, name in enumerate(NAMES):
        state = jorbit.Cometary(2.1 + number / 20, 0.15, 0.2, 2.5, 0.3, EPOCH).to_state(
            EPOCH, jorbit.GM_SUN
        )
        seen = simulate(name, state, EPOCH, "G96", dates, 0.2 * ARCSEC, rng)
        seen = dataclasses.replace(
            seen, magnitude=20.0, band="V", site="ZZZ" if name == "nowhere" else "G96"
        )
        parts.append(seen[: {"once": 1, "short": 3}.get(name)])
    whole = jorbit.Observations.join(parts)
    save(whole[np.argsort(whole.jd_utc, kind="stable")], "survey.csv")


def test_every_object_has_a_row_and_no_cloud_is_drawn_for_a_table(run, survey, monkeypatch):
    monkeypatch.setattr(AstrometryFit, "with_cloud", lambda *_: pytest.fail("a cloud was drawn"))
    out, _ = run(*FIT, "--out", "fits.csv")
    assert re.match(
        r"8 objects\n +converged +5 .*\n +undetermined +1 .*\n +invalid_input +2 .*\n$", out
    )
    table = rows("fits.csv")
    assert [(row["name"], row["status"]) for row in table] == list(
        zip(NAMES, STATUSES, strict=True)
    )
    assert ",".join(table[0]).startswith(
        "name,jd_tdb,x,y,z,vx,vy,vz,mu,frame,origin,status,rms,dynamics,H,q,e,i_deg,"
    )
    fits = jorbit.fit_astrometry("survey.csv", dynamics="two-body", report=print)
    for row, fit in zip(table[1:], fits, strict=True):
        assert (int(row["used"]), int(row["rejected"])) == (fit.used.sum(), fit.outliers.sum())
        if fit.determined:
            found = [float(row[key]) for key in ("q", "rms", "chi_square", "cov_1_4")]
            wanted = [float(fit.elements.q), fit.rms / ARCSEC, fit.chi_square, fit.covariance[1, 4]]
            assert found == pytest.approx(wanted, rel=1e-3, abs=0)
    assert "add --out orbits.csv" in run(*FIT).err


def test_the_table_predicts_what_the_orbit_file_does(run, survey):
    printed, _ = run(*FIT, "--out", "fits.parquet", "--json")
    Path("fits.json").write_text(printed)
    assert [record["name"] for record in json.loads(printed)["orbits"] if "cloud" in record] == [
        "short"
    ]
    from_table, from_file = (
        run("ephemeris", name, "--site", "G96", "--at", "2023-08-01")
        for name in ("fits.parquet", "fits.json")
    )
    assert from_table.out == from_file.out
    first = next(csv.DictReader(from_table.out.splitlines()))
    assert float(first["sigma_major_arcsec"]) > 0 and float(first["v_mag"]) > 0
    for err in from_table.err, from_file.err:
        assert "'once': there is no state" in err and "'short' has the status 'undetermined'" in err


def test_an_interrupted_fit_resumes_to_the_same_files(run, survey, monkeypatch):
    whole, _ = run(*FIT, "--out", "whole.csv", "--residuals", "whole.parquet")
    calls = []

    def fit(observations, **options):
        calls.append(str(observations.name[0]))
        if len(calls) == 3:
            raise InterruptedError
        return jorbit.fit_astrometry(observations, **options)

    monkeypatch.setattr(surveys, "fit_astrometry", fit)
    command = *FIT, "--out", "cut.csv", "--residuals", "cut.parquet"
    with pytest.raises(InterruptedError):
        run(*command)
    assert not list(Path().glob("cut.*"))
    out, err = run(*command)
    assert "resuming, with 2 of 4 pieces" in err
    assert len(calls) == 5 and out == whole
    assert Path("cut.csv").read_bytes() == Path("whole.csv").read_bytes()
    assert Path("cut.parquet").read_bytes() == Path("whole.parquet").read_bytes()
    assert pyarrow.parquet.read_metadata("cut.parquet").num_rows == 5 * 15 + 1 + 3

    calls.clear()
    with pytest.raises(InterruptedError):
        run(*command)
    assert "other inputs is discarded" in run(*command, "--errors", "independent").err


def test_a_guess_may_miss_whole_pieces_and_strict_stops_before_any_fit(run, refused, survey):
    run(*FIT, "--object", "c", "--out", "c.json")
    assert (
        "no usable orbit for nowhere and 6 more"
        in run(*FIT, "--guess", "c.json", "--out", "fits.csv").err
    )
    assert [row["status"] for row in rows("fits.csv")] == STATUSES
    refused("survey.csv, line 2: .*ZZZ", *FIT, "--strict")


def test_impactors_among_many_are_told_of(run, shared, monkeypatch):
    monkeypatch.setattr(surveys, "LISTED", 1)
    monkeypatch.setattr(surveys, "_PIECE_ROWS", 500)
    files = [
        shared / "data/astrometry" / name for name in ("2008TC3.obs", "2014AA.obs", "2023DW.obs")
    ]
    out, err = run("fit", *files, "--out", "fits.csv")
    assert out.startswith("3 objects")
    assert "IMPACT: 2008 TC3 hits the Earth on 2008-10-07T02:4" in out
    assert re.search("IMPACT likely: .* 2014 AA", err)
    assert "2023 DW" not in out + err


def test_steady_tracklets_are_not_suspected_of_an_impact(run, monkeypatch):
    monkeypatch.setattr(AstrometryFit, "with_cloud", lambda *_: pytest.fail("a cloud was drawn"))
    count = surveys.LISTED + 10
    states = jorbit.Cometary(np.linspace(1.8, 3, count), 0.1, 0.2, 2.5, 0.3, EPOCH).to_state(
        EPOCH, jorbit.GM_SUN
    )
    dates = np.tile(EPOCH + np.array([0.3, 0.32, 0.34]), count)
    names = np.strings.add("t", np.arange(count).astype(str)).repeat(3)
    seen = simulate(
        names, np.repeat(states, 3, 0), EPOCH, "G96", dates, 0.2 * ARCSEC, np.random.default_rng(0)
    )
    save(seen, "night.csv")
    run("fit", "night.csv", "--out", "fits.csv")
    assert [row["status"] for row in rows("fits.csv")] == ["undetermined"] * count
