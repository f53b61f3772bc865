"""The words of which headings are made, and what the headings of particular programs mean."""

from typing import NamedTuple


def _inverted(spellings: dict[str, str]) -> dict[str, str]:
    """Turn a mapping from each meaning to its words into one from each word to its meaning."""
    return {word: key for key, words in spellings.items() for word in words.split()}


UNITS = _inverted(
    {
        "au": "au ua au3",
        "km": "km km3 kilometers kilometres",
        "m": "m m3 meters metres",
        "day": "d d2 day day2 days dy",
        "s": "s s2 sec secs second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "month": "month mon mo",
        "yr": "yr year years",
        "deg": "deg degs degree degrees ° º",
        "rad": "rad radian radians",
        "arcsec": "arcsec arcsecs arcsecond arcseconds asec ″",
        "km s": "kms kmps",
        "m s": "mps",
        "au day": "aud aupd",
        "tdb": "tdb et",
        "tt": "tt tdt",
        "utc": "utc ut ut1 gmt",
        "cal": "cal iso isot date calendar gregorian yyyy",
        "hms": "hms hh hhmmss",
        "dms": "dms ddmmss",
        "": "per in 1 decimal",  # as in km_per_s and km s-1
        **{unit: unit for unit in ("jd", "mjd", "tai", "gps", "arcmin", "mas", "mag", "pc", "cm")},
    }
)
"""The units, forms of date and time scales that a word of a heading may name."""

LABELS = _inverted(
    {
        "ecliptic": "ecliptic ecl eclip eclipj2000 eclm",
        "equatorial": "equatorial equator eq equ icrf icrs eme2000",
        "sun": "heliocentric helio",
        "ssb": "barycentric barycenter barycentre bary ssb",
        "earth": "geocentric geo",
        "moon": "selenocentric",
        "earth equatorial": "eci gcrf gcrs",
        "": "j2000 2000 fk5",
    }
)
"""The frames and centres that a word of a heading may name."""

FOREIGN = _inverted(
    {
        "times must be in UTC, TAI, TT or TDB": (
            "local zone lst tcb tcg hjd bjd est edt cst cdt mst mdt pst pdt hst bst cet cest eet "
            "ist jst aest"
        ),
        "axes must be those of J2000": "b1950 1950 fk4 apparent app galactic ecef itrf teme tod",
    }
)
"""Words that make a column something that jorbit does not convert, each with the reason."""

TIME_WORDS = (
    "time date epoch obs observation observed of at mid middle midpoint exp field osculation "
    "osculating passage str"
)
FILLERS = {
    "time": TIME_WORDS,
    "tp": TIME_WORDS,
    "ra": "obs observed astrometric coord ast mm ss",
    "dec": "obs observed astrometric coord ast dd mm ss",
    "stn": "mpc iau code id",
    "mu": "2 3",
}
"""By quantity, the words that may stand before or after its spelling without changing its meaning.

"obs_epoch" is read as the time because "obs" is a filler and "epoch" is in `SPELLINGS`.
"""
PATTERN_WORDS = {
    "yy",
    "mm",
    "mmm",
    "dd",
    "ddd",
    "ddddd",
    "dddd",
    "hh",
    "hhh",
    "hhhh",
    "mn",
    "sc",
    "ss",
    "sss",
    "fff",
    "sexagesimal",
    "8601",
}
"""Words that show how a date or an angle is written, as in "RA (hh mm ss)"."""

# In these, # stands for the axis.
_AXIS_SIGMAS = "sigma# #sigma sig# #sig s# σ# err# #err error# #error e# unc# #unc std# #std"
_SKY_SIGMAS = "rms# #rms sigma# #sigma sig# #err err# #error #unc"
# The quantities that have one spelling, which is their key.
_AS_WRITTEN = (
    "artsat rmscorr radeccov rmstime unctime prectime precra precdec sys ctr pos1 pos2 pos3 "
    "deprecated debiased rastar obscenter delay doppler rmsdelay rmsdoppler trx rcv frq com format "
    "equinox prefix dynamics terms status subfrm a1 a2 a3 dt aln nm nn nk r0 m1 k1 cometslope "
    "amrat yarkovsky srp degree drag radiation epochremainder"
)
NAME_KEYS = ("name", "permid", "provid", "trksub")
"""The quantities that name an object, the best first."""
WEAK_NAMES = ("id", "number", "num")
"""Spellings of "name" whose columns may only number the rows."""

