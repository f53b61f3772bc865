"""The derivative of a comet's position with respect to e, across e = 1, beside finite differences."""

import jax
import numpy as np

import jorbit
from experiments.harness import ROOT, read_settings
from jorbit import plots

settings = read_settings(__file__)
q, dt, step = settings["q"], settings["dt"], settings["step"]
gaps = np.geomspace(1e-10, 0.1, 150)
offsets = np.concatenate([-gaps[::-1], gaps])


def smooth(e: jax.Array) -> jax.Array:
    return jorbit.orbital_coordinates(q, e, dt, 1.0)[1]


def textbook(e: np.ndarray) -> np.ndarray:
    """Return η from each conic's own formula."""
    a = q / abs(1 - e)
    eccentric, hyperbolic = (
        solve(dt / a**1.5, e) for solve in (jorbit.solve_kepler, jorbit.solve_kepler_hyperbolic)
    )
    return a * np.sqrt(abs(1 - e * e)) * np.where(e < 1, np.sin(eccentric), np.sinh(hyperbolic))


e = 1 + offsets
exact = jax.vmap(jax.grad(smooth))(e)
figure, axes = plots.new_figure("∂η/∂e across the parabola", "ab", (10, 4))
axes["a"].plot(offsets, exact, color="black", label="jax.grad")
for label, function in (
    ("differences of jorbit", smooth),
    ("differences of the textbook formulas", textbook),
):
    difference = (function(e + step) - function(e - step)) / (2 * step)
    axes["a"].plot(offsets, difference, ".", markersize=3, label=label)
    axes["b"].semilogy(offsets, abs(difference / exact - 1), ".", markersize=3)
axes["a"].set(ylabel="∂η/∂e", ylim=(0.9 * exact.min(), 1.1 * exact.max()))
axes["b"].set(ylabel=f"relative error of differences with step {step:g}")
axes["a"].legend()
for panel in axes.values():
    panel.set_xscale("symlog", linthresh=1e-10)
    panel.set(xlabel="e − 1", xticks=[-1e-2, -1e-6, 0, 1e-6, 1e-2])
plots.save(figure, ROOT / settings["plot"])
