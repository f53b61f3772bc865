"""Fits as records of the orbit file."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jorbit.constants import ARCSEC, DAY_S
from jorbit.dynamics.planet_moid import planet_moid
from jorbit.errors import InputError
from jorbit.fitting.astrometry import watch
from jorbit.fitting.astrometry.result import AstrometryFit
from jorbit.fitting.figures import conic_figures
from jorbit.fitting.result import Fit
from jorbit.formats.orbits.orbit_file import orbit_file_text, orbit_records
from jorbit.formats.orbits.position_tables import STATE_COLUMNS
from jorbit.formats.text.decoding import PathLike
from jorbit.formats.writers import TableWriter, atomic_write, is_stream, table_format
from jorbit.records.orbits import Orbits
from jorbit.status import Status

if TYPE_CHECKING:
    from jorbit.fitting.positions.tables import TableFit

Record = dict[str, Any]
Report = Callable[[str], None]

_FIRST_KEYS = ("name", "status", "epoch", "mu", "frame", "origin", "dynamics", "state", "covariance")
_CLOUD_SIZE, _SMALL_CLOUD_SIZE, _FEW = 100, 24, 5  # for a few objects, and for each of many


class Results(NamedTuple):
    """Some fits as a table, and as records."""

    orbits: Orbits
    records: list[Record]


def _in_usual_units(orbit: Orbits) -> Orbits:
    """Kilometres go with seconds, even beside dates."""
    return orbit.in_units(orbit.length_unit, "s") if orbit.dated and orbit.length_unit in ("km", "m") else orbit


def _with_cloud(fit: AstrometryFit, orbit: Orbits, count: int, report: Report) -> Orbits:
    drawn = fit.with_cloud(count)
    if drawn.cloud is None or drawn.cloud_weights is None:
        return orbit
    if (share := watch.share_that_hits(fit, drawn.cloud[0], drawn.cloud_weights[0])) > 0.5:
        report(
            f"IMPACT likely: {share:.0%} of the orbits that fit {fit.name} hit a body within "
            f"{watch.WATCH_DAYS:.0f} days. `jorbit risk` says where and when."
        )
    return dataclasses.replace(orbit, cloud=drawn.cloud, cloud_weights=drawn.cloud_weights)


def _record(fit: Fit, orbit: Orbits, figures: Record) -> Record:
    [known], seconds = orbit_records(orbit), DAY_S if orbit.dated and orbit.time_unit == "s" else 1
    for key in ("elements", "sigmas"):
        if figures[key]:
            figures[key]["period"] *= seconds
    record: Record = dict.fromkeys(_FIRST_KEYS) | known | figures
    with np.errstate(all="ignore"):  # a failed fit has no rms
        record["rms"] = fit.rms / (ARCSEC if isinstance(fit, AstrometryFit) else 1)
    record |= {"used": np.sum(fit.used), "rejected": np.sum(fit.outliers)}
    record |= {key: getattr(fit, key) for key in ("chi_square", "dof", "converged", "good", "determined")}
    if len(times := _times(fit)):
        record["arc"] = [np.min(times), np.max(times)]
    if isinstance(fit, AstrometryFit) and fit.radar is not None and fit.radar_used.any():
        misses = (fit.radar_residuals / fit.radar.sigma)[fit.radar_used]
        record["radar"] = {"used": len(misses), "rejected": np.sum(~fit.radar_used)}
        record["radar"]["rms_sigmas"] = np.sqrt(np.mean(misses**2))
    if "H" in record:
        record["H"] = round(record["H"], 2)
    if fit.parameters:
        pairs = zip(fit.parameters.items(), np.sqrt(np.diag(fit.full_covariance))[6:], strict=True)
        record["parameters"] = {
            key: {"value": value / seconds**2, "sigma": sigma / seconds**2} for (key, value), sigma in pairs
        }
    return record


def _times(fit: Fit) -> np.ndarray:
    if isinstance(fit, AstrometryFit):
        return np.append(fit.observations.jd_utc, [] if fit.radar is None else fit.radar.jd_utc)
    return fit.positions.times if hasattr(fit, "positions") else np.zeros(0)


def results_of(fits: Sequence[Fit], report: Report, progress: Callable[[int, int], None] | None = None) -> Results:
    """Describe each single fit, with a cloud if it is undetermined, and any impact that is about to be.

    Trouble with one object's cloud or impact is reported, and leaves its orbit and the others whole.
    """
    rows = [fit.orbits if hasattr(fit, "orbits") else fit.as_row(f"orbit {k}") for k, fit in enumerate(fits, 1)]
    sky = [fit for fit in fits if isinstance(fit, AstrometryFit)]
    near = {id(fit) for fit, is_near in zip(sky, watch.could_hit(sky) if sky else (), strict=True) if is_near}
    if len({(row.frame, row.origin, row.dynamics, row.length_unit, row.time_unit) for row in rows}) > 1:
        raise InputError("These fits differ in their frame, centre, units or dynamics. Write each kind apart.")
    rows = [_in_usual_units(row) for row in rows]
    orbits, records = Orbits.join([dataclasses.replace(row, covariance=None) for row in rows]), []
    moids = planet_moid(orbits)
    for fit, orbit, figures, moid in zip(fits, rows, conic_figures(fits), moids, strict=True):
        extra: Record = {"earth_moid": moid} if np.isfinite(moid) else {}
        try:
            if isinstance(fit, AstrometryFit) and fit.status == Status.UNDETERMINED:
                orbit = _with_cloud(fit, orbit, _CLOUD_SIZE if len(fits) <= _FEW else _SMALL_CLOUD_SIZE, report)
            elif isinstance(fit, AstrometryFit) and id(fit) in near and (impacts := watch.impacts(fit)):
                extra["approaches"] = [impact.record() for impact in impacts]
        except InputError as error:
            report(f"{orbit.name[0]} could not be followed past its last observation: {error}")
        records.append(_record(fit, orbit, figures) | extra)
        if progress:
            progress(len(records), len(fits))
    return Results(orbits, records)


def _state_table(results: Results) -> dict[str, np.ndarray]:
    """Return the states as columns, then the fits' verdicts, then the forces. Only kilometres name their units."""
    found = np.isfinite(results.orbits.state).all(1)
    orbits = dataclasses.replace(results.orbits[found], covariance=None)
    headings, columns = zip(*orbits.to_dict().items(), strict=True)
    if orbits.length_unit not in ("km", "m"):
        headings = (*STATE_COLUMNS, "mu", *headings[9:])
    leading = dict(zip(headings[:11], columns[:11], strict=True))
    for key in ("status", "rms"):
        if all(key in record for record in results.records):
            leading[key] = np.array([record[key] for record in results.records])[found]
    return leading | dict(zip(headings[11:], columns[11:], strict=True))


