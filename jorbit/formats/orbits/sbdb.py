"""Reading the answer of JPL's Small-Body Database about one object, with its covariance."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.orbits.parameters import MODELLED, note_unmodelled
from jorbit.formats.orbits.solutions import (
    ELEMENT_KEYS,
    check_covariance,
    state_covariance,
    symmetric,
)
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.reporting import Log
from jorbit.formats.table.table import Table
from jorbit.records.orbits import Orbits

_COMETARY = ELEMENT_KEYS["cometary"]
_SYNONYMS = {"om": "node", "w": "peri"}
_WANTED = (*_COMETARY, *_SYNONYMS, "a", "ma", *MODELLED)


def _named_values(entries: object, log: Log, what: str) -> dict[str, object]:
    """Return SBDB's list of objects with a name and a value as a dictionary."""
    entries = entries or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        log.fail(f"{what} is not a list of named values. Download the SBDB answer again.")
    return {str(entry.get("name")): entry.get("value") for entry in entries}


def read_sbdb_object(answer: dict[str, Any], log: Log) -> Orbits:
    """Read the orbit, at the epoch of its covariance if it has one."""
    orbit = answer["orbit"]
    body = answer.get("object") or {}
    covariance = orbit.get("covariance") or {}
    if not (isinstance(body, dict) and isinstance(covariance, dict)):
        log.fail("'object' or 'covariance' is not as SBDB writes it. Download the answer again.")
    # The covariance brings its own elements when its epoch is not the orbit's.
    source = covariance if covariance.get("elements") else orbit
    model = _named_values(orbit.get("model_pars"), log, "'model_pars'")
    elements = _named_values(source.get("elements"), log, "'elements'")
    physical = _named_values(answer.get("phys_par"), log, "'phys_par'")
    if source.get("epoch") is None:
        log.fail("the orbit has no 'epoch'. Download the SBDB answer again.")
    name = body.get("fullname") or body.get("des")
    given = elements | model | physical
    record = {key: value for key, value in given.items() if key.lower() in _WANTED}
    record["full_name"] = name
    record["epoch"] = source["epoch"]
    record["equinox"] = orbit.get("equinox")
    record["pdes"] = body.get("des")
    table = record_table([record], log)
    orbits = table_orbits(table)
    note_unmodelled(log, str(name), [key for key in model if key.lower() not in MODELLED])
    if not covariance or not len(orbits):
        return orbits
    return _with_covariance(orbits, table, covariance)


def _with_covariance(orbits: Orbits, table: Table, published: dict[str, Any]) -> Orbits:
    """Return the one orbit, which was read from `table`, with the covariance of its state."""
    elements = np.array([table.numbers(key, required=False)[0] for key in _COMETARY])
    try:
        epoch = float(published["epoch"])
        elements[-1] -= epoch
        covariance = _state_covariance(published, elements)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        table.log.fail(
            "the covariance lacks its epoch, labels or numbers. Ask SBDB for it again with cov=mat."
        )
    if epoch != orbits.epoch[0] or not np.isfinite(covariance).all():
        table.log.fail(
            "the covariance has no q, e, i, node, peri and tp at its epoch. "
            "Download the answer again."
        )
    if orbits.nongravitational is None:
        covariance = covariance[:6, :6]
    return dataclasses.replace(orbits, covariance=covariance[None])


def _state_covariance(
    published: dict[str, Any], elements: Float[np.ndarray, " 6"]
) -> Float[np.ndarray, "k k"]:
    labels = [_SYNONYMS.get(label, label).lower() for label in published["labels"]]
    matrix = np.array(published["data"], float)
    if matrix.ndim == 1:
        # With cov=vec the upper triangle comes column by column, which is the lower one row by row.
        matrix = symmetric(matrix.tolist(), len(labels), lower=True)
    check_covariance(matrix, len(labels))  # cov=src gives a square root in this place
    free = [label for label in labels if label not in _COMETARY]
    order = [labels.index(label) for label in (*_COMETARY, *free)]
    return state_covariance("cometary", elements, matrix[np.ix_(order, order)], free)
