"""`fit_table`: from a table of positions, in its own centre and units, to each object's orbit."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.conversions import julian_dates
from jorbit.dynamics.heliocentric import orbits_the_sun
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.fitting.positions.fit import fit_positions
from jorbit.fitting.result import Fit, is_unphysical
from jorbit.frames import to_ecliptic
from jorbit.pickles import pickle_as
from jorbit.records.forces import TERMS, ForceModel
from jorbit.records.orbits import Orbits
from jorbit.records.positions import Positions
from jorbit.runtime.labels import labelled
from jorbit.runtime.sharding import shard
from jorbit.status import Status
from jorbit.units import System, speed_unit

_FEWEST_ROWS = 256  # a single object is padded to this many, so that most files share compiled code
_FEWEST_ROWS_OF_MANY = 8
# In noise, the correlation of neighbouring residuals is four sigmas short of _TREND even with this
# few rows.
_FEWEST_FOR_TREND = 12
_TREND = 0.7
_ROUNDING = 1e-10  # a smaller relative rms is that of exact data


@pickle_as("TableFit")
@dataclasses.dataclass(frozen=True, repr=False)
class TableFit(Fit):
    """One object's orbit, in the frame, centre and units of `positions`."""

    name: str
    positions: Positions
    """The object's rows in order of time, as they were fitted."""
    force_model: ForceModel

    @property
    def orbits(self) -> Orbits:
        """The orbit and its forces as a table of one row."""
        labels = {
            key: getattr(self.positions, key)
            for key in ("frame", "origin", "length_unit", "time_unit", "dated")
        }
        return dataclasses.replace(self.as_row(self.name), **labels).with_force_models(
            [self.force_model]
        )

    def table(self) -> dict[str, np.ndarray]:
        """Return a row for each position, as columns for a file or a DataFrame."""
        rows, unit = (
            self.positions,
            f"_{self.positions.length_unit}" * bool(self.positions.length_unit),
        )
        columns = {
            "name": rows.name,
            "line": rows.line,
            "jd_tdb" if rows.dated else "t": rows.times,
            "used": self.used,
        }
        sigmas = np.full(rows.positions.shape, np.nan) if rows.sigma is None else rows.sigma
        for word, values in {"residual": np.asarray(self.residuals), "sigma": sigmas}.items():
            columns |= {
                f"{axis}_{word}{unit}": column for axis, column in zip("xyz", values.T, strict=True)
            }
        return {key: np.asarray(column) for key, column in columns.items()}


def choose_centre(table: Positions, report: Callable[[str], None]) -> Positions:
    """Return the table with a mu, and heliocentric and ecliptic if the body orbits the Sun."""
    if (
        table.frame == "equatorial"
        and table.sigma is not None
        and np.ptp(table.sigma, axis=1).any()
    ):
        report(f"{table.source}: the sigmas differ by axis, so the fit stays on the equator.")
    elif table.frame == "equatorial":
        table = dataclasses.replace(table, positions=to_ecliptic(table.positions), frame="ecliptic")
    if (
        table.units_known
        and table.frame == "ecliptic"
        and orbits_the_sun(table.origin, table.mu, table.times, table.positions)
    ):
        report(
            f"{table.source}: the positions are moved from the centre '{table.origin}' "
            "to the Sun, with DE440."
        )
        positions = table.positions + de440.body_state(table.origin, table.times)[:, :3]
        return dataclasses.replace(table, positions=positions, origin="sun", mu=GM_SUN)
    if table.mu is not None:
        return table
    if (
        table.origin not in ("input", "sun")
        or table.length_unit not in (None, "au")
        or table.time_unit not in (None, "day")
    ):
        raise InputError(
            f"{table.source}: the centre's gravitational parameter is unknown. "
            "Give --mu a body or a number."
        )
    report(
        f"{table.source}: taking au, days and the Sun as the centre. For anything else give --mu."
    )
    dated = table.dated or bool(de440.covers(table.times).all())
    frame = "ecliptic" if table.frame == "input" else table.frame
    return dataclasses.replace(
        table, mu=GM_SUN, frame=frame, origin="sun", length_unit="au", time_unit="day", dated=dated
    )


def _check(table: Positions) -> None:
    faults = [(~table.positions.any(1), "the position is zero, the centre itself. Remove the row.")]
    if table.sigma is not None:
        faults.append((~(table.sigma > 0).all(1), "sigma is not positive. Correct it."))
    for rows, message in faults:
        if rows.any():
            raise InputError(f"{table.source}, line {table.line[rows][0]}: {message}")


def _is_systematic(fit: Fit, known_sigma: bool) -> bool:
    """Return whether the residuals matter, and each is nearly that of its neighbour in time."""
    residuals = np.asarray(fit.residuals)[np.asarray(fit.used)]
    if len(residuals) < _FEWEST_FOR_TREND or fit.rms < _ROUNDING * np.linalg.norm(fit.state[:3]):
        return False
    if known_sigma and fit.chi_square < fit.dof:
        return False
    return bool(np.sum(residuals[1:] * residuals[:-1]) > _TREND * np.sum(residuals**2))


