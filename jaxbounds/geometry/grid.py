"""Cells that are a grid of uniform tiles: axis-aligned rectangles, and pixels."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, is_concrete, namespace
from jaxbounds.geometry.layout import Layout, strips

# Edges closer than this differ by the rounding of their coordinates, and are taken as one.
SLIVER = 4 * EPS


class Grid(Layout):
    """Tiles that cover one cell, or the quarter `[0, 1/2]²` of a mirrored one.

    Attributes:
        origin: Where the first tile starts.
        widths: The tiles' sizes along each axis. Some may be zero.
        phases: The phase of each tile, or None for pixels, which are a phase each.
    """

    origin: Array
    widths: tuple[Array, Array]
    phases: Array | None

    def lines(self, axis: int) -> Array:
        """The tiles' edges along an axis."""
        widths = self.widths[axis]
        if self.phases is None:
            return self.origin[axis] + np.arange(len(widths) + 1) / len(widths)
        return self.origin[axis] + jnp.concatenate([jnp.zeros(1), jnp.cumsum(widths)])

    def paint(self, values: Array) -> Array:
        """The value on each tile."""
        return values if self.phases is None else jnp.asarray(values)[self.phases]

    def tiles(self, values: Array) -> Array:
        """`paint`, raised to allow for the rounding of the widths.

        A width w is known to about eps of its edges' coordinates, and stretching a strip by some
        factor changes its energy by no more than that factor.
        """
        if self.phases is None:
            return values

        def stretch(w: Array) -> Array:
            error = 2 * EPS * (2 * jnp.cumsum(w) if self.symmetry.mirrored else 1.0)
            return jax.lax.stop_gradient(1 + error / jnp.where(w > 0, w, jnp.inf))

        first, second = map(stretch, self.widths)
        return self.paint(values) * first[:, None] * second

    def mean(self, values: Array) -> Array:
        total = jnp.sum(self.widths[0][:, None] * self.paint(values) * self.widths[1])
        return 4 * total if self.symmetry.mirrored else total

    def magnitude(self, values: Array) -> Array:
        return self.mean(values)

    def occupies(self, phases: Array) -> Array:
        return self.mean(phases) > 0

    def transform(self, axis: int, frequencies: np.ndarray) -> Array:
        """Fourier coefficients of the strips along an axis, [strip, frequency]."""
        middles = self.lines(axis)[:-1] + self.widths[axis] / 2
        return strips(frequencies, middles, self.widths[axis], self.symmetry.mirrored)

    def spectrum(self, values: Array, first: np.ndarray, second: np.ndarray) -> Array:
        return self.transform(0, first).T @ (self.tiles(values) @ self.transform(1, second))

    @property
    def layers(self) -> int:
        return len(self.widths[0])

    def breaks(self) -> Array:
        return self.lines(0)

    def columns(self, values: Array, count: int) -> Array:
        """Fourier coefficients 0 to `count` in ξ2 of each column of tiles."""
        return self.tiles(values) @ self.transform(1, np.arange(count + 1))

    def sections(self, values: Array, start: Array, width: Array, at: Array, count: int) -> Array:
        lines = self.lines(0)
        column = jnp.sum(lines[1:-1] - lines[0] <= (start + width / 2 - lines[0]) % 1)
        section = self.tiles(values)[column] @ self.transform(1, np.arange(count + 1))
        return jnp.broadcast_to(section, (len(at), count + 1))


def _ranked(points: Array) -> tuple[Array, Array]:
    """Sort a few points, and give each one's place. Of equal points the earlier comes first."""
    index = np.arange(len(points))
    before = (points < points[:, None]) | ((points == points[:, None]) & (index < index[:, None]))
    rank = before.sum(1)
    return namespace(points).where(rank == index[:, None], points, 0.0).sum(1), rank


def _without_slivers(widths: Array) -> Array:
    """Close the slivers, but keep the derivative of a strip that is about to open."""
    held = widths if is_concrete(widths) else jax.lax.stop_gradient(widths)
    return widths - namespace(widths).where(held <= SLIVER, held, 0.0)


def _cut_period(centers: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Cut one period at the rectangles' edges: the origin, the widths, and who covers each."""
    xp = namespace(centers, sizes)
    full = sizes >= 1 - SLIVER
    low = (centers - sizes / 2) % 1
    high = low + xp.where(full, 1.0, sizes)
    wraps = high >= 1
    points, rank = _ranked(xp.concatenate([low, high - wraps]))
    index = np.arange(len(points))
    after, until = rank[: len(low), None] <= index, index < rank[len(low) :, None]
    covers = xp.where(wraps[:, None], after | until, after & until) | full[:, None]
    widths = xp.concatenate([points[1:], points[:1] + 1]) - points
    widths = _without_slivers(widths)
    kept = widths > 0 if xp is np else slice(None)
    return points[0], widths[kept], covers[:, kept]


def _cut_half(sizes: Array) -> tuple[Array, Array, Array]:
    """The same for centered rectangles, on [0, 1/2]."""
    xp = namespace(sizes)
    halves = xp.where(sizes > 1, 1.0, sizes) / 2
    points, rank = (halves, np.zeros(1, int)) if len(sizes) == 1 else _ranked(halves[::-1])
    rest = xp.concatenate([points[1:], xp.full(1, 0.5)]) - points
    widths = xp.concatenate([points[:1], _without_slivers(rest)])
    return 0.0, widths, np.arange(len(widths)) <= rank[::-1, None]


def tile(centers: Array, sizes: Array, mirrored: bool) -> tuple[Array, tuple[Array, Array], Array]:
    """Paint rectangles in order, with all their periodic images: the fields of a `Grid`."""
    (x, first, along), (y, second, across) = (
        _cut_half(sizes[:, axis]) if mirrored else _cut_period(centers[:, axis], sizes[:, axis])
        for axis in (0, 1)
    )
    xp = namespace(along, across)
    phases = xp.zeros((len(first), len(second)), int)
    for index in range(len(sizes)):
        phases = xp.where(along[index][:, None] & across[index], index + 1, phases)
    return namespace(x, y).asarray([x, y]), (first, second), phases
