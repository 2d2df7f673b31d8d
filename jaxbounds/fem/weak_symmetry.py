"""The displacement as a Lagrange multiplier for the symmetry of the stress, where there are holes.

The multiplier of that constraint is the rotation, which the primal field u has already found. So
the dual field ψ minimises its energy, plus `∫ curl u curl ψ`, plus a penalty on its curl. What
`mending` must then pay for is the product of two small things: the curl of ψ that is left, and the
misfit between the strains of ψ and of u. Curved elements, which hold few fields with no curl at
all, thus converge as fast as straight ones.

Any conforming u gives a bound. Each load of the dual takes the u whose strain is nearest its own.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.fem.integrals import Part, Sampled, gram
from jaxbounds.mesh.elements import Group
from jaxbounds.numerics import small
from jaxbounds.physics.laws import PARTS, TURN

# From a gradient to the dilation and the shears of its cofactor.
_COFACTOR = PARTS[:3] @ np.kron(TURN, TURN)
# A displacement with less than this part of the largest energy is one that holes let pass.
_BLOCKED = 1e-13


def penalty(group: Group) -> float:
    """That on the curl, over the law. More leaves less to mend, but curved elements would lock."""
    return 1e4 if group.curved else 1e5


class Motion(NamedTuple):
    """The primal field at the points of a rule, weighted as in `Sampled`; 0 where no stress is.

    Attributes:
        strain: In the terms of the dual's rows, [element, load, 3, t, s].
        curl: Twice the rotation, [element, load, t, s].
    """

    strain: Array
    curl: Array

    @classmethod
    def of(cls, part: Part, field: Sampled, tail: Array) -> "Motion":
        """That of a block, from both sides' field and the coefficients of its tail."""
        xp, block = namespace(part, field, tail), part.block
        gradient = xp.stack([g[0] for g in field.gradient[:4]], axis=2)
        if not block.active[0][block.mended].all():
            # The functions of a rigid element do not hold its turn, which is the tied unknown.
            turn = (tail[0, :, :, 0, None] * TURN.ravel())[..., None, None]
            elastic = block.active[0, :, None, None, None, None]
            gradient = xp.where(elastic, gradient, turn * field.one[:, None, None])
        gradient = gradient * block.mended[:, None, None, None, None]
        x, y, z = xp.moveaxis(small.product(part.roots[1, :, :3, :4], PARTS[:3].T), 1, 0)
        inverse = xp.stack([xp.cross(y, z), xp.cross(z, x), xp.cross(x, y)], axis=1)
        volume = xp.where(block.mended, (x * inverse[:, 0]).sum(-1), 1.0)
        rows = small.product(inverse / volume[:, None, None], _COFACTOR)
        strain = rows[:, None] @ gradient.reshape(*gradient.shape[:3], -1)
        return cls(strain.reshape(*strain.shape[:3], *gradient.shape[3:]), curl_of(gradient))

    def mixed(self, pairing: Array) -> "Motion":
        """The motion for each load of the dual."""
        return Motion(*((pairing.T @ x.reshape(*x.shape[:2], -1)).reshape(x.shape) for x in self))


def curl_of(gradient: Array) -> Array:
    """The curl, from a gradient [element, load, entry, t, s]."""
    return gradient[:, :, 2] - gradient[:, :, 1]


def dual_curl(field: Sampled) -> Array:
    """The curl of the dual field, [element, load, t, s]."""
    return field.gradient[2][1] - field.gradient[1][1]


def products(first: Array, second: Array) -> Array:
    """The integrals [element, load, load] of two fields [element, load, ...]."""
    return first.reshape(*first.shape[:2], -1) @ second.reshape(*second.shape[:2], -1).mT


def _allowed(winding: np.ndarray, count: int) -> np.ndarray:
    """The projection onto the loads that stretch no rigid body along its endless direction."""
    (a, b), (_, c) = winding
    forbidden = np.eye(3) if a * c > b * b else np.array([[a, c, b]])
    forbidden = np.pad(forbidden, ((0, 0), (0, count - 3)))
    return np.eye(count) - np.linalg.pinv(forbidden) @ forbidden


def pairing_of(parts: Iterable[Part], field: Array, winding: np.ndarray) -> Array:
    """The primal loads, as columns, whose strains are nearest to those of the dual's loads.

    The strain of a displacement does work on a stress through their means alone, so this does not
    depend on how well the dual field has been found. `winding` is that of the rigid bodies.
    """
    energy: Array = 0.0
    work: Array = 0.0
    for part in parts:
        local, tail = part.local(field)
        own = part.sampled(part.block.element.coarse, local, tail)
        strain, curl = Motion.of(part, own, tail)
        energy = energy + products(strain, strain).sum(0)
        turning = products(curl, dual_curl(own)) / 2
        work = work + (products(strain, own.rows[1, :, :, :3]) + turning).sum(0)
    xp, count = namespace(energy, work), len(energy)
    allowed = _allowed(winding, count)
    energy, work = allowed.T @ energy @ allowed, allowed.T @ work
    ridge = _BLOCKED * stop_gradient(xp.trace(energy) + 1e-6)
    factor, definite = small.factor(energy + ridge * np.eye(count))
    half = small.whitened(factor, np.eye(count))
    return allowed @ (half.T @ (half @ work)) * definite


def with_multiplier(part: Part, field: Sampled, tail: Array, pairing: Array | None) -> Array:
    """The field's rows, with the multiplier added to the dual's last: their flux is the force."""
    if pairing is None:
        return field.rows
    xp, curl = namespace(field, pairing), Motion.of(part, field, tail).mixed(pairing).curl
    size = xp.where(part.block.mended, part.roots[1, :, 3, 2], 1.0)[:, None, None, None]
    added = (curl / (2 * size))[:, :, None] * (np.arange(4) == 3)[:, None, None]
    return xp.stack([field.rows[0], field.rows[1] + added])


def energies(
    part: Part, field: Sampled, tail: Array, pairing: Array | None
) -> tuple[Array, Motion | None]:
    """Each element's energy [side, element, load, load] with any multiplier, and that motion."""
    form = gram(field.rows) * part.scale[..., None, None]
    if pairing is None:
        return form, None
    motion = Motion.of(part, field, tail).mixed(pairing)
    work = products(motion.curl, dual_curl(field))
    return namespace(form, work).stack([form[0], form[1] + (work + work.mT) / 2]), motion
