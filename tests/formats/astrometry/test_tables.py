import numpy as np
import pytest

from jorbit.constants import ARCSEC
from jorbit.errors import InputError
from jorbit.formats import read_observations

JD = 2462868.75 + 90.5 / 86400  # 2031-01-02T06:01:30.5 UTC
MJD = JD - 2400000.5
TAI, TT = MJD + 37 / 86400, MJD + 69.184 / 86400
RA, DEC = 45.25625, -0.5125  # 03 01 01.5 and -00 30 45


def read(save, text, **keywords):
    messages = []
    return read_observations(save(text), strict=True, report=messages.append, **keywords), messages


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Time (UT)", "2031-01-02 06:01:30.5"),
        ("DATE-OBS", "2031-01-02T06:01:30.5"),
        ("DATE-OBS,TIME-OBS", "2031-01-02,06:01:30.5"),
        ("UT,Date", "6:01:30.5,2 Jan 2031"),
        ("UT date,UT time", "2031/01/02,06h01m30.5s"),
        ("date,time", "20310102,6:01:30.5 AM"),
        ("date,UT (hours)", f"2031-01-02,{6 + 90.5 / 3600}"),
        ("date,UT (s)", "2031-01-02,21690.5"),
        ("year,month,day", f"2031,Jan,{2.25 + 90.5 / 86400}"),
        ("Year,Month,Day,Hour,Minute,Second", "2031,1,2,6,1,30.5"),
        ("mjd,utc", "62868,06:01:30.5"),
        ("Julian Date", JD),
        ("Modified Julian Date", MJD),
        ("MJD-OBS", MJD),
        ("frame_time,mjd (TAI)", f"30.5,{TAI}"),
        ("midMjdTai", TAI),
        ("OBSMJDTAI", TAI),
        ("mjd_tt", TT),
        ("mjd,timesys", f"{TT},TT"),
        ("date,time (TAI)", "2031-01-02,06:02:07.5"),
        ("time", "2031-01-02T06:02:07.5 TAI"),
        ("t_s,date", "12.5,2031-01-02T06:01:30.5Z"),
    ],
)
def test_times(save, header, row):
    table, messages = read(save, f"name,{header},ra,dec,stn\na,{row},{RA},{DEC},500\n")
    assert abs(table.jd_utc[0] - JD) * 86400 < 2e-4
    assert ["time of day of 'mjd'" in text for text in messages] == [True] * (header == "mjd,utc")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("RA,Dec", "03:01:01.5,-00:30:45"),
        ("R.A. (J2000),Decl. (J2000)", "3 01 01.50,-0 30 45.0"),
        ("RAJ2000,DEJ2000", f"{RA},{DEC}"),
        ("Right Ascension,Declination", "3h01m01.5s,−0°30′45″"),
        ("RA (hh:mm:ss),Dec (dd:mm:ss)", "03:01.025,-00:30.75"),
        ("ra (deg),dec", "45:15:22.5,-0d30m45s"),
        ("RA_hms,Dec_dms", "030101.5,-003045"),
        ("RAh,RAm,RAs,DE-,DEd,DEm,DEs", "3,1,1.5,-,0,30,45"),
        ("ra_hours,dec_deg", f"{RA / 15},{DEC}"),
        ("raRad,decRad", f"{np.radians(RA)},{np.radians(DEC)}"),
        ("ra_h,ra_m,ra_s,dec_d,dec_m,dec_s", "3,1,1.5,-0,30,45"),
        ("ra_h,ra_m,ra_s,dec_sign,dec_d,dec_m,dec_s", "3,1,1.5,-,0,30,45"),
    ],
)
def test_directions(save, header, row):
    table, messages = read(save, f"jd_utc,{header}\n{JD},{row}\n", site="g96")
    np.testing.assert_allclose(np.degrees([table.ra[0], table.dec[0]]), [RA, DEC], rtol=1e-14)
    assert (table.site[0], table.name[0], messages) == ("G96", "input", [])


