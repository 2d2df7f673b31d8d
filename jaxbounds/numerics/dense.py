"""Dense symmetric positive definite systems. A failed factorisation gives NaN."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.lax import linalg

from jaxbounds.checks import Array


def cholesky(matrix: Array) -> Array:
    """The lower factor. LAPACK wants columns, so the transpose saves it a copy."""
    return linalg.cholesky(matrix.mT, symmetrize_input=False)


def forward(factor: Array, right: Array) -> Array:
    """`L⁻¹ right`."""
    return linalg.triangular_solve(factor, right, left_side=True, lower=True)


def backward(factor: Array, right: Array) -> Array:
    """`L⁻ᵀ right`."""
    return linalg.triangular_solve(factor, right, left_side=True, lower=True, transpose_a=True)


def solve(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right`."""
    factor = cholesky(matrix)
    return backward(factor, forward(factor, right))


def inverse_form(matrix: Array, right: Array) -> Array:
    """`rightᵀ matrix⁻¹ right`."""
    half = forward(cholesky(matrix), right)
    return half.mT @ half


def condense(matrix: Array, keep: int) -> Array:
    """Minimise a quadratic form over all but its last `keep` variables."""
    cut = len(matrix) - keep
    if cut == 0:
        return matrix
    return matrix[cut:, cut:] - inverse_form(matrix[:cut, :cut], matrix[:cut, cut:])


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def least_energy(matrix: Array, loads: int) -> Array:
    """`condense` for a form that is definite as a whole: one factorisation, and no solve."""
    corner = cholesky(matrix)[-loads:, -loads:]
    return corner @ corner.T


@least_energy.defjvp
def _least_energy_jvp(loads: int, primals: tuple[Array], tangents: tuple[Array]) -> Array:
    # The minimiser Z has the identity in its last rows and solves Lᵀ Z = (0, L₂₂ᵀ). The minimum
    # is Zᵀ A Z and is stationary in Z, so it changes by Zᵀ dA Z.
    factor = cholesky(primals[0])
    corner = factor[-loads:, -loads:]
    fields = backward(factor, jnp.pad(corner.T, ((len(factor) - loads, 0), (0, 0))))
    return corner @ corner.T, fields.T @ (tangents[0] @ fields)
