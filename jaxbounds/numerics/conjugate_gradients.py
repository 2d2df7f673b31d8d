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
    size: jax.Array  # The residual times the preconditioned one.
    recent: jax.Array  # How much each of the last four steps lowered the energy.
    gained: jax.Array
    steps: jax.Array | int


def _dot(a: Any, b: Any) -> jax.Array:
    # XLA vectorises a sum of planes but not a reduction, so that is left for one plane.
    products = [x * y for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)]
    return jnp.sum(sum(plane for x in products for plane in (x if x.ndim > 2 else [x])))


def _add(a: Any, scale: Array | float, b: Any) -> Any:
    return jax.tree.map(lambda x, y: x + scale * y, a, b)


def iterate(
    apply: Operator,
    precondition: Operator,
    right: Any,
    tolerance: Array | float,
    limit: int,
    start: Any = None,
) -> tuple[Any, Array]:
    """Solve `apply(x) = right` for a pytree x, in its precision, and tell whether that converged.

    The iteration stops when the last four steps lowered the energy by less than `tolerance`
    times its whole fall, and by less again the slower it has been. It also stops, and has not
    converged, if it breaks down: on a NaN, or where the operator or the preconditioner is not
    positive while the residual still counts.
    """
    x, fallen = jax.tree.map(jnp.zeros_like, right), jnp.zeros(())
    if start is not None:
        x, left = start, _add(right, -1.0, apply(start))
        right, fallen = left, fallen + _dot(x, _add(right, 1.0, left))
    first = precondition(right)
    initial = _dot(right, first)
    floor = (50 * jnp.finfo(initial.dtype).eps) ** 2 * initial

    def converged(state: _State) -> Array:
        settled = abs(state.recent).sum() * (1 + state.steps / 32) <= tolerance * state.gained
        return (settled & jnp.isfinite(state.size)) | (abs(state.size) <= abs(floor))

    def goes_on(state: _State) -> Array:
        broken = (state.recent < 0).all() | ~jnp.isfinite(state.size + tolerance)
        return ~converged(state) & ~broken & (state.steps < limit)

    def step(state: _State) -> _State:
        image = apply(state.direction)
        curvature = _dot(state.direction, image)
        sound = (curvature > 0) & (state.size > 0)
        length = jnp.where(sound, state.size / curvature, 0.0)
        residual = _add(state.residual, -length, image)
        smoothed = precondition(residual)
        size, gain = _dot(residual, smoothed), length * state.size
        return _State(
            _add(state.x, length, state.direction),
            residual,
            _add(smoothed, size / state.size, state.direction),
            size,
            # A step that broke down leaves about the residual's size still to be gained.
            jnp.append(state.recent[1:], jnp.where(sound, gain, -abs(state.size))),
            state.gained + gain,
            state.steps + 1,
        )

    state = _State(x, right, first, initial, jnp.full(4, jnp.inf, float), fallen, 0)
    end = jax.lax.while_loop(goes_on, step, state)
    return end.x, converged(end).astype(float)


def implicit(
    apply: Operator, right: Any, solve: Callable[[Any], tuple[Any, Array]]
) -> tuple[Any, Array]:
    """`solve(right)`, with implicit derivatives, whose memory does not grow with the steps.

    `apply` is the symmetric operator. Whether the solve converged rides along as one more unknown:
    as an auxiliary result it would take a batch axis under `jacfwd`, where it may have none.
    """
    x, converged = jax.lax.custom_linear_solve(
        lambda pair: (apply(pair[0]), pair[1]),
        (right, jnp.zeros(())),
        lambda _, pair: solve(pair[0]),
        symmetric=True,
    )
    return x, jax.lax.stop_gradient(converged)


def conjugate_gradients(
    apply: Operator, right: Any, precondition: Operator, tolerance: Array | float, limit: int
) -> tuple[Any, Array]:
    """Solve `apply(x) = right` with implicit derivatives; and 1 if that converged, else 0."""
    return implicit(apply, right, lambda b: iterate(apply, precondition, b, tolerance, limit))
