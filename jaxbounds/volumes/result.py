"""The bounds of a volume."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks, stiffness
from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.result import Bounds, Interval

QUANTITIES = ("modulus", "speed", "tortuosity", "formation_factor")
_X1 = (1.0, 0.0, 0.0)


def unit_vector(direction: Any) -> Array:
    """Directions in space, along a last axis of three, scaled to the length 1."""
    vector = checks.finite("direction", direction)
    if vector.shape[-1:] != (3,):
        raise ValueError(
            f"a direction in a volume is a vector such as (1, 0, 0), got {direction!r:.60}"
        )
    checks.require("direction", vector, lambda x: x.any(-1), "a vector other than zero")
    vector = vector / stop_gradient(checks.absolute(vector).max(-1, keepdims=True))
    return vector / (vector**2).sum(-1, keepdims=True) ** 0.5


def _scalar_only(what: str) -> ValueError:
    return ValueError(f"{what} needs elasticity, and Voxels cover the scalar equation only")


class VolumeBounds(Bounds):
    """`Bounds` whose tensors are 3×3, for the scalar equation. A direction is a vector.

    Attributes:
        direction: The one that was solved, or None for all. Along any other the bounds hold too,
            but are wide.
        mean: The mean modulus.
        largest: The largest modulus.
        paths: A matrix that is zero on just the directions that are blocked; None if traced.
    """

    direction: Array | None
    mean: Array
    largest: Array
    paths: Array | None
    waves: tuple[str, ...] = eqx.field(static=True, default=("scalar",), kw_only=True)

    def _in_plane(self, what: str, *others: Any) -> tuple[Array, Array]:
        raise _scalar_only(what)

    def _unit(self, direction: Any) -> Array:
        default = _X1 if self.direction is None else self.direction
        return unit_vector(default if direction is None else direction)

    def modulus(self, direction: Any = None, *, wave: str | None = None) -> Interval:
        """Bounds on `κ·mu_eff·κ`, for the unit vector κ along `direction`.

        That is by default the one that was solved, or x1. An array of vectors broadcasts against
        the batch axes.
        """
        if wave not in (None, "scalar"):
            self._in_plane(f"the {wave} wave")
        unit = self._unit(direction)
        parts = [unit[..., k] for k in range(3)]
        return Interval(*(stiffness.energy(t, parts) for t in self._tensors(unit)))

    def speed(self, direction: Any = None, *, wave: str | None = None) -> Interval:
        """Bounds on the quasistatic phase speed, `sqrt(modulus / density)`."""
        return super().speed(direction, wave=wave)

    def _over_modulus(self, value: Array, direction: Any) -> Interval:
        modulus = self.modulus(direction)
        xp = namespace(modulus, value)

        def ratio(bound: Array, trivial: float) -> Array:
            unknown = (value == np.inf) & (bound > 0)
            plain = ~(unknown | (bound == 0) | (bound == np.inf))
            quotient = xp.where(plain, value, 1.0) / xp.where(plain, bound, 1.0)
            return xp.where(
                plain, quotient, xp.where(unknown, trivial, xp.where(bound == 0, np.inf, 0))
            )

        lower, upper = ratio(modulus.upper, 1.0), ratio(modulus.lower, np.inf)
        return Interval((lower * (1 - 64 * EPS))[()], (upper * (1 + 64 * EPS))[()])

    def formation_factor(self, direction: Any = None) -> Interval:
        """Bounds on the largest modulus over the effective one; infinite if no path leads."""
        return self._over_modulus(self.largest, direction)

    def tortuosity(self, direction: Any = None) -> Interval:
        """Bounds on the mean modulus over the effective one.

        If one phase conducts, that is its fraction times the formation factor.
        """
        return self._over_modulus(self.mean, direction)

    def percolates(self, direction: Any = None) -> Array:
        """Whether a path leads through. For traced moduli: whether the lower bound shows one."""
        if self.paths is None:
            return self.modulus(direction).lower > 0
        terms = self.paths * self._unit(direction)[..., None, :]
        return (abs(terms.sum(-1)) > 1e-14 * checks.absolute(terms).sum(-1)).any(-1)

    def quantities(self, direction: Any = None) -> dict[str, Interval]:
        """What a table lists, by name."""
        return {name: getattr(self, name)(direction) for name in QUANTITIES}

    def engineering(self) -> dict[str, Interval]:
        """Volumes have no elastic constants."""
        raise _scalar_only("engineering")
