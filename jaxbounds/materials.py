"""Materials, and a few common solids in SI units.

Densities and shear moduli are those in the examples of PhoXonic.jl, which credit the sources in
`SOURCES`. So are the other constants, unless `SOURCES` says otherwise.
"""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, Shape
from jaxbounds.numerics import small
from jaxbounds.phases import UNKNOWN, Phases, crystal_tensor, symmetric_definite
from jaxbounds.stiffness import ANTIPLANE, part


def moduli(name: str, value: Any, *shapes: Shape) -> Array:
    """Check moduli, which may be 0 (a hole) or infinite (rigid)."""
    array = checks.real(name, value, *shapes)
    return checks.require(name, array, lambda x: x >= 0, "zero or positive, and not NaN")


def tensors(name: str, value: Any, *shapes: Shape) -> Array:
    """Check moduli, which are 2×2 tensors if they have the second of the two shapes."""
    array = checks.real(name, value, *shapes)
    return moduli(name, array) if array.ndim == len(shapes[0]) else symmetric_definite(name, array)


def ratios_of(poisson: Any, *shapes: Shape) -> Array:
    """Poisson's and Zener's ratio of isotropic solids, along a new last axis."""
    if poisson is None:
        return UNKNOWN
    ratio = checks.real("poisson", poisson, *shapes)
    checks.require("poisson", ratio, lambda x: (x > -1) & (x <= 0.5), "above -1 and at most 0.5")
    return small.vector([ratio, 1.0])


def _poisson(square: Any) -> Any:
    """Poisson's ratio, from the square of the shear speed over the longitudinal one."""
    return (1 - 2 * square) / (2 - 2 * square)


@dataclass(frozen=True)
class _Kind:
    """All kinds compare as equal, so that materials stack, and share compiled code, as pytrees."""

    name: str | None = field(default=None, compare=False, repr=False)


