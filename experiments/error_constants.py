"""Fit the constants of `ErrorModel` to the residuals of real orbits.

Each orbit is fitted once and then taken as linear. The sigmas of the sites follow from the whitened
residuals, and the shared errors maximise the likelihood that is left once the orbits are projected
out (restricted likelihood).
"""

import dataclasses
import json
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

import jorbit
from experiments.harness import print_table, read_settings
from experiments.real_data import read
from jorbit.constants import J2000
from jorbit.fitting.astrometry.measurement import conic_offsets
from jorbit.fitting.astrometry.motion import move
from jorbit.fitting.astrometry.prepared import prepare
from jorbit.sky.apparitions import labels
from jorbit.sky.error_model import SITE_FILE, ErrorModel
from jorbit.sky.whitening import Shared, relabelled, row_weights, whitening

FIRST_YEAR, LAST_YEAR, BIN = 1990, 2020, 5
# A site's own scatter gets half the say once it has this many observations; and so does that of
# five of its years.
HALF_SAY = 10
# A site needs this many, of this many objects, to be listed: one bright object says little of the
# next.
LEAST_ROWS, LEAST_OBJECTS = 20, 3
OUTLIER = 14.0  # the fit's own limit
# The oldest catalogues' errors have long tails, and the orbits absorb a part of them, so the most
# likely value leaves 12% of those apparitions outside the 95% ellipsoid. This factor on it was
# chosen on the main-belt objects.
OLD_CATALOG_MARGIN = 1.25
# Small sites differ by a factor of two either way, and too small a sigma costs more than too large
# a one.
UNKNOWN_SITE_MARGIN = 1.4
CREDIT = (
    "Sigmas in arcseconds, from each year on, fitted by experiments/error_constants.py to the residuals of astrometry "
    "by the observers, distributed by the Minor Planet Center."
)
START = ErrorModel(
    eras_arcsec={1800: 10.0, 1890: 4.0, 1950: 2.0, 1990: 0.7, 2000: 0.5, 2010: 0.35},
    catalog_arcsec={1990: 0.25, 2010: 0.1, 2015: 0.06, 2019: 0.02},
    **{
        "night": 0.5,
        "season": 0.35,
        "stated_sharing": 0.6,
        "time_s": 0.3,
        "clock_s": 0.5,
        "coma_arcsec": 2.0,
    },
)


class Linear(NamedTuple):
    """Observations, with the slopes of their residuals in six or nine unknowns and then the residuals."""

    observations: jorbit.Observations
    columns: np.ndarray
    used: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Linear":
        return Linear(self.observations[rows], self.columns[..., rows], self.used[rows])


def linearise(fits: Sequence) -> Linear:
    """Return the observations of the fits that converged, each linear about its own orbit."""
    columns, fits = [], [fit for fit in fits if fit.status == jorbit.Status.CONVERGED]
    for fit in fits:
        # A presumed catalogue may be wrong, so the constants must hold without its correction.
        table = prepare(fit.observations, ErrorModel(catalog_arcsec=0.0)(fit.observations))
        unknowns = np.array([*fit.state, *fit.parameters.values()])
        path = move(
            fit.dynamics, tuple(fit.parameters), unknowns[None], fit.epoch[None], table.times[None]
        )
        rows = np.arange(len(fit.used))
        local = np.asarray(
            conic_offsets(path.states[0], np.zeros(len(rows)), table.sightlines(rows))
        )
        columns.append(np.concatenate([local[..., :6] @ path.jacobian[0], local[..., 6:]], -1).T)
    tables, used = [fit.observations for fit in fits], np.concatenate([fit.used for fit in fits])
    return Linear(jorbit.Observations.join(tables), np.concatenate(columns, -1), used)


