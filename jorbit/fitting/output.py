"""Fits as a table, and as records of the orbit file. Arithmetic is done on all the fits at once."""

import collections
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from jorbit.constants import ARCSEC, DAY_S
from jorbit.dynamics.planet_moid import planet_moid
from jorbit.errors import InputError
from jorbit.fitting.astrometry import imminent_impacts
from jorbit.fitting.astrometry.motion import covariance_size, places_in_covariance
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.element_summary import conic_figures, is_about_earth, shape_columns
from jorbit.fitting.result import Fit
from jorbit.formats.orbits.fit_tables import STATUS_WORDS, Columns, table_columns
from jorbit.formats.orbits.orbit_file import orbit_file_text, orbit_records
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.writers import Format, TableWriter, is_stream, open_output, table_format
from jorbit.records.forces import EARTH_PARAMETERS, PARAMETERS, ForceModel
from jorbit.records.orbits import Orbits
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.fitting.positions.table_fit import TableFit

Record = dict[str, Any]
Report = Callable[[str], None]

FEW = 5
"""Up to this many objects get a page each, and a large cloud."""

_FIRST_KEYS = (
    "name",
    "status",
    "epoch",
    "mu",
    "frame",
    "origin",
    "dynamics",
    "state",
    "covariance",
)
_CLOUD_SIZE = 100
_SMALL_CLOUD_SIZE = 24
_VERDICTS = ("converged", "good", "determined")
_LIKELY = 0.5  # the share of a cloud that must hit for an impact to be reported
_TWO_BODY = ForceModel("two-body")


class _Labels(NamedTuple):
    """The fields of `Orbits` that say what its numbers mean."""

    frame: str = "input"
    origin: str = "input"
    length_unit: str | None = None
    time_unit: str | None = None
    dated: bool = False


def _labels(fit: Fit) -> _Labels:
    if is_about_earth(fit):
        return _Labels("equatorial", "earth", "km", "s", dated=True)
    if isinstance(fit, AstrometryFit):
        return _Labels("ecliptic", "sun", "au", "day", dated=True)
    if hasattr(fit, "positions"):
        return _Labels._make(getattr(fit.positions, key) for key in _Labels._fields)
    return _Labels()


def _force_models(fits: Sequence[Fit]) -> list[ForceModel]:
    """Return the forces of each fit. Those that share their dynamics are asked once."""
    owners = [fit if is_about_earth(fit) else getattr(fit, "dynamics", fit) for fit in fits]
    examples = {id(owner): fit for owner, fit in zip(owners, fits, strict=True)}
    models = {key: getattr(fit, "force_model", _TWO_BODY) for key, fit in examples.items()}
    return [models[id(owner)] for owner in owners]


def _layout(free: tuple[str, ...]) -> tuple[int, list[int]]:
    """Return the size of a covariance with some parameters, and the rows of the state and them."""
    if set(free) & set(EARTH_PARAMETERS):
        places = [6 + EARTH_PARAMETERS.index(name) for name in free]
        return 6 + len(EARTH_PARAMETERS), [*range(6), *places]
    return covariance_size(free), places_in_covariance(free)


def _covariances(fits: Sequence[Fit]) -> np.ndarray:
    """Return the column `Orbits.covariance`. Its size does not depend on how the fits ended."""
    rows_by_terms = collections.defaultdict(list)
    for row, fit in enumerate(fits):
        terms = tuple(name for name in fit.parameters if name in PARAMETERS + EARTH_PARAMETERS)
        rows_by_terms[terms].append(row)
    size = max((_layout(terms)[0] for terms in rows_by_terms), default=6)
    covariances = np.zeros((len(fits), size, size))
    for terms, rows in rows_by_terms.items():
        _, places = _layout(terms)
        own = [fits[row].full_covariance if terms else fits[row].covariance for row in rows]
        covariances[np.ix_(rows, places, places)] = own
    covariances[~np.array([fit.determined for fit in fits], bool)] = np.nan
    return covariances


def orbits_of(fits: Sequence[Fit]) -> Orbits:
    """Return single fits as one table, with NaN for what a fit did not find.

    A dated orbit in kilometres or metres has its speeds put in seconds.
    """
    labels = set(map(_labels, fits))
    models = _force_models(fits)
    if len(labels) > 1 or len({model.dynamics for model in models}) > 1:
        raise InputError(
            "These fits differ in their frame, centre, units or dynamics. Write each kind apart."
        )
    magnitudes = None
    if any(isinstance(fit, AstrometryFit) for fit in fits):
        magnitudes = np.array([getattr(fit, "absolute_magnitude", np.nan) for fit in fits], float)
    remainders = None
    if all(map(is_about_earth, fits)):
        remainders = np.array([getattr(fit, "epoch_remainder", 0) for fit in fits], float)
    names = [getattr(fit, "name", f"orbit {number}") for number, fit in enumerate(fits, 1)]
    orbits = Orbits(
        name=np.array(names),
        epoch=np.array([fit.epoch for fit in fits], float),
        state=np.array([fit.state for fit in fits], float),
        mu=np.array([fit.mu for fit in fits], float),
        covariance=_covariances(fits),
        absolute_magnitude=magnitudes,
        epoch_remainder=remainders,
        status=STATUS_WORDS[[int(fit.status) for fit in fits]],
        **labels.pop()._asdict(),
    ).with_force_models(models)
    if orbits.dated and orbits.length_unit in ("km", "m"):
        return orbits.in_units(orbits.length_unit, "s")
    return orbits


