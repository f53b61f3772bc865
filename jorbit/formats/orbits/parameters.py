"""What files give beside an orbit's state: magnitudes, and non-gravitational parameters."""

from collections.abc import Mapping
from typing import TypedDict

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit.designations import is_comet
from jorbit.formats.table.reporting import Log, shown
from jorbit.records.forces import LAWS, Law

Parameters = Mapping[str, Float[np.ndarray, " n"]]
"""Columns under JPL's names in lower case, with NaN where a row has no value."""

ACCELERATIONS = ("a1", "a2", "a3")
MAGNITUDES = ("h", "g", "m1", "k1")
MODELLED = (*MAGNITUDES, *ACCELERATIONS, "dt", *Law._fields)
K1_PER_SLOPE = 2.5  # the MPC gives the power of the distance by which a comet fades
LARGEST_ACCELERATION = 1e-5  # au/day², thirty times 1I's
YARKOVSKY_UNIT = 1e-10  # au/day², in which OrbFit and the MPC give A2

_UNKNOWN_MAGNITUDE = 99  # catalogues write 99, 99.9 or 99.99 for none
# Beyond this G, one of the H, G system's two phase functions has a negative weight.
_LARGEST_PHASE_SLOPE = 1

_LAW_NAMES = {law: name for name, law in LAWS.items()}


class OptionalColumns(TypedDict, total=False):
    """The fields of `Orbits` that parameters fill."""

    absolute_magnitude: Float[np.ndarray, " n"]
    slope: Float[np.ndarray, " n"]
    delay: Float[np.ndarray, " n"]
    comet_magnitude: Float[np.ndarray, "n 2"]
    nongravitational: Float[np.ndarray, "n 3"]
    law: Shaped[np.ndarray, " n"]


def note_unmodelled(log: Log, name: str, labels: list[str]) -> None:
    """Say which of an orbit's parameters are left out, if any are."""
    if labels:
        log.note(
            f"the orbit of {shown(name)} was fitted with {' and '.join(labels)}, which jorbit does "
            "not model. Predictions may differ from the source's by more than its stated "
            "uncertainty."
        )


def acceleration_unit(log: Log, values: Float[np.ndarray, "..."], usual: float) -> float:
    """Return the unit of the MPC's A1, A2 and A3 in au/day².

    It is the format's `usual` one, unless the values are small enough to be in au/day² already.
    """
    if not (np.abs(values) > LARGEST_ACCELERATION).any():
        return 1.0
    log.note(
        f"A1, A2 and A3 were taken in units of {usual:.0e} au/day², as the MPC gives them in this "
        "format."
    )
    return usual


def beyond_phase_law(parameters: Parameters) -> Bool[np.ndarray, " n"] | np.bool_:
    """Return where G is too large to be the slope of the H, G system."""
    return np.greater(parameters.get("g", np.nan), _LARGEST_PHASE_SLOPE)


def _comets_among(
    rows: np.ndarray, name: Shaped[np.ndarray, " n"], comet: Bool[np.ndarray, " n"] | None
) -> Bool[np.ndarray, " k"]:
    """Return which of some rows are comets: as the file says, or else by their names."""
    if comet is not None:
        return comet[rows]
    return np.array([is_comet(one) for one in name[rows].tolist()], bool)


def _known_magnitudes(parameters: Parameters) -> dict[str, np.ndarray]:
    """Return copies of H, G, M1 and K1, with NaN where a catalogue marks one as unknown."""
    found = {key: np.array(parameters[key], float) for key in MAGNITUDES if key in parameters}
    for magnitude, slope in ("h", "g"), ("m1", "k1"):
        if magnitude in found and slope in found:
            found[slope][np.abs(found[magnitude]) >= _UNKNOWN_MAGNITUDE] = np.nan
    for key in found.keys() - {"k1"}:
        found[key][np.abs(found[key]) >= _UNKNOWN_MAGNITUDE] = np.nan
    return found


