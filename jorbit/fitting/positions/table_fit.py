"""`fit_table`: from a table of positions, in its own centre and units, to each object's orbit."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jorbit import de440
from jorbit.conics.elements import Cometary
from jorbit.constants import GM_SUN
from jorbit.conversions import julian_dates
from jorbit.dynamics.heliocentric import orbits_the_sun
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.fitting.positions import geocentric
from jorbit.fitting.positions.fit import fit_positions, fit_satellites
from jorbit.fitting.result import Fit, is_unphysical
from jorbit.frames import to_ecliptic
from jorbit.pickles import pickle_as
from jorbit.records.forces import (
    EARTH_PARAMETERS,
    TERMS,
    ForceModel,
    earth_parameters,
)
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
_CLEAR_SIGMAS = 3.0  # noise seldom takes a strength this far below zero
_ROUNDING = 1e-10  # a smaller relative rms is that of exact data


@pickle_as("TableFit")
@dataclasses.dataclass(frozen=True, repr=False)
class TableFit(Fit):
    """One object's orbit, in the frame, centre and units of `positions`."""

    name: str
    positions: Positions
    """The object's rows in order of time, as they were fitted."""
    force_model: ForceModel
    epoch_remainder: float | None = None
    """Under the Earth's forces, the days that the Julian date `epoch` leaves out; else None."""

    @property
    def elements(self) -> Cometary:
        """The osculating elements. Under the Earth's forces, `tp` is in seconds from the epoch."""
        epoch = self.epoch if self.epoch_remainder is None else 0.0
        return Cometary.from_state(self.state, epoch, self.mu)

    @property
    def orbits(self) -> Orbits:
        """The orbit and its forces as a table of one row."""
        labels = {
            key: getattr(self.positions, key)
            for key in ("frame", "origin", "length_unit", "time_unit", "dated")
        }
        row = self.as_row(self.name)
        if self.epoch_remainder is not None:
            labels["epoch_remainder"] = [self.epoch_remainder]
        if self.determined and self.epoch_remainder is not None and self.parameters:
            places = [*range(6), *(6 + EARTH_PARAMETERS.index(name) for name in self.parameters)]
            labels["covariance"] = np.zeros((6 + len(EARTH_PARAMETERS),) * 2)
            labels["covariance"][np.ix_(places, places)] = self.full_covariance
        return dataclasses.replace(row, **labels).with_force_models([self.force_model])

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
    if geocentric.is_from_satellite_file(table):
        return geocentric.counting_days(table)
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


def _padded_size(groups: Sequence[np.ndarray]) -> int:
    """Return a power of two that holds the rows of any object."""
    fewest = _FEWEST_ROWS if len(groups) == 1 else _FEWEST_ROWS_OF_MANY
    return max(1 << (max(map(len, groups)) - 1).bit_length(), fewest)


