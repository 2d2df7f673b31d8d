"""The forces and the energy of a field on a mesh, for laws that are matrices. In NumPy or JAX."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.fem import rigid_bodies, symmetry_correction
from jaxbounds.fem.integrals import Part
from jaxbounds.fem.residuals import Residuals, allowances
from jaxbounds.fem.scalar_forms import Matrices, reach_of, scattered, slenderness, with_noise
from jaxbounds.fem.space import Space
from jaxbounds.fem.weak_symmetry import energies, pairing_of, penalty, with_multiplier
from jaxbounds.mesh.elements import Geometry
from jaxbounds.numerics import small
from jaxbounds.physics.laws import MatrixLaw


class MatrixCase(NamedTuple):
    """One cell on a mesh. `roots` has one for each of the mesh's phases, on either side."""

    geometry: Geometry
    roots: Array

    @classmethod
    def of(cls, geometry: Geometry, laws: MatrixLaw) -> "MatrixCase":
        """That of these laws."""
        if laws.labels is None:
            return cls(geometry, laws.roots)
        return cls(geometry, namespace(laws).asarray(laws.roots)[:, laws.labels.ravel()])

    @property
    def scales(self) -> None:
        """Unlike a modulus, the law is in the element matrices."""

    def parts(self, space: Space) -> Iterator[Part]:
        """Each block on this cell."""
        xp, roots = namespace(self), self.roots
        for block in space.batches if xp is np else space.blocks:
            shape, active = (
                block.group.shape(self.geometry, np.eye(2)),
                block.active[..., None, None],
            )
            own = roots[:, block.group.phase]
            if space.symmetric:
                skew = symmetry_correction.curl_penalty(roots[1], penalty(block.group))
                own = xp.stack([own[0], own[1] + skew])
            own = own if active.all() else xp.where(active, own, np.eye(*roots.shape[2:]))
            arms = None if block.arms is None else rigid_bodies.matrix(block, self.geometry, shape)
            yield Part(block, shape, own, block.active * block.copies, arms)

    def matrices(self, space: Space) -> Iterator[Matrices]:
        """Those of each block."""
        return (part.matrices() for part in self.parts(space))

    def softest(self, space: Space) -> np.ndarray:
        """For each side, about the least energy of any load."""
        sizes = (
            (self.roots[:, :, : space.components + 1, : 2 * space.components] ** 2).sum(-1).min(-1)
        )
        return sizes.min(1, where=sizes > 0, initial=1.0) * (1e-3 if space.symmetric else 1.0)

    def pairing(self, space: Space, field: Array) -> Array | None:
        """`weak_symmetry.pairing_of`; None if there are no holes."""
        return pairing_of(self.parts(space), field, space.winding[0]) if space.symmetric else None

    def forces(self, space: Space, field: Array, loaded: bool = True) -> Array:
        """As `Case.forces`. With holes, the dual's loads include the primal's rotation."""
        xp, shared, inner = namespace(self, field), 0.0, []
        pairing = self.pairing(space, field) if loaded else None
        for part in self.parts(space):
            block, rule, rim = part.block, part.block.element.coarse, part.block.element.rim
            local, tail = part.local(field, loaded)
            sampled = part.sampled(rule, local, tail, False)
            rows = with_multiplier(part, sampled, tail, pairing)
            own = part.pulls(rule, rows) * part.scale[:, :, None, None, None]
            pulls = [own[..., :rim].reshape(*own.shape[:3], -1)]
            pulls += [] if part.levers is None else [pulls[0] @ part.levers]
            pulls += [0 * pulls[0][..., :1]] * (self.roots.shape[-1] % 2)
            on_rim = block.with_first(xp.concatenate(pulls, axis=-1).swapaxes(1, 2)) * block.sign
            shared = shared + scattered(block.index, on_rim, space.shared + 1)
            inner.append(own[..., rim:].swapaxes(1, 2).reshape(2, space.loads, -1))
        return xp.concatenate([shared * (np.arange(space.shared + 1) < space.shared), *inner], -1)

    def forms(self, space: Space, field: Array) -> tuple[Array, Array, Array]:
        """Each element's energy; its allowance; and the cost of making the dual symmetric.

        Each is [side, element, load, load]. The allowance is as for `Case.forms`. But a gradient
        that is off by a part of itself may be off in the law's stiffest direction, so that counts
        as noise.
        """
        xp, found, holes = namespace(self, field), [], []
        reach, pairing = reach_of(self.geometry, np.eye(2)), self.pairing(space, field)
        for part in self.parts(space):
            block, element, (local, tail) = part.block, part.block.element, part.local(field)
            fine = part.sampled(element.fine, local, tail)
            form, motion = energies(part, fine, tail, pairing)
            still = part._replace(
                **{k: stop_gradient(getattr(part, k)) for k in ("shape", "roots", "levers")}
            )
            local, tail, fine, own, motion = stop_gradient((local, tail, fine, form, motion))
            steep, aspect = (x[:, None] for x in slenderness(block, still.shape))
            miss = 0 * own
            if not element.exact:
                coarse = still.sampled(element.coarse, local, tail)
                miss = abs(own - energies(still, coarse, tail, stop_gradient(pairing))[0])
            sizes = sum((g * g).sum((-1, -2)) for g in fine.gradient)
            values = (local**2).sum((-1, -2)) + (tail**2).sum(-1) + 1
            noise = (2 * EPS) ** 2 * (
                sizes * (reach * steep + 4 * space.order) ** 2 + aspect * values
            )
            # With holes the dual's last row is a penalty, which need not be summed accurately.
            counted = np.array([[1, 1, 1, 1], [1, 1, 1, 0]])[:, None] if space.symmetric else 1
            stiffest = ((still.roots**2).sum(-1) * counted).sum(-1, keepdims=True)
            found.append((form, miss, noise * stiffest * part.scale[..., None]))
            if motion is not None:
                holes.append(Residuals.of(still, fine, motion, noise[1]))
        form, miss, noise = (xp.concatenate(x, axis=1) for x in zip(*found, strict=True))

        own = xp.moveaxis(abs(small.diagonal(stop_gradient(form))), -1, 1)
        added, units = with_noise(own, xp.moveaxis(noise * (not holes), -1, 1))
        roots = xp.sqrt(units[:, None, :, 0])
        slack = xp.moveaxis(added, 1, -1) + 2 * (miss / roots[..., None, :]).sum(-1) * roots
        slack = slack[..., None] * np.eye(space.loads)
        if not holes:
            return form, slack, 0 * slack
        rounding, mend = allowances(holes, noise, space.routes)
        return form, slack + rounding, xp.stack([0 * mend, mend])

    def energy(self, space: Space, field: Array) -> Array:
        """The upper tensor of either side."""
        form, slack, mend = self.forms(space, field)
        return (form + slack + mend).sum(1)
