"""The plane-wave expansion: the paper's Theorem 1."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods import harmonics
from jaxbounds.methods.base import (
    Truncated,
    Upper,
    allowance,
    convergence,
    diagonal,
    isotropic,
)
from jaxbounds.methods.pwe.matrix_free import iterate
from jaxbounds.numerics import dense

# Up to this many unknowns a factorisation is quick, and it is indifferent to contrast.
_DENSE = 2200


class PWE(Truncated):
    """Plane waves up to order N: equation (016) of the paper. The gap falls like 1/N.

    Large N is solved by conjugate gradients, in O(N²) memory.

    Args:
        n: The order N. It may be traced, so that one `vmap` covers many orders.
        max_order: The limit on a traced N, which sets the cost.
        use_symmetry: False solves the full (2N+1)² system also for a symmetric cell.
    """

    def _unknowns(self, layout: Layout) -> int:
        n = self.order
        return n * (n + 1) if layout.symmetry.mirrored else (2 * n + 1) ** 2

    def memory(self, layout: Layout) -> float:
        unknowns = self._unknowns(layout)
        return 40.0 * unknowns**2 if unknowns <= _DENSE else 130.0 * (4 * self.order) ** 2

    def upper(self, layout: Layout, values: Array, rigid: Array | None) -> Upper:
        unknowns = self._unknowns(layout)
        values = values + allowance(layout.magnitude(values), unknowns)
        if unknowns > _DENSE:
            tensor, converged = iterate(layout, values, self.order, self.n)
            return Upper(tensor, jnp.maximum(self.order_status, convergence(converged)))
        solve = self._mirrored if layout.symmetry.mirrored else self._full
        return Upper(solve(layout, values), self.order_status)

    def _full(self, layout: Layout, values: Array) -> Array:
        g = harmonics.within(self.order, layout.symmetry.lattice)[1:]
        coefficients = layout.coefficients(values, 2 * self.order, 2 * self.order)
        form = harmonics.full_form(coefficients, g, layout.metric)
        return self._least(form, harmonics.shell(g, layout.symmetry.lattice))

    def _mirrored(self, layout: Layout, values: Array) -> Array:
        frequencies = np.arange(2 * self.order + 1)
        cosines, metric = layout.spectrum(values, frequencies, frequencies), layout.metric
        shells = harmonics.quarter(self.order, self.order).max(1, initial=0)

        def load(cosines: Array, metric: Array) -> Array:
            return self._least(harmonics.mirrored_form(cosines, metric), shells)[0, 0]

        if layout.symmetry.isotropic:
            return isotropic(layout, load(cosines, metric))
        turned = jnp.stack([cosines, cosines.T]), jnp.stack([metric, metric[::-1, ::-1]])
        return diagonal(jax.vmap(load)(*turned))

    def _least(self, form: Array, shells: np.ndarray) -> Array:
        """The least energy over the harmonics up to N, whose shells are given."""
        count = len(shells)
        if self.traced is None:
            return dense.least_energy(form, len(form) - count)
        # With the harmonics in shells, leaving out the outer ones only gives back their terms of
        # a sum of squares. So every N shares one factorisation.
        order = np.append(np.argsort(shells, kind="stable"), np.arange(count, len(form)))
        rows = dense.cholesky(form[order][:, order])[count:]
        given_back = np.append(np.sort(shells), np.full(len(form) - count, np.inf)) > self.traced
        return (rows * given_back) @ rows.T
