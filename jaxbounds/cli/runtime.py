"""The JAX settings that the command line chooses for itself."""

import os
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any


def _cache() -> Path | None:
    """The per-user folder for compiled code, unless it is switched off or cannot be written."""
    import platformdirs

    given = os.environ.get("JAXBOUNDS_CACHE")
    if given == "":
        return None
    folder = Path(given or platformdirs.user_cache_dir("jaxbounds"))
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else None


def start(every_core: bool = False) -> Path | None:
    """Turn on float64 and the compilation cache, and return the cache's folder.

    With `every_core`, each CPU core becomes a device, so that a sweep is sharded over them.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if every_core:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # XLA logs pages of harmless notes whenever it loads cached code. Errors still raise. The
    # level 1 is JAX's own default, which a parent process that uses JAX hands down.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    import jax

    jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if every_core and not chosen:
        with suppress(RuntimeError):  # JAX is already running, in a program that called main().
            jax.config.update("jax_num_cpu_devices", cores or 1)
    folder = _cache()
    if folder is not None and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Machines that share a home folder may have different CPUs.
        jax.config.update("jax_compilation_cache_dir", str(folder / f"xla-{platform.node()}"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def figure(*arguments: Any, **options: Any) -> Any:
    """A figure and its axes, as from `plt.subplots`, that need no screen."""
    from matplotlib.figure import Figure

    made = Figure(figsize=options.pop("figsize", None), layout="constrained", dpi=130)
    return made, made.subplots(*arguments, **options)


def require_picture(path: Path | None) -> None:
    """Refuse a picture's name before the work is done, not after."""
    if path is not None and path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
        raise ValueError(f"--plot {path}: the name must end in .png, .pdf, .svg or .jpg")
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
