"""The orbit file, which `jorbit fit` writes and the other commands read.

It is strict JSON with one record for each orbit. What is not finite is written as null.
"""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Float

from jorbit.dates import MIN_BARE_JD
from jorbit.errors import InputError
from jorbit.formats.orbits.elements import orbits_from_rows
from jorbit.formats.orbits.solutions import (
    SIZE_WITH_ACCELERATIONS,
    SIZE_WITH_DELAY,
    stack_covariances,
)
from jorbit.formats.strict_json import json_ready
from jorbit.formats.table.cells import Rows
from jorbit.formats.table.quantities import FRAMES, GM
from jorbit.formats.table.reporting import MAX_LISTED, Log, shown
from jorbit.records.forces import (
    DYNAMICS,
    EARTH_PARAMETERS,
    HIGHEST_DEGREE,
    LAWS,
    ForceModel,
    Law,
    terms_of,
)
from jorbit.records.orbits import Orbits

FORMAT = "jorbit-orbits"
VERSION = 1

Record = dict[str, Any]
"""One orbit's keys and values in the file."""

# What all of a file's orbits must have in common.
_SHARED = ("frame", "origin", "dynamics", "length_unit", "time_unit", "dated")
_OPENING = f'{{"format": "{FORMAT}", "version": {VERSION}, "orbits": [\n'
_BETWEEN = ",\n"
_CLOSING = "\n]}\n"
_COVARIANCE_SHAPES = [(size, size) for size in (6, SIZE_WITH_ACCELERATIONS, SIZE_WITH_DELAY)]
_EARTH_COVARIANCE_SHAPES = [(size, size) for size in (6, 6 + len(EARTH_PARAMETERS))]
_EARTH_FORCES = ("degree", *EARTH_PARAMETERS)
SATELLITE_KEYS = (*_EARTH_FORCES, "epoch_remainder")
"""The numbers that only an orbit about the Earth has, in a record, a table and `Orbits` alike."""
# A record with no units is in au and days if its mu is within this factor of its centre's in them.
_MU_FACTOR = 2


# Writing


def _with_delay_apart(record: Record) -> Record:
    """Return a record whose 'covariance' ends at A3, as readers of this version expect."""
    matrix = record.get("covariance")
    if not isinstance(matrix, list) or len(matrix) != SIZE_WITH_DELAY:
        return record
    *rows, delay_row = matrix
    covariance = [row[:SIZE_WITH_ACCELERATIONS] for row in rows]
    return record | {"covariance": covariance, "delay_covariance": delay_row}


def check_storable(model: ForceModel) -> None:
    """Refuse forces that no file can describe."""
    if model.dynamics != "two-body" and (model.extra or not isinstance(model.law, str | Law)):
        raise InputError(
            "An orbit file cannot hold a force or a law that is a function. "
            "Pickle the orbits instead."
        )


def _force_keys(model: ForceModel) -> Record:
    """Return the keys of a record that describe an orbit's forces."""
    check_storable(model)
    if model.dynamics == "two-body":
        return {"dynamics": model.dynamics, "terms": None}
    keys: Record = {"dynamics": model.dynamics, "terms": model.terms}
    if model.dynamics == "earth":
        keys |= {key: getattr(model, key) for key in _EARTH_FORCES}
    elif any(model.nongravitational):
        law = model.law._asdict() if isinstance(model.law, Law) else model.law
        keys |= {"nongravitational": model.nongravitational, "law": law, "delay": model.delay}
    return keys


def force_models(orbits: Orbits) -> list[ForceModel]:
    """Return the forces on each orbit, without A1, A2, A3 and DT. Equal rows share one model."""
    bare = dataclasses.replace(orbits, nongravitational=None, delay=None)
    given = (getattr(orbits, key) for key in ("law", "terms", "extra", *_EARTH_FORCES))
    columns = [column.tolist() for column in given if column is not None]
    kinds = list(zip(*columns, strict=True)) if columns else [()] * len(orbits)
    example_rows = {kind: row for row, kind in enumerate(kinds)}
    models = {kind: bare.force_model(row) for kind, row in example_rows.items()}
    return [models[kind] for kind in kinds]


def _force_records(orbits: Orbits) -> list[Record]:
    models = force_models(orbits)
    if orbits.nongravitational is not None:
        accelerations = np.nan_to_num(orbits.nongravitational)
        delays = np.zeros(len(orbits)) if orbits.delay is None else np.nan_to_num(orbits.delay)
        for row in np.flatnonzero(accelerations.any(axis=1)):
            models[row] = dataclasses.replace(
                models[row],
                nongravitational=tuple(accelerations[row].tolist()),
                delay=float(delays[row]),
            )
    return [_force_keys(model) for model in models]


