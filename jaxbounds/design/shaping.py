"""From free variables to a pixel design: symmetry, filter, projection and the final cut."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt8

from jaxbounds.checks import Array

SYMMETRIES = ("none", "mirror", "square")


@dataclass(frozen=True)
class Shaping:
    """The rules of a design: its pixels, the share of the second material, and its symmetry."""

    shape: tuple[int, int]
    fraction: float
    symmetry: str

    def _copies(self, x: Array) -> list[Array]:
        copies = [x] if self.symmetry == "none" else [x, x[::-1], x[:, ::-1], x[::-1, ::-1]]
        return copies + [copy.T for copy in copies] * (self.symmetry == "square")

    @cached_property
    def _orbits(self) -> np.ndarray:
        """For each pixel, the first of those that the symmetry makes equal to it."""
        return np.min(self._copies(np.arange(np.prod(self.shape)).reshape(self.shape)), axis=0)

    def smooth(self, x: Float[Array, "x1 x2"], size: Array | float) -> Float[Array, "x1 x2"]:
        """Symmetrise, and average over a periodic Gaussian whose width at half height is `size`.

        The size is a share of the cell's length along x1, and pixels are square.
        """
        first, second = np.fft.fftfreq(self.shape[0])[:, None], np.fft.rfftfreq(self.shape[1])
        deviation = size * self.shape[0] / 2.355
        kernel = jnp.exp(-2 * (np.pi * deviation) ** 2 * (first**2 + second**2))
        smoothed = jnp.fft.irfft2(kernel * jnp.fft.rfft2(x), self.shape)
        copies = self._copies(smoothed)
        return sum(copies) / len(copies)  # type: ignore[return-value]

    def project(self, smoothed: Float[Array, "x1 x2"], sharpness: Array) -> Float[Array, "x1 x2"]:
        """Densities between 0 and 1, cut at the level that gives the volume fraction exactly."""

        def density(level: Array) -> Array:
            return jax.nn.sigmoid(sharpness * (smoothed - level))

        def excess(level: Array) -> Array:
            return density(level).mean() - self.fraction

        def bisect(excess: Callable[[Array], Array], _: Array) -> Array:
            def halve(k: int, level: Array) -> Array:
                return level + jnp.sign(excess(level)) * 8 * 0.5**k

            return jax.lax.fori_loop(0, 40, halve, 0.5)

        return density(jax.lax.custom_root(excess, 0.5, bisect, lambda linear, y: y / linear(1.0)))

    def cut(self, smoothed: Float[np.ndarray, "x1 x2"]) -> UInt8[np.ndarray, "x1 x2"]:
        """Labels 0 and 1 with the symmetry kept, and the fraction as near as it then can be."""
        firsts, sizes = np.unique(self._orbits, return_counts=True)
        room, chosen = round(self.fraction * smoothed.size), np.zeros(smoothed.size, np.uint8)
        for k in np.argsort(-smoothed.ravel()[firsts], kind="stable"):
            if sizes[k] >= 2 * room:
                break
            chosen[firsts[k]], room = 1, room - sizes[k]
        return chosen[self._orbits]
