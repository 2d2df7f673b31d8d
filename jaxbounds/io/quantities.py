"""Grids whose numbers are material values, and not labels."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.lattice import Lattice
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.io.phases import distinct_values
from jaxbounds.io.units import to_si
from jaxbounds.materials import Material, require_material, warn_if_mixed
from jaxbounds.phases import Phases

Rule = Callable[[np.ndarray, Lattice | None], Pixels]
# A user's function is called on each of up to this many values, and else traced once.
_ONE_BY_ONE = 4096


def _of_function(
    function: Callable[[Any], Material], values: np.ndarray, lattice: Lattice | None
) -> Pixels:
    distinct, index = distinct_values(values)
    few = distinct if len(distinct) <= _ONE_BY_ONE else distinct[[0, -1]]
    materials = [require_material("what phases returns", function(value)) for value in few.tolist()]
    if few is distinct:
        return Pixels.of(index, materials, lattice)
    warn_if_mixed(materials)
    try:
        batch = jax.vmap(function)(distinct)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"for {len(distinct):,} distinct values, phases is traced by JAX, so it must use "
            "jax.numpy, not numpy, math or if"
        ) from error
    phases = Phases(batch.mu, batch.ratios, batch.stiffness)
    return Pixels.painted(index, phases, batch.rho, lattice)


def quantity_rule(given: str | Callable[[Any], Material]) -> Rule:
    """The function from a grid's numbers and its lattice to its pixels."""
    if not isinstance(given, str):
        return partial(_of_function, given)
    name, _, rest = (part.strip() for part in given.partition(":"))
    if name.casefold() == "mu":
        rho = to_si(rest, "density") if rest else 1.0
        return lambda values, lattice: Pixels(values, rho, lattice)
    if name.casefold() not in ("eps", "index") or rest.casefold() not in ("hz", "ez"):
        raise ValueError(
            f"the quantity must be mu, mu:RHO, eps:Hz, eps:Ez, index:Hz or index:Ez, got {given!r}"
        )

    def light(values: np.ndarray, lattice: Lattice | None) -> Pixels:
        eps = checks.positive(name, values) ** (2 if name.casefold() == "index" else 1)
        mu, rho = (1 / eps, 1.0) if rest.casefold() == "hz" else (np.ones_like(eps), eps)
        return Pixels(mu, rho, lattice)

    return light
