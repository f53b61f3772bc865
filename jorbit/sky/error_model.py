"""How far each observation is trusted, and which errors it shares with others.

experiments/error_constants.py fits to real residuals the sigmas of the sites (site_sigmas.json) and
of the eras since 1990, `night`, `season`, `stated_sharing`, `catalog_arcsec`, `time_s` and
`clock_s`. Those data cannot tell the other constants, which are round values.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.polynomial import chebyshev

from jorbit.constants import ARCSEC, DAY_S, J2000
from jorbit.designations import is_comet
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.records.observations import Observations
from jorbit.sky import apparitions
from jorbit.sky.debiasing import GAIA, calendar_year, catalog_bias, is_corrected, usual_catalog
from jorbit.sky.light_bending import GAIA_SITE
from jorbit.sky.whitening import Errors, Shared

ByYear = Mapping[int, float]
"""A value from each year on."""

SITE_FILE = Path(__file__).with_name("site_sigmas.json")

# Round values, for sites of which the fitted residuals hold too few: large telescopes since 2000,
# and the coronagraphs and heliospheric imagers of SOHO, STEREO, Parker, Solar Orbiter, GOES,
# SOLAR-1 and PUNCH, whose pixels are 10″ to 100″ wide.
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
# The constants of a model that may not be zero.
_POSITIVE = ("eras_arcsec", "sites_arcsec", "techniques_arcsec", "fading_days", "slip_arcsec")

# A file's errors are taken as they stand for occultations, for Gaia, and where they form an ellipse
# as thin as only such methods give.
_THIN = 0.99
_MAX_CORRELATION = 1 - 1e-12
# Over more observations than this in a night, the field and its stars change, and each spell has
# errors of its own.
_LONG_RUN = 8
_SPELL = 20 / 1440  # days
# A catalogue's error changes along the object's path. It is a sum of this many cosines over an
# apparition.
_WAVES = 5
# Sites whose positions stay ahead of or behind the object for months, as if their times were wrong
# by this many seconds. For ZTF it is half an exposure.
_LASTING_CLOCKS_S = {"I41": 15.0}


@functools.cache
def _fitted_sites() -> dict[str, float | ByYear]:
    table = json.loads(SITE_FILE.read_text(encoding="utf-8"))["sites"]
    return {site: {int(year): sigma for year, sigma in row.items()} for site, row in table.items()}


def _in_year(values: float | ByYear, year: np.ndarray) -> np.ndarray:
    """Return the value that holds in each year. The first value holds before its year too."""
    if not isinstance(values, Mapping):
        return np.full(len(year), float(values))
    starts = sorted(values)
    period = np.searchsorted(starts[1:], year, side="right")
    return np.array([values[start] for start in starts])[period]


def _check_constant(name: str, value: object) -> None:
    """Raise unless a model's constant, or each value in a mapping of them, is in its range."""
    if isinstance(value, Mapping):
        for part in value.values():
            _check_constant(name, part)
        return
    in_range = isinstance(value, int | float | np.number) and 0 <= value < np.inf
    if name in _POSITIVE and not (in_range and value):
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    if not in_range:
        raise InputError(f"{name} must be a non-negative number, not {value!r}.")


def _column(values: np.ndarray | None, count: int, blank: float | str | bool) -> np.ndarray:
    """Return an optional column, filled with `blank` if the table lacks it."""
    return np.full(count, blank) if values is None else np.asarray(values)


def _rounding_variance(last_digit: np.ndarray) -> np.ndarray:
    """Return the variance of an error that is uniform over one unit of the last digit."""
    return last_digit**2 / 12


def _diagonal(values: Float[np.ndarray, "... #2 n"]) -> Float[np.ndarray, "... 2 2 n"]:
    """Return the matrices that have these values east and north on their diagonals."""
    return np.eye(2)[:, :, None] * values[..., None, :]


def _by_row(values: Float[np.ndarray, "k 2 n"]) -> Float[np.ndarray, "n k 2"]:
    """Return the values with the rows first, as `Errors` has them."""
    return np.ascontiguousarray(np.moveaxis(values, -1, 0))


class _Rows(NamedTuple):
    """What kind of measurement each observation is.

    Here and below the rows are the last axis, since NumPy is slow along an axis of two.
    """

    body: Int[np.ndarray, " n"]
    """A label for each object."""
    stated: Bool[np.ndarray, "2 n"]
    """Whether the file gives the sigma, east and north."""
    special: Bool[np.ndarray, " n"]
    """Whether it is an occultation or Gaia's, which no ordinary star catalogue biases."""
    ordinary: Bool[np.ndarray, " n"]
    """Whether the model adds to its errors. Those of the other rows are taken as they stand."""
    comet: Bool[np.ndarray, " n"]
    """Whether it is an ordinary observation of a comet."""
    catalog: Shaped[np.ndarray, " n"]
    """The MPC's code for the star catalogue, if the file names one."""
    gaia: Bool[np.ndarray, " n"]
    """Whether that catalogue is tied to Gaia."""
    debiased: Bool[np.ndarray, " n"]
    """Whether the file has had the catalogue's bias taken out."""


