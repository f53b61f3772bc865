"""Reading CCSDS conjunction data messages (CDM), as text or XML."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.clock import ExactDates
from jorbit.constants import GM_EARTH
from jorbit.earth_frames import matrix_to_gcrf
from jorbit.errors import shown
from jorbit.formats.satellites.ccsds import Block, Entry, Fault, messages, on_line
from jorbit.formats.satellites.hard_body import read_radius
from jorbit.formats.satellites.state_vectors import (
    Centre,
    frame_dates,
    from_orbital_frame,
    read_frame,
    read_state,
)
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, default_name
from jorbit.records.conjunctions import Conjunctions
from jorbit.records.orbits import PRINTED_ROUNDING

_EARTH = Centre("earth", GM_EARTH)
_LABELS = ["OBJECT1", "OBJECT2"]
# Rows for drag, radiation and thrust may follow. The states' own errors already hold their effect.
_AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")
_COVARIANCE_KEYS = {
    f"C{_AXES[row]}_{_AXES[column]}": (row, column) for row in range(6) for column in range(row + 1)
}
_POLAR_RADIUS_KM = 6356.0

# How far a correlation is moved by arithmetic in float64.
_ARITHMETIC_ROUNDING = 1e-12
# MISS_DISTANCE may differ from the states' distance by this share plus these metres, which allow
# for a TCA that is rounded to a millisecond.
_MISS_SHARE = 0.02
_MISS_METRES = 20.0


class _Object(NamedTuple):
    """One of a message's two objects, in the GCRF and in km and seconds."""

    name: str
    state: Float[np.ndarray, " 6"]
    covariance: Float[np.ndarray, "6 6"]
    position_only: bool


def read_cdm(text: Text) -> Conjunctions:
    """Read every message of a file. One that is faulty is a bad row."""
    log = text.log
    rows = []
    for entries in messages(text, "CDM"):
        try:
            with on_line(entries[0].line):
                rows.append(_conjunction(entries, log))
        except Fault as fault:
            log.bad(fault.line, str(fault))
    log.check(len(rows), "conjunction messages")
    return Conjunctions.join(rows)


def _blocks(entries: list[Entry]) -> tuple[Block, list[Block]]:
    """Return the part of a message that both objects share, and each object's own."""
    starts = [index for index, entry in enumerate(entries) if entry.key == "OBJECT"]
    labels = [entries[index].value.upper().replace(" ", "") for index in starts]
    if sorted(labels) != _LABELS:
        raise Fault(
            "the message that starts here needs one OBJECT = OBJECT1 and one OBJECT = OBJECT2. "
            "Get it again.",
            entries[0].line,
        )
    shared, *objects = (
        Block(entries[start:stop], entries[start].line)
        for start, stop in itertools.pairwise([0, *starts, len(entries)])
    )
    return shared, objects if labels == _LABELS else objects[::-1]


def _conjunction(entries: list[Entry], log: Log) -> Conjunctions:
    """Return one message as a table of one row."""
    shared, blocks = _blocks(entries)
    for block in shared, *blocks:
        block.require_keywords()
    epoch = ExactDates.of(*shared.date("TCA", "utc"), "utc")
    remarks: list[str] = []
    first, second = (_object(block, epoch, remarks) for block in blocks)
    _compare_miss(shared, 1e3 * math.dist(first.state[:3], second.state[:3]), remarks)
    try:
        radius = read_radius(shared, blocks, remarks) / 1e3
        radius_fault = ""
    except Fault as fault:  # the user may yet give a radius
        radius = math.nan
        radius_fault = str(fault)
    row = {
        "name": shared.text("MESSAGE_ID", default_name(log.source)),
        "object_names": [first.name, second.name],
        "epoch": epoch.jd,
        "epoch_remainder": epoch.remainder,
        "states": [first.state, second.state],
        "covariances": [first.covariance, second.covariance],
        "position_only": [first.position_only, second.position_only],
        "radius": radius,
        "radius_fault": radius_fault,
        "remarks": "\n".join(remarks),
        "file": log.source,
        "line": shared.line,
    }
    return Conjunctions(**{key: np.array([value]) for key, value in row.items()})


