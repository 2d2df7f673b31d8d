"""Elasticity in the plane, and its duality.

The mean of `det ∇u` is fixed by the mean gradient. Adding `2 t det ∇u` to the energy makes the law
A positive definite on all gradients, rotations too. The dual field is then any stress without
divergence, symmetric or not, and such a stress is the cofactor of a gradient. So the dual problem
is one more of the same kind, for the law `cof A⁻¹ cof`. A hole leaves no room for t, and then the
stress must be symmetric.

Tensors are taken to the orthonormal dilation and shears of `PARTS`, where cof flips the shears.
"""

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.geometry.layout import Frame
from jaxbounds.numerics import small
from jaxbounds.physics.laws import HOLE, PARTS, MatrixLaw, Solution
from jaxbounds.physics.medium import Enclosure, Medium, ScaledLaw, Units, spread_of

# For the lower bound a rigid phase is this much stiffer than any other, which is on the safe side.
_RIGID = 1e9
_VOIGT = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2**0.5]]) * 0.5**0.5
_COFACTOR = np.array([1.0, -1.0, -1.0])
# `2 det` of a strain in Voigt's order. It also pairs the dual's loads with the primal's.
_PAIRING = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -0.5]])


class InPlane(Medium):
    """Solids that move in the plane, and may also be strained uniformly along the rods.

    Attributes:
        stiffness: For the strains 11, 22, 12 and 33, [phase, 4, 4].
        labels: The phase of each pixel; None for shapes.
    """

    stiffness: Array
    labels: Array | None

    @property
    def valid(self) -> Array:
        xp = namespace(self)
        finite = xp.where(xp.isfinite(self.stiffness).all(), self.stiffness, 0.0)
        return super().valid & small.factor(finite)[1].all()

    @property
    def contrast(self) -> float:
        # The eigenvalues of a usual isotropic solid are about as 1, 2 and 5.
        return max(super().contrast, spread_of(self.stiffness[:, :3, :3], self.levels, [1, 2, 5]))

    def scaled_law(self, basis: Array) -> ScaledLaw:
        return _scaled_law(self.levels, self.stiffness, basis, self.labels, self.kind.axial)

    def enclosure(self, frame: Frame, scaled: ScaledLaw, solution: Solution) -> Enclosure:
        return _enclosure(frame.basis, scaled, solution)


def _least_shear(law: Array) -> Array:
    """The shear modulus of an isotropic law; and in any law, less than twice the least one."""
    free = law[:, 1:3, 1:3] - law[:, 1:3, :1] * law[:, :1, 1:3] / law[:, :1, :1]
    return determinant(free) / (2 * (free**2).sum((1, 2))) ** 0.5


def _scaled_law(
    level: Array, plane: Array, basis: Array, labels: Array | None, axial: bool
) -> ScaledLaw:
    """Both sides' laws. With an axial load the weights are C33, and a mark on rigid phases."""
    xp, hole, stiff = namespace(level, plane, basis), level == 0, level == np.inf
    solid = ~(hole | stiff)
    top = Units.of(small.diagonal(plane).sum(1), solid).top
    law = xp.where(solid[:, None, None], plane / top, np.eye(4))
    law = small.product(_VOIGT.T, small.product(law, _VOIGT))
    size = stop_gradient(small.diagonal(law).sum(1) * (basis**2).sum() ** 2)
    slack = 8 * EPS * size[:, None, None] * np.eye(4)
    inverse = adjugate(basis).T / determinant(basis)
    parts = small.product(PARTS, (inverse[:, None, :, None] * inverse[:, None]).reshape(4, 4))

    factor = small.factor(law + slack)[0] * solid[:, None, None]
    primal = xp.concatenate([small.product(factor[..., :3], parts[:3]), factor[..., 3:]], axis=-1)

    softer = xp.where(stiff[:, None, None], _RIGID * np.eye(4), law - slack)
    shears = _least_shear(softer)
    least = xp.where(solid.any(), xp.min(xp.where(solid, shears, np.inf)), 1.0)
    bottom, symmetric = stop_gradient(xp.where(least > 0, least, 1.0)), hole.any()
    added = xp.where(symmetric, 0.0, least / bottom)
    factor, definite = small.factor(softer[:, :3, :3] / bottom + added * np.diag(_COFACTOR))
    stress = xp.broadcast_to(_COFACTOR[:, None] * parts[:3], (len(level), 3, 4))
    rows = small.whitened(factor, xp.concatenate([stress, -softer[:, :3, 3:] / bottom], axis=-1))
    skew = xp.append(parts[3], 0.0) * ~symmetric / xp.where(symmetric, 1.0, added) ** 0.5
    dual = xp.concatenate([rows, xp.broadcast_to(skew, (len(level), 1, 5))], axis=1)
    # Where rounding has left a law indefinite there is no telling, and the status says so.
    dual = xp.where(definite & (shears > 0) | ~solid, 1.0 * ~hole, np.nan)[:, None, None] * dual

    roots = xp.stack([primal, dual]) if axial else xp.stack([primal, dual])[..., :4]
    if not axial:
        roots = roots * np.array([[1, 1, 1, 0], [1, 1, 1, 1]])[:, None, :, None]
    both = MatrixLaw(roots, xp.stack([stiff, hole]), symmetric, labels)
    weights = [softer[:, 3, 3] * solid / bottom, 1.0 * stiff] if axial else []
    return ScaledLaw(both, Units(bottom * top, top), list(map(both.painted, weights)), added)


