"""The DOFs of a picture, and how each pixel's coefficients follow from them."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxbounds.fem import dof_map
from jaxbounds.fem.dof_map import HalfEdges
from jaxbounds.methods.pixels import patch
from jaxbounds.methods.pixels.patch import CORNERS, Recipe
from jaxbounds.physics.laws import TURN, MatrixLaw


def half_edges(labels: np.ndarray, modes: tuple[int, int]) -> tuple[HalfEdges, np.ndarray]:
    """The grid's half-edges, and each pixel's four, counterclockwise from its first corner."""
    pixels, places = np.arange(labels.size).reshape(labels.shape), np.array([(0, 0), *CORNERS])
    corners = np.stack([np.roll(pixels, -place, (0, 1)).ravel() for place in places], axis=1)
    sides = 2 * (corners[:, [0, 1, 3, 0]] + labels.size * np.array([0, 1, 0, 1])) + [0, 0, 1, 1]
    a, b, c, d = (np.roll(labels, place, (0, 1)).ravel() for place in places)
    bent = ~(((a == b) & (c == d)) | ((a == d) & (b == c)))
    counts = np.where(bent[corners] | bent[np.roll(corners, -1, 1)], *modes)
    shifts = (np.indices(labels.shape).reshape(2, -1).T[:, None] + places) // labels.shape
    known = corners, np.roll(sides, -1, 1), shifts, labels.reshape(-1, 1).repeat(4, 1), counts
    order = np.argsort(sides.ravel())
    return HalfEdges(*(x.reshape(-1, *x.shape[2:])[order] for x in known)), sides


def dof_matrix_of(
    recipe: Recipe, edges: HalfEdges, sides: np.ndarray, mu: np.ndarray, law: MatrixLaw, dual: bool
) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from the DOFs and then the loads to all pixels' coefficients; the percolation."""
    assert law.labels is not None
    count, loads, shape = law.components, len(law.loads), law.labels.shape
    dofs = dof_map.number_dofs(edges, mu, None, dual and count == 2)
    full, parts = dof_map.component_dofs(dofs, law.loads, dual), []
    width = count * recipe.boundary + law.axial
    first = width * np.arange(len(sides))[:, None]

    def add(rows: np.ndarray, columns: Any, values: Any) -> None:
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        kept = (columns >= 0) & (values != 0)
        parts.append((rows[kept], columns[kept], values[kept]))

    points = np.indices(shape).reshape(2, -1).T / shape
    arms = points[edges.start] + dof_map.pivot_offsets(dofs, edges, points)
    arms = (dof_map.percolation_axis(dofs.percolation) + 0 * arms if dual else arms) @ TURN.T
    # In the order of `patch.EDGES`.
    along, rank = sides[:, [0, 2, 3, 1]].repeat(recipe.modes, 1), np.tile(range(recipe.modes), 4)
    there = (dofs.mode[along] >= 0) & (rank < edges.modes[along])
    for k, scale in enumerate(patch.scales(shape, count)):
        rows = first + k * recipe.boundary + np.arange(3)
        steps = dofs.offset @ full.loads[:, k].T + full.forced.T * arms[:, k, None]
        steps = steps[sides[:, 1:]] - steps[sides[:, :1]]
        add(rows[..., None], full.size + np.arange(loads), scale * steps)
        for corner, sign in ((sides[:, 1:], scale), (sides[:, :1], -scale)):
            add(rows, full.corner[k, corner], sign)
            add(rows, full.tied[corner], sign * arms[corner, k])
        modes = np.where(there, count * (dofs.mode[along] + rank) + k, -1)
        add(rows[:, :1] + 3 + np.arange(len(rank)), modes, 1.0)
    add(first + width - 1, full.size + loads - 1, 1.0 * law.axial)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    size = width * len(sides), full.size + loads
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((values, places), size), dofs.percolation