def _compare_miss(shared: Block, metres: float, remarks: list[str]) -> None:
    """Remark on a stated miss distance that the states contradict."""
    if "MISS_DISTANCE" not in shared:
        return
    stated = shared.number("MISS_DISTANCE", "m")
    if abs(stated - metres) > _MISS_SHARE * metres + _MISS_METRES:
        remarks.append(
            f"MISS_DISTANCE is {stated:,.0f} m, but the states are {metres:,.0f} m apart. "
            "The states are used: check them and their frames."
        )


def _object(block: Block, epoch: ExactDates, remarks: list[str]) -> _Object:
    label = block.text("OBJECT")
    if block.text("ORBIT_CENTER", "EARTH").upper() != "EARTH":
        _, centre, line = block.entry("ORBIT_CENTER")
        raise Fault(f"the centre is {shown(centre)}. Give a conjunction about the Earth.", line)
    frame = read_frame(block, "REF_FRAME", _EARTH)
    state = matrix_to_gcrf(frame, frame_dates(block, frame, epoch)) @ read_state(block)
    if np.linalg.norm(state[:3]) < _POLAR_RADIUS_KM:
        raise Fault(f"{label} is inside the Earth. Correct X, Y and Z.", block.entry("X").line)
    if block.text("COVARIANCE_METHOD", "").upper() == "DEFAULT":
        remarks.append(f"The covariance of {label} is a default, and describes no measured errors.")

    root, position_only = _covariance_root(block, remarks)
    # The axes are those of the inertial state, whatever frame the state came in.
    with on_line(block.entry("X_DOT").line):
        root = from_orbital_frame("RTN", state) @ root / 1e3
    name = block.text("OBJECT_NAME", "") or block.text("OBJECT_DESIGNATOR", label)
    return _Object(name, state, root @ root.T, position_only)


def _nearest_root(matrix: Float[np.ndarray, "k k"]) -> tuple[Float[np.ndarray, "k k"], float]:
    """Return a root of the nearest covariance, and the most that a correlation moves."""
    sigmas = np.sqrt(np.diag(matrix))
    if matrix[sigmas == 0].any():
        return np.zeros_like(matrix), math.inf
    scales = np.where(sigmas == 0, 1.0, sigmas)
    with np.errstate(over="ignore"):
        correlations = np.clip(matrix / scales[:, None] / scales, -2, 2)
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(values, 0))
    return sigmas[:, None] * root, abs(root @ root.T - correlations).max()


def _covariance_root(block: Block, remarks: list[str]) -> tuple[Float[np.ndarray, "6 6"], bool]:
    """Return a root of the covariance, in metres, and whether it is that of the position alone."""
    label = block.text("OBJECT")
    not_positive = f"covariance of {label} is not positive"
    matrix = np.empty((6, 6))
    for key, (row, column) in _COVARIANCE_KEYS.items():
        unit = ("m**2", "m**2/s", "m**2/s**2")[key.count("DOT")]
        matrix[row, column] = matrix[column, row] = block.number(key, unit)
        if row == column and matrix[row, row] < 0:
            cause = f"the {not_positive}, since {key} is negative. Correct it."
            raise Fault(cause, block.entry(key).line)
    if not matrix.any():
        remarks.append(f"The covariance of {label} is zero, so its state is taken as exact.")

    root, misfit = _nearest_root(matrix)
    position_only = misfit > PRINTED_ROUNDING
    if position_only:
        root, misfit = _nearest_root(matrix[:3, :3])
        if misfit > PRINTED_ROUNDING:
            cause = f"the {not_positive}, by more than rounding explains. Ask for a new message."
            raise Fault(cause, block.entry("CR_R").line)
        root = np.pad(root, (0, 3))
        remarks.append(
            f"The {not_positive}: its rows of velocity are impossible, and are left out."
        )
    if misfit > _ARITHMETIC_ROUNDING:
        remarks.append(
            f"The {not_positive}, by no more than its printed digits may explain. The nearest "
            f"positive one is used, which moves a correlation by {misfit:.0e}."
        )
    return root, bool(position_only)
