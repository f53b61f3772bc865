"""Fits as a table, and as records of the orbit file. Arithmetic is done on all the fits at once."""

import collections
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jorbit.constants import ARCSEC, DAY_S
from jorbit.dynamics.planet_moid import planet_moid
from jorbit.errors import InputError
from jorbit.fitting.astrometry import imminent_impacts
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.element_summary import conic_figures, shape_columns
from jorbit.fitting.result import Fit
from jorbit.formats.orbits.fit_tables import STATUS_WORDS, Columns, table_columns
from jorbit.formats.orbits.orbit_file import orbit_file_text, orbit_records
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.writers import Format, TableWriter, is_stream, open_output, table_format
from jorbit.records.forces import PARAMETERS, ForceModel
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
_LABELS = ("frame", "origin", "length_unit", "time_unit", "dated")
_OF_ASTROMETRY = ("ecliptic", "sun", "au", "day", True)
_UNSTATED = ("input", "input", None, None, False)
_TWO_BODY = ForceModel("two-body")


def _labels(fit: Fit) -> tuple:
    """Return a fit's values of `_LABELS`."""
    if isinstance(fit, AstrometryFit):
        return _OF_ASTROMETRY
    return (
        tuple(getattr(fit.positions, key) for key in _LABELS)
        if hasattr(fit, "positions")
        else _UNSTATED
    )


def _force_models(fits: Sequence[Fit]) -> list[ForceModel]:
    """Return the forces of each fit. Those that share their dynamics are asked once."""
    owners = [getattr(fit, "dynamics", fit) for fit in fits]
    examples = {id(owner): fit for owner, fit in zip(owners, fits, strict=True)}
    models = {key: getattr(fit, "force_model", _TWO_BODY) for key, fit in examples.items()}
    return [models[id(owner)] for owner in owners]


def _covariances(fits: Sequence[Fit]) -> np.ndarray:
    """Return the column `Orbits.covariance`. Its size depends on what was fitted, and not on how the fits ended."""
    alike = collections.defaultdict(list)
    for row, fit in enumerate(fits):
        alike[tuple(name for name in fit.parameters if name in PARAMETERS)].append(row)
    fitted = {name for names in alike for name in names}
    size = 6 if not fitted else 9 + ("DT" in fitted)
    covariances = np.zeros((len(fits), size, size))
    for names, rows in alike.items():
        places = [*range(6), *(6 + PARAMETERS.index(name) for name in names)]
        full = np.array(
            [fits[row].full_covariance if names else fits[row].covariance for row in rows]
        )
        covariances[np.ix_(rows, places, places)] = full
    covariances[~np.array([fit.determined for fit in fits], bool)] = np.nan
    return covariances


def orbits_of(fits: Sequence[Fit]) -> Orbits:
    """Return single fits as one table, with NaN for what a fit did not find. Kilometres go with seconds."""
    labels = set(map(_labels, fits))
    models = _force_models(fits)
    if len(labels) > 1 or len({model.dynamics for model in models}) > 1:
        raise InputError(
            "These fits differ in their frame, centre, units or dynamics. Write each kind apart."
        )
    magnitudes = None
    if any(isinstance(fit, AstrometryFit) for fit in fits):
        magnitudes = np.array([getattr(fit, "absolute_magnitude", np.nan) for fit in fits], float)
    orbits = Orbits(
        name=np.array(
            [getattr(fit, "name", f"orbit {number}") for number, fit in enumerate(fits, 1)]
        ),
        epoch=np.array([fit.epoch for fit in fits], float),
        state=np.array([fit.state for fit in fits], float),
        mu=np.array([fit.mu for fit in fits], float),
        covariance=_covariances(fits),
        absolute_magnitude=magnitudes,
        status=STATUS_WORDS[[int(fit.status) for fit in fits]],
        **dict(zip(_LABELS, labels.pop(), strict=True)),
    ).with_force_models(models)
    return (
        orbits.in_units(orbits.length_unit, "s")
        if orbits.dated and orbits.length_unit in ("km", "m")
        else orbits
    )


