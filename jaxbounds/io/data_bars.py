"""Notice a microscope's data bar, or a blank margin, along an edge of a picture."""

import re
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.raster import Raster

_LEAST = 32
# Levels within this share of the picture's range are alike, which allows for JPEG's noise.
_ALIKE = 0.03
# A row is blank if no more than this share of it differs from the rest.
_BLANK = 0.02


def _is_plain(bar: np.ndarray, alike: float) -> bool:
    return bool(np.mean(np.abs(bar - np.median(bar)) <= alike) >= 0.6)


def _cut_off(rows: np.ndarray, busy: np.ndarray, alike: float) -> int:
    """The height of a bar that ends in a blank row, at which an irregular picture starts at once.

    Particles that keep clear of an edge set in gradually, and a drawn cell has rows that repeat.
    """
    blank = busy <= _BLANK
    height = 1 + np.flatnonzero(blank[: len(rows) // 3]).max(initial=-1)
    if height < max(3, len(rows) // 50) or blank[height:].mean() > 0.02:
        return 0
    plain, level = _is_plain(rows[:height], alike), np.median(rows[:height])
    # JPEG's ripples reach into the bar, by less than its block of 8 rows.
    rippled = np.mean(np.abs(rows[height : height + 8] - level) > 3 * alike, axis=1) <= _BLANK
    height += np.argmin(rippled)
    picture = rows[height:]
    edges = np.count_nonzero(np.abs(np.diff(picture[0])) > alike)
    abrupt = busy[height] >= 0.5 * busy[height:].mean() and edges >= 4
    irregular = np.mean(np.any(np.abs(np.diff(picture, axis=0)) > alike, axis=1)) > 0.8
    return int(height) if plain and abrupt and irregular else 0


def _lettered(rows: np.ndarray, busy: np.ndarray, alike: float) -> int:
    """The height of a bar that has a background of its own, and thin strokes on it."""
    steps = np.abs(np.diff(np.median(rows[: len(rows) // 3 + 1], axis=1))) > 3 * alike
    for height in 1 + np.flatnonzero(steps & (busy[: len(steps)] <= _BLANK))[:4]:
        marks = np.abs(rows[:height] - np.median(rows[:height])) > 3 * alike
        # Strokes are a few pixels wide, and differ from row to row, as a drawn grating does not.
        ends = [np.flatnonzero(np.diff(row, prepend=False, append=False)) for row in marks]
        lines = {tuple(x) for x in ends if len(x) >= 8 and np.median(x[1::2] - x[::2]) <= 4}
        if len(lines) >= 5 and _is_plain(rows[:height], alike):
            return int(height)
    return 0


def _bar_height(rows: np.ndarray) -> int:
    """How many of the first rows are a bar, which is mostly of one level; 0 if there is none."""
    if min(rows.shape[:2]) < _LEAST:
        return 0
    rows = rows[:, :: -(-rows.shape[1] // 512)].astype(np.float32)
    rows = np.nan_to_num(rows.sum(2) if rows.ndim == 3 else rows, posinf=0, neginf=0)
    alike = _ALIKE * np.ptp(rows)
    busy = np.mean(np.abs(rows - np.median(rows, axis=1, keepdims=True)) > alike, axis=1)
    return _cut_off(rows, busy, alike) or _lettered(rows, busy, alike)


def _bar_of_picture(values: np.ndarray) -> tuple[str, str] | None:
    """Where a plane that is indexed `[x1, x2]` has a bar, and the crop that leaves it out."""
    upward, (width, height) = values.swapaxes(0, 1), values.shape[:2]
    bottom, top, left, right = map(_bar_height, (upward, upward[::-1], values, values[::-1]))
    bands = {"bottom": bottom, "top": top, "left": left, "right": right}
    where = " and ".join(f"{count} lines at its {edge}" for edge, count in bands.items() if count)
    return (where, f"{left},{top},{width - right},{height - bottom}") if where else None


def _bar_of_volume(values: np.ndarray) -> tuple[str, str] | None:
    """Where the first, middle and last slice along an axis share a bar, and the crop without it."""
    for across in range(3):
        slices = np.moveaxis(values, across, 0)[[0, values.shape[across] // 2, -1]]
        for k, axis in enumerate(axis for axis in range(3) if axis != across):
            for step, end in ((-1, "last"), (1, "first")):
                heights = [_bar_height(rows.swapaxes(0, k)[::step]) for rows in slices]
                if count := int(np.median(heights)):
                    ranges = [":"] * 3
                    ranges[axis] = f"{count}:" if step > 0 else f":-{count}"
                    return f"{end} {count} layers along x{axis + 1}", ",".join(ranges)
    return None


def _keeps_all(crop: Any) -> bool:
    if isinstance(crop, str):
        return not re.search(r"\d", crop)
    return crop is not None and all(part == slice(None) for part in crop)


def warn_of_data_bar(raster: Raster, crop: Any, name: str) -> None:
    """Warn if a picture or a volume ends in a bar, unless the `crop` says to keep all of it."""
    if _keeps_all(crop):
        return
    values = raster.values
    with np.errstate(over="ignore", invalid="ignore"):
        if raster.block:
            bar = _bar_of_volume(values.reshape(*raster.block, *values.shape[2:]))
        else:
            bar = _bar_of_picture(values)
    if bar is None:
        return
    where, smaller = bar
    whole = ",".join(":" * len(raster.sides))
    remedy = f"Cut them off with --crop {smaller}, or keep them with --crop {whole}"
    checks.warn(
        f"{name}: the {where} look like a data bar or a margin, and were taken as material. "
        f"{remedy if crop is None else 'Cut them off too with --crop'} (crop= in Python)."
    )
