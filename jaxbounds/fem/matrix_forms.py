"""The forces and the energy of a field on a mesh, for laws that are matrices. In NumPy or JAX."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.fem import assembly, rigid_bodies, weak_symmetry
from jaxbounds.fem.assembly import ElementMatrices
from jaxbounds.fem.matrix_integrals import MatrixPart
from jaxbounds.fem.space import Space
from jaxbounds.fem.symmetry_correction import curl_penalty
from jaxbounds.fem.weak_symmetry import Residuals, energies, pairing_of, with_multiplier
from jaxbounds.mesh.elements import Geometry
from jaxbounds.numerics import small
from jaxbounds.physics.laws import MatrixLaw


class MatrixCase(NamedTuple):
    """A `MatrixLaw` on one cell's mesh. `roots` has one for each side and phase of the mesh."""

    geometry: Geometry
    roots: Array

    @classmethod
    def of(cls, geometry: Geometry, law: MatrixLaw) -> "MatrixCase":
        """The case of a law, with a root for each pixel if the cell has pixels."""
        if law.labels is None:
            return cls(geometry, law.roots)
        return cls(geometry, namespace(law).asarray(law.roots)[:, law.labels.ravel()])

    @property
    def scales(self) -> None:
        """None, since the element matrices hold the law."""

    def parts(self, space: Space) -> Iterator[MatrixPart]:
        """Each block, with its elements' shapes and laws on this cell."""
        xp, roots = namespace(self), self.roots
        for block in space.batches if xp is np else space.blocks:
            shape = block.group.shape(self.geometry, np.eye(2))
            laws, active = roots[:, block.group.phase], block.active[..., None, None]
            if space.symmetric:
                skew = curl_penalty(roots[1], weak_symmetry.penalty(block.group))
                laws = xp.stack([laws[0], laws[1] + skew])
            laws = laws if active.all() else xp.where(active, laws, np.eye(*roots.shape[2:]))
            tied = rigid_bodies.constraint_matrix(block, self.geometry, shape)
            yield MatrixPart(block, shape, laws, block.active * block.copies, tied)

    def matrices(self, space: Space) -> Iterator[ElementMatrices]:
        return (part.matrices() for part in self.parts(space))

    def softest(self, space: Space) -> np.ndarray:
        roots = np.asarray(self.roots)[:, :, : space.components + 1, : 2 * space.components]
        sizes = (roots**2).sum(-1).min(-1)
        return sizes.min(1, where=sizes > 0, initial=1.0) * (1e-3 if space.symmetric else 1.0)

    def pairing(self, space: Space, field: Array) -> Array | None:
        """The primal load that serves each dual load as its multiplier; None without holes."""
        return pairing_of(space, self.parts(space), field) if space.symmetric else None

    def forces(self, space: Space, field: Array, loaded: bool = True) -> Array:
        """Half the energy's gradient. With holes, the primal's rotation also loads the dual."""
        xp, interior = namespace(self, field), []
        shared: Any = 0.0
        pairing = self.pairing(space, field) if loaded else None
        for part in self.parts(space):
            rule, count = part.block.element.coarse, part.block.element.n_boundary
            local, tail = part.local(field, loaded)
            sampled = part.sampled(rule, local, tail, False)
            rows = with_multiplier(part, sampled, tail, pairing)
            every = part.forces(rule, rows) * part.scale[:, :, None, None, None]
            pulls = [every[..., :count].reshape(*every.shape[:3], -1)]
            pulls += [] if part.constraint is None else [pulls[0] @ part.constraint]
            pulls += [0 * pulls[0][..., :1]] * (self.roots.shape[-1] % 2)
            pull = xp.concatenate(pulls, axis=-1).swapaxes(1, 2)
            shared = shared + assembly.assemble_vector(space, part.block, pull)
            interior.append(every[..., count:].swapaxes(1, 2).reshape(2, space.loads, -1))
        return assembly.join_forces(shared, interior)

    def forms(self, space: Space, field: Array) -> tuple[Array, Array, Array]:
        """Each element's energy, its allowance, and the energy of the symmetry correction.

        Each is [side, element, load, load]. The allowance is as for `ScalarCase.forms`. But a
        gradient that is off by a part of itself may be off in the law's stiffest direction, so that
        counts as noise.
        """
        xp, terms, holes = namespace(self, field), [], []
        reach = assembly.coordinate_size(self.geometry, np.eye(2))
        pairing = self.pairing(space, field)
        for part in self.parts(space):
            block, element, (local, tail) = part.block, part.block.element, part.local(field)
            fine = part.sampled(element.fine, local, tail)
            form, motion = energies(part, fine, tail, pairing)
            shape, roots, tied = map(stop_gradient, (part.shape, part.roots, part.constraint))
            fixed = MatrixPart(block, shape, roots, part.scale, tied)
            local, tail, fine, energy, motion = stop_gradient((local, tail, fine, form, motion))
            steep, aspect = (x[:, None] for x in assembly.slenderness(block, fixed.shape))
            miss = 0 * energy
            if not element.exact:
                coarse = fixed.sampled(element.coarse, local, tail)
                miss = abs(energy - energies(fixed, coarse, tail, stop_gradient(pairing))[0])
            sizes = sum((g * g).sum((-1, -2)) for g in fine.gradient)
            values = (local**2).sum((-1, -2)) + (tail**2).sum(-1) + 1
            noise = sizes * (reach * steep + 4 * space.order) ** 2 + aspect * values
            noise = (2 * EPS) ** 2 * noise
            # With holes the dual's last row is a penalty, which need not be summed accurately.
            counted = np.array([[1, 1, 1, 1], [1, 1, 1, 0]])[:, None] if space.symmetric else 1
            stiffest = ((fixed.roots**2).sum(-1) * counted).sum(-1, keepdims=True)
            terms.append((form, miss, noise * stiffest * part.scale[..., None]))
            if motion is not None:
                holes.append(Residuals.of(fixed, fine, motion, noise[1]))
        form, miss, noise = (xp.concatenate(x, axis=1) for x in zip(*terms, strict=True))

        energy = xp.moveaxis(abs(small.diagonal(stop_gradient(form))), -1, 1)
        added, units = assembly.noise_allowance(energy, xp.moveaxis(noise * (not holes), -1, 1))
        roots = xp.sqrt(units[:, None, :, 0])
        slack = xp.moveaxis(added, 1, -1) + 2 * (miss / roots[..., None, :]).sum(-1) * roots
        slack = slack[..., None] * np.eye(space.loads)
        if not holes:
            return form, slack, 0 * slack
        rounding, correction = weak_symmetry.allowances(holes, noise, space.routes)
        return form, slack + rounding, xp.stack([0 * correction, correction])

    def energy(self, space: Space, field: Array) -> Array:
        form, slack, correction = self.forms(space, field)
        return (form + slack + correction).sum(1)
