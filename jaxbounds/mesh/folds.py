"""The proof that an element does not fold: its Jacobian is positive everywhere.

The Jacobian is sampled on a grid of step h with the sides. Between the samples, a function
is within `h² (max |f_tt| + max |f_ss|) / 8` of its bilinear interpolant. A map is a polynomial, so
its derivatives have bounds in its coefficients, and Leibniz's rule gives those of the Jacobian.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.mesh.maps import POWERS, Sides, contract, tangent_table, tangents

GRID = np.linspace(0, 1, 7)
STEP = float(GRID[1])
# The derivatives in t and in s that are bounded go up to one less than these.
_ORDERS = 4, 3


@cache
def grid_table(corners: int, curved: Sides) -> np.ndarray:
    """`tangent_table` on the grid; at one point for a straight triangle, whose map is affine."""
    grid = GRID if curved or corners == 4 else np.zeros(1)
    return tangent_table(corners, curved, grid, grid)


def _differences(corners: int, curved: Sides) -> np.ndarray:
    """From a shape to one in which facing sides are given by their difference.

    In a thin strip or a cusp that is small, and so the bounds on the tangent across it are too.
    """
    change = np.eye(corners - 1 + len(curved) * len(POWERS))
    change[[0, 2][: corners - 2], 1] = -1
    entries = np.arange(len(POWERS)) + corners - 1
    for side in set(curved) & {k - 2 for k in curved}:
        first, second = (entries + curved.index(k) * len(POWERS) for k in (side, side + 2))
        change[first, second] = -((-1.0) ** POWERS)
    return change


@cache
def _bound_table(corners: int, curved: Sides) -> tuple[np.ndarray, np.ndarray]:
    """`_differences`, and the most that each entry adds to a bound, [entry, tangent, i, j]."""
    change, count = _differences(corners, curved), int(POWERS[-1]) + 2
    nodes = chebyshev.chebpts1(count)
    values = tangent_table(corners, curved, (nodes + 1) / 2, (nodes + 1) / 2)
    values = np.tensordot(np.linalg.inv(change), values * np.ones((count, count)), 1)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    series = fit @ values @ fit.T
    # Terms that cancel must do so exactly, since a strip may be as thin as rounding.
    series[abs(series) < 1e-13] = 0
    table = np.empty((len(change), 2, *_ORDERS))
    for i, j in np.ndindex(_ORDERS):
        derived = chebyshev.chebder(chebyshev.chebder(series, i, 2, 2), j, 2, 3)
        table[:, :, i, j] = abs(derived).sum((2, 3))
    return change, table * (1 + 1e-9)


class DerivativeBounds(NamedTuple):
    """The most that `∂ⁱ/∂tⁱ ∂ʲ/∂sʲ` of either tangent can be in size, each [element, i, j]."""

    a: Array
    b: Array

    @classmethod
    def of(cls, shape: Array, corners: int, curved: Sides) -> "DerivativeBounds":
        """The bounds for elements of one kind, from their shapes [2, element, entry]."""
        change, table = _bound_table(corners, curved)
        x, y = contract(shape, change)
        both = contract(namespace(shape).sqrt(x * x + y * y), table)
        return cls(both[:, 0], both[:, 1])

    def jacobian(self, i: int, j: int) -> Array:
        """A bound on `∂ⁱ/∂tⁱ ∂ʲ/∂sʲ` of each element's Jacobian `a × b`."""
        first, *others = (
            math.comb(i, k) * math.comb(j, m) * self.a[:, k, m] * self.b[:, i - k, j - m]
            for k, m in np.ndindex(i + 1, j + 1)
        )
        return sum(others, first)

    @property
    def sag(self) -> Array:
        """How far the Jacobian can be from the bilinear interpolant of its samples."""
        return STEP**2 / 8 * (self.jacobian(2, 0) + self.jacobian(0, 2))


def _over_radius(jacobian: Array) -> Array:
    """Samples divided by t. Those at the apex continue the next two in a straight line."""
    over = jacobian[:, 1:] / GRID[1:, None]
    return namespace(over).concatenate([2 * over[:, :1] - over[:, 1:2], over], axis=1)


def _opens(jacobian: Array, bounds: DerivativeBounds) -> Array:
    """Whether the Jacobian is above its value at the apex everywhere else.

    `(J - J(apex)) / t` is a mean of `J_t`, which gives bounds on its second derivatives.
    """
    rise = _over_radius(jacobian - jacobian[:, :1]).min((1, 2))
    along, across = bounds.jacobian(3, 0) / 3, bounds.jacobian(1, 2)
    return rise > STEP**2 * (along + (along + across) / 8)


def soundness(
    shape: Array, corners: int, curved: Sides, cusp: np.ndarray, tol: float
) -> tuple[Array, Array]:
    """For each element, whether it is proper; and its least Jacobian over its greatest.

    A proper element does not fold, and neighbouring samples of its Jacobian are within a factor
    of 3, as its quadrature needs. In a `cusp` the Jacobian vanishes at the apex, and is taken
    over t.
    """
    xp = namespace(shape)
    a, _, jacobian = tangents(shape, grid_table(corners, curved))
    if jacobian.shape[1] == 1:
        proper = jacobian[:, 0, 0] > 0
        return proper, proper * 1.0
    bounds = DerivativeBounds.of(shape, corners, curved)
    proper = jacobian.min((1, 2)) > bounds.sag
    if cusp.any():
        closed = jacobian[:, 0].min(1) >= -_tip_slack(a, jacobian, tol)
        proper = xp.where(cusp, closed & _opens(jacobian, bounds), proper)
        jacobian = xp.where(cusp[:, None, None], _over_radius(jacobian), jacobian)
    for x, y in (jacobian[:, 1:], jacobian[:, :-1]), (jacobian[..., 1:], jacobian[..., :-1]):
        proper &= ((3 * x > y) & (3 * y > x)).all((1, 2))
    greatest = xp.where(proper, jacobian.max((1, 2)), np.inf)
    return proper, jacobian.min((1, 2)) / greatest


def are_flat(shape: np.ndarray, curved: Sides) -> np.ndarray:
    """Which curved triangles have sides that leave the apex in opposite directions."""
    tangent = tangents(shape, grid_table(3, curved))[0][:, :, 0]
    return (tangent[..., 0] * tangent[..., -1]).sum(0) < 0


def _tip_slack(a: Array, jacobian: Array, tol: float) -> Array:
    """The Jacobian at a cusp's apex at which its curves would cross by no more than rounding."""
    size = (xp := namespace(a)).abs(a[:, :, -1, 0]).sum(0)
    return (4 * tol * size * xp.abs(jacobian[:, -1]).max(1)) ** 0.5 + 8 * EPS * size**2


def are_cusps(shape: np.ndarray, curved: Sides, tol: float) -> np.ndarray:
    """Which curved triangles have sides that touch at the apex."""
    a, _, jacobian = tangents(shape, grid_table(3, curved))
    tip, base = abs(jacobian[:, 0]).max(1), jacobian[:, -1].min(1)
    return (tip < 0.05 * base) & (tip <= _tip_slack(a, jacobian, tol))
