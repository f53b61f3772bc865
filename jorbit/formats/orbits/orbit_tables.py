"""Reading a table with an orbit in each row: jorbit's, SBDB's, the MPC's, Sorcha's and the like.

This module reads the names, magnitudes and forces, and assembles the result. The states come from
`table_states`, the times from `table_times`, and the units and the centre from `table_units`.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Shaped

from jorbit.designations import is_comet
from jorbit.formats.orbits.elements import Column, orbits_from_rows
from jorbit.formats.orbits.fit_tables import read_satellite_columns, read_statuses, read_terms
from jorbit.formats.orbits.orbit_file import note_statuses
from jorbit.formats.orbits.parameters import (
    ACCELERATIONS,
    K1_PER_SLOPE,
    LARGEST_ACCELERATION,
    MAGNITUDES,
    MODELLED,
    acceleration_unit,
    beyond_phase_law,
)
from jorbit.formats.orbits.plausibility import doubt_au
from jorbit.formats.orbits.position_tables import columns_were_guessed
from jorbit.formats.orbits.table_states import read_cartesian, read_covariance, read_elements
from jorbit.formats.orbits.table_times import orbits_are_dated
from jorbit.formats.orbits.table_units import (
    STATE_KEYS,
    Axes,
    has_own_centre,
    is_state_table,
    orbit_axes,
    orbit_centre,
)
from jorbit.formats.table.cells import as_text, matches, to_numbers
from jorbit.formats.table.quantities import check_equinox, row_names, stated_label
from jorbit.formats.table.reporting import shown
from jorbit.formats.table.table import Table
from jorbit.records.forces import DYNAMICS, LAWS, Law
from jorbit.records.orbits import Orbits

_ELEMENT_COLUMNS = ("a", "q", "e", "i", "node", "peri", "ma")
_UNMODELLED = ("amrat", "yarkovsky", "srp")
# In these columns, a cell that is no number rejects its row. In the others it is taken as blank.
_STRICT_PARAMETERS = ("h", "g", *ACCELERATIONS, "dt", *Law._fields)
_COMET_SPK_ID = r"^1\d{6}$"


def table_orbits(table: Table) -> Orbits:
    """Read one orbit from each row. A table with both states and elements is read by its states."""
    cartesian = all(key in table for key in STATE_KEYS) or "e" not in table
    _require_columns(table, cartesian)
    statuses = read_statuses(table)
    keys = STATE_KEYS if cartesian else _ELEMENT_COLUMNS
    frame = stated_label(table, "frame", keys)
    origin = stated_label(table, "origin", keys)
    check_equinox(table)
    centre = orbit_centre(table, origin)
    dated = orbits_are_dated(table, has_own_centre(centre, origin))
    read_states = read_cartesian if cartesian else read_elements
    states = read_states(table, centre, origin, dated)
    units = states.units

    if not cartesian:
        _note_j2000_frame(table)
    axes = orbit_axes(table, centre, frame, origin, units)
    if cartesian and units.solar and not is_state_table(table) and not (frame and origin):
        _note_assumed_axes(table, axes)
    if units.solar and centre.unstated:
        doubt_au(table, states.state, STATE_KEYS if cartesian else ("q", "a"))
    _note_guessed_columns(table)

    names = _names(table)
    covariance = read_covariance(table, states)
    parameters = _parameters(table)
    comet = _comets(table, parameters)
    dynamics = _dynamics(table)
    terms = read_terms(table, dynamics)
    satellite: dict[str, Any] = read_satellite_columns(table) if axes.origin == "earth" else {}
    orbits = orbits_from_rows(
        table,
        names,
        states.epoch,
        states.state,
        units.mu,
        frame=axes.frame,
        origin=axes.origin,
        parameters=parameters,
        comet=comet,
    )
    table.finish(grouped=False)
    if statuses is not None:
        statuses = statuses[table.good]
        note_statuses(orbits.name.tolist(), statuses.tolist(), table.log)
    orbits = dataclasses.replace(
        orbits,
        covariance=None if covariance is None else covariance[table.good],
        length_unit=units.length,
        time_unit=units.time,
        dated=dated,
        clock_heading="jd_tdb" if is_state_table(table) and not dated else None,
        dynamics=dynamics,
        terms=None if terms is None else terms[table.good],
        status=statuses,
        **{key: column[table.good] for key, column in satellite.items()},
    )
    return orbits.in_units("km", "s") if dynamics == "earth" else orbits


def _require_columns(table: Table, cartesian: bool) -> None:
    if not cartesian:
        table.require(
            "a/q e i node peri ma/tp time/tp",
            "name,epoch,q,e,i,node,peri,tp or name,epoch,a,e,i,node,peri,M",
        )
        return
    if "x" in table and "vx" not in table:
        table.log.fail(
            f"the table has positions but no velocities{table.strangers()}. "
            "Fit an orbit with `jorbit fit`."
        )
    table.require("time x y z vx vy vz", "name,jd_tdb,x,y,z,vx,vy,vz")


def _note_j2000_frame(table: Table) -> None:
    if "frame" in table and matches(table.text("frame"), "(?i)^J2000$").any():
        heading = table.heading("frame").text
        table.log.note(
            f"J2000 in {shown(heading)} was taken as the equator of J2000, as in SPICE. If the "
            f"elements are on the ecliptic, give --column '{heading}=ignore'."
        )


def _note_assumed_axes(table: Table, axes: Axes) -> None:
    table.log.note(
        f"the states were taken to have the frame {axes.frame!r} and the origin {axes.origin!r}. "
        "If they do not, add the columns frame and origin."
    )


def _note_guessed_columns(table: Table) -> None:
    if columns_were_guessed(table):
        table.log.note(
            f"there is no header, so the columns were read as {', '.join(table.header)}. "
            "Add one if not."
        )


def _names(table: Table) -> Shaped[np.ndarray, " n"]:
    """Return each row's name. A row with none is named for its place, such as "line 12"."""
    names = row_names(table, grouped=False)
    if names is not None and not (names == "").any():
        return names
    digits = len(str(table.line.max(initial=1)))
    places = np.strings.add(f"{table.log.place} ", table.line.astype(f"U{digits}"))
    return places if names is None else np.where(names == "", places, names)


