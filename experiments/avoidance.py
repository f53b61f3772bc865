"""Find with optax the smallest burn that makes a simulated conjunction safe.

The gradient passes through `collision_probability`, and through the hours of flight under `Earth`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jorbit
from experiments.harness import ROOT, print_table, read_settings
from jorbit import GM_EARTH, plots
from tests.support.conjunctions import Encounter, axes_of, encounter

START = "2026-03-20T00:00 UTC"
STOP = "2026-03-21T00:00 UTC"
KM_PER_CM = 1e-5
# The search aims a little under the limit, so that it ends on the safe side.
MARGIN = 0.999
NEWTON_STEPS = 4


class Plan(NamedTuple):
    """A conjunction, and the first satellite's state when it may burn."""

    earth: jorbit.Earth
    case: Encounter
    lead: float
    """The seconds from the burn to the conjunction."""
    state: np.ndarray
    axes: np.ndarray

    def burnt(self, burn: jax.Array) -> jax.Array:
        """Return the state just after a burn: radial, transverse and normal, in cm/s."""
        return self.state + jnp.append(jnp.zeros(3), KM_PER_CM * burn @ self.axes)

    def probability(self, arrival: jax.Array) -> jax.Array:
        return jorbit.collision_probability(arrival, *self.case[1:], GM_EARTH)


def make_plan(settings: dict[str, Any]) -> Plan:
    case = encounter(**settings["encounter"])
    lead = 3600.0 * settings["hours"]
    earth = jorbit.Earth(START, STOP, **settings["forces"])
    states, _ = earth.propagate([case.state_a], lead, [0.0])
    return Plan(earth, case, lead, states[0, 0], axes_of(states[0, 0]))


@jax.jit
@jax.value_and_grad
def log_probability(burn: jax.Array, plan: Plan) -> jax.Array:
    return jnp.log(plan.probability(plan.earth(plan.burnt(burn), 0.0, plan.lead)))


def onto_limit(plan: Plan, burn: jax.Array, limit: float) -> tuple[jax.Array, jax.Array]:
    """Return a burn scaled by Newton's method to give the limit, and the gradient of `log_probability` there."""
    for _ in range(NEWTON_STEPS):
        value, slope = log_probability(burn, plan)
        burn = burn * (1 - (value - np.log(limit)) / (slope @ burn))
    return burn, slope


def descend(plan: Plan, burn: jax.Array, settings: dict[str, Any]) -> np.ndarray:
    """Return the burns on the way to the smallest. Each just meets the limit, and optax turns its direction."""
    schedule = optax.cosine_decay_schedule(settings["learning_rate"], settings["steps"])
    optimiser = optax.adam(schedule, b1=0.5)
    memory = optimiser.init(burn)
    burns = []
    for _ in range(settings["steps"]):
        burn, slope = onto_limit(plan, burn, MARGIN * settings["limit"])
        burns.append(burn)
        # The gradient of the scaled burn's size, by the implicit function theorem.
        size = jnp.linalg.norm(burn)
        gradient = burn / size - size * slope / (slope @ burn)
        update, memory = optimiser.update(gradient, memory)
        burn = optax.apply_updates(burn, update)
    return np.array(burns)


def fresh_probabilities(plan: Plan, burns: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
    """Return the probabilities after some burns, by a new and tighter integration with no gradient."""
    earth = jorbit.Earth(START, STOP, **settings["forces"], tolerance=1e-13)
    states, _ = earth.propagate(jax.vmap(plan.burnt)(burns), 0.0, [plan.lead])
    return np.asarray(plan.probability(states[:, 0]))


def draw(plan: Plan, searches: list[np.ndarray], settings: dict[str, Any]) -> Figure:
    sizes = np.linspace(-1.3, 1.3, 105) * max(np.linalg.norm(burns[-1]) for burns in searches)
    title = "The smallest burn that makes a simulated conjunction safe"
    figure, panels = plots.new_figure(title, "ab", (9, 3.6))
    scan, progress = panels.values()
    scan.semilogy(
        sizes,
        fresh_probabilities(plan, np.outer(sizes, [0, 1, 0]), settings),
        "0.4",
        label="along the track",
    )
    for burns, name in zip(searches, ("backward", "forward"), strict=True):
        size = np.linalg.norm(burns, axis=1)
        (end,) = fresh_probabilities(plan, burns[-1:], settings)
        scan.plot(
            np.sign(burns[-1, 1]) * size[-1], end, "o", label=f"optax, {name}: {size[-1]:.2f} cm/s"
        )
        progress.plot(size)
    scan.axhline(settings["limit"], color="0.4", linestyle=":")
    scan.set(
        xlabel=f"burn {settings['hours']} hours ahead (cm/s)",
        ylabel="probability of collision",
        ylim=(1e-9, 1e-1),
    )
    scan.legend(loc="lower center", fontsize="small")
    progress.set(xlabel="step of Adam", ylabel="size of the burn (cm/s)")
    return figure


def main() -> None:
    settings = read_settings(__file__)
    plan = make_plan(settings)
    # The other satellite can be let by on either side, and each side has its own least burn.
    searches = [descend(plan, jnp.array(burn), settings) for burn in settings["first_burns"]]
    burns = np.array([np.zeros(3), *(burns[-1] for burns in searches)])
    fresh = fresh_probabilities(plan, burns, settings)
    rows = [
        (*(f"{part:.3f}" for part in burn), f"{np.linalg.norm(burn):.3f}", f"{probability:.3e}")
        for burn, probability in zip(burns, fresh, strict=True)
    ]
    print_table(
        ["radial", "transverse", "normal", "size, cm/s", "probability, evaluated afresh"], rows
    )
    if not (fresh[1:] < settings["limit"]).all():
        raise SystemExit("A burn does not bring the probability under the limit.")
    plots.save(draw(plan, searches, settings), ROOT / settings["picture"])


if __name__ == "__main__":
    main()
