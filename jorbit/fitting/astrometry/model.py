"""An orbit as a least-squares problem, in the coordinates in which astrometry is nearly linear."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.constants import AU_KM, DAY_S, GM_SUN

# Short arcs are often fitted best by absurd speeds. Beyond twice that of the fastest known interstellar
# object, an orbit is penalised by one sigma for each further _SPEED_SIGMA.
_FASTEST, _SPEED_SIGMA = 120 * DAY_S / AU_KM, 10 * DAY_S / AU_KM
# Constants are fitted in these units (au/day², and days), which are also the sigmas of a loose prior about zero.
# 1I's A1 is 0.3 of its unit, and so is 67P's DT.
UNITS = {"A1": 1e-6, "A2": 1e-6, "A3": 1e-6, "DT": 100.0}
_PARABOLIC_PIN = 100.0  # holds the speed to a hundredth of the escape speed
# The share of the speed's excess that a parabola keeps: too little to show in e, yet the covariance stays regular.
_PARABOLIC_LEAK = 1e-7

Either = Any  # NumPy's arrays on the host, and JAX's in a compiled program


class Viewpoint(NamedTuple):
    """The constants of `perspective`."""

    observer: Float[Either, "*b 6"]
    basis: Float[Either, "*b 6 6"]
    """Its rows lie across and along the line of sight, and have the size of the distance and the speed."""
    units: Float[Either, "*b k"]
    radial: Float[Either, "*b 1"]
    pin: Float[Either, "*b 1"]
    """How firmly the distance and the radial speed are held at their first values."""


class Start(NamedTuple):
    """A request to improve one orbit."""

    unknowns: Float[np.ndarray, "*b p"]
    """The state at the anchor, then the freed constants."""
    anchor: Int[np.ndarray, "*b"]
    """The row of the table at whose time the state holds."""
    rows: Int[np.ndarray, "*b m"]
    used: Bool[np.ndarray, "*b m"]
    pin: Float[np.ndarray, "*b"]
    noise: Float[np.ndarray, "*b m 2"] | None
    """Added to the whitened residuals, in order to fit a copy of the data with fresh errors."""
    linear: Float[np.ndarray, "*b p+1 2 m"] | None
    """As in `Estimate`, if it is known."""


class Estimate(NamedTuple):
    """The answer to a `Start`. The last two fields are None for a rough fit."""

    unknowns: Float[np.ndarray, "*b p"]
    spread: Float[np.ndarray, "*b p p"]
    """Their covariance is spread·spreadᵀ."""
    chi_square: Float[np.ndarray, "*b"]
    residuals: Float[np.ndarray, "*b m 2"]
    """Model less data, whitened, with any noise; zero in a row that is not used."""
    converged: Bool[np.ndarray, "*b"]
    steps: Int[np.ndarray, "*b"]
    linear: Float[np.ndarray, "*b p+1 2 m"] | None
    """The slopes of the raw residuals in the unknowns, and then their values."""
    scores: Float[np.ndarray, "*b m"] | None
    """Each row's chi-square against the fit of the others."""


def _speeds(state: Float[Either, "... 6"]) -> tuple[Float[Either, "... 1"], Float[Either, "... 1"]]:
    """Return the speed, and the escape speed."""
    r, v = ((part * part).sum(-1, keepdims=True) ** 0.5 for part in (state[..., :3], state[..., 3:6]))
    return v, (2 * GM_SUN / r) ** 0.5


def _excess(speed: Either, escape: Either) -> Either:
    excess = (speed - (_FASTEST**2 + escape * escape) ** 0.5) / _SPEED_SIGMA
    return excess * (excess.real > 0)


def excess_speed(state: Float[Either, "... 6"]) -> Float[Either, "..."]:
    """Return the penalty, in sigmas, for a speed that no known body has."""
    return _excess(*_speeds(state))[..., 0]


def perspective(x: Float[Either, "... p"], view: Viewpoint, parabolic: bool, rough: bool) -> tuple[Either, Either]:
    """The chart of Bernstein and Khushalani (2000, AJ 120, 3323): a state divided by its distance.

    x is the direction, the inverse distance, the velocity over the distance, and the freed constants. Returns the
    unknowns, and the residuals of what is believed of them. A rough parabola is only held near the escape speed.
    """
    xp, inverse = x.__array_namespace__(), x[..., 2:3]
    scaled = xp.concatenate([x[..., :2], xp.ones_like(inverse), x[..., 3:6]], axis=-1) / inverse
    state = view.observer + (scaled[..., None, :] @ view.basis)[..., 0, :]
    speed, escape = _speeds(state)
    beliefs = [
        _excess(speed, escape),
        view.pin * (inverse - 1),
        3 * view.pin * (scaled[..., 5:] - view.radial),
        x[..., 6:],
    ]
    velocity = state[..., 3:]
    if parabolic:
        beliefs.append(_PARABOLIC_PIN * (speed / escape - 1))
        velocity = velocity if rough else velocity * (escape / speed) ** (1 - _PARABOLIC_LEAK)
    return xp.concatenate([state[..., :3], velocity, x[..., 6:] * view.units], axis=-1), xp.concatenate(
        beliefs, axis=-1
    )


def pose(
    unknowns: Float[np.ndarray, "b p"], site: Float[np.ndarray, "b 6"], pin: np.ndarray, free: tuple[str, ...]
) -> tuple[Float[np.ndarray, "b p"], Viewpoint]:
    """Return a batch of orbits as points of `perspective`, each seen from its own site."""
    count, states = len(unknowns), unknowns[:, :6]
    relative = (states - site).reshape(count, 2, 3)
    speed, escape = _speeds(states)
    distance, speed = np.linalg.norm(relative[:, :1], axis=2), np.maximum(speed, escape / np.sqrt(2))
    along = relative[:, 0] / distance
    across = np.cross(along, np.eye(3)[abs(along).argmin(1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    axes, basis = np.stack([across, np.cross(along, across), along], 1), np.zeros((count, 6, 6))
    basis[:, :3, :3], basis[:, 3:, 3:] = distance[..., None] * axes, speed[..., None] * axes
    rates, units = np.vecdot(axes, relative[:, 1:]) / speed, np.tile([UNITS[name] for name in free], (count, 1))
    x = np.hstack([np.tile([0.0, 0.0, 1.0], (count, 1)), rates, unknowns[:, 6:] / units])
    return x, Viewpoint(site, basis, units, rates[:, 2:], pin[:, None])
