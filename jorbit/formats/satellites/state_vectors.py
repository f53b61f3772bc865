"""The centres, frames and covariances of the states in CCSDS messages."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.clock import ExactDates
from jorbit.constants import AU_KM, DAY_S, GM_EARTH
from jorbit.earth_frames import EarthFrame, frame_named
from jorbit.errors import InputError, shown
from jorbit.formats.satellites.ccsds import Block, Fault, on_line
from jorbit.formats.table.quantities import GM

METADATA_KEYS = frozenset(
    {"OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME", "REF_FRAME_EPOCH", "TIME_SYSTEM"}
)
STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
COVARIANCE_KEYS = {
    f"C{STATE_KEYS[row]}_{STATE_KEYS[column]}": (row, column)
    for row in range(6)
    for column in range(row + 1)
}
SPACECRAFT_KEYS = ("MASS", "DRAG_AREA", "DRAG_COEFF", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF")
SOLAR_ORIGINS = ("sun", "ssb")
"""The centres about which records are in au and days."""
# The frames that go with an orbit, and whether their first axis is along its position (0) or its
# velocity (1). The third is along the angular momentum.
ORBITAL_FRAMES = {
    **dict.fromkeys(("RTN", "RSW", "RIC", "QSW", "UVW", "RSW_INERTIAL"), 0),
    **dict.fromkeys(("TNW", "TNW_INERTIAL"), 1),
}

_SYNONYMS = {
    "solar system barycentre": "ssb",
    "earth barycentre": "earth-moon barycentre",
    "earth moon barycentre": "earth-moon barycentre",
    "emb": "earth-moon barycentre",
}


class Centre(NamedTuple):
    """The body about which states are given."""

    origin: str
    mu: float
    """In km³/s²."""


def read_centre(block: Block) -> Centre:
    """Return the centre that CENTER_NAME names."""
    _, name, line = block.entry("CENTER_NAME")
    plain = " ".join(name.lower().replace("_", " ").replace("barycenter", "barycentre").split())
    origin = _SYNONYMS.get(plain, plain)
    if origin not in GM:
        raise Fault(
            f"the centre {shown(name)} is not known. Give states about the Sun, a planet, the Moon "
            "or a barycentre.",
            line,
        )
    return Centre(origin, GM_EARTH if origin == "earth" else GM[origin] * AU_KM**3 / DAY_S**2)


def read_frame(block: Block, key: str, centre: Centre) -> EarthFrame:
    """Return the frame that a keyword names. "GCRF" stands for the ICRF's axes at any centre."""
    _, name, line = block.entry(key)
    with on_line(line):
        frame = frame_named(name)
    if centre.origin == "earth":
        if frame == "TEME" and "REF_FRAME_EPOCH" in block:
            raise Fault(
                "the frame TEME of a fixed epoch is not one that jorbit converts. Give the states "
                "in TEME of date, with no REF_FRAME_EPOCH, or in the GCRF.",
                line,
            )
        return frame
    if frame not in ("GCRF", "EME2000"):
        raise Fault(
            f"the frame {shown(name)} is the Earth's, but the centre is {shown(centre.origin)}. "
            "Give the states in the ICRF.",
            line,
        )
    # Away from the Earth, EME2000 and J2000 are what JPL's ephemerides call the ICRF.
    return "GCRF"


def frame_dates(block: Block, frame: EarthFrame, dates: ExactDates) -> ExactDates:
    """Return the dates that set a frame's axes: the states' own, unless the block fixes one."""
    if frame not in ("MOD", "TOD") or "REF_FRAME_EPOCH" not in block:
        return dates
    scale = block.time_scale()
    return ExactDates.of(*block.date("REF_FRAME_EPOCH", scale), scale)


def from_orbital_frame(name: str, state: Float[np.ndarray, " 6"]) -> Float[np.ndarray, "6 6"]:
    """Return the matrix that turns errors from one of `ORBITAL_FRAMES` to an inertial state's axes.

    Both halves of the state turn by the same matrix.
    """
    vectors = state.reshape(2, 3)
    first = vectors[ORBITAL_FRAMES[name]]
    normal = np.cross(*vectors)
    axes = np.column_stack([first, np.cross(normal, first), normal])
    lengths = np.linalg.norm(axes, axis=0)
    if not lengths.all():
        raise InputError(f"a radial path has no frame {name}. Correct the state, or use another.")
    return np.kron(np.eye(2), axes / lengths)


def read_state(block: Block) -> list[float]:
    """Return X to Z_DOT, in km and km/s."""
    return [block.number(key, "km/s" if key.endswith("DOT") else "km") for key in STATE_KEYS]


def read_covariance(block: Block) -> Float[np.ndarray, "6 6"] | None:
    """Return CX_X to CZ_DOT_Z_DOT as a matrix in km and km/s, or None if there is none."""
    if not any(key in block for key in COVARIANCE_KEYS):
        return None
    matrix = np.empty((6, 6))
    for key, (row, column) in COVARIANCE_KEYS.items():
        unit = ("km**2", "km**2/s", "km**2/s**2")[key.count("DOT")]
        matrix[row, column] = matrix[column, row] = block.number(key, unit)
    return matrix
