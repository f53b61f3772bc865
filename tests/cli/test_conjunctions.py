import csv
import dataclasses
import json
import pickle
import random
import re
from pathlib import Path

import erfa
import numpy as np
import pytest

import jorbit
from jorbit.cli import demo_satellites
from jorbit.formats import read_conjunctions
from tests.formats.satellites.test_damage import mutated

CDM = demo_satellites.conjunction_message()
KEYS = "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"


@pytest.fixture
def message(tmp_path):
    path = tmp_path / "a.cdm"
    path.write_text(CDM)
    return path


@pytest.fixture
def risks(run):
    return lambda *arguments: json.loads(run("risk", *arguments, "--json").out)["risks"]


@pytest.fixture
def real_messages(shared):
    return sorted((shared / "data/earth/cdm").glob("*.cdm"))


@pytest.mark.parametrize(
    "option", ["--stop 2030-01-01", "--seed 0", "--precision 0.1", "--object A", "--site 500"]
)
def test_options_for_impacts_are_refused(refused, message, option):
    refused(f"{option.split()[0]} applies to one file", "risk", message, *option.split())


def test_a_radius_must_be_there_and_make_sense(refused, message):
    for radius in "0", "-1", "nan", "inf":
        refused("one positive number", "risk", message, "--radius", radius)
    message.write_text(CDM.replace("COMMENT HBR", "COMMENT SIZE"))
    refused("line 1: the message gives no hard-body radius.*--radius", "risk", message)
    refused("No conjunction message could be assessed", "risk", message, "absent.cdm")


def test_orbits_need_a_stop_and_take_no_radius(run, refused):
    Path("a.tle").write_text(demo_satellites.TLE)
    refused("--radius applies to conjunction", "risk", "a.tle", "--radius", 1)
    with pytest.raises(Exception, match="Missing option '--stop'"):
        run("risk", "a.tle")


def test_long_errors_cannot_do_without_their_velocities(refused, message):
    start, _, end = CDM.rpartition("CRDOT_T = -")
    message.write_text(f"{start}CRDOT_T = -9{end}")
    refused("not positive in its rows of velocity", "risk", message)


@pytest.mark.slow
def test_the_probabilities_are_nasas(risks, real_messages):
    with (real_messages[0].parent / "answers.csv").open() as file:
        answers = {row["Conjunction_ID"]: row for row in csv.DictReader(file)}
    found = risks(*real_messages)
    assert [risk["file"] for risk in found] == list(map(str, real_messages)) and len(found) == 27
    for risk in found:
        row = answers[risk["message_id"]]
        low, middle, high = (float(row[key]) for key in ("PcSDMCLo", "PcSDMC", "PcSDMCHi"))
        assert low - 0.03 * middle <= risk["probability"] <= high + 0.03 * middle
        assert risk["probability_2d"] == pytest.approx(float(row["Pc2D"]), rel=1e-3, abs=0)
        assert risk["miss_m"] == pytest.approx(float(row["MissDist_m"]), abs=0.01)
        assert risk["speed_m_s"] == pytest.approx(float(row["Vrel_mps"]), abs=0.01)
        assert risk["radius_m"] == pytest.approx(float(row["HBR_m"]))
        if not 0.8 < float(row["Pc2D"]) / middle < 1.25:
            side = "low" if float(row["Pc2D"]) < middle else "high"
            assert f"classical value is too {side}" in " ".join(risk["remarks"])


@pytest.mark.slow
def test_the_standards_example_as_text_and_xml(risks, shared):
    """Its CRDOT_T is a correlation of -1.44. With a possible one, the result is the same."""
    text, xml = (shared / f"data/earth/ccsds/CDMExample1.{suffix}" for suffix in ("txt", "xml"))
    Path("mended.cdm").write_bytes(text.read_bytes().replace(b"-5.476E+00", b"-5.476E-02"))
    first, second, mended = risks(text, xml, "mended.cdm", "--radius", 10)
    assert first["tca_utc"] == second["tca_utc"] == "2010-03-13T22:37:52.618"
    assert first["miss_m"] == pytest.approx(715, abs=1)
    assert first["speed_m_s"] == pytest.approx(14762, abs=1)
    assert first["probability"] == second["probability"]
    assert first["probability"] == pytest.approx(mended["probability"], rel=2e-3)
    assert "OBJECT1 is not positive" in first["remarks"][0]
    assert "not positive" not in " ".join(mended["remarks"])


