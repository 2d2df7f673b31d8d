"""Decoded values on a grid, as they are shown and as they are stored."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

METERS = {"pm": 1e-12, "Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0}


@dataclass(frozen=True)
class Raster:
    """One plane of a file. An array with a third axis holds RGBA.

    Attributes:
        shown: The values as a viewer shows them, then any other names for those, such as 0 and 1
            for the black and white of a 1-bit picture.
        stored: The same for the numbers in the file, where a viewer shows others.
        aspect: A pixel's length along the second axis over that along the first.
        prefer_stored: Whether the stored values are the usual meaning of such a file.
        block: For a volume, its shape. The plane is then all its rows, one after the other.
        spacing: For a volume, the sides of a voxel in any unit, if the file gives them.
    """

    shown: tuple[np.ndarray, ...]
    stored: tuple[np.ndarray, ...] = ()
    aspect: float = 1.0
    prefer_stored: bool = False
    block: tuple[int, ...] = ()
    spacing: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """The usual reading."""
        return (self.stored if self.prefer_stored else self.shown)[0]

    @property
    def labels(self) -> np.ndarray | None:
        """A second set of names for the same pixels, if there is one."""
        others = (array for array in (*self.shown, *self.stored) if array is not self.values)
        return next(others, None)

    def each(self, change: Callable[[np.ndarray], np.ndarray]) -> "Raster":
        """With the same change to every reading."""
        shown, stored = (tuple(map(change, arrays)) for arrays in (self.shown, self.stored))
        return replace(self, shown=shown, stored=stored)

    def transposed(self) -> "Raster":
        """With its two axes swapped."""
        return replace(self.each(lambda a: a.swapaxes(0, 1)), aspect=1 / self.aspect)

    def as_seen(self) -> "Raster":
        """From rows that run down from the top, to `[x1, x2]`. Colour that is all grey is grey."""
        return self.each(lambda rows: grey_if_so(rows)[::-1]).transposed()


def grey_if_so(rows: np.ndarray) -> np.ndarray:
    """The grey levels of colour that has nothing else."""
    if rows.ndim == 2:
        return rows
    grey = np.all(rows[..., :1] == rows[..., 1:3]) and np.all(rows[..., 3] == white(rows.dtype))
    return rows[..., 0] if grey else rows


def white(dtype: np.dtype) -> float:
    """A full channel of colour."""
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


def aspect(first: float, second: float) -> float:
    """`second / first` for a pixel's sides, which files round, and may leave at 0."""
    ratio = second / first if first > 0 and second > 0 else 1.0
    return ratio if 1e-3 < abs(ratio - 1) < np.inf else 1.0


def unit_ratio(unit: str | None, base: str | None) -> float:
    """One unit of length, as a file names it, in another."""
    if unit == base:
        return 1.0
    micron = r"^(microns?|micromet\w+|(u|μ|\\u00B5)m)$"
    first, second = (METERS.get(re.sub(micron, "µm", str(name))) for name in (unit, base))
    if first is None or second is None:
        raise ValueError(f"its axes have the units {base!r} and {unit!r}, which cannot be compared")
    return first / second


def rgba(samples: np.ndarray) -> np.ndarray:
    """Grey or colour along the last axis, with or without alpha, as RGBA."""
    count = samples.shape[-1]
    colors = np.full((*samples.shape[:-1], 4), white(samples.dtype), samples.dtype)
    colors[..., :3] = samples[..., : 1 if count < 3 else 3]
    if count in (2, 4):
        colors[..., 3] = samples[..., -1]
    return colors


def grey(stored: np.ndarray, top: int | None = None, inverted: bool = False) -> Raster:
    """Grey levels from 0 to `top`, of which 0 is black, or white if `inverted`.

    Fewer than 256 levels are shown from 0 to 255. With no `top`, the type gives the range.
    """
    if stored.dtype.kind == "b" or top == 1:
        bits = (stored != 0).astype(np.uint8)
        if not inverted:
            return Raster((255 * bits, bits))
        return Raster((255 * (1 - bits), 1 - bits), (255 * bits, bits))
    shown = stored
    if inverted and stored.dtype.kind == "f":
        # Measurements have no white of their own, so a viewer spreads them over their range.
        shown = np.nanmin(stored) + (np.nanmax(stored) - stored)
        return Raster((shown,), (stored,), prefer_stored=True)
    if inverted:
        shown = ~stored if top is None else top - stored
    if top is not None and top < 255:
        shown = np.round(np.arange(256).clip(0, top) * (255 / top)).astype(np.uint8)[shown]
    return Raster((shown,), () if shown is stored else (stored,))


def calibrated(stored: np.ndarray, scale: float, offset: float) -> Raster:
    """Counts that the file's own tools show as `offset + scale * count`."""
    if (scale, offset) == (1, 0):
        return Raster((stored,))
    return Raster((offset + float(scale) * stored,), (stored,), prefer_stored=True)
