"""The units and the centre of a table of positions or orbits, from its headings and its mu.

For any orbit v²r is of the order of mu, and the units that people use differ by nine orders or more. So where a unit is
not stated, the motion itself tells which is meant.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_PER, DAYS_PER, GM_SUN
from jorbit.conversions import in_unit, is_plain
from jorbit.errors import InputError
from jorbit.formats.table.quantities import GM, length_unit, time_unit
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.table.table import Table

Pair = tuple[str, str]
"""A unit of length, and one of time."""

SOLAR = ("sun", "ssb")

_AU_DAY = ("au", "day")
_USUAL = (("km", "s"), ("m", "s"), _AU_DAY)
# How far v²r may be from mu in a reading that is believed, and must be in one that is overruled.
_LIKELY, _ABSURD = 1e3, 1e5
LARGEST_AU = 100  # about a planet, a larger distance with no unit is in km


class Centre(NamedTuple):
    """What is said of a table's centre, by the caller or by a column."""

    body: str | None = None
    mu: Float[np.ndarray, " n"] | None = None
    units: Pair | None = None
    """Those of `mu`, if it states any."""


class Units(NamedTuple):
    """What a table's numbers were found to be in."""

    length: str | None
    time: str | None
    mu: Float[np.ndarray, " n"] | None
    """In those units."""
    solar: bool = False
    """Whether the centre is the Sun by its mu, or mu was given in au and days. Lengths beside days then become au."""


def gm_factor(given: Pair, wanted: Pair) -> float:
    """Return what converts a gravitational parameter."""
    return (AU_PER[given[0]] / AU_PER[wanted[0]]) ** 3 * (
        DAYS_PER[wanted[1]] / DAYS_PER[given[1]]
    ) ** 2


def chosen_centre(log: Log, origin: str | None, count: int) -> Centre | None:
    """Return what the keyword `mu` says, if it was given."""
    given = log.choices.mu
    if given is None:
        return None
    log.choices.applied.add("mu")
    body = " ".join(str(given).lower().replace("barycenter", "barycentre").split()).removeprefix(
        "the "
    )
    if body in GM:
        if origin not in (None, "input", body):
            log.fail(
                f"the file's centre is {shown(origin)}, but --mu names {shown(body)}. Leave --mu out."
            )
        return Centre(body)
    units = None if isinstance(given, str) or is_plain(given) else ("km", "s")
    try:
        value = float(in_unit(given, "km3/s2", "mu") if units else given)
    except (TypeError, ValueError):
        bodies = ", ".join(name for name in GM if " " not in name)
        raise InputError(
            f"--mu is {shown(given)}, which is neither a number of L³/T² nor one of {bodies}."
        ) from None
    if not 0 < value < math.inf:
        raise InputError(f"--mu must be positive and finite, but is {given}.")
    return Centre(None, np.full(count, value), units)


def table_centre(table: Table, origin: str | None) -> Centre:
    """Return the caller's centre, or else that of the column mu."""
    if (chosen := chosen_centre(table.log, origin, len(table))) is not None or "mu" not in table:
        return chosen or Centre()
    mu, length, time = table.numbers("mu"), length_unit(table, "mu"), time_unit(table, "mu")
    table.reject(mu <= 0, "mu is not positive. Correct it.")
    return Centre(
        None,
        np.where(table.good, mu, np.nan),
        (length, time) if length in AU_PER and time else None,
    )


def motion_of(
    positions: Float[np.ndarray, "n 3"], velocities: Float[np.ndarray, "n 3"]
) -> float | None:
    """Return the usual v²r, or None if nothing moves."""
    with np.errstate(all="ignore"):
        values = np.sum(velocities[:1000] ** 2, axis=-1) * np.linalg.norm(positions[:1000], axis=-1)
    values = values[np.isfinite(values) & (values > 0)]
    return float(np.median(values)) if len(values) else None


def chord_motion(
    times: Float[np.ndarray, " n"], positions: Float[np.ndarray, "n 3"]
) -> float | None:
    """Return the usual v²r of one object, with the speeds from one position to the next."""
    order = np.argsort(times)
    with np.errstate(all="ignore"):
        return motion_of(
            positions[order[1:]], np.diff(positions[order], axis=0) / np.diff(times[order])[:, None]
        )


