"""Turn a caller's arrays into a flat batch of problems, and say what is wrong with them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array, PyTree

from jorbit.conics.covariance import is_covariance
from jorbit.errors import InputError
from jorbit.fitting.positions.search import Job
from jorbit.fitting.problem import Data, Prior
from jorbit.runtime.arguments import batch_shape, check_trailing
from jorbit.runtime.batched_loop import select
from jorbit.runtime.compilation import is_traced
from jorbit.runtime.linalg import inverse_cholesky


class Arguments(NamedTuple):
    """The array arguments of a fit. None stands for one that was not given."""

    times: Array
    values: Array
    mu: Array
    sigma: Array | None = None
    covariance: Array | None = None
    mask: Array | None = None
    epoch: Array | None = None
    guess: Array | None = None
    prior_mean: Array | None = None
    prior_covariance: Array | None = None
    context: PyTree = None


def is_ragged(rows: object) -> bool:
    """Return whether this is a list of arrays of different lengths."""
    if not isinstance(rows, list | tuple):
        return False
    return len({np.shape(row)[:1] for row in rows}) > 1


def pad(rows: PyTree, length: int) -> PyTree:
    """Stack a ragged list, with zeros up to `length` rows. Anything else is returned as it is."""
    if not is_ragged(rows):
        return rows
    stacked = []
    for row in rows:
        widths = [(0, length - len(row)), *[(0, 0)] * (np.ndim(row) - 1)]
        stacked.append(np.pad(row, widths))
    return np.stack(stacked)


def _suits(sigma: tuple[int, ...], values: tuple[int, ...]) -> bool:
    """Return whether sigmas of one shape suit values of another. They may add to the batch."""
    from_last = enumerate(zip(sigma[::-1], values[::-1], strict=False))
    return all(own in (1, size) or (axis > 1 and size == 1) for axis, (own, size) in from_last)


def _with_sigma_aligned(inputs: Arguments, name: str) -> Arguments:
    """Return the inputs, with an axis for the coordinates added to one sigma for each time."""
    sigma = inputs.sigma
    shape = inputs.values.shape
    if sigma is not None and inputs.covariance is not None:
        raise InputError("Give sigma or covariance, not both.")
    if sigma is None or _suits(sigma.shape, shape):
        return inputs
    if not _suits((*sigma.shape, 1), shape):
        raise InputError(f"sigma {sigma.shape} does not broadcast against {name} {shape}.")
    return inputs._replace(sigma=sigma[..., None])


def _core_shapes(inputs: Arguments) -> dict[str, tuple[int, ...]]:
    """Return the shape that each argument has for one problem."""
    count, size = inputs.values.shape[-2:]
    mean = inputs.prior_mean
    prior_size = 6 if mean is None or not mean.ndim else mean.shape[-1]
    return {
        "times": (count,),
        "values": (count, size),
        "mu": (),
        "sigma": (count, size),
        "covariance": (count, size, size),
        "mask": (count,),
        "epoch": (),
        "guess": (6,),
        "prior_mean": (prior_size,),
        "prior_covariance": (prior_size, prior_size),
    }


def _check_shapes(given: dict[str, Array], cores: dict[str, tuple[int, ...]]) -> None:
    for key in "covariance", "guess", "prior_covariance", "mask":
        if key in given:
            check_trailing(key.replace("_", " "), given[key], *cores[key][-2:])
    if "covariance" in given and given["covariance"].shape[-3:-2] not in [(), (1,), cores["times"]]:
        raise InputError(
            f"covariance {given['covariance'].shape} must hold one matrix, "
            f"or one for each of {cores['times'][0]} times."
        )


def flatten(inputs: Arguments, name: str) -> tuple[Arguments, tuple[int, ...]]:
    """Return the inputs broadcast to one batch axis, and the shape of the batch.

    `name` is what the caller calls the values, for messages.
    """
    times = inputs.times
    values = inputs.values
    if times.ndim < 1 or values.ndim < 2 or values.shape[-2] != times.shape[-1]:
        raise InputError(
            f"times {times.shape} and {name} {values.shape} must have the shapes "
            "(..., m) and (..., m, d)."
        )
    inputs = _with_sigma_aligned(inputs, name)
    cores = _core_shapes(inputs)
    given = {key: getattr(inputs, key) for key in cores if getattr(inputs, key) is not None}
    _check_shapes(given, cores)
    leading = {key: x.shape[: max(x.ndim - len(cores[key]), 0)] for key, x in given.items()}
    shape = batch_shape(**leading)

    def flat(x: Array, core: tuple[int, ...]) -> Array:
        in_full = x.__array_namespace__().broadcast_to(x, shape + core)
        return in_full.reshape(math.prod(shape), *core)

    def flat_context(x: Array) -> Array:
        if x.shape[: times.ndim] != times.shape:
            raise InputError(
                f"Each array of context must start with the shape of times, {times.shape}; "
                f"one has {x.shape}."
            )
        return flat(x, x.shape[times.ndim - 1 :])

    arrays = {key: flat(x, cores[key]) for key, x in given.items()}
    return Arguments(**arrays, context=tree.map(flat_context, inputs.context)), shape


def _whitening(covariance: Array) -> tuple[Array, Array]:
    """Return the inverse Cholesky factors, and whether each matrix has one."""
    weight = inverse_cholesky(covariance)
    return weight, is_covariance(covariance) & jnp.isfinite(weight).all((-2, -1))


def active_rows(inputs: Arguments) -> Array:
    """Return which observations exist: those not masked out, whose sigma is below infinity."""
    active = jnp.ones(inputs.times.shape, bool) if inputs.mask is None else inputs.mask.astype(bool)
    return active if inputs.sigma is None else active & ~(inputs.sigma == jnp.inf).all(-1)


def weights(inputs: Arguments, active: Array) -> tuple[Array, Array]:
    """Return `Data.weight`, and whether each observation's is valid."""
    if inputs.covariance is not None:
        identity = jnp.broadcast_to(jnp.eye(inputs.values.shape[-1]), inputs.covariance.shape)
        return _whitening(select(active, inputs.covariance, identity))
    sigma = (
        jnp.ones_like(inputs.values)
        if inputs.sigma is None
        else jnp.where(active[..., None], inputs.sigma, 1)
    )
    return 1 / sigma, ((sigma > 0) & (sigma < jnp.inf)).all(-1)


