"""What would cure a fit that went wrong."""

import contextlib
from collections.abc import Sequence

import numpy as np

from jorbit.constants import ARCSEC
from jorbit.designations import is_comet
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.objects import Objects
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.astrometry.satellites import (
    SLOWEST_HIGH_RATE,
    SLOWEST_RATE,
    geocentric_axis_km,
    typical_rate,
)
from jorbit.fitting.element_summary import is_about_earth
from jorbit.fitting.outliers import chi_square_limit
from jorbit.records.forces import EARTH_PARAMETERS
from jorbit.records.observations import Observations
from jorbit.sky.error_model import AnyErrorModel
from jorbit.status import Status

_SHORTEST_ARC = 20.0  # days; over less, no known comet's outgassing shows
# An orbit that lacks a force can pass as good by rejecting the ends of its arc. Real data lose a
# few per cent, and a comet is under suspicion sooner.
_MANY_REJECTED = 0.15
_MANY_FOR_A_COMET = 0.05
_COMET_CURES = ("A1", "A2"), ("A1", "A2", "A3")
_CURES = ("A2",), *_COMET_CURES  # an asteroid may need the Yarkovsky effect alone
_MOST_CURES = 5  # each costs several fits
_SIGMAS = 4.0  # from zero, that the terms must be to count as a cure
_MOST_TRIED = 8  # of a file's objects are fitted about the Earth, to see whether they orbit it
_ROUGHLY = 100 * ARCSEC  # what a tenth of a second's error in the times does to a low satellite
_EARTH_RADIUS_KM = 6378.0


def is_troubled(fit: AstrometryFit) -> bool:
    """Return whether a fit is poor, failed, or good only by rejecting much."""
    if fit.status != Status.CONVERGED or not len(fit.used):
        return fit.status not in (Status.CONVERGED, Status.UNDETERMINED)
    limit = _MANY_FOR_A_COMET if is_comet(fit.name) else _MANY_REJECTED
    return bool(np.mean(fit.outliers) > limit)


def about_the_earth(fit: AstrometryFit) -> str | None:
    """Return a sentence, if an object that was fitted about the Sun seems to orbit the Earth."""
    if is_about_earth(fit):
        return None
    cure = "Fit it with --dynamics earth, and with --object if the others are no satellites."
    if fit.status == Status.EARTH_SATELLITE:
        axis = float(geocentric_axis_km(np.asarray(fit.state), float(fit.epoch)))
        return (
            f"{fit.name} seems to orbit the Earth, "
            f"with a semi-major axis of about {round(axis, -2):,.0f} km. {cure}"
        )
    rate = typical_rate(fit.observations) if fit.status != Status.CONVERGED else 0.0
    if rate > SLOWEST_RATE:
        return (
            f"{fit.name} moves {np.degrees(rate) / 24:.0f}° an hour, and seems to orbit the Earth. "
            f"{cure}"
        )
    return None


def _orbits_the_earth(fit: AstrometryFit) -> bool:
    """Return whether a fit about the Earth is near to its data, bound, and clear of the ground."""
    if not np.isfinite(fit.state).all():
        return False
    q, e, *_ = map(float, fit.elements)
    fast = typical_rate(fit.observations) > SLOWEST_RATE
    near = fit.good or (fast and fit.rms < _ROUGHLY and np.mean(fit.outliers) < _MANY_REJECTED)
    return bool(near and e < 1 and q > _EARTH_RADIUS_KM)


