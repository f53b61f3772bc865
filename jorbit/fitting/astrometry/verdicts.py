"""Whether a fit agrees with its data, and whether its covariance describes the orbits that do."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jorbit.constants import GM_SUN
from jorbit.fitting import outliers
from jorbit.fitting.astrometry.arcs import Arcs
from jorbit.fitting.astrometry.chart import UNPHYSICAL_SPEED
from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.fitting.astrometry.measurement import conic_offsets
from jorbit.fitting.astrometry.solver import Solver
from jorbit.fitting.astrometry.tiles import shape_for
from jorbit.fitting.result import DETERMINED_FRACTION, POOR_FIT_SIGMAS
from jorbit.runtime.batching import map_fixed

# An observation is an outlier if its chi-square against the fit of the others exceeds this, as one
# good observation in a thousand does. `growth._score_limit` raises the limit for an arc that fits
# badly. This is also the chi-square that each rejection is charged when fits are compared.
OUTLIER_SCORE = 14.0
# A fit agrees with its sigmas unless its chi-square is rarer than a normal deviate this large.
STRICT_SIGMAS = 3.5
# Real sigmas omit errors of star catalogues and clocks, so a fit is not poor within twice them.
_LENIENCY = 4.0  # in chi-square per degree of freedom, so the square of that factor
# A good fit uses at least this share of the optical observations, and of the radar echoes.
LEAST_USED = 0.75
# An echo is seldom wrong, so a good fit also uses this share of the echoes, or all but one.
_LEAST_ECHOES = 0.9

_SAMPLED_ROWS = 16  # the observations on which rough fits are made
# Within a night the distance rests on a slight curve of the track, which a site's own errors can
# mimic. So an arc shorter than this many days must be known so many times better.
_ONE_NIGHT = 0.25
_ONE_NIGHT_CAUTION = 4.0
# The ellipsoid is trusted if, so many sigmas out, the fit departs from linear by less than this
# chi-square. That puts about one truth in 200 outside it in the worst case that passes.
PROBED_SIGMAS = 3.0
_MOST_BENDING = 16.0
# It is probed either way along three directions in the plane of its two longest axes.
_DIRECTIONS = np.array([[1, 0], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])
PROBES = PROBED_SIGMAS * np.vstack([np.zeros(2), _DIRECTIONS, -_DIRECTIONS])


def sample_of(arcs: Arcs, anchor: Int[np.ndarray, " n"]) -> Arcs:
    """Return the few rows of each optical arc on which rough fits are made, with its anchor."""
    segments = arcs.segments
    short = segments.repeat(segments.lengths <= _SAMPLED_ROWS)
    if short.all():
        return arcs
    return arcs.select(
        short | arcs.thinned(_SAMPLED_ROWS - 1) | (arcs.rows == segments.repeat(anchor))
    )


def misfit(orbits: Estimates) -> Float[np.ndarray, " b"]:
    """Return the chi-square per degree of freedom, with each rejection counted as on the limit."""
    segments = orbits.arcs.segments
    total = orbits.chi_square + OUTLIER_SCORE * segments.count(~orbits.used)
    return np.where(orbits.found, total / np.maximum(2 * segments.lengths - 6, 1), np.inf)


def is_complete(orbits: Estimates) -> Bool[np.ndarray, " b"]:
    """Return whether few enough observations were rejected."""
    count = orbits.arcs.segments.count
    optical = orbits.arcs.optical
    echoes = count(~optical)
    least_echoes = np.maximum(LEAST_USED * echoes, np.minimum(_LEAST_ECHOES * echoes, echoes - 1))
    enough_optical = count(orbits.used & optical) >= LEAST_USED * count(optical)
    return enough_optical & (count(orbits.used & ~optical) >= least_echoes)


def allowed_chi_square(dof: Int[np.ndarray, " b"], sigmas: float) -> Float[np.ndarray, " b"]:
    """Return the largest chi-square of a good fit: a deviate of `sigmas`, or lenient sigmas."""
    return np.maximum(outliers.chi_square_limit(dof, sigmas), _LENIENCY * dof)


def is_good(orbits: Estimates) -> Bool[np.ndarray, " b"]:
    """Return whether the residuals are as small as their errors allow, with few rejected."""
    limit = allowed_chi_square(orbits.dof, POOR_FIT_SIGMAS)
    small = np.maximum(orbits.chi_square, orbits.scatter) <= limit
    return orbits.found & small & is_complete(orbits)


def is_too_fast(orbits: Estimates) -> Bool[np.ndarray, " b"]:
    """Return whether an orbit leaves the Sun faster than any body could that is seen to pass it."""
    distance = np.linalg.norm(orbits.unknowns[:, :3], axis=1)
    speed_squared = np.sum(orbits.unknowns[:, 3:6] ** 2, axis=1)
    return speed_squared - 2 * GM_SUN / distance > UNPHYSICAL_SPEED**2


def relative_root(orbits: Estimates) -> Float[np.ndarray, "b 6 p"]:
    """Return a root of each state's covariance, in units of its distance and the escape speed."""
    position = orbits.unknowns[:, :3]
    distance = np.linalg.norm(position - orbits.arcs.table.observer.position[orbits.anchor], axis=1)
    # Against its own speed, an absurdly fast orbit that only the prior holds would look well known.
    speed = np.sqrt(2 * GM_SUN / np.linalg.norm(position, axis=1))
    scale = np.repeat(np.stack([distance, speed], 1), 3, axis=1)
    return orbits.root[:, :6] * (np.sqrt(orbits.variance_scale)[:, None] / scale)[..., None]