SPELLINGS = {
    "name": (
        "fullname designationandname name targetname objectname objname object target body "
        "objectid objid designation mpcdesignation unpackedprimaryprovisionaldesignation pdes "
        "principaldesig des desig ssobjectid oid asteroid comet satellite obj ssnamenr orbitid id "
        "spkid packedprimaryprovisionaldesignation number num"
    ),
    "permid": "permid",
    "provid": "provid",
    "trksub": "trksub",
    "time": (
        "obstime jdtdb jd jdtt jdutc jdut juliandate julianday datetimejd mjd mjdtdb mjdutc "
        "modifiedjuliandate epoch t time times date datetime timestamp calendardate midpoint "
        "midexposure tdb utc ut tt tai gmt day days hour hours minute minutes second seconds sec "
        "min year month hr yr mon mo dy hrs mins secs"
    ),
    "nanoseconds": "nanoseconds nanos",
    "plus": "plus",
    "scale": "timescale timesystem timesys scale",
    **{axis: f"{axis} r{axis} pos{axis} {axis}pos position{axis}" for axis in "xyz"},
    **{f"v{axis}": f"v{axis} {axis}dot d{axis}dt vel{axis} velocity{axis}" for axis in "xyz"},
    "sigma": (
        "sigma sig σ err error unc uncertainty std stdev sd sigmapos sigmar sigmaxyz poserr "
        "astrometricsigma"
    ),
    **{f"sigma{axis}": _AXIS_SIGMAS.replace("#", axis) for axis in "xyz"},
    **{f"cov{row}{column}": f"cov{row}{column}" for row in range(10) for column in range(10)},
    "mu": "mu μ",
    "frame": "frame refframe referenceframe refplane referenceplane refsys",
    "origin": "origin center centre centername centralbody",
    "a": "a sma semimajoraxis",
    "q": "q qr periheliondistance periheliondist periapsisdistance",
    "e": "e ec ecc eccentricity",
    "i": "i in inc incl inclination",
    "node": (
        "node om raan lan ascendingnode longnode longitudeofascendingnode "
        "longitudeoftheascendingnode lonascnode longascnode ascnode"
    ),
    "peri": (
        "peri w argperi argp ap aop argumentofperihelion argumentofperiapsis argumentofperigee "
        "argofpericenter argperihelion argofperihelion argperiapsis argperigee"
    ),
    "omega": "omega ω",
    "ma": "ma m m0 meananomaly",
    "tp": (
        "tp tperi periheliontime timeofperihelion peritime periheliondate perihelionjd "
        "perihelionmjd dayofperihelion perihelionday monthofperihelion perihelionmonth "
        "yearofperihelion perihelionyear"
    ),
    "h": "h absolutemagnitude mpch",
    "g": "g slope phaseslope mpcg",
    "ra": "ra rightascension α objctra alphaj2000",
    "dec": "dec decl declination de δ objctdec deltaj2000",
    "decsign": "decsign",
    "rmsra": _SKY_SIGMAS.replace("#", "ra"),
    "rmsdec": _SKY_SIGMAS.replace("#", "dec"),
    "stn": "stn obscode observatory site station mpccode location",
    "mag": "mag magnitude magn trailedsourcemag",
    "band": "band filter optfilter",
    "astcat": "astcat",
    "mode": "mode",
    "field": "field fieldid visit visitid pointing observationid",
    "radius": "radius fieldradius",
    **{key: key for key in _AS_WRITTEN.split()},
}
"""The headings of each quantity by its key, in lower case and without separators.

A heading that only adds units or `FILLERS` to one of these needs no entry of its own. Of several
columns for one quantity that `headings.Rank` finds otherwise equal, the earlier spelling is used.
"""