class _Groups(NamedTuple):
    """Labels for the groups that share errors. Each group lies inside one of the kind before."""

    apparition: Int[np.ndarray, " n"]
    """One object, in one apparition."""
    catalog: Int[np.ndarray, " n"]
    """And measured against one star catalogue."""
    season: Int[np.ndarray, " n"]
    """And from one site."""
    night: Int[np.ndarray, " n"]
    """And in one night."""
    spell: Int[np.ndarray, " n"]
    """And within `_SPELL`."""


class _Timing(NamedTuple):
    """How far east and north one sigma of each error of the time moves a position."""

    random: Float[np.ndarray, "2 n"]
    nightly: Float[np.ndarray, "2 n"]
    """By the error of a site's clock in one night."""
    lasting: Float[np.ndarray, "2 n"]
    """By the error that a site's clock keeps for a whole apparition."""


def _classify(observations: Observations) -> _Rows:
    count = len(observations)
    stated = np.ascontiguousarray(observations.sigma.T) > 0
    occultation = _column(observations.technique, count, "") == "OCC"
    special = occultation | (observations.site == GAIA_SITE)
    thin = abs(np.nan_to_num(observations.correlation)) > _THIN
    ordinary = ~(stated.all(0) & (special | thin))
    names, body = apparitions.distinct(observations.name)
    comets = np.array([is_comet(str(name)) for name in names.tolist()], bool)
    catalog = _column(observations.catalog, count, "")
    codes, which = apparitions.distinct(catalog)
    return _Rows(
        body=body,
        stated=stated,
        special=special,
        ordinary=ordinary,
        comet=comets[body] & ordinary,
        catalog=catalog,
        gaia=np.isin(codes, GAIA)[which],
        debiased=_column(observations.debiased, count, False),
    )


def _group(observations: Observations, rows: _Rows) -> _Groups:
    times = observations.jd_utc
    apparition = apparitions.runs(
        rows.body, times, apparitions.APPARITION_GAP, apparitions.LONGEST_APPARITION
    )
    # Gaia's releases agree so well that they count as one catalogue.
    catalog = apparitions.labels(apparition, np.where(rows.gaia, GAIA[0], rows.catalog))
    season = apparitions.labels(catalog, observations.site)
    night = apparitions.runs(season, times, apparitions.NIGHT_GAP, longest=1.0)
    spell = apparitions.runs(night, times, _SPELL, longest=_SPELL)
    return _Groups(apparition, catalog, season, night, spell)


