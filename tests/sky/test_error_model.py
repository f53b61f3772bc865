import dataclasses
import pickle

import numpy as np
import pytest

import jorbit
from jorbit import ErrorModel, InputError
from jorbit.constants import ARCSEC, DAY_S
from jorbit.sky.whitening import relabelled, row_weights, whitening

TODAY = 2_460_000.7


def table(days, site="G96", name="x", rate=1e-3, **columns):
    days = np.asarray(days, float)
    return jorbit.Observations(name, TODAY + days, 1 + rate * days, 0.0, site, **columns)


def mixed_table(seed):
    rng = np.random.default_rng(seed)
    days = rng.choice([0, 1, 2, 40, 290, 310, 700, -7000], 60) + rng.uniform(0, 0.2, 60)
    sigma = np.where(rng.random((60, 1)) < 0.5, rng.uniform(0.05, 1, (60, 2)), np.nan) * ARCSEC
    return table(
        days,
        rng.choice(["G96", "F51", "Z99"], 60),
        rng.choice(["x", "67P"], 60),
        sigma=sigma,
        correlation=np.where(sigma[:, 0] > 0, rng.uniform(-0.9, 0.9, 60), np.nan),
        catalog=rng.choice(["", "V", "o"], 60),
        clock_sigma=rng.choice([np.nan, 100 / DAY_S], 60),
    )


@pytest.mark.parametrize("seed", range(3))
def test_whitening_agrees_with_the_dense_covariance(seed):
    errors, used = ErrorModel()(mixed_table(seed)), np.random.default_rng(seed).random(60) < 0.8
    weight = row_weights(errors.independent) * used[:, None, None]
    whiten, sharing = whitening(weight, relabelled(errors.shared, np.zeros(60, int)))
    log_determinant = float(sharing) + np.linalg.slogdet(errors.independent[used])[1].sum()
    matrix = np.asarray(whiten(np.eye(120).reshape(60, 2, 120))).reshape(120, 120)
    kept = np.repeat(used, 2)
    np.testing.assert_allclose(matrix @ errors.matrix() @ matrix.T, np.diag(kept), atol=1e-9)
    assert log_determinant == pytest.approx(
        np.linalg.slogdet(errors.matrix()[kept][:, kept])[1], abs=1e-8
    )
    np.testing.assert_allclose(np.diag(errors.matrix()), errors.sigmas.ravel() ** 2)


def test_errors_are_shared_within_a_night_a_season_and_a_catalogue():
    sites, names = ["G96"] * 3 + ["703", "G96", "G96"], ["x"] * 5 + ["y"]
    matrix = ErrorModel()(table([0, 0.02, 5, 5, 500, 0], sites, names)).matrix()
    own, night, season, catalogue, next_year, other_object = matrix[1, 1::2]
    assert own > night > season > catalogue > 0
    assert next_year == other_object == 0


def test_a_long_run_shares_more_within_minutes_than_within_hours():
    matrix = ErrorModel()(table(np.arange(12) / 96)).matrix()
    assert matrix[1, 3] > 1.3 * matrix[1, 5] > 0


def test_the_sigma_follows_site_era_and_technique():
    days, sites = (
        [0, 0, 0, -45_000, -12_000, 0, 0],
        ["F51", "703", "Z99", "Z99", "691", "249", "C49"],
    )
    seen = table(days, sites, rate=0, technique=["CCD"] * 4 + ["PHO", "", ""])
    panstarrs, catalina, unknown, old, plate, soho, stereo = (
        ErrorModel().default_sigma(seen) / ARCSEC
    )
    assert panstarrs < 0.15 < unknown < catalina < 1 < plate < old < 10 < soho < stereo
    assert ErrorModel(sites_arcsec={"F51": 2.0}).default_sigma(seen)[0] == pytest.approx(2 * ARCSEC)


def test_a_files_sigmas_get_a_floor_unless_they_are_taken_as_independent():
    seen = table(
        [0, 0.01, 1],
        rate=1,
        sigma=np.array([0.002, 0.003]) * ARCSEC,
        correlation=0.5,
        time_rounding=1e-5,
    )
    assert ErrorModel()(seen).sigmas.min() > 0.05 * ARCSEC
    expected = np.kron(np.eye(3), [[4, 3], [3, 9]]) * (ARCSEC / 1000) ** 2
    np.testing.assert_allclose(ErrorModel.independent()(seen).matrix(), expected, atol=1e-30)


