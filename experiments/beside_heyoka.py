"""Time jorbit beside heyoka, the fastest peer that we know, in one run. It needs Python 3.12 or later.

heyoka compiles its equations with LLVM and integrates them by Taylor series. It is given every advantage: its own
layout of arrays, batches as wide as the processor's vectors, a thread for each core, and lighter forces. Among the
planets it has no Moon or Pluto, and of relativity only the Sun's term, which its Jacobian leaves out.
"""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import heyoka
import jax
import numpy as np
from numpy.polynomial import polynomial

import jorbit
from experiments.harness import print_machine, print_table, race, read_settings
from jorbit.constants import DAY_S, SPEED_OF_LIGHT
from jorbit.de440 import BODIES, barycentric_state
from jorbit.dynamics.geospace.geopotential import RADIUS
from jorbit.earth_orientation import ROTATION_RATE
from tests.support import workloads

LANES = 8
PLANETS = ("mercury", "venus", "mars", "jupiter", "saturn", "uranus", "neptune")
# The bodies' paths are polynomials of this degree, each over so many days. Shorter pieces or a higher degree only
# slow heyoka down.
DEGREE = 8
PIECE_DAYS = 64

Equation = tuple[Any, Any]


class Race(NamedTuple):
    """One job, as each library does it. Each function returns the last positions."""

    ours: Callable[[], np.ndarray]
    theirs: Callable[[], np.ndarray]
    count: int


def variables(name: str, count: int) -> list[Any]:
    return [heyoka.expression(f"{name}_{k}") for k in range(count)]


def dot(a: list[Any], b: list[Any]) -> Any:
    return heyoka.sum([x * y for x, y in zip(a, b, strict=True)])


def on_each_core(integrator: Any, run: Callable[[Any, np.ndarray], np.ndarray]) -> Callable:
    """Return a function that deals batches (batches, LANES, variables) out to copies of an integrator."""
    copies = [copy.deepcopy(integrator) for _ in range(os.cpu_count())]

    def run_all(batches: np.ndarray) -> np.ndarray:
        def run_share(own: Any, share: np.ndarray) -> list[np.ndarray]:
            return [run(own, batch) for batch in share]

        with ThreadPoolExecutor(len(copies)) as pool:
            shares = pool.map(run_share, copies, np.array_split(batches, len(copies)))
        return np.array([batch for share in shares for batch in share])

    return run_all


def ellipses(count: int) -> Race:
    states, dt = workloads.asteroids(count, 0)
    state = variables("state", 6)
    elapsed = heyoka.expression("dt")
    position, velocity = heyoka.model.lagrange_prop(
        pos0=state[:3], vel0=state[3:], mu=heyoka.expression(1.0), tm=elapsed
    )
    function = heyoka.cfunc([*position, *velocity], [*state, elapsed], fast_math=True)
    columns = np.ascontiguousarray(np.column_stack([states, dt]).T)
    on_device = jax.device_put((states, dt))
    return Race(
        lambda: np.asarray(jorbit.propagate(*on_device, 1.0))[:, :3],
        lambda: function(columns)[:3].T,
        count,
    )


