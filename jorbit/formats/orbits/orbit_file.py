"""The orbit file that `jorbit fit` writes, and `propagate` and `ephemeris` read."""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO

import numpy as np

from jorbit.dates import MIN_BARE_JD
from jorbit.errors import InputError
from jorbit.formats.orbits.elements import orbits_from_rows
from jorbit.formats.orbits.parameters import ACCELERATIONS
from jorbit.formats.orbits.solutions import stack_covariances
from jorbit.formats.strict_json import json_ready
from jorbit.formats.table.cells import Rows
from jorbit.formats.table.quantities import FRAMES, GM
from jorbit.formats.table.reporting import MAX_LISTED, Log, shown
from jorbit.records.forces import DYNAMICS, LAWS, TERMS, ForceModel, Law
from jorbit.records.orbits import Orbits

FORMAT = "jorbit-orbits"
VERSION = 1

_SHARED = ("frame", "origin", "dynamics", "length_unit", "time_unit", "dated")
_OPENING = f'{{"format": "{FORMAT}", "version": {VERSION}, "orbits": [\n'
_BETWEEN = ",\n"
_CLOSING = "\n]}\n"


def _with_delay_apart(record: dict[str, Any]) -> dict[str, Any]:
    """Return a record whose 'covariance' ends at A3, as readers of this version expect."""
    matrix = record.get("covariance")
    if not isinstance(matrix, list) or len(matrix) != 10:
        return record
    return record | {"covariance": [row[:9] for row in matrix[:9]], "delay_covariance": matrix[9]}


def force_keys(model: ForceModel) -> dict[str, Any]:
    """Return the keys of a record that describe an orbit's forces."""
    if model.dynamics == "two-body":
        return {"dynamics": model.dynamics, "terms": None}
    if model.extra or not isinstance(model.law, str | Law):
        raise InputError(
            "An orbit file cannot hold a force or a law that is a function. Pickle the orbits instead."
        )
    keys: dict[str, Any] = {"dynamics": model.dynamics, "terms": model.terms}
    if any(model.nongravitational):
        law = model.law._asdict() if isinstance(model.law, Law) else model.law
        keys |= {"nongravitational": model.nongravitational, "law": law, "delay": model.delay}
    return keys


def force_models(orbits: Orbits) -> list[ForceModel]:
    """Return the forces on each orbit, without their constants. Rows that are alike share one model."""
    bare = dataclasses.replace(orbits, nongravitational=None, delay=None)
    columns = [
        column.tolist() for column in (orbits.law, orbits.terms, orbits.extra) if column is not None
    ]
    kinds = list(zip(*columns, strict=True)) if columns else [()] * len(orbits)
    examples = {kind: row for row, kind in enumerate(kinds)}
    models = {kind: bare.force_model(row) for kind, row in examples.items()}
    return [models[kind] for kind in kinds]


def _force_records(orbits: Orbits) -> list[dict[str, Any]]:
    models = force_models(orbits)
    if orbits.nongravitational is not None:
        pushes = np.nan_to_num(orbits.nongravitational)
        delays = np.zeros(len(orbits)) if orbits.delay is None else np.nan_to_num(orbits.delay)
        for row in np.flatnonzero(pushes.any(axis=1)):
            push = tuple(pushes[row].tolist())
            models[row] = dataclasses.replace(
                models[row], nongravitational=push, delay=float(delays[row])
            )
    return [force_keys(model) for model in models]


def _has_value(column: np.ndarray) -> list[bool]:
    """Return which rows are neither None nor all NaN."""
    if column.dtype.kind == "f":
        return (~np.isnan(column).all(axis=tuple(range(1, column.ndim)))).tolist()
    return [value is not None for value in column]


def orbit_records(orbits: Orbits) -> list[dict[str, Any]]:
    """Return the records of an orbit file that holds all of a table."""
    shared = {key: getattr(orbits, key) for key in _SHARED}
    columns = {key: getattr(orbits, key) for key in ("name", "epoch", "mu", "state", "covariance")}
    columns |= {
        "H": orbits.absolute_magnitude,
        "G": orbits.slope,
        "comet_magnitude": orbits.comet_magnitude,
    }
    columns |= {
        "cloud": orbits.cloud,
        "cloud_weights": orbits.cloud_weights,
        "status": orbits.status,
    }
    records: list[dict[str, Any]] = [{} for _ in range(len(orbits))]
    for key, column in columns.items():
        if column is not None:
            for record, value in itertools.compress(
                zip(records, column, strict=True), _has_value(np.asarray(column))
            ):
                record[key] = value
    return [
        record | forces | shared
        for record, forces in zip(records, _force_records(orbits), strict=True)
    ]


