"""From SGP4's mean elements, as a TLE or an OMM gives them, to a table of orbits."""

import math
from typing import NamedTuple

import numpy as np

from jorbit.clock import ExactDates
from jorbit.constants import GM_EARTH
from jorbit.errors import InputError, shown
from jorbit.formats.satellites.names import distinct_names
from jorbit.formats.table.reporting import Log
from jorbit.records.orbits import Orbits
from jorbit.sgp4_model import SGP4_ERRORS, sgp4_states

# Published sets have 0. The standard also gives 2 to SGP4, and older files 3 to its part SDP4.
_SGP4_TYPES = ("", "0", "2", "3")


class ElementSet(NamedTuple):
    """One satellite's mean elements at one epoch."""

    name: str
    number: str
    """The satellite's catalogue number."""
    line: int
    epoch: tuple[float, float]
    """The two parts of the UTC Julian date."""
    elements: tuple[float, ...]
    """As in `Orbits.mean_elements`."""


def check_ephemeris_type(kind: str) -> None:
    """Refuse elements that were fitted with another theory."""
    if kind.strip() not in _SGP4_TYPES:
        raise InputError(
            f"the ephemeris type is {shown(kind)}, so the elements are for another theory than "
            "SGP4, such as SGP4-XP. Get a set of type 0."
        )


def _impossibility(elements: tuple[float, ...]) -> str | None:
    motion, e, i, *angles, _ = elements
    if motion <= 0:
        return "the mean motion is not positive"
    if not 0 <= e < 1:
        return "the eccentricity is not from 0 to 1"
    if not 0 <= i <= math.pi:
        return "the inclination is not from 0° to 180°"
    if max(map(abs, angles)) > math.tau:
        return "an angle is over 360°"
    return None


def element_set_orbits(sets: list[ElementSet], log: Log) -> Orbits:
    """Return the sets with their states at the epoch. One that has none is a bad row."""
    possible = []
    for one in sets:
        cause = _impossibility(one.elements)
        if cause:
            log.bad(one.line, f"{cause}. Correct or remove the element set.")
        else:
            possible.append(one)
    log.check(len(possible), "orbits")

    elements = np.array([one.elements for one in possible])
    whole, part = np.array([one.epoch for one in possible]).T
    epochs = ExactDates.of(whole, part, "utc")
    own_epochs = ExactDates(epochs.jd[:, None], epochs.remainder[:, None])
    states, codes = sgp4_states(elements, epochs, own_epochs)
    for row in np.flatnonzero(codes):
        log.bad(
            possible[row].line,
            f"SGP4 has no state for this satellite at its epoch: {SGP4_ERRORS[codes[row, 0]]}. "
            "Correct or remove the element set.",
        )
    good = codes[:, 0] == 0
    log.check(int(good.sum()), "orbits")
    names = distinct_names([one.name for one in possible], [one.number for one in possible])
    return Orbits(
        name=names[good],
        epoch=epochs.jd[good],
        state=states[good, 0],
        mu=np.full(good.sum(), GM_EARTH),
        frame="equatorial",
        origin="earth",
        dynamics="sgp4",
        length_unit="km",
        time_unit="s",
        epoch_remainder=epochs.remainder[good],
        mean_elements=elements[good],
    )
