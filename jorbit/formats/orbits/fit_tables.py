"""The table that `jorbit fit --out` writes: a row for each object, with all that the orbit file needs to predict it."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Shaped

from jorbit.formats.orbits.orbit_file import force_keys, force_models, no_state
from jorbit.formats.orbits.table_units import STATE_COLUMNS
from jorbit.formats.table.cells import as_text, missing
from jorbit.formats.table.quantities import row_names
from jorbit.formats.table.reporting import shown
from jorbit.formats.table.table import Table
from jorbit.records.forces import LAWS, PARAMETERS, TERMS, Law
from jorbit.records.orbits import Orbits
from jorbit.status import Status

Columns = dict[str, np.ndarray]

STATUS_WORDS = np.array([status.name.lower() for status in Status], object)
"""What files call each `Status`, by its code."""

_NO_TERMS = "none"  # a blank cell means all of them, as null does in the orbit file


def _force_columns(orbits: Orbits) -> tuple[Columns, Columns]:
    """Return the constants of the non-gravitational forces, under JPL's names; and the column `terms`."""
    models = force_models(orbits)
    for model in set(models):
        force_keys(model)  # refuses a force that is a function
    constants: Columns = {}
    if orbits.nongravitational is not None:
        laws = np.array(
            [LAWS[model.law] if isinstance(model.law, str) else model.law for model in models],
            float,
        )
        constants |= dict(zip(PARAMETERS[:3], orbits.nongravitational.T, strict=True))
        constants |= dict(
            zip(map(str.upper, Law._fields), laws.reshape(-1, len(Law._fields)).T, strict=True)
        )
    if orbits.delay is not None:
        constants["DT"] = orbits.delay
    if orbits.dynamics != "planets":
        return constants, {}
    return constants, {
        "terms": np.array([" ".join(model.terms) or _NO_TERMS for model in models], str)
    }


def table_columns(orbits: Orbits, figures: Mapping[str, np.ndarray]) -> Columns:
    """Return a table's columns: the states, the verdicts, the forces, the other `figures`, and the covariance.

    Columns keep their places from release to release, which is why the figure `rms` stands apart from the rest.
    """
    plain = dataclasses.replace(
        orbits, covariance=None, nongravitational=None, delay=None
    ).to_dict()
    headings = list(plain)
    if orbits.length_unit not in ("km", "m"):  # only these name their units
        headings[: len(STATE_COLUMNS) + 1] = [*STATE_COLUMNS, "mu"]
    described = list(zip(headings, plain.values(), strict=True))
    after_origin = headings.index("origin") + 1

    columns = dict(described[:after_origin])
    statuses = (
        None if orbits.status is None else np.array([status or "" for status in orbits.status], str)
    )
    if statuses is not None and (statuses != "").all():
        columns["status"] = statuses
    if "rms" in figures:
        columns["rms"] = figures["rms"]
    columns |= described[after_origin:]
    constants, terms = _force_columns(orbits)
    columns |= constants | dict(figures) | terms
    if statuses is not None:
        columns["status"] = statuses
    covariance = (
        np.full((len(orbits), 6, 6), np.nan) if orbits.covariance is None else orbits.covariance
    )
    for row, column in zip(*np.triu_indices(covariance.shape[1]), strict=True):
        columns[f"cov_{row}_{column}"] = covariance[:, row, column]
    return columns


def _distinct_words(table: Table, key: str) -> tuple[list[str], np.ndarray]:
    """Return the distinct cells of a column in lower case, and which of them each row has."""
    cells = pc.dictionary_encode(pc.utf8_lower(pc.utf8_trim_whitespace(table.text(key))))
    return cells.dictionary.to_pylist(), cells.indices.to_numpy()


def read_statuses(table: Table) -> Shaped[np.ndarray, " n"] | None:
    """Return the status of each row's fit, and reject those that found no state. None for any other table."""
    if "status" not in table:
        return None
    # Another program's column of this name is left unread.
    cells = pc.unique(as_text(table.columns[table.headings["status"][0].index])).to_pylist()
    if not set(STATUS_WORDS) & {cell.strip().lower() for cell in cells if cell}:
        return None
    words, which = _distinct_words(table, "status")
    statuses = np.array([word or None for word in words], object)[which]
    failed = missing(table.text("x")) if "x" in table else np.zeros(len(table), bool)
    if failed.any():
        names = row_names(table, grouped=False)
        table.reject(
            failed,
            lambda row: (
                ("" if names is None else f"{shown(names[row])}: ") + no_state(statuses[row])
            ),
        )
        table.log.check(int(table.good.sum()), "orbits")
    return statuses


def read_terms(table: Table) -> Shaped[np.ndarray, " n"] | None:
    """Return each row's `ForceModel.terms`, if the table has that column."""
    if "terms" not in table:
        return None
    cells, which = _distinct_words(table, "terms")
    terms = [() if cell == _NO_TERMS else tuple(cell.split()) or None for cell in cells]
    unknown = np.array([not set(words or ()) <= set(TERMS) for words in terms], bool)
    cure = f"Give any of {', '.join(TERMS)} with spaces between, or {_NO_TERMS}."
    table.reject(unknown[which], lambda row: f"terms is {shown(cells[which[row]])}. {cure}")
    return np.fromiter(terms, object, len(terms))[which]
