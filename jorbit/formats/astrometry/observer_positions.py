"""Where an observer was: a code, a place on the Earth, or a spacecraft's position."""

import math
import re

import erfa
import numpy as np
from jaxtyping import Float, Shaped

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

_EARTH = 399
_CENTRES = (*range(11), 199, 299, 301)  # the NAIF codes of the other points that DE440 holds
_COMMENT = re.compile(
    rf"(?i)\s*COM\s+Long\w*\.?:? *{ANGLE}[ ,]*Lat\w*\.?:? *{ANGLE}[ ,]*Alt\w*\.?:? *([+-]?\d+\.?\d*) ?(m|ft)"
)


def commented_site(line: str) -> Vector:
    """Return the geodetic place in a line "COM Long. 289 15 02 E, Lat. 30 14 41 S, Alt. 2650m"."""
    if match := _COMMENT.match(" ".join(line[:200].split())):
        longitude, latitude = (
            math.radians(degrees_of(*match.groups()[start : start + 4])) for start in (0, 4)
        )
        place = longitude, latitude, float(match[9]) * (1 if match[10].lower() == "m" else 0.3048)
        if is_on_earth(np.array(place)):
            return place
    raise InputError(
        "the site is unreadable. Write it like COM Long. 289 15 02 E, Lat. 30 14 41 S, Alt. 2650m."
    )


def site_code(cell: str) -> str:
    """Return the code in a cell, which a spreadsheet may have taken for a number, or the site's name may follow."""
    if digits := re.fullmatch(r"([0-9]{1,3})([.,]0+)?", cell):
        return digits[1].zfill(3)
    return cell[:3] if re.match(r"[0-9A-Z]\d\d [-–]", cell) else cell.upper()


def _from_earth(body: str, jd_utc: np.ndarray) -> Float[np.ndarray, "n 3"]:
    """Return a body's geocentric ICRF position. A date outside DE440 is reported when the observer is placed."""
    jd_tdb = utc_to_tdb(jd_utc.clip(de440.FIRST_JD, de440.LAST_JD)).clip(
        de440.FIRST_JD, de440.LAST_JD
    )
    return to_equatorial(de440.body_state(body, jd_tdb) - de440.body_state("earth", jd_tdb))[:, :3]


def _positions(
    table: Table, jd_utc: np.ndarray
) -> tuple[Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
    """Return the spacecraft offsets and the roving sites."""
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
    scale = np.select([system == "ICRF_KM", system == "ICRF_AU"], [1 / AU_KM, 1.0], np.nan)
    offset, elsewhere = position * scale[:, None], given & np.isfinite(centre) & (centre != _EARTH)
    table.reject(
        elsewhere & ~(np.isfinite(scale) & np.isin(centre, _CENTRES)),
        f"the observer's position is from a centre that is not known here. Convert it to ctr {_EARTH}, the Earth's.",
    )
    for code in np.unique(centre[elsewhere & table.good]):
        rows = (centre == code) & table.good
        offset[rows] += _from_earth(ORIGINS[int(code)], jd_utc[rows])
    degree = np.pi / 180
    geodetic = np.where((system == "WGS84")[:, None], position * [degree, degree, 1], np.nan)
    # ADES's ITRF is cylindrical: east longitude, then kilometres from the axis and from the equator.
    cylindrical = (system == "ITRF") & table.good
    longitude, from_axis, from_equator = (position[cylindrical] * [degree, 1e3, 1e3]).T
    meridian = np.stack([from_axis, np.zeros_like(from_axis), from_equator], axis=-1)
    geodetic[cylindrical] = np.stack([longitude, *erfa.gc2gd(erfa.WGS84, meridian)[1:]], axis=-1)
    table.reject(
        np.isin(system, ["WGS84", "ITRF"]) & ~is_on_earth(geodetic),
        "the site is not on the Earth. Give east longitude in degrees, then latitude in degrees and height "
        "in metres (WGS84), or kilometres from the axis and from the equator (ITRF).",
    )
    return offset, geodetic


def apply_site(
    log: Log, site: np.ndarray, offset: np.ndarray, geodetic: np.ndarray, good: np.ndarray
) -> bool:
    """Put the caller's site in the rows that have no place and no listed code, and return whether there are any."""
    if log.choices.site is None:
        return False
    known = list(listed_sites())
    lacking = good & np.isnan(offset[:, 0]) & np.isnan(geodetic[:, 0]) & ~np.isin(site, known)
    if replaced := sorted({*site[lacking].tolist()} - {"", UNLISTED}):
        log.note(
            f"--site stands for {listed(replaced)}, which the MPC's list of sites does not have."
        )
    if lacking.any():
        site[lacking], geodetic[lacking] = given_site(log.choices.site)
        log.choices.applied.add("site")
    return bool(lacking.any())


def table_sites(
    table: Table, jd_utc: np.ndarray
) -> tuple[Shaped[np.ndarray, " n"], Float[np.ndarray, "n 3"], Float[np.ndarray, "n 3"]]:
    """Return the columns site, offset and geodetic."""
    log = table.log
    cells, which = np.unique(table.words("stn"), return_inverse=True)
    site = np.array(
        [site_code(cell) for cell in cells.tolist()], f"U{max(cells.itemsize // 4, 3)}"
    )[which]
    offset, geodetic = _positions(table, jd_utc)
    site[(np.isfinite(offset[:, 0]) | np.isfinite(geodetic[:, 0])) & (site == "")] = ROVING
    if apply_site(log, site, offset, geodetic, table.good):
        table.assume("site", "the one that was given was used")
    elif "stn" not in table and (table.good & (site == "")).any():
        if not (table.dialect and table.dialect.site):
            log.fail(
                f"the table has no column for the site{table.strangers()}. Give --site with an MPC code, 500 for the "
                "Earth's centre, or LATITUDE,LONGITUDE,HEIGHT; or add a column stn."
            )
        site[site == ""] = usual = table.dialect.site
        log.note(
            f"these look like {table.dialect.name}, so the site was taken as {usual}. If not, give --site."
        )
    table.reject(site == "", "stn is blank. Give the observatory code there, or with --site.")
    return site, offset, geodetic