def _has_value(column: np.ndarray) -> list[bool]:
    """Return which rows are neither None nor all NaN."""
    if column.dtype.kind == "f":
        return (~np.isnan(column).all(axis=tuple(range(1, column.ndim)))).tolist()
    return [value is not None for value in column]


def orbit_records(orbits: Orbits) -> list[Record]:
    """Return the records of an orbit file that holds all of a table."""
    columns = {
        "name": orbits.name,
        "epoch": orbits.epoch,
        "epoch_remainder": orbits.epoch_remainder,
        "mu": orbits.mu,
        "state": orbits.state,
        "covariance": orbits.covariance,
        "H": orbits.absolute_magnitude,
        "G": orbits.slope,
        "comet_magnitude": orbits.comet_magnitude,
        "cloud": orbits.cloud,
        "cloud_weights": orbits.cloud_weights,
        "status": orbits.status,
        "drag": orbits.drag,
        "radiation": orbits.radiation,
    }
    records: list[Record] = [{} for _ in range(len(orbits))]
    for key, column in columns.items():
        if column is None:
            continue
        filled = _has_value(np.asarray(column))
        for record, value in itertools.compress(zip(records, column, strict=True), filled):
            record[key] = value
    shared = {key: getattr(orbits, key) for key in _SHARED}
    return [
        record | forces | shared
        for record, forces in zip(records, _force_records(orbits), strict=True)
    ]


def orbit_entry(record: Record) -> str:
    """Return the text of one record, as it stands in the orbit file."""
    # One key to a line keeps a state readable. Plain indenting would give every number its own.
    pairs = _with_delay_apart(json_ready(record)).items()
    lines = ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in pairs)
    return f"  {{\n{lines}\n  }}"


def orbit_file_text(records: list[dict[str, Any]]) -> str:
    """Return the orbit file of these records: strict JSON, in which what is not finite is null."""
    return _OPENING + _BETWEEN.join(map(orbit_entry, records)) + _CLOSING


class OrbitFileWriter:
    """Writes an orbit file in pieces. It is not JSON until `finish` is called."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._started = False

    def write(self, entries: Iterable[str]) -> None:
        """Append records, each as `orbit_entry` gives it."""
        for entry in entries:
            before = _BETWEEN if self._started else _OPENING
            self._stream.write((before + entry).encode())
            self._started = True

    def finish(self) -> None:
        """End the file, and leave the stream open."""
        ending = _CLOSING if self._started else _OPENING + _CLOSING
        self._stream.write(ending.encode())


# Reading


class _Entry(NamedTuple):
    """The checked values of one record. Numbers that it leaves out are NaN."""

    number: int
    name: str
    state: Float[np.ndarray, " 6"]
    epoch: float
    mu: float
    covariance: Float[np.ndarray, "k k"]
    parameters: dict[str, float]
    """Magnitudes and non-gravitational parameters, under JPL's names in lower case."""
    law: str | Law
    terms: tuple[str, ...] | None
    cloud: Float[np.ndarray, "m 6"] | None
    cloud_weights: Float[np.ndarray, " m"] | None
    satellite: dict[str, float]
    """The values of `SATELLITE_KEYS`."""
    status: str | None
    shared: Record
    """The values of `_SHARED`."""


def no_state(status: object) -> str:
    """Return why the record or row of a failed fit cannot be read."""
    return f"there is no state (status {shown(status)}). Fit it again, or remove it."


def note_statuses(names: Sequence[str], statuses: Sequence[str | None], log: Log) -> None:
    """Name the orbits whose fits did not converge."""
    doubtful = [row for row, status in enumerate(statuses) if status not in ("converged", None)]
    for row in doubtful[:MAX_LISTED]:
        log.note(
            f"the fit of {shown(names[row])} has the status {shown(statuses[row])}. "
            "Use it with care."
        )
    if len(doubtful) > MAX_LISTED:
        log.note(f"{len(doubtful)} orbits in all have a status other than 'converged'.")


def _as_floats(value: object) -> np.ndarray | None:
    if isinstance(value, bool):
        return None
    try:
        return np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        return None


def _array(
    record: Record, key: str, *shapes: tuple[int, ...], required: bool = False
) -> np.ndarray:
    """Return a key's numbers, which must have one of the shapes.

    An optional key that is absent, or holds a null, gives NaN in the first shape.
    """
    value = record.get(key)
    if value is None and not required:
        return np.full(shapes[0], np.nan)
    array = _as_floats(value)
    if array is not None and array.shape in shapes:
        if np.isfinite(array).all():
            return array
        if not required:
            return np.full(shapes[0], np.nan)
    sizes = " or ".join("×".join(map(str, shape)) for shape in shapes)
    wanted = f"{sizes} finite numbers" if sizes else "a finite number"
    raise InputError(f"{key!r} is missing or is not {wanted}. Correct it, or fit the orbit again.")


