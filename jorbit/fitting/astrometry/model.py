"""An orbit as a least-squares problem, in the coordinates in which astrometry is nearly linear."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jorbit.conics.propagation import propagate
from jorbit.constants import AU_KM, DAY_S, GM_SUN
from jorbit.fitting.loop import Solution
from jorbit.fitting.problem import Data, Prior
from jorbit.runtime.components import dot, join, length, split
from jorbit.runtime.elementary import inverse_sqrt, reciprocal
from jorbit.runtime.lanes import in_lanes
from jorbit.runtime.programs import stored

# Short arcs are often fitted best by absurd speeds. Beyond twice that of the fastest known interstellar
# object, an orbit is penalised by one sigma for each further _SPEED_SIGMA.
_FASTEST, _SPEED_SIGMA = 120 * DAY_S / AU_KM, 10 * DAY_S / AU_KM
# A1, A2 and A3 are fitted in this unit (au/day²), which is also the sigma of a loose prior; 1I's A1 is 0.3 of it.
NONGRAVITATIONAL_UNIT = 1e-6

Either = Any  # a NumPy array between compiled calls, and a JAX one inside them


class Viewpoint(NamedTuple):
    """The constants of `perspective`."""

    observer: Float[Either, "6"]
    basis: Float[Either, "6 6"]
    """Its columns lie across and along the line of sight, and have the size of the distance and the speed."""
    radial: Float[Either, ""]
    pin: Float[Either, ""]
    """How firmly the distance and the radial speed are held at their first values."""


class Start(NamedTuple):
    """A request to improve one orbit."""

    unknowns: Float[Either, " p"]
    """The state at the anchor, then the freed constants."""
    anchor: Int[Either, ""]
    """The row at whose time the state holds."""
    arc: Any
    """The observations: their rows in the table while requested, and an `Arc` of them once gathered."""
    values: Float[Either, "m 2"]
    """Offsets from the observed directions to fit instead of them; normally zero."""
    active: Bool[Either, " m"]
    used: Bool[Either, " m"]
    pin: Float[Either, ""]


class Estimate(NamedTuple):
    """The answer to a `Start`."""

    unknowns: Float[Either, " p"]
    spread: Float[Either, "p p"]
    """Their covariance is spread·spreadᵀ."""
    chi_square: Float[Either, ""]
    residuals: Float[Either, "m 2"]
    leverage: Float[Either, "m 2 2"]
    """None for a rough fit."""
    converged: Bool[Either, ""]
    steps: Int[Either, ""]


def excess_speed(state: Float[Array, "... 6"], mu: Array | float) -> Float[Array, "..."]:
    """Return the penalty, in sigmas, for a speed that no known body has."""
    r, v = split(state)[:3], split(state)[3:]
    limit = jnp.sqrt(_FASTEST**2 + 2 * mu * inverse_sqrt(dot(r, r)))
    return jnp.maximum(length(v) - limit, 0) / _SPEED_SIGMA


def perspective(x: Array, view: Viewpoint, mu: Array) -> tuple[Array, Array]:
    """The chart of Bernstein and Khushalani (2000, AJ 120, 3323): a state divided by its distance.

    x is the direction, the inverse distance, and the velocity over the distance.
    """
    east, north, inverse, *rates = split(x)
    distance = reciprocal(inverse)
    state = view.observer + dot(split(view.basis), [east, north, jnp.ones_like(east), *rates]) * distance
    held = view.pin * (inverse - 1), 3 * view.pin * (rates[2] * distance - view.radial)
    return state, join([excess_speed(state, mu), *held])


# Posing and reading a problem take little time in NumPy, and compiled they would add seconds to a first fit.
def pose(starts: Start, free: tuple[str, ...]) -> tuple[Float[np.ndarray, "b p"], Data]:
    """Return a batch of starts as points of `perspective`, and the problems to which they belong."""
    observer, count = starts.arc.observer, len(starts.anchor)
    anchors, states = (np.arange(count), starts.anchor), starts.unknowns[:, :6]
    site = np.hstack([observer.position[anchors], observer.velocity[anchors]])
    relative = (states - site).reshape(count, 2, 3)
    radius, speed = np.linalg.norm(states.reshape(count, 2, 3), axis=2).T
    distance, speed = np.linalg.norm(relative[:, 0], axis=1), np.maximum(speed, np.sqrt(GM_SUN / radius))
    along = relative[:, 0] / distance[:, None]
    across = np.cross(along, np.eye(3)[abs(along).argmin(1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    axes, basis = np.stack([across, np.cross(along, across), along], 2), np.zeros((count, 6, 6))
    basis[:, :3, :3], basis[:, 3:, 3:] = distance[:, None, None] * axes, speed[:, None, None] * axes
    rates = (relative[:, 1:] @ axes)[:, 0] / speed[:, None]
    x = np.hstack([np.tile([0.0, 0.0, 1.0], (count, 1)), rates, starts.unknowns[:, 6:] / NONGRAVITATIONAL_UNIT])

    epoch, units = observer.jd_tdb[anchors], dict.fromkeys(free, np.full(count, NONGRAVITATIONAL_UNIT))
    loose: Either = np.tile((np.arange(x.shape[1]) >= 6) / NONGRAVITATIONAL_UNIT, (count, 1))
    prior = Prior(epoch, 0 * loose, loose) if free else None
    view = Viewpoint(site, basis, rates[:, 2], starts.pin)
    rows = starts.values, starts.arc.weight, starts.active, starts.used
    return x, Data(epoch, view, observer.jd_tdb, *rows, units, (observer, starts.arc.axes), prior)  # type: ignore[arg-type]


def read_solutions(solution: Solution, view: Viewpoint) -> Estimate:
    """Return a batch of solutions, and their spreads, as states and constants."""
    x, root = np.asarray(solution.x), np.asarray(solution.root)
    slope = view.basis / x[:, 2, None, None]
    relative = np.vecdot(slope, np.where(np.arange(6) == 2, 1, x[:, None, :6]))
    slope[..., 2] = -relative / x[:, 2:3]
    unknowns = np.hstack([view.observer + relative, x[:, 6:] * NONGRAVITATIONAL_UNIT])
    spread = np.hstack([slope @ root[:, :6], root[:, 6:] * NONGRAVITATIONAL_UNIT])
    fields = solution.chi_square, solution.residuals, solution.leverage, solution.converged, solution.steps
    return Estimate(unknowns, spread, *fields)


_propagate = stored(propagate, brief=True)


def rough_positions(state: Float[Either, "*#n 6"], steps: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """Return two-body positions round the Sun, from one small program whatever the number of steps."""
    rows = np.broadcast_to(state, (len(steps), 6)), steps
    return in_lanes(lambda rows, _: _propagate(*rows, GM_SUN), rows, 64)[:, :3]
