import dataclasses
import functools
import pickle

import jax
import numpy as np
import optax
import pytest

import jorbit
from jorbit import InputError, Status
from jorbit.constants import ARCSEC
from jorbit.fitting.astrometry import procedure, solver, tile_programs
from jorbit.formats import write_mpc80
from jorbit.sky.debiasing import catalog_bias
from tests.support.workloads import mahalanobis

EPOCH = 2_460_000.5


def fit(observations, **options):
    return jorbit.fit_astrometry(observations, dynamics="two-body", **options)


def test_a_fit_tells_of_each_observation_prints_briefly_and_pickles(arc_of):
    truth, seen = arc_of()
    seen.dec[4] += 30 * ARCSEC
    [found] = fit(seen, epoch=EPOCH)
    assert found.status == Status.CONVERGED
    assert mahalanobis(found.state - truth, found.covariance) < 22.5
    table = found.table()
    assert table["line"][~table["used"]].tolist() == [5]
    assert table["dec_residual_arcsec"][4] == pytest.approx(30, abs=1.5)
    np.testing.assert_allclose(table["ra_sigma_arcsec"], 0.31, atol=0.01)
    assert "converged\n  20 of 21 observations" in repr(found)
    assert len(repr(found)) < 200
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(copy.cloud(5), found.cloud(5))
    assert copy.orbits.force_model().dynamics == "two-body"


def test_a_path_is_read_and_a_repeated_observation_counts_once(arc_of, tmp_path):
    seen = arc_of(name="SIM1")[1]
    write_mpc80(tmp_path / "arc.obs", seen)
    [read], [twice] = (
        fit(one, epoch=EPOCH)
        for one in (tmp_path / "arc.obs", jorbit.Observations.join([seen, seen]))
    )
    assert len(read.used) == len(twice.used) == len(seen)
    assert mahalanobis(read.state - twice.state, twice.covariance) < 22.5


def test_a_catalogues_bias_is_taken_out(arc_of):
    seen = dataclasses.replace(arc_of()[1], catalog=np.full(21, "a"))
    east, north = catalog_bias(seen.catalog, seen.ra, seen.dec, seen.jd_utc).T
    biased = dataclasses.replace(seen, ra=seen.ra + east / np.cos(seen.dec), dec=seen.dec + north)
    [clean], [corrected] = fit(dataclasses.replace(seen, debiased=np.ones(21, bool))), fit(biased)
    assert abs(corrected.bias).max() > 0.1 * ARCSEC
    np.testing.assert_allclose(corrected.residuals, clean.residuals, atol=1e-3 * ARCSEC)


def test_the_error_model_can_be_replaced(arc_of):
    seen, independent = arc_of()[1], jorbit.ErrorModel.independent()

    def doubled(observations):
        errors = independent(observations)
        return errors._replace(independent=4 * errors.independent)

    [plain], [loose] = fit(seen, error_model="independent"), fit(seen, error_model=doubled)
    assert plain.chi_square == pytest.approx(np.sum((plain.residuals / seen.sigma) ** 2), rel=1e-6)
    assert loose.chi_square == pytest.approx(plain.chi_square / 4, rel=1e-5)


@pytest.mark.parametrize(
    "nights", [(-15, -10, -4, 0, 5, 9, 15), (-1, 0, 2), (-90, -60, -20, 0, 9, 20, 50, 100)]
)
def test_a_parabola(arc_of, nights):
    truth, seen = arc_of(1.0, nights)
    [held], [free] = fit(seen, parabolic=True, epoch=EPOCH), fit(seen, epoch=EPOCH)
    assert held.status == Status.CONVERGED
    assert held.elements.e == pytest.approx(1, abs=1e-10)
    assert held.dof == free.dof + 1
    assert free.chi_square - 1e-3 < held.chi_square < free.chi_square + 11
    assert np.all(abs(held.state - truth) < 4 * np.sqrt(np.diag(held.covariance)))


