"""PWE for laws that are matrices: each entry has a spectrum of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods import harmonics
from jaxbounds.methods.pwe.matrix_free import TOLERANCE, modulus_on_grid, on_grid, projected
from jaxbounds.methods.shared import spectral_allowance
from jaxbounds.numerics import small
from jaxbounds.numerics.conjugate_gradients import conjugate_gradients
from jaxbounds.numerics.dense import Form
from jaxbounds.numerics.stationary import stationary
from jaxbounds.physics.laws import HOLE


def raised(layout: Layout, matrices: Array, order: int) -> Array:
    """One side's laws, raised by their rounding."""
    size = matrices.shape[-1]
    parts = jnp.maximum(jnp.stack([matrices, -matrices], -1), 0).reshape(*matrices.shape[:-2], -1)
    magnitude = jax.vmap(layout.magnitude, -1)(parts).sum()
    slack = spectral_allowance(magnitude, (4 * order + 1) ** 2) + HOLE
    return matrices + slack * np.eye(size)


def _each(function: Callable[[Array], Array], matrices: Array) -> Array:
    """A function of each entry of symmetric matrices, with their two axes first."""
    i, j = np.triu_indices(matrices.shape[-1])
    index = np.zeros(matrices.shape[-2:], int)
    index[i, j] = index[j, i] = np.arange(len(i))
    return jax.vmap(function, -1)(matrices[..., i, j])[index]


def form(layout: Layout, matrices: Array, loads: np.ndarray, g: np.ndarray, order: int) -> Form:
    """As `harmonics.full_form`. The components of each harmonic are neighbours."""
    tables = _each(lambda values: layout.coefficients(values, 2 * order, 2 * order), matrices)
    tables, count = tables.reshape(*tables.shape[:2], -1), len(tables) // 2
    flat, middle = jnp.asarray(g @ [4 * order + 1, 1], jnp.int32), tables.shape[-1] // 2
    slopes = jnp.asarray(g.T, float)

    def block(i: int, j: int) -> Array:
        def term(a: int, b: int) -> Array:
            table = tables[2 * i + a, 2 * j + b]
            mass = (
                table.real[middle + flat[:, None] - flat]
                + table.imag[middle + flat[:, None] + flat]
            )
            return mass * slopes[a, :, None] * slopes[b]

        return sum(term(a, b) for a, b in np.ndindex(2, 2))

    blocks = small.matrix([[block(i, j) for j in range(count)] for i in range(count)])
    means = (tables.real + tables.imag)[: 2 * count, :, middle + flat]
    means = means.reshape(count, 2, len(tables), len(g))
    pulls = jnp.einsum("iaqg,ag,lq->gil", means, slopes, loads)
    size, constant = count * len(g), loads @ tables.real[..., middle] @ loads.T
    return Form(
        blocks.swapaxes(1, 2).reshape(size, size), pulls.reshape(size, len(loads)), constant
    )


def iterate(
    layout: Layout, matrices: Array, loads: np.ndarray, order: int, n: Any, limit: int
) -> tuple[Array, Array]:
    """As `matrix_free.iterate`. The preconditioner is the inverse for the mean law."""
    count, size = loads.shape[1] // 2, loads.shape[1]
    box = harmonics.box(order, order)
    shells = harmonics.shell(box, layout.symmetry.lattice).astype(np.int16)
    steps = jnp.arange(-order, order + 1.0)
    slopes = jnp.stack(jnp.meshgrid(steps, steps, indexing="ij")) * (shells <= n)

    def gradient(slopes: Array, x: Array, load: Array) -> Array:
        own = (x[:, None] * slopes).reshape(2 * count, *x.shape[1:])
        return jnp.pad(own, ((0, size - 2 * count), (0, 0), (0, 0))).at[:, order, order].set(load)

    def flux(law: Array, field: Array) -> Array:
        sampled = jax.vmap(lambda y: on_grid(y, law.shape[-1]))(field)
        return jax.vmap(lambda y: projected(y, order))(
            sum(law[:, k] * sampled[k] for k in range(size))
        )

    def minimizer(data: tuple[Array, Array]) -> tuple[Array, Array]:
        law, slopes = data
        mean = jax.lax.stop_gradient(law.mean((2, 3)))[: 2 * count, : 2 * count]
        acoustic = jnp.einsum(
            "iajb,axy,bxy->xyij", mean.reshape(count, 2, count, 2), slopes, slopes
        )
        half = small.whitened(small.factor(acoustic)[0], np.eye(count))
        inverse = jnp.moveaxis(small.product(half.mT, half), (2, 3), (0, 1))

        def force(x: Array, load: Array) -> Array:
            own = flux(law, gradient(slopes, x, load))[: 2 * count]
            return (own.reshape(count, *slopes.shape) * slopes).sum(1)

        def solve(load: Array) -> tuple[Array, Array]:
            right = -force(jnp.zeros((count, *slopes.shape[1:])), load)
            return conjugate_gradients(
                lambda x: force(x, np.zeros(size)),
                right,
                lambda x: (inverse * x).sum(1),
                TOLERANCE / 100,
                limit,
            )

        return jax.lax.map(solve, loads)

    def energy(data: tuple[Array, Array], x: Array) -> Array:
        law, slopes = data
        fields = jax.vmap(gradient, (None, 0, 0))(slopes, x, loads)
        fluxes = jax.lax.map(lambda field: flux(law, field), fields)
        rounding = 8 * len(loads) * EPS * abs(law).max() * jnp.sum(fields**2, axis=(1, 2, 3))
        total = jnp.einsum("lqxy,kqxy->lk", fields, fluxes)
        return (total + total.T) / 2 + jax.lax.stop_gradient(jnp.diag(rounding))

    law = _each(lambda values: modulus_on_grid(layout, values, order), matrices)
    return stationary(energy, minimizer, (law, slopes))
