"""The answer of JPL's Small-Body Database about one object, with its covariance."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jorbit.constants import GM_SUN
from jorbit.formats.orbits.elements import state_jacobian
from jorbit.formats.orbits.orbit_tables import table_orbits
from jorbit.formats.text.reporting import Log
from jorbit.formats.text.tables import record_table
from jorbit.records.orbits import Orbits

_ELEMENTS = ("q", "e", "i", "node", "peri", "tp")
_FORCES = ("A1", "A2", "A3")
_LABELS = {"om": "node", "w": "peri"}


def _values(entries: Any, log: Log, what: str) -> dict[str, Any]:
    entries = entries or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        log.fail(f"{what} is not a list of named values. Download the SBDB answer again.")
    return {_LABELS.get(str(one.get("name")), str(one.get("name"))): one.get("value") for one in entries}


def read_sbdb_object(answer: dict[str, Any], log: Log) -> Orbits:
    """Read the orbit, at the epoch of its covariance if it has one."""
    orbit, body = answer["orbit"], answer.get("object") or {}
    spread = orbit.get("covariance") or {}
    if not (isinstance(body, dict) and isinstance(spread, dict)):
        log.fail("'object' or 'covariance' is not as SBDB writes it. Download the answer again.")
    # The covariance brings its own elements when its epoch is not the orbit's.
    solution = spread if spread.get("elements") else orbit
    given = _values(solution.get("elements"), log, "'elements'")
    given |= _values(orbit.get("model_pars"), log, "'model_pars'")
    given |= _values(answer.get("phys_par"), log, "'phys_par'")
    record = {key: given[key] for key in (*_ELEMENTS, "a", "ma", "H", "G", *_FORCES) if key in given}
    record |= {"full_name": body.get("fullname") or body.get("des"), "epoch": solution.get("epoch")}
    if record["epoch"] is None:
        log.fail("the orbit has no 'epoch'. Download the SBDB answer again.")
    table = record_table([record | {"equinox": orbit.get("equinox")}], log)
    orbits = table_orbits(table)
    if not spread or not len(orbits):
        return orbits
    elements = np.array([table.numbers(key, required=False)[0] for key in _ELEMENTS])
    try:
        epoch = float(spread["epoch"])
        covariance = _state_covariance(spread, elements, epoch)
    except (KeyError, TypeError, ValueError):
        log.fail("the covariance lacks its epoch, labels or numbers. Ask SBDB for it again with cov=mat.")
    if epoch != orbits.epoch[0] or not np.isfinite(covariance).all():
        log.fail("the covariance has no q, e, i, node, peri and tp at its epoch. Download the answer again.")
    if len(covariance) == 9 and orbits.nongravitational is None:
        covariance = covariance[:6, :6]
    return dataclasses.replace(orbits, covariance=covariance[None])


def _matrix(spread: dict[str, Any]) -> Float[np.ndarray, "k k"]:
    data, size = np.array(spread["data"], float), len(spread["labels"])
    if data.ndim == 1:
        # With cov=vec the upper triangle comes column by column, which is the lower one row by row.
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = data
        data = lower + np.tril(lower, -1).T
    if data.shape != (size, size) or not np.isfinite(data).all() or (np.diag(data) < 0).any():
        raise ValueError
    scale = np.sqrt(np.outer(np.diag(data), np.diag(data)))
    if (np.abs(data) > 1.01 * scale).any():  # no covariance; cov=src gives a square root in this place
        raise ValueError
    return data


def _state_covariance(
    spread: dict[str, Any], elements: Float[np.ndarray, " 6"], epoch: float
) -> Float[np.ndarray, "k k"]:
    """Map the covariance to the state, and to A1..A3 if any was estimated. Marginalise all else."""
    labels = [_LABELS.get(label, label) for label in spread["labels"]]
    to_radians = np.array([1, 1, np.pi / 180, np.pi / 180, np.pi / 180, 1])
    jacobian = state_jacobian((elements - [0, 0, 0, 0, 0, epoch]) * to_radians, GM_SUN) * to_radians
    mapping = np.zeros((9 if set(labels) & set(_FORCES) else 6, len(labels)))
    mapping[:6, [labels.index(label) for label in _ELEMENTS]] = jacobian
    for row, label in enumerate(_FORCES, 6):
        if label in labels:
            mapping[row, labels.index(label)] = 1
    covariance = mapping @ _matrix(spread) @ mapping.T
    return (covariance + covariance.T) / 2
