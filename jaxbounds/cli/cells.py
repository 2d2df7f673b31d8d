"""Cells from the options of `jaxbounds bounds`."""

import re
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxbounds.cli.options import Nested, Scan, Solver, Source
from jaxbounds.cli.runtime import refuse

if TYPE_CHECKING:
    from jaxbounds.materials import Material


class Kind(Enum):
    """Where a cell comes from, as messages name it."""

    NESTED = "nested shapes"
    CELL_FILE = "a cell file"
    FIBERS = "a list of fibers"
    IMAGE = "an image"
    VOLUME = "a volume"


_REFUSED_FLAGS = {
    Kind.NESTED: ("phase", *Scan._fields),
    Kind.CELL_FILE: ("phase", *Scan._fields, *Nested._fields),
    Kind.FIBERS: (
        *(key for key in Scan._fields if key != "size"),
        "shape",
        "fraction",
        "shares",
    ),
    Kind.IMAGE: ("fraction", "materials", "shares"),
    Kind.VOLUME: ("page", "axis", "order", "fraction", "materials", "shares"),
}


def kind_of(source: Source, nested: Nested, scan: Scan, solver: Solver) -> Kind:
    """The kind of cell that the flags name, after a check that they all apply to it."""
    flags = source._asdict() | nested._asdict() | scan._asdict() | solver._asdict()
    flags["phase"], file = source.phase or None, source.file
    if source.volume or file is None:
        kind = Kind.VOLUME if source.volume else Kind.NESTED
    elif file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat") and nested.materials is not None:
        kind, flags["shape"] = Kind.FIBERS, None if nested.shape == "circles" else nested.shape
    else:
        kind = Kind.CELL_FILE if file.suffix.lower() in (".toml", ".json") else Kind.IMAGE
    if kind is not Kind.FIBERS:
        what = "anything but a list of fibers with --materials"
        refuse(what, radius=source.radius, y_axis=source.y_axis)
    if source.volume and file is None:
        raise ValueError("--volume needs a file, or a folder of slices")
    if not source.volume and file is not None and file.is_dir():
        raise ValueError(f"{file} is a folder. For a folder of slices, give --volume.")
    refuse(kind.value, **{flag: flags[flag] for flag in _REFUSED_FLAGS[kind]})
    return kind


def read(kind: Kind, source: Source, nested: Nested, scan: Scan) -> Any:
    """The cell of any kind but a cell file, which `load_job` reads."""
    if source.file is None:
        return _nested(nested)
    if kind is Kind.FIBERS:
        return _fibers(source.file, source, nested.materials or "", scan.size)
    return _scan(source.file, source, scan, nested.shape)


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


def _nested(nested: Nested) -> Any:
    """The cell of `--shape`, `--fraction` and `--materials`."""
    import jaxbounds as jb
    from jaxbounds.checks import choice

    shape, fraction, materials, shares = nested
    if shape is None or fraction is None or materials is None:
        raise ValueError(
            "give a cell file or an image, or all of --shape, --fraction and --materials"
        )
    kind = choice("--shape", shape.rstrip("sS") + "s", ("squares", "circles"))
    phases = [_material(text) for text in materials.split(",")]
    return getattr(jb, f"nested_{kind}")(fraction, phases, _numbers("--shares", shares, "number"))


def _phases(given: list[str] | None) -> dict[str, "Material"]:
    phases = {}
    for text in given or ():
        key, equals, material = text.partition("=")
        if not equals or key in phases:
            raise ValueError(f"--phase takes VALUE=MATERIAL, once for each value, got {text!r}")
        phases[key] = _material(material)
    return phases


def _fibers(path: Path, source: Source, materials: str, size: str | None) -> Any:
    """The cell of a list of fibers. If the list names several materials, `--phase` gives each."""
    import jaxbounds as jb
    from jaxbounds import checks
    from jaxbounds.io.fibers import load_fibers
    from jaxbounds.io.units import has_unit, to_si

    matrix, *others = (_material(text) for text in materials.split(","))
    sides, named, radius = _numbers("--size", size, "length"), _phases(source.phase), source.radius
    if len(others) != (not named) or len(sides or ()) > 2:
        raise ValueError(
            "a list of fibers takes --size WIDTH[,HEIGHT] and --materials MATRIX,FIBER; or, if it "
            "names its materials, --materials MATRIX and --phase NAME=MATERIAL for each"
        )
    common = None if radius is None else float(checks.positive("--radius", to_si(radius, "length")))
    listed = load_fibers(path, common, source.y_axis)
    sized = listed.sized or any(map(has_unit, (size or "").split(",")))
    if has_unit(radius) and not sized:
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


def _scan(path: Path, source: Source, scan: Scan, shape: str | None) -> Any:
    """The cell of an image or a volume. `shape` is that of a raw file."""
    import jaxbounds as jb

    options = {key: value for key, value in scan._asdict().items() if value is not None}
    try:
        if shape is not None:
            options["shape"] = tuple(map(int, re.split("[,x×]", shape.strip("()[]"))))
    except ValueError:
        raise ValueError(
            f"--shape of a raw file takes [PAGES,]ROWS,COLUMNS, got {shape!r}"
        ) from None
    if options.pop("quantity", None) is not None and source.phase:
        raise ValueError("give --phase for labels, or --quantity for material values, not both")
    phases, sides = _phases(source.phase), _numbers("--size", scan.size, "length")
    options["size"] = sides[0] if sides and len(sides) == 1 else sides
    options["threshold"] = _numbers("--threshold", scan.threshold, "number")
    reader: Any = jb.read_volume if source.volume else jb.read_image
    return reader(path, scan.quantity or phases, **options)
