"""What a column's heading means: the quantity, and its units."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import Literal

from jorbit.constants import AU_KM, DAY_S

Content = Literal["observations", "positions", "orbits"]

AU_PER = {"au": 1.0, "km": 1 / AU_KM, "m": 1e-3 / AU_KM}
DAYS_PER = {"day": 1.0, "s": 1 / DAY_S, "min": 1 / 1440, "h": 1 / 24, "yr": 365.25}

_UNIT_SPELLINGS = {
    "au": "au ua",
    "km": "km kilometers kilometres",
    "m": "m meters metres",
    "day": "d day days",
    "s": "s sec secs seconds",
    "min": "min minutes",
    "h": "h hr hrs hour hours",
    "yr": "yr year years",
    "deg": "deg degree degrees °",
    "rad": "rad radians",
    "km s": "kms kmps",
    "m s": "mps",
    "au day": "aud aupd",
    "tdb": "tdb tt et",
    "utc": "utc ut",
    "cal": "cal iso date",
    "": "per in 1",  # as in km_per_s and km s-1
    **{unit: unit for unit in ("jd", "mjd", "arcsec", "mas", "mag", "pc", "cm")},
}
_UNITS = {word: unit.split() for unit, words in _UNIT_SPELLINGS.items() for word in words.split()}

_ADES = (
    "permid provid artsat trksub obstime ra dec stn rmsra rmsdec rmscorr mag band sys ctr pos1 pos2 pos3 "
    "precra precdec deprecated delay doppler rastar obscenter"
)
_AXIS_SIGMAS = "sigma# #sigma sig# #sig s# σ# err# #err error# #error e# unc# #unc std# #std"
# Where a table has several columns for one quantity, the earlier spelling is used.
_SPELLINGS = {
    "name": "fullname name targetname objectname object target body objectid objid designation pdes "
    "principaldesig des orbitid id spkid",
    "time": "jdtdb jd jdtt jdutc jdut juliandate julianday datetimejd mjd mjdtdb mjdutc epoch t time "
    "times date datetime timestamp calendardate tdb utc day days",
    "nanoseconds": "nanoseconds nanos",
    **{axis: f"{axis} r{axis} pos{axis} {axis}pos position{axis}" for axis in "xyz"},
    **{f"v{axis}": f"v{axis} {axis}dot d{axis}dt vel{axis} velocity{axis}" for axis in "xyz"},
    "sigma": "sigma sig σ err error unc uncertainty std stdev sd sigmapos sigmar sigmaxyz poserr",
    **{f"sigma{axis}": _AXIS_SIGMAS.replace("#", axis) for axis in "xyz"},
    "mu": "mu μ µ",
    "frame": "frame",
    "origin": "origin center centre",
    "equinox": "equinox",
    "a": "a sma semimajoraxis",
    "q": "q qr periheliondistance periheliondist",
    "e": "e ec ecc eccentricity",
    "i": "i in inc incl inclination",
    "node": "node om raan lan ascendingnode longnode longitudeofascendingnode",
    "peri": "peri w argperi argp ap aop argumentofperihelion argumentofperiapsis",
    "omega": "omega ω",
    "ma": "ma m m0 meananomaly",
    "tp": "tp tperi periheliontime timeofperihelion",
    "h": "h absolutemagnitude",
    "g": "g slope",
    **{key: key for key in f"a1 a2 a3 dt aln nm nn nk r0 m1 k1 amrat {_ADES}".split()},
}
_KEYS = {word: (key, rank) for key, words in _SPELLINGS.items() for rank, word in enumerate(words.split())}
# The other letter case of these is another quantity: Q is the aphelion, T a time of perihelion, m a mass.
_USUAL_CASE = {"q", "t", "e", "M", "H", "G"}


@dataclasses.dataclass(frozen=True)
class Heading:
    """A column of a known quantity."""

    index: int
    text: str
    word: str
    """The spelling, in lower case and without units."""
    units: tuple[str, ...]
    rank: tuple[int, bool, bool]
    twice: bool = False
    """Whether another column has the same heading."""


def unit_words(text: str) -> list[str] | None:
    """Return the standard names of the units in a text, or None if it holds anything else."""
    words = _words(text)
    return _standard(words) if all(word in _UNITS for word in words) else None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|°", text.lower())


def _standard(words: Sequence[str]) -> list[str]:
    return [unit for word in words for unit in _UNITS.get(word, [word])]


def _read_heading(index: int, text: str) -> tuple[str, Heading] | None:
    outside, *inside = re.split(r"[\[(]", text[:200], maxsplit=1)
    words = _words(outside)
    for count in range(min(len(words), 5), 0, -1):
        word = "".join(words[:count])
        if word in _KEYS and all(unit in _UNITS for unit in words[count:]):
            key, rank = _KEYS[word]
            units = _standard(words[count:] + _words("".join(inside)))
            if key == "time":
                units += _standard(re.findall(r"m?jd|tdb|utc?|days?$|date$", word.replace("julian", "jd ")))
            order = (rank, "cal" in units or "mjd" in units, text not in _USUAL_CASE)
            return key, Heading(index, text, word, tuple(units), order)
    return None


def read_headings(header: Sequence[str]) -> dict[str, list[Heading]]:
    """Return the columns of each known quantity, best first."""
    found: dict[str, list[Heading]] = {}
    for index, text in enumerate(header):
        if known := _read_heading(index, text):
            key, heading = known
            found.setdefault(key, []).append(dataclasses.replace(heading, twice=header.count(text) > 1))
    # Omega is the node and omega the argument of periapsis; one alone is whichever the table lacks.
    omegas = sorted(found.pop("omega", []), key=lambda heading: heading.text[0].islower())
    lacking = [key for key in ("node", "peri") if key not in found]
    if len(omegas) == len(lacking):
        found.update({key: [heading] for key, heading in zip(lacking, omegas, strict=True)})
    return {key: sorted(headings, key=lambda heading: heading.rank) for key, headings in found.items()}


def content_of(keys: Collection[str]) -> Content | None:
    """Return what a table with these quantities is meant to hold, even if a column is missing."""

    def count(wanted: str) -> int:
        return sum(key in keys for key in wanted.split())

    if "obstime" in keys and count("ra dec stn delay doppler rastar obscenter"):
        return "observations"
    if count("x y z") == 3:
        return "positions"
    if count("a q e i node peri ma tp") >= 4:
        return "orbits"
    if count("time x y z") >= 3:
        return "positions"
    return "observations" if count("ra dec") == 2 else None
