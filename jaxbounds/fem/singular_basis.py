"""Trial fields along the radius of a fan: sums of powers `t^α`, which hold a singularity.

With `z = -ln t` these are `exp(-α z)`. Their span holds its own derivatives, and has an orthonormal
basis φ, after Takenaka and Malmquist, that solves `φ' = -M φ` for a triangular M. In that basis
the function with the nodal values u_0 (at t = 1), u_1, ..., u_K = 0 has the coefficients

    √L_k (u_k-1 + u_k) / 2,   and its z-derivative has   (u_k - u_k-1) / √L_k,   L_k = 2 / α_k.

So K numbers integrate a straight fan exactly, down to its apex. A power λ that is not among the α
loses the part `Π ((λ - α) / (λ + α))²` of its energy, which falls fast even for tiny λ.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import expm

# Each power in a field has about this part of the energy of the one below.
_FALL = 0.16


@cache
def _exponents(order: int, least: float) -> tuple[float, ...]:
    grid = np.geomspace(least, 2 * order + 2, 160)
    loss = 2 * np.log(abs(grid[:, None] - grid) / (grid[:, None] + grid) + 1e-3)
    # The power 1 comes first and stays, so that linear fields are exact.
    base = (grid - least) * math.log(_FALL) + 2 * np.log(abs(grid - 1) / (grid + 1) + 1e-9)
    chosen: list[int] = []
    while (total := base + loss[chosen].sum(0)).max() > -2.3 * order - 1.5:
        chosen.append(int(total.argmax()))
        for _ in range(6):
            for k in range(len(chosen)):
                rest = base + loss[chosen[:k] + chosen[k + 1 :]].sum(0)
                chosen[k] = int(np.exp(2 * (rest + loss)).sum(1).argmin())
    return 1.0, *sorted(grid[chosen].tolist(), reverse=True)


def exponents(order: int, least: float) -> tuple[float, ...]:
    """As few powers as do as well as that order, for a field with none below `least`."""
    return _exponents(order, 1.15 ** math.floor(math.log(min(least, 0.9), 1.15)))


def coefficients(powers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of each nodal function, and of its `t d/dt`, [function, coefficient]."""
    root, unit = np.sqrt(2 / np.array(powers)), np.eye(len(powers))
    before = np.eye(len(powers), k=-1)
    return (unit + before) * root / 2, (unit - before) / root


def basis(powers: tuple[float, ...], z: np.ndarray) -> np.ndarray:
    """The orthonormal functions, [function, place]."""
    start = np.sqrt(2 * np.array(powers))
    decay = np.diag(powers) + np.tril(np.outer(start, start), -1)
    return (expm(-z[:, None, None] * decay) @ start * (-1) ** np.arange(len(powers))).T


def quadrature(powers: tuple[float, ...], fine: int) -> tuple[np.ndarray, np.ndarray]:
    """Places z and weights for products of such functions, by a double-exponential rule.

    It is good to about 1e-9, and to rounding once it has been made `fine`.
    """
    step = max(0.29 - 0.007 * len(powers), 0.19) * 0.7**fine
    fastest, slowest = 2 * max(powers), min(powers)
    y = np.arange(-3.5, math.log(24 * fastest / slowest) + step, step)
    z = np.exp(y - np.exp(-y)) / fastest
    return z, step * z * (1 + np.exp(-y))
