import numpy as np
import pytest
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load
from skyfield.sgp4lib import TEME

from jorbit.clock import ExactDates, exact_dates
from jorbit.errors import InputError
from jorbit.formats import inspect, read_orbits
from jorbit.sgp4_model import sgp4_states
from tests.formats.satellites.samples import (
    ELEMENTS,
    OMM,
    OMM_CSV,
    OMM_JSON,
    TLE,
    as_xml,
    with_checksums,
)

TWO_LINES = TLE.partition("\n")[2]
HIGH = with_checksums(TLE.replace("0006703", "7006703").replace("15.72125391", " 2.00561000"))
AT_LEAP_SECOND = with_checksums(TLE.replace("08264.5178", "16366.9178"))


def epochs(orbits):
    return ExactDates(orbits.epoch, orbits.epoch_remainder)


@pytest.mark.parametrize("tle", [TLE, HIGH, AT_LEAP_SECOND], ids=["low", "high", "leap"])
def test_states_agree_with_skyfield(save, tle):
    orbits = read_orbits(save(tle))
    assert (orbits.dynamics, orbits.origin, orbits.length_unit) == ("sgp4", "earth", "km")
    scales = load.timescale(builtin=True)
    theirs = EarthSatellite(*tle.splitlines()[1:], ts=scales)
    times = theirs.epoch + np.array([0, -3.3, 0.04, 0.7, 9.1])
    dates = ExactDates.of(times.whole, times.tt_fraction, "tt")
    states, codes = sgp4_states(orbits.mean_elements, epochs(orbits), dates)
    expected = theirs.at(times)
    assert not codes.any()
    np.testing.assert_allclose(states[0, :, :3], expected.position.km.T, rtol=0, atol=1e-4)
    np.testing.assert_allclose(states[0, :, 3:], expected.velocity.km_per_s.T, rtol=0, atol=1e-7)
    # Skyfield's `epoch` is rounded, so the state there is taken from its model.
    _, *in_teme = theirs.model.sgp4_tsince(0.0)
    at_epoch = np.array(in_teme) @ TEME.rotation_at(theirs.epoch)
    np.testing.assert_allclose(orbits.state[0], at_epoch.ravel(), rtol=0, atol=1e-5)


def test_a_satellite_that_has_decayed_stays_down(save):
    falling = with_checksums(
        TWO_LINES.replace("-11606-4", " 50000-2").replace("0006703", "0000503")
    )
    orbits = read_orbits(save(falling + TWO_LINES))
    days = np.arange(0.0, 400)
    model = Satrec.twoline2rv(*falling.splitlines())
    raw, _, _ = model.sgp4_array(model.jdsatepoch + days, np.full(400, model.jdsatepochF))
    first = np.argmax(raw > 0)
    assert first and not raw[first:].all()  # SGP4 itself brings it back
    dates = ExactDates.of(orbits.epoch[0] + days, 0.0, "tdb")
    states, codes = sgp4_states(orbits.mean_elements, epochs(orbits), dates)
    np.testing.assert_array_equal(codes[0] > 0, days >= first)
    np.testing.assert_array_equal(np.isnan(states).any(axis=-1), codes > 0)
    assert not codes[1].any()


@pytest.mark.parametrize(
    "text",
    [
        "0 " + TLE,
        OMM,
        OMM.replace("2008-09-20", "2008-264").replace("51.6416", "51.6416 [deg]"),
        as_xml(OMM),
        f'<?xml version="1.0"?>\n<ndm>{as_xml(OMM)}</ndm>',
        OMM_JSON,
        OMM_JSON[1:-1],
        OMM_CSV,
        OMM_CSV.replace(",", ";").replace(".", ","),
        OMM_CSV.replace("ISS (ZARYA)", '"ISS\n(ZARYA)"'),
    ],
    ids=range(10),
)
def test_every_form_gives_the_same_orbit(save, text):
    expected = read_orbits(save(TLE))
    orbits = read_orbits(save(text), report=pytest.fail)
    assert orbits.name.tolist() == ["ISS (ZARYA)"]
    assert epochs(orbits).as_text("utc") == [ELEMENTS["EPOCH"]]
    np.testing.assert_allclose(orbits.mean_elements, expected.mean_elements, rtol=1e-14)
    np.testing.assert_allclose(orbits.state, expected.state, rtol=0, atol=1e-8)
    assert "mean elements for SGP4" in str(inspect(save(text)))


