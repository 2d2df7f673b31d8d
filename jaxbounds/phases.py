"""The constants of several phases as arrays, and the tensors that an equation takes of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbounds import checks
from jaxbounds.checks import Array, absolute, namespace
from jaxbounds.numerics import small
from jaxbounds.stiffness import ANTIPLANE, IN_PLANE, part, unit

# The ratios of a material that was given no second constant.
UNKNOWN = np.array([-1.0, 1.0])
UNKNOWN.flags.writeable = False
# Entries that should be equal, or zero, may be off by this part of the diagonal.
_ROUNDED = 1e-12


def level(mu: Array, axes: int) -> Array:
    """The mean over all directions, of moduli that have that many axes before any tensor's."""
    return mu if mu.ndim == axes else (mu[..., 0, 0] + mu[..., 1, 1]) / 2


def has_extremes(moduli: Sequence[Array]) -> bool:
    """Whether any of these materials' moduli is known to be that of a hole or a rigid phase."""
    return any(checks.is_concrete(mu) and np.max(mu) in (0, np.inf) for mu in moduli)


def as_tensors(mu: Array) -> Array:
    """Isotropic moduli as 2×2 tensors."""
    return namespace(mu).where(np.eye(2, dtype=bool), mu[..., None, None], 0.0)


def stacked_moduli(moduli: Sequence[Array]) -> Array:
    """The moduli along a new first axis: as numbers, or as 2×2 tensors if any is one."""
    if any(mu.ndim for mu in moduli):
        moduli = [mu if mu.ndim else as_tensors(mu) for mu in moduli]
    return namespace(moduli).stack(moduli)


def _tolerance(tensor: Array) -> Array:
    roots = absolute(small.diagonal(tensor)) ** 0.5
    return _ROUNDED * roots[..., None] * roots[..., None, :]


def is_sound(mu: Array) -> Array:
    """Whether each tensor is positive definite, or else stands for a hole or a rigid phase."""
    xp, size = namespace(mu), mu.shape[-1]
    finite = xp.isfinite(mu).all((-1, -2))
    rigid = (mu == np.where(np.eye(size), np.inf, 0.0)).all((-1, -2))
    definite = small.factor(xp.where(finite[..., None, None], mu, 0.0))[1]
    return definite | (mu == 0).all((-1, -2)) | rigid


def symmetric_definite(name: str, tensor: Array) -> Array:
    """Check tensors, and make them symmetric to the last bit. A traced bad one becomes NaN."""
    xp = namespace(tensor)
    with np.errstate(invalid="ignore"):
        close: Any = (tensor == tensor.mT) | (absolute(tensor - tensor.mT) <= _tolerance(tensor))
        even, mean = close.all(axis=(-1, -2)), (tensor + tensor.mT) / 2
        tests = {"symmetric, with no NaN": even, "finite and positive definite": is_sound(mean)}
    for wanted, holds in tests.items() if xp is np else ():
        for index in np.argwhere(~np.asarray(holds))[:1]:
            where = f" at index {index.tolist()}" if len(index) else ""
            raise ValueError(f"{name} must be {wanted}, got {tensor[*index].tolist()}{where}")
    return xp.where(even[..., None, None], mean, np.nan)


def crystal_tensor(stiffness: Any, angle: Any) -> Array:
    """A 6×6 stiffness, checked and turned about x3."""
    if (shape := checks.real("the stiffness", stiffness).shape) != (6, 6):
        raise ValueError(
            f"the stiffness must be 6×6, for 11, 22, 33, 23, 13, 12, got shape {shape}"
        )
    given = symmetric_definite("the stiffness", checks.finite("the stiffness", stiffness, (6, 6)))
    checks.require("the stiffness", given[0, 0], lambda x: x > 0, "positive; for a hole use VOID")
    coupled = np.isin(np.arange(6), ANTIPLANE)
    coupled = coupled[:, None] != coupled
    mirrored = (abs(given) * coupled <= _tolerance(given)).all()
    if checks.is_concrete(given) and not mirrored:
        raise ValueError(
            "the stiffness must have a mirror plane normal to x3, so that waves in the plane and "
            "along the rods part: C14, C15, C24, C25, C34, C35, C46 and C56 must be zero"
        )
    c, s = unit(checks.finite("angle", angle, ()))
    # From a strain in the cell's axes to the same in the crystal's.
    change = small.matrix([
        [c * c, s * s, 0, 0, 0, c * s],
        [s * s, c * c, 0, 0, 0, -c * s],
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, c, -s, 0],
        [0, 0, 0, s, c, 0],
        [-2 * c * s, 2 * c * s, 0, 0, 0, c * c - s * s],
    ])  # fmt: skip
    turned = change.T @ namespace(given).where(mirrored, given * ~coupled, np.nan) @ change
    return (turned + turned.T) / 2


