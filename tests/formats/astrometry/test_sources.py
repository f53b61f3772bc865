"""Radar, .rwo, Horizons, the MPC's services and pages, and several files at once."""

import json

import numpy as np
import pytest

from jorbit.constants import ARCSEC, AU_KM
from jorbit.errors import InputError
from jorbit.formats import format_date, read_observations, write_mpc80
from jorbit.records.observations import without_repeats
from tests.formats import made_up
from tests.formats.made_up import assert_same, record, second_line

FIELDS = ["des", "epoch", "value", "sigma", "units", "freq", "rcvr", "xmit", "bp"]
RADAR = {
    "mpc": made_up.radar_pair(doppler="-    52351476"),
    "ades": "permID|trx|rcv|obsTime|delay|rmsDelay|doppler|rmsDoppler|com|frq\n"
    "7|253|252|2031-01-02T23:40:00Z|71.249152|10|||1|8510\n7|253|252|2031-01-02T23:40:00Z|||-523514.76|0.52|1|8510\n",
    "jpl": made_up.JPL_RADAR,
    "json": json.dumps(
        {"fields": FIELDS, "data": [row.split("\t") for row in made_up.JPL_RADAR.splitlines()]}
    ),
}


@pytest.mark.parametrize("form", RADAR)
def test_radar(save, form):
    table = read_observations(save(RADAR[form]), strict=True)
    radar = table.radar
    assert (len(table), radar.name.tolist(), radar.doppler.tolist()) == (
        0,
        ["7", "7"],
        [False, True],
    )
    assert ({*radar.transmitter}, {*radar.receiver}, radar.surface.any()) == (
        {"253"},
        {"252"},
        False,
    )
    assert {format_date(jd, "utc") for jd in radar.jd_utc} == {"2031-01-02T23:40:00"}
    expected = [[71.249152, -523514.76], [1e-5, 0.52], [8.51e9] * 2]
    np.testing.assert_allclose([radar.value, radar.sigma, radar.frequency], expected, rtol=1e-15)


def test_rwo(save):
    table = read_observations(save(made_up.RWO), strict=True)
    assert ({*table.name, *table.radar.name}, table.debiased.tolist()) == (
        {"2031 AB"},
        [True, False],
    )
    offsets = (
        np.array([(table.ra - np.pi / 4) * np.cos(table.dec), table.dec + np.radians(0.5)]).T
        / ARCSEC
    )
    np.testing.assert_allclose(offsets, [[-0.2, 0.1], [0, 0]], atol=1e-8)
    np.testing.assert_allclose(table.sigma / ARCSEC, [[0.5, 0.4]] * 2)
    np.testing.assert_allclose(table.offset[1] * AU_KM, [-4000.5, 4200.25, -3000])
    assert (table.jd_utc[0], table.catalog[0], table.magnitude[0], table.band[0]) == (
        2462868.75,
        "o",
        19.5,
        "V",
    )
    # 50 light seconds away, and closing at 1 km/s.
    radar = table.radar
    np.testing.assert_allclose(radar.value, [100, 2 * radar.frequency[1] / 299_792.458])
    np.testing.assert_allclose(radar.sigma / radar.value, [1e-7, 1e-4], rtol=1e-5)
    assert (radar.surface.tolist(), radar.transmitter[0], radar.receiver[0]) == (
        [False, True],
        "253",
        "252",
    )


def test_a_debiased_row_is_written_without_its_catalogue(save, tmp_path):
    write_mpc80(tmp_path / "out", read_observations(save(made_up.RWO)))
    assert read_observations(tmp_path / "out").catalog.tolist() == ["", "o"]


def test_horizons_observer_table(save):
    table = read_observations(save(made_up.OBSERVER_TABLE), strict=True)
    assert (table.name[0], table.jd_utc.tolist(), table.time_rounding) == (
        "2031 AB",
        [2462868.75, 2462869.75],
        None,
    )
    np.testing.assert_allclose(np.degrees([table.ra, table.dec]), [[45, 45.1], [-0.5, 0.5]])
    np.testing.assert_allclose(table.geodetic[0], [np.pi / 9, -np.pi / 6, 1500])
    in_tt = read_observations(save(made_up.OBSERVER_TABLE.replace("(UT)", "(TT)")))
    np.testing.assert_allclose((table.jd_utc - in_tt.jd_utc) * 86400, 69.184, atol=1e-4)
    for old, new, cause in (
        ("(ICRF)", "(FK4/B1950)", "no astrometric"),
        ("Earth (399)", "Mars (499)", "not on the Earth"),
    ):
        with pytest.raises(InputError, match=cause):
            read_observations(save(made_up.OBSERVER_TABLE.replace(old, new)))


