"""How far each observation is trusted, and which errors it shares with others.

experiments/error_constants.py fits to real residuals the sigmas of the sites (site_sigmas.json) and of the eras since
1990, `night`, `season`, `stated_sharing`, `catalog_arcsec`, `time_s` and `clock_s`. Those data cannot
tell the other constants, which are round values.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev

from jorbit.constants import ARCSEC, DAY_S, J2000
from jorbit.designations import is_comet
from jorbit.errors import InputError
from jorbit.records.observations import Observations
from jorbit.sky import apparitions
from jorbit.sky.debiasing import GAIA, catalog_bias, is_corrected, usual_catalog
from jorbit.sky.light_bending import GAIA_SITE
from jorbit.sky.whitening import Errors, Shared

ByYear = Mapping[int, float]
"""A value from each year on."""

SITE_FILE = Path(__file__).with_name("site_sigmas.json")

# Round values, for sites of which the fitted residuals hold too few: large telescopes since 2000, and the
# coronagraphs and heliospheric imagers of SOHO, STEREO, Parker, Solar Orbiter, GOES, SOLAR-1 and PUNCH, whose pixels
# are 10″ to 100″ wide.
_LARGE_TELESCOPES = (
    "250",
    "274",
    "304",
    "309",
    "568",
    "F65",
    "G37",
    "T09",
    "T11",
    "T12",
    "T14",
    "X05",
)
_ROUND_SIGMAS: dict[str, float | ByYear] = {
    **{site: {1990: 0.5, 2000: 0.2} for site in _LARGE_TELESCOPES},
    "249": 30.0,
    **dict.fromkeys(("311", "313", "314", "315", "335", "C49", "C50"), 60.0),
}
# By ADES's `mode`: round values, after those of Vereš et al. (2017).
_TECHNIQUES = {"PHO": 1.5, "MIC": 2.0, "MER": 0.5, "ENC": 0.75, "PMT": 0.2, "OCC": 0.05}
_FAINT = 20.5, 21.5  # the magnitudes between which an object becomes faint
_MODERN = 1950  # before this year the era alone sets a sigma

# A file's errors are taken as they stand for occultations, for Gaia, and where they form an ellipse as thin as only
# such methods give.
_THIN = 0.99
_MAX_CORRELATION = 1 - 1e-12
# Over more observations than this in a night, the field and its stars change, and each spell has errors of its own.
_LONG_RUN, _SPELL = 8, 20 / 1440
# A catalogue's error changes along the object's path. It is a sum of this many cosines over an apparition.
_WAVES = 5
# Sites whose positions stay ahead of or behind the object for months, as if their times were wrong by
# this many seconds. For ZTF it is half an exposure.
_LASTING_CLOCKS_S = {"I41": 15.0}


@functools.cache
def _fitted_sites() -> dict[str, float | ByYear]:
    table = json.loads(SITE_FILE.read_text(encoding="utf-8"))["sites"]
    return {site: {int(year): sigma for year, sigma in row.items()} for site, row in table.items()}


def _in_year(values: float | ByYear, year: np.ndarray) -> np.ndarray:
    if not isinstance(values, Mapping):
        return np.full(len(year), float(values))
    starts = sorted(values)
    return np.array([values[start] for start in starts])[
        np.searchsorted(starts[1:], year, side="right")
    ]


def _column(values: np.ndarray | None, count: int, blank: float | str | bool) -> np.ndarray:
    return np.full(count, blank) if values is None else np.asarray(values)


def _diagonal(values: Float[np.ndarray, "... #2 n"]) -> Float[np.ndarray, "... 2 2 n"]:
    """Return the matrices that have these values east and north on their diagonals."""
    return np.eye(2)[:, :, None] * values[..., None, :]


def _by_row(values: Float[np.ndarray, "k 2 n"]) -> Float[np.ndarray, "n k 2"]:
    """Return the values with the rows first, as `Errors` has them."""
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """How far optical astrometry is trusted: a sigma for each observation, and the errors that several share.

    Call it on a table of observations to see what it makes of them. Give other constants to change it. A fit also
    takes any function that returns such `Errors`.
    """

    eras_arcsec: float | ByYear = dataclasses.field(
        default_factory=lambda: {
            1800: 10.0,
            1890: 4.0,
            1950: 2.0,
            1990: 1.06,
            2000: 0.56,
            2010: 0.38,
        }
    )
    """The sigma of an observation that gives none, if nothing is known of its site."""
    sites_arcsec: Mapping[str, float | ByYear] = dataclasses.field(default_factory=dict)
    """Sigmas by observatory code, which replace those that were fitted."""
    fitted_sites: bool = True
    """Whether the other sites have the sigmas that were fitted to their residuals, or those of their era."""
    techniques_arcsec: Mapping[str, float] = dataclasses.field(default_factory=_TECHNIQUES.copy)
    """Sigmas for techniques other than electronic imaging, since 1950."""
    faint_arcsec: float = 0.1
    """Added in quadrature to those for a faint object, as the Dark Energy Survey's and Pan-STARRS's residuals ask."""
    floor_arcsec: float = 0.05
    """Added in quadrature to a file's own sigmas."""
    comet_arcsec: float = 0.3
    """Added in quadrature to a comet's sigmas."""
    night: float = 0.42
    """The error that one site shares within a night, as a fraction of the sigma."""
    wander: float = 1.0
    """The error that each 20 minutes of a long run share, as a fraction of that of its night and its clock."""
    season: float = 0.42
    """The error that one site shares within an apparition, likewise."""
    stated_sharing: float = 0.28
    """The factor on those two fractions where the file gives the sigma."""
    catalog_arcsec: float | ByYear = dataclasses.field(
        default_factory=lambda: {1990: 0.28, 2010: 0.085, 2015: 0.076, 2019: 0.028}
    )
    """The error that all sites share through a star catalogue that is unknown, or has no correction."""
    debiased_arcsec: float = 0.05
    """The most that is left of it after debiasing."""
    gaia_arcsec: float = 0.01
    """The same for a catalogue tied to Gaia."""
    coma_arcsec: float = 1.5
    """How far a comet's light is from its nucleus, as all sites see it. Two very bright comets give nearly 3."""
    fading_days: float = 30.0
    """The time over which the errors of a catalogue and of a coma change."""
    time_s: float = 0.42
    """The random error of a time, where the file gives no `rmsTime`."""
    clock_s: float = 0.51
    """The error of a site's clock in one night, where the file gives no `uncTime`."""
    slip_arcsec: float = 0.6
    """The most that those two move a position. Beyond it, a wrong clock makes an outlier."""
    time_rounding: bool = True
    """Whether the last written digit of a time adds to its error."""
    debias: bool = True
    """Whether to subtract the bias of the star catalogue: the one named, or else a survey's usual one."""

    def __post_init__(self) -> None:
        def check(name: str, value: object, positive: bool) -> None:
            if isinstance(value, Mapping):
                for part in value.values():
                    check(name, part, positive)
            elif (
                not isinstance(value, int | float | np.number)
                or not 0 <= value < np.inf
                or (positive and not value)
            ):
                raise InputError(
                    f"{name} must be a {'positive ' * positive or 'non-negative '}number, not {value!r}."
                )

        for name, value in vars(self).items():
            check(name, value, name.startswith(("eras", "sites", "techniques", "fading", "slip")))

    @classmethod
    def independent(cls) -> Self:
        """Return the model that takes a file's sigmas as they are, and adds no error of its own to them."""
        added = "floor_arcsec comet_arcsec night wander season debiased_arcsec gaia_arcsec coma_arcsec time_s clock_s"
        zeros = dict.fromkeys([*added.split(), "catalog_arcsec"], 0.0)
        return cls(time_rounding=False, **zeros)  # type: ignore[arg-type]

    def default_sigma(self, observations: Observations) -> Float[np.ndarray, " n"]:
        """Return the sigma, in radians, for each observation's site, era, technique and magnitude."""
        year, technique = 2000 + (observations.jd_utc - J2000) / 365.25, observations.technique
        sigma = _in_year(self.eras_arcsec, year)
        sites, which = apparitions.distinct(observations.site)

        def by_site(known: Mapping[str, float | ByYear]) -> None:
            for index in np.flatnonzero([site in known for site in sites]):
                values = known[sites[index]]
                rows = np.flatnonzero(
                    (which == index) & (year >= (min(values) if isinstance(values, Mapping) else 0))
                )
                sigma[rows] = _in_year(values, year[rows])

        by_site(_ROUND_SIGMAS | (_fitted_sites() if self.fitted_sites else {}))
        for name, value in self.techniques_arcsec.items() if technique is not None else ():
            sigma[(technique == name) & (year >= _MODERN)] = value
        sigma[:] = np.hypot(
            sigma,
            self.faint_arcsec * np.nan_to_num(np.interp(observations.magnitude, _FAINT, (0, 1))),
        )
        by_site(self.sites_arcsec)
        return sigma * ARCSEC

    def _catalog_sigma(
        self, times: np.ndarray, corrected: Bool[np.ndarray, " n"], gaia: Bool[np.ndarray, " n"]
    ) -> Float[np.ndarray, " n"]:
        """Return the error that the star catalogue leaves in each position, in radians."""
        sigma = _in_year(self.catalog_arcsec, 2000 + (times - J2000) / 365.25)
        sigma = np.where(corrected, self.debiased_arcsec, sigma)
        return np.where(gaia, self.gaia_arcsec, sigma) * ARCSEC

    def _waves(self, times: np.ndarray, apparition: np.ndarray) -> Float[np.ndarray, "waves n"]:
        """Return functions of time whose random sum has unit variance, and fades as exp(−Δt/fading_days)."""
        middle = (np.bincount(apparition, times - J2000) / np.bincount(apparition))[apparition]
        frequency = np.pi * np.arange(_WAVES)[:, None] / apparitions.LONGEST_APPARITION
        phase = frequency[1] * (times - J2000 - middle + apparitions.LONGEST_APPARITION / 2)
        cosines = chebyshev.chebvander(np.cos(phase), _WAVES - 1).T  # of each multiple of the phase
        power = np.where(frequency, 2, 1) / (1 + (frequency * self.fading_days) ** 2)
        waves = cosines * np.sqrt(power)
        return waves / np.linalg.norm(waves, axis=0)

    def _lasting_drift(
        self, site: np.ndarray, rates: Float[np.ndarray, "2 n"]
    ) -> Float[np.ndarray, "2 n"]:
        """Return the shift along the motion that a site's clock keeps for a whole apparition."""
        drift = np.zeros_like(rates)
        for code, seconds in _LASTING_CLOCKS_S.items():
            rows = site == code
            shift = rates[:, rows] * seconds / DAY_S
            excess = np.linalg.norm(shift, axis=0) / (self.slip_arcsec * ARCSEC)
            drift[:, rows] = shift / np.maximum(excess, 1)
        return drift

    def __call__(self, observations: Observations) -> Errors:
        """Return the errors of these observations: their `sigmas`, their `bias`, and what they share."""
        # The rows are the last axis here, since NumPy is slow along an axis of two.
        count = len(observations)
        times = observations.jd_utc
        given = np.ascontiguousarray(observations.sigma.T)
        stated = given > 0
        correlation = np.nan_to_num(observations.correlation)
        occultation = _column(observations.technique, count, "") == "OCC"
        special = occultation | (observations.site == GAIA_SITE)
        usual = ~(stated.all(0) & (special | (abs(correlation) > _THIN)))
        names, body = apparitions.distinct(observations.name)
        comet = np.array([is_comet(str(name)) for name in names.tolist()], bool)[body] & usual

        base = np.where(stated, given, self.default_sigma(observations))
        variance = base**2 + (stated * usual * self.floor_arcsec * ARCSEC) ** 2
        variance += (comet * self.comet_arcsec * ARCSEC) ** 2
        last_digit = np.nan_to_num(np.ascontiguousarray(observations.rounding.T))
        independent = _diagonal(variance + ~stated * last_digit**2 / 12)
        correlation = correlation.clip(-_MAX_CORRELATION, _MAX_CORRELATION)
        independent[0, 1] = independent[1, 0] = correlation * base.prod(0)

        catalog = _column(observations.catalog, count, "")
        codes, code = apparitions.distinct(catalog)
        gaia = np.isin(codes, GAIA)
        apparition = apparitions.runs(
            body, times, apparitions.APPARITION_GAP, apparitions.LONGEST_APPARITION
        )
        # Gaia's releases agree so well that they count as one catalogue.
        field = apparitions.labels(
            apparition, apparitions.labels(np.where(gaia, GAIA[0], codes))[code]
        )
        season = apparitions.labels(field, observations.site)
        night = apparitions.runs(season, times, apparitions.NIGHT_GAP, 1.0)

        # An error of the time is one along the motion.
        rates = np.ascontiguousarray(apparitions.apparent_rates(observations, body, night).T)
        jitter, clock, rounding = (
            _column(column, count, np.nan)
            for column in (
                observations.time_sigma,
                observations.clock_sigma,
                observations.time_rounding,
            )
        )
        assumed = np.linalg.norm(rates, axis=0) * np.hypot(self.time_s, self.clock_s) / DAY_S
        second = usual / DAY_S / np.maximum(assumed / (self.slip_arcsec * ARCSEC), 1)
        jitter = np.where(jitter >= 0, jitter, self.time_s * second)
        rounding = usual * self.time_rounding * np.nan_to_num(rounding)
        slip = rates * np.sqrt(jitter**2 + rounding**2 / 12)
        independent += slip[:, None] * slip
        drift = rates * np.where(clock >= 0, clock, self.clock_s * second)

        done = _column(observations.debiased, count, False)
        corrected = done | (is_corrected(codes)[code] & self.debias)
        from_catalog = self._catalog_sigma(times, corrected, gaia[code])
        common = usual * np.hypot(from_catalog, comet * self.coma_arcsec * ARCSEC)
        waves = _diagonal((common * self._waves(times, apparition))[:, None])
        own = _diagonal(usual * np.where(stated, self.stated_sharing, 1) * np.sqrt(variance))
        nightly = np.concatenate([self.night * own, drift[None]])
        assumed_clock = usual & ~(clock >= 0) & (self.clock_s > 0)
        lasting = assumed_clock * self._lasting_drift(observations.site, rates)
        seasonal = np.concatenate([self.season * own, lasting[None]])
        crowded = (np.bincount(night)[night] > _LONG_RUN) * self.wander
        shared = (
            Shared(_by_row(crowded * nightly), apparitions.runs(night, times, _SPELL, _SPELL)),
            Shared(_by_row(nightly), night),
            Shared(_by_row(seasonal), season),
            Shared(_by_row(waves.reshape(2 * _WAVES, 2, count)), field),
        )
        # The usual catalogue may be the wrong one, so its rows keep the error of an unknown one. Old
        # positions with sigmas were mostly measured again later, against other stars.
        presumed = (catalog == "") & ~stated.any(0) & (from_catalog > 0)
        catalog = np.where(presumed, usual_catalog(observations.site, times), catalog)
        biased = np.where(self.debias & ~done & ~special, catalog, "")
        bias = catalog_bias(biased, observations.ra, observations.dec, times)
        return Errors(_by_row(independent), shared, bias)


def shared_nights(errors: Errors) -> Int[np.ndarray, " n"]:
    """Return a label for each row's site and night; −1 where they share no error but a clock's.

    The nights are the second level of groups, as an `ErrorModel` lists them.
    """
    if len(errors.shared) < 2:
        return np.full(len(errors.independent), -1)
    nightly = errors.shared[1]
    return np.where(nightly.shifts[:, 0, 0] != 0, nightly.group, -1)


AnyErrorModel = str | Callable[[Observations], Errors]
"""An `ErrorModel`, a function like one, or one of the names "calibrated" and "independent"."""


def choose_error_model(model: AnyErrorModel) -> Callable[[Observations], Errors]:
    """Return the error model that an argument stands for."""
    if isinstance(model, str) and model in ("calibrated", "independent"):
        return ErrorModel() if model == "calibrated" else ErrorModel.independent()
    if isinstance(model, type) or not callable(model):
        raise InputError(
            f"error_model must be 'calibrated', 'independent' or an ErrorModel(), not {model!r}."
        )
    return model
