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
from jaxbounds.physics.laws import TURN, allowed_loads


class Side(NamedTuple):
    """One side's numbering, by half-edge: of the corner at its start, and of its first mode.

    The value at a corner is `sign` times its unknown, plus the load along `offset`. A corner
    on a rigid body has the number of that `body`, and else -1; `endless` marks those that wind.
    """

    corner: np.ndarray
    sign: np.ndarray
    offset: np.ndarray
    mode: np.ndarray
    size: int
    winding: np.ndarray
    body: np.ndarray
    endless: np.ndarray


class HalfEdges(NamedTuple):
    """What is known of each half-edge. Those inside a quadrilateral have the phase -1."""

    start: np.ndarray
    after: np.ndarray
    shift: np.ndarray
    phase: np.ndarray
    modes: np.ndarray


def numbered(edges: HalfEdges, mu: np.ndarray, turn: HalfTurn | None, held: bool = False) -> Side:
    """The numbering for phases of these moduli. If `held`, bodies that wind will be held still."""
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
    misses = height[ends[0]] + rises - height[ends[1]]
    loops = np.unique(misses, axis=0)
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

    endless = np.isin(body, root[ends[0][misses.any(1)]])
    if held:
        floating = floating[~np.isin(part[body[floating]], part[body[endless]])]
    # Each part that floats has one value fixed, where it is stiffest.
    ranked = floating[np.argsort(-modulus[floating], kind="stable")]
    free[lead[ranked[np.unique(part[body[ranked]], return_index=True)[1]]]] = False
    number = np.where(free, np.cumsum(free) - 1, -1)
    mode = np.where(sizes > 0, free.sum() + np.cumsum(sizes) - sizes, -1)[leader].repeat(2)
    count = int(free.sum() + sizes.sum())
    bodies = np.where(np.isin(body, root[ends[0]]), body, -1), endless
    return Side(
        number[lead], sign, edges.shift + offset, mode, count, 1.0 * loops.T @ loops, *bodies
    )


class Unknowns(NamedTuple):
    """One side's numbering for all components, by half-edge; -1 where there is no unknown.

    Attributes:
        corner: [component, half-edge].
        tied: The further unknown of the body at its start: a rigid body's turn, or how a hole that
            winds moves across itself.
        forced: What each load makes of that, [load, half-edge], where it is no unknown.
        loads: The mean gradients that are solved for, [load, component, axis].
    """

    corner: np.ndarray
    tied: np.ndarray
    forced: np.ndarray
    loads: np.ndarray
    size: int


def way_of(winding: np.ndarray) -> np.ndarray:
    """A direction in which a body winds."""
    return winding[np.argmax(np.diag(winding))] / max(np.diag(winding).max(), 1)


def pivoted(side: Side, edges: HalfEdges, points: np.ndarray) -> np.ndarray:
    """What to add to a corner's vertex for its place as seen from a point of its own body."""
    _, first, body = np.unique(side.body, return_index=True, return_inverse=True)
    moved = edges.shift - side.offset
    return moved - (points[edges.start] + moved)[first[body]]


def with_components(side: Side, loads: np.ndarray, dual: bool) -> Unknowns:
    """For the loads of `MatrixLaw`. Each unknown of the side stands for one of each component."""
    count, none = loads.shape[1] // 2, np.full(len(side.corner), -1)
    loads = allowed_loads(loads, side.winding) if dual and count == 2 else loads
    means = loads[:, : 2 * count].reshape(len(loads), count, 2)
    corner = np.where(side.corner < 0, -1, count * side.corner + np.arange(count)[:, None])
    forced, way = np.zeros((len(loads), len(none))), way_of(side.winding)
    if count == 1:
        return Unknowns(corner, none, forced, means, side.size)
    # Along a strip between holes the dual's curl must sum to zero, so they move alike that way.
    tied = side.endless if dual else (side.body >= 0) & ~side.endless
    bodies, number = np.unique(side.body[tied], return_inverse=True)
    none[tied] = count * side.size + number
    size = count * side.size + len(bodies)
    if dual:
        # The last of them stays still, since the whole field could slide with them.
        corner[:, tied], size = -1, size - tied.any()
        none[none == size] = -1
    elif way.any():
        forced = np.outer(means @ way @ (TURN @ way) / (way @ way), side.endless)
    return Unknowns(corner, none, forced, means, int(size))
