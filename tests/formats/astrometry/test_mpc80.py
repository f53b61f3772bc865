import dataclasses

import numpy as np
import pytest

from jorbit.constants import ARCSEC, AU_KM
from jorbit.errors import InputError
from jorbit.formats import read_observations, write_mpc80
from tests.formats.made_up import assert_same, record, second_line

KM = second_line("1 - 6000.5000 +  700.2500 -  100.1250")
AU = second_line("2 -0.00200000 +0.01000000 -0.00500000")
ROVING = second_line("1 350.500000 -47.250000   617", note="v", site="247")


def test_one_record(save):
    table = read_observations(save("COD E12\nACK made up\n" + record()))
    assert (table.name[0], table.site[0], table.band[0], table.line[0]) == (
        "2031 AB",
        "E12",
        "V",
        3,
    )
    assert (table.jd_utc[0], table.magnitude[0]) == (2462868.75, 19.5)
    np.testing.assert_allclose(np.degrees([table.ra[0], table.dec[0]]), [45, -0.5], rtol=1e-15)
    np.testing.assert_allclose(table.rounding[0] / ARCSEC, [0.15 * np.cos(table.dec[0]), 0.1])
    assert np.isnan([*table.sigma[0], *table.offset[0], *table.geodetic[0]]).all()


@pytest.mark.parametrize(
    ("body", "degrees", "digit"),
    [
        ("03 30.5     +10 30", (52.625, 10.5), 60),
        ("03 30 30    -10 30.6", (52.625, -10.51), 6),
        ("03 30 30.000+10 30 36.00", (52.625, 10.51), 0.01),
        ("-1 40 00.000+10 30 36.00", (355, 10.51), 0.01),
    ],
)
def test_short_touching_and_wrapped_fields(save, messages, body, degrees, digit):
    table = read_observations(
        save(record(date="2031 01 02.250000", body=body)), report=messages.append
    )
    np.testing.assert_allclose(np.degrees([table.ra[0], table.dec[0]]), degrees, rtol=1e-15)
    assert table.rounding[0, 1] / ARCSEC == pytest.approx(digit)
    assert bool(messages) == body.startswith("-")


def test_two_line_records_even_when_sorted_apart(save):
    text = record(note="S", site="C51") * 2 + record(note="V", site="247") + KM + AU + ROVING
    table = read_observations(save(text), strict=True)
    np.testing.assert_allclose(table.offset[0] * AU_KM, [-6000.5, 700.25, -100.125])
    np.testing.assert_allclose(table.offset[1], [-0.002, 0.01, -0.005])
    np.testing.assert_allclose(table.geodetic[2], [np.radians(350.5), np.radians(-47.25), 617])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (record(date="2031 02 30.25000"), "does not exist"),
        (record(date="2031x01 02.25000"), "columns 16-32"),
        (record(body="25 00 00.00 +10 00 00.0"), "right ascension"),
        (record(body="03 61 00.00 +10 00 00.0"), "right ascension"),
        (record(body="03 00 00.00 +91 00 00.0"), "declination"),
        (record(body="03 00 00.00  10 00 00.0"), "declination"),
        (record(who=""), "designation is blank"),
        (record(note="S"), "lacks its second line"),
        (record(note="S", site="C51") + KM.replace("6000", "6x00"), "line 3 is unreadable"),
        (KM, "no first line"),
        (record()[:60] + "\n", "columns"),
        (" " + record(), "81 columns"),
    ],
)
def test_a_broken_line_is_named_and_the_rest_is_used(save, messages, line, cause):
    path = save(record() + line + record())
    assert len(read_observations(path, report=messages.append)) == 2
    assert "line 2:" in messages[0]
    assert cause in messages[0]
    with pytest.raises(InputError, match="line 2:"):
        read_observations(path, strict=True)


def test_writing_round_trips(save, tmp_path):
    spacecraft = record(note="S", site="C51")
    text = (
        record(who="0009I", mag="")
        + spacecraft
        + KM
        + spacecraft
        + AU
        + record(note="V", site="247")
        + ROVING
    )
    table = read_observations(save(text))
    write_mpc80(tmp_path / "out", table)
    again = read_observations(tmp_path / "out", strict=True)
    assert_same(again, table, ignore=("source", "rounding", "time_rounding", "offset"))
    # The field has room for nine digits.
    np.testing.assert_allclose(again.offset, table.offset, rtol=5e-9)


def test_writing_carries_when_it_rounds_up(save, tmp_path):
    edges = {
        "jd_utc": 2462897.5 + 0.9999999,
        "ra": 2 * np.pi - 1e-12,
        "dec": -np.radians(1) + 1e-12,
    }
    table = dataclasses.replace(
        read_observations(save(record())), **{k: np.array([v]) for k, v in edges.items()}
    )
    table = dataclasses.replace(table, rounding=np.zeros((1, 2)), time_rounding=None)
    write_mpc80(tmp_path / "out", table)
    assert (tmp_path / "out").read_text()[15:56] == "2031 02 01.00000000 00 00.000-01 00 00.00"


@pytest.mark.parametrize(
    ("date", "body"),
    [
        ("1931 01 02.2", "03 41.8     -10 23"),
        ("1931 01 02.", "03 41       +80 23.5"),
        ("1931 01 02.250", "03 41.25    +00 23 00"),
        ("2016 12 31.99000", "03 00 00.00 -00 30 00.0"),
        ("2031 01 02.250000", "23 59 59.999+89 59 59.99"),
    ],
)
def test_a_record_is_written_with_the_digits_that_it_had(save, tmp_path, date, body):
    line = record(date=date, body=body, mag="")
    write_mpc80(tmp_path / "out", read_observations(save(line)))
    assert (tmp_path / "out").read_text() == line


def test_second_lines_are_written_in_the_mpcs_columns(save, tmp_path):
    far = second_line("1 +99999.7500 -123456.789 +1234567.89")
    roving = second_line("1   5.500000 -07.250000    17", note="v", site="247")
    spacecraft = record(note="S", site="C51")
    text = spacecraft + KM + spacecraft + far + record(note="V", site="247") + roving
    write_mpc80(tmp_path / "out", read_observations(save(text)))
    assert (tmp_path / "out").read_text().splitlines(keepends=True)[1::2] == [KM, far, roving]
    assert KM[40] + KM[52] + KM[64] + roving[45] == "...-"


def test_the_line_that_closes_a_report_is_no_row(save):
    assert len(read_observations(save(record() + "----- end -----\r\n"), strict=True)) == 1
