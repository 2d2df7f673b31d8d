"""Contact uncertainty: how much the result may depend on whether two outlines meet.

Outlines that are closer than a tolerance are taken to meet, and others are kept apart. Near that
distance rounding decides, and the bounds are widened so that they hold for either reading.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace, warn
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.crossings import NodeKind
from jaxbounds.mesh.model import Mesh
from jaxbounds.mesh.torus import length

# Distances from the first to the second of these parts of the tolerance are uncertain.
_NEAR, _FAR = 0.5, 4.0
# A shorter strip is a point.
_LONG = 1e-4


def _has_strip(mesh: Mesh, sizes: np.ndarray) -> bool:
    segments = mesh.segments
    original, sign, _ = segments.duplicates
    ends = np.where(sign[:, None] > 0, segments.at_ends[0], segments.at_ends[0][::-1])
    apart = ends[0] - ends[0, original]
    apart = ends - ends[:, original] - segments.torus.shift(apart) @ segments.torus.basis.T
    closed = np.abs(cross(apart, ends[1] - ends[0])).max(0) / segments.size > _NEAR * segments.tol
    strips = [sizes[g.sides] for g in mesh.groups if g.family == "quadrilateral"]
    kept = [(s[:, 1::2].max(1) < _FAR * segments.tol) & (s.max(1) > _LONG) for s in strips]
    return bool((closed & (segments.size > _LONG)).any() or any(map(np.any, kept)))


def _has_tip(mesh: Mesh, sizes: np.ndarray) -> bool:
    """Whether a polygon's corner is at such a distance from another outline."""
    segments, nodes = mesh.segments, mesh.segments.nodes
    tip = np.zeros(len(mesh.vertices), bool)
    tip[segments.point[nodes.kind == NodeKind.VERTEX]] = True
    place, tangent = segments.curves.at(nodes.curve, nodes.tau)
    off = place - segments.place[segments.point] - segments.lift @ segments.torus.basis.T
    # A crossing is not fixed along its own curve.
    across = abs(cross(off, tangent)) / np.maximum(length(tangent), 1e-300)
    off = np.where(nodes.kind == NodeKind.VERTEX, length(off), across)
    kept = (tip[g.corners] & (sizes[g.sides] < _FAR * segments.tol) for g in mesh.groups)
    closed = tip[segments.point] & (off > _NEAR * segments.tol)
    return bool(closed.any() or any(map(np.any, kept)))


class ContactUncertainty(NamedTuple):
    """The width of a strip, and of the gap at a tip, that may be there or not; else 0."""

    strip: float
    tip: float

    def part(self, contrast: Array | float) -> Array:
        """The fraction by which another reading may raise an energy; infinite if unknown.

        A strip adds its width times the contrast. A gap ρ holds `ρ^2λ` of the energy, and no corner
        has a smaller λ than the checkerboard of that contrast. Both are estimates, and are taken
        ten times over.
        """
        xp = namespace(contrast)
        contrast = xp.minimum(contrast, 1e30)
        total = 10 * (self.strip * contrast + self.tip ** (8 / np.pi * xp.arctan(contrast**-0.5)))
        return xp.where(total < 0.1, total, np.inf)


@lru_cache(maxsize=4)
def contact_uncertainty(mesh: Mesh) -> ContactUncertainty:
    """The contact uncertainty of the cell that a mesh was made for."""
    if mesh.source.structure.pixels or not len(mesh.segments.size):
        return ContactUncertainty(0.0, 0.0)
    sizes, width = length(mesh.vectors), _FAR * mesh.segments.tol
    return ContactUncertainty(width * _has_strip(mesh, sizes), width * _has_tip(mesh, sizes))


def warn_if_uncertain(mesh: Mesh) -> None:
    """Warn if contact uncertainty will widen the bounds, and say what to do."""
    mu = mesh.source.mu
    contrast = mu.max() / mu.min() if 0 < mu.min() < np.inf else np.inf
    if contact_uncertainty(mesh).part(contrast) > 1e-6:
        warn(
            f"two outlines are about {mesh.segments.tol:.0e} of the cell apart, where rounding "
            "decides whether they meet. The bounds hold either way, and so are wide. Make them "
            "coincide, or part them further."
        )
