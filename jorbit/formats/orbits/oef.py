"""OrbFit's Orbital Element Format, in which NEOCC, NEODyS and AstDyS publish orbits with their covariance."""

import math
import re
from collections.abc import Iterator

import numpy as np

from jorbit.constants import MJD_ZERO
from jorbit.dates import SCALES, rescale
from jorbit.designations import readable
from jorbit.errors import InputError
from jorbit.formats.orbits.parameters import note_unmodelled
from jorbit.formats.orbits.solutions import (
    Kind,
    Solution,
    check_covariance,
    solution_orbits,
    symmetric,
)
from jorbit.formats.table.cells import MAX_NAME_LENGTH
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, shown
from jorbit.records.orbits import Orbits

MARK = re.compile(r"(?i)\s*format\s*=\s*['\"‘]?OEF")
YARKOVSKY_UNIT = 1e-10  # au/day²

_KINDS: dict[str, Kind] = {
    "KEP": "keplerian",
    "EQU": "equinoctial",
    "CAR": "cartesian",
    "COM": "cometary",
}
_KEYWORDS = (
    *_KINDS,
    "COT",
    "ATT",
    "MJD",
    "MAG",
    "LSP",
    "NGR",
    "COV",
    "COR",
    "NOR",
    "RMS",
    "EIG",
    "WEA",
)
_FRAMES = {"ECLM J2000": "ecliptic", "EQUM J2000": "equatorial"}
# The parameters of the one non-gravitational model that is published, with what takes each to JPL's units.
_MODEL = {"amrat": 1e-3, "a2": YARKOVSKY_UNIT}

_Record = dict[str, list[str]]
"""The words that follow each keyword."""


def read_oef(text: Text) -> Orbits:
    """Read records of one line or of many."""
    log = text.log
    lines = [line.partition("!")[0].strip() for line in str(text).split("\n")]
    settings = [re.fullmatch(r"(\w+)\s*=\W*(.*?)\W*", line[:200].upper()) for line in lines]
    header: dict[str, str] = {}
    for found in filter(None, settings):
        if header.setdefault(found[1], value := " ".join(found[2].split())) != value:
            log.fail(
                f"the headers disagree in their {found[1].lower()}. Put the orbits in separate files."
            )
    if header.get("REFSYS") not in _FRAMES:
        log.fail(
            f"refsys is {shown(header.get('REFSYS', ''))}. Give orbits in {' or '.join(_FRAMES)}."
        )
    body = [
        (number, line.split())
        for number, (line, setting) in enumerate(zip(lines, settings, strict=True), 1)
        if line and not setting and not line.upper().startswith(("END_OF_HEADER", "#"))
    ]
    solutions = []
    for number, name, record in (
        _short(body, header) if header.get("RECTYPE") == "1L" else _long(body)
    ):
        try:
            solutions.append(_solution(number, name, record, log))
        except InputError as error:
            log.bad(number, f"{shown(name)}: {error} Get the file again.")
    return solution_orbits(solutions, log, _FRAMES[header["REFSYS"]])


def _short(
    body: list[tuple[int, list[str]]], header: dict[str, str]
) -> Iterator[tuple[int, str, _Record]]:
    for number, words in body:
        yield (
            number,
            words[0],
            {"MJD": words[1:2], header.get("ELEM", "KEP"): words[2:8], "MAG": words[8:10]},
        )


def _long(body: list[tuple[int, list[str]]]) -> list[tuple[int, str, _Record]]:
    records: list[tuple[int, str, _Record]] = []
    for number, words in body:
        if records and words[0].upper() in _KEYWORDS:
            records[-1][2].setdefault(words[0].upper(), []).extend(words[1:])
        else:
            records.append((number, " ".join(words), {}))
    return records


def _numbers(record: _Record, keyword: str, count: int | None = None) -> list[float]:
    try:
        values = [float(word.upper().replace("D", "E")) for word in record.get(keyword, [])]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)) or count not in (None, len(values)):
        raise InputError(
            f"the line {keyword} is missing, or does not hold {count or 'only'} numbers."
        )
    return values


def _solution(number: int, name: str, record: _Record, log: Log) -> Solution:
    keyword = next((key for key in _KINDS if key in record), None)
    if keyword is None:
        raise InputError(f"there are no elements of the kinds {', '.join(_KINDS)}.")
    elements = np.array(_numbers(record, keyword, 6))
    day, *scale = record.get("MJD") or [""]
    (mjd,), given = _numbers({"MJD": [day]}, "MJD", 1), " ".join(scale).lower() or "tt"
    if given not in SCALES or math.isnan(
        epoch := rescale(np.array([mjd + MJD_ZERO]), SCALES[given], "tdb")[0]
    ):
        raise InputError(
            f"the epoch {shown(' '.join(record['MJD']))} is not a modified Julian date and its scale."
        )
    if keyword == "COM":
        elements[5] -= mjd
    name = re.sub(r"^(\d{4})([A-Z]{2}\d*|[PT]-[L123])$", r"\1 \2", readable(name.strip("'")))[
        :MAX_NAME_LENGTH
    ]
    parameters = dict(zip("hg", _numbers(record, "MAG"), strict=False))
    model, _, _, *solved = [*_numbers(record, "LSP"), 0, 0, 0][: max(3, len(record.get("LSP", ())))]
    forces, known = _numbers(record, "NGR"), dict(enumerate(_MODEL, 1))
    if model == 1:
        forces = _numbers(record, "NGR", len(_MODEL))
        parameters |= {
            key: value * unit for (key, unit), value in zip(_MODEL.items(), forces, strict=True)
        }
    elif any(forces):
        note_unmodelled(log, name, [f"OrbFit's non-gravitational model {model:g}"])
    free = [known.get(int(index), "") if model == 1 else "" for index in solved]
    covariance = None
    if "COV" in record:
        units = np.array([1] * 6 + [_MODEL.get(key, 1) for key in free])
        covariance = symmetric(_numbers(record, "COV"), len(units)) * np.outer(units, units)
        check_covariance(covariance, len(units))
    return Solution(
        number, name, float(epoch), _KINDS[keyword], elements, parameters, covariance, free
    )
