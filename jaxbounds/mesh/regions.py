"""The phase of each triangle."""

from collections import Counter

import numpy as np

from jaxbounds.geometry.outlines import Structure, loop_areas
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh.delaunay import FREE, Triangulation
from jaxbounds.mesh.graphs import component_labels
from jaxbounds.mesh.segments import Segments
from jaxbounds.mesh.torus import MeshError, length


def _cover(segments: Segments, sense: np.ndarray, point: np.ndarray) -> Counter:
    """For each phase, how often the chords of its outlines and their images wind round a point."""
    structure, counts = segments.curves.structure, Counter[int]()
    if not len(segments.curve):
        return counts
    loop, ends = structure.loop[segments.curve], segments.at_ends[0]
    starts = np.flatnonzero(np.diff(loop, prepend=-1, append=-1))
    anchor = ends[0, np.searchsorted(loop, loop)]
    radii = np.maximum.reduceat(length(ends[0] - anchor), starts[:-1])
    near, _, shifts = segments.torus.near(anchor[starts[:-1]], radii, point[None])
    for k, image in zip(near, point + shifts @ segments.torus.basis.T, strict=True):
        start, end = ends[:, starts[k] : starts[k + 1]] - image
        turns = np.arctan2(cross(start, end), (start * end).sum(1)).sum() / (2 * np.pi)
        phase = structure.phase[segments.curve[starts[k]]]
        counts[int(phase)] += round(turns) * int(sense[loop[starts[k]]])
    return counts


def painted(
    mesh: Triangulation, segments: Segments, chords: np.ndarray, structure: Structure
) -> np.ndarray:
    """The phase to the left of each half-edge.

    Bending the chords into arcs moves no triangle across an outline, so the chords decide. Only the
    roomiest triangle is tested against them. From there each one that is crossed counts, so that a
    strip of any width gets its true phase. `chords` holds the half-edge along each segment.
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
    best = (cross(sides[:, 0], sides[:, 1]) / length(sides).max(1)).argmax()
    sense = np.sign(loop_areas(segments.curves, structure)).astype(int)

    steps: dict[int, dict[int, Counter]] = {}
    inward = sense[structure.loop[segments.curve]].tolist()
    phases = structure.phase[segments.curve].tolist()
    for h, phase, sign in zip(chords.tolist(), phases, inward, strict=True):
        for side, change in ((h, -sign), (h ^ 1, sign)):
            steps.setdefault(int(region[side]), {}).setdefault(side, Counter())[phase] += change
    start = int(region[triangles[best, 0]])
    covers, queue = {start: _cover(segments, sense, middles[best])}, [start]
    for here in queue:
        for side, change in steps.get(here, {}).items():
            if (there := int(region[side ^ 1])) not in covers:
                covers[there] = covers[here].copy()
                covers[there].update(change)
                queue.append(there)
    if any(-cover for cover in covers.values()):
        raise MeshError("an outline crosses itself")
    return np.array([max(+covers[k], default=0) for k in range(len(covers))])[region]
