"""The unknowns of a grid of rectangles, and the matrix in them.

Along each axis a *slot* is a strip of tiles with a parity, and the element's classes are the
pairs of slots. A field along one axis is given by its rise across each strip but the widest, which
takes what is left.

A *column* is a slot along x1. It has its own edge modes α for each unknown of x2, and is joined to
the others through its *face*: v for each unknown of x2, and β for each slot of x2.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.geometry.cuts import all_but_widest
from jaxbounds.numerics import dense


class Slots(NamedTuple):
    """The slots of an axis, even ones first.

    Attributes:
        strip: The strip of each slot.
        parity: 0 for an even slot and 1 for an odd one.
        copies: How often the strip stands in one period.
        stretch: The strip's full width over its width in the layout.
        ends: `[slot, unknown]`: the amplitude of the slot's end function.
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
    (rises, widest), first = all_but_widest(widths), np.zeros(count - 1)
    xp = namespace(widest)
    if symmetry is None:
        rises, first = xp.pad(rises, ((0, 0), (1, 0))), np.eye(count)[0]  # with the constant
    elif symmetry == 0:
        rises, first = np.eye(count, count - 1) * (index > 0)[:, None], np.eye(count - 1)[0]
    # The first and last strips of a half period straddle a mirror line, and keep one parity.
    outer = np.tile((symmetry is not None) & ((index == 0) | (index == count - 1)), 2)
    strip, parity, stretch = np.tile(index, 2), np.repeat([0, 1], count), 1.0 + outer
    middles = first + (np.tri(count) - np.eye(count) / 2) @ rises
    ends = namespace(middles).concatenate([middles, rises * stretch[count:, None] / 2])
    load = xp.tile(widest, 2) * parity * stretch / (2 if symmetry is None else 4)
    copies = np.where(outer | (symmetry is None), 1, 2)
    kept = np.flatnonzero(~outer | (parity == symmetry))
    return Slots(*(x[kept] for x in (strip, parity, copies, stretch, ends, load)))


class Field(NamedTuple):
    """The unknowns, with the loads along the last axis.

    Attributes:
        alpha: Each column's edge modes, `[column, mode × unknown of x2]`.
        faces: What joins the columns, `[unknown of x1, face]`.
    """

    alpha: Array
    faces: Array

    def local(self, x: Array, y: Array) -> Array:
        """`[load, column, slot of x2, part]`: `(v, α, β)`, for the `ends` of the two axes."""
        (slots, lines), loads = y.shape, self.alpha.shape[-1]
        vertex, beta = jnp.split(jnp.tensordot(x, self.faces, 1), [lines], axis=1)
        modes = self.alpha.shape[1] // lines
        on_lines = jnp.hstack([vertex, self.alpha]).reshape(len(x), 1 + modes, lines, loads)
        beta = beta.reshape(len(x), slots, modes, loads).transpose(3, 0, 1, 2)
        return jnp.concatenate([jnp.einsum("tb,skbl->lstk", y, on_lines), beta], axis=-1)


def _raised(matrix: Array) -> Array:
    """The matrix with a diagonal that outweighs rounding, and with the constant field pinned."""
    diagonal = jax.lax.stop_gradient(jnp.diag(matrix))
    return matrix + jnp.diag(4 * np.sqrt(len(diagonal)) * EPS * diagonal + (diagonal == 0))


def _column(y: Array, blocks: Array) -> tuple[Array, Array, Array]:
    """Static condensation of a column's α: their factor L, `L⁻¹ coupling`, the face's matrix."""
    (slots, lines), modes = y.shape, blocks.shape[-1] // 2
    first, second, size = slice(1 + modes), slice(1 + modes, None), (1 + modes) * lines
    on_lines = jnp.einsum("tbd,tkl->kbld", y[:, :, None] * y[:, None], blocks[:, first, first])
    on_lines = on_lines.reshape(size, size)
    mixed = (y.T[:, :, None] * blocks[:, first, second].swapaxes(0, 1)[:, None]).reshape(size, -1)
    beta = blocks[:, second, None, second] * np.eye(slots)[:, None, :, None]
    beta = beta.reshape(slots * modes, slots * modes)
    coupling = jnp.hstack([on_lines[:, :lines], mixed])
    face = jnp.vstack([coupling[:lines], jnp.hstack([mixed[:lines].T, beta])])
    factor = dense.cholesky(_raised(on_lines[lines:, lines:]))
    half = dense.forward(factor, coupling[lines:])
    return factor, half, face * (1 + 4 * np.sqrt(size) * EPS * np.eye(len(face))) - half.T @ half


def solver(x: Array, y: Array, blocks: Array) -> Callable[[Field], Field]:
    """The inverse of `Σ localᵀ block local`. The columns' α go first, which halves the system."""
    factors, halves, faces = jax.vmap(partial(_column, y))(blocks)
    size = x.shape[1] * faces.shape[1]
    matrix = jnp.einsum("sac,sij->aicj", x[:, :, None] * x[:, None], faces).reshape(size, size)
    factor = dense.cholesky(_raised(matrix))

    def solve(forces: Field) -> Field:
        half = dense.forward(factors, forces.alpha)
        right = (forces.faces - jnp.tensordot(x.T, halves.mT @ half, 1)).reshape(size, -1)
        solved = dense.backward(factor, dense.forward(factor, right)).reshape(forces.faces.shape)
        return Field(dense.backward(factors, half - halves @ jnp.tensordot(x, solved, 1)), solved)

    return solve


def zero_field(x: Array, y: Array, modes: int, loads: int) -> Field:
    """The field whose unknowns are all zero, for the `ends` of the two axes."""
    alpha, face = modes * y.shape[1], y.shape[1] + modes * len(y)
    return Field(jnp.zeros((len(x), alpha, loads)), jnp.zeros((x.shape[1], face, loads)))