def _statistics(fits: Sequence[Fit]) -> Columns:
    """Return how well each fit meets its data. The rms of astrometry is in arcseconds."""
    owner = np.repeat(np.arange(len(fits)), [len(fit.used) for fit in fits])
    used = np.concatenate([fit.used for fit in fits])
    counts = np.bincount(owner[used], minlength=len(fits))
    widths = np.array([fit.residuals.shape[-1] for fit in fits])
    residuals = np.concatenate([fit.residuals for fit in fits], axis=None)
    units = np.where([isinstance(fit, AstrometryFit) for fit in fits], ARCSEC, 1)
    with np.errstate(all="ignore"):  # a failed fit has no rms
        squares = np.where(used.repeat(widths[owner]), residuals, 0) ** 2
        rms = (
            np.sqrt(
                np.bincount(owner.repeat(widths[owner]), squares, len(fits)) / (counts * widths)
            )
            / units
        )
    return {
        "rms": rms,
        "used": counts,
        "rejected": np.bincount(
            owner[np.concatenate([fit.outliers for fit in fits])], minlength=len(fits)
        ),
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


def _parameter_records(fits: Sequence[Fit], scale: float) -> dict[int, Record]:
    """Return the key `parameters` of each fit that has any, by its place."""
    alike = collections.defaultdict(list)
    for row, fit in enumerate(fits):
        if fit.parameters:
            alike[tuple(fit.parameters)].append(row)
    records = {}
    for names, rows in alike.items():
        values = np.array([list(fits[row].parameters.values()) for row in rows], float) / scale
        variances = np.array([fits[row].full_covariance for row in rows]).diagonal(0, 1, 2)[:, 6:]
        for row, own_values, own_sigmas in zip(
            rows, values, np.sqrt(variances) / scale, strict=True
        ):
            triples = zip(names, own_values, own_sigmas, strict=True)
            records[row] = {
                name: {"value": value, "sigma": sigma} for name, value, sigma in triples
            }
    return records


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
        seconds = DAY_S if self.orbits.dated and self.orbits.time_unit == "s" else 1
        columns = _statistics(fits)
        columns |= {
            key: np.array([getattr(fit, key) for fit in fits])
            for key in ("converged", "good", "determined")
        }
        verdicts = zip(*(column.tolist() for column in columns.values()), strict=True)
        parts = zip(orbit_records(self.orbits), conic_figures(fits, seconds), verdicts, strict=True)
        records = [
            dict.fromkeys(_FIRST_KEYS) | known | figures | dict(zip(columns, verdict, strict=True))
            for known, figures, verdict in parts
        ]
        with_radar = {
            row: fit for row, fit in enumerate(fits) if isinstance(fit, AstrometryFit) and fit.radar
        }
        moids = planet_moid(self.orbits)
        optional: dict[str, dict[int, Any]] = {
            "arc": _arcs(fits),
            "radar": {
                row: _radar_record(fit) for row, fit in with_radar.items() if fit.radar_used.any()
            },
            "parameters": _parameter_records(fits, seconds**2),
            "earth_moid": {int(row): moids[row] for row in np.flatnonzero(np.isfinite(moids))},
            "approaches": self.impacts,
        }
        for key, values in optional.items():
            for row, value in values.items():
                records[row][key] = value
        return records


def _drawn(
    fit: AstrometryFit, count: int, report: Report
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return a cloud and its weights, and report if most of it hits."""
    drawn = fit.with_cloud(count)
    if drawn.cloud is None or drawn.cloud_weights is None:
        return None, None
    share = imminent_impacts.share_that_hits(fit, drawn.cloud[0], drawn.cloud_weights[0])
    if share > 0.5:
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

    Trouble with one object's cloud or impact is reported, and leaves its orbit and the others whole.

    Args:
        clouds: whether every undetermined fit gets a cloud. Otherwise only one that may be about to hit does.
        objects: how many there are in all, if these fits are a part of them.
    """
    orbits = orbits_of(fits)
    assert orbits.status is not None
    sky = {row: fit for row, fit in enumerate(fits) if isinstance(fit, AstrometryFit)}
    undetermined = orbits.status == STATUS_WORDS[Status.UNDETERMINED]
    followed = np.zeros(len(fits), bool)
    followed[list(sky)] = imminent_impacts.could_hit(list(sky.values())) | (
        clouds & undetermined[list(sky)]
    )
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
    """Return what a file of results is to be: a table if its name ends in .csv or .parquet, or else an orbit file."""
    suffix = Path(path).suffix.lower()
    if suffix in (".csv", ".parquet"):
        return table_format(path)
    if suffix != ".json" and not is_stream(Path(path)):
        report(
            f"{path}: an orbit file (JSON) was written. For a table, end the name in .csv or .parquet."
        )
    return "orbits"


def write_orbits(
    path: PathLike, orbits: Orbits | Fit | Sequence[Fit], *, report: Report = warnings.warn
) -> None:
    """Write fits or a table of orbits to an orbit file, as `jorbit fit --out` does.

    A name that ends in .csv or .parquet gives a table. `report` is told of an impact that is likely.
    """
    if isinstance(path, Orbits | Fit | list):
        raise InputError("The file's name comes first: write_orbits(path, orbits).")
    notes: list[str] = []
    form = form_of(path, notes.append)
    if isinstance(orbits, Orbits):
        content = (
            orbit_records(orbits)
            if form == "orbits"
            else table_columns(orbits, shape_columns(orbits))
        )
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
