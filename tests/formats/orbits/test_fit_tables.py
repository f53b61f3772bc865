import dataclasses

import numpy as np
import pyarrow.csv
import pytest

import jorbit
from jorbit.errors import InputError
from jorbit.records.forces import ForceModel, Law

EPOCH = 2_460_000.5
MODELS = [
    ForceModel(
        terms=("relativity",), nongravitational=(1e-9, 2e-10, 0), law="water-ice", delay=12.0
    ),
    ForceModel(),
    ForceModel(terms=(), nongravitational=(0, 1e-13, 0), law=Law(0.04, 2, 3, 2.6, 5)),
    ForceModel(),
]


@pytest.fixture
def orbits():
    """Each is at a perihelion of 2 au, inclined by 30°. The second failed; the last is undetermined."""
    speeds = np.sqrt(jorbit.GM_SUN * (1 + np.array([0.1, np.nan, 0.5, 1.5])) / 2)
    states = np.outer(speeds, [0, 0, 0, 0, np.sqrt(3) / 2, 0.5])
    states[[0, 2, 3], 0] = 2
    roots = np.random.default_rng(0).normal(0, 1e-7, (4, 10, 10))
    covariance = roots @ roots.mT
    covariance[[1, 3]] = np.nan
    return jorbit.Orbits(
        ["=one", "lost", "three", "four"],
        EPOCH,
        states,
        covariance=covariance,
        absolute_magnitude=[15.123456, np.nan, 18.0, np.nan],
        status=np.array(["converged", "not_converged", "poor_fit", "undetermined"], object),
    ).with_force_models(MODELS)


def written_and_read(orbits, path):
    notes = []
    jorbit.write_orbits(path, orbits)
    return jorbit.read_orbits(path, report=notes.append), [
        note.partition(": ")[2] for note in notes
    ]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_reads_back_as_the_orbit_file_does(orbits, tmp_path, suffix):
    table, notes = written_and_read(orbits, tmp_path / f"fits.{suffix}")
    file, wanted = written_and_read(orbits, tmp_path / "fits.json")
    assert notes == wanted
    assert "'lost': there is no state (status 'not_converged')" in notes[0]
    assert list(table.status) == ["converged", "poor_fit", "undetermined"]
    for key in "name", "epoch", "state", "mu", "covariance", "absolute_magnitude", "status":
        np.testing.assert_array_equal(getattr(table, key), getattr(file, key), key)
        np.testing.assert_array_equal(getattr(table, key), getattr(orbits, key)[[0, 2, 3]], key)
    assert [table.force_model(row) for row in range(3)] == [MODELS[0], *MODELS[2:]]
    with pytest.raises(InputError, match="'lost': there is no state"):
        jorbit.read_orbits(tmp_path / f"fits.{suffix}", strict=True)


def test_every_orbit_has_a_row_with_its_shape(orbits, tmp_path):
    jorbit.write_orbits(tmp_path / "fits.csv", orbits)
    table = pyarrow.csv.read_csv(tmp_path / "fits.csv")
    released = (
        "name jd_tdb x y z vx vy vz mu frame origin status dynamics H A1 A2 A3 ALN NM NN NK R0 DT"
    )
    assert " ".join(table.column_names).startswith(f"{released} q e i_deg")
    shapes = np.column_stack([table[key] for key in ("q", "e", "i_deg")])
    np.testing.assert_allclose(
        shapes, [[2, 0.1, 30], [np.nan] * 3, [2, 0.5, 30], [2, 1.5, 30]], rtol=1e-13
    )


@pytest.mark.parametrize("dated", [True, False])
def test_a_covariance_in_kilometres_is_kept(tmp_path, dated):
    roots = np.random.default_rng(0).normal(0, 1e-3, (6, 6))
    units = {
        "length_unit": "km",
        "time_unit": "s",
        "dated": dated,
        "origin": "earth",
        "frame": "equatorial",
    }
    orbit = jorbit.Orbits(
        "sat",
        EPOCH * dated,
        [7000, 0, 0, 0, 4.5, 6],
        398_600.4,
        covariance=roots @ roots.T,
        **units,
    )
    table, _ = written_and_read(orbit, tmp_path / "sat.csv")
    np.testing.assert_allclose(table.in_units("km", "s").covariance, orbit.covariance, rtol=1e-13)


def test_what_cannot_be_read_or_written_is_named(orbits, tmp_path):
    path = tmp_path / "fits.csv"
    with pytest.raises(InputError, match=r"'lost': there is no state .* That leaves no orbits"):
        written_and_read(orbits[1], path)
    jorbit.write_orbits(path, orbits[0])
    path.write_text(path.read_text().replace("relativity", "magnetism"))
    with pytest.raises(InputError, match="line 2: terms is 'magnetism'"):
        jorbit.read_orbits(path)
    with pytest.raises(InputError, match="a function"):
        jorbit.write_orbits(path, dataclasses.replace(orbits, law=[np.sqrt] * 4))


def test_another_programs_status_is_not_a_fits(orbits):
    columns = orbits[0].to_dict() | {"status": ["numbered"]}
    assert jorbit.read_orbits(columns, report=pytest.fail).status is None
