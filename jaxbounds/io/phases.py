"""From a raster's values to the phase of each pixel."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.io.pictures.raster import Raster, white

Key = float | tuple[int, ...]
_SHOWN = 16
_LUMA = np.array([299, 587, 114])
_BLOCK = 2**20


def parse_key(given: Any) -> Key:
    """A level or label as a number, or a colour as RGBA."""
    if isinstance(given, str):
        text = {"black": "#000000", "white": "#ffffff"}.get(given.strip().casefold(), given.strip())
        if re.fullmatch(r"#([0-9a-fA-F]{2}){3,4}", text):
            given = tuple(bytes.fromhex(text[1:]))
        elif re.fullmatch(r"\(?\d+(, ?\d+){2,3}\)?", text):
            given = tuple(map(int, re.findall(r"\d+", text)))
    if isinstance(given, tuple) and len(given) in (3, 4) and all(0 <= c < 256 for c in given):
        color = (*map(int, given), 255)[:4]
        return float(color[0]) if color == (color[0],) * 3 + (255,) else color
    try:
        return float(given)
    except (TypeError, ValueError):
        raise ValueError(
            f"the phase {given!r} is neither a number nor a colour such as '#ff8800'"
        ) from None


def _show(key: Key) -> str:
    if not isinstance(key, tuple):
        return f"{key:.9g}"
    return "#" + bytes(key if key[3] < 255 else key[:3]).hex()


def _blocks(values: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _BLOCK // values.shape[1])
    return (values[k : k + step] for k in range(0, len(values), step))


def _map_blocks(function: Callable[[np.ndarray], Any], values: np.ndarray, top: int) -> Any:
    """A function's whole number, at most `top`, for each pixel, with no full-size temporary."""
    kind = np.min_scalar_type(top)
    return np.concatenate([function(block).astype(kind) for block in _blocks(values)])


def _packed(colors: np.ndarray) -> np.ndarray:
    """Each colour as one number, at the 8 bits a channel in which users name it."""
    if colors.dtype != np.uint8:
        scaled = colors * (255 / white(colors.dtype))
        colors = np.round(scaled).clip(0, 255).astype(np.uint8)
        if np.abs(scaled - colors).max() > 0.01:
            raise ValueError("its colours are finer than 8 bits, so give a --threshold")
    return np.ascontiguousarray(colors).view(">u4")[..., 0]


def distinct_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and each pixel's index among them."""
    distinct = np.unique(np.concatenate([np.unique(block) for block in _blocks(values)]))
    return distinct, _map_blocks(partial(np.searchsorted, distinct), values, len(distinct))


def _unmapped(distinct: np.ndarray, counts: np.ndarray, place: np.ndarray, colored: bool) -> str:
    order = np.argsort(-counts, kind="stable")
    order = np.concatenate([order[place[order] < 0][:_SHOWN], order[place[order] >= 0][:_SHOWN]])
    lines = [f"{np.sum(place < 0)} of its {len(distinct)} values have no material:"]
    for k in order:
        key = parse_key(tuple(int(distinct[k]).to_bytes(4, "big")) if colored else distinct[k])
        lines.append(f"  {_show(key)}: {counts[k]} pixels{'' if place[k] < 0 else ', mapped'}")
    lines += [f"  and {len(distinct) - len(order)} more"] * (len(distinct) > len(order))
    lines.append(
        "Map each with --phase VALUE=MATERIAL (phases= in Python). For a noisy picture, give "
        "--threshold LEVEL with --phase 0=BELOW --phase 1=ABOVE. If the numbers are moduli or "
        "permittivities, give --quantity."
    )
    return "\n".join(lines)


def by_value(values: np.ndarray, keys: list[Key]) -> np.ndarray:
    """Each pixel's index in `keys`, by its exact level or colour."""
    colored = values.ndim == 3
    distinct, index = distinct_values(_packed(values) if colored else values)
    place = np.full(len(distinct), -1)
    for k, key in enumerate(keys):
        if colored and (isinstance(key, tuple) or key in range(256)):
            color = key if isinstance(key, tuple) else (int(key),) * 3 + (255,)
            place[distinct == int.from_bytes(bytes(color), "big")] = k
        elif not colored and not isinstance(key, tuple):
            # A float32 file cannot hold 0.1 as the user's float64 does.
            place[distinct == (values.dtype.type(key) if values.dtype.kind == "f" else key)] = k
    if place.min() < 0:
        counts = sum(np.bincount(b.ravel(), minlength=len(distinct)) for b in _blocks(index))
        raise ValueError(_unmapped(distinct, np.asarray(counts), place, colored))
    return _map_blocks(place.__getitem__, index, len(keys))


