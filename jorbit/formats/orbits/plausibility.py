"""Notes on a table of orbits whose numbers do not suit what its headings were taken to mean."""

import numpy as np
from jaxtyping import Bool, Float

from jorbit.constants import AU_KM, DAY_S
from jorbit.formats.orbits.elements import Column
from jorbit.formats.orbits.table_units import is_state_table
from jorbit.formats.table.quantities import angle_unit, length_unit
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.table import Table

_FARTHEST_AU = 1000  # no known orbit has its epoch so far out
_FASTEST_AU_DAY = 0.5  # nothing bound to the Sun is so fast
_MEDIAN_ROWS = 1000  # enough for a median, however long the table

# Two columns disagree if they differ by more than any rounding would explain.
_ANGLE_TOLERANCE = np.radians(2)
_TIME_TOLERANCE_DAYS = 2
_RELATIVE_TOLERANCE = 0.1
_NEAR_PARABOLA = 0.9  # from this eccentricity on, rounding leaves the mean motion unknown

_FULL_TURN = 2 * np.pi + 1e-3  # 2π as a file may have rounded it
_LARGEST_ANOMALY = 4 * np.pi  # a column M with larger values may be a mass
# How far arithmetic may have moved a whole number of degrees, and of their hundredths.
_WHOLE_DEGREES = 1e-9
_WHOLE_HUNDREDTHS = 1e-6


def _mostly_wrong(
    table: Table, wrong: Bool[np.ndarray, " n"], compared: Bool[np.ndarray, " n"]
) -> bool:
    compared = compared & table.good
    return bool(2 * np.sum(wrong & compared) > compared.sum())


def doubt_au(table: Table, states: Float[np.ndarray, "n 6"], keys: tuple[str, ...]) -> None:
    """Add a note if columns with no unit make no sense in au and days about the Sun."""
    present = [key for key in keys if key in table]
    bare = [table.heading(key).text for key in present if length_unit(table, key) is None]
    if not bare or not table.good.any():
        return
    vectors = states[table.good][:_MEDIAN_ROWS].reshape(-1, 2, 3)
    distance, speed = np.median(np.hypot.reduce(vectors, axis=-1), axis=0).tolist()
    far = distance > _FARTHEST_AU
    fast = speed > _FASTEST_AU_DAY
    # jorbit's own tables have no units, and hold whatever was propagated.
    doubtful = (far and fast) if is_state_table(table) else (far or fast)
    if doubtful:
        table.log.note(
            f"{listed(bare)} had no unit, and in au and days the orbits lie {distance:.3g} au from "
            f"the Sun and move at {speed * AU_KM / DAY_S:.3g} km/s. Name the centre, as in "
            "--mu earth or --mu sun, or put units in the headings, as in x_km and vx_km_s."
        )


def doubt_angles(table: Table, angles: dict[str, Column]) -> None:
    """Add a note if angles are rounded as SBDB's are, or have no unit and could be radians."""
    degrees = {
        key: np.degrees(column[table.good]) for key, column in angles.items() if key in table
    }
    if table.dialect and table.dialect.name.startswith("SBDB") and table.good.any():
        _doubt_precision(table, degrees)
    _doubt_degrees(table, degrees)


def _doubt_precision(table: Table, degrees: dict[str, Column]) -> None:
    hundredths = 100 * np.array([degrees[key] for key in ("i", "node", "peri")])
    if (abs(hundredths - hundredths.round()) < _WHOLE_HUNDREDTHS).all():
        table.log.note(
            "the elements are rounded to three or four digits, as SBDB gives them by default, so "
            "positions may be millions of km off. Ask SBDB again with full-prec=true."
        )


def _doubt_degrees(table: Table, degrees: dict[str, Column]) -> None:
    bare = {
        table.heading(key).text: degrees[key] for key in degrees if angle_unit(table, key) is None
    }
    values = np.nan_to_num(np.array(list(bare.values())))
    if len(bare) < 2 or not (abs(values) <= _FULL_TURN).all():
        return
    # Whole numbers are those of a made-up orbit. The first angle is left out of this test, since
    # an inclination is often small in degrees too.
    fractional = abs(values - values.round()) > _WHOLE_DEGREES
    if fractional[1:].any():
        first = next(key for key in degrees if table.heading(key).text in bare)
        table.log.note(
            f"{listed(list(bare))} have no unit and stay below 2π; they were taken as degrees. If "
            "they are radians, say so for each, as in "
            f"--column '{table.heading(first).text}={first}_rad'."
        )


def doubt_sizes(table: Table, a: Column, q: Column, e: Column) -> None:
    """Add a note if the column read as q disagrees with a and e, or may be the apoapsis."""
    if "q" not in table:
        return
    heading = table.heading("q")
    if heading.named_by_user:
        return
    capital_q = heading.word == "q" and "Q" in heading.text
    if np.isnan(a).all() and capital_q and table.heading("e").text[0].islower():
        table.log.note(
            f"{shown(heading.text)} was read as the periapsis distance q. If it is the apoapsis "
            "distance, give a column a or q instead."
        )
        return
    wrong = abs(q - a * (1 - e)) > _RELATIVE_TOLERANCE * abs(a)
    if _mostly_wrong(table, wrong, compared=np.isfinite(a + q)):
        _note_disagreement(table, "q", "a", "e")


def doubt_phases(
    table: Table, anomaly: Column, since_periapsis: Column, mean_motion: Column, e: Column
) -> None:
    """Add a note if the column read as the mean anomaly disagrees with tp, or may be a mass."""
    if "ma" not in table:
        return
    heading = table.heading("ma")
    if heading.named_by_user:
        return
    expected = mean_motion * since_periapsis
    difference = anomaly - expected
    wrapped = (difference + np.pi) % (2 * np.pi) - np.pi
    difference = abs(np.where(e < 1, wrapped, difference))
    tolerance = (
        _ANGLE_TOLERANCE + _TIME_TOLERANCE_DAYS * mean_motion + _RELATIVE_TOLERANCE * abs(expected)
    )
    compared = np.isfinite(difference) & (e < _NEAR_PARABOLA)
    if _mostly_wrong(table, difference > tolerance, compared):
        _note_disagreement(table, "ma", "tp", "time")
    if heading.word != "m" or "tp" in table:
        return
    if heading.text.startswith("m") or (abs(anomaly) > _LARGEST_ANOMALY).any():
        table.assume("anomaly", f"{shown(heading.text)} was taken as the mean anomaly")


def _note_disagreement(table: Table, key: str, *other_keys: str) -> None:
    heading = table.heading(key).text
    others = [table.heading(other).text for other in other_keys]
    table.log.note(
        f"the column {shown(heading)} disagrees with {listed(others)}. Check their units, and "
        f"leave out the wrong one, as in --column '{heading}=ignore'."
    )
