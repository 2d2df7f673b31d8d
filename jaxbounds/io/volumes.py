"""From a stack of pictures or a 3D array to `Voxels`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.io.data_bars import warn_of_data_bar
from jaxbounds.io.images import distinct_keys, labels_among, naming, numbers_of
from jaxbounds.io.pictures.block import Block
from jaxbounds.io.pictures.spacing import proportions
from jaxbounds.io.quantities import quantity_rule
from jaxbounds.io.rasters import read_raster
from jaxbounds.io.seams import warn_of_faces
from jaxbounds.io.slices import read_slices
from jaxbounds.materials import Material, warn_if_mixed

_ISOTROPIC = "Voxels take isotropic phases only"


def _material(key: Any, given: Any) -> Material:
    if not isinstance(given, Material):
        given = Material(checks.real(f"phases[{key!r}], unless a Material,", given, ()))
    if given.mu.ndim:
        raise ValueError(f"phases[{key!r}] has a tensor or is a crystal, and {_ISOTROPIC}")
    return given


def _painted(values: list[Any], labels: np.ndarray) -> Any:
    return checks.namespace(values).stack(values)[labels]


def read_volume(
    path: str | os.PathLike[str],
    phases: Mapping[Any, Material | float] | str | Callable[[Any], Material],
    *,
    threshold: float | Sequence[float] | None = None,
    size: float | tuple[float, float, float] | None = None,
    mirror: bool = False,
    variable: str | None = None,
    crop: Any = None,
    values: str | None = None,
    shape: tuple[int, int, int] | None = None,
    dtype: Any = None,
) -> Voxels:
    """Read a 3D scan: a TIFF stack, a folder of slices, `.npy`, `.npz`, `.mat`, HDF5, NRRD or raw.

    The file's own three indices run along x1, x2 and x3. For pictures and raw files those are the
    page, the row from the top, and the column. Nothing is ever unpickled.

    Args:
        path: The file or the folder. What is read of it may have 1024³ voxels.
        phases: The material, or just the modulus, of each label, grey level or colour. If the
            numbers are moduli: `"mu"`, `"mu:RHO"`, or a function from a number to its `Material`.
        threshold: One or more grey levels that part the phases, as for `read_image`.
        size: The three sides of what is read. Without them, or with only the first, voxels have
            the shape that the file gives, or are cubes. What it leaves in doubt gives a warning.
        mirror: As for `Voxels`. Give it for any scan that is not periodic.
        variable: Which array of a `.mat`, `.npz` or HDF5 file, or image of a TIFF, among several.
        crop: Three slices, such as `np.s_[:128, :, 100:-20]`.
        values: `"stored"` or `"shown"`, where a palette or an inversion makes them differ.
        shape: For a file with no header, `(pages, rows, columns)`.
        dtype: For such a file, the type of its numbers.
    """
    path, keys, materials = Path(path), None, []
    if isinstance(phases, Mapping):
        keys, materials = list(phases), [_material(*item) for item in phases.items()]
        warn_if_mixed(materials)
    elif callable(phases) or (isinstance(phases, str) and phases.strip().lower()[:2] == "mu"):
        rule = quantity_rule(phases)
    else:
        raise TypeError(
            f'phases must map values to materials, as in {{0: 1.0, 255: 0.0}}, or be "mu", got '
            f"{phases!r}"
        )
    sides = None if size is None else checks.positive("size", size)
    if sides is not None and sides.shape not in ((), (3,)):
        raise ValueError(f"the size of a volume is its three sides, or the first, got {size!r}")
    with naming(path):
        parsed = distinct_keys(keys, threshold)
        block: Any = Block(None, variable, crop=crop, shape=shape, dtype=dtype, values=values)
        block = replace(block, labels=labels_among(parsed, threshold)).checked()
        if path.is_dir() and (shape, dtype, variable) != (None,) * 3:
            raise ValueError("--shape, --dtype and --variable do not apply to a folder of slices")
        raster = read_slices(path, block) if path.is_dir() else read_raster(path, block)
        numbers = numbers_of(raster, parsed, threshold, block.values, path)
        if keys is None:
            plane = rule(numbers, None)
            if plane.mu.ndim > 2:
                raise ValueError(_ISOTROPIC)
            mu, rho = plane.mu, plane.rho
        else:
            mu, rho = _painted([m.mu for m in materials], numbers), materials[0].rho
            densities = [m.rho for m in materials]
            if not checks.is_concrete(densities) or np.ptp(densities):
                rho = _painted(densities, numbers)
    warn_of_data_bar(raster, crop, str(path))
    if not mirror:
        warn_of_faces(numbers.reshape(raster.block), str(path))
    if sides is None or not sides.ndim:
        lengths = np.multiply(raster.block, proportions(raster.sides, str(path)))
        sides = lengths / lengths[0] * (1.0 if sides is None else sides)
    rho = rho.reshape(raster.block) if rho.ndim else rho
    return Voxels(mu.reshape(raster.block), rho, sides, bool(mirror))
