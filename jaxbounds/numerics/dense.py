"""Dense symmetric positive definite systems. A failed factorisation gives NaN."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax.lax import linalg
from jaxtyping import Float

from jaxbounds.checks import Array
from jaxbounds.numerics.rules import with_rule


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor L. LAPACK wants columns, so the transpose saves it a copy."""
    return linalg.cholesky(matrix.mT, symmetrize_input=False)  # type: ignore[arg-type]


def forward(factor: Array, right: Array) -> Array:
    """`L⁻¹ right`, for a lower triangular factor L."""
    return linalg.triangular_solve(factor, right, left_side=True, lower=True)


def backward(factor: Array, right: Array) -> Array:
    """`L⁻ᵀ right`, for a lower triangular factor L."""
    return linalg.triangular_solve(factor, right, left_side=True, lower=True, transpose_a=True)


def across(factor: Array, rows: Array) -> Array:
    """`rows L⁻ᵀ`, which on small matrices takes two thirds of the time of `forward`."""
    return linalg.triangular_solve(factor, rows, left_side=False, lower=True, transpose_a=True)


def solve(matrix: Array, right: Array) -> Array:
    """`matrix⁻¹ right`."""
    factor = cholesky(matrix)
    return backward(factor, forward(factor, right))


def inverse_form(matrix: Array, right: Array) -> Array:
    """`rightᵀ matrix⁻¹ right`."""
    half = forward(cholesky(matrix), right)
    return half.mT @ half


class Form(NamedTuple):
    """The energy `xᵀ matrix x + 2 xᵀ loads e + eᵀ constant e`, of unknowns x and a load e."""

    matrix: Float[Array, "dof dof"]
    loads: Float[Array, "dof load"]
    constant: Float[Array, "load load"]

    def at(self, x: Float[Array, "dof load"]) -> Float[Array, "load load"]:
        """The energy of the fields `x e`, as a form in e."""
        mixed = x.T @ self.loads
        return self.constant + mixed + mixed.T + x.T @ (self.matrix @ x)

    def select(self, unknowns: np.ndarray) -> Form:
        """The form restricted to some of the unknowns."""
        return Form(self.matrix[unknowns][:, unknowns], self.loads[unknowns], self.constant)


def least_energy(form: Form) -> Float[Array, "load load"]:
    """The minimum of the form over its unknowns, as a form in the load."""

    def rule(primals: tuple[Form], tangents: tuple[Form]) -> tuple[Array, Array]:
        # The minimum is stationary in x, so it changes as the energy of the same x does.
        factor = cholesky(primals[0].matrix)
        half = forward(factor, primals[0].loads)
        return primals[0].constant - half.T @ half, tangents[0].at(-backward(factor, half))

    return with_rule(lambda f: f.constant - inverse_form(f.matrix, f.loads), rule)(form)
