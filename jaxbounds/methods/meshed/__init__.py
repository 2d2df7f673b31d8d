"""Elements of high order on a mesh that follows the cell's outlines exactly."""

from jaxbounds.methods.meshed.method import Meshed

__all__ = ["Meshed"]
