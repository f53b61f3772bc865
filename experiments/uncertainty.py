"""Linear against sampled uncertainty, as a simulated orbit's error grows along its track."""

import jax
import numpy as np

import jorbit
from experiments.harness import ROOT, read_settings
from jorbit import plots
from tests.support.workloads import mahalanobis

settings = read_settings(__file__)
state, covariance = np.array(settings["state"]), settings["sigma"] ** 2 * np.eye(6)
times = np.geomspace(1, settings["last_time"], 60)
centres, linear = map(np.asarray, jorbit.propagate_covariance(state, covariance, times, 1.0))
draws = np.asarray(
    jorbit.propagate_samples(
        jax.random.key(0), state, covariance, times, 1.0, count=settings["draws"]
    )
)

figure, axes = plots.new_figure("Linear against sampled uncertainty", "abc", (13, 4))
axes["a"].loglog(times, np.sqrt(np.trace(linear[:, :3, :3], axis1=1, axis2=2)), label="linear")
axes["a"].loglog(times, np.sqrt(draws[..., :3].var(0).sum(-1)), ".", label="sampled")
axes["a"].set(xlabel="time", ylabel="spread of the position")
axes["b"].semilogx(
    times, np.mean(mahalanobis((draws - centres)[..., :3], linear[:, :3, :3]) < 16.266, 0)
)
axes["b"].set(xlabel="time", ylabel="draws inside the linear 99.9% ellipsoid")
angle = np.linspace(0, 2 * np.pi, 200)
ellipse = centres[-1, :2, None] + 3 * np.linalg.cholesky(linear[-1, :2, :2]) @ [
    np.cos(angle),
    np.sin(angle),
]
axes["c"].plot(*ellipse, label="linear, 3σ")
axes["c"].plot(*draws[:, -1, :2].T, ".", markersize=2, label="sampled")
axes["c"].set(xlabel="x", ylabel="y", title="At the last time")
axes["c"].set_aspect("equal", adjustable="datalim")
for key in "ac":
    axes[key].legend()
plots.save(figure, ROOT / settings["plot"])
