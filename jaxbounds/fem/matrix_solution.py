"""A concrete case whose laws are matrices, solved on the host: its tensors and its gap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxbounds.fem.integrals import gram
from jaxbounds.fem.matrix_forms import MatrixCase
from jaxbounds.fem.space import Space
from jaxbounds.physics.laws import TURN


@dataclass(frozen=True)
class MatrixSolution:
    """The field of least energy, for both sides and every load."""

    space: Space
    case: MatrixCase
    field: np.ndarray

    @cached_property
    def forms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`MatrixCase.forms`."""
        return self.case.forms(self.space, self.field)

    @property
    def tensors(self) -> np.ndarray:
        """The upper tensor of either side."""
        return np.sum(self.forms, axis=(0, 2))

    def _misfits(self, count: int) -> np.ndarray:
        """For each element, the energy of the fluxes' difference, in both sides' loads."""
        size, found = 2 * self.space.components, []
        pairing = TURN if size == 2 else np.kron(TURN, TURN)
        for part in self.case.parts(self.space):
            own = part.sampled(part.block.element.coarse, *part.local(self.field))
            primal, dual = np.stack(own.gradient[:size], axis=3)[:, :, :count]
            root = part.roots[1, :, :, :size]
            partner = np.linalg.solve(root.mT, np.broadcast_to(pairing, root.shape))
            # With holes the stress is to be symmetric, whatever the rotation.
            partner[:, 3:] *= not self.space.symmetric
            shape = *primal.shape[:3], -1
            rows = partner[:, None] @ primal.reshape(shape), root[:, None] @ dual.reshape(shape)
            scale = part.scale[0] * part.block.active[1]
            found.append(gram(np.concatenate(rows, axis=1)[None])[0] * scale[:, None, None])
        return np.concatenate(found)

    @cached_property
    def indicators(self) -> tuple[np.ndarray, np.ndarray]:
        """Each element's part of the gap. A primal load is paired with the nearest dual one."""
        space, count = self.space, 1 + self.space.components
        form, slack, mend = (x[..., :count, :count] for x in self.forms)
        misfits = self._misfits(count)
        total = misfits.sum(0)
        # Loads that a rigid body forbids, or that holes block, have no gap to speak of.
        allowed = _felt(np.eye(count) - np.linalg.pinv(held := _stretches(space)) @ held, 1.0)
        loads = allowed @ _felt(allowed.T @ form[0].sum(0) @ allowed, self.case.softest(space)[0])
        pairs = np.vstack(
            [loads, -np.linalg.pinv(total[count:, count:], 1e-13) @ total[count:, :count] @ loads]
        )
        unit = max(
            np.trace(loads.T @ total[:count, :count] @ loads) / max(loads.shape[1], 1), 1e-300
        )
        errors = np.einsum("eij,ij->e", misfits, pairs @ pairs.T) / unit
        weights = np.stack([loads @ loads.T, pairs[count:] @ pairs[count:].T / unit])
        errors = errors + np.einsum("eij,ij->e", mend[1], weights[1])
        rounding = np.einsum("seij,sij->e", slack, weights)
        return space.spread(errors), space.spread(rounding)


def _stretches(space: Space) -> np.ndarray:
    """Rows that vanish on the loads which the primal's rigid bodies allow."""
    (a, b), (_, c) = winding = space.winding[0]
    if space.components == 1:
        return winding
    return np.eye(3) if a * c > b * b else np.array([[a, c, b]])


def _felt(energy: np.ndarray, softest: float) -> np.ndarray:
    """As columns, loads of unit energy that span those whose energy is more than rounding."""
    sizes, axes = np.linalg.eigh(energy)
    felt = sizes > 1e-13 * sizes.max(initial=1e-2 * softest)
    return axes[:, felt] / np.sqrt(sizes[felt])