def are_satellites(table: Observations, error_model: AnyErrorModel) -> bool:
    """Return whether every object in a table is a satellite of the Earth.

    Each must move quickly. One that is as slow as some asteroids must be troubled about the Sun,
    and fit well about the Earth. The faster ones are judged by a sample.
    """
    if table.radar or not len(table):
        return False
    if 0 < typical_rate(table[table.name == table.name[0]]) < SLOWEST_HIGH_RATE:
        return False  # as nearly every file does, at no cost
    objects = Objects.of(table)
    rows = np.split(objects.optical_rows, objects.optical.stops[:-1])
    rates = np.array([typical_rate(table[own]) for own in rows])
    moving = np.flatnonzero(rates > 0)  # nothing can be said of the others
    if not len(moving) or rates[moving].min() < SLOWEST_HIGH_RATE:
        return False
    slow = np.sum(rates[moving] < SLOWEST_RATE)
    sample = moving[np.argsort(rates[moving])][: slow + _MOST_TRIED]

    options: dict = {"report": lambda _: None, "link": False, "error_model": error_model}
    try:
        for index in sample[:slow]:
            if not is_troubled(*fit_astrometry(table[rows[index]], **options)):
                return False
        chosen = table[np.concatenate([rows[index] for index in sample])]
        fits = fit_astrometry(
            chosen, dynamics="earth", nongravitational=EARTH_PARAMETERS, **options
        )
    except InputError:  # which the fit that follows will report
        return False
    bound = np.array([_orbits_the_earth(fit) for fit in fits])
    good = np.array([fit.good for fit in fits])
    return bool(bound.any() and bound[:slow].all() and bound[good].all())


def _is_significant(fit: AstrometryFit) -> bool:
    """Return whether the fitted terms, taken together, differ from zero."""
    terms = np.array(list(fit.parameters.values()), float)
    chi_square = terms @ np.linalg.solve(fit.full_covariance[6:, 6:], terms)
    return bool(chi_square > chi_square_limit(np.array(len(terms)), _SIGMAS))


def may_lack_a_force(fit: AstrometryFit) -> bool:
    """Return whether to try non-gravitational terms: for a troubled fit, and for any comet's.

    A comet's orbit can absorb its outgassing and pass as good, and yet be many sigmas wrong.
    """
    if fit.parameters or not isinstance(fit.dynamics, Planets) or not np.isfinite(fit.state).all():
        return False
    if not len(fit.observations) or np.ptp(fit.observations.jd_utc) < _SHORTEST_ARC:
        return False
    return is_troubled(fit) or (int(fit.status) == Status.CONVERGED and is_comet(fit.name))


def _refits(fit: AstrometryFit, free: tuple[str, ...], options: dict) -> list[AstrometryFit]:
    """Return the good fits in which some terms are free and significant, one for each law."""
    laws = ("water-ice", "inverse-square") if is_comet(fit.name) else ("inverse-square",)
    refits = []
    for law in laws:
        changes: dict = {
            "nongravitational": free,
            "law": law,
            "guess": fit,
            "report": lambda _: None,
        }
        with contextlib.suppress(InputError):
            refits += fit_astrometry(fit.observations, **options | changes)
    return [
        refit
        for refit in refits
        if refit.status == Status.CONVERGED
        and _is_significant(refit)
        and np.mean(refit.outliers) <= _MANY_REJECTED
    ]


def _quality(fit: AstrometryFit) -> str:
    return f"{fit.rms / ARCSEC:.2f}″ with {fit.outliers.sum()} rejected"


def nongravitational_cure(
    fit: AstrometryFit, **options: object
) -> tuple[AstrometryFit, str] | None:
    """Return the fit with the fewest non-gravitational terms that the data want, and a sentence.

    `options` are those that `fit_astrometry` was given, such as the error model.
    """
    if not may_lack_a_force(fit):
        return None
    for free in _COMET_CURES if is_comet(fit.name) else _CURES:
        refits = _refits(fit, free, options)
        if refits:
            best = min(refits, key=lambda refit: (-refit.used.sum(), refit.chi_square))
            flags = f"--nongravitational {','.join(free)} --law {best.force_model.law}"
            gain = f"gives an rms of {_quality(best)}, against {_quality(fit)}"
            return best, f"{fit.name} fits better with non-gravitational terms: {flags} {gain}."
    return None


def advice(fits: Sequence[AstrometryFit], **options: object) -> list[str]:
    """Return a sentence for each fit that another centre or another force would cure.

    Every comet is tried, but only the first few other objects. `options` are those of the fits.
    """
    sentences = []
    others_tried = 0
    for fit in fits:
        sentence = about_the_earth(fit)
        if sentence is None and may_lack_a_force(fit):
            comet = is_comet(fit.name)
            others_tried += not comet
            if comet or others_tried <= _MOST_CURES:
                cure = nongravitational_cure(fit, **options)
                sentence = None if cure is None else cure[1]
        if sentence is not None:
            sentences.append(sentence)
    return sentences
