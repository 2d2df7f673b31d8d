"""The derivative of a grid in which the edges of different rectangles lie on one line.

As such edges part, a strip opens between them. Its derivative is an integral along the line, over
the corners' singular fields, and is good to about a percent at any level. Where the strip is no
layer of its own, the line can bend instead, so that each edge takes its stretch of it along.
Under a velocity V along x2 the energy then changes by

    ∫ mu (∂V/∂x2 (u_1² - u_2²) - 2 ∂V/∂x1 u_1 u_2),

an integral over tiles, which is about as accurate as the energy is.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.methods.tiles.element import TileBasis
from jaxbounds.numerics.bubbles import graded, graded_samples
from jaxbounds.numerics.rules import anywhere, with_rule


class Bend(NamedTuple):
    """How the lines along x1 bend. The motions are zero, and are there for their derivatives.

    Attributes:
        motion: `[term, column, row]`: V in each tile, as the weights of `t`, `s t` and `s`, where
            s and t run from -1/2 to 1/2.
        settled: Marks the rows of no height whose derivative this replaces.
    """

    motion: Array
    settled: Array


def _nearest(real: Array, step: int, least: int) -> tuple[Array, Array]:
    """The nearest real strip in one direction, `least` or more places away; and its distance."""
    index = np.arange(len(real))
    distance = (step * (index - index[:, None]) - least) % len(real)
    distance = jnp.where(real, distance, len(real))
    return distance.argmin(1), distance.min(1)


def bend(tiles: Array, widths: Array, heights: Array) -> Bend:
    """Bend each line on which no column has a layer, and no two different edges meet."""
    columns, rows, index = widths > 0, heights > 0, np.arange(len(heights))
    owner, distance = _nearest(rows, -1, 0)
    # `[row, line]`: the line tops the row, or one of the closed strips just above it.
    tops = 1.0 * (owner == index[:, None])
    closed = jnp.where(rows, 0.0, heights)
    offsets = ((owner == owner[:, None]) & (distance <= distance[:, None])) @ closed
    changes = 1.0 * ((tiles != jnp.roll(tiles, -1, axis=1)) & columns[:, None])
    count, line, offset = ((changes * x) @ tops.T for x in (1, index, offsets))

    before, after = (_nearest(columns, step, 1)[0] for step in (-1, 1))
    meeting = (count > 0) & (count[before] > 0) & (line != line[before])
    clean, total = ~(meeting | (count > 1)).any(0), tops @ closed
    left = jnp.where(count > 0, offset, jnp.where(count[before] > 0, offset[before], total / 2))
    middle, tilt = clean * (left[after] + left) / 2, clean * (left[after] - left)
    below = _nearest(rows, -1, 1)[0]
    under, under_tilt = (middle - clean * total)[:, below], tilt[:, below]
    motion = jnp.stack([middle - under, tilt - under_tilt, (tilt + under_tilt) / 2])
    return Bend(motion * (columns[:, None] & rows), ~rows & clean[owner])


@cache
def _integrals(depth: int) -> np.ndarray:
    """`[weight, kind, i, j]`: `∫ φ_i φ_j`, `∫ φ_i' φ_j'` and `∫ φ_i' φ_j`, times 1 and `s - 1/2`.

    The functions φ are ℓ and then the bubbles, of even parity and then of odd.
    """
    offsets, weights, values, derivatives = graded_samples(depth)
    pairs = (values, values), (derivatives, derivatives), (derivatives, values)
    return np.array([[(a.T * weights * offsets**k) @ b for a, b in pairs] for k in (0, 1)])


def _coefficients(space: TileBasis, parts: Array, ratio: Array) -> Array:
    """One tile's field in the products `φ_i(s) φ_j(t)`, from its `[load, p, q, part]`."""

    def of_class(p: int, q: int) -> Array:
        (first, along), (second, across) = (graded(parity, *space) for parity in (p, q))
        vertex, alpha, beta = jnp.split(parts[:, p, q], [1, 1 + space.modes], axis=1)
        alpha, beta = (alpha @ along.T)[:, :, None], (beta @ across.T)[:, None]
        a, b = ratio * second.sigma, first.sigma[:, None] / ratio
        inside = -(a * second.overlap * alpha + b * first.overlap[:, None] * beta)
        inside = inside / (a * second.sigma + b * first.sigma[:, None])
        return jnp.block([[vertex[:, None], beta], [alpha, inside]])

    return jnp.block([[of_class(p, q) for q in (0, 1)] for p in (0, 1)])


def _forces(space: TileBasis, parts: Array, ratios: Array) -> Array:
    """`[axis, term, column, row, load, load]`: the rate of the energy for each term of V.

    The modulus is 1, and V is in units of the tile's side along it. For a velocity along x1 the
    terms are those of the transposed grid. `parts` has the slots of a whole period.
    """
    columns, rows = ratios.shape
    parts = parts.reshape(len(parts), 2, columns, 2, rows, -1).transpose(2, 4, 0, 1, 3, 5)
    plain, tilted = _integrals(space.depth)

    def along(field: Array, ratio: Array) -> Array:
        def form(first: np.ndarray, second: np.ndarray) -> Array:
            return jnp.einsum("kij,lij->kl", field, first @ field @ second.T)

        stretch = [
            ratio * form(s[1], plain[0]) - form(s[0], plain[1]) / ratio for s in (plain, tilted)
        ]
        shear = [2 * ratio * form(plain[2], t[2].T) for t in (tilted, plain)]
        terms = jnp.stack([stretch[0], stretch[1] - shear[0], -shear[1]])
        return (terms + terms.mT) / 2

    def one(tile: tuple[Array, Array]) -> Array:
        field = _coefficients(space, *tile)
        return jax.vmap(along)(jnp.stack([field.mT, field]), jnp.stack([1 / tile[1], tile[1]]))

    each = jax.lax.map(one, (parts.reshape(-1, *parts.shape[2:]), ratios.ravel()))
    return jnp.moveaxis(each.reshape(columns, rows, *each.shape[1:]), (0, 1), (2, 3))


def change(
    space: TileBasis, widths: tuple[Array, Array], bends: list[Bend], moduli: Array, *field: Array
) -> Array:
    """A zero tensor with the derivative of the lines that bend. `field` goes to `_forces`."""

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        needed, weights, *field = jax.lax.stop_gradient(primals[1:])
        shape = (2, 3, *weights.shape[1:], 2, 2)
        forces = partial(_forces, space)
        rates = jax.lax.cond(anywhere(needed), forces, lambda *_: jnp.zeros(shape), *field)
        rates = jnp.where(weights[:, None, ..., None, None] > 0, rates, 0.0)
        return jnp.zeros((2, 2)), jnp.tensordot(tangents[0] * weights[:, None], rates, 4)

    sides = jnp.stack(jnp.meshgrid(*widths, indexing="ij"))
    weights = jnp.where((sides > 0).all(0), moduli / jnp.where(sides > 0, sides, 1.0), 0.0)
    motions = jnp.stack([bends[0].motion.mT, bends[1].motion])
    needed = bends[0].settled.any() | bends[1].settled.any()
    return with_rule(lambda *_: jnp.zeros((2, 2)), rule)(motions, needed, weights, *field)
