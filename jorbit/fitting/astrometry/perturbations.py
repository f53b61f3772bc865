"""What the full dynamics adds to a conic's residuals, and for how long that stays true.

An integration costs as much as dozens of steps on a conic. So a fit takes every residual as that of
a conic, plus a *perturbation* that is linear in the unknowns. The sum is exact, with its slopes, at
the orbit that was integrated, and is integrated again once the orbit has moved too far from there.
Over weeks the planets are a small correction, and one integration serves a whole fit. In a close
approach, or for radar, every long step needs its own.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics.two_body import Dynamics
from jorbit.fitting.astrometry import tile_programs
from jorbit.fitting.astrometry.chart import UNITS
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.measurement import conic_offsets, linear_echoes
from jorbit.fitting.astrometry.motion import move_along
from jorbit.fitting.astrometry.tiles import shape_for
from jorbit.runtime.batching import map_fixed
from jorbit.runtime.programs import stored

# A perturbation serves while a generous bound on its second-order terms is under this many sigmas.
_ALLOWED_ERROR = 1e-2
# Its slopes must hold across the orbit's own uncertainty too, up to this share of the distance and
# the speed. Beyond that the orbit is undetermined, and the place of its minimum means little.
_WIDEST_UNCERTAINTY = 0.1

_perturb = stored(tile_programs.perturb, serial=True)


def is_stale(
    orbits: Estimates,
    which: Int[np.ndarray, " k"],
    unknowns: Float[np.ndarray, "k p"],
    root: Float[np.ndarray, "k p p"],
) -> Bool[np.ndarray, " k"]:
    """Return whether some orbits' perturbations fail at these unknowns, of this covariance root."""
    scale = orbits.scale[which]
    change = (unknowns - orbits.reference[which]) / scale
    distance = np.sqrt(np.vecdot(change, change))
    uncertainty = np.sqrt(np.sum(np.vecdot(root, root) / scale**2, 1))
    reach = distance + np.fmin(uncertainty, _WIDEST_UNCERTAINTY)
    trusted = (distance == 0) | (distance * reach * orbits.curvature[which] < _ALLOWED_ERROR)
    return ~trusted & np.isfinite(unknowns).all(1)


def _scale(
    orbits: Estimates, which: np.ndarray, unknowns: np.ndarray, free: tuple[str, ...]
) -> np.ndarray:
    """Return the distance from the observer (3), the speed (3), and the constants' units."""
    position = unknowns[:, :3]
    site = orbits.arcs.table.observer.position[orbits.anchor[which]]
    scale = np.empty_like(unknowns)
    scale[:, :3] = np.linalg.norm(position - site, axis=1, keepdims=True)
    scale[:, 3:6] = np.sqrt(GM_SUN / np.linalg.norm(position, axis=1, keepdims=True))
    scale[:, 6:] = [UNITS[name] for name in free]
    return scale


def integrate(
    orbits: Estimates,
    which: Int[np.ndarray, " k"],
    unknowns: Float[np.ndarray, "k p"],
    dynamics: Dynamics,
    free: tuple[str, ...],
    *,
    wide: bool,
) -> None:
    """Find the perturbations of some orbits' active observations, at these unknowns."""
    table = orbits.arcs.table
    seen = orbits.select(which, orbits.active)
    segments = seen.segments
    states, jacobian = move_along(
        dynamics, free, unknowns, orbits.epoch[which], table.times[seen.rows], segments, shared=wide
    )

    shape = shape_for(0, len(seen.rows), wide=wide)
    lines = table.sightlines(seen.rows)
    conic = np.asarray(conic_offsets(segments.repeat(unknowns[:, :6]), seen.dt, lines, shape))
    local = np.asarray(conic_offsets(states, np.zeros(len(states)), lines, shape))
    echo = table.echo[seen.rows]
    radar = echo >= 0
    if table.echoes is not None and radar.any():
        local = local.copy()
        local[radar, 0] = linear_echoes(table.echoes, echo[radar], states[radar])

    scale = _scale(orbits, which, unknowns, free)
    rows = conic, local, jacobian, table.weight.take(seen.rows, 0), segments.repeat(scale)
    perturbation, sizes = map_fixed(lambda part, _: _perturb(*part), rows, shape.rows)
    in_sigmas, on_the_sky = sizes.T
    # Over a long arc a small change of the orbit moves the body far, and the slopes turn with it.
    lever = np.maximum(segments.max(on_the_sky, ~radar), 1)
    orbits.perturbation[seen.places] = perturbation
    orbits.reference[which] = unknowns
    orbits.scale[which] = scale
    orbits.curvature[which] = np.sqrt(segments.sum(in_sigmas) * lever)
