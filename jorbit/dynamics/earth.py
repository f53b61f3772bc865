"""Motion about the Earth."""

import contextlib
import copy
import numbers
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jorbit import de440
from jorbit.clock import Clock, ExactDates, exact_dates
from jorbit.constants import GM_EARTH, J2000
from jorbit.conversions import in_unit, is_date, is_plain
from jorbit.dynamics.geospace import environment
from jorbit.dynamics.geospace.system import Geospace
from jorbit.dynamics.integrator import arguments
from jorbit.dynamics.integrator.arguments import as_number
from jorbit.dynamics.integrator.batch import default_block_size, shaped_trajectories
from jorbit.dynamics.integrator.block import Paths
from jorbit.dynamics.integrator.host import integrate_from_host
from jorbit.dynamics.integrator.system import Control, Forces, Setting
from jorbit.dynamics.integrator.variations import Columns
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.records.forces import (
    DEFAULT_DEGREE,
    EARTH_PARAMETERS,
    EARTH_TERMS,
    HIGHEST_DEGREE,
    Force,
    ForceModel,
)
from jorbit.runtime.arguments import as_floats, require_float64
from jorbit.runtime.compilation import is_traced

# Keeps a low orbit within a few millimetres for a week. The forces left out move it by far more.
TOLERANCE = 1e-11
# With no `max_steps`, an orbit may take FREE_STEPS, and STEPS_PER_DAY more for each day that it
# covers. The lowest orbits take under 2,000 a day at degree 70.
FREE_STEPS = 600
STEPS_PER_DAY = 5000

_PYTREE_FIELDS = ("clock", "environment", "control", "parameters", "terms", "forces")


def _checked_degree(degree: object) -> int:
    is_whole = isinstance(degree, numbers.Integral) and not isinstance(degree, bool)
    if not is_whole or not 0 <= degree <= HIGHEST_DEGREE:  # type: ignore[operator]
        raise InputError(
            f"degree must be a whole number from 0 to {HIGHEST_DEGREE}, but is {degree!r}."
        )
    return int(degree)  # type: ignore[call-overload]


def _checked_parameter(name: str, value: ArrayLike) -> Array:
    strength = as_number(in_unit(value, "m2/kg", name))
    if strength.ndim == 0 and not is_traced(strength) and not np.isfinite(strength):
        raise InputError(f"{name} must be a finite number of m²/kg, but is {strength}.")
    return strength


def _checked_forces(forces: Sequence[Force]) -> tuple[Force, ...]:
    return arguments.checked_forces(forces, "seconds", 0.0)


def _later(force: Force, shift: Array, seconds: Array, state: Array) -> Array:
    return force(seconds + shift, state)


def _shifted(forces: Sequence[Force], clock: Clock, sign: int) -> tuple[Force, ...]:
    """Convert forces from seconds since J2000 to a clock's seconds (sign 1), or back (sign -1)."""
    if not forces:
        return ()
    shift = -sign * clock.seconds(ExactDates.of(J2000, 0.0, "tt"))
    return tuple(jax.tree_util.Partial(_later, force, shift) for force in forces)


def _one_date(value: Any, name: str) -> Clock:
    dates = exact_dates(value, name)
    if dates.jd.size != 1:
        raise InputError(f"{name} must be one date, but has the shape {dates.jd.shape}.")
    de440.require_covered(dates.jd)
    return Clock(dates.jd.item(), dates.remainder.item())


def _checked_plain_states(states: Any) -> Any:
    if not is_plain(states):
        raise InputError("The states must be plain numbers, in km and km/s.")
    return states


