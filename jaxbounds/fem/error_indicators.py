"""Concrete cases as solved on the host: their tensors, and each element's error indicators.

The indicators are [2, element]: each element's part of the relative gap through its trial fields,
and through its allowance for rounding. The first is the energy of the difference between the flux
of one side and that of the other. By Prager and Synge, those add up to the gap.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbounds.fem.dof_map import load_projection
from jaxbounds.fem.matrix_forms import MatrixCase
from jaxbounds.fem.matrix_integrals import gram
from jaxbounds.fem.scalar_forms import ScalarCase, gradients, tensors
from jaxbounds.fem.space import Space
from jaxbounds.mesh.maps import tangents
from jaxbounds.physics.laws import TURN


@dataclass(frozen=True)
class _Solution:
    """A case with its field of least energy. A subclass adds `tensors` and `indicators`."""

    space: Space
    case: ScalarCase | MatrixCase
    field: Float[np.ndarray, "side load dof"]

    @cached_property
    def forms(self) -> tuple[Any, ...]:
        """Each element's energy and what is added to it, as the case's `forms` gives them."""
        return self.case.forms(self.space, self.field)

    @property
    def gap(self: Any) -> float:
        """The sum of the indicators, which is between the widest gap and about twice that."""
        with np.errstate(all="ignore"):
            return float(np.sum(self.indicators))


class ScalarSolution(_Solution):
    """The solution of a `ScalarCase`."""

    case: ScalarCase

    @property
    def tensors(self) -> Float[np.ndarray, "side 2 2"]:
        """The upper tensor of either side."""
        return np.asarray(tensors(np.add(*self.forms)))

    def _loads(self) -> np.ndarray:
        """Loads of unit energy, and the dual ones with the same mean flux, [side, load, pair]."""
        primal, percolation = tensors(self.forms[0])[0], self.space.percolation[0]
        sizes, axes = np.linalg.eigh(percolation)
        allowed = axes[:, sizes <= 1e-9 * sizes[1]]
        energies, loads = np.linalg.eigh(allowed.T @ primal @ allowed)
        # Across holes that block it, a load has the energy of rounding alone.
        softest = np.min(self.case.values[0], where=self.space.regular, initial=1.0)
        felt = energies > 1e-14 * energies.max(initial=1e-8 * softest)
        loads = allowed @ loads[:, felt] / np.sqrt(energies[felt])
        return np.stack([loads, TURN @ primal @ loads])

    @cached_property
    def indicators(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's part of the relative gap: by its trial fields, and by its allowance."""
        loads, errors, ratio = self._loads(), [], 1.0
        for block, shape, modulus in self.case.parts(self.space):
            local = np.einsum("slef,slp->spef", block.local(self.field), loads)
            x, y = gradients(block.element.coarse, shape, local)
            modulus = modulus / block.copies
            mu = modulus[0, :, None, None]
            misses = (mu * x[0] - y[1]) ** 2 + (mu * y[0] + x[1]) ** 2
            divisor = np.where(block.active[0], modulus[0], np.inf)
            errors.append(block.copies * misses.sum((0, 2, 3)) / divisor)
            ratio = np.max(modulus.prod(0), initial=0) or ratio
        weights = np.einsum("sip,sjp->sij", loads, loads) * np.array([1, 1 / ratio])[:, None, None]
        entries = np.stack([weights[:, 0, 0], 2 * weights[:, 0, 1], weights[:, 1, 1]])
        slack = np.einsum("ks,kse->e", entries, self.forms[1])
        return self.space.per_element(np.concatenate(errors)), self.space.per_element(slack)

    def fluxes(self, load: np.ndarray, at: np.ndarray) -> Iterator[np.ndarray]:
        """The size of the flux at t and s in `at`, for each batch; in the unit of the mesh's cell.

        In a rigid body the primal field has no gradient, and the flux is NaN.
        """
        mu = self.space.moduli[0]
        for block, shape, _ in self.case.parts(self.space):
            rule = block.element.rule_at(at, at, (np.ones(len(at)),) * 2)
            local = np.einsum("slef,l->sef", block.local(self.field), load)[:, None]
            jacobian = tangents(shape, rule.tangents)[2]
            area = jacobian * (at[:, None] if block.group.count == 3 else 1)
            size = np.hypot(*gradients(rule, shape, local)[:, 0, 0]) / np.sqrt(area)
            yield size * np.where(mu < np.inf, mu, np.nan)[block.group.phase][:, None, None]


class MatrixSolution(_Solution):
    """The solution of a `MatrixCase`."""

    case: MatrixCase

    @property
    def tensors(self) -> Float[np.ndarray, "side load load"]:
        """The upper tensor of either side."""
        return np.sum(self.forms, axis=(0, 2))

    def _misfits(self, count: int) -> np.ndarray:
        """For each element, the energy of the fluxes' difference, in both sides' loads."""
        size, misfits = 2 * self.space.components, []
        pairing = TURN if size == 2 else np.kron(TURN, TURN)
        for part in self.case.parts(self.space):
            sampled = part.sampled(part.block.element.coarse, *part.local(self.field))
            primal, dual = np.stack(sampled.gradient[:size], axis=3)[:, :, :count]
            root = part.roots[1, :, :, :size]
            partner = np.linalg.solve(root.mT, np.broadcast_to(pairing, root.shape))
            # With holes the stress is to be symmetric, whatever the rotation.
            partner[:, 3:] *= not self.space.symmetric
            shape = *primal.shape[:3], -1
            rows = partner[:, None] @ primal.reshape(shape), root[:, None] @ dual.reshape(shape)
            scale = part.scale[0] * part.block.active[1]
            misfits.append(gram(np.concatenate(rows, axis=1)[None])[0] * scale[:, None, None])
        return np.concatenate(misfits)

    @cached_property
    def indicators(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's part of the gap. A primal load is paired with the nearest dual one."""
        space, count = self.space, 1 + self.space.components
        form, slack, correction = (x[..., :count, :count] for x in self.forms)
        misfits = self._misfits(count)
        total = misfits.sum(0)
        # Loads that a rigid body forbids, or that holes block, have no gap to speak of.
        allowed = _unit_loads(load_projection(space.percolation[0], space.components, count), 1.0)
        energy = allowed.T @ form[0].sum(0) @ allowed
        loads = allowed @ _unit_loads(energy, self.case.softest(space)[0])
        nearest = -np.linalg.pinv(total[count:, count:], 1e-13) @ total[count:, :count] @ loads
        pairs = np.vstack([loads, nearest])
        unit = np.trace(loads.T @ total[:count, :count] @ loads) / max(loads.shape[1], 1)
        unit = max(unit, 1e-300)
        errors = np.einsum("eij,ij->e", misfits, pairs @ pairs.T) / unit
        weights = np.stack([loads @ loads.T, pairs[count:] @ pairs[count:].T / unit])
        errors = errors + np.einsum("eij,ij->e", correction[1], weights[1])
        rounding = np.einsum("seij,sij->e", slack, weights)
        return space.per_element(errors), space.per_element(rounding)


def _unit_loads(energy: np.ndarray, softest: float) -> np.ndarray:
    """As columns, loads of unit energy that span those whose energy is more than rounding."""
    sizes, axes = np.linalg.eigh(energy)
    felt = sizes > 1e-13 * sizes.max(initial=1e-2 * softest)
    return axes[:, felt] / np.sqrt(sizes[felt])
