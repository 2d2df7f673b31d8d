"""Real bases of the harmonics in ξ2, and the matrices (021) in them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array


class Waves(NamedTuple):
    """The functions `Re(amplitude exp(2πi frequency ξ2))`."""

    frequency: np.ndarray
    amplitude: np.ndarray

    def slopes(self) -> "Waves":
        """Their derivatives, and last the constant 1, which is the load along ξ2."""
        derivative = 2j * np.pi * self.frequency * self.amplitude
        return Waves(np.append(self.frequency, 0), np.append(derivative, 1))


def cosines(order: int) -> Waves:
    """1 and the cosines, orthonormal."""
    frequency = np.arange(order + 1)
    return Waves(frequency, np.where(frequency > 0, np.sqrt(2), 1) + 0j)


def sines(order: int) -> Waves:
    """The sines, orthonormal."""
    return Waves(np.arange(1, order + 1), np.full(order, -1j * np.sqrt(2)))


def both(order: int) -> Waves:
    """All 2N+1 functions, with the constant first."""
    return Waves(*map(np.concatenate, zip(cosines(order), sines(order), strict=True)))


def gram(coefficients: Array, left: Waves, right: Waves, n: Any) -> Array:
    """`<mu left_i right_j>` from mu's coefficients 0 to 2N, with zeros for harmonics past n."""
    first, second = left.frequency[:, None], right.frequency
    sums = left.amplitude[:, None] * right.amplitude / 2
    differences = left.amplitude[:, None] * right.amplitude.conj() / 2
    differences = np.where(first >= second, differences, differences.conj())
    total = jnp.zeros((*coefficients.shape[:-1], *sums.shape))
    for weights, index in ((sums, first + second), (differences, abs(first - second))):
        if weights.real.any():
            total += weights.real * coefficients.real[..., index]
        if weights.imag.any() and jnp.iscomplexobj(coefficients):
            total += weights.imag * coefficients.imag[..., index]
    return total * (np.maximum(first, second) <= n)


def idle(waves: Waves, n: Any) -> Array:
    """The identity on the harmonics past n, which keeps their decoupled block definite."""
    return np.eye(len(waves.frequency)) * (waves.frequency > n)


def products(coefficients: Array, left: Array, first: Waves, right: Array, second: Waves) -> Array:
    """`Σ <mu left right>` over rows of fields, [row, harmonic, load], as a matrix in the loads.

    `coefficients` has mu's from 0 to 2N for each row, or one set for all. The rule of 4N + 1
    points is exact for such a product, and the fields are formed before they are squared.
    """
    count, points = coefficients.shape[-1], 2 * coefficients.shape[-1] - 1
    # With real coefficients everything is even, and half of the points do.
    at = np.arange(points if jnp.iscomplexobj(coefficients) else count)
    weights = np.where((at == 0) | (len(at) == points), 1.0, 2.0) / points

    def turns(frequency: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * ((frequency[:, None] * at + count) % points - count) / points)

    series = turns(np.arange(count)) * np.minimum(np.arange(count) + 1, 2)[:, None] * weights
    modulus = coefficients.real @ series.real
    if jnp.iscomplexobj(coefficients):
        modulus = modulus - coefficients.imag @ series.imag
    left, right = (
        field.mT @ (waves.amplitude[:, None] * turns(waves.frequency)).real
        for field, waves in ((left, first), (right, second))
    )
    return jnp.sum((modulus[:, None] * left)[:, :, None] * right[:, None], axis=(0, 3))
