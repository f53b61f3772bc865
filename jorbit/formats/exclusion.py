"""Leaving out rows of astrometry or positions, by their lines, sites or dates."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from jaxtyping import Bool

from jorbit.dates import Scale, parse_date
from jorbit.errors import InputError
from jorbit.records.observations import Observations, Radar
from jorbit.records.positions import Positions

_Fitted = TypeVar("_Fitted", Observations, Positions)
_Measurements = Observations | Radar | Positions

_PREFIX = re.compile(r"(?i)(line|site|date)s?\s*[:=]")
_LINES = re.compile(r"(?P<first>\d+)(?:(?:-|\.\.)(?P<last>\d+))?")
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_FORMS = "Give line:12-20, site:G96, or date:2023-03-01..2023-03-05; with several files, FILE:12."


def exclude(table: _Fitted, terms: Sequence[str]) -> _Fitted:
    """Return a table without the rows that some terms name.

    A term is like "line:12-20", "site:G96" or "date:2023-03-01". The word before the colon may be
    left out where there is no doubt. A term that names no row is an `InputError`.
    """
    radar = table.radar if isinstance(table, Observations) else None
    dropped = np.zeros(len(table), bool)
    dropped_radar = np.zeros(0 if radar is None else len(radar), bool)
    for prefix, term in _split_terms(terms):
        rows = _named_rows(table, prefix + term)
        radar_rows = np.zeros(0, bool) if radar is None else _named_rows(radar, prefix + term)
        if not (rows.any() or radar_rows.any()):
            raise InputError(f"{table.source}: nothing is excluded by {term!r}. {_FORMS}")
        dropped |= rows
        dropped_radar |= radar_rows
    kept = table[~dropped]
    if isinstance(kept, Observations) and radar is not None:
        return dataclasses.replace(kept, radar=radar[~dropped_radar] or None)
    return kept


def _split_terms(terms: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield each term of some lists with commas, after the prefix like "site:" that governs it."""
    lists = [terms] if isinstance(terms, str) else terms
    for text in lists:
        prefix = ""  # it holds for the rest of its list
        for term in filter(None, map(str.strip, text.split(","))):
            match = _PREFIX.match(term)
            if match:
                prefix = match[0]
                term = term[match.end() :].strip()
            yield prefix, term


def _named_rows(table: _Measurements, term: str) -> Bool[np.ndarray, " n"]:
    """Return which rows a term names."""
    prefixed = re.fullmatch(_PREFIX.pattern + r"\s*(.+)", term)
    if prefixed:
        kind, text = prefixed.groups()
        if kind.lower() == "line":
            return _on_lines(table, text)
        return _at_site(table, text) if kind.lower() == "site" else _on_dates(table, text)
    if _DAY.match(term.removeprefix("..")):
        return _on_dates(table, term)
    if ":" in term:
        file, _, text = term.rpartition(":")
        return _on_lines(table, text, file)
    if not _LINES.fullmatch(term):
        return _at_site(table, term)
    on_lines = _on_lines(table, term)
    at_site = _at_site(table, term)
    if on_lines.any() and at_site.any():
        raise InputError(f"{term} is both a line and a site. Give line:{term} or site:{term}.")
    return on_lines | at_site


def _on_lines(table: _Measurements, text: str, file: str | None = None) -> Bool[np.ndarray, " n"]:
    """Return which rows are on a line or a range of lines. With several files, one is named."""
    match = _LINES.fullmatch(text)
    if not match:
        raise InputError(f"{text!r} is no line or range of lines. {_FORMS}")
    first = int(match["first"])
    last = int(match["last"] or first)
    rows = (table.line >= first) & (table.line <= last)
    if isinstance(table, Positions) or table.file is None:
        files = np.full(len(table), table.source)
    else:
        files = table.file
    if file is not None:
        named = [name for name in set(files) if file in (name, Path(name).name)]
        return rows & np.isin(files, named)
    if len(set(files[rows])) > 1:
        raise InputError(
            f"Several files have the line {text}. Name one, as in {files[rows][0]}:{text}."
        )
    return rows


def _at_site(table: _Measurements, code: str) -> Bool[np.ndarray, " n"]:
    """Return which rows a site took part in."""
    code = code.upper()
    if isinstance(table, Observations):
        return table.site == code
    if isinstance(table, Radar):
        return (table.receiver == code) | (table.transmitter == code)
    return np.zeros(len(table), bool)


def _on_dates(table: _Measurements, text: str) -> Bool[np.ndarray, " n"]:
    """Return which rows are on a date, or in a range "first..last" whose ends may be left open.

    A day with no time stands for the whole of it.
    """
    first, dots, last = (part.strip() for part in text.partition(".."))
    if not dots:
        last = first
    scale: Scale = "tdb" if isinstance(table, Positions) else "utc"
    times = table.times if isinstance(table, Positions) else table.jd_utc
    # No time is before or after NaN, which leaves that end open.
    start = parse_date(first, scale) if first else np.nan
    stop = parse_date(last, scale) if last else np.nan
    before = times < start
    after = times >= stop + 1 if _DAY.fullmatch(last) else times > stop
    return ~before & ~after
