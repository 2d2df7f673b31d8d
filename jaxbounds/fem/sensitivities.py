"""Sensitivities: the derivatives of a solved case in its curves, lattice and law, on the host.

This is the adjoint of the energy and of `mesh.morph`, written out. JAX would have to compile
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
from jaxbounds.mesh.morph import morph_map
from jaxbounds.numerics.quadrature import gauss


class Parameters(NamedTuple):
    """The curves, `upright` lattice, law and weights of one case; or derivatives in them."""

    center: Array
    axes: Array
    plane: Array
    values: Array
    weights: Array


def _add(totals: np.ndarray, index: np.ndarray, values: Array) -> None:
    """Add values to `totals[:, index]`, where an index may come more than once."""
    np.add.at(totals, (slice(None), index), values)  # type: ignore[arg-type]


def _normals(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The derivatives of `a × b` in a and in b, [component, element, 2, t, s]."""
    return np.stack([np.stack([b[1], -a[1]], axis=1), np.stack([-b[0], a[0]], axis=1)])


def _gathered(adjoint: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Derivatives in the shape, [component, element, entry], from those in the tangents."""
    adjoint = adjoint if table.shape[2] > 1 else adjoint.sum(-2, keepdims=True)
    return maps.contract(adjoint.reshape(*adjoint.shape[:-3], -1), table.reshape(len(table), -1).T)


def _of_areas(block: Block, shape: np.ndarray) -> np.ndarray:
    (x, weights), corners = gauss(8), block.group.count
    table = maps.tangent_table(corners, block.group.curved, x, x)
    weights = np.outer(weights * x if corners == 3 else weights, weights)
    return _gathered(_normals(*maps.tangents(shape, table)[:2]) * weights, table)


class _BlockDerivatives(NamedTuple):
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


def _of_moduli(solution: ScalarSolution) -> Iterator[_BlockDerivatives]:
    for block, shape, modulus in solution.case.parts(solution.space):
        rule, local, shapes, laws = block.element.coarse, block.local(solution.field), [], []
        a, b, jacobian = maps.tangents(shape := np.asarray(shape), rule.tangents)
        normals, field = _normals(a, b) / jacobian[:, None], gradients(rule, shape, local)
        along, across = (maps.contract(local, rule.derivatives[:, k]) for k in (0, 1))
        paces = np.stack([-across, along], axis=3) / np.sqrt(jacobian)[:, None]
        for side in (0, 1):
            grad, pace = field[:, side, :, :, None], paces[side]
            for i, j in ((0, 0), (0, 1), (1, 1)):
                density = (grad[:, i] * grad[:, j]).sum(0)
                adjoint = grad[:, i] * pace[j] + grad[:, j] * pace[i] - density * normals
                shapes.append(_gathered(adjoint, rule.tangents) * modulus[side, :, None])
                laws.append(density.sum((1, 2, 3)) * block.active[side] * block.copies)
        yield _BlockDerivatives(block, shape, np.stack(shapes), None, np.stack(laws))


def _of_matrices(solution: MatrixSolution) -> Iterator[_BlockDerivatives]:
    space = solution.space
    first, second = np.triu_indices(space.loads)
    pairing = solution.case.pairing(space, solution.field)

    def paired(x: Array, y: Array) -> np.ndarray:
        """`x_i y_j + x_j y_i` for each result, from arrays [side, element, load, ...]."""
        both = x[:, :, first] * y[:, :, second] + x[:, :, second] * y[:, :, first]
        return np.swapaxes(both, 1, 2).reshape(2 * len(first), both.shape[1], *both.shape[3:])

    for part in solution.case.parts(space):
        block, (local, tail) = part.block, part.local(solution.field)
        rule, scale = block.element.fine, part.scale.repeat(len(first), 0)
        sampled, shape = part.sampled(rule, local, tail), np.asarray(part.shape)
        a, b, jacobian = maps.tangents(shape, rule.tangents)
        x, y = part.flux(with_multiplier(part, sampled, tail, pairing))
        along, across = sampled.derivatives
        adjoint = [[paired(y, across), -paired(y, along)], [-paired(x, across), paired(x, along)]]
        adjoint = np.moveaxis(np.sum(adjoint, axis=4), (0, 1), (1, 3)) / np.sqrt(jacobian)[:, None]
        axial = part.roots[:, :, None, :, -1, None, None]
        uniform = axial * sampled.gradient[-1][:, :, :, None] * space.axial
        density = paired(sampled.rows, uniform - sampled.rows / 2).sum(2)
        adjoint += density[:, None, :, None] * _normals(a, b) / jacobian[:, None]
        shapes, corners = _gathered(adjoint, rule.tangents) * scale[:, None, :, None], None
        if part.constraint is not None:
            forces = part.forces(rule, sampled.rows)[..., : block.element.n_boundary]
            forces = forces.reshape(*local.shape[:3], -1, 1)
            arms = paired(forces, tail[..., None, : block.group.count]) * scale[..., None, None]
            arms[len(first) :] = 0
            corners, bends = rigid_bodies.constraint_vjp(block, arms)
            shapes[..., block.group.count - 1 :] += bends
        terms = [paired(sampled.rows, g[:, :, :, None]).sum((-1, -2)) for g in sampled.gradient]
        laws = np.stack(terms, -1)
        # The penalty on the curl is no part of the law.
        laws[len(first) :, :, 3:] *= not space.symmetric
        yield _BlockDerivatives(block, shape, shapes, corners, laws * scale[..., None, None])


class _Adjoint:
    """Accumulates derivatives in the curves and in τ of the nodes."""

    def __init__(self, mesh: Mesh, count: int) -> None:
        self.curves, self.nodes = mesh.source.curves, mesh.segments.nodes
        self.center = np.zeros((count, *self.curves.center.shape))
        self.axes = np.zeros((count, *self.curves.axes.shape))
        self.tau = np.zeros((count, len(self.nodes.tau)))
        self.tangent = self.curves.at(self.nodes.curve, self.nodes.tau)[1]

    def on_nodes(self, index: np.ndarray, force: np.ndarray) -> None:
        """Add derivatives [result, node, 2] in the places of some nodes."""
        curve, tau = self.nodes.curve[index], self.nodes.tau[index]
        _add(self.center, curve, force)
        _add(self.axes, curve, force[..., None] * self.curves.basis(curve, tau, 1))
        _add(self.tau, index, (force * self.tangent[index]).sum(-1))

    def through_feet(self, index: np.ndarray, leader: np.ndarray) -> None:
        """Pass on the derivatives in τ of nodes that lie on their leaders."""
        tangent = self.tangent[index]
        squares = np.maximum((tangent**2).sum(1), 1e-300)
        force = self.tau[:, index, None] * tangent / squares[:, None]
        self.on_nodes(leader[index], force)
        self.on_nodes(index, -force)


def _in_curves(mesh: Mesh, points: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives in the curves, from [result, vertex, 2] and [result, arc, 2, power]."""
    segments, plan, adjoint = mesh.segments, morph_map(mesh), _Adjoint(mesh, len(points))
    contacts = contacts_of(mesh)
    bound, free = np.split(points, [len(segments.leader)], axis=1)
    _add(bound, plan.guides, free[:, :, None] * plan.weights[..., None])
    adjoint.on_nodes(contacts.anchor, bound)
    for ends, weights in zip(contacts.ends, END_BENDS, strict=True):
        anchors = contacts.anchor[segments.point[ends]]
        force = (bends @ weights) * (ends != anchors)[:, None]
        adjoint.on_nodes(ends, force)
        adjoint.on_nodes(anchors, -force)

    curve, (low, high) = segments.curve[mesh.arcs], segments.span[:, mesh.arcs]
    # The bend of power n is `axes @ b⁽ⁿ⁾(middle) halfⁿ / n!`.
    middle, half = (low + high) / 2, (high - low) / 2
    basis = adjoint.curves.basis(curve, middle, maps.POWERS[-1] + 2)
    scaled = bends * np.cumprod(half[:, None] / np.append(1, maps.POWERS), axis=1)[:, None, 1:]
    _add(adjoint.axes, curve, scaled @ basis[:, maps.POWERS])
    turn = (scaled @ basis[:, maps.POWERS + 1] * adjoint.curves.axes[curve]).sum((2, 3))
    spread = (bends * mesh.geometry.bends[:, :-1].swapaxes(0, 1) * maps.POWERS).sum((2, 3)) / half
    _add(adjoint.tau, segments.first[mesh.arcs], (turn - spread) / 2)
    _add(adjoint.tau, segments.last[mesh.arcs], (turn + spread) / 2)
    return _through_nodes(mesh, adjoint)


def _through_nodes(mesh: Mesh, adjoint: _Adjoint) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives in the centers and the axes, once those in τ have been passed on."""
    plan, leader = morph_map(mesh), mesh.segments.leader[mesh.segments.point]
    adjoint.through_feet(plan.doubled, leader)
    carried, adjoint.tau = adjoint.tau, np.zeros_like(adjoint.tau)
    for ends, share in zip(plan.between, (1 - plan.share, plan.share), strict=True):
        _add(adjoint.tau, ends, carried * share)
    adjoint.through_feet(np.setdiff1d(plan.tied, plan.crossing), leader)
    # The force between the two curves of a crossing that leaves no derivative in either τ.
    (first, second), in_tau = adjoint.tangent[plan.crossing], adjoint.tau[:, plan.crossing, None]
    force = (in_tau[:, 0] * second + in_tau[:, 1] * first)[..., ::-1] * [-1, 1]
    force /= cross(first, second)[:, None]
    adjoint.on_nodes(plan.crossing[0], force)
    adjoint.on_nodes(plan.crossing[1], -force)
    return adjoint.center, adjoint.axes


def miss_gradient(mesh: Mesh) -> np.ndarray:
    """The gradient in the curves of a `generic` sum of the misses that must stay zero."""
    segments, adjoint = mesh.segments, _Adjoint(mesh, 1)
    if not segments.coincide or mesh.source.structure.pixels:
        return np.append(adjoint.center, adjoint.axes)
    contacts = contacts_of(mesh)
    tied = contacts.led[~contacts.tangent]
    adjoint.on_nodes(tied, weights := generic(1, len(tied), 2))
    adjoint.on_nodes(segments.leader[segments.point[tied]], -weights)
    return np.append(*_through_nodes(mesh, adjoint))


def sensitivities(solution: ScalarSolution | MatrixSolution, weights: Array) -> Parameters:
    """The derivatives of the tensors, and of the means of `weights` [weight, phase]."""
    space, case = solution.space, solution.case
    mesh, geometry, pairs = space.mesh, case.geometry, space.loads * (space.loads + 1) // 2
    count, law = 2 * pairs + len(weights), case[-1]
    basis = case.plane if isinstance(case, ScalarCase) else np.eye(2)
    points = np.zeros((count, geometry.points.shape[1], 2))
    bends = np.zeros((count, len(geometry.bulges), 2, len(maps.POWERS)))
    plane, values = np.zeros((count, 2, 2)), np.zeros((count, *law.shape))
    parts = _of_moduli(solution) if isinstance(solution, ScalarSolution) else _of_matrices(solution)
    for part in parts:
        group, far = part.block.group, part.block.group.count - 1
        mass = (weights[:, group.phase] * part.block.copies)[:, None, :, None]
        adjoint = np.concatenate([part.shapes, mass * _of_areas(part.block, part.shape)])
        plane += np.einsum("ries,jes->rij", adjoint, group.shape(geometry, np.eye(2)))
        adjoint = np.einsum("ij,ries->resj", basis, adjoint)
        _add(points, group.corners[:, 1:], adjoint[:, :, :far])
        _add(points, group.corners[:, 0], -adjoint[:, :, :far].sum(2))
        if part.corners is not None:
            _add(points[: 2 * pairs], group.corners, part.corners)
        if group.curved:
            arcs, along = group.arcs[:, group.curved], group.along[:, group.curved]
            bent = adjoint[:, :, far:].reshape(count, *arcs.shape, -1, 2).mT
            _add(bends, arcs, bent * along[..., None, None] ** maps.POWERS)
        for side, rows in enumerate((slice(pairs), slice(pairs, 2 * pairs))):
            _add(values[rows, side], group.phase, part.laws[rows])
    if (turn := mesh.turn) is not None:
        points = (points - points[:, turn.vertex]) / 2
        bends = (bends - bends[:, turn.arc] * turn.along[:, None, None] ** maps.POWERS) / 2

    areas = np.bincount(mesh.phase, mesh.areas, weights.shape[1])
    means = np.eye(count, len(weights), -2 * pairs)[..., None] * areas
    in_curves = _in_curves(mesh, points, bends[:, :-1])
    return Parameters(*in_curves, plane * isinstance(case, ScalarCase), values, means)
