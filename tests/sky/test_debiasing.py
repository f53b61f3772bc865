import hpgeom
import jpl_debias_2018
import numpy as np

import jorbit
from jorbit.constants import ARCSEC, J2000
from jorbit.sky.debiasing import catalog_bias


def test_cells_all_over_the_sky_agree_with_a_plain_reading_of_the_table():
    cells = np.array([0, 1, *np.random.default_rng(0).integers(0, 49_152, 50), 49_150, 49_151])
    with open(jpl_debias_2018.bias_dat) as file:  # noqa: PTH123
        lines = [line for line in file if line.strip() and not line.startswith("!")]
    table = np.array([lines[cell].split() for cell in cells], float).reshape(len(cells), -1, 4)
    ra, dec = np.radians(hpgeom.pixel_to_angle(64, cells, nest=False))
    for code in "aoLS":
        entry = table[:, jpl_debias_2018.CATALOG_CODES.index(code)]
        found = catalog_bias(
            np.full(len(cells), code), ra, dec, np.full(len(cells), J2000 + 3652.5)
        )
        np.testing.assert_allclose(found / ARCSEC, entry[:, :2] + entry[:, 2:] / 100, atol=1e-12)


def test_the_biases_of_toro_agree_with_neocc(shared):
    path = shared / "data" / "radar" / "1685_toro.rwo"
    seen, lines = (
        jorbit.read_observations(path, report=lambda _: None),
        path.read_text().splitlines(),
    )
    theirs = np.array([[lines[k - 1][85:93], lines[k - 1][139:147]] for k in seen.line], float)
    ours = catalog_bias(seen.catalog, seen.ra, seen.dec, seen.jd_utc) / ARCSEC
    # The file corrects neither PPMXL nor SST-RC4, which is the mark of JPL's earlier table. That one was not
    # referred to Gaia, and the two differ by some 0.04″.
    compared = ~np.isin(seen.catalog, ["t", "R"])
    np.testing.assert_array_equal(ours[compared].any(1), theirs[compared].any(1))
    both = theirs.any(1)
    assert both.sum() > 2000
    assert (
        np.sqrt(np.mean((ours - theirs)[both] ** 2))
        < 0.045
        < np.sqrt(np.mean(theirs[both] ** 2)) / 3
    )
