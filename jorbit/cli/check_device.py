"""`jorbit check-device`: a device's results and speed, beside the CPU's."""

from typing import Annotated

import typer

from jorbit.catalogs import device_check
from jorbit.cli.terminal import note, say, say_table

_HEADINGS = "job", "CPU (s)", "device (s)", "speed-up", "difference", "tolerance", "result"


def _row(comparison: device_check.Comparison) -> list[str]:
    return [
        comparison.job,
        f"{comparison.cpu_seconds:.3g}",
        f"{comparison.seconds:.3g}",
        f"{comparison.speedup:.2f}",
        f"{comparison.difference:.1e}",
        f"{comparison.tolerance:.0e}",
        "agrees" if comparison.agrees else "DIFFERS",
    ]


def check_device(
    device: Annotated[
        str | None, typer.Option(help="Such as gpu or gpu:1. By default, JAX's first device.")
    ] = None,
    orbits: Annotated[
        int, typer.Option(help="How many simulated orbits each job has.")
    ] = device_check.DEFAULT_ORBITS,
    job: Annotated[
        list[str] | None,
        typer.Option(help=f"Run only this job; repeatable. One of {', '.join(device_check.JOBS)}."),
    ] = None,
) -> None:
    """Check a GPU's results against the CPU's, and show how much faster it is.

    The exit code is 1 if any result differs. Compiling the jobs takes a few minutes.

    Example: jorbit check-device --device gpu:1
    """
    chosen = device_check.find_device(device)
    if chosen == device_check.find_device("cpu"):
        note("The device is the CPU itself. An NVIDIA GPU needs the `cuda` or `cuda12` extra.")
    comparisons = device_check.check_device(
        chosen, orbits=orbits, jobs=job or tuple(device_check.JOBS)
    )
    say(f"{chosen} ({chosen.device_kind}) beside the CPU, on {orbits:,} simulated orbits")
    say_table([_HEADINGS, *map(_row, comparisons)], "<>>>>><")
    differing = [comparison.job for comparison in comparisons if not comparison.agrees]
    if differing:
        note(f"error: {chosen} disagrees with the CPU in: {', '.join(differing)}.")
        raise typer.Exit(1)
