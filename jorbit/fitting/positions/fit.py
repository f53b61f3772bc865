"""Fits to positions or to any measurement of the state, and their likelihood."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import tree
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PyTree

from jorbit.conics.elements import Elements
from jorbit.conversions import in_unit, is_plain, own_unit
from jorbit.dynamics.two_body import Dynamics, IntegratedDynamics, TwoBody
from jorbit.errors import InputError
from jorbit.fitting import problem
from jorbit.fitting.compiled_loop import Settings
from jorbit.fitting.levenberg_marquardt import check_optimizer, default_optimizer, is_damped
from jorbit.fitting.optimiser import FIRST_ORDER_STEPS
from jorbit.fitting.positions import widening
from jorbit.fitting.positions.inputs import (
    Arguments,
    flatten,
    is_ragged,
    job_of,
    pad,
    raise_first_fault,
)
from jorbit.fitting.positions.padding import MOST_ROWS, Padding, choose_padding, padding_of_rows
from jorbit.fitting.positions.search import STAGES, Job, fit_jobs
from jorbit.fitting.positions.sizes import fits_in_a_step
from jorbit.fitting.problem import Model
from jorbit.fitting.result import Fit
from jorbit.records.forces import EARTH_PARAMETERS, earth_parameters
from jorbit.runtime.arguments import check_trailing, float_type
from jorbit.runtime.batching import map_fixed
from jorbit.runtime.compilation import is_traced, is_tracing
from jorbit.runtime.labels import labelled
from jorbit.runtime.programs import stored
from jorbit.runtime.sharding import mesh_of, on_own_rows
from jorbit.status import Status
from jorbit.units import consistent

if TYPE_CHECKING:
    from jorbit.dynamics.earth import Earth

_DEFAULT_STEPS = 100  # Levenberg-Marquardt rarely needs ten
# The integrator's error about the Earth is that of a change in the state by about this share.
_EARTH_PRECISION = 1e-12


@dataclasses.dataclass(frozen=True)
class _UserMeasure:
    """A caller's measurement in the form that `Model` takes. Equal functions share a program."""

    function: Callable[..., ArrayLike]

    def __call__(self, state: Array, time: Array, context: PyTree) -> Array:
        return jnp.atleast_1d(
            self.function(state, time) if context is None else self.function(state, time, context)
        )


def _without_units(arguments: dict[str, PyTree], positions: bool) -> dict[str, PyTree]:
    """Return the arguments as plain numbers. A caller's own measurement keeps its unit."""
    measured = {key: arguments.pop(key, None) for key in ("values", "sigma", "covariance")}
    if positions:
        plain = consistent(arguments | {"positions": measured.pop("values")} | measured)
        return {"values": plain.pop("positions"), **plain}
    if not all(map(is_plain, measured.values())):
        unit = own_unit(measured["values"]) or own_unit(measured["sigma"]) or ""
        warnings.warn(
            f"The values and errors are taken in '{unit}', which `measure` must return.",
            stacklevel=5,
        )
        units = {"covariance": f"({unit}) ({unit})" if unit else ""}
        measured = {
            key: in_unit(value, units.get(key, unit), key) for key, value in measured.items()
        }
    return consistent(arguments) | measured


def _stacked(arguments: dict[str, PyTree], mask: ArrayLike | None) -> tuple[dict, np.ndarray]:
    """Return lists of arrays of unequal lengths as padded arrays, and the mask of the real rows."""
    lengths = np.array([len(row) for row in arguments["times"]])
    if mask is not None or [len(row) for row in arguments["values"]] != list(lengths):
        raise InputError(
            "Lists of unequal arrays need as many values as times in each, and take no mask."
        )
    padded = {key: pad(value, lengths.max()) for key, value in arguments.items()}
    return padded, np.arange(lengths.max()) < lengths[:, None]


def _gather(
    measure: problem.Measure, context: PyTree, mask: ArrayLike | None, **arguments: PyTree
) -> tuple[Arguments, np.dtype]:
    """Return the arguments as float64 arrays, and the float type that results should have.

    Small ones whose values are known are NumPy's, on which a new shape compiles nothing. Those on
    a mesh stay there.
    """
    arguments = _without_units(arguments, measure is problem.position)
    if is_ragged(arguments["times"]):
        arguments, mask = _stacked(arguments, mask)
    given = {key: value for key, value in arguments.items() if value is not None}
    traced = is_traced((given, context, mask)) or is_tracing()
    on_mesh = mesh_of((given, context, mask)) is not None
    xp = jnp if traced or on_mesh or np.size(given["values"]) > 3 * MOST_ROWS else np

    # A plain number is left as it is at first, so that it has no say in the float type.
    arrays: dict[str, PyTree] = {
        key: value if isinstance(value, int | float | jax.Array) else xp.asarray(value)
        for key, value in given.items()
    }
    dtype = float_type(arrays.values())
    arrays = {key: xp.asarray(x).astype(dtype).astype(np.float64) for key, x in arrays.items()}
    arrays["context"] = tree.map(xp.asarray, context)
    arrays["mask"] = None if mask is None else xp.asarray(mask)
    return _as_vectors(Arguments(**arrays), measure), dtype


