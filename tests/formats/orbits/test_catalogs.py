import json

import numpy as np
import pytest
import spiceypy

from jorbit.constants import AU_KM, GM_SUN
from jorbit.errors import InputError
from jorbit.formats import read_orbits
from tests.formats.made_up import assert_same, comet, mpcorb

EPOCH = 2462897.5  # 2031-01-31
MOTION = np.sqrt(GM_SUN / 8)
ASTEROID = spiceypy.conics([1.5, 0.25, *np.radians([40, 30, 20, 10]), 0, GM_SUN], 0)
TP = float(EPOCH - np.radians(10) / MOTION)


def comet_state(e, since):
    return spiceypy.conics([0.5, e, *np.radians([140, 30, 20]), 0, 0, GM_SUN], since)


def test_mpcorb_with_its_header(save):
    header = (
        "MADE-UP ORBITS\n\nSome words, version 1.0.\nDes'n     H     G   Epoch     M\n"
        + "-" * 160
        + "\n"
    )
    short = mpcorb("~0001", h="")[:103] + "\n"
    orbits = read_orbits(
        save(header + mpcorb("00007", "     (7) Mâde Up") + "\n" + short), strict=True
    )
    assert orbits.name.tolist() == ["(7) Mâde Up", "620001"]
    assert orbits.epoch.tolist() == [EPOCH] * 2
    np.testing.assert_allclose(orbits.state, [ASTEROID] * 2, rtol=1e-13)
    np.testing.assert_array_equal(
        [orbits.absolute_magnitude, orbits.slope], [[15.2, np.nan], [0.15, 0.15]]
    )


def test_a_circle(save):
    state = read_orbits(save(mpcorb(e=0))).state[0]
    np.testing.assert_allclose(
        state, spiceypy.conics([2, 0, *np.radians([40, 30, 20, 10]), 0, GM_SUN], 0), rtol=1e-13
    )


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        (mpcorb(), mpcorb()[:99] + "\n", "cut short"),
        (mpcorb(), mpcorb()[:30] + mpcorb()[31:], "not in the columns"),
        (mpcorb(), mpcorb(epoch="K31ZZ"), "packed date"),
        (mpcorb(), mpcorb().replace("30.00000", "30.0x000"), "node (columns 48-57) is '30.0x000'"),
        (mpcorb(), mpcorb(e=1.5), "does not suit"),
        (mpcorb(), mpcorb(a=0), "does not suit"),
        (comet(), comet(epoch="20311301"), "epoch"),
        (comet(), comet()[1:], "not in the columns"),
        (comet(), comet().replace("0.500000", "0.000000"), "not positive"),
    ],
)
@pytest.mark.parametrize("line", [1, 2])
def test_a_bad_row_is_named_and_the_rest_is_kept(save, messages, good, bad, cause, line):
    path = save(good * (line - 1) + bad + good)
    assert len(read_orbits(path, report=messages.append)) == line
    assert f"line {line}:" in messages[0]
    assert cause in messages[0]
    with pytest.raises(InputError, match=f"line {line}:"):
        read_orbits(path, strict=True)


def test_comet_els(save):
    orbits = read_orbits(
        save(comet() + comet("0999P      b", "", 0.5, "") + comet("    PK31A02a", "", 1.5)),
        strict=True,
    )
    assert orbits.name.tolist() == ["C/2031 A1 (Made Up)", "999P-B", "P/2031 A2-A"]
    assert (orbits.epoch - EPOCH).tolist() == [29, 3.25, 29]
    expected = [comet_state(1, 25.75), comet_state(0.5, 0), comet_state(1.5, 25.75)]
    np.testing.assert_allclose(orbits.state, expected, rtol=1e-12)
    assert orbits.absolute_magnitude is None


def test_a_poor_orbit_leaves_its_last_decimals_blank(save):
    short = comet().replace("140.0000", "140.00  ").replace("0.500000", "0.500   ")
    assert_same(read_orbits(save(short), strict=True), read_orbits(save(comet())))


