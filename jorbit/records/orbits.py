"""A table of named orbits: what catalogues and orbit files hold."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
from jaxtyping import Float, Shaped

from jorbit.records.columns import Columns
from jorbit.records.forces import ForceModel


@dataclasses.dataclass(frozen=True)
class Orbits(Columns):
    """Orbits as columns, one row each. Solar-system orbits are in au, days and TDB Julian dates.

    An optional column is None when no row has a value, and holds NaN in the rows that have none.
    """

    name: Shaped[np.ndarray, " n"]
    epoch: Float[np.ndarray, " n"]
    state: Float[np.ndarray, "n 6"]
    mu: Float[np.ndarray, " n"]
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

    def force_model(self, row: int = 0) -> ForceModel:
        """Return the forces on one orbit. A catalogue, which names no dynamics, gets the planets."""
        columns = {key: getattr(self, key) for key in ("terms", "law", "extra")}
        given = {key: column[row] for key, column in columns.items() if column is not None and column[row] is not None}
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
            law=np.array(laws) if all(isinstance(law, str) for law in laws) else np.fromiter(laws, object),
            delay=np.array([model.delay for model in models], float),
            terms=np.fromiter((model.terms for model in models), object),
            extra=np.fromiter((model.extra for model in models), object),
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
        orbits[rows], name=np.array(names), state=np.concatenate(states), cloud=None, cloud_weights=None
    )