def attracting_bodies(jd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the GM and the positions (dates, bodies, 3) of the Sun, the planets, and the Earth and Moon as one."""
    gm = [BODIES[name].gm for name in ("sun", *PLANETS)]
    places = [barycentric_state(name, jd)[:, :3] for name in ("sun", *PLANETS)]
    pair = ("earth", "moon")
    gm.append(sum(BODIES[name].gm for name in pair))
    places.append(
        sum(BODIES[name].gm * barycentric_state(name, jd)[:, :3] for name in pair) / gm[-1]
    )
    return np.array(gm), np.stack(places, 1)


def polynomial_equations(terms: list[Any], days: float) -> list[Equation]:
    """Return equations under which the first of a polynomial's coefficients follows its value."""
    rates = [(power / days) * term for power, term in enumerate(terms)][1:]
    return list(zip(terms, [*rates, heyoka.expression(0.0)], strict=True))


def orbit_equations(
    name: str, gm: np.ndarray, series: list, days: float, jacobian: bool
) -> list[Equation]:
    """Return the equations of one orbit among bodies whose coordinates are polynomials."""
    state = variables(name, 6)
    toward = [[terms[0] - x for terms, x in zip(body, state, strict=False)] for body in series]
    squares = [heyoka.sum([x**2 for x in vector]) for vector in toward]
    strengths = [float(mass) * square**-1.5 for mass, square in zip(gm, squares, strict=True)]

    velocity = [v - terms[1] / days for v, terms in zip(state[3:], series[0], strict=True)]
    energy = 4 * float(gm[0]) * squares[0] ** -0.5 - heyoka.sum([v**2 for v in velocity])
    radial = [strengths[0] * (1 - energy / SPEED_OF_LIGHT**2), *strengths[1:]]
    along = strengths[0] * dot(toward[0], velocity) * (-4 / SPEED_OF_LIGHT**2)
    by_axis = [list(axis) for axis in zip(*toward, strict=True)]
    acceleration = [dot([*radial, along], [*by_axis[k], velocity[k]]) for k in range(3)]
    equations = list(zip(state, state[3:] + acceleration, strict=True))
    if not jacobian:
        return equations

    weights = [3 * strength / square for strength, square in zip(strengths, squares, strict=True)]
    tensor = np.empty((3, 3), object)
    for row in range(3):
        weighted = [weight * x for weight, x in zip(weights, by_axis[row], strict=True)]
        for column in range(row, 3):
            tensor[row, column] = tensor[column, row] = dot(weighted, by_axis[column])
        tensor[row, row] -= heyoka.sum(strengths)
    for column in range(6):
        change = variables(f"{name}_by_{column}", 6)
        equations += zip(
            change, change[3:] + [dot(list(row), change[:3]) for row in tensor], strict=True
        )
    return equations


def among_planets(count: int, epoch: float, days: float, jacobian: bool) -> Race:
    low, high = [2.1, 0, 0, 0, 0, 0], [3.3, 0.3, 0.35, *[2 * np.pi] * 3]
    elements = np.random.default_rng(0).uniform(low, high, (count, 6)).T
    states = np.asarray(
        jorbit.Keplerian(*elements, np.full(count, epoch)).to_state(epoch, jorbit.GM_SUN)
    )

    piece_count = round(days / PIECE_DAYS)
    length = days / piece_count
    fractions = (1 - np.cos(np.linspace(0, np.pi, 40))) / 2
    pieces = []
    for piece in range(piece_count):
        gm, places = attracting_bodies(epoch + length * (piece + fractions))
        pieces.append(
            polynomial.polyfit(fractions, places.reshape(len(fractions), -1), DEGREE).T.ravel()
        )

    series = [
        [variables(f"body_{body}_{axis}", DEGREE + 1) for axis in "xyz"] for body in range(len(gm))
    ]
    equations = [
        one for body in series for terms in body for one in polynomial_equations(terms, length)
    ]
    first_row = len(equations)
    # Two orbits in one system share the bodies' equations, which is faster unless they have a Jacobian.
    together = 1 if jacobian else 2
    for orbit in range(together):
        equations += orbit_equations(f"orbit_{orbit}", gm, series, length, jacobian)
    integrator = heyoka.taylor_adaptive_batch(
        equations, np.zeros((len(equations), LANES)), tol=1e-13, fast_math=True
    )

    def run(own: Any, batch: np.ndarray) -> np.ndarray:
        own.state[first_row:] = batch.T
        for coefficients in pieces:
            own.state[:first_row] = coefficients[:, None]
            own.set_time(0.0)
            own.propagate_until(length)
        return own.state[first_row:].T.copy()

    start = states + barycentric_state("sun", epoch)
    if jacobian:
        start = np.hstack([start, np.tile(np.eye(6).ravel(), (count, 1))])
    batches = np.resize(start, (-(-count // (together * LANES)), LANES, together * start.shape[1]))
    run_all = on_each_core(integrator, run)
    sun = barycentric_state("sun", epoch + days)[:3]
    planets = jorbit.Planets(epoch, epoch + days, asteroids=False)
    return Race(
        lambda: planets.paths(states, epoch, [epoch + days], derivatives=6 * jacobian).states[
            :, 0, :3
        ],
        lambda: run_all(batches).reshape(-1, start.shape[1])[:count, :3] - sun,
        count,
    )


def satellites(count: int, degree: int, seconds: float) -> Race:
    """heyoka's Earth spins evenly, in EGM2008's field alone, so only the distances from its centre compare."""
    low, high = [6900, 0, 0, 0, 0, 0], [7500, 0.02, 1.8, *[2 * np.pi] * 3]
    elements = np.random.default_rng(0).uniform(low, high, (count, 6)).T
    states = np.asarray(jorbit.Keplerian(*elements, np.zeros(count)).to_state(0.0, jorbit.GM_EARTH))

    spin = ROTATION_RATE / DAY_S
    x, y, _, vx, vy, _ = state = variables("state", 6)
    constants = {"mu": heyoka.expression(jorbit.GM_EARTH), "a": heyoka.expression(RADIUS)}
    ax, ay, az = heyoka.model.egm2008_acc(state[:3], degree, degree, **constants)
    on_turning_axes = [ax + spin * (2 * vy + spin * x), ay + spin * (spin * y - 2 * vx), az]
    equations = list(zip(state, state[3:] + on_turning_axes, strict=True))
    options = {"tol": 1e-12, "compact_mode": True, "fast_math": True}
    integrator = heyoka.taylor_adaptive_batch(equations, np.zeros((6, LANES)), **options)

    def run(own: Any, batch: np.ndarray) -> np.ndarray:
        own.state[:] = batch.T
        own.set_time(0.0)
        own.propagate_until(seconds)
        return own.state.T.copy()

    def distances(ends: np.ndarray) -> np.ndarray:
        return np.linalg.norm(ends.reshape(-1, 6)[:, :3], axis=1, keepdims=True)

    turning = states.copy()
    turning[:, 3:] -= np.cross([0, 0, spin], states[:, :3])
    run_all = on_each_core(integrator, run)
    earth = jorbit.Earth("2023-02-25", "2023-02-27", degree)
    return Race(
        lambda: distances(earth.propagate(states, 0.0, [seconds])[0]),
        lambda: distances(run_all(turning.reshape(-1, LANES, 6))),
        count,
    )


def main() -> None:
    settings = read_settings(__file__)
    planets = settings["orbits"], settings["epoch"], settings["days"]
    jobs = {
        "ellipses": lambda: ellipses(settings["ellipses"]),
        "among the planets": lambda: among_planets(*planets, jacobian=False),
        "with the Jacobian": lambda: among_planets(*planets, jacobian=True),
        "low satellites": lambda: satellites(settings["satellites"], settings["degree"], DAY_S),
    }
    rows = []
    for name, prepare in jobs.items():
        job = prepare()
        best = race({"ours": job.ours, "theirs": job.theirs}, settings["repeats"])
        ours = job.ours()
        gap = np.nanmedian(
            np.linalg.norm(ours - job.theirs(), axis=1) / np.linalg.norm(ours, axis=1)
        )
        each = 1e6 * best["ours"] / job.count
        rows.append((name, f"{each:.3g}", f"{best['theirs'] / best['ours']:.2f}×", f"{gap:.0e}"))
    print_machine()
    print_table(["work", "µs an orbit", "our speed over heyoka's", "median relative gap"], rows)


if __name__ == "__main__":
    main()