def orbit_entry(record: dict[str, Any]) -> str:
    """Return one record as it stands in the orbit file: strict JSON, in which what is not finite is null."""
    # One key to a line keeps a state readable, where plain indenting would give every number its own.
    pairs = _with_delay_apart(json_ready(record)).items()
    lines = ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in pairs)
    return f"  {{\n{lines}\n  }}"


def orbit_file_text(records: list[dict[str, Any]]) -> str:
    """Return the orbit file of these records, as strict JSON in which what is not finite is null."""
    return _OPENING + _BETWEEN.join(map(orbit_entry, records)) + _CLOSING


class OrbitFileWriter:
    """Writes an orbit file in pieces. It is not JSON until `finish` is called."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._started = False

    def write(self, entries: Iterable[str]) -> None:
        """Append records, each as `orbit_entry` gives it."""
        for entry in entries:
            self._stream.write(((_BETWEEN if self._started else _OPENING) + entry).encode())
            self._started = True

    def finish(self) -> None:
        """End the file, and leave the stream open."""
        self._stream.write((_CLOSING if self._started else _OPENING + _CLOSING).encode())


def no_state(status: object) -> str:
    """Return why the record or row of a failed fit cannot be read."""
    return f"there is no state (status {shown(status)}). Fit it again, or remove it."


def note_statuses(names: Sequence[str], statuses: Sequence[str | None], log: Log) -> None:
    """Name the orbits whose fits did not converge."""
    doubtful = [row for row, status in enumerate(statuses) if status not in ("converged", None)]
    for row in doubtful[:MAX_LISTED]:
        log.note(
            f"the fit of {shown(names[row])} has the status {shown(statuses[row])}. Use it with care."
        )
    if len(doubtful) > MAX_LISTED:
        log.note(f"{len(doubtful)} orbits in all have a status other than 'converged'.")


def _array(
    record: dict[str, Any], key: str, *shapes: tuple[int, ...], required: bool = False
) -> np.ndarray:
    """Return a record's numbers. An optional key that is absent or null gives NaN in the first shape."""
    value = record.get(key)
    if value is None and not required:
        return np.full(shapes[0], np.nan)
    try:
        array = np.array(value, float)
        if array.shape in shapes and not isinstance(value, bool):
            if np.isfinite(array).all():
                return array
            if not required:
                return np.full(shapes[0], np.nan)
    except (TypeError, ValueError, OverflowError):
        pass
    sizes = " or ".join("×".join(map(str, shape)) for shape in shapes)
    wanted = f"{sizes} finite numbers" if sizes else "a finite number"
    raise InputError(f"{key!r} is missing or is not {wanted}. Correct it, or fit the orbit again.")


def _law(law: object) -> str | Law:
    if isinstance(law, dict) and set(law) == set(Law._fields):
        constants = Law(*(float(_array(law, key, (), required=True)) for key in Law._fields))
        if constants.r0 > 0:
            return constants
    if isinstance(law, str) and law in LAWS:
        return law
    raise InputError(
        f"'law' is {shown(law)}. Use {', '.join(LAWS)}, or the numbers {', '.join(Law._fields)} by name."
    )


def _terms(terms: object) -> tuple[str, ...] | None:
    if terms is not None and not (isinstance(terms, list) and all(term in TERMS for term in terms)):
        raise InputError(f"'terms' is {shown(terms)}. Give a list of any of {', '.join(TERMS)}.")
    return None if terms is None else tuple(terms)


def _units(record: dict[str, Any], origin: str, mu: float, epoch: float) -> dict[str, Any]:
    """Return the units. A record that states none is in au and days if its mu is that of its centre in them."""
    solar = origin in GM and 0.5 * GM[origin] < mu < 2 * GM[origin]
    usual = {"length_unit": "au" if solar else None, "time_unit": "day" if solar else None}
    units = {key: record.get(key, default) for key, default in usual.items()}
    dated = record.get("dated", bool(epoch >= MIN_BARE_JD))
    if not all(isinstance(unit, str | None) for unit in units.values()) or not isinstance(
        dated, bool
    ):
        raise InputError(
            "'length_unit' and 'time_unit' must be text or null, and 'dated' true or false. Correct them."
        )
    return units | {"dated": dated}


