"""`jorbit approaches`."""

import json
import math
from typing import Annotated, Any

import typer

from jorbit.cli.options import Object, OrbitsArgument, Start, Stop, Strict
from jorbit.cli.reading import Column, load_orbits
from jorbit.cli.terminal import note, progress_bar, say
from jorbit.cli.times import read_date
from jorbit.constants import AU_KM, DAY_S
from jorbit.errors import InputError

_DEFAULT_SPAN = 3652.5  # days


def _figure(value: float, sigma: float, form: str) -> str:
    if not math.isfinite(sigma):
        return f"{value:{form}}"
    return f"{value:{form}} ± {_size(sigma)}"


def _size(value: float) -> str:
    return f"{value:.2g}" if value < 99.5 else f"{value:,.0f}"


def body_name(body: str) -> str:
    """Return a body's name as a sentence has it."""
    return f"the {body.title()}" if body in ("sun", "earth", "moon") else body.title()


def describe_entry(entry: dict[str, Any]) -> str:
    """Return a sentence on the crossing of the atmosphere's edge."""
    from jorbit.formats import format_date

    north, east = entry["latitude_deg"], entry["longitude_deg"]
    place = f"{abs(north):.3f}° {'NS'[north < 0]}, {abs(east):.3f}° {'EW'[east < 0]}"
    text = (
        f"At {entry['altitude_km']:.0f} km: {format_date(entry['jd_utc'])[:21]} UTC, {place}, "
        f"{entry['speed_km_s']:.2f} km/s, {entry['angle_deg']:.1f}° down, heading {entry['heading_deg']:.0f}°."
    )
    if math.isfinite(entry["sigma_major_km"]):
        axes = f"{_size(entry['sigma_major_km'])} × {_size(entry['sigma_minor_km'])} km"
        text += f" One sigma: {_size(entry['sigma_time_s'])} s, and {axes} along {entry['major_azimuth_deg']:.0f}°."
    return text


def describe_approach(name: str, approach: dict[str, Any]) -> str:
    """Return a line on a close approach or an impact, from its record."""
    from jorbit.formats import format_date

    def give(key: str, scale: float, form: str) -> str:
        return _figure(approach[key] * scale, approach[f"sigma_{key}"] * scale, form)

    body, timing = body_name(approach["body"]), approach["sigma_time"] * DAY_S
    when = f"{format_date(approach['jd_tdb'])[:19]} TDB" + (
        f" (± {_size(timing)} s)" if math.isfinite(timing) else ""
    )
    speed = f"at {give('speed', AU_KM / DAY_S, '.3f')} km/s"
    if approach["impact"]:
        entry = f" {describe_entry(approach['entry'])}" if approach["entry"] else ""
        return f"IMPACT: {name} hits {body} on {when}, {speed}.{entry}"
    text = f"{name} passes {give('distance', AU_KM, ',.0f')} km from the centre of {body} on {when}, {speed}."
    if plane := approach["target_plane"]:
        text += f" At infinity: {approach['v_infinity'] * AU_KM / DAY_S:.3f} km/s, "
        text += f"ξ = {plane['xi'] * AU_KM:,.0f} km, ζ = {plane['zeta'] * AU_KM:,.0f} km"
        axes = [_size(plane[key] * AU_KM) for key in ("sigma_major", "sigma_minor")]
        text += f" (± {' × '.join(axes)} km)." if math.isfinite(plane["sigma_major"]) else "."
    return text


def print_json(document: object) -> None:
    """Print strict JSON, in which what is not finite is null."""
    print(json.dumps(json.loads(json.dumps(document), parse_constant=lambda _: None), indent=1))


def approaches(
    orbits: OrbitsArgument,
    start: Start = None,
    stop: Stop = None,
    within: Annotated[
        float, typer.Option(metavar="AU", help="List the approaches closer than this.")
    ] = 0.05,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON list, in au and days.")
    ] = False,
    name: Object = None,
    cloud: Annotated[
        bool, typer.Option("--cloud", help="Follow each member of an undetermined orbit's cloud.")
    ] = False,
    strict: Strict = False,
    column: Column = None,
) -> None:
    """List close approaches to the planets and the Moon, and impacts; by default for ten years from the epoch.

    \b
    Example:
      jorbit approaches apophis.json --start 2029-01-01 --stop 2030-01-01
    """
    from jorbit.dynamics.encounters import approaches_of
    from jorbit.sky.ephemerides import doubtful_fits

    first, last = (
        text and read_date(text, option, "tdb")
        for text, option in ((start, "--start"), (stop, "--stop"))
    )
    table, found, failures = (
        load_orbits(orbits, name, strict=strict, cloud=cloud, column=column),
        [],
        0,
    )
    doubtful = doubtful_fits(table)
    with progress_bar("Searching") as progress:
        for row, label in enumerate(map(str, table.name)):
            begin = float(first or table.epoch[row])
            try:
                events = approaches_of(
                    table[row], begin, float(last or begin + _DEFAULT_SPAN), within
                )
            except InputError as error:
                if (failures := failures + 1) == len(table):
                    raise InputError(f"{orbits}: {label}: {error}") from None
                note(f"{orbits}: {label}: {error}")
                continue
            fit = (
                {"status": table.status[row]} if table.status is not None and doubtful[row] else {}
            )
            found += [{"name": label} | event.record() | fit for event in events]
            progress(row + 1, len(table))
    if as_json:
        print_json(found)
        return
    for event in found:
        doubt = f" Its fit has the status {event['status']!r}." if "status" in event else ""
        say(describe_approach(event["name"], event) + doubt)
    if not found:
        doubt = (
            " That is for the orbits as given, and not every fit has determined one."
            if doubtful.any()
            else ""
        )
        say(f"No approach within {within:g} au.{doubt}")
