import numpy as np

import jorbit
from jorbit.catalogs import chunks
from jorbit.runtime import budget


def test_a_generous_cap_does_not_outgrow_the_device(monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 512_000)
    assert chunks.Chunks.under(1e6, 10**6, 10, numbers=6, planets=False).rows == 100
    assert chunks.Chunks.under(1e6, 10, 10**6, numbers=6, planets=False).columns == 1000


def test_a_large_grid_reaches_the_device_in_pieces(monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 512 * 90_000)
    sizes = []

    def drift(state, dt, mu):
        sizes.append(dt.size)
        return state + dt[..., None]

    monkeypatch.setattr(chunks, "propagate", drift)
    monkeypatch.setattr(chunks, "_on_every_device", drift)
    state = np.random.default_rng(0).normal(size=(200, 6))
    orbits = jorbit.Orbits(np.arange(200).astype(str), np.zeros(200), state, np.ones(200))
    times = np.arange(1000.0)
    states, _ = chunks.states_at(orbits, times, "two-body")
    assert sizes == [90_000] * 3
    np.testing.assert_array_equal(states, state[:, None] + times[:, None])
