"""The displacement as a Lagrange multiplier for the symmetry of the stress, where there are holes.

The multiplier of that constraint is the rotation, which the primal field u has already found. So
the dual field ψ minimises its energy, plus `∫ curl u curl ψ`, plus a penalty on its curl. What
`symmetry_correction` must then pay for is the product of two small things: the curl of ψ that is
left, and the misfit between the strains of ψ and of u. Curved elements, which hold few fields with
no curl at all, thus converge as fast as straight ones.

Any conforming u gives a bound. Each load of the dual takes the u whose strain is nearest its own.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.fem import korn, symmetry_correction
from jaxbounds.fem.dof_map import load_projection
from jaxbounds.fem.matrix_integrals import MatrixPart, Samples, gram
from jaxbounds.fem.space import Space
from jaxbounds.fem.symmetry_correction import BUBBLE, CurlRoutes, Curls, young_bound
from jaxbounds.mesh.elements import Group
from jaxbounds.numerics import small
from jaxbounds.physics.laws import PARTS, TURN

# From a gradient to the dilation and the shears of its cofactor.
_COFACTOR = PARTS[:3] @ np.kron(TURN, TURN)
# A displacement with less than this part of the largest energy is one that holes let pass.
_BLOCKED = 1e-13
# A margin for the quadrature of the misfit, which is no polynomial on a curved element.
_QUADRATURE = 1.12


def penalty(group: Group) -> float:
    """The penalty on the curl, over the law. More leaves less curl, but curved elements lock."""
    return 1e4 if group.curved else 1e5


class Motion(NamedTuple):
    """The primal field at a rule's points, weighted as in `Samples`; 0 where no stress is.

    Attributes:
        strain: In the terms of the dual's rows, [element, load, 3, t, s].
        curl: Twice the rotation, [element, load, t, s].
    """

    strain: Array
    curl: Array

    @classmethod
    def of(cls, part: MatrixPart, field: Samples, tail: Array) -> "Motion":
        """The motion of a block, from both sides' field and the coefficients of its tail."""
        xp, block = namespace(part, field, tail), part.block
        gradient = xp.stack([g[0] for g in field.gradient[:4]], axis=2)
        if not block.active[0][block.stressed].all():
            # The functions of a rigid element do not hold its turn, which is the tied DOF.
            turn = (tail[0, :, :, 0, None] * TURN.ravel())[..., None, None]
            elastic = block.active[0, :, None, None, None, None]
            gradient = xp.where(elastic, gradient, turn * field.one[:, None, None])
        gradient = gradient * block.stressed[:, None, None, None, None]
        x, y, z = xp.moveaxis(small.product(part.roots[1, :, :3, :4], PARTS[:3].T), 1, 0)
        inverse = xp.stack([xp.cross(y, z), xp.cross(z, x), xp.cross(x, y)], axis=1)
        volume = xp.where(block.stressed, (x * inverse[:, 0]).sum(-1), 1.0)
        rows = small.product(inverse / volume[:, None, None], _COFACTOR)
        strain = rows[:, None] @ gradient.reshape(*gradient.shape[:3], -1)
        strain = strain.reshape(*strain.shape[:3], *gradient.shape[3:])
        return cls(strain, gradient[:, :, 2] - gradient[:, :, 1])

    def mixed(self, pairing: Array) -> "Motion":
        """The motion for each load of the dual."""
        return Motion(*((pairing.T @ x.reshape(*x.shape[:2], -1)).reshape(x.shape) for x in self))


def dual_curl(field: Samples) -> Array:
    """The curl of the dual field, [element, load, t, s]."""
    return field.gradient[2][1] - field.gradient[1][1]


def products(first: Array, second: Array) -> Array:
    """The integrals [element, load, load] of two fields [element, load, ...]."""
    return first.reshape(*first.shape[:2], -1) @ second.reshape(*second.shape[:2], -1).mT


def pairing_of(space: Space, parts: Iterable[MatrixPart], field: Array) -> Array:
    """The primal loads, as columns, whose strains are nearest to those of the dual's loads.

    The strain of a displacement does work on a stress through their means alone, so this does not
    depend on how well the dual field has been found.
    """
    energy: Any = 0.0
    work: Any = 0.0
    for part in parts:
        local, tail = part.local(field)
        sampled = part.sampled(part.block.element.coarse, local, tail)
        strain, curl = Motion.of(part, sampled, tail)
        energy = energy + products(strain, strain).sum(0)
        turning = products(curl, dual_curl(sampled)) / 2
        work = work + (products(strain, sampled.rows[1, :, :, :3]) + turning).sum(0)
    xp, count = namespace(energy, work), len(energy)
    allowed = load_projection(space.percolation[0], 2, count)
    energy, work = allowed.T @ energy @ allowed, allowed.T @ work
    ridge = _BLOCKED * stop_gradient(xp.trace(energy) + 1e-6)
    factor, definite = small.factor(energy + ridge * np.eye(count))
    half = small.whitened(factor, np.eye(count))
    return allowed @ (half.T @ (half @ work)) * definite


