"""The IAU's Astrometry Data Exchange Standard (ADES): its XML and pipe-separated (PSV) forms."""

import dataclasses
import re
import xml.sax
import xml.sax.handler

import defusedxml.expatreader
import numpy as np

from jorbit.formats.table.cells import matches
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.decoding import Text
from jorbit.formats.table.layouts import Layout, find_layout
from jorbit.formats.table.table import Table, text_table

_RECORD_ELEMENTS = ("optical", "offset", "occultation", "radar")
_HEADER = r'(?i)^([^#!].*[|,;\t])? *"?obsTime"? *([|,;\t]|\n)'
_LAYOUT_LINES = 20  # from a block's header on, which are enough to find its layout


def _local_name(name: str) -> str:
    """Return an element's name without the prefix of its namespace."""
    _, _, local = name.rpartition(":")
    return local


class _Records(xml.sax.handler.ContentHandler):
    """Collects the children of each record element, and the line on which it starts."""

    def __init__(self, parser: defusedxml.expatreader.DefusedExpatParser) -> None:
        super().__init__()
        self.parser = parser
        self.records: list[dict[str, str]] = []
        self.lines: list[int] = []
        self.depth = 0  # 0 outside a record, 1 in it, and 2 in one of its fields
        self.pieces: list[str] = []  # of the current element's text

    def startElement(self, name: str, attrs: object) -> None:
        self.pieces = []
        if self.depth:
            self.depth += 1
        elif _local_name(name).lower() in _RECORD_ELEMENTS:
            self.depth = 1
            self.records.append({})
            self.lines.append(self.parser.getLineNumber())

    def characters(self, content: str) -> None:
        self.pieces.append(content)

    def endElement(self, name: str) -> None:
        if self.depth == 2:
            self.records[-1][_local_name(name)] = "".join(self.pieces)
        self.depth = max(self.depth - 1, 0)


def xml_table(text: Text) -> Table:
    """Read the records of an ADES XML file."""
    # The text is already decoded, whatever the declaration says, so that is removed. Its line ends
    # stay, to keep the numbers of the lines.
    document = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), str(text))
    parser = defusedxml.expatreader.create_parser()
    handler = _Records(parser)
    parser.setContentHandler(handler)
    try:
        parser.feed(document)
        parser.close()
    except defusedxml.DefusedXmlException:
        text.log.fail(
            "XML entities and external definitions are refused. "
            "Remove the DOCTYPE; ADES needs none.",
            parser.getLineNumber(),
        )
    except xml.sax.SAXParseException as error:
        text.log.fail(
            f"the XML is broken or cut short ({error.getMessage()}). "
            "Repair it, or get the file again.",
            error.getLineNumber(),
        )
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
