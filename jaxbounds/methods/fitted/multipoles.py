"""The matrix field round one disk in a square or hexagonal cell, as Rayleigh's multipoles.

The trial field is `x1` plus the first few periodic multipoles. These are harmonic in the matrix,
so its energy is a sum over the outline, where the field's odd cosine modes are
`p_m (r/R)^m + q_m (R/r)^m`. The multipoles' amplitudes are q, and the lattice fixes
`p = R δ_m1 - K q` with `K_mn = C(m + n - 1, m) S_(m+n) R^(m+n)`. By Green's identity

    matrix energy = 1 - 2π R q_1 + π Σ m (q_m² - p_m²),

and the trace is `p + q`. Unlike Rayleigh's own truncation this keeps every p_m, and is a bound.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.numerics.dense import Form


def _lattice_sums(hexagonal: bool, count: int) -> np.ndarray:
    """`S_k = Σ z^-k` for k < count, over the lattice of unit spacing, with Rayleigh's S_2."""
    steps = np.arange(-24, 25)
    points = (steps[:, None] + steps * (np.exp(1j * np.pi / 3) if hexagonal else 1j)).ravel()
    turn = 6 if hexagonal else 4
    # Symmetry leaves every sixth or fourth sum, and the nearest neighbours add 1 each.
    far = points[abs(points) > 1.01]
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


@cache
def modes(count: int) -> np.ndarray:
    """The modes of the trace that `count` multipoles reach, down to 1e-13 for touching disks."""
    n = last = 2 * count - 1
    while 6 * math.comb(last + n - 1, last) / 2 ** (last + n) > 1e-13:
        last += 2
    return np.arange(1, last + 1, 2)


@cache
def _coupling(hexagonal: bool, count: int) -> np.ndarray:
    """K for touching disks."""
    m = modes(count).tolist()
    sums = _lattice_sums(hexagonal, 2 * m[-1] + 1)
    return np.array(
        [[math.comb(a + b - 1, a) / 2 ** (a + b) * sums[a + b] for b in m[:count]] for a in m]
    )


def matrix_field(hexagonal: bool, count: int, radius: Array) -> tuple[Form, Array, Array]:
    """The matrix energy in a cell of unit area, and the traces of the multipoles and the load."""
    m = modes(count)
    closeness = 2 * radius * (0.75**0.25 if hexagonal else 1.0)
    powers = closeness * jnp.exp((m - 1) * jnp.log(closeness))
    coupling = powers[:, None] * _coupling(hexagonal, count) * powers[:count]
    own, slack = np.eye(len(m), count), 64 * EPS * math.sqrt(count)
    form = Form(
        np.pi * ((1 + slack) * np.diag(m[:count]) - coupling.T @ (m[:, None] * coupling)),
        np.pi * radius * (coupling[0] - own[0])[:, None],
        (1 + slack - np.pi * radius**2).reshape(1, 1),
    )
    return form, own - coupling, radius * own[:, :1]
