"""A table of named orbits: what catalogues and orbit files hold."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn, Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.constants import AU_PER, DAYS_PER, GM_SUN
from jorbit.errors import InputError
from jorbit.records.columns import Columns, Form, blank, span_of, with_unit
from jorbit.records.forces import LAWS, ForceModel, Law

_ELEMENTS = ("elements", "a", "q", "e", "i", "node", "peri", "tp", "period", "mean_anomaly")
# How far rounding to four printed digits can move a correlation, or an eigenvalue of the
# correlations.
_PRINTED_ROUNDING = 1e-3
_MOST_NAMED = 3


@dataclasses.dataclass(frozen=True, repr=False)
class Orbits(Columns):
    """Orbits as columns, one row each. Solar-system orbits are in au, days and TDB Julian dates.

    An optional column is None when no row has a value, and holds NaN in the rows that have none.
    The first three are enough to make one: lists, or one value for all rows. `read_orbits` makes
    one of a file, or of a DataFrame or a dict of elements.
    """

    name: Shaped[np.ndarray, " n"]
    epoch: Float[np.ndarray, " n"]
    state: Float[np.ndarray, "n 6"]
    mu: Float[np.ndarray, " n"] = dataclasses.field(default_factory=blank(GM_SUN))
    frame: str = "ecliptic"
    origin: str = "sun"
    dynamics: str | None = None
    """Either "two-body" or "planets" for fitted orbits; None for a catalogue, which does not say."""
    covariance: Float[np.ndarray, "n k k"] | None = None
    """At `epoch`: of the state (k = 6), with A1, A2, A3 (k = 9), or with DT too (k = 10)."""
    absolute_magnitude: Float[np.ndarray, " n"] | None = None
    slope: Float[np.ndarray, " n"] | None = None
    """G of the H, G magnitude system."""
    nongravitational: Float[np.ndarray, "n 3"] | None = None
    """A1, A2, A3 in au/day²."""
    law: Shaped[np.ndarray, " n"] | None = None
    """How they depend on distance: "inverse-square", as None means, "water-ice", a `Law`, or a function."""
    cloud: Shaped[np.ndarray, " n"] | None = None
    """For an orbit that is not determined, an array (k, 6) of states that fit as well; else None."""
    cloud_weights: Shaped[np.ndarray, " n"] | None = None
    """For each cloud, an array (k,) of its members' probabilities, which sum to 1; else None."""
    delay: Float[np.ndarray, " n"] | None = None
    """DT of `ForceModel`."""
    terms: Shaped[np.ndarray, " n"] | None = None
    """A tuple of `ForceModel.terms` in each row. None, for the column or a row, means all of them."""
    extra: Shaped[np.ndarray, " n"] | None = None
    """A tuple of `ForceModel.extra` in each row."""
    comet_magnitude: Float[np.ndarray, "n 2"] | None = None
    """M1 and K1 of a comet's total magnitude, M1 + 5 log Δ + K1 log r."""
    length_unit: str | None = "au"
    """Of the states and mu; None if a table with a mu of its own does not say."""
    time_unit: str | None = "day"
    dated: bool = True
    """Whether the epochs are TDB Julian dates, and not times on the table's own clock."""
    status: Shaped[np.ndarray, " n"] | None = None
    """Of the fit that gave each orbit, as the orbit file names it, such as "poor_fit"; else None."""
    clock_heading: str | None = None
    """What a table calls the times on its own clock, if results must call them the same."""

    def __post_init__(self) -> None:
        length, time = self.length_unit or "", self.time_unit or ""
        if np.shape(self.state)[-1:] != (6,):
            raise InputError(
                f"state must have six numbers for each orbit, x, y, z, vx, vy, vz, but has the shape "
                f"{np.shape(self.state)}. For elements, use Cometary(...).to_state or read_orbits."
            )
        self._settle(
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
            }
        )
        if isinstance(self.law, str | list) and not isinstance(self.law, Law):
            laws = [self.law] * len(self) if isinstance(self.law, str) else self.law
            object.__setattr__(self, "law", np.fromiter(laws, object))
        if self.covariance is not None and (
            isinstance(self.covariance, list) or np.ndim(self.covariance) == 2
        ):
            matrices = np.asarray(self.covariance, float)
            object.__setattr__(
                self,
                "covariance",
                np.broadcast_to(matrices, (len(self), *matrices.shape[-2:])).copy(),
            )

    def __repr__(self) -> str:
        units = f"{self.length_unit or 'its own lengths'} and {self.time_unit or 'its own times'}"
        held = [
            key
            for key in ("covariance", "nongravitational", "cloud")
            if getattr(self, key) is not None
        ]
        return (
            f"<Orbits: {len(self):,} ({self._listed_names()}) at {span_of(np.asarray(self.epoch), self.dated)}; "
            f"origin {self.origin!r}, frame {self.frame!r}, in {units}{'; with ' * bool(held)}{', '.join(held)}>"
        )

    if not TYPE_CHECKING:

        def __getattr__(self, key: str) -> NoReturn:
            cure = " For elements, use jorbit.Cometary.from_state(orbits.state, orbits.epoch, orbits.mu)."
            raise AttributeError(f"Orbits has no column {key!r}." + cure * (key in _ELEMENTS))

    def in_units(self, length: str, time: str) -> Self:
        """Return the table in other units: "au", "km" or "m", and "day", "s", "min", "h" or "yr". Dates stay."""
        if (length, time) == (self.length_unit, self.time_unit):
            return self
        if not (
            {length, self.length_unit} <= AU_PER.keys()
            and {time, self.time_unit} <= DAYS_PER.keys()
        ):
            raise InputError(
                f"Orbits in {self.length_unit or 'no stated length'} and {self.time_unit or 'no stated time'} cannot "
                f"be put in {length} and {time}. State the units in the table's headings, as in t_s, x_km and vx_km_s."
            )
        size, span = (
            AU_PER[str(self.length_unit)] / AU_PER[length],
            DAYS_PER[str(self.time_unit)] / DAYS_PER[time],
        )
        scale = np.array([size] * 3 + [size / span] * 3 + [1] * 4)
        covariance, cloud = self.covariance, self.cloud
        if covariance is not None:
            covariance = (
                covariance * np.outer(scale, scale)[: covariance.shape[1], : covariance.shape[1]]
            )
        if cloud is not None:
            cloud = np.fromiter(
                (None if states is None else states * scale[:6] for states in cloud), object
            )
        return dataclasses.replace(
            self,
            epoch=self.epoch if self.dated else self.epoch * span,
            state=self.state * scale[:6],
            mu=self.mu * size**3 / span**2,
            covariance=covariance,
            cloud=cloud,
            length_unit=length,
            time_unit=time,
        )

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return flat columns: the states, and what JPL's tables give beside them. Clouds and terms have none."""
        length, time = self.length_unit, self.time_unit
        columns = {"name": self.name, "jd_tdb" if self.dated else with_unit("t", time): self.epoch}
        labels = [with_unit(axis, length) for axis in "xyz"] + [
            with_unit(f"v{axis}", length, time) for axis in "xyz"
        ]
        columns |= dict(zip(labels, self.state.T, strict=True))
        columns[with_unit("mu", length, time)] = self.mu
        columns |= {
            key: np.full(len(self), getattr(self, key))
            for key in ("frame", "origin", "dynamics")
            if getattr(self, key)
        }
        laws = None
        if self.nongravitational is not None:
            given = (self.force_model(row).law for row in range(len(self)))
            laws = np.array(
                [
                    LAWS[law]
                    if isinstance(law, str)
                    else law
                    if isinstance(law, Law)
                    else [np.nan] * 5
                    for law in given
                ]
            )
        groups = {"H": self.absolute_magnitude, "G": self.slope, "M1 K1": self.comet_magnitude}
        groups |= {"A1 A2 A3": self.nongravitational, "ALN NM NN NK R0": laws, "DT": self.delay}
        for keys, values in groups.items():
            if values is not None:
                columns |= dict(
                    zip(keys.split(), values.reshape(len(self), len(keys.split())).T, strict=True)
                )
        if self.covariance is not None:
            upper = zip(*np.triu_indices(self.covariance.shape[1]), strict=True)
            columns |= {
                f"cov_{row}_{column}": self.covariance[:, row, column] for row, column in upper
            }
        return columns

    def force_model(self, row: int = 0) -> ForceModel:
        """Return the forces on one orbit. A catalogue, which names no dynamics, gets the planets."""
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

    def with_force_models(self, models: Sequence[ForceModel]) -> Self:
        """Return the table with these forces, one for each row. They must agree in their `dynamics`."""
        (dynamics,) = {model.dynamics for model in models}
        if dynamics == "two-body":
            return dataclasses.replace(self, dynamics=dynamics)
        laws = [model.law for model in models]
        return dataclasses.replace(
            self,
            dynamics=dynamics,
            nongravitational=np.array([model.nongravitational for model in models], float),
            law=np.array(laws)
            if all(isinstance(law, str) for law in laws)
            else np.fromiter(laws, object),
            delay=np.array([model.delay for model in models], float),
            terms=np.fromiter((model.terms for model in models), object),
            extra=np.fromiter((model.extra for model in models), object),
        )


