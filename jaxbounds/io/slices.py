"""A folder of pictures as one volume."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.block import Block
from jaxbounds.io.pictures.part import Part
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.rasters import decode

_PICTURES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".gif", ".pgm", ".pbm", ".ppm")


@dataclass(frozen=True)
class _Slice(Part):
    """A file's only page, in rows from the top. Without `pixels`, only its shape is read."""

    pixels: bool = True

    def page_among(self, count: int) -> int:
        if count > 1:
            raise ValueError(f"it has {count} pages, and a slice has one")
        return 0

    def of_pages(
        self,
        count: int,
        size: Callable[[int], tuple[int, int]],
        decode: Callable[[int], Raster],
        depth: float = 1.0,
    ) -> Raster:
        page = self.page_among(count)
        return decode(page) if self.pixels else Raster((np.broadcast_to(False, size(page)),))


def _in_order(folder: Path) -> list[Path]:
    """The pictures, by the numbers in their names, so that 2 comes before 10."""
    files = [
        file
        for file in sorted(folder.iterdir())
        if file.suffix.lower() in _PICTURES and not file.name.startswith(".") and file.is_file()
    ]
    if len(files) < 2:
        raise ValueError(f"a folder of slices needs two or more of {', '.join(_PICTURES)}")
    series = {re.sub("[0-9]+", "#", file.name.casefold()): file.name for file in files}
    if len(series) > 1:
        first, second, *_ = series.values()
        raise ValueError(
            f"its pictures are not one numbered series: see {first!r} and {second!r}. Keep only "
            "the slices in it, with names that differ in a number."
        )
    numbers = {tuple(map(int, re.findall("[0-9]+", file.name))): file for file in files}
    columns = [sorted(set(column)) for column in zip(*numbers, strict=True)]
    counting = [column for column in columns if len(column) > 1]
    if len(counting) != 1 or len(numbers) < len(files):
        raise ValueError(
            "the names of its pictures must differ in exactly one number, which gives their order"
        )
    place = columns.index(counting[0])
    marks = [list(re.finditer("[0-9]+", file.name))[place] for file in files]
    decimal = re.search(r"[0-9][.,]$", files[0].name[: marks[0].start()])
    if decimal and len({len(mark[0]) for mark in marks}) > 1:
        raise ValueError(
            f"the number in names such as {files[0].name!r} may count or be a decimal, which give "
            "different orders. Number the slices with whole numbers."
        )
    steps = np.diff(counting[0])
    if steps.min() < steps.max():
        at = int(steps.argmax())
        checks.warn(
            f"{folder}: its slices jump from number {counting[0][at]} to {counting[0][at + 1]}, so "
            "some may be missing. They were taken as evenly spaced."
        )
    return [numbers[key] for key in sorted(numbers)]


def read_slices(folder: Path, block: Block) -> Raster:
    """The block of the volume whose pages are the folder's pictures."""
    files = _in_order(folder)

    @lru_cache(2)
    def read(page: int, pixels: bool) -> Raster:
        try:
            return decode(files[page], _Slice(pixels=pixels))
        except ValueError as error:
            raise ValueError(f"{files[page].name}: {error}") from None

    def size(page: int) -> tuple[int, int]:
        rows, columns = read(page, False).values.shape
        if page and (rows, columns) != first:
            raise ValueError(
                f"{files[page].name} has the shape {rows, columns}, and {files[0].name} has {first}"
            )
        return rows, columns

    first = size(0)
    return block.of_pages(len(files), size, lambda page: read(page, True))
