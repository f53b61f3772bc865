"""Motion under the Sun, the planets, the Moon, Pluto and the massive asteroids."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.conversions import in_unit, julian_dates
from jorbit.dynamics import chebyshev
from jorbit.dynamics.blocks import Batch, Setting, default_block_size, trajectories
from jorbit.dynamics.dealing import deal
from jorbit.dynamics.forces import Forces, inverse_square
from jorbit.dynamics.integration import Paths
from jorbit.dynamics.stepping import Control
from jorbit.dynamics.variations import Directions
from jorbit.errors import InputError
from jorbit.records.forces import LAWS, PARAMETERS, TERMS, AnyLaw, Force, ForceModel, Law
from jorbit.runtime.arguments import as_floats, require_float64
from jorbit.runtime.compilation import is_traced

# Keeps Apophis within a few metres over 17 years. The forces left out move it by far more.
TOLERANCE = 1e-12

# With no `max_steps`, an orbit may take this many steps, and this many more for each day it covers. A deep
# encounter takes about fifty, and an orbit inside Venus's one in a week. So real orbits run for any span,
# while a trial orbit trapped round the Sun or a planet is soon stopped.
FREE_STEPS, STEPS_PER_DAY = 600, 1

_FIELDS = ("series", "control", "parameters", "terms", "law", "forces")


def _as_pytree(function: Callable | Law) -> Any:
    if isinstance(function, Law):
        return Law(*map(_number, function))
    return Partial(function) if [id(leaf) for leaf in jax.tree.leaves(function)] == [id(function)] else function


def _with_captured(converted: Callable, function: Callable, captured: list[Array], *arguments: Array) -> Array:
    return converted(function, *arguments, *captured)


def _opened(function: Callable, *examples: ArrayLike) -> Any:
    """Return a function as a pytree, among whose leaves are any traced values that it holds in a closure."""
    function = _as_pytree(function)
    converted, captured = jax.closure_convert(lambda inner, *arguments: inner(*arguments), function, *examples)
    return Partial(_with_captured, Partial(converted), function, captured) if captured else function


def _at_each_distance(law: Callable, r: Array) -> Array:
    return jnp.vectorize(law)(r)


def _checked_law(law: AnyLaw) -> Any:
    """Return a law as a pytree."""
    if isinstance(law, str):
        return _as_pytree(inverse_square if law == "inverse-square" else LAWS[law])
    if isinstance(law, Law):
        return _as_pytree(law)
    opened = _opened(law, np.float64(1))
    return Partial(_at_each_distance, opened) if getattr(opened, "func", None) is _with_captured else opened


def _checked_forces(forces: Sequence[Force]) -> tuple[Force, ...]:
    """Return a caller's forces as pytrees."""
    if callable(forces) or not all(map(callable, forces)):
        raise InputError("forces must be a list of functions force(jd_tdb, state).")
    examples = np.float64(de440.FIRST_JD), np.ones(6)
    opened = tuple(_opened(force, *examples) for force in forces)
    for force in opened:
        shape = jnp.shape(jax.eval_shape(force, *examples))
        if shape != (3,):
            raise InputError(f"A force must return an acceleration of shape (3,), but one returns {shape}.")
    return opened


def _number(value: Any) -> Any:
    return value.astype(float) if isinstance(value, jax.Array) else np.asarray(value, float)[()]


def _switches(model: ForceModel) -> dict[str, Any]:
    return {name: np.float64(name in model.terms) for name in TERMS}


def _fits(name: str, shape: tuple[int, ...], n: int, *core: int) -> None:
    if shape not in (core, (1, *core), (n, *core)):
        raise InputError(f"{name} must have the shape {(n, *core)} or one row, but has {shape}.")


