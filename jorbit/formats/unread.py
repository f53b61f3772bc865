"""Refusing formats that jorbit does not read, so that none is taken for a table or a web page."""

import re
from typing import NamedTuple

from jorbit.formats.table.decoding import Text

_SEARCHED_BYTES = 1 << 14  # room for comments above a format's mark
_GIVE_STATES = (
    "Give the states as a table like time,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s "
    "on the axes of J2000"
)
_FROM_STATES = f"{_GIVE_STATES}, with --mu for the centre"
_FROM_MEAN_ELEMENTS = (
    f"Its mean elements need their own theory, usually SGP4. {_GIVE_STATES}, with --mu earth"
)


class _Unread(NamedTuple):
    name: str
    mark: str
    """A pattern that the start of such a file holds."""
    cure: str


def _element(name: str) -> str:
    """Return a pattern for an XML document that has an element of this name."""
    return rf"\A\s*(?=<)(?s:.*?)<(\w+:)?{name}[\s>]"


def _ccsds(kind: str) -> str:
    """Return a pattern for a CCSDS message, as keywords or as XML."""
    return rf"^[ \t]*CCSDS_{kind}_VERS\s*=|{_element(kind)}"


_FORMATS = (
    _Unread("a VOTable", _element("VOTABLE"), "Save it as CSV or Parquet"),
    _Unread(
        "a two-line element set (TLE)",
        r"^ *1 +(\w{1,5})[UCS ] *(\w{5,8} +)?\d\d[ \d]{1,3}\.\d{8} +[+-]?0?\.\d{8} .*\n\s*2 +\1 ",
        _FROM_MEAN_ELEMENTS,
    ),
    _Unread("a CCSDS conjunction data message (CDM)", _ccsds("CDM"), _FROM_STATES),
    _Unread("a CCSDS orbit ephemeris message (OEM)", _ccsds("OEM"), _FROM_STATES),
    _Unread("a CCSDS orbit parameter message (OPM)", _ccsds("OPM"), _FROM_STATES),
    _Unread(
        "a CCSDS orbit mean-elements message (OMM)",
        # Catalogues of satellites also serve its keywords as CSV and JSON.
        _ccsds("OMM") + r"|\A(?=(?s:.*?)\bRA_OF_ASC_NODE\b)(?s:.*?)\b(BSTAR|MEAN_MOTION_DOT)\b",
        _FROM_MEAN_ELEMENTS,
    ),
)


def refuse_unread(text: Text) -> None:
    """Give up on a file in any of these formats, and say which it is."""
    start = text.data[:_SEARCHED_BYTES].decode(errors="ignore")
    for name, mark, cure in _FORMATS:
        if re.search(mark, start, re.IGNORECASE | re.MULTILINE):
            text.log.fail(f"this is {name}, which jorbit does not read. {cure}.")
