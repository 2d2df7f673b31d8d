"""TIFF, with samples of any type, byte order and layout."""

import logging
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds.io.pictures.part import Part, require_decoded
from jaxbounds.io.pictures.pillow import oriented, read_picture
from jaxbounds.io.pictures.raster import (
    METERS,
    Raster,
    aspect,
    calibrated,
    grey,
    rgba,
    unit_ratio,
    white,
)

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE = range(4)
_PREMULTIPLIED, _ALPHA = 1, 2
_OLD_JPEG = 6


@contextmanager
def _reported() -> Iterator[None]:
    """Turn tifffile's many types of error into one, and keep its log off the terminal."""
    logger, quiet = logging.getLogger("tifffile"), logging.NullHandler()
    logger.addHandler(quiet)
    try:
        yield
    except (MemoryError, OSError):
        raise
    except Exception as error:
        if type(error) is ValueError:
            raise
        raise ValueError(f"the picture is damaged or cut short ({error})") from None
    finally:
        logger.removeHandler(quiet)


def _channels(page: Any) -> int:
    """How many samples of a pixel are pictures in their own right, and not colour or alpha."""
    alpha = page.samplesperpixel == 2 and {_PREMULTIPLIED, _ALPHA} & set(page.extrasamples)
    return 1 if alpha or page.photometric > _BLACK_IS_ZERO else page.samplesperpixel


def _ome_sides(file: Any) -> dict[str, float]:
    pixels = re.search(r"<(?:\w+:)?Pixels\s[^>]*", file.ome_metadata or "")
    keys = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', pixels[0] if pixels else ""))
    return {
        axis: float(keys[axis]) * METERS.get(keys.get(f"{axis}Unit", "µm"), 1e-6)
        for axis in "XYZ"
        if axis in keys
    }


def _sides(file: Any, page: Any) -> tuple[float, float]:
    """A pixel's height, and the distance between pages, over its width."""
    across, down = (
        ratio[1] / ratio[0] if isinstance(ratio, tuple) and ratio[0] else 0.0
        for ratio in (page.tags.valueof(code) for code in (282, 283))
    )
    # ImageJ leaves out a spacing of one unit, and any unit that is the same as that along x.
    notes = file.imagej_metadata or {}
    unit = notes.get("unit")
    down *= unit_ratio(notes.get("yunit", unit), unit)
    depth = abs(float(notes.get("spacing", unit is not None))) * unit_ratio(
        notes.get("zunit", unit), unit
    )
    if "X" in (sides := _ome_sides(file)):
        across, down, depth = (sides.get(axis, 0.0) for axis in "XYZ")
    return aspect(across, down), aspect(across or 1.0, depth)


def _meaning(page: Any, samples: np.ndarray) -> Raster:
    """What rows of samples show."""
    if samples.dtype.kind not in "biuf":
        raise ValueError(f"it holds {samples.dtype}, not real numbers")
    if page.photometric == _PALETTE:
        table, indices = np.asarray(page.colormap).T, samples[..., 0]
        indices = indices.astype(np.uint8) if indices.dtype.kind == "b" else indices
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        return Raster((rgba(table)[indices],), (indices,))
    inverted = page.photometric == _WHITE_IS_ZERO
    if samples.shape[-1] == 1:
        top = 2**page.bitspersample - 1 if samples.dtype.kind == "u" else None
        return grey(samples[..., 0], top, inverted)
    count, full = 3 if page.photometric == _RGB else 1, white(samples.dtype)
    # A fourth sample that the file does not describe is alpha by custom.
    extra = (*page.extrasamples, _ALPHA)[0] if samples.shape[-1] > count else 0
    colors = rgba(samples[..., : count + (extra > 0)])
    if extra == _PREMULTIPLIED:
        alpha = colors[..., 3:] / full
        colors[..., :3] = (colors[..., :3] / np.where(alpha > 0, alpha, 1)).clip(0, full)
    if not inverted:
        return Raster((colors,))
    return Raster((np.dstack([full - colors[..., :3], colors[..., 3]]),), (colors,))