class Material(eqx.Module):
    """One phase. For the scalar equation, the coefficients of `-div(mu grad v) = rho ω² v`.

    Args:
        mu: The shear modulus; 0 for a hole and `inf` for a rigid body. Or a 2×2 tensor.
        rho: The density, in units consistent with `mu`.
        poisson: Poisson's ratio, which in-plane elasticity needs too.

    Attributes:
        ratios: Poisson's ratio, or -1 if it was not given; and Zener's, which is 1 unless the
            solid is cubic. Every material has them, so that materials stack as pytrees.
        stiffness: The 6×6 tensor of a `crystal`, in the cell's axes; else None.
    """

    mu: Array
    rho: Array
    ratios: Array
    stiffness: Array | None
    _kind: _Kind = eqx.field(static=True, init=False, default=_Kind())

    def __init__(self, mu: Any, rho: Any = 1.0, *, poisson: Any = None) -> None:
        self.mu = tensors("the modulus mu", mu, (), (2, 2))
        self.rho = checks.nonnegative("the density rho", rho, ())
        if self.mu.ndim and poisson is not None:
            raise ValueError("poisson goes with one shear modulus. Use Material.crystal.")
        self.ratios, self.stiffness = ratios_of(poisson, ()), None
        self._kind = _Kind()

    @property
    def kind(self) -> str | None:
        """`"solid"`, `"fluid"`, `"Hz"`, `"Ez"` or `"void"`; None for a bare `Material(mu, rho)`."""
        return self._kind.name

    def __repr__(self) -> str:
        return f"Material(mu={self.mu}, rho={self.rho})"

    @classmethod
    def elastic(cls, young: Any, poisson: Any, rho: Any = 1.0) -> "Material":
        """An isotropic solid, by Young's modulus and Poisson's ratio."""
        ratio = checks.real("poisson", poisson, ())
        ratios_of(ratio, ())
        mu = moduli("young", young, ()) / (2 * (1 + ratio))
        return of_kind("solid", cls(mu, rho, poisson=ratio))

    @classmethod
    def crystal(cls, stiffness: Any, rho: Any = 1.0, angle: Any = 0.0) -> "Material":
        """An anisotropic solid, of which x3 is normal to a mirror plane.

        Args:
            stiffness: 6×6, in Voigt's order (11, 22, 33, 23, 13, 12) with engineering shear.
            rho: The density.
            angle: The solid is turned about x3 by this many radians, counterclockwise.
        """
        turned = crystal_tensor(stiffness, angle)
        material = cls(part(turned, ANTIPLANE), rho)
        return of_kind("solid", with_constants(material, UNKNOWN, turned))

    @classmethod
    def cubic(cls, c11: Any, c12: Any, c44: Any, rho: Any = 1.0, angle: Any = 0.0) -> "Material":
        """A cubic crystal with one axis along x3, and another at `angle` radians from x1."""
        given = {"c11": c11, "c12": c12, "c44": c44}
        c11, c12, c44 = (checks.finite(name, value, ()) for name, value in given.items())
        normal = np.arange(6) < 3
        diagonal = (c11 - c12) * np.diag(normal) + c44 * np.diag(~normal)
        return cls.crystal(diagonal + c12 * np.outer(normal, normal), rho, angle)

    @classmethod
    def from_speed(
        cls, shear_speed: Any, rho: Any, *, longitudinal_speed: Any = None
    ) -> "Material":
        """A solid, by its shear speed and density; and for elasticity its other speed too."""
        rho = checks.nonnegative("the density rho", rho, ())
        speed = checks.nonnegative("shear_speed", shear_speed, ())
        poisson = None
        if longitudinal_speed is not None:
            faster = checks.positive("longitudinal_speed", longitudinal_speed, ())
            square = (speed / faster) ** 2
            wanted = "below 3/4, for shear_speed over longitudinal_speed in any solid"
            checks.require("the square of their ratio", square, lambda x: x < 0.75, wanted)
            poisson = _poisson(square)
        return of_kind("solid", cls(rho * speed**2, rho, poisson=poisson))

    @classmethod
    def fluid(cls, rho: Any, bulk_modulus: Any) -> "Material":
        """A fluid, for sound: `mu = 1/rho`, and `1/bulk_modulus` takes the place of density."""
        bulk = checks.real("bulk_modulus", bulk_modulus, ())
        checks.require("bulk_modulus", bulk, lambda x: x > 0, "positive")
        with np.errstate(divide="ignore"):
            mu = 1 / moduli("the density rho", rho, ())
        return of_kind("fluid", cls(mu, 1 / bulk))

    @classmethod
    def dielectric(cls, eps: Any, polarization: str) -> "Material":
        """A lossless dielectric of relative permittivity `eps`; speeds are in units of c0.

        Args:
            eps: The relative permittivity.
            polarization: `"Hz"` or `"Ez"`, the field that lies along the rods.
        """
        eps = checks.real("eps", eps, ())
        checks.require("eps", eps, lambda x: x > 0, "positive")
        if checks.choice("polarization", polarization, ("Hz", "Ez")) == "Hz":
            return of_kind("Hz", cls(1 / eps, 1.0))
        return of_kind("Ez", cls(1.0, eps))


def of_kind(kind: str | None, material: Material) -> Material:
    """Set the `kind` of a material that has just been made."""
    object.__setattr__(material, "_kind", _Kind(kind))
    return material


def with_constants(material: Material, ratios: Array, stiffness: Array | None = None) -> Material:
    """Give a material that has just been made its elastic constants."""
    object.__setattr__(material, "ratios", ratios)
    object.__setattr__(material, "stiffness", stiffness)
    return material


def stacked(materials: Sequence[Material]) -> Phases:
    """The constants of the materials, along a first axis."""
    return Phases.of([Phases(m.mu, m.ratios, m.stiffness) for m in materials])


def _solid(mu: float, rho: float, poisson: float, zener: float = 1.0) -> Material:
    return of_kind("solid", with_constants(Material(mu, rho), np.array([poisson, zener])))


