"""The command line. Commands import the library when they run, so `--help` needs no JAX."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from jaxbounds import __version__
from jaxbounds.cli import bounds, design, figures, materials, sweep
from jaxbounds.terminal import say

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (bounds.bounds, sweep.sweep, design.design, figures.figures, materials.materials):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"jaxbounds {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Guaranteed bounds on the effective wave speed and modulus of 2D periodic composites.

    \b
    Examples:
      jaxbounds bounds --shape circles --fraction 0.5 --materials epoxy,steel
      jaxbounds bounds cell.toml --json
      jaxbounds sweep job.toml --out run.zarr

    Exit codes: 0 done; 1 no valid result, or a design that missed its goal; 2 a mistake in the
    input, or a file that cannot be read or written; 130 interrupted.
    """


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn a user's mistake into one message."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="jaxbounds")
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("JAXBOUNDS_TRACEBACK"):
            raise
        if isinstance(error, OSError) and error.filename:
            say(f"error: {error.filename}: {error.strerror}")
        else:
            say(f"error: {error}")
        sys.exit(2)
