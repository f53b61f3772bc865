"""Tables of states or elements: ours, the exports of JPL's Small-Body Database, and others like them."""

import numpy as np
from jaxtyping import Float

from jorbit.formats.orbits.elements import Column, cometary_states, keplerian_states, orbits_from_rows
from jorbit.formats.orbits.parameters import MODELLED
from jorbit.formats.orbits.position_tables import is_state_table
from jorbit.formats.text.cells import matches
from jorbit.formats.text.headings import DAYS_PER
from jorbit.formats.text.quantities import GM, angles, common_label, julian_dates, length_factor, length_unit, time_unit
from jorbit.formats.text.reporting import shown
from jorbit.formats.text.tables import Table
from jorbit.records.orbits import Orbits

_STATE = ("x", "y", "z", "vx", "vy", "vz")


def table_orbits(table: Table) -> Orbits:
    """Read one orbit from each row. A table with both states and elements is read by its states."""
    log = table.log
    frame, origin = common_label(table, "frame", "ecliptic"), common_label(table, "origin", "sun")
    table.reject(~matches(table.text("equinox"), r"(?i)^(J?2000(\.0)?)?$"), "the equinox is not J2000. Convert it.")
    if "mu" in table:
        mu = table.numbers("mu")
        table.reject(mu <= 0, "mu is not positive. Correct it.")
    elif origin in GM:
        mu = np.full(len(table), GM[origin])
    else:
        log.fail(f"no mu is known for the origin {shown(origin)}. Add a column mu.")
    if all(key in table for key in _STATE) or "e" not in table:
        if "x" in table and "vx" not in table:
            log.fail("the table has positions but no velocities. Fit an orbit to them with `jorbit fit`.")
        epoch, state = _from_states(table)
        if not is_state_table(table) and not ("frame" in table and "origin" in table):
            log.note(
                f"the states were taken to have the frame {frame!r} and the origin {origin!r}. "
                "If they do not, add the columns frame and origin."
            )
    else:
        epoch, state = _from_elements(table, mu)
    if table.layout and not table.layout.header_line:
        log.note(f"there is no header, so the columns were read as {', '.join(table.header)}. Add one if not.")
    name = table.object_names()
    if name is None or (name == "").any():
        places = np.strings.add(f"{log.place} ", table.line.astype(f"U{len(str(table.line.max(initial=1)))}"))
        name = places if name is None else np.where(name == "", places, name)
    parameters = {key: table.numbers(key, required=False) for key in (*MODELLED, "amrat") if key in table}
    return orbits_from_rows(table, name, epoch, state, mu, frame=frame, origin=origin, parameters=parameters)


def _to_au(table: Table, key: str, default: str | None = None) -> float:
    factor = length_factor(table, key, default or "au", "au")
    if factor != 1 and "mu" in table:
        table.log.fail("the unit of mu is unclear beside lengths that are not in au. Convert both to au and days.")
    return factor


def _dates(table: Table, key: str, *, required: bool) -> Float[np.ndarray, "2 n"]:
    # With its own mu a table has its own units, and its times may be plain numbers.
    own_clock = key in table and "mu" in table and not table.heading(key).units
    if own_clock and matches(table.text(key), r"^[+-]?[\d.]*([eE][+-]?\d+)?$").all():
        return np.stack([table.numbers(key, required=required), np.zeros(len(table))])
    return julian_dates(table, key, "tdb", required=required)


def _from_states(table: Table) -> tuple[Column, Float[np.ndarray, "n 6"]]:
    table.require("time " + " ".join(_STATE), "name,jd_tdb,x,y,z,vx,vy,vz")
    epoch = _dates(table, "time", required=True).sum(axis=0)
    unit = length_unit(table, "x")
    state = np.empty((len(table), 6))
    for index, key in enumerate(_STATE):
        factor = _to_au(table, key, unit)
        if index >= 3:
            per = time_unit(table, key)
            if per is None and factor != 1:
                table.log.fail(f"the unit of {key} is unclear. Name the column like {key}_km_s or {key}_au_day.")
            factor /= DAYS_PER[per or "day"]
        state[:, index] = table.numbers(key) * factor
    return epoch, state


def _from_elements(table: Table, mu: Column) -> tuple[Column, Float[np.ndarray, "n 6"]]:
    example = "name,epoch,q,e,i,node,peri,tp or name,epoch,a,e,i,node,peri,M"
    table.require("a/q e i node peri ma/tp time/tp", example)
    e = table.numbers("e")
    orientation = np.array([angles(table, key) for key in ("i", "node", "peri")])
    a, q = (
        table.numbers(key, required=other not in table) * (_to_au(table, key) if key in table else 1)
        for key, other in ("aq", "qa")
    )
    anomaly = angles(table, "ma", required="tp" not in table)
    passage = _dates(table, "tp", required="ma" not in table)
    epoch = _dates(table, "time", required="tp" not in table)
    table.reject(np.isnan(a) & np.isnan(q), "both a and q are blank. Give one.")
    table.reject(np.isnan(passage[0]) & np.isnan(anomaly + epoch[0]), "the row needs tp, or M and an epoch. Add it.")
    undated = np.isnan(epoch[0])
    epoch[0, undated], epoch[1, undated], anomaly[undated] = passage.sum(axis=0)[undated], 0, np.nan
    # The state is made for the epoch as one float holds it.
    jd = epoch.sum(axis=0)
    since = (jd - passage[0]) - passage[1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # Letter case alone tells q from the aphelion distance Q, and it does not survive every program.
        aphelion = (e < 1) & (np.abs(q - a * (1 + e)) < np.abs(q - a * (1 - e)))
        radial = (e == 1) & (q == 0) & np.isfinite(a)
        q = np.where(aphelion | radial, np.nan, q)
        # q and tp keep their digits near a parabola, where a and M do not.
        cometary = np.isfinite(q) & np.isfinite(since)
        table.reject(
            ~cometary & (e == 1) & np.isfinite(q), "a mean anomaly cannot place a body on a parabola. Give tp."
        )
        a = np.where(np.isnan(a), q / (1 - e), a)
        motion = np.sqrt(mu / np.abs(a) ** 3)
        anomaly = np.where(np.isnan(anomaly), motion * since, anomaly + motion * ((jd - epoch[0]) - epoch[1]))
    state = cometary_states(table, cometary, q, e, orientation, since, mu)
    if not cometary.all():
        state[~cometary] = keplerian_states(table, ~cometary, a, e, orientation, anomaly, mu)[~cometary]
    return jd, state
