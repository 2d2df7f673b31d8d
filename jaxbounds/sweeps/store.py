"""A sweep's Zarr store: created whole or not at all, then filled chunk by chunk."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr

from jaxbounds.status import Status
from jaxbounds.terminal import say

FORMAT = 1


def blank(name: str) -> Any:
    """What a point holds until it is solved."""
    return np.int8(Status.PENDING) if name == "status" else np.float64(np.nan)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the store for this run alone. The system drops the lock if the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        say(f"another run is writing {path}; waiting for it to end")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _create(path: Path, frame: xr.Dataset, names: list[str], chunks: dict[str, int]) -> None:
    draft = path.with_name(f".{path.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    listed = [name for name in frame.coords if name not in frame.dims]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        frame.to_zarr(draft, zarr_format=3, consolidated=False)
        group = zarr.open_group(draft, mode="r+")
        for name in names:
            group.create_array(
                name,
                shape=tuple(frame.sizes[dim] for dim in chunks),
                chunks=tuple(chunks.values()),
                dtype=blank(name).dtype,
                fill_value=blank(name),
                dimension_names=list(chunks),
                attributes={"coordinates": " ".join(map(str, listed))} if listed else {},
            )
        zarr.consolidate_metadata(draft)
    if path.exists():
        path.rmdir()
    os.replace(draft, path)


def _difference(stored: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    for key, value in wanted.items():
        if key != "cells" and stored.get(key) != value:
            return f"its {key} differ"
    old, new = stored["cells"], wanted["cells"]
    same = old["parts"] == new["parts"] and np.allclose(old["means"], new["means"], 0, 1e-11)
    return None if same else "its materials or geometry differ"


def attach(
    path: Path, frame: xr.Dataset, names: list[str], chunks: dict[str, int]
) -> dict[str, Any]:
    """The arrays of the store for this sweep, which is created if there is none.

    Args:
        path: The store.
        frame: The sweep's coordinates and attributes.
        names: Its variables.
        chunks: Their axes, and a chunk's length along each in a new store.
    """
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        _create(path, frame, names, chunks)
    try:
        attributes = dict(zarr.open_group(path, mode="r").attrs)
    except (ValueError, OSError):
        attributes = {}
    version = attributes.get("format_version")
    if version is None or "sweep" not in attributes:
        problem: str | None = "it is not a jaxbounds store"
    elif version != FORMAT:
        problem = f"it has format version {version}, which needs a newer jaxbounds"
    else:
        difference = _difference(*(json.loads(str(a["sweep"])) for a in (attributes, frame.attrs)))
        problem = difference and f"it holds a different sweep: {difference}"
    if problem:
        raise ValueError(
            f"cannot resume {path}: {problem}. It was left as it is; choose another path."
        )
    group = zarr.open_group(path, mode="r+")
    return {name: group[name] for name in names}
