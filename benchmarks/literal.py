"""The paper's formulas as they are printed, for two-phase squares, and Rayleigh's for a disk.

Each is written the way a careful user would write it, and none shares code with the package.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special


def _strip(xp, side, harmonics):
    return side * xp.sinc(harmonics * side)


def _both_sides(upper, matrix, inclusion):
    return 1 / upper(1 / matrix, 1 / inclusion), upper(matrix, inclusion)


def pwe(f, matrix, inclusion, order):
    """(016): one (2N+1)² solve for each bound."""
    steps = np.arange(-order, order + 1)
    g = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    zero = (g == 0).all(1)
    toeplitz = _strip(jnp, jnp.sqrt(f), steps[:, None] - steps)
    shape = jnp.kron(toeplitz, toeplitz)

    def upper(matrix, inclusion):
        mu = matrix * np.eye(len(g)) + (inclusion - matrix) * shape
        load = mu[:, len(g) // 2] * g[:, 0]
        system = mu * (g @ g.T) + np.diag(zero)
        return mu[0, 0] - load @ jnp.linalg.solve(system, load)

    return _both_sides(upper, matrix, inclusion)


def mm(f, matrix, inclusion, order, xp=jnp, expm=jax.scipy.linalg.expm):
    """(031) with (032): two (4N+2) exponentials for each bound."""
    steps, side, size = np.arange(-order, order + 1), xp.sqrt(f), 2 * order + 1
    shape, wavenumber = _strip(xp, side, steps[:, None] - steps), 2 * np.pi * steps
    zero, unit = np.zeros((size, size)), np.eye(size)

    def layer(mu, width):
        stiffness = wavenumber[:, None] * mu * wavenumber
        return expm(width * xp.block([[zero, xp.linalg.inv(mu)], [stiffness, zero]]))

    def upper(matrix, inclusion):
        inner = layer(matrix * unit + (inclusion - matrix) * shape, side / 2)
        half = layer(matrix * unit, (1 - side) / 2) @ inner
        return xp.linalg.solve(half[:size, size:], unit[order])[order] / 2

    return _both_sides(upper, matrix, inclusion)


def mm_loop(fractions, matrix, inclusion, order):
    """The same in NumPy and SciPy, one fraction at a time."""

    def one(f):
        try:
            return mm(f, matrix, inclusion, order, np, scipy.linalg.expm)
        except np.linalg.LinAlgError:  # At large f rounding can leave the product singular.
            return np.nan, np.nan

    return np.array([one(f) for f in fractions]).T


def rayleigh(terms):
    """Rayleigh's truncated system for disks on a square lattice, batched in NumPy: no bounds."""
    n, steps = np.arange(1, 2 * terms, 2), np.arange(-200, 201)
    points = (steps[:, None] + 1j * steps).ravel()
    sums = np.zeros(4 * terms + 1)
    sums[8::4] = [np.sum(points[points != 0] ** -k).real for k in range(8, len(sums), 4)]
    sums[[2, 4]] = np.pi, scipy.special.gamma(0.25) ** 8 / (960 * np.pi**2)
    coupling = scipy.special.comb(n[:, None] + n - 1, n[:, None]) * sums[n[:, None] + n]

    def modulus(f, matrix, inclusion):
        beta, powers = (inclusion - matrix) / (inclusion + matrix), np.sqrt(f / np.pi)[:, None] ** n
        system = np.eye(terms) - beta * coupling * powers[:, :, None] * powers[:, None]
        return matrix * (1 + 2 * f * beta * np.linalg.solve(system, np.eye(terms, 1))[:, 0, 0])

    return modulus