@pytest.mark.slow
def test_rows_of_velocity_are_spared_only_where_they_do_not_matter(real_messages):
    tables = list(map(read_conjunctions, real_messages))
    whole = {risk.message_id: risk.probability for risk in jorbit.conjunction_risk(tables).risks}
    cut = []
    for table in tables:
        for spoilt in np.eye(2, dtype=bool)[:, None]:
            covariances = table.covariances.copy()
            covariances[spoilt, 3:] = covariances[spoilt, :, 3:] = 0
            cut.append(dataclasses.replace(table, covariances=covariances, position_only=spoilt))
    found = jorbit.conjunction_risk(cut, report=lambda _: None).risks
    assert 0 < len(found) < len(cut)
    for risk in found:
        assert risk.probability == pytest.approx(whole[risk.message_id], rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_damaged_messages_give_probabilities_or_reasons(risks):
    chance = random.Random(0)
    files = [Path(f"{number}.cdm") for number in range(300)]
    for file in files:
        file.write_text(mutated(CDM, chance), "utf-8")
    found = risks(*files)
    assert 0 < len(found) < len(files)
    assert all(0 <= risk[key] <= 1 for risk in found for key in ("probability", "probability_2d"))


def rewritten(text, frames):
    """Return a message with its objects moved from EME2000 to other frames, by astropy."""
    from astropy import coordinates, units
    from astropy.time import Time
    from astropy.utils import iers

    head, *objects = re.split(r"(?m)^(?=OBJECT +=)", text)
    time = Time(re.search(r"TCA += (\S+)", head)[1], scale="utc")
    for part, frame in zip(objects, frames, strict=True):
        state = np.array([float(re.search(rf"(?m)^{key} += (\S+)", part)[1]) for key in KEYS])
        position, velocity = state.reshape(2, 3) @ erfa.bp06(2451545.0, 0.0)[0]
        if frame == "ITRF":
            motion = coordinates.CartesianDifferential(velocity * units.km / units.s)
            place = coordinates.CartesianRepresentation(position * units.km, differentials=motion)
            with iers.conf.set_temp("auto_download", False):
                fixed = coordinates.GCRS(place, obstime=time).transform_to(
                    coordinates.ITRS(obstime=time)
                )
            position = fixed.cartesian.xyz.to_value("km")
            velocity = fixed.velocity.d_xyz.to_value("km/s")
        moved = part.replace("EME2000", frame)
        for key, value in zip(KEYS, [*position, *velocity], strict=True):
            moved = re.sub(rf"(?m)^{key} += \S+", f"{key} = {value:.15e}", moved)
        head += moved
    return head


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 5])
def test_the_frame_changes_nothing(risks, real_messages, index):
    text = real_messages[index].read_text()
    pairs = ("GCRF", "GCRF"), ("ITRF", "ITRF"), ("ITRF", "GCRF")
    Path("all.cdm").write_text("\n".join([text, *(rewritten(text, pair) for pair in pairs)]))
    found = [risk["probability"] for risk in risks("all.cdm")]
    assert found == pytest.approx([found[0]] * 4, rel=1e-3)


@pytest.mark.slow
def test_the_table_the_picture_and_bad_neighbours(run, refused, message):
    Path("bad.cdm").write_text(CDM[:900])
    files = "absent.cdm", "bad.cdm", message
    out, err = run("risk", *files, "--radius", 5, "--plot", "plane.png")
    assert all(words in err for words in ("absent.cdm", "bad.cdm, line 1", "2 more refused"))
    assert all(words in out for words in ("5 m replaces", "classical value is too", "no official"))
    assert Path("plane.png").stat().st_size > 10_000
    refused("bad.cdm", "risk", message, "bad.cdm", "--strict")

    found = jorbit.conjunction_risk(read_conjunctions(message), radius_m=5)
    assert f"{pickle.loads(pickle.dumps(found))}\n" == out
    [own] = jorbit.conjunction_risk(message).risks
    assert 3 < own.probability / found.risks[0].probability < 5
    assert "SIMULATED DEBRIS" in repr(own)
