"""The derivatives of a solved case in its curves, on the host.

This is the reverse mode of `energy` and `mesh.follow`, written out. JAX would have to compile
it anew for every mesh, which takes a hundred times as long as the solve. Every array has a first
axis of results: the entries 11, 12 and 22 of either side's tensor, and the mean density.
"""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh import maps
from jaxbounds.mesh.follow import plan_of
from jaxbounds.mesh.model import Mesh
from jaxbounds.methods.meshed.energy import gradients
from jaxbounds.methods.meshed.solution import Solution
from jaxbounds.methods.meshed.unknowns import Block
from jaxbounds.numerics.quadrature import gauss

RESULTS = 7


class Slopes(NamedTuple):
    """Derivatives in the curves, in the `upright` lattice, and in each phase's law and density."""

    center: Array
    axes: Array
    plane: Array
    values: Array
    rho: Array


def _add(totals: Array, index: Array, values: Array) -> None:
    """Add values to `totals[:, index]`, where an index may come more than once."""
    np.add.at(totals, (slice(None), index), values)  # type: ignore[arg-type]


def _normals(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The derivatives of `a × b` in a and in b, [component, element, 2, t, s]."""
    return np.stack([np.stack([b[1], -a[1]], axis=1), np.stack([-b[0], a[0]], axis=1)])


def _in_shapes(
    block: Block, shape: np.ndarray, local: np.ndarray, modulus: np.ndarray, rho: np.ndarray
) -> np.ndarray:
    """[result, component, element, entry]."""

    def gathered(pulls: np.ndarray, table: np.ndarray) -> np.ndarray:
        pulls = pulls if table.shape[2] > 1 else pulls.sum(-2, keepdims=True)
        return maps.contract(pulls.reshape(*pulls.shape[:-3], -1), table.reshape(len(table), -1).T)

    rule, found = block.element.coarse, []
    a, b, jacobian = maps.tangents(shape, rule.tangents)
    normals, field = _normals(a, b) / jacobian[:, None], gradients(rule, shape, local)
    along, across = (maps.contract(local, rule.slopes[:, k]) for k in (0, 1))
    paces = np.stack([-across, along], axis=3) / np.sqrt(jacobian)[:, None]
    for side in (0, 1):
        own, pace = field[:, side, :, :, None], paces[side]
        for i, j in ((0, 0), (0, 1), (1, 1)):
            pulls = own[:, i] * pace[j] + own[:, j] * pace[i]
            pulls -= (own[:, i] * own[:, j]).sum(0) * normals
            found.append(gathered(pulls, rule.tangents) * modulus[side, :, None])

    (x, weights), corners = gauss(8), block.group.count
    table = maps.tangent_table(corners, block.group.curved, x, x)
    weights = np.outer(weights * x if corners == 3 else weights, weights)
    area = gathered(_normals(*maps.tangents(shape, table)[:2]) * weights, table)
    return np.stack([*found, area * rho[:, None]])


class _Pulls:
    """Derivatives in the curves and in the marks' τ, as they are gathered."""

    def __init__(self, mesh: Mesh) -> None:
        self.curves, self.marks = mesh.source.curves, mesh.pieces.marks
        self.center = np.zeros((RESULTS, *self.curves.center.shape))
        self.axes = np.zeros((RESULTS, *self.curves.axes.shape))
        self.tau = np.zeros((RESULTS, len(self.marks.tau)))
        self.tangent = self.curves.at(self.marks.curve, self.marks.tau)[1]

    def on_axes(self, curve: np.ndarray, force: np.ndarray, weights: list[np.ndarray]) -> None:
        _add(self.axes, curve, force[..., None] * np.stack(weights, axis=1)[:, None])

    def on_marks(self, index: np.ndarray, force: np.ndarray) -> None:
        """Add derivatives [result, mark, 2] in the places of some marks."""
        curve, tau = self.marks.curve[index], self.marks.tau[index]
        oval = self.curves.oval[curve]
        _add(self.center, curve, force)
        self.on_axes(curve, force, [np.where(oval, np.cos(tau), tau), oval * np.sin(tau)])
        _add(self.tau, index, (force * self.tangent[index]).sum(-1))

    def through_feet(self, index: np.ndarray, leader: np.ndarray) -> None:
        """Pass on the derivatives in τ of marks that lie on their leaders."""
        tangent = self.tangent[index]
        force = (
            self.tau[:, index, None] * tangent / np.maximum((tangent**2).sum(1), 1e-300)[:, None]
        )
        self.on_marks(leader[index], force)
        self.on_marks(index, -force)


def _in_curves(mesh: Mesh, points: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From those in the vertices, [result, vertex, 2], and bends, [result, arc, 2, power]."""
    pieces, plan, pulls = mesh.pieces, plan_of(mesh), _Pulls(mesh)
    bound, free = np.split(points, [len(pieces.leader)], axis=1)
    _add(bound, plan.guides, free[:, :, None] * plan.weights[..., None])
    pulls.on_marks(pieces.leader, bound)

    curve, (low, high) = pieces.curve[mesh.arcs], pieces.span[:, mesh.arcs]
    middle, half = (low + high) / 2, (high - low) / 2
    place, tangent = pulls.curves.at(curve, middle)
    units = np.tile(np.eye(2)[:, None], (1, len(half), 1))
    even, odd = (bends * maps.bends(units[0], units[1], half)[:, None, :, None]).sum(-1)
    pulls.on_axes(curve, even, [np.cos(middle), np.sin(middle)])
    pulls.on_axes(curve, odd, [-np.sin(middle), np.cos(middle)])
    turn = (even * tangent - odd * (place - pulls.curves.center[curve])).sum(-1)
    spread = (bends * mesh.geometry.bends[:, :-1].swapaxes(0, 1) * maps.POWERS).sum((2, 3)) / half
    _add(pulls.tau, pieces.first[mesh.arcs], (turn - spread) / 2)
    _add(pulls.tau, pieces.last[mesh.arcs], (turn + spread) / 2)

    leader = pieces.leader[pieces.point]
    pulls.through_feet(plan.doubled, leader)
    carried, pulls.tau = pulls.tau, np.zeros_like(pulls.tau)
    for ends, share in zip(plan.between, (1 - plan.share, plan.share), strict=True):
        _add(pulls.tau, ends, carried * share)
    pulls.through_feet(np.setdiff1d(plan.tied, plan.crossing), leader)
    # The force between the two curves of a crossing that leaves no derivative in either τ.
    (first, second), own = pulls.tangent[plan.crossing], pulls.tau[:, plan.crossing, None]
    force = (own[:, 0] * second + own[:, 1] * first)[..., ::-1] * [-1, 1]
    force /= cross(first, second)[:, None]
    pulls.on_marks(plan.crossing[0], force)
    pulls.on_marks(plan.crossing[1], -force)
    return pulls.center, pulls.axes


def slopes(solution: Solution, rho: np.ndarray) -> Slopes:
    """The derivatives on the mesh's own cell, whose phases have these densities."""
    space, case = solution.space, solution.case
    mesh, geometry = space.mesh, case.geometry
    points = np.zeros((RESULTS, geometry.points.shape[1], 2))
    bends = np.zeros((RESULTS, len(geometry.bulges), 2, len(maps.POWERS)))
    plane = np.zeros((RESULTS, 2, 2))
    for block, shape, modulus in case.parts(space):
        group, count = block.group, block.group.count - 1
        mass = rho[group.phase] * block.copies
        pulls = _in_shapes(block, shape, block.local(solution.field), modulus, mass)
        plane += np.einsum("ries,jes->rij", pulls, group.shape(geometry, np.eye(2)))
        pulls = np.einsum("ij,ries->resj", case.plane, pulls)
        _add(points, group.corners[:, 1:], pulls[:, :, :count])
        _add(points, group.corners[:, 0], -pulls[:, :, :count].sum(2))
        if group.curved:
            arcs, along = group.arcs[:, group.curved], group.along[:, group.curved]
            own = pulls[:, :, count:].reshape(RESULTS, *arcs.shape, -1, 2).mT
            _add(bends, arcs, own * along[..., None, None] ** maps.POWERS)
    if (turn := mesh.turn) is not None:
        points = (points - points[:, turn.vertex]) / 2
        bends = (bends - bends[:, turn.arc] * turn.along[:, None, None] ** maps.POWERS) / 2

    values, density = np.zeros((RESULTS, *case.values.shape)), np.zeros((RESULTS, len(rho)))
    for side, entry in np.ndindex(2, 3):
        energy = np.bincount(space.phase, solution.forms[0][entry, side], len(rho))
        values[3 * side + entry, side] = energy / case.values[side]
    density[-1] = np.bincount(mesh.phase, mesh.areas, len(rho))
    return Slopes(*_in_curves(mesh, points, bends[:, :-1]), plane, values, density)
