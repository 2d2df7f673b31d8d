"""How voxels share their unknowns.

A field is a tuple of arrays [slot, mode, i, j, k], one for each kind. Voxel (i, j, k) has those at
its own index and the next. Where pores part the voxels round a vertex or an edge, so that they are
not joined through faces, each group has a slot of its own.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.voxels.elements import Kind
from jaxbounds.methods.voxels.grid import neighbours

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


def _reach(kind: Kind) -> tuple[int, ...]:
    return kind.offsets[-1]


def patterns(kind: Kind, conducts: Array, wraps: bool) -> Array:
    """Which of the voxels round each vertex or edge conduct, as the bits of a number."""
    at = neighbours(conducts.astype(np.uint8), wraps, _reach(kind), _NONE)
    return sum(at(np.negative(offset)) << k for k, offset in enumerate(kind.offsets))


class Sharing(eqx.Module):
    """The unknowns of a grid.

    Attributes:
        codes: For each kind, the slot of each voxel round it, in two bits; None if it has one.
        slots: How many each kind has.
        wraps: Whether the grid is periodic. If not, its last layers are pores.
    """

    codes: tuple[Array | None, ...]
    kinds: tuple[Kind, ...] = eqx.field(static=True)
    slots: tuple[int, ...] = eqx.field(static=True)
    wraps: bool = eqx.field(static=True)

    @classmethod
    def of(cls, kinds: tuple[Kind, ...], conducts: Array, most: int, wraps: bool) -> "Sharing":
        """With at most that many slots. Groups that share one are joined: still a bound."""
        slots = tuple(min(most, 2 ** (len(kind.across) - 1)) for kind in kinds)

        def code(kind: Kind, count: int) -> Array:
            table = groups(len(kind.across)).clip(max=count - 1) @ 4 ** np.arange(len(kind.offsets))
            return jnp.asarray(table, np.uint16)[patterns(kind, conducts, wraps)]

        codes = tuple(code(k, n) if n > 1 else None for k, n in zip(kinds, slots, strict=True))
        return cls(codes, kinds, slots, wraps)

    def first(self, count: int) -> "Sharing":
        """That of the first kinds alone."""
        return Sharing(self.codes[:count], self.kinds[:count], self.slots[:count], self.wraps)

    def pieces(self, field: Field) -> list[Array]:
        """What each voxel has of a field: [mode, i, j, k] for each kind and offset."""
        found = []
        for kind, code, values in zip(self.kinds, self.codes, field, strict=False):
            at = neighbours(values, self.wraps, _NONE, _reach(kind))
            slots = None if code is None else neighbours(code, self.wraps, _NONE, _reach(kind))
            for k, offset in enumerate(kind.offsets):
                own, *others = at(offset)
                for slot, other in enumerate(others, start=1):
                    assert slots is not None
                    own = jnp.where((slots(offset) >> 2 * k) & 3 == slot, other, own)
                found.append(own)
        return found

    def spread(self, field: Field) -> Array:
        """The same as [unknown, i, j, k], in the element's order."""
        return jnp.concatenate(self.pieces(field))

    def collect(self, local: Array, join: Callable[[Any, Any], Array] = jnp.add) -> Field:
        """Join what the voxels hold for each unknown. Zero must leave a value as it is.

        `local` is [unknown, i, j, k]; or [i, j, k], for one mode that is alike at every offset.
        """
        found, start = [], 0
        for kind, code, slots in zip(self.kinds, self.codes, self.slots, strict=True):
            alike, count = local.ndim == 3, kind.modes * len(kind.offsets)
            own = local[None] if alike else local[start : start + count]
            at, start, parts = neighbours(own, self.wraps, _reach(kind), _NONE), start + count, []
            for k, offset in enumerate(kind.offsets):
                modes = slice(None) if alike else slice(k * kind.modes, (k + 1) * kind.modes)
                part = at(np.negative(offset))[None, modes]
                if code is not None:
                    each = np.arange(slots, dtype=np.uint16).reshape(-1, 1, 1, 1, 1)
                    part = jnp.where((code >> 2 * k) & 3 == each, part, 0)
                parts.append(part)
            found.append(reduce(join, parts))
        return tuple(found)
