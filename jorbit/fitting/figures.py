"""What a fit says of its conic, in the orbit file's keys: elements, period, mean anomaly and kind, with sigmas."""

import contextlib
import math
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jorbit.conics.geometry import Kind
from jorbit.fitting.result import Fit, elements_and_slopes
from jorbit.runtime.lanes import in_lanes

_KEYS = ("q", "e", "i_deg", "node_deg", "peri_deg", "tp", "a", "period", "mean_anomaly_deg")
_SCALES = np.array([180 / np.pi if key.endswith("deg") else 1 for key in _KEYS])
_LANES = 36
# In units of the distance and the circular speed: an energy that is zero to rounding, an angular momentum that
# leaves no plane to speak of, and one that counts as none if it is also within three sigmas of that.
_NO_ENERGY, _NO_MOMENTUM, _LITTLE_MOMENTUM = 1e-11, 1e-6, 1e-3
_HELD_ENERGY = 1e-6  # what a parabolic fit of astrometry may keep


def _elements(points: Float[np.ndarray, "n 8"]) -> tuple[Float[np.ndarray, "n 6"], Float[np.ndarray, "n 6 7"]]:
    return in_lanes(lambda rows, _: elements_and_slopes(rows), points, _LANES)


def compile_figures() -> None:
    """Start compiling what `conic_figures` needs, in the background while the fits run."""

    def quietly() -> None:
        with contextlib.suppress(Exception), jax.enable_x64(True):  # the program may be ending
            _elements(np.ones((1, 8)))

    threading.Thread(target=quietly).start()


def _is_rectilinear(fit: Fit) -> bool:
    r, v = np.reshape(fit.state, (2, 3))
    momentum, unit = np.linalg.norm(np.cross(r, v)), math.sqrt(fit.mu * np.linalg.norm(r))
    slopes = np.hstack([np.cross(np.eye(3), v).T, np.cross(r, np.eye(3)).T])
    variance = np.trace(slopes @ fit.covariance @ slopes.T)
    return bool(momentum < _NO_MOMENTUM * unit or (momentum < _LITTLE_MOMENTUM * unit and momentum**2 < 9 * variance))


def _figures(fit: Fit, elements: Float[np.ndarray, " 6"], slopes: Float[np.ndarray, "6 7"]) -> dict[str, Any]:
    (position, velocity), mu = np.reshape(fit.state, (2, 3)), float(fit.mu)
    r, speed2 = np.linalg.norm(position), velocity @ velocity
    # From the energy, a keeps its digits on a line through the centre, where q and 1 − e both vanish.
    binding = 2 / r - speed2 / mu
    least = _HELD_ENERGY if getattr(fit, "parabolic", False) else _NO_ENERGY
    conic = Kind.PARABOLA if abs(binding * r) < least else Kind.ELLIPSE if binding > 0 else Kind.HYPERBOLA
    a = math.nan if conic == Kind.PARABOLA else 1 / binding
    in_a = a * a * np.array([*2 * position / r**3, *2 * velocity / mu, -speed2 / mu**2])
    motion, in_log_motion = math.sqrt(mu / abs(a) ** 3), np.eye(7)[6] / (2 * mu) - 1.5 * in_a / a
    period, anomaly = 2 * np.pi / motion if a > 0 else math.nan, motion * (float(fit.epoch) - elements[5])
    values = np.array([*elements, a, period, anomaly % (2 * np.pi) if a > 0 else anomaly]) * _SCALES
    slopes = np.vstack([slopes, in_a, -period * in_log_motion, anomaly * in_log_motion - motion * slopes[5]])
    covariance = fit.full_covariance if "mu" in fit.parameters else np.pad(fit.covariance, (0, 1))
    sigmas = np.sqrt(abs(np.einsum("ij,jk,ik->i", slopes, covariance, slopes))) * _SCALES
    return {
        "elements": dict(zip(_KEYS, values, strict=True)),
        "sigmas": dict(zip(_KEYS, sigmas, strict=True)) if fit.determined else None,
        "kind": Kind(conic + Kind.RECTILINEAR_ELLIPSE * _is_rectilinear(fit)).name.lower(),
    }


def conic_figures(fits: Sequence[Fit]) -> list[dict[str, Any]]:
    """Return the keys `elements`, `sigmas` and `kind` for each single fit, in its own units; None with no state."""
    elements, slopes = _elements(np.array([[*fit.state, fit.mu, fit.epoch] for fit in fits], float))
    with np.errstate(all="ignore"):
        return [
            _figures(*row) if np.isfinite(row[0].state).all() else dict.fromkeys(("elements", "sigmas", "kind"))
            for row in zip(fits, elements, slopes, strict=True)
        ]
