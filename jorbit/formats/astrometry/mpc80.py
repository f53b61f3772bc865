"""Reading and writing the MPC's 80-column format for astrometry.

A record is one line. An observation from a spacecraft, a roving site or a radar has a second line.
Messages and comments count columns from 1, as the MPC does.
"""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM, DAY_S
from jorbit.dates import day_start, utc_day_seconds, utc_of_day
from jorbit.designations import Designations, pack, unpack
from jorbit.errors import InputError
from jorbit.formats.astrometry import radar
from jorbit.formats.astrometry.codes import TECHNIQUES
from jorbit.formats.astrometry.observation_tables import DEGREES_PER_HOUR, Record, table_sightings
from jorbit.formats.astrometry.observer_positions import UNLISTED, apply_site, commented_site
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.table.cells import Rows
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import PathLike, Text
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.writers import open_output
from jorbit.records.observations import Observations
from jorbit.sexagesimal import sexagesimal_text
from jorbit.sites import NOWHERE, Vector

# Where the fields of a first line are.
_WIDTH = 80
_DESIGNATION = slice(0, 12)
_KIND = 14  # the MPC's "note 2": the technique, or which line of a pair this is
_DATE = slice(15, 32)
_RA = slice(32, 44)
_DEC = slice(44, 56)
_MAGNITUDE = slice(65, 70)
_BAND = 70
_CATALOG = 71
_SITE = slice(77, 80)

# Kinds of line. W, Q and T also stand for V, R and S in records converted from ADES, but a T with
# no second line is a transit circle.
_UNUSED = {"X": "deleted", "x": "deleted", "O": "offset"}
_RADAR = "RQ"
_SECOND_LINES = "svwtrq"
_NEEDS_SECOND_LINE = "SVW"

# A date followed by a right ascension or a radar record. Its column is not fixed, so that a file
# whose columns have moved is still recognised, and told so.
RECORD = re.compile(
    r"^.{3,20}(\d{4} \d\d \d\d\.[\d ]{1,6}[\d-]\d \d\d[\d .]{1,7}[+-]\d\d \d\d"
    r"|[RQ]\d{4} \d\d \d\d\.\d{6})"
)
_NO_RECORD = re.compile(
    r"\s*(#|$|(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)(\s|$)|</?\w+>"
    r"|[-=]{2,} *((?i:end) *[-=]*)?$)"  # a rule, or the last line of Astrometrica's report
)
# What copying from a web page leaves around the first and the last line.
_TAG = re.compile(r"</?[a-zA-Z]+>")
_SITE_COMMENT = re.compile(r"(?i)\s*COM\s+Long(\.|itude\b)")
_DATE_FORM = re.compile(r"(\d{4}) ([ \d]\d) ([ \d]\d)(\.\d*)? *")
_SEXAGESIMAL = re.compile(r"([ \d-]\d)(?: ([ \d]\d))?(?: ([ \d]\d))?(\.\d*)? *")
_DECIMAL = re.compile(r" *([+-]?) *(\d+\.?\d*|\.\d+) *")

# The last digits that can be written, coarsest first, as the number of sexagesimal fields and the
# decimals of the last.
_ANGLE_FORMS = (2, 0), (2, 1), (3, 0), (2, 2), (3, 1), (3, 2), (3, 3)
_DAY_DECIMALS = 6
# A value that is not a whole number of its last digit, as after debiasing, may move by this share
# of that digit.
_SLACK = 0.05
_FIRST_JD = 2_299_160.5  # the start of the Gregorian calendar
_LAST_JD = 5_373_484  # the last year of four digits
_MOST_KM = 1e7  # beyond it, the format gives a spacecraft's position in au


class _Line(NamedTuple):
    number: int
    text: str


class _PairKey(NamedTuple):
    """What the two lines of one record have in common."""

    name: str
    date: str
    site: str
    kind: str


class _Optical(NamedTuple):
    """One optical record. Angles are in radians."""

    line: int
    designations: Designations
    date: tuple[int, int, int]
    day_fraction: float
    ra: float
    dec: float
    rounding: tuple[float, float]
    offset: Vector
    geodetic: Vector
    magnitude: float
    band: str
    site: str
    catalog: str
    technique: str
    time_rounding: float


# Reading


