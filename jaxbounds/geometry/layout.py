"""What the methods see of a cell: its exact geometry in lattice coordinates.

A point is `x = basis @ ξ`, and one cell is the unit square in ξ. A layout holds no materials: its
functions take `values`, one number for each phase, so that it serves mu, 1/mu and rho alike.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxbounds.checks import Array
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.numerics.special import cospi, multiples, phasor, sinpi


@dataclass(frozen=True)
class Symmetry:
    """What is known of a cell before any kernel is compiled.

    Attributes:
        lattice: The lattice's `family`.
        mirrored: Both lattice axes are mirror lines. The layout is then centered on them.
        isotropic: The effective tensor is a multiple of the identity.
        stretch: The power of two nearest to `|a1| / |a2|`, or 1 if that is not known.
    """

    lattice: str
    mirrored: bool = False
    isotropic: bool = False
    stretch: float = 1.0

    @property
    def orthogonal(self) -> bool:
        """Whether the lattice vectors are at right angles."""
        return self.lattice in ("square", "rectangular")


class Strata(NamedTuple):
    """Layers along an axis, within each of which the cross-section is smooth.

    They span [0, 1/2] if the layout is mirrored, and one period otherwise.

    Attributes:
        starts: Where each layer begins, rising.
        widths: The layers' widths, some of which may be zero.
        blur: How far each width may be from the true one, through rounding.
    """

    starts: Float[Array, " layer"]
    widths: Float[Array, " layer"]
    blur: Float[Array, " layer"]


class Frame(eqx.Module):
    """What `bounds` needs of a cell's geometry, in whatever form a method has laid it out.

    Attributes:
        basis: The lattice vectors as columns, scaled to a cell of unit area.
        status: `Status.OK`, or what is wrong with a traced geometry.
        symmetry: The cell's `Symmetry`.
        twin: The same traced cell, with edges that coincide taken in the opposite order. None
            if the order is of no account.
    """

    basis: Float[Array, "2 2"]
    status: Int[Array, ""]
    symmetry: Symmetry = eqx.field(static=True)
    twin: Frame | None = eqx.field(default=None, kw_only=True)

    @property
    def metric(self) -> Float[Array, "2 2"]:
        """G, such that `|grad u|²` is `∇u·G·∇u` for the gradient in ξ."""
        if self.symmetry.lattice == "square":
            return np.eye(2)
        gram = self.basis.T @ self.basis
        metric = adjugate(gram) / determinant(self.basis) ** 2
        return metric * np.eye(2) if self.symmetry.orthogonal else metric


class Layout(Frame):
    """A cell by its Fourier coefficients and its layers."""

    @abc.abstractmethod
    def mean(self, values: Float[Array, " phase"]) -> Float[Array, ""]:
        """The cell average of one value for each phase."""

    @abc.abstractmethod
    def magnitude(self, values: Float[Array, " phase"]) -> Float[Array, ""]:
        """The size of the terms that are summed in a Fourier coefficient."""

    @abc.abstractmethod
    def occupies(self, phases: Bool[Array, " phase"]) -> Bool[Array, ""]:
        """Whether any phase in a mask takes up area."""

    @abc.abstractmethod
    def spectrum(self, values: Array, first: np.ndarray, second: np.ndarray) -> Array:
        """`<values exp(-2πi g·ξ)>` for g on the grid `first × second`; real if mirrored."""

    @property
    @abc.abstractmethod
    def layers(self) -> int:
        """How many `strata` there are."""

    @property
    @abc.abstractmethod
    def pieces(self) -> int:
        """How many terms are summed for a cross-section."""

    @property
    @abc.abstractmethod
    def tied(self) -> Array:
        """Whether any edges coincide."""

    @abc.abstractmethod
    def strata(self) -> Strata:
        """The layers along ξ1."""

    @abc.abstractmethod
    def sections(
        self, values: Array, layer: Array, at: Array, count: int
    ) -> Inexact[Array, "point g2"]:
        """Fourier coefficients 0 to `count` in ξ2, across one layer.

        The points `at` run from 0 on its near face to 1 on its far one.
        """

    def coefficients(self, values: Array, first: int, second: int) -> Inexact[Array, "g1 g2"]:
        """The complex spectrum for `|g1| <= first` and `|g2| <= second`, with g = 0 central."""
        half = self.spectrum(values, np.arange(-first, first + 1), np.arange(second + 1))
        return jnp.concatenate([half[::-1, :0:-1].conj(), half], axis=1).astype(complex)


def strips(frequencies: np.ndarray, middles: Array, widths: Array, mirrored: bool) -> Array:
    """Fourier coefficients, [..., frequency], of intervals; with their mirror images if asked."""
    middles, widths = middles[..., None], widths[..., None]
    zero = frequencies == 0
    size = jnp.where(zero, widths, sinpi(frequencies * widths) / (np.pi * (frequencies + zero)))
    turns = multiples(frequencies, middles)
    return size * (2 * cospi(2 * turns) if mirrored else phasor(turns))
