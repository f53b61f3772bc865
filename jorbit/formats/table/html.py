"""A saved web page as plain text and tables. Nothing that it links to is followed."""

import html
import re
from typing import NamedTuple

from jorbit.formats.table.decoding import Text

_HIDDEN = re.compile(r"(?is)<!--.*?(?:-->|\Z)|<(script|style)\b.*?(?:</\1>|\Z)")
_TAG = re.compile(r"</?[A-Za-z!][^<>]*>")


class Page(NamedTuple):
    """What a page shows."""

    text: Text
    """All of it, with the lines numbered as in the file."""
    title: str
    """Its first heading of the third level, where the MPC names an object."""
    tables: list[list[tuple[int, list[str]]]]
    """The cells of each row, with the line on which it starts."""

    def records(self) -> list[list[tuple[int, dict[str, str]]]]:
        """Return each table's records, with their lines. Lists of labels are one record until a label repeats."""
        grids: list[list[tuple[int, dict[str, str]]]] = []
        lists: list[tuple[int, dict[str, str]]] = []
        for (line, header), *rows in self.tables:
            if any(len(cells) > 2 for _, cells in rows):
                whole = [(at, cells) for at, cells in rows if len(cells) == len(header)]
                grids.append([(at, dict(zip(header, cells, strict=True))) for at, cells in whole])
                continue
            pairs = {
                cells[0]: cells[1]
                for cells in (header, *(cells for _, cells in rows))
                if len(cells) == 2
            }
            if not lists or pairs.keys() & lists[-1][1].keys():
                lists.append((line, {}))
            lists[-1][1].update(pairs)
        return [*filter(None, grids), *([one] for one in lists)]


def is_page(text: Text) -> bool:
    """Return whether a text is HTML."""
    return bool(
        re.match(
            rb"(?is)\s*(?=<).{0,2000}?<(!doctype html|html|head|body|pre|table)\b", text.data[:8192]
        )
    )


def _plain(markup: str) -> str:
    return html.unescape(_TAG.sub(lambda tag: "\n" * tag[0].count("\n"), markup)).replace(
        "\u00a0", " "
    )


def read_page(text: Text) -> Page:
    """Take a page apart."""
    markup = _HIDDEN.sub(lambda found: "\n" * found[0].count("\n"), str(text))
    tables: list[list[tuple[int, list[str]]]] = [[]]
    line = 1
    for piece in re.split(r"(?i)(?=<tr\b|</?table\b)", markup):
        if piece[:3].lower() == "<tr":
            cells = re.split(r"(?i)<t[dh]\b[^<>]*>", piece)[1:]
            tables[-1].append((line, [" ".join(_plain(cell).split()) for cell in cells]))
        elif tables[-1]:
            tables.append([])
        line += piece.count("\n")
    title = re.search(r"(?is)<h3\b[^<>]*>(.{0,2000}?)</h3>", markup)
    shown = _plain(re.sub(r"(?i)<br\s*/?>(?!\n)", "\n", markup)).encode(errors="replace")
    return Page(
        Text(shown, text.log),
        " ".join(_plain(title[1]).split()) if title else "",
        [*filter(None, tables)],
    )