@jax.tree_util.register_pytree_node_class
class Planets:
    """The dynamics of a massless body in DE440's solar system, between two TDB Julian dates.

    States are heliocentric, on the ecliptic of J2000, in au and au/day. This is a pytree: pass it to a compiled
    function as an argument, so that its table of coefficients is not built into the program.

    Args:
        start_jd, stop_jd: the span to load. It must hold the epoch and every time asked for.
        asteroids: whether the 16 massive asteroids pull. None of them pulls on itself, or on a clone of itself.
        nongravitational: A1, A2, A3 in au/day²: radial, transverse and normal.
        law: their dependence on distance: "inverse-square", "water-ice", a `Law`, or a function of r in au.
        delay: JPL's DT. The law is taken at the distance of this many days before.
        forces: functions from a Julian date and a state (6,) to an acceleration (3,) in au/day². Values
            that a force holds can be differentiated. In a `jax.tree_util.Partial` they change without a compilation.
        tolerance: the relative error allowed in one step.
        max_steps: the limit in each direction. By default it grows with the time covered.
        block_size: how many orbits share their steps; by default 64 on a CPU, and 8,192 elsewhere.
    """

    series: chebyshev.Series
    control: Control
    parameters: dict[str, Any]
    """A1, A2 and A3; and DT, if the law is delayed."""
    terms: dict[str, Any]
    law: Callable[[Array], Array]
    forces: tuple[Force, ...]
    block_size: int | None

    def __init__(
        self,
        start_jd: float,
        stop_jd: float,
        *,
        asteroids: bool = True,
        nongravitational: Sequence[ArrayLike] | np.ndarray | Array = (0.0, 0.0, 0.0),
        law: AnyLaw = "inverse-square",
        delay: ArrayLike = 0.0,
        forces: Sequence[Force] = (),
        tolerance: float = TOLERANCE,
        max_steps: int | None = None,
        block_size: int | None = None,
    ) -> None:
        require_float64()
        pushes = tuple(in_unit(value, "au/day2", "nongravitational") for value in nongravitational)
        model = ForceModel("planets", TERMS if asteroids else ("relativity",), pushes, law)
        if not 1e-16 <= tolerance <= 1e-3:
            raise InputError(f"tolerance must lie between 1e-16 and 1e-3, but is {tolerance}.")
        if max_steps is not None and not 1 <= max_steps < math.inf:
            raise InputError(f"max_steps must be a positive number, but is {max_steps}.")
        if block_size is not None and block_size < 1:
            raise InputError(f"block_size must be at least 1, but is {block_size}.")
        span = float(julian_dates(start_jd, "tdb", "start_jd")), float(julian_dates(stop_jd, "tdb", "stop_jd"))
        self.series, self.block_size = chebyshev.load(*sorted(span)), block_size
        limit = (FREE_STEPS, STEPS_PER_DAY) if max_steps is None else (max_steps, 0)
        self.control = Control(*map(_number, (tolerance, *limit)))
        parameters = dict(zip(PARAMETERS, pushes, strict=False))
        # A delay costs a two-body propagation in every force, so it is there only if asked for.
        if isinstance(delay := in_unit(delay, "day", "delay"), jax.Array) or np.any(delay):
            parameters["DT"] = delay
        self.parameters, self.terms = {name: _number(value) for name, value in parameters.items()}, _switches(model)
        self.law = _checked_law(law)
        self.forces = _checked_forces(forces)

    @classmethod
    def of(cls, model: ForceModel, start_jd: float, stop_jd: float, **options: Any) -> Self:
        """Return the dynamics that a `ForceModel` describes. `options` are the tolerance and the like."""
        forces = {"nongravitational": model.nongravitational, "law": model.law, "delay": model.delay}
        planets = cls(start_jd, stop_jd, forces=model.extra, **forces, **options)  # type: ignore[arg-type]
        planets.terms = _switches(model)
        return planets

    @property
    def force_model(self) -> ForceModel:
        """The forces, as tables and files keep them."""
        law: AnyLaw = self.law
        if isinstance(law, Law):
            law = Law(*map(float, law))
            law = next((name for name, known in LAWS.items() if known == law), law)
        elif isinstance(law, Partial) and law.func is inverse_square:
            law = "inverse-square"
        *pushes, delay = (float(self.parameters.get(name, 0)) for name in PARAMETERS)
        terms = tuple(name for name in TERMS if self.terms[name])
        return ForceModel("planets", terms, tuple(pushes), law, delay, self.forces)

    @property
    def mu(self) -> float:
        """The Sun's gravitational parameter, for osculating elements."""
        return GM_SUN

    def replace(self, **parameters: Any) -> Self:
        """Return a copy with other `forces`, or other values of A1, A2, A3 or DT.

        Each of those four is one number, or one for each orbit of a batch.
        """
        forces = _checked_forces(parameters.pop("forces")) if "forces" in parameters else self.forces
        if unknown := sorted(parameters.keys() - set(PARAMETERS)):
            raise InputError(f"Planets has no parameter {unknown[0]!r}. Choose from {', '.join(PARAMETERS)}, forces.")
        changed, planets = self.parameters.copy(), copy.copy(self)
        for name, value in parameters.items():
            changed[name] = _number(in_unit(value, "day" if name == "DT" else "au/day2", name))
        planets.parameters = changed
        planets.forces = forces
        return planets

    def with_span(self, start_jd: float, stop_jd: float) -> Self:
        """Return the same dynamics, loaded for another span of TDB Julian dates."""
        planets = copy.copy(self)
        planets.series = chebyshev.load(float(start_jd), float(stop_jd))
        return planets

    def tree_flatten(self) -> tuple[list[Any], int | None]:
        return [getattr(self, name) for name in _FIELDS], self.block_size

    @classmethod
    def tree_unflatten(cls, block_size: int | None, children: Sequence[Any]) -> Self:
        planets = object.__new__(cls)
        vars(planets).update(zip(_FIELDS, children, strict=True), block_size=block_size)
        return planets

    def __repr__(self) -> str:
        with contextlib.suppress(TypeError):  # traced, or with parameters for each orbit
            return f"Planets(JD {float(self.series.start)} to {float(self.series.stop)}, {self.force_model})"
        return "Planets(...)"

    def _require_loaded(self, epoch: ArrayLike, dt: ArrayLike) -> None:
        if is_traced((epoch, dt, self.series.start)) or not np.size(epoch) * np.size(dt):
            return
        steps = np.asarray(dt, float)
        dated = steps[de440.covers(steps)]
        if dated.size:  # no two dates of DE440 are so far apart
            raise InputError(
                f"dt is {dated[0]:.5f}, which looks like a Julian date, but it counts the days from the epoch. "
                "Give jd - epoch, or call planets.propagate(states, epochs, jd)."
            )
        epochs = np.asarray(epoch, float)
        require_loaded(self, epochs, (epochs[..., None] if epochs.ndim else epochs) + steps)

    def _setting(self) -> Setting:
        return Setting(self.series, self.control, Forces({}, self.law, self.forces, self.terms))

    def __call__(
        self, state: Float[ArrayLike, "*n 6"], epoch: Float[ArrayLike, "*#n"], dt: Float[ArrayLike, "..."]
    ) -> Float[Array, "... 6"]:
        """Return the states `dt` days from `epoch`, in any order and on either side of it.

        One state (6,) takes `dt` of any shape. A batch (n, 6) takes epochs () or (n,), and `dt` (m,) or (n, m), and
        gives (n, m, 6). Orbits share their steps, so a result can depend on its neighbours within the tolerance.

        Rows that are not reached are NaN, with zero derivatives; `propagate` says why. This works under `jit`, `vmap`
        and both modes of differentiation. The integration is in float64 whatever the type of the result.

        Raises:
            InputError: for a time outside the loaded span. One that is traced has no value to check, and gives NaN.
        """
        state, dt = as_floats(state, in_unit(dt, "day", "dt"))
        epoch = jnp.asarray(julian_dates(epoch, "tdb", "epoch"), float)
        if state.shape[-1:] != (6,):
            raise InputError(f"state must have the shape (6,) or (n, 6), but has {state.shape}.")
        lead = state.shape[:-1]
        times = dt.shape if not lead else dt.shape[-1:]

        def rows(name: str, x: Array, *core: int) -> Array:
            given = x.shape[: x.ndim - len(core)]
            if len(given) > len(lead) or any(a not in (1, b) for a, b in zip(given[::-1], lead[::-1], strict=False)):
                raise InputError(f"{name} has the shape {x.shape}, which does not suit the states' {state.shape}.")
            full = x if math.prod(given) == 1 else jnp.broadcast_to(x, lead + core)
            return full.astype(float).reshape(math.prod(full.shape[: full.ndim - len(core)]), *core)

        steps = dt.reshape(*dt.shape[: dt.ndim - len(times)], math.prod(times))
        parameters = {name: rows(name, jnp.asarray(value)) for name, value in self.parameters.items()}
        batch = Batch(rows("state", state, 6), rows("epoch", epoch), rows("dt", steps, steps.shape[-1]), parameters)
        self._require_loaded(epoch, dt)
        if not state.size * dt.size:
            return jnp.zeros((*lead, *times, 6), state.dtype)
        states = trajectories(self.block_size or default_block_size(), self._setting(), batch)
        return states.reshape(*lead, *times, 6).astype(state.dtype)

    def propagate(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        nongravitational: Float[ArrayLike, "#n 3"] | None = None,
        block_size: int | None = None,
    ) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
        """Return the states of many orbits at the Julian dates `times`, and a `Status` for each orbit.

        This is called from the host with concrete arrays, and uses every core and device. `nongravitational`
        gives each orbit its own A1, A2, A3; NaN means zero.
        """
        paths = self.paths(states, epochs, times, nongravitational=nongravitational, block_size=block_size)
        return np.asarray(paths.states), np.asarray(paths.status)

    def paths(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        nongravitational: Float[ArrayLike, "#n 3"] | None = None,
        derivatives: int = 0,
        block_size: int | None = None,
    ) -> Paths:
        """Do what `propagate` does, and also return how far each orbit got, and a Jacobian.

        Its `derivatives` columns are none, the initial state (6), that and A1, A2, A3 (9), or DT too (10).
        """
        require_float64()
        start = np.asarray(as_floats(states)[0] if hasattr(states, "unit") else states, float)
        epoch = np.asarray(julian_dates(epochs, "tdb", "epochs"), float)
        dates = np.atleast_2d(np.asarray(julian_dates(times, "tdb", "times"), float))
        if start.ndim != 2 or start.shape[1] != 6:
            raise InputError(f"states must have the shape (n, 6), but has {start.shape}.")
        if derivatives not in (0, 6, 9, 10) or (block_size is not None and block_size < 1):
            raise InputError("derivatives must be 0, 6, 9 or 10, and block_size at least 1.")
        n, parameters = len(start), ({"DT": np.float64(0)} if derivatives == 10 else {}) | self.parameters
        _fits("epochs", epoch.shape, n)
        _fits("times", dates.shape, n, dates.shape[-1])
        if nongravitational is not None:
            push = np.asarray(in_unit(nongravitational, "au/day2", "nongravitational"), float)
            _fits("nongravitational", push.shape, n, 3)
            parameters |= dict(zip(PARAMETERS, np.where(np.isnan(push), 0.0, push).T, strict=False))
        for name, value in parameters.items():
            _fits(name, np.shape(value), n)
        # Most fits have no outgassing, and its derivatives are a good part of their program.
        if derivatives == 6 and not any(np.any(value) for value in parameters.values()):
            parameters = {}
        # Orbits that share their epoch and times also share the places of the Sun, from which they are measured.
        epoch = epoch.ravel()
        epoch = epoch[:1] if len(dates) == 1 and (epoch == epoch[:1]).all() else np.broadcast_to(epoch, n)
        own = {name: np.broadcast_to(value, n) for name, value in parameters.items()}
        directions = Directions(PARAMETERS[: derivatives - 6]) if derivatives else None
        batch = Batch(start, epoch, dates - epoch[:, None], own)  # type: ignore[arg-type]
        return deal(self._setting(), batch, directions, block_size or self.block_size or default_block_size())


def require_loaded(planets: Planets, *dates: ArrayLike) -> None:
    """Refuse finite TDB Julian dates outside the span that the planets were loaded for, unless they are traced."""
    if is_traced((dates, planets.series.start)):
        return
    start = float(planets.series.start)
    stop = float(planets.series.stop)
    jd = np.concatenate([np.asarray(part, float).ravel() for part in dates])
    jd = jd[np.isfinite(jd)]
    outside = jd[(jd < start) | (jd > stop)]
    if outside.size:
        de440.require_covered(outside)
        span = f"{math.floor(jd.min())}, {math.ceil(jd.max())}"
        raise InputError(
            f"JD {outside[0]:.5f} is outside the span that these planets were loaded for, JD {start} to {stop}. "
            f"For the same forces over these dates, use jorbit.Planets.of(planets.force_model, {span})."
        )
