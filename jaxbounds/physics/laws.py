"""The laws that a discretization solves, and what it answers.

Each law has two sides along its first axis: the primal problem, which gives the upper bound, and
the dual, which gives the lower. All is in lattice coordinates. A gradient is flattened as
`g[2 i + a] = ∂u_i/∂ξ_a`, and two components are the covariant ones, so that a rigid rotation is
still a skew gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbounds.checks import Array, namespace
from jaxbounds.numerics import small
from jaxbounds.status import Status

# A hole is solved with this modulus, relative to the largest. That only raises an upper bound.
HOLE = 1e-60
TURN = np.array([[0.0, -1.0], [1.0, 0.0]])
# A gradient's dilation, its two shears and its rotation, as orthonormal rows.
PARTS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, -1, 1, 0]]) * 0.5**0.5
_LOADS = {1: np.eye(2), 2: np.array([[1, 0, 0, 0], [0, 0, 0, 1], [0, 0.5, 0.5, 0]])}


def loads_for(components: int, axial: bool) -> np.ndarray:
    """The mean gradient of each load, as a row. For two components they are Voigt's strains."""
    loads = np.pad(_LOADS[components], (0, int(axial)))
    loads[-1, -1] += axial
    return loads


def allowed_loads(loads: np.ndarray, percolation: np.ndarray) -> np.ndarray:
    """The loads, projected onto those that a percolating body of constant field allows."""
    count, projector = 2 if loads.shape[1] < 4 else 3, np.eye(len(loads))
    if percolation.any():
        (a, b), (_, c) = percolation
        across = np.array([c, a, -2 * b] if count == 3 else [c, -b] if c else [-b, a])
        projector[:count, :count] = np.outer(across, across) / (across @ across) * (a * c == b * b)
    return projector @ loads


@dataclass(frozen=True)
class LawKind:
    """What is known of a law before any kernel is compiled.

    Attributes:
        name: What to call the law in a message.
        is_matrix: Whether it is a `MatrixLaw`, and not one modulus for each phase.
        components: How many the field has, 1 or 2.
        axial: Whether a uniform strain along the rods is one more load.
        phases: How many phases a matrix law has.
        extreme: Whether some phase of a matrix law is known to be a hole or rigid.
        anisotropic: Whether some phase is known to be anisotropic.
        dimension: That of the cell, 2 or 3.
    """

    name: str = field(compare=False)
    is_matrix: bool = False
    components: int = 1
    axial: bool = False
    phases: int = 2
    extreme: bool = False
    anisotropic: bool = False
    dimension: int = 2

    @property
    def loads(self) -> int:
        """How many mean gradients are solved for."""
        return self.dimension - 1 + self.components + self.axial


ISOTROPIC = LawKind("the scalar equation")


class ModulusLaw(NamedTuple):
    """The scalar equation in isotropic phases, whose energy is `values |∇u|²`.

    Attributes:
        values: The moduli, from `HOLE` to 1. The later axes are the phase, or a picture's pixel.
        rigid: Marks the phases whose modulus is infinite instead; None if there are none.
    """

    values: Float[Array, "side ..."]
    rigid: Bool[Array, "side ..."] | None


class MatrixLaw(NamedTuple):
    """Anisotropic or elastic phases, as the square roots of their matrices.

    Attributes:
        roots: The energy is `|roots @ g|²`. If there is one column more than g has entries, it
            takes a further load, which is uniform and has no mean gradient.
        rigid: Marks the phases in which the field is constant, but for a rotation of a solid.
        symmetric: Whether the dual's gradient must be exactly symmetric. Its last row is then 0.
        labels: The phase of each pixel; None for shapes.
    """

    roots: Float[Array, "side phase row column"]
    rigid: Bool[Array, "side phase"]
    symmetric: Array | bool
    labels: Int[Array, "i j"] | None

    @property
    def components(self) -> int:
        """How many components the field has, 1 or 2."""
        return self.roots.shape[-1] // 2

    @property
    def axial(self) -> bool:
        """Whether a uniform strain along the rods is one more load."""
        return self.roots.shape[-1] % 2 == 1

    @property
    def loads(self) -> np.ndarray:
        """The mean gradient of each load, as a row."""
        return loads_for(self.components, self.axial)

    @property
    def matrices(self) -> Array:
        """The matrices `rootsᵀ roots`, whose quadratic form is the energy."""
        return small.product(self.roots.mT, self.roots)

    def painted(self, values: Array) -> Array:
        """One value for each phase, as a layout takes them: for a picture, one for each pixel."""
        if self.labels is None:
            return values
        return namespace(values, self.labels).asarray(values)[self.labels]

    def unconstrained(self, layout: Any) -> tuple[MatrixLaw, Array]:
        """For a method that takes no constraints: the laws to solve, and each side's `unbounded`.

        A side with a constraint has only the field 0, so it gets a law for which that is best.
        """
        xp, size = namespace(self, layout), 2 * self.components
        constrained = xp.stack([layout.occupies(self.painted(side)) for side in self.rigid])
        blocked = constrained | (np.array([False, True]) & self.symmetric)
        trivial = np.eye(2) if size == 2 else np.pad(PARTS[:3], ((0, 1), (0, int(self.axial))))
        if self.axial:
            uniform = small.root((self.roots[..., -1] ** 2).sum(-1))
            trivial = trivial + uniform[..., None, None] * np.outer(np.eye(4)[3], np.eye(5)[4])
        roots = xp.where(blocked[:, None, None, None], trivial, self.roots)
        return self._replace(roots=roots), blocked[:, None, None] * np.eye(2)


Law = ModulusLaw | MatrixLaw


class Solution(NamedTuple):
    """The least energy that was found for a law: `tensor + ∞ · unbounded`, for each side.

    A kernel that solves one side returns this without the axis of sides.

    Attributes:
        tensor: The energy of a trial field, as a quadratic form in the law's loads.
        status: A `Status` number.
        unbounded: A semidefinite matrix whose range holds the mean gradients for which no trial
            field has finite energy. None says that the kernel did not treat rigid phases. For two
            components it is still 2×2, and holds the directions in which a rigid body percolates.
        means: The cell average of each weight that `Discretization.solve` was given.
        fields: The trial fields with their error `indicators`, if the discretization keeps them.
    """

    tensor: Float[Array, "*side load load"]
    status: Array | int = int(Status.OK)
    unbounded: Float[Array, "*side axis axis"] | None = None
    means: Sequence[Array] = ()
    fields: Any = None
