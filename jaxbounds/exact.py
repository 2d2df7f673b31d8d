"""Closed forms for the effective modulus. All work under jit, vmap and grad."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.materials import Material, moduli, require_material, stacked
from jaxbounds.physics.problems import named_physics
from jaxbounds.result import Interval


def _mixture(mu: Any, fractions: Any) -> tuple[Array, Array]:
    checks.require_float64()
    mu = moduli("mu", mu, (None,))
    weights = checks.nonnegative(
        "fractions", [1] * len(mu) if fractions is None else fractions, mu.shape
    )
    checks.require("fractions", weights, lambda x: x.sum() > 0, "not all zero")
    return jnp.where(weights > 0, mu, 1.0), weights / weights.sum()


def voigt_reuss(mu: Any, fractions: Any = None) -> Interval:
    """The harmonic and arithmetic means, which bound any cell of these phases.

    Args:
        mu: The modulus of each phase.
        fractions: Their areas, which are scaled to sum to 1; equal by default.
    """
    mu, weights = _mixture(mu, fractions)
    return Interval(1 / jnp.sum(weights / mu), jnp.sum(weights * mu))


def _reference_bound(moduli: Array, weights: Array, reference: Array) -> Array:
    share = weights / jnp.where(reference > 0, moduli + reference, 1.0)
    return jnp.where(reference > 0, jnp.sum(share * moduli) / jnp.sum(share), 0.0)


def hashin_shtrikman(mu: Any, fractions: Any = None) -> Interval:
    """Bounds for any isotropic cell of these phases; arguments as for `voigt_reuss`."""
    given = moduli("mu", mu, (None,))
    checks.require("mu", given, jnp.isfinite, "finite")
    mu, weights = _mixture(given, fractions)
    return Interval(
        _reference_bound(mu, weights, jnp.min(jnp.where(weights > 0, mu, jnp.inf))),
        _reference_bound(mu, weights, jnp.max(jnp.where(weights > 0, mu, 0.0))),
    )


class PlaneModuli(NamedTuple):
    """Intervals for `Bounds.bulk` and `Bounds.shear`."""

    bulk: Interval
    shear: Interval


def hashin_shtrikman_elastic(
    materials: Sequence[Material], fractions: Any = None, *, physics: str = "plane strain"
) -> PlaneModuli:
    """Bounds in the plane for any isotropic cell of these isotropic solids and holes.

    The softest and the stiffest medium take each modulus from whichever phase has it least or
    greatest, as Walpole does. The bounds on the bulk modulus hold for square symmetry too.
    """
    stress = named_physics(physics).name == "plane stress"
    phases = stacked([require_material(f"materials[{k}]", m) for k, m in enumerate(materials)])
    solid = phases.level != 0
    if named_physics(physics).name == "scalar" or phases.mu.ndim > 1:
        raise ValueError("these bounds are for the elasticity of isotropic solids")
    checks.require("every modulus mu", phases.mu, jnp.isfinite, "finite")
    if checks.is_concrete(phases):
        wanted = "that of an isotropic solid with a Poisson's ratio"
        checks.require(
            "each law", phases.ratios, lambda x: ~solid | (x[:, 0] > -1) & (x[:, 1] == 1), wanted
        )
        if not stress and np.any(phases.ratios[:, 0] == 0.5):
            raise ValueError("a phase is incompressible. Give a Poisson's ratio below 0.5.")
    plane, (_, weights) = phases.plane(stress), _mixture(phases.mu, fractions)
    bulk, shear = (plane[:, 0, 0] + plane[:, 0, 1]) / 2 * solid, phases.mu
    ends = []
    for pick, absent in ((jnp.min, jnp.inf), (jnp.max, 0.0)):
        k, g = (pick(jnp.where(weights > 0, x, absent)) for x in (bulk, shear))
        other = k * g / jnp.where(g > 0, k + 2 * g, 1.0)
        ends.append((_reference_bound(bulk, weights, g), _reference_bound(shear, weights, other)))
    return PlaneModuli(*map(Interval, *ends))


def separable(mu_1: Any, mu_2: Any, widths_1: Any = None, widths_2: Any = None) -> Array:
    """The 2×2 tensor of `mu = mu_1(x1) mu_2(x2)`: Appendix A.1 of the paper.

    Each factor is piecewise constant, on strips of the given widths (equal by default).
    """
    first, second = voigt_reuss(mu_1, widths_1), voigt_reuss(mu_2, widths_2)
    return jnp.diag(jnp.stack([first.lower * second.upper, first.upper * second.lower]))


def obnosov(matrix: Any, inclusion: Any) -> Array:
    """Obnosov's modulus of a square inclusion that fills a quarter of a square cell."""
    checks.require_float64()
    m, i = checks.positive("matrix", matrix), checks.nonnegative("inclusion", inclusion)
    return m * jnp.sqrt((m + 3 * i) / (3 * m + i))


def dykhne(a: Any, b: Any) -> Array:
    """Dykhne's modulus of a checkerboard, `sqrt(a b)`."""
    checks.require_float64()
    return jnp.sqrt(checks.nonnegative("a", a) * checks.nonnegative("b", b))
