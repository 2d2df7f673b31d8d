"""Guaranteed bounds on the effective wave speed and modulus of periodic composites.

Names load on first use, so that the command line can answer `--help` without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxbounds import sources

__version__ = "0.3.0"

if TYPE_CHECKING:
    from jaxbounds import design, exact, materials, plot, sweeps
    from jaxbounds.cache import use_cache
    from jaxbounds.checks import InputWarning
    from jaxbounds.geometry.cell import Cell, nested_circles, nested_squares
    from jaxbounds.geometry.lattice import Lattice
    from jaxbounds.geometry.pixels import Pixels
    from jaxbounds.geometry.shapes import Circle, Circles, Ellipse, Polygon, Rectangle
    from jaxbounds.geometry.voxels import Voxels
    from jaxbounds.io.fibers import read_circles
    from jaxbounds.io.files import load_cell, load_job, save_cell
    from jaxbounds.io.images import read_image
    from jaxbounds.io.volumes import read_volume
    from jaxbounds.materials import Material
    from jaxbounds.methods.factorized import Factorized
    from jaxbounds.methods.fitted import Fitted
    from jaxbounds.methods.meshed import Meshed
    from jaxbounds.methods.mm import MM
    from jaxbounds.methods.pwe import PWE
    from jaxbounds.refine import GapWarning, enclose
    from jaxbounds.result import Bounds, Interval
    from jaxbounds.solve import bounds
    from jaxbounds.status import Status
    from jaxbounds.sweeps import sweep
    from jaxbounds.volumes.result import VolumeBounds
    from jaxbounds.waves import dispersion, monodromy_matrix

_SUBMODULES = ("design", "exact", "materials", "plot", "sweeps")
_HOMES = {
    "cache": ("use_cache",),
    "checks": ("InputWarning",),
    "geometry.cell": ("Cell", "nested_circles", "nested_squares"),
    "geometry.lattice": ("Lattice",),
    "geometry.pixels": ("Pixels",),
    "geometry.shapes": ("Circle", "Circles", "Ellipse", "Polygon", "Rectangle"),
    "geometry.voxels": ("Voxels",),
    "io.fibers": ("read_circles",),
    "io.files": ("load_cell", "load_job", "save_cell"),
    "io.images": ("read_image",),
    "io.volumes": ("read_volume",),
    "materials": ("Material",),
    "methods.factorized": ("Factorized",),
    "methods.fitted": ("Fitted",),
    "methods.meshed": ("Meshed",),
    "methods.mm": ("MM",),
    "methods.pwe": ("PWE",),
    "refine": ("GapWarning", "enclose"),
    "result": ("Bounds", "Interval"),
    "solve": ("bounds",),
    "status": ("Status",),
    "sweeps": ("sweep",),
    "volumes.result": ("VolumeBounds",),
    "waves": ("dispersion", "monodromy_matrix"),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"jaxbounds.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"jaxbounds.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxbounds' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_SUBMODULES, *(name for names in _HOMES.values() for name in names), "__version__"]
