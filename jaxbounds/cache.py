"""The folder of compiled code, which the command line and Python share."""

import os
import platform
import sys
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# Those that JAX's cache was pointed to from here, and not by the user.
_OWN_FOLDERS: set[str] = set()


def default_folder() -> Path | None:
    """The per-user folder for compiled code, unless it is switched off or cannot be written."""
    import platformdirs

    given = os.environ.get("JAXBOUNDS_CACHE")
    if given == "":
        return None
    folder = Path(given or platformdirs.user_cache_dir("jaxbounds"))
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else None


def quieten() -> None:
    """Silence the pages of harmless notes that XLA logs whenever it loads cached code.

    Errors still raise. The level 1 is JAX's own default, which a parent process hands down.
    """
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
        jax = sys.modules.get("jax")
        if jax is not None and (level := jax.config.jax_logging_level) in (None, "NOTSET"):
            # JAX has read the variable already. Its own loggers go back, and XLA's stay.
            jax.config.update("jax_logging_level", "CRITICAL")
            jax.config.update("jax_logging_level", level)


def _is_whole(data: bytes) -> bool:
    """Whether an entry unpacks. JAX packs with Zstandard where it has that, and else with zlib."""
    unpack = zlib.decompress
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        for name in ("zstandard", "compression.zstd"):
            with suppress(ImportError):
                unpack = import_module(name).decompress
    try:
        return bool(unpack(data))
    except Exception:  # Each library has an error of its own.
        return False


def _drop_damaged(folder: Path) -> None:
    """JAX would warn of a damaged entry at every run, and never replace it."""
    mark = folder / "checked"
    with suppress(OSError):
        since = mark.stat().st_mtime_ns if mark.exists() else 0
        for entry in folder.glob("*-cache"):
            if entry.stat().st_ctime_ns >= since and not _is_whole(entry.read_bytes()):
                entry.unlink()
        mark.touch()


def keep_compiled(folder: Path) -> None:
    """Point JAX's own cache into the folder, unless the user has given it another."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    given = jax.config.values["jax_compilation_cache_dir"]
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (given is None or given in _OWN_FOLDERS):
        # Machines that share a home folder may have different CPUs.
        entries = folder / f"xla-{platform.node()}"
        _drop_damaged(entries)
        _OWN_FOLDERS.add(str(entries))
        jax.config.update("jax_compilation_cache_dir", str(entries))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()


def use_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled kernels on disk for later runs, as the command line does.

    From here on, all that JAX compiles in this process is kept, your own jitted functions too.
    `bounds` and `enclose` on concrete cells also skip tracing. Results are never cached.
    If JAX already has a cache folder, by `jax.config` or its variable, its own entries stay there.

    Args:
        folder: By default that of the command line: `JAXBOUNDS_CACHE`, or the user's cache folder.

    Returns:
        The folder; or None if the default one is switched off or cannot be written.
    """
    quieten()
    from jaxbounds import kernels

    path = default_folder() if folder is None else Path(folder).expanduser().resolve()
    if path is not None:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        keep_compiled(path)
    kernels.keep_in(path)
    return path
