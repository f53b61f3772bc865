"""Reading OrbFit's Orbital Element Format, in which NEOCC, NEODyS and AstDyS publish orbits."""

import math
import re
from typing import NamedTuple

import numpy as np

from jorbit.constants import MJD_ZERO
from jorbit.dates import SCALES, rescale
from jorbit.designations import readable
from jorbit.errors import InputError
from jorbit.formats.orbits.parameters import YARKOVSKY_UNIT, note_unmodelled
from jorbit.formats.orbits.solutions import Kind, PublishedOrbit, scaled_covariance, solution_orbits
from jorbit.formats.table.cells import MAX_NAME_LENGTH
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, shown
from jorbit.records.orbits import Orbits

MARK = re.compile(r"(?i)\s*format\s*=\s*['\"‘]?OEF")

_SETTING = re.compile(r"(\w+)\s*=\W*(.*?)\W*")
_LONGEST_SETTING = 200  # characters; the pattern is slow on a very long line
_UNSPACED_DESIGNATION = re.compile(r"^(\d{4})([A-Z]{2}\d*|[PT]-[L123])$")
_KINDS: dict[str, Kind] = {
    "KEP": "keplerian",
    "EQU": "equinoctial",
    "CAR": "cartesian",
    "COM": "cometary",
}
_READ_KEYWORDS = (*_KINDS, "MJD", "MAG", "LSP", "NGR", "COV")
_UNREAD_KEYWORDS = ("COT", "ATT", "COR", "NOR", "RMS", "EIG", "WEA")
_FRAMES = {"ECLM J2000": "ecliptic", "EQUM J2000": "equatorial"}

# The one non-gravitational model that is published: its number, and its parameters in order, each
# with the factor to JPL's unit.
_YARKOVSKY_MODEL = 1
_MODEL_UNITS = {"amrat": 1e-3, "a2": YARKOVSKY_UNIT}


class _Record(NamedTuple):
    """The text of one orbit."""

    line: int
    name: str
    words: dict[str, list[str]]
    """The words that follow each keyword."""


def read_oef(text: Text) -> Orbits:
    """Read the orbits and their covariances, from records of one line or of many."""
    log = text.log
    header, body = _split_header(text)
    system = header.get("REFSYS", "")
    if system not in _FRAMES:
        log.fail(f"refsys is {shown(system)}. Give orbits in {' or '.join(_FRAMES)}.")
    if header.get("RECTYPE") == "1L":
        records = _one_line_records(body, header.get("ELEM", "KEP"))
    else:
        records = _multi_line_records(body)
    orbits = []
    for record in records:
        try:
            orbits.append(_published_orbit(record, log))
        except InputError as error:
            log.bad(record.line, f"{shown(record.name)}: {error} Get the file again.")
    return solution_orbits(orbits, log, _FRAMES[system])


def _split_header(text: Text) -> tuple[dict[str, str], dict[int, list[str]]]:
    """Return the settings in upper case, and the words of every other line by its number."""
    header: dict[str, str] = {}
    body = {}
    for number, whole_line in enumerate(str(text).split("\n"), 1):
        line = whole_line.partition("!")[0].strip()
        setting = _SETTING.fullmatch(line[:_LONGEST_SETTING].upper())
        if setting:
            key, written = setting.groups()
            value = " ".join(written.split())
            if header.setdefault(key, value) != value:
                text.log.fail(
                    f"the headers disagree in their {key.lower()}. "
                    "Put the orbits in separate files."
                )
        elif line and not line.upper().startswith(("END_OF_HEADER", "#")):
            body[number] = line.split()
    return header, body


def _one_line_records(body: dict[int, list[str]], kind: str) -> list[_Record]:
    """Return the records of lines that hold a name, an epoch, six elements, H and G."""
    return [
        _Record(number, words[0], {"MJD": words[1:2], kind: words[2:8], "MAG": words[8:10]})
        for number, words in body.items()
    ]


