"""Times, angles and lengths from a table, in the units that its headings name."""

import re

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Float

from jorbit.constants import AU_KM, DAY_S, GM_SOLAR_SYSTEM, GM_SUN, MJD_ZERO
from jorbit.errors import InputError
from jorbit.formats.text.cells import matches, missing, split_days, to_numbers
from jorbit.formats.text.dates import MIN_BARE_JD, Scale, read_date, rescale
from jorbit.formats.text.headings import AU_PER, DAYS_PER
from jorbit.formats.text.reporting import shown
from jorbit.formats.text.tables import Table

# GM in km³/s² by NAIF code, from NAIF's gm_de440.tpc.
_BODIES = {
    1: ("mercury", 22_031.868551),
    2: ("venus", 324_858.592),
    3: ("earth-moon barycentre", 403_503.235625),
    4: ("mars barycentre", 42_828.375816),
    5: ("jupiter barycentre", 126_712_764.1),
    6: ("saturn barycentre", 37_940_584.8418),
    7: ("uranus barycentre", 5_794_556.4),
    8: ("neptune barycentre", 6_836_527.10058),
    9: ("pluto barycentre", 975.5),
    199: ("mercury", 22_031.868551),
    299: ("venus", 324_858.592),
    301: ("moon", 4_902.800118),
    399: ("earth", 398_600.435507),
    499: ("mars", 42_828.3736),
    599: ("jupiter", 126_686_531.9),
    699: ("saturn", 37_931_206.2),
    799: ("uranus", 5_793_951.3),
    899: ("neptune", 6_835_100.0),
    999: ("pluto", 869.963),
}
ORIGINS = {0: "ssb", 10: "sun"} | {code: name for code, (name, _) in _BODIES.items()}
GM = {"ssb": GM_SOLAR_SYSTEM, "sun": GM_SUN} | {name: gm * DAY_S**2 / AU_KM**3 for name, gm in _BODIES.values()}

FRAMES = ("ecliptic", "equatorial", "input")
_SYNONYMS = {
    "frame": {"eclipj2000": "ecliptic", "icrf": "equatorial", "icrs": "equatorial", "j2000": "equatorial"},
    "origin": {"solar_system_barycenter": "ssb", "barycenter": "ssb", "barycentre": "ssb"},
}


def julian_dates(table: Table, key: str, scale: Scale, *, required: bool = True) -> Float[np.ndarray, "2 n"]:
    """Return a column of Julian or calendar dates as two parts, whose sum is a Julian date in `scale`."""
    if key not in table:
        return np.full((2, len(table)), np.nan)
    heading, cells = table.heading(key), table.cells(key)
    units = heading.units
    values = to_numbers(cells, table.decimal_comma)
    parts = split_days(cells, values)
    if "mjd" in units:
        table.reject(values > MIN_BARE_JD, f"{heading.text} holds a full Julian date. Rename the column jd_tdb.")
        parts[0] += MJD_ZERO
    if key == "time" and "nanoseconds" in table:
        parts[1] += table.numbers("nanoseconds") * 1e-9 / DAY_S
    if "jd" in units or "mjd" in units:
        written_out = np.isnan(values)
    else:
        # 20240131 is a calendar date, and a small number is refused with its reason.
        written_out = ~((values >= MIN_BARE_JD) & (values < 1e7))
    usual: Scale = "utc" if "utc" in units else "tdb" if "tdb" in units else scale
    other = np.full(len(table), usual != scale)
    if written_out.any():
        text = table.text(key)
        if required:
            table.reject(missing(text), f"{heading.text} is blank. Fill it in, or remove the row.")
        # What looks like a number and was not read as one has a mark with two meanings.
        unclear = np.isnan(values) & matches(text, r"^\d{1,3}[.,]\d{3}$")
        table.parse(pc.if_else(unclear, text, "0"), heading.text)
        chosen = np.flatnonzero(written_out & table.good & ~missing(text))
        distinct = pc.dictionary_encode(text.take(chosen))
        dates = [_date_or_cause(cell, usual) for cell in distinct.dictionary.to_pylist()]
        which = np.full(len(table), -1)
        which[chosen] = distinct.indices.to_numpy()
        parts[0, chosen] = np.array([jd for jd, _ in dates])[which[chosen]]
        parts[1, chosen] = 0
        other[chosen] = np.array([given != scale for _, given in dates], bool)[which[chosen]]
        table.reject((which >= 0) & np.isnan(parts[0]), lambda row: f"{heading.text}: {dates[which[row]][1]}")
    other &= np.isfinite(parts[0])
    if other.any():
        jd = parts[:, other].sum(axis=0)
        parts[1, other] += rescale(jd, "utc" if scale == "tdb" else "tdb", scale) - jd
        table.reject(other & np.isnan(parts[1]), f"{heading.text} is outside the calendar. Correct it.")
    return parts


def _date_or_cause(text: str, scale: Scale) -> tuple[float, str]:
    try:
        return read_date(text, scale)
    except InputError as error:
        return np.nan, str(error)


def angles(table: Table, key: str, *, required: bool = True) -> Float[np.ndarray, " n"]:
    """Return a column in radians. It is in degrees unless its heading says radians or hours."""
    values = table.numbers(key, required=required)
    units = table.heading(key).units if key in table else ()
    return values if "rad" in units else np.radians(values * (15 if "h" in units else 1))


def length_unit(table: Table, key: str) -> str | None:
    """Return the unit of length in a column's heading, if there is one."""
    units = table.heading(key).units
    if any(re.match(r"\d|[mb]illion|thousand", unit) for unit in units):
        return " ".join(units)  # "1e6 km" is not km
    known = [unit for unit in units if unit in AU_PER]
    unknown = [unit for unit in units if unit not in DAYS_PER]
    return next(iter(known + unknown), None)


def time_unit(table: Table, key: str) -> str | None:
    """Return the unit of time in a column's heading, if there is one."""
    return next((unit for unit in table.heading(key).units if unit in DAYS_PER), None)


def length_factor(table: Table, key: str, default: str | None, wanted: str | None) -> float:
    """Return what converts a column to the unit `wanted`. A heading with no unit means `default`."""
    unit = length_unit(table, key) or default
    if unit == wanted:
        return 1.0
    if unit not in AU_PER or wanted not in AU_PER:
        table.log.fail(f"the unit of the column {shown(table.heading(key).text)} is unknown. Use au, km or m.")
    return AU_PER[unit] / AU_PER[wanted]


def common_label(table: Table, key: str, default: str) -> str:
    """Return the frame or origin that every row shares."""
    if key not in table:
        return default
    cells = table.text(key).filter(table.good)
    labels = [label.strip().lower() or default for label in pc.unique(cells).to_pylist()] or [default]
    labels = list(dict.fromkeys(_SYNONYMS[key].get(label, label) for label in labels))
    if len(labels) > 1:
        table.log.fail(
            f"the rows disagree in their {key} ({shown(labels[0])} and {shown(labels[1])}). Put them in separate files."
        )
    if key == "frame" and labels[0] not in FRAMES:
        table.log.fail(f"the frame {shown(labels[0])} is unknown. Use one of {', '.join(FRAMES)}.")
    return labels[0]
