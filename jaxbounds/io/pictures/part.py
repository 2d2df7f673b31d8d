"""Which part of a file to read, and the limits that are checked before it is decoded."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.raster import Raster, stacked

PageSize = Callable[[int], tuple[int, int]]
MAX_PIXELS = 8192**2
# For what has to be decoded whole, though only a page or a crop of it is wanted.
MAX_DECODED = 2**31
# Two float64 fields, their copies, and the cheapest solve.
_BYTES_A_PIXEL = 64
_CROP = "LEFT,TOP,RIGHT,BOTTOM, or a range of rows and one of columns such as 0:900,:"


def require_size(shape: tuple[int, ...]) -> None:
    """Refuse more pixels than can be solved."""
    size, remedy = " × ".join(map(str, shape)), "Take a part with --crop (crop= in Python)."
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(f"{size} is larger than the limit of {MAX_PIXELS:,} pixels. {remedy}")
    checks.require_memory(f"a cell of {size} pixels", _BYTES_A_PIXEL * math.prod(shape), remedy)


def require_decoded(shape: tuple[int, ...], itemsize: float) -> None:
    """Refuse to unpack more than the limit at once."""
    size, count = " × ".join(map(str, shape)), math.prod(shape) * itemsize
    remedy = "Save a part of it, or save it as .npy or HDF5, which are read in part."
    if count > MAX_DECODED:
        raise ValueError(
            f"{size} has to be unpacked whole, and is larger than the limit of "
            f"{MAX_DECODED / 2**30:g} GiB for that. {remedy}"
        )
    checks.require_memory(f"unpacking {size}", 2 * count, remedy)


def crop_entries(given: Any) -> Any:
    """The entries of a crop. Text such as `0:900,:` gives a pair of ends, or a number, for each."""
    if not isinstance(given, str):
        return given
    texts = re.split(r"[,;]", given.strip("()[] "))
    ends = [[int(end) if end.strip() else None for end in t.split(":")] for t in texts]
    return [each[0] if len(each) == 1 else each for each in ends]


def as_slice(entry: Any) -> slice:
    """A slice with whole ends, from a pair of ends or a slice without a step."""
    plain = isinstance(entry, slice) and entry.step is None
    start, stop = (entry.start, entry.stop) if plain else entry
    return slice(*(None if x is None else checks.whole("", x, -(2**62)) for x in (start, stop)))


def _crop(given: Any) -> tuple[tuple[slice, slice], bool]:
    """Two ranges, and whether they were a box, and so are rows and columns as seen."""
    try:
        parts = crop_entries(given)
        box = len(parts) == 4
        pairs = [(parts[1], parts[3]), (parts[0], parts[2])] if box else parts
        first, second = map(as_slice, pairs)
    except (TypeError, ValueError):
        raise ValueError(f"crop must be {_CROP}, got {given!r}") from None
    return (first, second), box


def within(wanted: slice, length: int, what: str, form: str = _CROP) -> slice:
    """The range with both ends given, which must lie inside that length."""
    ends = 0 if wanted.start is None else wanted.start, wanted.stop
    start, stop = (length if end is None else end + length * (end < 0) for end in ends)
    if not 0 <= start < stop <= length:
        raise ValueError(
            f"the crop takes {what} {start} to {stop}, but they run from 0 to {length}. "
            f"A crop is {form}"
        )
    return slice(start, stop)


@dataclass(frozen=True)
class Part:
    """The arguments of `read_image` that bear on decoding. `labels` are its phases' numbers."""

    page: int | None = None
    variable: str | None = None
    axis: int | None = None
    crop: Any = None
    shape: tuple[int, ...] | None = None
    dtype: Any = None
    values: str | None = None
    mirror: bool = False
    labels: tuple[float, ...] = ()
    volume: ClassVar[bool] = False

    def checked(self) -> "Part":
        """The part with each argument checked, and in its plain form."""
        axis = None if self.axis is None else checks.whole("axis", self.axis, -3)
        if axis is not None and axis > 2:
            raise ValueError(f"axis must be 0, 1 or 2, got {axis}")
        sides = () if self.shape is None else checks.real("shape", self.shape, (2,), (3,)).tolist()
        return replace(
            self,
            page=None if self.page is None else checks.whole("page", self.page),
            axis=None if axis is None else axis % 3,
            shape=tuple(checks.whole("shape", side, 1) for side in sides) or None,
            values=self.values and checks.choice("values", self.values, ("stored", "shown")),
        )

    def pick(self, shapes: Mapping[str, tuple[int, ...]]) -> str:
        """The name of the array to read, among those of a file."""
        grids = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
        grids, wanted = grids or list(shapes), self.variable
        if not shapes:
            raise ValueError("it holds no array of numbers")
        if wanted is None and len(grids) == 1:
            return grids[0]
        if wanted is not None and wanted.lstrip("/") in shapes:
            return wanted.lstrip("/")
        listed = ", ".join(f"{name!r} {shapes[name]}" for name in grids[:20])
        raise ValueError(f"pick one of its arrays with --variable (variable= in Python): {listed}")

    def page_among(self, count: int) -> int:
        """The page, which must be named if there are several."""
        if self.page is None and count > 1:
            raise ValueError(
                f"it is a stack of {count} pages. Pick one with --page (page= in Python), "
                f"from 0 to {count - 1}; --axis says along which axis they are counted."
            )
        if self.page is not None and self.page >= count:
            raise ValueError(f"there is no page {self.page}; they run from 0 to {count - 1}")
        return self.page or 0

    def window(self, plane: tuple[int, ...], seen: bool = True) -> tuple[slice, slice]:
        """The crop of a plane, whose axes are rows and columns if `seen`, else x1 and x2."""
        wanted, box = ((slice(None),) * 2, False) if self.crop is None else _crop(self.crop)
        if box and not seen:
            down = within(wanted[0], plane[1], "rows")
            first = within(wanted[1], plane[0], "columns")
            second = slice(plane[1] - down.stop, plane[1] - down.start)
        else:
            names = ("rows", "columns") if seen else ("first indices", "second indices")
            first, second = map(within, wanted, plane, names)
        sides = [(1 + self.mirror) * (cut.stop - cut.start) for cut in (first, second)]
        require_size(tuple(sides[::-1] if seen else sides))
        return first, second

    def index(self, shape: tuple[int, ...], usual: int, seen: bool) -> tuple[Any, ...]:
        """The index of the wanted plane of an array, whose pages are usually along that axis."""
        if self.axis is not None and len(shape) != 3:
            raise ValueError(f"--axis is for a stack of three axes, and this has the shape {shape}")
        axes = list(range(len(shape)))
        while self.axis is None and len(axes) > 2 and (thin := [k for k in axes if shape[k] == 1]):
            axes.remove(thin[0])
        if len(axes) not in (2, 3) or 0 in shape:
            raise ValueError(f"the array has shape {shape}; it must be 2D, or a stack of such")
        index: list[Any] = [0] * len(shape)
        if len(axes) == 3:
            along = axes.pop(usual if self.axis is None else self.axis)
            index[along] = self.page_among(shape[along])
        else:
            self.page_among(1)
        index[axes[0]], index[axes[1]] = self.window(tuple(shape[k] for k in axes), seen)
        return tuple(index)

    def of_pages(self, count: int, size: PageSize, decode: Callable[[int], Raster]) -> Raster:
        """The wanted plane of a picture whose pages are decoded one by one.

        Args:
            count: The number of pages.
            size: Gives a page's rows and columns from its header.
            decode: Gives a page, in rows from the top.
        """
        if not self.axis:
            page = self.page_among(count)
            window = self.window(size(page))
            return decode(page).map(lambda rows: rows[window]).as_seen()
        if count == 1:
            raise ValueError("--axis is for a stack, and this has one page")
        cut = self._stack(count, size, decode)
        return replace(cut, sides=(cut.sides[0], cut.sides[3 - self.axis])).as_seen()

    def _stack(self, count: int, size: PageSize, decode: Callable[[int], Raster]) -> Raster:
        """The wanted window or line of each wanted page, along a new first axis."""
        plane = size(0)
        wanted, *window = self.index((count, *plane), 0, True)
        pages = []
        for page in range(count)[wanted]:
            if size(page) != plane:
                raise ValueError(f"page {page} has the shape {size(page)}, and page 0 has {plane}")
            pages.append(decode(page).map(lambda rows: rows[tuple(window)].copy()))
        return stacked(pages)


@dataclass(frozen=True)
class Page(Part):
    """One whole page, in rows from the top. Without `pixels`, only its shape is read."""

    pixels: bool = True

    def page_among(self, count: int) -> int:
        if self.page is None and count > 1:
            raise ValueError(f"it has {count} pages, and a slice has one")
        return self.page or 0

    def of_pages(self, count: int, size: PageSize, decode: Callable[[int], Raster]) -> Raster:
        page = self.page_among(count)
        return decode(page) if self.pixels else Raster((np.broadcast_to(False, size(page)),))
