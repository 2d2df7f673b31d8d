"""One pixel, for laws that are matrices.

Its rim has the corners, as differences from the first, and modes on each edge: powers of the
distance to its ends. They are extended harmonically. The interior has the few functions by which
other laws mostly change that extension, and is condensed for each phase.

The pixel is the unit square. The laws are scaled to suit, so that a turn is still a skew gradient.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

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
        """How many each edge has."""
        return 2 * len(self.powers)

    @property
    def rim(self) -> int:
        """How many functions the rim has."""
        return 3 + 4 * self.modes

    def width(self, columns: int) -> int:
        """How many there are for all components and any axial load, for a law of that size."""
        return columns // 2 * self.rim + columns % 2


class Patch(NamedTuple):
    """The integrals of `∂_a u ∂_b v`, [a, b, u, v], and of `∂_a u` on the rim. The rim is first."""

    products: np.ndarray
    means: np.ndarray


def _line(recipe: Recipe) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weighted values and slopes of 1 - s, s and some bubbles; and the modes, as columns."""
    _, weights, values, slopes = bubbles.graded_samples(_DEPTH)
    half = values.shape[1] // 2
    basis, modes = np.zeros((2 * half, 2)), np.zeros((2, recipe.modes))
    basis[0], basis[half] = 0.5, [-0.5, 0.5]
    for parity in (0, 1) if recipe.powers else ():
        own, mixture = bubbles.enriched(parity, _DEPTH, recipe.powers)
        basis = np.hstack([basis, np.eye(2 * half, len(own), -1 - parity * half) @ own])
        modes = np.vstack([modes, np.kron(mixture, np.eye(2)[parity])])
    root = np.sqrt(weights)[:, None]
    return root * (values @ basis), root * (slopes @ basis), modes


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return linalg.cho_solve(linalg.cho_factor(matrix), right)


def _responses(
    recipe: Recipe, products: np.ndarray, rim: np.ndarray, inner: np.ndarray
) -> np.ndarray:
    """The interior's functions, for rim functions that are harmonic and of unit energy."""
    xx, xy, yx, yy = (x[inner] for x in products.reshape(4, *products.shape[2:]))
    factor = linalg.cholesky((xx + yy)[:, inner], lower=True)
    last, found = rim, []
    for weight in (1.0, 0.5, 0.25):
        pushed = linalg.solve_triangular(
            factor, np.hstack([(xx - yy) @ last, (xy + yx) @ last]), lower=True
        )
        found.append(weight * pushed)
        last = np.zeros((len(rim), pushed.shape[1]))
        last[inner] = linalg.solve_triangular(factor.T, pushed)
    if recipe.stiff:
        law = 1e6 * np.block([[xx, xy], [yx, yy]]) + linalg.block_diag(xx + yy, xx + yy)
        both = np.concatenate([inner, inner + len(rim)])
        flow = _solved(law[:, both], law @ linalg.block_diag(rim, rim))
        found += [1e3 * factor.T @ part for part in np.split(flow, 2)]
    left, sizes, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
    kept = np.zeros((len(rim), int(np.sum(sizes > recipe.cut))))
    kept[inner] = linalg.solve_triangular(factor.T, left[:, sizes > recipe.cut])
    return kept


@cache
def patch(recipe: Recipe) -> Patch:
    """Made once on the host."""
    values, slopes, modes = _line(recipe)
    size, ends = len(modes), np.eye(len(modes), 2)
    mass, stiffness, mixed = values.T @ values, slopes.T @ slopes, slopes.T @ values
    products = np.array([
        [np.kron(stiffness, mass), np.kron(mixed, mixed.T)],
        [np.kron(mixed.T, mixed), np.kron(mass, stiffness)],
    ])  # fmt: skip
    pairs = [(ends[:, [i]], ends[:, [j]]) for i, j in CORNERS]
    pairs += [(ends[:, [i]], modes) if axis else (modes, ends[:, [j]]) for axis, (i, j) in EDGES]
    basis = np.hstack([np.kron(*pair) for pair in pairs])
    if recipe.modes:
        inner, laplace = (
            np.flatnonzero(np.indices((size, size)).min(0) > 1),
            products[0, 0] + products[1, 1],
        )
        basis[inner] = -_solved(laplace[inner[:, None], inner], laplace[inner] @ basis)
        unit = np.linalg.solve(np.linalg.cholesky(basis.T @ laplace @ basis), basis.T).T
        basis = np.hstack([basis, _responses(recipe, products, unit, inner)])
    products = basis.T @ products @ basis
    # The functions of the corners add up to s and to t.
    rim = slice(recipe.rim)
    return Patch(
        products, np.stack([products[0, 0, :2, rim].sum(0), products[1, 1, 1:3, rim].sum(0)])
    )


