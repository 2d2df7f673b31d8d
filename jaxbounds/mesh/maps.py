"""The map of each element from the unit square of (t, s), and the test that it does not fold.

A triangle is that square with the side t = 0 shrunk to its apex, the first corner. A map is linear
in its *shape*: the corners as seen from the first, and for each side the coefficients of the arc
less its chord, in the powers of x from -1 to 1. Those are the arc's Taylor series, cut off below
rounding, so curves are exact.

Between the two sides from the apex, and between opposite sides of a quadrilateral, the map is
ruled. So a strip between two curves is mapped well however thin it is, and a cusp too.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from jaxbounds.checks import EPS, Array, namespace

POWERS = np.arange(2, 18)
# Up to this half-span in τ the series ends below rounding.
WIDEST = 0.8
_TERMS = np.array([(-1) ** (n // 2) / math.factorial(n) for n in POWERS])
_TINY = 1e-30
_PROBES = np.linspace(0, 1, 7)
# The sides that may be curved in a kind of element. Only they have a part in its shape.
Sides = tuple[int, ...]


def bends(radial: Array, tangent: Array, half: Array) -> Array:
    """The coefficients [2, arc, power] of `radial cos(half x) + tangent sin(half x)`."""
    xp = namespace(radial, tangent, half)
    powers = xp.cumprod(half[:, None] * np.ones(POWERS[-1]), axis=1)[:, 1:]
    return xp.where(POWERS % 2 == 0, radial.T[..., None], tangent.T[..., None]) * (powers * _TERMS)


def _bulges(x: np.ndarray) -> list[Array]:
    """`xⁿ` less its chord, divided by `1 - x²`."""
    return [-sum(x**k for k in range(n % 2, n - 1, 2)) for n in POWERS]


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
    """Those in t and in s of polynomials, [function, 2, t, s], by a complex step."""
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


def contract(rows: Array, table: np.ndarray) -> Array:
    """Sum the last axis of the rows against the first of a table, as one product of matrices."""
    flat = rows.reshape(-1, len(table)) @ table.reshape(len(table), math.prod(table.shape[1:]))
    return flat.reshape(*rows.shape[:-1], *table.shape[1:])


def tangents(shape: Array, table: np.ndarray) -> tuple[Array, Array, Array]:
    """Both tangents [2, element, t, s] and their cross product, for shapes [2, element, entry]."""
    a, b = contract(shape, table[:, 0]), contract(shape, table[:, 1])
    return a, b, a[0] * b[1] - a[1] * b[0]


@cache
def _probe_table(corners: int, curved: Sides) -> np.ndarray:
    grid = _PROBES if curved or corners == 4 else np.zeros(1)
    return tangent_table(corners, curved, grid, grid)


def soundness(
    shape: Array, corners: int, curved: Sides, cusp: np.ndarray, tol: float
) -> tuple[Array, Array]:
    """For each element, whether it is proper; and its least Jacobian over its greatest.

    The Jacobian is sampled on a grid that includes the rim. It is smooth, so if it came near 0
    between samples, two neighbours would differ by a factor of 4 or more. In a `cusp` it
    vanishes at the apex, and is tested over t.
    """
    xp = namespace(shape)
    a, _, jacobian = tangents(shape, _probe_table(corners, curved))
    if jacobian.shape[1] == 1:
        proper = jacobian[:, 0, 0] > 0
        return proper, proper * 1.0
    closed: Array = True
    if cusp.any():
        closed = ~cusp | (jacobian[:, 0].min(1) >= -tip_slack(a, jacobian, tol))
        over = jacobian[:, 1:] / _PROBES[1:, None]
        over = xp.concatenate([2 * over[:, :1] - over[:, 1:2], over], axis=1)
        jacobian = xp.where(cusp[:, None, None], over, jacobian)
    pairs = (jacobian[:, 1:], jacobian[:, :-1]), (jacobian[..., 1:], jacobian[..., :-1])
    even = [((3 * x > y) & (3 * y > x)).all((1, 2)) for x, y in pairs]
    proper = closed & even[0] & even[1]
    greatest = xp.where(proper, jacobian.max((1, 2)), np.inf)
    return proper, jacobian.min((1, 2)) / greatest


def tip_slack(a: Array, jacobian: Array, tol: float) -> Array:
    """The Jacobian at a cusp's apex at which its curves would cross by no more than rounding."""
    size = abs(a[:, :, -1, 0]).sum(0)
    return (4 * tol * size * abs(jacobian[:, -1]).max(1)) ** 0.5 + 8 * EPS * size**2


def are_cusps(shape: np.ndarray, curved: Sides, tol: float) -> np.ndarray:
    """Which curved triangles have sides that touch at the apex."""
    a, _, jacobian = tangents(shape, _probe_table(3, curved))
    tip, base = abs(jacobian[:, 0]).max(1), jacobian[:, -1].min(1)
    return (tip < 0.05 * base) & (tip <= tip_slack(a, jacobian, tol))
