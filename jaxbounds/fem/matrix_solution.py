"""`MatrixSolution`, under its old import path."""

from jaxbounds.fem.scalar_solution import MatrixSolution  # noqa: F401
