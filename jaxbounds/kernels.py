"""Traced kernels, kept on disk.

JAX's own cache skips compiling, but finds its entry by tracing the program again, which takes
longer than importing JAX does. An exported kernel skips that too. Results are never cached.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxbounds import sources
from jaxbounds.result import Interval
from jaxbounds.writing import replacing


@dataclass
class _Cache:
    """The folder in which kernels are kept, if any, and those that this process has loaded."""

    folder: Path | None = None
    loaded: dict[Path, Callable[..., Any]] = field(default_factory=dict)


_CACHE = _Cache()


def keep_in(folder: Path | None) -> Path | None:
    """Keep kernels in the folder from now on, or none for None. Returns the folder until now."""
    _CACHE.folder, before = folder, _CACHE.folder
    return before


@contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """`keep_in`, for as long as the context lasts."""
    before = keep_in(folder)
    try:
        yield
    finally:
        keep_in(before)


def _name(*facts: Any) -> str:
    """A file name that changes with the facts, with JAX, and with any edit to the package."""
    text = repr((facts, jax.__version__, jax.default_backend()))
    return hashlib.sha256((text + sources.DIGEST).encode()).hexdigest()


def _stored(path: Path) -> bytes | None:
    """The kernel in a file, if the file matches the checksum that it starts with."""
    with suppress(OSError):
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() == data[:32]:
            return data[32:]
    return None


def call(jitted: Callable[[Any], Any], case: Any) -> tuple[Interval, Any, Any]:
    """`solve.kernel` on a concrete case, by its copy on disk if kernels are kept."""
    if _CACHE.folder is None:
        return jitted(case)
    leaves, structure = jax.tree.flatten(case)
    leaves = [np.asarray(leaf) for leaf in leaves]
    shapes = [(leaf.shape, leaf.dtype.str) for leaf in leaves]
    path = _CACHE.folder / "kernels" / _name(str(structure), shapes, vars(case.space.method))

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(jitted(jax.tree.unflatten(structure, leaves)))

    if path not in _CACHE.loaded:
        kernel = _stored(path)
        if kernel is None:
            kernel = bytes(jax.export.export(jax.jit(flat))(*leaves).serialize())
            if sources.unchanged():
                with suppress(OSError), replacing(path) as draft:
                    draft.write_bytes(hashlib.sha256(kernel).digest() + kernel)
        # jaxlib loads LAPACK when it first lowers a factorisation, and crashes on a kept kernel
        # that comes before that.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        _CACHE.loaded[path] = jax.jit(jax.export.deserialize(bytearray(kernel)).call)
    lower, upper, density, status = _CACHE.loaded[path](*leaves)
    return Interval(lower, upper), density, status
