"""The command line: arguments, progress, tables and exit codes.

Nothing slow is imported until `main` has taken charge of Ctrl-C, and then only what the chosen command needs.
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

# Each command is the function of its name in this module of the package.
COMMANDS = {
    "fit": "fit",
    "propagate": "grids",
    "ephemeris": "grids",
    "search": "search",
    "approaches": "approaches",
    "risk": "risk",
    "inspect": "inspect",
    "demo": "demo",
}
# These make large arrays over and over. The others mostly compile, in threads that would queue for one heap.
_STREAMING = "propagate", "ephemeris", "search"
_KEPT_MB = 128  # more would show against --memory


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
        """Fit orbits to observations, and propagate them. Results go to standard output, notes to standard error."""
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
        app.command()(getattr(importlib.import_module(f"jorbit.cli.{COMMANDS[name]}"), name))
    return app


def __getattr__(name: str) -> "typer.Typer":
    if name != "app":
        raise AttributeError(f"module 'jorbit.cli' has no attribute {name!r}")
    return application()


class _NoPandas:
    """A finder that hides pandas. No command uses it, but pyarrow would spend a third of a second importing it."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The command line does without pandas.", name=name)


def _run(arguments: list[str]) -> None:
    from jorbit.cli.terminal import checked_stdout, note

    first = arguments[0] if arguments else ""
    try:
        if first in _STREAMING:
            from jorbit.runtime.memory import reuse_memory

            reuse_memory(_KEPT_MB)
        if first in COMMANDS and "--help" not in arguments:
            from jorbit.runtime.cache import use_cache

            use_cache(report=note)
        names = [first] if first in COMMANDS else [] if first == "--version" else list(COMMANDS)
        with checked_stdout():
            try:
                application(names)(arguments, prog_name="jorbit")
            except (
                SystemExit
            ) as ending:  # the parser ends every command so, before its output is checked
                if ending.code:
                    raise
    except (
        BrokenPipeError
    ):  # the reader, such as `head`, has all that it wants, and needs no message
        sys.exit(1)
    except (InputError, OSError, MemoryError) as error:
        note(f"error: {str(error) or 'there is not enough memory.'}")
        sys.exit(1)
    sys.exit(0)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, by default this process's. Bad input or a lost output ends it with the exit code 1."""
    if arguments is None:
        exit_on_interrupt()
        sys.meta_path.insert(0, _NoPandas())
    gc.set_threshold(
        100_000, 20, 100
    )  # importing and tracing make millions of objects, and little garbage
    try:
        _run(sys.argv[1:] if arguments is None else arguments)
    finally:
        gc.freeze()  # spares the exit a last collection, which takes half a second