def _number(record: Record, key: str, *, required: bool = False) -> float:
    return float(_array(record, key, (), required=required))


def _label(record: Record, key: str) -> Any:
    """Return a key's text in lower case. Any other value is returned as it is."""
    label = record.get(key)
    return label.strip().lower() if isinstance(label, str) else label


def _parameters(record: Record) -> dict[str, float]:
    h = _number(record, "H")
    g = _number(record, "G")
    a1, a2, a3 = _array(record, "nongravitational", (3,))
    delay = _number(record, "delay")
    m1, k1 = _array(record, "comet_magnitude", (2,))
    return {"h": h, "g": g, "dt": delay, "a1": a1, "a2": a2, "a3": a3, "m1": m1, "k1": k1}


def _law(law: object) -> str | Law:
    if isinstance(law, dict) and set(law) == set(Law._fields):
        constants = Law(*(_number(law, key, required=True) for key in Law._fields))
        if constants.r0 > 0:
            return constants
    if isinstance(law, str) and law in LAWS:
        return law
    raise InputError(
        f"'law' is {shown(law)}. Use {', '.join(LAWS)}, or the numbers {', '.join(Law._fields)} "
        "by name."
    )


def _terms(terms: object, known: tuple[str, ...]) -> tuple[str, ...] | None:
    if terms is None:
        return None
    if not isinstance(terms, list) or not all(term in known for term in terms):
        raise InputError(f"'terms' is {shown(terms)}. Give a list of any of {', '.join(known)}.")
    return tuple(terms)


def is_degree(degree: Float[np.ndarray, "..."] | float) -> np.ndarray:
    """Return where a degree of the Earth's field is blank, or one that jorbit has."""
    return np.isnan(degree) | np.isin(degree, range(HIGHEST_DEGREE + 1))


def _satellite_values(record: Record) -> dict[str, float]:
    values = {key: _number(record, key) for key in SATELLITE_KEYS}
    if not is_degree(values["degree"]):
        raise InputError(
            f"'degree' is {values['degree']:g}. Give a whole number from 0 to {HIGHEST_DEGREE}."
        )
    return values


def _cloud(record: Record) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the states that sample an orbit's uncertainty and their weights, or None for each."""
    given = record.get("cloud")
    if not given:
        return None, None
    count = len(given) if isinstance(given, list) else 1
    cloud = _array(record, "cloud", (count, 6), required=True)
    if record.get("cloud_weights") is None:
        return cloud, None
    weights = _array(record, "cloud_weights", (count,), required=True)
    if (weights < 0).any() or not weights.any():
        raise InputError("'cloud_weights' are not probabilities. Correct them, or make them null.")
    return cloud, weights


def _with_delay_joined(covariance: np.ndarray, record: Record) -> np.ndarray:
    """Return the covariance with the row and column of DT, if the record has them."""
    if len(covariance) != SIZE_WITH_ACCELERATIONS or record.get("delay_covariance") is None:
        return covariance
    joined = np.pad(covariance, (0, 1))
    joined[-1] = joined[:, -1] = _array(record, "delay_covariance", (SIZE_WITH_DELAY,))
    return joined


def _shared_values(record: Record, mu: float, epoch: float) -> Record:
    """Return a record's frame, origin, dynamics and units, and whether its epoch is a date."""
    frame = _label(record, "frame")
    if frame not in FRAMES:
        raise InputError(
            f"'frame' is {shown(record.get('frame'))}. Use one of {', '.join(FRAMES)}."
        )
    origin = _label(record, "origin")
    if not isinstance(origin, str) or not origin:
        raise InputError("'origin' is missing. Give one, such as \"sun\".")
    dynamics = _label(record, "dynamics")
    if dynamics not in (None, *DYNAMICS, "earth"):
        raise InputError(
            f"'dynamics' is {shown(record['dynamics'])}. Use two-body, planets or earth."
        )
    if dynamics == "earth" and origin != "earth":
        raise InputError(f"'dynamics' is earth, but 'origin' is {shown(origin)}. Correct one.")
    in_au = origin in GM and GM[origin] / _MU_FACTOR < mu < GM[origin] * _MU_FACTOR
    length = record.get("length_unit", "au" if in_au else None)
    time = record.get("time_unit", "day" if in_au else None)
    dated = record.get("dated", epoch >= MIN_BARE_JD)
    units_are_text = isinstance(length, str | None) and isinstance(time, str | None)
    if not units_are_text or not isinstance(dated, bool):
        raise InputError(
            "'length_unit' and 'time_unit' must be text or null, and 'dated' true or false. "
            "Correct them."
        )
    return dict(zip(_SHARED, (frame, origin, dynamics, length, time, dated), strict=True))