STEEL = _solid(81e9, 7780, _poisson(81 / 264))
EPOXY = _solid(1.48e9, 1142, _poisson(1.48 / 7.54))
SILICON = _solid(79.62e9, 2331, 63.9 / (165.7 + 63.9), 2 * 79.62 / (165.7 - 63.9))
ALUMINUM = ALUMINIUM = _solid(27.9e9, 2697, _poisson((3040 / 6420) ** 2))
NICKEL = _solid(75.4e9, 8936, _poisson((2990 / 5480) ** 2))
LEAD = _solid(8.40e9, 11357, _poisson((860 / 2158) ** 2))
RUBBER = _solid(4.0e4, 1300, 0.469)
VOID = of_kind("void", Material(0.0, 0.0))

_SPEEDS = "Kushwaha et al. 1993; nu from the speeds {} and {} m/s that JuliaEFIT lists"
SOURCES = {
    "steel": (STEEL, "Vasseur et al. 2001"),
    "epoxy": (EPOXY, "Vasseur et al. 2001"),
    "silicon": (SILICON, "cubic, along the axes; Dobrzynski et al., Phononics, 2017"),
    "aluminum": (ALUMINUM, _SPEEDS.format(6420, 3040)),
    "nickel": (NICKEL, _SPEEDS.format(5480, 2990)),
    "lead": (LEAD, "Aravantinos-Zafiris et al. 2014"),
    "rubber": (RUBBER, "silicone; derived here from E = 1.175e5 Pa, nu = 0.469"),
    "void": (VOID, "a hole"),
}


def _key(name: str) -> str:
    return name.strip().casefold().replace("aluminium", "aluminum")


def is_known(name: str) -> bool:
    """Whether a built-in material has that name."""
    return _key(name) in SOURCES


def named(name: str) -> Material:
    """The built-in material of that name, in any letter case."""
    key = _key(name)
    if key not in SOURCES:
        nearest = difflib.get_close_matches(key, SOURCES, 1, 0)[0]
        raise ValueError(
            f"unknown material {name!r}; the nearest is {nearest!r}. Known: {', '.join(SOURCES)}"
        )
    return SOURCES[key][0]


def require_material(name: str, value: Any) -> Material:
    """Return `value` if it is a material."""
    if not isinstance(value, Material):
        raise TypeError(f"{name} must be a Material, such as Material(mu, rho), got {value!r}")
    return value


def _conflict(kinds: set[str | None]) -> str | None:
    """What is wrong with these kinds in one cell, and what to write instead."""
    light = sorted(kinds & {"Hz", "Ez"}, key=str)
    if len(light) == 2:
        return "dielectrics for Hz and for Ez. Give them all one polarization"
    if light and kinds & {"solid", "fluid"}:
        return (
            "a dielectric with a solid or a fluid, whose numbers are no permittivity. Write each "
            f'phase as Material.dielectric(eps, "{light[0]}"), or by eps in a cell file'
        )
    if light and "void" in kinds:
        wall = "perfect conductor" if light == ["Hz"] else "magnetic wall"
        return (
            f"a dielectric with VOID, which is a {wall} here and not air. For air write "
            f'Material.dielectric(1, "{light[0]}"), or eps = 1 in a cell file; for a {wall}, '
            "Material(0, 0)"
        )
    if {"solid", "fluid"} <= kinds:
        return (
            "a solid, given for shear waves, with a fluid, given for sound. For sound, write the "
            "solid as Material.fluid(rho, bulk_modulus), or as VOID if it is rigid. For shear "
            "waves, write the fluid as Material(0, rho)"
        )
    return None


def warn_if_mixed(materials: Iterable[Material]) -> None:
    """Warn if the materials belong to different equations."""
    if problem := _conflict({material.kind for material in materials}):
        checks.warn(f"the cell mixes {problem}.")
