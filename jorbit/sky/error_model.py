"""How far each observation is trusted."""

import numpy as np
from jaxtyping import Float

from jorbit.constants import ARCSEC, J2000
from jorbit.records.observations import Observations

# The sigma, in arcseconds, of an observation that gives none: by the year before which it was made...
_ERAS = {1890: 10.0, 1950: 4.0, 1990: 2.0, 2010: 0.8, np.inf: 0.6}
# ...or for large telescopes since 2000, by site. Both are round values near the scatter of real residuals.
_PRECISE_SIGMA = 0.25
_PRECISE_SITES = ("250", "304", "309", "568", "F51", "F52", "F65", "G37", "T09", "T11", "T12", "T14", "W84", "X05")
# The errors of one site in one night are mostly shared, so a longer run counts as this many observations
# (Vereš et al. 2017, Icarus 296, 139).
_NIGHTLY_COUNT = 4
_MAX_CORRELATION = 0.999
# A gap of this many days ends a night, wherever on the Earth the site is.
NIGHT_GAP = 1 / 3


def error_model(observations: Observations) -> tuple[Float[np.ndarray, "n 2 2"], Float[np.ndarray, " n"]]:
    """Return matrices that whiten each error, and the factor by which a crowded night inflates its variance."""
    year = 2000 + (observations.jd_utc - J2000) / 365.25
    default = np.array(list(_ERAS.values()))[np.searchsorted(list(_ERAS), year, side="right")]
    default = np.where(np.isin(observations.site, _PRECISE_SITES) & (year >= 2000), _PRECISE_SIGMA, default)
    default = np.hypot(default[:, None] * ARCSEC, np.nan_to_num(observations.rounding) / np.sqrt(12))
    given = observations.sigma > 0
    east, north = np.where(given, observations.sigma, default).T

    correlation = np.clip(np.nan_to_num(observations.correlation), -_MAX_CORRELATION, _MAX_CORRELATION)
    root, weight = np.sqrt(1 - correlation**2), np.zeros((len(observations), 2, 2))
    weight[:, 0, 0], weight[:, 1, 0], weight[:, 1, 1] = 1 / east, -correlation / (east * root), 1 / (north * root)

    keys = [np.unique(column, return_inverse=True)[1] for column in (observations.name, observations.site)]
    order = np.lexsort([observations.jd_utc, *keys])
    new_night = (np.diff(observations.jd_utc[order]) > NIGHT_GAP) | np.diff(np.array(keys)[:, order]).any(0)
    night = np.empty(len(order), int)
    night[order] = np.cumsum(np.concatenate([[0], new_night]))
    crowding = np.maximum(np.bincount(night)[night] / _NIGHTLY_COUNT, 1)
    return weight, np.where(given.all(1), 1, crowding)
