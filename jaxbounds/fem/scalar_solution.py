"""A concrete case, solved on the host: its tensors, and where its gap sits."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbounds.fem.scalar_forms import Case, element_forms, gradients, tensors
from jaxbounds.fem.space import Space
from jaxbounds.mesh.maps import tangents
from jaxbounds.physics.laws import TURN


@dataclass(frozen=True)
class ScalarSolution:
    """The field of least energy for both sides and both loads."""

    space: Space
    case: Case
    field: np.ndarray

    @cached_property
    def forms(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's energy, and its allowance."""
        return element_forms(self.space, self.case, self.field)

    @property
    def tensors(self) -> np.ndarray:
        """The upper tensor of either side."""
        return tensors(np.add(*self.forms))

    def _loads(self) -> np.ndarray:
        """[side, load, pair]: loads of unit energy, and the dual ones with the same mean flux."""
        primal, winding = tensors(self.forms[0])[0], self.space.winding[0]
        sizes, axes = np.linalg.eigh(winding)
        allowed = axes[:, sizes <= 1e-9 * sizes[1]]
        energies, loads = np.linalg.eigh(allowed.T @ primal @ allowed)
        # Across holes that block it, a load has the energy of rounding alone.
        softest = self.case.values[0].min(where=self.space.plain, initial=1.0)
        felt = energies > 1e-14 * energies.max(initial=1e-8 * softest)
        loads = allowed @ loads[:, felt] / np.sqrt(energies[felt])
        return np.stack([loads, TURN @ primal @ loads])

    @cached_property
    def indicators(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's part of the relative gap: through its trial fields, and its allowance.

        The first is the energy of the difference between the flux of one side and that of the
        other. By Prager and Synge, those add up to the gap.
        """
        loads, found, ratio = self._loads(), [], 1.0
        for block, shape, modulus in self.case.parts(self.space):
            local = np.einsum("slef,slp->spef", block.local(self.field), loads)
            x, y = gradients(block.element.coarse, shape, local)
            modulus = modulus / block.copies
            mu = modulus[0, :, None, None]
            misses = (mu * x[0] - y[1]) ** 2 + (mu * y[0] + x[1]) ** 2
            found.append(
                block.copies * misses.sum((0, 2, 3)) / np.where(block.active[0], modulus[0], np.inf)
            )
            ratio = np.max(modulus.prod(0), initial=0) or ratio
        weights = np.einsum("sip,sjp->sij", loads, loads) * np.array([1, 1 / ratio])[:, None, None]
        entries = np.stack([weights[:, 0, 0], 2 * weights[:, 0, 1], weights[:, 1, 1]])
        slack = np.einsum("ks,kse->e", entries, self.forms[1])
        return self.space.spread(np.concatenate(found)), self.space.spread(slack)

    def fluxes(self, load: np.ndarray, at: np.ndarray) -> Iterator[np.ndarray]:
        """The size of the flux at t and s in `at`, for each batch; in the unit of the mesh's cell.

        In a rigid body the primal field has no gradient, and the flux is NaN.
        """
        mu = self.space.moduli[0]
        for block, shape, _ in self.case.parts(self.space):
            rule = block.element.rule_at(at, at, (np.ones(len(at)),) * 2)
            local = np.einsum("slef,l->sef", block.local(self.field), load)[:, None]
            area = tangents(shape, rule.tangents)[2] * (
                at[:, None] if block.group.count == 3 else 1
            )
            size = np.hypot(*gradients(rule, shape, local)[:, 0, 0]) / np.sqrt(area)
            yield size * np.where(mu < np.inf, mu, np.nan)[block.group.phase][:, None, None]

    @property
    def gap(self) -> float:
        """The sum of the shares, which is between the widest gap and about twice that."""
        return float(np.sum(self.indicators))
