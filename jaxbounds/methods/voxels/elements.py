"""The matrices of one voxel of unit modulus, with its interior condensed.

Along each axis a level has the functions `1 - s`, `s` and as many bubbles, whose derivatives are
orthonormal and have no mean. A potential is a product of three such. A flux along an axis is such
a function of that axis, times a derivative of one along each other axis: Raviart–Thomas.
"""

from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.numerics import bubbles

# The bubbles are these powers of the distance to the ends, even and odd by turns. The first does
# most for a porous scan. The next two are for the edges of pores and for stiff corners that touch.
_POWERS = (1.5, 0.65, 0.2, 4.0, 2.5), (1.5, 0.65, 0.2, 4.0)
_DEPTH = 6


class Entity(NamedTuple):
    """The vertices, or the edges or faces of one direction.

    Attributes:
        across: The axes along which voxels share one.
        modes: The number of DOFs on each.
    """

    across: tuple[int, ...]
    modes: int

    @property
    def offsets(self) -> list[tuple[int, ...]]:
        """The offsets of a voxel's own such entities from its first."""
        return list(product(*(range(1 + (axis in self.across)) for axis in range(3))))


class Element(NamedTuple):
    """The matrices of one voxel. The DOFs are ordered by entity, then by offset, then by mode.

    Attributes:
        stiffness: The energy, which a constant does not change.
        constant: The field 1.
        rises: The fields `s - 1/2` along each axis.
        majorant: What the bound is summed with, raised by its rounding: for a potential the
            stiffness, and for a flux the resistance to what leaves through the faces.
    """

    stiffness: Array
    constant: Array
    rises: Array
    majorant: Array


def entities(level: int, flux: bool) -> tuple[Entity, ...]:
    """Where the DOFs lie. For a flux they are the moments of the potential on the faces."""
    if flux:
        return tuple(Entity((axis,), (level + 1) ** 2) for axis in range(3))
    shared = [(0, 1, 2), (1, 2), (0, 2), (0, 1), (0,), (1,), (2,)][: 7 if level else 1]
    return tuple(Entity(across, level ** (3 - len(across))) for across in shared)


def potential_dofs(level: int) -> int:
    """How many DOFs the potential has in a voxel, with its interior condensed."""
    return (level + 2) ** 3 - level**3