def write_results(results: Results, path: PathLike, report: Report) -> None:
    """Write the orbit file; or, if the name ends in .csv or .parquet, a table of the states."""
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as temporary:
        if suffix in (".csv", ".parquet"):
            with TableWriter(temporary, table_format(path)) as writer:
                writer.write(_state_table(results))
        else:
            temporary.write_text(orbit_file_text(results.records), encoding="utf-8")
    if suffix not in (".json", ".csv", ".parquet") and not is_stream(Path(path)):
        report(f"{path}: an orbit file (JSON) was written. For a table, end the name in .csv or .parquet.")


def write_residuals(fits: Sequence["AstrometryFit | TableFit"], path: PathLike) -> None:
    """Write every observation of some fits, with its residual, as CSV or Parquet."""
    with atomic_write(path) as temporary, TableWriter(temporary, table_format(path)) as writer:
        tables = [fit.table() for fit in fits]
        writer.write({key: np.concatenate([table[key] for table in tables]) for key in tables[0]})


def write_orbits(path: PathLike, orbits: Orbits | Fit | Sequence[Fit], *, report: Report = warnings.warn) -> None:
    """Write fits or a table of orbits to an orbit file, as `jorbit fit --out` does.

    A name that ends in .csv or .parquet gives a table of the states. `report` is told of an impact that is likely.
    """
    if isinstance(path, Orbits | Fit | list):
        raise InputError("The file's name comes first: write_orbits(path, orbits).")
    if isinstance(orbits, Orbits):
        write_results(Results(orbits, orbit_records(orbits)), path, report)
        return
    fits = [orbits] if isinstance(orbits, Fit) else list(orbits)
    if not fits or not all(isinstance(fit, Fit) and np.ndim(fit.state) == 1 for fit in fits):
        raise InputError("write_orbits takes a table of orbits, a single fit, or a list of single fits.")
    write_results(results_of(fits, report), path, report)