def _as_vectors(inputs: Arguments, measure: problem.Measure) -> Arguments:
    """Give a scalar measurement's values a last axis, and check them against what it returns."""
    if measure is problem.position:
        check_trailing("positions", inputs.values, 3)
        return inputs
    row = tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[inputs.times.ndim :], x.dtype), inputs.context
    )
    shape = jax.eval_shape(measure, jnp.ones(6), jnp.ones(()), row).shape
    if shape == (1,) and inputs.values.shape[-2:] != (*inputs.times.shape[-1:], 1):
        inputs = inputs._replace(
            values=inputs.values[..., None], sigma=tree.map(lambda x: x[..., None], inputs.sigma)
        )
    check_trailing("values", inputs.values, *shape)
    return inputs


def _pose(inputs: Arguments, *, name: str, fewest: int) -> tuple[Job, dict[str, Array], Array]:
    """Return the flat batch of problems, their faults, and an array of the batch's shape."""
    inputs, shape = flatten(inputs, name)
    jobs, faults = on_own_rows(_jobs_of, (), inputs, math.prod(shape), name=name, fewest=fewest)
    return jobs, faults, jnp.zeros(shape, bool)


def _jobs_of(
    _: tuple, inputs: Arguments, *, name: str, fewest: int
) -> tuple[Job, dict[str, Array]]:
    return jax.vmap(lambda one: job_of(one, name, fewest))(inputs)


def _fits_of(shared: tuple[Model, Array], jobs: Job, *, settings: Settings) -> Fit:
    model, max_steps = shared
    return fit_jobs(model, jobs, max_steps, settings)


def _fit_large(
    model: Model,
    jobs: Job,
    max_steps: Array,
    *,
    settings: Settings,
    shape: tuple[int, ...],
    dtype: np.dtype,
) -> Fit:
    fit = on_own_rows(_fits_of, (model, max_steps), jobs, math.prod(shape), settings=settings)
    return _shaped(fit, shape, dtype)


def _shaped(fit: Fit, shape: tuple[int, ...], dtype: np.dtype) -> Fit:
    return tree.map(
        lambda x: x.reshape(shape + x.shape[1:]).astype(dtype if x.dtype.kind == "f" else x.dtype),
        fit,
    )


_POSE_LARGE = jax.jit(_pose, static_argnames=("name", "fewest"))
_POSE_SMALL = stored(_pose, static=("name", "fewest"), quick_compile=True)
_FIT_LARGE = stored(_fit_large, static=("settings", "shape", "dtype"))
_FIT_SMALL = {
    quick: stored(*STAGES, static=("settings",), quick_compile=quick) for quick in (False, True)
}


class _Posed(NamedTuple):
    """A flat batch of problems, the shape that the caller gave it, and any padding that it got."""

    jobs: Job
    shape: tuple[int, ...]
    padding: Padding | None


def _host_jobs(inputs: Arguments, name: str, fewest: int, strict: bool) -> _Posed:
    """Return a flat batch of problems as NumPy's arrays. If `strict`, raise the first fault."""
    flat, shape = flatten(jax.device_get(inputs), name)
    padding = padding_of_rows(*flat.times.shape)
    jobs, faults = map_fixed(
        lambda part, _: _POSE_SMALL(part, name=name, fewest=fewest)[:2],
        padding.widen(flat),
        widening.lanes_for(padding.problems, padding.padded_observations),
    )
    if strict:
        raise_first_fault(faults, shape)
    return _Posed(jobs, shape, padding)


def _checked_jobs(inputs: Arguments, name: str, fewest: int, two_body: bool) -> _Posed:
    """Return the flat batch of problems, its shape and any padding; or raise the first fault."""
    if isinstance(inputs.times, np.ndarray):
        flat, shape = flatten(inputs, name)
        # An integrator would spend time on each problem of the padding.
        padding = choose_padding(*flat.times.shape, add_problems=two_body)
        if padding:
            jobs, faults, _ = _POSE_SMALL(padding.widen(flat), name=name, fewest=fewest)
            raise_first_fault(tree.map(padding.drop_problems, faults), shape)
            return _Posed(jobs, shape, padding)
    jobs, faults, batch = _POSE_LARGE(inputs, name=name, fewest=fewest)
    raise_first_fault(faults, batch.shape)
    return _Posed(jobs, batch.shape, None)


