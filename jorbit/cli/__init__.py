"""The command line: arguments, progress, tables and exit codes.

Nothing slow is imported until `main` has taken charge of Ctrl-C, and then only what the chosen
command needs.
"""

import gc
import importlib
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from jorbit import __version__
from jorbit.errors import InputError
from jorbit.runtime.interrupts import exit_on_interrupt

if TYPE_CHECKING:
    import typer

# Each command's name, and the module of this package that holds the function of that name.
COMMANDS = {
    "fit": "fit",
    "propagate": "grids",
    "ephemeris": "grids",
    "search": "search",
    "approaches": "approaches",
    "risk": "risk",
    "inspect": "inspect",
    "check-device": "check_device",
    "demo": "demo",
}
# These make large arrays over and over, and gain from reusing freed memory. The others mostly
# compile, in threads that would queue for one heap.
_STREAMING = "propagate", "ephemeris", "search"
_KEPT_MB = 128  # of freed memory; more would show against --memory
# Importing and tracing make millions of objects and little garbage, so collect it seldom.
_GC_THRESHOLDS = 100_000, 20, 100


def application(names: Sequence[str] = tuple(COMMANDS)) -> "typer.Typer":
    """Return the parser of these commands."""
    import typer

    def show_version(wanted: bool) -> None:
        if wanted:
            print(f"jorbit {__version__}")
            raise typer.Exit

    def start(
        version: Annotated[
            bool,
            typer.Option(
                "--version", callback=show_version, is_eager=True, help="Show the version."
            ),
        ] = False,
    ) -> None:
        """Fit orbits to observations, and propagate them.

        Results go to standard output, notes to standard error.
        """
        import jax

        jax.config.update("jax_enable_x64", True)

    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(start)
    for name in names:
        module = importlib.import_module(f"jorbit.cli.{COMMANDS[name]}")
        app.command()(getattr(module, name.replace("-", "_")))
    return app


def __getattr__(name: str) -> "typer.Typer":
    """Build `app`, the parser of every command, only when it is asked for."""
    if name != "app":
        raise AttributeError(f"module 'jorbit.cli' has no attribute {name!r}")
    return application()


def _commands_needed(first_argument: str) -> list[str]:
    """Return the commands to import. Help, and the error for an unknown command, list them all."""
    if first_argument in COMMANDS:
        return [first_argument]
    if first_argument == "--version":
        return []
    return list(COMMANDS)


def _run(arguments: list[str]) -> None:
    """Set the process up for the command that the arguments name, and run it."""
    from jorbit.cli.terminal import checked_stdout, note

    first = arguments[0] if arguments else ""
    if first in _STREAMING:
        from jorbit.runtime.memory import reuse_memory

        reuse_memory(_KEPT_MB)
    if first in COMMANDS and "--help" not in arguments:
        from jorbit.runtime.cache import use_cache

        use_cache(report=note)
    with checked_stdout():
        try:
            application(_commands_needed(first))(arguments, prog_name="jorbit")
        except SystemExit as ending:
            # The parser exits even on success, which would skip the check of the output.
            if ending.code:
                raise


def main(arguments: list[str] | None = None) -> None:
    """Run a command, by default this process's. Bad input or a lost output exits with code 1."""
    if arguments is None:
        exit_on_interrupt()
        arguments = sys.argv[1:]
    gc.set_threshold(*_GC_THRESHOLDS)
    from jorbit.cli.terminal import note

    try:
        _run(arguments)
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants, and needs no message.
        sys.exit(1)
    except (InputError, OSError, MemoryError) as error:
        note(f"error: {str(error) or 'there is not enough memory.'}")
        sys.exit(1)
    finally:
        gc.freeze()  # spares the exit a last collection, which takes half a second
    sys.exit(0)
