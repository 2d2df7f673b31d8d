"""What the commands share: JAX's settings, figures, checks on flags, and exit codes."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import typer

from jaxbounds import cache, terminal
from jaxbounds.writing import local_path


def start(every_core: bool = False) -> Path | None:
    """Turn on float64 and the compilation cache, and return the cache's folder.

    With `every_core`, each CPU core becomes a device, so that a sweep is sharded over them.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if every_core:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cache.quieten()
    import jax

    jax.config.update("jax_enable_x64", True)
    xla_flags = os.environ.get("XLA_FLAGS", "")
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in xla_flags
    if every_core and not chosen:
        with suppress(RuntimeError):  # JAX is already running, in a program that called main().
            jax.config.update("jax_num_cpu_devices", cores or 1)
    folder = cache.default_folder()
    if folder is not None:
        cache.keep_compiled(folder)
    return folder


def figure(*arguments: Any, **options: Any) -> Any:
    """A figure and its axes, as from `plt.subplots`, that need no screen."""
    from matplotlib.figure import Figure

    made = Figure(figsize=options.pop("figsize", None), layout="constrained", dpi=130)
    return made, made.subplots(*arguments, **options)


PHYSICS = "scalar (the default), 'plane strain', 'plane stress' or elastic."


def require_picture(path: Path | None) -> None:
    """Refuse a picture's name before the work is done, not after."""
    if path is not None and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--plot {path}: the name must end in .png, .pdf, .svg or .jpg")
    if path is not None:
        local_path(path).parent.mkdir(parents=True, exist_ok=True)


def refuse(what: str, **options: Any) -> None:
    """Raise if any of these options was given."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {what}")


def advise(result: Any) -> None:
    """Say what a status means, and exit with 1 if the bounds do not hold."""
    from jaxbounds.status import Status

    if result.status != Status.OK:
        terminal.say(Status(int(result.status)).advice)
    if not result.ok:
        raise typer.Exit(1)
