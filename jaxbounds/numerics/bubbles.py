"""Spaces of functions on [0, 1] that vanish at both ends, built once on the host.

Each space is split by parity about the middle, and diagonalised: its functions e have
`∫ e_i' e_j' = δ_ij` and `∫ e_i e_j = δ_ij σ_i²`. The end function of a parity, ℓ, is 1 or 2s - 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxbounds.numerics import quadrature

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
    rates = 2 * np.sinh(np.arcsinh(rate / 2) * (np.arange(count) + 0.5) / count)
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
    projection = overlap @ left
    return Bubbles(singular, projection, END_MASS[parity] - projection @ projection)


# Powers of the distance to a corner: that of a stiff corner, of a diagonal contact, and then
# whichever were found to add most.
_POWERS = (0.68, 0.2, 1.5, 2.5, 0.9, 4.5, 0.45, 1.2, 8.0, 0.1, 0.77, 0.32, 15.0, 0.56)
_GRADING = 0.15


def _graded_mesh(depth: int) -> list[tuple[float, float, int]]:
    """The start, size and degree of elements on [0, 1/2] that shrink toward 0."""
    ends = np.append(0, 0.5 * _GRADING ** np.arange(depth, -1, -1))
    return [(ends[k], ends[k + 1] - ends[k], k + 2) for k in range(depth + 1)]


def _power(parity: int, depth: int, power: float) -> np.ndarray:
    """`s^power ± (1 - s)^power`, less a multiple of ℓ, in the basis of `graded`."""
    sign, (nodes, weights) = 1 - 2 * parity, quadrature.gauss(48)
    parts = []
    for start, size, degree in _graded_mesh(depth):
        s, ends = start + size * nodes, np.array([start, start + size])
        grad = power * (s ** (power - 1) - sign * (1 - s) ** (power - 1)) - 2 * parity
        moments = size * (weights * grad) @ quadrature.polynomials(nodes, degree)
        value = ends**power + sign * np.expm1(power * np.log1p(-ends)) - 2 * parity * ends
        moments[0] = value[1] - value[0]
        parts.append(moments * np.sqrt(2 / size))
    return np.concatenate(parts)


@cache
def _graded_space(parity: int, depth: int) -> tuple[Bubbles, np.ndarray, np.ndarray]:
    """The graded space; its functions' derivatives, as columns of polynomials; and their samples.

    That basis has orthonormal derivatives, so the norms are the singular values of its samples. An
    `eigh` of the mass matrix would square their range and lose the bound near a gap of 1e-7.
    """
    mesh, (nodes, weights) = _graded_mesh(depth), quadrature.gauss(depth + 4)
    size = sum(degree for *_, degree in mesh)
    rows, end, reached, first = [], [], np.zeros(size), 0
    for start, width, degree in mesh:
        values = np.tile(reached, (len(nodes), 1))
        scale = np.sqrt(width / 2)
        values[:, first : first + degree] = quadrature.primitives(nodes, degree) * scale
        root = np.sqrt(2 * width * weights)
        rows.append(root[:, None] * values)
        end.append(root * (2 * (start + width * nodes) - 1) ** parity)
        reached[first], first = scale, first + degree
    space = np.linalg.svd(reached[None])[2][1:].T if parity else np.eye(size)
    left, sigma, right = np.linalg.svd(np.vstack(rows) @ space, full_matrices=False)
    overlap = np.concatenate(end) @ left
    rest = np.sum((np.concatenate(end) - left @ overlap) ** 2)
    return Bubbles(sigma, overlap, rest), space @ right.T, left * sigma


def graded_samples(depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A quadrature on [0, 1] for `graded`: `s - 1/2`, the weights, then values and derivatives.

    The columns are ℓ and the bubbles, of even parity and then of odd.
    """
    from scipy.linalg import block_diag

    mesh, (nodes, weights) = _graded_mesh(depth), quadrature.gauss(depth + 4)
    offsets = np.concatenate([start - 0.5 + width * nodes for start, width, _ in mesh])
    weights = np.concatenate([width * weights for _, width, _ in mesh])
    basis = block_diag(*(quadrature.polynomials(nodes, n) / np.sqrt(2 * h) for _, h, n in mesh))
    values, grads = [], []
    for parity in (0, 1):
        _, functions, samples = _graded_space(parity, depth)
        spare, sign = np.zeros((len(offsets), parity)), 1 - 2 * parity
        inner = samples / np.sqrt(2 * weights)[:, None]
        value = np.column_stack([(2 * offsets) ** parity, inner, spare])
        grad = np.column_stack([np.full(len(offsets), 2.0 * parity), basis @ functions, spare])
        values.append(np.vstack([value, sign * value]))
        grads.append(np.vstack([grad, -sign * grad]))
    return np.append(offsets, -offsets), np.tile(weights, 2), np.hstack(values), np.hstack(grads)


@cache
def graded(parity: int, depth: int, count: int) -> tuple[Bubbles, np.ndarray]:
    """Piecewise polynomials graded toward the ends, and `count` edge modes as columns in them.

    The modes are powers of the distance to the ends, and are orthonormal in `Σ σ c²`, which is
    about the energy of their harmonic extension. Both parities give arrays of one size.
    """
    (sigma, overlap, rest), functions, _ = _graded_space(parity, depth)
    powers = [_power(parity, depth, p) @ functions for p in _POWERS[:count]]
    # Past the powers come boundary layers of every thickness, which thin tiles need.
    layers = [
        overlap * sigma / (sigma**2 + t**2)
        for t in np.geomspace(0.1, sigma[-1], max(count - len(powers), 0))
    ]
    wanted = np.sqrt(sigma)[:, None] * np.array(powers + layers).reshape(-1, len(sigma)).T
    modes = np.linalg.qr(wanted)[0] / np.sqrt(sigma)[:, None]
    spare = (0, len(functions) - len(sigma))
    padded = Bubbles(np.pad(sigma, spare, constant_values=1), np.pad(overlap, spare), rest)
    return padded, np.pad(modes, (spare, (0, 0)))


def enriched(parity: int, depth: int, powers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """A small space that holds some powers and boundary layers, and modes as in `graded`.

    The functions are columns in the bubbles of `graded_samples`, and the modes are columns in them.
    """
    (sigma, overlap, _), functions, _ = _graded_space(parity, depth)
    wanted = np.array([_power(parity, depth, p) @ functions for p in powers]).T
    modes = np.linalg.qr(np.sqrt(sigma)[:, None] * wanted)[0] / np.sqrt(sigma)[:, None]
    widths = np.geomspace(0.5, 1e-4, 10) if min(powers) > 0.5 else np.geomspace(0.5, 1e-7, 14)
    layers = (overlap * sigma)[:, None] / (sigma[:, None] ** 2 + widths**2)
    basis = np.linalg.qr(np.hstack([modes, layers]))[0]
    basis = basis @ np.linalg.svd(sigma[:, None] * basis, full_matrices=False)[2].T
    return basis, basis.T @ modes


def spanned(parity: int, depth: int, powers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The span of some powers in the graded space, diagonalised: each `∫ e²`, and each `∫ ℓ e`."""
    if not powers:
        return np.zeros(0), np.zeros(0)
    (sigma, overlap, _), functions, _ = _graded_space(parity, depth)
    wanted = np.array([_power(parity, depth, p) @ functions for p in powers]).T
    basis = np.linalg.qr(wanted)[0]
    _, norms, turn = np.linalg.svd(sigma[:, None] * basis, full_matrices=False)
    return norms**2, turn @ ((overlap * sigma) @ basis)
