"""Notes on a table of orbits whose numbers do not look like what its headings were taken to mean."""

import numpy as np
from jaxtyping import Float

from jorbit.constants import AU_KM, DAY_S
from jorbit.formats.orbits.elements import Column
from jorbit.formats.orbits.table_units import is_state_table
from jorbit.formats.table.quantities import angle_unit, length_unit
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.table import Table

# In au and au/day. No known orbit has its epoch so far out, and nothing bound to the Sun is so fast.
_FARTHEST, _FASTEST = 1000, 0.5
# Two columns disagree if they differ by more than any rounding would explain: in radians, in days, and as a share.
_ANGLE, _DAYS, _SHARE = np.radians(2), 2, 0.1


def _mostly(table: Table, wrong: np.ndarray, compared: np.ndarray) -> bool:
    compared = compared & table.good
    return bool(2 * np.sum(wrong & compared) > compared.sum())


def doubt_au(table: Table, states: Float[np.ndarray, "n 6"], keys: tuple[str, ...]) -> None:
    """Say so if columns with no unit make no sense in au and days about the Sun."""
    bare = [
        table.heading(key).text for key in keys if key in table and length_unit(table, key) is None
    ]
    if bare and len(some := states[table.good][:1000]):
        r, v = np.median(np.hypot.reduce(some.reshape(-1, 2, 3), axis=-1), axis=0).tolist()
        # Our own tables have no units, and hold whatever was propagated.
        if (all if is_state_table(table) else any)([r > _FARTHEST, v > _FASTEST]):
            table.log.note(
                f"{listed(bare)} had no unit, and in au and days the orbits lie {r:.3g} au from the Sun and move at "
                f"{v * AU_KM / DAY_S:.3g} km/s. Name the centre, as in --mu earth or --mu sun, or put units in the "
                "headings, as in x_km and vx_km_s."
            )


def doubt_angles(table: Table, angles: dict[str, Column]) -> None:
    """Say so if angles are rounded as SBDB's are, or if those with no unit could as well be radians."""
    degrees = {
        key: np.degrees(column[table.good]) for key, column in angles.items() if key in table
    }
    if table.dialect and table.dialect.name.startswith("SBDB") and table.good.any():
        hundredths = 100 * np.array([degrees[key] for key in ("i", "node", "peri")])
        if (abs(hundredths - hundredths.round()) < 1e-6).all():
            table.log.note(
                "the elements are rounded to three or four digits, as SBDB gives them by default, so positions may be "
                "millions of km off. Ask SBDB again with full-prec=true."
            )
    bare = {
        table.heading(key).text: degrees[key] for key in degrees if angle_unit(table, key) is None
    }
    values = np.nan_to_num(np.array(list(bare.values())))
    # Whole numbers are those of a made-up orbit. An inclination is often small in degrees too.
    if (
        len(bare) > 1
        and (abs(values) <= 2 * np.pi + 1e-3).all()
        and (abs(values - values.round()) > 1e-9)[1:].any()
    ):
        first = next(key for key in degrees if table.heading(key).text in bare)
        table.log.note(
            f"{listed(list(bare))} have no unit and stay below 2π; they were taken as degrees. If they are radians, "
            f"say so for each, as in --column '{table.heading(first).text}={first}_rad'."
        )


def doubt_sizes(table: Table, a: Column, q: Column, e: Column) -> None:
    """Say so if the column read as q is not the periapsis distance that a and e give, or may not be."""
    if "q" not in table or not (heading := table.heading("q")).rank[0]:
        return
    if (
        np.isnan(a).all()
        and heading.word == "q"
        and "Q" in heading.text
        and table.heading("e").text[0].islower()
    ):
        table.log.note(
            f"{shown(heading.text)} was read as the periapsis distance q. If it is the apoapsis distance, give a "
            "column a or q instead."
        )
    elif _mostly(table, abs(q - a * (1 - e)) > _SHARE * abs(a), np.isfinite(a + q)):
        _disagree(table, "q", "a", "e")


def doubt_phases(table: Table, anomaly: Column, since: Column, motion: Column, e: Column) -> None:
    """Say so if the mean anomaly is not the one that the time `since` periapsis gives, or may be none at all."""
    if "ma" not in table or not (heading := table.heading("ma")).rank[0]:
        return
    apart = anomaly - motion * since
    apart = abs(np.where(e < 1, (apart + np.pi) % (2 * np.pi) - np.pi, apart))
    # Near a parabola, rounding leaves the mean motion unknown.
    if _mostly(
        table,
        apart > _ANGLE + _DAYS * motion + _SHARE * abs(motion * since),
        np.isfinite(apart) & (e < 0.9),
    ):
        _disagree(table, "ma", "tp", "time")
    may_be_mass = heading.word == "m" and (
        heading.text[0] == "m" or (abs(anomaly) > 4 * np.pi).any()
    )
    if may_be_mass and "tp" not in table:
        table.assume("anomaly", f"{shown(heading.text)} was taken as the mean anomaly")


def _disagree(table: Table, key: str, *others: str) -> None:
    first, rest = table.heading(key).text, [table.heading(other).text for other in others]
    table.log.note(
        f"the column {shown(first)} disagrees with {listed(rest)}. Check their units, and leave out the wrong one, as "
        f"in --column '{first}=ignore'."
    )
