"""`Fitted` for a small grid of rectangles, by one dense solve in the unknowns of `slots`."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbounds.checks import Array
from jaxbounds.geometry import cuts
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.shared import CRACK, THIN, diagonal, isotropic
from jaxbounds.methods.tiles import aligned, element, slots, square
from jaxbounds.methods.tiles.element import TileBasis, widened
from jaxbounds.methods.tiles.slots import Field, Slots
from jaxbounds.methods.tiles.square import Nest
from jaxbounds.numerics import lanes
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tile_for, tiled
from jaxbounds.physics.laws import Solution

# A rigid tile is solved with this modulus, and what it still yields is then paid for.
_RIGID = 1e10
# Nested squares run in lanes up to this many modes in a column.
_LANES_UP_TO = 12


class _Tiling(NamedTuple):
    """The cell problem on a grid, with an entry for each pair of slots.

    Attributes:
        blocks: The energy of each pair.
        slack: The part of that energy which is added once more. The field takes no account of it.
        x: The `ends` of the first axis.
        y: The `ends` of the second axis.
        rise: The loads' own v, [load, slot, slot].
    """

    blocks: Array
    slack: Array
    x: Array
    y: Array
    rise: Array

    def parts(self, fields: Field) -> Array:
        """`(v, α, β)` of each field, with its load."""
        vertex = np.eye(1, self.blocks.shape[-1])
        return fields.local(self.x, self.y) + self.rise[..., None] * vertex

    def stresses(self, fields: Field) -> Array:
        """The blocks times the `parts`."""
        return jnp.sum(self.blocks * self.parts(fields)[..., None, :], axis=-1)

    def energy(self, fields: Field) -> Array:
        """The energy tensor. Differences come first, so thin and stiff tiles lose nothing."""
        each = jnp.sum(self.parts(fields)[:, None] * self.stresses(fields), axis=-1)
        return jnp.sum(each + self.slack * jax.lax.stop_gradient(each), axis=(2, 3))

    def minimizer(self, sweeps: int = 1) -> tuple[Field, Array]:
        """The fields of least energy, and their `parts`."""
        solve = slots.solver(self.x, self.y, self.blocks)
        fields = slots.zero_field(self.x, self.y, self.blocks.shape[-1] // 2, len(self.rise))
        gather = jax.linear_transpose(lambda fields: fields.local(self.x, self.y), fields)
        for _ in range(sweeps):
            fields = jax.tree.map(jnp.subtract, fields, solve(*gather(self.stresses(fields))))
        return fields, self.parts(fields)


def size(layout: Grid, space: TileBasis) -> tuple[int, int]:
    """The size of the dense system, and the number of rows in all the blocks."""
    first, second = (len(w) - layout.symmetry.mirrored for w in layout.widths)
    return first * second * (1 + 2 * space.modes), 4 * first * second * (1 + 2 * space.modes)


def _least(*arrays: Array) -> Array:
    """The energy for one load, from the fields of a `_Tiling`."""
    return stationary(_Tiling.energy, _Tiling.minimizer, _Tiling(*arrays))[0][0, 0]


def _one_nest(
    nest: Nest, beside: Array, moduli: Array, slack: Array, x: Array, rise: Array
) -> Array:
    """The least energy of one cell of concentric squares; `square.bulk` takes a batch."""
    units = jnp.stack([unit for _, unit in sorted(nest.units(beside).items(), key=itemgetter(0))])
    blocks = moduli[..., None, None] * units.reshape(*moduli.shape, *beside.shape[1:])
    return _least(blocks, slack, x, nest.y.ends, jnp.outer(rise, 1 - nest.y.parity)[None])


@cache
def _nested(space: TileBasis, strips: int) -> tuple[Nest, Callable[..., Array]]:
    """Concentric squares, and their energy, which under a large `vmap` runs in lanes."""
    nest = Nest(space, *(slots.slots(np.ones(strips), symmetry) for symmetry in (1, 0)))
    value, with_grad = (lanes.batch_last(partial(square.bulk, nest, g)) for g in (False, True))
    return nest, tiled(partial(_one_nest, nest), 128 if strips == 2 else 32, (value, with_grad))


def _with_rigid(
    problem: _Tiling, rigid: Array, moving: np.ndarray, real: Array
) -> tuple[Array, Array, Array]:
    """The energy, the field's parts, and the loads for which the energy is unbounded.

    Args:
        problem: The grid, with any finite modulus in its rigid tiles.
        rigid: Marks the rigid pairs of slots.
        moving: Marks the pairs whose v is not the constant.
        real: Marks the pairs that have area.
    """
    stiff = problem._replace(blocks=problem.blocks * jnp.where(rigid, _RIGID, 1)[..., None, None])
    tensor, parts = stationary(_Tiling.energy, partial(_Tiling.minimizer, sweeps=3), stiff)
    # No vertex or mode of a rigid body is further from rigid than `slack`, which sums all that
    # its tiles yield. Setting it right changes only those unknowns, at a cost bounded below. A
    # body that runs through the cell along the load yields a whole period, and cannot be.
    counted = rigid[..., None] & (moving[..., None] | (np.arange(parts.shape[-1]) > 0))
    slack = 4 * jnp.sum(jnp.abs(parts) * counted, axis=(1, 2, 3))
    blocked = slack > 0.5
    yielding = jnp.sum(jnp.abs(problem.blocks) * (real & ~rigid)[..., None, None])
    cost = jax.lax.stop_gradient(jnp.where(blocked, 0.0, slack) * jnp.sqrt(yielding))
    share = jax.lax.stop_gradient(jnp.max(cost / jnp.sqrt(jnp.diag(tensor)))) + 1e-300
    extra = len(cost) * cost**2 * (1 + 1 / share)
    return (1 + share) * tensor + jnp.diag(extra), parts, jnp.diag(1.0 * blocked)


def _strips(layout: Grid, axis: int, along: Slots, settled: Array) -> tuple[Array, Array]:
    """The full width of each slot, and its slack.

    The slack allows for the rounding of the width. A strip of no width keeps its derivative there:
    as it opens its even class grows with its width, and at a given rise its odd class falls.
    The strips that are `settled` get their derivative from `aligned` instead.
    """
    _, widths, blur = layout.strata(axis)
    slack, closed = cuts.stretch(widths, blur)[along.strip], widths[along.strip] == 0
    opening = jnp.where(settled, 0.0, widths)[along.strip] * (1 - 2 * along.parity) / THIN
    full = jnp.where(closed, THIN, widths[along.strip]) * along.stretch
    return full, jnp.where(closed, opening, slack)


def _blocks(space: TileBasis, x: Slots, y: Slots, ratio: Array) -> Array:
    """Each pair of slots' energy for unit modulus."""
    ps, qs = np.unique(x.parity), np.unique(y.parity)
    rows = [
        [element.blocks(space, p, q, ratio[x.parity == p][:, y.parity == q]) for q in qs]
        for p in ps
    ]
    return jnp.concatenate([jnp.concatenate(row, axis=1) for row in rows])


