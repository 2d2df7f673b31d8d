"""The map of each element from the unit square of (t, s).

A triangle is that square with the side t = 0 shrunk to its apex, the first corner. A map is linear
in its *shape*: the corners as seen from the first, and for each side the coefficients of the arc
less its chord, in the powers of x from -1 to 1. Those are the arc's Taylor series, cut off below
rounding, so curves are exact.

Between the two sides from the apex, and between opposite sides of a quadrilateral, the map is
ruled. So a strip between two curves is mapped well however thin it is, and a cusp too.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxbounds.geometry.curves import POWERS
from jaxbounds.geometry.outlines import AnyArray

_TINY = 1e-30
# The sides that may be curved in a kind of element. Only they have a part in its shape.
Sides = tuple[int, ...]


def _bulges(x: np.ndarray) -> list[np.ndarray]:
    """`xⁿ` less its chord, divided by `1 - x²`."""
    return [-sum((x**k for k in range(n % 2, n - 1, 2)), 0 * x) for n in POWERS]


def positions(corners: int, curved: Sides, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """The weight of each entry of the shape in the point at (t, s), along a new first axis."""
    along, across = 4 * t * (1 - t), 4 * s * (1 - s)
    if corners == 3:
        rows = [t * (1 - s), t * s]
        base = across * t * t, t * (2 * s - 1)
        sides = [(along * (1 - s), 2 * t - 1), base, (along * s, 1 - 2 * t)]
    else:
        rows = [t * (1 - s), t * s, (1 - t) * s]
        sides = [(along * (1 - s), 2 * t - 1), (across * t, 2 * s - 1)]
        sides += [(along * s, 1 - 2 * t), (across * (1 - t), 1 - 2 * s)]
    return np.stack(rows + [sides[k][0] * bulge for k in curved for bulge in _bulges(sides[k][1])])


def derivatives(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], t: np.ndarray, s: np.ndarray
) -> np.ndarray:
    """The derivatives of polynomials in t and in s, [function, 2, t, s], by a complex step."""
    t, s = np.meshgrid(t + 0j, s + 0j, indexing="ij")
    step = 1j * _TINY**2
    return np.stack([function(t + step, s).imag, function(t, s + step).imag], axis=1) / step.imag


def tangent_table(corners: int, curved: Sides, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """From a shape to `∂x/∂t` and `∂x/∂s`, the latter over t in a triangle.

    In a straight triangle neither depends on t, and that axis has length 1.
    """
    t = np.maximum(t if curved or corners == 4 else np.ones(1), _TINY)
    table = derivatives(lambda t, s: positions(corners, curved, t, s), t, s)
    if corners == 3:
        table[:, 1] /= t[:, None]
    return table


def contract(rows: AnyArray, table: np.ndarray) -> AnyArray:
    """Sum the last axis of the rows against the first of a table, as one product of matrices."""
    flat = rows.reshape(-1, len(table)) @ table.reshape(len(table), math.prod(table.shape[1:]))
    return flat.reshape(*rows.shape[:-1], *table.shape[1:])


def tangents(shape: AnyArray, table: np.ndarray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Both tangents [2, element, t, s] and their cross product, for shapes [2, element, entry]."""
    a, b = contract(shape, table[:, 0]), contract(shape, table[:, 1])
    return a, b, a[0] * b[1] - a[1] * b[0]
