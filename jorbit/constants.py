"""Physical constants. Gravitational parameters are those of JPL's DE440, unless noted."""

import math

AU_KM = 149_597_870.7
DAY_S = 86_400.0
AU_PER = {"au": 1.0, "km": 1 / AU_KM, "m": 1e-3 / AU_KM}
DAYS_PER = {"day": 1.0, "s": 1 / DAY_S, "min": 1 / 1440, "h": 1 / 24, "yr": 365.25}
SPEED_OF_LIGHT_KM_S = 299_792.458
SPEED_OF_LIGHT = SPEED_OF_LIGHT_KM_S * DAY_S / AU_KM  # au/day
ARCSEC = math.pi / 648_000  # radians
OBLIQUITY = 84_381.448 * ARCSEC  # JPL's angle between the ICRF equator and the ecliptic of J2000
J2000 = 2_451_545.0  # Julian date
MJD_ZERO = 2_400_000.5  # Julian date
USUAL_MJD = 15_000, 100_000  # the years 1899 to 2132

GM_SUN = 2.9591220828411956e-4  # au³/day²
GM_SOLAR_SYSTEM = 2.96309274939681e-4  # au³/day²; what Horizons uses for barycentric elements
GM_EARTH = 398_600.4415  # km³/s²; that of the gravity field EGM96, for seconds of TT
