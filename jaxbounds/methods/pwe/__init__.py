"""The plane-wave expansion: the paper's Theorem 1."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods import harmonics
from jaxbounds.methods.base import (
    Cost,
    Truncated,
    Upper,
    convergence,
    limit_within,
    mirrored_tensor,
    spectral_allowance,
)
from jaxbounds.methods.laws import MatrixLaws
from jaxbounds.methods.pwe import general, separable
from jaxbounds.methods.pwe.matrix_free import iterate
from jaxbounds.numerics import dense
from jaxbounds.numerics.tiling import tile_for, tiled, tiled_values

# Up to this many unknowns a factorisation is quick, and it is indifferent to contrast.
_DENSE = 2200
_FEW_PHASES = 4
_ITERATIONS = 3000


class PWE(Truncated):
    """Plane waves up to order N: equation (016) of the paper. The gap falls like 1/N.

    Large N is solved by conjugate gradients, in O(N²) memory.

    Args:
        n: The order N. It may be traced, so that one `vmap` covers many orders.
        max_order: The limit on a traced N, which sets the cost.
        use_symmetry: False solves the full (2N+1)² system also for a symmetric cell.
        max_iterations: Conjugate gradients stop here at the latest. The result is still a bound.
    """

    max_iterations: int = eqx.field(static=True)

    def __init__(
        self,
        n: Any,
        max_order: int = 16,
        use_symmetry: bool = True,
        *,
        max_iterations: int = _ITERATIONS,
    ) -> None:
        super().__init__(n, max_order, use_symmetry)
        self.max_iterations = checks.whole("max_iterations", max_iterations)

    def _options(self) -> dict[str, Any]:
        changed = self.max_iterations != _ITERATIONS
        return super()._options() | ({"max_iterations": self.max_iterations} if changed else {})

    def limited(self, steps: float) -> "PWE":
        limit = limit_within(steps, self.max_iterations)
        return PWE(self.n, self.order, self.use_symmetry, max_iterations=limit)

    def follows_edges(self, layout: Layout) -> bool:
        return False

    def _unknowns(self, layout: Layout) -> int:
        n = self.order
        if layout.equation is not None:
            return layout.equation.components * (2 * n + 1) ** 2
        return n * (n + 1) if layout.symmetry.mirrored else (2 * n + 1) ** 2

    def memory(self, layout: Layout) -> float:
        unknowns = self._unknowns(layout)
        own = 40.0 * (unknowns + 4) ** 2 if unknowns <= _DENSE else 130.0 * (4 * self.order) ** 2
        own *= general.weight(layout) if unknowns > _DENSE else 1 + (layout.equation is not None)
        return own + 40.0 * layout.layers * layout.pieces * isinstance(layout, Grid)

    def needs_tiles(self, layout: Layout) -> bool:
        mirrored = layout.equation is None and layout.symmetry.mirrored
        return self.order > 0 and not (mirrored and self._unknowns(layout) <= _DENSE)

    def cost(self, layout: Layout) -> Cost:
        unknowns, count = self._unknowns(layout), 2 * self.order + 1
        if isinstance(layout, Grid):
            spectrum = layout.layers * (layout.pieces * (6e-8 + 5e-10 * count) + 1e-9 * count**2)
        else:
            spectrum = 1e-7 * layout.pieces * count**2
        spectrum *= (weight := general.weight(layout))
        if unknowns <= _DENSE:
            return Cost(2.0, spectrum + unknowns**2 * (4e-11 * unknowns + 8e-8) + 1e-5)
        return Cost(5.5, spectrum + 1e-5 * self.order**2, 5e-6 * self.order**2 * weight)

    def seconds(self, layout: Layout) -> float:
        return self.cost(layout).fixed + 80 * self.cost(layout).step

    def upper(self, layout: Layout, values: Array, rigid: Array | None) -> Upper:
        unknowns = self._unknowns(layout)
        values = values + spectral_allowance(layout.magnitude(values), (4 * self.order + 1) ** 2)
        if self.order == 0:
            mean = layout.spectrum(values, *np.zeros((2, 1), int))[0, 0].real
            return Upper(mean * layout.metric, self.order_status)
        if unknowns > _DENSE:
            tensor, converged = iterate(layout, values, self.order, self.n, self.max_iterations)
            return Upper(tensor, jnp.maximum(self.order_status, convergence(converged)))
        solve = self._mirrored if layout.symmetry.mirrored else self._full
        return Upper(solve(layout, values), self.order_status)

    def both_general(self, layout: Layout, laws: MatrixLaws) -> Upper:
        def side(law: tuple[Array, Array]) -> Upper:
            matrices, blocked = general.raised(layout, laws.painted(law[0]), self.order), law[1]
            status, lattice = self.order_status, layout.symmetry.lattice
            if self._unknowns(layout) > _DENSE:
                limits = self.order, self.n, self.max_iterations
                tensor, converged = general.iterate(layout, matrices, laws.loads, *limits)
                return Upper(tensor, jnp.maximum(status, convergence(converged)), blocked)
            g = harmonics.within(self.order, lattice)[1:]
            form = general.form(layout, matrices, laws.loads, g, self.order)
            if not len(g):
                return Upper(form.constant, status, blocked)
            if self.traced is None:
                return Upper(dense.least_energy(form), status, blocked)
            shells = harmonics.shell(g, lattice).repeat(laws.components)
            return Upper(self._pick(_every_order(form, shells)), status, blocked)

        laws, unbounded = laws.unconstrained(layout)
        return jax.lax.map(side, (laws.matrices, unbounded))

    def _full(self, layout: Layout, values: Array) -> Array:
        g = harmonics.within(self.order, layout.symmetry.lattice)[1:]
        coefficients = layout.coefficients(values, 2 * self.order, 2 * self.order)
        form = harmonics.full_form(coefficients, g, layout.metric)
        if self.traced is None:
            return dense.least_energy(form)
        return self._pick(_every_order(form, harmonics.shell(g, layout.symmetry.lattice)))

    def _mirrored(self, layout: Layout, values: Array) -> Array:
        frequencies, metric = np.arange(2 * self.order + 1), jnp.asarray(layout.metric)
        few = isinstance(layout, Grid) and values.size <= _FEW_PHASES
        # From 64 unknowns on, BLAS starts threads of its own.
        tile, threads = tile_for((self.order + 1) ** 4), few and self._unknowns(layout) < 64

        def problem(axis: int) -> tuple[Array, ...]:
            turned = jnp.flip(metric) if axis else metric
            if few and isinstance(layout, Grid):
                first, second = (layout.transform(k, frequencies) for k in (axis, 1 - axis))
                return first, jnp.moveaxis(layout.paint(values), axis, 0) @ second, turned
            return jnp.moveaxis(layout.spectrum(values, frequencies, frequencies), axis, 0), turned

        if self.traced is None:
            least: Callable[..., Array] = separable.least_energy if few else _mirrored_least
            return mirrored_tensor(layout, tiled(least, tile, threads=threads), problem)
        every = separable.every_order if few else _mirrored_every_order
        each = tiled_values(every, tile, threads=threads)
        return mirrored_tensor(layout, lambda *data: self._pick(each(*data)), problem)

    def _pick(self, every_order: Array) -> Array:
        return jnp.tensordot(np.arange(self.order + 1) == self.n, every_order, 1)


def _every_order(form: dense.Form, shells: np.ndarray) -> Array:
    """The least energy for each N, along a first axis, from harmonics that come shell by shell.

    Each is a partial sum of squares, so all share one factorisation.
    """
    half = dense.forward(dense.cholesky(form.matrix), form.loads)
    kept = shells <= np.arange(shells[-1] + 1)[:, None]
    return form.constant - jnp.tensordot(kept, half[:, :, None] * half[:, None], 1)


def _mirrored_least(cosines: Array, metric: Array) -> Array:
    return dense.least_energy(harmonics.mirrored_form(cosines, metric))[0, 0]


def _mirrored_every_order(cosines: Array, metric: Array) -> Array:
    shells = harmonics.quarter(*(n // 2 for n in cosines.shape)).max(1)
    form = harmonics.mirrored_form(cosines, metric).select(np.argsort(shells, kind="stable"))
    return _every_order(form, np.sort(shells))[:, 0, 0]
