"""Intervals, and the bounds of one cell or of a batch."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxbounds import stiffness
from jaxbounds.checks import Array, choice, namespace, real
from jaxbounds.status import Status

WAVES = ("longitudinal", "transverse", "antiplane")


class Interval(eqx.Module):
    """A lower and an upper bound, as arrays of one shape."""

    lower: Array
    upper: Array

    @property
    def mid(self) -> Array:
        """The midpoint."""
        return (self.lower + self.upper) / 2

    @property
    def gap(self) -> Array:
        """`(upper - lower) / |mid|`: 0 where the bounds are equal, 2 where one is trivial."""
        xp = namespace(self)
        closed, endless = self.lower == self.upper, xp.isinf(self.upper)
        upper = xp.where(endless, 1.0, self.upper)
        lower = xp.where(endless, 0.0, self.lower)
        total = xp.where(abs(upper) + abs(lower) == 0, 1.0, abs(upper) + abs(lower))
        return xp.where(closed, 0.0, 2 * (upper - lower) / total)[()]


class Bounds(eqx.Module):
    """Two-sided bounds. After a `vmap`, every array has the batch axes in front.

    Attributes:
        tensor: Tensors with `lower <= effective <= upper` as quadratic forms: 2×2 for the scalar
            equation; 3×3 in Voigt's order (11, 22, 12), with engineering shear, for plane strain
            or stress; 6×6 for `"elastic"`. Off the diagonal only `entries` gives bounds.
        density: The mean density.
        status: A `Status` number for each case.
        method: The method that gave the bounds.
        waves: The long waves that the tensor describes. The scalar equation's counts as antiplane.
    """

    tensor: Interval
    density: Float[Array, " *batch"]
    status: Int[Array, " *batch"]
    method: Any
    waves: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    def __post_init__(self) -> None:
        # Bounds that a user builds by hand name no physics, so their tensors' size must tell.
        if not self.waves:
            size = np.shape(getattr(self.tensor, "lower", 0))[-1:]
            self.waves = {(3,): WAVES[:2], (6,): WAVES}.get(size, WAVES[2:])

    @property
    def ok(self) -> Array:
        """Whether the bounds hold. Where they do not, they are NaN."""
        return self.status <= int(Status.UNCONVERGED)

    def _tensors(self, *others: Any) -> tuple[Array, Array]:
        xp = namespace(self.tensor, others)
        return xp.asarray(self.tensor.lower), xp.asarray(self.tensor.upper)

    def _in_plane(self, what: str, *others: Any) -> tuple[Array, Array]:
        if len(self.waves) == 1:
            raise ValueError(
                f'{what} needs bounds with physics="plane strain", "plane stress" or "elastic"'
            )
        lower, upper = map(stiffness.in_plane, self._tensors(*others))
        return lower, upper

    def modulus(self, direction: Any = 0.0, *, wave: str | None = None) -> Interval:
        """Bounds on the density times the square of a wave's speed.

        For the scalar equation that is `κ·mu_eff·κ`, with the unit vector κ.

        Args:
            direction: In radians from x1. An array broadcasts against the batch axes.
            wave: One of `waves`, by default the first. `"longitudinal"` and `"transverse"` are the
                faster and the slower in the plane. `"antiplane"` moves along the rods.
        """
        angle = real("direction", direction)
        wave = self.waves[0] if wave is None else choice("wave", wave, WAVES)
        if wave != "antiplane":
            tensors = self._in_plane(f"the {wave} wave", angle)
            return Interval(*(stiffness.wave_moduli(t, angle)[WAVES.index(wave)] for t in tensors))
        if "antiplane" not in self.waves:
            raise ValueError('the antiplane wave needs bounds with physics="scalar" or "elastic"')
        shears = map(stiffness.antiplane, self._tensors(angle))
        return Interval(*(stiffness.energy(t, [*stiffness.unit(angle)]) for t in shears))

    def speed(self, direction: Any = 0.0, *, wave: str | None = None) -> Interval:
        """Bounds on the quasistatic phase speed, `sqrt(modulus / density)`."""
        modulus = self.modulus(direction, wave=wave)
        return Interval(_root(modulus.lower, self.density), _root(modulus.upper, self.density))

    def entries(self) -> Interval:
        """Bounds on each entry of the effective tensor."""
        return Interval(*stiffness.entries(*self._tensors()))

    def young(self, direction: Any = 0.0) -> Interval:
        """Bounds on Young's modulus, for a pull in the plane.

        In plane strain the rods keep their length, so a uniform solid has `E / (1 - ν²)`.
        """
        angle = real("direction", direction)
        return Interval(*stiffness.modulus(self._in_plane("young", angle), _pulls(angle)[0]))

    def poisson(self, direction: Any = 0.0) -> Interval:
        """Bounds on Poisson's ratio in the plane, for a pull along `direction`.

        In plane strain a uniform solid has `ν / (1 - ν)`.
        """
        angle = real("direction", direction)
        return Interval(*stiffness.poisson(self._in_plane("poisson", angle), *_pulls(angle)))

    def bulk(self) -> Interval:
        """Bounds on the bulk modulus of the plane, `(C11 + 2 C12 + C22) / 4`."""
        return Interval(*(stiffness.energy(t, [0.5, 0.5]) for t in self._in_plane("bulk")))

    def shear(self, direction: Any = 0.0) -> Interval:
        """Bounds on the shear modulus of the plane: C66, in axes turned to `direction`."""
        cos, sin = stiffness.unit(2 * (angle := real("direction", direction)))
        tensors = self._in_plane("shear", angle)
        return Interval(*(stiffness.energy(t, [-sin / 2, sin / 2, cos]) for t in tensors))

    def engineering(self) -> dict[str, Interval]:
        """For `"elastic"`: E1, E2, E3, G12, G13, G23, and each nu_ij as `nu12` and so on.

        nu_ij is the contraction along j over the extension along i, for a pull along i.
        """
        if self.waves != WAVES:
            raise ValueError('the engineering constants need bounds with physics="elastic"')
        plane, rows = self._in_plane(""), np.eye(4).tolist()
        lower, upper = map(stiffness.antiplane, self._tensors())
        pulls = {"1": rows[0], "2": rows[1], "3": rows[3]}
        named = {f"E{i}": stiffness.modulus(plane, pull) for i, pull in pulls.items()}
        named["G12"] = stiffness.modulus(plane, rows[2])
        named |= {f"G{i + 1}3": stiffness.modulus((lower, upper), rows[i]) for i in (0, 1)}
        pairs = [(i, j) for i in pulls for j in pulls if i != j]
        named |= {f"nu{i}{j}": stiffness.poisson(plane, pulls[i], pulls[j]) for i, j in pairs}
        return {name: Interval(*pair) for name, pair in named.items()}

    def quantities(self, direction: Any = 0.0) -> dict[str, Interval]:
        """What a table or a sweep lists, by name."""
        if len(self.waves) == 1:
            return {"modulus": self.modulus(direction), "speed": self.speed(direction)}
        named = {f"{wave}_speed": self.speed(direction, wave=wave) for wave in self.waves}
        named |= {"young": self.young(direction), "poisson": self.poisson(direction)}
        named |= {"bulk": self.bulk(), "shear": self.shear(direction)}
        each, names = self.entries(), "123456" if self.waves == WAVES else "126"
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            if (names[i] in "45") == (names[j] in "45"):
                named[f"C{names[i]}{names[j]}"] = Interval(
                    each.lower[..., i, j], each.upper[..., i, j]
                )
        return named | (self.engineering() if self.waves == WAVES else {})


def _pulls(angle: Array) -> tuple[list[Array], list[Array]]:
    """The unit stress along a direction, and across it."""
    cos, sin = stiffness.unit(angle)
    return [cos**2, sin**2, cos * sin], [sin**2, cos**2, -cos * sin]


def _root(modulus: Array, density: Array) -> Array:
    """`sqrt(modulus / density)`, where a trivial bound has the derivative 0 and not NaN."""
    xp = namespace(modulus, density)
    trivial = (modulus == 0) | xp.isinf(modulus)
    return xp.where(trivial, modulus, xp.sqrt(xp.where(trivial, 1.0, modulus) / density))[()]
