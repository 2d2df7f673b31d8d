"""The derivatives of a solved case in its curves, on the host.

This is the reverse mode of `energy` and `mesh.follow`, written out. JAX would have to compile
it anew for every mesh, which takes a hundred times as long as the solve. Every array has a first
axis of results: the upper triangle of either side's tensor, and then the means of some weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array
from jaxbounds.fem import rigid_bodies
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.contact_derivatives import generic
from jaxbounds.fem.error_indicators import MatrixSolution, ScalarSolution
from jaxbounds.fem.scalar_forms import ScalarCase, gradients
from jaxbounds.fem.weak_symmetry import with_multiplier
from jaxbounds.geometry.overlap import cross
from jaxbounds.mesh import maps
from jaxbounds.mesh.contacts import END_BENDS, contacts_of
from jaxbounds.mesh.model import Mesh
from jaxbounds.mesh.morph import plan_of
from jaxbounds.numerics.quadrature import gauss


class Slopes(NamedTuple):
    """Derivatives in the curves, in the `upright` lattice, and in each phase's law and weights."""

    center: Array
    axes: Array
    plane: Array
    values: Array
    weights: Array


def _add(totals: Array, index: Array, values: Array) -> None:
    """Add values to `totals[:, index]`, where an index may come more than once."""
    np.add.at(totals, (slice(None), index), values)  # type: ignore[arg-type]


