from types import SimpleNamespace

import pytest

from jorbit.runtime import budget


@pytest.mark.parametrize(
    ("statistics", "expected"),
    [
        ([None], 2e9),
        ([{"bytes_in_use": 5}], 2e9),
        ([{"bytes_limit": 64e9}], 8e9),
        ([{"bytes_limit": 64e9}, {"bytes_limit": 4e9}], 0.5e9),
    ],
)
def test_the_smallest_device_sets_the_budget(monkeypatch, statistics, expected):
    devices = [SimpleNamespace(memory_stats=lambda one=one: one) for one in statistics]
    monkeypatch.setattr(budget, "devices_in_use", lambda: devices)
    assert budget.piece_budget() == expected
    assert budget.most_at_once(1000) == expected / 1000
    assert budget.most_at_once(10**12) == 1
