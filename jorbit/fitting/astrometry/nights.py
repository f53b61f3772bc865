"""Whether the nights of an arc agree with one another as well as their errors allow.

Most of a chi-square comes from the scatter within each night, which says nothing of what a night's
observations share. But an orbit rests on the nights' means, so their part is judged alone.
"""

import numpy as np
from jaxtyping import Float

from jorbit.fitting.astrometry.estimates import Estimates
from jorbit.sky.apparitions import labels
from jorbit.sky.error_model import shared_nights
from jorbit.sky.whitening import row_weights

# The error model has the say of this many degrees of freedom, so that one night cannot overrule it.
_MODEL_DOF = 4.0


def variance_between_nights(orbits: Estimates) -> Float[np.ndarray, " b"]:
    """Return the factor on each covariance that its nights ask for, at least 1.

    It is 1 where the error model takes a night's observations as independent.
    """
    arcs = orbits.arcs
    count = len(arcs.segments.lengths)
    errors = arcs.table.errors
    night = shared_nights(errors)[arcs.rows]
    chosen = orbits.used & (night >= 0)
    if not chosen.any():
        return np.ones(count)

    owner = arcs.segments.owner[chosen]
    night = labels(owner, night[chosen])
    size = np.bincount(night)[night]
    weight = row_weights(errors.independent[arcs.rows[chosen]])
    whitened = np.vecdot(weight, orbits.residuals[chosen, None])
    squares = sum((part - np.bincount(night, part)[night] / size) ** 2 for part in whitened.T)
    chi_square = orbits.chi_square - np.bincount(owner, squares, count)
    dof = orbits.dof - np.bincount(owner, 2 - 2 / size, count)
    factor = (chi_square + _MODEL_DOF) / (np.maximum(dof, 0) + _MODEL_DOF)
    return np.where(arcs.segments.any(chosen), np.fmax(factor, 1), 1)
