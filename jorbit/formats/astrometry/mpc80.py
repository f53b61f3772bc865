"""The MPC's 80-column format for astrometry."""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import erfa
import numpy as np

from jorbit.constants import AU_KM
from jorbit.dates import day_start, utc_of_day
from jorbit.designations import Designations, pack, unpack
from jorbit.errors import InputError
from jorbit.formats.astrometry import radar
from jorbit.formats.astrometry.codes import TECHNIQUES
from jorbit.formats.astrometry.observation_tables import table_sightings
from jorbit.formats.astrometry.observer_positions import UNLISTED, apply_site, commented_site
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.table.cells import Rows
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import PathLike, Text
from jorbit.formats.table.reporting import Log, shown
from jorbit.formats.writers import open_output
from jorbit.records.observations import Observations
from jorbit.sites import NOWHERE, Vector

# A date followed by a right ascension or a radar record. It is not anchored, so that a file whose columns
# have moved is still recognised, and told so.
RECORD = re.compile(
    r"^.{3,20}(\d{4} \d\d \d\d\.[\d ]{1,6}[\d-]\d \d\d[\d .]{1,7}[+-]\d\d \d\d|[RQ]\d{4} \d\d \d\d\.\d{6})"
)

_NO_RECORD = re.compile(
    r"\s*(#|$|(COD|CON|OBS|MEA|TEL|NET|BND|COM|NUM|ACK|AC2)(\s|$)|</?\w+>"
    r"|[-=]{2,} *((?i:end) *[-=]*)?$)"  # a rule, or the line with which Astrometrica closes a report
)
_TAG = re.compile(
    r"</?[a-zA-Z]+>"
)  # what copying from a web page leaves around the first and the last line
_SITE_COMMENT = re.compile(r"(?i)\s*COM\s+Long(\.|itude\b)")
_DATE = re.compile(r"(\d{4}) ([ \d]\d) ([ \d]\d)(\.\d*)? *")
_SEXAGESIMAL = re.compile(r"([ \d-]\d)(?: ([ \d]\d))?(?: ([ \d]\d))?(\.\d*)? *")
_DECIMAL = re.compile(r" *([+-]?) *(\d+\.?\d*|\.\d+) *")

# Column 15 says what a line is. W, Q and T also stand for V, R and S in records converted from ADES,
# but a T alone is a transit circle.
_UNUSED = {"X": "deleted", "x": "deleted", "O": "offset"}
_SECOND_LINES = "svwtrq"
_NEEDS_SECOND_LINE = "SVW"


# The last digits that can be written, coarsest first, as the number of sexagesimal fields and the decimals of the last.
_ANGLE_DIGITS = (2, 0), (2, 1), (3, 0), (2, 2), (3, 1), (3, 2), (3, 3)
_DAY_DECIMALS = 6
# A value that is not a whole number of its last digit, as after debiasing, may move by this share of that digit.
_SLACK = 0.05


class _Record(NamedTuple):
    line: int
    designations: Designations
    date: tuple[int, int, int]
    fraction: float
    direction: tuple[float, float]
    rounding: tuple[float, float]
    offset: Vector
    geodetic: Vector
    magnitude: float
    band: str
    site: str
    catalog: str
    technique: str
    time_rounding: float


def _lines(text: Text, prose: bool) -> Iterator[tuple[int, str]]:
    """Yield the lines that are records, and those that give a site."""
    for number, raw in enumerate(str(text).split("\n"), 1):
        line = _aligned(_TAG.sub("", raw) if "</" in raw or raw.startswith("<") else raw)
        dated = _DATE.fullmatch(line[15:32])
        if _SITE_COMMENT.match(line):
            yield number, line
        elif line.startswith("#") or (
            not dated and (_NO_RECORD.match(line) or (prose and not RECORD.match(line)))
        ):
            continue
        elif len(line) == 160 and _DATE.fullmatch(
            line[95:112]
        ):  # the MPC's database joins a record's two lines
            yield from ((number, line[:80]), (number, line[80:]))
        elif len(line) < 80 or line[80:81].strip():
            text.log.bad(
                number,
                f"the line has {len(line)} columns, where an MPC record has 80. Realign or remove it.",
            )
        else:
            yield number, line


