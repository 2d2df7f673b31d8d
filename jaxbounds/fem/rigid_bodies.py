"""Rigid-body constraints for two components: how a body moves its neighbours' boundary DOFs.

A rigid body has a turn θ beside its two translations. On a curved side that turn is the arc's own
bend, turned by 90°. The element's modes take as much of it as they can. The little that is left is
added where the energy is summed, so that the field is exactly rigid on the arc.
"""

from functools import lru_cache

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.elements import Element, Rule
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.maps import POWERS


def _bend_derivatives(element: Element, rule: Rule) -> np.ndarray:
    return rule.tangents[element.corners - 1 :] * rule.unit


@lru_cache(maxsize=16)
def _nearest(element: Element) -> np.ndarray:
    """For each entry of each bend, the nearest field that has no modes on other sides."""
    rule, starts = element.fine, element.corners - 1 + np.cumsum([0, *element.modes])
    wanted = _bend_derivatives(element, rule).reshape(len(element.curved), len(POWERS), -1)
    nearest = np.zeros((*wanted.shape[:2], len(rule.derivatives)))
    for k, side in enumerate(element.curved):
        free = np.r_[starts[side] : starts[side + 1], element.n_boundary : len(rule.derivatives)]
        table = rule.derivatives[free].reshape(len(free), wanted.shape[-1])
        nearest[k][:, free] = np.linalg.lstsq(table.T, wanted[k].T)[0].T
    return nearest


def _turned(vectors: Array) -> Array:
    return namespace(vectors).stack([-vectors[1], vectors[0]])


def _bends(block: Block, shape: Array) -> Array:
    """The bends along a rigid body, turned by 90°: [component, element, curved side, power]."""
    assert block.constraints is not None
    group = block.group
    bends = shape[..., group.count - 1 :].reshape(2, len(group), len(group.curved), len(POWERS))
    return _turned(bends) * block.constraints.beside[:, group.curved, None]


def _corner_rows(block: Block) -> np.ndarray:
    """The map [function, corner] that takes a field as its difference from the first corner."""
    count = block.group.count
    rows = np.eye(block.element.n_boundary, count, 1)
    rows[: count - 1, 0] = -1
    return rows


def constraint_matrix(block: Block, geometry: Geometry, shape: Array) -> Array | None:
    """The map from each corner's tied DOF to boundary functions, [side, element, row, corner]."""
    if block.constraints is None:
        return None
    xp, ties, group = namespace(geometry, shape), block.constraints, block.group
    turn = _turned(geometry.points[:, group.corners]) * ties.turning + ties.fixed[0]
    first, second = (x[:, :, None] * _corner_rows(block) for x in (turn, ties.fixed[1]))
    if group.curved:
        nearest = _nearest(block.element)[..., : block.element.n_boundary]
        corner = np.eye(group.count)[list(group.curved)]
        first = first + xp.einsum("ceks,ksf,kv->cefv", _bends(block, shape), nearest, corner)
    return xp.stack([first, second]).swapaxes(1, 2).reshape(2, len(group), -1, group.count)


def constraint_vjp(block: Block, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pull derivatives in the primal's `constraint_matrix` back to the corners and the bends."""
    assert block.constraints is not None
    ties, group = block.constraints, block.group
    pulls = forces.reshape(len(forces), len(group), 2, -1, group.count)
    pulls = -np.asarray(_turned(np.moveaxis(pulls, 2, 0)))
    corners = np.moveaxis((pulls * _corner_rows(block)).sum(-2) * ties.turning, 0, -1)
    if not group.curved:
        return corners, np.zeros((len(forces), 2, len(group), 0))
    nearest = _nearest(block.element)[..., : block.element.n_boundary]
    along = pulls[..., group.curved] * ties.beside[:, None, group.curved]
    bends = np.einsum("crefk,ksf->rceks", along, nearest)
    return corners, bends.reshape(len(forces), 2, len(group), -1)


def remainder(block: Block, shape: Array, tail: Array, rule: Rule) -> tuple[Array, np.ndarray]:
    """The rest of a turn: coefficients [side, element, load, component, entry], and their table."""
    xp, group = namespace(shape, tail), block.group
    nearest = _nearest(block.element).reshape(len(group.curved) * len(POWERS), -1)
    table = _bend_derivatives(block.element, rule) - np.tensordot(nearest, rule.derivatives, 1)
    turns = tail[..., np.array(group.curved)] * np.array([1, 0])[:, None, None, None]
    left = turns[:, :, :, None, :, None] * xp.moveaxis(_bends(block, shape), 0, 1)[:, None]
    return left.reshape(*left.shape[:4], -1), table
