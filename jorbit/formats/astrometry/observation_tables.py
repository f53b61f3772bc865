"""Astrometry from a table, whether its headings are those of ADES or anyone's own."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jorbit.constants import ARCSEC, DAYS_PER
from jorbit.designations import Designations, object_names, readable
from jorbit.formats.astrometry.codes import catalog_code
from jorbit.formats.astrometry.observer_positions import site_code, table_sites
from jorbit.formats.astrometry.sightings import NAMELESS, Sightings
from jorbit.formats.table.cells import as_text, matches, missing, to_numbers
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
from jorbit.formats.table.reporting import listed, shown
from jorbit.formats.table.table import BLOCK_LINES, Table
from jorbit.formats.table.times import assume_whole_time, date_digits, has_time_of_day, julian_dates
from jorbit.records.observations import Observations, Radar

_UNUSED = {"rastar": "occultation", "obscenter": "offset"}
_DESIGNATIONS = ("permid", "provid", "artsat", "trksub")
# A date with fewer digits than this, in days, is a round number that somebody chose, and no rounded reading.
_COARSEST_CLOCK = 1.001e-3
_ON_THE_HOUR = r"[T ]\d\d?:00(:00([.,]0*)?)?\D*$"


def table_sightings(table: Table) -> Sightings:
    """Read the optical and the radar rows."""
    table.skip(matches(table.text("deprecated"), "^[Xx]$"), "deleted")
    undirected = missing(table.text("ra"))
    for key, kind in _UNUSED.items():
        table.skip(undirected & ~missing(table.text(key)), kind)
    echo = undirected & ~(missing(table.text("delay")) & missing(table.text("doppler")))
    if table.good.any():
        table.require("time" if echo[table.good].all() else "time ra dec", "name,time,ra,dec,stn")
    designations = _designations(table)
    jd = _times(table)
    sound = table.good.copy()
    table.good = sound & echo
    radar, rows = _radar(table, jd) if table.good.any() else (None, [])
    table.good = sound & ~echo
    optical = _optical(table, jd) if table.good.any() else None
    table.finish(grouped=True)
    return Sightings(
        optical,
        [*itertools.compress(designations, table.good)],
        radar,
        [designations[row] for row in rows],
    )


def _unpacked(permanent: str, provisional: str, satellite: str, own: str) -> Designations:
    return readable(permanent), readable(provisional) or satellite, own


def _shared(
    columns: list[np.ndarray], designate: Callable[..., Designations]
) -> list[Designations]:
    """Return the designations of each row. Rows that are alike share theirs, or a survey's would fill the memory."""
    once = functools.cache(designate)
    rows: list[Designations] = []
    for start in range(0, len(columns[0]), BLOCK_LINES):
        rows += map(once, *(column[start : start + BLOCK_LINES].tolist() for column in columns))
    return rows


def _designations(table: Table) -> list[Designations]:
    if not any(key in table for key in _DESIGNATIONS):
        names = row_names(table, grouped=True)
        if names is None:
            return [NAMELESS] * len(table)
        if "ssobjectid" in [heading.word for heading in table.headings["name"]]:
            table.skip(np.isin(names, ["", "0"]), "unlinked")
        rows = _shared([names], lambda label: ("", "", label))
    else:
        rows = _shared([table.words(key) for key in _DESIGNATIONS], _unpacked)
        if "name" in table:
            best = next(table.heading(key) for key in _DESIGNATIONS if key in table)
            compare_objects(
                table, best, pa.array(object_names(rows), pa.large_string()), table.heading("name")
            )
    nameless = np.array([not any(row) for row in rows], bool)
    table.reject(
        nameless, "the row names no object. Give it a name, a permID, a provID or a trkSub."
    )
    return rows


def _times(table: Table) -> Float[np.ndarray, " n"]:
    if "time" in table:
        # A day may stand beside the whole time.
        times = sighting_times(table.headings) or table.headings["time"]
        table.headings["time"] = sorted(
            times, key=lambda one: not has_time_of_day(table.columns[one.index][:200])
        )
    jd = julian_dates(table, "time", "utc").sum(axis=0)
    if "time" in table and not has_time_of_day(table.cells("time")):
        for other in table.headings["time"][1:]:
            if not table.is_read(other) and table.sample(other.index):
                table.log.fail(
                    f"{shown(table.heading('time').text)} has no time of day, and the form of {shown(other.text)} is "
                    f"unclear. Write it like 07:32:09, or give --column '{other.text}=hours' or '{other.text}=ignore'."
                )
    if (
        "time" in table and table.heading("time").word != "obstime"
    ):  # ADES has no other column for the time
        cells = as_text(table.cells("time"))
        if not has_time_of_day(cells) or matches(cells, _ON_THE_HOUR).all():
            assume_whole_time(table, "rest of the time")
    return jd


