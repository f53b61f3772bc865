"""Fits to positions or to any measurement of the state, and their likelihood."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import tree
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jorbit.conics.elements import Elements
from jorbit.dynamics.two_body import Dynamics, TwoBody
from jorbit.errors import InputError
from jorbit.fitting import problem
from jorbit.fitting.levenberg_marquardt import is_damped
from jorbit.fitting.loop import DEFAULT_OPTIMIZER, FIRST_ORDER_STEPS, Settings
from jorbit.fitting.positions.inputs import Arguments, flatten, is_ragged, job_of, pad, raise_first_fault
from jorbit.fitting.positions.search import STEP_SIZE, fit_jobs
from jorbit.fitting.problem import Model
from jorbit.fitting.result import Fit
from jorbit.runtime.arguments import as_floats, check_trailing
from jorbit.runtime.programs import stored

_DEFAULT_STEPS = 100  # Levenberg-Marquardt rarely needs ten


@dataclasses.dataclass(frozen=True)
class _UserMeasure:
    """A caller's measurement in the form that `Model` takes. Equal functions share compiled code."""

    function: Callable[..., ArrayLike]

    def __call__(self, state: Array, time: Array, context: Any) -> Array:
        return jnp.atleast_1d(self.function(state, time) if context is None else self.function(state, time, context))


def _gather(times: Any, values: Any, context: Any = None, mask: Any = None, **arguments: Any) -> tuple[Arguments, Any]:
    """Return the arguments as float64 arrays, and the float type that results should have."""
    if is_ragged(times):
        lengths = np.array([len(row) for row in times])
        if mask is not None or [len(row) for row in values] != list(lengths):
            raise InputError("Lists of unequal arrays need as many values as times in each, and take no mask.")
        mask = np.arange(lengths.max()) < lengths[:, None]
        times, values, arguments = (
            pad(times, lengths.max()),
            pad(values, lengths.max()),
            {key: pad(x, lengths.max()) for key, x in arguments.items()},
        )
    given = {key: x for key, x in (arguments | {"times": times, "values": values}).items() if x is not None}
    arrays = dict(zip(given, as_floats(*given.values()), strict=True))
    context, mask = tree.map(jnp.asarray, context), None if mask is None else jnp.asarray(mask)
    inputs = Arguments(**{key: x.astype(jnp.float64) for key, x in arrays.items()}, mask=mask, context=context)
    return inputs, arrays["values"].dtype


def _as_vectors(inputs: Arguments, measure: problem.Measure) -> Arguments:
    """Give the values of a scalar measurement a last axis, and check them against what it returns."""
    if measure is problem.position:
        check_trailing("positions", inputs.values, 3)
        return inputs
    row = tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[inputs.times.ndim :], x.dtype), inputs.context)
    shape = jax.eval_shape(measure, jnp.ones(6), jnp.ones(()), row).shape
    if shape == (1,) and inputs.values.shape[-2:] != (*inputs.times.shape[-1:], 1):
        inputs = inputs._replace(values=inputs.values[..., None], sigma=tree.map(lambda x: x[..., None], inputs.sigma))
    check_trailing("values", inputs.values, *shape)
    return inputs


@functools.partial(jax.jit, static_argnames=("name", "fewest"))
def _jobs_of(inputs: Arguments, name: str, fewest: int) -> tuple[Any, dict[str, Array], Array]:
    inputs, shape = flatten(inputs, name)
    return *jax.vmap(lambda one: job_of(one, name, fewest))(inputs), jnp.zeros(shape, bool)


@functools.partial(stored, static=("settings", "shape", "dtype"))
def _fit_all(
    model: Model, jobs: Any, max_steps: Array, *, settings: Settings, shape: tuple[int, ...], dtype: Any
) -> Fit:
    fit = fit_jobs(model, jobs, max_steps, settings)
    return tree.map(lambda x: x.reshape(shape + x.shape[1:]).astype(dtype if x.dtype.kind == "f" else x.dtype), fit)