def _statistics(fits: Sequence[Fit]) -> Columns:
    """Return how well each fit meets its data. The rms of astrometry is in arcseconds."""
    # The observations of all fits lie end to end, and then so do their coordinates.
    owner = np.repeat(np.arange(len(fits)), [len(fit.used) for fit in fits])
    used = np.concatenate([fit.used for fit in fits])
    rejected = np.concatenate([fit.outliers for fit in fits])
    used_counts = np.bincount(owner[used], minlength=len(fits))

    coordinates = np.array([fit.residuals.shape[-1] for fit in fits])
    residuals = np.concatenate([fit.residuals for fit in fits], axis=None)
    units = np.where([isinstance(fit, AstrometryFit) for fit in fits], ARCSEC, 1)
    with np.errstate(all="ignore"):  # a failed fit has no rms
        squares = np.where(used.repeat(coordinates[owner]), residuals, 0) ** 2
        sums = np.bincount(owner.repeat(coordinates[owner]), squares, len(fits))
        rms = np.sqrt(sums / (used_counts * coordinates)) / units
    return {
        "rms": rms,
        "used": used_counts,
        "rejected": np.bincount(owner[rejected], minlength=len(fits)),
        "chi_square": np.array([fit.chi_square for fit in fits], float),
        "dof": np.array([fit.dof for fit in fits], int),
    }


def _arcs(fits: Sequence[Fit]) -> dict[int, list[float]]:
    """Return the first and the last time of each fit that keeps its data, by its place."""
    parts = []
    for row, fit in enumerate(fits):
        if isinstance(fit, AstrometryFit):
            parts += [(row, table.jd_utc) for table in (fit.observations, fit.radar) if table]
        elif hasattr(fit, "positions"):
            parts.append((row, fit.positions.times))
    if not parts:
        return {}
    owners, columns = zip(*parts, strict=True)
    rows, starts = np.unique(np.repeat(owners, list(map(len, columns))), return_index=True)
    times = np.concatenate(columns)
    ends = np.column_stack([np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)])
    return dict(zip(rows.tolist(), ends.tolist(), strict=True))


def _radar_record(fit: AstrometryFit) -> Record:
    assert fit.radar is not None
    misses = (fit.radar_residuals / fit.radar.sigma)[fit.radar_used]
    return {
        "used": len(misses),
        "rejected": np.sum(~fit.radar_used),
        "rms_sigmas": np.sqrt(np.mean(misses**2)),
    }


def _parameter_record(fit: Fit, scale: float) -> Record:
    """Return the value and the sigma of each fitted constant, divided by `scale`."""
    sigmas = np.sqrt(np.diag(fit.full_covariance)[6:])
    record = {}
    for (name, value), sigma in zip(fit.parameters.items(), sigmas, strict=True):
        record[name] = {"value": np.float64(value) / scale, "sigma": sigma / scale}
        if name in EARTH_PARAMETERS and sigma == 0:
            record[name] |= {"sigma": None, "determined": False}
    return record


@dataclasses.dataclass(frozen=True)
class Results:
    """Some single fits, with their orbits and what the impact watch found."""

    fits: Sequence[Fit]
    orbits: Orbits
    impacts: dict[int, list[Record]]
    """The key `approaches` of each fit that hits, by its place."""

    def table(self) -> Columns:
        """Return a row for each fit. The columns do not depend on how the fits ended."""
        return table_columns(self.orbits, shape_columns(self.orbits) | _statistics(self.fits))

    def records(self) -> list[Record]:
        """Return the records of the orbit file."""
        fits = self.fits
        # A conic through dated positions counts days, even where its record is to count seconds.
        in_seconds = self.orbits.dated and self.orbits.time_unit == "s"
        time_scale = DAY_S if in_seconds and self.orbits.dynamics != "earth" else 1
        columns = _statistics(fits)
        columns |= {key: np.array([getattr(fit, key) for fit in fits]) for key in _VERDICTS}
        values = {key: column.tolist() for key, column in columns.items()}
        figures = conic_figures(fits, time_scale)
        arcs = _arcs(fits)
        about_earth = self.orbits.dynamics == "earth"
        moids = np.full(len(fits), np.nan) if about_earth else planet_moid(self.orbits)

        records = []
        for row, (fit, orbit) in enumerate(zip(fits, orbit_records(self.orbits), strict=True)):
            record = dict.fromkeys(_FIRST_KEYS) | orbit | figures[row]
            record |= {key: column[row] for key, column in values.items()}
            if row in arcs:
                record["arc"] = arcs[row]
            if isinstance(fit, AstrometryFit) and fit.radar and fit.radar_used.any():
                record["radar"] = _radar_record(fit)
            if fit.parameters:
                record["parameters"] = _parameter_record(fit, time_scale**2)
            if np.isfinite(moids[row]):
                record["earth_moid"] = moids[row]
            if row in self.impacts:
                record["approaches"] = self.impacts[row]
            records.append(record)
        return records


