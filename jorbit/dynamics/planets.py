"""Motion under the Sun, the planets, the Moon, Pluto and the massive asteroids."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int

from jorbit import de440
from jorbit.constants import GM_SUN
from jorbit.conversions import in_unit, julian_dates
from jorbit.dynamics.integrator import arguments
from jorbit.dynamics.integrator.arguments import as_number
from jorbit.dynamics.integrator.batch import block_size_for, shaped_trajectories
from jorbit.dynamics.integrator.block import Paths
from jorbit.dynamics.integrator.host import PieceReader, Result, integrate_from_host, read_pieces
from jorbit.dynamics.integrator.system import Control, Forces, Setting
from jorbit.dynamics.integrator.variations import Columns
from jorbit.dynamics.solar_system import chebyshev
from jorbit.dynamics.solar_system.forces import inverse_square
from jorbit.dynamics.solar_system.system import SolarSystem
from jorbit.errors import InputError
from jorbit.pickles import pickle_as
from jorbit.records.forces import LAWS, PARAMETERS, TERMS, AnyLaw, Force, ForceModel, Law
from jorbit.runtime.arguments import as_floats, require_float64
from jorbit.runtime.compilation import is_traced

# Keeps Apophis within a few metres over 17 years. The forces left out move it by far more.
TOLERANCE = 1e-12

# With no `max_steps`, an orbit may take the first number of steps, and the second more for each
# day that it covers. A deep encounter takes about fifty, and an orbit inside Venus's one in a week.
# So real orbits run for any span, while a trial orbit trapped round the Sun is soon stopped.
FREE_STEPS = 600
STEPS_PER_DAY = 1

_PYTREE_FIELDS = ("series", "control", "parameters", "terms", "law", "forces")
_ACCELERATIONS = PARAMETERS[:3]


def _at_each_distance(law: Callable[[Array], Array], r: Array) -> Array:
    return jnp.vectorize(law)(r)


def _checked_law(law: AnyLaw) -> Callable[[Array], Array]:
    """Return a law of outgassing as a pytree."""
    if isinstance(law, str):
        if law == "inverse-square":
            return Partial(inverse_square)
        law = LAWS[law]
    if isinstance(law, Law):
        return Law._make(map(as_number, law))  # type: ignore[return-value]
    function = arguments.function_as_pytree(law)
    opened = arguments.with_closure_opened(function, np.float64(1))
    return function if opened is None else Partial(_at_each_distance, opened)


def _checked_forces(forces: Sequence[Force]) -> tuple[Force, ...]:
    return arguments.checked_forces(forces, "jd_tdb", de440.FIRST_JD)


def _switches(model: ForceModel) -> dict[str, Array]:
    return {name: as_number(name in model.terms) for name in TERMS}


@pickle_as("Planets")
@jax.tree_util.register_pytree_node_class
class Planets:
    """The dynamics of a massless body in DE440's solar system, between two TDB Julian dates.

    States are heliocentric, on the ecliptic of J2000, in au and au/day. This is a pytree. Pass it
    to a compiled function as an argument, so that its table is not built into the program.

    Args:
        start_jd, stop_jd: the span to load. It must hold the epoch and every time asked for.
        asteroids: whether the 16 massive asteroids attract. None of them attracts itself.
        nongravitational: A1, A2, A3 in au/day²: radial, transverse and normal.
        law: their dependence on distance: "inverse-square", "water-ice", a `Law`, or a function of
            r in au.
        delay: JPL's DT. The law is taken at the distance of this many days before.
        forces: functions from a Julian date and a state (6,) to an acceleration (3,) in au/day².
            Values that a force holds can be differentiated. In a `jax.tree_util.Partial` they
            also change without a compilation.
        tolerance: the relative error allowed in one step.
        max_steps: the limit in each direction. By default it grows with the time covered.
        block_size: how many orbits share their steps; by default 64 or 128 on a CPU, and thousands
            elsewhere.
    """

    series: chebyshev.Series
    control: Control
    parameters: dict[str, ArrayLike]
    """A1, A2 and A3; and DT, if the law is delayed."""
    terms: dict[str, Array]
    """1 or 0 for the asteroids, and for the planets' relativity."""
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
        constants = tuple(in_unit(x, "au/day2", "nongravitational") for x in nongravitational)
        model = ForceModel("planets", TERMS if asteroids else ("relativity",), constants, law)
        self.control = arguments.checked_control(tolerance, max_steps, (FREE_STEPS, STEPS_PER_DAY))
        arguments.check_block_size(block_size)
        self.block_size = block_size
        start = float(julian_dates(start_jd, "tdb", "start_jd"))
        stop = float(julian_dates(stop_jd, "tdb", "stop_jd"))
        self.series = chebyshev.load(*sorted([start, stop]))

        self.parameters = dict(zip(_ACCELERATIONS, map(as_number, constants), strict=False))
        # A delay costs a two-body propagation in every force, so it is there only if asked for.
        delay = in_unit(delay, "day", "delay")
        if isinstance(delay, jax.Array) or np.any(delay):
            self.parameters["DT"] = as_number(delay)
        self.terms = _switches(model)
        self.law = _checked_law(law)
        self.forces = _checked_forces(forces)

    @classmethod
    def of(cls, model: ForceModel, start_jd: float, stop_jd: float, **options: float) -> Self:
        """Return the dynamics that a `ForceModel` describes. `options` are such as `tolerance`."""
        planets = cls(
            start_jd,
            stop_jd,
            nongravitational=model.nongravitational,
            law=model.law,
            delay=model.delay,
            forces=model.extra,
            **options,  # type: ignore[arg-type]
        )
        planets.terms = _switches(model)
        return planets

    @property
    def force_model(self) -> ForceModel:
        """The forces, as tables and files keep them."""
        law: AnyLaw = self.law
        if isinstance(law, Law):
            law = Law._make(map(float, law))
            law = next((name for name, known in LAWS.items() if known == law), law)
        elif isinstance(law, Partial) and law.func is inverse_square:
            law = "inverse-square"
        *constants, delay = (float(self.parameters.get(name, 0)) for name in PARAMETERS)  # type: ignore[arg-type]
        terms = tuple(name for name in TERMS if self.terms[name])
        return ForceModel("planets", terms, tuple(constants), law, delay, self.forces)

    @property
    def mu(self) -> float:
        """The Sun's gravitational parameter, for osculating elements."""
        return GM_SUN

    def replace(self, **parameters: ArrayLike | Sequence[Force]) -> Self:
        """Return a copy with other `forces`, or other values of A1, A2, A3 or DT.

        Each of those four is one number, or one for each orbit of a batch.
        """
        planets = copy.copy(self)
        planets.parameters = dict(self.parameters)
        for name, value in parameters.items():
            if name == "forces":
                planets.forces = _checked_forces(value)  # type: ignore[arg-type]
            elif name in PARAMETERS:
                unit = "day" if name == "DT" else "au/day2"
                planets.parameters[name] = as_number(in_unit(value, unit, name))
            else:
                choices = ", ".join([*PARAMETERS, "forces"])
                raise InputError(f"Planets has no parameter {name!r}. Choose from {choices}.")
        return planets

    def with_span(self, start_jd: float, stop_jd: float) -> Self:
        """Return the same dynamics, loaded for another span of TDB Julian dates."""
        planets = copy.copy(self)
        planets.series = chebyshev.load(float(start_jd), float(stop_jd))
        return planets

    def tree_flatten(self) -> tuple[list[object], int | None]:
        return [getattr(self, name) for name in _PYTREE_FIELDS], self.block_size

    @classmethod
    def tree_unflatten(cls, block_size: int | None, children: Sequence[object]) -> Self:
        planets = object.__new__(cls)
        vars(planets).update(zip(_PYTREE_FIELDS, children, strict=True), block_size=block_size)
        return planets

    def __repr__(self) -> str:
        with contextlib.suppress(TypeError):  # traced, or with parameters for each orbit
            span = f"JD {float(self.series.start)} to {float(self.series.stop)}"
            return f"Planets({span}, {self.force_model})"
        return "Planets(...)"

    def _check_times(self, epoch: ArrayLike, dt: ArrayLike) -> None:
        if is_traced((epoch, dt, self.series.start)) or not np.size(epoch) * np.size(dt):
            return
        days = np.asarray(dt, float)
        dated = days[de440.covers(days)]
        if dated.size:  # no two dates of DE440 are so far apart
            raise InputError(
                f"dt is {dated[0]:.5f}, which looks like a Julian date, but it counts the days "
                "from the epoch. Give jd - epoch, or call planets.propagate(states, epochs, jd)."
            )
        epochs = np.asarray(epoch, float)
        starts = epochs[..., None] if epochs.ndim else epochs
        require_loaded(self, epochs, starts + days)

    def _setting(self) -> Setting:
        forces = Forces({}, self.law, self.forces, self.terms)
        return Setting(SolarSystem(self.series), self.control, forces)

    def __call__(
        self,
        state: Float[ArrayLike, "*n 6"],
        epoch: Float[ArrayLike, "*#n"],
        dt: Float[ArrayLike, "..."],
    ) -> Float[Array, "... 6"]:
        """Return the states `dt` days from `epoch`, in any order and on either side of it.

        One state (6,) takes `dt` of any shape. A batch (n, 6) takes epochs () or (n,), and `dt`
        (m,) or (n, m), and gives (n, m, 6). Orbits share their steps, so a result can depend on its
        neighbours within the tolerance.

        Rows that are not reached are NaN, with zero derivatives; `propagate` says why. This works
        under `jit`, `vmap` and both modes of differentiation. The integration is in float64
        whatever the type of the result.

        Raises:
            InputError: for a time outside the loaded span. One that is traced gives NaN instead.
        """
        state, dt = as_floats(state, in_unit(dt, "day", "dt"))
        epoch = jnp.asarray(julian_dates(epoch, "tdb", "epoch"), float)
        batch, shape = arguments.traced_batch(state, epoch, dt, self.parameters)
        self._check_times(epoch, dt)
        states = shaped_trajectories(self.block_size, self._setting(), batch, shape)
        return states.astype(state.dtype)

    def propagate(
        self,
        states: Float[ArrayLike, "n 6"],
        epochs: Float[ArrayLike, "#n"],
        times: Float[ArrayLike, "*#n m"],
        *,
        nongravitational: Float[ArrayLike, "#n 3"] | None = None,
        block_size: int | None = None,
    ) -> tuple[Float[np.ndarray, "n m 6"], Int[np.ndarray, " n"]]:
        """Return the states of many orbits at the Julian dates `times`, and a `Status` for each.

        This is called from the host with concrete arrays, and uses every core and device.
        `nongravitational` gives each orbit its own A1, A2, A3; NaN means zero.
        """
        paths = self.paths(
            states, epochs, times, nongravitational=nongravitational, block_size=block_size
        )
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

        Args:
            derivatives: the Jacobian's columns: none (0), the initial state (6), that and A1, A2
                and A3 (9), or DT too (10).
        """
        require_float64()
        if derivatives not in (0, 6, 9, 10):
            raise InputError(f"derivatives must be 0, 6, 9 or 10, but is {derivatives}.")
        arguments.check_block_size(block_size)
        states = np.asarray(as_floats(states)[0] if hasattr(states, "unit") else states, float)
        batch = arguments.host_batch(
            states,
            np.asarray(julian_dates(epochs, "tdb", "epochs"), float),
            np.asarray(julian_dates(times, "tdb", "times"), float),
            self._parameters_of_paths(len(np.atleast_2d(states)), nongravitational, derivatives),
        )
        columns = Columns(PARAMETERS[: derivatives - 6]) if derivatives else None
        width = block_size or self.block_size or block_size_for(len(states), columns)
        return integrate_from_host(self._setting(), batch, columns, width)

    def _parameters_of_paths(
        self, count: int, nongravitational: ArrayLike | None, derivatives: int
    ) -> dict[str, ArrayLike]:
        """Return the parameters that an integration needs, with the caller's in place of ours."""
        parameters = dict(self.parameters)
        if derivatives == 6 + len(PARAMETERS):
            parameters.setdefault("DT", np.float64(0))
        if nongravitational is not None:
            own = np.asarray(in_unit(nongravitational, "au/day2", "nongravitational"), float)
            arguments.check_rows("nongravitational", own.shape, count, 3)
            parameters.update(zip(_ACCELERATIONS, np.where(np.isnan(own), 0.0, own).T, strict=True))
        # Most orbits have no outgassing, and it is a good part of their program.
        if derivatives <= 6 and not any(np.any(value) for value in parameters.values()):
            return {}
        return parameters


def read_paths(
    planets: Planets,
    states: Float[np.ndarray, "n 6"],
    epoch: float,
    times: Float[np.ndarray, " m"],
    read: PieceReader[Result],
) -> list[Result]:
    """Return what `read` makes of each piece of `Planets.paths`, while it is on its device."""
    batch = arguments.host_batch(states, np.array([epoch]), times, planets.parameters)
    width = planets.block_size or block_size_for(len(states), None)
    return read_pieces(planets._setting(), batch, None, width, read)


def require_loaded(planets: Planets, *dates: ArrayLike) -> None:
    """Refuse finite TDB Julian dates outside the planets' span, unless they are traced."""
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
            f"JD {outside[0]:.5f} is outside the span that these planets were loaded for, "
            f"JD {start} to {stop}. For the same forces over these dates, use "
            f"jorbit.Planets.of(planets.force_model, {span})."
        )
