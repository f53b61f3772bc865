"""Adam, L-BFGS and Levenberg-Marquardt on one simulated fit, from the same poor guess."""

import numpy as np
import optax

import jorbit
from experiments.harness import ROOT, read_settings
from jorbit import plots
from tests.support.workloads import observe

settings = read_settings(__file__)
truth = np.array([settings["state"]])
data = observe(truth, np.linspace(-3, 3, settings["observations"])[None])
optimisers = {
    "Levenberg-Marquardt": jorbit.levenberg_marquardt(),
    "L-BFGS": optax.lbfgs(),
    "Adam": optax.adam(settings["learning_rate"]),
}

figure, axes = plots.new_figure("One fit, three optimisers", "a", (6.5, 4))
for label, optimizer in optimisers.items():
    options = {
        "sigma": data.sigma,
        "epoch": 0.0,
        "guess": truth * (1 + settings["guess_error"]),
        "optimizer": optimizer,
    }
    fits = [
        jorbit.fit_positions(data.times, data.positions, 1.0, max_steps=int(n), **options)
        for n in np.unique(np.geomspace(1, 2000, 50).astype(int))
    ]
    axes["a"].loglog(
        [fit.steps[0] for fit in fits],
        [fit.chi_square[0] for fit in fits],
        ".-",
        label=f"{label}: {fits[-1].steps[0]} steps",
    )
axes["a"].set(xlabel="steps", ylabel="best χ² so far")
axes["a"].legend()
plots.save(figure, ROOT / settings["plot"])
