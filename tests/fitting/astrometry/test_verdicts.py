import dataclasses

import numpy as np
import pytest

import jorbit
from jorbit.constants import ARCSEC, AU_KM, DAY_S
from jorbit.fitting.astrometry.diagnosis import advice
from jorbit.sky.simulation import simulate

EPOCH = 2_460_000.5


def test_an_orbit_at_400_km_a_second_is_not_good():
    state = np.array([-1.3, 0.4, 0.3, 0, 400 * DAY_S / AU_KM, 0])
    dates = EPOCH + np.add.outer(np.arange(-3, 4), [0, 0.02, 0.04]).ravel()
    sites = np.resize(np.repeat(["G96", "F51"], 3), len(dates))
    seen = simulate("simulated", state, EPOCH, sites, dates, 0.1 * ARCSEC, np.random.default_rng(0))
    [fit] = jorbit.fit_astrometry(seen, dynamics="two-body")
    assert fit.status == jorbit.Status.UNPHYSICAL and not fit.good


@pytest.mark.slow
@pytest.mark.parametrize(("push", "advised"), [(1e-8, True), (0.0, False)])
def test_a_comet_that_passes_without_its_outgassing_is_told_of_it(arc_of, push, advised):
    state, seen = arc_of(nights=np.arange(-90, 91, 6), name="Simulated (C/2023 Z9)")
    planets = jorbit.Planets(EPOCH - 91, EPOCH + 91, nongravitational=(push, 0, 0), law="water-ice")
    ra, dec = jorbit.observe(state, EPOCH, jorbit.observer(seen.site, seen.jd_utc), planets)
    noise = 0.3 * ARCSEC * np.random.default_rng(1).normal(size=(2, len(seen)))
    seen = dataclasses.replace(
        seen, ra=np.asarray(ra) + noise[0] / np.cos(seen.dec), dec=np.asarray(dec) + noise[1]
    )
    fits = jorbit.fit_astrometry(seen, error_model="independent")
    assert fits[0].status == jorbit.Status.CONVERGED and fits[0].outliers.mean() < 0.05
    sentences = advice(fits, error_model="independent")
    assert ["--nongravitational A1,A2 --law" in sentence for sentence in sentences] == [
        True
    ] * advised
