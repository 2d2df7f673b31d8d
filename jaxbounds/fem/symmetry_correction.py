"""Make a dual field exactly symmetric, where holes leave no other way to a lower bound.

The field ψ is found with a penalty on its curl s, which leaves a little. Then there is a field w
with that same curl, which vanishes on the holes and whose gradient is known to be small, and
ψ - w is admissible. It is made in two steps.

1. The curl of each connected solid sums to zero, so each element's part of it can be sent along a
   spanning tree. The edges of the tree carry it, each by one bubble.
2. What is left has no mean on any element. By the inequality of Babuška and Aziz it is the curl of
   a field that vanishes on that element's boundary, and whose gradient is at most C times as large.
"""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.mesh.graphs import Forest, spanning_forest
from jaxbounds.numerics import small

# C is at most the diameter of a ball round the element, over the radius of a concentric one from
# which all of it is seen. These are for a right triangle with equal legs, and for a square.
KORN = {3: 5.23, 4: 2.83}
# The norm of the gradient of an edge's bubble there, over its mean along the edge.
BUBBLE = 2.45
CURL = np.array([0.0, -1.0, 1.0, 0.0, 0.0])


def curl_penalty(roots: Array, penalty: float) -> Array:
    """What to add to a root for `penalty` times the softest of the dual's `roots` on the curl."""
    size = stop_gradient((roots[..., :4] ** 2).sum((-1, -2)).max() / 3 * penalty) ** 0.5
    return size[..., None, None] * np.outer(np.arange(4) == 3, CURL[: roots.shape[-1]])


class Curls(NamedTuple):
    """The curl s on each element, and the element's constants. All are 0 where it is no solid.

    Attributes:
        square: The integral of s², [element, load, load].
        total: The integral of s, [element, load].
        rounding: How far `total` may be off.
        korn: The constant C of Babuška and Aziz.
        bubbles: For each of four sides, the norm of the gradient of a field with unit curl.
        softness: A limit on the element's law, without the penalty.
    """

    square: Array
    total: Array
    rounding: Array
    korn: Array
    bubbles: Array
    softness: Array


class CurlRoutes(NamedTuple):
    """Spanning trees of the solids; and for each element's side, the subtree it cuts off, or -1."""

    trees: Forest
    cut: np.ndarray

    @classmethod
    def of(cls, sides: np.ndarray, solid: np.ndarray, lengths: np.ndarray) -> "CurlRoutes":
        """The routes for each element's half-edges or -1, its solid mark, and edges' lengths."""
        owner = np.full(2 * len(lengths) + 2, -1)
        owner[sides[solid]] = np.flatnonzero(solid)[:, None]
        pairs = owner[:-2].reshape(-1, 2)
        edges = np.flatnonzero((pairs >= 0).all(1) & (pairs[:, 0] != pairs[:, 1]))
        trees = spanning_forest(len(sides), pairs[edges, 0], pairs[edges, 1], 1 / lengths[edges])
        child, below = np.flatnonzero(trees.link >= 0), np.full(len(lengths) + 1, -1)
        below[edges[trees.link[child]]] = child
        return cls(trees, below[sides // 2])


def axial_misfit(plain: Array, roots: Array, area: Array | float, softness: Array) -> Array:
    """The `misfit` for `correction_energy`, where there is an axial load.

    That load's own energy grows with the bulk modulus, but it meets w only through its strain.
    `plain` is each element's energy without it, and `roots` are those of its law.
    """
    xp, count = namespace(plain, roots), plain.shape[-1]
    strain = ((roots[:, :3, :4] * roots[:, :3, 4:]).sum(1) ** 2).sum(1)
    axial = strain * area / xp.where(softness > 0, softness, np.inf)
    return 2 * (plain + axial[:, None, None] * np.diag(np.arange(count) == count - 1))


def young_bound(first: Array, second: Array, energy: Array) -> Array:
    """A form that is at least `2 |a| |b|` for every load, from `|a|²` and `|b|²`.

    It is `δ |a|² + |b|² / δ`. Each element gets the δ that suits the loads of unit `energy`, so
    that a soft load does not pay for a stiff one. The forms are [element, load, load].
    """
    xp, unit = namespace(first, second, energy), np.eye(len(energy))
    ridge = 1e-8 * abs(xp.trace(energy)) + 1e-200
    half = small.whitened(small.factor(energy + ridge * unit)[0], unit)
    sizes = [abs((half.T @ half * x).sum((1, 2))) + 1e-60 for x in (first, second)]
    delta = xp.sqrt(sizes[1] / sizes[0])[:, None, None]
    return delta * first + second / delta


def correction_energy(
    misfit: Array, curls: Curls, routes: CurlRoutes, energy: Array | None = None
) -> Array:
    """For each element, what taking w off may add to its energy, [element, load, load].

    Args:
        misfit: The energy of the strain of ψ, less that of any displacement which served as the
            multiplier, [element, load, load].
        curls: The curl and the constants of each element.
        routes: The spanning trees.
        energy: The whole energy of ψ, if that is not the sum of `misfit`.
    """
    xp, count = namespace(misfit, curls), misfit.shape[-1]
    trees, used = routes.trees, (routes.cut >= 0) * curls.bubbles
    sums = xp.pad(xp.cumsum(curls.total[trees.order], axis=0), ((1, 0), (0, 0)))
    carried = (sums[trees.end] - sums[trees.start])[routes.cut] * used[..., None]
    rounding = 10 * count * curls.rounding.sum(0) ** 2 * np.eye(count)
    blur = (used**2).sum(1)[:, None, None] * rounding
    routed = (routes.cut >= 0).sum(1)[:, None, None] * (1.12 * carried.mT @ carried + blur)
    korn = curls.korn[:, None, None]
    square = 2 * curls.softness[:, None, None] * ((1 + korn) ** 2 * routed + korn**2 * curls.square)
    return square + young_bound(misfit, square, misfit.sum(0) if energy is None else energy)