def _fit(
    measure: problem.Measure,
    *,
    guess: Any,
    prior: Any,
    optimizer: optax.GradientTransformation | None,
    max_steps: int | None,
    robust: bool,
    fit_mu: bool,
    parabolic: bool,
    dynamics: Dynamics | None,
    **arrays: Any,
) -> Fit:
    if prior is not None and arrays["epoch"] is None:
        raise InputError("A prior needs `epoch`, the time at which it holds.")
    elements, guess = (guess, None) if isinstance(guess, Elements) else (None, guess)
    mean, spread = (None, None) if prior is None else prior
    inputs, dtype = _gather(**arrays, guess=guess, prior_mean=mean, prior_covariance=spread)
    inputs, name = _as_vectors(inputs, measure), "positions" if measure is problem.position else "values"
    known_sigma = inputs.sigma is not None or inputs.covariance is not None
    (count, size), unknowns = inputs.values.shape[-2:], 6 + fit_mu - parabolic
    if inputs.prior_mean is not None and not (known_sigma and inputs.prior_mean.shape[-1:] in [(6,), (6 + fit_mu,)]):
        raise InputError("A prior needs sigma or covariance, and a mean of six values (or seven, with fit_mu).")
    fewest = 1 if prior is not None else unknowns // size + 1
    if count < fewest:
        raise InputError(f"Cannot fit: there are too few distinct times: the fit needs {fewest}, and has {count}.")

    jobs, faults, batch = _jobs_of(inputs, name, fewest)
    raise_first_fault(faults, batch.shape)
    if elements is not None:
        guess = elements.to_state(jobs.epoch.reshape(batch.shape), inputs.mu)
        jobs = jobs._replace(guess=guess.reshape(-1, 6).astype(jnp.float64))
    elif guess is None and jobs.data.prior is not None:
        jobs = jobs._replace(guess=jobs.data.prior.mean[:, :6])

    optimizer = DEFAULT_OPTIMIZER if optimizer is None else optimizer
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if is_damped(optimizer) else FIRST_ORDER_STEPS
    width = max(STEP_SIZE // count, 1)
    if dynamics is not None and not isinstance(dynamics, TwoBody):
        if fit_mu:
            raise InputError("mu can be fitted only with two-body dynamics.")
        jobs, width = jobs._replace(data=jobs.data._replace(parameters={})), 1
    model = Model(
        TwoBody(1.0) if dynamics is None else dynamics,
        measure,
        problem.parabolic if parabolic else problem.cartesian,
        ("mu",) * fit_mu,
    )
    settings = Settings(optimizer, known_sigma, leverage=robust, width=width)
    return _fit_all(model, jobs, max_steps, settings=settings, shape=batch.shape, dtype=dtype)


def fit_positions(
    times: ArrayLike,
    positions: ArrayLike,
    mu: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    epoch: ArrayLike | None = None,
    guess: ArrayLike | Elements | None = None,
    prior: tuple[ArrayLike, ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    robust: bool = False,
    fit_mu: bool = False,
    parabolic: bool = False,
    dynamics: Dynamics | None = None,
) -> Fit:
    """Fit a two-body orbit, of any conic, to positions. No guess is needed.

    Leading axes hold independent problems, fitted in one compiled call. The result is differentiable with
    respect to the data. Bad input is an error, or inside compiled code the status INVALID_INPUT.

    Args:
        times: (..., m), in any order. With `positions`, it may be a list of arrays of unequal lengths.
        positions: (..., m, 3).
        mu: gravitational parameter, (...).
        sigma: standard errors, broadcast against `positions`. Without them or `covariance`, all positions weigh
            the same and the scatter of the residuals scales the orbit's covariance.
        covariance: of each position, (..., m, 3, 3), instead of `sigma`.
        mask: (..., m), false where a row is only padding.
        epoch: the time of the result; by default that of the observation nearest the middle of the arc.
        guess: a state at `epoch`, or elements, to start from instead of searching.
        prior: the mean and covariance of a Gaussian belief about the state at `epoch`.
        optimizer: any optax optimiser, run in whitened parameters; by default `levenberg_marquardt()`.
        max_steps: the most steps of one run of the optimiser.
        robust: flag outliers and leave them out.
        fit_mu: fit mu too, starting from the given value.
        parabolic: hold e = 1.
        dynamics: a law of motion such as `Planets`, instead of two bodies. `mu` must be its central one.
    """
    arguments = dict(locals())
    return _fit(problem.position, values=arguments.pop("positions"), **arguments)


def fit_measurements(
    times: ArrayLike,
    values: ArrayLike,
    mu: ArrayLike,
    measure: Callable[..., ArrayLike],
    *,
    guess: ArrayLike | Elements,
    context: Any = None,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    epoch: ArrayLike | None = None,
    prior: tuple[ArrayLike, ArrayLike] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    robust: bool = False,
    fit_mu: bool = False,
    parabolic: bool = False,
    dynamics: Dynamics | None = None,
) -> Fit:
    """Fit a two-body orbit to any measurement of the state, starting from `guess`.

    Args:
        values: (..., m, d), or (..., m) for a scalar measurement.
        measure: a JAX function `measure(state, time)` that returns one observation's value.
        context: a pytree of arrays that start with the shape of `times`, such as each observer's position.
            If given, `measure` receives the observation's row of it as a third argument.

    The other arguments are those of `fit_positions`.
    """
    arguments = dict(locals())
    if guess is None:
        raise InputError("fit_measurements needs a guess: a state at `epoch`, or elements.")
    return _fit(_UserMeasure(arguments.pop("measure")), **arguments)


def log_likelihood(
    state: ArrayLike,
    times: ArrayLike,
    values: ArrayLike,
    mu: ArrayLike,
    *,
    epoch: ArrayLike,
    sigma: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    measure: Callable[..., ArrayLike] | None = None,
    context: Any = None,
) -> Float[Array, "..."]:
    """Return the normalised Gaussian log-likelihood of the data, for a body with this state at `epoch`.

    The values are positions unless `measure` is given. The arguments are those of `fit_measurements`.
    """
    if sigma is None and covariance is None:
        raise InputError("A likelihood needs sigma or covariance.")
    model = problem.position if measure is None else _UserMeasure(measure)
    inputs, dtype = _gather(
        times, values, context, mask, mu=mu, sigma=sigma, covariance=covariance, epoch=epoch, guess=state
    )
    inputs, shape = flatten(_as_vectors(inputs, model), "values")

    def one(inputs: Arguments) -> tuple[Array, dict[str, Array]]:
        job, faults = job_of(inputs, "values", 0)
        data = job.data._replace(anchor=job.epoch)
        diagonal = data.weight if data.weight.ndim == 2 else jnp.diagonal(data.weight, axis1=1, axis2=2)
        constant = jnp.sum(jnp.where(data.active[:, None], jnp.log(diagonal) - math.log(2 * math.pi) / 2, 0))
        return jnp.where(
            job.valid, constant - Model(TwoBody(1.0), model).objective(jnp.asarray(job.guess), data), jnp.nan
        ), faults

    result, faults = jax.vmap(one)(inputs)
    raise_first_fault(faults, shape)
    return result.reshape(shape).astype(dtype)
