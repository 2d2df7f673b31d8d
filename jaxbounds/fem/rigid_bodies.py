"""How a body that is tied moves the rim of its neighbours, for a field of two components.

A rigid body has a turn θ beside its two translations. On a curved side that turn is the arc's own
bend, turned by 90°. The element's modes take as much of it as they can. The little that is left is
added where the energy is summed, so that the field is exactly rigid on the arc.
"""

from functools import lru_cache

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.elements import Reference, Rule
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.maps import POWERS


def _bend_slopes(element: Reference, rule: Rule) -> np.ndarray:
    return rule.tangents[element.corners - 1 :] * rule.unit


@lru_cache(maxsize=16)
def _nearest(element: Reference) -> np.ndarray:
    """For each entry of each bend, the nearest field that has no modes on other sides."""
    rule, starts = element.fine, element.corners - 1 + np.cumsum([0, *element.modes])
    wanted = _bend_slopes(element, rule).reshape(len(element.curved), len(POWERS), -1)
    found = np.zeros((*wanted.shape[:2], len(rule.slopes)))
    for k, side in enumerate(element.curved):
        own = np.r_[starts[side] : starts[side + 1], element.rim : len(rule.slopes)]
        table = rule.slopes[own].reshape(len(own), wanted.shape[-1])
        found[k][:, own] = np.linalg.lstsq(table.T, wanted[k].T)[0].T
    return found


def _turned(vectors: Array) -> Array:
    return namespace(vectors).stack([-vectors[1], vectors[0]])


def _bends(block: Block, shape: Array) -> Array:
    """Those along a rigid body, turned: [component, element, curved side, power]."""
    assert block.arms is not None
    group = block.group
    own = shape[..., group.count - 1 :].reshape(2, len(group), len(group.curved), len(POWERS))
    return _turned(own) * block.arms.beside[:, group.curved, None]


def _corner_rows(block: Block) -> np.ndarray:
    """[function, corner]: a field is taken as its difference from the first corner."""
    count = block.group.count
    rows = np.eye(block.element.rim, count, 1)
    rows[: count - 1, 0] = -1
    return rows


def matrix(block: Block, geometry: Geometry, shape: Array) -> Array:
    """From the tied unknown at each corner to the rim's functions, [side, element, rim, corner]."""
    assert block.arms is not None
    xp, arms, group = namespace(geometry, shape), block.arms, block.group
    turn = _turned(geometry.points[:, group.corners]) * arms.turning + arms.fixed[0]
    first, second = (x[:, :, None] * _corner_rows(block) for x in (turn, arms.fixed[1]))
    if group.curved:
        nearest = _nearest(block.element)[..., : block.element.rim]
        corner = np.eye(group.count)[list(group.curved)]
        first = first + xp.einsum("ceks,ksf,kv->cefv", _bends(block, shape), nearest, corner)
    return xp.stack([first, second]).swapaxes(1, 2).reshape(2, len(group), -1, group.count)


def pulled(block: Block, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From derivatives in the primal's `matrix` to those in the corners and in the bends."""
    assert block.arms is not None
    arms, group = block.arms, block.group
    own = forces.reshape(len(forces), len(group), 2, -1, group.count)
    own = -_turned(np.moveaxis(own, 2, 0))
    corners = np.moveaxis((own * _corner_rows(block)).sum(-2) * arms.turning, 0, -1)
    if not group.curved:
        return corners, np.zeros((len(forces), 2, len(group), 0))
    nearest = _nearest(block.element)[..., : block.element.rim]
    along = own[..., group.curved] * arms.beside[:, None, group.curved]
    return corners, np.einsum("crefk,ksf->rceks", along, nearest).reshape(
        len(forces), 2, len(group), -1
    )


def remainder(block: Block, shape: Array, tail: Array, rule: Rule) -> tuple[Array, np.ndarray]:
    """What is left: its coefficients [side, element, load, component, entry], and their slopes."""
    xp, group = namespace(shape, tail), block.group
    nearest = _nearest(block.element).reshape(len(group.curved) * len(POWERS), -1)
    table = _bend_slopes(block.element, rule) - np.tensordot(nearest, rule.slopes, 1)
    turns = tail[..., np.array(group.curved)] * np.array([1, 0])[:, None, None, None]
    left = turns[:, :, :, None, :, None] * xp.moveaxis(_bends(block, shape), 0, 1)[:, None]
    return left.reshape(*left.shape[:4], -1), table
