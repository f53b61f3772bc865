"""Turn a caller's arrays into a flat batch of problems, and say what is wrong with them.

Small batches padded, on the host, to one of a few shapes: padding costs milliseconds, and a new program seconds.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import tree
from jaxtyping import Array

from jorbit.conics.covariance import is_covariance
from jorbit.errors import InputError
from jorbit.fitting.positions.search import Job
from jorbit.fitting.problem import Data, Prior
from jorbit.fitting.result import Fit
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
    context: Any = None


def is_ragged(rows: Any) -> bool:
    """Return whether this is a list of arrays of different lengths."""
    return (
        isinstance(rows, list | tuple)
        and len({len(row) if np.ndim(row) else -1 for row in rows}) > 1
    )


def pad(rows: Any, length: int) -> Any:
    """Stack a list of arrays, extending each to `length` rows with zeros. Anything else is returned as it is."""
    if not is_ragged(rows):
        return rows
    return np.stack(
        [np.pad(row, [(0, length - len(row))] + [(0, 0)] * (np.ndim(row) - 1)) for row in rows]
    )


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    return all(
        a in (1, b) or (i > 1 and b == 1)
        for i, (a, b) in enumerate(zip(shape[::-1], target[::-1], strict=False))
    )


def flatten(inputs: Arguments, name: str) -> tuple[Arguments, tuple[int, ...]]:
    """Broadcast the inputs to one batch axis. Return them and the batch shape; `name` is that of the values."""
    times, values = inputs.times, inputs.values
    if times.ndim < 1 or values.ndim < 2 or values.shape[-2] != times.shape[-1]:
        raise InputError(
            f"times {times.shape} and {name} {values.shape} must have the shapes (..., m) and (..., m, d)."
        )
    m, d = values.shape[-2:]
    if inputs.sigma is not None and inputs.covariance is not None:
        raise InputError("Give sigma or covariance, not both.")
    if inputs.sigma is not None and not _broadcasts(inputs.sigma.shape, values.shape):
        if not _broadcasts((*inputs.sigma.shape, 1), values.shape):
            raise InputError(
                f"sigma {inputs.sigma.shape} does not broadcast against {name} {values.shape}."
            )
        inputs = inputs._replace(sigma=inputs.sigma[..., None])

    k = (
        6
        if inputs.prior_mean is None or not inputs.prior_mean.ndim
        else inputs.prior_mean.shape[-1]
    )
    cores = Arguments((m,), (m, d), (), (m, d), (m, d, d), (m,), (), (6,), (k,), (k, k))  # type: ignore[arg-type]
    given = {key: x for key, x in inputs._asdict().items() if x is not None and key != "context"}
    for key, trailing in (
        ("covariance", (d, d)),
        ("guess", (6,)),
        ("prior_covariance", (k, k)),
        ("mask", (m,)),
    ):
        if key in given:
            check_trailing(key.replace("_", " "), given[key], *trailing)
    if "covariance" in given and given["covariance"].shape[-3:-2] not in [(), (1,), (m,)]:
        raise InputError(
            f"covariance {given['covariance'].shape} must hold one matrix, or one for each of {m} times."
        )
    shape = batch_shape(
        **{key: x.shape[: max(x.ndim - len(getattr(cores, key)), 0)] for key, x in given.items()}
    )

    def flat(x: Array, core: tuple[int, ...]) -> Array:
        return (
            x.__array_namespace__().broadcast_to(x, shape + core).reshape(math.prod(shape), *core)
        )

    def flat_context(x: Array) -> Array:
        if x.shape[: times.ndim] != times.shape:
            raise InputError(
                f"Each array of context must start with the shape of times, {times.shape}; one has {x.shape}."
            )
        return flat(x, x.shape[times.ndim - 1 :])

    arrays = {key: flat(x, getattr(cores, key)) for key, x in given.items()}
    return Arguments(**arrays, context=tree.map(flat_context, inputs.context)), shape


def _whitening(covariance: Array) -> tuple[Array, Array]:
    """Return the inverse Cholesky factors, and whether each matrix has one."""
    weight = inverse_cholesky(covariance)
    return weight, is_covariance(covariance) & jnp.isfinite(weight).all((-2, -1))


def active_rows(inputs: Arguments) -> Array:
    """Return which observations exist: those that are not masked out, and have a sigma below infinity."""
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


def job_of(inputs: Arguments, name: str, fewest: int) -> tuple[Job, dict[str, Array]]:
    """Return one problem, and a flag for each fault that it may have, by message."""
    times, values, mu = inputs[:3]
    active = active_rows(inputs)
    weight, weighted = weights(inputs, active)
    ordered = jnp.sort(jnp.where(active, times, jnp.inf))
    distinct = active.any() + jnp.sum((jnp.diff(ordered) > 0) & jnp.isfinite(ordered[1:]))
    error = (
        "sigma is not positive and finite"
        if inputs.covariance is None
        else "covariance is not symmetric positive definite"
    )
    faults = {
        "the time is not finite": active & ~jnp.isfinite(times),
        f"{name} holds a value that is not finite": active & ~jnp.isfinite(values).all(-1),
        error: ~weighted,
        "mu is not positive and finite": ~((mu > 0) & (mu < jnp.inf)),
        f"there are too few distinct times: the fit needs {fewest}": distinct < fewest,
    }
    if name == "positions":
        faults["the position is zero"] = active & (values == 0).all(-1)

    # An observation's time is never the moment of a collision, as the very middle of the arc could be.
    middle = (ordered[0] + ordered[jnp.maximum(active.sum() - 1, 0)]) / 2
    nearest = jnp.argmin(jnp.where(active, abs(times - middle), jnp.inf))
    anchor = jax.lax.stop_gradient(times[nearest])
    epoch, prior = anchor if inputs.epoch is None else inputs.epoch, None
    if inputs.epoch is not None:
        faults["epoch is not finite"] = ~jnp.isfinite(epoch)
    if inputs.guess is not None:
        faults["guess is not finite, or its position is zero"] = (
            ~jnp.isfinite(inputs.guess).all() | (inputs.guess[:3] == 0).all()
        )
    if inputs.prior_mean is not None and inputs.prior_covariance is not None:
        prior_weight, definite = _whitening(inputs.prior_covariance)
        faults["the prior's mean is not finite"] = ~jnp.isfinite(inputs.prior_mean).all()
        faults["the prior's covariance is not symmetric positive definite"] = ~definite
        prior = Prior(epoch, inputs.prior_mean, prior_weight)

    # Padding may hold anything. A copy of a real observation keeps NaN out of the derivatives.
    rows = times, values, inputs.context
    times, values, context = select(
        active, rows, tree.map(lambda x: jnp.broadcast_to(x[nearest], x.shape), rows)
    )
    data = Data(
        anchor, jnp.ones(6), times, values, weight, active, active, {"mu": mu}, context, prior
    )
    valid = ~functools.reduce(jnp.logical_or, (fault.any() for fault in faults.values()))
    return Job(data, mu, epoch, inputs.guess, valid), faults


def raise_first_fault(faults: dict[str, Array], shape: tuple[int, ...]) -> None:
    """Raise an error that names the first fault, unless the flags are only being traced."""
    if is_traced(faults):
        return
    # A bad time or value can cause the faults of a whole problem, so those of one observation come first.
    for message, flags in sorted(faults.items(), key=lambda item: -item[1].ndim):
        for member, *row in np.argwhere(np.asarray(flags))[:1]:
            problem = (
                [f"problem {', '.join(map(str, np.unravel_index(member, shape)))}"] if shape else []
            )
            place = ", ".join(problem + [f"observation {i}" for i in row])
            raise InputError(f"Cannot fit{' ' if place else ''}{place}: {message}.")


_PROBLEMS, _OBSERVATIONS = (1, 16, 64), (64, 512, 4096, 16_384)
MOST_ROWS = _OBSERVATIONS[-1]  # in a padded batch
_BRIEF_ROWS = 1024  # up to here, quickly compiled code takes a few milliseconds


class Padding(NamedTuple):
    """The numbers of problems, and of observations in each, before and after."""

    problems: int
    observations: int
    padded_problems: int
    padded_observations: int

    @property
    def is_brief(self) -> bool:
        """Whether the fit takes too little time to repay careful compilation."""
        return self.padded_problems * self.padded_observations <= _BRIEF_ROWS

    def widen(self, inputs: Arguments) -> Arguments:
        """Return a flat batch with masked copies of its last observation and its last problem."""
        rows = np.minimum(np.arange(self.padded_observations), self.observations - 1)
        mask = np.zeros((self.padded_problems, self.padded_observations), bool)
        mask[: self.problems, : self.observations] = True if inputs.mask is None else inputs.mask
        by_row = {
            key: getattr(inputs, key)
            for key in ("times", "values", "sigma", "covariance", "context")
        }
        inputs = inputs._replace(**tree.map(lambda x: x[:, rows], by_row))
        return tree.map(self.add_problems, inputs)._replace(mask=mask)

    def add_problems(self, array: Array | np.ndarray) -> np.ndarray:
        """Return an array with a row for each problem, the padding included."""
        return _on_host(array)[np.minimum(np.arange(self.padded_problems), self.problems - 1)]

    def drop_problems(self, array: Array) -> np.ndarray:
        """Return the rows of the real problems."""
        return _on_host(array)[: self.problems]

    def trim(self, fit: Fit) -> Fit:
        """Return the real problems and observations of a fit."""
        fit = tree.map(self.drop_problems, fit)
        by_row = {
            key: getattr(fit, key)[:, : self.observations]
            for key in ("residuals", "used", "outliers")
        }
        return dataclasses.replace(fit, **by_row)


def _on_host(array: Array | np.ndarray) -> np.ndarray:
    return array if is_traced(array) else np.asarray(array)  # type: ignore[return-value]


def choose_padding(problems: int, observations: int, *, add_problems: bool) -> Padding | None:
    """Return the padding of a batch, or None if it is large enough to deserve a program of its own."""
    wide = next((band for band in _PROBLEMS if band >= problems > 0), None)
    long = next((band for band in _OBSERVATIONS if band >= observations), None)
    if wide is None or long is None or wide * long > MOST_ROWS:
        return None
    return Padding(problems, observations, wide if add_problems else problems, long)
