"""Cells given pixel by pixel."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.arrange import lattice_symmetry, unit_basis
from jaxbounds.geometry.grid import MILD, Grid
from jaxbounds.geometry.lattice import Lattice, require_lattice
from jaxbounds.geometry.outlines import Curves, Structure, pixel_curves
from jaxbounds.materials import moduli
from jaxbounds.status import Status


class Pixels(eqx.Module):
    """A cell of uniform pixels, centered on the origin.

    Args:
        mu: `mu[i, j]`, with i along x1 (the first lattice vector) and j along x2.
        rho: One density, or one for each pixel.
        lattice: By default the pixels are square, and the cell has length 1 along x1.
    """

    mu: Array
    rho: Array
    lattice: Lattice

    def __init__(self, mu: Any, rho: Any = 1.0, lattice: Lattice | None = None) -> None:
        self.mu = moduli("the modulus mu", mu, (None, None))
        self.rho = checks.nonnegative("the density rho", rho, (), self.mu.shape)
        rows, columns = self.mu.shape
        if rows * columns == 0:
            raise ValueError(f"mu must have at least one pixel, got shape {self.mu.shape}")
        if lattice is None:
            lattice = (
                Lattice.square() if rows == columns else Lattice.rectangular(1, columns / rows)
            )
        self.lattice = require_lattice(lattice)

    def layout(self, mirrors: bool = True) -> Grid:
        """The geometry as the methods see it. Pixels are never reduced by mirror lines."""
        symmetry = lattice_symmetry(self.lattice)
        if symmetry.lattice == "square" and checks.is_concrete(self.mu):
            symmetry = replace(symmetry, isotropic=_is_fourfold(np.asarray(self.mu)))
        valid = self.lattice.valid
        status = checks.namespace(valid).where(valid, 0, int(Status.INVALID_GEOMETRY))
        first, second = (np.full(count, 1 / count) for count in self.mu.shape)
        origin = np.full(2, -0.5)
        mild = _is_mild(np.asarray(self.mu)) if checks.is_concrete(self.mu) else None
        basis = unit_basis(self.lattice)
        return Grid(basis, status, symmetry, origin, (first, second), None, mild=mild)

    def outlines(self) -> tuple[Structure, Curves]:
        """The geometry for `Meshed`."""
        return Structure(pixels=self.mu.shape), pixel_curves(self.mu.shape)

    @property
    def valid(self) -> Array:
        """Whether the lattice is sound, for traced values too."""
        return self.lattice.valid

    def phases(self) -> tuple[Array, Array]:
        """The modulus of each pixel, and the density."""
        return self.mu, self.rho


def _is_mild(mu: np.ndarray) -> bool:
    top, bottom = mu.max(where=mu < np.inf, initial=0), mu.min(where=mu > 0, initial=np.inf)
    return bool(top <= MILD * bottom)


def _is_fourfold(mu: np.ndarray) -> bool:
    """Whether a quarter turn about some point maps the periodic pattern onto itself."""
    if mu.shape[0] != mu.shape[1]:
        return False
    turned = np.rot90(mu)
    if np.array_equal(turned, mu):
        return True
    marks = mu == mu[0, 0]
    if not np.array_equal(np.sort(marks.sum(0)), np.sort(marks.sum(1))):
        return False
    match = np.fft.irfft2(np.fft.rfft2(marks) * np.fft.rfft2(np.rot90(marks)).conj(), mu.shape)
    shifts = np.argwhere(match > marks.sum() - 0.5)[:16]
    return any(np.array_equal(np.roll(turned, shift, (0, 1)), mu) for shift in shifts)
