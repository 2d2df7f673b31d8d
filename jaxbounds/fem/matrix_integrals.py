"""Element stiffness matrices, and fields at quadrature points, for anisotropic and elastic laws.

All is in lattice coordinates, in NumPy or JAX. An element's functions come component by component.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.fem import rigid_bodies
from jaxbounds.fem.assembly import ElementMatrices
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.elements import Rule
from jaxbounds.mesh.maps import contract, tangents
from jaxbounds.numerics import small


class Samples(NamedTuple):
    """A field at the points of a rule, weighted for plain sums. Each is [side, element, load, ...].

    Attributes:
        derivatives: The derivatives in t and in s, each [component, t, s].
        gradient: One array over the points (t, s) for each entry of the gradient, in the order
            of `MatrixLaw`, and one for any axial load.
        rows: The law's root times the gradient, [row, t, s], whose square is the energy.
        one: The constant 1, [element, t, s].
    """

    derivatives: tuple[Array, Array]
    gradient: list[Array]
    rows: Array
    one: Array


def gram(values: Array) -> Array:
    """The integrals [side, element, load, load] of values [side, element, load, ...], squared."""
    flat = values.reshape(*values.shape[:3], -1)
    return flat @ flat.mT


class MatrixPart(NamedTuple):
    """A block of elements, with their geometry and materials on one cell.

    Attributes:
        shape: The corners and the Taylor terms of the curved sides, [2, element, entry].
        roots: The root of each one's law, [side, element, row, column].
        scale: How many elements each stands for, or 0 if it has no energy, [side, element].
        constraint: `rigid_bodies.constraint_matrix`, if the block has constraints.
    """

    block: Block
    shape: Array
    roots: Array
    scale: np.ndarray
    constraint: Array | None

    def local(self, field: Array, loaded: bool = True) -> tuple[Array, Array]:
        """The coefficients [side, element, load, component, function], and the tail.

        The tail holds the DOFs of rigid rotations and of the axial load. Unless `loaded`, the field
        is taken without its mean gradient.
        """
        xp, block, count = namespace(self, field), self.block, self.block.components
        values, size = block.boundary(field, loaded).swapaxes(1, 2), block.element.n_boundary
        boundary, tail = values[..., : count * size], values[..., count * size :]
        if self.constraint is not None:
            boundary = boundary + tail[..., : block.group.count] @ self.constraint.mT
        interior = block.interior(field).swapaxes(1, 2)
        parts = [x.reshape(*x.shape[:3], count, x.shape[3] // count) for x in (boundary, interior)]
        return xp.concatenate(parts, axis=-1), tail

    def sampled(self, rule: Rule, local: Array, tail: Array, exact: bool = True) -> Samples:
        """The field at a rule's points.

        `exact` adds the part of a rigid rotation that a curved element's basis misses.
        """
        xp, (a, b, jacobian) = namespace(self, local), tangents(self.shape, rule.tangents)
        along, across = (contract(local, rule.derivatives[:, k]) for k in (0, 1))
        if exact and self.constraint is not None and self.block.group.curved:
            left, table = rigid_bodies.remainder(self.block, self.shape, tail, rule)
            along = along + contract(left, table[:, 0])
            across = across + contract(left, table[:, 1])
        a, b = ((x / xp.sqrt(jacobian))[:, :, None] for x in (a, b))
        one, gradient = rule.unit * xp.sqrt(jacobian), []
        for k in range(self.block.components):
            u, v = along[:, :, :, k], across[:, :, :, k]
            gradient += [b[1] * u - a[1] * v, a[0] * v - b[0] * u]
        if self.roots.shape[-1] > len(gradient):
            gradient.append(tail[..., -1, None, None] * one[:, None])
        roots = self.roots[:, :, None, :, :, None, None]
        rows: Any = sum(roots[:, :, :, :, k] * g[:, :, :, None] for k, g in enumerate(gradient))
        return Samples((along, across), gradient, rows, one)

    def forces(self, rule: Rule, rows: Array) -> Array:
        """Half the energy's gradient in the `local` coefficients."""
        xp, (a, b, jacobian) = namespace(self, rows), tangents(self.shape, rule.tangents)
        a, b = ((x / xp.sqrt(jacobian))[:, :, None, None] for x in (a, b))
        x, y = self.flux(rows)
        back = xp.stack([b[1] * x - b[0] * y, a[0] * y - a[1] * x], axis=-3)
        table = rule.derivatives.reshape(len(rule.derivatives), -1).T
        return contract(back.reshape(*back.shape[:4], -1), table)

    def flux(self, rows: Array) -> tuple[Array, Array]:
        """The flux along either axis, each [side, element, load, component, t, s]."""
        count = 2 * self.block.components
        roots = self.roots[:, :, None, :, :count, None, None]
        both: Any = sum(roots[:, :, :, k] * rows[:, :, :, k, None] for k in range(count))
        return both[:, :, :, ::2], both[:, :, :, 1::2]

    def _products(self, a: Array, b: Array, jacobian: Array) -> list[list[Array]]:
        """The integrals of `∂u ∂v` along xx, xy, yx and yy: on the boundary, coupling, interior."""
        xp, element, size = namespace(self), self.block.element, len(jacobian)
        if element.family == "triangle" and not element.exact:
            u, v = element.coarse.derivatives.swapaxes(0, 1)
            a, b = (x / xp.sqrt(jacobian) for x in (a, b))
            x, y = b[1, :, None] * u - a[1, :, None] * v, a[0, :, None] * v - b[0, :, None] * u
            both = xp.concatenate([x, y], 1).reshape(size, 2 * len(u), -1)
            whole = (both @ both.mT).reshape(size, 2, len(u), 2, len(u))
            each = [element.split(whole[:, i, :, j]) for i, j in np.ndindex(2, 2)]
            return [list(four) for four in zip(*each, strict=True)]
        (ax, ay), (bx, by) = a, b
        metrics = [
            (by * by, bx * bx, -bx * by),
            (-ay * by, -ax * bx, (ax * by + ay * bx) / 2),
            (ay * ay, ax * ax, -ax * ay),
        ]
        parts = element.matrices([xp.concatenate([x / jacobian for x in row]) for row in metrics])
        thirds = zip((xp.split(four, 3) for four in parts), element.skews, strict=True)
        return [[xx, mean + skew / 2, mean - skew / 2, yy] for (xx, yy, mean), skew in thirds]

    def matrices(self) -> ElementMatrices:
        """The element matrices of each side, by the coarse rule."""
        xp, block, element = namespace(self), self.block, self.block.element
        count, size = block.components, len(block.group)
        (ax, ay), (bx, by), _ = frame = tangents(self.shape, element.coarse.tangents)
        law, blocks = small.product(self.roots.mT, self.roots), []
        weights = [
            law[:, :, a : 2 * count : 2, None, b : 2 * count : 2, None] for a, b in np.ndindex(2, 2)
        ]
        for four in self._products(*frame):
            whole: Any = sum(w * x[:, None, :, None] for w, x in zip(weights, four, strict=True))
            blocks.append(whole.reshape(2, size, count * whole.shape[3], count * whole.shape[5]))
        boundary, coupling, interior = blocks
        if law.shape[-1] > 2 * count:
            # The axial load is a uniform stress, which does no work on an interior function.
            rule = element.coarse
            u, v = (rule.derivatives[: element.n_boundary, k] * rule.unit for k in (0, 1))
            x, y = (
                (p[:, None] * u - q[:, None] * v).sum((-1, -2)) for p, q in ((by, ay), (-bx, -ax))
            )
            drive = law[:, :, -1, :-1, None]
            axial = drive[:, :, ::2] * x[:, None] + drive[:, :, 1::2] * y[:, None]
            axial = axial.reshape(2, size, 1, -1)
        extension = xp.broadcast_to(np.eye(boundary.shape[-1]), boundary.shape)
        if self.constraint is not None:
            extension = xp.concatenate([extension, self.constraint], axis=-1)
            boundary, coupling = extension.mT @ boundary @ extension, coupling @ extension
        if law.shape[-1] > 2 * count:
            axial = axial if self.constraint is None else axial @ extension
            last = [(0, 0)] * 3 + [(0, 1)]
            rows = [xp.concatenate([boundary, axial.mT], -1), xp.pad(axial, last)]
            boundary, coupling = xp.concatenate(rows, -2), xp.pad(coupling, last)
        # The diagonal is raised by its rounding, so that the interior's factorisation cannot fail.
        raised = 1 + 4 * interior.shape[-1] * EPS * np.eye(interior.shape[-1])
        return ElementMatrices(block, boundary, coupling, interior * raised, self.scale)