def _optical(table: Table, jd: Float[np.ndarray, " n"]) -> Observations:
    check_equinox(table)
    time_rounding = _time_rounding(table)  # first, since it needs much memory while it works
    table.assume("equinox", "the directions were taken as astrometric, in the ICRF")
    (ra, ra_digit), (dec, dec_digit) = directions(table, "ra"), directions(table, "dec")
    for heading in (table.heading("ra"), table.heading("dec")):
        if other := {*heading.labels} & {"ecliptic", "sun", "ssb", "moon"}:
            table.log.fail(
                f"{shown(heading.text)} is no direction seen by an observer: it names the {min(other)}."
            )
    if not (dec < 0).any():
        table.assume("sign", f"{shown(table.heading('dec').text)} was taken as north")
    table.reject((ra < 0) | (ra > 2 * np.pi), "ra is outside 0 to 360 degrees. Correct it.")
    table.reject(np.abs(dec) > np.pi / 2, "dec is outside -90 to 90 degrees. Correct it.")
    _doubt_degrees(table, ra)
    pa.default_memory_pool().release_unused()
    site, offset, geodetic = table_sites(table, jd)
    if (
        "earth" in table.heading("ra").labels
        and "equatorial" not in table.heading("ra").labels
        and (site[table.good] != "500").any()
    ):
        table.log.note(
            f"{shown(table.heading('ra').text)} was taken as seen from the site. If it is geocentric, the site is 500."
        )
    sigma = np.stack([_sigma(table, "rmsra"), _sigma(table, "rmsdec")], axis=-1)
    correlation = table.numbers("rmscorr", required=False)
    if "radeccov" in table and "rmscorr" not in table:
        with np.errstate(all="ignore"):
            correlation = table.numbers("radeccov", required=False) / np.degrees(sigma).prod(
                axis=-1
            )
    table.reject(
        np.abs(correlation) >= 1, "rmsCorr is not between -1 and 1. Correct it, or leave it blank."
    )
    # Records converted from sexagesimal state their original precision, which the decimals overstate.
    stated = [
        to_numbers(table.cells(key), table.decimal_comma) * ARCSEC for key in ("precra", "precdec")
    ]
    rounding = [
        np.where(stated[0] > 0, 15 * stated[0], ra_digit) * np.cos(dec),
        np.where(stated[1] > 0, stated[1], dec_digit),
    ]
    optional = {
        "catalog": _catalogs(table),
        "technique": np.strings.upper(table.words("mode")),
        "time_sigma": _duration(table, "rmstime"),
        "clock_sigma": _duration(table, "unctime"),
        "time_rounding": time_rounding,
        "debiased": matches(table.text("debiased"), r"(?i)^(1|1\.0|t|true|y|yes)$"),
    }
    optional["technique"][optional["technique"] == "UNK"] = ""
    columns = {
        "jd_utc": jd,
        "ra": ra % (2 * np.pi),
        "dec": dec,
        "site": site,
        "sigma": sigma,
        "correlation": correlation,
        "rounding": np.stack(rounding, axis=-1),
        "offset": offset,
        "geodetic": geodetic,
        **_brightness(table),
        "line": table.line,
    } | {
        key: one
        for key, one in optional.items()
        if (one > 0 if one.dtype.kind == "f" else one.astype(bool)).any()
    }
    good = slice(None) if table.good.all() else table.good
    return Observations(np.array(""), **{key: column[good] for key, column in columns.items()})  # type: ignore[arg-type]


def _brightness(table: Table) -> dict[str, np.ndarray]:
    """Return the magnitude and the band, which may follow it in its cell. No position is lost for their sake."""
    magnitude, band = to_numbers(table.cells("mag"), table.decimal_comma), table.words("band")
    if "mag" in table and "band" not in table:
        parts = pc.extract_regex(
            table.text("mag"), r"^(?P<value>-?[\d.]+) ?(?P<band>[A-Za-z]{1,2})$"
        )
        magnitude = np.where(np.isnan(magnitude), to_numbers(as_text(parts.field(0))), magnitude)
        band = table.names(as_text(parts.field(1)))
    return {"magnitude": magnitude, "band": band}


