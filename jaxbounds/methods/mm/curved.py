"""A layer whose cross-section changes along ξ1, as a mesh of elements.

Each element has the interface of `layers.Straight`.
"""

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.mm.families import Waves, gram, idle, products
from jaxbounds.numerics import dense, quadrature

DEGREE = 6


class Elements(NamedTuple):
    """A mesh of one layer, taken as [0, 1]; arrays lead with the element.

    Attributes:
        width: The element's share of the layer.
        nodes: Its quadrature nodes.
        weights: Their weights, which sum to 1.
        slope: `∂u/∂ξ1` of each trial function at the nodes. The first is 1.
        drop: Its integral from the node to the far face, over the element's width.
    """

    width: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    slope: np.ndarray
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
        drop = np.einsum(
            "qr,qrk->qk",
            (1 - t[:, None]) * weights * density(inner) / width,
            quadrature.polynomials(inner, DEGREE),
        )
        slope = quadrature.polynomials(t, DEGREE)
        orthonormal = np.linalg.inv(np.linalg.cholesky(slope.T @ (w[:, None] * slope))).T
        nodes = np.sin(low + (high - low) * t) ** 2
        built.append((width, nodes, w, slope @ orthonormal, drop @ orthonormal))
    return Elements(*map(np.array, zip(*built, strict=True)))


class Curved(NamedTuple):
    """One element, from mu's coefficients at its nodes.

    The field is `c - h Σ drop_k t_k`. The first t is the mean slope, and the others its interior.
    """

    sections: Array
    element: Elements
    width: Array
    metric: Array
    waves: Waves
    n: Any
    orthogonal: bool

    def _shapes(self) -> tuple[Array, Array]:
        """The slope and the value, [node, function], of the interior functions, then t, then c."""
        drop = -self.width * self.element.drop[:, ::-1]
        value = jnp.concatenate([drop, jnp.ones((len(drop), 1))], axis=1)
        return jnp.pad(self.element.slope[:, ::-1], ((0, 0), (0, 1))), value

    def _whole(self) -> Array:
        """The energy over the width, as a form in the interior and `(t, c, e2)`."""
        (slope, value), waves, sections = self._shapes(), self.waves, self.sections
        size, slopes = len(waves.frequency), waves.slopes()

        def block(left: Array, right: Array, first: Waves, second: Waves) -> Array:
            weights = (self.element.weights[:, None, None] * left[:, :, None] * right[:, None, :]).T
            moments = weights @ sections.real
            if jnp.iscomplexobj(sections):
                moments = jax.lax.complex(moments, weights @ sections.imag)
            return gram(moments, first, second, self.n).transpose(1, 2, 0, 3)

        # Every block is given a slot for the load; only the last block's is kept.
        padded = Waves(slopes.frequency, np.append(waves.amplitude, 0))
        form = self.metric[0, 0] * block(slope, slope, padded, padded)
        form += self.metric[1, 1] * block(value, value, slopes, slopes)
        if not self.orthogonal:
            mixed = self.metric[0, 1] * block(slope, value, padded, slopes)
            form += mixed + mixed.transpose(2, 3, 0, 1)
        count = (DEGREE + 1) * size
        inner = form[:, :size, :, :size].reshape(count, count)
        inner += jnp.diag(jnp.pad(jnp.tile(jnp.diag(idle(waves, self.n)), DEGREE), (0, size)))
        load = form[:, :size, -1, size].reshape(count, 1)
        return jnp.block([[inner, load], [load.T, form[-1:, size, -1:, size]]])

    def form(self) -> Array:
        """W."""
        return dense.condense(self._whole(), 2 * len(self.waves.frequency) + 1)

    def interior(self, state: Array) -> Array:
        """The best interior for the given `(t, c, e2)`."""
        whole, cut = self._whole(), (DEGREE - 1) * len(self.waves.frequency)
        return -dense.solve(whole[:cut, :cut], whole[:cut, cut:] @ state)

    def energy(self, state: Array, interior: Array) -> tuple[Array, Array, Array]:
        """The mean energy of `∂u/∂ξ1`, of `∂u/∂ξ2`, and of their product."""
        field = jnp.concatenate([interior, state[:-1]]).reshape(DEGREE + 1, -1, state.shape[1])
        slope, value = (jnp.tensordot(shape, field, 1) for shape in self._shapes())
        load = jnp.broadcast_to(state[-1], value[:, :1].shape)
        weighted = self.element.weights[:, None] * self.sections
        first, second = (slope, self.waves), (jnp.hstack([value, load]), self.waves.slopes())
        normal = self.metric[0, 0] * products(weighted, *first, *first)
        along = self.metric[1, 1] * products(weighted, *second, *second)
        if self.orthogonal:
            return normal, along, jnp.zeros_like(along)
        return normal, along, 2 * self.metric[0, 1] * products(weighted, *first, *second)
