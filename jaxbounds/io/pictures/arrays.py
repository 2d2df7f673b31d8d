"""NumPy's files, and what all files of arrays share."""

import math
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.block import rows_of
from jaxbounds.io.pictures.part import MAX_PIXELS, Part, require_decoded
from jaxbounds.io.pictures.raster import Raster, rgba
from jaxbounds.io.pictures.spacing import Side, is_size, of_unknown_order

Reader = Callable[[tuple[Any, ...]], Any]
Sides = Callable[[tuple[int, ...]], Sequence[Side]]


def real(array: Any) -> np.ndarray:
    """A copy of an array of real numbers, in this machine's byte order."""
    plane = np.array(array)
    if plane.dtype.kind not in "biuf":
        raise ValueError(f"the array holds {plane.dtype}, not real numbers")
    return plane.astype(plane.dtype.newbyteorder("="), copy=False)


def plane_of(
    shape: tuple[int, ...], read: Reader, part: Part, usual: int = 0, sides: Sides | None = None
) -> Raster:
    """The wanted plane of an array that is indexed `[x1, x2]`, or of a stack of such; or a block.

    Args:
        shape: The shape of the array.
        read: Gives the array at an index. It is called after the checks on size.
        part: What is wanted.
        usual: The axis of the pages, unless `part` names one.
        sides: Gives a voxel's side along each axis of a shape, which is without any of colour.
    """
    sides = sides or (lambda shape: [Side()] * len(shape))
    colors = len(shape) == 3 and shape[2] in (3, 4) and 1 not in shape
    if colors and part.axis is None and not part.volume:
        if part.values == "shown" and part.page is None:
            window = part.window(shape[:2])
            rows = rgba(real(read((*window, slice(None)))))
            return Raster((rows,), sides=tuple(sides(shape[:2]))).as_seen()
        doubt = (
            f"an array of shape {shape} may be a colour picture or a stack. For the picture, give "
            "--values shown (values= in Python). For a page of the stack, give --axis and --page."
        )
        if part.page is None:
            raise ValueError(doubt)
        if usual != 2:
            checks.warn(f"{doubt} It was taken as a stack along axis {usual}.")
    index = part.index(shape, usual, seen=False)
    kept = tuple(s for s, at in zip(sides(shape), index, strict=True) if isinstance(at, slice))
    raster = Raster((real(read(index)),), sides=kept)
    return rows_of(raster, kept) if part.volume else raster


def _not_whole(kind: str, error: Exception) -> ValueError:
    return ValueError(
        f"it is not a whole {kind} array of numbers, of at most {MAX_PIXELS:,} pixels a page "
        f"({error}). Pickled objects are never loaded."
    )


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def from_disk(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, index: tuple[Any, ...]
) -> np.ndarray:
    """A part of an array in C order. It is mapped by pieces, as a cap on memory counts a map."""
    first = index[0] if isinstance(index[0], slice) else slice(index[0], index[0] + 1)
    stride = math.prod(shape[1:]) * dtype.itemsize
    step, pieces = max(1, 2**26 // stride), []
    for start in range(first.start, first.stop, step):
        sides = min(step, first.stop - start), *shape[1:]
        mapped = np.memmap(path, dtype, "r", offset + start * stride, sides)
        pieces.append(np.array(mapped[:, *index[1:]]))
    return np.concatenate(pieces) if isinstance(index[0], slice) else pieces[0][0]


def read_npy(path: Path, part: Part) -> Raster:
    """A `.npy` file."""
    with open(path, "rb") as file:
        try:
            shape, fortran, dtype = _header(file)
            if dtype.hasobject:
                raise ValueError("it holds objects")
        except (ValueError, EOFError, OverflowError) as error:
            raise _not_whole(".npy", error) from None
        offset = file.tell()

    def read(index: tuple[Any, ...]) -> np.ndarray:
        if not dtype.itemsize or path.stat().st_size < offset + math.prod(shape) * dtype.itemsize:
            raise _not_whole(".npy", ValueError("it is cut short"))
        if fortran:
            return from_disk(path, offset, shape[::-1], dtype, index[::-1]).T
        return from_disk(path, offset, shape, dtype, index)

    return plane_of(shape, read, part)


def read_npz(path: Path, part: Part) -> Raster:
    """An array of a `.npz` archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            headers = {}
            for member in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)
            if {"format", "shape", "data"} <= headers.keys():
                raise ValueError("it is a sparse matrix of SciPy. Save its toarray() instead.")
            if headers and all(dtype.hasobject for *_, dtype in headers.values()):
                raise _not_whole(".npz", ValueError("it holds objects"))
            name = part.pick({k: h[0] for k, h in headers.items() if h[2].kind in "biufc"})
            shape, _, dtype = headers[name]

            def load(name: str) -> np.ndarray:
                with archive.open(f"{name}.npy") as file:
                    return np.lib.format.read_array(file, allow_pickle=False)

            def read(index: tuple[Any, ...]) -> np.ndarray:
                require_decoded(shape, dtype.itemsize)
                return load(name)[index]

            small = (k for k, h in headers.items() if math.prod(h[0]) <= 4 and h[2].kind in "iuf")
            sizes = {key: load(key) for key in small if is_size(key)}
            return plane_of(shape, read, part, 0, lambda x: of_unknown_order(sizes, len(x)))
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise _not_whole(".npz", error) from None
