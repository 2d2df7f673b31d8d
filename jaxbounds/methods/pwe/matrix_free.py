"""PWE at large N: conjugate gradients, with the Toeplitz product by FFT.

The modulus is cut off at harmonic 2N, which changes no entry of the matrix, and sampled on more
than 4N points, where products do not alias. The energy of any iterate is thus exact, and a bound.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.layout import Layout
from jaxbounds.methods import harmonics
from jaxbounds.methods.shared import diagonal, isotropic
from jaxbounds.numerics.conjugate_gradients import conjugate_gradients
from jaxbounds.numerics.stationary import stationary

TOLERANCE = 1e-13


def _sample(half: Array, points: int) -> Array:
    """The real field whose coefficients, for `|g1| <= n` and `0 <= g2 <= n`, are given."""
    n = half.shape[1] - 1
    rows = jnp.concatenate([half[n:], jnp.zeros((points - 2 * n - 1, n + 1)), half[:n]])
    columns = jnp.fft.ifft(rows, axis=0, norm="forward")
    return jnp.fft.irfft(columns, points, axis=1, norm="forward")


def modulus_on_grid(layout: Layout, values: Array, order: int) -> Array:
    """The modulus, cut off at harmonic 2N, at points enough for exact products."""
    from scipy.fft import next_fast_len

    half = layout.spectrum(values, np.arange(-2 * order, 2 * order + 1), np.arange(2 * order + 1))
    return _sample(half, next_fast_len(4 * order + 1, real=True))


def on_grid(y: Array, points: int) -> Array:
    """The field `Σ y(g) cas(-2π g·ξ)` on a grid of that many points along each axis."""
    n = len(y) // 2
    return _sample(((1 + 1j) * y[:, n:] + (1 - 1j) * y[::-1, n::-1]) / 2, points)


def projected(field: Array, n: int) -> Array:
    """The coefficients y, up to harmonic n, of a field on a grid: the inverse of `on_grid`."""
    product = jnp.fft.rfft(field, axis=1, norm="forward")
    rows = jnp.fft.fft(product[:, : n + 1], axis=0, norm="forward")
    half = jnp.concatenate([rows[len(rows) - n :], rows[: n + 1]])
    return jnp.concatenate([(half.real - half.imag)[::-1, :0:-1], half.real + half.imag], axis=1)


def _times(modulus: Array, y: Array) -> Array:
    return projected(modulus * on_grid(y, len(modulus)), len(y) // 2)


def iterate(layout: Layout, values: Array, order: int, n: Any, limit: int) -> tuple[Array, Array]:
    """The upper tensor for the harmonics up to `n <= order`, and whether it converged."""
    symmetry, modulus = layout.symmetry, modulus_on_grid(layout, values, order)
    steps = jnp.arange(-order, order + 1.0)
    g = jnp.stack(jnp.meshgrid(steps, steps, indexing="ij"))
    shells = harmonics.shell(harmonics.box(order, order), symmetry.lattice).astype(np.int16)
    loads = np.eye(2)[: 1 if symmetry.isotropic else 2]
    # The tolerance is meant for the final energy, which is at least the harmonic mean.
    tolerance = TOLERANCE / (layout.mean(values) * layout.mean(1 / values))

    # Each harmonic is scaled to unit energy in a uniform cell, which is the preconditioner.
    square = jnp.einsum("aij,ab,bij->ij", g, layout.metric, g)
    waves = g * (shells <= n) / jnp.sqrt(jnp.where(square > 0, square, 1.0))

    def gradient(waves: Array, x: Array, load: Array) -> Array:
        return jnp.multiply(waves, x).at[:, order, order].set(load)

    def flux(modulus: Array, metric: Array, field: Array) -> Array:
        return jnp.stack([_times(modulus, m[0] * field[0] + m[1] * field[1]) for m in metric])

    def minimizer(data: tuple[Array, ...]) -> tuple[Array, Array]:
        modulus, metric, waves, tolerance = data

        def force(x: Array, load: Array) -> Array:
            return (waves * flux(modulus, metric, gradient(waves, x, load))).sum(0)

        def solve(load: Array) -> tuple[Array, Array]:
            right = -force(jnp.zeros(waves.shape[1:]), load)
            return conjugate_gradients(
                lambda x: force(x, np.zeros(2)), right, lambda x: x, tolerance, limit
            )

        return jax.lax.map(solve, loads)

    def energy(data: tuple[Array, ...], x: Array) -> Array:
        modulus, metric, waves, _ = data
        fields = jax.vmap(gradient, (None, 0, 0))(waves, x, loads)
        fluxes = jax.lax.map(lambda field: flux(modulus, metric, field), fields)
        # In a hole each load's field may be wild while some sum of them is calm. The raised
        # modulus does not cover the rounding of that sum.
        size = jnp.abs(modulus).max() * (jnp.sum(fields**2, axis=(2, 3)) @ jnp.diag(metric))
        rounding = jax.lax.stop_gradient(jnp.diag(8 * EPS * size * (len(loads) > 1)))
        return jnp.sum(fields[:, None] * fluxes, axis=(2, 3, 4)) + rounding

    tolerance = jax.lax.stop_gradient(jnp.maximum(tolerance, 1e-20))
    data = modulus, jnp.asarray(layout.metric), waves, tolerance
    tensor, converged = stationary(energy, minimizer, data)
    if symmetry.isotropic:
        return isotropic(layout, tensor[0, 0]), converged
    return (diagonal(jnp.diag(tensor)) if symmetry.mirrored else (tensor + tensor.T) / 2), converged
