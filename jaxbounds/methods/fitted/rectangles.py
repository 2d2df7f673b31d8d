"""`Fitted` for a small grid of rectangles, by one dense solve.

Along each axis a *slot* is a strip of tiles with a parity, and the element's classes are the
pairs of slots. The unknowns are the values where two grid lines cross, and the edge modes for
each slot on each line of the other axis.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.base import Upper, diagonal, isotropic
from jaxbounds.methods.fitted.element import Space, block, widened
from jaxbounds.numerics import dense
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tile_for, tiled

# A rigid tile is solved with this modulus, and what it still yields is then paid for.
_RIGID = 1e10


class _Axis(NamedTuple):
    """The slots of an axis, even ones first.

    Attributes:
        strip: The strip of each.
        parity: Its parity.
        ends: `[slot, line]`: the amplitude of its end function, from the values on the lines.
        copies: How often the strip stands in one period.
        stretch: Its full width over its width in the layout.
    """

    strip: np.ndarray
    parity: np.ndarray
    ends: np.ndarray
    copies: np.ndarray
    stretch: np.ndarray


def _axis(strips: int, symmetry: int | None) -> _Axis:
    """The slots of a whole period, or of half of one for a field of the given parity."""
    strip, parity = np.tile(np.arange(strips), 2), np.repeat([0, 1], strips)
    right = np.eye(strips)
    left = np.roll(right, 1, axis=0)
    outer = np.zeros(2 * strips, bool)
    if symmetry is not None:
        # The first and last strips straddle a mirror line, and keep one parity.
        right, left = right[:, :-1], left[:, :-1]
        left[0], right[-1] = (1 - 2 * symmetry) * right[0], (1 - 2 * symmetry) * left[-1]
        outer = (strip == 0) | (strip == strips - 1)
    ends = np.concatenate([right + left, right - left]) / 2
    copies = np.where(outer | (symmetry is None), 1, 2)
    kept = ~outer | (parity == symmetry)
    return _Axis(strip[kept], parity[kept], ends[kept], copies[kept], 1.0 + outer[kept])


def unknowns(layout: Grid, space: Space) -> int:
    """The size of the system."""
    first, second = (len(w) - layout.symmetry.mirrored for w in layout.widths)
    return first * second * (1 + 4 * space.modes)


def _open_strips(widths: Array) -> tuple[Array, Array]:
    """Trade each strip of no width for a cut through the widest: old indices and new widths."""
    index = np.arange(len(widths))
    pieces = (widths > 0) + jnp.sum(widths <= 0) * (index == jnp.argmax(widths))
    source = jnp.sum(jnp.cumsum(pieces) <= index[:, None], axis=1)
    return source, widths[source] / pieces[source]


def _blocks(space: Space, x: _Axis, y: _Axis, ratio: Array) -> Array:
    """Each pair of slots' energy for unit modulus, where `ratio` is the element's a and 1/b."""

    def blocks(p: int, q: int) -> Array:
        one = tiled(lambda r: block(space, p, q, r, 1 / r), tile_for(space.depth**4 // 2 + 1))
        return jax.vmap(jax.vmap(one))(ratio[x.parity == p][:, y.parity == q])

    rows = [[blocks(p, q) for q in np.unique(y.parity)] for p in np.unique(x.parity)]
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])


def _local(x: _Axis, y: _Axis, modes: int, field: Array) -> Array:
    """`(v, α, β)` for each pair of slots, from the unknowns."""
    (slots_x, lines_x), (slots_y, lines_y) = x.ends.shape, y.ends.shape
    vertex, along, across = jnp.split(field, np.cumsum([lines_x, slots_x * modes]) * lines_y)
    return jnp.concatenate(
        [
            (x.ends @ vertex.reshape(lines_x, lines_y) @ y.ends.T)[..., None],
            jnp.einsum("tm,smk->stk", y.ends, along.reshape(slots_x, lines_y, modes)),
            jnp.einsum("sl,ltk->stk", x.ends, across.reshape(lines_x, slots_y, modes)),
        ],
        axis=-1,
    )


def _assembled(x: _Axis, y: _Axis, blocks: Array) -> Array:
    """The matrix `Σ localᵀ block local`. Each kind of unknown maps by a Kronecker product."""
    modes = blocks.shape[-1] // 2
    kinds = [
        (x.ends, y.ends, slice(0, 1)),
        (np.eye(len(x.ends)), y.ends, slice(1, 1 + modes)),
        (x.ends, np.eye(len(y.ends)), slice(1 + modes, None)),
    ][: 3 if modes else 1]

    def part(row: Any, column: Any) -> Array:
        first = row[0][:, :, None] * column[0][:, None, :]
        second = row[1][:, :, None] * column[1][:, None, :]
        piece = jnp.einsum("sac,tbd,stkl->abkcdl", first, second, blocks[:, :, row[2], column[2]])
        return piece.reshape(np.prod(piece.shape[:3]), -1)

    return jnp.block([[part(row, column) for column in kinds] for row in kinds])


def _energy(x: _Axis, y: _Axis, blocks: Array, rise: Array, rigid: Array | None) -> Array:
    """The energy of the best field for each load; `rise` is the loads' own v.

    With rigid tiles the result has one more axis: the energy, then whether it is unbounded.
    """
    modes = blocks.shape[-1] // 2
    size = x.ends.shape[1] * y.ends.shape[1] + modes * (
        len(x.ends) * y.ends.shape[1] + x.ends.shape[1] * len(y.ends)
    )
    local = jax.vmap(partial(_local, x, y, modes))

    def total(rise: Array, fields: Array) -> Array:
        return local(fields) + rise[..., None] * np.eye(1 + 2 * modes)[0]

    def stressed(blocks: Array, parts: Array) -> Array:
        return jnp.sum(blocks * parts[..., None, :], axis=-1)

    def energy(data: tuple[Array, Array], fields: Array) -> Array:
        # Differences are taken before they are squared, so thin and stiff tiles lose nothing.
        parts = total(data[1], fields)
        return jnp.sum(parts[:, None] * stressed(data[0], parts), axis=(2, 3, 4))

    def minimizer(data: tuple[Array, Array]) -> tuple[Array, float]:
        extra = np.full(size, 4 * np.sqrt(size) * EPS)
        extra[0] += x.stretch.max() == 1  # A whole period leaves a constant free: this pins it.
        raised = 1 + jnp.diag(extra)
        factor = dense.cholesky(_assembled(x, y, data[0]) * raised)
        fields = jnp.zeros((len(data[1]), size))
        for _ in range(1 if rigid is None else 3):
            forces = jax.linear_transpose(local, fields)(stressed(data[0], total(data[1], fields)))
            fields -= dense.backward(factor, dense.forward(factor, forces[0].T)).T
        return fields, 0.0

    if rigid is None:
        return stationary(energy, minimizer, (blocks, rise))[0]

    def with_slack(data: tuple[Array, Array]) -> tuple[Array, Array]:
        fields = minimizer(data)[0]
        return fields, total(data[1], fields)

    marks = rigid[..., None, None] > 0
    tensor, parts = stationary(energy, with_slack, (blocks * jnp.where(marks, _RIGID, 1), rise))
    # No vertex or mode of a rigid body is further from rigid than `slack`, which sums all that
    # its tiles yield. Setting it right changes only those unknowns, at a cost bounded below. A
    # body that runs through the cell along the load yields a whole period, and cannot be.
    moving = np.ones(parts.shape[1:])
    moving[(x.parity == 0)[:, None] & (y.parity == 0), 0] = 0
    slack = 4 * jnp.sum(abs(parts) * (moving * marks[..., 0]), axis=(1, 2, 3))
    blocked = slack > 0.5
    cost = jnp.where(blocked, 0.0, slack) * jnp.sqrt(jnp.sum(abs(blocks) * ~marks))
    own = jnp.diag(tensor)
    share = jax.lax.stop_gradient(jnp.max(cost / jnp.sqrt(own))) + 1e-300
    extra = jax.lax.stop_gradient(len(cost) * cost**2 * (1 + 1 / share))
    return jnp.stack([(1 + share) * tensor + jnp.diag(extra), jnp.diag(1.0 * blocked)])


def upper(layout: Grid, values: Array, rigid: Array | None, space: Space) -> Upper:
    """The upper tensor of a grid of rectangles on an orthogonal lattice."""
    (rows, widths), (columns, heights) = map(_open_strips, layout.widths)
    tiles = layout.tiles(values)[rows][:, columns]
    marks = None if rigid is None else 1.0 * layout.paint(rigid)[rows][:, columns]
    shape = layout.metric[0, 0]  # The metric of a cell of unit area is diag(shape, 1 / shape).

    def solve(symmetry: tuple[int | None, int | None], loads: slice) -> Array:
        x, y = _axis(len(widths), symmetry[0]), _axis(len(heights), symmetry[1])
        w, h = (widths[x.strip] * x.stretch)[:, None], heights[y.strip] * y.stretch
        weights = tiles[x.strip][:, y.strip] * np.outer(x.copies, y.copies)
        p, q = x.parity[:, None], y.parity
        rise = jnp.stack([w / 2 * p * (1 - q), h / 2 * q * (1 - p)])[loads]
        blocks = weights[..., None, None] * _blocks(space, x, y, shape * h / w)
        if marks is not None:
            return _energy(x, y, blocks, rise, marks[x.strip][:, y.strip])
        if len(rise) > 1:
            return _energy(x, y, blocks, rise, None)[None]
        least = tiled(
            lambda blocks, rise: _energy(x, y, blocks, rise, None)[0, 0],
            tile_for(unknowns(layout, space) ** 2),
        )
        return least(blocks, rise).reshape(1, 1, 1)

    if not layout.symmetry.mirrored:
        tensor, *unbounded = solve((None, None), slice(2))
        tensor = widened(tensor, layout.mean(values), layout.metric, tiles.size)
    elif layout.symmetry.isotropic:
        tensor, *unbounded = (isotropic(layout, r[0, 0]) for r in solve((1, 0), slice(1)))
    else:
        both = jnp.concatenate([solve((1, 0), slice(1)), solve((0, 1), slice(1, 2))], axis=-1)
        tensor, *unbounded = map(diagonal, both)
    return Upper(tensor, 0, *unbounded)
