"""The text of the simulated satellites' files that `jorbit demo` leaves."""

import numpy as np

from jorbit.constants import GM_EARTH

TLE = """SIMULATED SATELLITE
1 99901U 26999A   26274.50000000  .00001000  00000-0  50000-4 0  9999
2 99901  51.6000 120.0000 0005000  90.0000 270.0000 15.20000000    17
"""

# Two orbits share a node. The objects lie on either side of it, at their closest to each other.
_ORBIT_KM = 7000.0
# Each object's name, the arguments of `_level_state`, and those of `_covariance` in metres.
_OBJECTS = (
    ("SIMULATED SATELLITE", (51.6, 18.0, 0.0, 1.0), (4.0, 150.0, 5.0)),
    ("SIMULATED DEBRIS", (98.0, -13.78, -0.015, 1.05), (9.0, 20_000.0, 12.0)),
)
_STATE_UNITS = {"": "km", "_DOT": "km/s"}
_AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")


def _level_state(
    inclination_deg: float, past_node: float, height: float, pace: float
) -> np.ndarray:
    """Return the position and the velocity of a body in level flight, as two rows.

    `past_node` and `height` are in km, and `pace` is the speed over that of a circular orbit.
    """
    radius = _ORBIT_KM + height
    tilt = np.radians(inclination_deg)
    angle = past_node / _ORBIT_KM
    plane = np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)]])
    directions = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ plane
    return directions * [[radius], [pace * np.sqrt(GM_EARTH / radius)]]


def _covariance(radial: float, transverse: float, normal: float) -> np.ndarray:
    """Return errors on the orbit's axes. A body that is ahead has its velocity turned down."""
    rate = np.sqrt(GM_EARTH / _ORBIT_KM**3)
    root = np.diag([radial, transverse, normal, rate * radial, rate * radial / 10, rate * normal])
    root[3, 1] = -rate * transverse
    root[4, 0] = -rate * radial
    return root @ root.T


def conjunction_message() -> str:
    """Return a CDM in which the debris has errors so long that their curve matters."""
    states = [_level_state(*place) for _, place, _ in _OBJECTS]
    lines = [
        "CCSDS_CDM_VERS = 1.0",
        "COMMENT Simulated. Neither object exists.",
        "CREATION_DATE = 2026-10-01T12:00:00",
        "ORIGINATOR = JORBIT DEMO",
        "MESSAGE_ID = SIMULATED-1",
        "COMMENT HBR = 10 [m]",
        "TCA = 2026-10-04T06:30:00.000",
        f"MISS_DISTANCE = {1e3 * np.linalg.norm(states[1][0] - states[0][0]):.0f} [m]",
    ]
    for number, ((name, _, sigmas), state) in enumerate(zip(_OBJECTS, states, strict=True), 1):
        lines += [
            f"OBJECT = OBJECT{number}",
            f"OBJECT_DESIGNATOR = 9991{number}",
            "CATALOG_NAME = SIMULATED",
            f"OBJECT_NAME = {name}",
            "INTERNATIONAL_DESIGNATOR = UNKNOWN",
            "EPHEMERIS_NAME = NONE",
            "COVARIANCE_METHOD = CALCULATED",
            "MANEUVERABLE = N/A",
            "REF_FRAME = GCRF",
        ]
        for (suffix, unit), vector in zip(_STATE_UNITS.items(), state, strict=True):
            for axis, value in zip("XYZ", vector, strict=True):
                lines.append(f"{axis}{suffix} = {value:.9f} [{unit}]")
        covariance = _covariance(*sigmas)
        for row, column in zip(*np.tril_indices(6), strict=True):
            key = f"C{_AXES[row]}_{_AXES[column]}"
            unit = ("m**2", "m**2/s", "m**2/s**2")[key.count("DOT")]
            lines.append(f"{key} = {covariance[row, column]:.15e} [{unit}]")
    return "\n".join(lines) + "\n"