def _normals(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The derivatives of `a × b` in a and in b, [component, element, 2, t, s]."""
    return np.stack([np.stack([b[1], -a[1]], axis=1), np.stack([-b[0], a[0]], axis=1)])


def _gathered(pulls: np.ndarray, table: np.ndarray) -> np.ndarray:
    """From derivatives in the tangents to those in the shape, [component, element, entry]."""
    pulls = pulls if table.shape[2] > 1 else pulls.sum(-2, keepdims=True)
    return maps.contract(pulls.reshape(*pulls.shape[:-3], -1), table.reshape(len(table), -1).T)


def _of_areas(block: Block, shape: np.ndarray) -> np.ndarray:
    (x, weights), corners = gauss(8), block.group.count
    table = maps.tangent_table(corners, block.group.curved, x, x)
    weights = np.outer(weights * x if corners == 3 else weights, weights)
    return _gathered(_normals(*maps.tangents(shape, table)[:2]) * weights, table)


class _Local(NamedTuple):
    """A block's derivatives of the tensors.

    Attributes:
        shapes: In the shapes, [result, component, element, entry].
        corners: In the corners themselves, [result, element, corner, 2], if they have any.
        laws: In each element's law on the result's own side, [result, element, ...].
    """

    block: Block
    shape: np.ndarray
    shapes: np.ndarray
    corners: np.ndarray | None
    laws: np.ndarray


def _of_moduli(solution: ScalarSolution) -> Iterator[_Local]:
    for block, shape, modulus in solution.case.parts(solution.space):
        rule, local, found, laws = block.element.coarse, block.local(solution.field), [], []
        a, b, jacobian = maps.tangents(shape, rule.tangents)
        normals, field = _normals(a, b) / jacobian[:, None], gradients(rule, shape, local)
        along, across = (maps.contract(local, rule.derivatives[:, k]) for k in (0, 1))
        paces = np.stack([-across, along], axis=3) / np.sqrt(jacobian)[:, None]
        for side in (0, 1):
            own, pace = field[:, side, :, :, None], paces[side]
            for i, j in ((0, 0), (0, 1), (1, 1)):
                density = (own[:, i] * own[:, j]).sum(0)
                pulls = own[:, i] * pace[j] + own[:, j] * pace[i] - density * normals
                found.append(_gathered(pulls, rule.tangents) * modulus[side, :, None])
                laws.append(density.sum((1, 2, 3)) * block.active[side] * block.copies)
        yield _Local(block, shape, np.stack(found), None, np.stack(laws))


def _of_matrices(solution: MatrixSolution) -> Iterator[_Local]:
    space = solution.space
    first, second = np.triu_indices(space.loads)
    pairing = solution.case.pairing(space, solution.field)

    def paired(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """`x_i y_j + x_j y_i` for each result, from arrays [side, element, load, ...]."""
        both = x[:, :, first] * y[:, :, second] + x[:, :, second] * y[:, :, first]
        return both.swapaxes(1, 2).reshape(2 * len(first), both.shape[1], *both.shape[3:])

    for part in solution.case.parts(space):
        block, (local, tail) = part.block, part.local(solution.field)
        rule, scale = block.element.fine, part.scale.repeat(len(first), 0)
        own, (a, b, jacobian) = (
            part.sampled(rule, local, tail),
            maps.tangents(part.shape, rule.tangents),
        )
        (x, y), (along, across) = (
            part.flux(with_multiplier(part, own, tail, pairing)),
            own.derivatives,
        )
        pulls = [[paired(y, across), -paired(y, along)], [-paired(x, across), paired(x, along)]]
        pulls = np.moveaxis(np.sum(pulls, axis=4), (0, 1), (1, 3)) / np.sqrt(jacobian)[:, None]
        uniform = (
            part.roots[:, :, None, :, -1, None, None]
            * own.gradient[-1][:, :, :, None]
            * space.axial
        )
        density = paired(own.rows, uniform - own.rows / 2).sum(2)
        pulls += density[:, None, :, None] * _normals(a, b) / jacobian[:, None]
        shapes, corners = _gathered(pulls, rule.tangents) * scale[:, None, :, None], None
        if part.constraint is not None:
            forces = part.forces(rule, own.rows)[..., : block.element.n_boundary].reshape(
                *local.shape[:3], -1, 1
            )
            arms = paired(forces, tail[..., None, : block.group.count]) * scale[..., None, None]
            arms[len(first) :] = 0
            corners, bends = rigid_bodies.constraint_vjp(block, arms)
            shapes[..., block.group.count - 1 :] += bends
        laws = np.stack(
            [paired(own.rows, g[:, :, :, None]).sum((-1, -2)) for g in own.gradient], -1
        )
        # The penalty on the curl is no part of the law.
        laws[len(first) :, :, 3:] *= not space.symmetric
        yield _Local(block, part.shape, shapes, corners, laws * scale[..., None, None])


class _Pulls:
    """Derivatives in the curves and in the marks' τ, as they are gathered."""

    def __init__(self, mesh: Mesh, count: int) -> None:
        self.curves, self.marks = mesh.source.curves, mesh.pieces.marks
        self.center = np.zeros((count, *self.curves.center.shape))
        self.axes = np.zeros((count, *self.curves.axes.shape))
        self.tau = np.zeros((count, len(self.marks.tau)))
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
    pieces, plan, pulls = mesh.pieces, plan_of(mesh), _Pulls(mesh, len(points))
    contacts = contacts_of(mesh)
    bound, free = np.split(points, [len(pieces.leader)], axis=1)
    _add(bound, plan.guides, free[:, :, None] * plan.weights[..., None])
    pulls.on_marks(contacts.anchor, bound)
    for ends, weights in zip(contacts.ends, END_BENDS, strict=True):
        anchors = contacts.anchor[pieces.point[ends]]
        force = (bends @ weights) * (ends != anchors)[:, None]
        pulls.on_marks(ends, force)
        pulls.on_marks(anchors, -force)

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
    return _through_marks(mesh, pulls)


def _through_marks(mesh: Mesh, pulls: _Pulls) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives in the centers and the axes, once those in τ have been passed on."""
    plan, leader = plan_of(mesh), mesh.pieces.leader[mesh.pieces.point]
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


def miss_gradient(mesh: Mesh) -> np.ndarray:
    """That of a `generic` sum of the misses which no derivative may part, in centers and axes."""
    pieces, pulls = mesh.pieces, _Pulls(mesh, 1)
    if not pieces.coincide or mesh.source.structure.pixels:
        return np.append(pulls.center, pulls.axes)
    contacts = contacts_of(mesh)
    held = contacts.led[~contacts.tangent]
    pulls.on_marks(held, weights := generic(1, len(held), 2))
    pulls.on_marks(pieces.leader[pieces.point[held]], -weights)
    return np.append(*_through_marks(mesh, pulls))


def slopes(solution: ScalarSolution | MatrixSolution, weights: np.ndarray) -> Slopes:
    """The derivatives on the mesh's own cell, whose phases have these weights, [weight, phase]."""
    space, case = solution.space, solution.case
    mesh, geometry, pairs = space.mesh, case.geometry, space.loads * (space.loads + 1) // 2
    count, laws = 2 * pairs + len(weights), case[-1]
    basis = case.plane if isinstance(case, ScalarCase) else np.eye(2)
    points = np.zeros((count, geometry.points.shape[1], 2))
    bends = np.zeros((count, len(geometry.bulges), 2, len(maps.POWERS)))
    plane, values = np.zeros((count, 2, 2)), np.zeros((count, *laws.shape))
    for own in (
        _of_moduli(solution) if isinstance(solution, ScalarSolution) else _of_matrices(solution)
    ):
        group, far = own.block.group, own.block.group.count - 1
        mass = (weights[:, group.phase] * own.block.copies)[:, None, :, None]
        pulls = np.concatenate([own.shapes, mass * _of_areas(own.block, own.shape)])
        plane += np.einsum("ries,jes->rij", pulls, group.shape(geometry, np.eye(2)))
        pulls = np.einsum("ij,ries->resj", basis, pulls)
        _add(points, group.corners[:, 1:], pulls[:, :, :far])
        _add(points, group.corners[:, 0], -pulls[:, :, :far].sum(2))
        if own.corners is not None:
            _add(points[: 2 * pairs], group.corners, own.corners)
        if group.curved:
            arcs, along = group.arcs[:, group.curved], group.along[:, group.curved]
            bent = pulls[:, :, far:].reshape(count, *arcs.shape, -1, 2).mT
            _add(bends, arcs, bent * along[..., None, None] ** maps.POWERS)
        for side, rows in enumerate((slice(pairs), slice(pairs, 2 * pairs))):
            _add(values[rows, side], group.phase, own.laws[rows])
    if (turn := mesh.turn) is not None:
        points = (points - points[:, turn.vertex]) / 2
        bends = (bends - bends[:, turn.arc] * turn.along[:, None, None] ** maps.POWERS) / 2

    areas = np.bincount(mesh.phase, mesh.areas, weights.shape[1])
    means = np.eye(count, len(weights), -2 * pairs)[..., None] * areas
    return Slopes(
        *_in_curves(mesh, points, bends[:, :-1]),
        plane * isinstance(case, ScalarCase),
        values,
        means,
    )