def _within(motion: float, mu: float, factor: float) -> bool:
    return mu / factor < motion < mu * factor


def _written(pair: Pair) -> str:
    return f"{pair[0]}³/{pair[1]}²"


def suited_units(
    body: str, length: str | None, time: str | None, motion: float | None, size: float
) -> Pair | None:
    """Return the units in which a table is of a motion about a body, if any usual ones are."""
    if length is not None and length not in AU_PER:
        return None
    pairs = [(length or one, time or other) for one, other in (*_USUAL, ("km", "day"))]
    if length and time:
        return pairs[0]
    if motion is not None:
        return next(
            (
                pair
                for pair in pairs
                if _within(motion, GM[body] * gm_factor(_AU_DAY, pair), _LIKELY)
            ),
            None,
        )
    small = length == "au" if length else size < LARGEST_AU * (1e3 if body in SOLAR else 1)
    return pairs[2] if small else pairs[0]


def _matching_body(mu: float, pair: Pair) -> str | None:
    return next(
        (body for body, gm in GM.items() if abs(mu / (gm * gm_factor(_AU_DAY, pair)) - 1) < 2e-3),
        None,
    )


def find_units(
    log: Log,
    centre: Centre,
    count: int,
    length: str | None,
    time: str | None,
    *,
    dated: bool,
    motion: float | None,
    size: float = 0,
) -> Units:
    """Return a table's units and its mu, given what its headings state.

    Args:
        time: the unit in which `motion`, the usual v²r, is counted.
        dated: whether the times are dates, beside which mu is in seconds for km or m.
        size: the usual distance, which serves if there is no `motion`.
    """
    if centre.body is not None:
        if (pair := suited_units(centre.body, length, time, motion, size)) is None:
            log.fail(
                f"in no usual units is this a motion about {shown(centre.body)}. Put au, km or m and the unit of time "
                "in the headings, as in t_s and x_km, or give them with --column."
            )
        if length is None or (time is None and motion is not None):
            log.note(
                f"units were taken as {' and '.join(pair)}, which suit an orbit about {shown(centre.body)}."
            )
        return Units(
            *pair, np.full(count, GM[centre.body] * gm_factor(_AU_DAY, pair)), centre.body in SOLAR
        )
    if centre.mu is None or np.isnan(centre.mu).all():
        return Units(length, time, centre.mu)
    mu, units = float(np.nanmedian(centre.mu)), centre.units
    if units is None and length is None and (dated or time == "day"):
        # A planet's GM in km³/s² is known by its digits.
        units = next((pair for pair in _USUAL[:2] if _matching_body(mu, pair)), None)
        if units and motion is not None and time == "day" and _within(motion, mu, _LIKELY):
            units = None
        elif units:
            log.note(
                f"mu is a known body's in {_written(units)}, so lengths were taken to be in {units[0]}."
            )
    if units is not None:
        length, time = length or units[0], time or ("day" if length == "au" else units[1])
    # Light pressure may take most of the Sun's pull from dust.
    elif length in (None, "au") and time in (None, "day") and 0.01 < mu / GM_SUN < 2:
        return Units(*_AU_DAY, centre.mu, True)
    elif length is None and time in (None, "day") and _matching_body(mu, _AU_DAY):
        length, time = _AU_DAY
    if length not in AU_PER or (time is None and not dated):
        return Units(length, time or ("day" if dated else None), centre.mu)
    own = (length, "s" if dated and length != "au" else time or "day")
    pair = (length, time or own[1])
    readings = [units] if units else [own, pair, _AU_DAY, *_USUAL[:2]]
    reading = readings[0]
    if motion is not None and not _within(motion, mu * gm_factor(reading, pair), _ABSURD):
        reading = next(
            (one for one in readings if _within(motion, mu * gm_factor(one, pair), _LIKELY)),
            reading,
        )
    if reading != readings[0]:
        log.note(
            f"mu was taken in {_written(reading)}, since in {_written(own)} it does not suit the motion."
        )
    solar = reading == _AU_DAY or _matching_body(mu, reading) in SOLAR
    return Units(*pair, centre.mu * gm_factor(reading, pair), solar)