def _lower(scaled: ScaledLaw, solution: Solution) -> tuple[Array, Array]:
    """The lower stiffness in lattice coordinates and the dual's unit, and its terms' sizes."""
    assert solution.unbounded is not None
    dual, percolating, means = solution.tensor[1], solution.unbounded[1], solution.means
    xp, count = namespace(scaled, solution), len(dual)
    dual = dual * (1 + 16 * count * EPS * np.eye(count))
    drive = xp.concatenate([_PAIRING, -dual[:3, 3:]], axis=1)
    # Holes that percolate leave only a pull along them, or no stress at all.
    free, line = (
        xp.trace(percolating) == 0,
        (xp.trace(percolating) > 0) & (determinant(percolating) == 0),
    )
    pull = xp.stack([percolating[1, 1], percolating[0, 0], -2 * percolating[0, 1]]) * line
    factor, definite = small.factor(xp.where(free, dual[:3, :3], np.eye(3)))
    along = pull @ drive / xp.where(line, pull @ dual[:3, :3] @ pull, 1.0) ** 0.5
    half = xp.where(free, small.whitened(factor, drive), np.eye(3)[:, :1] * along)
    lower = small.product(half.T, half) * xp.where(definite, 1.0, np.nan)
    sizes = small.diagonal(lower) + scaled.shift * (np.arange(count) < 3)
    lower = lower - scaled.shift * np.pad(_PAIRING, (0, count - 3))
    if not means:
        return lower, sizes
    # The mean is off by the rounding of the areas, and that of the rigid phases counts by half.
    bottom, top = scaled.units
    axial = means[0] + xp.where(means[1] > 1e-12, means[1] * (_RIGID / 2) * top / bottom, 0.0)
    last = np.arange(4) == 3
    sizes = sizes + last * (axial + dual[3, 3] + scaled.weights[0].max())
    return lower + np.diag(last) * (axial - dual[3, 3]), sizes


def _enclosure(basis: Array, scaled: ScaledLaw, solution: Solution) -> Enclosure:
    """The lower and the upper stiffness for the strains 11, 22, 12 and any 33."""
    assert solution.unbounded is not None
    xp, count, means = namespace(basis, scaled, solution), solution.tensor.shape[-1], solution.means
    (a, b), (c, d) = basis
    rows = (
        [a * a, c * c, a * c, 0],
        [b * b, d * d, b * d, 0],
        [2 * a * b, 2 * c * d, a * d + b * c, 0],
    )
    change = small.matrix([*rows, [0, 0, 0, 1]])[:count, :count]
    lower, sizes = _lower(scaled, solution)
    lower = scaled.units.bottom * small.congruent(lower, change, -1, sizes)
    upper = scaled.units.top * small.congruent(solution.tensor[0] + HOLE * np.eye(count), change, 1)

    # A rigid body that percolates one way forbids a stretch that way; two ways, any strain.
    percolating = solution.unbounded[0]
    stretch = abs(
        xp.stack([percolating[0, 0], percolating[1, 1], percolating[0, 1]]) @ change[:3, :3]
    )
    infinite = (stretch > 1e-14 * stretch.max()) | (determinant(percolating) > 0)
    infinite = xp.append(infinite, means[1] != 0) if means else infinite
    ordered = (xp.diag(lower) <= xp.diag(upper)) | infinite
    intact = xp.isfinite(lower).all() & xp.isfinite(upper).all() & ordered.all()
    return Enclosure(lower, xp.where(xp.diag(infinite), np.inf, upper), intact)
