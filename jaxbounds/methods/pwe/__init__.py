"""The plane-wave expansion: the paper's Theorem 1."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.discretization import Cost, LayoutDiscretization
from jaxbounds.geometry.grid import Grid
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods import harmonics
from jaxbounds.methods.base import Truncated
from jaxbounds.methods.pwe import general, separable
from jaxbounds.methods.pwe.matrix_free import iterate
from jaxbounds.methods.shared import convergence, limit_within, mirrored_tensor, spectral_allowance
from jaxbounds.numerics import dense
from jaxbounds.numerics.tiling import tile_for, tiled, tiled_values
from jaxbounds.physics.laws import LawKind, MatrixLaw, Solution
from jaxbounds.physics.problems import CellProblem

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
    takes_matrices: ClassVar[bool] = True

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

    def discretize(self, problem: CellProblem) -> "PlaneWaves":
        return self.on(problem.cell.layout(self.mirrors), problem.kind)

    def on(self, layout: Layout, kind: LawKind) -> "PlaneWaves":
        """`discretize`, for a cell that is already laid out and a law of that kind."""
        return PlaneWaves(self, layout, kind)


class PlaneWaves(LayoutDiscretization):
    """The Fourier series up to order N, solved densely or by conjugate gradients."""

    method: PWE

    def _unknowns(self, components: int | None) -> int:
        """The number of unknowns for a matrix law with that many components; None for moduli."""
        n = self.method.order
        if components is None and self.layout.symmetry.mirrored:
            return n * (n + 1)
        return (components or 1) * (2 * n + 1) ** 2

    def _cost(self, components: int | None) -> Cost:
        layout, order, unknowns = self.layout, self.method.order, self._unknowns(components)
        count, weight = 2 * order + 1, 1.5 * components**2 if components else 1.0
        if isinstance(layout, Grid):
            spectrum = layout.layers * (layout.pieces * (6e-8 + 5e-10 * count) + 1e-9 * count**2)
            tiles = 40.0 * layout.layers * layout.pieces
        else:
            spectrum, tiles = 1e-7 * layout.pieces * count**2, 0.0
        if unknowns <= _DENSE:
            seconds = weight * spectrum + unknowns**2 * (4e-11 * unknowns + 8e-8) + 1e-5
            return Cost(
                2.0, seconds, memory=(80.0 if components else 40.0) * (unknowns + 4) ** 2 + tiles
            )
        memory = 130.0 * (4 * order) ** 2 * weight + tiles
        return Cost(5.5, weight * spectrum + 1e-5 * order**2, 5e-6 * order**2 * weight, 80, memory)

    @property
    def cost(self) -> Cost:
        return self._cost(self.kind.components if self.kind.is_matrix else None)

    @property
    def side_memory(self) -> float:
        return self._cost(None).memory

    @property
    def needs_tiles(self) -> bool:
        mirrored = self.layout.symmetry.mirrored and not self.kind.is_matrix
        return self.method.order > 0 and not (mirrored and self._unknowns(None) <= _DENSE)

    def solve_side(self, values: Array, rigid: Array | None) -> Solution:
        layout, unknowns = self.layout, self._unknowns(None)
        values = values + spectral_allowance(
            layout.magnitude(values), (4 * self.method.order + 1) ** 2
        )
        if self.method.order == 0:
            mean = layout.spectrum(values, *np.zeros((2, 1), int))[0, 0].real
            return Solution(mean * layout.metric, self.method.order_status)
        if unknowns > _DENSE:
            tensor, converged = iterate(
                layout, values, self.method.order, self.method.n, self.method.max_iterations
            )
            return Solution(tensor, jnp.maximum(self.method.order_status, convergence(converged)))
        solve = self._mirrored if layout.symmetry.mirrored else self._full
        return Solution(solve(layout, values), self.method.order_status)

    def solve_matrices(self, law: MatrixLaw) -> Solution:
        layout = self.layout

        def side(one: tuple[Array, Array]) -> Solution:
            matrices, blocked = (
                general.raised(layout, law.painted(one[0]), self.method.order),
                one[1],
            )
            status, lattice = self.method.order_status, layout.symmetry.lattice
            if self._unknowns(law.components) > _DENSE:
                limits = self.method.order, self.method.n, self.method.max_iterations
                tensor, converged = general.iterate(layout, matrices, law.loads, *limits)
                return Solution(tensor, jnp.maximum(status, convergence(converged)), blocked)
            g = harmonics.within(self.method.order, lattice)[1:]
            form = general.form(layout, matrices, law.loads, g, self.method.order)
            if not len(g):
                return Solution(form.constant, status, blocked)
            if self.method.traced is None:
                return Solution(dense.least_energy(form), status, blocked)
            shells = harmonics.shell(g, lattice).repeat(law.components)
            return Solution(self._pick(_every_order(form, shells)), status, blocked)

        law, unbounded = law.unconstrained(layout)
        return jax.lax.map(side, (law.matrices, unbounded))

    def _full(self, layout: Layout, values: Array) -> Array:
        g = harmonics.within(self.method.order, layout.symmetry.lattice)[1:]
        coefficients = layout.coefficients(values, 2 * self.method.order, 2 * self.method.order)
        form = harmonics.full_form(coefficients, g, layout.metric)
        if self.method.traced is None:
            return dense.least_energy(form)
        return self._pick(_every_order(form, harmonics.shell(g, layout.symmetry.lattice)))

    def _mirrored(self, layout: Layout, values: Array) -> Array:
        frequencies, metric = np.arange(2 * self.method.order + 1), jnp.asarray(layout.metric)
        few = isinstance(layout, Grid) and values.size <= _FEW_PHASES
        # From 64 unknowns on, BLAS starts threads of its own.
        tile, threads = tile_for((self.method.order + 1) ** 4), few and self._unknowns(None) < 64

        def problem(axis: int) -> tuple[Array, ...]:
            turned = jnp.flip(metric) if axis else metric
            if few and isinstance(layout, Grid):
                first, second = (layout.transform(k, frequencies) for k in (axis, 1 - axis))
                return first, jnp.moveaxis(layout.paint(values), axis, 0) @ second, turned
            return jnp.moveaxis(layout.spectrum(values, frequencies, frequencies), axis, 0), turned

        if self.method.traced is None:
            least: Callable[..., Array] = separable.least_energy if few else _mirrored_least
            return mirrored_tensor(layout, tiled(least, tile, threads=threads), problem)
        every = separable.every_order if few else _mirrored_every_order
        each = tiled_values(every, tile, threads=threads)
        return mirrored_tensor(layout, lambda *data: self._pick(each(*data)), problem)

    def _pick(self, every_order: Array) -> Array:
        return jnp.tensordot(np.arange(self.method.order + 1) == self.method.n, every_order, 1)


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
