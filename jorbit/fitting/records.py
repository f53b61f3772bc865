"""A fit as a record of the orbit file."""

import functools
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jorbit.conics.elements import Cometary
from jorbit.fitting.result import Fit
from jorbit.formats.orbits.orbit_file import orbit_file_text
from jorbit.formats.orbits.position_tables import STATE_COLUMNS
from jorbit.formats.text.decoding import PathLike
from jorbit.formats.writers import TableWriter, atomic_write, table_format
from jorbit.runtime.lanes import in_lanes
from jorbit.runtime.programs import stored
from jorbit.status import Status

Record = dict[str, Any]

ELEMENT_KEYS = ("q", "e", "i_deg", "node_deg", "peri_deg", "tp")
_TO_FILE_UNITS = np.array([1, 1, *[180 / np.pi] * 3, 1])
_LANES = 256


@functools.partial(stored, brief=True)
def _along(points: Float[Array, "n 8"], directions: Float[Array, "n 8"]) -> tuple[list[Array], list[Array]]:
    """Return the elements of each state, mu and epoch, and their derivatives in one direction for each."""
    return jax.jvp(lambda x: list(Cometary.from_state(x[:, :6], x[:, 7], x[:, 6])), (points,), (directions,))


def _elements(points: Float[np.ndarray, "n 8"]) -> tuple[Float[np.ndarray, "n 6"], Float[np.ndarray, "n 6 7"]]:
    """Return the elements and their Jacobian in the state and mu. As a flat batch this compiles soonest."""
    rows = np.repeat(points, 7, 0), np.tile(np.eye(7, 8), (len(points), 1))
    values, slopes = np.reshape(in_lanes(lambda rows, _: _along(*rows), rows, _LANES), (2, 6, -1, 7))
    return values[..., 0].T, slopes.swapaxes(0, 1)


def prepare_records() -> None:
    """Start compiling what `fit_records` needs, in the background while the fits run."""
    threading.Thread(target=_elements, args=[np.ones((1, 8))]).start()


def _with_mu(fit: Fit) -> np.ndarray:
    """Return the covariance of the state and mu."""
    return np.asarray(fit.full_covariance) if "mu" in fit.parameters else np.pad(np.asarray(fit.covariance), (0, 1))


def fit_records(names: Sequence[str], fits: Sequence[Fit], *, rms_unit: float = 1, **labels: str) -> list[Record]:
    """Return a record for each single fit. `labels` are the frame, the origin and the dynamics."""
    elements, jacobians = _elements(np.array([[*fit.state, fit.mu, fit.epoch] for fit in fits], float))
    records = []
    for name, fit, values, jacobian in zip(names, fits, elements, jacobians, strict=True):
        found, (q, e) = np.isfinite(fit.state).all(), values[:2]
        with np.errstate(all="ignore"):  # a parabola has no a, and a failed fit no rms
            covariance = jacobian @ _with_mu(fit) @ jacobian.T
            a, slope = q / (1 - e), np.array([1, q / (1 - e)]) / (1 - e)
            sigmas = [*np.sqrt(np.diag(covariance)) * _TO_FILE_UNITS, np.sqrt(slope @ covariance[:2, :2] @ slope)]
            rms = fit.rms / rms_unit
        keys = (*ELEMENT_KEYS, "a")
        record = {
            "name": name,
            "status": Status(int(fit.status)).name.lower(),
            "epoch": fit.epoch,
            "mu": fit.mu,
        } | labels
        record |= {
            "state": fit.state if found else None,
            "covariance": fit.covariance if fit.determined else None,
            "elements": dict(zip(keys, [*values * _TO_FILE_UNITS, a], strict=True)) if found else None,
            "sigmas": dict(zip(keys, sigmas, strict=True)) if fit.determined else None,
            "rms": rms,
            "used": np.sum(fit.used),
            "rejected": np.sum(fit.outliers),
        }
        record |= {key: getattr(fit, key) for key in ("chi_square", "dof", "converged", "good", "determined")}
        if fit.parameters:
            errors = np.sqrt(np.diag(fit.full_covariance))[6:]
            record["parameters"] = {
                key: {"value": value, "sigma": error}
                for (key, value), error in zip(fit.parameters.items(), errors, strict=True)
            }
        records.append(record)
    return records


def write_records(records: list[Record], path: PathLike) -> None:
    """Write the orbit file; or, if the name ends in .csv or .parquet, a table of the states."""
    with atomic_write(path) as temporary:
        if Path(path).suffix.lower() not in (".csv", ".parquet"):
            temporary.write_text(orbit_file_text(records), encoding="utf-8")
            return
        found = [record for record in records if record["state"] is not None]
        columns = {
            key: np.array([record[key] for record in found])
            for key in ("name", "epoch", "state", "mu", "frame", "origin", "status", "rms")
        }
        leading = columns.pop("name"), columns.pop("epoch"), *columns.pop("state").T
        with TableWriter(temporary, table_format(path)) as writer:
            writer.write(dict(zip(STATE_COLUMNS, leading, strict=True)) | columns)
