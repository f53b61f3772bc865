"""Astrometry from a table, whether its headings are those of ADES or anyone's own.

ADES is the IAU's Astrometry Data Exchange Standard. The keys of columns here ("stn", "rmsra") are
its field names in lower case. Other formats are restated as its records, and then read here too.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Shaped

from jorbit.constants import ARCSEC, DAYS_PER
from jorbit.designations import Designations, object_names, readable
from jorbit.formats.astrometry.codes import catalog_code
from jorbit.formats.astrometry.observer_positions import site_code, table_sites
from jorbit.formats.astrometry.sightings import NAMELESS, Sightings
from jorbit.formats.table.cells import as_text, matches, missing, to_numbers
from jorbit.formats.table.columnar_sources import record_table
from jorbit.formats.table.headings import sighting_times
from jorbit.formats.table.quantities import (
    RADIANS_PER,
    angle_unit,
    check_equinox,
    compare_objects,
    directions,
    row_names,
    time_unit,
)
from jorbit.formats.table.reporting import Log, listed, shown
from jorbit.formats.table.table import BLOCK_LINES, Table
from jorbit.formats.table.times import assume_whole_time, column_dates, date_digits, has_time_of_day
from jorbit.records.observations import Observations, Radar

Record = dict[str, object]
"""One observation, by the names of ADES's fields."""

DESIGNATION_KEYS = ("permid", "provid", "artsat", "trksub")
DEGREES_PER_HOUR = 15

# Kinds of observation that are skipped, by a column that only they fill.
_UNUSED = {"rastar": "occultation", "obscenter": "offset"}
# A date whose last digit is worth more days than this is a round number that somebody chose, and
# not a rounded reading of a clock.
_COARSEST_CLOCK = 1.001e-3
_ON_THE_HOUR = r"[T ]\d\d?:00(:00([.,]0*)?)?\D*$"
_SAMPLED_TIMES = 200  # enough rows to see whether a column has times of day


def record_sightings(records: Mapping[int, Record], log: Log) -> list[Sightings]:
    """Read records of ADES, given by their line numbers. The list has one item, or none."""
    if not records:
        return []
    return [table_sightings(record_table(list(records.values()), log, list(records)))]


def table_sightings(table: Table) -> Sightings:
    """Read the optical and the radar rows of a table."""
    table.skip(matches(table.text("deprecated"), "^[Xx]$"), "deleted")
    no_direction = missing(table.text("ra"))
    for key, kind in _UNUSED.items():
        table.skip(no_direction & ~missing(table.text(key)), kind)
    is_radar = no_direction & ~(missing(table.text("delay")) & missing(table.text("doppler")))
    if table.good.any():
        needed = "time" if is_radar[table.good].all() else "time ra dec"
        table.require(needed, "name,time,ra,dec,stn")
    designations = _designations(table)
    jd = _times(table)

    # The table checks only its `good` rows, so each kind of row is made the good ones in turn.
    usable = table.good.copy()
    table.good = usable & is_radar
    radar = None
    radar_designations = []
    if table.good.any():
        radar, rows = _radar(table, jd)
        radar_designations = [designations[row] for row in rows]
    table.good = usable & ~is_radar
    optical = _optical(table, jd) if table.good.any() else None
    table.finish(grouped=True)
    optical_designations = list(itertools.compress(designations, table.good))
    return Sightings(optical, optical_designations, radar, radar_designations)


def _unpacked(permanent: str, provisional: str, satellite: str, own: str) -> Designations:
    return readable(permanent), readable(provisional) or satellite, own


def _designate_rows(
    columns: list[np.ndarray], designate: Callable[..., Designations]
) -> list[Designations]:
    """Return `designate` of the cells of each row."""
    # Rows that are alike share one tuple, or a survey's would fill the memory.
    cached = functools.cache(designate)
    rows: list[Designations] = []
    for start in range(0, len(columns[0]), BLOCK_LINES):
        rows += map(cached, *(column[start : start + BLOCK_LINES].tolist() for column in columns))
    return rows


