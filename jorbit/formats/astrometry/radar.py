"""The radar astrometry of the MPC and of JPL, restated as the records of ADES."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from jorbit.constants import DAY_S
from jorbit.designations import Designations, designations_in
from jorbit.errors import InputError
from jorbit.formats.astrometry.observation_tables import Record, record_sightings
from jorbit.formats.astrometry.sightings import Sightings
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.reporting import Log, shown

_Row = TypeVar("_Row")

JPL_FIELDS = ("des", "epoch", "value", "sigma", "units", "freq", "rcvr", "xmit", "bp")
_GAP = r'[\s,;"]+'
_CELL = rf'{_GAP}([^\s,;"]+)'
JPL_ROW = re.compile(
    r'(?i)[\s"]*(\S.{0,80}?)'  # the designation
    rf"{_GAP}(\d{{4}}-\d\d-\d\d[ T]\d\d:\d\d:[\d.]+)"
    rf"{_CELL}{_CELL}{_GAP}(us|Hz)"  # the value, its sigma and their unit
    rf"{_CELL}{_CELL}{_CELL}"  # the frequency, the receiver and the transmitter
    rf'{_GAP}([CP])[\s,;"]*$'  # the bounce point: centre of mass, or peak power
)
_LONGEST_ROW = 300  # characters; keeps the pattern quick on a line of another kind
# The MPC's six decimals of a day leave a time within 0.043 s of the whole second that was meant.
_DATE_ROUNDING_S = 0.05

# The MPC's codes for JPL's stations, which JPL writes with a minus sign.
_STATIONS = {
    1: "251", 2: "254", 9: "256", 13: "252", 14: "253", 25: "257", 26: "316", 34: "272", 35: "263",
    36: "264", 38: "255", 43: "265", 47: "271", 63: "R47", 70: "R46", 73: "259", 74: "287",
    86: "308",
}  # fmt: skip


def name_fields(designations: Designations) -> Record:
    """Return the fields of ADES that name an object."""
    return dict(zip(("permID", "provID", "trkSub"), designations, strict=True))


def station_code(station: object) -> str:
    """Return the MPC's code for a station, which may be given by JPL's negative number."""
    text = str(station).strip().removesuffix(".0")
    if not re.fullmatch(r"-[0-9]{1,4}", text):
        return text
    number = -int(text)
    if number not in _STATIONS:
        raise InputError(
            f"JPL's station {text} is not known. Put the site's MPC code in its place."
        )
    return _STATIONS[number]


def read_jpl_text(text: Text) -> list[Sightings]:
    """Read JPL's radar astrometry in its tab-separated form."""
    numbered = enumerate(str(text).split("\n"), 1)
    lines = {number: line for number, line in numbered if re.match(r"[^#]*\d", line)}
    return _read_rows(lines, _from_jpl_line, text.log)


def read_jpl_records(rows: Sequence[Mapping[str, object]], log: Log) -> list[Sightings]:
    """Read JPL's radar astrometry from JSON records, which have the `JPL_FIELDS`."""
    return _read_rows(dict(enumerate(rows, 1)), _from_jpl_fields, log)


def _read_rows(
    rows: Mapping[int, _Row], restate: Callable[[_Row], Record], log: Log
) -> list[Sightings]:
    records = {}
    for number, row in rows.items():
        try:
            records[number] = restate(row)
        except InputError as error:
            log.bad(number, str(error))
    return record_sightings(records, log)


def _from_jpl_fields(row: Mapping[str, object]) -> Record:
    units = str(row["units"]).lower()
    if units not in ("us", "hz"):
        raise InputError(f"the unit {shown(row['units'])} is neither us nor Hz. Correct it.")
    try:
        value = float(str(row["value"]))
    except ValueError:
        raise InputError(f"the value {shown(row['value'])} is not a number. Correct it.") from None
    record = name_fields(designations_in(str(row["des"])))
    if units == "us":
        record |= {"delay": value / 1e6, "rmsDelay": row["sigma"]}
    else:
        record |= {"doppler": value, "rmsDoppler": row["sigma"]}
    return record | {
        "obsTime": row["epoch"],
        "frq": row["freq"],
        "trx": station_code(row["xmit"]),
        "rcv": station_code(row["rcvr"]),
        "com": int(str(row["bp"]).upper() == "C"),
    }


def _from_jpl_line(line: str) -> Record:
    match = JPL_ROW.match(line[:_LONGEST_ROW])
    if not match:
        raise InputError(
            f"the line does not have JPL's fields {', '.join(JPL_FIELDS)}. Restore or remove it."
        )
    return _from_jpl_fields(dict(zip(JPL_FIELDS, match.groups(), strict=True)))


def _with_point(field: str, *, decimals: int, exponent: int = 0) -> str:
    """Spell out a number whose decimal point is implied, and whose last digits may be blank."""
    if not field.strip():
        return ""
    point = len(field) - decimals
    whole = field[:point].replace(" ", "")
    fraction = field[point:].replace(" ", "0")
    if not whole.strip("+-"):
        whole += "0"
    return f"{whole}.{fraction}e{exponent}"


def mpc_record(designations: Designations, first: str, second: str) -> Record:
    """Return the record of ADES for the two lines of a radar observation in the MPC's format."""
    seconds = float("0" + first[25:32].strip()) * DAY_S
    if abs(seconds - round(seconds)) < _DATE_ROUNDING_S:
        seconds = round(seconds)
    clock = f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"
    return name_fields(designations) | {
        "obsTime": f"{first[15:20]}{first[20:22].strip()} {first[23:25].strip()} {clock}",
        "delay": _with_point(first[32:47], decimals=4, exponent=-6),
        "rmsDelay": _with_point(second[33:47], decimals=4),
        "doppler": _with_point(first[47:62], decimals=4),
        "rmsDoppler": _with_point(second[47:62], decimals=4),
        "frq": _with_point(first[62:68] + second[62:68], decimals=7),
        "trx": first[68:71],
        "rcv": first[77:80],
        "com": int(second[32] != "S"),
    }
