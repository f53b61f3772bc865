"""Fits and close approaches as text for a person, from their records in the orbit file."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jorbit.cli.terminal import say, say_table
from jorbit.constants import AU_KM, DAY_S
from jorbit.records.columns import day_of
from jorbit.status import Status

Record = dict[str, Any]

_ELEMENTS = {
    "a": ("a", "semi-major axis"),
    "q": ("q", "periapsis distance"),
    "e": ("e", "eccentricity"),
    "i_deg": ("i", "inclination"),
    "node_deg": ("node", "longitude of the ascending node"),
    "peri_deg": ("peri", "argument of periapsis"),
    "mean_anomaly_deg": ("M", "mean anomaly"),
    "tp": ("tp", "time of periapsis"),
    "period": ("P", "period"),
}
_ON_A_LINE = ("a", "mean_anomaly_deg", "tp", "period")  # the elements that a body with no plane has
_PARAMETERS = {
    "mu": ("", "gravitational parameter"),
    "DT": ("days", "delay of the outgassing"),
    "drag": ("m²/kg", "Cd·A/m"),
    "radiation": ("m²/kg", "Cr·A/m"),
}
_YEAR = 365.25  # days
# The Julian dates that are also shown on the calendar: roughly the years 200 to 9000.
_FIRST_CALENDAR_JD = 1.8e6
_LAST_CALENDAR_JD = 5e6
_MOST_DIGITS = 15  # that a float holds
# Values between these are written without an exponent.
_LEAST_FIXED = 1e-4
_MOST_FIXED = 1e9


class _Row(NamedTuple):
    """A line of the table of one orbit."""

    symbol: str
    value: str
    sigma: str
    unit: str
    meaning: str


def _with_sigma(value: float, sigma: float | None) -> tuple[str, str]:
    """Return a value and its sigma, the value to the second digit of the sigma."""
    if sigma is None or not math.isfinite(sigma):
        digits = 9 if abs(value) > 1e6 else 4  # a Julian date needs more
        return f"{value:.{digits}g}", ""
    if sigma == 0:  # held, or fixed by a convention
        return f"{value:.12g}", ""
    if value == 0:
        form = "g"
    elif _LEAST_FIXED < abs(value) < _MOST_FIXED:
        whole_digits = max(math.floor(math.log10(abs(value))), 0) + 1
        decimals = max(1 - math.floor(math.log10(sigma)), 0)
        form = f".{min(decimals, _MOST_DIGITS - whole_digits)}f"
    else:
        digits = max(math.ceil(math.log10(abs(value) / sigma)) + 1, 2)
        form = f".{min(digits, _MOST_DIGITS)}g"
    return format(value, form), f"± {sigma:.2g}"


def _tdb_text(jd: float) -> str:
    """Return a TDB Julian date on the calendar, to the second."""
    from jorbit.formats import format_date

    return f"{format_date(float(jd))[:19]} TDB"


def _calendar_date(record: Record, jd: float) -> str:
    """Return a time of this record on the calendar, or "" if it has no place there."""
    on_calendar = record["dated"] and _FIRST_CALENDAR_JD < jd < _LAST_CALENDAR_JD
    return _tdb_text(jd) if on_calendar else ""


def _rms(record: Record, angles: bool) -> str:
    """Return the rms of the residuals with its unit, or "" if there is no orbit."""
    if record["state"] is None:
        return ""
    rms = record["rms"]
    if record["dynamics"] == "earth" and not angles and rms < 1:
        return f"{1000 * rms:.3g} m"
    if angles:  # three observations are fitted exactly, and what is left is rounding
        return f"{round(rms, 6):.3g}″"
    if record["length_unit"] == "au":
        km = rms * AU_KM
        form = ",.0f" if km > 10 else ".2g"
        return f"{rms:.3g} au ({km:{form}} km)"
    return f"{rms:.3g} {record['length_unit'] or ''}".rstrip()


def _arc(record: Record) -> str:
    """Return the first and last times of the observations, and for dates the time between."""
    first, last = record["arc"]
    if not record["dated"]:
        return f"{first:.10g} to {last:.10g} {record['time_unit'] or ''}".rstrip()
    days = last - first
    if days > 2 * _YEAR:
        length = f"{days / _YEAR:.1f} years"
    elif days > 2:
        length = f"{days:.1f} days"
    else:
        length = f"{24 * days:.1f} hours"
    return f"{day_of(first)} to {day_of(last)} ({length})"


def _element_rows(record: Record) -> list[_Row]:
    """Return a row for each element that this kind of orbit has."""
    values = dict(record["elements"])
    sigmas = dict(record["sigmas"] or {})
    clock = record["time_unit"] or ""
    length = record["length_unit"] or ""
    units = {"a": length, "q": length, "tp": "" if record["dated"] else clock, "period": clock}
    rectilinear = record["kind"].startswith("rectilinear")
    if rectilinear and values["tp"] < record["epoch"] and math.isfinite(values["period"]):
        # Show the next fall to the centre, and not the last.
        in_seconds = record["dated"] and clock == "s"
        values["tp"] += values["period"] / (DAY_S if in_seconds else 1)
        sigmas.pop("tp", None)
    if clock == "day" and values["period"] > 2 * _YEAR:
        units["period"] = "years"
        values["period"] /= _YEAR
        sigmas["period"] = sigmas.get("period", math.nan) / _YEAR
    elif clock == "day":
        units["period"] = "days"
    elif record["dynamics"] == "earth":
        units["period"] = "min"
        values["period"] /= 60
        sigmas["period"] = sigmas.get("period", math.nan) / 60
    if record["kind"] == "parabola":
        values["e"] = 1
        sigmas["e"] = 0

    rows = []
    for key, (symbol, meaning) in _ELEMENTS.items():
        if not math.isfinite(values[key]) or (rectilinear and key not in _ON_A_LINE):
            continue
        if key == "tp":
            event = "when it is at the centre" if rectilinear else meaning
            date = _calendar_date(record, values[key])
            meaning = f"{event}, {date}" if date else event
        value, sigma = _with_sigma(values[key], sigmas.get(key))
        unit = "deg" if key.endswith("deg") else units.get(key, "")
        rows.append(_Row(symbol, value, sigma, unit, meaning))
    return rows


def _heights(record: Record) -> dict[str, float]:
    """Return the heights of a satellite's osculating perigee and apogee, in km."""
    from jorbit.dynamics.geospace.atmosphere import EQUATORIAL_RADIUS

    q = record["elements"]["q"]
    e = record["elements"]["e"]
    apogee = q * (1 + e) / (1 - e) if e < 1 else math.nan
    return {"perigee": q - EQUATORIAL_RADIUS, "apogee": apogee - EQUATORIAL_RADIUS}