def solve_side(
    layout: Grid,
    values: Float[Array, " phase"],
    rigid: Bool[Array, " phase"] | None,
    space: TileBasis,
) -> Solution:
    """The upper tensor of a grid of rectangles on an orthogonal lattice."""
    (widths, heights), mean = layout.widths, layout.mean(values)
    real, tiles = (widths > 0)[:, None] & (heights > 0), layout.paint(values)
    stiff = np.zeros(real.shape, bool) if rigid is None else layout.paint(rigid)
    solved = jnp.where(stiff, _RIGID, 1.0) * tiles
    bends = []
    if not layout.symmetry.mirrored:
        bends = [aligned.bend(solved.T, heights, widths), aligned.bend(solved, widths, heights)]
    settled: list[Any] = [b.settled for b in bends] or [False, False]
    tiles = jnp.where(real | (tiles > mean / CRACK), tiles, jax.lax.stop_gradient(mean / CRACK))
    shape = layout.metric[0, 0]  # The metric of a cell of unit area is diag(shape, 1 / shape).
    small = 0 < space.modes * (len(widths) - 1) <= _LANES_UP_TO

    def solve(symmetry: tuple[int | None, int | None], loads: slice) -> Array:
        """The energy, and with rigid phases then the loads for which it is unbounded."""
        x, y = slots.slots(widths, symmetry[0]), slots.slots(heights, symmetry[1])
        (w, slack_x), (h, slack_y) = (_strips(layout, k, (x, y)[k], settled[k]) for k in (0, 1))
        pairs, ratio = np.ix_(x.strip, y.strip), shape * h / w[:, None]
        moduli, slack = tiles[pairs] * np.outer(x.copies, y.copies), slack_x[:, None] + slack_y
        if rigid is None and layout.symmetry.mirrored and layout.symmetry.isotropic and small:
            nest, least = _nested(space, len(widths))
            return least(nest.beside(ratio), moduli, slack, x.ends, x.load).reshape(1, 1, 1)
        rises: list[Any] = [(x.load, 1 - y.parity), (1 - x.parity, y.load)]
        rise = jnp.stack([jnp.outer(*pair) for pair in rises])
        blocks = moduli[..., None, None] * _blocks(space, x, y, ratio)
        problem = _Tiling(blocks, slack, x.ends, y.ends, rise[loads])
        unbounded: list[Array] = []
        if rigid is not None:
            moving = (x.parity[:, None] | y.parity) > 0
            bodies = (stiff & real)[pairs]
            tensor, parts, *unbounded = _with_rigid(problem, bodies, moving, real[pairs])
        elif layout.symmetry.mirrored:
            return tiled(_least, tile_for(size(layout, space)[0] ** 2))(*problem).reshape(1, 1, 1)
        else:
            tensor, parts = stationary(_Tiling.energy, _Tiling.minimizer, problem)
        if bends:
            ratios = ratio[: len(widths), : len(heights)]
            tensor += aligned.change(space, layout.widths, bends, solved, parts, ratios)
        return jnp.stack([tensor, *unbounded])

    if not layout.symmetry.mirrored:
        tensor, *unbounded = solve((None, None), slice(2))
        tensor = widened(tensor, mean, layout.metric, tiles.size)
    elif layout.symmetry.isotropic:
        tensor, *unbounded = (isotropic(layout, r[0, 0]) for r in solve((1, 0), slice(1)))
    else:
        by_axis = jnp.concatenate([solve((1, 0), slice(1)), solve((0, 1), slice(1, 2))], axis=-1)
        tensor, *unbounded = map(diagonal, by_axis)
    return Solution(tensor, 0, *unbounded)