def with_multiplier(part: MatrixPart, field: Samples, tail: Array, pairing: Array | None) -> Array:
    """The field's rows, with the multiplier added to the dual's last, so that they give forces."""
    if pairing is None:
        return field.rows
    xp, curl = namespace(field, pairing), Motion.of(part, field, tail).mixed(pairing).curl
    size = xp.where(part.block.stressed, part.roots[1, :, 3, 2], 1.0)[:, None, None, None]
    added = (curl / (2 * size))[:, :, None] * (np.arange(4) == 3)[:, None, None]
    return xp.stack([field.rows[0], field.rows[1] + added])


def energies(
    part: MatrixPart, field: Samples, tail: Array, pairing: Array | None
) -> tuple[Array, Motion | None]:
    """Each element's energy [side, element, load, load] with any multiplier, and that motion."""
    form = gram(field.rows) * part.scale[..., None, None]
    if pairing is None:
        return form, None
    motion = Motion.of(part, field, tail).mixed(pairing)
    work = products(motion.curl, dual_curl(field))
    return namespace(form, work).stack([form[0], form[1] + (work + work.mT) / 2]), motion


def element_curls(part: MatrixPart, field: Samples, noise: Array) -> Curls:
    """A block's curls and constants. `noise` is the squared rounding of the dual's gradient."""
    block, shape, roots = part.block, part.shape, part.roots[1]
    xp, solid, count = namespace(shape, field), block.stressed, block.group.count
    curl = dual_curl(field) * solid[:, None, None, None]
    flat, noise = curl.reshape(*curl.shape[:2], -1), 2 * noise * solid[:, None]
    loads, area = flat.shape[1], (field.one**2).sum((1, 2))
    square = 1.12 * flat @ flat.mT + 10 * loads * noise[..., None] * np.eye(loads)
    constant, stretch = korn.mapped_constants(block.group, shape)
    constant = xp.minimum(constant, korn.star_constant(block.group, shape))
    corners = xp.pad(shape[..., : count - 1], ((0, 0), (0, 0), (1, 1)))
    lengths = (xp.diff(corners) ** 2).sum(0) ** 0.5
    return Curls(
        square,
        (curl * field.one[:, None]).sum((-1, -2)),
        xp.sqrt(noise * area[:, None]),
        constant * solid,
        xp.pad(BUBBLE * (stretch * solid)[:, None] / lengths, ((0, 0), (0, 4 - count))),
        (roots[:, :3, :4] ** 2).sum((1, 2)) * solid,
    )


class Residuals(NamedTuple):
    """What a block's elements leave to be paid for. Each form is [element, load, load].

    Attributes:
        curls: The dual's curl, and the element's constants.
        misfit: The energy of the difference between both sides' strains.
        turning: The square of the multiplier.
        noise: The squared rounding of the dual's gradient, [element, load].
        energy: The energy of either side without the multiplier, [element, side, load, load].
    """

    curls: Curls
    misfit: Array
    turning: Array
    noise: Array
    energy: Array

    @classmethod
    def of(cls, part: MatrixPart, field: Samples, motion: Motion, noise: Array) -> "Residuals":
        """The residuals of both sides' field, given the motion for each load of the dual."""
        apart = field.rows[1, :, :, :3] - motion.strain
        return cls(
            element_curls(part, field, noise),
            _QUADRATURE * products(apart, apart) * part.block.stressed[:, None, None],
            products(motion.curl, motion.curl),
            noise,
            (gram(field.rows) * part.scale[..., None, None]).swapaxes(0, 1),
        )


def allowances(blocks: list[Residuals], noise: Array, routes: CurlRoutes) -> tuple[Array, Array]:
    """The allowance for rounding, [side, element, load, load], and the dual's symmetry correction.

    `noise` is the energy of each load's rounding, [side, element, load]. Thin walls are far softer
    in one load than in another, so it is weighed against the energy of each load, not the largest.
    """
    xp, each, *others = namespace(blocks, noise), *zip(*blocks, strict=True)
    misfit, turning, squares, energy = map(xp.concatenate, others)
    # The rounding of a sum of loads is at most this many times that of its terms.
    spread, rounding = noise.shape[-1] * np.eye(noise.shape[-1]), []
    for form, error in zip(energy.swapaxes(0, 1), noise[..., None] * spread, strict=True):
        rounding.append(error + young_bound(form, error, form.sum(0)))
    total = energy[:, 1].sum(0)
    rounding[1] += young_bound(turning, squares[..., None] * spread, total)
    curls = Curls(*map(namespace(each).concatenate, zip(*each, strict=True)))
    return xp.stack(rounding), symmetry_correction.correction_energy(misfit, curls, routes, total)
