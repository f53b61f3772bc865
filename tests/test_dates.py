import erfa
import numpy as np
import pytest

from jorbit.conversions import julian_dates
from jorbit.dates import day_start
from jorbit.errors import InputError
from jorbit.formats import format_date, parse_date, read_orbits


@pytest.mark.parametrize(
    "text",
    [
        "2000-01-01T12:00:00",
        "2000-01-01 12:00",
        "2000-01-01T12",
        "2000-01-01t12:00:00.000Z",
        "2000-01-01T13:30+01:30",
        "1999-12-31T23:30:00-1230",
        "20000101T120000",
        "2000/1/1 12:00:00 PM",
        "2000-01-01.5",
        "2000-Jan-01 12:00 UTC",
        "1 January 2000 12:00",
        "Jan 1, 2000 12:00",
        " 2451545 ",
        "2.451545e6",
        "JD 2451545.0",
        "MJD51544.5",
    ],
)
def test_spellings_of_j2000(text):
    assert parse_date(text, "utc") == julian_dates(text, "utc", "t") == 2451545.0


@pytest.mark.parametrize("text", ["20240131", "2024-Jan-31", "MJD 60340", "2024-01-31T00:00:00 TT"])
def test_the_library_and_the_readers_take_a_date_alike(text):
    state = dict(
        zip(
            ["x", "y", "z", "vx", "vy", "vz"],
            [[1.0], [0.0], [0.0], [0.0], [0.017], [0.0]],
            strict=True,
        )
    )
    orbits = read_orbits({"name": ["a"], "epoch": [text]} | state, report=print)
    assert julian_dates(text, "tdb", "t") == parse_date(text, "tdb") == orbits.epoch[0] == 2460340.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2023-02-29", "does not exist"),
        ("2023-01-01T25:00", "does not exist"),
        ("2017-12-31T23:59:60", "does not exist"),
        ("01/02/2024", "day or its month first"),
        ("2024", "too small"),
        ("60000.5", "too small"),
        ("nan", "not a date"),
        ("1e999", "not a date"),
        ("", "not a date"),
    ],
)
def test_bad_dates(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_date(text, "utc")


def test_a_leap_second_exists_in_utc_only():
    jd = parse_date("2016-12-31T23:59:60.5", "utc")
    assert jd == 2457753.5 + 86400.5 / 86401
    assert format_date(jd, "utc") == "2016-12-31T23:59:60.500"
    with pytest.raises(InputError):
        parse_date("2016-12-31T23:59:60.5", "tdb")


def test_a_named_scale_is_converted():
    assert (parse_date("2020-01-01T00:00Z", "tdb") - 2458849.5) * 86400 == pytest.approx(
        69.184, abs=2e-3
    )
    assert (parse_date("2020-01-01 TDB", "utc") - 2458849.5) * 86400 == pytest.approx(
        -69.184, abs=2e-3
    )


@pytest.mark.parametrize(
    "text", ["1801-01-01T19:49:52.320", "2200-06-30T00:00:00", "-0043-05-25T06:00:00"]
)
@pytest.mark.parametrize("scale", ["tdb", "utc"])
def test_round_trip(text, scale):
    assert format_date(parse_date(text, scale), scale) == text


def test_catalogue_calendar_matches_erfa_and_meeus():
    jd = np.arange(2299160.5, 2600000, 13)
    np.testing.assert_array_equal(day_start(*erfa.jd2cal(jd, 0.0)[:3]), jd)
    dates = np.array(
        [[1582, 10, 4], [837, 4, 10], [-1000, 2, 29], [-4712, 1, 1], [1900, 2, 29], [2000, 13, 1]]
    )
    np.testing.assert_array_equal(
        day_start(*dates.T), [2299159.5, 2026871.5, 1355866.5, -0.5, np.nan, np.nan]
    )
