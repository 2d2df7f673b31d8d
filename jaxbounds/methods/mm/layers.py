"""The energy of one layer in ξ1, condensed onto its faces.

A layer of width h has the energy `h zᵀ W z` in `z = (t, c, e2)`. Here c holds the harmonics on
its far face, `c - h t` those on its near face, and e2 is the load along ξ2. W is smooth in h down
to h = 0. Both kinds of layer are Galerkin in ξ1, so they can only raise the paper's mu_N.
"""

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.mm.families import Waves, gram, idle
from jaxbounds.numerics import dense, quadrature
from jaxbounds.numerics.bubbles import END_MASS, Bubbles, decaying

DEGREE = 6


def profiles(parity: int, order: int, square: bool) -> Bubbles:
    """Profiles in ξ1 that follow every decaying solution in a straight layer.

    Harmonic N decays at about the rate 2πN, times the cell's aspect ratio; thin stiff walls add
    rates a few times higher. The count leaves about 1e-9 of mu_N at a contrast of 100.
    """
    rate = 2 * np.pi * max(order, 2) * (1 if square else 32)
    return decaying(parity, 4 * rate, math.ceil(2.1 * math.log(rate)))


def relief(mass: Array, stiffness: Array, width: Array, bubbles: Bubbles) -> Array:
    """`h² Σ (σ overlap)² K (M + σ² h² K)⁻¹ K`: the energy that the profiles take off ℓ's.

    With all profiles this sum turns `M + h² K / 12` into the paper's `λh/2 coth(λh/2)`, yet it
    needs no eigenvalues, whose derivatives fail where they repeat. K may have a last row and
    column for the load.
    """
    rows = stiffness[: len(mass)]
    pivots = mass + (bubbles.sigma[:, None, None] * width) ** 2 * rows[:, : len(mass)]
    right = (bubbles.sigma * bubbles.overlap)[:, None, None] * rows
    halves = dense.forward(dense.cholesky(pivots), right).reshape(-1, len(stiffness))
    return width**2 * (halves.T @ halves)


def straight(
    coefficients: Array, width: Array, metric: Array, waves: Waves, n: Any, square: bool
) -> Array:
    """W for a layer that does not change along ξ1, on an orthogonal lattice."""
    size, slopes, order = len(waves.frequency), waves.slopes(), (len(coefficients) - 1) // 2
    mass = metric[0, 0] * gram(coefficients, waves, waves, n) + idle(waves, n)
    stiffness = metric[1, 1] * gram(coefficients, slopes, slopes, n)
    even, odd = (
        END_MASS[parity] * stiffness
        - relief(mass, stiffness, width, profiles(parity, order, square))
        for parity in (0, 1)
    )
    # The field is (c - h t/2) times the even end function, plus h t/2 times the odd one.
    slope = mass + width**2 / 4 * (even + odd)[:size, :size]
    mixed = -width / 2 * even[:size]
    return jnp.block([[slope, mixed], [mixed.T, even]])


class Elements(NamedTuple):
    """A mesh of the space between two breaks, taken as [0, 1]; arrays lead with the element.

    Attributes:
        width: The element's share of the space.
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


@cache
def elements(order: int, extent: float) -> Elements:
    """Elements on which `∂u/∂ξ1` is a polynomial in θ, where `ξ1 = sin² θ`.

    A chord grows like a square root from a tip, and so is smooth in θ. Meshes are nested, and
    the same for all N up to 16, so the bounds are monotone in N.
    """
    tier = max(0, math.ceil(math.log2(max(order, 1) / 16)))
    bulk = np.linspace(0, 1, 8 * 2**tier + 1)
    near = bulk[1] * 0.5 ** np.arange(1, 3 + tier)
    ends = np.unique(np.concatenate([bulk, [1 / 32], near, 1 - near])) * np.pi / 2
    # Enough points for the phase of harmonic 2N, which is fastest on a long slanted edge.
    points, weights = quadrature.gauss(32 + math.ceil(1.3 * extent * order / 2**tier * 2))
    built = []
    for index, (low, high) in enumerate(pairwise(ends)):
        # Another shape's tip may lie just outside the space, so nodes crowd toward its ends.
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


def curved(
    sections: Array,
    element: Elements,
    width: Array,
    metric: Array,
    waves: Waves,
    n: Any,
    orthogonal: bool,
) -> Array:
    """W for one element, from mu's coefficients at its nodes.

    The field is `c - h Σ drop_k t_k`, and all t but the first are condensed out.
    """
    size, slopes = len(waves.frequency), waves.slopes()
    # The first trial function goes last, next to c, to be kept.
    drop = -width * element.drop[:, ::-1]
    value = jnp.concatenate([drop, jnp.ones((len(drop), 1))], axis=1)
    slope = jnp.pad(element.slope[:, ::-1], ((0, 0), (0, 1)))

    def block(left: Array, right: Array, first: Waves, second: Waves) -> Array:
        weights = (element.weights[:, None, None] * left[:, :, None] * right[:, None, :]).T
        moments = weights @ sections.real
        if jnp.iscomplexobj(sections):
            moments = jax.lax.complex(moments, weights @ sections.imag)
        return gram(moments, first, second, n).transpose(1, 2, 0, 3)

    # Every block is given a slot for the load; only the last block's is kept.
    padded = Waves(slopes.frequency, np.append(waves.amplitude, 0))
    form = metric[0, 0] * block(slope, slope, padded, padded)
    form += metric[1, 1] * block(value, value, slopes, slopes)
    if not orthogonal:
        mixed = metric[0, 1] * block(slope, value, padded, slopes)
        form += mixed + mixed.transpose(2, 3, 0, 1)
    count = (DEGREE + 1) * size
    inner = form[:, :size, :, :size].reshape(count, count)
    inner += jnp.diag(jnp.pad(jnp.tile(jnp.diag(idle(waves, n)), DEGREE), (0, size)))
    load = form[:, :size, -1, size].reshape(count, 1)
    whole = jnp.block([[inner, load], [load.T, form[-1:, size, -1:, size]]])
    return dense.condense(whole, 2 * size + 1)
