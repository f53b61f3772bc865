"""An Earth-to-Mars transfer whose departure date and flight time are tuned by gradient descent."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jorbit
from experiments.harness import ROOT, read_settings
from jorbit import AU_KM, GM_SUN, plots

settings = read_settings(__file__)
earth, mars = (jorbit.body_state(body, settings["epoch"]) for body in ("earth", "mars"))


def cost(plan: jax.Array) -> jax.Array:
    """Return the sum of the speeds relative to both planets, in km/s, for (days to departure, days of flight)."""
    start, end = (
        jorbit.propagate(earth, plan[0], GM_SUN),
        jorbit.propagate(mars, plan.sum(), GM_SUN),
    )
    departure, arrival, _ = jorbit.lambert(start[:3], end[:3], plan[1], GM_SUN)
    return (
        (jnp.linalg.norm(departure - start[3:]) + jnp.linalg.norm(arrival - end[3:]))
        * AU_KM
        / 86_400
    )


def descend(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
    plan, state = carry
    updates, state = optimizer.update(jax.grad(cost)(plan), state)
    return (plan + updates, state), plan


optimizer, first = optax.adam(settings["learning_rate"]), jnp.array(settings["first_plan"])
_, path = jax.lax.scan(descend, (first, optimizer.init(first)), length=settings["steps"])
grid = np.stack(np.meshgrid(np.linspace(0, 160, 100), np.linspace(120, 450, 100)), -1)
costs = jax.jit(jax.vmap(cost))(np.concatenate([grid.reshape(-1, 2), path[-1:]]))

figure, axes = plots.new_figure(
    f"Earth to Mars: {costs[-1]:.2f} km/s, with a flight of {path[-1, 1]:.0f} days", "a", (6.5, 4.5)
)
contours = axes["a"].contourf(
    grid[..., 0],
    grid[..., 1],
    costs[:-1].reshape(100, 100),
    np.arange(5, 14.1, 0.5),
    extend="max",
    cmap="viridis_r",
)
axes["a"].plot(*path.T, ".-", color="crimson", markersize=3, label="Adam")
axes["a"].set(xlabel=f"departure, days after JD {settings['epoch']}", ylabel="days of flight")
axes["a"].legend()
figure.colorbar(contours, label="departure and arrival speeds (km/s)")
plots.save(figure, ROOT / settings["plot"])
