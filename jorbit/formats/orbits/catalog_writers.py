"""Writing orbits as lines of MPCORB and CometEls, which planetarium programs read.

Both formats hold heliocentric elements on the ecliptic of J2000, with an epoch at 0 h. An orbit at
another time of day is carried to the nearest midnight as a two-body orbit, which changes only its
mean anomaly.
"""

import collections
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import erfa
import numpy as np

from jorbit.constants import GM_SUN
from jorbit.designations import BASE62, designations_in, pack
from jorbit.errors import InputError
from jorbit.formats.orbits.parameters import K1_PER_SLOPE
from jorbit.formats.table.decoding import PathLike
from jorbit.formats.table.reporting import shown, visible
from jorbit.formats.writers import open_output
from jorbit.frames import to_ecliptic
from jorbit.records.orbits import Orbits

_USUAL_G = 0.15
_USUAL_K1 = 10.0
_ASTEROID_K1 = 5.0  # an asteroid fades as the square of its distance from the Sun

_FIRST_GREGORIAN_JD = 2_299_160.5
_YEAR_10000_JD = 5_373_483.5
_PACKED_YEARS = range(1000, 2200)  # the centuries A to L, by which MPCORB is recognised
_TICKS_PER_DAY = 10_000  # CometEls gives the day of perihelion to four decimals

_MPCORB_ANGLE_DECIMALS = 5
_COMET_ANGLE_DECIMALS = 4
# A packed designation has five columns for the number, and then seven for the provisional one.
_NUMBER_WIDTH = 5
_DESIGNATION_WIDTH = 7
# A number and then any name, but not a provisional designation, which starts with its year.
_NUMBERED_NAME = re.compile(r"^(\d{1,8})(?: (?![A-Z]{2}\d*$|[PT]-)(.*))?$")


class _Row(NamedTuple):
    """What the formats hold of one orbit. Angles are in radians, and NaN is unknown."""

    name: str
    epoch: float
    """At 0 h."""
    q: float
    e: float
    i: float
    node: float
    peri: float
    since_perihelion: float
    """The days from perihelion to `epoch`."""
    h: float
    g: float
    m1: float
    k1: float


def _check_writable(orbits: Orbits) -> None:
    if not isinstance(orbits, Orbits):
        raise InputError(
            f"Give the path and then Orbits, such as fit.orbits, not {type(orbits).__name__}."
        )
    if orbits.origin != "sun" or orbits.frame == "input" or not orbits.dated:
        raise InputError(
            "The MPC's formats hold orbits about the Sun, with dates and a known frame. "
            "These are not such."
        )


def _magnitudes(orbits: Orbits) -> np.ndarray:
    """Return H, G, M1 and K1 for each orbit, with NaN for what is unknown."""
    blank = np.full(len(orbits), np.nan)
    h = blank if orbits.absolute_magnitude is None else orbits.absolute_magnitude
    g = blank if orbits.slope is None else orbits.slope
    m1, k1 = (blank, blank) if orbits.comet_magnitude is None else orbits.comet_magnitude.T
    return np.column_stack([h, g, m1, k1])


def _rows(orbits: Orbits) -> Iterator[_Row]:
    from jorbit.formats.orbits.conic_kernels import cometary_elements

    _check_writable(orbits)
    orbits = orbits.in_units("au", "day")
    states = to_ecliptic(orbits.state) if orbits.frame == "equatorial" else orbits.state
    elements = cometary_elements(np.asarray(states))
    magnitudes = _magnitudes(orbits)
    for row in range(len(orbits)):
        q, e, i, node, peri, tp = elements[row].tolist()
        name = visible(str(orbits.name[row]))
        epoch = float(orbits.epoch[row])
        if not (math.isfinite(q + e + tp) and _FIRST_GREGORIAN_JD <= epoch < _YEAR_10000_JD):
            raise InputError(
                f"{shown(name)} has no finite elements, or an epoch before 1582. Leave it out."
            )
        midnight = math.floor(epoch) + 0.5
        since_perihelion = midnight - epoch - tp
        yield _Row(name, midnight, q, e, i, node, peri, since_perihelion, *magnitudes[row].tolist())


def _angle_field(angle: float, decimals: int) -> str:
    """Return an angle in degrees, which is below 360 even when rounded."""
    degrees = round(math.degrees(angle) % 360, decimals) % 360
    return f"{degrees:{decimals + 4}.{decimals}f}"


def _orientation_fields(row: _Row, decimals: int) -> str:
    return "  ".join(_angle_field(angle, decimals) for angle in (row.peri, row.node, row.i))


def _number_field(value: float, width: int, decimals: int, name: str) -> str:
    """Return a number in its field, with fewer decimals if it is large. NaN is blank."""
    if math.isnan(value):
        return " " * width
    for places in range(decimals, -1, -1):
        text = f"{value:#{width}.{places}f}"
        if len(text) == width:
            return text
    raise InputError(
        f"{shown(name)} has a value, {value:g}, that the format has no room for. Leave it out."
    )


def _packed(name: str) -> tuple[str, str]:
    """Return the columns of a name's packed number and provisional designation, perhaps blank."""
    for designation in filter(None, designations_in(name)):
        try:
            field = pack(designation)
        except InputError:
            continue
        return field[:_NUMBER_WIDTH], field[_NUMBER_WIDTH:]
    return " " * _NUMBER_WIDTH, " " * _DESIGNATION_WIDTH


def _preferred_designation(name: str) -> str:
    """Return a name's packed designation, or else its first letters."""
    number, provisional = _packed(name)
    # The last column of the number holds the type of a comet, even of one with no number.
    packed = number if number[:-1].strip() else provisional
    letters = re.sub(r"\W", "", name, flags=re.ASCII)
    return packed.strip() or letters[:_DESIGNATION_WIDTH] or "-"


