"""What a fit says of its conic, in the orbit file's keys: its elements, sigmas and kind."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jorbit.conics.elements import Cometary
from jorbit.conics.geometry import Kind
from jorbit.constants import DAY_S
from jorbit.records.orbits import Orbits
from jorbit.runtime.batching import map_fixed
from jorbit.runtime.programs import stored

_KEYS = ("q", "e", "i_deg", "node_deg", "peri_deg", "tp", "a", "period", "mean_anomaly_deg")
_SCALES = np.array([180 / np.pi if key.endswith("deg") else 1 for key in _KEYS])
_LANES = 36
# These are in units of the distance and the circular speed.
_NO_ENERGY = 1e-11  # zero to rounding
_NO_MOMENTUM = 1e-6  # leaves no plane to speak of
_LITTLE_MOMENTUM = 1e-3  # counts as none, if it is also within three sigmas of that
_HELD_ENERGY = 1e-6  # what a parabolic fit of astrometry may keep


class FittedConic(Protocol):
    """The part of a single `Fit` that describes its conic."""

    @property
    def state(self) -> Array: ...
    @property
    def mu(self) -> Array: ...
    @property
    def epoch(self) -> Array: ...
    @property
    def covariance(self) -> Array: ...
    @property
    def full_covariance(self) -> Array: ...
    @property
    def parameters(self) -> Mapping[str, Array]: ...
    @property
    def determined(self) -> Array: ...


def is_about_earth(fit: object) -> bool:
    """Return whether this is a satellite's fit to dated data, under the dynamics "earth".

    Its state is in km and km/s in the GCRF, while its epoch is a TDB Julian date, and the days that
    this leaves out are its `epoch_remainder`.
    """
    return getattr(fit, "epoch_remainder", None) is not None


@functools.partial(stored, quick_compile=True)
def elements_and_slopes(
    points: Float[Array, "n 8"],
) -> tuple[Float[Array, "n 6"], Float[Array, "n 6 7"]]:
    """Return the cometary elements of rows of a state, mu and an epoch.

    Their Jacobian in the state and mu is returned too.
    """

    def elements(rows: Array) -> list[Array]:
        return list(Cometary.from_state(rows[:, :6], rows[:, 7], rows[:, 6]))

    # As one flat batch, with a direction for each row, this compiles soonest.
    rows = jnp.repeat(points, 7, 0)
    directions = jnp.tile(jnp.eye(7, 8, dtype=points.dtype), (len(points), 1))
    values, slopes = jnp.array(jax.jvp(elements, (rows,), (directions,))).reshape(2, 6, -1, 7)
    return values[..., 0].T, slopes.swapaxes(0, 1)


class _Conics(NamedTuple):
    """Some fits as columns, each in its own units."""

    state: Float[np.ndarray, "n 6"]
    mu: Float[np.ndarray, " n"]
    epoch: Float[np.ndarray, " n"]
    covariance: Float[np.ndarray, "n 7 7"]
    """Of the state and mu."""
    parabolic: Bool[np.ndarray, " n"]


def _conics(fits: Sequence[FittedConic]) -> _Conics:
    covariance = np.zeros((len(fits), 7, 7))
    covariance[:, :6, :6] = [fit.covariance for fit in fits]
    with_mu = [row for row, fit in enumerate(fits) if "mu" in fit.parameters]
    if with_mu:
        covariance[with_mu] = [fits[row].full_covariance for row in with_mu]
    return _Conics(
        state=np.array([fit.state for fit in fits], float),
        mu=np.array([fit.mu for fit in fits], float),
        epoch=np.array([fit.epoch for fit in fits], float),
        covariance=covariance,
        parabolic=np.array([getattr(fit, "parabolic", False) for fit in fits], bool),
    )


def _elements(
    conics: _Conics | Orbits,
) -> tuple[Float[np.ndarray, "n 6"], Float[np.ndarray, "n 6 7"]]:
    """Return the cometary elements and their Jacobians, from one program for any batch."""
    points = np.column_stack([conics.state, conics.mu, conics.epoch]).astype(float)
    return map_fixed(lambda rows, _: elements_and_slopes(rows), points, _LANES)


def shape_columns(orbits: Orbits) -> dict[str, np.ndarray]:
    """Return the columns `q`, `e` and `i_deg` of a table, with NaN where it has no state."""
    elements = np.zeros((0, 6))
    if len(orbits):
        with jax.enable_x64(True):  # tables are read and written without it
            elements, _ = _elements(orbits)
    values = np.where(
        np.isfinite(orbits.state).all(1, keepdims=True), elements * _SCALES[None, :6], np.nan
    )
    return {key: values[:, _KEYS.index(key)] for key in ("q", "e", "i_deg")}


def _is_rectilinear(conics: _Conics) -> Bool[np.ndarray, " n"]:
    position, velocity = np.split(conics.state, 2, axis=1)
    momentum = np.linalg.norm(np.cross(position, velocity), axis=1)
    unit = np.sqrt(conics.mu * np.linalg.norm(position, axis=1))
    slopes = np.concatenate(
        [np.cross(np.eye(3), velocity[:, None]), np.cross(position[:, None], np.eye(3))], axis=1
    )
    variance = np.sum(slopes * (conics.covariance[:, :6, :6] @ slopes), axis=(1, 2))
    return (momentum < _NO_MOMENTUM * unit) | (
        (momentum < _LITTLE_MOMENTUM * unit) & (momentum**2 < 9 * variance)
    )


def _figures(
    conics: _Conics,
) -> tuple[Float[np.ndarray, "n 9"], Float[np.ndarray, "n 9"], np.ndarray]:
    """Return the values of `_KEYS`, their sigmas, and each conic's `Kind`."""
    elements, slopes = _elements(conics)
    position, velocity = np.split(conics.state, 2, axis=1)
    mu = conics.mu[:, None]
    r = np.linalg.norm(position, axis=1, keepdims=True)
    speed2 = np.sum(velocity**2, axis=1, keepdims=True)
    # From the energy, a keeps its digits on a line through the centre, where q and 1 − e both
    # vanish.
    binding = 2 / r - speed2 / mu
    parabola = abs(binding * r) < np.where(conics.parabolic[:, None], _HELD_ENERGY, _NO_ENERGY)
    kinds = np.select([parabola, binding > 0], [Kind.PARABOLA, Kind.ELLIPSE], Kind.HYPERBOLA)[:, 0]
    kinds += Kind.RECTILINEAR_ELLIPSE * _is_rectilinear(conics)

    a = np.where(parabola, np.nan, 1 / binding)
    motion = np.sqrt(mu / abs(a) ** 3)
    period = np.where(a > 0, 2 * np.pi / motion, np.nan)
    anomaly = motion * (conics.epoch[:, None] - elements[:, 5:])
    values = np.hstack([elements, a, period, np.where(a > 0, anomaly % (2 * np.pi), anomaly)])

    a_slopes = a * a * np.hstack([2 * position / r**3, 2 * velocity / mu, -speed2 / mu**2])
    log_motion_slopes = np.eye(7)[6] / (2 * mu) - 1.5 * a_slopes / a
    period_slopes = -period * log_motion_slopes
    anomaly_slopes = anomaly * log_motion_slopes - motion * slopes[:, 5]
    slopes = np.concatenate(
        [slopes, np.stack([a_slopes, period_slopes, anomaly_slopes], axis=1)], axis=1
    )
    sigmas = np.sqrt(abs(np.vecdot(slopes @ conics.covariance, slopes)))
    return values * _SCALES, sigmas * _SCALES, kinds


