"""The monodromy-matrix method: the paper's Theorems 2 and 3."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods.base import Truncated, Upper, allowance, diagonal, isotropic
from jaxbounds.methods.mm import chain, families, layers, square
from jaxbounds.methods.mm.families import Waves
from jaxbounds.methods.mm.monodromy import literal_modulus
from jaxbounds.status import Status


def _is_straight(layout: Layout) -> bool:
    return isinstance(layout, Grid) and layout.symmetry.orthogonal


def _is_one_square(layout: Layout) -> bool:
    symmetric = layout.symmetry.mirrored and layout.symmetry.isotropic
    return symmetric and isinstance(layout, Grid) and layout.layers == 2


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

    def fit(self, layout: Layout) -> "MM":
        if self.scheme == "expm" and not layout.symmetry.orthogonal:
            raise ValueError(
                'scheme="expm" needs a square or rectangular lattice. Use the default scheme.'
            )
        return self

    def _size(self, layout: Layout) -> int:
        return self.order + 1 if layout.symmetry.mirrored else 2 * self.order + 1

    def seconds(self, layout: Layout) -> float:
        size = self._size(layout)
        if _is_one_square(layout) and self.scheme == "stable":
            return 1e-8 * size**3 + 5e-6
        if _is_straight(layout):
            return layout.layers * (3e-8 * size**3 + 3e-6 * size**2)
        return layout.layers * max(12, self.order // 2 + 8) * (5e-8 * size**3 + 5e-6 * size**2)

    def memory(self, layout: Layout) -> float:
        size = self._size(layout)
        literal = 1600.0 * (2 * self.order + 1) ** 2 * (self.scheme == "expm")
        if _is_one_square(layout):
            return literal + (100.0 if self.order <= 16 else 600.0) * size**2
        return literal + (900.0 if _is_straight(layout) else 3000.0) * size**2

    def upper(self, layout: Layout, values: Array, rigid: Array | None) -> Upper:
        tensor, status = self._stable(layout, values), self.order_status
        if self.scheme == "stable":
            return Upper(tensor, status)
        stable, literal = tensor[0, 0], literal_modulus(layout, values, self.order, self.n)
        # On a curved cell the two schemes also differ by their steps in ξ1.
        agrees = abs(literal / stable - 1) <= (1e-7 if _is_straight(layout) else 1e-4)
        # Raising a diagonal entry keeps a bound, and the literal value is taken only that far.
        first = jnp.maximum(literal, stable)
        tensor = (
            isotropic(layout, first) if layout.symmetry.isotropic else tensor.at[0, 0].set(first)
        )
        return Upper(tensor, jnp.where((status == 0) & ~agrees, int(Status.ROUNDING), status))

    def _stable(self, layout: Layout, values: Array) -> Array:
        order, n, symmetry = self.order, self.n, layout.symmetry
        if _is_one_square(layout):
            assert isinstance(layout, Grid)
            inner, outer = layout.columns(values, 2 * order)
            inner = inner + np.eye(len(inner))[0] * allowance(inner[0], order)
            return isotropic(layout, square.modulus(inner, outer[0], layout.widths[0], n))
        if not symmetry.mirrored:
            waves = families.both(order)
            tensor = chain.full_period(self._join(layout, values, waves), waves, n)
            return isotropic(layout, tensor[0, 0]) if symmetry.isotropic else tensor
        form = self._join(layout, values, families.cosines(order))
        along = chain.half_period_along(form, order + 1)
        if symmetry.isotropic:
            return isotropic(layout, along)
        waves = families.sines(order)
        across = chain.half_period_across(self._join(layout, values, waves), waves, n)
        return diagonal(jnp.stack([along, across]))

    def _join(self, layout: Layout, values: Array, waves: Waves) -> Array:
        order, n, size, metric = self.order, self.n, len(waves.frequency), layout.metric
        # Each layer is rounded on its own scale. Harmonics past the constant also carry a stiff
        # layer's rounding into the soft ones.
        shared = layout.magnitude(values) * jnp.where(n > 0, 1.0, EPS)

        def raised(coefficients: Array, own: Array) -> Array:
            return coefficients + np.eye(2 * order + 1)[0] * allowance(shared + own, size)

        if _is_straight(layout):
            assert isinstance(layout, Grid)
            is_square = layout.symmetry.lattice == "square"

            def column(part: tuple[Array, Array]) -> tuple[Array, Array]:
                width, coefficients = part[0], raised(part[1], part[1][0].real)
                return width, layers.straight(coefficients, width, metric, waves, n, is_square)

            return chain.join(column, (layout.widths[0], layout.columns(values, 2 * order)), size)

        breaks = layout.breaks()
        mesh = layers.elements(order, getattr(layout, "extent", 0.5))
        own = 0.0 if isinstance(layout, Grid) else layout.magnitude(values)

        def element(part: tuple[Array, Array]) -> tuple[Array, Array]:
            start, span = breaks[part[0]], breaks[part[0] + 1] - breaks[part[0]]
            piece = jax.tree.map(lambda x: jnp.asarray(x)[part[1]], mesh)
            sections = layout.sections(values, start, span, piece.nodes, 2 * order)
            sections = sections.real if layout.symmetry.mirrored else sections
            sections = raised(sections, jnp.maximum(own, sections[:, 0].real.max()))
            width, orthogonal = span * piece.width, layout.symmetry.orthogonal
            return width, layers.curved(sections, piece, width, metric, waves, n, orthogonal)

        count = len(mesh.width)
        return chain.join(element, np.divmod(np.arange(layout.layers * count), count), size)
