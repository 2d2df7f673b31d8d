"""The cell file's tables. A file is data: nothing in it is evaluated."""

import difflib
from collections.abc import Iterable
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

FORMAT = 1
MAX_SHAPES = 500
MAX_VERTICES = 1000
MAX_CIRCLES = 20_000
MAX_AXIS = 10**8


def nearest(name: str, choices: Iterable[str]) -> str:
    """The end of a message about a name that is not among the choices."""
    choices = list(choices)
    if not choices:
        return "none is defined"
    best = difflib.get_close_matches(name.casefold(), choices, 1, 0)[0]
    return f"the nearest is {best!r} (of {', '.join(choices[:20])})"


def _value(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | float | str):
        raise ValueError(f"expected a number, text such as '5 mm', or '$name', got {given!r:.60}")
    return given


# A number, a number with a unit, or "$name" for a parameter.
Value = Annotated[Any, BeforeValidator(_value)]
Pair = tuple[Value, Value]
Rows = Annotated[list[list[float]], Field(fail_fast=True)]


class StrictTable(BaseModel):
    """A table of a cell file. Keys and choices have any letter case; an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _normalize_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError(f"expected a table, got {data!r:.60}")
        folded: dict[str, Any] = {}
        for given, value in data.items():
            key = given.strip().casefold().replace("centre", "center")
            if key in ("nu", "ν") and "poisson" in cls.model_fields:
                raise ValueError(f"unknown key {given!r}; Poisson's ratio is 'poisson'")
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {given!r}; {nearest(given, cls.model_fields)}")
            if key in folded:
                raise ValueError(f"the key {given!r} is given twice")
            annotation = cls.model_fields[key].annotation
            if get_origin(annotation) is Literal:
                value = str(value).strip().casefold()
                if value not in get_args(annotation):
                    raise ValueError(
                        f"unknown {key} {data[given]!r}; {nearest(value, get_args(annotation))}"
                    )
            folded[key] = value
        return folded

    def given(self) -> set[str]:
        """The keys that the file sets."""
        return {key for key in self.model_fields_set if getattr(self, key) is not None}

    def expect(self, what: str, required: set[str], optional: set[str]) -> None:
        """Raise unless the keys that are given are all of `required` and some of `optional`."""
        for key in sorted(self.given() - required - optional):
            raise ValueError(
                f"{what} has no key {key!r}; {nearest(key, sorted(required | optional))}"
            )
        for key in sorted(required - self.given()):
            raise ValueError(f"{what} needs the key {key!r}")


def _value_or_matrix(given: Any) -> Any:
    """One value, or the rows of a matrix of values."""
    if isinstance(given, list) and all(isinstance(row, list) for row in given):
        return [[_value(item) for item in row] for row in given]
    return _value(given)


Values = Annotated[Any, BeforeValidator(_value_or_matrix)]


class MaterialTable(StrictTable):
    mu: Values | None = None
    rho: Value | None = None
    young: Value | None = None
    poisson: Value | None = None
    zener: Value | None = None
    shear_speed: Value | None = None
    longitudinal_speed: Value | None = None
    bulk_modulus: Value | None = None
    eps: Value | None = None
    polarization: Literal["hz", "ez"] = "hz"
    stiffness: Values | None = None
    c11: Value | None = None
    c12: Value | None = None
    c44: Value | None = None
    angle: Value | None = None

    @model_validator(mode="after")
    def _one_way(self) -> "MaterialTable":
        # The key that tells each way to give a material, with its required and optional keys.
        ways = {
            "young": ({"poisson"}, {"rho"}),
            "shear_speed": ({"rho"}, {"longitudinal_speed"}),
            "bulk_modulus": ({"rho"}, set()),
            "eps": ({"polarization"}, set()),
            "stiffness": (set(), {"rho", "angle"}),
            "c11": ({"c12", "c44"}, {"rho", "angle"}),
            "zener": ({"mu", "poisson"}, {"rho"}),
        }
        way = next((key for key in ways if key in self.given()), "mu")
        required, optional = ways.get(way, (set(), {"rho", "poisson"}))
        self.expect(f"a material given by {way}", {way, *required}, optional)
        return self


class LatticeTable(StrictTable):
    kind: Literal["square", "rectangular", "hexagonal", "oblique"]
    a: Value | None = None
    b: Value | None = None
    a1: Pair | None = None
    a2: Pair | None = None

    @model_validator(mode="after")
    def _keys(self) -> "LatticeTable":
        required = {"rectangular": {"a", "b"}, "oblique": {"a1", "a2"}}.get(self.kind, set())
        self.expect(f"a {self.kind} lattice", {"kind", *required}, required or {"a"})
        return self


class ShapeTable(StrictTable):
    kind: Literal["circle", "circles", "ellipse", "rectangle", "polygon"]
    material: str
    center: Pair | None = None
    radius: Value | None = None
    radii: list[Value] | Value | None = None
    angle: Value | None = None
    size: Pair | Value | None = None
    vertices: list[Pair] | None = Field(None, max_length=MAX_VERTICES)
    sides: int | None = Field(None, le=MAX_VERTICES)
    centers: list[Pair] | None = Field(None, max_length=MAX_CIRCLES)
    path: str | None = None
    only: list[str | float] | str | float | None = None
    y_axis: str | None = None

    @model_validator(mode="after")
    def _keys(self) -> "ShapeTable":
        given, size = self.given(), "radius" if self.radii is None else "radii"
        ways: dict[str, tuple[set[str], set[str]]] = {
            "circle": ({"radius"}, {"center"}),
            "circles": ({"centers", size}, set()),
            "ellipse": ({"radii"}, {"center", "angle"}),
            "rectangle": ({"size"}, {"center", "angle"}),
            "polygon": ({"vertices"}, set()),
        }
        if "path" in given:
            ways["circles"] = {"path"}, {"radius", "only", "y_axis"}
        if self.kind == "polygon" and "sides" in given:
            ways["polygon"] = {"sides", "radius"}, {"center", "angle"}
        required, optional = ways[self.kind]
        self.expect(f"the {self.kind}", {"kind", "material", *required}, optional)
        return self


class NestedTable(StrictTable):
    shape: Literal["squares", "circles"]
    fraction: Value
    materials: list[str] = Field(max_length=MAX_SHAPES)
    shares: list[Value] | None = None


class ImageTable(StrictTable):
    path: str
    phases: dict[str, str] | None = None
    quantity: str | None = None
    threshold: float | list[float] | None = None
    page: int | None = None
    axis: int | None = None
    crop: Any = None
    mirror: bool = False
    variable: str | None = None
    values: str | None = None
    shape: list[int] | None = None
    dtype: str | None = None

    @model_validator(mode="after")
    def _one_meaning(self) -> "ImageTable":
        if (self.phases is None) == (self.quantity is None):
            raise ValueError("give just one of the keys 'phases' and 'quantity'")
        return self


class PixelsTable(StrictTable):
    mu: Rows | None = None
    tensors: Annotated[list[list[Rows]], Field(fail_fast=True)] | None = None
    rho: float | list[list[float]] = 1.0
    poisson: float | Rows | None = None
    labels: Rows | None = None
    materials: list[str] | None = None

    @model_validator(mode="after")
    def _keys(self) -> "PixelsTable":
        way = next((key for key in ("labels", "tensors") if key in self.given()), "mu")
        optional = {"labels": set(), "tensors": {"rho"}, "mu": {"rho", "poisson"}}[way]
        required = {way, "materials"} if way == "labels" else {way}
        self.expect(f"the table of {way}", required, optional)
        return self


class MethodTable(StrictTable):
    name: Literal["auto", "pwe", "mm", "fitted", "meshed", "factorized"] = "auto"
    order: int | None = None
    level: int | None = None
    tolerance: float | None = None
    rtol: float | None = None
    max_seconds: float | None = None

    @model_validator(mode="after")
    def _keys(self) -> "MethodTable":
        keys = {"auto": {"rtol", "max_seconds"}, "fitted": {"level", "tolerance"}}
        keys |= {"meshed": {"order", "rtol"}, "factorized": {"level"}}
        self.expect(f"the method {self.name}", set(), {"name", *keys.get(self.name, {"order"})})
        return self


class AxisTable(StrictTable):
    start: Value
    stop: Value
    count: int = Field(ge=1, le=MAX_AXIS)
    scale: Literal["linear", "log"] = "linear"


def _axis(given: Any) -> Any:
    if isinstance(given, list):
        return [_value(item) for item in given]
    return AxisTable.model_validate(given)


class SweepTable(StrictTable):
    grid: dict[str, Annotated[Any, BeforeValidator(_axis)]]
    orders: list[int] | None = None
    gradient: list[str] = []
    direction: Value = 0.0


class DesignTable(StrictTable):
    kind: Literal["optimize", "topology"] = "optimize"
    goal: Literal["speed", "fastest", "slowest", "stiffest", "anisotropy", "auxetic"]
    wave: str | None = None
    target: Value | None = None
    direction: Value = 0.0
    limits: dict[str, Pair] | None = None
    tolerances: dict[str, Value] | None = None
    materials: tuple[str, str] | None = None
    shape: tuple[int, int] | None = None
    fraction: Value | None = None
    feature_size: float | None = None
    symmetry: Literal["none", "mirror", "square"] = "none"
    seed: int | None = None
    starts: int | None = None
    steps: int | None = None

    @model_validator(mode="after")
    def _keys(self) -> "DesignTable":
        required, optional = {"limits"}, {"tolerances"}
        if self.kind == "topology":
            required = {"materials", "shape", "fraction"}
            optional = {"feature_size", "symmetry", "seed", "starts"}
        target = {"target"} if self.goal in ("speed", "anisotropy", "auxetic") else set()
        what = f"a design of kind {self.kind} for the goal {self.goal}"
        optional |= set() if self.goal == "auxetic" else {"wave"}
        self.expect(what, {"goal", *required, *target}, {"kind", "direction", "steps", *optional})
        return self


class CellFile(StrictTable):
    version: int = FORMAT
    physics: str = "scalar"
    parameters: dict[str, Value] = {}
    materials: dict[str, MaterialTable] = {}
    lattice: LatticeTable | None = None
    matrix: str | None = None
    shapes: list[ShapeTable] | None = Field(None, max_length=MAX_SHAPES)
    nested: NestedTable | None = None
    image: ImageTable | None = None
    pixels: PixelsTable | None = None
    method: MethodTable | None = None
    sweep: SweepTable | None = None
    design: DesignTable | None = None

    @model_validator(mode="after")
    def _one_cell(self) -> "CellFile":
        ways = self.given() & {"matrix", "nested", "image", "pixels"}
        if self.shapes is not None and "matrix" not in ways:
            raise ValueError("shapes need the key 'matrix', written above the first [table]")
        if len(ways) != (0 if self.design and self.design.kind == "topology" else 1):
            raise ValueError(
                "give the cell by just one of 'matrix' with 'shapes', 'nested', 'image' and "
                f"'pixels' (a topology design by none), got {sorted(ways)}"
            )
        vertices = sum(len(s.vertices or ()) + (s.sides or 0) for s in self.shapes or ())
        if vertices > MAX_VERTICES:
            raise ValueError(f"the polygons have more than the limit of {MAX_VERTICES} vertices")
        return self