def test_names(save):
    alpha_5 = with_checksums(TWO_LINES.replace("25544", "J0001"))
    text = TWO_LINES + alpha_5 + "DEB\n" + TWO_LINES + "DEB\n" + alpha_5 + TLE + TLE
    names = ["25544", "180001", "DEB (25544)", "DEB (180001)", "ISS (ZARYA)", "ISS (ZARYA)"]
    assert read_orbits(save(text)).name.tolist() == names


@pytest.mark.parametrize(
    ("good", "bad", "error"),
    [
        (TLE, TLE.replace("51.6416", "51.6417"), "line 3: the checksum is '7', but .* give 8"),
        (TLE, TLE.replace("  51.6", " 51.6"), "line 3: the inclination"),
        (TLE, TLE[:-20] + "\n", "line 3: the line has 50 characters"),
        (TLE, TLE[:-70], "line 2: the element set lacks"),
        (TWO_LINES, TWO_LINES.replace("2 255", "x 255"), "line 2: the element set lacks"),
        (TLE, with_checksums(TLE.replace("2 25544", "2 25545")), "line 2: .* line 2 of 25545"),
        (TLE, with_checksums(TLE.replace("-4 0 ", "-4 4 ")), "line 2: .* SGP4-XP"),
        (TLE, with_checksums(TLE.replace("08264", "08464")), "line 2: 2008 has no day 464"),
        (TLE, with_checksums(TLE.replace("15.72", "19.72")), "line 2: .* it has decayed"),
        (OMM, OMM.replace("= SGP4", "= DSST"), "line 6: MEAN_ELEMENT_THEORY is 'DSST'"),
        (OMM, OMM.replace("TEME", "EME2000"), "line 4: REF_FRAME is 'EME2000'"),
        (OMM, OMM.replace("51.6416", "0.9 [rad]"), "line 12: INCLINATION is in 'rad'"),
        (OMM, OMM.replace("0.0006703", "1.2"), "line 1: the eccentricity"),
        (OMM, OMM[: OMM.index("BSTAR")], "line 1: BSTAR is missing"),
        (OMM_CSV, OMM_CSV.replace("51.6416,", ""), "line 2: 11 fields where the table has 12"),
    ],
    ids=range(15),
)
def test_a_bad_set_is_skipped_or_refused(save, messages, good, bad, error):
    path = save(bad + good)
    assert read_orbits(path, report=messages.append).name[0] == read_orbits(save(good, "g")).name[0]
    assert messages[-1].endswith("1 row skipped, 1 read.")
    with pytest.raises(InputError, match=error):
        read_orbits(path, strict=True)


def test_mean_elements_in_memory_are_not_taken_for_osculating_ones():
    with pytest.raises(InputError, match="an OMM's mean elements"):
        read_orbits({key: [value] for key, value in ELEMENTS.items()})


def test_real_files(shared, messages):
    folder = shared / "data/earth/ccsds"
    text = read_orbits(folder / "OMMExample1.txt", report=pytest.fail)
    xml = read_orbits(folder / "OMMExample2.xml", report=messages.append)
    np.testing.assert_array_equal(text.state, xml.state)
    assert text.epoch == exact_dates("2007-03-05T10:34:41.4264Z", "epoch").jd
    assert np.linalg.norm(text.state[0, :3]) == pytest.approx(42164, abs=30)
    assert "covariance was not read" in messages[0]
    assert read_orbits(shared / "cases/inputs_d4cf773/iss.tle").name.tolist() == ["ISS (ZARYA)"]