def conic_figures(fits: Sequence[FittedConic], period_scale: float = 1) -> list[dict[str, Any]]:
    """Return the keys `elements`, `sigmas` and `kind` for each single fit; None if it has no state.

    They are in the fit's own units, but that the period is multiplied by `period_scale`.
    """
    conics = _conics(fits)
    in_seconds = np.array([is_about_earth(fit) for fit in fits], bool)
    with np.errstate(all="ignore"):
        from_epoch = conics._replace(epoch=np.where(in_seconds, 0, conics.epoch))
        values, sigmas, kinds = _figures(from_epoch)
    tp = _KEYS.index("tp")
    values[in_seconds, tp] = conics.epoch[in_seconds] + values[in_seconds, tp] / DAY_S
    sigmas[in_seconds, tp] /= DAY_S
    values[:, _KEYS.index("period")] *= period_scale
    sigmas[:, _KEYS.index("period")] *= period_scale
    figures = [dict.fromkeys(("elements", "sigmas", "kind")) for _ in fits]
    for row in np.flatnonzero(np.isfinite(conics.state).all(1)).tolist():
        figures[row] = {
            "elements": dict(zip(_KEYS, values[row].tolist(), strict=True)),
            "sigmas": dict(zip(_KEYS, sigmas[row].tolist(), strict=True))
            if fits[row].determined
            else None,
            "kind": Kind(kinds[row]).name.lower(),
        }
    return figures
