"""The answer of JPL's Small-Body Database about one object, with its covariance."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.orbits.parameters import MODELLED, note_unmodelled
from jorbit.formats.orbits.solutions import check_covariance, state_covariance, symmetric
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.reporting import Log
from jorbit.records.orbits import Orbits

_ELEMENTS = ("q", "e", "i", "node", "peri", "tp")
_LABELS = {"om": "node", "w": "peri"}


def _values(entries: Any, log: Log, what: str) -> dict[str, Any]:
    entries = entries or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        log.fail(f"{what} is not a list of named values. Download the SBDB answer again.")
    return {str(one.get("name")): one.get("value") for one in entries}


def read_sbdb_object(answer: dict[str, Any], log: Log) -> Orbits:
    """Read the orbit, at the epoch of its covariance if it has one."""
    orbit, body = answer["orbit"], answer.get("object") or {}
    spread = orbit.get("covariance") or {}
    if not (isinstance(body, dict) and isinstance(spread, dict)):
        log.fail("'object' or 'covariance' is not as SBDB writes it. Download the answer again.")
    # The covariance brings its own elements when its epoch is not the orbit's.
    solution = spread if spread.get("elements") else orbit
    model = _values(orbit.get("model_pars"), log, "'model_pars'")
    given = _values(solution.get("elements"), log, "'elements'") | model
    given |= _values(answer.get("phys_par"), log, "'phys_par'")
    record = {
        key: value
        for key, value in given.items()
        if key.lower() in (*_ELEMENTS, *_LABELS, "a", "ma", *MODELLED)
    }
    record |= {"full_name": body.get("fullname") or body.get("des"), "epoch": solution.get("epoch")}
    if record["epoch"] is None:
        log.fail("the orbit has no 'epoch'. Download the SBDB answer again.")
    table = record_table([record | {"equinox": orbit.get("equinox"), "pdes": body.get("des")}], log)
    orbits = table_orbits(table)
    note_unmodelled(
        log, str(record["full_name"]), [key for key in model if key.lower() not in MODELLED]
    )
    if not spread or not len(orbits):
        return orbits
    elements = np.array([table.numbers(key, required=False)[0] for key in _ELEMENTS])
    try:
        epoch = float(spread["epoch"])
        covariance = _state_covariance(spread, elements - [0, 0, 0, 0, 0, epoch])
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        log.fail(
            "the covariance lacks its epoch, labels or numbers. Ask SBDB for it again with cov=mat."
        )
    if epoch != orbits.epoch[0] or not np.isfinite(covariance).all():
        log.fail(
            "the covariance has no q, e, i, node, peri and tp at its epoch. Download the answer again."
        )
    if orbits.nongravitational is None:
        covariance = covariance[:6, :6]
    return dataclasses.replace(orbits, covariance=covariance[None])


def _state_covariance(
    spread: dict[str, Any], elements: Float[np.ndarray, " 6"]
) -> Float[np.ndarray, "k k"]:
    labels = [_LABELS.get(label, label).lower() for label in spread["labels"]]
    matrix = np.array(spread["data"], float)
    if matrix.ndim == 1:
        # With cov=vec the upper triangle comes column by column, which is the lower one row by row.
        matrix = symmetric(matrix.tolist(), len(labels), lower=True)
    check_covariance(matrix, len(labels))  # cov=src gives a square root in this place
    free = [label for label in labels if label not in _ELEMENTS]
    order = [labels.index(label) for label in (*_ELEMENTS, *free)]
    return state_covariance("cometary", elements, matrix[np.ix_(order, order)], free)
