"""The unknowns of a grid of rectangles, and the matrix in them.

Along each axis a *slot* is a strip of tiles with a parity, and the element's classes are the
pairs of slots. A field along one axis is given by its rise across each strip but the widest, which
takes what is left: the values on the lines would lose a thin strip's rise to rounding. The
unknowns are the products of those of the two axes, and the edge modes for each slot on each
unknown of the other axis.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array


class Slots(NamedTuple):
    """The slots of an axis, even ones first.

    Attributes:
        strip: The strip of each.
        parity: Its parity.
        copies: How often the strip stands in one period.
        stretch: Its full width over its width in the layout.
        ends: `[slot, unknown]`: the amplitude of its end function.
        load: That amplitude for a unit mean gradient along the axis, all in the widest strip.
    """

    strip: np.ndarray
    parity: np.ndarray
    copies: np.ndarray
    stretch: np.ndarray
    ends: Array
    load: Array


def slots(widths: Array, symmetry: int | None) -> Slots:
    """The slots of a whole period, or of half of one for a field of the given parity."""
    count, index = len(widths), np.arange(len(widths))
    widest = 1.0 * (index == jnp.argmax(widths))
    rises = np.eye(count) - widest[:, None]
    first: Array = np.zeros(count - 1)
    if symmetry is None:
        first = widest  # The unknown that the widest strip leaves over is the constant.
    elif symmetry:
        rises = jnp.where(index[:-1] < jnp.argmax(widths), rises[:, :-1], rises[:, 1:])
    else:
        rises, first = np.eye(count, count - 1) * (index > 0)[:, None], np.eye(count - 1)[0]
    # The first and last strips of a half period straddle a mirror line, and keep one parity.
    outer = np.tile((symmetry is not None) & ((index == 0) | (index == count - 1)), 2)
    strip, parity, stretch = np.tile(index, 2), np.repeat([0, 1], count), 1.0 + outer
    middles = first + (np.tri(count) - np.eye(count) / 2) @ rises
    ends = jnp.concatenate([middles, rises * stretch[count:, None] / 2])
    load = jnp.tile(widest, 2) * parity * stretch / (2 if symmetry is None else 4)
    copies = np.where(outer | (symmetry is None), 1, 2)
    kept = np.flatnonzero(~outer | (parity == symmetry))
    return Slots(*(x[kept] for x in (strip, parity, copies, stretch, ends, load)))


def local(x: Array, y: Array, modes: int, field: Array) -> Array:
    """`(v, α, β)` for each pair of slots, from the unknowns."""
    (slots_x, lines_x), (slots_y, lines_y) = x.shape, y.shape
    vertex, along, across = jnp.split(field, np.cumsum([lines_x, slots_x * modes]) * lines_y)
    return jnp.concatenate(
        [
            (x @ vertex.reshape(lines_x, lines_y) @ y.T)[..., None],
            jnp.einsum("tb,sbk->stk", y, along.reshape(slots_x, lines_y, modes)),
            jnp.einsum("sa,tak->stk", x, across.reshape(slots_y, lines_x, modes)),
        ],
        axis=-1,
    )


def _within_slots(pairs: Array, blocks: Array) -> Array:
    """The block-diagonal matrix `[(s, b, k), (s, d, l)]` of the edge modes of one axis."""
    own = jnp.einsum("tbd,stkl->sbkdl", pairs, blocks)
    count, side = len(own), own.shape[1] * own.shape[2]
    spread = own.reshape(count, side, 1, side) * np.eye(count)[:, None, :, None]
    return spread.reshape(count * side, count * side)


def assembled(x: Array, y: Array, blocks: Array) -> Array:
    """The matrix `Σ localᵀ block local`. Each kind of unknown maps by a Kronecker product."""
    modes, vertices = blocks.shape[-1] // 2, x.shape[1] * y.shape[1]
    first, second = slice(1, 1 + modes), slice(1 + modes, None)
    xx, yy = (ends[:, :, None] * ends[:, None] for ends in (x, y))
    corner = jnp.einsum("sac,tbd,st->abcd", xx, yy, blocks[..., 0, 0]).reshape(vertices, -1)
    if not modes:
        return corner
    along = jnp.einsum("sa,tbd,stk->absdk", x, yy, blocks[..., 0, first]).reshape(vertices, -1)
    across = jnp.einsum("tb,sac,stk->abtck", y, xx, blocks[..., 0, second]).reshape(vertices, -1)
    # [s, b, k, t, c, l], with its last three axes as one so that the product fills the lanes.
    rows = blocks[..., first, second].swapaxes(1, 2)[..., None, :] * x[:, None, None, :, None]
    rows = rows.reshape(len(x), 1, modes, -1)
    mixed = rows * jnp.repeat(y.T, x.shape[1] * modes, axis=1)[:, None]
    mixed = mixed.reshape(along.shape[1], -1)
    return jnp.block(
        [
            [corner, along, across],
            [along.T, _within_slots(yy, blocks[..., first, first]), mixed],
            [across.T, mixed.T, _within_slots(xx, blocks[..., second, second].swapaxes(0, 1))],
        ]
    )
