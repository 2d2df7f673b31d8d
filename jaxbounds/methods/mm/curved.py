"""A layer whose cross-section changes along ξ1, as a mesh of elements.

Each element has the interface of `layers.Straight`.
"""

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.mm.families import Waves, idle, products, sampled, squares, weighted
from jaxbounds.numerics import dense, quadrature

DEGREE = 6
_INTERIOR, _FACES = slice(DEGREE - 1), slice(DEGREE - 1, None)


class Elements(NamedTuple):
    """A mesh of one layer, taken as [0, 1]; arrays lead with the element.

    Attributes:
        width: The element's share of the layer.
        nodes: The quadrature nodes.
        weights: The quadrature weights, which sum to 1.
        derivative: `∂u/∂ξ1` of each trial function at the nodes. The first is 1.
        drop: That derivative's integral from the node to the far face, over the element's width.
    """

    width: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    derivative: np.ndarray
    drop: np.ndarray


def _tier(order: int) -> int:
    return max(0, math.ceil(math.log2(max(order, 1) / 16)))


def mesh_ends(order: int) -> np.ndarray:
    """The ends of the elements, in θ."""
    bulk = np.linspace(0, 1, 8 * 2 ** _tier(order) + 1)
    near = bulk[1] * 0.5 ** np.arange(1, 3 + _tier(order))
    return np.unique(np.concatenate([bulk, [1 / 32], near, 1 - near])) * np.pi / 2


@cache
def mesh(order: int, extent: float) -> Elements:
    """Elements on which `∂u/∂ξ1` is a polynomial in θ, where `ξ1 = sin² θ`.

    A chord grows like a square root from a tip, and so is smooth in θ. Meshes are nested, and
    the same for all N up to 16, so the bounds are monotone in N.
    """
    tier, ends = _tier(order), mesh_ends(order)
    # Enough points for the phase of harmonic 2N, which is fastest on a long slanted edge.
    points, weights = quadrature.gauss(32 + math.ceil(1.3 * extent * order / 2**tier * 2))
    built = []
    for index, (low, high) in enumerate(pairwise(ends)):
        # Another shape's tip may lie just outside the layer, so nodes crowd toward its ends.
        t, w = points, weights
        if index in (0, len(ends) - 2):
            t, w = (points**3 if index == 0 else 1 - points**3), 3 * points**2 * weights
        width = np.sin(high - low) * np.sin(high + low)

        def density(t: np.ndarray, low: float = low, span: float = high - low) -> np.ndarray:
            return span * np.sin(2 * (low + span * t))

        w = w * density(t) / width
        inner = t[:, None] + (1 - t[:, None]) * points
        measure = (1 - t[:, None]) * weights * density(inner) / width
        drop = np.einsum("qr,qrk->qk", measure, quadrature.polynomials(inner, DEGREE))
        derivative = quadrature.polynomials(t, DEGREE)
        orthonormal = np.linalg.inv(np.linalg.cholesky(derivative.T @ (w[:, None] * derivative))).T
        nodes = np.sin(low + (high - low) * t) ** 2
        built.append((width, nodes, w, derivative @ orthonormal, drop @ orthonormal))
    return Elements(*map(np.array, zip(*built, strict=True)))


