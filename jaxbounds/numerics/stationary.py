"""Derivatives of a minimum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxbounds.checks import Array
from jaxbounds.numerics.rules import with_rule


def stationary(
    energy: Callable[[Any, Any], Array], minimizer: Callable[[Any], tuple[Any, Any]], data: Any
) -> tuple[Array, Array]:
    """Return `energy(data, x)` and `note`, where `x, note = minimizer(data)`.

    The energy is stationary in x, so its first derivative is taken at fixed x and needs no
    further solve. The rule itself still depends on x, which keeps higher derivatives right:
    `stop_gradient` on x would not. Neither function may close over a traced value.
    """
    # The function and its rule then share one trace.
    energy, minimizer = jax.jit(energy), jax.jit(minimizer)

    def least(data: Any) -> tuple[Array, Array]:
        x, note = minimizer(data)
        return energy(data, x), jnp.asarray(note, float)

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> Any:
        x, note = minimizer(*primals)
        value, change = jax.jvp(lambda data: energy(data, x), primals, tangents)
        note = jnp.asarray(note, float)
        return (value, note), (change, jnp.zeros_like(note))

    return with_rule(least, rule)(data)
