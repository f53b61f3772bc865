"""The radar astrometry of the MPC and of JPL, restated as the records of ADES."""

import re
from collections.abc import Mapping

from jorbit.designations import Designations, designations_in
from jorbit.errors import InputError
from jorbit.formats.table.reporting import shown

Record = dict[str, object]

JPL_FIELDS = ("des", "epoch", "value", "sigma", "units", "freq", "rcvr", "xmit", "bp")
_FIELD = r'[\s,;"]+([^\s,;"]+)'
JPL_ROW = re.compile(
    r'(?i)[\s"]*(\S.{0,80}?)[\s,;"]+(\d{4}-\d\d-\d\d[ T]\d\d:\d\d:[\d.]+)'
    + _FIELD * 2
    + r'[\s,;"]+(us|Hz)'
    + _FIELD * 3
    + r'[\s,;"]+([CP])[\s,;"]*$'
)

# JPL's stations that have an MPC code.
_STATIONS = {
    1: "251",
    2: "254",
    9: "256",
    13: "252",
    14: "253",
    25: "257",
    26: "316",
    34: "272",
    35: "263",
}
_STATIONS |= {
    36: "264",
    38: "255",
    43: "265",
    47: "271",
    63: "R47",
    70: "R46",
    73: "259",
    74: "287",
    86: "308",
}


def named(designations: Designations) -> Record:
    """Return the fields that name an object."""
    return dict(zip(("permID", "provID", "trkSub"), designations, strict=True))


def station(code: object) -> str:
    """Return the MPC's code for a station, which may be given by JPL's negative number."""
    if not re.fullmatch(r"-[0-9]{1,4}", text := str(code).strip().removesuffix(".0")):
        return text
    if int(text[1:]) not in _STATIONS:
        raise InputError(
            f"JPL's station {text} is not known. Put the site's MPC code in its place."
        )
    return _STATIONS[int(text[1:])]


def jpl_record(row: Mapping[str, object]) -> Record:
    """Restate a row of JPL's radar astrometry, which has the `JPL_FIELDS`."""
    units = str(row["units"]).lower()
    if units not in ("us", "hz"):
        raise InputError(f"the unit {shown(row['units'])} is neither us nor Hz. Correct it.")
    try:
        value = float(str(row["value"]))
    except ValueError:
        raise InputError(f"the value {shown(row['value'])} is not a number. Correct it.") from None
    measured = (
        {"delay": value / 1e6, "rmsDelay": row["sigma"]}
        if units == "us"
        else {"doppler": value, "rmsDoppler": row["sigma"]}
    )
    return (
        named(designations_in(str(row["des"])))
        | measured
        | {
            "obsTime": row["epoch"],
            "frq": row["freq"],
            "trx": station(row["xmit"]),
            "rcv": station(row["rcvr"]),
            "com": int(str(row["bp"]).upper() == "C"),
        }
    )


def jpl_line(line: str) -> Record:
    """Restate a line of JPL's tab-separated form."""
    if not (match := JPL_ROW.match(line[:300])):
        raise InputError(
            f"the line does not have JPL's fields {', '.join(JPL_FIELDS)}. Restore or remove it."
        )
    return jpl_record(dict(zip(JPL_FIELDS, match.groups(), strict=True)))


def _implied(field: str, decimals: int, exponent: int = 0) -> str:
    """Return a number whose decimal point is implied by its columns, and whose last digits may be blank."""
    if not field.strip():
        return ""
    whole, fraction = (
        field[: len(field) - decimals].replace(" ", ""),
        field[len(field) - decimals :].replace(" ", "0"),
    )
    return f"{whole if whole.strip('+-') else whole + '0'}.{fraction}e{exponent}"


def mpc_record(designations: Designations, first: str, second: str) -> Record:
    """Restate the MPC's two lines."""
    # Six decimals of a day are a rounding of the whole second at which the echo was received.
    seconds = float("0" + first[25:32].strip()) * 86_400
    seconds = round(seconds) if abs(seconds - round(seconds)) < 0.05 else seconds
    clock = f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:06.3f}"
    return named(designations) | {
        "obsTime": f"{first[15:20]}{first[20:22].strip()} {first[23:25].strip()} {clock}",
        "delay": _implied(first[32:47], 4, -6),
        "rmsDelay": _implied(second[33:47], 4),
        "doppler": _implied(first[47:62], 4),
        "rmsDoppler": _implied(second[47:62], 4),
        "frq": _implied(first[62:68] + second[62:68], 7),
        "trx": first[68:71],
        "rcv": first[77:80],
        "com": int(second[32] != "S"),
    }
