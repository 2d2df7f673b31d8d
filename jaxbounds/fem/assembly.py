"""What the scalar and the matrix forms share: their interface, assembly, and terms for rounding."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.space import Space
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.maps import tangents


class ElementMatrices(NamedTuple):
    """A block's element matrices, [1 or side, element, ...], and their `scale`, [side, element]."""

    block: Block
    boundary: Array
    coupling: Array
    interior: Array
    scale: Array

    def to_columns(self, values: Array) -> Array:
        """Reshape [side, load, element, function] to the columns that the matrices multiply."""
        count = len(self.boundary)
        split = values.reshape(count, 2 * values.shape[1] // count, *values.shape[2:])
        return namespace(values).moveaxis(split, 1, -1)

    def to_rows(self, columns: Array) -> Array:
        """Reshape columns to [side, load, element, function], undoing `to_columns`."""
        split = namespace(columns).moveaxis(columns, -1, 1)
        return split.reshape(2, len(split) * split.shape[1] // 2, *split.shape[2:])


class Case(Protocol):
    """A law on one cell's mesh, as the solvers see it: a `ScalarCase` or a `MatrixCase`."""

    @property
    def scales(self) -> Float[Array, "side phase"] | None:
        """The factor of each phase's element matrices; None if they hold the law already."""

    def matrices(self, space: Space) -> Iterator[ElementMatrices]:
        """The element matrices of each block."""

    def softest(self, space: Space) -> Float[np.ndarray, " side"]:
        """About the least energy of any load."""

    def forces(self, space: Space, field: Array, loaded: bool = True) -> Array:
        """Half the energy's gradient in the field, [side, load, dof], by the coarse rule.

        Differences come first, so this keeps its digits in a thin or a stiff element, where the
        product with an assembled matrix does not.
        """

    def energy(self, space: Space, field: Array) -> Float[Array, "side load load"]:
        """The field's energy with its allowance, which is an upper tensor for either side."""


def scatter_add(dofs: np.ndarray, values: Array, size: int) -> Array:
    """Sum values [side, load, element, function] into [side, load, dof]."""
    xp = namespace(values)
    count = 2 * values.shape[1]
    flat = (dofs[:, None] + size * np.arange(count).reshape(2, -1, 1, 1)).ravel()
    if xp is np:
        return np.bincount(flat, values.ravel(), count * size).reshape(2, -1, size)
    return xp.zeros(count * size).at[flat].add(values.ravel()).reshape(2, -1, size)


def assemble_vector(space: Space, block: Block, forces: Array) -> Array:
    """Sum forces on the boundary functions of a block's elements into the shared DOFs."""
    return scatter_add(block.dofs, block.to_dofs(forces) * block.sign, space.shared + 1)


def join_forces(shared: Array, interior: list[Array]) -> Array:
    """All blocks' forces laid out as a field, with none on the zero after the shared DOFs."""
    free = np.arange(shared.shape[-1]) < shared.shape[-1] - 1
    return namespace(shared, interior).concatenate([shared * free, *interior], -1)


def coordinate_size(geometry: Geometry, plane: Any) -> Array:
    """The size of the mesh's coordinates, which sets the rounding of a vertex."""
    xp = namespace(geometry)
    return stop_gradient(abs(plane).sum(0) @ xp.maximum(xp.abs(geometry.points).max(1), 0.5))


def noise_allowance(diagonal: Array, noise: Array) -> tuple[Array, Array]:
    """What to add to the diagonal for that noise, and each load's unit; [side, load, element].

    `|g + n|² <= |g|² + 2 |g| |n| + |n|²`, with each load in units of its own energy.
    """
    xp, units = namespace(diagonal, noise), diagonal.sum(-1, keepdims=True)
    units = units + 1e-8 * units.sum(1, keepdims=True) + 1e-200
    energy, error = (diagonal / units).sum(1), (noise / units).sum(1)
    added = units * (2 * xp.sqrt(energy) * xp.sqrt(error) + error)[:, None]
    return added + 4 * diagonal.shape[1] * EPS * diagonal, units


def slenderness(block: Block, shape: Array) -> tuple[Array, Array]:
    """One over each element's thickness, and its length over that."""
    x, y = shape[..., : block.group.count - 1]
    area = (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]).sum(1)
    size = (abs(x) + abs(y)).max(1)
    if not block.element.exact:
        area = tangents(shape, block.element.coarse.tangents)[2].max((1, 2))
    return size / area, size**2 / area
