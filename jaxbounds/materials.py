"""Materials, and a few common solids in SI units.

The constants are those in the examples of PhoXonic.jl, which credit the sources in `SOURCES`.
"""

import difflib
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


class Material(eqx.Module):
    """The two coefficients of `-div(mu grad v) = rho ω² v` in one phase.

    Args:
        mu: The shear modulus; 0 for a hole and `inf` for a rigid body.
        rho: The density, in units consistent with `mu`.
    """

    mu: Array
    rho: Array

    def __init__(self, mu: Any, rho: Any = 1.0) -> None:
        self.mu = moduli("the modulus mu", mu, ())
        self.rho = checks.nonnegative("the density rho", rho, ())

    def __repr__(self) -> str:
        return f"Material(mu={self.mu}, rho={self.rho})"

    @classmethod
    def elastic(cls, young: Any, poisson: Any, rho: Any = 1.0) -> "Material":
        """An isotropic solid, by Young's modulus and Poisson's ratio."""
        ratio = checks.real("poisson", poisson, ())
        checks.require(
            "poisson", ratio, lambda x: (x > -1) & (x <= 0.5), "above -1 and at most 0.5"
        )
        return cls(moduli("young", young, ()) / (2 * (1 + ratio)), rho)

    @classmethod
    def from_speed(cls, shear_speed: Any, rho: Any) -> "Material":
        """A solid, by its shear speed and density."""
        rho = checks.nonnegative("the density rho", rho, ())
        return cls(rho * checks.nonnegative("shear_speed", shear_speed, ()) ** 2, rho)

    @classmethod
    def fluid(cls, rho: Any, bulk_modulus: Any) -> "Material":
        """A fluid, for sound: `mu = 1/rho`, and `1/bulk_modulus` takes the place of density."""
        bulk = checks.real("bulk_modulus", bulk_modulus, ())
        checks.require("bulk_modulus", bulk, lambda x: x > 0, "positive")
        return cls(_reciprocal("the density rho", rho), 1 / bulk)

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
            return cls(1 / eps, 1.0)
        return cls(1.0, eps)


STEEL = Material(81e9, 7780)
EPOXY = Material(1.48e9, 1142)
SILICON = Material(79.62e9, 2331)
ALUMINUM = ALUMINIUM = Material(27.9e9, 2697)
NICKEL = Material(75.4e9, 8936)
LEAD = Material(8.40e9, 11357)
RUBBER = Material(4.0e4, 1300)
VOID = Material(0.0, 0.0)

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