def _faults_of_data(
    inputs: Arguments, active: Array, weighted: Array, name: str
) -> dict[str, Array]:
    """Return a flag for each fault that an observation or mu may have, by its message."""
    bad_weight = "sigma is not positive and finite"
    if inputs.covariance is not None:
        bad_weight = "covariance is not symmetric positive definite"
    finite_values = jnp.isfinite(inputs.values).all(-1)
    faults = {
        "the time is not finite": active & ~jnp.isfinite(inputs.times),
        f"{name} holds a value that is not finite": active & ~finite_values,
        bad_weight: ~weighted,
        "mu is not positive and finite": ~((inputs.mu > 0) & (inputs.mu < jnp.inf)),
    }
    if name == "positions":
        faults["the position is zero"] = active & (inputs.values == 0).all(-1)
    return faults


def job_of(inputs: Arguments, name: str, fewest: int) -> tuple[Job, dict[str, Array]]:
    """Return one problem, and a flag for each fault that it may have, by its message."""
    active = active_rows(inputs)
    weight, weighted = weights(inputs, active)
    faults = _faults_of_data(inputs, active, weighted, name)
    ordered = jnp.sort(jnp.where(active, inputs.times, jnp.inf))
    distinct = active.any() + jnp.sum((jnp.diff(ordered) > 0) & jnp.isfinite(ordered[1:]))
    faults[f"there are too few distinct times: the fit needs {fewest}"] = distinct < fewest

    # The anchor is an observation's time. The very middle of the arc could be that of a collision.
    middle = (ordered[0] + ordered[jnp.maximum(active.sum() - 1, 0)]) / 2
    nearest = jnp.argmin(jnp.where(active, abs(inputs.times - middle), jnp.inf))
    anchor = jax.lax.stop_gradient(inputs.times[nearest])
    epoch = anchor if inputs.epoch is None else inputs.epoch
    if inputs.epoch is not None:
        faults["epoch is not finite"] = ~jnp.isfinite(epoch)
    if inputs.guess is not None:
        unusable = ~jnp.isfinite(inputs.guess).all() | (inputs.guess[:3] == 0).all()
        faults["guess is not finite, or its position is zero"] = unusable
    prior = None
    if inputs.prior_mean is not None and inputs.prior_covariance is not None:
        prior_weight, definite = _whitening(inputs.prior_covariance)
        faults["the prior's mean is not finite"] = ~jnp.isfinite(inputs.prior_mean).all()
        faults["the prior's covariance is not symmetric positive definite"] = ~definite
        prior = Prior(epoch, inputs.prior_mean, prior_weight)

    # Padding may hold anything. A copy of a real observation keeps NaN out of the derivatives.
    rows = inputs.times, inputs.values, inputs.context
    copies = tree.map(lambda x: jnp.broadcast_to(x[nearest], x.shape), rows)
    times, values, context = select(active, rows, copies)
    data = Data(
        anchor=anchor,
        scale=jnp.ones(6),
        times=times,
        values=values,
        weight=weight,
        active=active,
        used=active,
        parameters={"mu": inputs.mu},
        context=context,
        prior=prior,
    )
    valid = ~functools.reduce(jnp.logical_or, (fault.any() for fault in faults.values()))
    return Job(data, inputs.mu, epoch, inputs.guess, valid), faults


def raise_first_fault(faults: dict[str, Array], shape: tuple[int, ...]) -> None:
    """Raise an error that names the first fault, unless the flags are only being traced."""
    if is_traced(faults):
        return
    found = [message for message, flags in faults.items() if np.any(np.asarray(flags))]
    if not found:
        return
    # A bad time or value can cause a fault of the whole problem, so an observation's comes first.
    message = max(found, key=lambda message: faults[message].ndim)
    member, *row = np.argwhere(np.asarray(faults[message]))[0]
    place = [f"observation {index}" for index in row]
    if shape:
        place.insert(0, f"problem {', '.join(map(str, np.unravel_index(member, shape)))}")
    subject = f"Cannot fit {', '.join(place)}" if place else "Cannot fit"
    raise InputError(f"{subject}: {message}.")
