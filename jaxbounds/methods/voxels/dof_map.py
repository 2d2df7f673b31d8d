"""The DOF map: which DOFs of the grid each voxel has.

A field is a tuple of arrays [slot, mode, i, j, k], one for each `Entity`. Voxel (i, j, k) has the
DOFs at its own index and the next. Where pores part the voxels round a vertex or an edge, so that
they are not joined through faces, each group has a slot of its own.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.voxels.elements import Entity
from jaxbounds.methods.voxels.grid import neighbours
from jaxbounds.numerics import small

Field = tuple[Array, ...]
_NONE = (0, 0, 0)


@cache
def groups(axes: int) -> np.ndarray:
    """[pattern, voxel]: the group of each of `2**axes` voxels, of which the set bits conduct."""
    table = np.zeros((2**2**axes, 2**axes), int)
    for pattern, row in enumerate(table):
        left, group = {k for k in range(2**axes) if pattern >> k & 1}, 0
        while left:
            reached = {min(left)}
            while reached:
                row[list(reached)], left = group, left - reached
                reached = left & {k ^ 1 << axis for k in reached for axis in range(axes)}
            group += 1
    return table


def _reach(entity: Entity) -> tuple[int, ...]:
    return entity.offsets[-1]


def patterns(entity: Entity, conducts: Array, wraps: bool) -> Array:
    """Which of the voxels round each vertex or edge conduct, as the bits of a number."""
    at = neighbours(conducts.astype(np.uint8), wraps, _reach(entity), _NONE)
    return small.total(at(np.negative(offset)) << k for k, offset in enumerate(entity.offsets))


class DofMap(eqx.Module):
    """The map between a field on the grid and the local DOFs of each voxel.

    Attributes:
        codes: For each entity, the slot of each voxel round it, in two bits; None if it has one.
        slots: How many slots each entity has.
        wraps: Whether the grid is periodic. If not, its last layers are pores.
    """

    codes: tuple[Array | None, ...]
    entities: tuple[Entity, ...] = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)

    @classmethod
    def of(cls, entities: tuple[Entity, ...], conducts: Array, most: int, wraps: bool) -> "DofMap":
        """The map with at most `most` slots. Groups that share a slot are joined: still a bound."""
        slots = tuple(min(most, 2 ** (len(entity.across) - 1)) for entity in entities)

        def code(entity: Entity, count: int) -> Array:
            digits = 4 ** np.arange(len(entity.offsets))
            table = groups(len(entity.across)).clip(max=count - 1) @ digits
            return jnp.asarray(table, np.uint16)[patterns(entity, conducts, wraps)]

        codes = tuple(code(k, n) if n > 1 else None for k, n in zip(entities, slots, strict=True))
        return cls(codes, entities, slots, wraps)

    def first(self, count: int) -> "DofMap":
        """The DOF map of the first `count` entities alone."""
        return DofMap(self.codes[:count], self.entities[:count], self.slots[:count], self.wraps)

    def pieces(self, field: Field) -> list[Array]:
        """Each voxel's local values of a field: [mode, i, j, k] for each entity and offset."""
        blocks = []
        for entity, code, values in zip(self.entities, self.codes, field, strict=False):
            at = neighbours(values, self.wraps, _NONE, _reach(entity))
            slots = None if code is None else neighbours(code, self.wraps, _NONE, _reach(entity))
            for k, offset in enumerate(entity.offsets):
                block, *others = at(offset)
                for slot, other in enumerate(others, start=1):
                    assert slots is not None
                    block = jnp.where((slots(offset) >> 2 * k) & 3 == slot, other, block)
                blocks.append(block)
        return blocks

    def gather(self, field: Field) -> Array:
        """Each voxel's local values of a field, [dof, i, j, k], in the element's order."""
        return jnp.concatenate(self.pieces(field))

    def scatter(self, local: Array, join: Callable[[Any, Any], Array] = jnp.add) -> Field:
        """Assemble the voxels' local values into a field. `join` with zero must change nothing.

        `local` is [dof, i, j, k]; or [i, j, k], for one mode that is alike at every offset.
        """
        field, start = [], 0
        for entity, code, slots in zip(self.entities, self.codes, self.slots, strict=True):
            alike, count = local.ndim == 3, entity.modes * len(entity.offsets)
            block = local[None] if alike else local[start : start + count]
            at = neighbours(block, self.wraps, _reach(entity), _NONE)
            start, parts = start + count, []
            for k, offset in enumerate(entity.offsets):
                modes = slice(None) if alike else slice(k * entity.modes, (k + 1) * entity.modes)
                part = at(np.negative(offset))[None, modes]
                if code is not None:
                    each = np.arange(slots, dtype=np.uint16).reshape(-1, 1, 1, 1, 1)
                    part = jnp.where((code >> 2 * k) & 3 == each, part, 0)
                parts.append(part)
            field.append(reduce(join, parts))
        return tuple(field)