def distinct(rows: Array) -> tuple[np.ndarray, np.ndarray]:
    """One index for each distinct row, and for each row the place of its kind among those."""
    order = np.lexsort(rows.T[::-1])
    fresh = np.append(True, (rows[order[1:]] != rows[order[:-1]]).any(1))
    labels = np.empty(len(rows), np.int32)
    labels[order] = np.cumsum(fresh) - 1
    return order[fresh], labels


class Phases(NamedTuple):
    """The fields of `Material`, along a first axis. A phase that is no crystal has stiffness 0."""

    mu: Float[Array, " phase"] | Float[Array, "phase 2 2"]
    ratios: Float[Array, "phase 2"]
    stiffness: Float[Array, "phase 6 6"] | None

    @classmethod
    def of(cls, singles: Sequence[Phases]) -> Phases:
        """Stack single phases, which have no first axis yet."""
        mu, ratios, stiffness = zip(*singles, strict=True)
        crystals = None
        if any(x is not None for x in stiffness):
            filled = [np.zeros((6, 6)) if x is None else x for x in stiffness]
            crystals = namespace(filled).stack(filled)
        return cls(stacked_moduli(mu), namespace(ratios).stack(ratios), crystals)

    @property
    def level(self) -> Float[Array, " phase"]:
        """The mean of each `mu` over all directions."""
        return level(self.mu, 1)

    @property
    def crystal(self) -> Bool[Array, " phase"]:
        """Marks the phases that have a full 6×6 stiffness."""
        stiffness = self.stiffness
        return np.zeros(len(self.mu), bool) if stiffness is None else stiffness[:, 0, 0] != 0

    @property
    def kinds(self) -> Int[np.ndarray, " phase"]:
        """A label for each concrete phase, which only equal phases share."""
        columns = [np.reshape(x, (len(x), -1)) for x in self if x is not None]
        return distinct(np.concatenate(columns, axis=1))[1]

    def plane(self, stress: bool) -> Float[Array, "phase 4 4"]:
        """The stiffness for the strains 11, 22, 12 and 33; junk for a hole or a rigid phase.

        In plane `stress` the last is condensed out, and its entry is only kept as a size.
        """
        xp, mu = namespace(self), self.level
        plain = (mu != 0) & (mu != np.inf) & ~self.crystal
        # A fluid is no hole, and gets no finite law.
        fluid = (mu == 0) & (self.ratios[:, 0] == 0.5)
        poisson, zener = xp.where((plain | fluid)[:, None], self.ratios, np.array([0.0, 1.0])).T
        mu = xp.where(plain, mu, 1.0)
        twice = 2 * mu / zener
        lame = twice * poisson / (1 - (1 if stress else 2) * poisson)
        lame = xp.where(poisson > -1, xp.where(poisson <= 0.5, lame, np.nan), np.nan)
        c11, c13 = lame + twice, 0 * lame if stress else lame
        rows = [c11, lame, 0, c13], [lame, c11, 0, c13], [0, 0, mu, 0], [c13, c13, 0, c11]
        if self.stiffness is None:
            return small.matrix(rows)
        whole = xp.where(self.crystal[:, None, None], part(self.stiffness, IN_PLANE), np.eye(4))
        if stress:
            column, last = whole[:, 3], np.diag([0.0, 0, 0, 1])
            reduced = whole - column[:, None] * column[..., None] / whole[:, 3:, 3:]
            whole = xp.where(np.outer(*[np.arange(4) < 3] * 2), reduced, whole * last)
        return xp.where(self.crystal[:, None, None], whole, small.matrix(rows))
