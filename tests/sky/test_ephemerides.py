import dataclasses
import pickle
import types

import erfa
import jax
import numpy as np
import pytest
import spiceypy

import jorbit
from jorbit.constants import ARCSEC, AU_KM, DAY_S, GM_SUN
from jorbit.de440 import body_state
from jorbit.errors import InputError
from jorbit.frames import to_equatorial
from jorbit.records.forces import ForceModel
from jorbit.records.orbits import Orbits
from jorbit.sky.conic_grids import ConicGrid
from jorbit.sky.ephemerides import ephemeris
from jorbit.status import Status
from jorbit.timescales import utc_to_tdb
from tests.dynamics.cases import EPOCH, MAIN_BELT
from tests.sky import horizons

DATES = EPOCH + np.array([10.0, 200])


def table_of(states, epoch=EPOCH, **columns):
    n = len(states)
    return Orbits(
        np.arange(n).astype(str), np.full(n, epoch), np.array(states), np.full(n, GM_SUN), **columns
    )


@pytest.fixture(scope="module")
def compared(shared):
    """Horizons' table, and ours from each of its states at that state's own time."""
    table, rows = horizons.load(shared), []
    for k in range(horizons.OBJECTS):
        orbits = table_of(
            table.state[k], table.jd_tdb[k], absolute_magnitude=table["H"][k], slope=table["G"][k]
        )
        found = ephemeris(orbits, table.site[k], table.jd_utc[k])
        rows.append([np.diagonal(column) for column in found[:-1]])
    return table, type(found)(*np.swapaxes(rows, 0, 1), status=None)


def test_horizons_positions_and_distances(compared):
    table, found = compared
    assert table.miss(found.ra, found.dec).max() < horizons.MAS
    np.testing.assert_allclose(found.distance, table["delta"], rtol=0, atol=0.05 / AU_KM)
    # The Sun's motion is taken as uniform over the light time, which is hours for the most distant objects.
    np.testing.assert_allclose(found.sun_distance, table["r"], rtol=3e-11, atol=0.05 / AU_KM)
    # Horizons leaves out the change of the light time, a part in 10,000 of the object's speed.
    np.testing.assert_allclose(found.distance_rate * AU_KM / DAY_S, table["delta_rate"], atol=0.01)


def test_horizons_angles_and_magnitudes(compared):
    table, found = compared
    # Horizons' angles include aberration, up to 21″ for each of two directions.
    np.testing.assert_allclose(np.degrees(found.elongation), table["elong"], atol=0.012)
    np.testing.assert_allclose(np.degrees(found.phase), table["alpha_true"], atol=0.012)
    # Horizons gives fewer digits beyond the phase angles to which the law was fitted.
    fitted = table["alpha_true"] < 90
    np.testing.assert_allclose(found.magnitude[fitted], table["V"][fitted], atol=0.002)
    np.testing.assert_allclose(found.magnitude, table["V"], atol=0.5)


def test_horizons_rates(compared):
    """Horizons' rates are of the apparent place, on the equator of date."""
    table, found = compared

    def axes(ra, dec):
        return erfa.s2c(ra + np.pi / 2, 0.0), erfa.s2c(ra, dec + np.pi / 2)

    east, north = axes(found.ra, found.dec)
    motion = found.ra_rate[..., None] * east + found.dec_rate[..., None] * north
    motion = erfa.rxp(erfa.pnm00b(table.jd_tdb, 0.0), motion) / ARCSEC / 24
    expected = np.stack([table["RA_rate"], table["DEC_rate"]])
    rates = (
        np.array(axes(np.radians(table["RA_app"]), np.radians(table["DEC_app"]))) * motion
    ).sum(-1)
    # Aberration changes by 0.09″ an hour, and scales the motion by a part in 10,000.
    assert (np.hypot(*(rates - expected)) < 0.1 + 2e-4 * np.hypot(*expected)).all()


def test_rates_are_those_of_the_astrometric_place():
    h = 2.0**-9
    found = ephemeris(table_of([MAIN_BELT]), "X05", EPOCH + np.array([-h, 0, h]))
    for name, scale in [("ra", np.cos(found.dec[0, 1])), ("dec", 1), ("distance", 1)]:
        before, _, after = getattr(found, name)[0]
        assert getattr(found, f"{name}_rate")[0, 1] == pytest.approx(
            scale * (after - before) / (2 * h), rel=2e-6
        )