def read_mpc80(text: Text, *, prose: bool = False) -> list[Sightings]:
    """Read every optical and radar record. With `prose`, as in a circular, other lines are no fault."""
    log = text.log
    firsts, place = [], NOWHERE
    # Sorting a file parts the two lines of a record, so they are matched by content and not by position.
    seconds = collections.defaultdict(list)
    for number, line in _lines(text, prose):
        if _SITE_COMMENT.match(line):
            try:
                place = commented_site(line)
            except InputError as error:
                place = NOWHERE
                log.note(f"line {number}: {error}")
        elif line[14] in _SECOND_LINES:
            seconds[_pair_key(line)].append((number, line))
        else:
            firsts.append((number, line, place))
    records, echoes = [], []
    for number, line, place in firsts:
        waiting = seconds.get(_pair_key(line)) if line[14].isupper() else None
        second = waiting.pop(0) if waiting else None
        if line[14] in _UNUSED or (line[14] in "RQ" and not second):
            log.skip(_UNUSED.get(line[14], "one-line radar"))
            continue
        try:
            date = _checked_date(line, second)
            if second and line[14] in "RQ":
                echoes.append((number, radar.mpc_record(unpack(line[:12]), line, second[1])))
                continue
            record = _read_record(number, line, date, second)
        except InputError as error:
            log.bad(number, str(error))
            continue
        if record.site == UNLISTED and not second:
            record = record._replace(geodetic=place)
        records.append(record)
        if line[32] == "-":
            # Not in the standard, but what a program prints if it takes the floor of an angle below 0.
            log.note("negative hours of right ascension were counted back from 24: -1 40 is 23 40.")
    deleted = {_pair_key(line)[:3] for _, line, _ in firsts if line[14] in "Xx"}
    for key, orphans in seconds.items():
        for number, _ in orphans if key[:3] not in deleted else ():
            log.bad(
                number,
                "this second line has no first line with the same date and site. Restore it.",
            )
    parts = [_assemble(records, log)] if records else []
    if echoes:
        parts.append(
            table_sightings(
                record_table([one for _, one in echoes], log, [line for line, _ in echoes])
            )
        )
    return parts


def _aligned(raw: str) -> str:
    line = raw.rstrip().expandtabs()
    # Copying often loses the blanks where an unnumbered object's number would be.
    return (
        line.rjust(80) if len(line) in (75, 76) and _DATE.fullmatch(line.rjust(80)[15:32]) else line
    )


def _pair_key(line: str) -> tuple[str, str, str, str]:
    return line[:5].strip() or line[5:12], line[15:32].rstrip("0 "), line[77:80], line[14].lower()


def _checked_date(line: str, second: tuple[int, str] | None) -> re.Match[str]:
    if not (date := _DATE.fullmatch(line[15:32])):
        raise InputError(
            f"the date {shown(line[15:32])} in columns 16-32 is not YYYY MM DD.ddddd. Correct it."
        )
    if second is None and line[14] in _NEEDS_SECOND_LINE:
        raise InputError(
            f"the record lacks its second line, with {line[14].lower()!r} in column 15. Restore it."
        )
    return date


def _read_record(
    number: int, line: str, date: re.Match[str], second: tuple[int, str] | None
) -> _Record:
    hours, hours_digit = _sexagesimal(line[32:44])
    if not hours <= 24 or line[32:34] == "-0":
        raise InputError(
            f"the right ascension {shown(line[32:44])} is not HH MM SS.ss. Correct columns 33-44."
        )
    degrees, degrees_digit = _sexagesimal(line[45:56])
    if not 0 <= degrees <= 90 or "-" in line[45:47] or line[44] not in "+-":
        raise InputError(
            f"the declination {shown(line[44:56])} is not ±DD MM SS.s. Correct columns 45-56."
        )
    if not line[:12].strip():
        raise InputError("the designation is blank. Put one in columns 1-12.")
    if " " in line[77:80]:
        raise InputError(
            f"the observatory code {shown(line[77:80])} is incomplete. Correct columns 78-80."
        )
    # The sign is read apart from the degrees, which may be -00.
    dec = math.radians(-degrees if line[44] == "-" else degrees)
    offset, geodetic = _observer(*second) if second else (NOWHERE, NOWHERE)
    return _Record(
        line=number,
        designations=unpack(line[:12]),
        date=(int(date[1]), int(date[2]), int(date[3])),
        fraction=float("0" + (date[4] or "")),
        direction=(math.radians(hours % 24 * 15), dec),
        rounding=(math.radians(hours_digit * 15) * math.cos(dec), math.radians(degrees_digit)),
        offset=offset,
        geodetic=geodetic,
        magnitude=_decimal(line[65:70]),
        band=line[70].strip(),
        site=line[77:80].upper(),
        catalog=line[71].strip(),
        technique="CCD" if second else TECHNIQUES.get(line[14], ""),
        time_rounding=10.0 ** (1 - len(date[4] or ".")),
    )


