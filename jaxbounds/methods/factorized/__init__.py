"""Pixels with pores or rigid phases, for laws that are matrices: a sparse solve on the host.

The elements are those of `Fitted`, and the unknowns are numbered as on a mesh. Only an edge that
ends in a corner of the picture has all its modes, and the others have the first.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.base import Cost, Method, Upper
from jaxbounds.methods.factorized.fields import Fields, energy, fields_of, shapes_of
from jaxbounds.methods.fitted.patch import Recipe
from jaxbounds.methods.laws import MatrixLaws
from jaxbounds.numerics.callbacks import host_call
from jaxbounds.numerics.stationary import stationary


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

    def __init__(self, level: int = 0) -> None:
        self.level = checks.whole("level", level)
        if not 0 <= self.level < len(LEVELS):
            raise ValueError(f"level must be from 0 to {len(LEVELS) - 1}, got {level}")

    def __repr__(self) -> str:
        return f"Factorized({self.level})"

    @property
    def recipe(self) -> Recipe:
        """That of its pixels."""
        return Recipe(LEVELS[self.level].powers, 0.03 / 2**self.level, True)

    def compiles(self, layout: Any) -> bool:
        return False

    def follows_edges(self, layout: Grid) -> bool:
        return False

    def fit(self, layout: Any) -> "Factorized":
        if layout.equation is None or not isinstance(layout, Grid) or layout.phases is not None:
            raise ValueError(
                f"{self} takes only pixels, for elasticity or anisotropic phases. Use enclose."
            )
        return self

    def _unknowns(self, layout: Grid) -> float:
        assert layout.equation is not None
        each = 1 + 2 * LEVELS[self.level].plain + self.recipe.modes / 3
        return layout.layers * layout.pieces * layout.equation.components * each

    def memory(self, layout: Grid) -> float:
        """The peak of the whole process on white noise, which has the most unknowns.

        The sides are solved in turn, so this is for both.
        """
        assert layout.equation is not None
        depth = max(math.log2(layout.layers * layout.pieces) / 15, 1.0)
        laws = 200.0 * layout.equation.phases * (layout.equation.components * self.recipe.rim) ** 2
        solving = laws + 2400 * depth * self._unknowns(layout)
        return _PROCESS + max(LEVELS[self.level].tables, solving)

    def cost(self, layout: Grid) -> Cost:
        assert layout.equation is not None
        unknowns = self._unknowns(layout)
        solving = (1 + self.level / 2) * (2e-5 * unknowns + 4e-8 * unknowns**1.5)
        return Cost(0.0, 2 + 0.02 * layout.equation.phases + solving)

    def seconds(self, layout: Grid) -> float:
        return self.cost(layout).fixed

    def solve_general(
        self, layout: Grid, laws: MatrixLaws, weights: list[Array]
    ) -> tuple[Upper, list[Array]]:
        return self.both_general(layout, laws), [w.mean() for w in weights]

    def both_general(self, layout: Grid, laws: MatrixLaws) -> Upper:
        host = partial(fields_of, self.recipe, LEVELS[self.level].plain)
        if checks.is_concrete(laws):
            fields = host(laws)
            sound = np.isfinite(fields.winding).all()
            tensors = energy(self.recipe, laws, fields) if sound else fields.mended
            return Upper(tensors, np.zeros(2, int), fields.winding)

        def find(laws: MatrixLaws) -> tuple[Fields, Array]:
            shapes = shapes_of(self.recipe, laws)
            fields = host_call(host, shapes, laws)
            return fields, fields.winding

        tensors, winding = stationary(partial(energy, self.recipe), find, laws)
        return Upper(tensors, np.zeros(2, int), winding)