def _designations(table: Table) -> list[Designations]:
    """Return the designations of each row, and reject the rows that lack any."""
    keys = [key for key in DESIGNATION_KEYS if key in table]
    if keys:
        rows = _designate_rows([table.words(key) for key in DESIGNATION_KEYS], _unpacked)
        if "name" in table:
            designated = pa.array(object_names(rows), pa.large_string())
            compare_objects(table, table.heading(keys[0]), designated, table.heading("name"))
    else:
        names = row_names(table, grouped=True)
        if names is None:
            return [NAMELESS] * len(table)
        if any(heading.word == "ssobjectid" for heading in table.headings["name"]):
            table.skip(np.isin(names, ["", "0"]), "unlinked")
        rows = _designate_rows([names], lambda name: ("", "", name))
    table.reject(
        np.array([not any(row) for row in rows], bool),
        "the row names no object. Give it a name, a permID, a provID or a trkSub.",
    )
    return rows


def _times(table: Table) -> Float[np.ndarray, " n"]:
    """Return the rows' Julian dates in UTC."""
    if "time" in table:
        # A column of days may stand beside one with the whole time, which then goes first.
        table.headings["time"] = sorted(
            sighting_times(table.headings) or table.headings["time"],
            key=lambda heading: not has_time_of_day(table.columns[heading.index][:_SAMPLED_TIMES]),
        )
    jd = column_dates(table, "time", "utc").sum(axis=0)
    if "time" in table:
        _check_time_of_day(table)
    return jd


def _check_time_of_day(table: Table) -> None:
    """Guard against dates whose time of day is in a column that was not understood."""
    heading = table.heading("time")
    if not has_time_of_day(table.cells("time")):
        unread = (one for one in table.headings["time"][1:] if not table.is_read(one))
        other = next((one.text for one in unread if table.sample(one.index)), None)
        if other is not None:
            table.log.fail(
                f"{shown(heading.text)} has no time of day, and the form of {shown(other)} is "
                f"unclear. Write it like 07:32:09, or give --column '{other}=hours' or "
                f"'{other}=ignore'."
            )
    if heading.word != "obstime":  # ADES has no other column for the time
        cells = as_text(table.cells("time"))
        if not has_time_of_day(cells) or matches(cells, _ON_THE_HOUR).all():
            assume_whole_time(table, "rest of the time")


def _optical(table: Table, jd: Float[np.ndarray, " n"]) -> Observations:
    """Return the table's good rows as optical observations, with no names yet."""
    check_equinox(table)
    time_rounding = _time_rounding(table)  # first, since it needs much memory while it works
    table.assume("equinox", "the directions were taken as astrometric, in the ICRF")
    ra, ra_digit = directions(table, "ra")
    dec, dec_digit = directions(table, "dec")
    _check_directions(table, ra, dec)
    pa.default_memory_pool().release_unused()
    site, offset, geodetic = table_sites(table, jd)
    _note_if_geocentric(table, site)
    sigma = np.stack([_sigma(table, "rmsra"), _sigma(table, "rmsdec")], axis=-1)
    correlation = _correlation(table, sigma)
    rounding = _rounding(table, ra_digit, dec_digit, dec)
    optional = _optional_columns(table, time_rounding)
    magnitude, band = _brightness(table)
    columns = {
        "jd_utc": jd,
        "ra": ra % (2 * np.pi),
        "dec": dec,
        "site": site,
        "sigma": sigma,
        "correlation": correlation,
        "rounding": rounding,
        "offset": offset,
        "geodetic": geodetic,
        "magnitude": magnitude,
        "band": band,
        "line": table.line,
        **optional,
    }
    good = slice(None) if table.good.all() else table.good  # a slice makes no copy
    kept: dict[str, Any] = {key: column[good] for key, column in columns.items()}
    return Observations(name=np.array(""), **kept)


def _check_directions(
    table: Table, ra: Float[np.ndarray, " n"], dec: Float[np.ndarray, " n"]
) -> None:
    """Refuse angles that no observer measures, reject those out of range, and note doubts."""
    for heading in (table.heading("ra"), table.heading("dec")):
        foreign = set(heading.labels) & {"ecliptic", "sun", "ssb", "moon"}
        if foreign:
            table.log.fail(
                f"{shown(heading.text)} is no direction seen by an observer: "
                f"it names the {min(foreign)}."
            )
    if not (dec < 0).any():
        table.assume("sign", f"{shown(table.heading('dec').text)} was taken as north")
    table.reject((ra < 0) | (ra > 2 * np.pi), "ra is outside 0 to 360 degrees. Correct it.")
    table.reject(np.abs(dec) > np.pi / 2, "dec is outside -90 to 90 degrees. Correct it.")
    _note_if_not_degrees(table, ra)


