"""Tables of optical and radar astrometry."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.constants import ARCSEC, DAY_S
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.records.columns import Columns, Form, blank, codes_of, span_of

# The columns of `Observations` that its constructor converts to arrays, checks for length, and
# fills from a single value. Any other is stored as given, and is sliced only if it is an array.
_FORMS = {
    **dict.fromkeys(("name", "site", "band", "catalog", "technique", "file"), Form(None)),
    "debiased": Form("flag"),
    "jd_utc": Form("utc"),
    **dict.fromkeys(("ra", "dec"), Form("rad")),
    **dict.fromkeys(("sigma", "rounding"), Form("rad", (2,))),
    **dict.fromkeys(("correlation", "line"), Form("")),
    "offset": Form("au", (3,)),
    "geodetic": Form("", (3,)),
    "magnitude": Form("mag"),
    **dict.fromkeys(("time_sigma", "clock_sigma", "time_rounding"), Form("day")),
}
# Two files give one observation if they agree to their rounding, and to a catalogue's bias that one
# may have removed.
_SAME_PLACE = 3 * ARCSEC
_SAME_TIME = 1e-6  # days: the last digit of the MPC's 80-column format
_SAME_RADAR_TIME = 1 / DAY_S
_ROUNDING_SHARE = 0.6  # rounding moves a time by half of its last digit; the rest is a margin
_MOST_NEIGHBOURS = 32  # how far apart in order of time two rows may be, and still be compared

# Larger angles, in radians, were probably given in degrees or arcseconds.
_LARGEST_ANGLES = {"dec": 1.001 * np.pi / 2, "ra": 4 * np.pi}
_WIDEST_SIGMA = 0.02  # the naked eye does better

_SITE_CODE_LENGTH = 3
_SHOWN_SITES = 3
_MICRODAYS_PER_DAY = 1e6  # ADES's precTime is in millionths of a day
_SECOND_OF_RA = 15 * ARCSEC


@pickle_as("Radar")
@dataclasses.dataclass(frozen=True, repr=False)
class Radar(Columns):
    """Radar astrometry as columns. Each row is one delay or one Doppler shift."""

    name: Shaped[np.ndarray, " n"]
    jd_utc: Float[np.ndarray, " n"]
    """The time of reception."""
    doppler: Bool[np.ndarray, " n"]
    """Whether the row is a Doppler shift, in Hz. Otherwise it is a round-trip delay, in seconds."""
    value: Float[np.ndarray, " n"]
    sigma: Float[np.ndarray, " n"]
    frequency: Float[np.ndarray, " n"]
    """The transmitter's frequency, in Hz."""
    transmitter: Shaped[np.ndarray, " n"]
    """An MPC observatory code."""
    receiver: Shaped[np.ndarray, " n"]
    surface: Bool[np.ndarray, " n"]
    """Whether the echo is that of the surface, and not referred to the centre of mass."""
    line: Int[np.ndarray, " n"]
    source: str = "radar"
    file: Shaped[np.ndarray, " n"] | None = None
    """Each row's file, where several were joined."""

    def __repr__(self) -> str:
        counts = f"{np.sum(~self.doppler)} delays and {np.sum(self.doppler)} Doppler shifts"
        return f"<Radar: {counts} of {self._listed_names()}, {span_of(self.jd_utc)}>"


