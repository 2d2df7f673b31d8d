"""The monodromy-matrix method: the paper's Theorems 2 and 3."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.discretization import Cost, LayoutDiscretization
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Truncated
from jaxbounds.methods.mm import square, stack
from jaxbounds.methods.mm.monodromy import literal_modulus
from jaxbounds.methods.mm.stack import is_straight
from jaxbounds.methods.shared import convergence, diagonal, isotropic
from jaxbounds.physics.laws import LawKind, Solution
from jaxbounds.physics.problems import CellProblem
from jaxbounds.status import Status

# Past this many, a dense system in all the layers costs more than going through them in turn.
_FEW_LAYERS = 4


def _is_nest(layout: Layout) -> bool:
    symmetric = layout.symmetry.mirrored and layout.symmetry.isotropic
    return symmetric and isinstance(layout, Grid) and 1 < layout.layers <= _FEW_LAYERS


class MM(Truncated):
    """Harmonics up to order N along x2, and any profile along x1: equations (024) and (031).

    The bounds lie within PWE's of the same N, and their gap falls like 1/N.

    Args:
        n: The order N. It may be traced, so that one `vmap` covers many orders.
        max_order: The limit on a traced N, which sets the cost.
        use_symmetry: False takes the full period (024) also for a symmetric cell.
        scheme: `"stable"`, or `"expm"` for the literal product of matrix exponentials. That one
            is checked against the stable scheme, and gives `Status.ROUNDING` where they part.
    """

    scheme: str = eqx.field(static=True)

    def __init__(
        self, n: Any, max_order: int = 16, use_symmetry: bool = True, scheme: str = "stable"
    ) -> None:
        super().__init__(n, max_order, use_symmetry)
        self.scheme = checks.choice("scheme", scheme, ("stable", "expm"))

    def _options(self) -> dict[str, Any]:
        return super()._options() | ({} if self.scheme == "stable" else {"scheme": self.scheme})

    def discretize(self, problem: CellProblem) -> "Profiles":
        return self.on(problem.cell.layout(self.mirrors), problem.kind)

    def on(self, layout: Layout, kind: LawKind) -> "Profiles":
        """`discretize`, for a cell that is already laid out and a law of that kind."""
        if self.scheme == "expm" and not layout.symmetry.orthogonal:
            raise ValueError(
                'scheme="expm" needs a square or rectangular lattice. Use the default scheme.'
            )
        return Profiles(self, layout, kind)


class Profiles(LayoutDiscretization):
    """Harmonics along x2, each with a profile along x1 that is found layer by layer."""

    method: MM

    @property
    def cost(self) -> Cost:
        layout, order, symmetry = self.layout, self.method.order, self.layout.symmetry
        size = order + 1 if symmetry.mirrored else 2 * order + 1
        elements, nest = layout.layers * stack.elements(layout, order), _is_nest(layout)
        passes = 2 if symmetry.mirrored and not symmetry.isotropic else 1
        if nest and self.method.scheme == "stable":
            seconds = (2 * layout.layers - 3) * (1e-8 * size**3 + 5e-6)
        elif is_straight(layout):
            seconds = passes * layout.layers * (4e-8 * size**3 + 4e-6 * size**2 + 1e-4)
        else:
            images = math.ceil(2 * getattr(layout, "extent", 0.5))
            sections = layout.pieces * (2e-6 * order + 3e-5) * images
            seconds = passes * elements * (1e-7 * size**3 + 9e-6 * size**2 + sections + 2e-4)
        if nest:
            memory = (2 * layout.layers - 3) * (100.0 if order <= 16 else 600.0) * size**2
        else:
            memory = ((2000.0 if is_straight(layout) else 4000.0) + 80.0 * elements) * (
                size + 2
            ) ** 2
        literal = 1600.0 * (2 * order + 1) ** 2 * (self.method.scheme == "expm")
        return Cost(3.5 if nest else 7.0, seconds, memory=memory + literal)

    @property
    def needs_tiles(self) -> bool:
        return not _is_nest(self.layout) or self.method.scheme == "expm"

    @property
    def follows_edges(self) -> bool:
        return True

    def solve_side(self, values: Array, rigid: Array | None) -> Solution:
        layout = self.layout
        tensor, converged = self._stable(layout, values)
        status = jnp.maximum(self.method.order_status, convergence(converged))
        if self.method.scheme == "stable":
            return Solution(tensor, status)
        stable, literal = (
            tensor[0, 0],
            literal_modulus(layout, values, self.method.order, self.method.n),
        )
        # On a curved cell the two schemes also differ by their steps in ξ1.
        agrees = abs(literal / stable - 1) <= (1e-7 if is_straight(layout) else 1e-4)
        # Raising a diagonal entry keeps a bound, and the literal value is taken only that far.
        first = jnp.maximum(literal, stable)
        tensor = (
            isotropic(layout, first) if layout.symmetry.isotropic else tensor.at[0, 0].set(first)
        )
        return Solution(
            tensor,
            jnp.where((self.method.order_status == 0) & ~agrees, int(Status.ROUNDING), status),
        )

    def _stable(self, layout: Layout, values: Array) -> tuple[Any, Array]:
        """The tensor, and 1 unless the search for a field broke down."""
        order, n, symmetry = self.method.order, self.method.n, layout.symmetry
        if _is_nest(layout):
            assert isinstance(layout, Grid)
            return isotropic(layout, square.modulus(layout, values, order, n)), jnp.ones(())
        ends: Any = "along" if symmetry.mirrored else "period"
        tensor, converged = stack.least_energy(layout, values, order, n, ends)
        if symmetry.isotropic:
            return isotropic(layout, tensor[0, 0]), converged
        if not symmetry.mirrored:
            return tensor, converged
        # One sine is carried even at N = 0, where it is idle.
        across, also = stack.least_energy(layout, values, max(order, 1), n, "across")
        return diagonal(jnp.stack([tensor[0, 0], across[0, 0]])), converged * also