def _read_record(record: Record, number: int, name: str) -> _Entry:
    if record.get("state") is None:
        raise InputError(no_state(record.get("status")))
    state = _array(record, "state", (6,), required=True)
    epoch = _number(record, "epoch", required=True)
    mu = _number(record, "mu", required=True)
    dynamics = _label(record, "dynamics")
    shapes = _EARTH_COVARIANCE_SHAPES if dynamics == "earth" else _COVARIANCE_SHAPES
    covariance = _array(record, "covariance", *shapes)
    parameters = _parameters(record)
    law = _law(record.get("law") or "inverse-square")
    terms = _terms(record.get("terms", None if dynamics == "earth" else []), terms_of(dynamics))
    cloud, cloud_weights = _cloud(record)
    covariance = _with_delay_joined(covariance, record)
    if mu <= 0:
        raise InputError("'mu' is not positive. Correct it.")
    if (np.diag(covariance) < 0).any():
        raise InputError("'covariance' has a negative variance. Correct it, or make it null.")
    return _Entry(
        number,
        name,
        state,
        epoch,
        mu,
        covariance,
        parameters,
        law,
        terms,
        cloud,
        cloud_weights,
        satellite=_satellite_values(record),
        status=_label(record, "status"),
        shared=_shared_values(record, mu, epoch),
    )


def read_orbit_file(document: dict[str, Any], log: Log) -> Orbits:
    """Read the orbits of a parsed orbit file. A record with no state is reported as bad."""
    _check_version(document.get("version"), log)
    records = document.get("orbits")
    if not isinstance(records, list):
        log.fail("the orbit file has no list 'orbits'. Write it again with `jorbit fit --out`.")
    log.place = "orbit"
    entries = []
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            log.bad(number, "this is not a JSON object. Remove it.")
            continue
        name = f"orbit {number}" if record.get("name") is None else str(record["name"])
        try:
            entries.append(_read_record(record, number, name))
        except InputError as error:
            log.bad(number, f"{shown(name)}: {error}")
    log.check(len(entries), "orbits")
    _check_shared(entries, log)
    note_statuses([entry.name for entry in entries], [entry.status for entry in entries], log)
    return _assemble(entries, log)


def _check_version(version: object, log: Log) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        log.fail(
            f"the orbit file's 'version' is {shown(version)}. It should be the number {VERSION}."
        )
    if version > VERSION:
        log.fail(
            f"the orbit file is version {version}, and this jorbit reads up to {VERSION}. "
            "Update jorbit."
        )


def _check_shared(entries: list[_Entry], log: Log) -> None:
    """Refuse orbits that differ in something of which `Orbits` holds only one value."""
    first = entries[0]
    for key, value in first.shared.items():
        odd = next((entry for entry in entries if entry.shared[key] != value), None)
        if odd is not None:
            log.fail(
                f"its {key} is {shown(odd.shared[key])}, but that of orbit {first.number} is "
                f"{shown(value)}. Put them in separate files.",
                odd.number,
            )


def _object_column(values: Sequence[object]) -> np.ndarray | None:
    """Return an array with one object in each row, or None if all are None."""
    if all(value is None for value in values):
        return None
    return np.fromiter(values, object)


def _assemble(entries: list[_Entry], log: Log) -> Orbits:
    rows = Rows(log, np.array([entry.number for entry in entries]))
    first = entries[0]
    parameters = {
        key: np.array([entry.parameters[key] for entry in entries]) for key in first.parameters
    }
    orbits = orbits_from_rows(
        rows,
        name=np.array([entry.name for entry in entries]),
        epoch=np.array([entry.epoch for entry in entries]),
        state=np.array([entry.state for entry in entries]),
        mu=np.array([entry.mu for entry in entries]),
        parameters=parameters,
    )
    good = list(itertools.compress(entries, rows.good))
    if orbits.nongravitational is None:
        law = None
    elif all(isinstance(entry.law, str) for entry in entries):
        law = np.array([entry.law for entry in entries])[rows.good]
    else:
        law = _object_column([entry.law for entry in good])
    satellite: dict[str, Any] = {
        key: np.array([entry.satellite[key] for entry in good]) for key in SATELLITE_KEYS
    }
    return dataclasses.replace(
        orbits,
        **{key: column for key, column in satellite.items() if not np.isnan(column).all()},
        covariance=stack_covariances([entry.covariance for entry in good]),
        law=law,
        terms=_object_column([entry.terms for entry in good]),
        status=_object_column([entry.status for entry in good]),
        cloud=_object_column([entry.cloud for entry in good]),
        cloud_weights=_object_column([entry.cloud_weights for entry in good]),
        **first.shared,
    )
