"""Cells from the options of `jaxbounds bounds`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxbounds.materials import Material


def _material(text: str) -> "Material":
    """A built-in name, or MU[:RHO[:POISSON]] with or without units."""
    from jaxbounds import materials
    from jaxbounds.io.units import to_si

    if text.strip()[:1].isalpha() and not text.strip().lower().startswith(("inf", "nan")):
        return materials.named(text)
    parts = text.split(":")
    if len(parts) > 3:
        raise ValueError(f"a material is a name or MU[:RHO[:POISSON]], got {text!r}")
    numbers = list(map(to_si, parts, ("modulus", "density", "number")))
    return materials.Material(*numbers[:2], poisson=numbers[2] if numbers[2:] else None)


def _numbers(option: str, text: str | None, kind: str) -> list[float] | None:
    from jaxbounds.io.units import to_si

    try:
        return None if text is None else [to_si(part, kind) for part in text.split(",")]
    except ValueError as error:
        raise ValueError(f"{option}: {error}") from None


def nested(
    shape: str | None, fraction: float | None, materials: str | None, shares: str | None
) -> Any:
    """The cell of `--shape`, `--fraction` and `--materials`."""
    import jaxbounds as jb
    from jaxbounds.checks import choice

    if shape is None or fraction is None or materials is None:
        raise ValueError(
            "give a cell file or an image, or all of --shape, --fraction and --materials"
        )
    kind = choice("--shape", shape.rstrip("sS") + "s", ("squares", "circles"))
    phases = [_material(text) for text in materials.split(",")]
    return getattr(jb, f"nested_{kind}")(fraction, phases, _numbers("--shares", shares, "number"))


def fibers(path: Path, materials: str, size: str | None) -> Any:
    """The cell of a list of fibers."""
    import jaxbounds as jb
    from jaxbounds.io.fibers import read_circles

    phases, sides = (
        [_material(text) for text in materials.split(",")],
        _numbers("--size", size, "length"),
    )
    if len(phases) != 2 or len(sides or ()) > 2:
        raise ValueError(
            "a list of fibers takes --materials MATRIX,FIBER and --size WIDTH[,HEIGHT]"
        )
    lattice = sides and (jb.Lattice.square if len(sides) == 1 else jb.Lattice.rectangular)(*sides)
    return jb.Cell(phases[0], [read_circles(path, phases[1], lattice or None)], lattice or None)


def whole_numbers(option: str, text: str | None) -> tuple[int, ...] | None:
    """The sides of a raw file."""
    try:
        return None if text is None else tuple(map(int, re.split("[,x×]", text.strip("()[]"))))
    except ValueError:
        raise ValueError(
            f"{option} of a raw file takes [PAGES,]ROWS,COLUMNS, got {text!r}"
        ) from None


def scan(
    path: Path,
    phase: list[str],
    quantity: str | None,
    threshold: str | None,
    size: str | None,
    volume: bool,
    **options: Any,
) -> Any:
    """The cell of an image or a volume."""
    import jaxbounds as jb

    if quantity is not None and phase:
        raise ValueError("give --phase for labels, or --quantity for material values, not both")
    phases = {}
    for text in phase:
        key, equals, material = text.partition("=")
        if not equals or key in phases:
            raise ValueError(f"--phase takes VALUE=MATERIAL, once for each value, got {text!r}")
        phases[key] = _material(material)
    sides: Any = _numbers("--size", size, "length")
    levels = _numbers("--threshold", threshold, "number")
    sides = sides[0] if sides and len(sides) == 1 else sides
    read: Any = jb.read_volume if volume else jb.read_image
    return read(path, quantity or phases, threshold=levels, size=sides, **options)
