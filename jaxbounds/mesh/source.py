"""From a cell to what the mesher takes of it."""

import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, in_numpy
from jaxbounds.geometry.arrange import unit_basis
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.mesh.build import within_limit
from jaxbounds.mesh.model import Source

# A shape that is thinner than this part of the cell is lost in the rounding of its place.
_THINNEST = 1e-14


def source_of(cell: Cell | Pixels) -> Source:
    """The outlines, the lattice and the moduli of a concrete cell."""
    if not isinstance(cell, Cell | Pixels):
        raise TypeError(f"like must be a Cell or Pixels, got {cell!r:.60}")
    if not checks.is_concrete(cell):
        raise TypeError(
            "like must be a concrete cell. Make Meshed(like) outside jit, vmap or grad, and pass "
            "the traced cell to bounds."
        )
    cell = in_numpy(cell)
    within_limit((mu := np.ravel(cell.levels())).size)
    (structure, curves), (phases, labels) = cell.outlines(), cell.palette()
    kinds = phases.kinds if labels is None else phases.kinds[labels.ravel()]
    size = float(cell.lattice.area**0.5)
    source = Source(structure, curves, np.asarray(unit_basis(cell.lattice)), mu, size, kinds)
    if isinstance(cell, Cell):
        cell.require_resolved(max(_THINNEST, 40 * EPS * source.reach))
    return source