def _read_record(record: dict[str, Any]) -> dict[str, Any]:
    if record.get("state") is None:
        raise InputError(no_state(record.get("status")))
    labels = {key: record.get(key) for key in ("frame", "origin", "dynamics", "status")}
    labels |= {
        key: label.strip().lower() for key, label in labels.items() if isinstance(label, str)
    }
    columns: dict[str, Any] = {
        "state": _array(record, "state", (6,), required=True),
        "epoch": _array(record, "epoch", (), required=True),
        "mu": _array(record, "mu", (), required=True),
        "covariance": _array(record, "covariance", (6, 6), (9, 9), (10, 10)),
        "H": _array(record, "H", ()),
        "G": _array(record, "G", ()),
        "nongravitational": _array(record, "nongravitational", (3,)),
        "delay": _array(record, "delay", ()),
        "comet_magnitude": _array(record, "comet_magnitude", (2,)),
        "law": _law(record.get("law") or "inverse-square"),
        "terms": _terms(record.get("terms", [])),
        "cloud": record.get("cloud") or None,
        "cloud_weights": None,
    }
    if columns["cloud"] is not None:
        count = len(columns["cloud"]) if isinstance(columns["cloud"], list) else 1
        columns["cloud"] = _array(record, "cloud", (count, 6), required=True)
        if record.get("cloud_weights") is not None:
            weights = columns["cloud_weights"] = _array(
                record, "cloud_weights", (count,), required=True
            )
            if (weights < 0).any() or not weights.any():
                raise InputError(
                    "'cloud_weights' are not probabilities. Correct them, or make them null."
                )
    if len(columns["covariance"]) == 9 and record.get("delay_covariance") is not None:
        matrix = columns["covariance"] = np.pad(columns["covariance"], (0, 1))
        matrix[9] = matrix[:, 9] = _array(record, "delay_covariance", (10,))
    if columns["mu"] <= 0:
        raise InputError("'mu' is not positive. Correct it.")
    if (np.diag(columns["covariance"]) < 0).any():
        raise InputError("'covariance' has a negative variance. Correct it, or make it null.")
    if labels["frame"] not in FRAMES:
        raise InputError(
            f"'frame' is {shown(record.get('frame'))}. Use one of {', '.join(FRAMES)}."
        )
    if not isinstance(labels["origin"], str) or not labels["origin"]:
        raise InputError("'origin' is missing. Give one, such as \"sun\".")
    if labels["dynamics"] not in (None, *DYNAMICS):
        raise InputError(f"'dynamics' is {shown(record['dynamics'])}. Use two-body or planets.")
    return columns | labels | _units(record, labels["origin"], columns["mu"], columns["epoch"])


def read_orbit_file(document: dict[str, Any], log: Log) -> Orbits:
    """Read the orbits that have a state."""
    version, records = document.get("version"), document.get("orbits")
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        log.fail(
            f"the orbit file's 'version' is {shown(version)}. It should be the number {VERSION}."
        )
    if version > VERSION:
        log.fail(
            f"the orbit file is version {version}, and this jorbit reads up to {VERSION}. Update jorbit."
        )
    if not isinstance(records, list):
        log.fail("the orbit file has no list 'orbits'. Write it again with `jorbit fit --out`.")
    log.place = "orbit"
    kept: list[dict[str, Any]] = []
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            log.bad(number, "this is not a JSON object. Remove it.")
            continue
        name = f"orbit {number}" if record.get("name") is None else str(record["name"])
        try:
            kept.append(_read_record(record) | {"name": name, "number": number})
        except InputError as error:
            log.bad(number, f"{shown(name)}: {error}")
    log.check(len(kept), "orbits")
    for key in _SHARED:
        if odd := next((one for one in kept if one[key] != kept[0][key]), None):
            log.fail(
                f"its {key} is {shown(odd[key])}, but that of orbit {kept[0]['number']} is "
                f"{shown(kept[0][key])}. Put them in separate files.",
                odd["number"],
            )
    note_statuses([one["name"] for one in kept], [one["status"] for one in kept], log)
    return _assemble(kept, log)


def _assemble(kept: list[dict[str, Any]], log: Log) -> Orbits:
    def column(key: str) -> np.ndarray:
        return np.array([one[key] for one in kept])

    rows = Rows(log, column("number"))
    parameters = {"h": column("H"), "g": column("G"), "dt": column("delay")}
    parameters |= dict(
        zip(
            (*ACCELERATIONS, "m1", "k1"),
            [*column("nongravitational").T, *column("comet_magnitude").T],
            strict=True,
        )
    )
    name, epoch, state, mu = (column(key) for key in ("name", "epoch", "state", "mu"))
    orbits = orbits_from_rows(rows, name, epoch, state, mu, parameters=parameters)
    shared = {key: kept[0][key] for key in _SHARED}
    good = list(itertools.compress(kept, rows.good))

    def objects(key: str) -> np.ndarray | None:
        return (
            None
            if all(one[key] is None for one in good)
            else np.fromiter((one[key] for one in good), object)
        )

    named = all(isinstance(one["law"], str) for one in kept)
    return dataclasses.replace(
        orbits,
        covariance=stack_covariances([one["covariance"] for one in good]),
        law=None
        if orbits.nongravitational is None
        else column("law")[rows.good]
        if named
        else objects("law"),
        terms=objects("terms"),
        status=objects("status"),
        cloud=objects("cloud"),
        cloud_weights=objects("cloud_weights"),
        **shared,
    )