def read_mpc80(text: Text, *, prose: bool = False) -> list[Sightings]:
    """Read every optical and radar record.

    With `prose`, as in a circular, lines that are not records are passed over in silence.
    """
    log = text.log
    firsts, seconds = _first_and_second_lines(text, prose)
    optical: list[_Optical] = []
    # Two records may share a line number, so the radar's are kept in a list.
    radar_lines: list[int] = []
    radar_records: list[Record] = []
    for (number, line), commented_place in firsts:
        kind = line[_KIND]
        waiting = seconds.get(_pair_key(line)) if seconds and kind.isupper() else None
        second = waiting.pop(0) if waiting else None
        if kind in _UNUSED or (kind in _RADAR and not second):
            log.skip(_UNUSED.get(kind, "one-line radar"))
            continue
        try:
            date = _checked_date(line, second)
            if second and kind in _RADAR:
                designations = unpack(line[_DESIGNATION])
                radar_records.append(radar.mpc_record(designations, line, second.text))
                radar_lines.append(number)
                continue
            record = _read_optical(number, line, date, second)
        except InputError as error:
            log.bad(number, str(error))
            continue
        if record.site == UNLISTED and not second:
            record = record._replace(geodetic=commented_place)
        optical.append(record)
        if line[_RA].startswith("-"):
            # Not in the standard, but what a program prints if it floors an angle below 0.
            log.note("negative hours of right ascension were counted back from 24: -1 40 is 23 40.")
    _report_unpaired(seconds, [first for first, _ in firsts], log)
    parts = [_assemble(optical, log)] if optical else []
    if radar_records:
        parts.append(table_sightings(record_table(radar_records, log, radar_lines)))
    return parts


def _aligned(raw: str) -> str:
    """Return a line with the damage of copying and pasting undone."""
    if "</" in raw or raw.startswith("<"):
        raw = _TAG.sub("", raw)
    line = raw.rstrip().expandtabs()
    # Copying often loses the four or five blanks where an unnumbered object's number would be.
    if _WIDTH - len(line) in (4, 5) and _DATE_FORM.fullmatch(line.rjust(_WIDTH)[_DATE]):
        return line.rjust(_WIDTH)
    return line


def _is_passed_over(line: str, prose: bool) -> bool:
    """Return whether a line is a comment, a header or other text that is no faulty record."""
    if line.startswith("#"):
        return True
    if _DATE_FORM.fullmatch(line[_DATE]):
        return False
    return bool(_NO_RECORD.match(line)) or (prose and not RECORD.match(line))


def _lines(text: Text, prose: bool) -> Iterator[_Line]:
    """Yield the lines that are records, and those that give a site."""
    for number, raw in enumerate(str(text).split("\n"), 1):
        line = _aligned(raw)
        if _SITE_COMMENT.match(line):
            yield _Line(number, line)
        elif _is_passed_over(line, prose):
            continue
        elif len(line) == 2 * _WIDTH and _DATE_FORM.fullmatch(line[_WIDTH:][_DATE]):
            # The MPC's database joins a record's two lines.
            yield _Line(number, line[:_WIDTH])
            yield _Line(number, line[_WIDTH:])
        elif len(line) < _WIDTH or line[_WIDTH : _WIDTH + 1].strip():
            cause = f"the line has {len(line)} columns, where an MPC record has 80"
            text.log.bad(number, f"{cause}. Realign or remove it.")
        else:
            yield _Line(number, line)


def _first_and_second_lines(
    text: Text, prose: bool
) -> tuple[list[tuple[_Line, Vector]], dict[_PairKey, list[_Line]]]:
    """Return the first lines, each with the site last given in a comment, and the second lines.

    Sorting a file parts the two lines of a record, so they are matched by content, not position.
    """
    firsts = []
    seconds = collections.defaultdict(list)
    place = NOWHERE
    for line in _lines(text, prose):
        if _SITE_COMMENT.match(line.text):
            try:
                place = commented_site(line.text)
            except InputError as error:
                place = NOWHERE
                text.log.note(f"line {line.number}: {error}")
        elif line.text[_KIND] in _SECOND_LINES:
            seconds[_pair_key(line.text)].append(line)
        else:
            firsts.append((line, place))
    return firsts, seconds


def _pair_key(line: str) -> _PairKey:
    name = line[:5].strip() or line[5:12]  # the number, or else the provisional designation
    return _PairKey(name, line[_DATE].rstrip("0 "), line[_SITE], line[_KIND].lower())


