"""`jorbit fit` on a table of positions."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jorbit import de440
from jorbit.cli.terminal import note
from jorbit.constants import GM_SUN
from jorbit.dynamics.tables import orbits_the_sun
from jorbit.errors import InputError
from jorbit.fitting.positions.measurements import fit_positions
from jorbit.fitting.records import prepare_records
from jorbit.fitting.result import Fit
from jorbit.frames import to_ecliptic
from jorbit.records.positions import Positions
from jorbit.runtime.devices import shard

_FEWEST_ROWS = 256  # a single object is padded to this many, so that most files share compiled code
# In noise, the correlation of neighbouring residuals is four sigmas short of _TREND even with this few rows.
_FEWEST_FOR_TREND, _TREND = 12, 0.7
_ROUNDING = 1e-10  # a smaller relative rms is that of exact data


def choose_centre(table: Positions, mu: float | None) -> Positions:
    """Return the table with a mu, and heliocentric and ecliptic if the body orbits the Sun."""
    if table.frame == "equatorial" and table.sigma is not None and np.ptp(table.sigma, axis=1).any():
        note(f"{table.source}: the sigmas differ by axis, so the fit stays on the equator.")
    elif table.frame == "equatorial":
        table = dataclasses.replace(table, positions=to_ecliptic(table.positions), frame="ecliptic")
    if mu is not None:
        if not 0 < mu < np.inf:
            raise InputError(f"--mu must be positive and finite, but is {mu}.")
        return dataclasses.replace(table, mu=mu)
    if (
        table.units_known
        and table.frame == "ecliptic"
        and orbits_the_sun(table.origin, table.mu, table.times, table.positions)
    ):
        note(f"{table.source}: the positions are moved from the centre '{table.origin}' to the Sun, with DE440.")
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
            f"{table.source}: the centre's gravitational parameter is unknown. Give --mu in the file's units."
        )
    note(f"{table.source}: taking au, days and the Sun as the centre. For anything else give --mu.")
    frame = "ecliptic" if table.frame == "input" else table.frame
    return dataclasses.replace(table, mu=GM_SUN, frame=frame, origin="sun", length_unit="au", time_unit="day")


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


def fit_table(table: Positions, *, planets: bool, epoch: float | None, **options: Any) -> list[tuple[Positions, Fit]]:
    """Fit each object of a standardised table."""
    _check(table)
    groups, mu = table.objects(table.times), table.mu or GM_SUN
    distinct = max(len(np.unique(table.times[rows])) for rows in groups)
    if distinct < 3:
        cure = " A state needs no fit: `jorbit propagate` reads this file." if table.velocities is not None else ""
        raise InputError(
            f"{table.source}: too few positions: a fit needs 3 or more distinct times, not {distinct}.{cure}"
        )

    prepare_records()
    dynamics: Any = None
    if planets:
        from jorbit.dynamics.planets import Planets

        if (table.frame, table.origin) != ("ecliptic", "sun") or not np.isclose(mu, GM_SUN, 1e-9, 0):
            raise InputError(f"{table.source}: the planets need a body that orbits the Sun, in au and Julian dates.")
        dates = np.append(table.times, [] if epoch is None else epoch)
        dynamics = Planets(dates.min(), dates.max())

    longest = max(map(len, groups))
    size = max(1 << (longest - 1).bit_length(), _FEWEST_ROWS if len(groups) == 1 else 8)
    index = np.array([np.resize(rows, size) for rows in groups])
    mask = np.arange(size) < np.array([len(rows) for rows in groups])[:, None]

    def fit_rows(times: Any, positions: Any, sigma: Any, mask: Any) -> Fit:
        return fit_positions(times, positions, mu, sigma=sigma, mask=mask, epoch=epoch, dynamics=dynamics, **options)

    # Compiled as a whole, the call gives an object that cannot be fitted a status, and goes on with the others.
    run = fit_rows if len(groups) == 1 else shard(fit_rows)
    fits = jax.device_get(
        run(table.times[index], table.positions[index], None if table.sigma is None else table.sigma[index], mask)
    )
    pairs = [(table[rows], jax.tree.map(lambda x, k=k: x[k], fits)) for k, rows in enumerate(groups)]
    if smooth := [str(rows.name[0]) for rows, fit in pairs if _is_systematic(fit, table.sigma is not None)]:
        others = f" and {len(smooth) - 1} more" if len(smooth) > 1 else ""
        cure = " For a small body, --dynamics planets adds it." if table.origin == "sun" and not planets else ""
        note(
            f"{table.source}: the residuals of {smooth[0]}{others} are a smooth curve and not noise, so the sigmas are "
            f"too small. The usual cause is the pull of other bodies.{cure}"
        )
    return pairs
