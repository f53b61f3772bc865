"""Where an observer was: a code, a place on the Earth, or a spacecraft's position.

Each row gets three columns. `site` is the MPC's code. `offset` is a spacecraft's geocentric ICRF
position in au, and `geodetic` is a place's east longitude and latitude in radians and its height in
metres. The last two are NaN where they do not apply.
"""

import math
import re

import erfa
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jorbit import de440
from jorbit.constants import AU_KM
from jorbit.errors import InputError
from jorbit.formats.table.quantities import ORIGINS
from jorbit.formats.table.reporting import Log, listed, shown
from jorbit.formats.table.table import Table
from jorbit.frames import to_equatorial
from jorbit.sites import ANGLE, ROVING, Vector, degrees_of, given_site, is_on_earth, listed_sites
from jorbit.timescales import utc_to_tdb

UNLISTED = "XXX"
"""The code under which a site reports until the MPC gives it one."""

_EARTH = 399  # its NAIF code
_CENTRES = (*range(11), 199, 299, 301)  # the NAIF codes of the other points that DE440 holds
_FOOT_M = 0.3048
_CODE_LENGTH = 3
_LONGEST_COMMENT = 200  # characters; keeps the pattern quick on a line of another kind
_COMMENT = re.compile(
    rf"(?i)\s*COM\s+Long\w*\.?:? *{ANGLE}[ ,]*Lat\w*\.?:? *{ANGLE}[ ,]*"
    r"Alt\w*\.?:? *(?P<height>[+-]?\d+\.?\d*) ?(?P<unit>m|ft)"
)


def commented_site(line: str) -> Vector:
    """Return the geodetic place in a line "COM Long. 289 15 02 E, Lat. 30 14 41 S, Alt. 2650m"."""
    match = _COMMENT.match(" ".join(line[:_LONGEST_COMMENT].split()))
    if match:
        # Each angle takes four groups.
        longitude = math.radians(degrees_of(*match.group(1, 2, 3, 4)))
        latitude = math.radians(degrees_of(*match.group(5, 6, 7, 8)))
        height = float(match["height"]) * (1 if match["unit"].lower() == "m" else _FOOT_M)
        if is_on_earth(np.array([longitude, latitude, height])):
            return longitude, latitude, height
    raise InputError(
        "the site is unreadable. Write it like COM Long. 289 15 02 E, Lat. 30 14 41 S, Alt. 2650m."
    )


def site_code(cell: str) -> str:
    """Return the code in a cell like "g96", "G96 - Mt. Lemmon", or a spreadsheet's "33.0"."""
    number = re.fullmatch(r"([0-9]{1,3})([.,]0+)?", cell)
    if number:
        return number[1].zfill(_CODE_LENGTH)
    return cell[:_CODE_LENGTH] if re.match(r"[0-9A-Z]\d\d [-–]", cell) else cell.upper()


def apply_site(
    log: Log,
    site: Shaped[np.ndarray, " n"],
    offset: Float[np.ndarray, "n 3"],
    geodetic: Float[np.ndarray, "n 3"],
    good: Bool[np.ndarray, " n"],
) -> bool:
    """Put the user's site in the rows that have no place and no listed code.

    This changes `site` and `geodetic` in place, and returns whether there were any such rows.
    """
    if log.choices.site is None:
        return False
    placeless = np.isnan(offset[:, 0]) & np.isnan(geodetic[:, 0])
    lacking = good & placeless & ~np.isin(site, list(listed_sites()))
    if not lacking.any():
        return False
    replaced = sorted(set(site[lacking].tolist()) - {"", UNLISTED})
    if replaced:
        log.note(
            f"--site stands for {listed(replaced)}, which the MPC's list of sites does not have."
        )
    site[lacking], geodetic[lacking] = given_site(log.choices.site)
    log.choices.applied.add("site")
    return True


