"""A family of cells, and the program that builds it."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.sharding import Mesh

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.voxels import Voxels, is_sharded
from jaxbounds.physics.problems import PLANE_PHYSICS, CellProblem, Physics, require_cell
from jaxbounds.sweeps.space import Space

_ELASTIC = {"ratios", "stiffness", "table"}


def digest(*arrays: Any) -> str:
    """A hash of the shapes and of every bit."""
    total = hashlib.sha256()
    for array in arrays:
        if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        array = np.asarray(array, order="C")
        total.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return total.hexdigest()


def _constants(program: Any) -> Iterator[Any]:
    """Every number that is written into a traced program, at any depth."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from _constants(part)
    elif hasattr(program, "eqns"):
        yield from getattr(program, "consts", ())
        inner = getattr(program, "jaxpr", program)
        atoms = [atom for equation in inner.eqns for atom in equation.invars] + inner.outvars
        yield from (atom.val for atom in atoms if isinstance(atom, Literal))
        yield from _constants([list(equation.params.values()) for equation in inner.eqns])


@dataclass(frozen=True)
class Program:
    """What tracing shows of a model.

    Attributes:
        parts: The kinds of its lattice and shapes, and the shape of each of the cell's leaves.
        sizes: How many numbers each leaf has.
        fixed: A hash of each leaf that is a plain constant, and None for the others.
        constants: A hash of the numbers from which those others are made.
        text: The operations that make them.
        mesh: The device mesh on which any of those numbers lie, if they span several devices.
    """

    parts: list[Any]
    sizes: list[int]
    fixed: list[str | None]
    constants: str
    text: str
    mesh: Mesh | None

    @property
    def key(self) -> str | None:
        """A hash that only programs which build the same cells share; None if it calls Python."""
        facts = self.parts, self.fixed, self.constants, self.text
        return None if "callback" in self.text else hashlib.sha256(repr(facts).encode()).hexdigest()


@dataclass(frozen=True)
class Model:
    """A family of cells. `N` and `direction` are the sweep's own, unless `make_cell` names them."""

    make_cell: Callable[..., Any]
    physics: Physics = PLANE_PHYSICS["scalar"]

    def owns(self, name: str) -> bool:
        """Whether the parameter goes to `make_cell`."""
        if name not in ("N", "direction") or name in inspect.signature(self.make_cell).parameters:
            return True
        # A cell file's `Job.cell` takes its parameters as any keywords.
        job = getattr(getattr(self.make_cell, "func", self.make_cell), "__self__", None)
        names = getattr(job, "parameter_names", ())
        return name in names or name in map(str.casefold, names)

    def cell(self, point: Mapping[str, Array]) -> Any:
        """The cell at one point."""
        return require_cell(self.make_cell(**{k: v for k, v in point.items() if self.owns(k)}))

    def problem(self, point: Mapping[str, Array]) -> CellProblem:
        """The cell problem at one point."""
        return self.physics.pose(self.cell(point))

    def leaves(self, cell: Any) -> list[Any]:
        """The numbers by which a store knows a cell: those that the physics depends on."""
        unused = _ELASTIC if self.physics.name == "scalar" else set()
        named = jax.tree_util.tree_leaves_with_path(cell)
        return [x for path, x in named if not unused & {getattr(key, "name", "") for key in path}]

    def _trace(self, space: Space, use: Callable[[Any], Any]) -> Any:
        point = {name: values[0] for name, values in space.columns.items()}
        try:
            return jax.make_jaxpr(lambda point: use(self.cell(point)))(point)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "make_cell is traced by JAX, so it must use jax.numpy on its parameters, not "
                "numpy, math, float() or if"
            ) from error

    def inspect(self, space: Space, question: Callable[[Any], Any]) -> Any:
        """Ask something static of the cell as the kernel will see it, with traced parameters."""
        answers = []
        self._trace(space, lambda cell: answers.append(question(cell)))
        return answers[0]

    def program(self, space: Space) -> Program:
        """Trace `make_cell` now, since what it closes over may have changed."""
        seen: list[Any] = []

        def traced_leaves(cell: Any) -> list[Any]:
            leaves, structure = self.leaves(cell), jax.tree.structure(cell)
            shapes = cell.shapes if isinstance(cell, Cell) else [cell]
            lattice = f"mirror={cell.mirror}" if isinstance(cell, Voxels) else cell.lattice.kind
            parts = [lattice, *(type(shape).__name__ for shape in shapes)]
            seen.append(parts + [list(np.shape(leaf)) for leaf in leaves])
            seen.append([int(np.size(leaf)) for leaf in leaves])
            seen.append([digest(leaf) if checks.is_concrete(leaf) else None for leaf in leaves])
            seen.append(structure)
            return [leaf for leaf in leaves if not checks.is_concrete(leaf)]

        traced = self._trace(space, traced_leaves)
        parts, sizes, fixed, structure = seen
        owned = [(name, self.owns(name)) for name in sorted(space.columns)]
        text = f"{owned} {structure} {traced}"
        constants = list(_constants(traced))
        mesh = next((x.sharding.mesh for x in constants if is_sharded(x)), None)
        return Program(parts, sizes, fixed, digest(*constants), text, mesh)