def _other_rows(record: Record) -> list[_Row]:
    """Return rows for a satellite's heights, the forces' fitted parameters, the MOID and H."""
    rows = []
    if record["dynamics"] == "earth":
        for name, height in _heights(record).items():
            if math.isfinite(height):
                rows.append(
                    _Row(name, f"{height:.1f}", "", "km", "height over the equator's radius")
                )
    for key, fitted in record.get("parameters", {}).items():
        value, sigma = _with_sigma(float(fitted["value"]), fitted["sigma"])
        unit, meaning = _PARAMETERS.get(key, ("au/day²", "non-gravitational acceleration"))
        if not fitted.get("determined", True):
            meaning += ", not determined by the data, and so held"
        rows.append(_Row(key, value, sigma, unit, meaning))
    if "earth_moid" in record:
        moid = f"{record['earth_moid']:.4g}"
        rows.append(_Row("MOID", moid, "", "au", "least distance from the Earth's orbit"))
    if "H" in record:
        rows.append(_Row("H", f"{record['H']:.1f}", "", "mag", "absolute magnitude"))
    return rows


def _say_circumstances(record: Record, angles: bool) -> None:
    """Print the kind of orbit, its frame and epoch, and how well it fits."""
    frame = "" if record["frame"] == "input" else f", {record['frame']} J2000"
    centre = "" if record["origin"] == "input" else f", centre {record['origin']}"
    forces = f"{record['dynamics']}{frame}{centre}"
    if record["dynamics"] == "earth":
        forces = f"about the Earth, in the GCRF; gravity field to degree {record['degree']}"
    say(f"  {record['kind'].replace('_', ' ')}; {forces}")
    epoch = f"{record['epoch']:.6f}"
    date = _calendar_date(record, record["epoch"])
    if date:
        epoch += f" ({date})"
    say(f"  epoch {epoch}; arc {_arc(record)}")
    counts = f"{record['used']} observations used, {record['rejected']} rejected"
    say(f"  rms {_rms(record, angles)}; {counts}")
    radar = record.get("radar")
    if radar:
        counts = f"{radar['used']} used, {radar['rejected']} rejected"
        say(f"  radar: {counts}; rms {radar['rms_sigmas']:.2f} sigmas")
    labels = {"converged": "converged", "good": "good fit", "determined": "determined"}
    verdicts = [f"{label}: {'yes' if record[key] else 'no'}" for key, label in labels.items()]
    say("  " + "; ".join(verdicts))