class _Options(NamedTuple):
    """The arguments of a fit that are not arrays."""

    optimizer: optax.GradientTransformation | None
    max_steps: int | None
    robust: bool
    fit_mu: bool
    parabolic: bool
    dynamics: Dynamics | None
    nongravitational: Sequence[str]
    strict: bool = True
    """Whether bad input about the Earth is an error, and not only a status."""

    @property
    def about_earth(self) -> bool:
        # This does not import `Earth`, which a fit of two bodies should not wait for.
        return isinstance(self.dynamics, IntegratedDynamics) and "drag" in self.dynamics.parameters

    @property
    def two_body(self) -> bool:
        return self.dynamics is None or isinstance(self.dynamics, TwoBody)


def _fewest_times(inputs: Arguments, options: _Options) -> int:
    """Return how many distinct times the fit needs. Raise an error if its prior cannot serve."""
    count, size = inputs.values.shape[-2:]
    fewest = (6 + options.fit_mu - options.parabolic) // size + 1
    if inputs.prior_mean is not None:
        has_errors = inputs.sigma is not None or inputs.covariance is not None
        if not has_errors or inputs.prior_mean.shape[-1:] not in [(6,), (6 + options.fit_mu,)]:
            raise InputError(
                "A prior needs sigma or covariance, and a mean of six values "
                "(or seven, with fit_mu)."
            )
        fewest = 1
    if count < fewest:
        raise InputError(
            "Cannot fit: there are too few distinct times: "
            f"the fit needs {fewest}, and has {count}."
        )
    return fewest


def _states_of(elements: Elements, epochs: Array, given_mu: ArrayLike, mu: Array) -> Array:
    """Return a guess of elements as a flat batch of states. `given_mu` still has its unit."""
    fields = consistent(vars(elements) | {"mu": given_mu})
    plain = type(elements)(*map(fields.get, vars(elements)))
    return plain.to_state(epochs, mu).reshape(-1, 6).astype(jnp.float64)


def _free_constants(options: _Options) -> tuple[str, ...]:
    """Return the constants of the dynamics to fit, or refuse options that it does not have."""
    if options.fit_mu and not options.two_body:
        raise InputError("mu can be fitted only with two-body dynamics.")
    if not options.about_earth:
        if options.nongravitational:
            raise InputError("nongravitational frees drag and radiation, which only Earth has.")
        return ("mu",) if options.fit_mu else ()
    if options.parabolic:
        raise InputError("An orbit about the Earth cannot be held to a parabola.")
    return earth_parameters(options.nongravitational)


