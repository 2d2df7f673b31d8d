"""The command line. Commands import the library when they run, so `--help` needs no JAX."""

import os
import sys
import warnings
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from jaxbounds import __version__
from jaxbounds.cli import bounds, design, figures, materials, sweep
from jaxbounds.cli.interrupts import ending_on_interrupt
from jaxbounds.memory import is_exhausted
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
    """Guaranteed bounds on the effective wave speed and modulus of periodic composites and scans.

    \b
    Examples:
      jaxbounds bounds --shape circles --fraction 0.5 --materials epoxy,steel
      jaxbounds bounds cell.toml --json
      jaxbounds bounds --volume scan.tif --phase 0=1 --phase 255=void --mirror
      jaxbounds sweep job.toml --out run.zarr

    Exit codes: 0 done; 1 no valid result, or a design that missed its goal; 2 a mistake in the
    input, or a file that cannot be read or written; 130 interrupted.
    """


def _explain(error: Exception) -> str | None:
    """The message for a mistake in the input or a want of resources; None for a fault of ours."""
    if is_exhausted(error):
        detail = "".join(f" ({line})" for line in str(error).splitlines()[:1])
        return f"out of memory{detail}. Use a smaller cell, order or level, or --crop."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, ValueError | TypeError | OSError | ImportError) else None


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn a user's mistake into one message."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    said: set[str] = set()

    def show_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    try:
        # A program that passes its own arguments keeps its process.
        with (
            ending_on_interrupt() if arguments is None else nullcontext(),
            warnings.catch_warnings(),
        ):
            warnings.showwarning = show_once
            app(arguments, prog_name="jaxbounds")
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("JAXBOUNDS_TRACEBACK"):
            raise
        say(f"error: {message}")
        sys.exit(2)
