"""The last steps of every reader of orbits: checking elements, making states, building `Orbits`."""

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.formats.orbits.parameters import Parameters, optional_columns
from jorbit.formats.table.cells import Rows
from jorbit.records.orbits import Orbits

Column = Float[np.ndarray, " n"]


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
    """Return the chosen rows' states, and NaN for the others.

    `since` is the time from periapsis to the epoch, in the unit of time that `mu` has.
    The angles are i, node and peri, in radians. Rows with impossible elements are rejected.
    """
    i, node, peri = angles
    _check_shape(rows, chosen, e, i)
    rows.reject(chosen & (q <= 0), "the perihelion distance is not positive. Correct it.")
    return _states(chosen & rows.good, [q, e, i, node, peri, since, mu], keplerian=False)


def keplerian_states(
    rows: Rows,
    chosen: Bool[np.ndarray, " n"],
    a: Column,
    e: Column,
    angles: Float[np.ndarray, "3 n"],
    mean_anomaly: Column,
    mu: float | Column,
) -> Float[np.ndarray, "n 6"]:
    """Return the chosen rows' states at their mean anomaly, and NaN for the others.

    The angles are i, node and peri, in radians. Rows with impossible elements are rejected.
    """
    i, node, peri = angles
    _check_shape(rows, chosen, e, i)
    rows.reject(
        chosen & ((a == 0) | (np.sign(a) * (1 - e) < 0)),
        "the semi-major axis does not suit the eccentricity. "
        "Make it positive for e < 1, negative for e > 1.",
    )
    return _states(chosen & rows.good, [a, e, i, node, peri, mean_anomaly, mu], keplerian=True)


def _states(
    chosen: Bool[np.ndarray, " n"], columns: list[float | Column], *, keplerian: bool
) -> Float[np.ndarray, "n 6"]:
    states = np.full((len(chosen), 6), np.nan)
    if not chosen.any():
        return states
    from jorbit.formats.orbits.conic_kernels import states_of_elements

    selection = _selection(chosen)
    selected = [np.broadcast_to(column, chosen.shape)[selection] for column in columns]
    states[selection] = states_of_elements(selected, keplerian=keplerian)
    return states


def _selection(mask: Bool[np.ndarray, " n"]) -> slice | Bool[np.ndarray, " n"]:
    """Return an index for the marked rows, which copies nothing if all are marked."""
    return slice(None) if mask.all() else mask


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
    """Return the good rows as orbits, without the optional columns that no row fills.

    Args:
        comet: which rows the file calls comets. By default their names decide.
    """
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
    good = _selection(rows.good)
    parameters = {key: column[good] for key, column in parameters.items()}
    if comet is not None:
        comet = comet[good]
    optional = optional_columns(rows.log, name[good], parameters, comet)
    mu = np.broadcast_to(mu, epoch.shape)[good].copy()
    return Orbits(name[good], epoch[good], state[good], mu, frame, origin, **optional)