def _note_if_not_degrees(table: Table, ra: Float[np.ndarray, " n"]) -> None:
    """Say so if right ascensions with no unit could as well be hours or radians."""
    heading = table.heading("ra")
    standard = (
        table.dialect
        or table.heading("time").word == "obstime"
        or any(key in table for key in DESIGNATION_KEYS)
    )
    decimal = np.isfinite(_lenient_numbers(table, "ra")) & table.good
    if not (standard or heading.units) and decimal.any() and (np.degrees(ra[decimal]) < 24).all():
        table.log.note(
            f"{shown(heading.text)} has no unit and stays below 24; it was taken as degrees. If it "
            f"is not, give --column '{heading.text}=ra_hours' or '{heading.text}=ra_rad'."
        )


def _note_if_geocentric(table: Table, site: Shaped[np.ndarray, " n"]) -> None:
    """Say so if the directions' heading names the Earth, while the rows name other sites."""
    heading = table.heading("ra")
    names_earth = "earth" in heading.labels and "equatorial" not in heading.labels
    if names_earth and (site[table.good] != "500").any():
        table.log.note(
            f"{shown(heading.text)} was taken as seen from the site. "
            "If it is geocentric, the site is 500."
        )


def _lenient_numbers(table: Table, key: str) -> Float[np.ndarray, " n"]:
    """Return a column as numbers. A cell that is no number is NaN, and its row is kept."""
    return to_numbers(table.cells(key), table.decimal_comma)


def _sigma(table: Table, key: str) -> Float[np.ndarray, " n"]:
    """Return "rmsra" or "rmsdec" in radians, or else the column that gives one sigma for both."""
    source = key if key in table else "sigma"
    unit = None
    if key in table and table.heading(key).word == key:
        unit = angle_unit(table, key) or "arcsec"  # as ADES defines it
    elif source in table:
        unit = next((one for one in table.heading(source).units if one in RADIANS_PER), None)
    if unit is None:
        table.assume("uncertainty", "the error model's own sigmas apply")
        return np.full(len(table), np.nan)
    table.cells(source, f"in {unit}")  # records how the column was read
    sigma = table.numbers(source, required=False)
    table.reject(
        sigma <= 0, f"{table.heading(source).text} is not positive. Correct it, or leave it blank."
    )
    return sigma * (ARCSEC if unit == "arcsec" else RADIANS_PER[unit])