def _conic_residuals(
    arcs: Arcs, epoch: np.ndarray, probes: Float[np.ndarray, "n probes p"], wide: bool
) -> Float[np.ndarray, "probes m 2"]:
    """Return the residuals of each arc's optical rows on each of its probes' conics."""
    owner = arcs.segments.owner
    shape = shape_for(0, len(owner) * len(PROBES), wide=wide)
    dt = arcs.times - epoch[owner]
    states = probes[..., :6].reshape(-1, 6)

    def residuals(pairs: Int[np.ndarray, " rows"], _: np.ndarray) -> np.ndarray:
        probe, place = np.divmod(pairs, len(owner))
        chosen = states.take(owner[place] * len(PROBES) + probe, 0)
        lines = arcs.table.sightlines(arcs.rows[place])
        return np.asarray(conic_offsets(chosen, dt[place], lines, shape))[..., -1]

    pairs = np.arange(len(PROBES) * len(owner))
    return map_fixed(residuals, pairs, shape.rows).reshape(len(PROBES), -1, 2)


def _full_residuals(
    arcs: Arcs, anchor: np.ndarray, probes: Float[np.ndarray, "n probes p"], solver: Solver
) -> Float[np.ndarray, "probes m 2"]:
    """Return the residuals of each arc's rows on each of its probes, under the full dynamics."""
    which = np.tile(np.arange(len(arcs)), len(PROBES))
    unknowns = probes.swapaxes(0, 1).reshape(len(which), -1)
    orbits = Estimates.start(arcs.take(which), anchor[which], unknowns)
    solver.assess(orbits, np.ones(len(which), bool))
    return orbits.residuals.reshape(len(PROBES), -1, 2)


def _bending(arcs: Arcs, residuals: Float[np.ndarray, "probes m 2"]) -> Float[np.ndarray, " n"]:
    """Return the largest chi-square, per observation, by which the probes depart from linear."""
    ahead, behind = np.split(residuals[1:], 2)
    east, north = np.moveaxis((ahead + behind) / 2 - residuals[0], -1, 0)
    weight = arcs.table.weight[arcs.rows]
    squares = (weight[:, 0, 0] * east) ** 2 + (
        weight[:, 1, 0] * east + weight[:, 1, 1] * north
    ) ** 2
    return arcs.segments.sum(squares.T).max(1) / arcs.segments.lengths


def is_linear(solver: Solver, orbits: Estimates) -> Bool[np.ndarray, " b"]:
    """Return whether each covariance describes the orbits that fit: it is small, and not bent."""
    arcs = orbits.arcs
    _, sizes, axes = np.linalg.svd(np.nan_to_num(relative_root(orbits)), full_matrices=False)
    limit = DETERMINED_FRACTION / np.where(arcs.span > _ONE_NIGHT, 1, _ONE_NIGHT_CAUTION)
    linear = orbits.found & (sizes[:, 0] <= limit)
    # In a very small ellipsoid no second-order term can reach even the thinnest axis.
    doubtful = linear & ((PROBED_SIGMAS * sizes[:, 0]) ** 2 >= sizes[:, -1] / 3)

    root = orbits.root * np.sqrt(orbits.variance_scale)[:, None, None]
    probes = orbits.unknowns[:, None] + PROBES @ (axes[:, :2] @ root.mT)
    fitted = arcs.select(orbits.used | (arcs.rows == arcs.segments.repeat(orbits.anchor)))
    radar = arcs.segments.any(~arcs.optical)
    bending = np.zeros(len(orbits))
    # Two bodies bend the valley as the planets do, and their error cancels in a second difference.
    which = doubtful & ~radar
    if which.any():
        sample = sample_of(fitted.take(which), orbits.anchor[which])
        residuals = _conic_residuals(sample, orbits.epoch[which], probes[which], solver.wide)
        bending[which] = _bending(sample, residuals)
    which = doubtful & radar
    if which.any():
        sample = fitted.take(which)
        residuals = _full_residuals(sample, orbits.anchor[which], probes[which], solver)
        bending[which] = _bending(sample, residuals)
    return linear & (
        bending * arcs.segments.count(orbits.used) < _MOST_BENDING * orbits.variance_scale
    )