@pickle_as("Observations")
@dataclasses.dataclass(frozen=True, repr=False)
class Observations(Columns):
    """Astrometric ICRF directions as columns, one row each.

    Angles are in radians, and NaN means not given. Only the first five columns are required. Each
    may be a list, or one value for all rows; dates may be ISO text or times, and angles quantities.
    `read_observations` builds the table from a file or a DataFrame. The columns from `catalog` on
    are None when no row has a value.
    """

    name: Shaped[np.ndarray, " n"]
    """The object. Its rows share one name, whichever designation each was reported under."""
    jd_utc: Float[np.ndarray, " n"]
    """UT before 1962. A leap-second day is 86,401 s long, as in ERFA."""
    ra: Float[np.ndarray, " n"]
    dec: Float[np.ndarray, " n"]
    site: Shaped[np.ndarray, " n"]
    """The MPC observatory code."""
    sigma: Float[np.ndarray, "n 2"] = dataclasses.field(default_factory=blank())
    """The standard errors of ra·cos(dec) and of dec."""
    correlation: Float[np.ndarray, " n"] = dataclasses.field(default_factory=blank())
    rounding: Float[np.ndarray, "n 2"] = dataclasses.field(default_factory=blank())
    """The value of the last written digit of ra·cos(dec) and of dec."""
    offset: Float[np.ndarray, "n 3"] = dataclasses.field(default_factory=blank())
    """A spacecraft's geocentric ICRF position, in au."""
    geodetic: Float[np.ndarray, "n 3"] = dataclasses.field(default_factory=blank())
    """A roving observer's WGS84 east longitude, latitude, and height in metres."""
    magnitude: Float[np.ndarray, " n"] = dataclasses.field(default_factory=blank())
    band: Shaped[np.ndarray, " n"] = dataclasses.field(default_factory=blank(""))
    line: Int[np.ndarray, " n"] = dataclasses.field(default_factory=blank(0))
    """Where the row starts in `source`, counting from 1."""
    source: str = "observations"
    catalog: Shaped[np.ndarray, " n"] | None = None
    """The MPC's one-character code of the star catalogue, or ""."""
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
    """The same files' radar astrometry. Indexing leaves it whole; a fit takes its object's rows."""

    def __post_init__(self) -> None:
        has_lines = np.ndim(self.line) > 0
        sites = np.asarray(self.site)
        if sites.dtype.kind in "iu":
            object.__setattr__(self, "site", np.strings.zfill(sites.astype(str), _SITE_CODE_LENGTH))
        self._normalize_columns(_FORMS)
        lines = self.line.astype(int, copy=False) if has_lines else np.arange(1, len(self) + 1)
        object.__setattr__(self, "line", lines)
        if type(self.dec) is not np.ndarray:  # traced values cannot be checked
            return
        _require_radians("dec", self.dec)
        _require_radians("ra", self.ra)
        # Rows with line numbers come from a reader, which has converted their sigmas.
        if not has_lines and (self.sigma > _WIDEST_SIGMA).any():
            warnings.warn(
                f"A sigma of {np.nanmax(self.sigma):g} is taken as radians. "
                "For arcseconds, divide by 206,265.",
                stacklevel=3,
            )

    def __repr__(self) -> str:
        radar = f"; {len(self.radar):,} radar" if self.radar else ""
        if not len(self):
            return f"<Observations: none optical{radar}>"
        objects = self._listed_names()
        object_count = len(np.unique(self.name))
        if object_count > 1:
            objects = f"{object_count:,} objects ({objects})"
        codes = np.unique(self.site).tolist()
        sites = ", ".join(map(repr, codes)) if len(codes) <= _SHOWN_SITES else f"{len(codes)} sites"
        span = span_of(self.jd_utc)
        return f"<Observations: {len(self):,} of {objects}, {span}, from {sites}{radar}>"

    def _observer_columns(self) -> dict[str, np.ndarray]:
        """Return ADES's columns for the position of a spacecraft or a roving observer."""
        in_space = np.isfinite(self.offset[:, 0])
        roving = np.isfinite(self.geodetic[:, 0])
        geodetic_deg = self.geodetic * [180 / np.pi, 180 / np.pi, 1]
        position = np.where(in_space[:, None], self.offset, geodetic_deg)
        return {
            "sys": np.where(in_space, "ICRF_AU", np.where(roving, "WGS84", "")),
            "pos1": position[:, 0],
            "pos2": position[:, 1],
            "pos3": position[:, 2],
        }

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return the optical rows as flat columns, under the names and in the units of ADES."""
        columns = {
            "name": self.name,
            "jd_utc": self.jd_utc,
            "ra_deg": np.degrees(self.ra) % 360,
            "dec_deg": np.degrees(self.dec),
            "site": self.site,
        }
        optional = {
            "rmsRA_arcsec": self.sigma[:, 0] / ARCSEC,
            "rmsDec_arcsec": self.sigma[:, 1] / ARCSEC,
            "rmsCorr": self.correlation,
            "mag": self.magnitude,
            "band": self.band,
            "astCat": self.catalog,
            "mode": self.technique,
            "rmsTime": _scaled(self.time_sigma, DAY_S),
            "uncTime": _scaled(self.clock_sigma, DAY_S),
            "precTime": _scaled(self.time_rounding, _MICRODAYS_PER_DAY),
            "precRA": self.rounding[:, 0] / np.cos(self.dec) / _SECOND_OF_RA,
            "precDec": self.rounding[:, 1] / ARCSEC,
            **self._observer_columns(),
            "debiased": self.debiased,
        }
        for heading, column in optional.items():
            if column is not None and _has_values(column):
                columns[heading] = column
        return columns


def _require_radians(label: str, angles: np.ndarray) -> None:
    """Raise an InputError if a right ascension or a declination is too large to be in radians."""
    too_large = angles[abs(angles) > _LARGEST_ANGLES[label]]
    if too_large.size:
        raise InputError(
            f"{label} is in radians, and cannot be {too_large[0]:g}. "
            f"For degrees, use np.radians({label})."
        )


def _scaled(column: np.ndarray | None, factor: float) -> np.ndarray | None:
    return None if column is None else column * factor


def _has_values(column: np.ndarray) -> bool:
    """Return whether any row holds a finite number, some text, or True."""
    given = np.isfinite(column) if column.dtype.kind == "f" else column.astype(bool)
    return bool(given.any())


def _time_resolution(table: Observations | Radar) -> Float[np.ndarray, " n"]:
    """Return the value of the last digit of each row's time, in days."""
    if isinstance(table, Radar):
        return np.full(len(table), _SAME_RADAR_TIME)
    if table.time_rounding is None:
        return np.full(len(table), _SAME_TIME)
    return np.fmax(table.time_rounding, _SAME_TIME)


