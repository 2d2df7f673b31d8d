"""Flexible conjugate gradients, whose steps can be taken a few at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds.checks import Array
from jaxbounds.methods.voxels.grid import dot, reciprocal

Operator = Callable[[Any], Any]


class State(NamedTuple):
    """Where the iteration stands.

    Attributes:
        image: The operator times the last direction.
        curvature: Their product.
        gains: How much the last two steps lowered the energy. A step that broke down, as the
            energy has no minimum along it, has the size of its slope here, with a minus sign.
        fallen: How much all have.
    """

    x: Any
    residual: Any
    direction: Any
    image: Any
    curvature: Array
    gains: Array
    fallen: Array
    count: Array


def begin(right: Any) -> State:
    """The start from zero."""
    x, direction, image = (jax.tree.map(jnp.zeros_like, right) for _ in range(3))
    numbers = jnp.zeros(()), jnp.full(2, jnp.inf, float), jnp.zeros(()), jnp.zeros((), int)
    return State(x, right, direction, image, *numbers)


def _add(first: Any, scale: Array, second: Any) -> Any:
    return jax.tree.map(lambda x, y: x + scale.astype(x.dtype) * y, first, second)


def step(apply: Operator, precondition: Operator, state: State) -> State:
    """One step. The preconditioner need not be linear."""
    smoothed = precondition(state.residual)
    overlap = dot(smoothed, state.image) * reciprocal(state.curvature)
    direction = _add(smoothed, -overlap, state.direction)
    image = apply(direction)
    slope, curvature = dot(direction, state.residual), dot(direction, image)
    length = slope * reciprocal(curvature)
    gain = jnp.where(curvature > 0, length * slope, -abs(slope))
    return State(
        _add(state.x, length, direction),
        _add(state.residual, -length, image),
        direction,
        image,
        curvature,
        jnp.stack([state.gains[1], gain]),
        state.fallen + length * slope,
        state.count + 1,
    )


def is_stuck(gains: Array) -> Array:
    """Whether the last two steps broke down. The second was a restart, so all others would too."""
    return (gains < 0).all()


def remaining(
    state: State, energy: Array, least: Array | None = None, contrast: Array | float = 1.0
) -> Array:
    """An estimate of the part of the energy that is still to be lost; NaN if the steps diverge.

    Args:
        state: Where the iteration stands.
        energy: That at the start. If it is 0, the part is one of the whole fall.
        least: What the residual shows is sure to be lost. Small gains alone may be a plateau.
        contrast: That of the moduli. The stiffest phase's rounding is a load on the softest.
    """
    eps = jnp.finfo(jax.tree.leaves(state.x)[0].dtype).eps
    left = jnp.maximum(abs(energy - state.fallen), 16 * eps * energy)
    lost, last = abs(state.gains).sum() * (0.5 + state.count / 32), abs(state.gains[1])
    # Rounding ends the iteration at once: it is no balanced load, and the steps would diverge.
    rounding = (16 * eps) ** 2 * energy
    if least is not None:
        lost = jnp.maximum(lost, least)
        last = jnp.where(least <= rounding, 0, jnp.maximum(last, least))
    part = jnp.where(last <= rounding * contrast, 0, lost / left)
    return jnp.where((energy > 0) & (state.fallen > (1 + eps**0.5) * energy), jnp.nan, part)
