"""OrbFit's .rwo files, from NEOCC, NEODyS and AstDyS, restated as the records of ADES.

They hold each direction as it was reported, and beside it the bias and the sigma that their fit gave it. The bias is
taken out here, and the row is marked so that it is not taken out again.
"""

import dataclasses
import math
import re

import numpy as np

from jorbit.constants import ARCSEC, AU_KM, DAY_S, SPEED_OF_LIGHT
from jorbit.dates import day_start, utc_of_day
from jorbit.designations import designations_in
from jorbit.errors import InputError
from jorbit.formats.astrometry.codes import TECHNIQUES
from jorbit.formats.astrometry.observation_tables import table_sightings
from jorbit.formats.astrometry.radar import Record, named, station
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import shown
from jorbit.records.observations import Observations

RECORD = re.compile(
    r".{11,40}[OSRV] . . \d{4} \d\d \d\d(\.\d+ +\d\.\d+E[+-]\d\d | \d\d:\d\d:\d\d )"
)

# The name's field has 11 columns at NEODyS and 14 at NEOCC. It ends where the kind of record and the date begin.
_NAME_WIDTH = 11
_NAME = re.compile(r".{11,40}?(?=[A-Z] . . \d{4} \d\d \d\d)")
_LIGHT_KM_S = SPEED_OF_LIGHT * AU_KM / DAY_S
# The file gives a range rate, which is the same Doppler shift at any frequency that is used both ways.
_NOMINAL_MHZ = 8560.0
_OPTICAL_GAPS = re.compile(
    r".{49} \d\d \d\d .{6} .{19} [TF] .{18}[+-]\d\d \d\d .{5} .{19} [TF] .{45}"
)


def _number(field: str, what: str) -> float:
    try:
        if math.isfinite(value := float(field)):
            return value
    except ValueError:
        pass
    raise InputError(
        f"{what} is {shown(field.strip())}, which is not a number. Get the file again."
    )


def _optical(line: str, second: str | None) -> tuple[Record, tuple[float, float]]:
    if not _OPTICAL_GAPS.match(line):
        raise InputError(
            "the line is cut short, or its fields are not in the columns of a .rwo file. Get it again."
        )
    year, month, day = (
        _number(field, "the date") for field in (line[17:21], line[22:24], line[25:39])
    )
    start = day_start(*np.array([[year], [month], [day // 1]]))
    if not 2e6 < start[0] < 3e6:
        raise InputError(f"the date {shown(line[17:39].strip())} does not exist. Correct it.")
    cosine = math.cos(
        math.radians(_number(line[103:106], "Dec") + _number(line[103] + line[107:109], "Dec") / 60)
    )
    record: Record = {
        "jd_utc": utc_of_day(start, np.array([day % 1]))[0],
        "precTime": _number(line[39:49], "the date's accuracy") * 1e6,
        "ra": line[50:62],
        "precRA": _number(line[62:73], "RA's accuracy") / 15 / max(cosine, 1e-6),
        "rmsRA": line[73:82],
        "dec": line[103:115],
        "precDec": line[115:126],
        "rmsDec": line[126:135],
        "mag": line[156:161],
        "band": line[161:162],
        "astCat": line[177:179],
        "stn": line[180:183],
        "mode": TECHNIQUES.get(line[13], ""),
        "deprecated": "X" * (line[13] in "Xx"),
    }
    if line[13] in "SV":
        if second is None:
            raise InputError(
                "the record lacks its second line, with the observer's position. Restore it."
            )
        words = second[34:].split()
        system = (
            "WGS84"
            if line[13] == "V"
            else {"1": "ICRF_KM", "2": "ICRF_AU"}.get("".join(words[:1]), "?")
        )
        record |= {"sys": system} | dict(
            zip(("pos1", "pos2", "pos3"), words[line[13] == "S" : -1], strict=False)
        )
    bias = _number(line[85:93], "RA's bias"), _number(line[138:146], "Dec's bias")
    return record | {"debiased": any(bias)}, bias


def _radar(line: str) -> Record:
    words = line[36:].split()
    if len(words) < 8:
        raise InputError("the radar line is cut short. Get the file again.")
    value, sigma = _number(words[0], "the measure"), _number(words[2], "its rms")
    record: Record = {"obsTime": line[17:36], "com": int(line[13] == "c")}
    record |= {"trx": station(words[6]), "rcv": station(words[7])}
    if line[11] == "R":
        return record | {"delay": 2 * value / _LIGHT_KM_S, "rmsDelay": 2e6 * sigma / _LIGHT_KM_S}
    hertz = 2e6 * _NOMINAL_MHZ / _LIGHT_KM_S / DAY_S
    return record | {"doppler": -value * hertz, "rmsDoppler": sigma * hertz, "frq": _NOMINAL_MHZ}


def _split(line: str) -> tuple[str, str]:
    """Return a record's name, and the record with its other fields in NEODyS's columns."""
    name = _NAME.match(line)
    width = name.end() if name else _NAME_WIDTH
    return line[:width].strip(), (" " * _NAME_WIDTH + line[width:]).ljust(17)


def read_rwo(text: Text) -> list[Sightings]:
    """Read the optical and the radar records."""
    log = text.log
    rows = [
        (number, *_split(line))
        for number, line in enumerate(str(text).split("\n"), 1)
        if not re.match(r"\s*([!#]|\w+\s*=|END_OF_HEADER|$)", line)
    ]
    optical: dict[int, Record] = {}
    radar: dict[int, Record] = {}
    biases = {}
    for (number, label, line), (_, _, following) in zip(
        rows, [*rows[1:], (0, "", "")], strict=False
    ):
        name = named(designations_in(re.sub(r"^(\d{4})([A-Z]{2})", r"\1 \2", label)))
        try:
            if line[11] in "RV":
                radar[number] = name | _radar(line)
            elif line[13] not in "sv":
                paired = following[13:14] == line[13].lower() and following[17:32] == line[17:32]
                record, biases[number] = _optical(line, following if paired else None)
                optical[number] = name | record
        except InputError as error:
            log.bad(number, str(error))
    parts = [
        table_sightings(record_table([*one.values()], log, [*one]))
        for one in (optical, radar)
        if one
    ]
    return [
        part._replace(optical=_debiased(part.optical, biases)) if part.optical else part
        for part in parts
    ]


def _debiased(optical: Observations, biases: dict[int, tuple[float, float]]) -> Observations:
    east, north = np.array([biases[line] for line in optical.line]).T * ARCSEC
    ra, dec = optical.ra - east / np.cos(optical.dec), optical.dec - north
    return dataclasses.replace(optical, ra=ra % (2 * np.pi), dec=dec.clip(-np.pi / 2, np.pi / 2))
