"""The observations, forces and guesses that a caller gives, checked and made ready."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.designations import aliases
from jorbit.dynamics.planets import Planets
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.errors import InputError
from jorbit.records.forces import DYNAMICS, PARAMETERS, ForceModel
from jorbit.records.observations import Observations, Radar, without_repeats
from jorbit.records.orbits import Orbits
from jorbit.sky.observers import screen

if TYPE_CHECKING:
    from jorbit.sky.ephemerides import HoldsOrbits

Source = Observations | str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
"""A table of observations, or the path of one file of them, or several."""

Report = Callable[[str], None]


def read(source: Source, report: Report) -> Observations:
    """Return the table that an argument stands for."""
    if isinstance(source, Observations):
        return source
    paths: list = list(source) if isinstance(source, list | tuple) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(
            "Astrometry must be Observations or the path of a file, not a "
            f"{type(source).__name__}. Read it with jorbit.read_observations, or build a "
            "jorbit.Observations from your columns."
        )
    from jorbit.formats.readers import read_observations

    return read_observations(*paths, report=report)


def _place(table: Observations | Radar, row: int | np.integer) -> str:
    return f"{table.source if table.file is None else table.file[row]}, line {table.line[row]}"


def _usable_radar(radar: Radar, report: Report) -> Radar:
    good = np.isfinite(radar.value) & (radar.sigma > 0) & (~radar.doppler | (radar.frequency > 0))
    for row in np.flatnonzero(~good):
        report(
            f"{_place(radar, row)}: an echo needs a value, a positive sigma and, "
            "for a Doppler shift, a frequency."
        )
    # Each station is screened as if it had made an optical observation. The rows get their numbers
    # for names, which show afterwards which were kept.
    labels = np.arange(len(radar)).astype(str)
    for site in radar.receiver, radar.transmitter:
        blank = np.zeros(len(radar))
        stations = Observations(
            labels, radar.jd_utc, blank, blank, site, line=radar.line, source=radar.source
        )
        placed, messages = screen(dataclasses.replace(stations, file=radar.file)[good])
        good = np.isin(labels, placed.name)
        for message in messages:
            report(message)
    return radar[good]


def usable(observations: Observations, report: Report) -> Observations:
    """Return the observations that can be placed in space and time, and report the others."""
    observations, messages = screen(without_repeats(observations))
    for message in messages:
        report(message)
    radar = None if observations.radar is None else _usable_radar(observations.radar, report)
    if not len(observations) and not radar:
        raise InputError(f"{observations.source}: no observation can be used.")
    finite = np.isfinite(observations.ra + observations.dec)
    if not finite.all():
        raise InputError(
            f"{_place(observations, int(finite.argmin()))}: the direction is not finite."
        )
    return dataclasses.replace(observations, radar=radar or None)


def load_dynamics(
    dynamics: str | Dynamics, dates: np.ndarray, forces: ForceModel | None = None
) -> Dynamics:
    """Return the dynamics that an argument names, with any planets loaded for these dates."""
    if isinstance(dynamics, str) and dynamics == "planets":
        de440.require_covered(dates)
        # A day's margin holds the difference between UTC and TDB.
        span = max(dates.min() - 1, de440.FIRST_JD), min(dates.max() + 1, de440.LAST_JD)
        return Planets.of(forces or ForceModel(), *span)
    if isinstance(dynamics, str) and dynamics in DYNAMICS:
        return TwoBody(np.float64(GM_SUN))
    if not callable(dynamics) or not hasattr(dynamics, "parameters"):
        raise InputError(
            "dynamics must be 'planets', 'two-body', 'earth' or a Planets object, "
            f"not {dynamics!r}."
        )
    return dynamics


def freed(names: Sequence[str], dynamics: Dynamics) -> tuple[str, ...]:
    """Return the constants to fit, in the order of a covariance."""
    chosen = {names} if isinstance(names, str) else set(names)
    available = set(PARAMETERS) if "A1" in dynamics.parameters else set()
    if not chosen <= available:
        raise InputError(
            f"Cannot fit {', '.join(sorted(map(str, chosen)))}: only A1, A2, A3 and DT can be "
            "fitted, and only with the planets."
        )
    if chosen == {"DT"} and not any(np.any(dynamics.parameters[name]) for name in PARAMETERS[:3]):
        raise InputError("DT delays a push, and there is none. Fit A1, A2 or A3 with it.")
    return tuple(name for name in PARAMETERS if name in chosen)


def _heliocentric_tables(guess: "Orbits | HoldsOrbits | Sequence[HoldsOrbits]") -> Iterator[Orbits]:
    from jorbit.dynamics.heliocentric import heliocentric_states, on_ecliptic
    from jorbit.sky.ephemerides import as_orbits

    given: list = list(guess) if isinstance(guess, list | tuple) else [guess]
    for one in given:
        table = on_ecliptic(as_orbits(one))
        yield dataclasses.replace(table, state=heliocentric_states(table), origin="sun")


def guesses(
    guess: "Orbits | HoldsOrbits | Sequence[HoldsOrbits]", names: Sequence[str], report: Report
) -> dict[str, Orbits]:
    """Return a heliocentric ecliptic orbit for each of the named objects that the guess holds.

    A lone orbit suits a lone object, whatever their names.
    """
    rows: dict[str, tuple[Orbits, int]] = {}
    for table in _heliocentric_tables(guess):
        rows |= {name: (table, row) for row, name in enumerate(table.name.tolist())}
    if len(rows) == len(names) == 1:
        rows = dict(zip(names, rows.values(), strict=True))
    if not rows.keys() >= set(names):
        rows = {alias: row for name, row in rows.items() for alias in aliases(name)} | rows
    if not rows.keys() & set(names):
        raise InputError(
            f"No orbit of the guess is named as an observed object is, such as {names[0]!r}."
        )

    found = {}
    for name in filter(rows.__contains__, names):
        table, row = rows[name]
        if np.isfinite(table.state[row]).all() and de440.covers(table.epoch[row]):
            found[name] = table[row]
    missing = [name for name in names if name not in found]
    if missing:
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        report(f"The guess has no usable orbit for {missing[0]}{others}; the fit searches for one.")
    return found
