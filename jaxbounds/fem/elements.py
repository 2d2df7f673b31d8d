"""The trial functions of each kind of element, at its quadrature points.

The functions come in this order: the corners but the first, the modes of each side, the interior.
The first corner needs none, since a field is taken as its difference from there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem import singular_basis
from jaxbounds.mesh.elements import Family
from jaxbounds.mesh.maps import Sides, contract, derivatives, tangent_table
from jaxbounds.numerics.quadrature import gauss

# The further Gauss points of a fine rule.
_FINER = 3


class Rule(NamedTuple):
    """A quadrature rule, as tables at its points that include the roots of its weights.

    Attributes:
        tangents: From an element's shape to its tangents a and b, [entry, 2, t, s].
        derivatives: [function, 2, t, s]. With these as u_t and u_s, the energy is the plain sum of
            `|b u_t - a u_s|² / (a × b)`.
        factors: In a product space, the values and the derivatives along t, and then along s.
    """

    tangents: np.ndarray
    derivatives: np.ndarray
    factors: tuple[np.ndarray, ...] = ()

    @property
    def unit(self) -> np.ndarray:
        """The constant 1, weighted as the derivatives are: the first two functions add up to t."""
        return self.derivatives[0, 0] + self.derivatives[1, 0]


def _bubbles(x: np.ndarray, scale: np.ndarray | float, order: int) -> list[np.ndarray]:
    """The integrated Legendre polynomials of degree 2 and up, as forms in x and `scale`."""
    legendre = [np.ones_like(x), x]
    for k in range(1, order):
        legendre.append(((2 * k + 1) * x * legendre[k] - k * scale**2 * legendre[k - 1]) / (k + 1))
    degrees = range(2, order + 1)
    return [(legendre[k] - scale**2 * legendre[k - 2]) / np.sqrt(8 * k - 4) for k in degrees]


def _jacobi(x: np.ndarray, a: int, count: int) -> list[np.ndarray]:
    """The first polynomials for the weight `(1 - x)^a`."""
    rows = [np.ones_like(x), ((a + 2) * x + a) / 2]
    for n in range(2, count):
        c = 2 * n + a
        ahead = (c - 1) * (c * (c - 2) * x + a * a) * rows[-1]
        behind = 2 * (n + a - 1) * (n - 1) * c * rows[-2]
        rows.append((ahead - behind) / (2 * n * (n + a) * (c - 2)))
    return rows[:count]


def _triangle(order: int, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    apex, first, second = 1 - t, t * (1 - s), t * s
    ends = (apex, first), (first, second), (second, apex)
    sides = [_bubbles(b - a, a + b, order) for a, b in ends]
    interior = [
        mode * apex * row
        for degree, mode in enumerate(sides[1], start=2)
        for row in _jacobi(1 - 2 * t, 2 * degree - 1, order - degree)
    ]
    return np.stack([first, second, *sides[0], *sides[1], *sides[2], *interior])


def _line(order: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two hats and the bubbles on [0, 1], and their derivatives."""
    x = x + 1e-40j
    rows = np.stack([1 - x, x, *_bubbles(2 * x - 1, 1, order)])
    return rows.real, rows.imag * 1e40


