"""Converting states between the GCRF and the other frames of satellites' files.

A frame has a name in `EarthFrame`, a pattern in `_SPELLINGS` and a branch in `_rotation_and_rate`,
which takes any frame without one for the ITRF.
"""

import re
from typing import Literal

import erfa
import numpy as np
from jaxtyping import Float

from jorbit.clock import ExactDates
from jorbit.constants import DAY_S, J2000
from jorbit.earth_orientation import ROTATION_RATE, orientation
from jorbit.errors import InputError, shown

EarthFrame = Literal["GCRF", "EME2000", "MOD", "TOD", "TEME", "ITRF"]

_SPELLINGS: dict[EarthFrame, str] = {
    "GCRF": r"GCRF\d?|GCRS|ICRF\d?|ICRS",
    "EME2000": r"EME2000|EME00|EMEJ2000|J2000|J2K",
    "MOD": r"MOD",
    "TOD": r"TOD",
    "TEME": r"TEME|TEMEOFDATE",
    # The realisations of the ITRF, and the frames of the services that are tied to it. They differ
    # by centimetres.
    "ITRF": r"(ITRF?|IGS|IG[BC]|SLRF?|DPOD|GTRF)\d*|ITRS|WGS84",
}
# The step of the central difference for the precession's rate: short beside fortnightly nutation.
_RATE_DAYS = 0.05
# The rate of change of a rotation about z, as a factor on its left.
_SPIN_RATE = ROTATION_RATE / DAY_S * np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 0]])

Rotations = Float[np.ndarray, "... 3 3"]


def frame_named(name: str) -> EarthFrame:
    """Return the frame that a file calls `name`, or refuse it."""
    plain = re.sub(r"[\s_-]", "", name).upper()
    for frame, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, plain):
            return frame
    raise InputError(
        f"the frame {shown(name)} is not one that jorbit converts. "
        "Give the states in the GCRF, the ICRF, EME2000, MOD, TOD, TEME or the ITRF."
    )


def _rotation_and_rate(frame: EarthFrame, dates: ExactDates) -> tuple[Rotations, Rotations]:
    """Return the rotations from the GCRF to a frame, and their change in a second."""
    still = np.zeros((len(dates.jd), 3, 3))
    if frame == "GCRF":
        return still + np.eye(3), still
    bias, _, _ = erfa.bp06(J2000, 0.0)
    if frame == "EME2000":
        return still + bias, still
    if frame in ("MOD", "TOD"):
        # The mean and the true equator and equinox of date, by IAU 1976 and 1980 with none of the
        # IERS's corrections. As for TEME, their slow turning is no part of a velocity.
        from_eme2000 = erfa.pmat76 if frame == "MOD" else erfa.pnm80
        return from_eme2000(*dates.in_scale("tt")) @ bias, still
    earth = orientation(dates)
    if frame == "TEME":
        # TEME is the frame that the sidereal time of 1982 turns into the Earth's. By convention
        # its own slow turning, worth 0.05 mm/s in a low orbit, is no part of a velocity.
        return erfa.rz(-erfa.gmst82(*earth.ut1), earth.spin @ earth.precession), still
    later, earlier = (erfa.c2i00b(dates.jd, days) for days in (_RATE_DAYS, -_RATE_DAYS))
    precession_rate = (later - earlier) / (2 * _RATE_DAYS * DAY_S)
    rate = _SPIN_RATE @ earth.spin @ earth.precession + earth.spin @ precession_rate
    return earth.matrix, earth.polar_motion @ rate


def matrix_to_gcrf(frame: EarthFrame, dates: ExactDates) -> Float[np.ndarray, "... 6 6"]:
    """Return the matrices that take states, with velocities per second, from a frame to the GCRF.

    A covariance C turns into M C Mᵀ.
    """
    # Many satellites share each date, and the nutation is costly. As one complex number, the two
    # parts of a date go through `unique` together.
    pairs = np.asarray(dates.jd + 1j * np.asarray(dates.remainder))
    distinct, which = np.unique(pairs.ravel(), return_inverse=True)
    rotation, rate = _rotation_and_rate(frame, ExactDates(distinct.real, distinct.imag))
    matrices = np.block([[rotation.mT, np.zeros_like(rate)], [rate.mT, rotation.mT]])
    return matrices[which.reshape(pairs.shape)]


def _applied(
    matrices: Float[np.ndarray, "... 6 6"], vectors: Float[np.ndarray, "... k"]
) -> Float[np.ndarray, "... k"]:
    size = np.shape(vectors)[-1]
    return np.einsum("...ij,...j->...i", matrices[..., :size, :size], vectors)


def to_gcrf(
    vectors: Float[np.ndarray, "... k"], frame: EarthFrame, dates: ExactDates
) -> Float[np.ndarray, "... k"]:
    """Return positions (..., 3) or states (..., 6) in the GCRF. Velocities are per second.

    The dates broadcast against the leading axes.
    """
    return _applied(matrix_to_gcrf(frame, dates), vectors)


def from_gcrf(
    vectors: Float[np.ndarray, "... k"], frame: EarthFrame, dates: ExactDates
) -> Float[np.ndarray, "... k"]:
    """Return positions or states of the GCRF in another frame. This undoes `to_gcrf`."""
    return _applied(np.linalg.inv(matrix_to_gcrf(frame, dates)), vectors)
