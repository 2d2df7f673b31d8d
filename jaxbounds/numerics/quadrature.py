"""Gauss quadrature and Legendre polynomials on [0, 1], on the host."""

import numpy as np
from numpy.polynomial import legendre


def gauss(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the weights of Gauss's rule on [0, 1]."""
    nodes, weights = legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def polynomials(x: np.ndarray, count: int) -> np.ndarray:
    """The first `count` orthonormal polynomials at x, along a new last axis."""
    return legendre.legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)


def primitives(x: np.ndarray, count: int) -> np.ndarray:
    """The integrals of `polynomials` from 0 to x."""
    scaled = np.diag(np.sqrt(2 * np.arange(count) + 1))
    return legendre.legvander(2 * x - 1, count) @ legendre.legint(scaled, lbnd=-1, scl=0.5)