@dataclass(frozen=True)
class Element:
    """The reference element of one kind. `powers` are those of a fan's radius.

    Where a law is very stiff in some direction, the rules need `extra` points on a curved element.
    """

    family: Family
    curved: Sides
    order: int
    powers: tuple[float, ...]
    extra: int = 0

    @property
    def corners(self) -> int:
        """The number of corners."""
        return 4 if self.family == "quadrilateral" else 3

    @property
    def exact(self) -> bool:
        """Whether the quadrature is exact, as on a straight triangle or fan."""
        return not self.curved and self.corners == 3

    @property
    def modes(self) -> list[int]:
        """How many modes each side has."""
        if self.family == "fan":
            return [len(self.powers) - 1, self.order - 1, len(self.powers) - 1]
        return [self.order - 1] * self.corners

    @property
    def senses(self) -> list[int]:
        """For each side, ±1 as its modes run with it or against; 0 if they start at the apex."""
        senses = {"triangle": [1, 1, 1], "fan": [0, 1, 0], "quadrilateral": [1, 1, -1, -1]}
        return senses[self.family]

    @property
    def n_boundary(self) -> int:
        """The number of boundary functions, which are shared with neighbours."""
        return self.corners - 1 + sum(self.modes)

    @property
    def n_interior(self) -> int:
        """The number of interior functions."""
        first, second = self.modes[:2]
        return first * (second - 1) // 2 if self.family == "triangle" else first * second

    @cached_property
    def _pairs(self) -> np.ndarray:
        """In a product space, each function's factor along t and along s."""
        across = range(2, self.order + 1)
        if self.family == "fan":
            outer, along, pairs, last = 0, range(1, len(self.powers)), [(0, 0), (0, 1)], []
        else:
            outer, along, pairs = 1, across, [(1, 0), (1, 1), (0, 1)]
            last = [(0, j) for j in across]
        pairs += [(i, 0) for i in along] + [(outer, j) for j in across] + [(i, 1) for i in along]
        return np.array(pairs + last + [(i, j) for i in along for j in across]).T

    def rule_at(self, t: np.ndarray, s: np.ndarray, weights: Sequence[np.ndarray]) -> Rule:
        """The rule with the points t by s, for these weights in t and in s."""
        along, across = np.sqrt(weights[0]), np.sqrt(weights[1])
        if self.family == "triangle":
            grads = derivatives(lambda t, s: _triangle(self.order, t, s), t, s)
            grads *= np.stack([np.sqrt(t), 1 / np.sqrt(t)])[..., None] * np.outer(along, across)
            return Rule(tangent_table(3, self.curved, t, s), grads)
        if self.family == "quadrilateral":
            return self._product(t, s, [x * along for x in _line(self.order, t)], across)
        return self._fan(-np.log(t), weights[0] / t, s, across)

    def _fan(self, z: np.ndarray, weights: np.ndarray, s: np.ndarray, across: np.ndarray) -> Rule:
        basis = singular_basis.basis(self.powers, z) * np.sqrt(weights)
        radius = [x @ basis for x in singular_basis.coefficients(self.powers)]
        return self._product(np.exp(-z), s, radius, across)

    def _product(self, t: np.ndarray, s: np.ndarray, radius: Any, across: np.ndarray) -> Rule:
        (value, rate), (i, j) = radius, self._pairs
        side, turn = (x * across for x in _line(self.order, s))
        grads = [rate[i, :, None] * side[j, None], value[i, :, None] * turn[j, None]]
        table = tangent_table(self.corners, self.curved, t, s)
        return Rule(table, np.stack(grads, axis=1), (value, rate, side, turn))

    def _rule(self, fine: bool) -> Rule:
        count = max(self.order + 1, 5) + _FINER * fine + self.extra
        x, weights = gauss(self.order + 1 if self.exact else count)
        if self.family != "fan":
            return self.rule_at(x, x, (weights, weights))
        if self.exact:
            return self._product(x, x, singular_basis.coefficients(self.powers), np.sqrt(weights))
        radial = singular_basis.quadrature(self.powers, fine + (self.extra > 0))
        return self._fan(*radial, x, np.sqrt(weights))

    @cached_property
    def coarse(self) -> Rule:
        """The rule by which the field is found."""
        return self._rule(False)

    @cached_property
    def fine(self) -> Rule:
        """The rule by which the field's energy is summed."""
        return self.coarse if self.exact else self._rule(True)

    def split(self, matrices: np.ndarray) -> list[np.ndarray]:
        """Split matrices into boundary by boundary, interior by boundary, interior by interior."""
        outer, inner = slice(self.n_boundary), slice(self.n_boundary, None)
        pairs = (outer, outer), (inner, outer), (inner, inner)
        return [matrices[..., i, j].copy() for i, j in pairs]

    @cached_property
    def _table(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The table from the metric at the coarse points to a lower triangle, and its index."""
        first, second = np.moveaxis(self.coarse.derivatives, (0, 1, 2), (-1, 0, -2))
        if not self.exact:
            first, second = (x.swapaxes(0, 1).reshape(-1, 1, x.shape[-1]) for x in (first, second))
        mixed = first.mT @ second
        whole = np.concatenate([first.mT @ first, mixed + mixed.mT, second.mT @ second])
        i, j = np.tril_indices(whole.shape[-1])
        index = np.empty(whole.shape[1:], int)
        index[i, j] = index[j, i] = np.arange(len(i))
        return np.ascontiguousarray(whole[:, i, j]), self.split(index)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """A product space's tables along t and along s for sum factorisation, and their index."""
        (value, rate, side, turn), (i, j) = self.coarse.factors, self._pairs
        along = [(rate, rate), (rate, value), (value, rate), (value, value)]
        across = [(side, side), (side, turn), (turn, side), (turn, turn)]
        first, second = (
            [(x[:, None] * y).reshape(-1, x.shape[1]) for x, y in pairs]
            for pairs in (along, across)
        )
        index = (i[:, None] * len(value) + i) * len(side) ** 2 + j[:, None] * len(side) + j
        return np.concatenate(first, axis=1), [x.T for x in second], self.split(index)

    @cached_property
    def skews(self) -> list[np.ndarray]:
        """The integrals of `u_t v_s - u_s v_t`, as `split` gives them. No map changes them."""
        table = self.coarse.derivatives
        mixed = np.tensordot(table[:, 0], table[:, 1], ((1, 2), (1, 2)))
        return self.split(mixed - mixed.T)

    def stiffness(self, a: Array, b: Array, jacobian: Array) -> list[Array]:
        """The element `matrices` for unit modulus, from the tangents at the coarse points."""
        pairs = (b, b), (a, -b), (a, a)
        return self.matrices([(x[0] * y[0] + x[1] * y[1]) / jacobian for x, y in pairs])

    def matrices(self, metric: list[Array]) -> list[Array]:
        """Split element matrices, from the weights of `u_t²`, `2 u_t u_s` and `u_s²`."""
        xp, count = namespace(metric), len(metric[0])
        if self.exact or self.family == "triangle":
            table, index = self._table
            pairs = zip(metric, np.split(table, 3), strict=True)
            whole: Any = sum(contract(entry.reshape(count, -1), part) for entry, part in pairs)
        else:
            along, across, index = self._factors
            parts = [contract(metric[k], x) for k, x in zip((0, 1, 1, 2), across, strict=True)]
            whole = (along @ xp.concatenate(parts, axis=1)).reshape(count, -1)
        return [whole[:, part] for part in index]


@lru_cache(maxsize=32)
def element_of(
    family: Family, curved: Sides, order: int, powers: tuple[float, ...], extra: int
) -> Element:
    """The reference element. It is cached, with the tables that it has made."""
    return Element(family, curved, order, powers, extra)
