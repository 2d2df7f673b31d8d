"""`Fitted` for concentric squares in a square cell, tuned for sweeps.

This is the solve of `slots` with the batch last, and the columns side by side in the lanes too.
Along x2 the field is even, so the `ends` there are constants, and the load is a multiple of the
first unknown. The tiles on the diagonal are squares, whose blocks are constants too.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.methods.tiles import element
from jaxbounds.methods.tiles.element import TileBasis
from jaxbounds.methods.tiles.slots import Slots
from jaxbounds.numerics import lanes
from jaxbounds.numerics.lanes import column, outer, total


class Nest(NamedTuple):
    """The slots of concentric squares of any size. The `ends` and `load` of `x` are not used."""

    space: TileBasis
    x: Slots
    y: Slots

    def pairs(self, diagonal: bool) -> list[tuple[int, int]]:
        """The pairs of slots on the diagonal, or off it; class by class."""
        pairs = np.argwhere((self.x.strip[:, None] == self.y.strip) == diagonal).tolist()
        return sorted(((s, t) for s, t in pairs), key=self.parities)

    def parities(self, pair: tuple[int, int]) -> tuple[int, int]:
        """The parity class `(p, q)` of a pair of slots."""
        return int(self.x.parity[pair[0]]), int(self.y.parity[pair[1]])

    def beside(self, ratio: Array) -> Array:
        """The blocks for unit modulus of the pairs off the diagonal."""
        pairs = self.pairs(False)
        blocks = []
        for kind in sorted(set(map(self.parities, pairs))):
            ratios = jnp.stack([ratio[p] for p in pairs if self.parities(p) == kind])
            blocks.append(element.blocks(self.space, *kind, ratios))
        return jnp.concatenate(blocks)

    def units(self, beside: Array) -> dict[tuple[int, int], Array]:
        """The block of every pair. Any axes after those of a block are cases."""
        units = dict(zip(self.pairs(False), beside, strict=True))
        for pair in self.pairs(True):
            # The outer strips are twice as wide as they are in the layout.
            stretch = self.y.stretch[pair[1]] / self.x.stretch[pair[0]]
            ratio = np.full((1,) * (beside.ndim - 3), stretch)
            fixed = element.block(self.space, *self.parities(pair), ratio)
            units[pair] = jnp.broadcast_to(fixed, beside.shape[1:])
        return units


def _raised(matrix: Array) -> Array:
    size = len(matrix)
    return matrix * column(1 + 4 * math.sqrt(size) * EPS * np.eye(size), matrix[0, 0])


def _fields(y: Array, blocks: list[jax.Array], x: Array, rise: Array) -> list[Array]:
    """The best `(v, α, β)` for each slot of x2, from its blocks [part, part, column, case]."""
    lines, modes, cases = y.shape[1], len(blocks[0]) // 2, blocks[0].shape[2:]
    vertex, first, second = slice(1), slice(1, 1 + modes), slice(1 + modes, None)

    def summed(rows: slice, columns: slice) -> Array:
        weights = (y[:, :, None] * y[:, None])[:, :, None, :, None, None, None]
        pairs = zip(weights, blocks, strict=True)
        terms: Any = sum(w * b[None, rows, None, columns] for w, b in pairs)
        return terms.reshape(lines * terms.shape[1], -1, *cases)

    def to_face(rows: slice) -> Array:
        pairs = zip(y, blocks, strict=True)
        betas = [w[:, None, None, None, None] * b[rows, second] for w, b in pairs]
        return jnp.hstack([summed(rows, vertex), *(b.reshape(-1, modes, *cases) for b in betas)])

    factor, halves = lanes.eliminate(*lanes.kept((_raised(summed(first, first)), to_face(first))))
    # The face is gathered from a table of its entries, which XLA does far faster than it pads.
    top, size = to_face(vertex), lines + len(y) * modes
    entries = [top, *(b[second, second] for b in blocks), jnp.zeros_like(top[:1, :1])]
    table = jnp.concatenate([part.reshape(-1, *cases) for part in entries])
    index, entry = np.full((size, size), len(table) - 1), np.arange(modes**2).reshape(modes, modes)
    index[:lines] = np.arange(lines * size).reshape(lines, size)
    index[lines:, :lines] = index[:lines, lines:].T
    for t, start in enumerate(range(lines, size, modes)):
        index[start : start + modes, start : start + modes] = lines * size + t * modes**2 + entry
    face = _raised(lanes.kept(table)[index]) - sum(outer(half, half) for half in halves)
    face = lanes.kept(face)

    size = x.shape[1] * len(face)
    matrix: Any = sum(outer(e, e)[:, None, :, None] * face[:, None, :, s] for s, e in enumerate(x))
    right: Any = sum((e * rise[s])[:, None] * face[0, :, s] for s, e in enumerate(x))
    solved = -lanes.solve(_raised(matrix.reshape(size, size, -1)), right.reshape(size, -1))
    solved = solved.reshape(x.shape[1], len(face), 1, -1)
    faces = total(x.swapaxes(0, 1)[:, None] * solved) + np.eye(len(face), 1)[..., None] * rise
    alpha = -lanes.substitute(factor, [total(half * faces) for half in halves])
    on_lines = jnp.hstack([faces[:lines, None], alpha.reshape(lines, modes, *cases)])
    betas = faces[lines:].reshape(len(y), modes, *cases)
    return [
        jnp.vstack([total(w[:, None, None, None] * on_lines), beta])
        for w, beta in zip(y, betas, strict=True)
    ]


def bulk(
    nest: Nest, grad: bool, beside: Array, moduli: Array, slack: Array, x: Array, rise: Array
) -> Any:
    """`Σ (1 + slack) energy` over the pairs, with the batch last; with its gradient if `grad`.

    Args:
        nest: The kind of cell.
        grad: Whether to give the gradient, which leaves the slack's share out.
        beside: The blocks off the diagonal, from `Nest.beside`.
        moduli: Each pair's modulus, times its copies.
        slack: Each pair's slack.
        x: The `ends` along x1.
        rise: The `load` along x1.
    """
    units, (columns, rows) = nest.units(beside), moduli.shape[:2]
    stacks = [jnp.stack([units[s, t] for s in range(columns)], axis=2) for t in range(rows)]
    blocks = [stack * moduli[:, t] for t, stack in enumerate(stacks)]
    fields = lanes.kept(_fields(nest.y.ends, blocks, x, rise))
    energies = [
        total(total(stack * f[:, None]) * f) for stack, f in zip(stacks, fields, strict=True)
    ]
    each = jnp.stack(energies, axis=1)
    value = total(total(moduli * (1 + slack) * each))
    if not grad:
        return value
    by_beside = [
        moduli[s, t] * outer(fields[t][:, s], fields[t][:, s]) for s, t in nest.pairs(False)
    ]
    return value, (jnp.stack(by_beside), each, moduli * each, 0 * x, 0 * rise)