def _dynamics(table: Table) -> str | None:
    """Return the dynamics that the rows name, if they agree on one of jorbit's."""
    if "dynamics" not in table:
        return None
    stated = set(table.sample(table.heading("dynamics").index))
    if len(stated) != 1 or not stated <= {*DYNAMICS, "earth"}:
        return None
    table.cells("dynamics")  # marks the column as read
    return stated.pop()


def _parameters(table: Table) -> dict[str, Column]:
    """Return the magnitudes and the constants of non-gravitational forces, in JPL's units."""
    accelerations = [key for key in ACCELERATIONS if key in table]
    wanted = MODELLED if accelerations else MAGNITUDES
    parameters = {}
    for key in (*wanted, *_UNMODELLED):
        if key not in table:
            continue
        if key in _STRICT_PARAMETERS:
            parameters[key] = table.numbers(key, required=False)
        else:
            parameters[key] = to_numbers(table.cells(key), table.decimal_comma)
    if "cometslope" in table:
        parameters["k1"] = K1_PER_SLOPE * table.numbers("cometslope", required=False)
    if table.dialect and table.dialect.nongravitational_unit:
        parameters = _from_mpc_units(table, parameters, table.dialect.nongravitational_unit)
    for key in accelerations:
        if (abs(parameters[key]) > LARGEST_ACCELERATION).any():
            table.log.note(
                f"{shown(table.heading(key).text)} is too large for au/day², as it was read. "
                "Check its unit."
            )
    return parameters


def _from_mpc_units(table: Table, given: dict[str, Column], unit: float) -> dict[str, Column]:
    """Return the parameters with A1, A2 and A3 converted from the MPC's `unit` to au/day².

    The MPC's Yarkovsky term becomes an A2 under the inverse-square law.
    """
    bare = [key for key in ACCELERATIONS if key in table and "au" not in table.heading(key).units]
    factor = acceleration_unit(table.log, np.array([given[key] for key in bare]), unit)
    parameters = given | {key: given[key] * factor for key in bare}
    if "yarkovsky" not in table:
        return parameters
    blank = np.full(len(table), np.nan)
    yarkovsky = table.numbers("yarkovsky", required=False)
    outgassing = np.nan_to_num([parameters.get(key, blank) for key in ACCELERATIONS]).any(axis=0)
    # One orbit has one law, so beside outgassing the term stays unread, and a note names it.
    alone = (np.nan_to_num(yarkovsky) != 0) & ~outgassing
    changes = {"a2": yarkovsky * unit, "yarkovsky": blank, **LAWS["inverse-square"]._asdict()}
    for key, value in changes.items():
        parameters[key] = np.where(alone, value, parameters.get(key, blank))
    return parameters


def _comets(table: Table, parameters: dict[str, Column]) -> Bool[np.ndarray, " n"] | None:
    """Return which rows any column calls a comet, or None if no parameter depends on that."""
    accelerated = any(key in parameters for key in ACCELERATIONS)
    if not accelerated and not beyond_phase_law(parameters).any():
        return None
    comet = matches(table.text("prefix"), "^[CPDX]$")
    for key in ("name", "permid", "provid"):
        for heading in table.headings.get(key, []):
            cells = as_text(table.use(heading))
            lettered = np.flatnonzero(matches(cells, r"\D"))
            names = cells.take(lettered).to_pylist()
            comet[lettered] |= np.array([is_comet(name) for name in names], bool)
            if heading.word == "spkid":
                comet |= matches(cells, _COMET_SPK_ID)
    # The prefix A marks an asteroid with a comet's kind of designation.
    return comet & ~matches(table.text("prefix"), "^A$")
