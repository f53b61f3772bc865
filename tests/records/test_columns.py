import dataclasses
import itertools

import numpy as np
import pytest

from jorbit import InputError, Observations
from jorbit.records.observations import repeats, without_repeats


def shuffled(count=60):
    """Return made-up rows with so few distinct values that many repeat."""
    rng = np.random.default_rng(0)
    return Observations(
        name=rng.choice(["b", "a", "ab"], count),
        jd_utc=2_460_000.5 + rng.integers(0, 4, count),
        ra=rng.choice([1.0, 1.1], count),
        dec=0.2,
        site=rng.choice(["G96", "F51"], count),
        source="made up",
    )


@pytest.mark.parametrize(
    "rows", [3, np.int64(-1), np.array(2), slice(1, 9, 2), slice(0), [5, 1], np.arange(60) < 4]
)
def test_chosen_rows_are_the_table_that_the_constructor_makes(rows):
    table = shuffled()
    index = np.atleast_1d(np.arange(len(table))[rows])
    columns = {key: value[index] for key, value in vars(table).items() if np.ndim(value)}
    np.testing.assert_equal(vars(table[rows]), vars(dataclasses.replace(table, **columns)))
    assert table[rows].sigma.shape == (len(index), 2)


def test_rows_in_two_dimensions_are_refused():
    with pytest.raises(InputError, match="flat list"):
        shuffled()[np.array([[0, 1], [2, 3]])]


def test_objects_come_as_first_seen_with_their_rows_in_order_of_time():
    table = shuffled()
    expected = [
        sorted(np.flatnonzero(table.name == name), key=lambda row: table.jd_utc[row])
        for name in dict.fromkeys(table.name)
    ]
    assert [list(rows) for rows in table.objects(table.jd_utc)] == expected


@pytest.mark.parametrize("file", [None, np.arange(60) % 2])
def test_repeats_are_those_of_a_comparison_of_all_pairs(file):
    table = shuffled()
    rows = list(zip(table.name, table.site, table.jd_utc, table.ra, strict=True))
    expected = np.zeros(len(table), bool)
    for first, later in itertools.combinations(range(len(table)), 2):
        if rows[first] == rows[later] and (file is None or file[first] != file[later]):
            expected[later] = True
    assert expected.any()
    np.testing.assert_array_equal(repeats(table, file), expected)
    assert len(without_repeats(table)) == len(set(rows))
    assert len(without_repeats(table[:0])) == 0


def test_flags_and_files_may_be_lists_or_one_value():
    table = dataclasses.replace(shuffled(3), debiased=[True, False, True], file="night.obs")
    assert table[1:].debiased.tolist() == [False, True]
    assert table[1:].file.tolist() == ["night.obs"] * 2
    with pytest.raises(InputError, match="True or False"):
        dataclasses.replace(table, debiased="no")
