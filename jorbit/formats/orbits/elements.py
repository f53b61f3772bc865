"""Columns of orbital elements to states.

The conics are imported where they are used, so that no other reader depends on them.
"""

import re

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.formats.text.cells import Rows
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


def _convert(keplerian: bool, chosen: Bool[np.ndarray, " n"], columns: list) -> Float[np.ndarray, "n 6"]:
    states = np.full((len(chosen), 6), np.nan)
    indices = np.flatnonzero(chosen)
    if not len(indices):
        return states
    from jorbit.conics.elements import Cometary, Keplerian

    size = _SMALL_PIECE if len(indices) <= _LARGE_PIECE else _LARGE_PIECE
    zero = np.zeros(size)
    for start in range(0, len(indices), size):
        piece = indices[start : start + size]
        padded = np.pad(piece, (0, size - len(piece)), mode="edge")
        length, e, i, node, peri, phase, mu = (np.broadcast_to(column, chosen.shape)[padded] for column in columns)
        # Times are counted from the epoch or from periapsis, so no Julian date takes up the digits.
        if keplerian:
            state = Keplerian(length, e, i, node, peri, phase, zero).to_state(zero, mu)
        else:
            state = Cometary(length, e, i, node, peri, zero).to_state(phase, mu)
        states[piece] = np.asarray(state)[: len(piece)]
    return states


def state_jacobian(elements: Float[np.ndarray, " 6"], mu: float) -> Float[np.ndarray, "6 6"]:
    """Return the state's derivatives with respect to q, e, i, node, peri and tp, the last from the epoch."""
    import jax

    from jorbit.conics.elements import Cometary

    return np.asarray(jax.jacfwd(lambda values: Cometary(*values).to_state(0.0, mu))(elements))


def _laws(names: np.ndarray, forces: np.ndarray) -> np.ndarray:
    """Return the law that JPL pairs with A1, A2, A3: that of water ice for a comet, else the inverse square."""
    comet = np.zeros(len(names), bool)
    for row in np.flatnonzero(np.isfinite(forces[:, 0])):
        comet[row] = bool(re.search(r"\b\d*[CPD]/|^\s*\d+[PD]\b", str(names[row])))
    return np.where(comet, "water-ice", "inverse-square")


def orbits_from_rows(
    rows: Rows,
    name: Shaped[np.ndarray, " n"],
    epoch: Column,
    state: Float[np.ndarray, "n 6"],
    mu: float | Column,
    *,
    frame: str = "ecliptic",
    origin: str = "sun",
    h: Column | None = None,
    g: Column | None = None,
    forces: Float[np.ndarray, "n 3"] | None = None,
) -> Orbits:
    """Return the good rows as orbits, without the optional columns that no row fills."""
    rows.reject(~np.isfinite(state).all(axis=-1), "the values give no finite state. Check their sizes.")
    rows.reject(~state[:, :3].any(axis=-1), "the position is zero, the centre itself. Remove the row.")
    good = slice(None) if rows.good.all() else rows.good
    if forces is not None:
        # JPL omits the components that it did not estimate, and takes them as zero.
        forces = np.where(np.isfinite(forces).any(axis=-1, keepdims=True), np.nan_to_num(forces), np.nan)
    h, g, forces = (None if one is None or np.isnan(one[good]).all() else one[good] for one in (h, g, forces))
    return Orbits(
        name[good],
        epoch[good],
        state[good],
        np.broadcast_to(mu, epoch.shape)[good].copy(),
        frame,
        origin,
        absolute_magnitude=h,
        slope=g,
        nongravitational=forces,
        law=None if forces is None else _laws(name[good], forces),
    )
