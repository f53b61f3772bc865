"""`impact_risk`: from orbits, fits or astrometry to the chances of hitting the Earth or Moon."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jorbit.constants import GM_SUN
from jorbit.conversions import julian_dates
from jorbit.de440 import require_covered
from jorbit.dynamics.encounters import covariance_of
from jorbit.dynamics.geocentric import refuse_satellites
from jorbit.dynamics.heliocentric import about_the_sun, heliocentric_states
from jorbit.errors import InputError
from jorbit.fitting.astrometry.fit import fit_astrometry
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.formats import format_date
from jorbit.records.observations import Observations
from jorbit.records.orbits import Orbits
from jorbit.risk.ensemble import Progress
from jorbit.risk.result import Assessment
from jorbit.risk.search import LEAST_COMPLETE, assess_cloud, assess_region
from jorbit.runtime.arguments import require_float64
from jorbit.sky.error_model import AnyErrorModel
from jorbit.status import Status

Source = Orbits | Observations | AstrometryFit | Sequence[AstrometryFit]

_CLOUD_SIZE = 4096  # orbits that stand for a fit which its data do not determine
_TICKS = 1000  # of progress, for each object
_FINEST_PRECISION = 1e-3  # needs about the most draws that one encounter is allowed
_MOST_COMPLETE = 1e-12


def _check_options(seed: int, precision: float | None, completeness: float) -> None:
    if precision is not None and not _FINEST_PRECISION <= precision <= 1:
        raise InputError(
            f"precision must lie between {_FINEST_PRECISION} and 1, but is {precision:g}."
        )
    if not _MOST_COMPLETE <= completeness <= LEAST_COMPLETE:
        raise InputError(
            f"completeness must lie between {_MOST_COMPLETE} and {LEAST_COMPLETE}, "
            f"but is {completeness:g}."
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, but is {seed!r}.")


def _objects(source: object) -> Orbits | Sequence[AstrometryFit]:
    """Return a table of orbits or a list of fits, and refuse anything else."""
    if isinstance(source, Orbits):
        return source
    fits: Sequence = [source]
    if isinstance(source, Sequence) and not isinstance(source, str):
        fits = source
    if not all(isinstance(fit, AstrometryFit) for fit in fits):
        raise InputError(
            f"Give orbits, observations or fits of astrometry, not a {type(source).__name__}. "
            "jorbit.read_orbits and jorbit.read_observations read them from files."
        )
    return fits


def _rows(objects: Orbits | Sequence[AstrometryFit], seed: int) -> Iterator[Orbits]:
    """Yield each object as a table of one row."""
    if isinstance(objects, Orbits):
        yield from (objects[row] for row in range(len(objects)))
        return
    for fit in objects:
        if fit.status == Status.UNDETERMINED:
            yield fit.with_cloud(_CLOUD_SIZE, seed=seed)
        else:
            yield fit.orbits


def _require_sound_fit(orbit: Orbits) -> None:
    status = None if orbit.status is None else orbit.status[0]
    if status in (None, "converged", "undetermined"):
        return
    message = f"its fit has the status {str(status)!r}."
    known = Status.__members__.get(str(status).upper())
    raise InputError(message if known is None else f"{message} {known.message}")


def _heliocentric(orbit: Orbits, stop: float) -> Orbits:
    """Return an orbit about the Sun, in au and days, if it can be followed until `stop`."""
    refuse_satellites(orbit, "the risk of an impact")
    orbit = about_the_sun(orbit)
    states = heliocentric_states(orbit)
    orbit = orbit.in_units("au", "day")
    require_covered(orbit.epoch)
    if not stop > orbit.epoch[0]:
        epoch = format_date(orbit.epoch[0])[:19]
        raise InputError(f"the search must end after its epoch, {epoch}. Give a later date.")
    if orbit.origin == "sun":
        return orbit
    return dataclasses.replace(orbit, state=states, mu=np.array([GM_SUN]), origin="sun", cloud=None)


def _cloud_weights(orbit: Orbits) -> np.ndarray:
    """Return the weights of the cloud of an orbit that has no covariance."""
    if orbit.cloud is None or orbit.cloud[0] is None or not len(orbit.cloud[0]):
        raise InputError(
            "it has no covariance. Give its astrometry, or an orbit with a covariance."
        )
    if orbit.cloud_weights is None or orbit.cloud_weights[0] is None:
        raise InputError(
            "it has no covariance, and its cloud has no weights. Give its astrometry instead."
        )
    return orbit.cloud_weights[0]


def _assess(
    orbit: Orbits,
    stop: float,
    seed: int,
    precision: float | None,
    completeness: float,
    progress: Progress,
) -> Assessment:
    """Return the assessment of one orbit, or raise an `InputError` that says why it gets none."""
    _require_sound_fit(orbit)
    orbit = _heliocentric(orbit, stop)
    if covariance_of(orbit).size:
        found = assess_region(
            orbit,
            stop,
            seed=seed,
            precision=precision,
            completeness=completeness,
            progress=progress,
        )
    else:
        found = assess_cloud(orbit, _cloud_weights(orbit), stop, progress)
    if orbit.dynamics != "two-body":
        return found
    doubt = (
        "The orbit was fitted without the planets, so it may be wrong by far more than its "
        "uncertainty."
    )
    return dataclasses.replace(found, notes=(*found.notes, doubt))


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
    """Find each way for each object to hit the Earth or Moon before a date, and its probability.

    This is no official assessment. An object gets a `refusal` and no probability if its fit is
    poor, if it has neither a covariance nor a weighted cloud, or if its uncertainty is too wide for
    a covariance to describe.

    Args:
        source: a table of orbits, fits of astrometry, or observations, which are fitted first.
        stop: the TDB Julian date at which the search ends. It starts at each orbit's epoch.
        seed: of the draws. Results repeat for a given one.
        precision: the relative sampling error wanted in an object's largest probability. By default
            it is 1.5% down to a probability of 1e-3, and 5% at 1e-5. The object's smaller ones get
            up to 15%.
        completeness: the search is fine enough to find impacts that are at least this likely.
        error_model: the error model with which observations are fitted.
        report: is told of each observation that cannot be used.
        progress: is told the work done so far, and its total.

    Raises:
        InputError: for bad input, a date outside DE440, or if every object is refused.
    """
    require_float64()
    stop = float(julian_dates(stop, "tdb", "stop"))
    require_covered(stop)
    _check_options(seed, precision, completeness)
    if isinstance(source, Observations):
        source = fit_astrometry(source, error_model=error_model or "calibrated", report=report)
    elif error_model is not None:
        raise InputError(
            "An error model applies to observations, but these are orbits. Leave it out."
        )
    objects = _objects(source)
    found: list[Assessment] = []
    total = _TICKS * len(objects)

    def object_progress(share: float) -> None:
        if progress:
            progress(_TICKS * len(found) + math.floor(_TICKS * share), total)

    for orbit in _rows(objects, seed):
        try:
            found.append(_assess(orbit, stop, int(seed), precision, completeness, object_progress))
        except InputError as error:
            found.append(Assessment(str(orbit.name[0]), stop, refusal=str(error)))
        object_progress(0)
    if found and all(one.refusal for one in found):
        others = f" Nor do the other {len(found) - 1:,}." if len(found) > 1 else ""
        raise InputError(f"{found[0]}{others}")
    return found