def _judged_in_units(batch: Fit, units: System) -> Fit:
    """Return the fits, none of them good if it is unphysical in the table's units."""
    unphysical = is_unphysical(batch.state, batch.mu, speed_unit(units))
    status = np.where(unphysical, np.int32(Status.UNPHYSICAL), batch.status)
    return dataclasses.replace(batch, good=batch.good & ~unphysical, status=status)  # type: ignore[arg-type]


def _require_enough(table: Positions, groups: Sequence[np.ndarray]) -> None:
    distinct = max(len(np.unique(table.times[rows])) for rows in groups)
    if distinct >= 3:
        return
    message = f"too few positions: a fit needs 3 or more distinct times, not {distinct}."
    if table.velocities is not None:
        message += " A state needs no fit: `jorbit propagate` reads this file."
    raise InputError(f"{table.source}: {message}")


def _planets_for(table: Positions, forces: ForceModel, epoch: float | None) -> Planets:
    about_the_sun = (table.frame, table.origin) == ("ecliptic", "sun")
    if not about_the_sun or not np.isclose(table.mu or GM_SUN, GM_SUN, rtol=1e-9, atol=0):
        raise InputError(
            f"{table.source}: the planets need a body that orbits the Sun, in au and Julian dates."
        )
    dates = np.append(table.times, [] if epoch is None else epoch)
    return Planets.of(forces, dates.min(), dates.max())


def _padded_rows(groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each object's rows of the table, padded to a power of two, and which are real."""
    lengths = np.array([len(rows) for rows in groups])
    fewest = _FEWEST_ROWS if len(groups) == 1 else _FEWEST_ROWS_OF_MANY
    size = max(1 << int(lengths.max() - 1).bit_length(), fewest)
    index = np.array([np.resize(rows, size) for rows in groups])
    return index, np.arange(size) < lengths[:, None]


def _member(batch: Fit, index: int, rows: Positions, forces: ForceModel) -> TableFit:
    """Return one fit of a batch, without its padding."""
    fields = vars(jax.tree.map(lambda column: column[index], batch))
    fields |= {key: fields[key][: len(rows)] for key in ("residuals", "used", "outliers")}
    fields["status"] = labelled(fields["status"], Status)
    return TableFit(**fields, name=str(rows.name[0]), positions=rows, force_model=forces)


def _report_trends(table: Positions, fits: list[TableFit], report: Callable[[str], None]) -> None:
    smooth = [fit for fit in fits if _is_systematic(fit, table.sigma is not None)]
    if not smooth:
        return
    others = f" and {len(smooth) - 1} more" if len(smooth) > 1 else ""
    message = (
        f"{table.source}: the residuals of {smooth[0].name}{others} are a smooth curve and not "
        "noise, so the sigmas are too small. The usual cause is the pull of other bodies."
    )
    if table.origin == "sun" and smooth[0].force_model.dynamics != "planets":
        message += " For a small body, --dynamics planets adds it."
    report(message)


def fit_table(
    table: Positions,
    *,
    dynamics: str = "two-body",
    asteroids: bool = True,
    epoch: float | None = None,
    robust: bool = False,
    parabolic: bool = False,
    fit_mu: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> list[TableFit]:
    """Fit an orbit to each object in a table from `read_positions`, as `jorbit fit` does.

    `dynamics` is "two-body" or "planets". `report` is told what was assumed. The rest is as for
    `fit_positions`.
    """
    forces = ForceModel(dynamics, TERMS if asteroids else ("relativity",))
    table = choose_centre(table, report)
    _check(table)
    epoch = None if epoch is None else float(julian_dates(epoch, "tdb", "epoch"))
    groups = table.objects(table.times)
    _require_enough(table, groups)
    mu = table.mu or GM_SUN
    planets = _planets_for(table, forces, epoch) if dynamics == "planets" else None

    def fit_rows(times: Array, positions: Array, sigma: Array | None, mask: Array) -> Fit:
        return fit_positions(
            times,
            positions,
            mu,
            sigma=sigma,
            mask=mask,
            epoch=epoch,
            dynamics=planets,
            robust=robust,
            parabolic=parabolic,
            fit_mu=fit_mu,
        )

    # Compiled as a whole, the call gives an object that cannot be fitted a status, and goes on.
    run: Callable[..., Fit] = fit_rows if len(groups) == 1 else shard(fit_rows)
    index, mask = _padded_rows(groups)
    sigma = None if table.sigma is None else table.sigma[index]
    batch = jax.device_get(run(table.times[index], table.positions[index], sigma, mask))
    batch = _judged_in_units(batch, System(table.length_unit, table.time_unit))
    fits = [_member(batch, k, table[rows], forces) for k, rows in enumerate(groups)]
    _report_trends(table, fits, report)
    return fits
