"""Columns of orbital elements to states."""

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.formats.orbits.parameters import Parameters, optional_columns
from jorbit.formats.table.cells import Rows
from jorbit.records.orbits import Orbits

Column = Float[np.ndarray, " n"]

# Each new shape compiles again, so every catalogue is converted in pieces of one of two sizes.
_SMALL_PIECE = 1 << 10
_LARGE_PIECE = 1 << 16


def _check_shape(rows: Rows, chosen: Bool[np.ndarray, " n"], e: Column, i: Column) -> None:
    rows.reject(chosen & (e < 0), "the eccentricity is negative. Correct it.")
    rows.reject(chosen & (np.abs(i) > np.pi), "the inclination is over 180 degrees. Correct it.")


def cometary_states(
    rows: Rows,
    chosen: Bool[np.ndarray, " n"],
    q: Column,
    e: Column,
    angles: Float[np.ndarray, "3 n"],
    since: Column,
    mu: float | Column,
) -> Float[np.ndarray, "n 6"]:
    """Return the chosen rows' states, `since` days after periapsis. The angles are i, node and peri."""
    _check_shape(rows, chosen, e, angles[0])
    rows.reject(chosen & (q <= 0), "the perihelion distance is not positive. Correct it.")
    return _convert(False, chosen & rows.good, [q, e, *angles, since, mu])


def keplerian_states(
    rows: Rows,
    chosen: Bool[np.ndarray, " n"],
    a: Column,
    e: Column,
    angles: Float[np.ndarray, "3 n"],
    mean_anomaly: Column,
    mu: float | Column,
) -> Float[np.ndarray, "n 6"]:
    """Return the chosen rows' states at their mean anomaly. The angles are i, node and peri."""
    _check_shape(rows, chosen, e, angles[0])
    rows.reject(
        chosen & ((a == 0) | (np.sign(a) * (1 - e) < 0)),
        "the semi-major axis does not suit the eccentricity. Make it positive for e < 1, negative for e > 1.",
    )
    return _convert(True, chosen & rows.good, [a, e, *angles, mean_anomaly, mu])


def _convert(
    keplerian: bool, chosen: Bool[np.ndarray, " n"], columns: list
) -> Float[np.ndarray, "n 6"]:
    states = np.full((len(chosen), 6), np.nan)
    indices = np.flatnonzero(chosen)
    if not len(indices):
        return states
    from jorbit.formats.orbits.conic_kernels import few_states, many_states

    size, convert = (
        (_SMALL_PIECE, few_states) if len(indices) <= _LARGE_PIECE else (_LARGE_PIECE, many_states)
    )
    for start in range(0, len(indices), size):
        piece = indices[start : start + size]
        padded = np.pad(piece, (0, size - len(piece)), mode="edge")
        values = np.array([np.broadcast_to(column, chosen.shape)[padded] for column in columns])
        states[piece] = np.asarray(convert(values, keplerian=keplerian))[: len(piece)]
    return states


def orbits_from_rows(
    rows: Rows,
    name: Shaped[np.ndarray, " n"],
    epoch: Column,
    state: Float[np.ndarray, "n 6"],
    mu: float | Column,
    *,
    frame: str = "ecliptic",
    origin: str = "sun",
    parameters: Parameters | None = None,
    comet: Bool[np.ndarray, " n"] | None = None,
) -> Orbits:
    """Return the good rows as orbits, without the optional columns that no row fills."""
    parameters = parameters or {}
    rows.reject(
        ~np.isfinite(state).all(axis=-1), "the values give no finite state. Check their sizes."
    )
    rows.reject(~np.isfinite(epoch), "the epoch is outside the calendar. Correct it.")
    rows.reject(
        ~state[:, :3].any(axis=-1), "the position is zero, the centre itself. Remove the row."
    )
    if "r0" in parameters:
        rows.reject(parameters["r0"] <= 0, "R0 is not positive. Correct it.")
    good = slice(None) if rows.good.all() else rows.good
    parameters = {key: column[good] for key, column in parameters.items()}
    optional = optional_columns(
        rows.log, name[good], parameters, None if comet is None else comet[good]
    )
    mu = np.broadcast_to(mu, epoch.shape)[good].copy()
    return Orbits(name[good], epoch[good], state[good], mu, frame, origin, **optional)  # type: ignore[arg-type]