def _sexagesimal(field: str) -> tuple[float, float]:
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


def _decimal(field: str) -> float:
    match = _DECIMAL.fullmatch(field)
    return float(match[1] + match[2]) if match else math.nan


def _observer(number: int, line: str) -> tuple[Vector, Vector]:
    """Return a second line's spacecraft offset and roving site, one of which is NaN."""
    if line[14] in "vw":
        longitude, latitude, height = (
            _decimal(line[34:45]),
            _decimal(line[45:56]),
            _decimal(line[56:62]),
        )
        if not (abs(longitude) <= 360 and abs(latitude) <= 90 and math.isfinite(height)):
            raise InputError(
                f"the site {shown(line[34:61])} on line {number} is unreadable. Correct it."
            )
        return NOWHERE, (math.radians(longitude), math.radians(latitude), height)
    unit = {"1": 1 / AU_KM, "2": 1.0}.get(line[32], math.nan)
    x, y, z = (_decimal(line[start : start + 12]) * unit for start in (34, 46, 58))
    if math.isnan(x + y + z):
        raise InputError(
            f"the spacecraft position {shown(line[32:70])} on line {number} is unreadable. "
            "It needs 1 (km) or 2 (au) in column 33, then x, y and z."
        )
    return (x, y, z), NOWHERE


def _assemble(records: list[_Record], log: Log) -> Sightings:
    columns = dict(zip(_Record._fields, zip(*records, strict=True), strict=True))
    designations = columns.pop("designations")
    arrays = {key: np.array(column) for key, column in columns.items()}
    jd = utc_of_day(day_start(*arrays.pop("date").T), arrays.pop("fraction"))
    ra, dec = arrays.pop("direction").T
    rows = Rows(log, arrays["line"])
    rows.reject(np.isnan(jd), "the date does not exist. Correct its month and day.")
    apply_site(log, arrays["site"], arrays["offset"], arrays["geodetic"], rows.good)
    if (arrays["catalog"] == "").all():
        del arrays["catalog"]
    observations = Observations(np.array(""), jd, ra, dec, **arrays)  # type: ignore[arg-type]
    return Sightings(observations[rows.good], [*itertools.compress(designations, rows.good)])


def write_mpc80(path: PathLike, observations: Observations) -> None:
    """Write optical records with the digits that they had, at most 1e-6 day, 0.001 s and 0.01″, and no sigmas."""
    if not isinstance(observations, Observations):
        raise InputError(f"Give the path and then Observations, not {type(observations).__name__}.")
    lines = [line for row in range(len(observations)) for line in _record_lines(observations, row)]
    with open_output(path) as file:
        file.write("".join(line + "\n" for line in lines).encode())


def _coarsest(value: float, rounding: float, digits: Sequence[float]) -> int:
    """Return the place of the first digit that keeps a value known to `rounding`, or else of the last.

    The error model reads a record's precision from its digits, so added zeros would shrink its sigma.
    """
    for place, digit in enumerate(digits):
        if (
            digit <= rounding * (1 + _SLACK)
            and abs(math.remainder(value, digit)) <= _SLACK * rounding
        ):
            return place
    return len(digits) - 1


