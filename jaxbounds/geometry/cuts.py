"""Cut one period along an axis at given points, some of which may coincide.

Points that differ only by rounding are moved together, and then put in an order of their own. The
strips between them have no width, but they have true materials and a true derivative, as they
would if the points parted in that order.
"""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient

# Edges closer than this, in a cell near the origin, are taken as one.
SLIVER = 4 * EPS


class Merged(NamedTuple):
    """Points on a circle of length 1, with those that differ by rounding made equal.

    Attributes:
        place: Each point within the period, from 0 to 1.
        period: The whole periods to add to it.
        blur: How far the distance between two places may be from the true one.
    """

    place: Array
    period: Array
    blur: Array


def merge(points: Array, sliver: Array) -> Merged:
    """Move each chain of points that are within `sliver` of the next onto its first."""
    xp, fixed = namespace(points, sliver), stop_gradient(points)
    period = xp.floor(fixed)
    # On multiples of eps, differences and their sums are exact.
    place = xp.round((fixed - period) / EPS) * EPS
    rising, index = xp.sort(place), np.arange(len(points))
    opens = rising - xp.roll(rising, 1) + (index == 0) > sliver
    firsts = xp.sort(xp.where(opens, rising, np.inf))
    chain = xp.searchsorted(firsts, place, side="right") - 1
    wraps = chain < 0
    first = firsts[xp.where(wraps, opens.sum() - 1, chain)]
    moved = abs(first - wraps - place).max()
    return Merged(first + (points - fixed), (period - wraps).astype(int), sliver + 2 * moved)


def ranked(place: Array, *keys: Array) -> tuple[Array, Array, Array]:
    """Each point's rank, then the start and the width of the strip that follows each rank.

    Equal points are ordered by the keys, of which the first counts most.
    """
    xp = namespace(place, keys)
    order = xp.lexsort([*stop_gradient(keys)[::-1], stop_gradient(place)])
    starts = xp.asarray(place)[order]
    return xp.argsort(order), starts, xp.concatenate([starts[1:], starts[:1] + 1]) - starts


def cut_half(sizes: Array) -> tuple[Array, Array]:
    """Cut [0, 1/2] at the edges of centered intervals: the widths, and how many each covers.

    Of two equal intervals the later counts as the smaller.
    """
    xp, index = namespace(sizes), np.arange(len(sizes))
    points, rank = xp.where(sizes > 1, 1.0, sizes) / 2, index
    if len(sizes) > 1:
        ties = (points == points[:, None]) & (index > index[:, None])
        rank = ((points < points[:, None]) | ties).sum(1)
        points = xp.where(rank == index[:, None], points, 0.0).sum(1)
    rest = xp.concatenate([points[1:], xp.full(1, 0.5)]) - points
    rest = rest - xp.where(stop_gradient(rest) <= SLIVER, stop_gradient(rest), 0.0)
    return xp.concatenate([points[:1], rest]), rank + 1


def half_blur(widths: Array) -> Array:
    """How far each width of `cut_half` may be from the true one."""
    xp = namespace(widths)
    # A product with ones, since XLA's running sum is slow on a few entries.
    ends = xp.sum(stop_gradient(widths) * np.tri(len(widths)), axis=1)
    return SLIVER * ends


def stretch(widths: Array, blur: Array) -> Array:
    """The part of a strip's energy that covers the rounding of its width.

    Stretching a strip by some factor changes the energy of a field by no more than that factor.
    """
    xp, widths = namespace(widths, blur), stop_gradient(widths)
    return blur / xp.where(widths > 0, xp.maximum(widths - blur, widths / 8), np.inf)


def all_but_widest(widths: Array) -> tuple[Array, Array]:
    """Rises across the strips that sum to zero, [strip, unknown]; and a 1 at the widest strip.

    Each other strip's rise is an unknown of its own. As the difference of the values on two
    lines, a thin strip's rise would be lost to rounding.
    """
    index, place = np.arange(len(widths)), widths.argmax()
    widest = 1.0 * (index == place)
    rises = np.eye(len(widths)) - widest[:, None]
    return namespace(widths).where(index[:-1] < place, rises[:, :-1], rises[:, 1:]), widest