def test_jpl_comets_change_calendar_in_1582(save):
    # The Julian dates at 0 h of -1000 February 29, 837 April 10, and the two sides of the reform.
    days = {
        "-10000229": 1355866.5,
        "08370410": 2026871.5,
        "15821004": 2299159.5,
        "15821015": 2299160.5,
    }
    elements = "0.50000000 1.00000000 140.00000  20.00000  30.00000"
    rows = "".join(
        f"{'999P/Made Up 2':43} {jd - 2400000.5:7.0f}  {elements} {day}.25000 JPL 1\n"
        for day, jd in days.items()
    )
    header = "Num  Name    Epoch    q    e    i    w    Node    Tp    Ref\n---- ---\n"
    for text in (rows, header + rows):
        orbits = read_orbits(save(text), strict=True)
        assert orbits.name.tolist() == ["999P/Made Up 2"] * 4
        assert orbits.epoch.tolist() == list(days.values())
        np.testing.assert_allclose(orbits.state, [comet_state(1, -0.25)] * 4, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        " Num   Name    Epoch   a  e  i  w  Node  M  H  G  Ref\n------ ----\n"
        "     7 Made Up   62897  2.0000 0.2500  40.000  20.000  30.000  10.000 15.20  0.15 JPL 1\n",
        f"name,epoch,a,e,i,node,peri,M\n7 Made Up,{EPOCH},2,0.25,40,30,20,10\n",
        "name;Epoch;Q;q;e;i_deg;omega;Omega;M\n7 Made Up;2031-01-31;2,5;1,5;0,25;40;20;30;10\n",
        f"NAME,EPOCH_MJD,A_KM,E,I_RAD,OM,W,MA\n7 Made Up,62897,{2 * AU_KM},.25,{np.radians(40)},30,20,10\n",
        f"name,jd_tdb,q,e,i_deg,node_deg,peri_deg,tp\n7 Made Up,{EPOCH},1.5,0.25,40,30,20,{TP}\n",
        f'name jd_tdb a Q e i node peri tp\n"7 Made Up" {EPOCH} 2 2.5 0.25 40 30 20 {TP}\n',
        json.dumps(
            {
                "fields": ["name", "full_name", "epoch", "a", "q", "e", "i", "om", "w", "ma", "tp"],
                "data": [
                    [
                        "Made Up",
                        "  7 Made Up",
                        str(EPOCH),
                        "2",
                        None,
                        ".25",
                        "40",
                        "30",
                        "20",
                        "10",
                        None,
                    ]
                ],
            }
        ),
    ],
)
def test_tables_of_elements(save, text):
    orbits = read_orbits(save(text), strict=True)
    assert (orbits.name.tolist(), orbits.epoch[0], orbits.mu[0]) == (["7 Made Up"], EPOCH, GM_SUN)
    np.testing.assert_allclose(orbits.state[0], ASTEROID, rtol=1e-10)


def test_blank_epochs_forces_and_every_digit_of_tp(save):
    text = "epoch,q,e,i,om,w,tp,A1,A2\n,.5,1,140,30,20,2462897.25,,\n"
    text += "2462897.5,.5,1,140,30,20,2462897.123456789012,,1e-9\n"
    orbits = read_orbits(save(text), strict=True)
    assert_same(read_orbits(save(text.replace(",", ";").replace(".", ","))), orbits)
    assert (orbits.name.tolist(), orbits.epoch.tolist()) == (
        ["line 2", "line 3"],
        [2462897.25, EPOCH],
    )
    np.testing.assert_allclose(
        orbits.state, [comet_state(1, 0), comet_state(1, 0.376543210988)], rtol=1e-13
    )
    np.testing.assert_array_equal(orbits.nongravitational, [[np.nan] * 3, [0, 1e-9, 0]])


