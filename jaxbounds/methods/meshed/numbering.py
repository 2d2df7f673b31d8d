"""Number the unknowns of a mesh, for one side.

The unknown is the whole field, which steps by the load from one image of a vertex to the next.
A hole has no unknowns, and parts that meet only at a point between holes share none. A rigid
body has one. So neither is approximated by a modulus. Where a half turn maps the mesh onto itself
the field is odd, and one element of each pair stands for both.
"""

from typing import NamedTuple

import numpy as np

from jaxbounds.mesh.graphs import groups, heights
from jaxbounds.mesh.turn import HalfTurn


class Side(NamedTuple):
    """One side's numbering, by half-edge: of the corner at its start, and of its first mode.

    The value at a corner is `sign` times its unknown, plus the load along `offset`.
    """

    corner: np.ndarray
    sign: np.ndarray
    offset: np.ndarray
    mode: np.ndarray
    size: int
    winding: np.ndarray


class HalfEdges(NamedTuple):
    """What is known of each half-edge. Those inside a quadrilateral have the phase -1."""

    start: np.ndarray
    after: np.ndarray
    shift: np.ndarray
    phase: np.ndarray
    modes: np.ndarray


def numbered(edges: HalfEdges, mu: np.ndarray, turn: HalfTurn | None) -> Side:
    """The numbering for phases of these moduli."""
    every = np.arange(len(edges.start))
    modulus = np.where(edges.phase >= 0, mu[edges.phase], 0.0)
    solid, rigid = modulus > 0, modulus == np.inf
    joined, stiff = every[solid & solid[every ^ 1]], every[rigid]
    first_stiff = np.zeros(len(every), int)
    first_stiff[edges.start[stiff]] = stiff
    # Rigid bodies that touch are one, whatever lies between them.
    links = [(joined, edges.after[joined ^ 1]), (stiff, first_stiff[edges.start[stiff]])]
    node = groups(len(every), *np.concatenate(links, axis=1))

    ends, rises = (
        node[[stiff, edges.after[stiff]]],
        edges.shift[stiff] - edges.shift[edges.after[stiff]],
    )
    root, height = heights(len(every), ends[0], ends[1], rises)
    loops = np.unique(height[ends[0]] + rises - height[ends[1]], axis=0)
    body, offset, sign = root[node], 1.0 * height[node], np.ones(len(every))
    active = every[solid & ~rigid]
    part = groups(len(every), body[active], body[edges.after[active]])
    free = np.zeros(len(every), bool)
    free[body[active]] = True
    sizes = edges.modes[::2] * (solid.reshape(-1, 2).any(1) & ~rigid.reshape(-1, 2).any(1))
    floating, leader = active, every[::2] // 2
    if turn is not None:
        # The values of a body and of its image add up to minus the load along `across`.
        image, across = body[turn.edge], np.zeros_like(offset)
        across[body] = offset + offset[turn.edge] + turn.shift[edges.start]
        offset -= across[body] * (np.sign(body - image) + 1)[:, None] / 2
        floating = active[part[body[active]] < part[image[active]]]
        free[body[body >= image]] = False
        sign, lead = np.where(body > image, -1.0, 1.0), np.minimum(body, image)
        leader = np.minimum(leader, turn.edge[::2] // 2)
        sizes = np.where(turn.edge[::2] == every[::2] + 1, sizes // 2, sizes)
        sizes = sizes * (leader == every[::2] // 2)
    else:
        lead = body

    # Each part that floats has one value fixed, where it is stiffest.
    ranked = floating[np.argsort(-modulus[floating], kind="stable")]
    free[lead[ranked[np.unique(part[body[ranked]], return_index=True)[1]]]] = False
    number = np.where(free, np.cumsum(free) - 1, -1)
    mode = np.where(sizes > 0, free.sum() + np.cumsum(sizes) - sizes, -1)[leader].repeat(2)
    count = int(free.sum() + sizes.sum())
    return Side(number[lead], sign, edges.shift + offset, mode, count, 1.0 * loops.T @ loops)
