"""Reading the fields of a search: the circles on the sky in which to look for known objects."""

import numpy as np
from jaxtyping import Shaped

from jorbit.formats.astrometry.observation_tables import DESIGNATION_KEYS
from jorbit.formats.astrometry.observer_positions import table_sites
from jorbit.formats.detection import Source, detect
from jorbit.formats.readers import check_applied, log_for, read_observations
from jorbit.formats.table.choices import Choices, Place, Renames, as_renames
from jorbit.formats.table.quantities import angles, check_equinox, directions, row_names
from jorbit.formats.table.reporting import Report
from jorbit.formats.table.table import Table
from jorbit.formats.table.times import column_dates
from jorbit.records.fields import Fields


def read_fields(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    site: Place | None = None,
) -> Fields:
    """Read a table of fields, or put a field about each observation in a file of astrometry.

    Args:
        strict: whether a bad row is an `InputError`, and not skipped.
        report: is given each message. By default they become warnings.
        columns: what some columns hold, like {"t": "mjd_tai"}.
        site: for rows that name none: an MPC code, or "latitude,longitude,height".
    """
    log = log_for(path, Choices(as_renames(columns), site=site), strict, report)
    found = detect(path, log, hold=True)
    table = None if found.table is None else found.table()
    if table is None or ("radius" not in table and _names_objects(table)):
        return Fields.around(
            read_observations(path, strict=strict, report=report, columns=columns, site=site)
        )
    fields = _table_fields(table)
    check_applied(log.choices, log)
    log.finish(len(fields), "fields")
    return fields


def _names_objects(table: Table) -> bool:
    return any(key in table for key in ("name", *DESIGNATION_KEYS))


def _field_names(table: Table) -> Shaped[np.ndarray, " n"]:
    """Return each field's own name, or else its object's, or else the number of its line."""
    names = None
    if "field" in table:
        names = table.words("field")
    elif _names_objects(table):
        names = row_names(table, grouped=False)
    lines = table.line.astype(str)
    return lines if names is None else np.where(names == "", lines, names)


def _table_fields(table: Table) -> Fields:
    table.require("time ra dec", "field,jd_utc,site,ra_deg,dec_deg,radius_deg")
    jd = column_dates(table, "time", "utc").sum(axis=0)
    ra, _ = directions(table, "ra")
    dec, _ = directions(table, "dec")
    check_equinox(table)
    site, offset, geodetic = table_sites(table, jd)
    radius = angles(table, "radius", required=False)
    if "radius" not in table:
        unknown_columns = table.strangers()
        if unknown_columns:
            table.log.note(
                f"no column gives the fields' radius{unknown_columns}. "
                "Name one radius_deg, if it does."
            )
    names = _field_names(table)
    table.finish(grouped=False)
    line = table.line if table.log.place == "line" else None
    fields = Fields(names, jd, ra, dec, radius, site, offset, geodetic, line, table.log.source)
    return fields[table.good]
