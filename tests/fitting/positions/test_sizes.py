from jorbit.fitting.positions import sizes
from jorbit.runtime import budget


def test_an_accelerator_takes_as_many_fits_as_its_memory_allows(monkeypatch):
    on_cpu = sizes.fits_in_a_step(20), sizes.fits_in_a_group(20)
    monkeypatch.setattr(sizes, "is_on_cpu", lambda: False)
    assert sizes.fits_in_a_step(20) > 10 * on_cpu[0]
    roomy = sizes.fits_in_a_group(20)
    assert roomy > on_cpu[1]
    monkeypatch.setattr(budget, "DEFAULT_BYTES", budget.DEFAULT_BYTES // 10)
    assert sizes.fits_in_a_group(20) == roomy // 10
    assert sizes.fits_in_a_group(10**9) == sizes.fits_in_a_step(10**9) == 1
