import numpy as np
import pytest

from jorbit.constants import AU_KM, GM_SUN
from jorbit.errors import InputError
from jorbit.formats import read_positions
from tests.formats.made_up import POSITIONS, assert_same

BODY = POSITIONS.split("\n", 1)[1]
FORMS = {
    "tabs": POSITIONS.replace(",", "\t"),
    "spaces": POSITIONS.replace(",", "   "),
    "spaces under a tabbed header": "t\tx\ty\tz\n" + BODY.replace(",", " "),
    "decimal commas": POSITIONS.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 't,x,y,z\n0,"1,5",0,"0,25"\n"1,5","1,25","0,5","0,25"\n3,1,1,"-0,5"\n',
    "no header": BODY,
    "no header, decimal commas": BODY.replace(",", " ").replace(".", ","),
    "no header, title": "Made-up run 7\n\n" + BODY,
    "commented header": "# the t x y z of it\n# z y x t\n0.25 0 1.5 0\n.25 .5 1.25 1.5\n-.5 1 1 3 # a",
    "titles and capitals": "sep=,\nMade up,,,\nExported,2031-01-01\n\nTime , X , Y , Z\n" + BODY,
    "trailing separators": POSITIONS.replace("\n", ",\n") + ",,,,\n",
    "repeated header": POSITIONS.replace("\n3", "\nt,x,y,z\n3"),
    "row numbers": "id,t,x,y,z\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
    "index column": ",t,x,y,z\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
    "other spellings": POSITIONS.replace("1.25", "+0.125D+01").replace("-0.5", "−０.５"),
    "markdown": "| t | x | y | z |\n|---|---|---|---|\n"
    + "".join(f"|{r.replace(',', '|')}|\n" for r in BODY.split()),
}


def test_a_plain_table_is_left_in_its_own_units(save):
    table = read_positions(save(POSITIONS, "probe.csv"))
    assert table.times.tolist() == [0, 1.5, 3]
    assert table.positions.tolist() == [[1.5, 0, 0.25], [1.25, 0.5, 0.25], [1, 1, -0.5]]
    assert (table.name[0], table.frame, table.origin, table.line.tolist()) == (
        "probe",
        "input",
        "input",
        [2, 3, 4],
    )
    assert (table.sigma, table.velocities, table.mu, table.units_known, table.dated) == (
        None,
        None,
        None,
        False,
        False,
    )
    assert table[1:].times.tolist() == [1.5, 3]


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(save, form):
    assert_same(read_positions(save(FORMS[form])), read_positions(save(POSITIONS)))


@pytest.mark.parametrize(
    "text",
    [
        "jd,x_km,y_km,z_km,sigma\n2451545,1e8,0,0,10\n",
        "MJD  x [km]  y [km]  z [km]  sigma (m)\n51544.5 1e8 0 0 1e4\n",
        "date x y z err\n- km km km km\n2000-01-01 12:00:00 100,000,000 0 0 10\n",
        "date,time,x_km,y_km,z_km,sigma\n2000-01-01,12:00,100 000 000,0,0,10\n",
        "t (days);x/km;y/km;z/km;sigma_x;sigma_y;sigma_z\n2451545;100.000.000,0;0;0;10;10;10\n",
    ],
)
def test_kilometres_beside_days_become_au(save, messages, text):
    table = read_positions(save(text), report=messages.append)
    assert table.units_known
    assert table.times[0] == 2451545
    np.testing.assert_allclose(
        [table.positions[0] * AU_KM, table.sigma[0] * AU_KM], [[1e8, 0, 0], [10] * 3]
    )
    assert "converted from km to au" in messages[0]


def test_a_scaled_unit_is_not_taken_for_the_plain_one(save):
    table = read_positions(save("jd,x (1e6 km),y,z\n2451545,150,0,0\n"))
    assert (table.positions[0, 0], table.length_unit, table.units_known) == (150, "1e6 km", False)