@pytest.mark.parametrize(
    "text",
    [
        "time ra dec\n2031-01-02 06:01:30.5 03 01 01.5 -00 30 45\n",
        "date ut ra dec\n2031-01-02 06:01:30.5 03 01 01.5 -00 30 45\n",
        "year month day ut ra dec\n2031 01 02 06:01:30.5 03:01:01.5 -00:30:45\n",
        "2031-01-02T06:01:30.5 03:01:01.5 -00:30:45\n",
        f"time;ra;dec\n-;h;deg\n2031-01-02 06:01:30,5;{str(RA / 15).replace('.', ',')};-0,5125\n",
    ],
)
def test_layouts(save, text):
    table, _ = read(save, text, site="500")
    np.testing.assert_allclose(
        [table.jd_utc[0], *np.degrees([table.ra[0], table.dec[0]])], [JD, RA, DEC], rtol=1e-14
    )


@pytest.mark.parametrize(
    "site", ["-30,20,1500", "30S, 20E, 1500 m", "-30:00:00 20 1500", (-np.pi / 6, np.pi / 9, 1500)]
)
def test_a_site_by_its_place(save, site):
    table, _ = read(save, f"jd,ra,dec,stn\n{JD},{RA},{DEC},\n{JD},{RA},{DEC},E12\n", site=site)
    assert table.site.tolist() == ["247", "E12"]
    np.testing.assert_allclose(table.geodetic, [[np.pi / 9, -np.pi / 6, 1500], [np.nan] * 3])


@pytest.mark.parametrize("site", ["Kitt Peak", "95,20,0", "20E,30S", (32.4, -110.8, 2790)])
def test_what_is_no_site(save, site):
    with pytest.raises(InputError, match="neither an MPC code"):
        read(save, f"jd,ra,dec\n{JD},{RA},{DEC}\n", site=site)


def test_rubins_sources(save):
    text = "diaSourceId,ssObjectId,midpointMjdTai,ra,dec,raErr,decErr,ra_dec_Cov,x,y,band\n"
    text += "".join(
        f"{k},{who},{TAI},{RA},{DEC},1e-5,2e-5,1e-10,1,2,r\n"
        for k, who in enumerate([2**60, 2**60 + 1, 0])
    )
    table, messages = read(save, text)
    assert (table.name.tolist(), table.site.tolist()) == ([str(2**60), str(2**60 + 1)], ["X05"] * 2)
    assert abs(table.jd_utc - JD).max() * 86400 < 2e-4
    np.testing.assert_allclose(
        [*table.sigma[0] / ARCSEC, table.correlation[0]], [0.036, 0.072, 0.5]
    )
    assert "X05" in messages[0]
    assert "1 unlinked row" in messages[1]


def test_the_further_columns_of_ades(save):
    text = (
        "provID|mode|stn|obsTime|rmsTime|uncTime|ra|dec|rmsRA|rmsDec|rmsCorr|astCat|band|precTime\n"
    )
    text += "1906 UA|CMO|G96|2031-01-02T06:00:00.25Z|2|5|45|1|.4|.4|0.999994|Gaia3E|Rc|\n"
    text += "J06U00A|UNK|G96|2031-01-03T06:00:00.25Z|||45|1||||Mine|Vj|10\n"
    table, [message] = read(save, text)
    assert (table.catalog.tolist(), table.technique.tolist()) == (["X", ""], ["CMO", ""])
    assert (table.name.tolist(), table.band.tolist(), table.correlation[0]) == (
        ["A906 UA"] * 2,
        ["Rc", "Vj"],
        0.999994,
    )
    times = np.array([table.time_sigma, table.clock_sigma, table.time_rounding]) * 86400
    np.testing.assert_allclose(times, [[2, np.nan], [5, np.nan], [0.01, 0.864]])
    assert "'Mine' is not known" in message


