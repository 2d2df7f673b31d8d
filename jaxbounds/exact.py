"""Closed forms for the effective modulus. All work under jit, vmap and grad."""

from typing import Any

import jax.numpy as jnp

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.materials import moduli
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


def hashin_shtrikman(mu: Any, fractions: Any = None) -> Interval:
    """Bounds for any isotropic cell of these phases; arguments as for `voigt_reuss`."""
    given = moduli("mu", mu, (None,))
    checks.require("mu", given, jnp.isfinite, "finite")
    mu, weights = _mixture(given, fractions)

    def around(reference: Array) -> Array:
        share = weights / jnp.where(reference > 0, mu + reference, 1.0)
        return jnp.where(reference > 0, jnp.sum(share * mu) / jnp.sum(share), 0.0)

    return Interval(
        around(jnp.min(jnp.where(weights > 0, mu, jnp.inf))),
        around(jnp.max(jnp.where(weights > 0, mu, 0.0))),
    )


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
