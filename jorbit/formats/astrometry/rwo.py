"""OrbFit's .rwo files, from NEOCC, NEODyS and AstDyS, restated as the records of ADES.

They hold each direction as it was reported, and beside it the bias and the sigma that their fit
gave it. The bias is taken out here, and the row is marked so that it is not taken out again.
"""

import dataclasses
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from jorbit.constants import ARCSEC, AU_KM, DAY_S, SPEED_OF_LIGHT
from jorbit.dates import day_start, utc_of_day
from jorbit.designations import designations_in
from jorbit.errors import InputError
from jorbit.formats.astrometry.codes import TECHNIQUES
from jorbit.formats.astrometry.observation_tables import DEGREES_PER_HOUR, Record, record_sightings
from jorbit.formats.astrometry.radar import name_fields, station_code
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import shown

RECORD = re.compile(
    r".{11,40}[OSRV] . . \d{4} \d\d \d\d(\.\d+ +\d\.\d+E[+-]\d\d | \d\d:\d\d:\d\d )"
)
_NO_RECORD = re.compile(r"\s*([!#]|\w+\s*=|END_OF_HEADER|$)")
# The name's field has 11 columns at NEODyS and 14 at NEOCC. It ends where the kind of record and
# the date begin. The indices in this file are NEODyS's.
_NAME_WIDTH = 11
_NAME = re.compile(r".{11,40}?(?=[A-Z] . . \d{4} \d\d \d\d)")
_KIND = 11  # R for a radar range, and V for a range rate
_TECHNIQUE = 13  # as in column 15 of the MPC's format
_DATE = slice(17, 32)
_OPTICAL_GAPS = re.compile(
    r".{49} \d\d \d\d .{6} .{19} [TF] .{18}[+-]\d\d \d\d .{5} .{19} [TF] .{45}"
)

_LIGHT_KM_S = SPEED_OF_LIGHT * AU_KM / DAY_S
# The file gives a range rate, which is the same Doppler shift at any frequency used both ways.
_NOMINAL_MHZ = 8560.0
# From about the year 760 to 3500. A date outside is a damaged field.
_FIRST_JD = 2e6
_LAST_JD = 3e6
_LEAST_COSINE = 1e-6  # keeps the precision of RA finite at a pole


class _Line(NamedTuple):
    number: int
    name: str
    text: str
    """The line with a blank name, and its other fields in NEODyS's columns."""


class _Bias(NamedTuple):
    """A star catalogue's error on the sky, in arcseconds."""

    east: float
    north: float


def read_rwo(text: Text) -> list[Sightings]:
    """Read the optical and the radar records."""
    log = text.log
    numbered = enumerate(str(text).split("\n"), 1)
    lines = [_split_name(number, line) for number, line in numbered if not _NO_RECORD.match(line)]
    optical: dict[int, Record] = {}
    radar: dict[int, Record] = {}
    biases: dict[int, _Bias] = {}
    for (number, name, line), following in itertools.zip_longest(lines, lines[1:]):
        # OrbFit writes 2023 DW as 2023DW.
        names = name_fields(designations_in(re.sub(r"^(\d{4})([A-Z]{2})", r"\1 \2", name)))
        try:
            if line[_KIND] in "RV":
                radar[number] = names | _radar(line)
            elif line[_TECHNIQUE] not in "sv":
                record = _optical(line)
                if line[_TECHNIQUE] in "SV":
                    record |= _observer(line, following)
                biases[number] = _bias(line)
                optical[number] = names | record | {"debiased": any(biases[number])}
        except InputError as error:
            log.bad(number, str(error))
    parts = record_sightings(optical, log) + record_sightings(radar, log)
    return [_debiased(part, biases) for part in parts]


def _split_name(number: int, line: str) -> _Line:
    name = _NAME.match(line)
    width = name.end() if name else _NAME_WIDTH
    rest = " " * _NAME_WIDTH + line[width:]
    return _Line(number, line[:width].strip(), rest.ljust(_DATE.start))


def _number(field: str, what: str) -> float:
    """Return a field's finite number, or raise an error that calls the field `what`."""
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(
            f"{what} is {shown(field.strip())}, which is not a number. Get the file again."
        )
    return value


