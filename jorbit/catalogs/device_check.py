"""The heaviest jobs, run on a device and on the CPU, to compare their results and their times."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorbit.conics.elements import Cometary
from jorbit.conics.propagation import propagate
from jorbit.constants import GM_SUN
from jorbit.dynamics.integrator.batch import ACCELERATOR_BLOCK
from jorbit.dynamics.planets import Planets
from jorbit.errors import InputError
from jorbit.fitting.positions.fit import fit_positions
from jorbit.runtime.arguments import require_float64
from jorbit.sky.astrometry import observe
from jorbit.sky.observers import observer

DEFAULT_ORBITS = ACCELERATOR_BLOCK  # fewer would leave a GPU partly idle
_EPOCH = 2460000.5
_DAYS = np.linspace(-180, 180, 20)
_SIGMA = 1e-6  # au, of the simulated positions
_REPEATS = 3

States = Float[np.ndarray, "n 6"]
Work = Callable[[], Array]
"""A job with its inputs made. Its result has a vector on the last axis, and rows for each orbit."""


class Comparison(NamedTuple):
    """How one job went on a device, beside the CPU."""

    job: str
    difference: float
    """The largest distance between the two results of a row, over the size of the CPU's."""
    tolerance: float
    seconds: float
    cpu_seconds: float

    @property
    def agrees(self) -> bool:
        """Whether the difference is within the tolerance. A NaN in either result is not."""
        return self.difference <= self.tolerance

    @property
    def speedup(self) -> float:
        """How many times faster the device is than the CPU."""
        return self.cpu_seconds / self.seconds


def _simulated_states(count: int) -> States:
    """Return ellipses, and some hyperbolas, whose perihelia lie between Mars and Jupiter."""
    random = np.random.default_rng(0)
    elements = Cometary(
        q=random.uniform(1.8, 3.2, count),
        e=np.where(np.arange(count) % 8, random.uniform(0, 0.5, count), 1.2),
        i=random.uniform(0, 0.5, count),
        node=random.uniform(0, 2 * math.pi, count),
        peri=random.uniform(0, 2 * math.pi, count),
        tp=_EPOCH + random.uniform(-200, 200, count),
    )
    return np.asarray(elements.to_state(_EPOCH, GM_SUN))


def _planets() -> Planets:
    return Planets(_EPOCH + _DAYS[0], _EPOCH + _DAYS[-1])


def _conics(states: States) -> Work:
    grid = jax.device_put(states[:, None])
    return lambda: propagate(grid, _DAYS, GM_SUN)


def _sky(states: States) -> Work:
    where = observer("500", _EPOCH + _DAYS)
    on_device = jax.device_put(states)

    @jax.jit
    def directions(states: Array) -> Array:
        ra, dec = observe(states, _EPOCH, where)
        # Right ascension itself jumps at 2π.
        return jnp.stack([jnp.cos(ra), jnp.sin(ra), dec], -1)

    return lambda: directions(on_device)


def _paths(states: States) -> Work:
    planets = _planets()
    return lambda: planets.propagate(states, _EPOCH, _EPOCH + _DAYS)[0]  # type: ignore[return-value]


def _gradient(states: States) -> Work:
    planets = _planets()
    on_device = jax.device_put(states)

    @jax.jit
    @jax.grad
    def gradient(states: Array, planets: Planets) -> Array:
        return (planets(states, _EPOCH, _DAYS) ** 2).sum()

    return lambda: gradient(on_device, planets)


def _fits(states: States) -> Work:
    exact = np.asarray(propagate(states[:, None], _DAYS, GM_SUN))[..., :3]
    positions = jax.device_put(np.random.default_rng(1).normal(exact, _SIGMA))
    return lambda: fit_positions(_DAYS, positions, GM_SUN, sigma=_SIGMA, epoch=0.0).state


class _Job(NamedTuple):
    prepare: Callable[[States], Work]
    tolerance: float


# Devices round differently. They also group orbits into other blocks, and so take other steps, and
# may stop a fit a step apart. Each tolerance allows for that, and is finer than float32's 6e-8.
JOBS = {
    "propagate": _Job(_conics, 1e-12),
    "observe": _Job(_sky, 1e-12),
    "planets": _Job(_paths, 1e-10),
    "gradient": _Job(_gradient, 2e-8),
    "fit": _Job(_fits, 1e-8),
}


def find_device(name: str | None = None) -> jax.Device:
    """Return the local device of a name such as "gpu" or "gpu:1"; by default, JAX's default."""
    if name is None:
        return next(iter(jax.device_put(0).devices()))
    platform, colon, index = name.partition(":")
    try:
        devices = jax.local_devices(backend=platform) if platform else []
    except RuntimeError:
        devices = []
    numbered = {str(number): device for number, device in enumerate(devices)}
    found = numbered.get(index if colon else "0")
    if found is None:
        known = [f"{device.platform}:{k}" for k, device in enumerate(jax.local_devices())]
        raise InputError(
            f"JAX finds no device {name!r}. It has {', '.join(known)}. "
            "An NVIDIA GPU needs the `cuda` or `cuda12` extra."
        )
    return found


def _run(job: _Job, states: States, device: jax.Device) -> tuple[np.ndarray, float]:
    """Return a job's result on a device, and its shortest time in seconds once it is compiled."""
    with jax.default_device(device):
        work = job.prepare(states)
        result = np.asarray(work())
        times = []
        for _ in range(_REPEATS):
            start = time.perf_counter()
            jax.block_until_ready(work())
            times.append(time.perf_counter() - start)
    return result, min(times)


def check_device(
    device: jax.Device | str | None = None,
    *,
    orbits: int = DEFAULT_ORBITS,
    jobs: Sequence[str] = tuple(JOBS),
) -> list[Comparison]:
    """Run the heaviest jobs on a device and on the CPU, and compare their results and times.

    The orbits are simulated, and each is wanted at 20 times. Compilation is not timed. Each
    comparison has `job`, `agrees`, `difference`, `tolerance`, `speedup`, `seconds` and
    `cpu_seconds`.

    Args:
        device: a JAX device, or a name such as "gpu:1". By default it is JAX's default device.
        orbits: how many orbits each job has.
        jobs: some of "propagate", "observe", "planets", "gradient" and "fit".
    """
    require_float64()
    if orbits < 1:
        raise InputError(f"orbits must be at least 1, but is {orbits}.")
    names = [jobs] if isinstance(jobs, str) else list(jobs)
    for name in names:
        if name not in JOBS:
            raise InputError(f"There is no job {name!r}. Choose from {', '.join(JOBS)}.")
    if device is None or isinstance(device, str):
        device = find_device(device)
    cpu = find_device("cpu")
    with jax.default_device(cpu):
        states = _simulated_states(orbits)

    comparisons = []
    for name in names:
        job = JOBS[name]
        expected, cpu_seconds = _run(job, states, cpu)
        found, seconds = _run(job, states, device)
        relative = np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)
        difference = float(relative.max())
        comparisons.append(Comparison(name, difference, job.tolerance, seconds, cpu_seconds))
    return comparisons