DESCRIPTIONS = {
    "name": "the object",
    "permid": "the object's number",
    "provid": "the provisional designation",
    "trksub": "the observer's label",
    "time": "the time",
    "plus": "a part of the time",
    "scale": "the time scale",
    "format": "the kind, frame and centre of the orbit",
    "origin": "the centre",
    "status": "the status of the fit",
    "terms": "the forces beside the planets",
    "degree": "the degree of the Earth's field",
    "drag": "Cd·A/m",
    "radiation": "Cr·A/m",
    "epochremainder": "the days that the epoch leaves out",
    "a": "the semi-major axis",
    "q": "the periapsis distance",
    "e": "the eccentricity",
    "i": "the inclination",
    "node": "the ascending node",
    "peri": "the argument of periapsis",
    "ma": "the mean anomaly",
    "tp": "the time of periapsis",
    "h": "the absolute magnitude",
    "g": "the slope G",
    "ra": "right ascension",
    "dec": "declination",
    "rmsra": "the sigma of RA·cos(Dec)",
    "rmsdec": "the sigma of declination",
    "stn": "the site",
    "mag": "the magnitude",
    "astcat": "the star catalogue",
    "mode": "the technique",
    "rmscorr": "the correlation of RA and Dec",
    "rmstime": "the sigma of the time",
    "unctime": "the clock's error",
    "sys": "the frame of the observer's position",
    "cometslope": "K1 / 2.5",
    **{f"pos{axis}": "the observer's position" for axis in "123"},
    **{
        key: key.upper()
        for key in ["a1", "a2", "a3", "dt", "aln", "nm", "nn", "nk", "r0", "m1", "k1", "amrat"]
    },
}
"""What messages call a quantity, where that is not its key."""


class Dialect(NamedTuple):
    """The customs of one program's tables.

    Its headings are written here in lower case, without punctuation.
    """

    name: str
    marks: tuple[str, ...]
    """Each lists headings that together give the program away."""
    meanings: dict[str, str]
    """The heading to read in place of each of its own, where the usual reading would be wrong."""
    mjd: bool = False
    """Whether dates are modified Julian dates, even if their headings do not say so."""
    site: str | None = None
    """The MPC code of the observatory, if it is always the same."""
    nongravitational_unit: float | None = None
    """The unit of A1, A2, A3 and the Yarkovsky term, in au/day², if it is not 1."""


_SKYFIELD = {f"perturbedepoch{part}": f"epoch_{part}" for part in ("year", "month", "day")}
_SKYFIELD |= {
    "designationpacked": "packed_primary_provisional_designation",
    "epochpacked": "epoch_tt",
}

DIALECTS = (
    Dialect(
        "Rubin's sources",
        ("diasourceid", "midpointmjdtai", "midpointtai"),
        {
            "raerr": "rmsRA deg",
            "decerr": "rmsDec deg",
            "declerr": "rmsDec deg",
            "radeclcov": "ra_dec_cov",
            "x": "ignore",  # in pixels
            "y": "ignore",
        },
        mjd=True,
        site="X05",
    ),
    Dialect(
        "the MPC's mpc_orbits",
        (
            "unpackedprimaryprovisionaldesignation",
            "packedprimaryprovisionaldesignation",
            "argperi peritime epochmjd",
        ),
        {},
        mjd=True,
        nongravitational_unit=1e-10,
    ),
    Dialect("Rubin's orbits", ("mpcdesignation", "mpch", "ssobjectid e"), {}, mjd=True),
    Dialect("Sorcha's detections", ("fieldmjdtai",), {}, site="X05"),
    Dialect(
        "Sorcha's or layup's orbits", ("format argperi", "format xdot"), {"t0": "epoch"}, mjd=True
    ),
    Dialect("the MPC's comets", ("yearofperihelion",), {"h": "M1", "g": "comet slope"}),
    Dialect("the MPC's orbits", ("periheliondatejd",), {"origin": "ignore"}),
    Dialect(
        "the MPC's page for a comet",
        ("radialnongravparam", "transversenongravparam"),
        {"radialnongravparam": "A1", "transversenongravparam": "A2", "normalnongravparam": "A3"},
        nongravitational_unit=1e-8,
    ),
    Dialect(
        "Skyfield's comets",
        ("magnitudeg magnitudek",),
        _SKYFIELD | {"magnitudeg": "M1", "magnitudek": "comet slope"},
    ),
    Dialect(
        "Skyfield's orbits",
        ("epochpacked", "perturbedepochyear", "magnitudeh magnitudeg eccentricity"),
        _SKYFIELD | {"magnitudeh": "H", "magnitudeg": "G"},
    ),
    Dialect(
        "a VizieR table",
        ("rah ram dem",),
        {
            "rah": "ra_h",
            "ram": "ra_m",
            "ras": "ra_s",
            "de": "dec_sign",
            "ded": "dec_d",
            "dem": "dec_m",
            "des": "dec_s",
        },
    ),
    Dialect("SBDB's orbits", ("fullname om w", "pdes om w", "spkid om w"), {"gm": "ignore"}),
)
