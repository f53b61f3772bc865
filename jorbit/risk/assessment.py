"""`impact_risk`: from orbits, fits or astrometry to each object's chances of hitting the Earth or the Moon."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jorbit.constants import GM_SUN
from jorbit.conversions import julian_dates
from jorbit.de440 import require_covered
from jorbit.dynamics.encounters import covariance_of
from jorbit.dynamics.heliocentric import about_the_sun, heliocentric_states
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.formats import format_date
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.risk.result import Assessment
from jorbit.risk.search import LEAST_COMPLETE, Progress, assess_cloud, assess_region
from jorbit.runtime.arguments import require_float64
from jorbit.sky.error_model import AnyErrorModel
from jorbit.status import Status

Source = Orbits | Observations | AstrometryFit | Sequence[AstrometryFit]

_CLOUD_SIZE = 4096
_TICKS = 1000  # of progress, for each object


def _rows(source: Orbits | AstrometryFit | Sequence[AstrometryFit], seed: int) -> Iterator[Orbits]:
    """Yield each object as a table of one row."""
    if isinstance(source, Orbits):
        yield from (source[row] for row in range(len(source)))
        return
    for fit in [source] if isinstance(source, AstrometryFit) else source:
        yield (
            fit.with_cloud(_CLOUD_SIZE, seed=seed)
            if fit.status == Status.UNDETERMINED
            else fit.orbits
        )


def _assess(
    orbit: Orbits,
    stop: float,
    seed: int,
    precision: float | None,
    completeness: float,
    tell: Progress,
) -> Assessment:
    status = None if orbit.status is None else orbit.status[0]
    if status not in (None, "converged", "undetermined"):
        known = Status.__members__.get(str(status).upper())
        raise InputError(
            f"its fit has the status {str(status)!r}.{'' if known is None else ' ' + known.message}"
        )
    states = heliocentric_states(orbit := about_the_sun(orbit))
    orbit = orbit.in_units("au", "day")
    require_covered(orbit.epoch)
    if not stop > orbit.epoch[0]:
        raise InputError(
            f"the search must end after its epoch, {format_date(orbit.epoch[0])[:19]}. Give a later date."
        )
    if orbit.origin != "sun":
        orbit = dataclasses.replace(
            orbit, state=states, mu=np.array([GM_SUN]), origin="sun", cloud=None
        )

    if covariance_of(orbit).size:
        found = assess_region(
            orbit, stop, seed=seed, precision=precision, completeness=completeness, progress=tell
        )
    elif orbit.cloud is None or orbit.cloud[0] is None or not len(orbit.cloud[0]):
        raise InputError(
            "it has no covariance. Give its astrometry, or an orbit with a covariance."
        )
    elif orbit.cloud_weights is None or orbit.cloud_weights[0] is None:
        raise InputError(
            "it has no covariance, and its cloud has no weights. Give its astrometry instead."
        )
    else:
        found = assess_cloud(orbit, orbit.cloud_weights[0], stop, tell)
    if orbit.dynamics == "two-body":
        doubt = "The orbit was fitted without the planets, so it may be wrong by far more than its uncertainty."
        found = dataclasses.replace(found, notes=(*found.notes, doubt))
    return found


def impact_risk(
    source: Source,
    stop: float,
    *,
    seed: int = 0,
    precision: float | None = None,
    completeness: float = 1e-7,
    error_model: AnyErrorModel | None = None,
    report: Callable[[str], None] = warnings.warn,
    progress: Callable[[int, int], None] | None = None,
) -> list[Assessment]:
    """Find every way for each object to hit the Earth or the Moon before a date, with its probability.

    This is no official assessment. An object gets a `refusal` and no probability if its fit is poor, if it has
    neither a covariance nor a weighted cloud, or if its uncertainty is too wide for a covariance to describe.

    Args:
        source: a table of orbits, fits of astrometry, or observations, which are fitted first.
        stop: the TDB Julian date at which the search ends. It starts at each orbit's epoch.
        seed: of the draws. Results repeat for a given one.
        precision: the relative sampling error wanted in an object's largest probability. By default it is 1.5%
            down to a probability of 1e-3, and 5% at 1e-5. The object's smaller ones get up to 15%.
        completeness: the search is fine enough to find impacts that are at least this likely.
        error_model: for observations, as in `fit_astrometry`.
        report: is told of each observation that cannot be used.
        progress: is told the work done so far, and its total.

    Raises:
        InputError: for bad input, a date outside DE440, or if every object is refused.
    """
    require_float64()
    require_covered(stop := float(julian_dates(stop, "tdb", "stop")))
    if precision is not None and not 1e-3 <= precision <= 1:
        raise InputError(f"precision must lie between 0.001 and 1, but is {precision:g}.")
    if not 1e-12 <= completeness <= LEAST_COMPLETE:
        raise InputError(
            f"completeness must lie between 1e-12 and {LEAST_COMPLETE}, but is {completeness:g}."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, but is {seed!r}.")
    if isinstance(source, Observations):
        source = fit_astrometry(source, error_model=error_model or "calibrated", report=report)
    elif error_model is not None:
        raise InputError(
            "An error model applies to observations, but these are orbits. Leave it out."
        )
    fits = (
        [source]
        if isinstance(source, str | os.PathLike) or not isinstance(source, Sequence)
        else source
    )
    if not isinstance(source, Orbits) and not all(isinstance(fit, AstrometryFit) for fit in fits):
        raise InputError(
            f"Give orbits, observations or fits of astrometry, not a {type(source).__name__}. "
            "jorbit.read_orbits and jorbit.read_observations read them from files."
        )

    found: list[Assessment] = []
    total = _TICKS * len(source if isinstance(source, Orbits) else fits)

    def tell(share: float) -> None:
        if progress:
            progress(_TICKS * len(found) + math.floor(_TICKS * share), total)

    for orbit in _rows(source, seed):
        try:
            found.append(_assess(orbit, stop, int(seed), precision, completeness, tell))
        except InputError as error:
            found.append(Assessment(str(orbit.name[0]), stop, refusal=str(error)))
        tell(0)
    if found and all(one.refusal for one in found):
        others = f" Nor do the other {len(found) - 1:,}." if len(found) > 1 else ""
        raise InputError(f"{found[0]}{others}")
    return found
