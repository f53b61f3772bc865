"""A table of named orbits: what catalogues and orbit files hold."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.constants import AU_PER, DAYS_PER, GM_SUN
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.records.columns import Columns, Form, blank, describe_units, span_of, with_unit
from jorbit.records.forces import LAWS, PARAMETERS, AnyLaw, ForceModel, Law

_ELEMENTS = ("elements", "a", "q", "e", "i", "node", "peri", "tp", "period", "mean_anomaly")
# How far rounding to four printed digits can move a correlation, or an eigenvalue of the
# correlations.
PRINTED_ROUNDING = 1e-3
_MOST_NAMED = 3  # objects, in one message


@pickle_as("Orbits")
@dataclasses.dataclass(frozen=True, repr=False)
class Orbits(Columns):
    """Orbits as columns, one row each. Solar-system orbits are in au, days and TDB Julian dates.

    An optional column is None when no row has a value, and holds NaN in the rows that have none.
    Only the first three columns are required. Each may be a list, or one value for all rows.
    `read_orbits` builds the table from a file, a DataFrame or a dict of elements.
    """

    name: Shaped[np.ndarray, " n"]
    epoch: Float[np.ndarray, " n"]
    state: Float[np.ndarray, "n 6"]
    mu: Float[np.ndarray, " n"] = dataclasses.field(default_factory=blank(GM_SUN))
    frame: str = "ecliptic"
    origin: str = "sun"
    dynamics: str | None = None
    """For fitted orbits "two-body", "planets" or "earth"; "sgp4" for `mean_elements`; else None."""
    covariance: Float[np.ndarray, "n k k"] | None = None
    """At `epoch`: of the state (k = 6), with A1, A2, A3 (k = 9), or with DT too (k = 10).

    About the Earth it may have `drag` and `radiation` (k = 8).
    """
    absolute_magnitude: Float[np.ndarray, " n"] | None = None
    slope: Float[np.ndarray, " n"] | None = None
    """G of the H, G magnitude system."""
    nongravitational: Float[np.ndarray, "n 3"] | None = None
    """A1, A2, A3 in au/day²."""
    law: Shaped[np.ndarray, " n"] | None = None
    """How A1 to A3 vary with distance: a name in `LAWS`, a `Law` or a function. None is 1/r²."""
    cloud: Shaped[np.ndarray, " n"] | None = None
    """For an undetermined orbit, an array (k, 6) of states that fit as well; else None."""
    cloud_weights: Shaped[np.ndarray, " n"] | None = None
    """For each cloud, an array (k,) of its members' probabilities, which sum to 1; else None."""
    delay: Float[np.ndarray, " n"] | None = None
    """DT: the law is taken at the distance of this many days before."""
    terms: Shaped[np.ndarray, " n"] | None = None
    """A tuple of `ForceModel.terms` in each row. None, for the column or a row, means all."""
    extra: Shaped[np.ndarray, " n"] | None = None
    """A tuple of `ForceModel.extra` in each row."""
    comet_magnitude: Float[np.ndarray, "n 2"] | None = None
    """M1 and K1 of a comet's total magnitude, M1 + 5 log Δ + K1 log r."""
    length_unit: str | None = "au"
    """The unit of length in the states and mu; None if a table with its own mu does not say."""
    time_unit: str | None = "day"
    dated: bool = True
    """Whether the epochs are TDB Julian dates, and not times on the table's own clock."""
    status: Shaped[np.ndarray, " n"] | None = None
    """The status of the fit that gave each orbit, such as "poor_fit"; else None."""
    clock_heading: str | None = None
    """What a table calls the times on its own clock, if results must call them the same."""
    epoch_remainder: Float[np.ndarray, " n"] | None = None
    """The days that each Julian date in `epoch` leaves out. They matter to a satellite."""
    degree: Float[np.ndarray, " n"] | None = None
    """Of the Earth's gravity field."""
    drag: Float[np.ndarray, " n"] | None = None
    """A satellite's Cd·A/m, in m²/kg."""
    radiation: Float[np.ndarray, " n"] | None = None
    """A satellite's Cr·A/m, in m²/kg."""
    mean_elements: Float[np.ndarray, "n 7"] | None = None
    """SGP4's elements from a TLE or an OMM: the mean motion in radians a minute, e, i, the node,
    the argument of perigee, the mean anomaly, and B*. `state` is what SGP4 gives at the epoch."""

    def __post_init__(self) -> None:
        length = self.length_unit or ""
        time = self.time_unit or ""
        if np.shape(self.state)[-1:] != (6,):
            raise InputError(
                "state must have six numbers for each orbit, x, y, z, vx, vy, vz, "
                f"but has the shape {np.shape(self.state)}. "
                "For elements, use Cometary(...).to_state or read_orbits."
            )
        self._normalize_columns(
            {
                "state": Form("", (6,)),
                "name": Form(None),
                "epoch": Form("tdb" if self.dated else time),
                "mu": Form(f"{length}3/{time}2" if length and time else ""),
                "absolute_magnitude": Form("mag"),
                "slope": Form(""),
                "nongravitational": Form("au/day2", (3,)),
                "delay": Form("day"),
                "comet_magnitude": Form("", (2,)),
                "epoch_remainder": Form("day"),
                "degree": Form(""),
                "drag": Form("m2/kg"),
                "radiation": Form("m2/kg"),
                "mean_elements": Form("", (7,)),
            }
        )
        if isinstance(self.law, str | list):
            laws = [self.law] * len(self) if isinstance(self.law, str) else self.law
            object.__setattr__(self, "law", np.fromiter(laws, object))
        if self.covariance is None:
            return
        # One matrix serves every row.
        if isinstance(self.covariance, list) or np.ndim(self.covariance) == 2:
            matrices = np.asarray(self.covariance, float)
            shape = (len(self), *matrices.shape[-2:])
            object.__setattr__(self, "covariance", np.broadcast_to(matrices, shape).copy())

    def __repr__(self) -> str:
        span = span_of(np.asarray(self.epoch), self.dated)
        units = describe_units(self.length_unit, self.time_unit)
        notable = ("covariance", "nongravitational", "cloud")
        present = [key for key in notable if getattr(self, key) is not None]
        extras = f"; with {', '.join(present)}" if present else ""
        return (
            f"<Orbits: {len(self):,} ({self._listed_names()}) at {span}; "
            f"origin {self.origin!r}, frame {self.frame!r}, in {units}{extras}>"
        )

    if not TYPE_CHECKING:

        def __getattr__(self, key: str) -> NoReturn:
            message = f"Orbits has no column {key!r}."
            if key in _ELEMENTS:
                message += (
                    " For elements, use "
                    "jorbit.Cometary.from_state(orbits.state, orbits.epoch, orbits.mu)."
                )
            raise AttributeError(message)

    def in_units(self, length: str, time: str) -> Self:
        """Return the table in other units. Epochs that are dates stay Julian dates.

        `length` is "au", "km" or "m", and `time` is "day", "s", "min", "h" or "yr".
        """
        if (length, time) == (self.length_unit, self.time_unit):
            return self
        lengths_known = {length, self.length_unit} <= AU_PER.keys()
        times_known = {time, self.time_unit} <= DAYS_PER.keys()
        if not (lengths_known and times_known):
            raise InputError(
                f"Orbits in {self.length_unit or 'no stated length'} and "
                f"{self.time_unit or 'no stated time'} cannot be put in {length} and {time}. "
                "State the units in the table's headings, as in t_s, x_km and vx_km_s."
            )
        length_factor = AU_PER[str(self.length_unit)] / AU_PER[length]
        time_factor = DAYS_PER[str(self.time_unit)] / DAYS_PER[time]
        state_factors = np.repeat([length_factor, length_factor / time_factor], 3)

        covariance = self.covariance
        if covariance is not None:
            # The force parameters stay in au and days.
            factors = np.append(state_factors, np.ones(len(PARAMETERS)))[: covariance.shape[1]]
            covariance = covariance * np.outer(factors, factors)
        cloud = self.cloud
        if cloud is not None:
            scaled = (None if states is None else states * state_factors for states in cloud)
            cloud = np.fromiter(scaled, object)
        return dataclasses.replace(
            self,
            epoch=self.epoch if self.dated else self.epoch * time_factor,
            state=self.state * state_factors,
            mu=self.mu * length_factor**3 / time_factor**2,
            covariance=covariance,
            cloud=cloud,
            length_unit=length,
            time_unit=time,
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns: states, magnitudes, force parameters and covariances.

        Clouds and `terms` are left out.
        """
        length = self.length_unit
        time = self.time_unit
        time_heading = "jd_tdb" if self.dated else with_unit("t", time)
        columns = {"name": self.name, time_heading: self.epoch}
        state_headings = [with_unit(axis, length) for axis in "xyz"]
        state_headings += [with_unit(f"v{axis}", length, time) for axis in "xyz"]
        columns |= dict(zip(state_headings, self.state.T, strict=True))
        columns[with_unit("mu", length, time)] = self.mu
        for key in ("frame", "origin", "dynamics"):
            if getattr(self, key):
                columns[key] = np.full(len(self), getattr(self, key))
        columns |= self._parameter_columns()
        if self.covariance is not None:
            for row, column in zip(*np.triu_indices(self.covariance.shape[1]), strict=True):
                columns[f"cov_{row}_{column}"] = self.covariance[:, row, column]
        return columns

    def _parameter_columns(self) -> dict[str, np.ndarray]:
        """Return the magnitudes and force parameters that the table has, under JPL's headings."""
        laws = None
        if self.nongravitational is not None:
            laws = np.array([_law_constants(self.force_model(row).law) for row in range(len(self))])
        groups = {
            ("H",): self.absolute_magnitude,
            ("G",): self.slope,
            ("M1", "K1"): self.comet_magnitude,
            ("A1", "A2", "A3"): self.nongravitational,
            ("ALN", "NM", "NN", "NK", "R0"): laws,
            ("DT",): self.delay,
            ("degree",): self.degree,
            ("drag",): self.drag,
            ("radiation",): self.radiation,
            ("epoch_remainder",): self.epoch_remainder,
        }
        columns: dict[str, np.ndarray] = {}
        for headings, values in groups.items():
            if values is not None:
                by_heading = values.reshape(len(self), len(headings)).T
                columns |= dict(zip(headings, by_heading, strict=True))
        return columns

    def force_model(self, row: int = 0) -> ForceModel:
        """Return the forces on one orbit. A table that names no dynamics gets the planets."""
        if self.dynamics == "earth":
            return self._earth_force_model(row)
        columns = {key: getattr(self, key) for key in ("terms", "law", "extra")}
        given = {
            key: column[row]
            for key, column in columns.items()
            if column is not None and column[row] is not None
        }
        if isinstance(given.get("law"), str):
            given["law"] = str(given["law"]) or "inverse-square"
        if self.nongravitational is not None:
            given["nongravitational"] = tuple(np.nan_to_num(self.nongravitational[row]).tolist())
        if self.delay is not None:
            given["delay"] = float(np.nan_to_num(self.delay[row]))
        return ForceModel(self.dynamics or "planets", **given)

    def _earth_force_model(self, row: int) -> ForceModel:
        """Return the forces on one satellite. What the table leaves blank takes its default."""
        given = {}
        for key in ("terms", "extra"):
            column = getattr(self, key)
            if column is not None and column[row] is not None:
                given[key] = column[row]
        for key, kind in {"degree": int, "drag": float, "radiation": float}.items():
            column = getattr(self, key)
            if column is not None and not np.isnan(column[row]):
                given[key] = kind(column[row])
        return ForceModel("earth", **given)

    def with_force_models(self, models: Sequence[ForceModel]) -> Self:
        """Return the table with a force model for each row. All must have the same `dynamics`."""
        (dynamics,) = {model.dynamics for model in models}
        if dynamics == "two-body":
            return dataclasses.replace(self, dynamics=dynamics)
        orbits = dataclasses.replace(
            self,
            dynamics=dynamics,
            terms=np.fromiter((model.terms for model in models), object),
            extra=np.fromiter((model.extra for model in models), object),
        )
        if dynamics == "earth":
            return dataclasses.replace(
                orbits,
                degree=np.array([model.degree for model in models], float),
                drag=np.array([model.drag for model in models], float),
                radiation=np.array([model.radiation for model in models], float),
            )
        laws = [model.law for model in models]
        all_named = all(isinstance(law, str) for law in laws)
        return dataclasses.replace(
            orbits,
            nongravitational=np.array([model.nongravitational for model in models], float),
            law=np.array(laws) if all_named else np.fromiter(laws, object),
            delay=np.array([model.delay for model in models], float),
        )


def _law_constants(law: AnyLaw) -> Law:
    """Return the five constants of a law. A law that is a function has NaN for each."""
    if isinstance(law, str):
        return LAWS[law]
    if isinstance(law, Law):
        return law
    return Law(np.nan, np.nan, np.nan, np.nan, np.nan)


def is_sound_covariance(matrices: Float[np.ndarray, "... k k"]) -> Bool[np.ndarray, "..."]:
    """Return whether each matrix is finite, symmetric and positive semi-definite, to rounding.

    NaN beyond the state's six rows and columns stands for a parameter that is held fixed.
    """
    filled = np.where(np.isnan(matrices), 0.0, matrices)
    filled[..., :6, :6] = matrices[..., :6, :6]
    with np.errstate(all="ignore"):
        sigmas = np.sqrt(np.diagonal(filled, axis1=-2, axis2=-1))
        correlations = np.where(
            filled == 0, 0.0, filled / sigmas[..., :, None] / sigmas[..., None, :]
        )
    finite = np.isfinite(correlations).all((-2, -1))
    correlations = np.where(finite[..., None, None], correlations, 0.0)
    symmetric = abs(correlations - correlations.mT).max((-2, -1)) <= PRINTED_ROUNDING
    return finite & symmetric & (np.linalg.eigvalsh(correlations)[..., 0] >= -PRINTED_ROUNDING)


def without_unsound_covariances(orbits: Orbits, report: Callable[[str], None]) -> Orbits:
    """Return the table with invalid covariances removed, and name their objects to `report`."""
    if orbits.covariance is None:
        return orbits
    given = np.flatnonzero(~np.isnan(orbits.covariance[:, :6, :6]).all((1, 2)))
    unsound = given[~is_sound_covariance(orbits.covariance[given])]
    if not len(unsound):
        return orbits
    names = ", ".join(map(str, orbits.name[unsound[:_MOST_NAMED]]))
    if len(unsound) > _MOST_NAMED:
        names += f" and {len(unsound) - _MOST_NAMED:,} more"
    report(
        f"the covariance of {names} is not finite, symmetric and positive semi-definite, "
        "so it is left out and gives no sigmas. Correct it, or fit the orbit again."
    )
    covariance = orbits.covariance.astype(float)
    covariance[unsound] = np.nan
    return dataclasses.replace(
        orbits, covariance=None if len(unsound) == len(given) else covariance
    )


def with_clouds(orbits: Orbits) -> Orbits:
    """Return the table with a row for each member of a cloud, named "name #1" and so on."""
    if orbits.cloud is None:
        return orbits
    names = []
    states = []
    for name, state, cloud in zip(orbits.name, orbits.state, orbits.cloud, strict=True):
        if cloud is None:
            names.append(name)
            states.append(state[None])
        else:
            names.extend(f"{name} #{k + 1}" for k in range(len(cloud)))
            states.append(cloud)
    rows = np.repeat(np.arange(len(orbits)), [len(members) for members in states])
    return dataclasses.replace(
        orbits[rows],
        name=np.array(names),
        state=np.concatenate(states),
        cloud=None,
        cloud_weights=None,
    )