def _own_constants(model: Model, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return each problem's `drag` and `radiation`, where those are free or are not shared."""
    own = {}
    for name in EARTH_PARAMETERS:
        value = model.dynamics.parameters[name]
        if name in model.free or np.ndim(value):
            if np.shape(value) not in [(), (1,), shape]:
                raise InputError(f"{name} has the shape {np.shape(value)}, and the batch {shape}.")
            xp = jnp if is_traced(value) else np
            own[name] = xp.broadcast_to(value, shape or (1,)).ravel()
    return own


def _solve(
    model: Model,
    posed: _Posed,
    options: _Options,
    *,
    known_sigma: bool,
    on_host: bool,
    dtype: np.dtype,
) -> Fit:
    """Run the fit of a checked batch."""
    jobs, shape, padding = posed
    optimizer = default_optimizer() if options.optimizer is None else options.optimizer
    max_steps = options.max_steps
    if max_steps is None:
        max_steps = _DEFAULT_STEPS if is_damped(optimizer) else FIRST_ORDER_STEPS
    width = max(min(fits_in_a_step(jobs.data.times.shape[-1]), len(jobs.valid)), 1)
    if not options.two_body:
        constants = _own_constants(model, shape) if options.about_earth else {}
        jobs = jobs._replace(data=jobs.data._replace(parameters=constants))
        width = 1
    precision = _EARTH_PRECISION if options.about_earth else 0.0
    settings = Settings(optimizer, known_sigma, options.robust, width, precision)
    if padding is None:
        return _FIT_LARGE(model, jobs, max_steps, settings=settings, shape=shape, dtype=dtype)
    program = _FIT_SMALL[options.two_body and padding.is_quick]
    fit = (widening.fit_jobs if on_host else program)(model, jobs, max_steps, settings=settings)
    return jax.device_put(_shaped(padding.trim(fit), shape, dtype))


def _is_concrete(arguments: PyTree) -> bool:
    """Return whether the host can see these arguments whole."""
    return not (is_traced(arguments) or is_tracing()) and mesh_of(arguments) is None


def _fit(
    measure: problem.Measure,
    options: _Options,
    guess: ArrayLike | Elements | None,
    prior: tuple[ArrayLike, ArrayLike] | None,
    **arrays: PyTree,
) -> Fit:
    check_optimizer(options.optimizer)
    if isinstance(arrays["mu"], IntegratedDynamics):
        if options.dynamics is not None:
            raise InputError("Give the dynamics once: in the place of mu, or as `dynamics`.")
        options = options._replace(dynamics=arrays["mu"])
        arrays["mu"] = arrays["mu"].mu
    model = Model(
        dynamics=TwoBody(1.0) if options.dynamics is None else options.dynamics,
        measure=measure,
        chart=problem.parabolic if options.parabolic else problem.cartesian,
        free=_free_constants(options),
    )
    if prior is not None and arrays["epoch"] is None:
        raise InputError("A prior needs `epoch`, the time at which it holds.")
    prior_mean, prior_covariance = (None, None) if prior is None else prior
    inputs, dtype = _gather(
        measure,
        guess=None if isinstance(guess, Elements) else guess,
        prior_mean=prior_mean,
        prior_covariance=prior_covariance,
        **arrays,
    )
    name = "positions" if measure is problem.position else "values"
    fewest = _fewest_times(inputs, options)
    on_host = (
        options.about_earth and inputs.values.size > 0 and _is_concrete((inputs, model, guess))
    )
    if on_host:
        posed = _host_jobs(inputs, name, fewest, options.strict)
    else:
        posed = _checked_jobs(inputs, name, fewest, options.two_body)

    jobs, shape, padding = posed
    if isinstance(guess, Elements):
        epochs = padding.drop_problems(jobs.epoch) if padding else jobs.epoch
        states = _states_of(guess, epochs.reshape(shape), arrays["mu"], inputs.mu)  # type: ignore[arg-type]
        jobs = jobs._replace(
            guess=jax.device_put(padding.add_problems(states)) if padding else states
        )
    elif guess is None and jobs.data.prior is not None:
        jobs = jobs._replace(guess=jobs.data.prior.mean[:, :6])

    known_sigma = inputs.sigma is not None or inputs.covariance is not None
    posed = posed._replace(jobs=jobs)
    fit = _solve(model, posed, options, known_sigma=known_sigma, on_host=on_host, dtype=dtype)
    return dataclasses.replace(fit, status=labelled(fit.status, Status))


def fit_positions(
    times: ArrayLike,
    positions: ArrayLike,
    mu: ArrayLike | Dynamics,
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
    nongravitational: Sequence[str] = (),
) -> Fit:
    """Fit a two-body orbit, of any conic, to positions. No guess is needed.

    Leading axes hold independent problems, fitted in one compiled call. The result is
    differentiable with respect to the data, though `jax.grad` fails with an `Earth`. Bad input is
    an error, or inside compiled code the status INVALID_INPUT.

    Args:
        times: (..., m), in any order. With `positions`, it may be a list of arrays of unequal
            lengths.
        positions: (..., m, 3).
        mu: gravitational parameter, (...); or an `Earth` or `Planets`, to stand for `dynamics` too.
        sigma: standard errors, broadcast against `positions`. Without them or `covariance`, all
            positions weigh the same and the scatter of the residuals scales the orbit's covariance.
        covariance: of each position, (..., m, 3, 3), instead of `sigma`.
        mask: (..., m), false where a row is only padding.
        epoch: the time of the result; by default that of the observation nearest the middle of the
            arc.
        guess: a state at `epoch`, or elements, to start from instead of searching.
        prior: the mean and covariance of a Gaussian belief about the state at `epoch`.
        optimizer: any optax optimiser, run in whitened parameters; by default
            `levenberg_marquardt()`.
        max_steps: the most steps of one run of the optimiser.
        robust: flag outliers and leave them out.
        fit_mu: fit mu too, starting from the given value.
        parabolic: hold e = 1.
        dynamics: a law of motion such as `Planets` or `Earth`, instead of two bodies. `mu` must be
            its central one, and the times must be on its clock.
        nongravitational: any of "drag" and "radiation", to fit starting from the `Earth`'s values.
            One that the data do not determine is held, and has no variance in the result.
    """
    return _fit(
        problem.position,
        _Options(optimizer, max_steps, robust, fit_mu, parabolic, dynamics, nongravitational),
        guess,
        prior,
        times=times,
        values=positions,
        mu=mu,
        sigma=sigma,
        covariance=covariance,
        mask=mask,
        epoch=epoch,
        context=None,
    )


def fit_satellites(
    earth: "Earth", nongravitational: Sequence[str], robust: bool, **arrays: PyTree
) -> Fit:
    """Do what `fit_positions` does about the Earth, but give a faulty problem only a status.

    `arrays` are `times`, `values`, `sigma`, `mask` and `epoch`.
    """
    options = _Options(
        optimizer=None,
        max_steps=None,
        robust=robust,
        fit_mu=False,
        parabolic=False,
        dynamics=cast(Dynamics, earth),
        nongravitational=nongravitational,
        strict=False,
    )
    return _fit(problem.position, options, None, None, mu=earth.mu, context=None, **arrays)


def fit_measurements(
    times: ArrayLike,
    values: ArrayLike,
    mu: ArrayLike | Dynamics,
    measure: Callable[..., ArrayLike],
    *,
    guess: ArrayLike | Elements,
    context: PyTree = None,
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
    nongravitational: Sequence[str] = (),
) -> Fit:
    """Fit a two-body orbit to any measurement of the state, starting from `guess`.

    Args:
        values: (..., m, d), or (..., m) for a scalar measurement.
        measure: a JAX function `measure(state, time)` that returns one observation's value.
        context: a pytree of arrays that start with the shape of `times`, such as each observer's
            position. If given, `measure` receives the observation's row of it as a third argument.

    The other arguments are those of `fit_positions`.
    """
    if guess is None:
        raise InputError("fit_measurements needs a guess: a state at `epoch`, or elements.")
    return _fit(
        _UserMeasure(measure),
        _Options(optimizer, max_steps, robust, fit_mu, parabolic, dynamics, nongravitational),
        guess,
        prior,
        times=times,
        values=values,
        mu=mu,
        sigma=sigma,
        covariance=covariance,
        mask=mask,
        epoch=epoch,
        context=context,
    )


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
    context: PyTree = None,
) -> Float[Array, "..."]:
    """Return the normalised Gaussian log-likelihood of the data, for this state at `epoch`.

    The values are positions unless `measure` is given. The arguments are those of
    `fit_measurements`.
    """
    if sigma is None and covariance is None:
        raise InputError("A likelihood needs sigma or covariance.")
    model = problem.position if measure is None else _UserMeasure(measure)
    inputs, dtype = _gather(
        model,
        context,
        mask,
        times=times,
        values=values,
        mu=mu,
        sigma=sigma,
        covariance=covariance,
        epoch=epoch,
        guess=state,
    )
    # A caller's function may read values that change between calls, so compiling it is left to the
    # caller.
    result, faults = (_POSITION_LIKELIHOODS if measure is None else _likelihoods)(inputs, model)
    raise_first_fault(faults, result.shape)
    return result.astype(dtype)