def is_sound_covariance(matrices: Float[np.ndarray, "... k k"]) -> Bool[np.ndarray, "..."]:
    """Return whether each matrix is finite, symmetric and positive semi-definite, within printed digits.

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
    symmetric = abs(correlations - correlations.mT).max((-2, -1)) <= _PRINTED_ROUNDING
    return finite & symmetric & (np.linalg.eigvalsh(correlations)[..., 0] >= -_PRINTED_ROUNDING)


def without_unsound_covariances(orbits: Orbits, report: Callable[[str], None]) -> Orbits:
    """Return the table less each matrix that is no covariance, and report whose those were."""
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
        f"the covariance of {names} is not finite, symmetric and positive semi-definite, so it is left "
        "out and gives no sigmas. Correct it, or fit the orbit again."
    )
    covariance = orbits.covariance.astype(float)
    covariance[unsound] = np.nan
    return dataclasses.replace(
        orbits, covariance=None if len(unsound) == len(given) else covariance
    )


def with_clouds(orbits: Orbits) -> Orbits:
    """Return the table with each orbit that has a cloud replaced by its members, named "name #1" and so on."""
    if orbits.cloud is None:
        return orbits
    names, states = [], []
    for name, state, cloud in zip(orbits.name, orbits.state, orbits.cloud, strict=True):
        names += [name] if cloud is None else [f"{name} #{k + 1}" for k in range(len(cloud))]
        states.append(state[None] if cloud is None else cloud)
    rows = np.repeat(np.arange(len(orbits)), [len(members) for members in states])
    return dataclasses.replace(
        orbits[rows],
        name=np.array(names),
        state=np.concatenate(states),
        cloud=None,
        cloud_weights=None,
    )