def _magnitudes(
    log: Log,
    name: Shaped[np.ndarray, " n"],
    parameters: Parameters,
    comet: Bool[np.ndarray, " n"] | None,
) -> Parameters:
    """Return H, G, M1 and K1. What the MPC calls a comet's H and G become its M1 and K1."""
    found = _known_magnitudes(parameters)
    steep = np.flatnonzero(beyond_phase_law(found))
    if not len(steep):
        return found
    h, g, m1, k1 = (found.setdefault(key, np.full(len(name), np.nan)) for key in MAGNITUDES)
    cometary = _comets_among(steep, name, comet)
    moved = steep[cometary & np.isnan(m1[steep])]
    m1[moved] = h[moved]
    k1[moved] = K1_PER_SLOPE * g[moved]
    if len(moved):
        log.note(
            f"H and G of a comet with G over 1, such as {shown(name[moved[0]])}, were read as the "
            "MPC's total magnitude, H + 5 log Δ + 2.5 G log r."
        )
    asteroids = steep[~cometary]
    if len(asteroids):
        log.note(
            f"G is over 1 for {shown(name[asteroids[0]])}, which is no phase slope, so such a G "
            "was not read. For a comet, give its designation, or M1 and K1."
        )
    h[steep[cometary]] = np.nan
    g[steep] = np.nan
    return found


def _laws(
    constants: Float[np.ndarray, "n 5"], outgassing: Bool[np.ndarray, " n"]
) -> Shaped[np.ndarray, " n"]:
    """Return each row's law: its name if it has one, or else a `Law`."""
    laws = np.where(outgassing, "water-ice", "inverse-square")
    stated = np.flatnonzero(np.isfinite(constants).any(axis=-1))
    # JPL states only the constants that differ from those of water ice.
    complete = np.where(np.isnan(constants[stated]), LAWS["water-ice"], constants[stated])
    stated_laws = [Law(*row) for row in complete.tolist()]
    if any(law not in _LAW_NAMES for law in stated_laws):
        laws = laws.astype(object)
    for row, law in zip(stated, stated_laws, strict=True):
        laws[row] = _LAW_NAMES.get(law, law)
    return laws


def optional_columns(
    log: Log,
    name: Shaped[np.ndarray, " n"],
    parameters: Parameters,
    comet: Bool[np.ndarray, " n"] | None,
) -> OptionalColumns:
    """Return the columns of `Orbits` that any row fills. Without `comet`, names tell the comets."""
    parameters = {**parameters, **_magnitudes(log, name, parameters, comet)}
    given = {key: column for key, column in parameters.items() if not np.isnan(column).all()}

    def stacked(*keys: str) -> np.ndarray:
        return np.stack([given.get(key, np.full(len(name), np.nan)) for key in keys], axis=-1)

    columns = OptionalColumns()
    if "h" in given:
        columns["absolute_magnitude"] = given["h"]
    if "g" in given:
        columns["slope"] = given["g"]
    if "dt" in given:
        columns["delay"] = given["dt"]
    if "m1" in given:
        columns["comet_magnitude"] = stacked("m1", "k1")
    if any(key in given for key in ACCELERATIONS):
        components = stacked(*ACCELERATIONS)
        accelerated = np.isfinite(components).any(axis=-1)
        # JPL omits the components that it did not estimate, and takes them as zero.
        components = np.nan_to_num(components)
        columns["nongravitational"] = np.where(accelerated[:, None], components, np.nan)
        outgassing = accelerated & np.nan_to_num(stacked("m1", "dt")).any(axis=-1)
        outgassing[accelerated] |= _comets_among(accelerated, name, comet)
        columns["law"] = _laws(stacked(*Law._fields), outgassing)
    for key in sorted(given.keys() - set(MODELLED)):
        rows = np.flatnonzero(np.nan_to_num(given[key]))
        if len(rows):
            note_unmodelled(log, name[rows[0]], [key.upper()])
    return columns
