"""Materials, and a few common solids in SI units.

The constants are those in the examples of PhoXonic.jl, which credit the sources in `SOURCES`.
"""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array


def moduli(name: str, value: Any, *shapes: tuple[int | None, ...]) -> Array:
    """Check moduli, which may be 0 (a hole) or infinite (rigid)."""
    return checks.require(
        name, checks.real(name, value, *shapes), lambda x: x >= 0, "zero or positive, and not NaN"
    )


def _reciprocal(name: str, value: Any) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / moduli(name, value, ())


@dataclass(frozen=True)
class _Kind:
    """All kinds compare as equal, so that materials stack, and share compiled code, as pytrees."""

    name: str | None = field(default=None, compare=False, repr=False)


class Material(eqx.Module):
    """The two coefficients of `-div(mu grad v) = rho ω² v` in one phase.

    Args:
        mu: The shear modulus; 0 for a hole and `inf` for a rigid body.
        rho: The density, in units consistent with `mu`.
    """

    mu: Array
    rho: Array
    _kind: _Kind = eqx.field(static=True, init=False, default=_Kind())

    def __init__(self, mu: Any, rho: Any = 1.0) -> None:
        self.mu = moduli("the modulus mu", mu, ())
        self.rho = checks.nonnegative("the density rho", rho, ())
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
        checks.require(
            "poisson", ratio, lambda x: (x > -1) & (x <= 0.5), "above -1 and at most 0.5"
        )
        return of_kind("solid", cls(moduli("young", young, ()) / (2 * (1 + ratio)), rho))

    @classmethod
    def from_speed(cls, shear_speed: Any, rho: Any) -> "Material":
        """A solid, by its shear speed and density."""
        rho = checks.nonnegative("the density rho", rho, ())
        speed = checks.nonnegative("shear_speed", shear_speed, ())
        return of_kind("solid", cls(rho * speed**2, rho))

    @classmethod
    def fluid(cls, rho: Any, bulk_modulus: Any) -> "Material":
        """A fluid, for sound: `mu = 1/rho`, and `1/bulk_modulus` takes the place of density."""
        bulk = checks.real("bulk_modulus", bulk_modulus, ())
        checks.require("bulk_modulus", bulk, lambda x: x > 0, "positive")
        return of_kind("fluid", cls(_reciprocal("the density rho", rho), 1 / bulk))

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
    """Mark a material that has just been made."""
    object.__setattr__(material, "_kind", _Kind(kind))
    return material


STEEL = of_kind("solid", Material(81e9, 7780))
EPOXY = of_kind("solid", Material(1.48e9, 1142))
SILICON = of_kind("solid", Material(79.62e9, 2331))
ALUMINUM = ALUMINIUM = of_kind("solid", Material(27.9e9, 2697))
NICKEL = of_kind("solid", Material(75.4e9, 8936))
LEAD = of_kind("solid", Material(8.40e9, 11357))
RUBBER = of_kind("solid", Material(4.0e4, 1300))
VOID = of_kind("void", Material(0.0, 0.0))

SOURCES = {
    "steel": (STEEL, "Vasseur et al. 2001"),
    "epoxy": (EPOXY, "Vasseur et al. 2001"),
    "silicon": (SILICON, "C44; Dobrzynski et al., Phononics, 2017"),
    "aluminum": (ALUMINUM, "Kushwaha et al. 1993"),
    "nickel": (NICKEL, "Kushwaha et al. 1993"),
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


def _mixture(kinds: set[str | None]) -> str | None:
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
    if problem := _mixture({material.kind for material in materials}):
        checks.warn(f"the cell mixes {problem}.")
