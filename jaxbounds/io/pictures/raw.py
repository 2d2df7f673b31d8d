"""Files with no header, whose shape and type the user gives."""

import math
from functools import cache
from itertools import permutations
from pathlib import Path

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.arrays import from_disk, real
from jaxbounds.io.pictures.block import rows_of
from jaxbounds.io.pictures.part import Part
from jaxbounds.io.pictures.raster import Raster

# The file is sampled in this many runs of this many numbers.
_RUNS, _RUN = 32, 2**13


def _likelier_shape(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> tuple[int, ...] | None:
    """Another order of the sides, if the numbers look far more like a picture in that order.

    In a picture a number is like those one row and one page further on. The likeness must also be
    greater there than halfway, since any short step through a smooth file finds likeness.
    """
    count = math.prod(shape)

    @cache
    def unlikeness(step: int) -> float:
        run = min(_RUN, count - step)
        starts = np.linspace(0, count - step - run, min(_RUNS, -(-count // run))).astype(int)
        here, there = (
            np.array([np.fromfile(path, dtype, run, offset=k * dtype.itemsize) for k in at], float)
            for at in (starts.tolist(), (starts + step).tolist())
        )
        return float(np.abs(here - there).mean(where=np.isfinite(here - there)))

    def steps(order: tuple[int, ...]) -> dict[int, int]:
        """The steps to the next row and the next page, each with the step that goes halfway."""
        return {
            math.prod(order[k:]): order[k] // 2 * math.prod(order[k + 1 :])
            for k in range(1, len(order))
            if order[k] > 1 and order[k - 1] > 1
        }

    def repeats(step: int, half: int) -> bool:
        return unlikeness(step) < 0.7 * unlikeness(half)

    def is_better(order: tuple[int, ...]) -> bool:
        new, old = (
            steps(a).items() - steps(b).items() for a, b in ((order, shape), (shape, order))
        )
        gained, lost = (sum(unlikeness(step) for step, _ in pairs) for pairs in (new, old))
        return 1.4 * gained < lost and any(repeats(*pair) for pair in new)

    # An axis of length 1 keeps its place, since it changes nothing.
    long = [side for side in shape if side > 1]
    if len(long) < 2 or count < 256:
        return None
    orders = [tuple(next(s) if n > 1 else 1 for n in shape) for s in map(iter, permutations(long))]
    with np.errstate(all="ignore"):
        better = filter(is_better, orders)
        return min(better, key=lambda order: sum(map(unlikeness, steps(order))), default=None)


def read_raw(path: Path, part: Part) -> Raster:
    """Samples with no header, row by row from the top, and page by page."""
    size = path.stat().st_size
    if part.shape is None or part.dtype is None:
        forms = "ROWS,COLUMNS or " * (not part.volume) + "PAGES,ROWS,COLUMNS"
        raise ValueError(
            f"its {size:,} bytes have no header. Give --shape {forms}, "
            "and a --dtype such as uint8 (shape= and dtype= in Python)."
        )
    try:
        dtype = np.dtype(part.dtype)
        if dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError, SyntaxError):
        raise ValueError(
            f"dtype must be such as uint8, int16, float32, or '>u2' for big-endian, "
            f"got {part.dtype!r}"
        ) from None
    index = part.index(part.shape, 0, seen=True)
    if size != (needed := math.prod(part.shape) * dtype.itemsize):
        raise ValueError(f"it has {size:,} bytes, but {part.shape} of {dtype} has {needed:,}")
    if likelier := _likelier_shape(path, part.shape, dtype):
        given, better = (",".join(map(str, shape)) for shape in (part.shape, likelier))
        rule = "ROWS,COLUMNS: the height comes first"
        if len(likelier) == 3:
            rule = "PAGES,ROWS,COLUMNS: z, y, x, the reverse of the order in most files' names"
        checks.warn(
            f"{path} looks far more like a picture with --shape {better} (shape= in Python) than "
            f"with the {given} that was given and taken. A shape is {rule}."
        )
    rows = real(from_disk(path, 0, part.shape, dtype, index))
    return rows_of(Raster((rows,)), ()) if part.volume else Raster((rows,)).as_seen()
