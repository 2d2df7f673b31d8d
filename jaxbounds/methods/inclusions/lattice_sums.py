"""Sums over the square or the hexagonal lattice of unit spacing."""

import math

import numpy as np


def _tau(hexagonal: bool) -> complex:
    return complex(0.5, math.sqrt(0.75)) if hexagonal else 1j


def _far_points(hexagonal: bool) -> np.ndarray:
    """The lattice points past the nearest, as far as a sum from the twelfth power on needs."""
    steps = np.arange(-24, 25)
    points = (steps[:, None] + steps * _tau(hexagonal)).ravel()
    return points[abs(points) > 1.01]


def lattice_sums(hexagonal: bool, count: int) -> np.ndarray:
    """`S_k = Σ z^-k` for k < count, over the lattice of unit spacing, with Rayleigh's S_2."""
    turn, far = 6 if hexagonal else 4, _far_points(hexagonal)
    # Symmetry leaves every sixth or fourth sum, and the nearest neighbours add 1 each.
    sums = np.zeros(max(count, 13))
    sums[turn::turn] = [turn + np.sum((1 / far) ** k).real for k in range(turn, len(sums), turn)]
    # The first sums converge slowly, and have closed forms.
    if hexagonal:
        sixth = math.gamma(1 / 3) ** 18 / (8960 * np.pi**6)
        sums[[2, 6, 12]] = np.pi / math.sqrt(0.75), sixth, 25 * sixth**2 / 143
    else:
        fourth = math.gamma(1 / 4) ** 8 / (960 * np.pi**2)
        sums[[2, 4, 8, 12]] = np.pi, fourth, 3 * fourth**2 / 7, 18 * fourth**3 / 143
    return sums


def mixed_sums(hexagonal: bool, count: int) -> np.ndarray:
    """`T_k = Σ conj(z) z^(-k-1)` for k < count. T_2 is the one that keeps a field periodic."""
    turn, far, tau = 6 if hexagonal else 4, _far_points(hexagonal), _tau(hexagonal)
    size = max(count, 80)
    plain, sums = lattice_sums(hexagonal, size), np.zeros(size)
    row, wave = np.arange(1.0, 16)[:, None], np.arange(1.0, 40)
    for k in range(turn - 2, size, turn):
        if k > 14:
            sums[k] = turn + np.sum(far.conj() * (1 / far) ** (k + 1)).real
            continue
        # In row n, conj(z) is z - 2 i n Im τ, and Lipschitz's formula sums the row.
        rows = np.sum(row * wave**k * np.exp(2j * np.pi * tau * row * wave))
        rows *= (-2j * np.pi) ** (k + 1) / math.factorial(k)
        sums[k] = plain[k] - (4j * tau.imag * rows).real
    if not hexagonal:
        # The function h of `rods` is even and real on the axis, so periodic if Im h(1/2 + iy) = 0.
        z, powers = 0.5 + 0.125j, np.arange(4, size)
        conj = z.conjugate()
        rest = z * (plain[4:size] @ conj ** (powers - 1)) - sums[4:] @ conj**powers
        sums[2] = -(np.pi * z**2 / 2 - z / conj + rest).imag / (z**2).imag
    return sums
