"""A cloud of orbits that all fit, for an arc too short to choose among them.

Each member starts from a random distance and radial velocity, is held loosely there, and is fitted to a copy of
the data with fresh noise. What the data constrain then scatters as it should, and the rest keeps its spread.
"""

import numpy as np
from jaxtyping import Float

from jorbit.fitting import outliers
from jorbit.fitting.astrometry.arc import Arc
from jorbit.fitting.astrometry.procedure import Outcome, refine, sample_of, trial_orbits, unbound
from jorbit.runtime.scheduler import Steps

_PIN = 5.0  # holds the distance to a fifth, about the spacing of the trial orbits
_STEPS = 12
_SURPLUS = 3  # starts for each member wanted, since many cannot be made to fit
_WORSE_BY = outliers.chi_square_limit(6, 3.1)  # than the best orbit: the 99.9% limit


def draw_cloud(arc: Arc, outcome: Outcome, count: int, rng: np.random.Generator) -> Steps[Float[np.ndarray, "n 6"]]:
    """Return up to `count` states at the anchor. They are bound or nearly so, unless only open orbits fit."""
    rows, anchor = np.arange(len(arc.times)), outcome.anchor
    kept = np.flatnonzero(outcome.used | (rows == anchor))
    sample = sample_of(arc, kept, anchor)
    trials, scores = yield from trial_orbits(arc, kept, anchor)
    trials = trials[np.isfinite(scores)]
    trials = trials[~unbound(trials)]

    found = np.array([state[:6] for state in (outcome.orbit.unknowns, *outcome.rivals)])
    pool = np.concatenate(
        [np.repeat(found, count // 4 + 1, 0), trials[rng.permutation(len(trials))[: _SURPLUS * count]]]
    )
    inflation = outcome.inflation
    noise = np.sqrt(inflation) * rng.normal(size=(len(pool), len(rows), 2))
    rough = yield from refine(arc, pool, anchor, sample, rough=True, max_steps=_STEPS, noise=noise[:, sample], pin=_PIN)

    misfit = np.nan_to_num(np.sum((rough.residuals - noise[:, sample]) ** 2, (1, 2)), nan=np.inf)
    fits = misfit <= misfit.min() + _WORSE_BY * inflation
    bound = fits & ~unbound(rough.unknowns)
    chosen = rng.permutation(np.flatnonzero(bound if bound.sum() >= max(count // 4, 1) else fits))[:count]

    # Finish on every observation, with the dynamics of the fit.
    unknowns = np.hstack([rough.unknowns[chosen], np.tile(outcome.orbit.unknowns[6:], (len(chosen), 1))])
    final = yield from refine(
        arc, unknowns, anchor, rows, rough=False, max_steps=4, used=outcome.used, noise=noise[chosen], pin=_PIN
    )
    misfit = np.sum((final.residuals - noise[chosen])[:, outcome.used] ** 2, (1, 2))
    members = final.unknowns[misfit <= outcome.orbit.chi_square + _WORSE_BY * inflation, :6]
    return members if len(members) else found[:count]
