"""What a loss saw at each step of a design, by which a checkpoint knows that loss again.

A step depends on the loss only through its value and its derivatives at that step's bounds. A loss
that agrees on those, at every step so far, would have led to the very same state.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.result import Bounds, Interval


def row_length(size: int) -> int:
    """The length of a row: both tensors, the density, the loss's derivative in each, the status."""
    return 4 * size**2 + 3


def _linearized(loss: Callable[[Bounds], Array], method: Any, seen: Array, status: Array) -> Any:
    def of_numbers(x: Array) -> Array:
        tensor = Interval(*x[:-1].reshape(2, math.isqrt(len(x) // 2), -1))
        return loss(Bounds(tensor, x[-1], status.astype(jnp.int8), method))

    return jax.value_and_grad(of_numbers)(seen)


def step_row(loss: Callable[[Bounds], Array], result: Bounds) -> Array:
    """One step's row of the trail: the bounds, the loss's derivatives in them, and the status."""
    seen = jnp.hstack([result.tensor.lower.ravel(), result.tensor.upper.ravel(), result.density])
    return jnp.hstack(
        [seen, _linearized(loss, result.method, seen, result.status)[1], result.status]
    )


def matches(
    loss: Callable[[Bounds], Array], method: Any, trail: np.ndarray, history: np.ndarray
) -> bool:
    """Whether the loss has the recorded values and derivatives wherever the trail is known."""
    known = ~np.isnan(trail[..., 0])
    rows, values, n = trail[known], history[known], trail.shape[-1] // 2
    if not len(rows):
        return True
    replay = jax.jit(partial(jax.lax.map, lambda r: _linearized(loss, method, r[:n], r[-1])))
    losses, derivatives = replay(rows)
    # Derivatives are weighed by the sizes of their numbers, which have different units.
    largest = abs(rows[:, : n - 1]).max(1, keepdims=True)
    scales = np.hstack([np.repeat(largest, n - 1, 1), rows[:, n - 1 : n]])
    old, new = np.nan_to_num(rows[:, n:-1]) * scales, np.nan_to_num(derivatives) * scales
    slack = 1e-9 * abs(old).max(1) + 1e-13 * max(abs(old).max(), abs(values).max())
    return bool(
        np.all(abs(new - old).max(1) <= slack)
        and np.all(abs(losses - values) <= slack + 1e-9 * abs(values))
    )


def continues(recent: np.ndarray, value: float) -> bool:
    """Whether a loss could follow the recent ones of a start, for a checkpoint with no trail."""
    swing = np.abs(np.diff(recent[-10:])).max(initial=0)
    return len(recent) < 5 or abs(value - recent[-1]) <= 5 * swing + 1e-3 * np.abs(recent).max()
