import jax

from jorbit.runtime.batching import devices_in_use, on_threads


def test_threads_keep_the_callers_device():
    device = jax.local_devices()[-1]
    with jax.default_device(device):
        assert on_threads(lambda _: jax.config.jax_default_device, range(3)) == [device] * 3
        assert devices_in_use() == [device]