def test_a_timing_error_lies_along_the_motion():
    rate, seconds = 6 * ARCSEC * DAY_S, np.array([2, 0, 0, 0]) / DAY_S
    columns = {
        "time_sigma": seconds,
        "clock_sigma": 2.5 * seconds,
        "time_rounding": [0, 1e-5, 0, 0],
    }
    seen = table([0, 0.001, 0.002, 0.003], rate=rate, sigma=0.1 * ARCSEC, **columns)
    east, north = ErrorModel()(seen).sigmas.T / ARCSEC
    np.testing.assert_allclose(east[:2], [6 * np.hypot(2, 5), 6 * 0.864 / np.sqrt(12)], rtol=0.01)
    assert max(*east[2:], *north) < 0.13


def test_the_timing_case(shared):
    seen = jorbit.read_observations(shared / "cases" / "inputs" / "timing_errors.psv")
    for model in ErrorModel(), ErrorModel.independent():
        errors = model(seen)
        assert errors.sigmas[0, 0] == pytest.approx(6 * np.hypot(2, 5) * ARCSEC, rel=0.01)
        assert errors.sigmas[0, 1] < 0.13 * ARCSEC
        assert np.linalg.eigvalsh(errors.covariance[2])[0] ** 0.5 == pytest.approx(
            1.04e-3 * ARCSEC, rel=0.005
        )


def test_a_survey_that_names_no_catalogue_is_corrected_for_its_usual_one():
    in_2004 = [-6900.0]
    presumed = ErrorModel()(table(in_2004, "704"))
    named = ErrorModel()(table(in_2004, "704", catalog=np.array(["c"])))
    assert abs(named.bias).max() > 0.05 * ARCSEC
    np.testing.assert_array_equal(presumed.bias, named.bias)
    assert (presumed.sigmas > named.sigmas).all()
    untouched = [
        ErrorModel()(table(in_2004, "Z99")),
        ErrorModel()(table([0], "704")),
        ErrorModel()(table(in_2004, "704", catalog=np.array(["V"]))),
        ErrorModel()(table(in_2004, "704", sigma=np.full((1, 2), ARCSEC))),
        ErrorModel(debias=False)(table(in_2004, "704")),
        ErrorModel.independent()(table(in_2004, "704")),
    ]
    assert not any(errors.bias.any() for errors in untouched)


def test_ztfs_nights_share_an_error_along_the_motion():
    def between_nights(site, model, rate=1e-3, **columns):
        seen = table([0, 9], site, rate=rate, sigma=np.full((2, 2), 0.1 * ARCSEC), **columns)
        return np.diag(model(seen).matrix()[:2, 2:])

    def extra(model, **options):
        return np.sqrt(
            between_nights("I41", model, **options) - between_nights("G96", model, **options)
        )

    np.testing.assert_allclose(extra(ErrorModel()), [15 * 1e-3 / DAY_S, 0], rtol=1e-3)
    np.testing.assert_allclose(extra(ErrorModel(), rate=0.1), [0.6 * ARCSEC, 0], rtol=1e-3)
    assert not extra(ErrorModel(), clock_sigma=np.full(2, 1 / DAY_S)).any()
    assert not extra(ErrorModel.independent()).any()


def test_gaias_interim_catalogues_count_as_gaias():
    def matrix(catalogs):
        return ErrorModel()(table([0, 1, 2], catalog=np.array(catalogs))).matrix()

    np.testing.assert_array_equal(matrix(["V", "3", "6"]), matrix(["V", "V", "V"]))


def test_comets_are_trusted_less():
    comet, interstellar, asteroid = ErrorModel()(
        table([0, 0, 0], name=["67P", "3I", "433"])
    ).sigmas[:, 0]
    assert interstellar == comet
    assert comet > 3 * asteroid


def test_only_a_known_catalogue_is_debiased_and_only_once():
    seen = table(np.arange(4), catalog=["c", "c", "V", ""], debiased=[False, True, False, False])
    np.testing.assert_array_equal(ErrorModel()(seen).bias.any(1), [True, False, False, False])
    assert not ErrorModel(debias=False)(seen).bias.any()


def test_a_model_is_checked_and_can_be_pickled():
    assert pickle.loads(pickle.dumps(ErrorModel(night=0.1))) == dataclasses.replace(
        ErrorModel(), night=0.1
    )
    for wrong in (
        {"night": -1},
        {"sites_arcsec": {"G96": 0}},
        {"floor_arcsec": np.nan},
        {"clock_s": "1 s"},
    ):
        with pytest.raises(InputError, match=next(iter(wrong))):
            ErrorModel(**wrong)
