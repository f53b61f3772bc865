"""Motion under the Sun, the planets, the Moon and Pluto."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from jorbit.constants import GM_SUN
from jorbit.dynamics import chebyshev
from jorbit.dynamics.blocks import BLOCK_SIZE, Paths, propagate_blocks
from jorbit.dynamics.forces import Force, Forces, Law, inverse_square, water_ice
from jorbit.dynamics.integration import trajectory
from jorbit.dynamics.stepping import Control
from jorbit.dynamics.variations import Inputs
from jorbit.errors import InputError
from jorbit.runtime.arguments import as_floats, require_float64

LAWS = {"inverse-square": inverse_square, "water-ice": water_ice}

# Keeps Apophis within some tens of metres over 17 years. The forces left out move it by far more.
TOLERANCE = 1e-12

# With no `max_steps`, an orbit may take this many steps, and this many more for each day it covers. A
# deep encounter takes about a hundred, and an orbit inside Venus's less than one a day. So real orbits
# run for any span, while a trial orbit trapped round the Sun or a planet is stopped at once.
FREE_STEPS, STEPS_PER_DAY = 2000, 3


def _as_pytree(function: Callable) -> Any:
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return Partial(function) if is_leaf and not isinstance(function, Partial | eqx.Module) else function


def _scalar(value: Any) -> Any:
    return value.astype(float) if isinstance(value, jax.Array) else np.float64(value)


class Planets(eqx.Module):
    """The dynamics of a massless body in DE440's solar system, between two TDB Julian dates.

    States are heliocentric, on the ecliptic of J2000, in au and au/day. Besides the point masses there
    are the Sun's relativistic term and the Earth's J2. This is a pytree: pass it to a compiled function
    as an argument, so that its table of coefficients is not built into the program.

    Args:
        start_jd, stop_jd: the span to load. It must hold the epoch and every time asked for.
        nongravitational: A1, A2, A3 in au/day²: radial, transverse and normal.
        law: their dependence on distance: "inverse-square", "water-ice", or a function of r in au.
        forces: functions from a Julian date and a state (6,) to an acceleration (3,) in au/day². To
            differentiate in a force's own parameters, hold them in a `jax.tree_util.Partial`.
        tolerance: the relative error allowed in one step.
        max_steps: the limit in each direction. By default it grows with the time covered.
    """

    series: chebyshev.Series
    control: Control
    parameters: dict[str, Any]
    """What a fit may free: A1, A2 and A3."""
    law: Law
    forces: tuple[Force, ...]

    def __init__(
        self,
        start_jd: float,
        stop_jd: float,
        *,
        nongravitational: Sequence[ArrayLike] | np.ndarray | Array = (0.0, 0.0, 0.0),
        law: str | Law = "inverse-square",
        forces: Sequence[Force] = (),
        tolerance: float = TOLERANCE,
        max_steps: int | None = None,
    ) -> None:
        require_float64()
        if isinstance(law, str) and law not in LAWS:
            raise InputError(f"The law {law!r} is unknown. Choose {' or '.join(LAWS)}, or give a function.")
        if len(nongravitational) != 3:
            raise InputError(f"nongravitational must be A1, A2, A3, but has {len(nongravitational)} values.")
        if not 1e-16 <= tolerance <= 1e-3:
            raise InputError(f"tolerance must lie between 1e-16 and 1e-3, but is {tolerance}.")
        if max_steps is not None and not 1 <= max_steps < math.inf:
            raise InputError(f"max_steps must be a positive number, but is {max_steps}.")
        self.series = chebyshev.load(*sorted([float(start_jd), float(stop_jd)]))
        limit = (FREE_STEPS, STEPS_PER_DAY) if max_steps is None else (max_steps, 0)
        self.control = Control(*map(_scalar, (tolerance, *limit)))
        self.parameters = {f"A{k + 1}": _scalar(value) for k, value in enumerate(nongravitational)}
        self.law = _as_pytree(LAWS[law] if isinstance(law, str) else law)
        self.forces = tuple(map(_as_pytree, forces))
        for force in self.forces:
            shape = jnp.shape(jax.eval_shape(force, np.float64(start_jd), np.ones(6)))
            if shape != (3,):
                raise InputError(f"A force must return an acceleration of shape (3,), but one returns {shape}.")

    @property
    def mu(self) -> float:
        """The Sun's gravitational parameter, for osculating elements."""
        return GM_SUN

    def replace(self, **parameters: ArrayLike) -> Self:
        """Return a copy with other values of A1, A2 or A3."""
        if unknown := sorted(parameters.keys() - self.parameters.keys()):
            raise InputError(f"Planets has no parameter {unknown[0]!r}. Choose from A1, A2 and A3.")
        changed = {name: _scalar(value) for name, value in parameters.items()}
        return eqx.tree_at(lambda planets: planets.parameters, self, self.parameters | changed)

    def __call__(
        self, state: Float[ArrayLike, " 6"], epoch: Float[ArrayLike, ""], dt: Float[ArrayLike, "*m"]
    ) -> Float[Array, "*m 6"]:
        """Return the states of one orbit `dt` days from `epoch`, in any order and on either side of it.

        Rows that are not reached are NaN; `propagate` says why. This works under `jit`, `vmap` and both
        modes of differentiation. The integration is in float64 whatever the type of the result.
        """
        state, dt = as_floats(state, dt)
        if state.shape != (6,) or jnp.ndim(epoch):
            raise InputError(
                f"Expected a state (6,) and one epoch, but got {state.shape} and {jnp.shape(epoch)}. "
                "For many orbits use Planets.propagate, or jax.vmap."
            )
        if dt.size == 0:
            return jnp.zeros((*dt.shape, 6), state.dtype)
        push = jnp.stack([self.parameters[name] for name in ("A1", "A2", "A3")])
        forces = Forces(push[:, None], self.law, self.forces)
        inputs = Inputs(state.astype(float)[:, None], jnp.asarray(epoch, float), forces)
        states = trajectory(self.series, self.control, inputs, dt.astype(float).ravel())
        return states.reshape(*dt.shape, 6).astype(state.dtype)

    def propagate(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        nongravitational: Float[ArrayLike, "#n 3"] | None = None,
        block_size: int = BLOCK_SIZE,
    ) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
        """Return the states of many orbits at the Julian dates `times`, and a `Status` for each orbit.

        This is the fast path, called from the host with concrete arrays. Orbits that share their epoch
        and times share their steps, `block_size` at a time, so a result can depend on its neighbours
        within the tolerance. `nongravitational` gives each orbit its own A1, A2, A3; NaN means zero.
        """
        paths = self.paths(states, epochs, times, nongravitational=nongravitational, block_size=block_size)
        return paths.states, paths.status

    def paths(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        nongravitational: Float[ArrayLike, "#n 3"] | None = None,
        derivatives: int = 0,
        block_size: int = BLOCK_SIZE,
    ) -> Paths:
        """Do what `propagate` does, and also return how far each orbit got, and a Jacobian.

        Its `derivatives` columns are none, the initial state (6), or that and A1, A2, A3 (9).
        """
        require_float64()
        if nongravitational is None:
            nongravitational = np.array([self.parameters[name] for name in ("A1", "A2", "A3")])
        start, epoch, dates, push = (np.asarray(v, dtype=float) for v in (states, epochs, times, nongravitational))
        if start.ndim != 2 or start.shape[1] != 6:
            raise InputError(f"states must have the shape (n, 6), but has {start.shape}.")
        n, dates = len(start), np.atleast_2d(dates)
        for name, value, shapes in (
            ("epochs", epoch, [(), (1,), (n,)]),
            ("times", dates, [(1, dates.shape[-1]), (n, dates.shape[-1])]),
            ("nongravitational", push, [(3,), (1, 3), (n, 3)]),
        ):
            if value.shape not in shapes:
                raise InputError(f"{name} must have the shape {shapes[-1]} or one row, but has {value.shape}.")
        if derivatives not in (0, 6, 9) or block_size < 1:
            raise InputError("derivatives must be 0, 6 or 9, and block_size at least 1.")
        return propagate_blocks(
            self.series,
            self.control,
            Forces(None, self.law, self.forces),
            start,
            np.broadcast_to(epoch, n),
            dates,
            np.broadcast_to(np.where(np.isnan(push), 0.0, push), (n, 3)),
            derivatives=derivatives,
            block_size=block_size,
        )