def _padded_rows(groups: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each object's rows of the table, padded to `size`, and which are real."""
    lengths = np.array([len(rows) for rows in groups])
    index = np.array([np.resize(rows, size) for rows in groups])
    return index, np.arange(size) < lengths[:, None]


def _member(batch: Fit, index: int, rows: Positions, forces: ForceModel) -> TableFit:
    """Return one fit of a batch, without its padding."""
    fields = vars(jax.tree.map(lambda column: column[index], batch))
    fields |= {key: fields[key][: len(rows)] for key in ("residuals", "used", "outliers")}
    fields["status"] = labelled(fields["status"], Status)
    return TableFit(**fields, name=str(rows.name[0]), positions=rows, force_model=forces)


def _named(fits: Sequence[TableFit]) -> str:
    others = f" and {len(fits) - 1} more" if len(fits) > 1 else ""
    return fits[0].name + others


def _cause_of_trend(fit: TableFit) -> str:
    """Return sentences on why residuals are a smooth curve, and on what to try."""
    dynamics = fit.force_model.dynamics
    if dynamics == "earth":
        return geocentric.what_is_left_out(fit.positions, fit.force_model, fit.parameters)
    if geocentric.looks_geocentric(fit.positions):
        return geocentric.ADVICE
    cause = "The usual cause is the pull of other bodies."
    if fit.positions.origin == "sun" and dynamics != "planets":
        cause += " For a small body, --dynamics planets adds it."
    return cause


def _report_misfits(table: Positions, fits: list[TableFit], report: Callable[[str], None]) -> None:
    """Report residuals that are no noise, and satellites that two bodies do not describe."""
    smooth = [fit for fit in fits if _is_systematic(fit, table.sigma is not None)]
    unexplained = [
        fit for fit in fits if fit.force_model.dynamics == "earth" and fit.status == Status.POOR_FIT
    ]
    if unexplained and table.sigma is None:
        report(
            f"{table.source}: the orbit of {_named(unexplained)} misses by far more than the "
            f"positions' scatter. {_cause_of_trend(unexplained[0])}"
        )
        smooth = [fit for fit in smooth if fit.status != Status.POOR_FIT]
    if smooth:
        report(
            f"{table.source}: the residuals of {_named(smooth)} are a smooth curve and not noise, "
            f"so the sigmas are too small. {_cause_of_trend(smooth[0])}"
        )
    elif fits[0].force_model.dynamics == "two-body" and geocentric.looks_geocentric(table):
        # Sparse positions show no curve, however poor the model is.
        poor = [fit for fit in fits if geocentric.is_poor_conic(fit, table.sigma is not None)]
        if poor:
            report(f"{table.source}: two bodies fit {_named(poor)} poorly. {geocentric.ADVICE}")


def _report_strengths(
    table: Positions, fits: list[TableFit], report: Callable[[str], None]
) -> None:
    """Report the forces that were held, and those whose fitted strength is impossible."""
    for place, name in enumerate(fits[0].parameters, 6):
        held = [fit for fit in fits if fit.full_covariance[place, place] == 0]
        if held:
            report(
                f"{table.source}: the positions of {_named(held)} do not determine {name}, "
                "so it was not fitted."
            )
        negative = [
            fit
            for fit in fits
            if fit.parameters[name] < -_CLEAR_SIGMAS * np.sqrt(fit.full_covariance[place, place])
        ]
        if negative:
            report(
                f"{table.source}: the {name} of {_named(negative)} is negative, so it stands in "
                "for a force that is left out, or a manoeuvre. Do not predict with it."
            )


def _fit_about_centre(
    table: Positions, forces: ForceModel, epoch: Any, options: dict[str, Any]
) -> list[TableFit]:
    """Fit each object with two bodies or the planets. `options` are those of `fit_positions`."""
    epoch = None if epoch is None else float(julian_dates(epoch, "tdb", "epoch"))
    groups = table.objects(table.times)
    _require_enough(table, groups)
    mu = table.mu or GM_SUN
    planets = _planets_for(table, forces, epoch) if forces.dynamics == "planets" else None

    def fit_rows(times: Array, positions: Array, sigma: Array | None, mask: Array) -> Fit:
        return fit_positions(
            times,
            positions,
            mu,
            sigma=sigma,
            mask=mask,
            epoch=epoch,
            dynamics=planets,
            **options,
        )

    # Compiled as a whole, the call gives an object that cannot be fitted a status, and goes on.
    run: Callable[..., Fit] = fit_rows if len(groups) == 1 else shard(fit_rows)
    index, mask = _padded_rows(groups, _padded_size(groups))
    sigma = None if table.sigma is None else table.sigma[index]
    batch = jax.device_get(run(table.times[index], table.positions[index], sigma, mask))
    batch = _judged_in_units(batch, System(table.length_unit, table.time_unit))
    return [_member(batch, k, table[rows], forces) for k, rows in enumerate(groups)]


def _fit_about_earth(
    table: Positions, degree: int, free: tuple[str, ...], epoch: Any, robust: bool
) -> list[TableFit]:
    """Fit each satellite of a table that is in the GCRF and in km, all as one batch."""
    from jorbit.clock import ExactDates, exact_dates
    from jorbit.dynamics.earth import Earth

    groups = table.objects(table.times)
    _require_enough(table, groups)
    if epoch is None:
        # With no remainder, this epoch is exact for any program that reads the Julian date.
        middles = [geocentric.middle(table.times[rows]) for rows in groups]
        epochs = ExactDates(np.array(middles), np.zeros(len(groups)))
    else:
        epochs = ExactDates(*(np.full(len(groups), part) for part in exact_dates(epoch, "epoch")))
    dates = np.append(table.times, epochs.jd)
    earth = Earth(dates.min(), dates.max(), degree)
    remainder = np.zeros(len(table)) if table.remainder is None else table.remainder
    seconds = earth.seconds(ExactDates(table.times, remainder))

    index, mask = _padded_rows(groups, max(map(len, groups)))
    batch = fit_satellites(
        earth,
        free,
        robust,
        times=seconds[index],
        values=table.positions[index],
        sigma=None if table.sigma is None else table.sigma[index],
        mask=mask,
        epoch=earth.seconds(epochs),
    )
    batch = dataclasses.replace(jax.device_get(batch), epoch=epochs.jd)  # type: ignore[arg-type]
    fits = []
    for k, rows in enumerate(groups):
        strengths: dict[str, Any] = {name: float(batch.parameters[name][k]) for name in free}
        fit = _member(batch, k, table[rows], ForceModel("earth", degree=degree, **strengths))
        fits.append(dataclasses.replace(fit, epoch_remainder=float(epochs.remainder[k])))
    return fits


def _fit_at_suitable_degree(
    table: Positions, free: tuple[str, ...], epoch: Any, robust: bool
) -> list[TableFit]:
    """Fit satellites with the degree that the lowest of them needs."""
    degree = geocentric.degree_for(geocentric.lowest_distance(table))
    fits = _fit_about_earth(table, degree, free, epoch, robust)
    # The positions may all be far from the perigee.
    needed = geocentric.degree_for(geocentric.lowest_perigee(np.array([fit.state for fit in fits])))
    return _fit_about_earth(table, needed, free, epoch, robust) if needed > degree else fits


def default_dynamics(table: Positions) -> str:
    """Return "earth" for a satellite's own kind of file about the Earth, and else "two-body"."""
    about_earth = geocentric.is_from_satellite_file(table) and table.origin == "earth"
    return "earth" if about_earth else "two-body"


def _refuse(options: dict[str, bool], relation: str, table: Positions) -> None:
    for flag, given in options.items():
        if given:
            raise InputError(f"{table.source}: {flag} {relation} --dynamics earth.")


def fit_table(
    table: Positions,
    *,
    dynamics: str | None = None,
    asteroids: bool = True,
    degree: int | None = None,
    nongravitational: Sequence[str] = (),
    epoch: Any = None,
    robust: bool = False,
    parabolic: bool = False,
    fit_mu: bool = False,
    report: Callable[[str], None] = warnings.warn,
) -> list[TableFit]:
    """Fit an orbit to each object in a table from `read_positions`, as `jorbit fit` does.

    `dynamics` is "two-body", "planets" or "earth". By default it is the last for an SP3 or OEM file
    about the Earth, and else the first. Unless a `degree` is given, the Earth's field has one that
    suits the lowest satellite: 70, 20 or 8. Its fits are in km and seconds in the GCRF. `report` is
    told what was assumed. The rest is as for `fit_positions`.
    """
    if dynamics is None:
        dynamics = default_dynamics(table)
    if dynamics == "earth":
        _refuse(
            {"--parabolic": parabolic, "--fit-mu": fit_mu},
            "needs --dynamics two-body, and not",
            table,
        )
        free = earth_parameters(nongravitational)
        table = geocentric.in_gcrf(table, report)
        _check(table)
        if degree is None:
            fits = _fit_at_suitable_degree(table, free, epoch, robust)
            report(
                f"{table.source}: the gravity field has the degree {fits[0].force_model.degree}, "
                "which suits the lowest orbit. --degree sets another."
            )
        else:
            fits = _fit_about_earth(table, degree, free, epoch, robust)
        _report_strengths(table, fits, report)
    else:
        forces = ForceModel(dynamics, TERMS if asteroids else ("relativity",))
        earthly = {"--nongravitational": bool(nongravitational), "--degree": degree is not None}
        _refuse(earthly, "does not apply to positions without", table)
        table = choose_centre(table, report)
        _check(table)
        options = {"robust": robust, "parabolic": parabolic, "fit_mu": fit_mu}
        fits = _fit_about_centre(table, forces, epoch, options)
    _report_misfits(table, fits, report)
    return fits
