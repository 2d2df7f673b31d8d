"""The forces and the energy of a field on a mesh, for one modulus a phase. In NumPy or JAX."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, is_concrete, namespace, stop_gradient
from jaxbounds.fem import assembly
from jaxbounds.fem.assembly import ElementMatrices
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.elements import Rule
from jaxbounds.fem.space import Space
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.maps import contract, tangents


class ScalarCase(NamedTuple):
    """A `ModulusLaw` on one cell's mesh.

    Attributes:
        geometry: Where the mesh lies.
        plane: The lattice at unit area, turned by `mesh.torus.upright`.
        values: The moduli, [side, phase].
    """

    geometry: Geometry
    plane: Array
    values: Array

    def parts(self, space: Space) -> Iterator[tuple[Block, Array, Array]]:
        """Each block, the shapes of its elements, and their moduli times their copies."""
        for block in space.batches if is_concrete(self) else space.blocks:
            shape = block.group.shape(self.geometry, self.plane)
            yield block, shape, self.values[:, block.group.phase] * (block.active * block.copies)

    @property
    def scales(self) -> Array:
        return self.values

    def matrices(self, space: Space) -> Iterator[ElementMatrices]:
        """The element matrices of each block for unit modulus, which serve both sides."""
        for block, shape, modulus in self.parts(space):
            unit = block.element.stiffness(*tangents(shape, block.element.coarse.tangents))
            yield ElementMatrices(block, unit[0][None], unit[1][None], unit[2][None], modulus)

    def softest(self, space: Space) -> np.ndarray:
        moduli = [np.where(b.active, self.values[:, b.group.phase], 1.0) for b in space.blocks]
        return np.concatenate(moduli, axis=1).min(1)

    def forces(self, space: Space, field: Array, loaded: bool = True) -> Array:
        xp, interior = namespace(self, field), []
        shared: Any = 0.0
        for block, shape, modulus in self.parts(space):
            rule, count = block.element.coarse, block.element.n_boundary
            a, b, jacobian = tangents(shape, rule.tangents)
            flux = gradients(rule, shape, block.local(field, loaded))
            flux = flux * (modulus[:, None, :, None, None] / xp.sqrt(jacobian))
            back = xp.stack([x[0] * flux[0] + x[1] * flux[1] for x in (b, -a)], axis=-3)
            table = rule.derivatives.reshape(len(rule.derivatives), -1).T
            pull = contract(back.reshape(2, 2, len(block.group), -1), table)
            shared = shared + assembly.assemble_vector(space, block, pull[..., :count])
            interior.append(pull[..., count:].reshape(2, 2, -1))
        return assembly.join_forces(shared, interior)

    def forms(self, space: Space, field: Array) -> tuple[Array, Array]:
        """Each element's energy and its allowance, as the entries [3, side, element].

        The allowance has three parts. The error of the fine quadrature is far below its difference
        from the coarse one, of which twice is added. A vertex is off by the rounding of the
        coordinates, which changes an element's energy by that part of its thickness. And the
        field's values at the corners are rounded, which gives it a gradient of its own.
        """
        xp, terms = namespace(self, field), []
        reach = assembly.coordinate_size(self.geometry, self.plane)
        for block, shape, modulus in self.parts(space):
            local, element = block.local(field), block.element
            form = _forms(element.fine, shape, local) * modulus
            shape, local, modulus, fixed = stop_gradient((shape, local, modulus, form))
            steep, aspect = assembly.slenderness(block, shape)
            slack = fixed * (2 * EPS * (reach * steep + 4 * space.order))
            if not element.exact:
                coarse = _forms(element.coarse, shape, local) * modulus
                slack = slack + 2 * _absolute(fixed - coarse)
            noise = (2 * EPS) ** 2 * (aspect * modulus)[:, None] * (local**2).sum(-1)
            loaded = abs(block.imposed).max(-1) > 0
            noise = noise + (2 * EPS) ** 2 * (aspect * modulus)[:, None] * loaded
            terms.append((form, slack, noise))
        form, slack, noise = (xp.concatenate(x, axis=-1) for x in zip(*terms, strict=True))
        added = assembly.noise_allowance(xp.moveaxis(stop_gradient(form)[::2], 0, 1), noise)[0]
        return form, slack + xp.stack([added[:, 0], 0 * added[:, 0], added[:, 1]])

    def energy(self, space: Space, field: Array) -> Array:
        form, slack = self.forms(space, field)
        return tensors(form + slack)


def gradients(rule: Rule, shape: Array, local: Array) -> Array:
    """The gradients [2, side, load, element, t, s], turned by 90° and weighted for a plain sum."""
    xp, (a, b, jacobian) = namespace(shape, local), tangents(shape, rule.tangents)
    along, across = contract(local, rule.derivatives[:, 0]), contract(local, rule.derivatives[:, 1])
    scale = 1 / xp.sqrt(jacobian)
    return (b * scale)[:, None, None] * along - (a * scale)[:, None, None] * across


def _forms(rule: Rule, shape: Array, local: Array) -> Array:
    """The entries 11, 12 and 22 of each element's energy for unit modulus, [3, side, element]."""
    x, y = gradients(rule, shape, local)
    pairs = (0, 0), (0, 1), (1, 1)
    sums = [(x[:, i] * x[:, j] + y[:, i] * y[:, j]).sum((-1, -2)) for i, j in pairs]
    return namespace(x).stack(sums)


def _absolute(form: Any) -> Array:
    """The absolute value of a symmetric matrix: the same eigenvectors, the eigenvalues' sizes."""
    xp = namespace(form)
    size = abs(form).max(0) + 1e-300
    a, b, c = form / size
    det = abs(a * c - b * b)
    square = xp.stack([a * a + b * b + det, b * (a + c), b * b + c * c + det])
    return square * (size / xp.sqrt(square[0] + square[2] + 1e-300))


def tensors(entries: Array) -> Array:
    """The tensors [side, 2, 2], summed from the elements' entries [3, side, element]."""
    return entries.sum(-1).T[:, np.array([[0, 1], [1, 2]])]
