"""Which block of a volume to read, and the limit that is checked before it is decoded."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxbounds import checks
from jaxbounds.io.pictures.part import PageSize, Part, as_slice, crop_entries, within
from jaxbounds.io.pictures.raster import Raster, grey_if_so
from jaxbounds.io.pictures.spacing import Side

MAX_VOXELS = 1024**3
# The modulus and the density in float64, and their copies.
_BYTES_A_VOXEL = 36
_CROP = "a range along each of the three axes, such as 0:128,:,100:-20"


def _ranges(given: Any) -> list[slice]:
    try:
        parts = (slice(None),) * 3 if given is None else crop_entries(given)
        first, second, third = map(as_slice, parts)
    except (TypeError, ValueError):
        raise ValueError(f"crop must be {_CROP}, got {given!r}") from None
    return [first, second, third]


def rows_of(raster: Raster, sides: Sequence[Side]) -> Raster:
    """A volume as one plane, with all its rows one after the other."""
    plane = raster.map(lambda x: grey_if_so(x.reshape(-1, *x.shape[2:])))
    return replace(plane, block=raster.values.shape[:3], sides=tuple(sides) or (Side(),) * 3)


@dataclass(frozen=True)
class Block(Part):
    """The arguments of `read_volume` that bear on decoding. The file's own axes are kept."""

    volume = True

    def pick(self, shapes: Mapping[str, tuple[int, ...]]) -> str:
        solid = {name: shape for name, shape in shapes.items() if sum(n > 1 for n in shape) > 2}
        return super().pick(solid if solid and self.variable is None else shapes)

    def page_among(self, count: int) -> int:
        return 0

    def index(self, shape: tuple[int, ...], usual: int = 0, seen: bool = False) -> tuple[Any, ...]:
        axes = list(range(len(shape)))
        while len(axes) > 3 and (thin := [k for k in axes if shape[k] == 1]):
            axes.remove(thin[0])
        if len(axes) != 3 or 0 in shape:
            raise ValueError(f"the array has shape {shape}, and a volume has three axes")
        index: list[Any] = [0] * len(shape)
        for number, (axis, wanted) in enumerate(zip(axes, _ranges(self.crop), strict=True), 1):
            index[axis] = within(wanted, shape[axis], f"the indices along x{number}", _CROP)
        sides = [index[axis].stop - index[axis].start for axis in axes]
        size, remedy = " × ".join(map(str, sides)), "Take a part with --crop (crop= in Python)."
        if math.prod(sides) > MAX_VOXELS:
            raise ValueError(f"{size} is larger than the limit of {MAX_VOXELS:,} voxels. {remedy}")
        checks.require_memory(f"a cell of {size} voxels", _BYTES_A_VOXEL * math.prod(sides), remedy)
        return tuple(index)

    def of_pages(self, count: int, size: PageSize, decode: Callable[[int], Raster]) -> Raster:
        if count == 1:
            raise ValueError(
                "it has one page, and a volume is a stack of pages or a folder of slices. (A TIFF "
                "writer may have taken an axis of 3 or 4 voxels for colour.)"
            )
        volume = self._stack(count, size, decode)
        return rows_of(volume, volume.sides)
