import numpy as np
import pytest

from jorbit.sky.apparitions import distinct, labels


@pytest.mark.parametrize("column", [["b", "b", "a", "c", "c", "a", "b"], [3, 3, 3], [2.5], []])
def test_distinct_is_numpys_unique(column):
    expected = np.unique(column, return_inverse=True)
    for found, wanted in zip(distinct(np.array(column)), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)


def test_labels_number_the_combinations_in_order():
    assert labels(np.array([1, 1, 0, 1, 1]), np.array(["b", "b", "b", "a", "b"])).tolist() == [
        2,
        2,
        0,
        1,
        2,
    ]
