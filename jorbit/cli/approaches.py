"""`jorbit approaches`."""

import json
import math
from typing import Annotated, Any

import numpy as np
import typer

from jorbit.cli.options import Object, OrbitsArgument, Start, Stop, Strict
from jorbit.cli.reading import load_orbits
from jorbit.cli.summary import describe_approach
from jorbit.cli.terminal import note, progress_bar, say
from jorbit.cli.times import read_date
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits

_DEFAULT_SPAN = 3652.5  # days


def approaches_of(orbit: Orbits, start: float, stop: float, within: float) -> list[dict[str, Any]]:
    """Return the close approaches of a table's one row."""
    from jorbit.dynamics.encounters import close_approaches
    from jorbit.dynamics.tables import heliocentric_states

    known = orbit.covariance is not None and np.isfinite(orbit.covariance[0, 0, 0])
    found = close_approaches(
        heliocentric_states(orbit)[0],
        orbit.epoch[0],
        start,
        stop,
        covariance=np.nan_to_num(orbit.covariance[0]) if known else None,  # type: ignore[index]
        nongravitational=None if orbit.nongravitational is None else orbit.nongravitational[0],
        within=within,
        law="inverse-square" if orbit.law is None else str(orbit.law[0]),
    )
    return [approach._asdict() for approach in found]


def approaches(
    orbits: OrbitsArgument,
    start: Start = None,
    stop: Stop = None,
    within: Annotated[float, typer.Option(metavar="AU", help="List the approaches closer than this.")] = 0.05,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list, in au and days.")] = False,
    name: Object = None,
    cloud: Annotated[
        bool, typer.Option("--cloud", help="Follow each member of an undetermined orbit's cloud.")
    ] = False,
    strict: Strict = False,
) -> None:
    """List close approaches to the planets and the Moon, and impacts; by default for ten years from the epoch."""
    first, last = (text and read_date(text, option, "tdb") for text, option in ((start, "--start"), (stop, "--stop")))
    table, found, failures = load_orbits(orbits, name, strict=strict, cloud=cloud), [], 0
    with progress_bar("Searching") as progress:
        for row, label in enumerate(map(str, table.name)):
            begin = float(first or table.epoch[row])
            try:
                events = approaches_of(table[row], begin, float(last or begin + _DEFAULT_SPAN), within)
            except InputError as error:
                if (failures := failures + 1) == len(table):
                    raise InputError(f"{orbits}: {label}: {error}") from None
                note(f"{orbits}: {label}: {error}")
                continue
            found += [{"name": label} | event for event in events]
            progress(row + 1, len(table))
    if as_json:
        print(
            json.dumps(
                [{key: None if x != x or x == math.inf else x for key, x in event.items()} for event in found], indent=1
            )
        )
        return
    for event in found:
        say(describe_approach(event["name"], event))
    if not found:
        say(f"No approach within {within:g} au.")
