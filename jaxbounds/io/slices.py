"""A folder of pictures as one volume."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.block import Block
from jaxbounds.io.pictures.part import Page
from jaxbounds.io.pictures.raster import Raster
from jaxbounds.io.pictures.tiff import files_of_image
from jaxbounds.io.rasters import read_raster

_PICTURES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg", ".gif", ".pgm", ".pbm", ".ppm")


def _pictures(folder: Path) -> list[Path]:
    files = [
        file
        for file in sorted(folder.iterdir())
        if file.suffix.lower() in _PICTURES and not file.name.startswith(".") and file.is_file()
    ]
    if len(files) < 2:
        raise ValueError(f"a folder of slices needs two or more of {', '.join(_PICTURES)}")
    return files


def _in_order(folder: Path, files: list[Path]) -> tuple[list[Path], int]:
    """The pictures by the numbers in their names, 2 before 10; and the step of those numbers."""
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
    return [numbers[key] for key in sorted(numbers)], int(steps.min())


def read_slices(folder: Path, block: Block) -> Raster:
    """The block of the volume whose pages are the folder's pictures."""
    files, listed = _pictures(folder), set[str]()
    with suppress(ValueError):  # It is no TIFF, or is damaged, which is reported below.
        listed = files_of_image(files[0])
    if listed == {file.name for file in files}:
        return read_raster(files[0], block)  # They are one OME-TIFF, whose metadata give the order.
    files, step = _in_order(folder, files)

    @lru_cache(2)
    def read(page: int, pixels: bool) -> Raster:
        try:
            return read_raster(files[page], Page(pixels=pixels))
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
    volume = block.of_pages(len(files), size, lambda page: read(page, True))
    depth, *plane = volume.sides
    if step > 1 and not depth.doubt:
        depth = depth._replace(
            doubt=f"its slices are numbered in steps of {step}, so those between may be left out"
        )
    return replace(volume, sides=(depth, *plane))
