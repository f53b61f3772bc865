"""What files give beside an orbit's state: magnitudes, and the constants of non-gravitational forces."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.designations import is_comet
from jorbit.formats.text.reporting import Log, shown
from jorbit.records.forces import LAWS, Law

Parameters = Mapping[str, Float[np.ndarray, " n"]]
"""Columns under JPL's names in lower case, with NaN where a row has no value."""

PUSHES = ("a1", "a2", "a3")
MODELLED = ("h", "g", "m1", "k1", *PUSHES, "dt", *Law._fields)
K1_PER_SLOPE = 2.5  # the MPC gives the power of the distance by which a comet fades

_NAMES = {law: name for name, law in LAWS.items()}


def note_unmodelled(log: Log, name: str, labels: list[str]) -> None:
    """Say which of an orbit's parameters are left out."""
    if labels:
        log.note(
            f"the orbit of {shown(name)} was fitted with {' and '.join(labels)}, which jorbit does not model. "
            "Predictions may differ from the source's by more than its stated uncertainty."
        )


def _laws(constants: Float[np.ndarray, "n 5"], comet: Bool[np.ndarray, " n"]) -> Shaped[np.ndarray, " n"]:
    """Return each row's law. JPL states only the constants that differ from those of water ice."""
    laws = np.where(comet, "water-ice", "inverse-square")
    stated = np.flatnonzero(np.isfinite(constants).any(axis=-1))
    own = [Law(*np.where(np.isnan(constants[row]), LAWS["water-ice"], constants[row]).tolist()) for row in stated]
    if any(law not in _NAMES for law in own):
        laws = laws.astype(object)
    for row, law in zip(stated, own, strict=True):
        laws[row] = _NAMES.get(law, law)
    return laws


def optional_columns(
    log: Log, name: Shaped[np.ndarray, " n"], parameters: Parameters, comet: Bool[np.ndarray, " n"] | None
) -> dict[str, np.ndarray]:
    """Return the columns of `Orbits` that any row fills. Rows are comets by their names too."""
    given = {key: column for key, column in parameters.items() if not np.isnan(column).all()}

    def stacked(*keys: str) -> np.ndarray:
        return np.stack([given.get(key, np.full(len(name), np.nan)) for key in keys], axis=-1)

    fields = {"h": "absolute_magnitude", "g": "slope", "dt": "delay"}
    columns = {field: given[key] for key, field in fields.items() if key in given}
    if "m1" in given:
        columns["comet_magnitude"] = stacked("m1", "k1")
    if any(key in given for key in PUSHES):
        pushed = np.isfinite(stacked(*PUSHES)).any(axis=-1)
        # JPL omits the components that it did not estimate, and takes them as zero.
        columns["nongravitational"] = np.where(pushed[:, None], np.nan_to_num(stacked(*PUSHES)), np.nan)
        icy = pushed & (np.nan_to_num(stacked("m1", "dt")).any(axis=-1) | (False if comet is None else comet))
        icy[pushed] |= np.array([is_comet(one) for one in name[pushed].tolist()], bool)
        columns["law"] = _laws(stacked(*Law._fields), icy)
    for key in sorted(given.keys() - set(MODELLED)):
        if len(rows := np.flatnonzero(np.nan_to_num(given[key]))):
            note_unmodelled(log, name[rows[0]], [key.upper()])
    return columns
