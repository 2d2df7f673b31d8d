"""A validated cell file, and the cells and methods that it describes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks, materials
from jaxbounds.geometry.cell import Cell, nested_circles, nested_squares
from jaxbounds.geometry.lattice import Lattice
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.shapes import Circle, Circles, Ellipse, Polygon, Rectangle, Shape
from jaxbounds.io import images, schema, units
from jaxbounds.io.fibers import Fibers, load_fibers
from jaxbounds.io.quantities import quantity_rule
from jaxbounds.io.schema import StrictTable, nearest
from jaxbounds.materials import Material
from jaxbounds.methods.base import Method
from jaxbounds.methods.named import named_method
from jaxbounds.numerics import small
from jaxbounds.physics.problems import named_physics, pose

_SHAPES = {"circle": Circle, "ellipse": Ellipse, "rectangle": Rectangle, "polygon": Polygon}
_NOT_NUMBERS = {"kind", "material", "polarization", "sides", "path", "only", "y_axis"}
_KINDS = {
    **dict.fromkeys(("mu", "young", "bulk_modulus", "stiffness", "c11", "c12", "c44"), "modulus"),
    **dict.fromkeys(("shear_speed", "longitudinal_speed"), "speed"),
    **dict.fromkeys(("poisson", "zener", "eps"), "number"),
    "rho": "density",
    "angle": "angle",
}


class FileError(ValueError):
    """A mistake in a cell file. The message names the file and the key."""


def _find(name: str, names: Mapping[str, Any], what: str) -> str:
    matches = [known for known in names if known.strip().casefold() == name.strip().casefold()]
    if len(matches) > 1:
        raise ValueError(f"the {what}s {matches} differ only in letter case")
    if not matches:
        raise ValueError(f"unknown {what} {name!r}; {nearest(name, names)}")
    return matches[0]


class Job:
    """What a cell file holds: a cell that may have parameters, a method, a sweep, a design.

    Attributes:
        path: The file.
        file: The file's tables.
    """

    def __init__(self, path: Path, file: schema.CellFile) -> None:
        self.path, self.file = path, file
        self._kinds: dict[str, str] = {}
        self._fibers: dict[int, Fibers] = {}

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Name the file and the key in any error about a value."""
        try:
            yield
        except FileError:
            raise
        except (ValueError, OverflowError) as error:
            raise FileError(f"{self.path}: {key}: {error}") from None

    def parameter(self, name: str) -> tuple[str, str]:
        """A parameter's name as declared, and the kind of quantity that the cell uses it as."""
        name = _find(name, self.file.parameters, "parameter")
        if name not in self._kinds:
            self.cell()
        if name not in self._kinds:
            raise ValueError(
                f'the cell does not use the parameter {name!r}. Write "${name}" in it.'
            )
        return name, self._kinds[name]

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The keywords that `cell` takes."""
        return tuple(self.file.parameters)

    def _number(self, value: Any, kind: str, given: Mapping[str, Any]) -> Any:
        if isinstance(value, list | tuple):
            return [self._number(item, kind, given) for item in value]
        if isinstance(value, str) and value.startswith("$"):
            name = _find(value[1:], self.file.parameters, "parameter")
            self._kinds[name] = kind
            if name in given:
                return given[name]
            value = self.file.parameters[name]
        return self.to_si(value, kind)

    @property
    def _has_size(self) -> bool:
        return self.file.lattice is not None and self.file.lattice.given() != {"kind"}

    def to_si(self, value: Any, kind: str) -> float:
        """A number of this file in SI. A length may have a unit only if the cell has a size."""
        if kind == "length" and not self._has_size and units.has_unit(value):
            raise ValueError(f"{value!r} has a unit, so give the cell's size in a [lattice] table")
        return units.to_si(value, kind)

    def _numbers(self, key: str, table: StrictTable, given: Mapping[str, Any]) -> dict[str, Any]:
        numbers = {}
        for name in sorted(table.given() - _NOT_NUMBERS):
            with self.at(f"{key}.{name}"):
                kind = _KINDS.get(name, "length")
                numbers[name] = self._number(getattr(table, name), kind, given)
        return numbers

    def material(self, name: str, given: Mapping[str, Any] | None = None) -> Material:
        """A material of the file, or else a built-in one."""
        declared = {known.strip().casefold() for known in self.file.materials}
        if name.strip().casefold() not in declared and materials.is_known(name):
            return materials.named(name)
        builtin = {known: None for known in materials.SOURCES if known not in declared}
        name = _find(name, {**self.file.materials, **builtin}, "material")
        table, key = self.file.materials[name], f"materials.{name}"
        numbers = self._numbers(key, table, given or {})
        with self.at(key):
            if "young" in numbers:
                return Material.elastic(**numbers)
            if "shear_speed" in numbers:
                return Material.from_speed(**numbers)
            if "bulk_modulus" in numbers:
                return Material.fluid(**numbers)
            if "eps" in numbers:
                return Material.dielectric(numbers["eps"], table.polarization)
            if "stiffness" in numbers:
                return Material.crystal(**numbers)
            if "c11" in numbers:
                return Material.cubic(**numbers)
            zener, material = numbers.pop("zener", None), Material(**numbers)
            if zener is not None:
                ratios = small.vector([material.ratios[0], checks.positive("zener", zener, ())])
                materials.with_constants(material, ratios)
            return material

    def _lattice(self, given: Mapping[str, Any]) -> Lattice | None:
        table = self.file.lattice
        if table is None:
            return None
        make = Lattice if table.kind == "oblique" else getattr(Lattice, table.kind)
        with self.at("lattice"):
            return make(**self._numbers("lattice", table, given))

    def _beside(self, name: str) -> Path:
        path = self.path.parent / Path(name.replace("\\", "/")).expanduser()
        if not path.is_file():
            raise ValueError(f"there is no file {path}")
        return path

    def _listed(
        self, index: int, table: schema.ShapeTable, material: Material, radius: Any
    ) -> Circles:
        """The fibers of a file. They are told from their images on the file's own lattice."""
        assert table.path is not None
        if index not in self._fibers:
            default = None if radius is None else self._number(table.radius, "length", {})
            fibers = load_fibers(self._beside(table.path), default, table.y_axis)
            self._fibers[index] = fibers.of_material(table.only)
        fibers = self._fibers[index]
        lattice = self._lattice({}) if self._has_size or not fibers.sized else None
        circles = fibers.circles(material, lattice)
        return circles if radius is None else Circles(circles.centers, radius, material)

    def _shape(self, index: int, table: schema.ShapeTable, given: Mapping[str, Any]) -> Shape:
        with self.at(key := f"shapes[{index}]"):
            material = self.material(table.material, given)
            numbers = self._numbers(key, table, given)
            if table.path is not None:
                return self._listed(index, table, material, numbers.get("radius"))
            if table.kind == "circles":
                radii = numbers.get("radii", numbers.get("radius"))
                return Circles(numbers["centers"], radii, material)
            if table.sides is not None:
                return Polygon.regular(table.sides, material=material, **numbers)
            return _SHAPES[table.kind](material=material, **numbers)

    def _nested(
        self, table: schema.NestedTable, lattice: Lattice | None, given: Mapping[str, Any]
    ) -> Cell:
        phases = [self.material(name, given) for name in table.materials]
        f = self._number(table.fraction, "number", given)
        shares = table.shares and self._number(table.shares, "number", given)
        if table.shape == "circles":
            return nested_circles(f, phases, shares, lattice)
        if lattice is not None and lattice.kind != "square":
            raise ValueError("nested squares need a square lattice. Use rectangles as [[shapes]].")
        return nested_squares(f, phases, shares)

    @cached_property
    def _picture(self) -> images.Picture:
        image = self.file.image
        assert image is not None
        path = self._beside(image.path)
        options = image.model_dump(exclude={"path", "phases", "quantity"})
        keys = None if image.phases is None else [*image.phases]
        return images.load_picture(path, keys, **options)

    def _image(
        self, table: schema.ImageTable, lattice: Lattice | None, given: Mapping[str, Any]
    ) -> Pixels:
        phases = [self.material(name, given) for name in (table.phases or {}).values()]
        rule = None if table.quantity is None else quantity_rule(table.quantity)
        lattice = self._picture.lattice() if lattice is None else lattice
        if rule is None:
            return Pixels.of(self._picture.numbers, phases, lattice)
        return rule(self._picture.numbers, lattice)

    def _pixels(
        self, table: schema.PixelsTable, lattice: Lattice | None, given: Mapping[str, Any]
    ) -> Pixels:
        for key in table.given() - {"materials"}:
            if isinstance(rows := getattr(table, key), list) and len(set(map(len, rows))) > 1:
                raise ValueError(f"the rows of {key} differ in length")
        if table.materials is not None:
            phases = [self.material(name, given) for name in table.materials]
            return Pixels.of(table.labels, phases, lattice)
        mu = table.mu if table.tensors is None else table.tensors
        return Pixels(mu, table.rho, lattice, poisson=table.poisson)

    def cell(self, /, **given: Any) -> Cell | Pixels:
        """The cell, with the given parameters, in SI, in place of the file's. JAX may trace it."""
        file = self.file
        with self.at("parameters"):
            given = {_find(name, file.parameters, "parameter"): v for name, v in given.items()}
        lattice = self._lattice(given)
        if file.nested is not None:
            with self.at("nested"):
                return self._nested(file.nested, lattice, given)
        if file.image is not None:
            with self.at("image"):
                return self._image(file.image, lattice, given)
        if file.pixels is not None:
            with self.at("pixels"):
                return self._pixels(file.pixels, lattice, given)
        with self.at("matrix"):
            if file.matrix is None:
                raise ValueError("the file holds a topology design, and no cell yet")
            matrix = self.material(file.matrix, given)
        shapes = [self._shape(index, table, given) for index, table in enumerate(file.shapes or ())]
        with self.at("shapes"):
            return Cell(matrix, shapes, lattice)

    @property
    def physics(self) -> str:
        """The file's physics."""
        return named_physics(self.file.physics).name

    @cached_property
    def method(self) -> Method | None:
        """The file's method, or None if `enclose` is to choose."""
        table = self.file.method or schema.MethodTable()
        with self.at("method"):
            meshed: Any = {}
            if table.name == "meshed":
                meshed = {"problem": pose(self.cell(), self.physics), "rtol": table.rtol}
            return named_method(table.name, table.order, table.level, table.tolerance, **meshed)

    def grid(self) -> dict[str, np.ndarray]:
        """The parameters of the file's sweep, in SI."""
        table = self.file.sweep
        if table is None:
            raise FileError(f"{self.path}: there is no [sweep] table")
        grid = {}
        for given, axis in table.grid.items():
            with self.at(f"sweep.grid.{given}"):
                name, kind = self.parameter(given)
                if isinstance(axis, list):
                    grid[name] = np.array([self.to_si(value, kind) for value in axis])
                    continue
                ends = [self.to_si(value, kind) for value in (axis.start, axis.stop)]
                if axis.scale == "log":
                    checks.positive("the ends of a log scale", ends)
                spaced = np.geomspace if axis.scale == "log" else np.linspace
                grid[name] = spaced(ends[0], ends[1], axis.count)
        if table.orders and "N" in self.parameter_names:
            raise FileError(
                f"{self.path}: sweep.orders: the axis of the orders is called N, and so is one of "
                "the parameters. Rename that."
            )
        return grid | ({"N": np.array(table.orders)} if table.orders else {})
