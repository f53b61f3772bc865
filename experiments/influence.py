"""Which observation constrains an orbit most: derivatives through a fit to simulated positions."""

import jax
import jax.numpy as jnp
import numpy as np

import jorbit
from experiments.harness import ROOT, read_settings
from jorbit import plots
from tests.support.workloads import observe

settings = read_settings(__file__)
truth = np.asarray(
    jorbit.Cometary(settings["q"], settings["e"], 0.2, 0.0, 0.0, 0.0).to_state(0.0, 1.0)
)
times = np.linspace(*settings["times"], settings["observations"])
data = observe(truth[None], times[None])


def shape(positions: jax.Array) -> jax.Array:
    elements = jorbit.fit_positions(times, positions, 1.0, sigma=data.sigma[0]).elements
    return jnp.stack([elements.q, elements.e, elements.i])


# With equal sigmas, an observation's share of an element's variance is its share of the squared
# derivative.
shares = np.sum(np.asarray(jax.jit(jax.jacrev(shape))(data.positions[0])) ** 2, -1)
shares /= shares.sum(1, keepdims=True)

figure, axes = plots.new_figure(
    "Each observation's share of an element's variance", "qei", (13, 3.8)
)
for (name, panel), share in zip(axes.items(), shares, strict=True):
    points = panel.scatter(*data.positions[0, :, :2].T, c=100 * share, vmin=0, cmap="viridis_r")
    panel.plot(0, 0, "+", color="black")
    panel.set(title=name, xlabel="x", ylabel="y")
    panel.set_aspect("equal", adjustable="datalim")
    figure.colorbar(points, label="%")
plots.save(figure, ROOT / settings["plot"])