def _report_unpaired(seconds: dict[_PairKey, list[_Line]], firsts: list[_Line], log: Log) -> None:
    """Report the second lines that are left over, unless their first lines were deleted."""
    deleted = {_pair_key(first.text) for first in firsts if first.text[_KIND] in "Xx"}
    for key, lines in seconds.items():
        if key._replace(kind="x") in deleted:
            continue
        for line in lines:
            cause = "this second line has no first line with the same date and site"
            log.bad(line.number, f"{cause}. Restore it.")


def _checked_date(line: str, second: _Line | None) -> re.Match[str]:
    """Return the parts of a record's date. Raise if it is malformed, or a second line is lost."""
    date = _DATE_FORM.fullmatch(line[_DATE])
    if not date:
        raise InputError(
            f"the date {shown(line[_DATE])} in columns 16-32 is not YYYY MM DD.ddddd. Correct it."
        )
    if second is None and line[_KIND] in _NEEDS_SECOND_LINE:
        raise InputError(
            f"the record lacks its second line, with {line[_KIND].lower()!r} in column 15. "
            "Restore it."
        )
    return date


def _right_ascension(field: str) -> tuple[float, float]:
    """Return the angle and the value of its last digit, in radians."""
    hours, digit = _read_sexagesimal(field)
    if math.isnan(hours) or hours > 24 or field.startswith("-0"):
        raise InputError(
            f"the right ascension {shown(field)} is not HH MM SS.ss. Correct columns 33-44."
        )
    return math.radians(hours % 24 * DEGREES_PER_HOUR), math.radians(digit * DEGREES_PER_HOUR)


def _declination(field: str) -> tuple[float, float]:
    """Return the angle and the value of its last digit, in radians."""
    # The sign is read apart from the degrees, which may be -00.
    sign = field[0]
    degrees, digit = _read_sexagesimal(field[1:])
    if not 0 <= degrees <= 90 or "-" in field[1:3] or sign not in "+-":
        raise InputError(
            f"the declination {shown(field)} is not ±DD MM SS.s. Correct columns 45-56."
        )
    return math.radians(-degrees if sign == "-" else degrees), math.radians(digit)


def _read_optical(number: int, line: str, date: re.Match[str], second: _Line | None) -> _Optical:
    ra, ra_digit = _right_ascension(line[_RA])
    dec, dec_digit = _declination(line[_DEC])
    if not line[_DESIGNATION].strip():
        raise InputError("the designation is blank. Put one in columns 1-12.")
    if " " in line[_SITE]:
        raise InputError(
            f"the observatory code {shown(line[_SITE])} is incomplete. Correct columns 78-80."
        )
    offset = geodetic = NOWHERE
    if second and second.text[_KIND] in "vw":
        geodetic = _roving_site(second)
    elif second:
        offset = _spacecraft_offset(second)
    year, month, day, decimals = date.groups(".")
    return _Optical(
        line=number,
        designations=unpack(line[_DESIGNATION]),
        date=(int(year), int(month), int(day)),
        day_fraction=float("0" + decimals),
        ra=ra,
        dec=dec,
        rounding=(ra_digit * math.cos(dec), dec_digit),
        offset=offset,
        geodetic=geodetic,
        magnitude=_read_decimal(line[_MAGNITUDE]),
        band=line[_BAND].strip(),
        site=line[_SITE].upper(),
        catalog=line[_CATALOG].strip(),
        technique="CCD" if second else TECHNIQUES.get(line[_KIND], ""),
        time_rounding=10.0 ** (1 - len(decimals)),
    )


def _read_sexagesimal(field: str) -> tuple[float, float]:
    """Return the value and that of its last digit, or NaN. Old records stop at the minutes."""
    match = _SEXAGESIMAL.fullmatch(field)
    if not match:
        return math.nan, math.nan
    parts = [float(part) for part in match.groups()[:3] if part]
    decimals = match[4] or "."
    parts[-1] += float("0" + decimals)
    # Exactly 60 is what careless rounding leaves, and means what it says.
    if any(part > 60 for part in parts[1:]):
        return math.nan, math.nan
    value = sum(part / 60**place for place, part in enumerate(parts))
    return value, 10.0 ** (1 - len(decimals)) / 60 ** (len(parts) - 1)


