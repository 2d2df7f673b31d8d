"""Decoded values on a grid, as they are shown and as they are stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbounds.io.pictures.spacing import Side, in_common


@dataclass(frozen=True)
class Raster:
    """One plane of a file. An array with a third axis holds RGBA.

    Attributes:
        shown: The values as a viewer shows them, then any other names for those, such as 0 and 1
            for the black and white of a 1-bit picture.
        stored: The numbers in the file, and other names for those, where a viewer shows others.
        sides: What the file says of a pixel's length along each axis; three for a volume.
        prefer_stored: Whether the stored values are the usual meaning of such a file.
        block: For a volume, its shape. The plane is then all its rows, one after the other.
        depth: For a page of a stack, what the file says of the distance to the next.
    """

    shown: tuple[np.ndarray, ...]
    stored: tuple[np.ndarray, ...] = ()
    sides: tuple[Side, ...] = (Side(), Side())
    prefer_stored: bool = False
    block: tuple[int, ...] = ()
    depth: Side = Side()  # noqa: RUF009 (a named tuple is immutable)

    @property
    def values(self) -> np.ndarray:
        """The values in the usual reading of such a file: as shown, or as stored."""
        return (self.stored if self.prefer_stored else self.shown)[0]

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> "Raster":
        """The raster with one change made to every array, shown and stored."""
        shown, stored = (tuple(map(change, arrays)) for arrays in (self.shown, self.stored))
        return replace(self, shown=shown, stored=stored)

    def transposed(self) -> "Raster":
        """The raster with its two axes swapped."""
        return replace(self.map(lambda a: a.swapaxes(0, 1)), sides=self.sides[::-1])

    def as_seen(self) -> "Raster":
        """The raster indexed `[x1, x2]`, from rows that run down. All-grey colour becomes grey."""
        return self.map(lambda rows: grey_if_so(rows)[::-1]).transposed()


def stacked(pages: Sequence[Raster]) -> Raster:
    """Pages, or the same line of each, along a new first axis. The result has three sides."""
    if len({tuple((x.shape, x.dtype) for x in page.shown) for page in pages}) > 1:
        raise ValueError("its pages differ in their kind of pixel, so they make no volume")
    shown = tuple(map(np.stack, zip(*(page.shown for page in pages), strict=True)))
    stored = tuple(map(np.stack, zip(*(page.stored for page in pages), strict=False)))
    sides = zip(*((page.depth, *page.sides) for page in pages), strict=True)
    return replace(pages[0], shown=shown, stored=stored, sides=tuple(map(in_common, sides)))


def grey_if_so(rows: np.ndarray) -> np.ndarray:
    """The grey levels of colour that has nothing else."""
    if rows.ndim == 2:
        return rows
    grey = np.all(rows[..., :1] == rows[..., 1:3]) and np.all(rows[..., 3] == white(rows.dtype))
    return rows[..., 0] if grey else rows


def white(dtype: np.dtype) -> float:
    """The value of a full channel of colour in that type."""
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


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
