"""The forces about the Earth, one at a time."""

import jax
import mpmath
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import GCRS, ITRS, CartesianRepresentation, EarthLocation
from astropy.time import Time
from astropy.utils import iers
from scipy import integrate, special

from jorbit import GM_EARTH
from jorbit.clock import Clock, exact_dates
from jorbit.dynamics.geospace import atmosphere, environment, geopotential, sunlight
from jorbit.dynamics.geospace.geopotential import RADIUS

iers.conf.auto_download = False


def legendre(n, m, x):
    """Return the normalised function of geodesy, from Rodrigues's formula in exact integers."""
    terms = (
        (-1) ** k
        * special.comb(n, k, exact=True)
        * special.perm(2 * n - 2 * k, n + m, exact=True)
        * x ** (n - m - 2 * k)
        for k in range((n - m) // 2 + 1)
    )
    norm = mpmath.sqrt(
        (2 if m else 1) * (2 * n + 1) * mpmath.factorial(n - m) / mpmath.factorial(n + m)
    )
    return norm * mpmath.fsum(terms) / (2**n * mpmath.factorial(n))


def potential(degree, x, y, z):
    cosines, sines = np.load(geopotential.FILE)
    r = mpmath.sqrt(x * x + y * y + z * z)
    total = 0
    for n in range(2, degree + 1):
        for m in range(1 if n == 2 else 0, n + 1):
            turn = mpmath.mpc(cosines[n, m], -sines[n, m]) * (mpmath.mpc(x, y) / r) ** m
            total += (RADIUS / r) ** n * legendre(n, m, z / r) * turn.real
    return GM_EARTH / r * total


@pytest.mark.parametrize("degree", [3, 12, pytest.param(70, marks=pytest.mark.slow)])
def test_mpmath_gradient_of_the_potential_even_at_the_pole(degree):
    places = np.array([[3000.0, -4000.0, 4400.0], [0.0, 0.0, -6600.0]])
    way = np.array([0.5, -0.75, 0.25])
    field = jax.jit(lambda x: geopotential.acceleration(degree, x.reshape(3, 1, 1)).ravel())
    for place in places:
        acceleration, change = jax.jvp(field, (place,), (way,))
        with mpmath.workdps(80):
            step = mpmath.mpf(10) ** -15
            before, here, after = (
                potential(degree, *(mpmath.matrix(place) + sign * step * mpmath.matrix(way)))
                for sign in (-1, 0, 1)
            )
            slope = float((after - before) / (2 * step))
            curvature = float((after - 2 * here + before) / step**2)
        assert acceleration @ way == pytest.approx(slope, rel=1e-11, abs=0)
        assert change @ way == pytest.approx(curvature, rel=1e-10, abs=0)


def test_the_table_is_egm96(shared):
    lines = (shared / "data/earth/EGM96_to70.gfc").read_text(encoding="utf-8").splitlines()
    n, m, *listed = np.loadtxt(
        [line for line in lines if line.startswith("gfc")], usecols=(1, 2, 3, 4)
    ).T
    np.testing.assert_array_equal(
        np.load(geopotential.FILE)[:, n.astype(int), m.astype(int)], listed
    )


def test_astropy_turns_the_earth_the_same_way():
    start = Time("2021-03-04T05:06:07", scale="utc")
    seconds = np.array([0.0, 43_200.0, 123_456.789])
    around = environment.load(Clock(*exact_dates(start, "start")), 0, 2e5).at(0.0, 0.0, seconds)
    fixed = np.array([3000.0, -4000.0, 4400.0])
    times = start + seconds * units.s
    place = ITRS(CartesianRepresentation(np.tile(fixed, (3, 1)).T * units.km), obstime=times)
    expected = place.transform_to(GCRS(obstime=times)).cartesian.xyz.value
    # A centimetre.
    np.testing.assert_allclose(
        around.from_earth_fixed(fixed[:, None, None])[..., 0], expected, rtol=0, atol=1e-5
    )


def test_astropy_height_above_the_ellipsoid():
    latitudes = np.linspace(-90, 90, 13) * units.deg
    places = EarthLocation.from_geodetic(0 * latitudes, latitudes, 700 * units.km)
    position = np.array([part.to_value("km") for part in places.geocentric])
    np.testing.assert_allclose(atmosphere.height(np.eye(3)[:, 2:], position), 700, atol=0.01)


def test_the_densities_are_those_of_cira_72():
    heights = np.array([100.0, 150, 200, 400, 600, 800, 1000])
    listed = [5.297e-7, 2.070e-9, 2.789e-10, 3.725e-12, 1.454e-13, 1.170e-14, 3.019e-15]
    np.testing.assert_allclose(atmosphere.density(heights), listed, rtol=0.04)


def test_the_penumbra_has_the_centre_and_the_spread_of_the_suns_disc():
    x = np.linspace(-3, 3, 6001)
    lit = np.asarray(sunlight.lit_fraction(x))
    np.testing.assert_allclose(lit[[0, 3000, -1]], [0, 0.5, 1], atol=1e-14)
    # A uniform disc of radius 1 has a variance of 1/4 along any line.
    assert integrate.trapezoid(x**2 * np.gradient(lit, x), x) == pytest.approx(0.25, rel=1e-5)
