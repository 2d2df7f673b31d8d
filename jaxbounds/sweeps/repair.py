"""Find the chunks of a store that are still to do, among them those that a crash has damaged."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from jaxbounds.status import Status
from jaxbounds.sweeps.space import Region
from jaxbounds.terminal import say


def _read(array: Any, region: Any) -> np.ndarray | None:
    try:
        return array[region]
    except (MemoryError, PermissionError):
        raise
    except Exception:  # Each codec has an error of its own.
        return None


def _is_whole(arrays: dict[str, Any], region: Region, status: np.ndarray) -> bool:
    """Whether a chunk's files all read. A missing one reads as all NaN, unlike solved points."""
    valid = status <= Status.UNCONVERGED
    for name in arrays.keys() - {"status"}:
        values = _read(arrays[name], region)
        if values is None or (valid.any() and np.isnan(values[valid]).all()):
            return False
    return True


def _erase(path: Path, arrays: dict[str, Any], region: Region) -> None:
    """Delete a chunk's files, the status first. Zarr would read a torn one to write part of it."""
    place = tuple(s.start // n for s, n in zip(region, arrays["status"].chunks, strict=True))
    for name, array in reversed(arrays.items()):
        (path / name / array.metadata.encode_chunk_key(place)).unlink(missing_ok=True)


def scan_chunks(
    path: Path, arrays: dict[str, Any], chunks: Iterable[Region]
) -> tuple[np.ndarray, list[Region], list[Region]]:
    """The count of each status in the finished chunks, those chunks, and the chunks to do."""
    counts, done, todo, damaged = np.zeros(len(Status), int), [], [], 0
    for region in chunks:
        status = _read(arrays["status"], region)
        if status is not None and np.all((status >= 0) & (status <= Status.PENDING)):
            if np.any(status == Status.PENDING):
                todo.append(region)
                continue
            if _is_whole(arrays, region, status):
                counts += np.bincount(status.ravel(), minlength=len(Status))
                done.append(region)
                continue
        todo.append(region)
        damaged += 1
    if damaged:
        say(f"{path}: {damaged:,} of its chunks are damaged or incomplete, and are solved again")
    return counts, done, todo


def clear(path: Path, arrays: dict[str, Any], frame: xr.Dataset, todo: list[Region]) -> None:
    """Remove what is left of the chunks that are to do, and rewrite damaged coordinates."""
    for region in todo:
        _erase(path, arrays, region)
    for name in arrays if todo else ():
        for draft in (path / name).rglob("*.partial"):
            draft.unlink()
    group: Any = zarr.open_group(path, mode="r+")
    for name, wanted in ((str(name), axis.values) for name, axis in frame.coords.items()):
        old = _read(group[name], ...)
        if old is None or not np.all((old == wanted) | ((old != old) & (wanted != wanted))):
            for file in (path / name).glob("c/*"):
                file.unlink()
            group[name][...] = wanted
