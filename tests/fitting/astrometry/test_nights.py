from types import SimpleNamespace

import numpy as np
import pytest

import jorbit
from jorbit.constants import ARCSEC
from jorbit.fitting.astrometry.nights import variance_between_nights
from jorbit.runtime.segments import Segments


def factor(model, offsets, scatter):
    """Return the factor for ten simulated nights of four rows, and the one by dense algebra."""
    rng = np.random.default_rng(0)
    night = np.repeat(np.arange(10), 4)
    dates = 2_460_000.7 + 3 * night + np.tile(np.arange(4), 10) / 100
    errors = model(jorbit.Observations("x", dates, 1.0, 0.0, "G96"))
    residuals = ARCSEC * (
        offsets * rng.normal(size=(10, 2))[night] + scatter * rng.normal(size=(40, 2))
    )
    chi_square = residuals.ravel() @ np.linalg.solve(errors.matrix(), residuals.ravel())
    arcs = SimpleNamespace(
        table=SimpleNamespace(errors=errors), rows=np.arange(40), segments=Segments(np.array([40]))
    )
    orbits = SimpleNamespace(
        arcs=arcs,
        used=np.ones(40, bool),
        residuals=residuals,
        chi_square=np.array([chi_square]),
        dof=np.array([74]),
    )
    mean = np.kron(np.kron(np.eye(10), np.full(4, 0.25)), np.eye(2))
    means = mean @ residuals.ravel()
    of_means = means @ np.linalg.solve(mean @ errors.matrix() @ mean.T, means)
    return variance_between_nights(orbits)[0], (of_means + 4) / (20 - 6 + 4), chi_square / 74


def test_nights_that_disagree_count_though_each_is_tight():
    found, expected, reduced_chi_square = factor(jorbit.ErrorModel(), offsets=0.25, scatter=0.05)
    assert reduced_chi_square < 1 < 2 < found
    assert found == pytest.approx(expected, rel=1e-3)


def test_scatter_within_nights_and_independent_errors_add_nothing():
    assert factor(jorbit.ErrorModel(), offsets=0.0, scatter=0.15)[0] == 1
    assert factor(jorbit.ErrorModel.independent(), offsets=0.25, scatter=0.05)[0] == 1