def _mpcorb_designations(names: Iterable[str]) -> dict[str, str]:
    """Return columns 1-7 for each name. Programs take them as a key, so a repeat gets a number."""
    designations: dict[str, str] = {}
    claims: collections.Counter[str] = collections.Counter()
    for name in dict.fromkeys(names):
        preferred = _preferred_designation(name)
        designation = preferred
        while claims[designation]:
            claims[preferred] += 1
            suffix = f"-{claims[preferred]}"[-_DESIGNATION_WIDTH:]
            designation = preferred[: _DESIGNATION_WIDTH - len(suffix)] + suffix
        claims[designation] += 1
        designations[name] = designation
    return designations


def _packed_epoch(row: _Row) -> str:
    year, month, day, _ = erfa.jd2cal(row.epoch, 0.0)
    if int(year) not in _PACKED_YEARS:
        raise InputError(
            f"{shown(row.name)} has an epoch in {year}, which MPCORB cannot hold. "
            "Propagate it first."
        )
    return f"{BASE62[year // 100]}{year % 100:02d}{BASE62[month]}{BASE62[day]}"


def _mpcorb_line(row: _Row, designation: str) -> str:
    if round(row.e, 7) >= 1:
        raise InputError(
            f"{shown(row.name)} has e = {row.e:.7f}, and MPCORB holds only ellipses. "
            "Write CometEls."
        )
    a = row.q / (1 - row.e)
    mean_motion = math.sqrt(GM_SUN / a**3)
    epoch = _packed_epoch(row)
    h = _number_field(row.h, 5, 2, row.name)
    g = _number_field(_USUAL_G if math.isnan(row.g) else row.g, 5, 2, row.name)
    anomaly = _angle_field(mean_motion * row.since_perihelion, _MPCORB_ANGLE_DECIMALS)
    orientation = _orientation_fields(row, _MPCORB_ANGLE_DECIMALS)
    daily_motion = _number_field(math.degrees(mean_motion), 11, 8, row.name)
    axis = _number_field(a, 11, 7, row.name)
    name = _NUMBERED_NAME.sub(lambda match: f"({match[1]}) {match[2] or ''}".strip(), row.name)
    # The blank fields describe the fit, and the last observation.
    return (
        f"{designation:7} {h} {g} {epoch} {anomaly}  {orientation}  {row.e:9.7f} {daily_motion} "
        f"{axis}{'':47}{'jorbit':10} 0000 {name[:28]:28}{'':8}"
    )


def _perihelion_date(row: _Row) -> str:
    # Rounding comes before splitting, so that the day cannot round up past its month.
    days, ticks = divmod(round(-row.since_perihelion * _TICKS_PER_DAY), _TICKS_PER_DAY)
    if not _FIRST_GREGORIAN_JD <= row.epoch + days < _YEAR_10000_JD:
        raise InputError(
            f"{shown(row.name)} has its perihelion before 1582 or after 9999. Write it as MPCORB."
        )
    year, month, day, _ = erfa.jd2cal(row.epoch + days, 0.0)
    return f"{year:04d} {month:02d} {day:2d}.{ticks:04d}"


def _comet_designation(name: str) -> str:
    """Return columns 1-12 of CometEls, in which the MPC gives an asteroid the type A."""
    number, provisional = _packed(name)
    if re.match(r"[\d ]{4}[PCDXAI]", number):
        return number + provisional
    if not number.isspace():
        provisional = " " * _DESIGNATION_WIDTH
    return "    A" + provisional


def _total_magnitude(row: _Row) -> tuple[float, float]:
    """Return the absolute magnitude and the slope that CometEls holds. An asteroid's is its H."""
    if not math.isnan(row.m1):
        k1 = _USUAL_K1 if math.isnan(row.k1) else row.k1
        return row.m1, k1 / K1_PER_SLOPE
    if not math.isnan(row.h):
        return row.h, _ASTEROID_K1 / K1_PER_SLOPE
    return math.nan, math.nan


def _comet_line(row: _Row) -> str:
    perihelion = _perihelion_date(row)
    q = _number_field(row.q, 9, 6, row.name)
    e = _number_field(row.e, 8, 6, row.name)
    orientation = _orientation_fields(row, _COMET_ANGLE_DECIMALS)
    year, month, day, _ = erfa.jd2cal(row.epoch, 0.0)
    magnitude, slope = (_number_field(value, 4, 1, row.name) for value in _total_magnitude(row))
    name = " ".join(row.name.split())
    return (
        f"{_comet_designation(row.name)}  {perihelion} {q}  {e}  {orientation}  "
        f"{year:04d}{month:02d}{day:02d}  {magnitude} {slope}  {name[:55]:56} jorbit"
    )


def _write(path: PathLike, lines: Iterable[str]) -> None:
    text = "".join(line + "\n" for line in lines)
    with open_output(path) as file:
        file.write(text.encode())


def write_mpcorb(path: PathLike, orbits: Orbits) -> None:
    """Write elliptic orbits in the MPC's export format for minor planets.

    It holds angles to 1e-5°, and a and e to 1e-7.
    """
    rows = list(_rows(orbits))
    designations = _mpcorb_designations(row.name for row in rows)
    _write(path, (_mpcorb_line(row, designations[row.name]) for row in rows))


def write_comet_els(path: PathLike, orbits: Orbits) -> None:
    """Write orbits of any eccentricity in the MPC's export format for comets.

    It holds angles to 1e-4°, and q and e to 1e-6.
    """
    _write(path, map(_comet_line, _rows(orbits)))