def _multi_line_records(body: dict[int, list[str]]) -> list[_Record]:
    """Return records that each start with a name, and go on with lines that have keywords."""
    records: list[_Record] = []
    for number, words in body.items():
        keyword = words[0].upper()
        if records and (keyword in _READ_KEYWORDS or keyword in _UNREAD_KEYWORDS):
            records[-1].words.setdefault(keyword, []).extend(words[1:])
        else:
            records.append(_Record(number, " ".join(words), {}))
    return records


def _parse(words: list[str], keyword: str, count: int | None) -> list[float]:
    """Return finite numbers, which may have Fortran's exponent D. Any `count` is required."""
    try:
        values = [float(word.upper().replace("D", "E")) for word in words]
    except ValueError:
        values = [math.nan]
    if not all(map(math.isfinite, values)) or count not in (None, len(values)):
        raise InputError(
            f"the line {keyword} is missing, or does not hold {count or 'only'} numbers."
        )
    return values


def _numbers(record: _Record, keyword: str, count: int | None = None) -> list[float]:
    return _parse(record.words.get(keyword, []), keyword, count)


def _epoch(record: _Record) -> tuple[float, float]:
    """Return the epoch as the modified Julian date that is written, and as a Julian date in TDB."""
    words = record.words.get("MJD", [])
    [mjd] = _parse(words[:1], "MJD", 1)
    scale = " ".join(words[1:]).lower() or "tt"
    jd = math.nan
    if scale in SCALES:
        [jd] = rescale(np.array([mjd + MJD_ZERO]), SCALES[scale], "tdb")
    if math.isnan(jd):
        raise InputError(
            f"the epoch {shown(' '.join(words))} is not a modified Julian date and its scale."
        )
    return mjd, float(jd)


def _nongravitational(record: _Record, name: str, log: Log) -> tuple[dict[str, float], list[str]]:
    """Return the parameters in JPL's units, and the names of those solved for ("" if unknown)."""
    # LSP holds the model, the count of its parameters, the covariance's size, and then the
    # numbers of the parameters that were solved for.
    lsp = _numbers(record, "LSP")
    model = lsp[0] if lsp else 0
    solved = lsp[3:]
    values = _numbers(record, "NGR")
    if model != _YARKOVSKY_MODEL:
        if any(values):
            note_unmodelled(log, name, [f"OrbFit's non-gravitational model {model:g}"])
        return {}, ["" for _ in solved]
    values = _numbers(record, "NGR", len(_MODEL_UNITS))
    parameters = {
        key: value * _MODEL_UNITS[key] for key, value in zip(_MODEL_UNITS, values, strict=True)
    }
    keys = dict(enumerate(_MODEL_UNITS, 1))
    return parameters, [keys.get(int(number), "") for number in solved]


def _published_orbit(record: _Record, log: Log) -> PublishedOrbit:
    keyword = next((key for key in _KINDS if key in record.words), None)
    if keyword is None:
        raise InputError(f"there are no elements of the kinds {', '.join(_KINDS)}.")
    kind = _KINDS[keyword]
    elements = np.array(_numbers(record, keyword, 6))
    mjd, epoch = _epoch(record)
    if kind == "cometary":
        elements[-1] -= mjd
    name = _UNSPACED_DESIGNATION.sub(r"\1 \2", readable(record.name.strip("'")))[:MAX_NAME_LENGTH]
    magnitudes = dict(zip(("h", "g"), _numbers(record, "MAG"), strict=False))
    forces, free = _nongravitational(record, name, log)
    covariance = None
    if "COV" in record.words:
        units = np.append(np.ones(6), [_MODEL_UNITS.get(key, 1) for key in free])
        covariance = scaled_covariance(_numbers(record, "COV"), units)
    parameters = magnitudes | forces
    return PublishedOrbit(record.line, name, epoch, kind, elements, parameters, covariance, free)
