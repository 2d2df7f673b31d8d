"""The scalar equation `-div(mu grad v) = rho ω² v`, and its duality.

In 2D a flux without divergence is a gradient turned by 90°. So the dual problem is the same one
for 1/mu, and its upper tensor D gives the lower tensor `D / det D`.
"""

import equinox as eqx
import numpy as np

from jaxbounds.checks import EPS, Array, is_concrete, namespace, stop_gradient
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.geometry.layout import Frame
from jaxbounds.numerics import small
from jaxbounds.phases import is_sound, level
from jaxbounds.physics.laws import HOLE, ISOTROPIC, TURN, MatrixLaw, ModulusLaw, Solution
from jaxbounds.physics.medium import Enclosure, Medium, ScaledLaw, Units, spread_of

# Up to this contrast, kernels are compiled without their care for rigid phases.
_CONTRAST = 1e8
# One over the most by which the lower bound along a slanted rigid body exceeds that across it.
_STIFFEST = 3e-8


class Isotropic(Medium):
    """Phases with one modulus each, which are the `levels`.

    Attributes:
        guarded: Whether the kernels must allow for holes and rigid phases, which costs time.
    """

    guarded: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, mu: Array, rows: tuple[int, ...] = ()) -> "Isotropic":
        """The medium of these moduli, which is guarded unless they are known to be mild."""
        mild = is_concrete(mu) and 0 < np.max(mu) / _CONTRAST <= np.min(mu) < np.inf
        return cls(mu, ISOTROPIC, not mild, rows=rows)

    def scaled_law(self, basis: Array) -> ScaledLaw:
        xp = namespace(self)
        mu = xp.where(self.valid, self.levels, 1.0)
        hole, rigid = mu == 0, mu == np.inf
        solid = ~(hole | rigid)
        units = Units.of(mu, solid)
        primal = xp.where(rigid, 1.0, mu / units.top)
        dual = xp.where(rigid, 0.0, 1 / xp.where(solid, mu / units.bottom, 1.0))
        values = xp.stack([primal, dual]) + xp.where(xp.stack([hole, rigid]), HOLE, 2 * HOLE)
        return ScaledLaw(
            ModulusLaw(values, xp.stack([rigid, hole]) if self.guarded else None), units
        )

    def enclosure(self, frame: Frame, scaled: ScaledLaw, solution: Solution) -> Enclosure:
        if not frame.symmetry.isotropic:
            return _tensors(frame, solution, scaled.units)
        assert solution.unbounded is not None
        xp, (bottom, top), unbounded = (
            namespace(frame, scaled, solution),
            scaled.units,
            solution.unbounded,
        )
        primal, dual = solution.tensor[:, 0, 0] * ((1 + 16 * EPS) / frame.metric[0, 0])
        infinite, blocked = (unbounded[:, 0, 0] > 0) | (unbounded[:, 1, 1] > 0)
        lower, upper = (
            xp.where(blocked, 0.0, bottom / dual),
            xp.where(infinite, np.inf, top * primal),
        )
        intact = xp.isfinite(primal) & xp.isfinite(dual) & (lower <= upper)
        diagonal = np.eye(2, dtype=bool)
        return Enclosure(xp.where(diagonal, lower, 0.0), xp.where(diagonal, upper, 0.0), intact)


class Anisotropic(Medium):
    """Phases whose moduli are 2×2 tensors. The dual of each is `mu / det mu`.

    Attributes:
        mu: The tensors, [phase, 2, 2].
        labels: The phase of each pixel; None for shapes.
    """

    mu: Array
    labels: Array | None

    @property
    def valid(self) -> Array:
        return super().valid & is_sound(self.mu).all()

    @property
    def contrast(self) -> float:
        return max(super().contrast, spread_of(self.mu, self.levels))

    def scaled_law(self, basis: Array) -> ScaledLaw:
        xp, size = namespace(self, basis), level(self.mu, 1)
        hole, rigid = size == 0, size == np.inf
        solid = (~(hole | rigid))[:, None, None]
        units = Units.of(size, solid[:, 0, 0])
        mu = xp.where(solid, self.mu, units.top * np.eye(2)) / units.top
        slack = 16 * EPS * stop_gradient(level(mu, 1) * (basis**2).sum())[:, None, None] * np.eye(2)
        inverse = adjugate(basis).T / determinant(basis)
        primal = small.product(small.factor(mu + slack)[0], inverse)
        factor, definite = small.factor(mu - slack)
        dual = (
            small.whitened(factor, small.product(TURN, inverse)) * (units.bottom / units.top) ** 0.5
        )
        # A phase that rounding cannot tell from one that is singular counts as a hole for the dual.
        constant = xp.stack([rigid, hole | ~definite])
        return ScaledLaw(
            MatrixLaw(xp.stack([primal, dual]) * solid, constant, False, self.labels), units
        )

    def enclosure(self, frame: Frame, scaled: ScaledLaw, solution: Solution) -> Enclosure:
        raised = solution._replace(tensor=solution.tensor + HOLE * np.eye(2))
        return _tensors(frame, raised, scaled.units)


def _tensors(frame: Frame, solution: Solution, units: Units) -> Enclosure:
    """The lower and the upper 2×2 tensor, whatever the symmetry of the cell."""
    assert solution.unbounded is not None
    xp, sides = namespace(frame, solution, units), _widened(solution.tensor, 1)
    along_rigid, along_holes = solution.unbounded
    rigid = _cartesian(frame, along_rigid)
    # Along a slanted rigid body the lower tensor would be so large as to round the rest away.
    slanted = ((rigid[0, 1] != 0) | (along_rigid[0, 1] != 0)) & (determinant(along_rigid) == 0)
    dual = sides[1] + slanted * _STIFFEST * stop_gradient(xp.trace(sides[1])) * np.eye(2)
    # A stiff direction can cancel in the change of axes, so each is widened before and after.
    lower = _widened(_inverted(dual, along_holes), -1)
    upper = units.top * _widened(_cartesian(frame, sides[0]), 1)
    lower = units.bottom * _widened(_cartesian(frame, lower), -1)
    infinite = xp.diag(rigid) > 1e-20
    intact = xp.isfinite(sides).all() & xp.all((xp.diag(lower) <= xp.diag(upper)) | infinite)
    return Enclosure(lower, xp.where(xp.diag(infinite), np.inf, upper), intact)


def _widened(tensor: Array, sign: int) -> Array:
    """Move a tensor outward by the rounding of the few operations that are still to come."""
    return tensor * (1 + sign * 8 * EPS * np.eye(2))


def _cartesian(frame: Frame, tensor: Array) -> Array:
    turned = frame.basis @ tensor @ frame.basis.T
    return (turned + turned.T) / 2


def _inverted(dual: Array, unbounded: Array) -> Array:
    """`D / det D`, in the limit `D = dual + ∞ · unbounded`."""
    xp = namespace(dual, unbounded)
    free = xp.trace(unbounded) == 0
    line = ~free & (determinant(unbounded) == 0)
    size = xp.where(free, determinant(dual), xp.sum(adjugate(unbounded) * dual))
    return xp.where(free, dual, unbounded * line) / xp.where(free | line, size, 1.0)
