"""Where outlines touch or coincide, and what a derivative can do there.

The mesh has one vertex for all the curves at such a contact. If a change of the cell parts them,
the vertex stays on one, and the segments of the others are off by a linear function that is the
*miss* at that end.

At a tangency of two curves the cell's derivative still exists, and is an integral of their motion
against a smooth function. An arc cannot move its end, but it can bend by a polynomial that has the
same first moments as that linear function, which gives the same integral. At any other contact the
cell has a kink, or a derivative without limit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxbounds.mesh.crossings import NodeKind
from jaxbounds.mesh.maps import POWERS
from jaxbounds.mesh.model import Mesh
from jaxbounds.numerics.quadrature import gauss

# More moments would follow the integrand better, but the quadrature would not follow the bend.
_MOMENTS = 4


def _end_bends() -> np.ndarray:
    x, weights = gauss(12)
    x, powers = 2 * x - 1, POWERS[:_MOMENTS, None]
    tests = x ** np.arange(_MOMENTS)[:, None] * weights
    bends, hats = x**powers - x ** (powers % 2), np.stack([1 - x, 1 + x]) / 2
    fitted = np.linalg.solve(tests @ bends.T, tests @ hats.T).T
    return np.pad(fitted, ((0, 0), (0, len(POWERS) - _MOMENTS)))


# The bend that stands for a unit miss at the start of an arc, and at its end, [end, power].
END_BENDS = _end_bends()


class Contacts(NamedTuple):
    """The nodes that share a point with another.

    Attributes:
        led: All the nodes that are not the leader of their point.
        tangent: Whether each of those is at a tangency through which a derivative passes.
        anchor: For each point, the node that it moves with in a derivative. At such a tangency
            that is on the straight curve, if there is one, since only arcs can bend.
        ends: For the start and the end of each arc, [end, arc], its node; or the anchor there if
            that is no such tangency.
    """

    led: np.ndarray
    tangent: np.ndarray
    anchor: np.ndarray
    ends: np.ndarray


def _tangencies(mesh: Mesh) -> np.ndarray:
    """A mask of the points at which two curves touch, and parting them has a finite derivative.

    It has none where holes or rigid phases would join or separate, which takes two such sectors.
    """
    segments, count = mesh.segments, len(mesh.segments.place)
    plain = segments.nodes.kind[segments.leader] == NodeKind.TOUCH
    plain[segments.ends[:, np.bincount(segments.duplicates[0])[segments.duplicates[0]] > 1]] = False
    holes, rigid, sectors = np.zeros((3, len(mesh.vertices)), int)
    for group in mesh.groups:
        element, side = np.nonzero(mesh.segment[group.sides] >= 0)
        mu, start = mesh.source.mu[group.phase[element]], group.corners[element, side]
        for total, values in ((holes, mu == 0), (rigid, mu == np.inf), (sectors, 1)):
            np.add.at(total, start, values)
    finite = (holes + rigid <= 1) | (holes == sectors) | (rigid == sectors)
    return plain & (finite & (sectors == 4))[:count]


@lru_cache(maxsize=4)
def contacts_of(mesh: Mesh) -> Contacts:
    """The nodes of a mesh at which outlines touch or coincide."""
    segments, smooth = mesh.segments, _tangencies(mesh)
    led = np.setdiff1d(np.arange(len(segments.point)), segments.leader)
    tangent, anchor = smooth[segments.point[led]], segments.leader.copy()
    straight = led[tangent & ~segments.curves.curved[segments.nodes.curve[led]]]
    anchor[segments.point[straight]] = straight
    ends = np.stack([segments.first, segments.last])[:, mesh.arcs]
    ends = np.where(smooth[segments.point[ends]], ends, anchor[segments.point[ends]])
    return Contacts(led, tangent, anchor, ends)
