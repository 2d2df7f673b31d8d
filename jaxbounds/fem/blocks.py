"""Elements of one kind, and where their DOFs are in a field."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem.elements import Element
from jaxbounds.mesh.elements import Group


class Constraints(NamedTuple):
    """The parts of `rigid_bodies.constraint_matrix` that do not depend on the geometry.

    Attributes:
        turning: Marks the corners that are on a rigid body of the primal, [element, corner].
        fixed: The constant part of each corner's lever arm, [side, component, element, corner].
        beside: Marks the elements' sides that run along such a body.
    """

    turning: np.ndarray
    fixed: np.ndarray
    beside: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one kind, and their map from local functions to global DOFs.

    A field is an array [side, load, dof]: the DOFs that elements share, then a zero, then the
    interior DOFs block by block. An element's boundary has the shared functions of each component
    in turn, and then a tail: each corner's tied DOF if it has `constraints`, and any axial load.

    Attributes:
        dofs: The shared DOFs of each element, [side, element, function], corners first.
        sign: The sign with which each enters, [side, 1, element, function].
        imposed: What the loads add to the boundary functions, [side, load, element, function].
        active: Marks the elements that are neither hole nor rigid, [side, element].
        copies: How many elements of the mesh each stands for.
        interior_dofs: Where the block's interior DOFs are in a field.
    """

    group: Group
    element: Element
    dofs: np.ndarray
    sign: np.ndarray
    imposed: np.ndarray
    active: np.ndarray
    copies: np.ndarray
    interior_dofs: slice
    components: int
    constraints: Constraints | None

    @property
    def stressed(self) -> np.ndarray:
        """Marks the elements that carry stress, where the dual must be symmetric."""
        return self.active[1] & ~self.group.cusp

    def take(self, start: int, stop: int) -> "Block":
        """The block of the elements from `start` up to `stop`."""
        run = np.arange(len(self.group))[start:stop]
        size = self.components * self.element.n_interior
        first, ties = self.interior_dofs.start + start * size, self.constraints
        ties = ties and Constraints(ties.turning[run], ties.fixed[:, :, run], ties.beside[run])
        return replace(
            self,
            group=self.group.take(run),
            dofs=self.dofs[:, start:stop],
            sign=self.sign[:, :, start:stop],
            imposed=self.imposed[:, :, start:stop],
            active=self.active[:, start:stop],
            copies=self.copies[start:stop],
            interior_dofs=slice(first, first + len(run) * size),
            constraints=ties,
        )

    def boundary(self, field: Array, loaded: bool = True) -> Array:
        """Each element's boundary coefficients, [side, load, element, function]."""
        xp, count, size = namespace(field), self.group.count, self.element.n_boundary + 1
        values = xp.stack([field[side][:, self.dofs[side]] for side in (0, 1)]) * self.sign
        parts = []
        for k in range(0, self.components * size, size):
            parts.append(values[..., k + 1 : k + count] - values[..., k, None])
            parts.append(values[..., k + count : k + size])
        parts.append(values[..., self.components * size :])
        return xp.concatenate(parts, axis=-1) + self.imposed * loaded

    def interior(self, field: Array) -> Array:
        """Each element's interior coefficients, [side, load, element, function]."""
        size = self.components * self.element.n_interior
        return field[..., self.interior_dofs].reshape(*field.shape[:2], len(self.group), size)

    def local(self, field: Array, loaded: bool = True) -> Array:
        """Each element's boundary coefficients and then its interior ones."""
        parts = [self.boundary(field, loaded), self.interior(field)]
        return namespace(field).concatenate(parts, -1)

    def to_dofs(self, forces: Array) -> Array:
        """Turn forces on the boundary functions into forces on `dofs`, but for their signs."""
        parts, size = [], self.element.n_boundary
        for k in range(0, self.components * size, size):
            part = forces[..., k : k + size]
            parts += [-part[..., : self.group.count - 1].sum(-1, keepdims=True), part]
        return namespace(forces).concatenate([*parts, forces[..., self.components * size :]], -1)
