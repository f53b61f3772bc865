"""Derive `egm96.npy` from the coefficients of EGM96: `python -m experiments.gravity_table FILE.gfc`.

The model is that of Lemoine et al. (1998, NASA/TP-1998-206861), by NASA and NIMA. The file is in the format of the
International Centre for Global Earth Models, and must reach degree 70.
"""

import sys
from pathlib import Path

import numpy as np

from jorbit.constants import GM_EARTH
from jorbit.dynamics.geospace.geopotential import FILE, RADIUS
from jorbit.records.forces import HIGHEST_DEGREE


def read_coefficients(path: Path) -> np.ndarray:
    """Return the normalised cosine and sine coefficients, (2, degree, order)."""
    lines = [line.split() for line in path.read_text(encoding="utf-8").splitlines()]
    header = {words[0]: words[1] for words in lines if len(words) == 2}
    found = float(header["earth_gravity_constant"]) / 1e9, float(header["radius"]) / 1e3
    if (
        not np.allclose(found, (GM_EARTH, RADIUS), rtol=1e-14)
        or header["tide_system"] != "tide_free"
    ):
        raise SystemExit(f"{path} has other constants than the tide-free EGM96.")

    table = np.zeros((2, HIGHEST_DEGREE + 1, HIGHEST_DEGREE + 1))
    for _, degree, order, cosine, sine, *_ in (words for words in lines if words[:1] == ["gfc"]):
        if int(degree) <= HIGHEST_DEGREE:
            table[:, int(degree), int(order)] = float(cosine), float(sine)
    if not table[0, -1].all():
        raise SystemExit(f"{path} does not reach degree {HIGHEST_DEGREE}.")
    return table


if __name__ == "__main__":
    np.save(FILE, read_coefficients(Path(sys.argv[1])))