@jax.jit
def whitened(
    weight: np.ndarray, shared: tuple[Shared, ...], columns: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """Return the whitened columns, and what sharing adds to the log determinant of the errors' covariance."""
    whiten, sharing = whitening(weight, shared)
    return whiten(columns.T).T, sharing


def solve(model: ErrorModel, data: Linear) -> tuple[float, np.ndarray, np.ndarray]:
    """Return −2 log of the restricted likelihood, and each row's chi-square: whitened, and by its whole error."""
    errors = model(data.observations)
    weight = row_weights(errors.independent) * data.used[:, None, None]
    shared = relabelled(errors.shared, np.zeros(len(weight), int))
    white, cost = map(np.array, whitened(weight, shared, data.columns))
    cost = cost + np.linalg.slogdet(errors.independent[data.used])[1].sum()
    misses = data.columns[-1].copy()
    for rows in data.observations.objects(data.observations.jd_utc):
        factor = np.linalg.qr(white[..., rows].reshape(len(white), -1).T, "r")
        step = np.linalg.solve(factor[:-1, :-1], factor[:-1, -1])
        white[-1][:, rows] -= np.tensordot(step, white[:-1, :, rows], 1)
        misses[:, rows] -= np.tensordot(step, data.columns[:-1, :, rows], 1)
        cost += factor[-1, -1] ** 2 + 2 * np.sum(np.log(abs(np.diag(factor)[:-1])))
    alone = np.vecdot(row_weights(errors.covariance), misses.T[:, None])
    return cost, np.sum(white[-1] ** 2, 0), np.sum(alone**2, 1)


def fit_sites(model: ErrorModel, data: Linear) -> ErrorModel:
    """Return the model with sigmas by era and by site that match the whitened residuals."""
    table = data.observations
    rows = data.used & ~(table.sigma > 0).any(1)
    variance = (
        solve(model, data)[1] / 2 * (model.default_sigma(table) / jorbit.constants.ARCSEC) ** 2
    )[rows]
    table, eras = table[rows], dict(model.eras_arcsec)
    year = np.minimum((2000 + (table.jd_utc - J2000) / 365.25) // BIN * BIN, LAST_YEAR).astype(int)
    era, cell = np.minimum(year // 10 * 10, 2010), labels(table.site, year)
    # An unknown site is a small one, so each site's five years count at most as a few nights do.
    say = np.minimum(1, LEAST_ROWS / np.bincount(cell)[cell])
    eras |= {
        int(k): round(float(np.average(variance[era == k], weights=say[era == k])) ** 0.5, 2)
        for k in np.unique(era)
    }
    usual, sites = np.array([eras[k] for k in era]) ** 2, {}

    def shrunk(ratios: np.ndarray) -> float:
        return np.mean(ratios) ** (len(ratios) / (len(ratios) + HALF_SAY))

    for site in np.unique(table.site).tolist():
        own = table.site == site
        if own.sum() >= LEAST_ROWS and len(set(table.name[own])) >= LEAST_OBJECTS:
            prior, sites[site] = usual * shrunk(variance[own] / usual[own]), {}
            for start in np.unique(year[own]).tolist():
                part = own & (year == start)
                sites[site][start] = round(
                    float(prior[part][0] * shrunk(variance[part] / prior[part])) ** 0.5, 3
                )
    # Sites that these data do not know must not keep the sigmas of an earlier run.
    return dataclasses.replace(model, eras_arcsec=eras, sites_arcsec=sites, fitted_sites=False)


def maximise(model: ErrorModel, data: Linear, names: Sequence[str]) -> ErrorModel:
    """Return the model with the most likely values of some constants."""
    tables = [getattr(model, name) for name in names]
    first = [
        value
        for table in tables
        for value in (table.values() if isinstance(table, dict) else [table])
    ]

    def changed(logs: np.ndarray, tidy: Callable[[float], float] = float) -> ErrorModel:
        values = map(tidy, np.exp(logs))
        new = [
            {key: next(values) for key in table} if isinstance(table, dict) else next(values)
            for table in tables
        ]
        return dataclasses.replace(model, **dict(zip(names, new, strict=True)))

    start = np.log(first)
    options = {"maxiter": 4, "eps": 1e-4}
    bounds = [(x - 1, x + 1) for x in start]
    best = minimize(
        lambda logs: solve(changed(logs), data)[0] / 1000, start, bounds=bounds, options=options
    )
    return changed(best.x, lambda value: float(f"{value:.2g}"))


def fit_constants(data: Linear, passes: int) -> ErrorModel:
    """Return the error model that suits the residuals of asteroids."""
    model = dataclasses.replace(START, fitted_sites=False)
    shared = ["night", "season", "stated_sharing", "catalog_arcsec", "time_s", "clock_s"]
    for done in range(passes):
        for _ in range(2):
            model = fit_sites(model, data)
            data = data._replace(used=solve(model, data)[2] < OUTLIER)
        model = maximise(model, data, shared) if done < passes - 1 else model
    catalogs = dict(model.catalog_arcsec)
    catalogs[FIRST_YEAR] = round(OLD_CATALOG_MARGIN * catalogs[FIRST_YEAR], 2)
    eras = {
        year: round(sigma * UNKNOWN_SITE_MARGIN ** (year >= FIRST_YEAR), 2)
        for year, sigma in model.eras_arcsec.items()
    }
    return dataclasses.replace(model, catalog_arcsec=catalogs, eras_arcsec=eras)


if __name__ == "__main__":
    settings = read_settings(__file__)
    asteroids = linearise(
        jorbit.fit_astrometry(read(settings["main_belt"] + settings["near_earth"]))
    )
    model = fit_constants(asteroids, settings["passes"])
    comets = jorbit.fit_astrometry(
        read(settings["comets"]), nongravitational=["A1", "A2", "A3"], law="water-ice"
    )
    model = maximise(model, linearise(comets), ["coma_arcsec"])
    print(
        f"{asteroids.used.sum()} observations of asteroids give sigmas for {len(model.sites_arcsec)} sites.\n"
    )
    shown = [name for name in vars(model) if "sites" not in name]
    rows = ([name, str(getattr(model, name)), str(getattr(ErrorModel(), name))] for name in shown)
    print_table(["constant", "fitted", "in use"], rows)
    if settings["write"]:
        lines = ",\n".join(
            f"  {json.dumps(site)}: {json.dumps(row)}" for site, row in model.sites_arcsec.items()
        )
        SITE_FILE.write_text(
            f'{{"about": {json.dumps(CREDIT)},\n "sites": {{\n{lines}\n}}}}\n', encoding="utf-8"
        )
