"""The command line: arguments, progress, tables and exit codes."""

import gc
import importlib
import importlib.util
import os
import sys
from typing import Annotated

import jax
import typer

from jorbit import __version__
from jorbit.cli.terminal import note
from jorbit.errors import InputError
from jorbit.runtime.cache import use_cache

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in "fit", "propagate", "ephemeris", "search", "approaches", "risk", "inspect", "demo":
    module = f"jorbit.cli.{'grids' if command in ('propagate', 'ephemeris') else command}"
    if importlib.util.find_spec(module):
        app.command()(getattr(importlib.import_module(module), command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jorbit {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fit orbits to observations, and propagate them. Results go to standard output, notes to standard error."""
    jax.config.update("jax_enable_x64", True)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input ends it with a message and the exit code 1."""
    gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects, and little garbage
    try:
        use_cache(note)
        app(arguments, prog_name="jorbit")
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError, MemoryError) as error:
        note(f"error: {str(error) or 'there is not enough memory.'}")
        sys.exit(1)
    finally:
        gc.freeze()  # spares the exit a last collection, which takes half a second
