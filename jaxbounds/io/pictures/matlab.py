"""MATLAB workspaces."""

import math
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.arrays import plane_of
from jaxbounds.io.pictures.hdf5 import read_hdf5
from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.pictures.spacing import is_size, of_unknown_order

_SIZES = {"double": 8, "single": 4, "logical": 1, "sparse": 0} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def _arrays(file: IO[bytes]) -> dict[str, tuple[tuple[int, ...], int, IO[bytes]]]:
    """Each numeric array's shape, its bytes a number, and a file from which it loads."""
    from scipy.io import matlab

    listed: list[Any]
    try:
        listed = [(*entry, file) for entry in matlab.whosmat(file)]
    except TypeError:
        # SciPy cannot list an object, such as a string or a table. Its neighbours are sound.
        require_decoded((file.seek(0, 2),), 1)
        listed = []
        for _, piece in matlab.varmats_from_mat(file):
            with suppress(TypeError):
                listed += [(*entry, piece) for entry in matlab.whosmat(piece)]
    return {
        name: (shape, _SIZES[kind], source)
        for name, shape, kind, source in listed
        if kind in _SIZES and not name.startswith("__")
    }


def read_mat(path: Path, part: Part) -> Raster:
    """An array of a `.mat` file of any version."""
    import scipy.io
    import scipy.sparse

    with open(path, "rb") as file:
        start = file.read(128)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start[124:] == b"\0\2IM":
            return read_hdf5(path, part)
        try:
            arrays = _arrays(file)
        except Exception as error:  # SciPy has no one type for a damaged file.
            raise ValueError(f"it is not a MATLAB file, or is damaged ({error})") from None
        name = part.pick({name: entry[0] for name, entry in arrays.items()})
        shape, itemsize, _ = arrays[name]
        if part.variable is None and math.prod(shape) < 64 and path.stat().st_size > 1024:
            checks.warn(
                f"{path}: its only plain grid is {name!r}, of shape {shape}, which was taken. "
                "Arrays in structs and cells are not read. Give --variable if that is the one."
            )

        def load(name: str) -> Any:
            try:
                return scipy.io.loadmat(arrays[name][2], variable_names=[name])[name]
            except MemoryError:
                raise
            except Exception as error:
                raise ValueError(f"the MATLAB file is damaged ({error})") from None

        def read(index: tuple[Any, ...]) -> np.ndarray:
            require_decoded(shape, itemsize)
            array = load(name)
            return array.tocsc()[index].toarray() if scipy.sparse.issparse(array) else array[index]

        sizes = {k: load(k) for k in arrays if is_size(k) and math.prod(arrays[k][0]) <= 4}
        return plane_of(shape, read, part, 2, lambda x: of_unknown_order(sizes, len(x)))
