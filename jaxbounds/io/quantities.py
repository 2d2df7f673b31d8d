"""Grids whose numbers are material values, and not labels."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.io.phases import distinct_values
from jaxbounds.io.units import to_si
from jaxbounds.materials import Material, moduli, require_material, warn_if_mixed

Rule = Callable[[np.ndarray], tuple[Any, Any]]
# A user's function is called on each of up to this many values, and else traced once.
_ONE_BY_ONE = 4096


def _of_function(function: Callable[[Any], Material], values: np.ndarray) -> tuple[Any, Any]:
    distinct, index = distinct_values(values)
    few = distinct if len(distinct) <= _ONE_BY_ONE else distinct[[0, -1]]
    made = [require_material("what phases returns", function(value)) for value in few.tolist()]
    warn_if_mixed(made)
    if few is distinct:
        xp = checks.namespace(made)
        return xp.stack([m.mu for m in made])[index], xp.stack([m.rho for m in made])[index]
    try:
        every = jax.vmap(function)(distinct)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"for {len(distinct):,} distinct values, phases is traced by JAX, so it must use "
            "jax.numpy, not numpy, math or if"
        ) from error
    return every.mu[index], every.rho[index]


def quantity_rule(given: str | Callable[[Any], Material]) -> Rule:
    """The function from a grid's numbers to the modulus and the density of its pixels."""
    if not isinstance(given, str):
        return lambda values: _of_function(given, values)
    name, _, rest = (part.strip() for part in given.partition(":"))
    if name.casefold() == "mu":
        rho = to_si(rest, "density") if rest else 1.0
        return lambda values: (moduli("the modulus mu", values), rho)
    if name.casefold() not in ("eps", "index") or rest.casefold() not in ("hz", "ez"):
        raise ValueError(
            f"the quantity must be mu, mu:RHO, eps:Hz, eps:Ez, index:Hz or index:Ez, got {given!r}"
        )

    def light(values: np.ndarray) -> tuple[Any, Any]:
        eps = checks.positive(name, values) ** (2 if name.casefold() == "index" else 1)
        return (1 / eps, 1.0) if rest.casefold() == "hz" else (np.ones_like(eps), eps)

    return light