def _drawn(
    fit: AstrometryFit, count: int, report: Report
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return a cloud and its weights, and report if most of it hits."""
    drawn = fit.with_cloud(count)
    if drawn.cloud is None or drawn.cloud_weights is None:
        return None, None
    share = imminent_impacts.share_that_hits(fit, drawn.cloud[0], drawn.cloud_weights[0])
    if share > _LIKELY:
        report(
            f"IMPACT likely: {share:.0%} of the orbits that fit {fit.name} hit a body within "
            f"{imminent_impacts.WATCH_DAYS:.0f} days. `jorbit risk` says where and when."
        )
    return drawn.cloud[0], drawn.cloud_weights[0]


def results_of(
    fits: Sequence[Fit],
    report: Report,
    progress: Callable[[int, int], None] | None = None,
    *,
    clouds: bool = True,
    objects: int | None = None,
) -> Results:
    """Gather single fits, and look for any impact that is about to be.

    Trouble with one object's cloud or impact is reported, and leaves its orbit and the others
    whole.

    Args:
        clouds: whether every undetermined fit gets a cloud. Otherwise only one that may be about to
            hit does.
        objects: how many there are in all, if these fits are a part of them.
    """
    orbits = orbits_of(fits)
    assert orbits.status is not None
    sky = {row: fit for row, fit in enumerate(fits) if isinstance(fit, AstrometryFit)}
    undetermined = orbits.status == STATUS_WORDS[Status.UNDETERMINED]
    followed = np.zeros(len(fits), bool)
    followed[list(sky)] = imminent_impacts.could_hit(list(sky.values()))
    if clouds:
        followed[list(sky)] |= undetermined[list(sky)]
    cloud_size = _CLOUD_SIZE if (objects or len(fits)) <= FEW else _SMALL_CLOUD_SIZE
    states = np.full(len(fits), None)
    weights = np.full(len(fits), None)
    impacts = {}
    for row in np.flatnonzero(followed).tolist():
        try:
            if undetermined[row]:
                states[row], weights[row] = _drawn(sky[row], cloud_size, report)
            else:
                impacts[row] = [impact.record() for impact in imminent_impacts.impacts(sky[row])]
        except InputError as error:
            report(f"{sky[row].name} could not be followed past its last observation: {error}")
        if progress:
            progress(row + 1, len(fits))
    orbits = dataclasses.replace(orbits, cloud=states, cloud_weights=weights)
    return Results(fits, orbits, {row: found for row, found in impacts.items() if found})


def residual_table(fits: Sequence["AstrometryFit | TableFit"]) -> Columns:
    """Return every observation of some fits, with its residual."""
    tables = [fit.table() for fit in fits]
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


def form_of(path: PathLike, report: Report) -> Format | Literal["orbits"]:
    """Return the format for a file of results: a table for .csv or .parquet, else an orbit file."""
    suffix = Path(path).suffix.lower()
    if suffix in (".csv", ".parquet"):
        return table_format(path)
    if suffix != ".json" and not is_stream(Path(path)):
        report(
            f"{path}: an orbit file (JSON) was written. "
            "For a table, end the name in .csv or .parquet."
        )
    return "orbits"


def _plain_table(orbits: Orbits) -> Columns:
    return table_columns(orbits, shape_columns(orbits))


def write_orbits(
    path: PathLike, orbits: Orbits | Fit | Sequence[Fit], *, report: Report = warnings.warn
) -> None:
    """Write fits or a table of orbits to an orbit file, as `jorbit fit --out` does.

    A name that ends in .csv or .parquet gives a table. `report` is told of an impact that is
    likely.
    """
    if isinstance(path, Orbits | Fit | list):
        raise InputError("The file's name comes first: write_orbits(path, orbits).")
    notes: list[str] = []
    form = form_of(path, notes.append)
    if isinstance(orbits, Orbits):
        content = orbit_records(orbits) if form == "orbits" else _plain_table(orbits)
    else:
        fits = [orbits] if isinstance(orbits, Fit) else list(orbits)
        if not fits or not all(isinstance(fit, Fit) and np.ndim(fit.state) == 1 for fit in fits):
            raise InputError(
                "write_orbits takes a table of orbits, a single fit, or a list of single fits."
            )
        results = results_of(fits, report, clouds=form == "orbits")
        content = results.records() if form == "orbits" else results.table()
    with open_output(path) as file:
        if isinstance(content, list):
            file.write(orbit_file_text(content).encode())
        else:
            with TableWriter(file, table_format(path)) as writer:
                writer.write(content)
    for note in notes:
        report(note)
