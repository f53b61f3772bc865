import numpy as np
import pytest

from jorbit import earth_orientation
from jorbit.clock import Clock, ExactDates, dates_from_text
from jorbit.constants import AU_KM, GM_SUN
from jorbit.errors import InputError
from jorbit.formats import inspect, read_positions
from jorbit.formats.satellites.oem_writer import Segment, write_oem
from jorbit.timescales import tt_minus_utc
from tests.formats.satellites.samples import OEM, SEGMENT, as_xml

STATES = np.array(
    [[7000, 0, 0, 0, 7.5, 0], [6985, 450, 0, -0.5, 7.48, 0], [6941, 897, 0, -1, 7.44, 0]]
)
DATES = Clock(*dates_from_text("2020-03-01", "utc")).dates([0, 60.000001, 120])


def states(positions):
    return np.hstack([positions.positions, positions.velocities])


def clock(positions, scale="utc"):
    return ExactDates(positions.times, positions.remainder).as_text(scale)


@pytest.mark.parametrize("text", [OEM, as_xml(OEM)], ids=["text", "xml"])
def test_states_and_exact_dates(save, text):
    read = read_positions(save(text), report=pytest.fail)
    np.testing.assert_array_equal(states(read), STATES)
    assert clock(read) == DATES.as_text("utc")
    assert "positions, from a CCSDS OEM" in str(inspect(save(text)))


@pytest.mark.parametrize("scale", ["TAI", "TT", "TDB", "GPS"])
def test_time_systems(save, scale):
    read = read_positions(save(OEM.replace("UTC", scale)))
    assert clock(read, scale.lower()) == DATES.as_text("utc")


def test_each_segment_has_its_own_frame_and_object(save):
    other = SEGMENT.replace("999A", "999B").replace("GCRF", "EME2000")
    read = read_positions(save(OEM + other), report=pytest.fail)
    assert read.name[[0, 3]].tolist() == ["PROBE (2020-999A)", "PROBE (2020-999B)"]
    # The bias in right ascension is 14.6 mas.
    assert read.positions[3, 1] == pytest.approx(-7000 * np.radians(0.0146 / 3600), rel=1e-3)


def test_about_the_sun_the_units_are_au_and_days(save):
    read = read_positions(save(OEM.replace("EARTH", "SUN").replace("GCRF", "ICRF")))
    assert (read.origin, read.length_unit, read.mu) == ("sun", "au", pytest.approx(GM_SUN))
    np.testing.assert_allclose(states(read)[0], np.array([7000, 0, 0, 0, 7.5 * 86400, 0]) / AU_KM)


def test_about_another_planet_the_units_are_km_and_days(save):
    read = read_positions(save(OEM.replace("EARTH", "VENUS")))
    assert (read.origin, read.length_unit, read.time_unit) == ("venus", "km", "day")
    assert read.mu == pytest.approx(324_858.592 * 86400**2)
    np.testing.assert_allclose(read.velocities, STATES[:, 3:] * 86400)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (OEM.replace("GCRF", "MCI"), "line 8: the frame 'MCI'"),
        (as_xml(OEM.replace("GCRF", "MCI")), "line 8: the frame 'MCI'"),
        (OEM.replace("UTC", "UT1"), "line 9: the time system 'UT1'"),
        (OEM.replace("EARTH", "EROS"), "line 7: the centre 'EROS'"),
        (OEM.replace("EARTH", "MARS").replace("GCRF", "ITRF"), "line 8: .* is the Earth's"),
        (OEM + SEGMENT.replace("EARTH", "MOON"), "line 27: the centre changes"),
        (OEM.replace("META_STOP\n", ""), "line 4: META_START has no META_STOP"),
        (OEM.replace("6941", "69x1"), "line 16: X is '69x1'"),
        (OEM.replace("6941 ", ""), "line 16: .* not a date and six numbers"),
        (OEM.replace("061T00:01", "367T00:01"), "line 15: .* does not exist"),
        ('<!DOCTYPE oem [<!ENTITY a "b">]>' + as_xml(OEM), "entities .* are refused"),
    ],
    ids=range(11),
)
def test_faults_name_their_line(save, text, error):
    with pytest.raises(InputError, match=error):
        read_positions(save(text))


def test_a_file_cut_short_is_noted(save, messages):
    read_positions(save(OEM[: OEM.rindex("2020-03")]), report=messages.append)
    assert "ends before its STOP_TIME" in messages[0]


