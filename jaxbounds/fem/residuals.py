"""What a solution with holes leaves to be paid for: the curl of its stress, and its rounding."""

from typing import NamedTuple

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.fem import korn, symmetry_correction
from jaxbounds.fem.integrals import Part, Sampled, gram
from jaxbounds.fem.weak_symmetry import Motion, products

# A margin for the quadrature of the misfit, which is no polynomial on a curved element.
_QUADRATURE = 1.12


class Residuals(NamedTuple):
    """Those of a block's elements. Each form is [element, load, load].

    Attributes:
        skew: The dual's curl, and the element's constants.
        misfit: The energy of the difference between both sides' strains.
        turning: The square of the multiplier.
        noise: The squared rounding of the dual's gradient, [element, load].
        energy: That of either side without the multiplier, [element, side, load, load].
    """

    skew: symmetry_correction.Skew
    misfit: Array
    turning: Array
    noise: Array
    energy: Array

    @classmethod
    def of(cls, part: Part, field: Sampled, motion: Motion, noise: Array) -> "Residuals":
        """From both sides' field, and the motion that goes with each load of the dual."""
        apart = field.rows[1, :, :, :3] - motion.strain
        return cls(
            korn.skew_of(part.block, part.shape, part.roots[1], field, noise),
            _QUADRATURE * products(apart, apart) * part.block.mended[:, None, None],
            products(motion.curl, motion.curl),
            noise,
            (gram(field.rows) * part.scale[..., None, None]).swapaxes(0, 1),
        )


def allowances(
    blocks: list[Residuals], noise: Array, routes: symmetry_correction.Routes
) -> tuple[Array, Array]:
    """The allowance for rounding, [side, element, load, load], and the cost of mending the dual.

    `noise` is the energy of each load's rounding, [side, element, load]. Thin walls are far softer
    in one load than in another, so it is weighed against the energy of each load, not the largest.
    """
    xp, skews, *others = namespace(blocks, noise), *zip(*blocks, strict=True)
    misfit, turning, blur, energy = map(xp.concatenate, others)
    # The rounding of a sum of loads is at most this many times that of its terms.
    spread, rounding = noise.shape[-1] * np.eye(noise.shape[-1]), []
    for own, error in zip(energy.swapaxes(0, 1), noise[..., None] * spread, strict=True):
        rounding.append(error + symmetry_correction.twice_product(own, error, own.sum(0)))
    total = energy[:, 1].sum(0)
    rounding[1] += symmetry_correction.twice_product(turning, blur[..., None] * spread, total)
    return xp.stack(rounding), symmetry_correction.cost(
        misfit, symmetry_correction.Skew.joined(list(skews)), routes, total
    )