@pytest.mark.parametrize(
    ("header", "row", "named"),
    [
        ("jd,ra,dec,clock_kind", f"{JD},{RA},{DEC},TAI", "clock_kind.*time scale"),
        ("date,ra,dec,shutter", f"2031-01-02,{RA},{DEC},06:01:30", "shutter.*time of day"),
        ("jd,ra,dec,thing", f"{JD},{RA},{DEC},Eros", "thing.*object"),
        ("jd,ra,dec,system", f"{JD},{RA},{DEC},B1950", "system.*equinox"),
        ("jd,ra,dec,angles", f"{JD},{RA},{DEC},radians", "angles.*unit"),
        ("jd,ra,dec,ra_err", f"{JD},{RA},{DEC},0.1", "ra_err.*uncertainty"),
        ("jd,ra,dec", f"{JD},3.1,{DEC}", "'ra' has no unit.*ra_hours"),
        ("jd (shutter opens),ra,dec", f"{JD},{RA},{DEC}", "'shutter', 'opens' in the heading"),
        ("jd,ra,dec", f"{MJD},{RA},{DEC}", "--column 'jd=mjd'"),
        ("jd,date,ra,dec", f"{JD},2031-01-05,{RA},{DEC}", "'jd' and 'date' disagree"),
    ],
)
def test_a_column_that_could_matter_is_named(save, header, row, named):
    with pytest.warns(UserWarning, match=named):
        read_observations(
            save(f"{header}\n{row}\n".replace("system", "name,system").replace("B1950", "a,B1950")),
            site="500",
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"jd,ra,dec,where\n{JD},1,1,home", "'where' is not understood. Give --site"),
        ("Time (EST),ra,dec,stn\n2031-01-02 06:00,1,1,500", r"'Time \(EST\)' cannot be used"),
        ("Time (UTC+2),ra,dec,stn\n2031-01-02 06:00,1,1,500", "cannot be used"),
        (f"jd,RA (B1950),dec,stn\n{JD},1,1,500", "those of J2000"),
        (f"jd,ra,dec,stn,equinox\n{JD},1,1,500,1950", "not J2000"),
        ("date,UT,ra,dec,stn\n2031-01-02,0601,1,1,500", "'UT=hours'"),
        (
            "date,UT,ra,dec,stn\n2031-01-02,06:00,1,1,500\n2031-01-02,06:01,1,1,500\n2031-01-02,,1,1,500",
            "line 4",
        ),
        (f"time,ra,dec,stn\n{MJD},1,1,500", "--column 'time=time_mjd'"),
        (f"jd,ra,dec,stn\n{JD},03:61:00,1,500", "ra is '03:61:00'"),
        (f"ssObjectId,jd,ra,dec,stn\n2.11636E+16,{JD},1,1,500", "lost its last digits"),
        ("2031 01 02 06:01:30 03:01:01.5 -00:30:45 0.5 0.8 0.1", "times and angles"),
    ],
)
def test_refusals(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read(save, text)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (
            "when,alpha,delta,who\n",
            {"when": "mjd_tai", "alpha": "ra_hours", "delta": "dec", "who": "ignore"},
        ),
        ("when,alpha,delta,who\n", ["mjd_tai=when", "ALPHA=ra_h", "3=dec", "who=ignore"]),
        ("mjd_utc,dec,ra,name\n", ["1=mjd_tai", "dec=ra_h", "ra=dec", "name=ignore"]),
        ("", ["1=mjd_tai", "2=ra_h", "3=dec", "4=ignore"]),
    ],
)
def test_the_callers_word_overrides(save, header, columns):
    table, messages = read(save, f"{header}{TAI},{RA / 15},{DEC},me\n", columns=columns, site="500")
    np.testing.assert_allclose(
        [table.jd_utc[0], *np.degrees([table.ra[0], table.dec[0]])], [JD, RA, DEC], rtol=1e-14
    )
    assert (table.name[0], messages) == ("input", [])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [(["jd"], "HEADING=MEANING"), (["jd=banana"], "no quantity"), (["foo=name"], "'foo'.*'jd'")],
)
def test_a_wrong_override(save, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(save, f"jd,ra,dec,stn\n{JD},{RA},{DEC},500\n", columns=columns)
