"""Decode a picture or an array into values on a grid, after checking its size."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.io.grids import read_grid

MAX_PIXELS = 8192**2
GRIDS = (".csv", ".tsv", ".txt", ".dat")
PICTURES = ("PNG", "TIFF", "JPEG", "BMP", "GIF")


class Raster(NamedTuple):
    """Values indexed `[x1, x2]`, with RGBA on a third axis if the picture has colour.

    `labels` are a second set of names for the same pixels: palette indices, or bits.
    """

    values: np.ndarray
    labels: np.ndarray | None = None


def _as_seen(rows: np.ndarray) -> np.ndarray:
    return rows[::-1].swapaxes(0, 1)


def require_size(shape: tuple[int, ...]) -> None:
    """Refuse more pixels than can be solved."""
    if math.prod(shape) > MAX_PIXELS:
        size = " × ".join(map(str, shape))
        raise ValueError(f"{size} is larger than the limit of {MAX_PIXELS:,} pixels. Crop it.")


def _page(page: int | None, count: int) -> int:
    if page is None and count > 1:
        raise ValueError(
            f"it is a stack of {count} pages. Pick one with --page (page= in Python), "
            f"from 0 to {count - 1}."
        )
    if page is not None and not 0 <= page < count:
        raise ValueError(f"there is no page {page}; they run from 0 to {count - 1}")
    return page or 0


def _slice(array: Any, page: int | None, axis: int) -> np.ndarray:
    """A plane of a 2D array, or of a stack along `axis`."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the array holds {array.dtype}, not real numbers")
    if array.ndim == 3 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"the array has shape {array.shape}; it must be 2D, or a stack of such")
    index = _page(page, array.shape[axis] if array.ndim == 3 else 1)
    plane = np.moveaxis(array, axis, 0)[index] if array.ndim == 3 else array
    require_size(plane.shape)
    return np.array(plane)


def _npy(path: Path, page: int | None) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OverflowError) as error:
        raise ValueError(
            f"it is not a whole .npy array of numbers, of at most {MAX_PIXELS:,} pixels a page "
            f"({error}). Pickled objects are never loaded."
        ) from None
    return _slice(array, page, 0)


def _mat(path: Path, page: int | None, variable: str | None) -> np.ndarray:
    import scipy.io
    import scipy.sparse

    with open(path, "rb") as file:
        try:
            listed = scipy.io.whosmat(file)
        except NotImplementedError:
            raise ValueError(
                "MATLAB v7.3 files are not read. Save with save(..., '-v7')."
            ) from None
        except Exception as error:  # SciPy has no one type for a damaged file.
            raise ValueError(f"it is not a MATLAB file, or is damaged ({error})") from None
        shapes = {n: shape for n, shape, kind in listed if kind not in ("char", "cell", "struct")}
        grids = [name for name, shape in shapes.items() if min(shape[:2]) > 1] or list(shapes)
        if variable not in shapes and (variable is not None or len(grids) != 1):
            raise ValueError(
                f"pick one of its arrays with --variable (variable= in Python): {grids}"
            )
        name = variable or grids[0]
        require_size(shapes[name])
        try:
            array = scipy.io.loadmat(file, variable_names=[name])[name]
        except Exception as error:
            raise ValueError(f"the MATLAB file is damaged ({error})") from None
    return _slice(array.toarray() if scipy.sparse.issparse(array) else array, page, 2)


def _picture(path: Path, page: int | None) -> Raster:
    from PIL import Image, ImageOps, UnidentifiedImageError

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            image: Any = Image.open(file, formats=PICTURES)
            require_size(image.size)
            image.seek(_page(page, getattr(image, "n_frames", 1)))
            require_size(image.size)
            if image.mode.startswith("RGB") and any(";16" in str(tile[3]) for tile in image.tile):
                raise ValueError("16-bit colour would be cut to 8 bits. Save it as 16-bit grey.")
            image = ImageOps.exif_transpose(image)
        except Image.DecompressionBombError:
            raise ValueError(f"it is larger than the limit of {MAX_PIXELS:,} pixels") from None
        except UnidentifiedImageError:
            raise ValueError(
                f"it is not a picture that can be read ({', '.join(PICTURES)}; float TIFF in 32 "
                f"bits), nor named .npy, .mat or {', '.join(GRIDS)}"
            ) from None
        except (OSError, SyntaxError, EOFError) as error:
            raise ValueError(f"the picture is damaged or cut short ({error})") from None
    raw = _as_seen(np.asarray(image))
    if image.mode == "1":
        return Raster(np.where(raw, 255, 0).astype(np.uint8), np.where(raw, 1, 0).astype(np.uint8))
    if raw.ndim == 2 and image.mode != "P":
        return Raster(raw)
    colors = _as_seen(np.asarray(image.convert("RGBA")))
    grey = np.all(colors[..., :1] == colors[..., 1:3]) and np.all(colors[..., 3] == 255)
    return Raster(colors[..., 0] if grey else colors, raw if image.mode == "P" else None)


def read_raster(path: Path, page: int | None, variable: str | None) -> Raster:
    """Decode a file by its kind. Arrays keep their indices; pictures and text are as seen."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return Raster(_npy(path, page))
    if suffix == ".mat":
        return Raster(_mat(path, page, variable))
    if suffix in GRIDS:
        _page(page, 1)
        return Raster(_as_seen(read_grid(path, MAX_PIXELS)))
    return _picture(path, page)
