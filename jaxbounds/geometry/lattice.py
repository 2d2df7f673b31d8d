"""Two-dimensional lattices."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array, absolute


def determinant(matrix: Array) -> Array:
    """The determinant of 2×2 matrices on the last two axes."""
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]


def adjugate(matrix: Array) -> Array:
    """The inverse of 2×2 matrices, times their determinant."""
    return matrix[..., ::-1, ::-1].mT * np.array([[1.0, -1.0], [-1.0, 1.0]])


def spans_plane(basis: Array) -> Array:
    """Whether the columns are finite and further from parallel than rounding."""
    products = abs(basis[0, 0] * basis[1, 1]) + abs(basis[0, 1] * basis[1, 0])
    return absolute(determinant(basis)) > 1e-12 * products


class Lattice(eqx.Module):
    """The lattice spanned by the Cartesian vectors `a1` and `a2`.

    The named constructors keep only their lengths, so their symmetry is still known when the
    lengths are traced.
    """

    parameters: Array
    kind: str = eqx.field(static=True)

    def __init__(self, a1: Any, a2: Any, *, _kind: str = "oblique") -> None:
        self.kind = _kind
        if _kind == "oblique":
            parts = [checks.finite("a1", a1, (2,)), checks.finite("a2", a2, (2,))]
        else:
            lengths = [a for a in (a1, a2) if a is not None]
            parts = [checks.positive("a lattice constant", a, ()) for a in lengths]
        self.parameters = checks.namespace(parts).stack(parts)
        if checks.is_concrete(parts) and not spans_plane(self.basis):
            raise ValueError(
                f"the lattice is flat: a1 = {self.a1.tolist()} and a2 = {self.a2.tolist()} "
                "are parallel or zero. Give two vectors that span the plane."
            )

    @classmethod
    def square(cls, a: Any = 1.0) -> "Lattice":
        """`a1 = (a, 0)`, `a2 = (0, a)`."""
        return cls(a, None, _kind="square")

    @classmethod
    def rectangular(cls, a: Any, b: Any) -> "Lattice":
        """`a1 = (a, 0)`, `a2 = (0, b)`."""
        return cls(a, b, _kind="rectangular")

    @classmethod
    def hexagonal(cls, a: Any = 1.0) -> "Lattice":
        """`a1 = (a, 0)`, `a2 = (a/2, a√3/2)`."""
        return cls(a, None, _kind="hexagonal")

    @property
    def basis(self) -> Array:
        """The matrix whose columns are `a1` and `a2`."""
        if self.kind == "oblique":
            return self.parameters.T
        if self.kind == "hexagonal":
            return self.parameters * np.array([[1, 0.5], [0, np.sqrt(0.75)]])
        return self.parameters * np.eye(2)

    @property
    def a1(self) -> Array:
        """The first lattice vector."""
        return self.basis[:, 0]

    @property
    def a2(self) -> Array:
        """The second lattice vector."""
        return self.basis[:, 1]

    @property
    def area(self) -> Array:
        """The area of one cell."""
        return absolute(determinant(self.basis))

    @property
    def valid(self) -> Array:
        """Whether the vectors span the plane, with positive lengths; for traced values too."""
        return spans_plane(self.basis) & (self.kind == "oblique" or (self.parameters > 0).all())

    def family(self) -> str:
        """The most special family that the lattice is known to be in, however it is turned.

        `"hexagonal"` has 60° between its vectors, and `"hexagonal120"` has 120°.
        """
        if not checks.is_concrete(self):
            return self.kind
        (first, cross), (_, second) = np.asarray(self.basis).T @ np.asarray(self.basis)
        cosine, equal = cross / np.sqrt(first * second), abs(first / second - 1) <= 4 * EPS
        if abs(cosine) <= 2 * EPS:
            return "square" if equal else "rectangular"
        if equal and abs(abs(cosine) - 0.5) <= 4 * EPS:
            return "hexagonal" if cosine > 0 else "hexagonal120"
        return "oblique"

    def follows_axes(self) -> bool:
        """Whether the vectors are known to lie along x1 and x2, in either order."""
        if not checks.is_concrete(self):
            return self.kind in ("square", "rectangular")
        return np.count_nonzero(self.basis) == 2


def require_lattice(value: Any) -> Lattice:
    """Return `value` if it is a lattice."""
    if not isinstance(value, Lattice):
        raise TypeError(f"lattice must be a Lattice, such as Lattice.square(), got {value!r}")
    return value
