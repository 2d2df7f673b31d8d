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
    """The quadratic form in the basis `cas(2π g·ξ) / 2π`, each harmonic's components adjacent."""
    tables = _each(lambda values: layout.coefficients(values, 2 * order, 2 * order), matrices)
    tables, count = tables.reshape(*tables.shape[:2], -1), len(tables) // 2
    flat, middle = jnp.asarray(g @ [4 * order + 1, 1], jnp.int32), tables.shape[-1] // 2
    waves = jnp.asarray(g.T, float)

    def block(i: int, j: int) -> Any:
        def term(a: int, b: int) -> Array:
            table = tables[2 * i + a, 2 * j + b]
            real = table.real[middle + flat[:, None] - flat]
            mass = real + table.imag[middle + flat[:, None] + flat]
            return mass * waves[a, :, None] * waves[b]

        return sum(term(a, b) for a, b in np.ndindex(2, 2))

    blocks = small.matrix([[block(i, j) for j in range(count)] for i in range(count)])
    means = (tables.real + tables.imag)[: 2 * count, :, middle + flat]
    means = means.reshape(count, 2, len(tables), len(g))
    pulls = jnp.einsum("iaqg,ag,lq->gil", means, waves, loads)
    size, constant = count * len(g), loads @ tables.real[..., middle] @ loads.T
    matrix = blocks.swapaxes(1, 2).reshape(size, size)
    return Form(matrix, pulls.reshape(size, len(loads)), constant)


def iterate(
    layout: Layout, matrices: Array, loads: np.ndarray, order: int, n: Any, limit: int
) -> tuple[Array, Array]:
    """The upper tensor and whether it converged, by CG with the mean law as preconditioner."""
    count, size = loads.shape[1] // 2, loads.shape[1]
    box = harmonics.box(order, order)
    shells = harmonics.shell(box, layout.symmetry.lattice).astype(np.int16)
    steps = jnp.arange(-order, order + 1.0)
    waves = jnp.stack(jnp.meshgrid(steps, steps, indexing="ij")) * (shells <= n)

    def gradient(waves: Array, x: Array, load: Array) -> Array:
        entries = (x[:, None] * waves).reshape(2 * count, *x.shape[1:])
        return (
            jnp.pad(entries, ((0, size - 2 * count), (0, 0), (0, 0))).at[:, order, order].set(load)
        )

    def flux(law: Array, field: Array) -> Array:
        sampled = jax.vmap(lambda y: on_grid(y, law.shape[-1]))(field)
        product = sum(law[:, k] * sampled[k] for k in range(size))
        return jax.vmap(lambda y: projected(y, order))(product)

    def minimizer(data: tuple[Array, Array]) -> tuple[Array, Array]:
        law, waves = data
        mean = jax.lax.stop_gradient(law.mean((2, 3)))[: 2 * count, : 2 * count]
        mean = mean.reshape(count, 2, count, 2)
        acoustic = jnp.einsum("iajb,axy,bxy->xyij", mean, waves, waves)
        half = small.whitened(small.factor(acoustic)[0], np.eye(count))
        inverse = jnp.moveaxis(small.product(half.mT, half), (2, 3), (0, 1))

        def force(x: Array, load: Array) -> Array:
            stress = flux(law, gradient(waves, x, load))[: 2 * count]
            return (stress.reshape(count, *waves.shape) * waves).sum(1)

        def solve(load: Array) -> tuple[Array, Array]:
            right = -force(jnp.zeros((count, *waves.shape[1:])), load)
            apply, smooth = lambda x: force(x, np.zeros(size)), lambda x: (inverse * x).sum(1)
            return conjugate_gradients(apply, right, smooth, TOLERANCE / 100, limit)

        return jax.lax.map(solve, loads)

    def energy(data: tuple[Array, Array], x: Array) -> Array:
        law, waves = data
        fields = jax.vmap(gradient, (None, 0, 0))(waves, x, loads)
        fluxes = jax.lax.map(lambda field: flux(law, field), fields)
        rounding = 8 * len(loads) * EPS * jnp.abs(law).max() * jnp.sum(fields**2, axis=(1, 2, 3))
        total = jnp.einsum("lqxy,kqxy->lk", fields, fluxes)
        return (total + total.T) / 2 + jax.lax.stop_gradient(jnp.diag(rounding))

    law = _each(lambda values: modulus_on_grid(layout, values, order), matrices)
    return stationary(energy, minimizer, (law, waves))
