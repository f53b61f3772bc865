"""Records of the orbit file as readable text."""

import math
from collections.abc import Sequence
from typing import Any

from jorbit.cli.approaches import describe_approach
from jorbit.cli.terminal import say, say_table
from jorbit.constants import AU_KM
from jorbit.status import Status

_ELEMENTS = {
    "a": ("a", "semi-major axis"),
    "q": ("q", "periapsis distance"),
    "e": ("e", "eccentricity"),
    "i_deg": ("i", "inclination"),
    "node_deg": ("node", "longitude of the ascending node"),
    "peri_deg": ("peri", "argument of periapsis"),
    "tp": ("tp", "time of periapsis"),
}
_DETAILED = 5  # more objects than this get one line each


def _with_sigma(value: float, sigma: float | None) -> tuple[str, str]:
    """Return a value and its sigma, the value to the second digit of the sigma."""
    if sigma is None or not math.isfinite(sigma):
        return f"{value:.{9 if abs(value) > 1e6 else 4}g}", ""
    if sigma == 0 or not 1e-4 < abs(value) < 1e9:
        digits = min(max(math.ceil(math.log10(abs(value) / sigma)) + 1, 2), 15) if sigma and value else 10
        return f"{value:.{digits}g}", f"± {sigma:.2g}"
    most = 14 - max(math.floor(math.log10(abs(value))), 0)
    return f"{value:.{min(max(1 - math.floor(math.log10(sigma)), 0), most)}f}", f"± {sigma:.2g}"


def _dated(jd: float) -> str:
    from jorbit.formats import format_date

    return f"{format_date(jd)[:19]} TDB" if 1.8e6 < jd < 5e6 else ""


def _rms(record: dict[str, Any], unit: str) -> str:
    if record["state"] is None:
        return ""
    if unit == "au":
        return f"{record['rms']:.3g} au ({record['rms'] * AU_KM:{',.0f' if record['rms'] * AU_KM > 10 else '.2g'}} km)"
    # Three observations are fitted exactly, and what is left is rounding.
    return f"{round(record['rms'], 6) if unit == '″' else record['rms']:.3g}{unit}"


def _say_one(record: dict[str, Any], length: str, rms_unit: str) -> None:
    status, sigmas = Status[record["status"].upper()], record["sigmas"] or {}
    say(f"{record['name']}: {record['status'].replace('_', ' ')}")
    if status != Status.CONVERGED:
        say(f"  {status.message}")
    if record["state"] is None:
        return
    place = "" if record["frame"] == "input" else f", {record['frame']} J2000, centre {record['origin']}"
    date = _dated(float(record["epoch"]))
    say(f"  epoch {record['epoch']:.6f}{f' ({date})' if date else ''}, {record['dynamics']}{place}")
    say(f"  rms {_rms(record, rms_unit)}; {record['used']} observations used, {record['rejected']} rejected")
    verdicts = (("converged", "converged"), ("good", "good fit"), ("determined", "determined"))
    say("  " + "; ".join(f"{label}: {'yes' if record[key] else 'no'}" for key, label in verdicts))
    say()
    rows = []
    for key, (symbol, meaning) in _ELEMENTS.items():
        unit = length if key in "aq" else "deg" if key.endswith("deg") else ""
        if math.isfinite(value := record["elements"][key]):
            date = _dated(value) if key == "tp" else ""
            rows.append((symbol, *_with_sigma(value, sigmas.get(key)), unit, meaning + (f", {date}" if date else "")))
    for key, fitted in record.get("parameters", {}).items():
        unit, meaning = (
            ("", "gravitational parameter") if key == "mu" else ("au/day²", "non-gravitational acceleration")
        )
        rows.append((key, *_with_sigma(float(fitted["value"]), fitted["sigma"]), unit, meaning))
    if "H" in record:
        rows.append(("H", f"{record['H']:.1f}", "", "mag", "absolute magnitude"))
    say_table(rows, "<><<<")
    if "cloud" in record:
        say(f"  Many orbits fit as well. The orbit file holds a cloud of {len(record['cloud'])}; see --cloud.")


def say_records(records: Sequence[dict[str, Any]], length: str, rms_unit: str) -> None:
    """Print a table of elements for each record, or for many records one line each."""
    if len(records) <= _DETAILED:
        for index, record in enumerate(records):
            if index:
                say()
            _say_one(record, length, rms_unit)
    else:
        rows = [("name", "status", "q", "", "e", "", "i (deg)", "", "rms", "used")]
        for record in records:
            known = record["sigmas"] is not None
            pairs = (
                _with_sigma(record["elements"][key], record["sigmas"][key]) if known else ("", "")
                for key in ("q", "e", "i_deg")
            )
            cells = [cell for pair in pairs for cell in pair]
            rows.append((record["name"], record["status"], *cells, _rms(record, rms_unit), str(record["used"])))  # type: ignore[arg-type]
        say_table(rows, "<<><><><>>")
    for record in records:
        for approach in record.get("approaches", ()):
            say(describe_approach(record["name"], approach))