def _julian_date(line: str) -> float:
    year = _number(line[17:21], "the date")
    month = _number(line[22:24], "the date")
    day = _number(line[25:39], "the date")
    start = day_start(np.array([year]), np.array([month]), np.array([day // 1]))
    if not _FIRST_JD < start[0] < _LAST_JD:
        raise InputError(f"the date {shown(line[17:39].strip())} does not exist. Correct it.")
    return utc_of_day(start, np.array([day % 1]))[0]


def _optical(line: str) -> Record:
    if not _OPTICAL_GAPS.match(line):
        raise InputError(
            "the line is cut short, or its fields are not in the columns of a .rwo file. "
            "Get it again."
        )
    jd = _julian_date(line)
    degrees = _number(line[103:106], "Dec")
    signed_minutes = _number(line[103] + line[107:109], "Dec")
    cos_dec = max(math.cos(math.radians(degrees + signed_minutes / 60)), _LEAST_COSINE)
    return {
        "jd_utc": jd,
        "precTime": _number(line[39:49], "the date's accuracy") * 1e6,  # millionths of a day
        "ra": line[50:62],
        "precRA": _number(line[62:73], "RA's accuracy") / DEGREES_PER_HOUR / cos_dec,
        "rmsRA": line[73:82],
        "dec": line[103:115],
        "precDec": line[115:126],
        "rmsDec": line[126:135],
        "mag": line[156:161],
        "band": line[161:162],
        "astCat": line[177:179],
        "stn": line[180:183],
        "mode": TECHNIQUES.get(line[_TECHNIQUE], ""),
        "deprecated": "X" if line[_TECHNIQUE] in "Xx" else "",
    }


def _bias(line: str) -> _Bias:
    return _Bias(_number(line[85:93], "RA's bias"), _number(line[138:146], "Dec's bias"))


def _observer(line: str, following: _Line | None) -> Record:
    """Return the position of a spacecraft or a roving site, from the line after its record."""
    second = following.text if following else ""
    if second[_DATE] != line[_DATE] or second[_TECHNIQUE] != line[_TECHNIQUE].lower():
        raise InputError(
            "the record lacks its second line, with the observer's position. Restore it."
        )
    words = second[34:].split()  # the last is the site's code
    if line[_TECHNIQUE] == "V":
        system = "WGS84"
        position = words[:-1]
    else:
        unit = words[0] if words else ""
        system = {"1": "ICRF_KM", "2": "ICRF_AU"}.get(unit, "?")
        position = words[1:-1]
    return {"sys": system, **dict(zip(("pos1", "pos2", "pos3"), position, strict=False))}


def _radar(line: str) -> Record:
    """Restate a range in km, or a range rate in km a day, as a round-trip delay or a shift."""
    try:
        measure, _, rms, _, _, _, transmitter, receiver, *_ = line[36:].split()
    except ValueError:
        raise InputError("the radar line is cut short. Get the file again.") from None
    value = _number(measure, "the measure")
    sigma = _number(rms, "its rms")
    record: Record = {
        "obsTime": line[17:36],
        "com": int(line[_TECHNIQUE] == "c"),
        "trx": station_code(transmitter),
        "rcv": station_code(receiver),
    }
    if line[_KIND] == "R":
        # ADES has the delay in seconds, and its sigma in microseconds.
        return record | {"delay": 2 * value / _LIGHT_KM_S, "rmsDelay": 2e6 * sigma / _LIGHT_KM_S}
    hertz = 2e6 * _NOMINAL_MHZ / _LIGHT_KM_S / DAY_S  # for each km a day
    return record | {"doppler": -value * hertz, "rmsDoppler": sigma * hertz, "frq": _NOMINAL_MHZ}


def _debiased(sightings: Sightings, biases: dict[int, _Bias]) -> Sightings:
    """Return sightings with the bias of each line taken out of its direction."""
    optical = sightings.optical
    if not optical:
        return sightings
    east, north = np.array([biases[line] for line in optical.line]).T * ARCSEC
    ra = (optical.ra - east / np.cos(optical.dec)) % (2 * np.pi)
    dec = (optical.dec - north).clip(-np.pi / 2, np.pi / 2)
    return sightings._replace(optical=dataclasses.replace(optical, ra=ra, dec=dec))