def table_sites(
    table: Table, jd_utc: Float[np.ndarray, " n"]
) -> tuple[Shaped[np.ndarray, " n"], Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
    """Return the columns site, offset and geodetic, and reject the rows that have no observer."""
    cells, which = np.unique(table.words("stn"), return_inverse=True)
    # Wide enough for any code that is filled in below. NumPy's characters have four bytes.
    width = max(cells.itemsize // 4, _CODE_LENGTH)
    site = np.array([site_code(cell) for cell in cells.tolist()], f"U{width}")[which]
    offset, geodetic = _stated_positions(table, jd_utc)
    placed = np.isfinite(offset[:, 0]) | np.isfinite(geodetic[:, 0])
    site[placed & (site == "")] = ROVING
    if apply_site(table.log, site, offset, geodetic, table.good):
        table.assume("site", "the one that was given was used")
    elif "stn" not in table and (table.good & (site == "")).any():
        site[site == ""] = _usual_site(table)
    table.reject(site == "", "stn is blank. Give the observatory code there, or with --site.")
    return site, offset, geodetic


def _usual_site(table: Table) -> str:
    """Return the site of the survey whose headings the table has, or give up on the table."""
    dialect = table.dialect
    if not (dialect and dialect.site):
        table.log.fail(
            f"the table has no column for the site{table.strangers()}. Give --site with an MPC "
            "code, 500 for the Earth's centre, or LATITUDE,LONGITUDE,HEIGHT; or add a column stn."
        )
    table.log.note(
        f"these look like {dialect.name}, so the site was taken as {dialect.site}. "
        "If not, give --site."
    )
    return dialect.site


def _stated_positions(
    table: Table, jd_utc: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
    """Return the columns offset and geodetic, from ADES's sys, ctr, pos1, pos2 and pos3."""
    system = np.strings.upper(table.words("sys"))
    position = np.stack([table.numbers(f"pos{axis}", required=False) for axis in "123"], axis=-1)
    centre = table.numbers("ctr", required=False)
    given = (system != "") | np.isfinite(position).any(axis=-1)
    table.reject(
        given & ~np.isin(system, ["ICRF_KM", "ICRF_AU", "WGS84", "ITRF"]),
        lambda row: (
            f"sys is {shown(system[row])}. Give the position in ICRF_KM, ICRF_AU, WGS84 or ITRF."
        ),
    )
    table.reject(
        given & np.isnan(position).any(axis=-1),
        "the observer's position lacks pos1, pos2 or pos3. Add it.",
    )
    unit_au = np.select([system == "ICRF_KM", system == "ICRF_AU"], [1 / AU_KM, 1.0], np.nan)
    offset = position * unit_au[:, None]
    other_centre = given & np.isfinite(centre) & (centre != _EARTH)
    table.reject(
        other_centre & ~(np.isfinite(unit_au) & np.isin(centre, _CENTRES)),
        "the observer's position is from a centre that is not known here. "
        f"Convert it to ctr {_EARTH}, the Earth's.",
    )
    for code in np.unique(centre[other_centre & table.good]):
        rows = (centre == code) & table.good
        offset[rows] += _geocentric_position(ORIGINS[int(code)], jd_utc[rows])
    return offset, _geodetic(table, system, position)


def _geocentric_position(body: str, jd_utc: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    """Return a body's position from the Earth's centre, on the axes of the ICRF."""
    # A date outside DE440 is reported later, when the observer is placed.
    span = de440.FIRST_JD, de440.LAST_JD
    jd_tdb = utc_to_tdb(jd_utc.clip(*span)).clip(*span)
    return to_equatorial(de440.body_state(body, jd_tdb) - de440.body_state("earth", jd_tdb))[:, :3]


def _geodetic(
    table: Table, system: Shaped[np.ndarray, " n"], position: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "n 3"]:
    """Return the places of the rows whose system is WGS84 or ITRF, and NaN for the others."""
    degree = np.pi / 180
    geodetic = np.where((system == "WGS84")[:, None], position * [degree, degree, 1], np.nan)
    # ADES's ITRF is cylindrical: east longitude, then km from the axis and from the equator.
    cylindrical = (system == "ITRF") & table.good
    longitude, from_axis, from_equator = (position[cylindrical] * [degree, 1e3, 1e3]).T
    in_meridian = np.stack([from_axis, np.zeros_like(from_axis), from_equator], axis=-1)
    _, latitude, height = erfa.gc2gd(erfa.WGS84, in_meridian)
    geodetic[cylindrical] = np.stack([longitude, latitude, height], axis=-1)
    table.reject(
        np.isin(system, ["WGS84", "ITRF"]) & ~is_on_earth(geodetic),
        "the site is not on the Earth. Give east longitude in degrees, then latitude in degrees "
        "and height in metres (WGS84), or kilometres from the axis and from the equator (ITRF).",
    )
    return geodetic
