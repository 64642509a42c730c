"""The command line. Commands import their libraries when they run, so help is instant."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from pkgutil import iter_modules
from typing import Annotated

import typer

from softgauge.cli import commands
from softgauge_estimators.errors import InputError, OperationError

_OBJECTS_PER_COLLECTION = 200_000
"""With Python's own 700, the garbage collector takes a seventh of the start and finds nothing."""


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        print(f"softgauge {metadata.version('softgauge')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A soft sensor: estimates what cannot be measured online from what a PLC already reads."""


def build_app(only: str | None = None) -> typer.Typer:
    """If `only` names a command, the others are not loaded."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_options)
    names = [module.name for module in iter_modules(commands.__path__) if not module.name.startswith("_")]
    for name in [only] if only and only in names else names:
        app.command(name)(import_module(f"{commands.__name__}.{name}").command)
    return app


def main(arguments: list[str] | None = None) -> None:
    # The matrices are small: BLAS threads would only compete with the loop for an edge PC's cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # reports quote users' files, in any alphabet
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:  # the process is ours
        arguments = sys.argv[1:]
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)  # spares the collection of all that was imported
    try:
        build_app(arguments[0] if arguments else None)(arguments, prog_name="softgauge")
    except (InputError, OperationError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