def _doubt_degrees(table: Table, ra: Float[np.ndarray, " n"]) -> None:
    """Say so if right ascensions with no unit could as well be hours or radians."""
    heading = table.heading("ra")
    standard = (
        table.dialect
        or table.heading("time").word == "obstime"
        or any(key in table for key in _DESIGNATIONS)
    )
    decimal = np.isfinite(to_numbers(table.cells("ra"), table.decimal_comma)) & table.good
    if not (standard or heading.units) and decimal.any() and (np.degrees(ra[decimal]) < 24).all():
        table.log.note(
            f"{shown(heading.text)} has no unit and stays below 24; it was taken as degrees. If it is not, give "
            f"--column '{heading.text}=ra_hours' or '{heading.text}=ra_rad'."
        )


def _sigma(table: Table, key: str) -> Float[np.ndarray, " n"]:
    source = key if key in table else "sigma"
    unit = (
        next((one for one in table.heading(source).units if one in RADIANS_PER), None)
        if source in table
        else None
    )
    if key in table and table.heading(key).word == key:
        unit = angle_unit(table, key) or "arcsec"  # as ADES defines it
    if unit is None:
        table.assume("uncertainty", "the error model's own sigmas apply")
        return np.full(len(table), np.nan)
    table.cells(source, f"in {unit}")
    sigma = table.numbers(source, required=False)
    table.reject(
        sigma <= 0, f"{table.heading(source).text} is not positive. Correct it, or leave it blank."
    )
    return sigma * (ARCSEC if unit == "arcsec" else RADIANS_PER[unit])


def _duration(table: Table, key: str) -> Float[np.ndarray, " n"]:
    values = table.numbers(key, required=False)
    if key in table:
        table.reject(
            values < 0, f"{table.heading(key).text} is negative. Correct it, or leave it blank."
        )
        values = values * DAYS_PER[time_unit(table, key) or "s"]
    return values


def _time_rounding(table: Table) -> Float[np.ndarray, " n"]:
    text = as_text(table.cells("time"))
    # A number loses its last zeros in many programs, so the finest of the column stands for all.
    digits, clocked = date_digits(text), matches(text, ":")
    digits = np.where(clocked, digits, digits[table.good & ~clocked].min(initial=1))
    stated = to_numbers(table.cells("prectime"), table.decimal_comma) * 1e-6
    return np.where(stated > 0, stated, np.where(digits < _COARSEST_CLOCK, digits, np.nan))


def _catalogs(table: Table) -> np.ndarray:
    names, which = np.unique(table.words("astcat"), return_inverse=True)
    codes = [catalog_code(name) for name in names.tolist()]
    if unknown := [name for name, code in zip(names.tolist(), codes, strict=True) if code is None]:
        table.log.note(
            f"the star catalogue {listed(unknown)} is not known, so its rows are not debiased."
        )
    return np.array([code or "" for code in codes], "U1")[which]


def _radar(table: Table, jd: Float[np.ndarray, " n"]) -> tuple[Radar, list[int]]:
    """Return a row for each delay and each Doppler shift, and the table's row that gave it."""
    values = np.stack([table.numbers(key, required=False) for key in ("delay", "doppler")], axis=-1)
    sigmas = np.stack(
        [table.numbers(key, required=False) for key in ("rmsdelay", "rmsdoppler")], axis=-1
    ) * [1e-6, 1]
    frequency, given = table.numbers("frq", required=False) * 1e6, np.isfinite(values)
    sites = [
        np.array([site_code(cell) for cell in table.words(key).tolist()], str)
        for key in ("trx", "rcv")
    ]
    table.reject(values[:, 0] <= 0, "the delay is not positive. Correct it.")
    whole = (
        (~given | (sigmas > 0)).all(axis=-1)
        & (~given[:, 1] | (frequency > 0))
        & (sites[0] != "")
        & (sites[1] != "")
    )
    if (table.good & ~whole).any():
        table.log.note(
            "a radar row is used only if it has its sigma, its two sites and a Doppler shift's frequency."
        )
    table.skip(~whole, "radar")
    surface = table.numbers("com", required=False) == 0
    rows, kinds = np.nonzero(given & table.good[:, None])
    radar = Radar(
        np.full(len(rows), ""),
        jd[rows],
        kinds == 1,
        values[rows, kinds],
        sigmas[rows, kinds],
        frequency[rows],
        sites[0][rows],
        sites[1][rows],
        surface[rows],
        table.line[rows],
    )
    return radar, rows.tolist()
