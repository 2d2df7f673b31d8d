"""Preconditioned conjugate gradients that say whether they converged."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds.checks import Array

Operator = Callable[[Any], Any]


class _State(NamedTuple):
    x: Any
    residual: Any
    direction: Any
    size: Array
    recent: Array
    gained: Array
    count: Array


def _dot(a: Any, b: Any) -> Array:
    return sum(jnp.vdot(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


def _add(a: Any, scale: Array, b: Any) -> Any:
    return jax.tree.map(lambda x, y: x + scale * y, a, b)


def conjugate_gradients(
    apply: Operator, right: Any, precondition: Operator, tolerance: Array, limit: int
) -> tuple[Any, Array]:
    """Solve `apply(x) = right` for a pytree x, and tell whether that converged.

    The iteration stops when the last four steps lowered the energy by less than `tolerance`
    times its whole fall, and by less again the slower it has been. Derivatives are implicit, so
    their memory does not grow with the number of steps.
    """

    def solve(apply: Operator, right: Any) -> tuple[Any, Array]:
        first = precondition(right)
        initial = _dot(right, first)

        def unfinished(state: _State) -> Array:
            falling = state.recent.sum() * (1 + state.count / 32) > tolerance * state.gained
            return falling & (state.size > 1e-28 * initial)

        def step(state: _State) -> _State:
            image = apply(state.direction)
            curvature = _dot(state.direction, image)
            length = jnp.where(curvature > 0, state.size / curvature, 0.0)
            residual = _add(state.residual, -length, image)
            smoothed = precondition(residual)
            size, gain = _dot(residual, smoothed), length * state.size
            return _State(
                _add(state.x, length, state.direction),
                residual,
                _add(smoothed, size / state.size, state.direction),
                size,
                jnp.append(state.recent[1:], gain),
                state.gained + gain,
                state.count + 1,
            )

        zero = jax.tree.map(jnp.zeros_like, right)
        start = _State(zero, right, first, initial, jnp.full(4, jnp.inf), 0.0, 0)
        end = jax.lax.while_loop(lambda s: unfinished(s) & (s.count < limit), step, start)
        return end.x, jnp.where(unfinished(end), 0.0, 1.0)

    return jax.lax.custom_linear_solve(apply, right, solve, symmetric=True, has_aux=True)
