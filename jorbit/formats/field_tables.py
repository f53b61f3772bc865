"""The fields of a search, from a table of them or from any astrometry."""

import numpy as np

from jorbit.formats.astrometry.observer_positions import table_sites
from jorbit.formats.detection import Source, detect
from jorbit.formats.readers import check_applied, log_for, read_observations
from jorbit.formats.table.choices import Choices, Place, Renames, as_renames
from jorbit.formats.table.quantities import angles, check_equinox, directions, row_names
from jorbit.formats.table.reporting import Report
from jorbit.formats.table.table import Table
from jorbit.formats.table.times import julian_dates
from jorbit.records.fields import Fields

_OBJECTS = ("name", "permid", "provid", "artsat", "trksub")


def _table_fields(table: Table) -> Fields:
    table.require("time ra dec", "field,jd_utc,site,ra_deg,dec_deg,radius_deg")
    jd = julian_dates(table, "time", "utc").sum(axis=0)
    (ra, _), (dec, _) = directions(table, "ra"), directions(table, "dec")
    check_equinox(table)
    site, offset, geodetic = table_sites(table, jd)
    radius = angles(table, "radius", required=False)
    if "radius" not in table and (strangers := table.strangers()):
        table.log.note(
            f"no column gives the fields' radius{strangers}. Name one radius_deg, if it does."
        )
    name = np.full(len(table), "")
    if "field" in table:
        name = table.words("field")
    elif (
        any(key in table for key in _OBJECTS)
        and (names := row_names(table, grouped=False)) is not None
    ):
        name = names
    name = np.where(name == "", table.line.astype(str), name)
    table.finish(grouped=False)
    line = table.line if table.log.place == "line" else None
    return Fields(name, jd, ra, dec, radius, site, offset, geodetic, line, table.log.source)[
        table.good
    ]


def read_fields(
    path: Source,
    *,
    strict: bool = False,
    report: Report | None = None,
    columns: Renames | None = None,
    site: Place | None = None,
) -> Fields:
    """Read a table of fields, or put one about each observation of a file. The options are `read_observations`'s."""
    log = log_for(path, Choices(as_renames(columns), site=site), strict, report)
    found = detect(path, log, hold=True)
    table = None if found.table is None else found.table()
    if table is None or ("radius" not in table and any(key in table for key in _OBJECTS)):
        return Fields.around(
            read_observations(path, strict=strict, report=report, columns=columns, site=site)
        )
    fields = _table_fields(table)
    check_applied(log.choices, log)
    log.finish(len(fields), "fields")
    return fields
