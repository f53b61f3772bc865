import re

import numpy as np
import pytest
from skyfield.api import load
from skyfield.framelib import true_equator_and_equinox_of_date

from jorbit.clock import ExactDates
from jorbit.errors import InputError
from jorbit.formats import inspect, read_orbits
from tests.formats.satellites.samples import OPM, VARIANCES, as_xml

IN_METRES = OPM.replace("7000 [km]", "7e6 [m]").replace("Y_Y = 4.0", "Y_Y = 4e6 [m**2]")


@pytest.mark.parametrize("text", [OPM, as_xml(OPM), as_xml(IN_METRES)], ids=range(3))
def test_state_forces_and_covariance(save, text):
    orbits = read_orbits(save(text), report=pytest.fail)
    np.testing.assert_allclose(orbits.state, [[0, 7000, 0, 0, 0, 7.5]])
    epoch = ExactDates(orbits.epoch, orbits.epoch_remainder)
    assert epoch.as_text("tt") == ["2020-03-01T00:00:00.000000"]
    model = orbits.force_model()
    assert (model.dynamics, model.drag, model.radiation) == ("earth", 0.022, 0.026)
    # Radial is y, transverse z, and normal x.
    np.testing.assert_allclose(orbits.covariance[0], np.diag([9, 1, 4, 9e-6, 1e-6, 4e-6]))
    assert "covariance; drag; radiation" in str(inspect(save(text)))


def test_the_covariance_in_other_frames(save, messages):
    def covariance(frame):
        return read_orbits(save(OPM.replace("RTN", frame)), report=messages.append).covariance

    np.testing.assert_allclose(covariance("GCRF")[0], np.diag(VARIANCES))
    np.testing.assert_allclose(np.diag(covariance("TNW")[0])[:3], [9, 4, 1])
    # An error of position on the turning Earth is one of velocity too.
    gained = np.trace(covariance("ITRF")[0, 3:, 3:]) - sum(VARIANCES[3:])
    assert gained == pytest.approx((1 + 4) * 7.292115e-5**2, rel=1e-5)
    assert not messages
    assert covariance("MCI") is None
    assert "covariance is left out, since on line 19 the frame 'MCI'" in messages[0]


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("MASS = 500 [kg]\n", "", "DRAG_AREA and DRAG_COEFF went unused.* Add MASS"),
        ("COV_REF_FRAME", "COV_FRAME", "'COV_FRAME': no such keyword"),
        ("EARTH", "MOON", "only about the Earth"),
        ("CX_X = 1.0", "CX_X = -1.0", "covariance of PROBE is not"),
    ],
)
def test_what_is_not_used_is_noted(save, messages, old, new, note):
    read_orbits(save(OPM.replace(old, new)), report=messages.append)
    assert re.search(note, messages[0])


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("7000 [km]", "7000 [ft]", "line 9: Y is in 'ft'"),
        ("Z = 0 [km]\n", "", "line 1: Z is missing"),
        ("Z = 0 [km]", "Y = 0 [km]", "line 10: Y has another value on line 9"),
        ("MASS = 500", "MASS = 0", "line 14: MASS is not positive"),
        ("MASS = 500", "MASS 500", "line 14: .* is not KEYWORD = value"),
        ("CZ_Z = 9.0\n", "", "CZ_Z is missing"),
        ("= GCRF", "= TEME\nREF_FRAME_EPOCH = 2019-01-01T00:00:00", "TEME of a fixed epoch"),
    ],
)
def test_faults_name_their_line(save, old, new, error):
    with pytest.raises(InputError, match=error):
        read_orbits(save(OPM.replace(old, new)))


def test_the_standards_examples(shared, messages):
    paths = [shared / "data/earth/ccsds" / name for name in ("OPMExample2.txt", "OPMExample3.xml")]
    text, xml = (read_orbits(path, report=messages.append) for path in paths)
    # Skyfield's true equator is that of IAU 2006, which is under 0.1″ from that of 1980.
    of_date = true_equator_and_equinox_of_date.rotation_at(load.timescale().utc(2006, 6, 3))
    written = [6655.9942, -40218.5751, -82.9177]
    np.testing.assert_allclose(of_date @ text.state[0, :3], written, rtol=0, atol=0.02)
    # This one's axes are those of its REF_FRAME_EPOCH, two years after the state.
    fixed = true_equator_and_equinox_of_date.rotation_at(load.timescale().utc(1998, 12, 18, 14))
    assert (fixed @ xml.state[0, :3])[0] == pytest.approx(6503.514, abs=0.003)
    assert (text.drag[0], xml.drag[0]) == pytest.approx((23 / 1913, 18.77 * 2.5 / 3000))
    assert "('2000-06-03T09:00:34.1', '2000-06-05T18:59:21.0') are not applied" in messages[0]
