"""Parsing XML safely, with line numbers."""

import re
import xml.sax
import xml.sax.handler

import defusedxml.expatreader

from jorbit.formats.table.decoding import Text


class XmlHandler(xml.sax.handler.ContentHandler):
    """Receives the elements of one document from `parse_xml`."""

    def __init__(self) -> None:
        super().__init__()
        self.parser = defusedxml.expatreader.create_parser()

    @property
    def line(self) -> int:
        """The line that the parser has reached."""
        return self.parser.getLineNumber()


def local_name(name: str) -> str:
    """Return an element's name without the prefix of its namespace."""
    _, _, local = name.rpartition(":")
    return local


def parse_xml(text: Text, handler: XmlHandler, standard: str) -> None:
    """Pass a document to a handler. `standard` names its kind in an error."""
    # The text is already decoded, whatever the declaration says, so that is removed. Its line ends
    # stay, to keep the numbers of the lines.
    document = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), str(text))
    parser = handler.parser
    parser.setContentHandler(handler)
    try:
        parser.feed(document)
        parser.close()
    except defusedxml.DefusedXmlException:
        text.log.fail(
            "XML entities and external definitions are refused. "
            f"Remove the DOCTYPE; {standard} needs none.",
            handler.line,
        )
    except xml.sax.SAXParseException as error:
        text.log.fail(
            f"the XML is broken or cut short ({error.getMessage()}). "
            "Repair it, or get the file again.",
            error.getLineNumber(),
        )