def _same_measurement(
    table: Observations | Radar, first: np.ndarray, second: np.ndarray, exact: bool
) -> np.ndarray:
    """Return whether each pair of simultaneous rows has the same site and measured value."""
    if isinstance(table, Radar):
        columns = [table.receiver, table.transmitter, table.doppler, table.surface]
        if exact:
            columns.append(table.value)
        return np.all([column[first] == column[second] for column in columns], axis=0)
    ra_difference = (table.ra[first] - table.ra[second] + np.pi) % (2 * np.pi) - np.pi
    east = ra_difference * np.cos(table.dec[first])
    north = table.dec[first] - table.dec[second]
    tolerance = 0 if exact else _SAME_PLACE + np.nansum(table.rounding[first], axis=-1)
    return (table.site[first] == table.site[second]) & (np.hypot(east, north) <= tolerance)


def repeats(
    table: Observations | Radar, file: Int[np.ndarray, " n"] | None = None
) -> Bool[np.ndarray, " n"]:
    """Return a mask of the rows that duplicate another row.

    Without `file`, duplicates must agree exactly. With a file number for each row, they must come
    from different files, and agree to their written digits. Of two duplicates, the one with sigmas
    is left unmarked, or else the first.
    """
    exact = file is None
    codes = codes_of(table.name)
    order = np.lexsort([table.jd_utc, codes])
    objects = codes[order]
    times = table.jd_utc[order]
    tolerance = np.zeros(len(table)) if exact else _ROUNDING_SHARE * _time_resolution(table)[order]
    if isinstance(table, Radar):
        lacks_sigma = np.zeros(len(table), bool)
    else:
        lacks_sigma = np.isnan(table.sigma[:, 0])

    repeated = np.zeros(len(table), bool)
    # Compare every sorted row with the one `lag` rows later, until no such pair is simultaneous.
    for lag in range(1, min(_MOST_NEIGHBOURS, len(table))):
        simultaneous = times[lag:] - times[:-lag] <= np.maximum(tolerance[lag:], tolerance[:-lag])
        pairs = np.flatnonzero(simultaneous & (objects[lag:] == objects[:-lag]))
        if not len(pairs):
            break
        first, second = np.sort([order[pairs], order[pairs + lag]], axis=0)
        same = _same_measurement(table, first, second, exact)
        if file is not None:
            same &= file[first] != file[second]
        dropped = np.where(lacks_sigma[first] & ~lacks_sigma[second], first, second)
        repeated[dropped[same]] = True
    return repeated


def without_repeats(observations: Observations) -> Observations:
    """Return the table with each optical or radar observation once."""
    repeated = repeats(observations)
    if repeated.any():
        observations = observations[~repeated]
    radar = observations.radar
    if not radar:
        return observations
    return dataclasses.replace(observations, radar=radar[~repeats(radar)])
