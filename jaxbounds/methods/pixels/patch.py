"""One pixel, for laws that are matrices.

The boundary DOFs are the corners, as differences from the first, and modes on each edge: powers of
the distance to its ends. They are extended harmonically. The interior DOFs are the few functions by
which other laws mostly change that extension; static condensation removes them for each phase.

The pixel is the unit square. The laws are scaled to suit, so that a turn is still a skew gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy  # It loads a submodule on first use, which keeps the import of the solver quick.
from jaxtyping import Float, Int

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.numerics import bubbles, dense, small
from jaxbounds.physics.laws import HOLE

# The far corners; and for the edges along x1 and then x2, the pixel that owns each.
CORNERS = ((1, 0), (1, 1), (0, 1))
EDGES = ((0, (0, 0)), (0, (0, 1)), (1, (0, 0)), (1, (1, 0)))
_DEPTH, _SAMPLED = 12, 1e-9


class Recipe(NamedTuple):
    """What a pixel's functions are made from.

    Attributes:
        powers: Each gives an edge an even and then an odd mode.
        cut: An interior function is kept if it changes a field by more than this part.
        stiff: Whether the interior must also serve a law that is all but a constraint.
    """

    powers: tuple[float, ...]
    cut: float = 1.0
    stiff: bool = False

    @property
    def modes(self) -> int:
        """The number of modes on each edge."""
        return 2 * len(self.powers)

    @property
    def boundary(self) -> int:
        """The number of boundary DOFs of one component."""
        return 3 + 4 * self.modes

    def width(self, columns: int) -> int:
        """The number of boundary DOFs, with any axial load, for a law of that many columns."""
        return columns // 2 * self.boundary + columns % 2


class Patch(NamedTuple):
    """A pixel's integrals of `∂_a u ∂_b v`, boundary DOFs first, and of their `∂_a u`."""

    products: Float[np.ndarray, "2 2 dof dof"]
    means: Float[np.ndarray, "2 boundary"]


def _line(recipe: Recipe) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted values and derivatives of 1 - s, s and some bubbles; the modes, as columns."""
    _, weights, values, derivatives = bubbles.graded_samples(_DEPTH)
    half = values.shape[1] // 2
    basis, modes = np.zeros((2 * half, 2)), np.zeros((2, recipe.modes))
    basis[0], basis[half] = 0.5, [-0.5, 0.5]
    for parity in (0, 1) if recipe.powers else ():
        functions, mixture = bubbles.enriched(parity, _DEPTH, recipe.powers)
        basis = np.hstack([basis, np.eye(2 * half, len(functions), -1 - parity * half) @ functions])
        modes = np.vstack([modes, np.kron(mixture, np.eye(2)[parity])])
    root = np.sqrt(weights)[:, None]
    return root * (values @ basis), root * (derivatives @ basis), modes


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right)


def _responses(
    recipe: Recipe, products: np.ndarray, boundary: np.ndarray, interior: np.ndarray
) -> np.ndarray:
    """The interior functions, for boundary functions that are harmonic and of unit energy."""
    xx, xy, yx, yy = (x[interior] for x in products.reshape(4, *products.shape[2:]))
    factor = scipy.linalg.cholesky((xx + yy)[:, interior], lower=True)
    last, responses = boundary, []
    for weight in (1.0, 0.5, 0.25):
        forces = np.hstack([(xx - yy) @ last, (xy + yx) @ last])
        pushed = scipy.linalg.solve_triangular(factor, forces, lower=True)
        responses.append(weight * pushed)
        last = np.zeros((len(boundary), pushed.shape[1]))
        last[interior] = scipy.linalg.solve_triangular(factor.T, pushed)
    if recipe.stiff:
        law = 1e6 * np.block([[xx, xy], [yx, yy]]) + scipy.linalg.block_diag(xx + yy, xx + yy)
        interiors = np.concatenate([interior, interior + len(boundary)])
        flow = _solved(law[:, interiors], law @ scipy.linalg.block_diag(boundary, boundary))
        responses += [1e3 * factor.T @ part for part in np.split(flow, 2)]
    left, sizes, _ = np.linalg.svd(np.hstack(responses), full_matrices=False)
    kept = np.zeros((len(boundary), int(np.sum(sizes > recipe.cut))))
    kept[interior] = scipy.linalg.solve_triangular(factor.T, left[:, sizes > recipe.cut])
    return kept


@cache
def patch(recipe: Recipe) -> Patch:
    """The integrals of a pixel's basis functions, computed once in NumPy."""
    values, derivatives, modes = _line(recipe)
    size, ends = len(modes), np.eye(len(modes), 2)
    mass, stiffness, mixed = values.T @ values, derivatives.T @ derivatives, derivatives.T @ values
    products = np.array([
        [np.kron(stiffness, mass), np.kron(mixed, mixed.T)],
        [np.kron(mixed.T, mixed), np.kron(mass, stiffness)],
    ])  # fmt: skip
    pairs = [(ends[:, [i]], ends[:, [j]]) for i, j in CORNERS]
    pairs += [(ends[:, [i]], modes) if axis else (modes, ends[:, [j]]) for axis, (i, j) in EDGES]
    basis = np.hstack([np.kron(*pair) for pair in pairs])
    if recipe.modes:
        interior = np.flatnonzero(np.indices((size, size)).min(0) > 1)
        laplace = products[0, 0] + products[1, 1]
        basis[interior] = -_solved(laplace[interior[:, None], interior], laplace[interior] @ basis)
        unit = np.linalg.solve(np.linalg.cholesky(basis.T @ laplace @ basis), basis.T).T
        basis = np.hstack([basis, _responses(recipe, products, unit, interior)])
    products = basis.T @ products @ basis
    # The functions of the corners add up to s and to t.
    boundary = slice(recipe.boundary)
    means = np.stack([products[0, 0, :2, boundary].sum(0), products[1, 1, 1:3, boundary].sum(0)])
    return Patch(products, means)


