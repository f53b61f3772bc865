"""Reading the MPC's mpc_orb JSON: one fitted orbit with its covariance."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.constants import MJD_ZERO
from jorbit.dates import SCALES, rescale
from jorbit.errors import InputError
from jorbit.formats.orbits.parameters import (
    ACCELERATIONS,
    YARKOVSKY_UNIT,
    acceleration_unit,
    note_unmodelled,
)
from jorbit.formats.orbits.solutions import Kind, PublishedOrbit, scaled_covariance, solution_orbits
from jorbit.formats.table.cells import MAX_NAME_LENGTH
from jorbit.formats.table.reporting import Log
from jorbit.records.forces import LAWS
from jorbit.records.orbits import Orbits

_Json = dict[str, Any]

_KINDS: dict[str, Kind] = {"CAR": "cartesian", "COM": "cometary", "KEP": "keplerian"}
_ELEMENT_LABELS = {
    "CAR": "x y z vx vy vz",
    "COM": "q e i node argperi peri_time",
    "KEP": "a e i node argperi mean_anomaly",
}
_JD_OFFSETS = {"MJD": MJD_ZERO, "JD": 0}
# What reading JSON of another structure can raise.
_MALFORMED = (AttributeError, KeyError, OverflowError, StopIteration, TypeError, ValueError)


class _Model(NamedTuple):
    """One of the MPC's non-gravitational models."""

    law: str
    keys: dict[str, str]
    """JPL's name for each of the MPC's coefficients."""


_YARKOVSKY = _Model("inverse-square", {"yarkovski": "a2", "yarkovsky": "a2"})
_OUTGASSING = _Model("water-ice", {key: key for key in (*ACCELERATIONS, "dt")})


def is_mpc_orb(document: object) -> bool:
    """Return whether a JSON value is an orbit in the MPC's mpc_orb format."""
    return (
        isinstance(document, dict)
        and "epoch_data" in document
        and any(key in document for key in _KINDS)
    )


def read_mpc_orb(documents: Sequence[dict[str, Any]], log: Log) -> Orbits:
    """Read one orbit from each JSON object."""
    log.place = "orbit"
    orbits = []
    for number, document in enumerate(documents, 1):
        try:
            orbits.append(_published_orbit(number, document, log))
        except InputError as error:
            log.bad(number, f"{error} Download the orbit again.")
        except _MALFORMED:
            log.bad(
                number,
                "the elements or 'epoch_data' are not as the MPC writes them. "
                "Download the orbit again.",
            )
    return solution_orbits(orbits, log)


def _section(document: _Json, key: str) -> _Json:
    """Return a part of the document, which is empty if it is absent or null."""
    return document.get(key) or {}


def _published_orbit(number: int, document: _Json, log: Log) -> PublishedOrbit:
    key = next(key for key in _KINDS if _section(document, key).get("coefficient_values"))
    kind = _KINDS[key]
    block = document[key]
    clock = document["epoch_data"]
    labels = [label.lower() for label in block["coefficient_names"]]
    values = dict(zip(labels, map(float, block["coefficient_values"]), strict=True))
    element_labels = labels[:6]
    further_labels = labels[6:]
    wanted = _ELEMENT_LABELS[key]
    if element_labels != wanted.split() or not all(map(math.isfinite, values.values())):
        raise InputError(f"{key} does not start with finite values of {wanted}.")
    if _section(document, "system_data").get("refsys", "ecliptic").lower() != "ecliptic":
        raise InputError("'refsys' is not the ecliptic.")
    epoch = _epoch(clock)
    elements = np.array([values[label] for label in element_labels])
    if kind == "cometary":
        elements[-1] -= float(clock["epoch"])
    name = _name(document) or f"orbit {number}"

    model = _model(document)
    unit = YARKOVSKY_UNIT
    if model is _OUTGASSING:
        accelerations = np.array([values.get(label, 0) for label in ACCELERATIONS])
        unit = acceleration_unit(log, accelerations, YARKOVSKY_UNIT)
    free = [model.keys.get(label, "") for label in further_labels]
    units = [unit if parameter in ACCELERATIONS else 1 for parameter in free]
    unknown = [f"the MPC's {label}" for label in further_labels if label not in model.keys]
    note_unmodelled(log, name, unknown)
    parameters = _magnitudes(document)
    for label, parameter, factor in zip(further_labels, free, units, strict=True):
        if parameter:
            parameters[parameter] = values[label] * factor
    if any(free):
        parameters |= LAWS[model.law]._asdict()

    covariance = _covariance(_section(block, "covariance"), np.append(np.ones(6), units))
    name = name[:MAX_NAME_LENGTH]
    return PublishedOrbit(number, name, epoch, kind, elements, parameters, covariance, free)


def _epoch(clock: _Json) -> float:
    """Return the Julian date in TDB that 'epoch_data' gives."""
    jd = float(clock["epoch"]) + _JD_OFFSETS[clock["timeform"].upper()]
    scale = SCALES[clock["timesystem"].lower()]
    return float(rescale(np.array([jd]), scale, "tdb")[0])


def _name(document: _Json) -> str:
    names = _section(document, "designation_data")
    return str(names.get("permid") or names.get("unpacked_primary_provisional_designation") or "")


def _model(document: _Json) -> _Model:
    flags = _section(_section(document, "non_grav_booleans"), "non_grav_model")
    # Yeomans and Chodas's model keeps Marsden's law.
    return _OUTGASSING if flags.get("marsden") or flags.get("yc") else _YARKOVSKY


def _magnitudes(document: _Json) -> dict[str, float]:
    given = _section(document, "magnitude_data")
    return {key.lower(): float(given[key]) for key in ("H", "G") if given.get(key) is not None}


def _covariance(entries: _Json, units: Float[np.ndarray, " k"]) -> Float[np.ndarray, "k k"] | None:
    if entries.get("cov00") is None:
        return None
    size = len(units)
    upper = [float(entries[f"cov{i}{j}"]) for i in range(size) for j in range(i, size)]
    return scaled_covariance(upper, units)