@cache
def _line(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The mass matrix of the functions of one axis, and their derivatives' coefficients."""
    counts = (level + 1) // 2, level // 2
    even, odd = (bubbles.spanned(k, _DEPTH, _POWERS[k][:count]) for k, count in enumerate(counts))
    mass, grads = np.zeros((level + 2,) * 2), np.eye(level + 1, level + 2, 1)
    mass[:2, :2] = [[1 / 3, 1 / 6], [1 / 6, 1 / 3]]
    mass[2:, 2:] = np.diag(np.concatenate([even[0], odd[0]]))
    mass[:2, 2:] = np.hstack([np.outer([0.5, 0.5], even[1]), np.outer([-0.5, 0.5], odd[1])])
    mass[2:, :2], grads[0, 0] = mass[:2, 2:].T, -1
    return mass, grads


def _condensed(matrix: Array, kept: int) -> Array:
    """Static condensation onto the first `kept` DOFs. An inexact solve still gives a bound."""
    xp = namespace(matrix)
    if kept == len(matrix):
        return matrix
    interior = matrix[kept:, kept:]
    scale = stop_gradient(xp.diagonal(interior)) ** -0.5
    best = xp.linalg.solve(scale[:, None] * interior * scale, scale[:, None] * matrix[kept:, :kept])
    fields = xp.concatenate([np.eye(kept), -scale[:, None] * best])
    energy = fields.T @ matrix @ fields
    return (energy + energy.T) / 2


def _raised(matrix: Array, whole: Array) -> Array:
    """The matrix, with room for the rounding in making it from `whole` and in each use of it."""
    sizes = stop_gradient(namespace(whole).diagonal(whole))[: len(matrix)]
    return matrix + 16 * EPS * len(whole) * sizes * np.eye(len(matrix))


def _order(level: int) -> list[int]:
    """Where each DOF of the potential is among the products, with the interior last."""
    index = np.arange((level + 2) ** 3).reshape((level + 2,) * 3)
    order: list[int] = []
    for entity in (*entities(level, False), Entity((), level**3)):
        for offset in entity.offsets:
            at = tuple(offset[k] if k in entity.across else slice(2, None) for k in range(3))
            order.extend(np.ravel(index[at]))
    return order


@cache
def localizing(level: int) -> np.ndarray:
    """The change of basis from end functions that fall off within a tenth of the voxel.

    The potential is iterated in that basis, where the steps hardly grow with the level.
    """
    mass, line = _line(level)[0], np.eye(level + 2)
    line[2:, :2] = -np.linalg.solve(mass[2:, 2:] + 0.1**2 * np.eye(level), mass[2:, :2])
    boundary = _order(level)[: potential_dofs(level)]
    return np.kron(line, np.kron(line, line)).take(boundary, 0).take(boundary, 1)


def localized(element: Element, level: int) -> Element:
    """The potential's element in the basis of `localizing`. It has no majorant."""
    change = localizing(level)
    back, stiffness = np.linalg.inv(change).T, change.T @ element.stiffness @ change
    return Element(stiffness, element.constant @ back, element.rises @ back, None)  # type: ignore[arg-type]


@cache
def _potential_parts(level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stiffness along each axis, with the interior last; the constant; and the rises."""
    (mass, grads), order = _line(level), _order(level)

    def products(along: np.ndarray, other: np.ndarray) -> np.ndarray:
        factors = ([along if k == a else other for k in range(3)] for a in range(3))
        return np.stack([reduce(np.kron, each) for each in factors])

    one, rise = np.pad([1.0, 1.0], (0, level)), np.pad([-0.5, 0.5], (0, level))
    boundary = order[: potential_dofs(level)]
    parts = products(grads.T @ grads, mass).take(order, 1).take(order, 2)
    return parts, products(one, one)[0, boundary], products(rise, one)[:, boundary]


def potential_element(level: int, weights: Array) -> Element:
    """The element of the upper bound: a conforming potential."""
    parts, constant, rises = _potential_parts(level)
    whole = namespace(weights).tensordot(weights, parts, 1)
    stiffness = _condensed(whole, len(constant))
    return Element(stiffness, constant, rises, _raised(stiffness, whole))


@cache
def _flux_parts(level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The resistance along each axis, outflows first; the constant; and the rises."""
    # Only fluxes of constant divergence are kept.
    (mass, grads), count = _line(level), level + 1
    # `fluxes[axis, function, j, k]` in all the DOFs: six faces, and then the bubbles.
    faces, size = 6 * count**2, 3 * (count + 1) * count**2
    unknowns = np.eye(size)
    ends = unknowns[:faces].reshape(3, 2, count, count, size)
    inside = unknowns[faces:].reshape(3, level, count, count, size)
    fluxes = np.concatenate([ends * np.reshape([-1, 1], (2, 1, 1, 1)), inside], axis=1)
    sources = sum(np.moveaxis(np.tensordot(grads, fluxes[a], 1), 0, a) for a in range(3))
    # One bubble takes up each source but the constant. It feeds no other, so this is exact.
    spent = []
    for mode in list(np.ndindex(count, count, count))[1:]:
        axis = next(k for k in range(3) if mode[k])
        across = [mode[k] for k in range(3) if k != axis]
        spent.append(inside[axis, mode[axis] - 1, *across].argmax())
        fluxes[axis, mode[axis] + 1, *across] -= sources[mode]  # type: ignore[index]
    fluxes = np.delete(fluxes, spent, -1)
    weighed = np.einsum("il,aljku->aijku", mass, fluxes).reshape(3, -1, fluxes.shape[-1])
    parts = fluxes.reshape(weighed.shape).mT @ weighed

    # The moments of 1 and of `s - 1/2` in the derivatives.
    one, rise = np.eye(count)[0], np.append(0.0, -mass[:2, 2:].sum(0))
    rises = np.zeros((3, 3, 2, count, count))
    for axis in range(3):
        first, second = (k for k in range(3) if k != axis)
        rises[axis, axis, :, 0, 0] = -0.5, 0.5
        rises[first, axis], rises[second, axis] = np.outer(rise, one), np.outer(one, rise)
    return parts, np.tile(np.kron(one, one), 6), rises.reshape(3, -1)


def flux_element(level: int, weights: Array) -> Element:
    """The lower bound's element, whose stiffness takes the faces' potential to the outflows."""
    (parts, constant, rises), xp = _flux_parts(level), namespace(weights)
    whole = xp.tensordot(1 / weights, parts, 1)
    resistance = _condensed(whole, len(constant))
    inverse = xp.linalg.inv(resistance)
    leak = inverse @ constant
    stiffness = (inverse + inverse.T) / 2 - xp.outer(leak, leak) / (constant @ leak)
    return Element(stiffness, constant, rises, _raised(resistance, whole))
