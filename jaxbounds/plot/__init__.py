"""Pictures. Each function draws on the matplotlib axes `ax`, new by default, and returns them."""

from jaxbounds.plot.axes import literal
from jaxbounds.plot.cells import cell, field, mesh
from jaxbounds.plot.curves import against, band, bands, convergence, slowness
from jaxbounds.plot.volumes import slices

__all__ = [
    "against", "band", "bands", "cell", "convergence", "field", "literal", "mesh", "slices",
    "slowness",
]  # fmt: skip