def scales(shape: tuple[int, ...], components: int) -> np.ndarray:
    """The factor on each component of the field that makes the pixel a unit square."""
    pixels = shape[0] * shape[1]
    return pixels / np.array(shape) if components == 2 else np.sqrt([pixels])


def scaled(roots: Float[Array, "... row column"], shape: tuple[int, ...]) -> Array:
    """The roots of laws, taken from lattice coordinates to those of one pixel."""
    factors = (np.array(shape) / scales(shape, roots.shape[-1] // 2)[:, None]).ravel()
    return roots * np.append(factors, 1.0)[: roots.shape[-1]]


def stiffness_matrix(recipe: Recipe, law: Float[Array, "column column"]) -> Float[Array, "dof dof"]:
    """A pixel's stiffness matrix: each component's boundary, any axial load, the interiors."""
    xp, (products, means), count = namespace(law), patch(recipe), law.shape[-1] // 2
    boundary, interior = slice(recipe.boundary), slice(recipe.boundary, None)

    def block(rows: slice, columns: slice) -> Array:
        part = products[:, :, rows, columns]
        pairs = [
            law[a : 2 * count : 2, None, b : 2 * count : 2, None] * part[a, b][:, None]
            for a, b in np.ndindex(2, 2)
        ]
        return sum(pairs[1:], pairs[0]).reshape(count * part.shape[2], count * part.shape[3])

    outer, mixed = block(boundary, boundary), block(interior, boundary)
    if len(law) % 2:
        pull = (law[-1, :-1].reshape(count, 2) @ means).reshape(1, -1)
        outer = xp.block([[outer, pull.T], [pull, law[-1:, -1:]]])
        mixed = xp.pad(mixed, ((0, 0), (0, 1)))
    matrix = xp.block([[outer, mixed.T], [mixed, block(interior, interior)]])
    # The diagonal covers the rounding of the factorisation and of the sum over a field. A thin
    # layer is sampled to about 1e-9, which adds a part of the energy and a part of the diagonal.
    raised = 8 * EPS * (16 + len(matrix)) + _SAMPLED**2 / 1e-8 * bool(recipe.modes)
    matrix = matrix * (1 + 1e-8 * bool(recipe.modes))
    return matrix + stop_gradient(raised * xp.trace(law) + HOLE) * np.eye(len(matrix))


def extension(recipe: Recipe, law: np.ndarray) -> Float[np.ndarray, "dof boundary"]:
    """The map from the boundary DOFs to all DOFs, with the interior of least energy, in NumPy."""
    matrix, size = stiffness_matrix(recipe, law), recipe.width(len(law))
    return np.vstack([np.eye(size), -np.linalg.solve(matrix[size:, size:], matrix[size:, :size])])


def condensed(recipe: Recipe, roots: Array) -> Float[Array, "phase boundary boundary"]:
    """Each phase's stiffness after static condensation, from one side's `scaled` roots."""
    laws = small.product(roots.mT, roots)
    size = recipe.width(roots.shape[-1])

    def one(law: Array) -> Array:
        matrix = stiffness_matrix(recipe, law)
        if len(matrix) == size:
            return matrix
        if isinstance(matrix, np.ndarray):
            factor = np.linalg.cholesky(matrix[size:, size:])
            half = scipy.linalg.solve_triangular(factor, matrix[size:, :size], lower=True)
            return matrix[:size, :size] - half.T @ half
        return matrix[:size, :size] - dense.inverse_form(matrix[size:, size:], matrix[size:, :size])

    if namespace(laws) is np:
        return np.stack([one(law) for law in laws])
    if len(laws) <= 256 or not recipe.modes:
        return jax.vmap(one)(laws)
    return jax.lax.map(jax.checkpoint(one), laws, batch_size=64)


def operator(matrices: Array, labels: Int[Array, "i j"]) -> Callable[[Array], Any]:
    """The product of each pixel's matrix and its coefficients, [load, function, i, j]."""
    xp, count = namespace(matrices, labels), matrices.shape[-1]
    if count <= 8:
        entries = xp.moveaxis(xp.asarray(matrices)[labels], (2, 3), (0, 1))
        return lambda local: sum(entries[:, k] * local[:, k, None] for k in range(count))

    def by_phase(local: Array) -> Array:
        flat = local.reshape(*local.shape[:2], -1)
        total = matrices[0] @ flat
        for k in range(1, len(matrices)):
            total = namespace(total, labels).where(labels.ravel() == k, matrices[k] @ flat, total)
        return total.reshape(local.shape)

    def by_row(local: Array) -> Array:
        xp, rows = namespace(matrices, labels, local), (labels, local.transpose(2, 3, 0, 1))

        def row(pair: tuple[Array, Array]) -> Array:
            return pair[1] @ xp.asarray(matrices)[pair[0]]

        if xp is np:
            return np.stack([row(pair) for pair in zip(*rows, strict=True)]).transpose(2, 3, 0, 1)
        return jax.lax.map(jax.checkpoint(row), rows).transpose(2, 3, 0, 1)

    return by_phase if len(matrices) <= 4 else by_row


def energy(matrices: Array, labels: Array, local: Float[Array, "load boundary i j"]) -> Array:
    """The mean energy of the pixels, [load, load], with an allowance for rounding."""
    pair = (x.reshape(len(local), -1) for x in (local, operator(matrices, labels)(local)))
    total = next(pair) @ next(pair).T / labels.size
    # The rounding of a long sum.
    slack = stop_gradient(4 * len(total) * EPS * local[0].size ** 0.5 * small.diagonal(total))
    # A corner is off by the rounding of the field across the picture, which can be all that is left
    # of a load that pores block. Against another load's field that error is of first order.
    xp, reach = namespace(matrices, labels, local), 16 * EPS * max(labels.shape)
    stiffness = xp.asarray(stop_gradient(small.diagonal(matrices)).max(1))[labels].mean()
    noise = reach**2 * stiffness
    slack = slack + 2 * xp.sqrt(noise * abs(stop_gradient(xp.trace(total)))) + noise
    return (total + total.T) / 2 + slack * np.eye(len(total))
