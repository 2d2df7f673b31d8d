"""Elements of one kind, and where their unknowns are in a field."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem.elements import Reference
from jaxbounds.mesh.elements import Group


class Arms(NamedTuple):
    """What does not move of `levers`, for each element.

    Attributes:
        turning: Marks the corners that are on a rigid body of the primal.
        fixed: The constant part of each corner's lever, [side, component, element, corner].
        beside: Marks the sides that run along such a body.
    """

    turning: np.ndarray
    fixed: np.ndarray
    beside: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """A group of elements and their unknowns.

    A field is an array [side, load, unknown]: those that elements share, then a zero, then the
    interiors block by block. An element's rim has the shared functions of each component in turn,
    and then a tail: the tied unknown at each corner if it has `arms`, and any axial load.

    Attributes:
        index: The shared unknowns of each element, [side, element, function], corners first.
        sign: The sign with which each enters, [side, 1, element, function].
        steps: What the loads add to the rim, [side, load, element, function].
        active: Marks the elements that are neither hole nor rigid, [side, element].
        copies: How many elements of the mesh each stands for.
        inner: Where its interiors are in a field.
    """

    group: Group
    element: Reference
    index: np.ndarray
    sign: np.ndarray
    steps: np.ndarray
    active: np.ndarray
    copies: np.ndarray
    inner: slice
    components: int
    arms: Arms | None

    @property
    def mended(self) -> np.ndarray:
        """Marks the elements that carry stress, where the dual must be symmetric."""
        return self.active[1] & ~self.group.cusp

    def take(self, start: int, stop: int) -> "Block":
        """A run of its elements."""
        own, size = np.arange(len(self.group))[start:stop], self.components * self.element.inner
        first, arms = self.inner.start + start * size, self.arms
        return replace(
            self,
            group=self.group.take(own),
            index=self.index[:, start:stop],
            sign=self.sign[:, :, start:stop],
            steps=self.steps[:, :, start:stop],
            active=self.active[:, start:stop],
            copies=self.copies[start:stop],
            inner=slice(first, first + len(own) * size),
            arms=arms and Arms(arms.turning[own], arms.fixed[:, :, own], arms.beside[own]),
        )

    def rim(self, field: Array, loaded: bool = True) -> Array:
        """The coefficients of each element's rim, [side, load, element, function]."""
        xp, count, size = namespace(field), self.group.count, self.element.rim + 1
        own = xp.stack([field[side][:, self.index[side]] for side in (0, 1)]) * self.sign
        parts = []
        for k in range(0, self.components * size, size):
            parts += [
                own[..., k + 1 : k + count] - own[..., k, None],
                own[..., k + count : k + size],
            ]
        parts.append(own[..., self.components * size :])
        return xp.concatenate(parts, axis=-1) + self.steps * loaded

    def interior(self, field: Array) -> Array:
        """Those of its interior."""
        size = self.components * self.element.inner
        return field[..., self.inner].reshape(*field.shape[:2], len(self.group), size)

    def local(self, field: Array, loaded: bool = True) -> Array:
        """Both together."""
        return namespace(field).concatenate([self.rim(field, loaded), self.interior(field)], -1)

    def with_first(self, rim: Array) -> Array:
        """Forces on the rim, as those on the unknowns `index`, less their signs."""
        parts, size = [], self.element.rim
        for k in range(0, self.components * size, size):
            own = rim[..., k : k + size]
            parts += [-own[..., : self.group.count - 1].sum(-1, keepdims=True), own]
        return namespace(rim).concatenate([*parts, rim[..., self.components * size :]], axis=-1)