def test_horizons_with_the_planets_that_the_orbit_records(shared):
    table, k = horizons.load(shared), 1
    orbits = table_of([table.state[k, 45]], table.jd_tdb[k, 45], dynamics="planets")
    for dynamics, low, high in [(None, 0, 1), ("two-body", 100, np.inf)]:
        found = ephemeris(orbits, table.site[k], table.jd_utc[k], dynamics=dynamics)
        assert low < table.miss(found.ra[0], found.dec[0], k).max() / horizons.MAS < high


@pytest.mark.parametrize(
    ("dynamics", "size"), [("two-body", 6), pytest.param("planets", 9, marks=pytest.mark.slow)]
)
def test_the_error_ellipse_matches_neighbouring_orbits(dynamics, size):
    root = np.random.default_rng(0).normal(size=(9, 9)) * np.repeat([1e-6, 1e-8, 1e-10], 3)
    root[:, size:] = 0
    x = np.concatenate([MAIN_BELT, np.zeros(3)]) + np.vstack([np.zeros((3, 9)), root, -root])
    covariance = np.full((len(x), 9, 9), np.nan)
    covariance[0], covariance[1, :6, :6] = root.T @ root, (root.T @ root)[:6, :6]
    orbits = table_of(x[:, :6], covariance=covariance, nongravitational=x[:, 6:])
    found = ephemeris(orbits, "X05", DATES, dynamics=dynamics)

    assert np.isfinite(found.sigma_major[:2]).all() and np.isnan(found.sigma_major[2:]).all()
    for t in range(len(DATES)):
        offsets = np.stack([found.dec[3:, t], found.ra[3:, t] * np.cos(found.dec[0, t])], axis=1)
        _, sigmas, directions = np.linalg.svd((offsets[:9] - offsets[9:]) / 2)
        np.testing.assert_allclose(
            [found.sigma_major[0, t], found.sigma_minor[0, t]], sigmas, rtol=1e-5
        )
        angle = np.arctan2(directions[0, 1], directions[0, 0]) % np.pi
        assert found.position_angle[0, t] == pytest.approx(angle, abs=1e-5)


def test_frames_and_origins():
    root = np.random.default_rng(0).normal(size=(6, 6)) * 1e-7
    turned = to_equatorial(root)
    plain = table_of([MAIN_BELT], covariance=(root.T @ root)[None])
    equatorial = table_of(
        [to_equatorial(MAIN_BELT)], covariance=(turned.T @ turned)[None], frame="equatorial"
    )
    np.testing.assert_allclose(
        ephemeris(equatorial, "X05", DATES)[:-1], ephemeris(plain, "X05", DATES)[:-1], rtol=1e-8
    )

    barycentric = table_of([MAIN_BELT - body_state("ssb", EPOCH)], origin="ssb")
    dates = EPOCH + np.linspace(0, 0.01, 90)
    for dynamics in ("two-body", "planets"):
        a, b = (
            ephemeris(o, "X05", dates, dynamics=dynamics).ra
            for o in (barycentric, table_of([MAIN_BELT]))
        )
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-10)


def test_a_catalogue_with_a_bad_row_and_missing_magnitudes():
    states = MAIN_BELT * np.random.default_rng(0).uniform(0.9, 1.1, (3000, 6))
    states[5] = np.nan
    orbits = table_of(states, absolute_magnitude=np.where(np.arange(3000) == 7, np.nan, 15.0))
    found = ephemeris(orbits, "500", DATES)
    assert np.flatnonzero(found.status).tolist() == [5] and found.status[5] == Status.INVALID_INPUT
    assert np.flatnonzero(np.isnan(found.magnitude[:, 0])).tolist() == [5, 7]
    last = ephemeris(dataclasses.replace(orbits[2999], slope=np.array([0.15])), "500", DATES)
    np.testing.assert_allclose(np.array(found[:-1])[:, -1:], last[:-1], rtol=1e-12)
    assert ephemeris(orbits[:0], "500", DATES).ra.shape == (0, 2)
    with pytest.raises(InputError, match="'two-body' or 'planets'"):
        ephemeris(orbits, "500", DATES, dynamics="kepler")


