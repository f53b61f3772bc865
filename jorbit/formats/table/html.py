"""Read a saved web page as plain text and tables. Nothing that it links to is followed."""

import io
import re
from html.parser import HTMLParser
from typing import NamedTuple

from jorbit.formats.table.decoding import Text

_PAGE_START = re.compile(rb"(?is)\s*(?=<).{0,2000}?<(!doctype html|html|head|body|pre|table)\b")
_START_BYTES = 8192  # enough to tell a page
# Data are often pasted into a page unescaped, as in "q<a". The parser would take all up to the
# next ">" for a tag.
_BARE_LESS_THAN = re.compile(r"<(?!!--|/?[A-Za-z!][^<>]*>)")
_HIDDEN_ELEMENTS = ("script", "style")


class Row(NamedTuple):
    """One row of a table on a page."""

    line: int
    """The line of the file on which it starts."""
    cells: list[str]


class Record(NamedTuple):
    """Values by their headings or labels."""

    line: int
    """The line of the file on which it starts."""
    fields: dict[str, str]


class Page(NamedTuple):
    """What a page shows."""

    text: Text
    """All of it, with the lines numbered as in the file."""
    title: str
    """Its first heading of the third level, where the MPC names an object."""
    tables: list[list[Row]]

    def records(self) -> list[list[Record]]:
        """Return the records of the page's tables, as one list for each.

        A table of three columns or more has a record in each row below its header. A narrower one
        holds labels and values, and such tables make one record together until a label repeats.
        """
        grids: list[list[Record]] = []
        labelled: list[Record] = []
        for table in self.tables:
            header, *rows = table
            if any(len(row.cells) > 2 for row in rows):
                grids.append(_records_under(header, rows))
                continue
            fields = {row.cells[0]: row.cells[1] for row in table if len(row.cells) == 2}
            if not labelled or fields.keys() & labelled[-1].fields.keys():
                labelled.append(Record(header.line, {}))
            labelled[-1].fields.update(fields)
        return [grid for grid in grids if grid] + [[record] for record in labelled]


def _records_under(header: Row, rows: list[Row]) -> list[Record]:
    return [
        Record(row.line, dict(zip(header.cells, row.cells, strict=True)))
        for row in rows
        if len(row.cells) == len(header.cells)
    ]


def _single_spaced(pieces: list[str]) -> str:
    return " ".join("".join(pieces).split())


class _PageParser(HTMLParser):
    """Collects a page's text, title and tables. Rows and cells need no end tags."""

    def __init__(self) -> None:
        super().__init__()
        self.text = io.StringIO()
        self.title: str | None = None
        self.tables: list[list[Row]] = [[]]
        # The text so far of the title and of the cell, while one is open.
        self._title_pieces: list[str] | None = None
        self._cell_pieces: list[str] | None = None
        self._hidden = False
        self._after_break = False
        self._line_shown = 1  # the line of the file that the text has reached

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self._show_break()
        if tag in _HIDDEN_ELEMENTS:
            self._hidden = True
        elif tag == "br":
            self._after_break = True
        elif tag == "h3" and self.title is None:
            self._title_pieces = []
        elif tag == "table":
            self._end_table()
        elif tag == "tr":
            self._end_cell()
            line, _ = self.getpos()
            self.tables[-1].append(Row(line, []))
        elif tag in ("td", "th") and self.tables[-1]:
            self._end_cell()
            self._cell_pieces = []

    def handle_endtag(self, tag: str) -> None:
        if tag in _HIDDEN_ELEMENTS:
            self._hidden = False
        elif tag == "h3" and self.title is None and self._title_pieces is not None:
            self.title = _single_spaced(self._title_pieces)
            self._title_pieces = None
        elif tag == "table":
            self._end_table()

    def handle_data(self, data: str) -> None:
        if self._hidden:
            return
        # Line ends within tags, comments and scripts are kept, so that lines keep their numbers.
        line, _ = self.getpos()
        shown = "\n" * (line - self._line_shown) + data.replace("\u00a0", " ")
        self._line_shown = line + data.count("\n")
        if data.startswith("\n"):
            self._after_break = False  # a <br> at the end of a line makes no second line
        self._show_break()
        self.text.write(shown)
        for pieces in (self._title_pieces, self._cell_pieces):
            if pieces is not None:
                pieces.append(shown)

    def close(self) -> None:
        super().close()
        self._end_table()

    def _show_break(self) -> None:
        if self._after_break:
            self.text.write("\n")
        self._after_break = False

    def _end_cell(self) -> None:
        if self._cell_pieces is not None:
            row = self.tables[-1][-1]
            row.cells.append(_single_spaced(self._cell_pieces))
        self._cell_pieces = None

    def _end_table(self) -> None:
        self._end_cell()
        if self.tables[-1]:
            self.tables.append([])


def is_page(text: Text) -> bool:
    """Return whether a text is HTML."""
    return bool(_PAGE_START.match(text.data[:_START_BYTES]))


def read_page(text: Text) -> Page:
    """Return the visible text, the title and the tables of a page."""
    markup = _BARE_LESS_THAN.sub("&lt;", str(text))
    # Some versions of the parser raise on a "<![" of an unknown kind. This makes it a comment.
    markup = markup.replace("<![", "<! [")
    parser = _PageParser()
    parser.feed(markup + "<!-- -->")  # which ends any comment that was left open
    parser.close()
    return Page(
        text=Text(parser.text.getvalue().encode(errors="replace"), text.log),
        title=parser.title or "",
        tables=[table for table in parser.tables if table],
    )
