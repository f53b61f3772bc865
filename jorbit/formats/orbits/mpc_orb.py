"""The MPC's mpc_orb JSON: one fitted orbit with its covariance."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jorbit.constants import MJD_ZERO
from jorbit.dates import SCALES, rescale
from jorbit.errors import InputError
from jorbit.formats.orbits.oef import YARKOVSKY_UNIT
from jorbit.formats.orbits.parameters import ACCELERATIONS, acceleration_unit, note_unmodelled
from jorbit.formats.orbits.solutions import (
    Kind,
    Solution,
    check_covariance,
    solution_orbits,
    symmetric,
)
from jorbit.formats.table.cells import MAX_NAME_LENGTH
from jorbit.formats.table.reporting import Log
from jorbit.records.forces import LAWS
from jorbit.records.orbits import Orbits

_KINDS: dict[str, tuple[Kind, str]] = {
    "CAR": ("cartesian", "x y z vx vy vz"),
    "COM": ("cometary", "q e i node argperi peri_time"),
    "KEP": ("keplerian", "a e i node argperi mean_anomaly"),
}
_YARKOVSKY = {"yarkovski": "a2", "yarkovsky": "a2"}
_OUTGASSING = {key: key for key in (*ACCELERATIONS, "dt")}


def is_mpc_orb(document: object) -> bool:
    """Return whether a JSON object is such an orbit."""
    return (
        isinstance(document, dict)
        and "epoch_data" in document
        and any(key in document for key in _KINDS)
    )


def read_mpc_orb(documents: Sequence[dict[str, Any]], log: Log) -> Orbits:
    """Read one orbit from each object."""
    log.place = "orbit"
    solutions = []
    for number, document in enumerate(documents, 1):
        try:
            solutions.append(_solution(number, document, log))
        except InputError as error:
            log.bad(number, f"{error} Download the orbit again.")
        except (AttributeError, KeyError, OverflowError, StopIteration, TypeError, ValueError):
            log.bad(
                number,
                "the elements or 'epoch_data' are not as the MPC writes them. Download the orbit again.",
            )
    return solution_orbits(solutions, log)


def _solution(number: int, document: dict[str, Any], log: Log) -> Solution:
    key = next(key for key in _KINDS if (document.get(key) or {}).get("coefficient_values"))
    (kind, wanted), block, clock = _KINDS[key], document[key], document["epoch_data"]
    labels = [label.lower() for label in block["coefficient_names"]]
    values = dict(zip(labels, map(float, block["coefficient_values"]), strict=True))
    if labels[:6] != wanted.split() or not all(map(math.isfinite, values.values())):
        raise InputError(f"{key} does not start with finite values of {wanted}.")
    if (document.get("system_data") or {}).get("refsys", "ecliptic").lower() != "ecliptic":
        raise InputError("'refsys' is not the ecliptic.")
    jd = float(clock["epoch"]) + {"MJD": MJD_ZERO, "JD": 0}[clock["timeform"].upper()]
    epoch = float(rescale(np.array([jd]), SCALES[clock["timesystem"].lower()], "tdb")[0])
    elements = np.array([values[label] for label in labels[:6]])
    if kind == "cometary":
        elements[5] -= float(clock["epoch"])
    names = document.get("designation_data") or {}
    name = str(
        names.get("permid")
        or names.get("unpacked_primary_provisional_designation")
        or f"orbit {number}"
    )
    models = (document.get("non_grav_booleans") or {}).get("non_grav_model") or {}
    icy = models.get("marsden") or models.get("yc")  # Yeomans and Chodas keep Marsden's law
    terms = _OUTGASSING if icy else _YARKOVSKY
    free = [terms.get(label, "") for label in labels[6:]]
    pushes = np.array([values.get(key, 0) for key in ACCELERATIONS])
    unit = acceleration_unit(log, pushes, YARKOVSKY_UNIT) if icy else YARKOVSKY_UNIT
    units = np.array([1] * 6 + [unit if key in ACCELERATIONS else 1 for key in free])
    note_unmodelled(log, name, [f"the MPC's {label}" for label in labels[6:] if label not in terms])
    brightness = document.get("magnitude_data") or {}
    parameters = {
        label.lower(): float(brightness[label])
        for label in "HG"
        if brightness.get(label) is not None
    }
    parameters |= {
        terms[label]: values[label] * units[k] for k, label in enumerate(labels) if label in terms
    }
    if any(free):
        parameters |= LAWS["water-ice" if icy else "inverse-square"]._asdict()
    covariance, entries = None, block.get("covariance") or {}
    if entries.get("cov00") is not None:
        upper = [
            float(entries[f"cov{row}{column}"])
            for row, column in np.transpose(np.triu_indices(len(units)))
        ]
        covariance = symmetric(upper, len(units)) * np.outer(units, units)
        check_covariance(covariance, len(units))
    return Solution(
        number, name[:MAX_NAME_LENGTH], epoch, kind, elements, parameters, covariance, free
    )
