"""Find the best field on the layers' faces, without forming the monodromy matrix.

That matrix grows like exp(2πN). What is carried instead is a quadratic form in `(σ, c, e2)`: the
stationary value of `energy + spring u(0)² - 2 σ·u(0)` over fields that end in the harmonics c.
Its blocks are a compliance, a transmission and an impedance. Without the spring, a hole on the
first face would give a compliance so large that it swamped the solid's.

No number from here is reported. The field's energy is summed afresh, so an error here can only
widen the interval.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.methods.mm.families import Waves, idle
from jaxbounds.numerics import dense

# "period": `u(1) = u(0) + e1`, the paper's (024), with the load along ξ2 too.
# "along": `u(0) = 0` and `u(1/2) = 1/2`, its (031). "across": the load along ξ2, with free faces.
Ends = Literal["period", "along", "across"]


class Faces(NamedTuple):
    """A field on the faces, for each load along the last axis.

    Attributes:
        last: The field's harmonics on the last face.
        gradients: The mean `∂/∂ξ1` of the harmonics in each layer.
    """

    last: Array
    gradients: Array

    def states(self, widths: Array, ends: Ends) -> Array:
        """Each layer's `(t, c, e2)`, once the field has been made to meet the ends exactly."""
        gradients, last, unit = self.gradients, self.last, np.eye(len(self.last), 1)
        across = {"period": [0.0, 1.0], "along": [0.0], "across": [1.0]}[ends]
        if ends != "across":
            rise = unit * ([1.0, 0.0] if ends == "period" else 0.5)
            gradients = gradients + (rise - jnp.tensordot(widths, gradients, 1)) / widths.sum()
        steps = widths[:, None, None] * gradients
        later = jnp.concatenate([jnp.cumsum(steps[:0:-1], axis=0)[::-1], 0 * steps[:1]])
        far = (0.0 if ends == "along" else last) - later
        e2 = jnp.broadcast_to(np.array(across), far[:, :1].shape)
        return jnp.concatenate([gradients, far, e2], 1)


def _join(widths: Array, forms: Array, spring: Array) -> tuple[Array, Array]:
    """The form at the last face, and for each layer the map from `(σ, c, e2)` to its gradient t."""
    size = forms.shape[-1] // 2
    face = slice(size, 2 * size)
    margin = 2 * np.sqrt(size + 1) * EPS * np.repeat([0, 1, 0], [size, size, 1])

    def step(form: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        # The near face is c - h t. Every term with t has a factor h, so h = 0 is no special case.
        width, energy = layer
        coupling = jnp.pad(energy[:size, size:], ((0, 0), (size, 0))) - form[face]
        factor = dense.cholesky(energy[:size, :size] + width * form[face, face])
        half = dense.forward(factor, coupling)
        form = form + width * jnp.pad(energy[size:, size:], (size, 0))
        # The margin keeps the impedance positive where a hole cancels nearly all of it.
        form = form + jnp.diag(margin * jnp.diag(form)) - width * (half.T @ half)
        return form, -dense.backward(factor, half)

    start = np.zeros((2 * size + 1, 2 * size + 1))
    start[:size, face] = start[face, :size] = -np.eye(size)
    return jax.lax.scan(step, start + jnp.diag(jnp.pad(spring, (size, 1))), (widths, forms))


def _closed(form: Array, spring: Array, unused: Array, ends: Ends, layers: int) -> Array:
    """`(σ, c, e2)` at the last face, for each load."""
    size = len(spring)
    face, unit = slice(size, 2 * size), np.eye(size, 1)
    if ends == "across":
        last = -dense.solve(form[face, face] + unused, form[face, -1:])
        return jnp.concatenate([0 * last, last, np.ones((1, 1))])
    factor = dense.cholesky(-form[:size, :size])
    # `u(0)` is `tie @ (c, e2)`. On a whole period it is c without its constant, which is e1.
    tie = np.eye(size, size + 1) * (1 - unit) * (ends == "period")
    half = dense.forward(factor, form[:size, size:] + tie)
    state: Array = np.pad(unit / 2, ((0, 1), (0, 0)))
    if ends == "period":
        whole = form[size:, size:] + half.T @ half
        matrix = whole[1:-1, 1:-1]
        margin = 2 * np.sqrt(size + layers) * EPS * jnp.diag(matrix)
        matrix = matrix + (unused[1:, 1:] + jnp.diag(margin - spring[1:]))
        loads = jnp.stack([whole[1:-1, 0], whole[1:-1, -1]], axis=1)
        waves = -dense.solve(matrix, loads) if size > 1 else loads
        state = jnp.concatenate([np.eye(1, 2), waves, np.eye(1, 2, 1)])
    return jnp.concatenate([dense.backward(factor, half @ state), state])


def solve(widths: Array, forms: Array, scale: Array, waves: Waves, n: Any, ends: Ends) -> Faces:
    """The field of least energy, for layers of these widths and W, and moduli near `scale`."""
    size = len(waves.frequency)
    spring = scale * (1 + 2 * np.pi * waves.frequency) * (ends != "across")
    form, gains = _join(widths, forms, spring)
    state = _closed(form, spring, idle(waves, n), ends, len(widths))

    def back(state: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient = layer[1] @ state
        return state - layer[0] * jnp.pad(gradient, ((size, 1), (0, 0))), gradient

    return Faces(state[size:-1], jax.lax.scan(back, state, (widths, gains), reverse=True)[1])
