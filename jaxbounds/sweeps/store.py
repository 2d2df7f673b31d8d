"""A sweep's Zarr store: created whole or not at all, then filled chunk by chunk."""

import json
import os
import shutil
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from jaxbounds.status import Status
from jaxbounds.terminal import say
from jaxbounds.writing import flush, replacing

FORMAT = 2


def blank(name: str) -> Any:
    """The value of a variable at a point that is not yet solved."""
    return np.int8(Status.PENDING) if name == "status" else np.float64(np.nan)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the store for this run alone. The system drops the lock if the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.with_name(f".{path.name}.lock")
    lock = filelock.FileLock(file)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        say(f"another run is writing {path}, and holds the lock {file}; waiting for it to end")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def is_new(path: Path) -> bool:
    """Whether there is nothing yet at the path."""
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def require_distinct(names: Iterable[str]) -> None:
    """Each name becomes a folder, and macOS and Windows take some different names for one."""
    seen = {"zarr.json": "zarr.json"}
    for name in names:
        if "\\" in name:
            raise ValueError(
                f"the parameter {name} has a backslash, which Zarr takes for a path, so the store "
                "would lose its values. Rename it, or write the letter itself, such as ν for \\nu."
            )
        folder = unicodedata.normalize("NFD", name).casefold().rstrip(". ")
        if folder in seen:
            raise ValueError(
                f"{seen[folder]!r} and {name!r} would share one folder of the store on macOS and "
                "Windows. Rename a parameter."
            )
        seen[folder] = name


def create(path: Path, frame: xr.Dataset, names: list[str], chunks: dict[str, int]) -> None:
    """Make an empty store.

    Args:
        path: The store.
        frame: The sweep's coordinates and attributes.
        names: The sweep's variables.
        chunks: The variables' axes, and a chunk's length along each.
    """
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
                compressors=ZstdCodec(checksum=True),
                dimension_names=list(chunks),
                attributes={"coordinates": " ".join(map(str, listed))} if listed else {},
            )
        zarr.consolidate_metadata(draft)
    for file in draft.rglob("zarr.json"):
        flush(file)
    if path.exists():
        path.rmdir()
    os.replace(draft, path)


def refusal(path: Path, problem: str) -> ValueError:
    """The error for a store that is not this sweep's."""
    return ValueError(
        f"cannot resume {path}: {problem}. It was left as it is; choose another path."
    )


def attributes(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A store's attributes, and among them its description of the sweep."""
    try:
        attrs: dict[str, Any] = dict(zarr.open_group(path, mode="r").attrs)
        version, sweep = attrs["format_version"], attrs["sweep"]
    except (ValueError, OSError, KeyError):
        raise refusal(path, "it is not a jaxbounds store, or its zarr.json is damaged") from None
    if version not in range(1, FORMAT + 1):
        raise refusal(path, f"it has format version {version}, which needs a newer jaxbounds")
    return attrs, json.loads(sweep)


def arrays(path: Path, names: list[str]) -> dict[str, Any]:
    """A store's variables, open for writing."""
    group = zarr.open_group(path, mode="r+")
    return {name: group[name] for name in names}


def annotate(path: Path, changes: dict[str, Any]) -> None:
    """Change a store's attributes, whole or not at all."""
    if changes:
        metadata = json.loads((path / "zarr.json").read_text("utf-8"))
        metadata["attributes"] |= changes
        with replacing(path / "zarr.json") as draft:
            draft.write_text(json.dumps(metadata, indent=2), "utf-8")
