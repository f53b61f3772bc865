"""The table that `jorbit fit --out` writes, with a row for each object and all its forces."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Float, Shaped

from jorbit.formats.orbits.orbit_file import (
    SATELLITE_KEYS,
    check_storable,
    force_models,
    is_degree,
    no_state,
)
from jorbit.formats.orbits.table_units import STATE_COLUMNS
from jorbit.formats.table.cells import as_text, missing
from jorbit.formats.table.quantities import row_names
from jorbit.formats.table.reporting import shown
from jorbit.formats.table.table import Table
from jorbit.records.forces import HIGHEST_DEGREE, LAWS, PARAMETERS, ForceModel, Law, terms_of
from jorbit.records.orbits import Orbits
from jorbit.status import Status

Columns = dict[str, np.ndarray]

STATUS_WORDS = np.array([status.name.lower() for status in Status], object)
"""What files call each `Status`, by its code."""

_UNITLESS_HEADINGS = (*STATE_COLUMNS, "mu")
_NO_TERMS = "none"  # a blank cell means all of them, as null does in the orbit file


def _nongravitational_columns(orbits: Orbits, models: list[ForceModel]) -> Columns:
    """Return A1, A2, A3, the constants of their law and DT, under JPL's names."""
    columns: Columns = {}
    if orbits.nongravitational is not None:
        columns.update(zip(PARAMETERS[:3], orbits.nongravitational.T, strict=True))
        laws = [LAWS[model.law] if isinstance(model.law, str) else model.law for model in models]
        constants = np.array(laws, float).reshape(-1, len(Law._fields))
        columns.update(zip(map(str.upper, Law._fields), constants.T, strict=True))
    if orbits.delay is not None:
        columns["DT"] = orbits.delay
    return columns


def _covariance_columns(orbits: Orbits) -> Columns:
    """Return the upper triangle of each covariance, as NaN if the orbits have none."""
    covariance = orbits.covariance
    if covariance is None:
        covariance = np.full((len(orbits), 6, 6), np.nan)
    size = covariance.shape[1]
    return {f"cov_{i}_{j}": covariance[:, i, j] for i in range(size) for j in range(i, size)}


def _plain_columns(orbits: Orbits) -> tuple[Columns, Columns]:
    """Return the orbits' columns as far as "origin", and those after it, with no forces."""
    bare = dataclasses.replace(orbits, covariance=None, nongravitational=None, delay=None)
    plain = bare.to_dict()
    headings = list(plain)
    if orbits.length_unit not in ("km", "m"):  # only these name their units
        headings[: len(_UNITLESS_HEADINGS)] = _UNITLESS_HEADINGS
    columns = list(zip(headings, plain.values(), strict=True))
    after_origin = headings.index("origin") + 1
    return dict(columns[:after_origin]), dict(columns[after_origin:])


def terms_column(terms: Iterable[tuple[str, ...] | None]) -> Shaped[np.ndarray, " n"]:
    """Return each row's `ForceModel.terms` as text. None, which means all, is left blank."""
    return np.array(["" if row is None else " ".join(row) or _NO_TERMS for row in terms], str)


def table_columns(orbits: Orbits, figures: Mapping[str, np.ndarray]) -> Columns:
    """Return the columns of the states, statuses, forces, other `figures` and covariances.

    Columns keep their places from release to release. That is why the figure `rms` stands apart
    from the rest, and why a column "status" with blanks comes later than a full one.
    """
    columns, later_columns = _plain_columns(orbits)
    statuses = None
    if orbits.status is not None:
        statuses = np.array([status or "" for status in orbits.status], str)
        if (statuses != "").all():
            columns["status"] = statuses
    if "rms" in figures:
        columns["rms"] = figures["rms"]
    columns |= later_columns
    models = force_models(orbits)
    for model in set(models):
        check_storable(model)
    columns |= _nongravitational_columns(orbits, models)
    columns |= figures
    if orbits.dynamics in ("planets", "earth"):
        columns["terms"] = terms_column([model.terms for model in models])
    if statuses is not None:
        columns["status"] = statuses
    return columns | _covariance_columns(orbits)


def _distinct_words(table: Table, key: str) -> tuple[list[str], np.ndarray]:
    """Return the distinct cells of a column in lower case, and which of them each row has."""
    cells = pc.dictionary_encode(pc.utf8_lower(pc.utf8_trim_whitespace(table.text(key))))
    return cells.dictionary.to_pylist(), cells.indices.to_numpy()


def read_statuses(table: Table) -> Shaped[np.ndarray, " n"] | None:
    """Return the status of each row's fit, or None if the table has no statuses of jorbit's.

    Rows whose fit found no state are rejected.
    """
    if "status" not in table:
        return None
    # Another program's column of this name is left unread.
    heading = table.headings["status"][0]
    cells = pc.unique(as_text(table.columns[heading.index])).to_pylist()
    if not set(STATUS_WORDS) & {cell.strip().lower() for cell in cells if cell}:
        return None
    words, which = _distinct_words(table, "status")
    statuses = np.array([word or None for word in words], object)[which]
    failed = missing(table.text("x")) if "x" in table else np.zeros(len(table), bool)
    if failed.any():
        names = row_names(table, grouped=False)

        def reason(row: int) -> str:
            cause = no_state(statuses[row])
            return cause if names is None else f"{shown(names[row])}: {cause}"

        table.reject(failed, reason)
        table.log.check(int(table.good.sum()), "orbits")
    return statuses


def _terms_of(cell: str) -> tuple[str, ...] | None:
    if cell == _NO_TERMS:
        return ()
    return tuple(cell.split()) or None


def read_terms(table: Table, dynamics: str | None) -> Shaped[np.ndarray, " n"] | None:
    """Return each row's `ForceModel.terms`, if the table has that column."""
    if dynamics not in ("planets", "earth") or "terms" not in table:
        return None
    known = terms_of(dynamics)
    cells, which = _distinct_words(table, "terms")
    terms = [_terms_of(cell) for cell in cells]
    unknown = np.array([not set(words or ()) <= set(known) for words in terms], bool)
    cure = f"Give any of {', '.join(known)} with spaces between, or {_NO_TERMS}."
    table.reject(unknown[which], lambda row: f"terms is {shown(cells[which[row]])}. {cure}")
    return np.fromiter(terms, object, len(terms))[which]


def read_satellite_columns(table: Table) -> dict[str, Float[np.ndarray, " n"]]:
    """Return those of `SATELLITE_KEYS` that a table of orbits about the Earth has."""
    keys = {name: name.replace("_", "") for name in SATELLITE_KEYS}
    columns = {
        name: table.numbers(key, required=False) for name, key in keys.items() if key in table
    }
    if "degree" in columns:
        table.reject(
            ~is_degree(columns["degree"]),
            f"the degree is not a whole number from 0 to {HIGHEST_DEGREE}. Correct it.",
        )
    return columns