@pickle_as("ErrorModel")
@dataclasses.dataclass(frozen=True, kw_only=True)
class ErrorModel:
    """How far optical astrometry is trusted: each observation's sigma, and the shared errors.

    Call it on a table of observations to see what it makes of them. Give other constants to change
    it. A fit also takes any function that returns such `Errors`.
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
    """Whether other sites have the sigmas fitted to their residuals, and not their era's."""
    techniques_arcsec: Mapping[str, float] = dataclasses.field(default_factory=_TECHNIQUES.copy)
    """Sigmas for techniques other than electronic imaging, since 1950."""
    faint_arcsec: float = 0.1
    """Added in quadrature to a faint object's default sigma.

    The residuals of the Dark Energy Survey and of Pan-STARRS ask for it.
    """
    floor_arcsec: float = 0.05
    """Added in quadrature to a file's own sigmas."""
    comet_arcsec: float = 0.3
    """Added in quadrature to a comet's sigmas."""
    night: float = 0.42
    """The error that one site shares within a night, as a fraction of the sigma."""
    wander: float = 1.0
    """The error that each 20 minutes of a long run share, as a fraction of the nightly errors."""
    season: float = 0.42
    """The error that one site shares within an apparition, as a fraction of the sigma."""
    stated_sharing: float = 0.28
    """The factor on `night` and `season` where the file gives the sigma."""
    catalog_arcsec: float | ByYear = dataclasses.field(
        default_factory=lambda: {1990: 0.28, 2010: 0.085, 2015: 0.076, 2019: 0.028}
    )
    """The error that all sites share through a star catalogue that is unknown or uncorrected."""
    debiased_arcsec: float = 0.05
    """The error that a star catalogue leaves after debiasing."""
    gaia_arcsec: float = 0.01
    """The error of a star catalogue that is tied to Gaia."""
    coma_arcsec: float = 1.5
    """How far a comet's light is from its nucleus, as all sites see it.

    Two very bright comets give nearly 3″.
    """
    fading_days: float = 30.0
    """The time over which the errors of a catalogue and of a coma change."""
    time_s: float = 0.42
    """The random error of a time, where the file gives no `rmsTime`."""
    clock_s: float = 0.51
    """The error of a site's clock in one night, where the file gives no `uncTime`."""
    slip_arcsec: float = 0.6
    """The most that `time_s` and `clock_s` move a position. More than that makes an outlier."""
    time_rounding: bool = True
    """Whether the last written digit of a time adds to its error."""
    debias: bool = True
    """Whether to subtract the bias of the star catalogue: the one named, or a survey's usual."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            _check_constant(name, value)

    @classmethod
    def independent(cls) -> Self:
        """Return the model that takes a file's sigmas as they are, and adds no error to them."""
        return cls(
            floor_arcsec=0.0,
            comet_arcsec=0.0,
            night=0.0,
            season=0.0,
            wander=0.0,
            catalog_arcsec=0.0,
            debiased_arcsec=0.0,
            gaia_arcsec=0.0,
            coma_arcsec=0.0,
            time_s=0.0,
            clock_s=0.0,
            time_rounding=False,
        )

    def default_sigma(self, observations: Observations) -> Float[np.ndarray, " n"]:
        """Return each observation's sigma in radians, by its site, era, technique and magnitude."""
        year = calendar_year(observations.jd_utc)
        sigma = _in_year(self.eras_arcsec, year)
        sites, which = apparitions.distinct(observations.site)

        def replace_by_site(known: Mapping[str, float | ByYear]) -> None:
            for index in np.flatnonzero([site in known for site in sites]):
                values = known[sites[index]]
                first_year = min(values) if isinstance(values, Mapping) else 0
                rows = np.flatnonzero((which == index) & (year >= first_year))
                sigma[rows] = _in_year(values, year[rows])

        replace_by_site(_ROUND_SIGMAS | (_fitted_sites() if self.fitted_sites else {}))
        if observations.technique is not None:
            for name, value in self.techniques_arcsec.items():
                sigma[(observations.technique == name) & (year >= _MODERN)] = value
        faintness = np.nan_to_num(np.interp(observations.magnitude, _FAINT, (0, 1)))
        sigma[:] = np.hypot(sigma, self.faint_arcsec * faintness)
        replace_by_site(self.sites_arcsec)
        return sigma * ARCSEC

    def _measuring_errors(
        self, observations: Observations, rows: _Rows
    ) -> tuple[Float[np.ndarray, "2 n"], Float[np.ndarray, "2 2 n"]]:
        """Return each row's own variances, and its covariance with the rounding of its digits."""
        given = np.ascontiguousarray(observations.sigma.T)
        sigma = np.where(rows.stated, given, self.default_sigma(observations))
        variance = sigma**2 + (rows.stated * rows.ordinary * self.floor_arcsec * ARCSEC) ** 2
        variance += (rows.comet * self.comet_arcsec * ARCSEC) ** 2
        last_digit = np.nan_to_num(np.ascontiguousarray(observations.rounding.T))
        covariance = _diagonal(variance + ~rows.stated * _rounding_variance(last_digit))
        correlation = np.nan_to_num(observations.correlation)
        correlation = correlation.clip(-_MAX_CORRELATION, _MAX_CORRELATION)
        covariance[0, 1] = covariance[1, 0] = correlation * sigma.prod(0)
        return variance, covariance

    def _catalog_sigma(self, times: np.ndarray, rows: _Rows) -> Float[np.ndarray, " n"]:
        """Return the error that the star catalogue leaves in each position, in radians."""
        corrected = rows.debiased | (is_corrected(rows.catalog) & self.debias)
        sigma = _in_year(self.catalog_arcsec, calendar_year(times))
        sigma = np.where(corrected, self.debiased_arcsec, sigma)
        return np.where(rows.gaia, self.gaia_arcsec, sigma) * ARCSEC

    def _waves(self, times: np.ndarray, apparition: np.ndarray) -> Float[np.ndarray, "waves n"]:
        """Return functions of time whose random sum has unit variance.

        Its correlation over a time Δt is about exp(−Δt/fading_days).
        """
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

    def _timing(
        self, observations: Observations, rows: _Rows, rates: Float[np.ndarray, "n 2"]
    ) -> _Timing:
        """Return the errors of the times, as the shifts that they make along the motion."""
        count = len(observations)
        rates = np.ascontiguousarray(rates.T)
        # An assumed second counts for less in a fast object, whose shift `slip_arcsec` limits.
        assumed = np.linalg.norm(rates, axis=0) * np.hypot(self.time_s, self.clock_s) / DAY_S
        second = rows.ordinary / DAY_S / np.maximum(assumed / (self.slip_arcsec * ARCSEC), 1)

        jitter = _column(observations.time_sigma, count, np.nan)
        jitter = np.where(jitter >= 0, jitter, self.time_s * second)
        last_digit = np.nan_to_num(_column(observations.time_rounding, count, np.nan))
        last_digit = rows.ordinary * self.time_rounding * last_digit
        clock = _column(observations.clock_sigma, count, np.nan)
        clock_is_stated = clock >= 0
        clock_is_assumed = rows.ordinary & ~clock_is_stated & (self.clock_s > 0)
        return _Timing(
            random=rates * np.sqrt(jitter**2 + _rounding_variance(last_digit)),
            nightly=rates * np.where(clock_is_stated, clock, self.clock_s * second),
            lasting=clock_is_assumed * self._lasting_drift(observations.site, rates),
        )

    def _site_errors(
        self, rows: _Rows, groups: _Groups, variance: Float[np.ndarray, "2 n"], timing: _Timing
    ) -> tuple[Shared, Shared, Shared]:
        """Return the errors that one site shares within a spell, a night and a season."""
        sharing = rows.ordinary * np.where(rows.stated, self.stated_sharing, 1)
        east_and_north = _diagonal(sharing * np.sqrt(variance))
        nightly = np.concatenate([self.night * east_and_north, timing.nightly[None]])
        seasonal = np.concatenate([self.season * east_and_north, timing.lasting[None]])
        in_long_run = np.bincount(groups.night)[groups.night] > _LONG_RUN
        return (
            Shared(_by_row(in_long_run * self.wander * nightly), groups.spell),
            Shared(_by_row(nightly), groups.night),
            Shared(_by_row(seasonal), groups.season),
        )

    def _common_errors(
        self, times: np.ndarray, rows: _Rows, groups: _Groups, catalog_sigma: np.ndarray
    ) -> Shared:
        """Return the errors that all sites share, through a star catalogue and a comet's coma."""
        sigma = rows.ordinary * np.hypot(catalog_sigma, rows.comet * self.coma_arcsec * ARCSEC)
        waves = _diagonal((sigma * self._waves(times, groups.apparition))[:, None])
        return Shared(_by_row(waves.reshape(2 * _WAVES, 2, len(times))), groups.catalog)

    def _bias(
        self, observations: Observations, rows: _Rows, catalog_sigma: np.ndarray
    ) -> Float[np.ndarray, "n 2"]:
        """Return the bias of each row's star catalogue: the one named, or its site's usual one."""
        times = observations.jd_utc
        # The usual catalogue may be the wrong one, so its rows keep the error of an unknown one.
        # Old positions with sigmas were mostly measured again later, against other stars.
        presumed = (rows.catalog == "") & ~rows.stated.any(0) & (catalog_sigma > 0)
        catalog = np.where(presumed, usual_catalog(observations.site, times), rows.catalog)
        to_correct = np.where(self.debias & ~rows.debiased & ~rows.special, catalog, "")
        return catalog_bias(to_correct, observations.ra, observations.dec, times)

    def __call__(self, observations: Observations) -> Errors:
        """Return these observations' errors: their `sigmas`, their `bias`, and what they share."""
        return self._errors(observations, None)

    def _errors(self, observations: Observations, rates: Float[np.ndarray, "n 2"] | None) -> Errors:
        rows = _classify(observations)
        groups = _group(observations, rows)
        if rates is None:
            rates = apparitions.apparent_rates(observations, rows.body, groups.night)
        variance, independent = self._measuring_errors(observations, rows)
        timing = self._timing(observations, rows, rates)
        independent += timing.random[:, None] * timing.random
        catalog_sigma = self._catalog_sigma(observations.jd_utc, rows)
        shared = (
            *self._site_errors(rows, groups, variance, timing),
            self._common_errors(observations.jd_utc, rows, groups, catalog_sigma),
        )
        return Errors(_by_row(independent), shared, self._bias(observations, rows, catalog_sigma))


def errors_at_rates(
    model: ErrorModel, observations: Observations, rates: Float[np.ndarray, "n 2"]
) -> Errors:
    """Return a model's errors where the motion is known, in radians a day east and north.

    A satellite's changes too quickly to be read from neighbouring observations.
    """
    return model._errors(observations, rates)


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
    if isinstance(model, str) and model == "calibrated":
        return ErrorModel()
    if isinstance(model, str) and model == "independent":
        return ErrorModel.independent()
    if isinstance(model, type) or not callable(model):
        raise InputError(
            f"error_model must be 'calibrated', 'independent' or an ErrorModel(), not {model!r}."
        )
    return model