def _require_last(file: Any) -> None:
    """Raise if the last page that could be found leads on to another."""
    form, handle = file.tiff, file.filehandle
    handle.seek(file.pages[-1].offset)
    (tags,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    handle.seek(tags * form.tagsize, 1)
    link = handle.read(form.offsetsize)
    if len(link) < form.offsetsize or any(link):
        raise ValueError(f"the stack is damaged or cut short after {len(file.pages)} pages")


class _Stack:
    """The planes of a file: its pages, and within each its depth and its channels."""

    def __init__(self, file: Any, page: int | None) -> None:
        self.file, first = file, file.pages.first
        self.within = first.imagedepth * _channels(first)
        self.count = len(file.pages) * self.within
        promised = int((file.imagej_metadata or {}).get("images", 1))
        # ImageJ writes a stack past 4 GiB with one header, and its planes end to end.
        self.run = len(file.pages) == 1 and promised > self.within and first.is_final
        if self.run:
            self.count = promised
        elif page is None and self.count < 9 and all(p.is_reduced for p in file.pages[1:]):
            self.count = self.within  # The other pages are thumbnails.
        self.last: tuple[int, Any] = -1, None

    def header(self, plane: int) -> Any:
        return self.file.pages[0 if self.run else plane // self.within].aspage()

    def size(self, plane: int) -> tuple[int, int]:
        page = self.header(plane)
        turned = page.tags.valueof(274, 1) > 4
        return (page.imagelength, page.imagewidth)[:: -1 if turned else 1]

    def _samples(self, number: int) -> np.ndarray:
        """A page as `[depth, row, column, sample]`."""
        page, handle = self.header(number * self.within), self.file.filehandle
        require_decoded(page.shape, page.dtype.itemsize if page.dtype else 8)
        pieces = zip(page.dataoffsets, page.databytecounts, strict=False)
        if not page.dataoffsets or any(at + count > handle.size + 8 for at, count in pieces):
            raise ValueError("the picture is damaged or cut short")
        if self.run:
            handle.seek(page.dataoffsets[0] + number * page.nbytes)
            array = handle.read_array(self.file.byteorder + page.dtype.char, page.size)
        else:
            array = page.asarray()
        planar, depth, rows, columns, packed = page.shaped
        array = np.moveaxis(array.reshape(page.shaped), 0, -1)
        return array.reshape(depth, rows, columns, planar * packed)

    def decode(self, plane: int) -> Raster:
        page, (number, inner) = self.header(plane), divmod(plane, self.within)
        if page.imagedepth * _channels(page) != self.within:
            raise ValueError("its pages differ in their number of channels")
        if self.last[0] != number:
            self.last = number, self._samples(number)
        depth, channel = divmod(inner, _channels(page))
        samples = self.last[1][depth]
        raster = _meaning(page, samples[..., [channel]] if _channels(page) > 1 else samples)
        notes = self.file.imagej_metadata or {}
        if notes.get("cf") == 0 and raster.values.ndim == 2:  # A straight line of calibration.
            raster = calibrated(samples[..., 0], notes.get("c1", 1), notes.get("c0", 0))
        raster = replace(raster, aspect=aspect(_sides(self.file, page)[0], 1.0))
        return oriented(raster, page.tags.valueof(274))


def read_tiff(path: Path, part: Part) -> Raster:
    """A page of a TIFF file, or a cut through its pages."""
    import tifffile

    with _reported(), tifffile.TiffFile(path) as file:
        stack = _Stack(file, part.page)
        if part.axis or part.volume:
            _require_last(file)
        page = stack.header(0 if part.axis else part.page_among(stack.count))
        coded = page.compression in tifffile.TIFF.DECOMPRESSORS and page.compression != _OLD_JPEG
        if page.photometric > _PALETTE or not coded:
            if np.max(page.bitspersample) > 8:
                raise ValueError(
                    "its colour model or compression is read only at 8 bits. Save it as grey."
                )
            return read_picture(path, part if part.axis else replace(part, page=part.page or 0))
        if part.volume and len(file.pages) > 1 and _channels(page) > 1:
            raise ValueError(f"each of its pages has {_channels(page)} channels. Save one of them.")
        if part.axis or part.volume:
            series = file.series[0]
            axes = [a for a, n in zip(series.axes, series.shape, strict=True) if n > 1]
            if len(set(axes) - set("YXS")) > 1 or axes.count("Q") > 1:
                raise ValueError(
                    f"its pages run over several axes ({series.axes}, {series.shape}), so they "
                    "make no one volume. Save one channel at one time."
                )
        return part.of_pages(stack.count, stack.size, stack.decode, _sides(file, page)[1])
