"""Orbits as lines of MPCORB and CometEls, which planetarium programs read.

Both formats hold heliocentric elements on the ecliptic of J2000, with an epoch at 0 h. An orbit at another time of day
is carried to the nearest midnight as a two-body orbit, which changes only its mean anomaly.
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

_PIECE = 1 << 10  # each new shape would compile again
_USUAL_G, _USUAL_K1 = 0.15, 10.0
_FIRST_GREGORIAN_JD, _YEAR_10000_JD = 2_299_160.5, 5_373_483.5


class _Row(NamedTuple):
    name: str
    epoch: float
    """At 0 h."""
    q: float
    e: float
    angles: str
    """Of periapsis, the node and the inclination, as the format has them."""
    since: float
    """The days from perihelion to `epoch`."""
    h: float
    g: float
    m1: float
    k1: float


def _rows(orbits: Orbits, decimals: int) -> Iterator[_Row]:
    from jorbit.formats.orbits.conic_kernels import cometary_elements

    if not isinstance(orbits, Orbits):
        raise InputError(
            f"Give the path and then Orbits, such as fit.orbits, not {type(orbits).__name__}."
        )
    if orbits.origin != "sun" or orbits.frame == "input" or not orbits.dated:
        raise InputError(
            "The MPC's formats hold orbits about the Sun, with dates and a known frame. These are not such."
        )
    orbits = orbits.in_units("au", "day")
    states = to_ecliptic(orbits.state) if orbits.frame == "equatorial" else orbits.state
    nothing = np.full((len(orbits), 2), np.nan)
    h, g = (
        nothing[:, 0] if column is None else column
        for column in (orbits.absolute_magnitude, orbits.slope)
    )
    m1, k1 = (nothing if orbits.comet_magnitude is None else orbits.comet_magnitude).T
    for start in range(0, len(orbits), _PIECE):
        piece = np.resize(states[start : start + _PIECE], (_PIECE, 6))
        elements = np.stack(cometary_elements(piece), axis=-1)
        for row, (q, e, i, node, peri, tp) in zip(
            range(start, len(orbits)), elements.tolist(), strict=False
        ):
            name, epoch = visible(str(orbits.name[row])), float(orbits.epoch[row])
            if not (math.isfinite(q + e + tp) and _FIRST_GREGORIAN_JD <= epoch < _YEAR_10000_JD):
                raise InputError(
                    f"{shown(name)} has no finite elements, or an epoch before 1582. Leave it out."
                )
            midnight = math.floor(epoch) + 0.5
            angles = "  ".join(
                f"{_degrees(angle, decimals):{decimals + 4}.{decimals}f}"
                for angle in (peri, node, i)
            )
            yield _Row(
                name,
                midnight,
                q,
                e,
                angles,
                midnight - epoch - tp,
                h[row],
                g[row],
                m1[row],
                k1[row],
            )


def _degrees(angle: float, decimals: int) -> float:
    return round(math.degrees(angle) % 360, decimals) % 360


def _fitted(value: float, width: int, decimals: int, name: str) -> str:
    """Return a number in its field, with fewer decimals if it is large. NaN is blank."""
    if math.isnan(value):
        return " " * width
    for places in range(decimals, -1, -1):
        if len(text := f"{value:#{width}.{places}f}") == width:
            return text
    raise InputError(
        f"{shown(name)} has a value, {value:g}, that the format has no room for. Leave it out."
    )


def _packed(name: str) -> str:
    """Return columns 1-12 for a name, or blanks if it holds no designation."""
    for designation in filter(None, designations_in(name)):
        try:
            return pack(designation)
        except InputError:
            continue
    return " " * 12


def _mpcorb_designations(names: Iterable[str]) -> dict[str, str]:
    """Return columns 1-7 for each name. Programs take them as a key, so a second claim to one gets a number."""
    designations: dict[str, str] = {}
    claims: collections.Counter[str] = collections.Counter()
    for name in dict.fromkeys(names):
        field = _packed(name)
        packed = field[:5].strip() if field[:4].strip() else field[5:].strip()
        wanted = packed or re.sub(r"\W", "", name, flags=re.ASCII)[:7] or "-"
        designation = wanted
        while claims[designation]:
            claims[wanted] += 1
            suffix = f"-{claims[wanted]}"
            designation = wanted[: max(7 - len(suffix), 0)] + suffix[-7:]
        claims[designation] += 1
        designations[name] = designation
    return designations


def _mpcorb_line(row: _Row, designation: str) -> str:
    if round(row.e, 7) >= 1:
        raise InputError(
            f"{shown(row.name)} has e = {row.e:.7f}, and MPCORB holds only ellipses. Write CometEls."
        )
    a = row.q / (1 - row.e)
    motion = math.sqrt(GM_SUN / a**3)
    year, month, day, _ = erfa.jd2cal(row.epoch, 0.0)
    if not 1000 <= year < 2200:
        raise InputError(
            f"{shown(row.name)} has an epoch in {year}, which MPCORB cannot hold. Propagate it first."
        )
    name = re.sub(
        r"^(\d{1,8})(?: (?![A-Z]{2}\d*$|[PT]-)(.*))?$",
        lambda one: f"({one[1]}) {one[2] or ''}".strip(),
        row.name,
    )
    slope = _USUAL_G if math.isnan(row.g) else row.g
    return (
        f"{designation:7} {_fitted(row.h, 5, 2, row.name)} {_fitted(slope, 5, 2, row.name)} "
        f"{BASE62[year // 100]}{year % 100:02d}{BASE62[month]}{BASE62[day]} {_degrees(motion * row.since, 5):9.5f}  "
        f"{row.angles}  {row.e:9.7f} {_fitted(math.degrees(motion), 11, 8, row.name)} {_fitted(a, 11, 7, row.name)}"
        f"{'':47}{'jorbit':10} 0000 {name[:28]:28}{'':8}"
    )


def _comet_line(row: _Row) -> str:
    # Rounding comes before splitting, so that the day cannot round up past its month.
    days, ticks = divmod(round(-row.since * 10_000), 10_000)
    if not _FIRST_GREGORIAN_JD <= row.epoch + days < _YEAR_10000_JD:
        raise InputError(
            f"{shown(row.name)} has its perihelion before 1582 or after 9999. Write it as MPCORB."
        )
    year, month, day, _ = erfa.jd2cal(row.epoch + days, 0.0)
    field = _packed(row.name)
    if not re.match(r"[\d ]{4}[PCDXAI]", field):
        field = "    A" + (
            field[5:] if field[:5].isspace() else " " * 7
        )  # as the MPC lists an asteroid among comets
    # An asteroid fades as the square of its distance from the Sun.
    m1, k1 = (
        (row.h, 5.0)
        if math.isnan(row.m1)
        else (row.m1, _USUAL_K1 if math.isnan(row.k1) else row.k1)
    )
    slope = math.nan if math.isnan(m1) else k1 / K1_PER_SLOPE
    epoch = "{:04d}{:02d}{:02d}".format(*erfa.jd2cal(row.epoch, 0.0)[:3])
    return (
        f"{field}  {year:04d} {month:02d} {day:2d}.{ticks:04d} {_fitted(row.q, 9, 6, row.name)}  "
        f"{_fitted(row.e, 8, 6, row.name)}  {row.angles}  {epoch}  {_fitted(m1, 4, 1, row.name)} "
        f"{_fitted(slope, 4, 1, row.name)}  {' '.join(row.name.split())[:55]:56} jorbit"
    )


def _write(path: PathLike, lines: Iterable[str]) -> None:
    text = "".join(line + "\n" for line in lines)
    with open_output(path) as file:
        file.write(text.encode())


def write_mpcorb(path: PathLike, orbits: Orbits) -> None:
    """Write elliptic orbits in the MPC's export format for minor planets: angles to 1e-5°, and a and e to 1e-7."""
    rows = list(_rows(orbits, 5))
    designations = _mpcorb_designations(row.name for row in rows)
    _write(path, (_mpcorb_line(row, designations[row.name]) for row in rows))


def write_comet_els(path: PathLike, orbits: Orbits) -> None:
    """Write orbits of any eccentricity in the MPC's format for comets: angles to 1e-4°, and q and e to 1e-6."""
    _write(path, map(_comet_line, _rows(orbits, 4)))
