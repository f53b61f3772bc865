"""The likelihood of one object's astrometry, as a plain JAX function of its state."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jorbit.conversions import julian_dates
from jorbit.dynamics.two_body import Dynamics
from jorbit.errors import InputError
from jorbit.fitting.astrometry.inputs import Source, load_dynamics, read, usable
from jorbit.fitting.astrometry.measurement import echo_offsets, offsets
from jorbit.fitting.astrometry.prepared import Prepared, Sightlines, errors_of, prepare
from jorbit.pickles import pickle_as
from jorbit.records.forces import PARAMETERS
from jorbit.runtime.arguments import as_floats, check_trailing, require_float64
from jorbit.runtime.sharding import on_own_rows
from jorbit.sky.error_model import AnyErrorModel
from jorbit.sky.observers import Observer
from jorbit.sky.radar import Echoes
from jorbit.sky.whitening import Whitening, relabelled, row_weights, whitening


@pickle_as("Misfit")
class Misfit(NamedTuple):
    """One object's observations, as compiled code needs them."""

    observer: Observer
    axes: Float[np.ndarray, "m 3 3"]
    used: Bool[np.ndarray, " m"]
    radar_rows: Int[np.ndarray, " k"]
    echoes: Echoes | None
    whiten: Whitening

    def __call__(
        self, dynamics: Dynamics, state: Float[Array, "6"], epoch: Array
    ) -> Float[Array, "m 2"]:
        """Return the whitened residuals, model less data."""
        states = dynamics(state, epoch, jnp.where(self.used, self.observer.jd_tdb - epoch, 0))
        misses = offsets(
            states, Sightlines(self.observer.position, self.observer.sun_velocity, self.axes)
        )
        if self.echoes is not None:
            misses = misses.at[self.radar_rows, 0].set(
                echo_offsets(states[self.radar_rows], self.echoes)
            )
        return self.whiten(misses[..., None])[..., 0]


@pickle_as("Likelihood")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A function from states to log-likelihoods. As a pytree it can be an argument of `jit`."""

    epoch: np.float64
    dynamics: Dynamics
    normalisation: np.float64
    """The log-likelihood of residuals that are all zero."""
    misfit: Misfit

    def residuals(
        self, state: Float[ArrayLike, "... 6"], **parameters: ArrayLike
    ) -> Float[Array, "... m 2"]:
        """Return observed less computed, whitened to be independent and of unit variance.

        Radar rows follow the optical ones, with a second residual of zero.
        """
        state = as_floats(state)[0].astype(float)
        check_trailing("state", state, 6)
        known = PARAMETERS if "A1" in self.dynamics.parameters else ()
        unknown = parameters.keys() - set(known)
        if unknown:
            raise InputError(
                f"This dynamics has no parameter {min(unknown)!r}. "
                "The planets have A1, A2, A3 and DT."
            )
        return _residuals(
            self, state, {name: jnp.asarray(value, float) for name, value in parameters.items()}
        )

    def __call__(
        self, state: Float[ArrayLike, "... 6"], **parameters: ArrayLike
    ) -> Float[Array, "..."]:
        """Return the normalised log-likelihood of each state. It takes A1, A2, A3 and DT."""
        return self.normalisation - jnp.sum(self.residuals(state, **parameters) ** 2, (-2, -1)) / 2

    def __repr__(self) -> str:
        return f"Likelihood of {len(self.misfit.used)} observations, for a state at JD {self.epoch}"


@jax.jit
def _residuals(likelihood: Likelihood, state: Array, parameters: dict[str, Array]) -> Array:
    shape = jnp.broadcast_shapes(state.shape[:-1], *(value.shape for value in parameters.values()))
    values = {name: jnp.broadcast_to(value, shape) for name, value in parameters.items()}
    orbits = jnp.broadcast_to(state, (*shape, 6)), values
    return on_own_rows(_residuals_of_each, likelihood, orbits, shape[0] if shape else 1)


def _residuals_of_each(likelihood: Likelihood, orbits: tuple[Array, dict[str, Array]]) -> Array:
    """Return the residuals of states and their parameters, which have the same batch shape."""

    def for_one(state: Array, parameters: dict[str, Array]) -> Array:
        dynamics = likelihood.dynamics.replace(**parameters)
        return -likelihood.misfit(dynamics, state, jnp.asarray(likelihood.epoch))

    states, parameters = orbits
    for_all = for_one
    for _ in states.shape[:-1]:
        for_all = jax.vmap(for_all)
    return for_all(states, parameters)


_whitening = jax.jit(whitening)


def _refuse(message: str) -> None:
    raise InputError(message)


def astrometry_likelihood(
    observations: Source,
    epoch: float,
    dynamics: str | Dynamics | None = None,
    *,
    error_model: AnyErrorModel = "calibrated",
) -> Likelihood:
    """Return the log-likelihood of one object's astrometry, as a function of its state.

    The function takes heliocentric ecliptic states (..., 6), and A1, A2, A3 or DT by name. It works
    under `jit`, `vmap` and `grad`, and its `residuals` method gives the whitened residuals. It
    rejects no outlier.

    The default dynamics is two bodies, whereas that of `fit_astrometry` is the planets. For the
    likelihood whose maximum is a fit's orbit, call `fit.likelihood()`.

    Args:
        observations: of one object, with any radar astrometry; or the path of their file.
        epoch: a TDB Julian date.
        dynamics: None for two bodies, "planets", or a `Planets`.
        error_model: as for `fit_astrometry`.
    """
    require_float64()
    table = read(observations, _refuse)
    epoch = float(julian_dates(epoch, "tdb", "epoch"))
    radar = table.radar
    if radar is not None and len(table):
        table = dataclasses.replace(table, radar=radar[np.isin(radar.name, table.name)])
    table = usable(table, _refuse)
    names = sorted(
        {*table.name.tolist(), *([] if table.radar is None else table.radar.name.tolist())}
    )
    if len(names) > 1:
        raise InputError(
            f"A likelihood is of one object, but {table.source} has {len(names)}. "
            f"Choose its rows, as in observations[observations.name == {names[0]!r}]."
        )
    rows = prepare(table, errors_of(table, error_model))
    dynamics = load_dynamics(
        "two-body" if dynamics is None else dynamics, np.append(rows.times, epoch)
    )
    return likelihood_of(rows, epoch, dynamics)


def likelihood_of(rows: Prepared, epoch: float, dynamics: Dynamics) -> Likelihood:
    """Return the likelihood of one object's observations, whose errors and observers are known."""
    count = len(rows.times)
    weight = row_weights(rows.errors.independent)
    with jax.ensure_compile_time_eval():
        whiten, sharing = _whitening(weight, relabelled(rows.errors.shared, np.zeros(count, int)))
    log_determinant = np.float64(sharing) - 2 * np.sum(np.log(weight[:, 0, 0] * weight[:, 1, 1]))
    normalisation = -(log_determinant + (count + rows.optical.sum()) * np.log(2 * np.pi)) / 2
    radar_rows = np.flatnonzero(~rows.optical)
    misfit = Misfit(rows.observer, rows.axes, np.ones(count, bool), radar_rows, rows.echoes, whiten)
    return Likelihood(np.float64(epoch), dynamics, normalisation, misfit)
