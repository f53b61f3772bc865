import pickle
import re

import numpy as np
import pytest

from jorbit.cli import demo_satellites
from jorbit.errors import InputError
from jorbit.formats import identify, inspect, read_conjunctions, read_orbits
from tests.formats.satellites.samples import as_xml

CDM = demo_satellites.conjunction_message()
COMMENT = "COMMENT HBR = 10 [m]\n"
BARE = CDM.replace(COMMENT, "")


def with_values(text=CDM, **values):
    """Return a message with new values for its first object."""
    for key, value in values.items():
        text = re.sub(rf"(?m)^{key} = .*", f"{key} = {value}", text, count=1)
    return text


def in_objects(first, second, text=BARE):
    return text.replace("OBJECT1\n", f"OBJECT1\n{first}\n").replace(
        "OBJECT2\n", f"OBJECT2\n{second}\n"
    )


@pytest.mark.parametrize("form", [str, as_xml])
def test_a_message_is_read_in_km_with_its_covariance_on_its_own_axes(save, form):
    path = save(form(CDM))
    table = pickle.loads(pickle.dumps(read_conjunctions(path)))
    assert identify(path) == "conjunctions"
    assert table.name == ["SIMULATED-1"] and table.radius == [0.01] and table.remarks == [""]
    position, velocity = table.states[0, 1].reshape(2, 3)
    for axis, sigma in (position, 0.009), (velocity, 20), (np.cross(position, velocity), 0.012):
        variance = axis @ table.covariances[0, 1, :3, :3] @ axis / (axis @ axis)
        assert variance == pytest.approx(sigma**2, rel=1e-6)
    assert "radius   10 m" in str(inspect(path))
    with pytest.raises(InputError, match="holds conjunction messages"):
        read_orbits(path)


@pytest.mark.parametrize(
    "text",
    [
        *(
            CDM.replace(COMMENT, f"{line}\n")
            for line in (
                "COMMENT HBR=10",
                "COMMENT hbr: 1.0e1 m",
                "COMMENT HBR = 0.01 [km]",
                "COMMENT HBR [km] = 0.01",
                "COMMENT HBR_m = 10",
                "COMMENT Combined Hard-Body Radius = 10 meters",
                "COMMENT HARD_BODY_RADIUS = 10.0 (m)",
                "HBR = 10 [m]",
            )
        ),
        in_objects("HBR = 7 [m]", "HBR = 3"),
        in_objects(COMMENT, ""),
        in_objects(*(f"COMMENT Operator Hard Body Radius = {r}.00 [m]" for r in (4, 6))),
        in_objects("HBR = 1", "", CDM),
    ],
    ids=range(12),
)
def test_the_spellings_of_the_radius(save, text):
    assert read_conjunctions(save(text)).radius == pytest.approx([0.01])


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        ("none is guessed from AREA_PC", in_objects("AREA_PC = 5 [m**2]", "")),
        ("gives no hard-body", CDM.replace("HBR = 10", "HBR = 0")),
        ("only one", in_objects("HBR = 7", "")),
        ("its own or the pair's", in_objects(COMMENT, COMMENT)),
        ("twice", CDM.replace(COMMENT, f"{COMMENT}COMMENT HBR = 3\n")),
        ("negative", CDM.replace("HBR = 10", "HBR = -10")),
        ("'ft'", CDM.replace("10 [m]", "10 [ft]", 1)),
        ("not a usable number", CDM.replace("HBR = 10", "HBR = 1,500")),
    ],
    ids=range(8),
)
def test_a_radius_is_never_guessed(save, cause, text):
    table = read_conjunctions(save(text))
    assert np.isnan(table.radius[0]) and cause in table.radius_fault[0]


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        ("CR_R is negative", with_values(CR_R=-1)),
        ("OBJECT1 is not positive", with_values(CT_R=610)),
        ("CT_T is in 'm'", with_values(CT_T="1 [m]")),
        ("'MCI'", with_values(REF_FRAME="MCI")),
        ("inside the Earth", with_values(X=7)),
        ("radial path", with_values(X_DOT=0, Y_DOT=0, Z_DOT=0)),
        ("centre is 'MOON'", in_objects("ORBIT_CENTER = MOON", "")),
        ("needs one OBJECT", CDM.replace("OBJECT2", "OBJECT1")),
        ("CNDOT_NDOT is missing", CDM[: CDM.rindex("CNDOT_NDOT")]),
    ],
    ids=range(9),
)
def test_a_bad_message_is_named_and_spoils_no_other(save, messages, cause, text):
    path = save(CDM + text + CDM)
    assert len(read_conjunctions(path, report=messages.append)) == 2
    assert cause in messages[0] and ", line " in messages[0]
    with pytest.raises(InputError, match=cause):
        read_conjunctions(path, strict=True)


def test_a_covariance_that_rounding_spoils_is_mended_aloud(save):
    table = read_conjunctions(save(with_values(CT_R=600.1, CRDOT_R=0, CRDOT_T=0, CTDOT_R=0)))
    assert "printed digits" in table.remarks[0] and not table.position_only.any()
    assert np.linalg.eigvalsh(table.covariances[0, 0]).min() > -1e-16


def test_other_units_and_optional_rows_change_nothing(save):
    text = with_values(
        in_objects("CDRG_R = 1 [m**3/kg]", "CSRP_SRP = NaN", CDM), CT_T="0.0225 [km**2]"
    )
    expected = read_conjunctions(save(CDM)).covariances
    np.testing.assert_allclose(read_conjunctions(save(text)).covariances, expected, atol=1e-15)


def test_a_miss_distance_that_the_states_contradict_gets_a_remark(save):
    table = read_conjunctions(save(with_values(REF_FRAME="ITRF")))
    assert "check them and their frames" in table.remarks[0]


def test_the_tle_of_the_demo_is_valid(save):
    assert read_orbits(save(demo_satellites.TLE), strict=True).name == ["SIMULATED SATELLITE"]
