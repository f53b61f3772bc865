"""Leaving out rows of astrometry or positions, by their lines, sites or dates."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from jorbit.dates import parse_date
from jorbit.errors import InputError
from jorbit.records.observations import Observations, Radar
from jorbit.records.positions import Positions

Table = TypeVar("Table", Observations, Positions)
_AnyTable = Observations | Radar | Positions

_LINES = re.compile(r"(\d+)(?:(?:-|\.\.)(\d+))?")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_FORMS = "Give line:12-20, site:G96, or date:2023-03-01..2023-03-05; with several files, FILE:12."


def _on_lines(table: _AnyTable, text: str, file: str | None) -> Bool[np.ndarray, " n"]:
    if not (match := _LINES.fullmatch(text)):
        raise InputError(f"{text!r} is no line or range of lines. {_FORMS}")
    rows = (table.line >= int(match[1])) & (table.line <= int(match[2] or match[1]))
    files = getattr(table, "file", None)
    files = np.full(len(table), table.source) if files is None else files
    if file is None and len(set(files[rows])) > 1:
        raise InputError(
            f"Several files have the line {text}. Name one, as in {files[rows][0]}:{text}."
        )
    return rows & np.isin(
        files, [name for name in set(files) if file in (None, name, Path(name).name)]
    )


def _at_site(table: _AnyTable, code: str) -> Bool[np.ndarray, " n"]:
    sites = [
        getattr(table, key) for key in ("site", "receiver", "transmitter") if hasattr(table, key)
    ]
    return np.any([np.zeros(len(table), bool), *(site == code.upper() for site in sites)], 0)


def _on_dates(table: _AnyTable, text: str) -> Bool[np.ndarray, " n"]:
    """A day with no time is the whole of it. Either end of a range may be left open."""
    first, dots, last = (part.strip() for part in text.partition(".."))
    last, positions = last if dots else first, isinstance(table, Positions)
    start, stop = (
        parse_date(end, "tdb" if positions else "utc") if end else np.nan for end in (first, last)
    )
    times = table.times if isinstance(table, Positions) else table.jd_utc
    return ~(times < start) & ~(times >= stop + 1 if _DAY.fullmatch(last) else times > stop)


def _rows(table: _AnyTable, term: str) -> Bool[np.ndarray, " n"]:
    if match := re.fullmatch(r"(?i)(line|site|date)s?\s*[:=]\s*(.+)", term):
        kind, text = match[1].lower(), match[2]
        if kind == "line":
            return _on_lines(table, text, None)
        return _at_site(table, text) if kind == "site" else _on_dates(table, text)
    if _DAY.match(term.removeprefix("..")):
        return _on_dates(table, term)
    if ":" in term:
        file, _, text = term.rpartition(":")
        return _on_lines(table, text, file)
    if not _LINES.fullmatch(term):
        return _at_site(table, term)
    lines, sites = _on_lines(table, term, None), _at_site(table, term)
    if lines.any() and sites.any():
        raise InputError(f"{term} is both a line and a site. Give line:{term} or site:{term}.")
    return lines | sites


def exclude(table: Table, terms: Sequence[str]) -> Table:
    """Return a table without the rows that some terms name, like "line:12-20", "site:G96" or "date:2023-03-01".

    The word before the colon may be left out where there is no doubt. A term that names no row is an error.
    """
    radar = getattr(table, "radar", None)
    tables: list[_AnyTable] = [table] if radar is None else [table, radar]
    dropped = [np.zeros(len(one), bool) for one in tables]
    for listed in [terms] if isinstance(terms, str) else terms:
        prefix = ""
        for term in filter(None, map(str.strip, listed.split(","))):
            if match := re.match(
                r"(?i)(line|site|date)s?\s*[:=]", term
            ):  # it holds for the rest of its list
                prefix, term = match[0], term[match.end() :].strip()
            rows = [_rows(one, prefix + term) for one in tables]
            if not any(map(np.any, rows)):
                raise InputError(f"{table.source}: nothing is excluded by {term!r}. {_FORMS}")
            dropped = [old | new for old, new in zip(dropped, rows, strict=True)]
    kept = table[~dropped[0]]
    return kept if radar is None else dataclasses.replace(kept, radar=radar[~dropped[1]] or None)  # type: ignore[call-arg]
