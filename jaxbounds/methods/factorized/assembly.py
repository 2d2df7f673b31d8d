"""The unknowns of a picture, and how each pixel's coefficients follow from them."""

import numpy as np
from scipy import sparse

from jaxbounds.checks import Array
from jaxbounds.fem.dof_map import HalfEdges, numbered, pivoted, way_of, with_components
from jaxbounds.methods.pixels import patch
from jaxbounds.methods.pixels.patch import CORNERS, Recipe
from jaxbounds.physics.laws import TURN, MatrixLaw


def half_edges(labels: np.ndarray, modes: tuple[int, int]) -> tuple[HalfEdges, np.ndarray]:
    """Those of the grid, and each pixel's four, counterclockwise from its first corner."""
    own, places = np.arange(labels.size).reshape(labels.shape), np.array([(0, 0), *CORNERS])
    corners = np.stack([np.roll(own, -place, (0, 1)).ravel() for place in places], axis=1)
    sides = 2 * (corners[:, [0, 1, 3, 0]] + labels.size * np.array([0, 1, 0, 1])) + [0, 0, 1, 1]
    a, b, c, d = (np.roll(labels, place, (0, 1)).ravel() for place in places)
    bent = ~(((a == b) & (c == d)) | ((a == d) & (b == c)))
    counts = np.where(bent[corners] | bent[np.roll(corners, -1, 1)], *modes)
    shifts = (np.indices(labels.shape).reshape(2, -1).T[:, None] + places) // labels.shape
    known = corners, np.roll(sides, -1, 1), shifts, labels.reshape(-1, 1).repeat(4, 1), counts
    order = np.argsort(sides.ravel())
    return HalfEdges(*(x.reshape(-1, *x.shape[2:])[order] for x in known)), sides


def rims_of(
    recipe: Recipe,
    edges: HalfEdges,
    sides: np.ndarray,
    mu: np.ndarray,
    laws: MatrixLaw,
    dual: bool,
) -> tuple[sparse.csr_array, np.ndarray]:
    """From the unknowns and then the loads to all pixels' coefficients; and the winding."""
    assert laws.labels is not None
    count, loads, shape = laws.components, len(laws.loads), laws.labels.shape
    side = numbered(edges, mu, None, dual and count == 2)
    every, width = with_components(side, laws.loads, dual), count * recipe.rim + laws.axial
    first, parts = width * np.arange(len(sides))[:, None], []

    def add(rows: Array, columns: Array, values: Array) -> None:
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        kept = (columns >= 0) & (values != 0)
        parts.append((rows[kept], columns[kept], values[kept]))

    points = np.indices(shape).reshape(2, -1).T / shape
    arms = points[edges.start] + pivoted(side, edges, points)
    arms = (way_of(side.winding) + 0 * arms if dual else arms) @ TURN.T
    # In the order of `patch.EDGES`.
    along, rank = sides[:, [0, 2, 3, 1]].repeat(recipe.modes, 1), np.tile(range(recipe.modes), 4)
    there = (side.mode[along] >= 0) & (rank < edges.modes[along])
    for k, scale in enumerate(patch.scales(shape, count)):
        rows = first + k * recipe.rim + np.arange(3)
        steps = side.offset @ every.loads[:, k].T + every.forced.T * arms[:, k, None]
        steps = steps[sides[:, 1:]] - steps[sides[:, :1]]
        add(rows[..., None], every.size + np.arange(loads), scale * steps)
        for corner, sign in ((sides[:, 1:], scale), (sides[:, :1], -scale)):
            add(rows, every.corner[k, corner], sign)
            add(rows, every.tied[corner], sign * arms[corner, k])
        modes = np.where(there, count * (side.mode[along] + rank) + k, -1)
        add(rows[:, :1] + 3 + np.arange(len(rank)), modes, 1.0)
    add(first + width - 1, every.size + loads - 1, 1.0 * laws.axial)
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    size = width * len(sides), every.size + loads
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((values, places), size), side.winding
