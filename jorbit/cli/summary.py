"""Records of the orbit file as readable text."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jorbit.cli.approaches import describe_approach
from jorbit.cli.terminal import say, say_table
from jorbit.constants import AU_KM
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
_PARAMETERS = {"mu": ("", "gravitational parameter"), "DT": ("days", "delay of the outgassing")}
_YEAR = 365.25


def _with_sigma(value: float, sigma: float | None) -> tuple[str, str]:
    """Return a value and its sigma, the value to the second digit of the sigma."""
    if sigma is None or not math.isfinite(sigma):
        return f"{value:.{9 if abs(value) > 1e6 else 4}g}", ""
    if sigma == 0:  # held, or fixed by a convention
        return f"{value:.12g}", ""
    if not 1e-4 < abs(value) < 1e9:
        digits = min(max(math.ceil(math.log10(abs(value) / sigma)) + 1, 2), 15) if value else 10
        return f"{value:.{digits}g}", f"± {sigma:.2g}"
    most = 14 - max(math.floor(math.log10(abs(value))), 0)
    return f"{value:.{min(max(1 - math.floor(math.log10(sigma)), 0), most)}f}", f"± {sigma:.2g}"


def _date(record: Record, jd: float) -> str:
    from jorbit.formats import format_date

    return f"{format_date(float(jd))[:19]} TDB" if record["dated"] and 1.8e6 < jd < 5e6 else ""


def _rms(record: Record, angles: bool) -> str:
    rms, unit = record["rms"], record["length_unit"]
    if record["state"] is None:
        return ""
    if angles:  # three observations are fitted exactly, and what is left is rounding
        return f"{round(rms, 6):.3g}″"
    if unit == "au":
        return f"{rms:.3g} au ({rms * AU_KM:{',.0f' if rms * AU_KM > 10 else '.2g'}} km)"
    return f"{rms:.3g} {unit or ''}".rstrip()


def _arc(record: Record) -> str:
    first, last = record["arc"]
    if not record["dated"]:
        return f"{first:.10g} to {last:.10g} {record['time_unit'] or ''}".rstrip()
    days = last - first
    size, unit = (
        (days / _YEAR, "years")
        if days > 2 * _YEAR
        else (days, "days")
        if days > 2
        else (24 * days, "hours")
    )
    return f"{day_of(first)} to {day_of(last)} ({size:.1f} {unit})"


def _element_rows(record: Record) -> list[tuple[str, ...]]:
    values, sigmas, rows = (
        dict(record["elements"]),
        dict(record["sigmas"] or {}),
        list[tuple[str, ...]](),
    )
    clock, on_a_line = record["time_unit"] or "", record["kind"].startswith("rectilinear")
    units = dict.fromkeys("aq", record["length_unit"] or "") | {
        "tp": "" if record["dated"] else clock,
        "period": clock,
    }
    if on_a_line and values["tp"] < record["epoch"] and math.isfinite(values["period"]):
        values["tp"] += values["period"] / (86_400 if record["dated"] and clock == "s" else 1)
        sigmas.pop("tp", None)
    if clock == "day":
        scale, units["period"] = (_YEAR, "years") if values["period"] > 2 * _YEAR else (1, "days")
        values["period"], sigmas["period"] = (
            values["period"] / scale,
            sigmas.get("period", math.nan) / scale,
        )
    if record["kind"] == "parabola":
        values["e"], sigmas["e"] = 1, 0
    for key, (symbol, meaning) in _ELEMENTS.items():
        if math.isfinite(values[key]) and (key in _ON_A_LINE or not on_a_line):
            if key == "tp":
                parts = (
                    "when it is at the centre" if on_a_line else meaning,
                    _date(record, values[key]),
                )
                meaning = ", ".join(filter(None, parts))
            unit = "deg" if key.endswith("deg") else units.get(key, "")
            rows.append((symbol, *_with_sigma(values[key], sigmas.get(key)), unit, meaning))
    return rows


def _say_one(record: Record, angles: bool) -> None:
    status = Status[record["status"].upper()]
    say(f"{record['name']}: {record['status'].replace('_', ' ')}")
    if status != Status.CONVERGED:
        say(f"  {status.message}")
    if record["state"] is None or status == Status.EARTH_SATELLITE:
        return
    frame = "" if record["frame"] == "input" else f", {record['frame']} J2000"
    centre = "" if record["origin"] == "input" else f", centre {record['origin']}"
    date = _date(record, record["epoch"])
    say(f"  {record['kind'].replace('_', ' ')}; {record['dynamics']}{frame}{centre}")
    say(f"  epoch {record['epoch']:.6f}{f' ({date})' if date else ''}; arc {_arc(record)}")
    say(
        f"  rms {_rms(record, angles)}; {record['used']} observations used, {record['rejected']} rejected"
    )
    if radar := record.get("radar"):
        say(
            f"  radar: {radar['used']} used, {radar['rejected']} rejected; rms {radar['rms_sigmas']:.2f} sigmas"
        )
    verdicts = (("converged", "converged"), ("good", "good fit"), ("determined", "determined"))
    say("  " + "; ".join(f"{label}: {'yes' if record[key] else 'no'}" for key, label in verdicts))
    say()
    rows = _element_rows(record)
    for key, fitted in record.get("parameters", {}).items():
        labels = _PARAMETERS.get(key, ("au/day²", "non-gravitational acceleration"))
        rows.append((key, *_with_sigma(float(fitted["value"]), fitted["sigma"]), *labels))
    if "earth_moid" in record:
        rows.append(
            (
                "MOID",
                f"{record['earth_moid']:.4g}",
                "",
                "au",
                "least distance from the Earth's orbit",
            )
        )
    if "H" in record:
        rows.append(("H", f"{record['H']:.1f}", "", "mag", "absolute magnitude"))
    say_table(rows, "<><<<")
    if "cloud" in record:
        say(
            f"  Many orbits fit as well. The orbit file holds a cloud of {len(record['cloud'])}; see --cloud."
        )


def say_records(records: Sequence[Record], *, angles: bool) -> None:
    """Print a table of elements for each record, or for many records one line each. `angles` is for astrometry."""
    from jorbit.fitting.output import FEW

    if len(records) <= FEW:
        for index, record in enumerate(records):
            if index:
                say()
            _say_one(record, angles)
        return
    rows: list[Sequence[str]] = [("name", "status", "q", "", "e", "", "i (deg)", "", "rms", "used")]
    for record in records:
        known = record["sigmas"] is not None
        pairs = (
            _with_sigma(record["elements"][key], record["sigmas"][key]) if known else ("", "")
            for key in ("q", "e", "i_deg")
        )
        cells = [cell for pair in pairs for cell in pair]
        rows.append(
            (record["name"], record["status"], *cells, _rms(record, angles), str(record["used"]))
        )
    say_table(rows, "<<><><><>>")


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


def tell_impacts(records: Sequence[Record], tell: Callable[[str], None]) -> None:
    """Tell each impact that the records hold."""
    for record in records:
        for approach in record.get("approaches", ()):
            tell(describe_approach(record["name"], approach))