def _likelihoods(
    inputs: Arguments, measure: problem.Measure
) -> tuple[Float[Array, "..."], dict[str, Array]]:
    inputs, shape = flatten(inputs, "values")
    # A caller's function is wrapped anew, so that no program compiled for a mesh outlives the call.
    of_rows = _flat_likelihoods if measure is problem.position else partial(_flat_likelihoods)
    result, faults = on_own_rows(of_rows, (), inputs, math.prod(shape), measure=measure)
    return result.reshape(shape), faults


def _flat_likelihoods(
    _: tuple, inputs: Arguments, *, measure: problem.Measure
) -> tuple[Float[Array, " n"], dict[str, Array]]:
    def one(inputs: Arguments) -> tuple[Array, dict[str, Array]]:
        job, faults = job_of(inputs, "values", 0)
        data = job.data._replace(anchor=job.epoch)
        diagonal = (
            data.weight if data.weight.ndim == 2 else jnp.diagonal(data.weight, axis1=1, axis2=2)
        )
        constant = jnp.sum(
            jnp.where(data.active[:, None], jnp.log(diagonal) - math.log(2 * math.pi) / 2, 0)
        )
        objective = Model(TwoBody(1.0), measure).objective(jnp.asarray(job.guess), data)
        return jnp.where(job.valid, constant - objective, jnp.nan), faults

    return jax.vmap(one)(inputs)


_POSITION_LIKELIHOODS = jax.jit(_likelihoods, static_argnums=1)
