import numpy as np

import jorbit
from jorbit.fitting.astrometry.photometry import visual_magnitudes


def visual(bands, jd=2460000.5, name="433"):
    count = len(bands)
    zeros = np.zeros(count)
    table = jorbit.Observations(
        [name] * count,
        zeros + jd,
        zeros,
        zeros,
        ["500"] * count,
        magnitude=zeros + 20,
        band=np.array(bands),
    )
    return visual_magnitudes(table)


def test_every_band_of_the_mpc_gives_a_visual_magnitude():
    assert np.isfinite(visual([*"BVRIJWUCLHKYGgriwyzocvu", "", "Pw", "Ao", "Lu", "Uj"])).all()
    np.testing.assert_allclose(visual(["C", "Rc", "K", "Ks"]), [20.4, 20.4, 21.7, 21.7])
    # Sunlight is faint in the ultraviolet and bright in the infrared.
    assert (np.diff(visual([*"uUBgVrRIJHK"])) > 0).all()


def test_no_band_means_a_plate_only_while_there_were_plates():
    np.testing.assert_allclose([visual([""], jd=2440000.5), visual([""])], [[19.2], [20.0]])


def test_comets_and_unknown_bands_give_none():
    assert np.isnan(visual(["N", "T", "Halpha"])).all()
    assert np.isnan(visual(["V"], name="3I/ATLAS")).all()
