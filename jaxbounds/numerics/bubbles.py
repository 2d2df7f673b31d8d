"""Spaces of functions on [0, 1] that vanish at both ends, built once on the host.

Each space is split by parity about the middle, and diagonalised: its functions e have
`∫ e_i' e_j' = δ_ij` and `∫ e_i e_j = δ_ij σ_i²`. The end function of a parity, ℓ, is 1 or 2s - 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

END_MASS = (1.0, 1 / 3)  # ∫ℓ², even and odd
END_STIFFNESS = (0.0, 4.0)  # ∫ℓ'²


class Bubbles(NamedTuple):
    """One parity of a space.

    Attributes:
        sigma: The norm of each function.
        overlap: `∫ ℓ e_i / σ_i`.
        rest: The part of `∫ℓ²` that the space does not hold.
    """

    sigma: np.ndarray
    overlap: np.ndarray
    rest: float


@cache
def decaying(parity: int, rate: float, count: int) -> Bubbles:
    """`count` functions that hold `cosh` or `sinh` of z (s - 1/2) closely for z up to `rate`.

    They are those very functions, less ℓ, at a geometric sequence of z. In the sine series, where
    everything is diagonal, that is a rational Krylov space.
    """
    sigma = 1 / (np.pi * np.arange(1 + parity, 4000 + 60 * rate, 2))
    overlap = np.sqrt(8) * sigma
    rates = 2 * np.sinh(np.arcsinh(rate / 2) * (np.arange(count) + 0.5) / count) * 1.0
    basis = np.zeros((0, len(sigma)))
    vector = overlap * sigma
    for z in rates:
        vector = vector / (1 + (z * sigma) ** 2)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        vector = vector / np.linalg.norm(vector)
        basis = np.vstack([basis, vector])
        vector = vector * sigma**2
    left, singular, _ = np.linalg.svd((basis * sigma).T, full_matrices=False)
    held = overlap @ left
    return Bubbles(singular, held, END_MASS[parity] - held @ held)