class Curved(NamedTuple):
    """One element, from mu's coefficients at its nodes.

    The field is `c - h Σ drop_k t_k`. The first t is the mean `∂u/∂ξ1`, the rest the interior.
    """

    sections: Array
    element: Elements
    width: Array
    metric: Array
    waves: Waves
    n: Any
    orthogonal: bool

    def _shapes(self) -> tuple[Array, Array]:
        """Derivatives and values, [node, function], of the interior functions, then t, then c."""
        drop = -self.width * self.element.drop[:, ::-1]
        value = jnp.concatenate([drop, jnp.ones((len(drop), 1))], axis=1)
        return jnp.pad(self.element.derivative[:, ::-1], ((0, 0), (0, 1))), value

    def _weights(self) -> Array:
        return self.element.weights[:, None] * weighted(self.sections)

    def _block(self, rows: slice, columns: slice) -> Array:
        """The energy's matrix between two ranges of the functions, each with all its harmonics."""
        shapes, weights, waves = self._shapes(), self._weights(), self.waves
        kept = (waves.frequency <= self.n)[:, None]
        bases = [
            kept * sampled(w, self.sections)[: len(kept)] for w in (waves, waves.derivatives())
        ]

        def spread(i: int, j: int) -> Array:
            """`[point, function, function × harmonic]`, for `∂/∂ξ_i` and `∂/∂ξ_j`."""
            pairs = self.metric[i, j] * shapes[i][:, rows, None] * shapes[j][:, None, columns]
            moments = jnp.tensordot(weights.T, pairs, 1)
            return (moments[..., None] * bases[j].T[:, None, None]).reshape(*moments.shape[:2], -1)

        terms = [sum(spread(i, j) for j in ((i,) if self.orthogonal else (0, 1))) for i in (0, 1)]
        whole: Any = sum(jnp.tensordot(b, term, 1) for b, term in zip(bases, terms, strict=True))
        return whole.swapaxes(0, 1).reshape(-1, whole.shape[-1])

    def _forces(self, gradient: tuple[Array, Array]) -> Array:
        """The matrix times a field, from its gradient: [function × harmonic, load]."""
        waves, weights, total = self.waves, self._weights()[:, None], 0
        families = waves, waves.derivatives()
        for i, (shape, family) in enumerate(zip(self._shapes(), families, strict=True)):
            flux = weights * (self.metric[i, 0] * gradient[0] + self.metric[i, 1] * gradient[1])
            basis = sampled(family, self.sections)[: len(waves.frequency)]
            total += jnp.tensordot(shape.T, flux, 1) @ basis.T * (waves.frequency <= self.n)
        return jnp.swapaxes(total, 1, 2).reshape(-1, gradient[0].shape[1])

    def _gradient(self, state: Array, interior: Array) -> tuple[Array, Array]:
        """`∂u/∂ξ1` and `∂u/∂ξ2`, [node, load, point]."""
        field = jnp.concatenate([interior, state[:-1]]).reshape(DEGREE + 1, -1, state.shape[1]).mT
        waves, (derivative, value) = self.waves, self._shapes()
        first = jnp.tensordot(derivative, field @ sampled(waves, self.sections), 1)
        second = jnp.tensordot(value, field @ sampled(waves.derivatives(), self.sections)[:-1], 1)
        return first, second + state[-1, :, None]

    def _interior_factor(self) -> Array:
        """The Cholesky factor for the interior."""
        unused = jnp.tile(jnp.diag(idle(self.waves, self.n)), DEGREE - 1)
        return dense.cholesky(self._block(_INTERIOR, _INTERIOR) + jnp.diag(unused))

    def form(self) -> Array:
        """The matrix W of the energy `h zᵀ W z` in `z = (t, c, e2)`, the interior condensed."""
        size, weights = len(self.waves.frequency), self._weights()
        load = self._forces((jnp.zeros((1, 1, 1)), jnp.ones((1, 1, 1))))
        outer = jnp.hstack([self._block(slice(None), _FACES), load])
        coupling, faces = jnp.split(outer, [(DEGREE - 1) * size])
        corner = self.metric[1, 1] * weights.sum()
        faces = jnp.vstack([faces, jnp.append(faces[:, -1], corner)])
        half = dense.forward(self._interior_factor(), coupling)
        return faces + jnp.pad(idle(self.waves, self.n), (0, size + 1)) - half.T @ half

    def interior(self, state: Array) -> Array:
        """The best interior for the given `(t, c, e2)`."""
        cut, factor = (DEGREE - 1) * len(self.waves.frequency), self._interior_factor()
        forces = self._forces(self._gradient(state, jnp.zeros((cut, state.shape[1]))))
        return -dense.backward(factor, dense.forward(factor, forces[:cut]))

    def energy(self, state: Array, interior: Array) -> tuple[Array, Array, Array]:
        """The mean energy of `∂u/∂ξ1`, of `∂u/∂ξ2`, and of their product."""
        weights, (first, second) = self._weights(), self._gradient(state, interior)
        normal = self.metric[0, 0] * squares(weights, first)
        along = self.metric[1, 1] * squares(weights, second)
        if self.orthogonal:
            return normal, along, jnp.zeros_like(along)
        return normal, along, 2 * self.metric[0, 1] * products(weights, first, second)
