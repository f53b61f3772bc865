"""The reference folder's small files, whose right values are known independently."""

import numpy as np
import pytest

from jorbit.constants import GM_SUN
from jorbit.errors import InputError
from jorbit.formats import (
    format_date,
    inspect,
    read_observations,
    read_orbits,
    write_comet_els,
    write_mpcorb,
)


@pytest.fixture
def inputs(shared):
    return shared / "cases/inputs"


def test_every_file_is_read_or_advised(inputs):
    for path in inputs.iterdir():
        if path.name == "angles_and_sun_vectors.txt":
            with pytest.raises(InputError, match="times and angles"):
                inspect(path)
        elif path.name != "README.md":
            assert inspect(path).error is None, path.name


@pytest.mark.parametrize(
    ("name", "first", "rows", "objects"),
    [
        ("date_and_ut.csv", "2021-07-04T07:32:09", 3, 1),
        ("sexagesimal.csv", "2021-07-04T07:32:09", 3, 1),
        ("tai_heading.csv", "2023-09-06T06:00:00", 10, 1),
        ("two_objects_by_id.csv", "2023-09-03T06:00:00", 13, 2),
        ("leap_second_day.obs", "2016-12-31T23:45:36", 1, 1),
        ("joined_pairs.obs", "1983-10-08T09:42:52.992", 4, 1),
        ("mpc_api_ades.json", "2023-07-23T01:12:33.600", 2, 1),
        ("mpc_api_obs80.json", "2023-02-26T03:03:46.368", 12, 1),
    ],
)
def test_astrometry(inputs, name, first, rows, objects):
    table = read_observations(inputs / name, strict=True)
    assert (format_date(table.jd_utc[0], "utc"), len(table), len({*table.name})) == (
        first,
        rows,
        objects,
    )


def test_values(inputs, messages):
    def read(name):
        return read_orbits(inputs / name, report=messages.append)

    def perihelion(name):
        r, v = read(name).state[0].reshape(2, 3)
        momentum = np.cross(r, v)
        e = np.linalg.norm(np.cross(v, momentum) / GM_SUN - r / np.linalg.norm(r))
        return momentum @ momentum / GM_SUN / (1 + e)

    assert np.degrees(read_observations(inputs / "sexagesimal.csv").ra[0]) == pytest.approx(
        324.46025, abs=1e-9
    )
    assert [
        read(f"epoch_heading{kind}.csv").epoch[0] - 2400000.5
        for kind in ("", "_keplerian", "_cartesian")
    ] == [
        60600,
        60676,
        54800,
    ]
    assert np.linalg.norm(read("horizons_relative_tp.txt").state[0, :3]) == pytest.approx(
        1.7148229568, abs=1e-10
    )
    assert [perihelion("mpc_comet_query.json"), perihelion("cometels.json")] == pytest.approx(
        [0.0128562, 1.272986], rel=1e-9
    )
    assert (read("comet_law_by_pdes.csv").law[0], read("barycentric_elements.csv").origin) == (
        "water-ice",
        "ssb",
    )
    assert not messages
    for name, note in ("epoch_not_available.csv", "'n/a'"), ("sbdb_rounded.json", "full-prec=true"):
        read(name)
        assert note in messages.pop()


def test_one_set_of_radar_in_three_formats(shared):
    first, *others = (
        read_observations(shared / f"data/astrometry/4179_toutatis_radar.{suffix}").radar
        for suffix in ("obs", "psv", "xml")
    )
    for other in others:
        ours, theirs = (
            one[np.lexsort([one.doppler, one.jd_utc])].to_dict() for one in (first, other)
        )
        for key in ours.keys() - {"line"}:
            if ours[key].dtype.kind == "f":
                np.testing.assert_allclose(ours[key], theirs[key], rtol=1e-15, err_msg=key)
            else:
                np.testing.assert_array_equal(ours[key], theirs[key], key)
    both = read_observations(
        *sorted((shared / "data/radar").glob("99942_radar*")), report=lambda _: None
    ).radar
    assert (len(both), both.doppler.sum()) == (50, 30)


def test_neoccs_apophis_has_its_stated_sigmas(shared):
    orbits = read_orbits(shared / "data/radar/99942_neocc.ke1")
    r, v = orbits.state[0].reshape(2, 3)
    a = 1 / (2 / np.linalg.norm(r) - v @ v / GM_SUN)
    gradient = 2 * a**2 * np.concatenate([r / np.linalg.norm(r) ** 3, v / GM_SUN])
    variances = gradient @ orbits.covariance[0, :6, :6] @ gradient, orbits.covariance[0, 7, 7]
    np.testing.assert_allclose(np.sqrt(variances), [1.36838e-10, 2.32321e-16], rtol=1e-5)


def test_the_mpcs_own_lines_are_written_again(shared, tmp_path):
    for name, write, fields in (
        ("mpcorb_nea_2019.dat", write_mpcorb, [slice(0, 7), slice(20, 79), slice(92, 103)]),
        ("CometEls.txt", write_comet_els, [slice(0, 79), slice(90, 158)]),
    ):
        write(tmp_path / name, read_orbits(shared / "data/catalogs" / name))
        given, written = (
            (folder / name).read_text().splitlines()
            for folder in (shared / "data/catalogs", tmp_path)
        )
        for theirs, ours in zip(given, written, strict=True):
            if theirs[78] != " ":  # a poor orbit has fewer decimals
                assert [ours[field] for field in fields] == [theirs[field] for field in fields]
