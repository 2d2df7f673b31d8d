"""What the methods see of a cell: its exact geometry in lattice coordinates.

A point is `x = basis @ ξ`, and one cell is the unit square in ξ. A layout holds no materials: its
functions take `values`, one number for each phase, so that it serves mu, 1/mu and rho alike.
"""

import abc
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.numerics.special import cospi, phasor, sinpi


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


class Layout(eqx.Module):
    """The geometry of one cell.

    Attributes:
        basis: The lattice vectors as columns, scaled to a cell of unit area.
        status: `Status.OK`, or what is wrong with a traced geometry.
        symmetry: The cell's `Symmetry`.
    """

    basis: Array
    status: Array
    symmetry: Symmetry = eqx.field(static=True)

    @property
    def metric(self) -> Array:
        """G, such that `|grad u|²` is `∇u·G·∇u` for the gradient in ξ."""
        if self.symmetry.lattice == "square":
            return np.eye(2)
        gram = self.basis.T @ self.basis
        metric = adjugate(gram) / determinant(self.basis) ** 2
        return metric * np.eye(2) if self.symmetry.orthogonal else metric

    @abc.abstractmethod
    def mean(self, values: Array) -> Array:
        """The cell average."""

    @abc.abstractmethod
    def magnitude(self, values: Array) -> Array:
        """The size of the terms that are summed in a Fourier coefficient."""

    @abc.abstractmethod
    def occupies(self, phases: Array) -> Array:
        """Whether any phase in a mask takes up area."""

    @abc.abstractmethod
    def spectrum(self, values: Array, first: np.ndarray, second: np.ndarray) -> Array:
        """`<values exp(-2πi g·ξ)>` for g on the grid `first × second`; real if mirrored."""

    @property
    @abc.abstractmethod
    def layers(self) -> int:
        """How many layers lie between the `breaks`."""

    @abc.abstractmethod
    def breaks(self) -> Array:
        """Rising values of ξ1, ends included, between which the cross-section is smooth.

        They span [0, 1/2] if the layout is mirrored, and one period otherwise.
        """

    @abc.abstractmethod
    def sections(self, values: Array, start: Array, width: Array, at: Array, count: int) -> Array:
        """Fourier coefficients 0 to `count` in ξ2, [point, coefficient], at `start + width at`.

        No break may lie within that layer.
        """

    def coefficients(self, values: Array, first: int, second: int) -> Array:
        """The complex spectrum for `|g1| <= first` and `|g2| <= second`, with g = 0 central."""
        half = self.spectrum(values, np.arange(-first, first + 1), np.arange(second + 1))
        return jnp.concatenate([half[::-1, :0:-1].conj(), half], axis=1).astype(complex)


def strips(frequencies: np.ndarray, middles: Array, widths: Array, mirrored: bool) -> Array:
    """Fourier coefficients, [..., frequency], of intervals; with their mirror images if asked."""
    middles, widths = middles[..., None], widths[..., None]
    zero = frequencies == 0
    size = jnp.where(zero, widths, sinpi(frequencies * widths) / (np.pi * (frequencies + zero)))
    turns = frequencies * middles
    return size * (2 * cospi(2 * turns) if mirrored else phasor(turns))
