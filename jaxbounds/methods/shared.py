"""What the kernels of several methods share: allowances for rounding, and symmetric tensors."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.layout import Layout
from jaxbounds.physics.laws import HOLE
from jaxbounds.status import Status

# A layer of no width that would open as a crack has a derivative without limit. It is cut off
# near this many times the mean modulus, or its rounding would swamp all other derivatives.
CRACK = 1e8
# Such a layer is solved with this width, at which it has the right strain and next to no energy.
THIN = HOLE * 1e-20


def limit_within(steps: float, default: int) -> int:
    """An iteration limit of at most `steps`, one of a few numbers as each compiles anew."""
    return default if steps >= default else int(2 ** (math.floor(2 * math.log2(steps)) / 2))


def allowance(magnitude: Array, unknowns: int) -> Array:
    """What to add to the modulus everywhere, so that rounding cannot lower the energy.

    Forming and factorising the system changes each entry by a few eps of the terms summed in it.
    The computed minimum is thus exact for a modulus that is off by about that much, and a larger
    modulus only raises an upper bound. This is an estimate, not interval arithmetic.
    """
    return jax.lax.stop_gradient(2 * max(16.0, math.sqrt(unknowns)) * EPS * magnitude)


def spectral_allowance(magnitude: Array, coefficients: int) -> Array:
    """The rounding `allowance` for a modulus that is known by that many Fourier coefficients.

    A small shape rounds them all on one scale. Their errors, which symmetry repeats, can then add
    up at some point to several times the root of their number.
    """
    return allowance(magnitude, 16 * coefficients)


def isotropic(layout: Layout, first: Array) -> Float[Array, "2 2"]:
    """The isotropic tensor whose energy for the load `(1, 0)` is `first`."""
    return first * (layout.metric / layout.metric[0, 0])


def diagonal(entries: Float[Array, "*#row 2"]) -> Float[Array, "2 2"]:
    """The diagonal tensor of a mirrored cell, from its energy along each axis."""
    return entries * np.eye(2)


def mirrored_tensor(
    layout: Layout, load: Callable[..., Array], problem: Callable[[int], tuple[Array, ...]]
) -> Float[Array, "2 2"]:
    """A mirrored cell's tensor, where `load(*problem(axis))` is the energy for that axis."""
    along = problem(0)
    if layout.symmetry.isotropic:
        return isotropic(layout, load(*along))
    across = problem(1)
    if any(a.shape != b.shape for a, b in zip(along, across, strict=True)):
        return diagonal(jnp.stack([load(*along), load(*across)]))
    return diagonal(jax.vmap(load)(*map(jnp.stack, zip(along, across, strict=True))))


def convergence(converged: Array) -> Array:
    """The status of iterations that reported 1 if they converged and 0 if not."""
    return jnp.where(jnp.all(converged > 0), 0, int(Status.UNCONVERGED))