def test_the_standards_examples(shared, messages):
    folder = shared / "data/earth/ccsds"
    text = read_positions(folder / "OEMExample1.txt", report=messages.append)
    assert (len(text), text.origin) == (13, "mars barycentre")
    assert text.positions[4].tolist() == [-2432.166, -63.042, 1742.754]
    assert "covariances were not read" in messages[0]
    assert "several segments" in messages[-1]
    xml = read_positions(folder / "OEMExample3.xml", report=messages.append)
    assert clock(xml) == clock(text[:4])
    np.testing.assert_allclose(xml.positions, text.positions[:4], rtol=0, atol=0.05)


def test_a_departure_from_the_earth_has_its_known_orbit(shared):
    read = read_positions(shared / "cases/inputs_d4cf773/one_segment.oem")
    position, velocity = read.positions[3], read.velocities[3]
    momentum = np.cross(position, velocity)
    e = np.linalg.norm(np.cross(velocity, momentum) / read.mu - position / np.linalg.norm(position))
    assert (len(read), read.origin) == (7, "earth")
    assert e == pytest.approx(0.9647, abs=5e-4)
    assert momentum @ momentum / read.mu / (1 + e) == pytest.approx(6592, abs=1)


def test_one_path_in_two_frames(shared, monkeypatch):
    """The Earth-fixed file was made with UT1 = UTC and no polar motion, so it is read that way."""
    folder = shared / "data/earth/ccsds"
    inertial = states(read_positions(folder / "OEMExample5.txt"))
    with_the_real_earth = states(read_positions(folder / "OEMExample5ITRF.txt"))
    # UT1 − UTC was 0.454 s, in which the Earth turns 225 m under this orbit.
    assert abs(with_the_real_earth - inertial).max() == pytest.approx(0.225, abs=0.005)

    monkeypatch.setattr(
        earth_orientation, "_iers_values", lambda utc, tt: [0 * utc, 0 * utc, -tt_minus_utc(utc)]
    )
    difference = abs(states(read_positions(folder / "OEMExample5ITRF.txt")) - inertial)
    assert difference[:, :3].max() < 3e-8
    assert difference[:, 3:].max() < 1e-10


def test_what_is_written_is_read_back(tmp_path):
    path = tmp_path / "out.oem"
    backwards = ExactDates(DATES.jd[::-1], DATES.remainder[::-1])
    fallen = np.where([[True], [True], [False]], STATES, np.nan)
    segments = [
        Segment("Ørsted = 5 [km]", backwards, STATES[::-1] / 3),
        Segment("gone", DATES, STATES * np.nan),
        Segment("a\nMETA_STOP", DATES, fallen),
    ]
    write_oem(path, iter(segments))
    read = read_positions(path, report=pytest.fail)
    assert read.name.tolist() == ["Ørsted = 5 [km]"] * 3 + ["a\\nMETA_STOP"] * 2
    assert clock(read[:3]) == DATES.as_text("utc")
    np.testing.assert_allclose(states(read), np.vstack([STATES / 3, STATES[:2]]), rtol=1e-15)


def test_a_failure_leaves_the_old_file(save):
    def failing():
        yield Segment("a", DATES, STATES)
        raise InputError("no more")

    path = save("old")
    for segments in (failing(), []):
        with pytest.raises(InputError):
            write_oem(path, segments)
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])


@pytest.mark.parametrize("scale", ["utc", "tdb"])
def test_another_library_reads_what_is_written(tmp_path, scale):
    from oem import OrbitEphemerisMessage

    write_oem(tmp_path / "out.oem", [Segment("ISS (ZARYA)", DATES, STATES / 3)], scale=scale)
    (segment,) = OrbitEphemerisMessage.open(tmp_path / "out.oem")
    assert (segment.metadata["OBJECT_NAME"], segment.metadata["REF_FRAME"]) == (
        "ISS (ZARYA)",
        "GCRF",
    )
    theirs = list(segment.states)
    np.testing.assert_allclose([state.vector for state in theirs], STATES / 3, rtol=1e-15)
    for state, *parts in zip(theirs, *DATES.in_scale(scale), strict=True):
        assert state.epoch.scale == scale
        assert abs((state.epoch.jd1 - parts[0]) + (state.epoch.jd2 - parts[1])) * 86400 < 1e-6


def test_a_frame_of_a_fixed_epoch_does_not_turn(save):
    fixed = OEM.replace("GCRF", "MOD\nREF_FRAME_EPOCH = 2000-01-01T12:00:00")
    ours, expected = (
        read_positions(save(text), report=lambda _: None)
        for text in (fixed, OEM.replace("GCRF", "EME2000"))
    )
    np.testing.assert_allclose(ours.positions, expected.positions, rtol=0, atol=1e-5)