def _say_in_full(record: Record, angles: bool) -> None:
    """Print one fit's status, and if it has an orbit, its circumstances and elements."""
    status = Status[record["status"].upper()]
    say(f"{record['name']}: {record['status'].replace('_', ' ')}")
    if status != Status.CONVERGED:
        say(f"  {status.message}")
    if record["state"] is None or status == Status.EARTH_SATELLITE:
        return
    _say_circumstances(record, angles)
    say()
    say_table(_element_rows(record) + _other_rows(record), "<><<<")
    if "cloud" in record:
        say(
            "  Many orbits fit as well. "
            f"The orbit file holds a cloud of {len(record['cloud'])}; see --cloud."
        )


def _one_line(record: Record, angles: bool) -> list[str]:
    """Return a fit's cells in the table of many."""
    cells = [record["name"], record["status"]]
    for key in ("q", "e", "i_deg"):
        if record["sigmas"] is None:
            cells += ["", ""]
        else:
            cells += _with_sigma(record["elements"][key], record["sigmas"][key])
    return [*cells, _rms(record, angles), str(record["used"])]


def _satellite_line(record: Record, free: Sequence[str], angles: bool) -> list[str]:
    """Return a satellite's cells in the table of many. `free` are the parameters to show."""
    figures = [""] * (4 + len(free))
    if record["sigmas"] is not None:
        figures = [f"{height:.1f}" for height in _heights(record).values()]
        figures += [f"{record['elements']['e']:.6f}", f"{record['elements']['i_deg']:.4f}"]
        for name in free:
            fitted = record["parameters"][name]
            figures.append(f"{fitted['value']:.5f}" if fitted.get("determined", True) else "held")
    return [record["name"], record["status"], *figures, _rms(record, angles), str(record["used"])]


def _say_satellites(records: Sequence[Record], angles: bool) -> None:
    free = list(records[0].get("parameters", ()))
    headings = ["name", "status", "perigee", "apogee", "e", "i (deg)", *free, "rms", "used"]
    lines = [_satellite_line(record, free, angles) for record in records]
    say_table([headings, *lines], "<<".ljust(len(headings), ">"))
    strengths = f"; {' and '.join(free)} in m²/kg" if free else ""
    say(f"Heights are in km over the equator's radius{strengths}.")


def say_records(records: Sequence[Record], *, angles: bool) -> None:
    """Print a table of elements for each record, or for many records one line each.

    `angles` says that the residuals are in arcseconds, as for astrometry.
    """
    from jorbit.fitting.output import FEW

    if len(records) > FEW and records[0]["dynamics"] == "earth":
        _say_satellites(records, angles)
        return
    if len(records) > FEW:
        headings = ["name", "status", "q", "", "e", "", "i (deg)", "", "rms", "used"]
        say_table([headings, *(_one_line(record, angles) for record in records)], "<<><><><>>")
        return
    for index, record in enumerate(records):
        if index:
            say()
        _say_in_full(record, angles)


