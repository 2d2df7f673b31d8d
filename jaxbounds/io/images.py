"""From a picture or a grid of values to `Pixels`."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.lattice import Lattice
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.io.rasters import Raster, read_raster, require_size
from jaxbounds.materials import Material, require_material

_SHOWN = 16
_LUMA = np.array([299, 587, 114])


def _key(given: Any) -> float | tuple[int, ...]:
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


def _show(key: Any) -> str:
    if not isinstance(key, tuple):
        return f"{key:.9g}"
    return "#" + bytes(key if key[3] < 255 else key[:3]).hex()


def _census(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct values, each pixel's index among them, and their counts."""
    if values.ndim == 3:
        values = np.ascontiguousarray(values).view(">u4")[..., 0]
    distinct, counts = np.unique(values, return_counts=True)
    return distinct, np.searchsorted(distinct, values), counts


def _by_value(raster: Raster, keys: list[Any]) -> np.ndarray:
    """Each pixel's place in `keys`."""
    report = None
    for values in (raster.values, raster.labels):
        if values is None:
            continue
        distinct, index, counts = _census(values)
        place = np.full(len(distinct), -1)
        for k, key in enumerate(keys):
            if values.ndim == 3 and (isinstance(key, tuple) or key in range(256)):
                color = key if isinstance(key, tuple) else (int(key),) * 3 + (255,)
                place[distinct == int.from_bytes(bytes(color), "big")] = k
            elif values.ndim == 2 and not isinstance(key, tuple):
                # A float32 file cannot hold 0.1 as the user's float64 does.
                close = (
                    np.float32(key)
                    if values.dtype.itemsize == 4 and values.dtype.kind == "f"
                    else key
                )
                place[distinct == close] = k
        if place.min() >= 0:
            return place.astype(np.int16)[index]
        report = report or (values.ndim == 3, distinct, counts, place)
    assert report is not None
    colored, distinct, counts, place = report
    order = np.argsort(-counts, kind="stable")
    order = np.concatenate([order[place[order] < 0][:_SHOWN], order[place[order] >= 0][:_SHOWN]])
    lines = [f"{np.sum(place < 0)} of its {len(distinct)} values have no material:"]
    for k in order:
        key = _key(tuple(int(distinct[k]).to_bytes(4, "big")) if colored else distinct[k])
        lines.append(f"  {_show(key)}: {counts[k]} pixels{'' if place[k] < 0 else ', mapped'}")
    lines += [f"  and {len(distinct) - len(order)} more"] * (len(distinct) > len(order))
    lines.append(
        "Map each with --phase VALUE=MATERIAL (phases= in Python). For a noisy picture, give "
        "--threshold LEVEL with --phase 0=BELOW --phase 1=ABOVE."
    )
    raise ValueError("\n".join(lines))


def _by_threshold(values: np.ndarray, thresholds: Any, keys: list[Any]) -> np.ndarray:
    levels = np.sort(checks.finite("threshold", thresholds, (), (None,)).reshape(-1))
    if len(keys) != len(levels) + 1 or any(isinstance(key, tuple) for key in keys):
        example = " ".join(f"--phase {k}=MATERIAL" for k in range(len(levels) + 1))
        raise ValueError(
            f"{len(levels)} threshold(s) make {len(levels) + 1} phases. Map them from dark to "
            f"light, with {example}"
        )
    if values.ndim == 3:
        # Transparent pixels are seen against white.
        values = 255 - (255 - values[..., :3] @ _LUMA / 1000) * (values[..., 3] / 255)
    classes = np.searchsorted(levels, values, side="right")
    if classes.min() == classes.max() and values.min() < values.max():
        raise ValueError(
            f"the threshold parts nothing: the values run from {values.min():g} to {values.max():g}"
        )
    return np.argsort(keys)[classes]


def read_phases(
    path: Path,
    keys: Sequence[Any],
    threshold: Any,
    page: int | None,
    variable: str | None,
    mirror: bool,
) -> np.ndarray:
    """Each pixel's place in `keys`; the arguments are those of `read_image`."""
    try:
        parsed = [_key(key) for key in keys]
        if len(set(parsed)) < len(parsed):
            raise ValueError(f"two of the phases {list(keys)} name the same value")
        raster = read_raster(path, None if page is None else checks.whole("page", page), variable)
        require_size(tuple((1 + mirror) * n for n in raster.values.shape[:2]))
        if raster.values.dtype.kind == "f" and np.isnan(raster.values).any():
            raise ValueError(f"{np.isnan(raster.values).sum()} of its values are NaN")
        phases = (
            _by_value(raster, parsed)
            if threshold is None
            else _by_threshold(raster.values, threshold, parsed)
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return np.pad(phases, [(0, n * mirror) for n in phases.shape], mode="symmetric")


def painted(phases: np.ndarray, materials: Sequence[Material], lattice: Lattice | None) -> Pixels:
    """The cell in which each pixel has the material of its phase."""
    xp = checks.namespace(materials)
    mu, rho = (xp.stack([getattr(m, name) for m in materials])[phases] for name in ("mu", "rho"))
    return Pixels(mu, rho, lattice)


def read_image(
    path: str | os.PathLike[str],
    phases: Mapping[Any, Material],
    *,
    threshold: float | Sequence[float] | None = None,
    page: int | None = None,
    size: float | tuple[float, float] | None = None,
    mirror: bool = False,
    variable: str | None = None,
) -> Pixels:
    """Read a microstructure from PNG, TIFF, JPEG, `.npy`, `.mat`, or a CSV or text grid.

    Pictures and text are taken as seen, with x1 to the right and x2 up. Arrays are indexed
    `[x1, x2]`, like `Pixels`. Nothing is ever unpickled.

    Args:
        path: The file, of at most 8192² pixels.
        phases: The material of each grey level, label, or colour (`"#ff8800"` or a tuple).
        threshold: One or more grey levels that part the phases of a noisy picture. The lowest key
            of `phases` then takes the values below the first threshold, and so on.
        page: Which page of a stack, from 0.
        size: The picture's width, or its width and height. By default pixels are square.
        mirror: Reflect the picture along both axes, to make a periodic cell of twice its size.
        variable: Which array of a `.mat` file, if it holds several.
    """
    if not isinstance(phases, Mapping):
        raise TypeError(f"phases must map values to materials, as in {{0: epoxy}}, got {phases!r}")
    materials = [require_material(f"phases[{key!r}]", m) for key, m in phases.items()]
    index = read_phases(Path(path), list(phases), threshold, page, variable, bool(mirror))
    if size is None:
        return painted(index, materials, None)
    sides = checks.positive("size", size, (), (2,)) * (1 + bool(mirror))
    sides = sides if sides.ndim else (sides, sides * index.shape[1] / index.shape[0])
    return painted(index, materials, Lattice.rectangular(*sides))