def test_states_in_kilometres(save, messages):
    text = f"name,jd,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s\na,{EPOCH},{AU_KM},0,0,0,30,0\n"
    orbits = read_orbits(save(text), report=messages.append)
    np.testing.assert_allclose(orbits.state[0], [1, 0, 0, 0, 30 * 86400 / AU_KM, 0])
    assert "taken to have the frame 'ecliptic' and the origin 'sun'" in messages[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("epoch,a,e,i,om,w,ma\n60000,2,.1,1,2,3,4\n", "modified Julian date"),
        ('mjd,a,e,i,om,w,ma\n"60,000",2,.1,1,2,3,4\n', "thousands separator"),
        ("epoch,a,e,i,om,w\n2462897.5,2,.1,1,2,3\n", "no column for ma or tp"),
        ("epoch,q,e,i,om,w,ma\n2462897.5,2,1,1,2,3,4\n", "parabola"),
        ("epoch,q,e,i,om,w,ma\n2462897.5,2,-1,1,2,3,4\n", "negative"),
        ("epoch,a,e,i,om,w,ma,equinox\n2462897.5,2,.1,1,2,3,4,B1950\n", "not J2000"),
        ("name,jd_tdb,x,y,z,vx,vy,vz\na,1,0,0,0,1,1,1\n", "position is zero"),
        ("name,jd_tdb,x_km,y_km,z_km,vx,vy,vz\na,1,1,0,0,1,1,1\n", "unit of vx is unclear"),
        ("name,jd_tdb,x,y,z,vx,vy,vz,mu\na,1,1,0,0,1,1,1,-1\n", "mu is not positive"),
        (
            "name,jd_tdb,x,y,z,vx,vy,vz,origin\na,1,1,0,0,1,1,1,sun\nb,1,1,0,0,1,1,1,ssb\n",
            "disagree",
        ),
    ],
)
def test_unusable_tables(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_orbits(save(text))


def sbdb_answer(data):
    def entries(**values):
        return [{"name": name, "value": str(value)} for name, value in values.items()]

    elements = {"e": 0.8, "q": 0.5, "tp": EPOCH - 10, "om": 30, "w": 20, "i": 140}
    labels = ["e", "q", "tp", "node", "peri", "i", "A2", "DT"]
    orbit = {
        "epoch": str(EPOCH + 500),
        "elements": entries(**elements | {"e": 0.7}),
        "model_pars": entries(A2=1e-10, DT=5),
        "covariance": {
            "epoch": str(EPOCH),
            "elements": entries(**elements),
            "labels": labels,
            "data": data,
        },
    }
    return json.dumps(
        {"object": {"fullname": "999P/Made Up"}, "orbit": orbit, "phys_par": entries(M1=9)}
    )


def test_an_sbdb_covariance_is_mapped_at_its_own_epoch(save):
    root = np.random.default_rng(0).normal(size=(8, 8)) * 1e-4
    given = root @ root.T
    orbits = read_orbits(save(sbdb_answer(given.tolist())))
    assert (orbits.epoch[0], orbits.nongravitational.tolist()) == (EPOCH, [[0, 1e-10, 0]])
    assert orbits.absolute_magnitude is None
    np.testing.assert_allclose(orbits.state[0], comet_state(0.8, 10), rtol=1e-12)

    def state(e, q, tp, node, peri, i):
        return spiceypy.conics([q, e, *np.radians([i, node, peri]), 0, tp, GM_SUN], 0)

    centre, mapping = np.array([0.8, 0.5, -10, 30, 20, 140]), np.zeros((10, 8))
    steps = 1e-5 * np.eye(6)
    mapping[:6, :6] = np.transpose(
        [(state(*centre + step) - state(*centre - step)) / 2e-5 for step in steps]
    )
    mapping[7, 6] = mapping[9, 7] = 1
    np.testing.assert_allclose(orbits.covariance[0], mapping @ given @ mapping.T, rtol=1e-6)
    assert_same(read_orbits(save(sbdb_answer(given[np.tril_indices(8)].tolist()))), orbits)
    with pytest.raises(InputError, match="cov=mat"):
        read_orbits(save(sbdb_answer([[1, 2], [3]])))