def scales(shape: tuple[int, ...], components: int) -> np.ndarray:
    """What each component is multiplied by."""
    return (
        shape[0] * shape[1] / np.array(shape) if components == 2 else np.sqrt([shape[0] * shape[1]])
    )


def scaled(roots: Array, shape: tuple[int, ...]) -> Array:
    """From lattice coordinates to a pixel's own."""
    factors = (np.array(shape) / scales(shape, roots.shape[-1] // 2)[:, None]).ravel()
    return roots * np.append(factors, 1.0)[: roots.shape[-1]]


def whole(recipe: Recipe, law: Array) -> Array:
    """A law's matrix: for each component's rim, for any axial load, and then for the interiors."""
    xp, (products, means), count = namespace(law), patch(recipe), law.shape[-1] // 2
    rim, inner = slice(recipe.rim), slice(recipe.rim, None)

    def block(rows: slice, columns: slice) -> Array:
        own = products[:, :, rows, columns]
        pairs = [
            law[a : 2 * count : 2, None, b : 2 * count : 2, None] * own[a, b][:, None]
            for a, b in np.ndindex(2, 2)
        ]
        return sum(pairs[1:], pairs[0]).reshape(count * own.shape[2], count * own.shape[3])

    outer, mixed = block(rim, rim), block(inner, rim)
    if len(law) % 2:
        pull = (law[-1, :-1].reshape(count, 2) @ means).reshape(1, -1)
        outer, mixed = (
            xp.block([[outer, pull.T], [pull, law[-1:, -1:]]]),
            xp.pad(mixed, ((0, 0), (0, 1))),
        )
    matrix = xp.block([[outer, mixed.T], [mixed, block(inner, inner)]])
    # The diagonal covers the rounding of the factorisation and of the sum over a field. A thin
    # layer is sampled to about 1e-9, which adds a part of the energy and a part of the diagonal.
    raised = 8 * EPS * (16 + len(matrix)) + _SAMPLED**2 / 1e-8 * bool(recipe.modes)
    matrix = matrix * (1 + 1e-8 * bool(recipe.modes))
    return matrix + stop_gradient(raised * xp.trace(law) + HOLE) * np.eye(len(matrix))


def lifted(recipe: Recipe, law: np.ndarray) -> np.ndarray:
    """From the rim to all the functions, with the best interior. On the host."""
    matrix, size = whole(recipe, law), recipe.width(len(law))
    return np.vstack([np.eye(size), -np.linalg.solve(matrix[size:, size:], matrix[size:, :size])])


def condensed(recipe: Recipe, roots: Array) -> Array:
    """The matrix on the rim and any axial load, for each of the `scaled` roots of one side."""
    laws = small.product(roots.mT, roots)
    size = recipe.width(roots.shape[-1])

    def one(law: Array) -> Array:
        matrix = whole(recipe, law)
        if len(matrix) == size:
            return matrix
        if isinstance(matrix, np.ndarray):
            half = linalg.solve_triangular(
                np.linalg.cholesky(matrix[size:, size:]), matrix[size:, :size], lower=True
            )
            return matrix[:size, :size] - half.T @ half
        return matrix[:size, :size] - dense.inverse_form(matrix[size:, size:], matrix[size:, :size])

    if namespace(laws) is np:
        return np.stack([one(law) for law in laws])
    if len(laws) <= 256 or not recipe.modes:
        return jax.vmap(one)(laws)
    return jax.lax.map(jax.checkpoint(one), laws, batch_size=64)


def operator(matrices: Array, labels: Array) -> Callable[[Array], Array]:
    """The product of each pixel's matrix and its coefficients, [load, function, i, j]."""
    xp, count = namespace(matrices, labels), matrices.shape[-1]
    if count <= 8:
        own = xp.moveaxis(xp.asarray(matrices)[labels], (2, 3), (0, 1))
        return lambda local: sum(own[:, k] * local[:, k, None] for k in range(count))

    def by_phase(local: Array) -> Array:
        flat = local.reshape(*local.shape[:2], -1)
        total = matrices[0] @ flat
        for k in range(1, len(matrices)):
            total = namespace(total, labels).where(labels.ravel() == k, matrices[k] @ flat, total)
        return total.reshape(local.shape)

    def by_row(local: Array) -> Array:
        xp, rows = namespace(matrices, labels, local), (labels, local.transpose(2, 3, 0, 1))

        def row(own: tuple[Array, Array]) -> Array:
            return own[1] @ xp.asarray(matrices)[own[0]]

        if xp is np:
            return np.stack([row(own) for own in zip(*rows, strict=True)]).transpose(2, 3, 0, 1)
        return jax.lax.map(jax.checkpoint(row), rows).transpose(2, 3, 0, 1)

    return by_phase if len(matrices) <= 4 else by_row


def energy(matrices: Array, labels: Array, local: Array) -> Array:
    """The mean over the pixels, [load, load]."""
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
