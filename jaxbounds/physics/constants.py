"""The check that every phase has the constants which elasticity needs."""

import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.materials import Material
from jaxbounds.phases import Phases


def _materials(cell: Cell) -> list[Material]:
    return [cell.matrix, *(shape.material for shape in cell.shapes)]


def require_constants(cell: Cell | Pixels, phases: Phases, physics: str) -> None:
    """Raise for a phase that is known to lack what elasticity needs."""
    if isinstance(cell, Cell):
        names = ["the matrix", *(f"shapes[{k}]" for k in range(len(cell.shapes)))]
        known = [
            (name, m.mu, m.ratios[0], m.kind)
            for name, m in zip(names, _materials(cell), strict=True)
            if m.stiffness is None and checks.is_concrete(m.ratios)
        ]
    elif checks.is_concrete(phases.ratios, phases.crystal):
        lacking = np.flatnonzero(~phases.crystal & np.isin(phases.ratios[:, 0], (-1, 0.5)))
        # Among solids, a phase with no ratio whose modulus is traced may well be a hole.
        if not checks.is_concrete(phases.mu) and (phases.ratios[:, 0] > -1).any():
            lacking = lacking[:0]
        elif checks.is_concrete(phases.mu):
            lacking = lacking[
                ((phases.level[lacking] > 0) | (phases.ratios[lacking, 0] > 0))
                & (phases.level[lacking] < np.inf)
            ]
        known = [
            ("a phase of the pixels", phases.level[k], phases.ratios[k, 0], None)
            for k in lacking[:1]
        ]
    else:
        known = []
    for name, mu, poisson, kind in known:
        if checks.is_concrete(mu) and np.all((mu == 0) | (mu == np.inf)):
            if poisson == 0.5 and np.all(mu == 0) and physics != "plane stress":
                raise ValueError(
                    f"{name} has no shear modulus and a Poisson's ratio of 0.5, so it is a fluid, "
                    f"which {physics} does not take. Give it a small shear speed, or use VOID."
                )
            continue
        if poisson == -1:
            what = {"fluid": "is a fluid", "Hz": "is a dielectric", "Ez": "is a dielectric"}
            raise ValueError(
                f"{physics} needs two elastic constants, and {name} "
                f"{what.get(kind or '', 'has only the modulus mu')}. Give "
                "Material.elastic(young, poisson, rho), Material(mu, rho, poisson=...) or "
                "Material.crystal(stiffness, rho); for Pixels, poisson= or Pixels.of; in a cell "
                "file the key poisson; on the command line MU:RHO:POISSON."
            )
        if poisson == 0.5 and physics != "plane stress":
            raise ValueError(
                f"{name} is incompressible, which only plane stress takes. For {physics} give a "
                "Poisson's ratio below 0.5, such as 0.4999."
            )


def is_anisotropic(cell: Cell | Pixels, phases: Phases) -> bool:
    """Whether some phase is known to be a tensor, a crystal or cubic."""
    ratios = [phases.ratios] if isinstance(cell, Pixels) else [m.ratios for m in _materials(cell)]
    return phases.mu.ndim > 1 or any(
        checks.is_concrete(x) and np.any(x[..., 1] != 1) for x in ratios
    )
