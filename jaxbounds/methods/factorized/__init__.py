"""Pixels with pores or rigid phases, for laws that are matrices: a sparse solve on the host.

The elements are those of `Fitted`, and the unknowns are numbered as on a mesh. Only an edge that
ends in a corner of the picture has all its modes, and the others have the first.
"""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.discretization import Cost, Execution, LayoutDiscretization
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Method
from jaxbounds.methods.factorized.fields import Fields, energy, field_shapes, solve_fields
from jaxbounds.methods.pixels.patch import Recipe
from jaxbounds.numerics.callbacks import host_call
from jaxbounds.numerics.stationary import stationary
from jaxbounds.physics.laws import LawKind, MatrixLaw, Solution
from jaxbounds.physics.problems import CellProblem


class Level(NamedTuple):
    """One trial space.

    Attributes:
        powers: Those of the modes on an edge.
        plain: How many modes an edge has that ends in no corner of the picture.
        gap: A typical one with pores.
        tables: The bytes that it takes to integrate its element.
    """

    powers: tuple[float, ...]
    plain: int
    gap: float
    tables: float


LEVELS = (
    Level((1.6, 0.6), 1, 4e-3, 1e7),
    Level((1.6, 0.6, 0.35), 2, 6e-4, 2.7e8),
    Level((1.6, 0.6, 0.35, 2.6), 4, 2e-4, 3.3e8),
    Level((1.6, 0.6, 0.35, 2.6, 0.85, 0.15), 8, 5e-5, 5.5e8),
)
# The bytes of Python with JAX and SciPy loaded.
_PROCESS = 3e8


class Factorized(Method):
    """A sparse solve on the host, for elastic or anisotropic pixels with pores or rigid phases.

    `Fitted` and `enclose` turn to it where they can see such pixels. It has first derivatives.

    Args:
        level: From 0 to 3.
    """

    level: int = eqx.field(static=True)
    takes_matrices: ClassVar[bool] = True

    def __init__(self, level: int = 0) -> None:
        self.level = checks.whole("level", level)
        if not 0 <= self.level < len(LEVELS):
            raise ValueError(f"level must be from 0 to {len(LEVELS) - 1}, got {level}")

    def __repr__(self) -> str:
        return f"Factorized({self.level})"

    def spec(self) -> dict[str, Any]:
        return {"name": "factorized", "level": self.level}

    def discretize(self, problem: CellProblem) -> "PorousPixels":
        return self.on(problem.cell.layout(), problem.kind)

    def on(self, layout: Layout, kind: LawKind) -> "PorousPixels":
        """`discretize`, for a cell that is already laid out and a law of that kind."""
        if not kind.is_matrix or not isinstance(layout, Grid) or layout.phases is not None:
            raise ValueError(
                f"{self} takes only pixels, for elasticity or anisotropic phases. Use enclose."
            )
        return PorousPixels(self, layout, kind)


class PorousPixels(LayoutDiscretization):
    """Edge modes on pixels, of which pores have no unknowns, solved by nested dissection."""

    method: Factorized
    execution: ClassVar[Execution] = Execution.HOST

    @property
    def recipe(self) -> Recipe:
        """The element of one pixel."""
        return Recipe(LEVELS[self.method.level].powers, 0.03 / 2**self.method.level, True)

    @property
    def cost(self) -> Cost:
        """The memory is the whole process's peak on white noise, which has the most unknowns."""
        level, kind, pixels = (
            LEVELS[self.method.level],
            self.kind,
            self.layout.layers * self.layout.pieces,
        )
        unknowns = pixels * kind.components * (1 + 2 * level.plain + self.recipe.modes / 3)
        seconds = (1 + self.method.level / 2) * (2e-5 * unknowns + 4e-8 * unknowns**1.5)
        factors = 2400 * max(math.log2(pixels) / 15, 1.0) * unknowns
        laws = 200.0 * kind.phases * (kind.components * self.recipe.boundary) ** 2
        memory = _PROCESS + max(level.tables, laws + factors)
        return Cost(0.0, 2 + 0.02 * kind.phases + seconds, memory=memory)

    def mean(self, values: Array) -> Array:
        return values.mean()

    def solve_matrices(self, law: MatrixLaw) -> Solution:
        host = partial(solve_fields, self.recipe, LEVELS[self.method.level].plain)
        if checks.is_concrete(law):
            fields = host(law)
            sound = np.isfinite(fields.percolation).all()
            tensors = energy(self.recipe, law, fields) if sound else fields.correction
            return Solution(tensors, np.zeros(2, int), fields.percolation)

        def find(law: MatrixLaw) -> tuple[Fields, Array]:
            shapes = field_shapes(self.recipe, law)
            fields = host_call(host, shapes, law)
            return fields, fields.percolation

        tensors, percolation = stationary(partial(energy, self.recipe), find, law)
        return Solution(tensors, np.zeros(2, int), percolation)