def _read_decimal(field: str) -> float:
    """Return a number whose sign may stand apart from its digits, or NaN."""
    match = _DECIMAL.fullmatch(field)
    return float(match[1] + match[2]) if match else math.nan


def _roving_site(second: _Line) -> Vector:
    """Return a second line's longitude and latitude in radians, and its height in metres."""
    number, line = second
    longitude = _read_decimal(line[34:45])
    latitude = _read_decimal(line[45:56])
    height = _read_decimal(line[56:62])
    if not (abs(longitude) <= 360 and abs(latitude) <= 90 and math.isfinite(height)):
        raise InputError(
            f"the site {shown(line[34:61])} on line {number} is unreadable. Correct it."
        )
    return math.radians(longitude), math.radians(latitude), height


def _spacecraft_offset(second: _Line) -> Vector:
    """Return a second line's geocentric position, in au."""
    number, line = second
    unit = {"1": 1 / AU_KM, "2": 1.0}.get(line[32], math.nan)
    x, y, z = (_read_decimal(field) * unit for field in (line[34:46], line[46:58], line[58:70]))
    if math.isnan(x + y + z):
        raise InputError(
            f"the spacecraft position {shown(line[32:70])} on line {number} is unreadable. "
            "It needs 1 (km) or 2 (au) in column 33, then x, y and z."
        )
    return x, y, z


def _assemble(records: list[_Optical], log: Log) -> Sightings:
    """Return records as columns, without those whose dates do not exist."""
    columns = dict(zip(_Optical._fields, zip(*records, strict=True), strict=True))
    designations = columns.pop("designations")
    arrays = {key: np.array(column) for key, column in columns.items()}
    year, month, day = arrays["date"].T
    jd = utc_of_day(day_start(year, month, day), arrays["day_fraction"])
    rows = Rows(log, arrays["line"])
    rows.reject(np.isnan(jd), "the date does not exist. Correct its month and day.")
    apply_site(log, arrays["site"], arrays["offset"], arrays["geodetic"], rows.good)
    observations = Observations(
        name=np.array(""),
        jd_utc=jd,
        ra=arrays["ra"],
        dec=arrays["dec"],
        site=arrays["site"],
        rounding=arrays["rounding"],
        offset=arrays["offset"],
        geodetic=arrays["geodetic"],
        magnitude=arrays["magnitude"],
        band=arrays["band"],
        line=arrays["line"],
        catalog=None if (arrays["catalog"] == "").all() else arrays["catalog"],
        technique=arrays["technique"],
        time_rounding=arrays["time_rounding"],
    )
    return Sightings(observations[rows.good], list(itertools.compress(designations, rows.good)))


# Writing


def write_mpc80(path: PathLike, observations: Observations) -> None:
    """Write optical observations in the MPC's 80-column format, which has no place for sigmas.

    Each keeps the digits that it was read with, at most 1e-6 day, 0.001 s and 0.01″.
    """
    if not isinstance(observations, Observations):
        raise InputError(f"Give the path and then Observations, not {type(observations).__name__}.")
    lines = [line for row in range(len(observations)) for line in _record_lines(observations, row)]
    with open_output(path) as file:
        file.write("".join(line + "\n" for line in lines).encode())


def _coarsest(value: float, rounding: float, digits: Sequence[float]) -> int:
    """Return the index of the first digit that keeps a value known to `rounding`, or the last.

    The error model reads a record's precision from its digits, so added zeros would shrink its
    sigma.
    """
    for index, digit in enumerate(digits):
        fine_enough = digit <= rounding * (1 + _SLACK)
        if fine_enough and abs(math.remainder(value, digit)) <= _SLACK * rounding:
            return index
    return len(digits) - 1


def _angle_text(value: float, rounding: float, *, hours: bool) -> str:
    """Return hours or degrees, whose last digit was worth `rounding` of them."""
    most_decimals = 3 if hours else 2  # a declination gives one column to its sign
    forms = [(fields, decimals) for fields, decimals in _ANGLE_FORMS if decimals <= most_decimals]
    digits = [1 / (60 ** (fields - 1) * 10**decimals) for fields, decimals in forms]
    fields, decimals = forms[_coarsest(value, rounding, digits)]
    return sexagesimal_text(value, decimals, fields=fields, hours=hours)


