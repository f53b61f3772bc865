"""Checks that need two devices, and so a process of their own. test_devices.py runs them."""

import contextlib
import functools
import io
import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jorbit
from jorbit.catalogs import device_check
from jorbit.cli import application
from tests.support import workloads

EPOCH = 2460000.5
DAYS = np.array([-9.0, 4.0, 20.0])
STATES = np.array([2, 0, 0.1, 0, 0.012, 0.001]) * np.linspace(1, 1.1, 4)[:, None]
ROWS = PartitionSpec("x")
WAYS = "shard_map", "explicit", "automatic"


def sharded(way, function, rows, *shared):
    """Return a function of (rows, *shared) and its arguments, split in one of JAX's ways."""
    kind = AxisType.Auto if way == "automatic" else AxisType.Explicit
    mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
    if way == "shard_map":
        specs = (ROWS, *[PartitionSpec()] * len(shared))
        function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=ROWS)
    if way == "vmap":
        function = jax.vmap(function, (0, *[None] * len(shared)))
    whole = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))
    return function, (jax.device_put(rows, NamedSharding(mesh, ROWS)), *whole)


def with_gradient(function):
    """Return a compiled function's result, and the gradient of its sum in every argument."""

    @jax.jit
    def both(*arguments):
        result, pull_back = jax.vjp(function, *arguments)
        return result, *pull_back(jax.numpy.ones_like(result))

    return both


def compare(function, arguments, *, run, traced=(), rtol=1e-9):
    """Check results and gradients in the ways that are `run`, and only types in those `traced`."""
    expected = with_gradient(function)(*arguments)
    for way in run:
        split, placed = sharded(way, function, *arguments)
        found = with_gradient(split)(*placed)
        assert not found[0].sharding.is_fully_replicated, way
        for ours, theirs in zip(found, expected, strict=True):
            assert np.isfinite(theirs).all() and np.any(theirs)
            np.testing.assert_allclose(ours, theirs, atol=rtol * abs(theirs).max(), err_msg=way)
    for way in traced:
        split, placed = sharded(way, function, *arguments)
        assert with_gradient(split).eval_shape(*placed)[1].shape == arguments[0].shape


def check_shard():
    states, steps = workloads.mixed(1000)
    step = jorbit.shard(lambda s, t: jorbit.propagate(s, t, 1.0))
    moved = step(states, steps)
    assert len(moved.sharding.device_set) == 2
    np.testing.assert_allclose(moved, jorbit.propagate(states, steps, 1.0), rtol=1e-11)
    np.testing.assert_allclose(jorbit.propagate(moved, -steps, 1.0), states, atol=1e-7)
    with jax.default_device(jax.devices()[1]):
        assert step(states, steps).devices() == {jax.devices()[1]}


def check_planets(run=("shard_map", "explicit"), traced=("automatic",)):
    planets = jorbit.Planets(EPOCH - 10, EPOCH + 30)
    where = jorbit.observer("500", EPOCH + DAYS)

    # The gradient in A2, which all orbits share, is a sum over the devices.
    def declinations(states, a2):
        return jorbit.observe(states, EPOCH, where, planets.replace(A2=a2))[1]

    compare(declinations, (STATES, np.float64(1e-10)), run=run, traced=traced)


def check_earth():
    earth = jorbit.Earth(EPOCH, EPOCH + 1, degree=3, drag=0.02)
    states = np.array([6900.0, 0, 0, 0, 5, 5.7]) * np.linspace(1, 1.02, 4)[:, None]

    def ends(states, radiation):
        return earth.replace(radiation=radiation)(states, 0.0, 6000.0)

    compare(ends, (states, np.float64(0.02)), run=("shard_map",), traced=("explicit", "automatic"))


def check_likelihoods(run=("shard_map",), traced=("explicit", "automatic", "vmap")):
    where = jorbit.observer("500", EPOCH + DAYS)
    observations = jorbit.Observations("simulated", EPOCH + DAYS, 1.0, 0.2, "500")
    of_astrometry = jorbit.astrometry_likelihood(observations, EPOCH)

    def three(states):
        of_positions = jorbit.log_likelihood(
            states, DAYS, np.ones((3, 3)), jorbit.GM_SUN, epoch=0.0, sigma=1.0
        )
        # Each is scaled to about 1, so that none hides another.
        ra, _ = jorbit.observe(states, EPOCH, where)
        return of_positions / 10 + of_astrometry(states) / 1e10 + ra.sum(-1)

    compare(three, (STATES,), run=run, traced=traced, rtol=1e-12)


def check_fits(run=("explicit",), traced=("shard_map", "automatic")):
    def fit(data):
        times, positions, sigma = data
        return jorbit.fit_positions(times, positions, 1.0, sigma=sigma, epoch=0.0)

    # Enough problems that LAPACK spreads each step over threads, which could deadlock.
    data = tuple(workloads.position_fits(1002)[1:4])
    single = fit(data)
    # `shard` must pad an odd number.
    fits = [jorbit.shard(fit)(jax.tree.map(lambda x: x[:1001], data))]
    for way in run:
        split, placed = sharded(way, fit, data)
        fits.append(split(*placed))
        assert not fits[-1].state.sharding.is_fully_replicated
    for found in fits:
        count = len(found.state)
        np.testing.assert_array_equal(found.status, single.status[:count])
        np.testing.assert_allclose(found.state, single.state[:count], atol=1e-11)
    for way in traced:
        split, placed = sharded(way, fit, data)
        assert jax.eval_shape(split, *placed).state.shape == (1002, 6)


def check_default_device():
    for device in jax.devices():
        with jax.default_device(device):
            planets = jorbit.Planets(EPOCH - 10, EPOCH + 30)
        assert all(table.devices() == {device} for table in planets.series)


def check_the_command():
    def command(job):
        arguments = ["check-device", "--device", "cpu:1", "--orbits", "8", "--job", job]
        with contextlib.redirect_stdout(io.StringIO()) as out, pytest.raises(SystemExit) as ending:
            application(["check-device"])(arguments)
        return ending.value.code, out.getvalue()

    code, text = command("propagate")
    assert code == 0 and re.search(r"propagate( +[\d.e+-]+){5} +agrees", text)

    def faulty(wrong, states):
        (device,) = jax.device_put(states).devices()
        return lambda: states * (wrong if device.id == 1 else 1)

    for wrong in 1 + 1e-9, np.nan:
        job = device_check.JOBS["propagate"]._replace(prepare=functools.partial(faulty, wrong))
        device_check.JOBS["faulty"] = job
        code, text = command("faulty")
        assert code == 1 and "DIFFERS" in text


def configure():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_disable_most_optimizations", True)


if __name__ == "__main__":
    configure()
    check_shard()
    check_planets()
    check_earth()
    check_likelihoods()
    check_fits()
    check_default_device()
    check_the_command()