def _sexagesimal_text(value: float, rounding: float, most_decimals: int) -> str:
    """Return hours or degrees, whose last digit was worth `rounding` of them. Exactly 24 is left to the caller."""
    forms = [form for form in _ANGLE_DIGITS if form[1] <= most_decimals]
    counts = [60 ** (fields - 1) * 10**decimals for fields, decimals in forms]
    place = _coarsest(value, rounding, [1 / count for count in counts])
    fields, decimals = forms[place]
    # Rounding comes before splitting, so that no field can round up to 60.
    whole, fraction = divmod(round(value * counts[place]), 10**decimals)
    parts = (
        [whole // 60, whole % 60] if fields == 2 else [whole // 3600, whole // 60 % 60, whole % 60]
    )
    return " ".join(f"{part:02d}" for part in parts) + (
        f".{fraction:0{decimals}d}" if decimals else ""
    )


def _direction_text(ra: float, dec: float, rounding: np.ndarray) -> str:
    """Return columns 33 to 56."""
    east, north = np.degrees(rounding)
    hours = _sexagesimal_text(math.degrees(ra) / 15 % 24, east / 15 / math.cos(dec), 3)
    degrees = _sexagesimal_text(math.degrees(abs(dec)), north, 2)
    return f"{re.sub('^24', '00', hours):12}{'-' if dec < 0 else '+'}{degrees:11}"


def _date_text(jd: float, rounding: float) -> str:
    """Return columns 16 to 32."""
    start = np.array([(jd - 0.5) // 1 + 0.5])
    # The fraction is of 86,400 s, even on a day with a leap second.
    fraction = float((jd - start[0]) * 0.5 / (utc_of_day(start, np.array([0.5])) - start)[0])
    decimals = _coarsest(fraction, rounding, [10.0**-count for count in range(_DAY_DECIMALS + 1)])
    # Rounding comes before splitting, so that the fraction cannot round up to the next day.
    days, ticks = divmod(
        int(start[0]) * 10**decimals + round(fraction * 10**decimals), 10**decimals
    )
    year, month, day, _ = erfa.jd2cal(days, 0.5)
    digits = f"{ticks:0{decimals}d}" if decimals else ""
    return f"{year:04d} {month:02d} {day:02d}.{digits:{_DAY_DECIMALS}}"


def _signed_text(value: float, decimals: int) -> str:
    """Return a sign, ten columns and a space. The decimal point moves only for a number too large for its place."""
    while decimals and len(f"{abs(value):.{decimals}f}") > 10:
        decimals -= 1
    return f"{'-' if value < 0 else '+'}{abs(value):10.{decimals}f} "


def _record_lines(table: Observations, row: int) -> list[str]:
    jd, ra, dec = float(table.jd_utc[row]), float(table.ra[row]), float(table.dec[row])
    site, magnitude = str(table.site[row]), table.magnitude[row]
    if not (
        2_299_160.5 <= jd < 5_373_484
        and math.isfinite(ra)
        and abs(dec) <= math.pi / 2
        and len(site) == 3
    ):
        raise InputError(
            f"observation {row} has no valid date, direction or 3-character site. Remove it."
        )
    date = _date_text(jd, math.nan if table.time_rounding is None else table.time_rounding[row])
    direction = _direction_text(ra, dec, table.rounding[row])
    # Of two letters, a survey's initial comes before the band, and a system's after it.
    band = re.sub(r"^[SPAL](?=[a-z]$)", "", str(table.band[row]))
    brightness = f"{magnitude:5.2f}{band:1.1}" if -9 < magnitude < 99 else ""
    # A catalogue's code would have the bias taken out a second time.
    catalog = (
        ""
        if table.catalog is None or (table.debiased is not None and table.debiased[row])
        else table.catalog[row]
    )
    technique = "" if table.technique is None else table.technique[row]
    first = f"{direction:33}{brightness:6}{catalog}"
    bodies = {next((note for note, name in TECHNIQUES.items() if name == technique), "C"): first}
    if np.isfinite(table.offset[row]).all():
        near = np.abs(table.offset[row]).max() * AU_KM < 1e7  # the format's limit for kilometres
        values = table.offset[row] * (AU_KM if near else 1)
        fields = [_signed_text(value, 4 if near else 8) for value in values]
        bodies = {"S": first, "s": f"{1 if near else 2} {''.join(fields)}"}
    elif np.isfinite(table.geodetic[row]).all():
        longitude, latitude = np.degrees(table.geodetic[row, :2])
        place = f"1 {longitude % 360:10.6f} {latitude:+010.6f} {table.geodetic[row, 2]:5.0f}"
        bodies = {"V": first, "v": place}
    return [
        f"{pack(str(table.name[row]))}  {note}{date}{body:45}{site}"
        for note, body in bodies.items()
    ]
