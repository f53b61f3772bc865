"""Reading CCSDS orbit parameter messages (OPM), as text or XML."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.clock import ExactDates
from jorbit.earth_frames import matrix_to_gcrf
from jorbit.errors import shown
from jorbit.formats.satellites.ccsds import Block, Fault, messages, on_line
from jorbit.formats.satellites.names import distinct_names
from jorbit.formats.satellites.state_vectors import (
    COVARIANCE_KEYS,
    METADATA_KEYS,
    ORBITAL_FRAMES,
    SOLAR_ORIGINS,
    SPACECRAFT_KEYS,
    STATE_KEYS,
    Centre,
    frame_dates,
    from_orbital_frame,
    read_centre,
    read_covariance,
    read_frame,
    read_state,
)
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, default_name
from jorbit.records.orbits import Orbits

_MANOEUVRE_KEYS = (
    *("MAN_EPOCH_IGNITION", "MAN_DURATION", "MAN_DELTA_MASS", "MAN_REF_FRAME"),
    *("MAN_DV_1", "MAN_DV_2", "MAN_DV_3"),
)
_KNOWN_KEYS = {
    *METADATA_KEYS,
    *STATE_KEYS,
    *SPACECRAFT_KEYS,
    *COVARIANCE_KEYS,
    *_MANOEUVRE_KEYS,
    *("EPOCH", "GM", "COV_REF_FRAME"),
    # These only repeat the state.
    *("SEMI_MAJOR_AXIS", "ECCENTRICITY", "INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER"),
    *("TRUE_ANOMALY", "MEAN_ANOMALY"),
}


class _Orbit(NamedTuple):
    """One message, in km and seconds on the ICRF's axes. What it does not give is NaN."""

    name: str
    identifier: str
    origin: str
    mu: float
    epoch: ExactDates
    state: Float[np.ndarray, " 6"]
    covariance: Float[np.ndarray, "6 6"]
    drag: float
    radiation: float


def read_opm(text: Text) -> Orbits:
    """Read every message of a file. One that is faulty, or has another centre, is a bad row."""
    log = text.log
    rows: list[_Orbit] = []
    for entries in messages(text, "OPM"):
        block = Block(entries, entries[0].line)
        try:
            orbit = _orbit(block, log)
            if rows and orbit.origin != rows[0].origin:
                raise Fault(
                    "the centre is not the first message's. Use a file for each centre.",
                    block.entry("CENTER_NAME").line,
                )
            rows.append(orbit)
        except Fault as fault:
            log.bad(fault.line, str(fault))
    log.check(len(rows), "orbits")

    def optional(field: str) -> np.ndarray | None:
        column = np.array([getattr(row, field) for row in rows])
        return None if np.isnan(column).all() else column

    origin = rows[0].origin
    orbits = Orbits(
        name=distinct_names([row.name for row in rows], [row.identifier for row in rows]),
        epoch=np.array([row.epoch.jd for row in rows]),
        state=np.array([row.state for row in rows]),
        mu=np.array([row.mu for row in rows]),
        frame="equatorial",
        origin=origin,
        dynamics="earth" if origin == "earth" else None,
        covariance=optional("covariance"),
        length_unit="km",
        time_unit="s",
        epoch_remainder=np.array([row.epoch.remainder for row in rows]),
        drag=optional("drag"),
        radiation=optional("radiation"),
    )
    return orbits.in_units("au", "day") if origin in SOLAR_ORIGINS else orbits


def _orbit(block: Block, log: Log) -> _Orbit:
    block.check_keywords(_KNOWN_KEYS, log)
    centre = read_centre(block)
    frame = read_frame(block, "REF_FRAME", centre)
    scale = block.time_scale()
    epoch = ExactDates.of(*block.date("EPOCH", scale), scale)
    state = matrix_to_gcrf(frame, frame_dates(block, frame, epoch)) @ read_state(block)
    if not state[:3].any():
        raise Fault("the position is the centre itself. Correct it.", block.entry("X").line)
    orbit = _Orbit(
        name=block.text("OBJECT_NAME", ""),
        identifier=block.text("OBJECT_ID", default_name(log.source)),
        origin=centre.origin,
        mu=_positive(block, "GM", "km**3/s**2") if "GM" in block else centre.mu,
        epoch=epoch,
        state=state,
        covariance=_covariance(block, centre, epoch, state, log),
        drag=_area_to_mass(block, "DRAG", centre, log),
        radiation=_area_to_mass(block, "SOLAR_RAD", centre, log),
    )
    _note_manoeuvres(block, orbit.name or orbit.identifier, log)
    return orbit


def _positive(block: Block, key: str, unit: str) -> float:
    value = block.number(key, unit)
    if value <= 0:
        raise Fault(f"{key} is not positive. Correct or remove it.", block.entry(key).line)
    return value


def _area_to_mass(block: Block, force: str, centre: Centre, log: Log) -> float:
    """Return the coefficient times the area over the mass, for "DRAG" or "SOLAR_RAD"."""
    units = {f"{force}_AREA": "m**2", f"{force}_COEFF": ""}
    given = {key: block.number(key, unit) for key, unit in units.items() if key in block}
    if not given:
        return math.nan
    for key, value in given.items():
        if value < 0:
            raise Fault(f"{key} is negative. Correct it.", block.entry(key).line)
    if 0 in given.values():  # the standard's way to leave a force out
        return 0.0 if centre.origin == "earth" else math.nan
    unused = f"{' and '.join(given)} went unused"
    if centre.origin != "earth":
        log.note(f"{unused}, since jorbit has that force only about the Earth.")
        return math.nan
    lacking = [key for key in (*units, "MASS") if key not in block]
    if lacking:
        log.note(f"{unused}, and that force is left out. Add {' and '.join(lacking)}.")
        return math.nan
    return math.prod(given.values()) / _positive(block, "MASS", "kg")


def _covariance(
    block: Block, centre: Centre, epoch: ExactDates, state: Float[np.ndarray, " 6"], log: Log
) -> Float[np.ndarray, "6 6"]:
    """Return the covariance on the ICRF's axes. It is NaN if absent, or in an unknown frame."""
    absent = np.full((6, 6), np.nan)
    written = read_covariance(block)
    if written is None:
        return absent
    key = "COV_REF_FRAME" if "COV_REF_FRAME" in block else "REF_FRAME"
    name = block.text(key).upper()
    if name in ORBITAL_FRAMES:
        with on_line(block.entry(key).line):
            turn = from_orbital_frame(name, state)
    else:
        try:
            frame = read_frame(block, key, centre)
        except Fault as fault:
            log.note(f"the covariance is left out, since on line {fault.line} {fault}")
            return absent
        turn = matrix_to_gcrf(frame, frame_dates(block, frame, epoch))
    return turn @ written @ turn.T


def _note_manoeuvres(block: Block, name: str, log: Log) -> None:
    if not any(key in block for key in _MANOEUVRE_KEYS):
        return
    ignitions = [entry.value for entry in block.entries.get("MAN_EPOCH_IGNITION", [])]
    when = f" ({', '.join(map(shown, ignitions))})" if ignitions else ""
    log.note(
        f"the manoeuvres of {shown(name)}{when} are not applied. "
        "A path is wrong once it passes one of them."
    )
