import pytest

from jorbit.fitting.astrometry import tiles


@pytest.mark.parametrize(
    ("platform", "largest"), [("cpu", tiles.LARGE), ("gpu", tiles.ACCELERATOR)]
)
def test_only_much_work_on_an_accelerator_gets_the_largest_tile(monkeypatch, platform, largest):
    monkeypatch.setattr(tiles, "is_on_cpu", lambda: platform == "cpu")
    assert tiles.shape_for(10_000, 200_000, wide=False) == tiles.SMALL
    assert tiles.shape_for(64, 2048, wide=True) == tiles.SMALL
    assert tiles.shape_for(512, 8192, wide=True) == tiles.LARGE
    assert tiles.shape_for(10_000, 0, wide=True) == largest
    assert tiles.shape_for(0, 200_000, wide=True) == largest
