"""The energy of an explicit field, as a sum of squares, and its allowance. In NumPy or JAX."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, is_concrete, namespace, stop_gradient
from jaxbounds.fem.blocks import Block
from jaxbounds.fem.elements import Rule
from jaxbounds.fem.space import Space
from jaxbounds.mesh.elements import Geometry
from jaxbounds.mesh.maps import contract, tangents


class Matrices(NamedTuple):
    """Those of a block, [1 or side, element, ...], and each element's factor, [side, element]."""

    block: Block
    rim: Array
    mixed: Array
    inner: Array
    scale: Array

    def columns(self, values: Array) -> Array:
        """From [side, load, element, function] to what the matrices multiply."""
        own = values.reshape(len(self.rim), 2 * values.shape[1] // len(self.rim), *values.shape[2:])
        return namespace(values).moveaxis(own, 1, -1)

    def rows(self, columns: Array) -> Array:
        """Back again."""
        own = namespace(columns).moveaxis(columns, -1, 1)
        return own.reshape(2, len(own) * own.shape[1] // 2, *own.shape[2:])


class Case(NamedTuple):
    """One cell on a mesh.

    Attributes:
        geometry: Where the mesh lies.
        plane: The lattice at unit area, by `upright`.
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
        """What each phase's element matrices are multiplied by."""
        return self.values

    def matrices(self, space: Space) -> Iterator[Matrices]:
        """Those of each block for unit modulus, which serve both sides."""
        for block, shape, modulus in self.parts(space):
            own = block.element.stiffness(*tangents(shape, block.element.coarse.tangents))
            yield Matrices(block, own[0][None], own[1][None], own[2][None], modulus)

    def softest(self, space: Space) -> np.ndarray:
        """For each side, the least modulus."""
        moduli = [
            np.where(block.active, self.values[:, block.group.phase], 1.0) for block in space.blocks
        ]
        return np.concatenate(moduli, axis=1).min(1)

    def forces(self, space: Space, field: Array, loaded: bool = True) -> Array:
        """Half the energy's gradient in the field, by the coarse rule.

        Differences come first, so this keeps its digits in a thin or a stiff element, where the
        product with an assembled matrix does not.
        """
        return _forces(space, self, field, loaded)

    def energy(self, space: Space, field: Array) -> Array:
        """The upper tensor of either side."""
        form, slack = element_forms(space, self, field)
        return tensors(form + slack)


def gradients(rule: Rule, shape: Array, local: Array) -> Array:
    """[2, side, load, element, t, s]: gradients, turned by 90° and weighted for a plain sum."""
    xp, (a, b, jacobian) = namespace(shape, local), tangents(shape, rule.tangents)
    along, across = contract(local, rule.slopes[:, 0]), contract(local, rule.slopes[:, 1])
    scale = 1 / xp.sqrt(jacobian)
    return (b * scale)[:, None, None] * along - (a * scale)[:, None, None] * across


def _forms(rule: Rule, shape: Array, local: Array) -> Array:
    """The entries 11, 12 and 22 of each element's energy for unit modulus, [3, side, element]."""
    x, y = gradients(rule, shape, local)
    pairs = (0, 0), (0, 1), (1, 1)
    sums = [(x[:, i] * x[:, j] + y[:, i] * y[:, j]).sum((-1, -2)) for i, j in pairs]
    return namespace(x).stack(sums)


def _modulus(form: Array) -> Array:
    """The matrix with the same eigenvectors, and the sizes of its eigenvalues."""
    xp = namespace(form)
    size = abs(form).max(0) + 1e-300
    a, b, c = form / size
    det = abs(a * c - b * b)
    square = xp.stack([a * a + b * b + det, b * (a + c), b * b + c * c + det])
    return square * (size / xp.sqrt(square[0] + square[2] + 1e-300))


def reach_of(geometry: Geometry, plane: Array) -> Array:
    """The size of the coordinates."""
    return stop_gradient(
        abs(plane).sum(0) @ namespace(geometry).maximum(abs(geometry.points).max(1), 0.5)
    )


def with_noise(own: Array, noise: Array) -> tuple[Array, Array]:
    """What to add to the diagonal for that noise, and each load's unit; [side, load, element].

    `|g + n|² <= |g|² + 2 |g| |n| + |n|²`, with each load in units of its own energy.
    """
    xp, units = namespace(own, noise), own.sum(-1, keepdims=True)
    units = units + 1e-8 * units.sum(1, keepdims=True) + 1e-200
    energy, error = (own / units).sum(1), (noise / units).sum(1)
    added = units * (2 * xp.sqrt(energy) * xp.sqrt(error) + error)[:, None]
    return added + 4 * own.shape[1] * EPS * own, units


def slenderness(block: Block, shape: Array) -> tuple[Array, Array]:
    """One over each element's thickness, and its length over that."""
    x, y = shape[..., : block.group.count - 1]
    area = (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]).sum(1)
    size = (abs(x) + abs(y)).max(1)
    if not block.element.exact:
        area = tangents(shape, block.element.coarse.tangents)[2].max((1, 2))
    return size / area, size**2 / area


def element_forms(space: Space, case: Case, field: Array) -> tuple[Array, Array]:
    """Each element's energy and its allowance, as the entries [3, side, element].

    The allowance has three parts. The error of the fine quadrature is far below its difference
    from the coarse one, of which twice is added. A vertex is off by the rounding of the
    coordinates, which changes an element's energy by that part of its thickness. And the field's
    values at the corners are rounded, which gives it a gradient of its own.
    """
    xp, found = namespace(case, field), []
    reach = reach_of(case.geometry, case.plane)
    for block, shape, modulus in case.parts(space):
        local, element = block.local(field), block.element
        form = _forms(element.fine, shape, local) * modulus
        shape, local, modulus, own = stop_gradient((shape, local, modulus, form))
        steep, aspect = slenderness(block, shape)
        slack = own * (2 * EPS * (reach * steep + 4 * space.order))
        if not element.exact:
            slack = slack + 2 * _modulus(own - _forms(element.coarse, shape, local) * modulus)
        noise = (2 * EPS) ** 2 * (aspect * modulus)[:, None] * (local**2).sum(-1)
        wound = abs(block.steps).max(-1) > 0
        noise = noise + (2 * EPS) ** 2 * (aspect * modulus)[:, None] * wound
        found.append((form, slack, noise))
    form, slack, noise = (xp.concatenate(x, axis=-1) for x in zip(*found, strict=True))
    added = with_noise(xp.moveaxis(stop_gradient(form)[::2], 0, 1), noise)[0]
    return form, slack + xp.stack([added[:, 0], 0 * added[:, 0], added[:, 1]])


def tensors(entries: Array) -> Array:
    """[side, 2, 2], from the entries of each element."""
    return entries.sum(-1).T[:, np.array([[0, 1], [1, 2]])]


def scattered(index: np.ndarray, values: Array, size: int) -> Array:
    """Sum values [side, load, element, function] into [side, load, unknown]."""
    xp = namespace(values)
    count = 2 * values.shape[1]
    flat = (index[:, None] + size * np.arange(count).reshape(2, -1, 1, 1)).ravel()
    if xp is np:
        return np.bincount(flat, values.ravel(), count * size).reshape(2, -1, size)
    return xp.zeros(count * size).at[flat].add(values.ravel()).reshape(2, -1, size)


def _forces(space: Space, case: Case, field: Array, loaded: bool) -> Array:
    xp, shared, inner = namespace(case, field), 0.0, []
    for block, shape, modulus in case.parts(space):
        rule, rim = block.element.coarse, block.element.rim
        a, b, jacobian = tangents(shape, rule.tangents)
        flux = gradients(rule, shape, block.local(field, loaded))
        flux = flux * (modulus[:, None, :, None, None] / xp.sqrt(jacobian))
        back = xp.stack([x[0] * flux[0] + x[1] * flux[1] for x in (b, -a)], axis=-3)
        table = rule.slopes.reshape(len(rule.slopes), -1).T
        own = contract(back.reshape(2, 2, len(block.group), -1), table)
        on_rim = block.with_first(own[..., :rim]) * block.sign
        shared = shared + scattered(block.index, on_rim, space.shared + 1)
        inner.append(own[..., rim:].reshape(2, 2, -1))
    return xp.concatenate([shared * (np.arange(space.shared + 1) < space.shared), *inner], axis=-1)