def _correlation(table: Table, sigma: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
    """Return the correlation of RA and Dec, as given or from their covariance in degrees²."""
    correlation = table.numbers("rmscorr", required=False)
    if "radeccov" in table and "rmscorr" not in table:
        with np.errstate(all="ignore"):
            covariance = table.numbers("radeccov", required=False)
            correlation = covariance / np.degrees(sigma).prod(axis=-1)
    table.reject(
        np.abs(correlation) >= 1, "rmsCorr is not between -1 and 1. Correct it, or leave it blank."
    )
    return correlation


def _rounding(
    table: Table,
    ra_digit: Float[np.ndarray, " n"],
    dec_digit: Float[np.ndarray, " n"],
    dec: Float[np.ndarray, " n"],
) -> Float[np.ndarray, "n 2"]:
    """Return the angles on the sky that the last digits of RA and Dec stand for."""
    # Records converted from sexagesimal state their first precision, which the decimals overstate.
    stated_ra = _lenient_numbers(table, "precra") * ARCSEC
    stated_dec = _lenient_numbers(table, "precdec") * ARCSEC
    east = np.where(stated_ra > 0, DEGREES_PER_HOUR * stated_ra, ra_digit) * np.cos(dec)
    north = np.where(stated_dec > 0, stated_dec, dec_digit)
    return np.stack([east, north], axis=-1)


def _optional_columns(
    table: Table, time_rounding: Float[np.ndarray, " n"]
) -> dict[str, np.ndarray]:
    """Return those optional columns of `Observations` in which some row has a value."""
    columns = {
        "catalog": _catalogs(table),
        "technique": np.strings.upper(table.words("mode")),
        "time_sigma": _duration(table, "rmstime"),
        "clock_sigma": _duration(table, "unctime"),
        "time_rounding": time_rounding,
        "debiased": matches(table.text("debiased"), r"(?i)^(1|1\.0|t|true|y|yes)$"),
    }
    columns["technique"][columns["technique"] == "UNK"] = ""
    return {key: column for key, column in columns.items() if _has_values(column)}


def _has_values(column: np.ndarray) -> bool:
    filled = column > 0 if column.dtype.kind == "f" else column.astype(bool)
    return bool(filled.any())


def _brightness(table: Table) -> tuple[Float[np.ndarray, " n"], Shaped[np.ndarray, " n"]]:
    """Return the magnitude and the band, which may follow it in its cell. No row is rejected."""
    magnitude = _lenient_numbers(table, "mag")
    band = table.words("band")
    if "mag" in table and "band" not in table:
        pattern = r"^(?P<value>-?[\d.]+) ?(?P<band>[A-Za-z]{1,2})$"
        parts = pc.extract_regex(table.text("mag"), pattern)
        before_band = to_numbers(as_text(parts.field("value")))
        magnitude = np.where(np.isnan(magnitude), before_band, magnitude)
        band = table.names(as_text(parts.field("band")))
    return magnitude, band


def _duration(table: Table, key: str) -> Float[np.ndarray, " n"]:
    """Return a column of durations in days. They are in seconds unless the heading says."""
    values = table.numbers(key, required=False)
    if key not in table:
        return values
    table.reject(
        values < 0, f"{table.heading(key).text} is negative. Correct it, or leave it blank."
    )
    return values * DAYS_PER[time_unit(table, key) or "s"]


def _time_rounding(table: Table) -> Float[np.ndarray, " n"]:
    """Return the days that each time's last digit stands for, or NaN if it is not rounded."""
    text = as_text(table.cells("time"))
    digits = date_digits(text)
    has_clock = matches(text, ":")
    # A number loses its last zeros in many programs, so the finest of the column stands for all.
    digits = np.where(has_clock, digits, digits[table.good & ~has_clock].min(initial=1))
    stated = _lenient_numbers(table, "prectime") * 1e-6  # ADES counts millionths of a day
    return np.where(stated > 0, stated, np.where(digits < _COARSEST_CLOCK, digits, np.nan))


def _catalogs(table: Table) -> Shaped[np.ndarray, " n"]:
    """Return the MPC's code for each row's star catalogue, or ""."""
    names, which = np.unique(table.words("astcat"), return_inverse=True)
    codes = {name: catalog_code(name) for name in names.tolist()}
    unknown = [name for name, code in codes.items() if code is None]
    if unknown:
        table.log.note(
            f"the star catalogue {listed(unknown)} is not known, so its rows are not debiased."
        )
    return np.array([code or "" for code in codes.values()], "U1")[which]


def _radar_sites(table: Table, key: str) -> Shaped[np.ndarray, " n"]:
    return np.array([site_code(cell) for cell in table.words(key).tolist()], str)


def _radar(table: Table, jd: Float[np.ndarray, " n"]) -> tuple[Radar, list[int]]:
    """Return a row for each delay and each Doppler shift, and the table's row that gave it."""
    delay = table.numbers("delay", required=False)
    doppler = table.numbers("doppler", required=False)
    delay_sigma = table.numbers("rmsdelay", required=False) * 1e-6  # from microseconds
    doppler_sigma = table.numbers("rmsdoppler", required=False)
    frequency = table.numbers("frq", required=False) * 1e6  # from MHz
    transmitter = _radar_sites(table, "trx")
    receiver = _radar_sites(table, "rcv")
    table.reject(delay <= 0, "the delay is not positive. Correct it.")

    complete = (transmitter != "") & (receiver != "")
    complete &= ~np.isfinite(delay) | (delay_sigma > 0)
    complete &= ~np.isfinite(doppler) | ((doppler_sigma > 0) & (frequency > 0))
    if (table.good & ~complete).any():
        table.log.note(
            "a radar row is used only if it has its sigma, its two sites and a Doppler shift's "
            "frequency."
        )
    table.skip(~complete, "radar")

    surface = table.numbers("com", required=False) == 0  # "com" is the centre of mass
    values = np.stack([delay, doppler], axis=-1)
    sigmas = np.stack([delay_sigma, doppler_sigma], axis=-1)
    rows, kinds = np.nonzero(np.isfinite(values) & table.good[:, None])
    radar = Radar(
        name=np.full(len(rows), ""),
        jd_utc=jd[rows],
        doppler=kinds == 1,
        value=values[rows, kinds],
        sigma=sigmas[rows, kinds],
        frequency=frequency[rows],
        transmitter=transmitter[rows],
        receiver=receiver[rows],
        surface=surface[rows],
        line=table.line[rows],
    )
    return radar, rows.tolist()
