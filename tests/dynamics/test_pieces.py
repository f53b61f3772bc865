import itertools

import jax
import numpy as np
import pytest

from jorbit.dynamics.integrator import batch
from jorbit.dynamics.integrator.footprint import orbit_bytes
from jorbit.dynamics.integrator.host import piece_shape
from jorbit.dynamics.integrator.variations import Columns
from jorbit.dynamics.planets import Planets
from jorbit.runtime import budget
from tests.dynamics.cases import EPOCH, KM, MAIN_BELT, distance


@pytest.mark.parametrize("allowed", [10**8, 15 * 10**8, 8 * 10**9])
def test_every_piece_keeps_to_the_budget(monkeypatch, allowed):
    monkeypatch.setattr(budget, "DEFAULT_BYTES", allowed)
    for count, times, columns, widest in itertools.product(
        [1, 7, 8, 100, 4100, 10**5, 10**7],
        [1, 32, 33, 600, 9000, 40_000],
        [None, Columns(), Columns(("A1", "A2", "A3", "DT"))],
        [1, 16, 100, batch.CPU_BLOCK, batch.ACCELERATOR_BLOCK],
    ):
        shape = piece_shape(count, times, columns, widest, 1)
        assert shape.times >= times
        assert 1 <= shape.width <= widest
        assert shape.orbits % shape.width == 0
        if shape.orbits * orbit_bytes(shape.times, columns) > allowed:
            # One orbit's times are not divided, so nothing smaller could be asked of the device.
            assert shape.orbits == 1
            assert shape.times < 1.25 * times


def test_padding_is_cut_before_the_block_is(monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 8 * 10**9)
    assert piece_shape(4100, 600, Columns(), 64, 2) == (64, 64, 2048)
    assert piece_shape(4100, 600, Columns(), 8192, 1) == (5120, 5120, 640)
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 15 * 10**8)
    assert piece_shape(4100, 600, Columns(), 8192, 1) == (1536, 1536, 640)


def test_a_traced_call_narrows_its_blocks(monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 10 * orbit_bytes(3, None))
    widths = []

    def note_width(setting, orbits, *, columns, width):
        widths.append(width)
        return batch.Paths(np.zeros((len(orbits.states), 3, 6)), None, None, None)

    monkeypatch.setattr(batch, "integrate", note_width)
    planets = Planets(EPOCH, EPOCH + 10, block_size=37)
    jax.eval_shape(lambda states: planets(states, EPOCH, np.ones(3)), np.ones((50, 6)))
    assert set(widths) == {10}


@pytest.mark.slow
def test_narrow_pieces_give_the_same_paths(monkeypatch):
    planets = Planets(2454000.5, 2463000.5)
    states = MAIN_BELT * np.random.default_rng(0).uniform(0.9, 1.1, (100, 6))
    times = EPOCH + np.linspace(-50, 300, 8)
    whole = planets.paths(states, EPOCH, times, block_size=64)
    monkeypatch.setattr(budget, "DEFAULT_BYTES", 70 * orbit_bytes(8, None))
    assert piece_shape(100, 8, None, 8192, 1) == (56, 56, 8)
    cut = planets.paths(states, EPOCH, times, block_size=8192)
    assert distance(cut.states, whole.states).max() < 0.005 * KM
