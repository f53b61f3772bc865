"""Tables of optical and radar astrometry."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jorbit.constants import ARCSEC, DAY_S
from jorbit.errors import InputError
from jorbit.records.columns import Columns, Form, blank, codes_of, span_of

_FORMS = {
    **dict.fromkeys(("name", "site", "band", "catalog", "technique"), Form(None)),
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
_SAME_PLACE, _SAME_TIME = 3 * ARCSEC, 1e-6
_WIDEST_SIGMA = 0.02  # radians: the naked eye does better
_MOST_NEIGHBOURS = 32


@dataclasses.dataclass(frozen=True, repr=False)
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

    def __repr__(self) -> str:
        counts = f"{np.sum(~self.doppler)} delays and {np.sum(self.doppler)} Doppler shifts"
        return f"<Radar: {counts} of {self._listed_names()}, {span_of(self.jd_utc)}>"


@dataclasses.dataclass(frozen=True, repr=False)
class Observations(Columns):
    """Astrometric ICRF directions as columns, one row each. Angles are in radians; NaN means not given.

    The first five are enough to make one. Each may be a list, or one value for all rows; dates may
    be ISO text or times, and angles quantities. `read_observations` makes one of a file or a
    DataFrame.
    """

    name: Shaped[np.ndarray, " n"]
    """The object. All rows of one object share one name, whichever designation each was reported under."""
    jd_utc: Float[np.ndarray, " n"]
    """UT before 1962. A leap-second day is 86,401 s long, as in ERFA."""
    ra: Float[np.ndarray, " n"]
    dec: Float[np.ndarray, " n"]
    site: Shaped[np.ndarray, " n"]
    """The MPC observatory code."""
    sigma: Float[np.ndarray, "n 2"] = dataclasses.field(default_factory=blank())
    """Of ra·cos(dec) and of dec."""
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

    def __post_init__(self) -> None:
        numbered = np.ndim(self.line) > 0
        if np.asarray(self.site).dtype.kind in "iu":
            object.__setattr__(self, "site", np.strings.zfill(np.asarray(self.site).astype(str), 3))
        self._settle(_FORMS)
        object.__setattr__(
            self,
            "line",
            self.line.astype(int, copy=False) if numbered else np.arange(1, len(self) + 1),
        )
        if type(self.dec) is not np.ndarray:
            return
        for key, limit in ("dec", 1.001 * np.pi / 2), ("ra", 4 * np.pi):
            if (wrong := getattr(self, key)[abs(getattr(self, key)) > limit]).size:
                raise InputError(
                    f"{key} is in radians, and cannot be {wrong[0]:g}. For degrees, use np.radians({key})."
                )
        if not numbered and (self.sigma > _WIDEST_SIGMA).any():
            message = f"A sigma of {np.nanmax(self.sigma):g} is taken as radians. For arcseconds, divide by 206,265."
            warnings.warn(message, stacklevel=3)

    def __repr__(self) -> str:
        objects, sites = len(np.unique(self.name)), np.unique(self.site).tolist()
        places = ", ".join(map(repr, sites)) if len(sites) <= 3 else f"{len(sites)} sites"
        which = (
            f"{objects:,} objects ({self._listed_names()})" if objects > 1 else self._listed_names()
        )
        optical = (
            f"{len(self):,} of {which}, {span_of(self.jd_utc)}, from {places}"
            if len(self)
            else "none optical"
        )
        return f"<Observations: {optical}{f'; {len(self.radar):,} radar' if self.radar else ''}>"

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return the optical rows as flat columns, under the names and in the units of ADES."""
        in_space, roving = np.isfinite(self.offset[:, :1]), np.isfinite(self.geodetic[:, :1])
        place = np.where(in_space, self.offset, self.geodetic * [180 / np.pi, 180 / np.pi, 1])
        columns = {"name": self.name, "jd_utc": self.jd_utc, "ra_deg": np.degrees(self.ra) % 360}
        columns |= {"dec_deg": np.degrees(self.dec), "site": self.site}
        seconds = {"rmsTime": self.time_sigma, "uncTime": self.clock_sigma}
        optional = {
            "rmsRA_arcsec": self.sigma[:, 0] / ARCSEC,
            "rmsDec_arcsec": self.sigma[:, 1] / ARCSEC,
            "rmsCorr": self.correlation,
            "mag": self.magnitude,
            "band": self.band,
            "astCat": self.catalog,
            "mode": self.technique,
            **{key: days * DAY_S for key, days in seconds.items() if days is not None},
            "precTime": None if self.time_rounding is None else self.time_rounding * 1e6,
            "precRA": self.rounding[:, 0] / np.cos(self.dec) / (15 * ARCSEC),
            "precDec": self.rounding[:, 1] / ARCSEC,
            "sys": np.where(in_space, "ICRF_AU", np.where(roving, "WGS84", ""))[:, 0],
            **{f"pos{axis + 1}": place[:, axis] for axis in range(3)},
            "debiased": self.debiased,
        }
        return columns | {
            key: column
            for key, column in optional.items()
            if column is not None
            and (np.isfinite(column) if column.dtype.kind == "f" else column.astype(bool)).any()
        }


def repeats(
    table: Observations | Radar, file: Int[np.ndarray, " n"] | None = None
) -> Bool[np.ndarray, " n"]:
    """Return the rows that another row repeats: exactly; or, with each row's `file`, in another file to its digits.

    Of two such rows the one with sigmas stays, or else the first.
    """
    if isinstance(table, Radar):
        keys = [table.receiver, table.transmitter, table.doppler, table.surface]
        slack, bare = np.full(len(table), 1 / DAY_S), np.zeros(len(table), bool)
    else:
        keys, bare = [table.site], np.isnan(table.sigma[:, 0])
        slack = np.fmax(
            np.nan if table.time_rounding is None else table.time_rounding,
            np.full(len(table), _SAME_TIME),
        )
    codes = codes_of(table.name)
    order = np.lexsort([table.jd_utc, codes])
    objects = codes[order]
    times = table.jd_utc[order]
    limit = np.zeros(len(table)) if file is None else 0.6 * slack[order]
    again = np.zeros(len(table), bool)
    for step in range(1, min(_MOST_NEIGHBOURS, len(table))):
        close = times[step:] - times[:-step] <= np.maximum(limit[step:], limit[:-step])
        pairs = np.flatnonzero(close & (objects[step:] == objects[:-step]))
        if not len(pairs):
            break
        one, other = np.sort([order[pairs], order[pairs + step]], axis=0)
        same = np.all([key[one] == key[other] for key in keys], axis=0)
        if isinstance(table, Observations):
            east = ((table.ra[one] - table.ra[other] + np.pi) % (2 * np.pi) - np.pi) * np.cos(
                table.dec[one]
            )
            reach = 0 if file is None else _SAME_PLACE + np.nansum(table.rounding[one], axis=-1)
            same &= np.hypot(east, table.dec[one] - table.dec[other]) <= reach
        elif file is None:
            same &= table.value[one] == table.value[other]
        if file is not None:
            same &= file[one] != file[other]
        again[np.where(bare[one] & ~bare[other], one, other)[same]] = True
    return again


def without_repeats(observations: Observations) -> Observations:
    """Return the table with each optical or radar observation once."""
    again = repeats(observations)
    if again.any():
        observations = observations[~again]
    radar = observations.radar
    return (
        dataclasses.replace(observations, radar=radar[~repeats(radar)]) if radar else observations
    )