ADES = {
    "provid": "2031 AB",
    "obstime": "2031-01-02T06:00:00Z",
    "ra": "45",
    "dec": "-0.5",
    "stn": "E12",
    "sys": None,
}
ADES |= {"mag": "19.5", "band": "V"}
XML = (
    "<ades><optical>"
    + "".join(f"<{key}>{value or ''}</{key}>" for key, value in ADES.items())
    + "</optical></ades>"
)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([{"OBS80": record(), "XML": None}, 200]),
        json.dumps([{"OBS_DF": [{"obs80": record().rstrip("\n")}]}]),
        json.dumps([{"ADES_DF": [ADES], "OBS80": None}]),
        f"<b>{record().rstrip()}</b>\n",
        json.dumps({"XML": XML}),
        made_up.CIRCULAR,
        made_up.CIRCULAR.partition("</head><body><pre>")[2].replace(
            '<a href="#site">E12</a>', "E12"
        ),
        made_up.OBJECT_PAGE,
    ],
)
def test_the_mpcs_services_and_pages(save, messages, text):
    table = read_observations(save(text), strict=True, report=messages.append)
    assert (table.jd_utc[0], table.site[0], messages) == (2462868.75, "E12", [])
    assert (table.magnitude[0], table.band[0]) == (19.5, "V")
    assert table.name[0] in ("2031 AB", "(7) Made Up")
    np.testing.assert_allclose(np.degrees([table.ra[0], table.dec[0]]), [45, -0.5])


def test_what_the_80_columns_say_besides(save, tmp_path):
    table = read_observations(
        save(record(note="B", date="2016 12 31.99000", mag="19.5 Vq") + record(note="A"))
    )
    assert format_date(table.jd_utc[0], "utc") == "2016-12-31T23:45:36"
    assert (table.catalog.tolist(), table.technique.tolist(), table.time_rounding[0]) == (
        ["q", ""],
        ["CMO", "PHO"],
        1e-5,
    )
    write_mpc80(tmp_path / "out", table)
    assert_same(
        read_observations(tmp_path / "out"), table, ignore=("source", "rounding", "time_rounding")
    )


def test_a_records_two_lines_joined(save):
    pair = record(note="S", site="C51") + second_line("1 - 6000.5000 +  700.2500 -  100.1250")
    assert_same(
        read_observations(save(pair.replace("\n", "", 1)), strict=True),
        read_observations(save(pair)),
    )


def test_sites_in_comments(save):
    text = (
        "COD XXX\nCOM Long. 70 45 00 W, Lat. 30 15 S, Alt. 2650m, GPS\n"
        + record(site="XXX")
        + record()
    )
    text += "COM Long. 20.5 E, Lat. +45.25, Alt. 100 m\n" + record(site="XXX")
    degrees = read_observations(save(text), strict=True).geodetic * [180 / np.pi, 180 / np.pi, 1]
    np.testing.assert_allclose(degrees, [[-70.75, -30.25, 2650], [np.nan] * 3, [20.5, 45.25, 100]])
    assert read_observations(save(record(site="XXX")), site="G96").site[0] == "G96"
    with pytest.warns(UserWarning, match="--site stands for 'Z9X'"):
        assert read_observations(
            save(record(site="Z9X") + record()), site="10,20,30"
        ).site.tolist() == ["247", "E12"]


def test_several_files_are_one_set(save, messages):
    cards = save(
        record(site="000") + record(date="2031 01 09.25000") + made_up.radar_pair(), "cards"
    )
    ades, radar = save(made_up.PSV, "ades"), save(made_up.JPL_RADAR, "radar")
    night = save("jd_utc,ra,dec,stn\n2462880.75,46,1,500\n", "night")
    table = read_observations(cards, ades, radar, night, report=messages.append)
    assert {*table.name, *table.radar.name} == {"7"}
    # Of the observation that two files give, the one with sigmas stays.
    assert (table.file.tolist(), table.line.tolist()) == (
        [*map(str, (cards, ades, ades, night))],
        [2, 5, 6, 2],
    )
    assert (table.radar.doppler.tolist(), table.technique.tolist()) == (
        [False, True],
        ["CCD", "", "", ""],
    )
    assert ["counted once" in text for text in messages] == [True, True, False]
    assert_same(
        read_observations([ades, ades], report=messages.append),
        read_observations(ades),
        ("source", "file", "radar"),
    )


def test_exact_repeats_within_a_file(save):
    table = read_observations(
        save(record() * 3 + record(body="03 00 00.01 -00 30 00.0") + made_up.radar_pair() * 2)
    )
    once = without_repeats(table)
    assert (once.line.tolist(), len(table.radar), len(once.radar)) == ([1, 4], 2, 1)


def test_rwo_with_a_wider_name(save):
    wide = made_up.RWO.replace(" 2031AB    ", " 2031AB       ")
    found = read_observations(save(wide), strict=True)
    narrow = read_observations(save(made_up.RWO), strict=True)
    assert_same(found, narrow, ignore=("radar",))
    assert_same(found.radar, narrow.radar)


def test_jpls_stations_in_rwo_and_in_its_own_rows(save):
    radar = read_observations(save(made_up.RWO.replace("253 252", " -1  -70")), strict=True).radar
    assert (radar.transmitter[0], radar.receiver[0]) == ("251", "R46")
    radar = read_observations(save(made_up.JPL_RADAR.replace("-13", "-70")), strict=True).radar
    assert radar.receiver[0] == "R46"
