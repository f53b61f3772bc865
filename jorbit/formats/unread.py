"""Refusing formats that jorbit does not read, so that none is taken for a table or a web page."""

import re
from typing import NamedTuple

from jorbit.formats.table.decoding import Text

_SEARCHED_BYTES = 1 << 14  # room for comments above a format's mark
_GIVE_ORBIT_DATA = "Give the states as an OPM or an OEM"


class _Unread(NamedTuple):
    name: str
    mark: str
    """A pattern that the start of such a file holds."""
    cure: str


def _element(name: str) -> str:
    """Return a pattern for an XML document that has an element of this name."""
    return rf"\A\s*(?=<)(?s:.*?)<(\w+:)?{name}[\s>]"


def ccsds_mark(kind: str) -> str:
    """Return a pattern for a CCSDS message, as keywords or as XML."""
    return rf"^[ \t]*CCSDS_{kind}_VERS\s*=|{_element(kind)}"


_FORMATS = (
    _Unread("a VOTable", _element("VOTABLE"), "Save it as CSV or Parquet"),
    _Unread("a CCSDS orbit comprehensive message (OCM)", ccsds_mark("OCM"), _GIVE_ORBIT_DATA),
    _Unread("a CCSDS tracking data message (TDM)", ccsds_mark("TDM"), "Give directions as a table"),
)


def has_mark(text: Text, mark: str) -> bool:
    """Return whether the start of a file holds a pattern, in any letter case."""
    start = text.data[:_SEARCHED_BYTES].decode(errors="ignore")
    return bool(re.search(mark, start, re.IGNORECASE | re.MULTILINE))


def refuse_unread(text: Text) -> None:
    """Give up on a file in any of these formats, and say which it is."""
    for name, mark, cure in _FORMATS:
        if has_mark(text, mark):
            text.log.fail(f"this is {name}, which jorbit does not read. {cure}.")
