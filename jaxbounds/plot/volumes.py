"""Slices of a volume."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from jaxbounds.geometry.voxels import Voxels
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.voxels import sides
from jaxbounds.methods.voxels.space import VoxelSpace
from jaxbounds.physics.problems import pose
from jaxbounds.physics.volume import VolumeLaw
from jaxbounds.sharding import with_automatic_axes
from jaxbounds.volumes.result import unit_vector


@with_automatic_axes
def local_flux(cell: Voxels, direction: Any = (1, 0, 0)) -> np.ndarray:
    """The flux in each voxel under a unit mean gradient, [axis, i, j, k], by a rough solve."""
    space = VoxelSpace.of(Fitted(0, 1e-3, 200), pose(cell, direction=direction))
    inputs = space.inputs(VolumeLaw(cell.mu, space.medium.loads))
    return sides.local_flux(inputs, np.asarray(unit_vector(direction) * space.spacing))


def _shades(planes: list[np.ndarray]) -> list[np.ndarray]:
    """From 0 to 1 by the rank of the modulus, so that every phase shows."""
    values = np.unique(np.concatenate([[0.0], *(plane.ravel() for plane in planes)]))
    return [np.searchsorted(values, plane) / max(len(values) - 1, 1) for plane in planes]


def slices(cell: Voxels, direction: Any = (1, 0, 0), axes: Any = None) -> Any:
    """The three middle slices of the phases, and below them of the size of the flux.

    The flux is that under a unit mean gradient along `direction`, from a rough solve at level 0.
    `axes` is a 2×3 array of matplotlib axes, new by default.
    """
    if not isinstance(cell, Voxels):
        raise TypeError(f"slices takes Voxels, got {cell!r:.60}. Use plot.cell for a 2D cell.")
    flux = np.linalg.norm(local_flux(cell, direction), axis=0)
    if axes is None:
        axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained")[1]
    phases, fluxes = (
        [np.take(x, n // 2, axis).T for axis, n in enumerate(cell.shape)]
        for x in (np.asarray(cell.mu), flux)
    )
    carried = np.concatenate([plane[plane > 0] for plane in fluxes])
    top = np.quantile(carried, 0.995) if carried.size else 1.0
    colors = plt.get_cmap("inferno").with_extremes(bad="0.85")
    for axis, shade in enumerate(_shades(phases)):
        across, up = (k for k in range(3) if k != axis)
        extent = 0, float(cell.size[across]), 0, float(cell.size[up])
        options = {"origin": "lower", "extent": extent, "interpolation": "nearest", "vmin": 0}
        axes[0][axis].imshow(shade, cmap="Greys", vmax=1.2, **options)
        shown = np.ma.masked_where(phases[axis] == 0, fluxes[axis])
        image = axes[1][axis].imshow(shown, cmap=colors, vmax=top, **options)
        axes[0][axis].set_title(f"slice {cell.shape[axis] // 2} along x{axis + 1}")
        for row in axes:
            row[axis].set(xlabel=f"x{across + 1}", ylabel=f"x{up + 1}")
    along = ", ".join(f"{x:.2g}" for x in unit_vector(direction))
    figure = axes[0][0].figure
    figure.colorbar(image, ax=list(axes[1]), label=f"flux, for a gradient along ({along})")
    figure.suptitle("Above, the phases: a larger modulus is darker. Below, the flux.")
    return axes
