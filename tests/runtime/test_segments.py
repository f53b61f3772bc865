import numpy as np
import pytest

from jorbit.runtime.linalg import group_triangles, in_whole_vectors
from jorbit.runtime.segments import Segments


@pytest.mark.parametrize("seed", range(5))
def test_segments_agree_with_a_loop_over_lists(seed):
    rng = np.random.default_rng(seed)
    lists = [np.sort(rng.normal(size=length)) for length in rng.integers(0, 6, 12)]
    segments, values = Segments([len(one) for one in lists]), np.concatenate(lists)
    assert segments.sum(values) == pytest.approx([one.sum() for one in lists])
    assert segments.max(values, values < 0).tolist() == [
        one[one < 0].max(initial=-np.inf) for one in lists
    ]
    medians = [np.median(one[one > -1]) if (one > -1).any() else np.nan for one in lists]
    np.testing.assert_allclose(segments.middle_values(values, values > -1).mean(0), medians)

    which = np.flatnonzero(segments.lengths)[::-1]
    chosen, rows = segments.take(which)
    assert values[rows].tolist() == np.concatenate([lists[k] for k in which]).tolist()
    targets = rng.normal(size=(len(which), 3))
    nearest = [
        lists[k][abs(lists[k][:, None] - aim).argmin(0)]
        for k, aim in zip(which, targets, strict=True)
    ]
    np.testing.assert_array_equal(values[rows][chosen.nearest(values[rows], targets)], nearest)


def test_each_group_has_lapacks_triangle_and_a_bad_one_spoils_no_other():
    rng = np.random.default_rng(0)
    columns, group = (
        rng.normal(size=(40, 2, 5)) * np.logspace(-6, 6, 5),
        np.repeat([0, 1, 3], [10, 20, 10]),
    )
    columns[12, 0, 0] = np.nan
    triangles = np.asarray(group_triangles(in_whole_vectors(columns), group, 4, 5))
    for label in 0, 3:
        expected = np.linalg.qr(columns[group == label].reshape(-1, 5), "r")
        np.testing.assert_allclose(
            triangles[label], np.sign(np.diag(expected))[:, None] * expected, rtol=1e-10
        )
    assert np.isnan(triangles[1, -1, -1]) and not triangles[2].any()