def _luma(colors: np.ndarray, background: float) -> np.ndarray:
    opacity = colors[..., 3] / white(colors.dtype)
    return background - (background - colors[..., :3] @ _LUMA / 1000) * opacity


def by_threshold(values: np.ndarray, keys: list[Key], levels: np.ndarray) -> np.ndarray:
    """Each pixel's place in `keys`, whose lowest takes the values below the first level."""

    def classify(level: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return _map_blocks(lambda b: np.searchsorted(levels, level(b), "right"), values, len(keys))

    level: Callable[[np.ndarray], np.ndarray] = np.asarray
    if values.ndim == 3:
        level = partial(_luma, background=white(values.dtype))
    classes = classify(level)
    if values.ndim == 3 and (clear := values[..., 3] == 0).any():
        # Transparent pixels are seen against white, unless that hides all that is drawn.
        if classes.min() == classes.max():
            classes = classify(partial(_luma, background=0.0))
        elif np.any((classes == classes[clear][0]) & (values[..., 3] == white(values.dtype))):
            checks.warn(
                f"the picture's transparent pixels, {clear.mean():.1%} of it, were taken as white, "
                "and so are one phase with its bright ones"
            )
    if classes.min() == classes.max() and np.any(values != values[0, 0]):
        ends = [(level(block).min(), level(block).max()) for block in _blocks(values)]
        if np.min(ends) < np.max(ends) or values.ndim == 3:
            raise ValueError(
                f"the threshold parts nothing: the values run from {np.min(ends):g} to "
                f"{np.max(ends):g}"
            )
    return _map_blocks(np.argsort(keys).__getitem__, classes, len(keys))


def _first(arrays: tuple[np.ndarray, ...], assign: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The phases by the first of the arrays that gives any; else the first one's error."""
    try:
        return assign(arrays[0])
    except ValueError:
        for array in arrays[1:]:
            with suppress(ValueError):
                return assign(array)
        raise


def assign_phases(
    raster: Raster, keys: list[Key], threshold: Any, values: str | None, name: str
) -> np.ndarray:
    """Each pixel's place in `keys`, by the reading that `values` names or else the usual one."""
    readings = {"shown": raster.shown, "stored": raster.stored or raster.shown}
    usual, other = ("stored", "shown") if raster.prefer_stored else ("shown", "stored")
    if threshold is None:
        assign = partial(by_value, keys=keys)
        fallback = readings[other] * bool(raster.stored)
        tried = readings[values] if values else readings[usual] + fallback
    else:
        levels = np.sort(checks.finite("threshold", threshold, (), (None,)).reshape(-1))
        if len(keys) != len(levels) + 1 or any(isinstance(key, tuple) for key in keys):
            example = " ".join(f"--phase {k}=MATERIAL" for k in range(len(levels) + 1))
            raise ValueError(
                f"{len(levels)} threshold(s) make {len(levels) + 1} phases. Map them from dark to "
                f"light, with {example}"
            )
        assign = partial(by_threshold, keys=keys, levels=levels)
        readings = {kind: arrays[:1] for kind, arrays in readings.items()}
        tried = readings[values or usual]
    phases, rival = _first(tried, assign), None
    if values is None and raster.stored:
        with suppress(ValueError):
            rival = _first(readings[other], assign)
    if rival is not None and not np.array_equal(rival, phases):
        last = max(range(len(keys)), key=lambda k: (not isinstance(keys[k], tuple), str(keys[k])))
        checks.warn(
            f"{name}: its stored values differ from those that are shown. The phase "
            f"{_show(keys[last])} is {np.mean(phases == last):.1%} of the picture as {usual}, "
            f"which was taken, and {np.mean(rival == last):.1%} as {other}. Pick one with --values "
            "stored or --values shown (values= in Python)."
        )
    return phases