def test_kilometres_beside_seconds_stay(save):
    table = read_positions(save("t_s,x_km,y_km,z_km,vx_m_s,vy_m_s,vz_m_s\n60,7000,0,0,0,7500,0\n"))
    assert (table.times[0], table.positions[0, 0], table.length_unit, table.time_unit) == (
        60,
        7000,
        "km",
        "s",
    )
    assert table.velocities[0, 1] == pytest.approx(7.5)


@pytest.mark.parametrize(
    "text",
    ["utc,x,y,z\n2020-01-01,1,2,3", "jd_utc,x,y,z\n2458849.5,1,2,3", "2020-01-01T00:00Z 1 2 3"],
)
def test_utc_becomes_tdb(save, text):
    assert (read_positions(save(text)).times[0] - 2458849.5) * 86400 == pytest.approx(
        69.184, abs=2e-3
    )


def test_our_state_table(save):
    table = read_positions(
        save('name,jd_tdb,x,y,z,vx,vy,vz\n"a, b",1,1,2,3,4,5,6\n007,2,1,2,3,4,5,6\n')
    )
    assert table.name.tolist() == ["a, b", "007"]
    assert (table.mu, table.frame, table.origin, table.units_known) == (
        GM_SUN,
        "ecliptic",
        "sun",
        True,
    )
    assert table.velocities.tolist() == [[4, 5, 6]] * 2


@pytest.mark.parametrize(
    ("extra", "kind"), [("1 1 1", "velocities"), (".01 .01 .01", "sigmas"), (".01", "sigmas")]
)
def test_unnamed_extra_columns_are_read_with_a_note(save, messages, extra, kind):
    table = read_positions(
        save("".join(f"{t} {t} {t} {t} {extra}\n" for t in (1, 2, 3))), report=messages.append
    )
    assert (table.sigma is None, table.velocities is None) == (
        kind == "velocities",
        kind == "sigmas",
    )
    assert f"read as {kind}" in messages[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (POSITIONS + "4,nan,1,1\n", "line 5: x is 'nan'"),
        (POSITIONS + "4,1,inf,1\n", "line 5: y is 'inf'"),
        (POSITIONS + "4,1,1,\n", "line 5: z is blank"),
        (POSITIONS + "4,1,1\n", "line 5: the row has 3 fields"),
        (POSITIONS + "4,1,5,1,1\n", "line 5: the row has 5 fields"),
        (POSITIONS + "#REF!,1,1,1\n", "line 5: t is '#REF!'"),
        (POSITIONS + "Total,1,1,1\n", "line 5: .*totals"),
        ("0,1,oops,1\n" + BODY, "line 1: y is 'oops'"),
        ("t;x;y;z\n1;1,234;2;3\n", "line 2: .*thousands"),
        ("t;x;y;z\n1;1.234;2,5;3\n", "line 2: .*thousands"),
        ("t,x,y,z,sigma\n1,1,2,3,0\n", "line 2: a sigma is not positive"),
        ("t,x,y,z,sigma_x\n1,1,2,3,1\n", "no column for sigmay"),
        ("date,x,y,z\n45000,1,2,3\n", "line 2: .*spreadsheet"),
        ("t,x,y\n1,2,3\n", "no column for z"),
        ("t,x,y,z,x\n1,2,3,4,5\n", "two columns are named 'x'"),
        ("t,r,theta,phi\n" + BODY, "line 1: the column names .* are not known"),
        ("1 2 3 4 5 6\n", "6 columns"),
        ("oops 1 2 3 .1\n1 1 2 3 .1\n2 1 2 3 .1\n", "line 1: t is 'oops'"),
        ("t x y z\n1 1 2 3 4\n", "line 2: the row has 5 fields"),
        ("t;x;y;z\n0;1;2;3\n1,500;1;2;3\n3,000;1;2;3\n", "line 3: .*thousands"),
        (
            "year,month,day,x,y,z\n2031,13,2,1,2,3\n",
            "line 2: year and month and day: .* does not exist",
        ),
        ("t,x,y,z\n", "no data rows"),
        ("t x y z\n", "no data rows"),
    ],
)
def test_an_unreadable_table_is_always_an_error(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(save(text))