def _direction_text(ra: float, dec: float, rounding: Float[np.ndarray, " 2"]) -> str:
    """Return columns 33 to 56."""
    east, north = np.degrees(rounding)
    hours = math.degrees(ra) / DEGREES_PER_HOUR % 24
    ra_text = _angle_text(hours, east / DEGREES_PER_HOUR / math.cos(dec), hours=True)
    dec_text = _angle_text(math.degrees(abs(dec)), north, hours=False)
    return f"{ra_text:12}{'-' if dec < 0 else '+'}{dec_text:11}"


def _date_text(jd: float, rounding: float) -> str:
    """Return columns 16 to 32."""
    start = (jd - 0.5) // 1 + 0.5
    # The fraction is of 86,400 s, even on a day with a leap second.
    fraction = (jd - start) * (utc_day_seconds(np.array([start])).item() / DAY_S)
    decimals = _coarsest(fraction, rounding, [10.0**-count for count in range(_DAY_DECIMALS + 1)])
    # Rounding comes before splitting, so that the fraction cannot round up to a whole day.
    carried, ticks = divmod(round(fraction * 10**decimals), 10**decimals)
    year, month, day, _ = erfa.jd2cal(int(start) + carried, 0.5)
    digits = f"{ticks:0{decimals}d}" if decimals else ""
    return f"{year:04d} {month:02d} {day:02d}.{digits:{_DAY_DECIMALS}}"


def _signed_text(value: float, decimals: int) -> str:
    """Return a sign, ten columns and a space. A number too large for them loses decimals."""
    while decimals and len(f"{abs(value):.{decimals}f}") > 10:
        decimals -= 1
    return f"{'-' if value < 0 else '+'}{abs(value):10.{decimals}f} "


def _spacecraft_text(offset: Float[np.ndarray, " 3"]) -> str:
    """Return a spacecraft's second line from column 33: the code of a unit, then x, y and z."""
    if np.abs(offset).max() * AU_KM < _MOST_KM:
        return "1 " + "".join(_signed_text(km, 4) for km in offset * AU_KM)
    return "2 " + "".join(_signed_text(au, 8) for au in offset)


def _roving_text(geodetic: Float[np.ndarray, " 3"]) -> str:
    """Return a roving site's second line from column 33."""
    longitude, latitude = np.degrees(geodetic[:2])
    return f"1 {longitude % 360:10.6f} {latitude:+010.6f} {geodetic[2]:5.0f}"


def _measurement_text(table: Observations, row: int) -> str:
    """Return a first line from column 33: the direction, the brightness and the star catalogue."""
    direction = _direction_text(float(table.ra[row]), float(table.dec[row]), table.rounding[row])
    # Of two letters, a survey's initial comes before the band, and a system's after it.
    band = re.sub(r"^[SPAL](?=[a-z]$)", "", str(table.band[row]))
    magnitude = table.magnitude[row]
    brightness = f"{magnitude:5.2f}{band:1.1}" if -9 < magnitude < 99 else ""  # if it fits
    # The catalogue's code on a debiased row would have the bias taken out a second time.
    debiased = table.debiased is not None and table.debiased[row]
    catalog = "" if table.catalog is None or debiased else table.catalog[row]
    return f"{direction:33}{brightness:6}{catalog}"


def _record_lines(table: Observations, row: int) -> list[str]:
    """Return the one or two lines of an observation."""
    jd = float(table.jd_utc[row])
    site = str(table.site[row])
    has_direction = math.isfinite(table.ra[row]) and abs(table.dec[row]) <= math.pi / 2
    if not (_FIRST_JD <= jd < _LAST_JD and has_direction and len(site) == 3):
        raise InputError(
            f"observation {row} has no valid date, direction or 3-character site. Remove it."
        )
    date = _date_text(jd, math.nan if table.time_rounding is None else table.time_rounding[row])
    measurement = _measurement_text(table, row)
    if np.isfinite(table.offset[row]).all():
        bodies = {"S": measurement, "s": _spacecraft_text(table.offset[row])}
    elif np.isfinite(table.geodetic[row]).all():
        bodies = {"V": measurement, "v": _roving_text(table.geodetic[row])}
    else:
        technique = "" if table.technique is None else table.technique[row]
        kind = next((kind for kind, name in TECHNIQUES.items() if name == technique), "C")
        bodies = {kind: measurement}
    designation = pack(str(table.name[row]))
    return [f"{designation}  {kind}{date}{body:45}{site}" for kind, body in bodies.items()]
