"""The phase of each triangle."""

from collections import Counter

import numpy as np

from jaxbounds.geometry.outlines import Structure, loop_areas
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.graphs import component_labels
from jaxbounds.mesh.segments import Segments
from jaxbounds.mesh.torus import MeshError, length


def _cover(
    segments: Segments, structure: Structure, sense: np.ndarray, point: np.ndarray
) -> Counter:
    """For each phase, how many of its outlines and their images hold a point."""
    curves, torus = segments.curves, segments.torus
    starts = np.searchsorted(structure.loop, np.arange(len(sense) + 1))
    anchor = curves.center[starts[:-1]]
    way = length(curves.center - anchor[structure.loop]) + np.linalg.norm(curves.axes, axis=(1, 2))
    loops, _, shifts = torus.near(anchor, np.maximum.reduceat(way, starts[:-1]), point[None])
    counts = Counter[int]()
    for loop, image in zip(loops, point + shifts @ torus.basis.T, strict=True):
        if sense[loop]:
            outline = slice(starts[loop], starts[loop + 1])
            start, axes = curves.center[outline] - image, curves.axes[outline]
            if curves.oval[outline.start]:
                inside = length(np.linalg.solve(axes[0], start[0])) < 1
            else:
                end = start + axes[:, :, 0]
                inside = abs(np.arctan2(cross(start, end), (start * end).sum(1)).sum()) > np.pi
            counts[int(structure.phase[outline.start])] += int(inside)
    return counts


def painted(
    mesh: Triangulation, segments: Segments, chords: np.ndarray, structure: Structure
) -> np.ndarray:
    """The phase to the left of each half-edge.

    Only the roomiest triangle is tested against the shapes. From there each outline that is
    crossed counts, so that a strip of any width gets its true phase. `chords` holds the half-edge
    that runs along each segment, in its direction.
    """
    triangles, vectors = mesh.triangles(), mesh.vectors()
    sides, owner = vectors[triangles], np.empty(len(vectors), int)
    owner[triangles] = np.arange(len(triangles))[:, None]
    first = mesh.vertices()[np.array(mesh.origin)[triangles[:, 0]]]
    middles = first + (sides[:, 0] - sides[:, 2]) / 3
    if structure.pixels:
        inside = (np.linalg.solve(segments.torus.basis, middles.T).T + 0.5) % 1
        index = (inside * structure.pixels).astype(int).T
        return np.ravel_multi_index(tuple(index), structure.pixels, mode="clip")[owner]

    free = np.flatnonzero(np.array(mesh.segment) == FREE)
    region = component_labels(len(triangles), owner[free], owner[free ^ 1])[owner]
    bulge = np.zeros(len(vectors))
    bulge[chords] = bulge[chords ^ 1] = segments.size * segments.turn / 6
    room = cross(sides[:, 0], sides[:, 1])[:, None] / (3 * length(sides)) - bulge[triangles]
    best = room.min(1).argmax()
    if room[best].min() <= 0:
        raise MeshError("no triangle lies clear of its outlines")
    sense = np.sign(loop_areas(segments.curves, structure)).astype(int)

    steps: dict[int, dict[int, Counter]] = {}
    inward = sense[structure.loop[segments.curve]].tolist()
    phases = structure.phase[segments.curve].tolist()
    for h, phase, sign in zip(chords.tolist(), phases, inward, strict=True):
        for side, change in ((h, -sign), (h ^ 1, sign)):
            steps.setdefault(int(region[side]), {}).setdefault(side, Counter())[phase] += change
    start = int(region[triangles[best, 0]])
    covers, queue = {start: _cover(segments, structure, sense, middles[best])}, [start]
    for here in queue:
        for side, change in steps.get(here, {}).items():
            if (there := int(region[side ^ 1])) not in covers:
                covers[there] = covers[here] + change
                queue.append(there)
    return np.array([max(+covers[k], default=0) for k in range(len(covers))])[region]
