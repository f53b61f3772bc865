"""What would cure a fit that went wrong."""

import contextlib

import numpy as np

from jorbit.constants import ARCSEC
from jorbit.designations import is_comet
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.astrometry.satellites import SLOWEST_RATE, geocentric_axis_km, typical_rate
from jorbit.status import Status

_SHORTEST_ARC = 20.0  # days; over less, no known comet's push shows
# An orbit that lacks a force can pass as good by rejecting the ends of its arc. Real data lose a few per cent,
# and a comet is under suspicion sooner.
_MANY_REJECTED, _MANY_FOR_A_COMET = 0.15, 0.05
_CURES = ("A2",), ("A1", "A2"), ("A1", "A2", "A3")
_SIGMAS = 5.0  # from zero, that a term must be to count as a cure


def is_troubled(fit: AstrometryFit) -> bool:
    """Return whether a fit is poor, failed, or good only by rejecting much."""
    if fit.status != Status.CONVERGED or not len(fit.used):
        return fit.status not in (Status.CONVERGED, Status.UNDETERMINED)
    share = np.mean(fit.outliers)
    return bool(share > _MANY_REJECTED or (share > _MANY_FOR_A_COMET and is_comet(fit.name)))


def about_the_earth(fit: AstrometryFit) -> str | None:
    """Return a sentence, if the object seems to be a satellite of the Earth."""
    if fit.status == Status.EARTH_SATELLITE:
        axis = float(geocentric_axis_km(np.asarray(fit.state), float(fit.epoch)))
        return f"{fit.name} seems to orbit the Earth, with a semi-major axis of about {round(axis, -2):,.0f} km."
    if is_troubled(fit) and (rate := typical_rate(fit.observations)) > SLOWEST_RATE:
        return (
            f"{fit.name} moves {np.degrees(rate) / 24:.0f}° an hour, and seems to orbit the Earth. "
            "jorbit finds orbits about the Sun from astrometry, and about the Earth only from positions."
        )
    return None


def _is_significant(fit: AstrometryFit) -> bool:
    return bool(np.any(np.square(list(fit.parameters.values())) > _SIGMAS**2 * np.diag(fit.full_covariance)[6:]))


def nongravitational_cure(fit: AstrometryFit, **options: object) -> tuple[AstrometryFit, str] | None:
    """Return the fit with the fewest non-gravitational terms that mend a troubled one, and a sentence on it.

    `options` are those that `fit_astrometry` was given, such as the error model.
    """
    if not is_troubled(fit) or fit.parameters or not hasattr(fit.dynamics, "paths") or not len(fit.observations):
        return None
    if np.ptp(fit.observations.jd_utc) < _SHORTEST_ARC or not np.isfinite(fit.state).all():
        return None
    comet = is_comet(fit.name)
    for free in _CURES[int(comet) :]:
        trials = []
        for law in ("water-ice", "inverse-square") if comet else ("inverse-square",):
            with contextlib.suppress(InputError):
                given = options | {"nongravitational": free, "law": law, "guess": fit, "report": lambda _: None}
                trials += fit_astrometry(fit.observations, **given)  # type: ignore[arg-type]
        good = [trial for trial in trials if trial.status == Status.CONVERGED and _is_significant(trial)]
        if mended := [trial for trial in good if np.mean(trial.outliers) <= _MANY_REJECTED]:
            best = min(mended, key=lambda trial: (-trial.used.sum(), trial.chi_square))
            flags = f"--nongravitational {','.join(free)} --law {best.force_model.law}"
            figures = [f"{one.rms / ARCSEC:.2f}″ with {one.outliers.sum()} rejected" for one in (best, fit)]
            gain = f"gives an rms of {figures[0]}, against {figures[1]}"
            return best, f"{fit.name} fits better with non-gravitational terms: {flags} {gain}."
    return None
