"""The speed of two-body propagation on the device that is present, beside its peers in the same run."""

import jax
import jax.numpy as jnp
import numpy as np
from adam_core._rust import api as adam
from jaxoplanet.core import kepler as jaxoplanet_kepler

import jorbit
from experiments.harness import print_machine, print_table, race, read_settings, seconds
from tests.support.workloads import asteroids, mixed

settings = read_settings(__file__)
count, repeats, side = settings["states"], settings["repeats"], settings["grid_side"]
if settings["reuse_memory"] and not jorbit.reuse_memory():
    raise SystemExit("Memory cannot be reused on this system.")
floor = jax.jit(lambda state, dt: state * dt[..., None])
mapped = jax.jit(jax.vmap(jorbit.propagate, (0, 0, None)))
gradient = jax.jit(jax.grad(lambda state, dt: jnp.sum(jorbit.propagate(state, dt, 1.0) ** 2)))
against_peer, other_forms = [], []


def compare(
    label: str, state: np.ndarray, dt: np.ndarray, peer: object, *arguments: np.ndarray
) -> None:
    on_device, size = jax.device_put((state, dt)), np.broadcast(state[..., 0], dt).size
    first = seconds(lambda: jorbit.propagate(*on_device, 1.0))
    runs = {"ours": lambda: jorbit.propagate(*on_device, 1.0), "floor": lambda: floor(*on_device)}
    runs |= {"default": lambda: peer(*arguments), "loose": lambda: peer(*arguments, tol=1e-12)}
    if state.ndim == 2 and len(state) == size:
        single = jax.device_put((state.astype("f4"), dt.astype("f4")))
        runs |= {"vmap": lambda: mapped(*on_device, 1.0), "gradient": lambda: gradient(*on_device)}
        runs |= {
            "numpy": lambda: jorbit.propagate(state, dt, 1.0),
            "float32": lambda: jorbit.propagate(*single, 1.0),
        }
    times = race(runs, repeats)
    ratio = {key: value / times["ours"] for key, value in times.items()}
    speedups = f"{ratio['default']:.1f}×", f"{ratio['loose']:.1f}×", f"{1 / ratio['floor']:.1f}×"
    against_peer.append([label, f"{times['ours'] / size * 1e9:.0f}", *speedups, f"{first:.1f} s"])
    if "vmap" in runs:
        exact = np.asarray(jorbit.propagate(*(x.astype("f8") for x in single), 1.0))[:, :3]
        error = np.linalg.norm(runs["float32"]()[:, :3] - exact, axis=1) / np.linalg.norm(
            exact, axis=1
        )
        costs = (f"{ratio[key]:.2f}" for key in ("vmap", "gradient", "numpy", "float32"))
        other_forms.append(
            [label, *costs, f"{np.median(error):.0e}, {np.percentile(error, 99):.0e}"]
        )


print_machine()
for workload in asteroids, mixed:
    state, dt = workload(count)
    compare(
        f"`{workload.__name__}`", state, dt, adam.propagate_2body_numpy, state, dt, np.ones(count)
    )
    jax.clear_caches()
state, dt = asteroids(side)
compare(
    f"{side:,} × {side:,} grid",
    state[:, None],
    dt[None],
    adam.propagate_2body_arc_batch_numpy,
    state,
    np.tile(dt, (side, 1)),
    np.ones(side),
)
dt = asteroids(count)[1]
compare(
    "one orbit, many times",
    state[:1],
    dt,
    adam.propagate_2body_arc_batch_numpy,
    state[:1],
    dt[None],
    np.ones(1),
)
print_table(
    [
        "work",
        "ns a state",
        "faster than adam_core",
        "and at `tol=1e-12`",
        "slower than the floor",
        "first call",
    ],
    against_peer,
)
print_table(
    [
        "cost, in direct calls",
        "`jit(vmap)`",
        "gradient",
        "NumPy input",
        "float32",
        "its error: median, 99%",
    ],
    other_forms,
)

growth = {}
for size in settings["growth"]:
    arrays = jax.device_put(asteroids(size))
    growth[f"{size:,}"] = (
        race({"": lambda arrays=arrays: jorbit.propagate(*arrays, 1.0)}, repeats)[""] / size
    )
print_table(
    ["states", *growth], [["ns a state", *(f"{time * 1e9:.0f}" for time in growth.values())]]
)

rng, size = np.random.default_rng(0), settings["covariances"]
(state, dt), root = asteroids(size), rng.normal(size=(size, 6, 6)) * 1e-5
covariance, kepler = (
    root @ root.mT,
    jax.device_put((rng.uniform(0, 2 * np.pi, count), rng.uniform(0, 0.99, count))),
)
arrays, one = jax.device_put((state, covariance, dt)), jax.device_put((state[0], dt[0], 1.0))
peer_kepler, flat = jax.jit(jaxoplanet_kepler), covariance.reshape(-1, 36)
pairs = [
    (
        "`propagate_covariance`",
        size,
        lambda: jorbit.propagate_covariance(*arrays, 1.0),
        "adam_core",
        lambda: adam.propagate_2body_with_covariance_numpy(state, flat, dt, np.ones(size)),
    ),
    (
        "`solve_kepler`",
        count,
        lambda: jorbit.solve_kepler(*kepler),
        "jaxoplanet",
        lambda: peer_kepler(*kepler),
    ),
    (
        "a call on one state",
        1,
        lambda: jorbit.propagate(*one),
        "adam_core",
        lambda: adam.propagate_2body_numpy(state[:1], dt[:1], np.ones(1)),
    ),
]
rows = []
for label, size, ours, name, peer in pairs:
    times = race({"ours": ours, "peer": peer}, repeats if size > 1 else 1000)
    rows.append(
        [label, f"{times['ours'] / size * 1e9:,.0f}", name, f"{times['peer'] / times['ours']:.2g}×"]
    )
print_table(["work", "ns each", "peer", "faster by"], rows)