@pickle_as("Earth")
@jax.tree_util.register_pytree_node_class
class Earth:
    """The dynamics of a satellite of the Earth, between two dates.

    States are in the GCRF, in km and km/s. Times are on this object's clock, which counts seconds
    of TT from `start`. The forces are EGM96's gravity field, the Sun and the Moon, and those below.
    This is a pytree. Pass it to a compiled function as an argument.

    Args:
        start, stop: the span to load, as TDB Julian dates, text such as "2024-01-31T18:30 UTC",
            datetimes or astropy times. It must hold the epochs and every time asked for.
        degree: the highest degree and order of the gravity field, up to 70.
        drag: Cd·A/m in m²/kg, for all orbits or for each.
        radiation: Cr·A/m in m²/kg, for all orbits or for each.
        tides: whether the solid Earth's tide attracts.
        relativity: whether the Earth's Schwarzschild term acts.
        forces: functions from the seconds on the clock and a state (6,) to an acceleration (3,) in
            km/s². Values that a force holds can be differentiated.
        tolerance: the relative error allowed in one step.
        max_steps: the limit in each direction. By default it grows with the time covered.
        block_size: how many orbits share their steps; by default 64 on a CPU, and thousands
            elsewhere.
    """

    clock: Clock
    environment: environment.Environment
    control: Control
    parameters: dict[str, ArrayLike]
    """`drag` and `radiation`."""
    terms: dict[str, Array]
    """1 or 0 for the tide, and for relativity."""
    forces: tuple[Force, ...]
    degree: int
    block_size: int | None

    def __init__(
        self,
        start: Any,
        stop: Any,
        degree: int = DEFAULT_DEGREE,
        drag: ArrayLike = 0.0,
        radiation: ArrayLike = 0.0,
        tides: bool = True,
        relativity: bool = True,
        forces: Sequence[Force] = (),
        *,
        tolerance: float = TOLERANCE,
        max_steps: int | None = None,
        block_size: int | None = None,
    ) -> None:
        require_float64()
        self.degree = _checked_degree(degree)
        self.control = arguments.checked_control(tolerance, max_steps, (FREE_STEPS, STEPS_PER_DAY))
        arguments.check_block_size(block_size)
        self.block_size = block_size
        self.parameters = {
            "drag": _checked_parameter("drag", drag),
            "radiation": _checked_parameter("radiation", radiation),
        }
        self.terms = {"tides": as_number(bool(tides)), "relativity": as_number(bool(relativity))}
        self.forces = _checked_forces(forces)
        self.clock = _one_date(start, "start")
        last = float(self.clock.seconds(_one_date(stop, "stop").origin))
        self.environment = environment.load(self.clock, min(last, 0.0), max(last, 0.0))

    @classmethod
    def of(cls, model: ForceModel, start: Any, stop: Any, **options: float) -> Self:
        """Return the dynamics that a `ForceModel` describes. `options` go to `Earth`.

        Its `extra` forces are given seconds of TT from J2000, whatever `start` is.
        """
        if model.dynamics != "earth":
            raise InputError(f"These forces are for {model.dynamics!r}, and not for the Earth.")
        switches = {name: name in model.terms for name in EARTH_TERMS}
        earth = cls(
            start,
            stop,
            model.degree,
            model.drag,
            model.radiation,
            forces=model.extra,
            **switches,
            **options,  # type: ignore[arg-type]
        )
        earth.forces = _shifted(earth.forces, earth.clock, 1)
        return earth

    @property
    def force_model(self) -> ForceModel:
        """The forces, as tables and files keep them. Its `extra` ones count seconds from J2000."""
        drag, radiation = (float(self.parameters[name]) for name in EARTH_PARAMETERS)  # type: ignore[arg-type]
        terms = tuple(name for name in EARTH_TERMS if self.terms[name])
        extra = _shifted(self.forces, self.clock, -1)
        return ForceModel(
            "earth", terms, extra=extra, degree=self.degree, drag=drag, radiation=radiation
        )

    @property
    def mu(self) -> float:
        """The Earth's gravitational parameter, for osculating elements."""
        return GM_EARTH

    def seconds(self, dates: Any) -> Float[np.ndarray, "..."]:
        """Return what the clock reads at some dates, which may be of any kind that `start` may.

        Text, datetimes and astropy times keep all their digits. A Julian date holds only 40 µs.
        """
        return self.clock.seconds(exact_dates(dates, "dates"))[()]

    def replace(self, **parameters: ArrayLike | Sequence[Force]) -> Self:
        """Return a copy with other `forces`, or another `drag` or `radiation`."""
        earth = copy.copy(self)
        earth.parameters = dict(self.parameters)
        for name, value in parameters.items():
            if name == "forces":
                earth.forces = _checked_forces(value)  # type: ignore[arg-type]
            elif name in EARTH_PARAMETERS:
                earth.parameters[name] = _checked_parameter(name, value)  # type: ignore[arg-type]
            else:
                choices = ", ".join([*EARTH_PARAMETERS, "forces"])
                raise InputError(f"Earth has no parameter {name!r}. Choose from {choices}.")
        return earth

    def tree_flatten(self) -> tuple[list[object], tuple[int, int | None]]:
        return [getattr(self, name) for name in _PYTREE_FIELDS], (self.degree, self.block_size)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, int | None], children: Sequence[object]) -> Self:
        earth = object.__new__(cls)
        vars(earth).update(zip(_PYTREE_FIELDS, children, strict=True))
        earth.degree, earth.block_size = static
        return earth

    def __repr__(self) -> str:
        with contextlib.suppress(TypeError):  # traced, or with parameters for each orbit
            (start,) = self.clock.origin.as_text("utc", 3)
            return f"Earth(from {start} UTC, {self.force_model})"
        return "Earth(...)"

    def _on_clock(self, times: Any, name: str) -> Any:
        """Return seconds untouched, and dates or durations as seconds."""
        if not is_plain(times) and is_date(times):
            return self.clock.seconds(exact_dates(times, name))
        return in_unit(times, "s", name)

    def _check_times(self, epoch: ArrayLike, dt: ArrayLike) -> None:
        if is_traced((epoch, dt, self.environment.start)):
            return
        epochs = np.asarray(epoch, float)
        times = (epochs[..., None] if epochs.ndim else epochs) + np.asarray(dt, float)
        seconds = np.concatenate([epochs.ravel(), times.ravel()])
        start = float(self.environment.start)
        stop = float(self.environment.stop)
        outside = seconds[np.isfinite(seconds) & ((seconds < start) | (seconds > stop))]
        if outside.size:
            raise InputError(
                f"The time {outside[0]:.10g} s is outside the span that this Earth was loaded for, "
                f"{start:.0f} to {stop:.0f} s. Load a wider span. If that is a Julian date, give "
                "earth.seconds(date)."
            )

    def _setting(self) -> Setting:
        forces = Forces({}, None, self.forces, self.terms)
        return Setting(Geospace(self.environment, self.degree), self.control, forces)

    def _acting_parameters(self) -> dict[str, ArrayLike]:
        """Return the parameters without those known to be zero, whose forces then cost nothing."""
        return {
            name: value
            for name, value in self.parameters.items()
            if is_traced(value) or np.ndim(value) or np.any(value)
        }

    def __call__(
        self,
        state: Float[ArrayLike, "*n 6"],
        t: Float[ArrayLike, "*#n"],
        dt: Float[ArrayLike, "..."],
    ) -> Float[Array, "... 6"]:
        """Return the states `dt` seconds from the time `t`, in any order and on either side of it.

        One state (6,) takes `dt` of any shape. A batch (n, 6) takes `t` () or (n,), and `dt` (m,)
        or (n, m), and gives (n, m, 6). Orbits share their steps, so a result can depend on its
        neighbours within the tolerance.

        Rows that are not reached are NaN, with zero derivatives; `propagate` says why. This works
        under `jit`, `vmap` and both modes of differentiation.

        Raises:
            InputError: for a time outside the loaded span. One that is traced gives NaN instead.
        """
        state, dt = as_floats(_checked_plain_states(state), in_unit(dt, "s", "dt"))
        epoch = jnp.asarray(self._on_clock(t, "t"), float)
        batch, shape = arguments.traced_batch(state, epoch, dt, self._acting_parameters())
        self._check_times(epoch, dt)
        states = shaped_trajectories(self.block_size, self._setting(), batch, shape)
        return states.astype(state.dtype)

    def propagate(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        block_size: int | None = None,
    ) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
        """Return the states of many orbits at `times` on the clock, and a `Status` for each.

        This is called from the host with concrete arrays, and uses every core and device. A path
        that comes down to 100 km, or hits the Moon, ends there with the status `IMPACT`.
        """
        paths = self.paths(states, epochs, times, block_size=block_size)
        return np.asarray(paths.states), np.asarray(paths.status)

    def paths(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        derivatives: int = 0,
        block_size: int | None = None,
    ) -> Paths:
        """Do what `propagate` does, and also return how far each orbit got, and a Jacobian.

        Args:
            derivatives: the Jacobian's columns: none (0), the initial state (6), or that and
                `drag` and `radiation` (8).
        """
        require_float64()
        if derivatives not in (0, 6, 8):
            raise InputError(f"derivatives must be 0, 6 or 8, but is {derivatives}.")
        arguments.check_block_size(block_size)
        batch = arguments.host_batch(
            np.asarray(_checked_plain_states(states), float),
            np.asarray(self._on_clock(epochs, "epochs"), float),
            np.asarray(self._on_clock(times, "times"), float),
            self.parameters if derivatives > 6 else self._acting_parameters(),
        )
        columns = Columns(EARTH_PARAMETERS[: derivatives - 6]) if derivatives else None
        width = block_size or self.block_size or default_block_size()
        return integrate_from_host(self._setting(), batch, columns, width)
