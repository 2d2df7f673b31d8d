"""The released home of `MatrixLaws`."""

from jaxbounds.physics.laws import MatrixLaw as MatrixLaws

__all__ = ["MatrixLaws"]
