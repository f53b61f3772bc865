"""The orbit file that `jorbit fit` writes, and `propagate` and `ephemeris` read."""

import dataclasses
import enum
import json
import math
from typing import Any

import numpy as np

from jorbit.errors import InputError
from jorbit.formats.orbits.elements import orbits_from_rows
from jorbit.formats.text.cells import Rows
from jorbit.formats.text.quantities import FRAMES
from jorbit.formats.text.reporting import MAX_LISTED, Log, shown
from jorbit.records.forces import DYNAMICS, LAWS
from jorbit.records.orbits import Orbits

FORMAT = "jorbit-orbits"
VERSION = 1


def _plain(value: Any) -> Any:
    """Return `value` in the types of strict JSON."""
    if isinstance(value, enum.Enum):
        return value.name.lower()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def orbit_file_text(records: list[dict[str, Any]]) -> str:
    """Return the orbit file of these records, as strict JSON in which what is not finite is null."""
    # One key to a line keeps a state readable, where plain indenting would give every number its own.
    orbits = (
        ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in _plain(record).items())
        for record in records
    )
    body = ",\n".join(f"  {{\n{orbit}\n  }}" for orbit in orbits)
    return f'{{"format": "{FORMAT}", "version": {VERSION}, "orbits": [\n{body}\n]}}\n'


def _array(record: dict[str, Any], key: str, *shapes: tuple[int, ...], required: bool = False) -> np.ndarray:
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


def _read_record(record: dict[str, Any]) -> dict[str, Any]:
    if record.get("state") is None:
        raise InputError(f"there is no state (status {shown(record.get('status'))}). Fit it again, or remove it.")
    labels = {key: record.get(key) for key in ("frame", "origin", "dynamics", "status")}
    labels |= {key: label.strip().lower() for key, label in labels.items() if isinstance(label, str)}
    columns: dict[str, Any] = {
        "state": _array(record, "state", (6,), required=True),
        "epoch": _array(record, "epoch", (), required=True),
        "mu": _array(record, "mu", (), required=True),
        "covariance": _array(record, "covariance", (6, 6), (9, 9)),
        "H": _array(record, "H", ()),
        "G": _array(record, "G", ()),
        "nongravitational": _array(record, "nongravitational", (3,)),
    }
    columns["law"], columns["cloud"] = record.get("law") or "inverse-square", record.get("cloud") or None
    if columns["law"] not in list(LAWS):
        raise InputError(f"'law' is {shown(record['law'])}. Use {' or '.join(LAWS)}.")
    if columns["cloud"] is not None:
        count = len(columns["cloud"]) if isinstance(columns["cloud"], list) else 1
        columns["cloud"] = _array(record, "cloud", (count, 6), required=True)
    if columns["mu"] <= 0:
        raise InputError("'mu' is not positive. Correct it.")
    if (np.diag(columns["covariance"]) < 0).any():
        raise InputError("'covariance' has a negative variance. Correct it, or make it null.")
    if labels["frame"] not in FRAMES:
        raise InputError(f"'frame' is {shown(record.get('frame'))}. Use one of {', '.join(FRAMES)}.")
    if not isinstance(labels["origin"], str) or not labels["origin"]:
        raise InputError("'origin' is missing. Give one, such as \"sun\".")
    if labels["dynamics"] not in (None, *DYNAMICS):
        raise InputError(f"'dynamics' is {shown(record['dynamics'])}. Use two-body or planets.")
    return columns | labels


def read_orbit_file(document: dict[str, Any], log: Log) -> Orbits:
    """Read the orbits that have a state."""
    version, records = document.get("version"), document.get("orbits")
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        log.fail(f"the orbit file's 'version' is {shown(version)}. It should be the number {VERSION}.")
    if version > VERSION:
        log.fail(f"the orbit file is version {version}, and this jorbit reads up to {VERSION}. Update jorbit.")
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
    for key in ("frame", "origin", "dynamics"):
        if odd := next((one for one in kept if one[key] != kept[0][key]), None):
            log.fail(
                f"its {key} is {shown(odd[key])}, but that of orbit {kept[0]['number']} is "
                f"{shown(kept[0][key])}. Put them in separate files.",
                odd["number"],
            )
    doubtful = [one for one in kept if one["status"] not in ("converged", None)]
    for one in doubtful[:MAX_LISTED]:
        log.note(f"the fit of {shown(one['name'])} has the status {shown(one['status'])}. Use it with care.")
    if len(doubtful) > MAX_LISTED:
        log.note(f"{len(doubtful)} orbits in all have a status other than 'converged'.")
    return _assemble(kept, log)


def _assemble(kept: list[dict[str, Any]], log: Log) -> Orbits:
    def column(key: str) -> np.ndarray:
        return np.array([one[key] for one in kept])

    rows = Rows(log, column("number"))
    orbits = orbits_from_rows(
        rows,
        *(column(key) for key in ("name", "epoch", "state", "mu")),
        frame=kept[0]["frame"],
        origin=kept[0]["origin"],
        h=column("H"),
        g=column("G"),
        forces=column("nongravitational"),
    )
    # Beside orbits that estimate A1 to A3, the others hold them fixed, which is a variance of zero.
    size = max(len(one["covariance"]) for one in kept)
    covariance = np.array([np.pad(one["covariance"], (0, size - len(one["covariance"]))) for one in kept])
    covariance[np.isnan(covariance[:, 0, 0])] = np.nan
    covariance = covariance[rows.good]
    clouds = np.fromiter((one["cloud"] for one in kept), object)[rows.good]
    return dataclasses.replace(
        orbits,
        dynamics=kept[0]["dynamics"],
        covariance=None if np.isnan(covariance).all() else covariance,
        law=None if orbits.nongravitational is None else column("law")[rows.good],
        cloud=None if all(cloud is None for cloud in clouds) else clouds,
    )