def say_counts(counts: Mapping[str, int]) -> None:
    """Print how many objects ended with each status, and what that means."""
    total = sum(counts.values())
    say(f"{total:,} objects")
    rows = []
    for status in Status:
        count = counts.get(status.name.lower(), 0)
        if count:
            meaning = "" if status == Status.CONVERGED else status.message
            rows.append((status.name.lower(), f"{count:,}", f"{count / total:.1%}", meaning))
    say_table(rows, "<>><")


def _rounded(value: float) -> str:
    """Return two significant figures, or a whole number where they would need an exponent."""
    return f"{value:.2g}" if value < 99.5 else f"{value:,.0f}"


def _measured(approach: Record, key: str, scale: float, form: str) -> str:
    """Return a quantity of an approach times `scale`, with its sigma if it has one."""
    value = format(approach[key] * scale, form)
    sigma = approach[f"sigma_{key}"] * scale
    return f"{value} ± {_rounded(sigma)}" if math.isfinite(sigma) else value


def describe_entry(entry: Record) -> str:
    """Return a sentence on the crossing of the atmosphere's edge."""
    from jorbit.formats import format_date

    north = entry["latitude_deg"]
    east = entry["longitude_deg"]
    latitude = f"{abs(north):.3f}° {'S' if north < 0 else 'N'}"
    longitude = f"{abs(east):.3f}° {'W' if east < 0 else 'E'}"
    text = (
        f"At {entry['altitude_km']:.0f} km: {format_date(entry['jd_utc'])[:21]} UTC, "
        f"{latitude}, {longitude}, {entry['speed_km_s']:.2f} km/s, "
        f"{entry['angle_deg']:.1f}° down, heading {entry['heading_deg']:.0f}°."
    )
    if math.isfinite(entry["sigma_major_km"]):
        axes = f"{_rounded(entry['sigma_major_km'])} × {_rounded(entry['sigma_minor_km'])} km"
        text += f" One sigma: {_rounded(entry['sigma_time_s'])} s, "
        text += f"and {axes} along {entry['major_azimuth_deg']:.0f}°."
    return text


def _describe_target_plane(approach: Record) -> str:
    """Return a sentence on the speed at infinity, and the place in the target plane."""
    plane = approach["target_plane"]
    text = f"At infinity: {approach['v_infinity'] * AU_KM / DAY_S:.3f} km/s, "
    text += f"ξ = {plane['xi'] * AU_KM:,.0f} km, ζ = {plane['zeta'] * AU_KM:,.0f} km"
    if not math.isfinite(plane["sigma_major"]):
        return f"{text}."
    major = _rounded(plane["sigma_major"] * AU_KM)
    minor = _rounded(plane["sigma_minor"] * AU_KM)
    return f"{text} (± {major} × {minor} km)."


def describe_approach(name: str, approach: Record) -> str:
    """Return a line on a close approach or an impact, from its record."""
    body = approach["body"].title()
    if body in ("Sun", "Earth", "Moon"):
        body = f"the {body}"
    when = _tdb_text(approach["jd_tdb"])
    if math.isfinite(approach["sigma_time"]):
        when += f" (± {_rounded(approach['sigma_time'] * DAY_S)} s)"
    speed = _measured(approach, "speed", AU_KM / DAY_S, ".3f")
    if approach["impact"]:
        text = f"IMPACT: {name} hits {body} on {when}, at {speed} km/s."
        return f"{text} {describe_entry(approach['entry'])}" if approach["entry"] else text
    distance = _measured(approach, "distance", AU_KM, ",.0f")
    text = f"{name} passes {distance} km from the centre of {body} on {when}, at {speed} km/s."
    return f"{text} {_describe_target_plane(approach)}" if approach["target_plane"] else text


def tell_impacts(records: Sequence[Record], tell: Callable[[str], None]) -> None:
    """Tell each impact that the records hold."""
    for record in records:
        for approach in record.get("approaches", ()):
            tell(describe_approach(record["name"], approach))
