"""Cells that are a grid of uniform tiles: axis-aligned rectangles, and pixels."""

from __future__ import annotations

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxbounds.checks import Array, namespace
from jaxbounds.geometry import cuts
from jaxbounds.geometry.layout import Layout, Strata, strips

# A contrast that single precision can still iterate on.
MILD = 1e3


class Grid(Layout):
    """Tiles that cover one cell, or the quarter `[0, 1/2]²` of a mirrored one.

    Attributes:
        origin: Where the first tile starts.
        widths: The tiles' sizes along each axis. Some may be zero.
        phases: The phase of each tile, or None for pixels, which are a phase each.
        blur: For each axis, how far a width may be from the true one, unless mirrored.
        mild: For pixels, whether the contrast is within `MILD`, pores and rigid pixels apart.
            None if that is not known.
    """

    origin: Float[Array, " 2"]
    widths: tuple[Float[Array, " i"], Float[Array, " j"]]
    phases: Int[Array, "i j"] | None
    blur: Float[Array, " 2"] | None = None
    mild: bool | None = eqx.field(default=None, static=True)

    def strata(self, axis: int = 0) -> Strata:
        widths = self.widths[axis]
        if self.phases is None:
            starts: Array = np.arange(len(widths)) / len(widths)
        else:
            starts = jnp.concatenate([jnp.zeros(1), jnp.cumsum(widths[:-1])])
        if self.symmetry.mirrored:
            return Strata(starts, widths, cuts.half_blur(widths))
        blur = 0.0 if self.blur is None else self.blur[axis]
        return Strata(self.origin[axis] + starts, widths, jnp.full(len(widths), blur))

    def paint(self, values: Array) -> Float[Array, "i j"]:
        """The value on each tile."""
        return values if self.phases is None else jnp.asarray(values)[self.phases]

    def mean(self, values: Array) -> Array:
        total = jnp.sum(self.widths[0][:, None] * self.paint(values) * self.widths[1])
        return 4 * total if self.symmetry.mirrored else total

    def magnitude(self, values: Array) -> Array:
        return self.mean(values)

    def occupies(self, phases: Array) -> Array:
        return self.mean(phases) > 0

    def transform(self, axis: int, frequencies: np.ndarray) -> Array:
        """Fourier coefficients of the strips along an axis, [strip, frequency].

        Each strip is widened by its blur. Where two then overlap their moduli add up, which only
        raises an upper bound.
        """
        starts, widths, blur = self.strata(axis)
        widened = widths + jnp.where(widths > 0, blur, 0.0)
        return strips(frequencies, starts + widths / 2, widened, self.symmetry.mirrored)

    def spectrum(self, values: Array, first: np.ndarray, second: np.ndarray) -> Array:
        return self.transform(0, first).T @ (self.paint(values) @ self.transform(1, second))

    @property
    def layers(self) -> int:
        return len(self.widths[0])

    @property
    def pieces(self) -> int:
        return len(self.widths[1])

    @property
    def tied(self) -> Array:
        return (self.widths[0] == 0).any() | (self.widths[1] == 0).any()

    def columns(self, values: Array, count: int) -> Array:
        """Fourier coefficients 0 to `count` in ξ2 of each column of tiles."""
        return self.paint(values) @ self.transform(1, np.arange(count + 1))

    def sections(self, values: Array, layer: Array, at: Array, count: int) -> Array:
        column = jnp.asarray(self.paint(values))[layer]
        section = column @ self.transform(1, np.arange(count + 1))
        return jnp.broadcast_to(section, (len(at), count + 1))


def _cut_period(
    centers: Array, sizes: Array, sliver: Array, lean: int
) -> tuple[Array, Array, Array, Array]:
    """Cut one period at the rectangles' edges: the origin, widths, who covers each, and blur."""
    xp, count = namespace(centers, sizes, sliver), len(sizes)
    beyond = sizes > 1 + sliver
    low = centers - sizes / 2
    edges = cuts.merge(xp.concatenate([low, low + xp.where(beyond, 1.0, sizes)]), sliver)
    # Where edges coincide, each rectangle is shrunk a little, and a later one more; or grown.
    # One of no size can only grow, and one that fills the period can only shrink.
    step = lean * np.arange(1.0, count + 1)
    closed = edges.place[:count] == edges.place[count:]
    far = xp.where(closed, step + xp.where(sizes < 0.5, 0.5, -0.5), -step)
    rank, starts, widths = cuts.ranked(edges.place, xp.concatenate([step, far]))
    turns = rank + 2 * count * edges.period
    passed = (np.arange(2 * count) - rank[:count, None]) % (2 * count)
    covers = (passed < (turns[count:] - turns[:count])[:, None]) | beyond[:, None]
    kept = widths > 0 if xp is np else slice(None)
    return starts[0], widths[kept], covers[:, kept], edges.blur


def _cut_half(sizes: Array) -> tuple[float, Array, Array, float]:
    widths, covered = cuts.cut_half(sizes)
    return 0.0, widths, np.arange(len(widths)) < covered[:, None], 0.0


def tile(
    centers: Array, sizes: Array, mirrored: bool, sliver: Array, lean: int
) -> tuple[Array, tuple[Array, Array], Array, Array]:
    """Paint rectangles in order, with all their periodic images: the fields of a `Grid`.

    `lean` is 1 or -1, for the two opposite orders of edges that coincide.
    """
    (x, first, along, blur_x), (y, second, across, blur_y) = (
        _cut_half(sizes[:, axis])
        if mirrored
        else _cut_period(centers[:, axis], sizes[:, axis], sliver, lean)
        for axis in (0, 1)
    )
    xp = namespace(along, across)
    phases = xp.zeros((len(first), len(second)), int)
    for index in range(len(sizes)):
        if xp is np:
            phases[np.ix_(along[index], across[index])] = index + 1
        else:
            phases = xp.where(along[index][:, None] & across[index], index + 1, phases)
    pair = namespace(x, y, blur_x, blur_y).asarray
    return pair([x, y]), (first, second), phases, pair([blur_x, blur_y])
