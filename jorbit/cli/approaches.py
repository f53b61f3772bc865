"""`jorbit approaches`: close approaches to the planets and the Moon, and impacts."""

from pathlib import Path
from typing import Annotated

import typer

from jorbit.cli.options import Column, Object, OrbitsArgument, Start, Stop, Strict
from jorbit.cli.reading import load_orbits
from jorbit.cli.summary import Record, describe_approach
from jorbit.cli.terminal import note, print_json, progress_bar, say
from jorbit.cli.times import date_of_option
from jorbit.errors import InputError
from jorbit.records.orbits import Orbits

_DEFAULT_SPAN = 3652.5  # days: ten years


def _find_approaches(
    orbits: Orbits, first: float | None, last: float | None, within: float, source: Path
) -> list[Record]:
    """Return a record of each approach. An orbit that fails gets a note, unless all of them do."""
    from jorbit.dynamics.encounters import approaches_of
    from jorbit.sky.ephemerides import doubtful_fits

    doubtful = doubtful_fits(orbits)
    records = []
    failures = 0
    with progress_bar("Searching") as progress:
        for row, name in enumerate(map(str, orbits.name)):
            begin = float(first or orbits.epoch[row])
            end = float(last or begin + _DEFAULT_SPAN)
            try:
                events = approaches_of(orbits[row], begin, end, within)
            except InputError as error:
                failures += 1
                if failures == len(orbits):
                    raise InputError(f"{source}: {name}: {error}") from None
                note(f"{source}: {name}: {error}")
                continue
            for event in events:
                record = {"name": name} | event.record()
                if orbits.status is not None and doubtful[row]:
                    record["status"] = orbits.status[row]
                records.append(record)
            progress(row + 1, len(orbits))
    return records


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
    """List close approaches to the planets and the Moon, and impacts.

    By default the search covers ten years from the epoch.

    \b
    Example:
      jorbit approaches apophis.json --start 2029-01-01 --stop 2030-01-01
    """
    from jorbit.dynamics.geocentric import refuse_satellites
    from jorbit.sky.ephemerides import doubtful_fits

    first = date_of_option(start, "--start", "tdb") if start else None
    last = date_of_option(stop, "--stop", "tdb") if stop else None
    table = load_orbits(orbits, name, strict=strict, cloud=cloud, column=column)
    refuse_satellites(table, f"{orbits}: a search for close approaches")
    records = _find_approaches(table, first, last, within, orbits)
    if as_json:
        print_json(records)
        return
    for record in records:
        line = describe_approach(record["name"], record)
        if "status" in record:
            line += f" Its fit has the status {record['status']!r}."
        say(line)
    if not records:
        line = f"No approach within {within:g} au."
        if doubtful_fits(table).any():
            line += " That is for the orbits as given, and not every fit has determined one."
        say(line)
