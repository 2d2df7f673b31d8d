"""The phases of a cell, as one equation takes them."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxbounds.checks import Array, namespace, stop_gradient
from jaxbounds.geometry.layout import Frame
from jaxbounds.physics.laws import LawKind, Solution


class Units(NamedTuple):
    """The least and the largest finite modulus, in which the dual and the primal are solved."""

    bottom: Array
    top: Array

    @classmethod
    def of(cls, moduli: Array, solid: Array) -> Units:
        """The units for the phases that `solid` marks; 1 if it marks none."""
        xp, moduli = namespace(moduli, solid), stop_gradient(moduli)
        bottom = xp.where(solid.any(), xp.min(xp.where(solid, moduli, np.inf)), 1.0)
        return cls(bottom, xp.where(solid.any(), xp.max(xp.where(solid, moduli, 0.0)), 1.0))


class ScaledLaw(NamedTuple):
    """A law in the solver's units, and what it takes to undo that scaling.

    Attributes:
        law: What a discretization solves.
        units: The primal is in `top`, and the dual in one over `bottom`.
        weights: Numbers for each phase, whose cell averages the bounds need.
        shift: The multiple of `2 det ∇u` that was added to an elastic law, in `bottom`.
    """

    law: Any
    units: Units
    weights: Sequence[Array] = ()
    shift: Array | float = 0.0


class Enclosure(NamedTuple):
    """A lower and an upper tensor, and whether rounding has left them finite and in order."""

    lower: Float[Array, "row row"]
    upper: Float[Array, "row row"]
    intact: Bool[Array, ""]


class Medium(eqx.Module):
    """The constants of a cell's phases for one equation, and that equation's duality.

    Attributes:
        levels: One modulus for each phase, which is 0 for a hole and infinite if rigid.
        kind: The kind of law that `scaled_law` gives.
        rows: The rows of the effective tensor that it bounds, if it shares that with another.
    """

    levels: Float[Array, " *phase"]
    kind: LawKind = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)

    @abc.abstractmethod
    def scaled_law(self, basis: Float[Array, "axis vector"]) -> ScaledLaw:
        """The primal and the dual law, in the coordinates of the lattice vectors `basis`."""

    @abc.abstractmethod
    def enclosure(self, frame: Frame, scaled: ScaledLaw, solution: Solution) -> Enclosure:
        """Bounds in the cell's own axes and units, from the solution of both sides."""

    @property
    def valid(self) -> Array:
        """Whether every phase is a possible material, for traced values too."""
        return namespace(self.levels).all(self.levels >= 0)

    @property
    def carries_waves(self) -> bool:
        """Whether the effective tensor may be other than zero, so that the cell needs a mass."""
        return True

    @property
    def contrast(self) -> float:
        """The stiffest concrete phase over the softest; infinite with a hole or a rigid phase."""
        top, bottom = float(np.max(self.levels)), float(np.min(self.levels))
        return top / bottom if 0 < bottom <= top < math.inf else math.inf


def spread_of(tensors: Array, levels: Array, weights: Any = 1.0) -> float:
    """The largest eigenvalue over the least, among the phases that are neither hole nor rigid."""
    solid = (levels > 0) & (levels < np.inf)
    sizes = np.linalg.eigvalsh(tensors[solid]) / weights
    return float(sizes.max() / max(sizes.min(), 1e-300)) if solid.any() else 1.0
