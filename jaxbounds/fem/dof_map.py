"""The DOF map of a mesh, for one side.

The DOFs are those of the whole field, which steps by the load from one image of a vertex to the
next. A hole has none, and parts that meet only at a point between holes share none. A rigid body
has one. So neither is approximated by a modulus. Where a half turn maps the mesh onto itself the
field is odd, and one element of each pair stands for both.
"""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array
from jaxbounds.mesh.graphs import component_labels, tree_sums
from jaxbounds.mesh.turn import HalfTurn
from jaxbounds.physics.laws import TURN, allowed_loads


class DofMap(NamedTuple):
    """One side's DOFs by half-edge: that of the `corner` at its start, and of its first `mode`.

    The value at a corner is `sign` times its DOF, plus the load along `offset`. A corner on a rigid
    body has the number of that `body`, and else -1. `percolating` marks the corners on bodies with
    no end, and `percolation` is `Σ w wᵀ` over the lattice vectors w along which those run.
    """

    corner: np.ndarray
    sign: np.ndarray
    offset: np.ndarray
    mode: np.ndarray
    size: int
    percolation: np.ndarray
    body: np.ndarray
    percolating: np.ndarray


class HalfEdges(NamedTuple):
    """The connectivity and modes of each half-edge. One inside a quadrilateral has the phase -1."""

    start: np.ndarray
    after: np.ndarray
    shift: np.ndarray
    phase: np.ndarray
    modes: np.ndarray


def number_dofs(
    edges: HalfEdges, mu: np.ndarray, turn: HalfTurn | None, clamp: bool = False
) -> DofMap:
    """The DOF map for phases of these moduli. With `clamp`, percolating bodies will stay still."""
    every = np.arange(len(edges.start))
    modulus = np.where(edges.phase >= 0, mu[edges.phase], 0.0)
    solid, rigid = modulus > 0, modulus == np.inf
    joined, stiff = every[solid & solid[every ^ 1]], every[rigid]
    first_stiff = np.zeros(len(every), int)
    first_stiff[edges.start[stiff]] = stiff
    # Rigid bodies that touch are one, whatever lies between them.
    links = [(joined, edges.after[joined ^ 1]), (stiff, first_stiff[edges.start[stiff]])]
    node = component_labels(len(every), *np.concatenate(links, axis=1))

    ends = node[[stiff, edges.after[stiff]]]
    rises = edges.shift[stiff] - edges.shift[edges.after[stiff]]
    root, height = tree_sums(len(every), ends[0], ends[1], rises)
    misses = height[ends[0]] + rises - height[ends[1]]
    loops = np.unique(misses, axis=0)
    body, offset, sign = root[node], 1.0 * height[node], np.ones(len(every))
    active = every[solid & ~rigid]
    part = component_labels(len(every), body[active], body[edges.after[active]])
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

    percolating = np.isin(body, root[ends[0][misses.any(1)]])
    if clamp:
        floating = floating[~np.isin(part[body[floating]], part[body[percolating]])]
    # Each part that floats has one value fixed, where it is stiffest.
    ranked = floating[np.argsort(-modulus[floating], kind="stable")]
    free[lead[ranked[np.unique(part[body[ranked]], return_index=True)[1]]]] = False
    number = np.where(free, np.cumsum(free) - 1, -1)
    mode = np.where(sizes > 0, free.sum() + np.cumsum(sizes) - sizes, -1)[leader].repeat(2)
    count = int(free.sum() + sizes.sum())
    bodies = np.where(np.isin(body, root[ends[0]]), body, -1), percolating
    percolation = 1.0 * loops.T @ loops
    return DofMap(number[lead], sign, edges.shift + offset, mode, count, percolation, *bodies)


class ComponentDofs(NamedTuple):
    """One side's DOFs for all components, by half-edge; -1 where there is none.

    Attributes:
        corner: The DOF of the corner at its start, [component, half-edge].
        tied: The further DOF of the body there: a rigid body's turn, or how a percolating hole
            moves across itself.
        forced: The value that each load gives `tied` where that is no DOF, [load, half-edge].
        loads: The mean gradients that are solved for, [load, component, axis].
    """

    corner: np.ndarray
    tied: np.ndarray
    forced: np.ndarray
    loads: np.ndarray
    size: int


def percolation_axis(percolation: np.ndarray) -> np.ndarray:
    """A direction in which a body percolates."""
    return percolation[np.argmax(np.diag(percolation))] / max(np.diag(percolation).max(), 1)


def load_projection(percolation: np.ndarray, components: int, count: int) -> np.ndarray:
    """The projection of `count` loads onto those that stretch no percolating rigid body."""
    (a, b), (_, c) = forbidden = percolation
    if components == 2:
        forbidden = np.eye(3) if a * c > b * b else np.array([[a, c, b]])
    forbidden = np.pad(forbidden, ((0, 0), (0, count - forbidden.shape[1])))
    return np.eye(count) - np.linalg.pinv(forbidden) @ forbidden


def pivot_offsets(dofs: DofMap, edges: HalfEdges, points: Array) -> np.ndarray:
    """What to add to a corner's vertex for its place as seen from a point of its own body."""
    _, first, body = np.unique(dofs.body, return_index=True, return_inverse=True)
    moved = edges.shift - dofs.offset
    return moved - (points[edges.start] + moved)[first[body]]


def component_dofs(dofs: DofMap, loads: np.ndarray, dual: bool) -> ComponentDofs:
    """The DOFs for the loads of a `MatrixLaw`: each of the map becomes one for each component."""
    count, extra = loads.shape[1] // 2, np.full(len(dofs.corner), -1)
    loads = allowed_loads(loads, dofs.percolation) if dual and count == 2 else loads
    means = loads[:, : 2 * count].reshape(len(loads), count, 2)
    corner = np.where(dofs.corner < 0, -1, count * dofs.corner + np.arange(count)[:, None])
    forced, way = np.zeros((len(loads), len(extra))), percolation_axis(dofs.percolation)
    if count == 1:
        return ComponentDofs(corner, extra, forced, means, dofs.size)
    # Along a strip between holes the dual's curl must sum to zero, so they move alike that way.
    tied = dofs.percolating if dual else (dofs.body >= 0) & ~dofs.percolating
    bodies, number = np.unique(dofs.body[tied], return_inverse=True)
    extra[tied] = count * dofs.size + number
    size = count * dofs.size + len(bodies)
    if dual:
        # The last of them stays still, since the whole field could slide with them.
        corner[:, tied], size = -1, size - tied.any()
        extra[extra == size] = -1
    elif way.any():
        forced = np.outer(means @ way @ (TURN @ way) / (way @ way), dofs.percolating)
    return ComponentDofs(corner, extra, forced, means, int(size))
