import numpy as np
import pytest

import jorbit
from jorbit.errors import InputError

JD = 2_460_310.6
PLACE = (np.radians(32.44), np.radians(-110.79), 2790)


def as_read(site):
    table = jorbit.read_observations(
        {"jd_utc": [JD], "ra_deg": [10.0], "dec_deg": [20.0]}, site=site, report=print
    )
    return jorbit.observer(table.site, table.jd_utc, geodetic=table.geodetic)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("g96", "G96"),
        (" 46", "046"),
        ("32.44,-110.79,2790", PLACE),
        ("32 26 24 N, 110 47 24 W, 2790m", PLACE),
    ],
)
def test_the_library_and_the_readers_take_a_site_alike(text, meant):
    expected = jorbit.observer(meant, [JD]).position
    for found in jorbit.observer(text, [JD]), as_read(text):
        np.testing.assert_allclose(found.position, expected, rtol=0, atol=1e-15)


def test_a_list_of_codes_may_be_in_any_case():
    found = jorbit.observer(["g96", "x05", "46"], JD)
    np.testing.assert_array_equal(
        found.position, jorbit.observer(["G96", "X05", "046"], JD).position
    )


@pytest.mark.parametrize("text", ["Kitt Peak", "95,20,0"])
def test_text_that_is_no_site_is_refused(text):
    with pytest.raises(InputError, match="neither an MPC code"):
        jorbit.observer(text, JD)
