"""What the periodic images add to the response to a point force, on any lattice.

These are the functions g and h of `rods`, less `-ln |z|²` and `-z / conj z`. On the lattice (1, τ),
with `y = Im z`, `t = Im τ` and Jacobi's `θ = Σ (-1)ⁿ e^(iπτ n(n+1)) sin((2n+1) π z)`,

    g = 2π y² / t - ln |θ|²,
    h = -2π y² / t - 2i conj((y θ_z + t θ_τ) / θ),

up to constants. Each term of `θ(z - w)` is a product of functions of z and of w.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.numerics.rules import with_rule
from jaxbounds.numerics.special import cospi, sinpi

# The odd orders `2n + 1` of θ's exponentials. The outermost two only bound what is left out.
_ORDERS = np.arange(-13, 14, 2)
_SIZES = (_ORDERS**2 - 1) / 4
# These pair two complex numbers to the real and the imaginary part of their product.
_PARTS = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])


class Kernel(NamedTuple):
    """g, h's real and imaginary part, and the root mean square of their rounding."""

    g: Array
    h: tuple[Array, Array]
    noise: Array


def reduced(basis: Array) -> tuple[Array, Array]:
    """Gauss's reduction of a basis: about the shortest vector, as a complex number, and τ."""
    xp, (first, second) = namespace(basis), basis[0] + 1j * basis[1]
    for _ in range(4):
        second = second - stop_gradient(xp.round((second / first).real)) * first
        swap = abs(second) < abs(first)
        first, second = xp.where(swap, second, first), xp.where(swap, first, second)
    tau = second / first
    return first, xp.where(tau.imag < 0, -tau, tau)


def _factors(tau: Array, z: Array) -> tuple[Array, Array]:
    """Each term's factor for these points, as real parts and then imaginary ones; and its size.

    It takes half of the term's weight, so that neither factor overflows.
    """
    xp = namespace(tau, z)
    size = xp.exp(-np.pi * (tau.imag * _SIZES / 2 + _ORDERS * z.imag[:, None]))
    turn = tau.real * _SIZES / 2 + _ORDERS * z.real[:, None]
    if xp is np:
        return np.hstack([size * np.cos(np.pi * turn), size * np.sin(np.pi * turn)]), size
    return xp.hstack([size * cospi(turn), size * sinpi(turn)]), size


def _sums(count: int, tau: Array, targets: Array, sources: Array) -> list[tuple[Array, Array]]:
    """θ, and then its terms times the powers of their order; each as a real and an imaginary part.

    XLA's real products are several times as fast as its complex ones.
    """
    first, second = _factors(tau, targets)[0], _factors(tau, -sources)[0]
    real, imag = (second @ np.kron(part, np.eye(len(_ORDERS))) for part in _PARTS)
    rows = (first * np.tile((-1.0) ** (_ORDERS // 2) * _ORDERS**j, 2) for j in range(count))
    return [(row @ real.T, row @ imag.T) for row in rows]


def _sums_rule(primals: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Any, Any]:
    """The derivatives of each sum are the next two, so they need no products of their own."""
    sums, (tau, targets, sources) = _sums(5, *primals), changes
    moves = [
        (1, targets, lambda x: x[:, None]),
        (1, sources, lambda x: -x),
        (2, tau, lambda x: x / 4),
    ]
    tangents = []
    for j in range(3):
        real = imag = namespace(primals).zeros_like(sums[j][0])
        for step, change, spread in moves:
            if not isinstance(change, SymbolicZero):
                x, y = spread(np.pi * change.real), spread(np.pi * change.imag)
                a, b = (u - v * (step - 1) for u, v in zip(sums[j + step], sums[j], strict=True))
                real, imag = real - a * y - b * x, imag + a * x - b * y
        tangents.append((real, imag))
    return sums[:3], tangents


def regular(tau: Array, targets: Array, sources: Array) -> Kernel:
    """The regular parts of g and h between points that do not coincide, [target, source]."""
    xp, k, size, t = namespace(tau, targets), _ORDERS, _SIZES, tau.imag
    sums = partial(_sums, 3) if xp is np else with_rule(partial(_sums, 3), _sums_rule, zeros=True)
    (a, b), first, second = sums(tau, targets, sources)
    x, y = targets.real[:, None] - sources.real, targets.imag[:, None] - sources.imag
    c, d = (y * u + t * (v - w) / 4 for u, v, w in zip(first, second, (a, b), strict=True))
    square, distance, bowl = 1 / (a * a + b * b), 1 / (x * x + y * y), 2 * np.pi * y * y / t
    ratio = np.pi * (c * a + d * b) * square, np.pi * (c * b - d * a) * square
    g = bowl + xp.log(square / distance)
    h = -2 * (y * y * distance + ratio[0]) - bowl, 2 * (x * y * distance - ratio[1])

    tau, targets, sources, t = stop_gradient((tau, targets, sources, t))
    reach, left, right = abs(targets).max(), _factors(tau, targets)[1], _factors(tau, -sources)[1]
    # An exponential is off by the rounding of its argument, and the mixed sum weighs it again.
    lost = EPS * (4 + np.pi * (abs(tau) * size + 2 * abs(k) * reach)) + (abs(k) == k.max())
    lost = (left * lost * (1 + np.pi * (2 * abs(k) * reach + t * (size + 0.5)))) @ right.T
    spread = stop_gradient(square * (1 + ratio[0] ** 2 + ratio[1] ** 2))
    return Kernel(g, h, 4 * xp.sqrt(xp.mean(lost**2 * spread + stop_gradient(EPS * g) ** 2)))
