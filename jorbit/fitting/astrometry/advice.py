"""What would cure a fit that went wrong."""

import contextlib

import numpy as np

from jorbit import de440
from jorbit.constants import ARCSEC, AU_KM
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.sky.error_model import is_comet
from jorbit.status import Status

# A satellite at the Moon's distance moves 0.5° an hour, and one in a navigation orbit 30°. An asteroid keeps up
# this rate for some hours only, and then has an ordinary fit.
_SATELLITE_RATE = np.radians(5) * 24
_SHORTEST_ARC = 20.0  # days; over less, no known comet's push shows
# An orbit that lacks a force can pass as good by rejecting the ends of its arc. Real data lose a few per cent.
_MANY_REJECTED = 0.15
_CURES = ("A2",), ("A1", "A2"), ("A1", "A2", "A3")


def is_troubled(fit: AstrometryFit) -> bool:
    """Return whether a fit is poor, failed, or good only by rejecting much."""
    rejecting = fit.status == Status.CONVERGED and len(fit.used) and np.mean(fit.outliers) > _MANY_REJECTED
    return bool(rejecting) or fit.status not in (Status.CONVERGED, Status.UNDETERMINED)


def about_the_earth(fit: AstrometryFit) -> str | None:
    """Return a sentence, if the object seems to be a satellite of the Earth."""
    seen, gm = fit.observations, de440.BODIES["earth"].gm
    if fit.status == Status.CONVERGED and np.linalg.norm(fit.state[:3]) < 1.03:
        r, v = np.linalg.norm((fit.state - de440.body_state("earth", fit.epoch)).reshape(2, 3), axis=1)
        if (binding := 2 / r - v * v / gm) > 100:  # within the Hill sphere of 0.01 au
            return f"{fit.name} orbits the Earth, with a semi-major axis of {AU_KM / binding:,.0f} km."
    if len(seen) < 3 or not is_troubled(fit):
        return None
    cosines = np.sin(seen.dec[1:]) * np.sin(seen.dec[:-1])
    cosines += np.cos(seen.dec[1:]) * np.cos(seen.dec[:-1]) * np.cos(np.diff(seen.ra))
    days = np.diff(seen.jd_utc)
    pairs = (days > 0) & (seen.site[1:] == seen.site[:-1])
    if not pairs.any() or (rate := np.median(np.arccos(cosines.clip(-1, 1))[pairs] / days[pairs])) < _SATELLITE_RATE:
        return None
    return (
        f"{fit.name} moves {np.degrees(rate) / 24:.0f}° an hour, and seems to orbit the Earth. "
        "jorbit finds orbits about the Sun from astrometry, and about the Earth only from positions."
    )


def nongravitational_cure(fit: AstrometryFit, **options: object) -> tuple[AstrometryFit, str] | None:
    """Return the fit with the fewest non-gravitational terms that mend a troubled one, and a sentence on it.

    `options` are those that `fit_astrometry` was given, such as the error model.
    """
    if not is_troubled(fit) or fit.parameters or not hasattr(fit.dynamics, "paths") or not len(fit.observations):
        return None
    if np.ptp(fit.observations.jd_utc) < _SHORTEST_ARC or not np.isfinite(fit.state).all():
        return None
    comet = is_comet(np.array([fit.name]))[0]
    for free in _CURES[int(comet) :]:
        trials = []
        for law in ("water-ice", "inverse-square") if comet else ("inverse-square",):
            with contextlib.suppress(InputError):
                given = options | {"nongravitational": free, "law": law, "guess": fit, "report": lambda _: None}
                trials += fit_astrometry(fit.observations, **given)  # type: ignore[arg-type]
        if mended := [trial for trial in trials if trial.status == Status.CONVERGED and not is_troubled(trial)]:
            best = min(mended, key=lambda trial: (-trial.used.sum(), trial.chi_square))
            flags = f"--nongravitational {','.join(free)} --law {best.force_model.law}"
            figures = [f"{one.rms / ARCSEC:.2f}″ with {one.outliers.sum()} rejected" for one in (best, fit)]
            return best, f"Non-gravitational terms cure the fit of {fit.name}: {flags} gives an rms of " + (
                ", against ".join(figures) + "."
            )
    return None