@pytest.mark.slow
def test_a_large_grid_is_the_small_ones_and_what_observe_gives():
    states = MAIN_BELT[None] * np.random.default_rng(0).uniform(0.9, 1.1, (1001, 6))
    orbits, dates = (
        table_of(states, absolute_magnitude=np.linspace(10, 20, 1001)),
        EPOCH + np.arange(203.0),
    )
    found = ephemeris(orbits, "X05", dates)
    np.testing.assert_allclose(
        np.array(found[:-1])[:, ::100],
        ephemeris(orbits[::100], "X05", dates)[:-1],
        rtol=1e-9,
        atol=1e-13,
    )
    np.testing.assert_allclose(
        found[:2], jorbit.observe(states, EPOCH, jorbit.observer("X05", dates)), rtol=0, atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "m", "origin"), [(701, 301, "sun"), (3, 70_001, "sun"), (23_000, 9, "earth")]
)
def test_a_large_grid_is_unchanged_by_reading_it_late(n, m, origin):
    rng = np.random.default_rng(0)
    start = MAIN_BELT if origin == "sun" else np.array([1e-3, 0, 0, 0, 8e-4, 3e-4])
    orbits = table_of(
        start * rng.uniform(0.9, 1.1, (n, 6)),
        absolute_magnitude=rng.uniform(10, 20, n),
        comet_magnitude=rng.uniform(5, 15, (n, 2)),
    )
    if origin == "earth":
        orbits = dataclasses.replace(orbits, origin=origin, mu=np.full(n, GM_SUN / 332_946))
    dates = EPOCH + np.linspace(0, 100, m)
    rows, times = np.array([0, n // 2, n - 1]), np.array([0, m // 2, m - 1])
    wanted = ephemeris(orbits[rows], "X05", dates[times], dynamics="two-body")
    found = ephemeris(orbits, "X05", dates, dynamics="two-body")
    for column in (
        orbits.state,
        orbits.mu,
        orbits.epoch,
        orbits.absolute_magnitude,
        orbits.comet_magnitude,
    ):
        column[:] = 1
    for name in found._fields[:-1]:
        np.testing.assert_allclose(
            getattr(found, name)[np.ix_(rows, times)],
            getattr(wanted, name),
            rtol=1e-7,
            err_msg=name,
        )


def test_a_large_grid_computes_only_what_is_read_and_is_still_a_tuple(monkeypatch):
    asked, columns = [], ConicGrid.columns
    monkeypatch.setattr(
        ConicGrid, "columns", lambda grid, names: asked.append(names) or columns(grid, names)
    )
    states = MAIN_BELT[None] * np.random.default_rng(0).uniform(0.99, 1.01, (1001, 6))
    found = ephemeris(table_of(states), "X05", EPOCH + np.arange(203.0))
    assert found.ra.shape == found.dec.shape == found.altitude.shape and not found.status.any()
    assert asked == [("ra", "dec", "distance")]

    fields = [getattr(found, name) for name in found._fields]
    assert len(asked) == 2 and all(type(field) is np.ndarray for field in fields)
    for view in (
        [*found],
        found[:],
        found + found[:0],
        found[:0] + found,
        found * 1,
        found._asdict().values(),
        found._replace(ra=found.ra),
        jax.tree.leaves(found),
        jax.tree.map(lambda column: column, found),
    ):
        assert all(seen is field for seen, field in zip(view, fields, strict=True))
    copied = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(copied.phase, found.phase)
    np.testing.assert_array_equal(copied.azimuth, found.azimuth)


@pytest.mark.parametrize(("n", "m"), [(4100, 1), (1400, 3), (50, 100), (3, 3000), (2, 4100)])
def test_every_shape_of_grid_gives_each_pair_its_own_orbit_and_time(n, m):
    states, dates = (
        MAIN_BELT[None] * np.random.default_rng(0).uniform(0.9, 1.1, (n, 6)),
        EPOCH + np.arange(m) / 100,
    )
    found, where = ephemeris(table_of(states), "X05", dates), jorbit.observer("X05", dates)
    for row in 0, n // 2, n - 1:
        moved = np.array(
            [spiceypy.prop2b(jorbit.GM_SUN, states[row], dt) for dt in where.jd_tdb - EPOCH]
        )
        # The light time changes the distance by a part in 10⁴.
        np.testing.assert_allclose(
            found.distance[row], np.linalg.norm(moved[:, :3] - where.position, axis=1), 2e-4
        )
        np.testing.assert_allclose(
            found.ra[row], ephemeris(table_of(states[[row]]), "X05", dates).ra[0], 1e-12
        )


def test_other_numbers_of_orbits_and_times_compile_nothing(caplog):
    def table(n, m):
        return ephemeris(
            table_of([MAIN_BELT] * n, covariance=np.tile(np.eye(6), (n, 1, 1))),
            "X05",
            EPOCH + np.arange(m),
        )

    table(1, 1)
    with jax.log_compiles():
        assert [table(n, m).altitude.shape for n, m in [(1, 21), (700, 1), (30, 200)]] == [
            (1, 21),
            (700, 1),
            (30, 200),
        ]
    assert caplog.messages == []


def test_a_comet_has_its_total_magnitude_unless_the_bare_body_is_brighter():
    laws = np.array([[5.5, 8], [5.5, 8], [25, 10], [np.nan, np.nan]])
    orbits = table_of(
        [MAIN_BELT] * 4, comet_magnitude=laws, absolute_magnitude=np.array([np.nan, 15, 15, 15])
    )
    found = ephemeris(orbits, "500", DATES)
    total = 5.5 + 5 * np.log10(found.distance[0]) + 8 * np.log10(found.sun_distance[0])
    np.testing.assert_allclose(
        found.magnitude, [total, total, found.magnitude[3], found.magnitude[3]]
    )
    assert np.isfinite(found.magnitude).all()


def test_a_fit_a_function_and_calendar_dates_are_taken():
    orbits = table_of([MAIN_BELT])
    expected = ephemeris(orbits, "500", 2460010.5).ra
    assert ephemeris(types.SimpleNamespace(orbits=orbits), 500, "2023-03-07").ra == expected
    own = ephemeris(
        orbits,
        "500",
        np.datetime64("2023-03-07"),
        dynamics=lambda x, _, dt: jorbit.propagate(x, dt, GM_SUN),
    )
    np.testing.assert_allclose(own.ra, expected, rtol=1e-13)
    for given, words in [
        (MAIN_BELT, "jorbit.observe"),
        (dataclasses.replace(orbits, dated=False), "clock of their own"),
    ]:
        with pytest.raises(InputError, match=words):
            ephemeris(given, "500", DATES)


@pytest.mark.slow
def test_each_row_moves_under_its_own_forces():
    pushed = {"nongravitational": (1e-7, 1e-7, 0.0)}
    models = [
        ForceModel(),
        ForceModel(terms=()),
        ForceModel(**pushed),
        ForceModel(**pushed, law="water-ice"),
    ]
    found = ephemeris(table_of([MAIN_BELT] * 4).with_force_models(models), "X05", DATES).ra
    for row, model in zip(found, models, strict=True):
        planets = jorbit.Planets.of(model, EPOCH, EPOCH + 201)
        np.testing.assert_allclose(
            row, ephemeris(table_of([MAIN_BELT]), "X05", DATES, dynamics=planets).ra[0], rtol=1e-13
        )
    assert np.diff(np.sort(found[:, 1])).min() > 1e-11


def test_a_satellite_in_km_and_seconds_is_seen_where_it_is():
    state = np.array([42_164.0, 0, 0, 0, 3.0747, 0])
    own = {"frame": "equatorial", "origin": "earth", "length_unit": "km", "time_unit": "s"}
    found = ephemeris(
        Orbits(["sat"], utc_to_tdb(EPOCH), state, 398_600.4418, **own),
        "500",
        EPOCH + np.array([0, 0.125]),
    )
    x, y, _ = np.asarray(jorbit.propagate(state, np.array([0, 10_800.0]), 398_600.4418))[:, :3].T
    # The light time turns an astrometric place by the speed over that of light.
    np.testing.assert_allclose(
        np.exp(1j * found.ra[0]), np.exp(1j * np.arctan2(y, x)), rtol=0, atol=25 * ARCSEC
    )
    np.testing.assert_allclose(found.distance[0] * AU_KM, np.hypot(x, y), rtol=1.2e-4)
