"""Cells given pixel by pixel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.arrange import lattice_symmetry, unit_basis
from jaxbounds.geometry.grid import MILD, Grid
from jaxbounds.geometry.lattice import Lattice, require_lattice
from jaxbounds.geometry.outlines import Curves, Structure, pixel_curves
from jaxbounds.materials import (
    Material,
    ratios_of,
    require_material,
    stacked,
    tensors,
    warn_if_mixed,
)
from jaxbounds.phases import UNKNOWN, Phases, distinct, has_extremes, level
from jaxbounds.status import Status


# A sweep's store hashes the cell's tree structure, and with it this name.
class Table(eqx.Module):
    """Phases, the phase of each pixel, and whether any is known to be a hole or rigid."""

    phases: Phases
    labels: Array
    extreme: bool = eqx.field(static=True)


class Pixels(eqx.Module):
    """A cell of uniform pixels, centered on the origin.

    Args:
        mu: `mu[i, j]`, with i along x1 (the first lattice vector) and j along x2. Each is a
            number, or each a 2×2 tensor.
        rho: One density, or one for each pixel.
        lattice: By default the pixels are square, and the cell has length 1 along x1.
        poisson: For elasticity, one Poisson's ratio or one for each pixel.

    Attributes:
        ratios: Poisson's and Zener's ratio, as in `Material`, for all pixels or for each.
        table: The phases and the labels, if `of` was given crystals or traced materials.
    """

    mu: Array
    rho: Array
    lattice: Lattice
    ratios: Array
    table: Table | None

    def __init__(
        self, mu: Any, rho: Any = 1.0, lattice: Lattice | None = None, *, poisson: Any = None
    ) -> None:
        self.mu = tensors("the modulus mu", mu, (None, None), (None, None, 2, 2))
        rows, columns = self.shape
        self.rho = checks.nonnegative("the density rho", rho, (), (rows, columns))
        if self.mu.ndim == 4 and poisson is not None:
            raise ValueError("poisson goes with one shear modulus. Use Pixels.of for crystals.")
        self.ratios, self.table = ratios_of(poisson, (), (rows, columns)), None
        if self.ratios.ndim == 1:
            xp = checks.namespace(self.ratios)
            self.ratios = xp.broadcast_to(self.ratios, (*self.rho.shape, 2))
        if rows * columns == 0:
            raise ValueError(f"mu must have at least one pixel, got shape {self.mu.shape}")
        if lattice is None:
            square = rows == columns
            lattice = Lattice.square() if square else Lattice.rectangular(1, columns / rows)
        self.lattice = require_lattice(lattice)

    @classmethod
    def of(
        cls, labels: Any, materials: Sequence[Material], lattice: Lattice | None = None
    ) -> "Pixels":
        """The cell in which pixel i, j is of `materials[labels[i, j]]`. They may be of any kind."""
        if isinstance(materials, Material | Mapping | str) or not len(materials):
            raise TypeError(f"materials must be a list of Material, got {materials!r:.60}")
        listed = [require_material(f"materials[{k}]", m) for k, m in enumerate(materials)]
        warn_if_mixed(listed)
        densities = [m.rho for m in listed]
        phases, rho = stacked(listed), checks.namespace(densities).stack(densities)
        return cls.painted(labels, phases, rho, lattice, has_extremes([m.mu for m in listed]))

    @classmethod
    def painted(
        cls, labels: Any, phases: Phases, rho: Array, lattice: Lattice | None, extreme: bool = False
    ) -> "Pixels":
        """The cell in which pixel i, j has phase `labels[i, j]`, of materials already stacked."""
        given, last = checks.real("labels", labels, (None, None)), len(rho) - 1

        def known(x: Array) -> Array:
            return (x >= 0) & (x <= last) & (x % 1 == 0)

        checks.require("labels", given, known, f"whole numbers from 0 to {last}")
        xp = checks.namespace(given)
        index = xp.clip(given, 0, last).astype(np.int32)

        def paint(values: Array) -> Array:
            return checks.namespace(values, index).asarray(values)[index]

        rho = paint(rho) if xp is np else xp.where(known(given), paint(rho), np.nan)
        cell = cls(paint(phases.mu), rho, lattice)
        if not (checks.is_concrete(phases.ratios) and np.all(phases.ratios == UNKNOWN)):
            object.__setattr__(cell, "ratios", paint(phases.ratios))
        if phases.mu.ndim > 1 or not checks.is_concrete(phases, index):
            object.__setattr__(cell, "table", Table(phases, index, extreme))
        return cell

    @property
    def shape(self) -> tuple[int, int]:
        """The number of pixels along x1 and x2."""
        return self.mu.shape[0], self.mu.shape[1]

    def layout(self, mirrors: bool = True) -> Grid:
        """The geometry as the methods see it. Pixels are never reduced by mirror lines."""
        symmetry = lattice_symmetry(self.lattice)
        known = checks.is_concrete(self.mu) and self.mu.ndim == 2
        if symmetry.lattice == "square" and known:
            symmetry = replace(symmetry, isotropic=_is_fourfold(np.asarray(self.mu)))
        valid = self.lattice.valid
        status = checks.namespace(valid).where(valid, 0, int(Status.INVALID_GEOMETRY))
        first, second = (np.full(count, 1 / count) for count in self.shape)
        origin = np.full(2, -0.5)
        mild = _is_mild(np.asarray(self.mu)) if known else None
        basis = unit_basis(self.lattice)
        return Grid(basis, status, symmetry, origin, (first, second), None, mild=mild)

    def outlines(self) -> tuple[Structure, Curves]:
        """The geometry for `Meshed`."""
        return Structure(pixels=self.shape), pixel_curves(self.shape)

    @property
    def valid(self) -> Array:
        """Whether the lattice is sound, for traced values too."""
        return self.lattice.valid

    def phases(self) -> tuple[Array, Array]:
        """The modulus of each pixel, and the density."""
        return self.mu, self.rho

    def palette(self) -> tuple[Phases, Array]:
        """The constants of the cell's phases, and the phase of each pixel.

        Pixels that are known to be alike share a phase.
        """
        if self.table is not None:
            if not checks.is_concrete(self.table.labels):
                return self.table.phases, self.table.labels
            used, labels = np.unique(self.table.labels, return_inverse=True)
            phases = jax.tree.map(lambda x: x[used], checks.in_numpy(self.table.phases))
            return phases, labels.reshape(self.shape).astype(np.int32)
        count, xp = self.shape[0] * self.shape[1], checks.namespace(self.ratios)
        ratios = xp.broadcast_to(self.ratios, (*self.shape, 2)).reshape(count, 2)
        each = Phases(self.mu.reshape(count, *self.mu.shape[2:]), ratios, None)
        if not checks.is_concrete(each):
            return each, np.arange(count, dtype=np.int32).reshape(self.shape)
        first, labels = distinct(np.column_stack([np.reshape(each.mu, (count, -1)), ratios]))
        return Phases(np.asarray(each.mu)[first], ratios[first], None), labels.reshape(self.shape)

    @property
    def extreme(self) -> bool:
        """Whether some phase is known to be a hole or rigid."""
        if self.table is not None and self.table.extreme:
            return True
        mu = self.levels()
        return checks.is_concrete(mu) and bool(np.any((mu == 0) | (mu == np.inf)))

    def levels(self) -> Array:
        """One modulus for each pixel: the mean over all directions."""
        return level(self.mu, 2)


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
