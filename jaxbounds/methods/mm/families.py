"""Real bases of the harmonics in ξ2, and the matrices (021) in them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array


class Waves(NamedTuple):
    """The functions `Re(amplitude exp(2πi frequency ξ2))`."""

    frequency: np.ndarray
    amplitude: np.ndarray

    def derivatives(self) -> "Waves":
        """The waves' derivatives, and last the constant 1, which is the load along ξ2."""
        derivative = 2j * np.pi * self.frequency * self.amplitude
        return Waves(np.append(self.frequency, 0), np.append(derivative, 1))


def cosines(order: int) -> Waves:
    """1 and the cosines, orthonormal."""
    frequency = np.arange(order + 1)
    return Waves(frequency, np.where(frequency > 0, np.sqrt(2), 1) + 0j)


def sines(order: int) -> Waves:
    """The sines, orthonormal."""
    return Waves(np.arange(1, order + 1), np.full(order, -1j * np.sqrt(2)))


def fourier(order: int) -> Waves:
    """All 2N+1 cosines and sines, orthonormal, with the constant first."""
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


def _exponentials(frequency: np.ndarray, coefficients: Array) -> np.ndarray:
    """`exp(2πi frequency ξ2)` on 4N + 1 points, a rule that is exact for mu times two fields.

    With real coefficients all such products are even, and half of the points do.
    """
    count, points = coefficients.shape[-1], 2 * coefficients.shape[-1] - 1
    at = np.arange(points if jnp.iscomplexobj(coefficients) else count)
    return np.exp(2j * np.pi * ((frequency[:, None] * at + count) % points - count) / points)


def sampled(waves: Waves, coefficients: Array) -> np.ndarray:
    """The waves at the points of the rule that is exact for these coefficients, [wave, point]."""
    return (waves.amplitude[:, None] * _exponentials(waves.frequency, coefficients)).real


def weighted(coefficients: Array) -> Array:
    """mu times the quadrature weight at each point, from its coefficients 0 to 2N (last axis)."""
    frequency = np.arange(coefficients.shape[-1])
    series = _exponentials(frequency, coefficients) * np.minimum(frequency + 1, 2)[:, None]
    series = series / (2 * len(frequency) - 1)
    if jnp.iscomplexobj(coefficients):
        return coefficients.real @ series.real - coefficients.imag @ series.imag
    return coefficients @ (series.real * np.minimum(frequency + 1, 2))


def products(weights: Array, left: Array, right: Array) -> Array:
    """`Σ weights left right` for fields [row, load, point], as a matrix in the loads."""
    return jnp.sum((weights[:, None] * left)[:, :, None] * right[:, None], axis=(0, 3))


def squares(weights: Array, field: Array) -> Array:
    """The products of a field with itself, with the diagonal raised by the rounding of the rest.

    In a hole each load's field may be wild while some sum of them is calm. The raised modulus
    then covers the rounding of each entry, but not that of their sum.
    """
    whole = products(weights, field, field)
    if len(whole) == 1:
        return whole
    size = jnp.sum(jnp.abs(weights)[:, None] * field**2, axis=(0, 2))
    return whole + jax.lax.stop_gradient(8 * EPS * size) * np.eye(len(whole))
