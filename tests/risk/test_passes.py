import jax.numpy as jnp
import numpy as np
import pytest

from jorbit.risk.passes import WINDOW, search_paths


@pytest.mark.parametrize("is_last", [False, True])
def test_the_search_finds_what_a_walk_along_each_path_does(is_last):
    """Made-up paths swing to and from the Earth, from once to dozens of times. Some end early."""
    random = np.random.default_rng(0)
    count = 40
    dates = 128
    rate = np.geomspace(0.01, 2, count)[:, None]
    phase = rate * np.arange(dates) + random.uniform(0, 7, (count, 1))
    relative = np.zeros((count, dates, 6))
    relative[..., 1] = random.uniform(0.11, 0.35, (count, 1)) + 0.1 * np.cos(phase)
    relative[..., 4] = -0.1 * rate * np.sin(phase)
    lengths = np.where(np.arange(count) % 3, dates, random.integers(0, dates, count))
    lengths[0] = 0
    relative[np.arange(dates) >= lengths[:, None]] = np.nan
    earth = random.normal(size=(dates, 6))
    states = earth + relative
    counted = random.integers(0, 2 * dates, count)

    expected = []
    for path, length in enumerate(lengths):
        distance = relative[path, :, 1]
        speed = relative[path, :, 4]
        for k in range(length - 1):
            unfinished = is_last and k == dates - 2 and speed[k + 1] < 0
            if (speed[k] < 0 <= speed[k + 1] or unfinished) and min(distance[k : k + 2]) < WINDOW:
                expected.append((path, k + np.argmin(distance[k : k + 2])))

    padded = jnp.asarray(np.pad(states, [(0, 0), (0, 2), (0, 0)]))
    minima, ends = search_paths(padded, earth, counted, is_last=is_last)
    order = np.argsort(minima.path, kind="stable")
    assert list(zip(minima.path[order], minima.nearer[order], strict=True)) == expected
    assert np.bincount(minima.path).max() > 20
    np.testing.assert_array_equal(minima.state, states[minima.path, minima.nearer])
    latest = np.minimum(lengths, counted) - 1
    np.testing.assert_array_equal(ends.latest, latest)
    np.testing.assert_array_equal(ends.latest_state, states[np.arange(count), latest.clip(0)])
    np.testing.assert_array_equal(ends.final_state, states[:, -1])
