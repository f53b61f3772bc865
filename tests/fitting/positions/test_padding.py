import astropy.units as u
import jax
import numpy as np
import pytest
from astropy.time import Time

import jorbit

DAYS = np.linspace(0, 300, 64)
STATE = np.array([1.5, 0.2, 0.1, -0.002, 0.014, 0.001])


@pytest.fixture(scope="module")
def positions():
    exact = np.asarray(jorbit.propagate(STATE, DAYS, jorbit.GM_SUN))[:, :3]
    return exact + 1e-6 * np.random.default_rng(0).normal(size=exact.shape)


def test_5_to_64_positions_share_one_program_and_the_padding_leaves_no_trace(positions):
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jorbit.fit_positions(DAYS, positions, jorbit.GM_SUN, sigma=1e-6, epoch=0.0)
    given = [jax.device_put((DAYS[:count], positions[:count])) for count in (5, 21, 63)]
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fits = [
            jorbit.fit_positions(*data, jorbit.GM_SUN, sigma=np.full(len(data[0]), 1e-6), epoch=0)
            for data in given
        ]
        assert events == []
        jax.jit(lambda x: x)(1)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    for fit, (days, _) in zip(fits, given, strict=True):
        assert isinstance(fit.state, jax.Array) and fit.residuals.shape == (len(days), 3)
        assert (fit.status, fit.dof, np.sum(np.asarray(fit.used))) == (
            0,
            3 * len(days) - 6,
            len(days),
        )
        assert fit.chi_square == pytest.approx(
            np.sum((np.asarray(fit.residuals) / 1e-6) ** 2), rel=1e-3
        )
        assert np.all(abs(np.asarray(fit.state) - STATE) < 4 * np.sqrt(np.diag(fit.covariance)))


@pytest.mark.filterwarnings("error::UserWarning")
def test_dates_and_lengths_are_converted(positions):
    dates = Time(2_460_000.5, DAYS, format="jd", scale="tdb")
    given = jorbit.fit_positions(
        dates.tt, (positions * u.au).to("km"), jorbit.GM_SUN, sigma=150 * u.km, epoch=dates[0]
    )
    plain = jorbit.fit_positions(
        DAYS, positions, jorbit.GM_SUN, sigma=150 / jorbit.AU_KM, epoch=0.0
    )
    assert given.epoch == 2_460_000.5
    np.testing.assert_allclose(given.state, plain.state, rtol=0, atol=1e-10)
    np.testing.assert_allclose(given.covariance, plain.covariance, rtol=1e-5)


def test_kilometres_taken_for_au_give_no_good_fit():
    seconds = np.arange(8.0)
    positions = jorbit.propagate(np.array([7000, 0, 0, 0, 7.5, 1]), seconds, 398_600.4)[:, :3]
    assert (
        jorbit.fit_positions(seconds, positions, 398_600.4).status.message
        == "The solution converged."
    )
    fit = jorbit.fit_positions(seconds, positions, jorbit.GM_SUN)
    assert fit.status == jorbit.Status.UNPHYSICAL and not fit.good


def test_a_straight_line_prints_no_angles():
    times = np.arange(8.0) / 10
    positions = jorbit.propagate(np.array([0.6, 0, 0.8, 0.6, 0, 0.8]), times, 1.0)[:, :3]
    kind, axis, time, direction = str(jorbit.fit_positions(times, positions, 1.0)).splitlines()[2:]
    assert kind.strip() == "rectilinear ellipse"
    assert float(axis.split()[1]) == pytest.approx(1)
    assert float(time.split()[1]) == pytest.approx(1 - np.pi / 2)
    assert direction.startswith("  along (0.6, ")
