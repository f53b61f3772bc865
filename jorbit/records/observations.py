"""Tables of optical and radar astrometry."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.records.columns import Columns


@dataclasses.dataclass(frozen=True)
class Radar(Columns):
    """Radar astrometry as columns. Each row is one delay or one Doppler shift."""

    name: Shaped[np.ndarray, " n"]
    jd_utc: Float[np.ndarray, " n"]
    """Of reception."""
    doppler: Bool[np.ndarray, " n"]
    """Whether the row is a Doppler shift, in Hz. Otherwise it is a round-trip delay, in seconds."""
    value: Float[np.ndarray, " n"]
    sigma: Float[np.ndarray, " n"]
    frequency: Float[np.ndarray, " n"]
    """Of the transmitter, in Hz."""
    transmitter: Shaped[np.ndarray, " n"]
    """An MPC observatory code."""
    receiver: Shaped[np.ndarray, " n"]
    surface: Bool[np.ndarray, " n"]
    """Whether the echo is that of the surface, and not referred to the centre of mass."""
    line: Int[np.ndarray, " n"]
    source: str = "radar"
    file: Shaped[np.ndarray, " n"] | None = None
    """Each row's file, where several were joined."""


@dataclasses.dataclass(frozen=True)
class Observations(Columns):
    """Astrometric ICRF directions as columns, one row each. Angles are in radians; NaN means not given."""

    name: Shaped[np.ndarray, " n"]
    """The object. All rows of one object share one name, whichever designation each was reported under."""
    jd_utc: Float[np.ndarray, " n"]
    """UT before 1962. A leap-second day is 86,401 s long, as in ERFA."""
    ra: Float[np.ndarray, " n"]
    dec: Float[np.ndarray, " n"]
    site: Shaped[np.ndarray, " n"]
    """The MPC observatory code."""
    sigma: Float[np.ndarray, "n 2"]
    """Of ra·cos(dec) and of dec."""
    correlation: Float[np.ndarray, " n"]
    rounding: Float[np.ndarray, "n 2"]
    """The value of the last written digit of ra·cos(dec) and of dec."""
    offset: Float[np.ndarray, "n 3"]
    """A spacecraft's geocentric ICRF position, in au."""
    geodetic: Float[np.ndarray, "n 3"]
    """A roving observer's WGS84 east longitude, latitude, and height in metres."""
    magnitude: Float[np.ndarray, " n"]
    band: Shaped[np.ndarray, " n"]
    line: Int[np.ndarray, " n"]
    """Where the row starts in `source`, counting from 1."""
    source: str = "observations"
    catalog: Shaped[np.ndarray, " n"] | None = None
    """The MPC's one-character code of the star catalogue, or "". Here and below, None means that no row has any."""
    technique: Shaped[np.ndarray, " n"] | None = None
    """As ADES's `mode`, such as "CCD", "PHO" or "MER"; or ""."""
    time_sigma: Float[np.ndarray, " n"] | None = None
    """The random error of the time, in days: ADES's `rmsTime`."""
    clock_sigma: Float[np.ndarray, " n"] | None = None
    """The systematic error of the time, in days: ADES's `uncTime`."""
    time_rounding: Float[np.ndarray, " n"] | None = None
    """The value of the last written digit of the time, in days."""
    debiased: Bool[np.ndarray, " n"] | None = None
    """Whether the star catalogue's bias is already out of `ra` and `dec`."""
    file: Shaped[np.ndarray, " n"] | None = None
    """Each row's file, where several were joined."""
    radar: Radar | None = None
    """The radar astrometry of the same files. Choosing rows leaves it whole; a fit takes its own object's."""
