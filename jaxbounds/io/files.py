"""Load and save cell files, as TOML or JSON."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from jaxbounds import checks
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.lattice import Lattice
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.shapes import CurvedShape
from jaxbounds.io.job import FileError, Job
from jaxbounds.io.oversize import parse_toml, refuse_excess
from jaxbounds.io.schema import FORMAT, MAX_SHAPES, CellFile
from jaxbounds.io.text import read_text
from jaxbounds.materials import Material, stacked
from jaxbounds.methods.base import Method
from jaxbounds.methods.named import describe_method
from jaxbounds.phases import Phases, distinct
from jaxbounds.physics.problems import named_physics
from jaxbounds.writing import replacing

MAX_BYTES = 2**25


def _is_json(path: Path) -> bool:
    if path.suffix.lower() not in (".toml", ".json"):
        raise FileError(f"{path}: a cell file's name must end in .toml or .json")
    return path.suffix.lower() == ".json"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _explain(error: ValidationError) -> str:
    problem = error.errors(include_url=False)[0]
    # Pydantic also names the branch of a union, which is no key of the file.
    steps = [s for s in problem["loc"] if isinstance(s, int) or not (s == "float" or "[" in s)]
    key = "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps).lstrip(".")
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        message = "it is missing"
    elif problem["type"] == "too_long":
        message = f"more entries than the limit of {problem['ctx']['max_length']}"
    elif problem["type"] != "value_error":
        message += f", got {problem['input']!r:.60}"
    return f"{key}: {message}" if key else message


def _validated(path: Path, data: Any) -> CellFile:
    tables = data.items() if isinstance(data, dict) else ()
    for version in (value for key, value in tables if key.strip().casefold() == "version"):
        if version not in (FORMAT, str(FORMAT)):
            raise FileError(
                f"{path}: version: this jaxbounds reads format {FORMAT}, not {version!r}"
            )
    try:
        return CellFile.model_validate(data)
    except ValidationError as error:
        raise FileError(f"{path}: {_explain(error)}") from None


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read and check a cell file, with its method and its sweep and design tables."""
    path = Path(path)
    is_json = _is_json(path)
    try:
        text = read_text(path, MAX_BYTES)
        refuse_excess(text)
        data = json.loads(text, object_pairs_hook=_without_repeats) if is_json else parse_toml(text)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None
    except RecursionError:
        raise FileError(f"{path}: its lists or tables are nested too deeply") from None
    job = Job(path, _validated(path, data))
    with job.at("physics"):
        named_physics(job.file.physics)
    for name in job.file.materials:
        with job.at("materials"):
            job.material(name)
    return job


def load_cell(path: str | os.PathLike[str], /, **parameters: Any) -> Cell | Pixels:
    """The cell of a TOML or JSON file, with any of its parameters replaced."""
    return load_job(path).cell(**parameters)


def _plain(value: Any) -> Any:
    """Python numbers and lists. Infinity is spelled out, since JSON has none."""
    array = np.asarray(value)
    return np.where(np.isinf(array), "inf", array.astype(object)).tolist()


def _lattice(lattice: Lattice) -> dict[str, Any]:
    names = ("a1", "a2") if lattice.kind == "oblique" else ("a", "b")
    return {"kind": lattice.kind, **dict(zip(names, _plain(lattice.parameters), strict=False))}


def _material(phases: Phases, k: Any, rho: Any) -> dict[str, Any]:
    """The `[materials]` table of phase number k."""
    mu, (poisson, zener) = np.asarray(phases.mu[k]), phases.ratios[k].tolist()
    if phases.stiffness is not None and phases.crystal[k]:
        return {"stiffness": _plain(phases.stiffness[k]), "rho": _plain(rho)}
    mu = mu[0, 0] if mu.ndim and mu[0, 1] == 0 and mu[0, 0] == mu[1, 1] else mu
    table = {"mu": _plain(mu), "rho": _plain(rho)} | ({"poisson": poisson} if poisson > -1 else {})
    return table | ({"zener": zener} if zener != 1 else {})


def _pixel_tables(cell: Pixels) -> dict[str, Any]:
    """The tables of a `Pixels`: plain arrays if they say all and are not long; else labels."""
    ratios, mu = np.broadcast_to(cell.ratios, (*cell.shape, 2)), np.asarray(cell.levels())
    known = ratios[..., 0] > -1
    crystals = cell.table is not None and cell.table.phases.stiffness is not None
    if not known.any() and not crystals:
        key = "mu" if cell.mu.ndim == 2 else "tensors"
        return {"pixels": {key: _plain(cell.mu), "rho": _plain(cell.rho)}}
    (phases, labels), rho = cell.palette(), np.broadcast_to(cell.rho, cell.shape).ravel()
    first, kinds = distinct(np.column_stack([labels.ravel(), rho]))
    isotropic = cell.mu.ndim == 2 and (ratios[..., 1] == 1).all()
    plain = isotropic and (known | (mu == 0) | (mu == np.inf)).all()
    if plain and (mu.size <= 256**2 or len(first) > MAX_SHAPES):
        poisson = _plain(ratios[..., 0] * known + 0.0)
        return {"pixels": {"mu": _plain(mu), "rho": _plain(cell.rho), "poisson": poisson}}
    materials = {
        f"phase{n}": _material(phases, labels.ravel()[k], rho[k]) for n, k in enumerate(first)
    }
    return {
        "materials": materials,
        "pixels": {"materials": [*materials], "labels": kinds.reshape(cell.shape).tolist()},
    }


def _tables(cell: Cell | Pixels) -> dict[str, Any]:
    if isinstance(cell, Pixels):
        return _pixel_tables(checks.in_numpy(cell))
    names: dict[str, str] = {}
    materials: dict[str, Any] = {}

    def name(material: Material) -> str:
        table = _material(stacked([material]), 0, material.rho)
        materials[names.setdefault(repr(table), f"phase{len(names)}")] = table
        return names[repr(table)]

    for shape in cell.shapes:
        if isinstance(shape, CurvedShape):
            raise ValueError(f"a cell file cannot hold a shape of the kind {type(shape).__name__}")
    matrix = name(cell.matrix)
    shapes = [
        {"kind": type(shape).__name__.lower()}
        | {
            k: name(v) if k == "material" else _plain(v)
            for k, v in vars(shape).items()
            if v is not None
        }
        for shape in cell.shapes
    ]
    return {"matrix": matrix, "materials": materials, "shapes": shapes}


def save_cell(
    cell: Cell | Pixels,
    path: str | os.PathLike[str],
    method: Method | None = None,
    *,
    physics: str = "scalar",
) -> None:
    """Write a cell, with any method and physics, to a `.toml` or `.json` file, with every digit."""
    import tomli_w

    path = Path(path)
    if not isinstance(cell, Cell | Pixels) or not checks.is_concrete(cell):
        raise TypeError(f"cell must be a Cell or Pixels with concrete values, got {cell!r:.60}")
    named = {} if (name := named_physics(physics).name) == "scalar" else {"physics": name}
    data = {"version": FORMAT, **named, "lattice": _lattice(cell.lattice), **_tables(cell)}
    if method is not None:
        data["method"] = describe_method(method)
    text = json.dumps(data, indent=1) if _is_json(path) else tomli_w.dumps(data, indent=1)
    if len(text) > MAX_BYTES:
        raise FileError(f"{path}: the cell is past the limit of a cell file. Save it as an image.")
    _validated(path, data)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
