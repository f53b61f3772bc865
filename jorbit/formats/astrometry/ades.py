"""The IAU's Astrometry Data Exchange Standard (ADES): its XML and pipe-separated (PSV) forms."""

import dataclasses

import numpy as np

from jorbit.formats.table.cells import matches
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.layouts import Layout, find_layout
from jorbit.formats.table.table import Table, text_table
from jorbit.formats.table.xml import XmlHandler, local_name, parse_xml

_RECORD_ELEMENTS = ("optical", "offset", "occultation", "radar")
_HEADER = r'(?i)^([^#!].*[|,;\t])? *"?obsTime"? *([|,;\t]|\n)'
_LAYOUT_LINES = 20  # from a block's header on, which are enough to find its layout


class _Records(XmlHandler):
    """Collects the children of each record element, and the line on which it starts."""

    def __init__(self) -> None:
        super().__init__()
        self.records: list[dict[str, str]] = []
        self.lines: list[int] = []
        self.depth = 0  # 0 outside a record, 1 in it, and 2 in one of its fields
        self.pieces: list[str] = []  # of the current element's text

    def startElement(self, name: str, attrs: object) -> None:
        self.pieces = []
        if self.depth:
            self.depth += 1
        elif local_name(name).lower() in _RECORD_ELEMENTS:
            self.depth = 1
            self.records.append({})
            self.lines.append(self.line)

    def characters(self, content: str) -> None:
        self.pieces.append(content)

    def endElement(self, name: str) -> None:
        if self.depth == 2:
            self.records[-1][local_name(name)] = "".join(self.pieces)
        self.depth = max(self.depth - 1, 0)


def xml_table(text: Text) -> Table:
    """Read the records of an ADES XML file."""
    handler = _Records()
    parse_xml(text, handler, "ADES")
    if not handler.records:
        text.log.fail(
            "the XML holds no ADES <optical> or <radar> element. Give a file with astrometry."
        )
    return record_table(handler.records, text.log, handler.lines)


def text_blocks(text: Text, layout: Layout) -> list[Table]:
    """Read a PSV or CSV file, in which each block of observations may have its own columns."""
    tables = []
    headers = matches(text.lines, _HEADER)
    for index in np.flatnonzero(headers).tolist():
        if index < layout.start or text.lines[index].as_py().rstrip("\n") == layout.header_line:
            continue
        lines = [
            line.rstrip("\n") for line in text.lines[index : index + _LAYOUT_LINES].to_pylist()
        ]
        following = find_layout(lines, text.log, unnamed=False)
        if following:
            tables.append(text_table(text, layout, index))
            layout = dataclasses.replace(following, start=following.start + index)
    return [*tables, text_table(text, layout)]