def test_a_guess_spares_the_search_and_a_wrong_one_does_no_harm(arc_of, monkeypatch):
    truth, seen = arc_of(nights=(-400, -15, -10, -4, 0, 5, 9, 15, 300), name="433")
    [searched] = fit(seen)
    [misled] = fit(seen, guess=jorbit.Orbits("other", EPOCH, truth * [-2, 1, 1, 1, 0.3, 1]))
    monkeypatch.setattr(procedure, "first_orbits", None)
    [guessed] = fit(
        seen,
        guess=jorbit.Orbits(["(1) Ceres", "(433) Eros"], EPOCH, [2 * truth, truth * (1 + 1e-6)]),
    )
    [again] = fit(seen, guess=[searched])
    for other in misled, guessed, again:
        assert other.epoch == searched.epoch
        assert mahalanobis(other.state - searched.state, searched.covariance) < 1e-4


def test_one_objects_trouble_spoils_no_other(arc_of):
    def broken_for_b(observations):
        errors = jorbit.ErrorModel()(observations)
        errors.independent[observations.name == "b"] = np.nan
        return errors

    parts = [arc_of(name="a")[1], arc_of(nights=(0, 5, 9), name="b")[1]]
    parts += [arc_of(name="c")[1][:1], *(arc_of(name=name)[1] for name in "def")]
    found = fit(jorbit.Observations.join(parts), error_model=broken_for_b)
    assert [one.status for one in found] == [0, Status.NOT_CONVERGED, Status.INVALID_INPUT, 0, 0, 0]
    [alone] = fit(parts[0])
    np.testing.assert_allclose(found[0].state, alone.state, rtol=1e-10)
    assert "invalid input" in repr(found[2])
    assert len(found[2].table()["line"]) == 1


def test_the_default_steps_come_from_the_optax_transformation(arc_of, monkeypatch):
    """With the updates of `levenberg_marquardt` set to zero, a default fit cannot leave its start."""
    seen = arc_of()[1]
    [usual] = fit(seen)
    frozen = optax.chain(jorbit.levenberg_marquardt(), optax.set_to_zero())
    monkeypatch.setattr(tile_programs, "default_optimizer", lambda: frozen)

    @functools.cache
    def traced_anew(program, wide):
        return jax.jit(
            lambda *args, optimizer: program(*args, optimizer=optimizer),
            static_argnames="optimizer",
        )

    monkeypatch.setattr(solver, "_lanewise", traced_anew)
    [stuck] = fit(seen)
    assert usual.converged and usual.steps < 10
    assert not stuck.converged and stuck.chi_square > 2 * usual.chi_square


def test_a_long_arc_among_short_ones_is_fitted_as_it_is_alone(arc_of):
    parts = [arc_of(name=f"short {k}", seed=k)[1] for k in range(40)]
    parts.insert(7, arc_of(nights=np.arange(-40, 40, 0.5), name="long")[1])
    together = fit(jorbit.Observations.join(parts))
    for k in 0, 7, 40:
        [alone] = fit(parts[k])
        assert together[k].status == Status.CONVERGED
        assert mahalanobis(together[k].state - alone.state, alone.covariance) < 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error_model": "exact"}, "'calibrated', 'independent' or an ErrorModel"),
        ({"error_model": lambda observations: None}, "must return Errors"),
        ({"law": "water-ice"}, "go with dynamics='planets'"),
        ({"nongravitational": ["A1"]}, "only with the planets"),
        ({"guess": np.ones(6)}, "table of orbits"),
        ({"guess": jorbit.Orbits(["a", "b"], EPOCH, np.ones(6))}, "No orbit of the guess"),
    ],
)
def test_a_mistaken_argument_is_named(arc_of, options, message):
    with pytest.raises(InputError, match=message):
        fit(arc_of()[1], **options)


def test_soho(shared):
    [real], [simulated] = (
        fit(shared / "cases" / "inputs" / f"soho_{name}.obs") for name in ("real", "simulated")
    )
    assert (real.status, simulated.status) == (Status.UNDETERMINED, Status.CONVERGED)
    assert jorbit.Cometary.from_state(real.cloud(), real.epoch, jorbit.GM_SUN).q.min() < 0.02
    assert simulated.elements.q == pytest.approx(0.049, abs=0.001)
    assert np.degrees(simulated.elements.i) == pytest.approx(26.6, abs=0.2)
