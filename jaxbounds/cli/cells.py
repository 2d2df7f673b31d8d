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


def _phases(given: list[str]) -> dict[str, "Material"]:
    phases = {}
    for text in given:
        key, equals, material = text.partition("=")
        if not equals or key in phases:
            raise ValueError(f"--phase takes VALUE=MATERIAL, once for each value, got {text!r}")
        phases[key] = _material(material)
    return phases


def fibers(
    path: Path,
    materials: str,
    size: str | None,
    phase: list[str],
    radius: str | None,
    y_axis: str | None,
) -> Any:
    """The cell of a list of fibers, which `phase` gives materials if the list names several."""
    import jaxbounds as jb
    from jaxbounds import checks
    from jaxbounds.io.fibers import load_fibers
    from jaxbounds.io.units import has_unit, to_si

    matrix, *others = (_material(text) for text in materials.split(","))
    sides, named = _numbers("--size", size, "length"), _phases(phase)
    if len(others) != (not named) or len(sides or ()) > 2:
        raise ValueError(
            "a list of fibers takes --size WIDTH[,HEIGHT] and --materials MATRIX,FIBER; or, if it "
            "names its materials, --materials MATRIX and --phase NAME=MATERIAL for each"
        )
    common = None if radius is None else float(checks.positive("--radius", to_si(radius, "length")))
    listed = load_fibers(path, common, y_axis)
    if (
        radius is not None
        and has_unit(radius)
        and not (listed.sized or any(map(has_unit, (size or "").split(","))))
    ):
        raise ValueError("--radius has a unit, but neither the list nor --size has one")
    make: Any = sides and (jb.Lattice.square if len(sides) == 1 else jb.Lattice.rectangular)
    lattice = make(*sides) if sides else None
    kinds = [(listed.of_material(name), material) for name, material in named.items()]
    if named and sum(len(kind.rows) for kind, _ in kinds) != len(listed.rows):
        assert listed.materials is not None
        names = ", ".join(dict.fromkeys(listed.materials[1]))
        raise ValueError(f"{path}: give --phase NAME=MATERIAL once for each of {names:.200}")
    kinds = kinds or [(listed.of_material(None), others[0])]
    return jb.Cell(matrix, [kind.circles(material, lattice) for kind, material in kinds], lattice)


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
    phases = _phases(phase)
    sides: Any = _numbers("--size", size, "length")
    levels = _numbers("--threshold", threshold, "number")
    sides = sides[0] if sides and len(sides) == 1 else sides
    read: Any = jb.read_volume if volume else jb.read_image
    return read(path, quantity or phases, threshold=levels, size=sides, **options)
