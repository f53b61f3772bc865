import gzip

import numpy as np
import pytest
from skyfield.api import load
from skyfield.framelib import itrs

from jorbit.clock import ExactDates
from jorbit.errors import InputError
from jorbit.formats import read_orbits, read_positions
from tests.formats.satellites.samples import SP3


def clock(positions, scale):
    return ExactDates(positions.times, positions.remainder).as_text(scale)


def test_positions_are_turned_as_skyfield_turns_them(save):
    read = read_positions(save(gzip.compress(SP3.encode())))
    assert read.name.tolist() == ["G01", "E12"] * 2
    assert read.line.tolist() == [8, 10, 13, 15]
    assert (read.origin, read.frame, read.length_unit) == ("earth", "equatorial", "km")
    time = load.timescale(builtin=True).tai(2020, 3, 1, 0, 0, 19)
    # Skyfield's own tables have no polar motion, which is 0.35″ here.
    fixed = itrs.rotation_at(time) @ read.positions[0]
    np.testing.assert_allclose(fixed, [21000, 12000, 9000], rtol=0, atol=0.05)


@pytest.mark.parametrize(
    ("system", "tai"), [("GPS", 19), ("ccc", 19), ("GAL", 19), ("BDT", 33), ("UTC", 37), ("TAI", 0)]
)
def test_each_time_system(save, system, tai):
    read = read_positions(save(SP3.replace("cc GPS", f"cc {system}")))
    assert clock(read, "tai")[0] == f"2020-03-01T00:00:{tai:02}.000000"


def test_version_a_has_no_letters(save):
    old = SP3.replace("#dV", "#aV").replace("G01", "  1").replace("E12", " 12")
    assert read_positions(save(old)).name.tolist() == ["G01", "G12"] * 2


def test_zeros_are_no_position(save, messages):
    text = SP3.replace("21000.000000  12000.000000   9000", "    0.000000      0.000000      0")
    read = read_positions(save(text), report=messages.append)
    assert read.line.tolist() == [10, 13, 15]
    assert read.velocities.shape == (3, 3)
    assert messages[0].endswith("1 missing-position row skipped.")


def test_a_manoeuvre_and_a_short_file_are_noted(save, messages):
    lines = SP3.splitlines()[:11]
    lines[7] = lines[7].ljust(78) + "M"
    read_positions(save("\n".join(lines)), report=messages.append)
    assert "manoeuvre is flagged for 'G01', first on line 8" in messages[0]
    assert "promises 2 epochs, but the file has 1" in messages[1]


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("cc GPS", "cc GLO", "line 4: the time system 'GLO'"),
        ("IGS14", "MCI  ", "line 1: the frame 'MCI'"),
        ("12090.000000", "12090.0x0000", "line 13: .* not a whole position"),
        ("  3  1  0 15", "  2 30  0 15", "line 12: .* does not exist"),
        ("*  2020  3  1  0 15  0.00000000\n", "", "line 12: G01 has a second position"),
    ],
)
def test_faults_name_their_line(save, old, new, error):
    with pytest.raises(InputError, match=error):
        read_positions(save(SP3.replace(old, new)))


def test_the_last_states_serve_as_orbits(save, messages):
    orbits = read_orbits(save(SP3), report=messages.append)
    np.testing.assert_array_equal(orbits.state[:, :3], read_positions(save(SP3)).positions[2:])
    assert "last state" in messages[0]
    still = "\n".join(line for line in SP3.splitlines() if line[0] != "V")
    with pytest.raises(InputError, match="not their velocities"):
        read_orbits(save(still))


def test_real_velocities_are_the_rate_of_the_positions(shared):
    read = read_positions(shared / "data/earth/sp3/ilrsa.orb.lageos2.160319.v35.sp3")
    assert (len(read), clock(read[:1], "utc")) == (5040, ["2016-03-13T00:00:00.000000"])
    x = read.positions
    rate = (45 * (x[4:-2] - x[2:-4]) - 9 * (x[5:-1] - x[1:-5]) + x[6:] - x[:-6]) / (60 * 120)
    assert np.median(abs(rate - read.velocities[3:-3])) < 3e-8


@pytest.mark.slow
def test_the_other_real_files(shared):
    navigation = read_positions(shared / "data/earth/sp3/COD0MGXFIN_20181260000_01D_05M_ORB.SP3")
    assert (len(navigation), len(set(navigation.name))) == (81 * 289, 81)
    assert clock(navigation[:1], "utc") == ["2018-05-05T23:59:42.000000"]
    sentinel = read_positions(shared / "data/earth/sp3/ssas3a20.b18358.e19003.DG_.sp3")
    assert clock(sentinel[:1], "utc") == ["2018-12-24T21:55:23.000000"]


def test_the_records_under_a_damaged_epoch_get_no_other_date(save, messages):
    orbits = read_orbits(save(SP3.replace("1  0 15  0.0", "1  0 1x  0.0")), report=messages.append)
    np.testing.assert_array_equal(
        orbits.state, read_orbits(save(SP3.partition("*  2020  3  1  0 15")[0]), report=print).state
    )
    assert messages
