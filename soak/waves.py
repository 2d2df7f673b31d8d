"""`dispersion` on cells whose frequencies are known: no branch may be below the truth."""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.special import jnp_zeros

import jaxbounds as jb
from jaxbounds import Material as M
from soak.search import OneByOne

BANDS, ORDER = 8, 8


def _layer(degree, width):
    """Two hats and the bubbles, and their slopes, at Gauss points; weighted for plain sums."""
    x, weights = legendre.leggauss(degree + 1)
    series = np.eye(degree + 1) - np.eye(degree + 1, k=2)
    series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    values, slopes = legendre.legval(x, series), legendre.legval(x, legendre.legder(series))
    return (x * (weights * width / 2) ** 0.5 for x in (values, slopes * 2 / width))


def laminate(widths, laws, rho, k, degree):
    """The lowest ω² of two layers across x1, by polynomials in each. A hole's law is 0."""
    size, count, found = 2 * degree, 1 + (len(laws[0]) == 3), []
    for along in k[1] + 2 * np.pi * np.arange(-BANDS // 2, BANDS // 2 + 1):
        stiffness, mass = np.zeros((2, count * size, count * size), complex)
        for layer, width in enumerate(widths):
            place = np.zeros((size, degree + 1), complex)
            place[[layer, 1 - layer], [0, 1]] = 1, np.exp(1j * k[0] * layer)
            place[2 + layer * (degree - 1) + np.arange(degree - 1), 2:] = np.eye(degree - 1)
            u, x = (place @ each for each in _layer(degree, width))
            y = 1j * along * u
            strain = np.array([x, y] if count == 1 else [[x, 0 * x], [0 * x, y], [y, x]])
            strain = strain.reshape(len(strain), count * size, -1)
            stiffness += sum(
                a.conj() @ b.T
                for a, b in zip(strain, np.tensordot(laws[layer], strain, 1), strict=True)
            )
            mass += rho[layer] * np.kron(np.eye(count), u.conj() @ u.T)
        solid = np.ix_(*[mass.diagonal().real > 0] * 2)
        inverses = eigh(mass[solid], (stiffness + mass)[solid], eigvals_only=True)
        found += list(1 / inverses[-BANDS:] - 1)
    return np.sort(found)[:BANDS]


def below(found, squares):
    """The fault, if any frequency is below those with these squares."""
    if np.isnan(found).any():
        return "NaN", str(found)
    if (found**2 < squares * (1 - 1e-7) - 1e-9).any():
        return "misses", f"{found} against {abs(squares) ** 0.5}"
    return None


def layers(rng):
    """At contrasts up to 1e4 in modulus and in density, and half of the time with a hole."""
    width, k, plane = rng.uniform(0.03, 0.97), rng.uniform(-4, 4, 2), rng.random() < 0.5
    mu, rho = 10 ** rng.uniform(-2, 2, (2, 2)) * [1, rng.integers(2)]
    mu, rho, k = mu / mu[0], rho / rho[0], k * rng.choice([0, 1, 1], 2)
    ratio = rng.uniform(0, 0.45)
    law = np.array([[2, 2 * ratio, 0], [2 * ratio, 2, 0], [0, 0, 1 - ratio]]) / (1 - ratio)
    laws = mu[:, None, None] * (law if plane else np.eye(2))
    true, again = (laminate([1 - width, width], laws, rho, k, degree) for degree in (26, 22))
    if not np.allclose(true, again, 1e-7, 1e-9):
        return "unchecked", "the reference has not converged"
    matrix, core = (M(*pair, poisson=ratio) for pair in zip(mu, rho, strict=True))
    cell = jb.Cell(matrix, [jb.Rectangle((width, 1), core)])
    physics = "plane stress" if plane else "scalar"
    return below(np.array(jb.dispersion(cell, k, ORDER, BANDS, physics=physics)), true)


def islands(rng):
    """A free disk or rectangle in a void, whose branches are flat."""
    material, center = M(*10 ** rng.uniform(-3, 3, 2)), rng.uniform(-0.5, 0.5, 2)
    if rng.random() < 0.5:
        shape = jb.Circle(radius := rng.uniform(0.05, 0.49), material, center)
        zeros = [np.tile(jnp_zeros(n, 3), 1 + (n > 0)) for n in range(8)]
        numbers = np.append(0, np.concatenate(zeros)) / radius
    else:
        size = rng.uniform(0.03, 0.68, 2)
        shape = jb.Rectangle(size, material, center, angle=rng.uniform(0, 7))
        numbers = np.pi * np.hypot(*np.indices((BANDS, BANDS)).reshape(2, -1) / size[:, None])
    found = jb.dispersion(jb.Cell(jb.materials.VOID, [shape]), rng.uniform(-4, 4, 2), ORDER, BANDS)
    return below(
        np.array(found) * (material.rho / material.mu) ** 0.5, np.sort(numbers)[:BANDS] ** 2
    )


FAMILIES = [
    OneByOne("dispersion in layers", 1, layers),
    OneByOne("dispersion in islands", 1, islands),
]
