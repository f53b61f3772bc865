"""Bringing a table of orbits to the Sun and the ecliptic, and moving it among the planets."""

import collections
import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.frames import to_ecliptic
from jorbit.records.forces import DYNAMICS
from jorbit.records.orbits import Orbits


def choose_dynamics(dynamics: str | None, orbits: Orbits) -> str:
    """Return the dynamics that was asked for, else the orbits' own, else "two-body"."""
    dynamics = dynamics or orbits.dynamics or "two-body"
    if dynamics not in DYNAMICS:
        raise InputError(f"dynamics must be 'two-body' or 'planets', but is {dynamics!r}.")
    return dynamics


def on_ecliptic(orbits: Orbits) -> Orbits:
    """Return the orbits on the ecliptic of J2000."""
    if orbits.frame == "ecliptic":
        return orbits
    if orbits.frame != "equatorial":
        raise InputError(
            f"The orbits' frame must be ecliptic or equatorial, but is {orbits.frame!r}."
        )
    covariance = orbits.covariance
    if covariance is not None:
        covariance = covariance.astype(float)
        # Rotate the rows, and then the columns, in place.
        for view in (covariance, covariance.swapaxes(1, 2)):
            view[..., :6] = to_ecliptic(view[..., :6])
    return dataclasses.replace(
        orbits, state=to_ecliptic(orbits.state), covariance=covariance, frame="ecliptic"
    )


def orbits_the_sun(
    origin: str, mu: float | np.ndarray | None, jd_tdb: np.ndarray, positions: np.ndarray
) -> bool:
    """Return whether positions given from another centre are those of a body that orbits the Sun.

    They are if the centre is the barycentre, or a planet or the Moon whose Hill sphere the body
    leaves.
    """
    if origin == "sun" or not de440.is_body(origin) or not de440.covers(jd_tdb).all():
        return False
    if origin == "ssb":
        return True
    mass_ratio = 0.0 if mu is None else mu / GM_SUN
    from_sun = np.linalg.norm(de440.body_state(origin, jd_tdb)[:, :3], axis=1)
    hill_radius = from_sun * np.cbrt(mass_ratio / 3)
    return bool(np.any(np.linalg.norm(positions, axis=1) > hill_radius))


def about_the_sun(orbits: Orbits) -> Orbits:
    """Return the orbits heliocentric and ecliptic, as far as that is possible and apt.

    Orbits in an unknown frame are returned as they are. Those that lack dates or units, or that
    stay with their planet, keep their centre.
    """
    if orbits.frame == "input":
        return orbits
    given = on_ecliptic(orbits)
    if not given.dated or None in (given.length_unit, given.time_unit):
        return given
    orbits = given.in_units("au", "day")
    if not orbits_the_sun(orbits.origin, orbits.mu, orbits.epoch, orbits.state[:, :3]):
        return given
    state = orbits.state + de440.body_state(orbits.origin, orbits.epoch)
    return dataclasses.replace(orbits, state=state, mu=np.full(len(orbits), GM_SUN), origin="sun")


def heliocentric_states(orbits: Orbits) -> Float[np.ndarray, "n 6"]:
    """Return the states from the Sun, for a dynamics that knows no other centre."""
    if orbits.frame != "ecliptic" or not de440.is_body(orbits.origin) or not orbits.dated:
        raise InputError(
            "The planets need orbits in the solar system, "
            "but these have their own frame, centre or clock."
        )
    states = orbits.in_units("au", "day").state.astype(float)
    known = de440.covers(orbits.epoch)
    if orbits.origin != "sun":
        states[known] += de440.body_state(orbits.origin, orbits.epoch[known])
    return states


def _rows_by_force_model(orbits: Orbits) -> list[Int[np.ndarray, " rows"]]:
    """Return the rows of each set of orbits whose forces differ only in their parameters."""
    if not len(orbits):
        return []
    columns = [
        column.tolist() for column in (orbits.law, orbits.terms, orbits.extra) if column is not None
    ]
    if not columns:
        return [np.arange(len(orbits))]
    groups = collections.defaultdict(list)
    for row, forces in enumerate(zip(*columns, strict=True)):
        groups[forces].append(row)
    return [np.array(rows) for rows in groups.values()]


def _own_dynamics(
    orbits: Orbits, rows: Int[np.ndarray, " rows"], jd_tdb: Float[np.ndarray, " m"]
) -> Planets:
    """Return the dynamics of rows that share a force model, spanning the dates and all epochs."""
    dates = np.concatenate([jd_tdb, orbits.epoch[de440.covers(orbits.epoch)]])
    planets = Planets.of(orbits.force_model(rows[0]), dates.min(), dates.max())
    if orbits.delay is None:
        return planets
    delays = np.nan_to_num(orbits.delay[rows])
    return planets.replace(DT=delays) if delays.any() else planets


def planet_paths(
    orbits: Orbits,
    jd_tdb: Float[np.ndarray, " m"],
    *,
    derivatives: int = 0,
    planets: Planets | None = None,
) -> tuple[Float[np.ndarray, "n m 6"], Float[np.ndarray, "n m 6 k"], Int[np.ndarray, " n"]]:
    """Return the orbits' heliocentric states at the dates, their Jacobians, and their statuses.

    Each orbit moves under the forces that it records. If `planets` is given, its forces replace
    those, except for the orbits' A1, A2 and A3. The Jacobians have `derivatives` columns.
    """
    initial = heliocentric_states(orbits)
    states = np.empty((len(orbits), len(jd_tdb), 6))
    jacobians = np.empty((*states.shape, derivatives))
    statuses = np.empty(len(orbits), int)

    groups = _rows_by_force_model(orbits) if planets is None else [np.arange(len(orbits))]
    for rows in groups:
        dynamics = _own_dynamics(orbits, rows, jd_tdb) if planets is None else planets
        parameters = None if orbits.nongravitational is None else orbits.nongravitational[rows]
        paths = dynamics.paths(
            initial[rows],
            orbits.epoch[rows],
            jd_tdb,
            nongravitational=parameters,
            derivatives=derivatives,
        )
        states[rows] = paths.states
        jacobians[rows] = paths.jacobian
        statuses[rows] = paths.status
    return states, jacobians, statuses
