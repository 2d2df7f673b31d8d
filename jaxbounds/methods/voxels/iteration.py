"""Flexible conjugate gradients, whose steps can be taken a few at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxbounds.checks import Array, absolute
from jaxbounds.methods.voxels.grid import dot, reciprocal
from jaxbounds.numerics.conjugate_gradients import Operator


class State(NamedTuple):
    """Where the iteration stands.

    Attributes:
        image: The operator times the last direction.
        curvature: The last direction times its image.
        gains: How much the last two steps lowered the energy. A step that broke down, as the
            energy has no minimum along it, has the size of its derivative here, negated.
        fallen: How much all steps have lowered the energy.
    """

    x: Any
    residual: Any
    direction: Any
    image: Any
    curvature: jax.Array
    gains: jax.Array
    fallen: jax.Array
    steps: jax.Array


def begin(right: Any) -> State:
    """The state of an iteration that starts from zero."""
    x, direction, image = (jax.tree.map(jnp.zeros_like, right) for _ in range(3))
    numbers = jnp.zeros(()), jnp.full(2, jnp.inf, float), jnp.zeros(()), jnp.zeros((), int)
    return State(x, right, direction, image, *numbers)


def _add(first: Any, scale: Array, second: Any) -> Any:
    return jax.tree.map(lambda x, y: x + scale.astype(x.dtype) * y, first, second)


def step(apply: Operator, precondition: Operator, state: State) -> State:
    """One step of conjugate gradients. The preconditioner need not be linear."""
    smoothed = precondition(state.residual)
    overlap = dot(smoothed, state.image) * reciprocal(state.curvature)
    direction = _add(smoothed, -overlap, state.direction)
    image = apply(direction)
    descent, curvature = dot(direction, state.residual), dot(direction, image)
    length = descent * reciprocal(curvature)
    gain = jnp.where(curvature > 0, length * descent, -abs(descent))
    return State(
        _add(state.x, length, direction),
        _add(state.residual, -length, image),
        direction,
        image,
        curvature,
        jnp.stack([state.gains[1], gain]),
        state.fallen + length * descent,
        state.steps + 1,
    )


def is_stuck(gains: Array) -> Any:
    """Whether the last two steps broke down. The second was a restart, so all others would too."""
    return (gains < 0).all()


def remaining(
    state: State, energy: Array, least: Array | None = None, contrast: Array | float = 1.0
) -> Array:
    """An estimate of the part of the energy that is still to be lost; NaN if the steps diverge.

    Args:
        state: Where the iteration stands.
        energy: The energy at the start. If it is 0, the part is one of the whole fall.
        least: What the residual shows is sure to be lost. Small gains alone may be a plateau.
        contrast: The moduli's contrast. The stiffest phase's rounding is a load on the softest.
    """
    eps = jnp.finfo(jax.tree.leaves(state.x)[0].dtype).eps
    left = jnp.maximum(absolute(energy - state.fallen), 16 * eps * energy)
    lost, last = abs(state.gains).sum() * (0.5 + state.steps / 32), abs(state.gains[1])
    # Rounding ends the iteration at once: it is no balanced load, and the steps would diverge.
    rounding = (16 * eps) ** 2 * energy
    if least is not None:
        lost = jnp.maximum(lost, least)
        last = jnp.where(least <= rounding, 0, jnp.maximum(last, least))
    part = jnp.where(last <= rounding * contrast, 0, lost / left)
    return jnp.where((energy > 0) & (state.fallen > (1 + eps**0.5) * energy), jnp.nan, part)
