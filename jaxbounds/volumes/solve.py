"""`bounds` for a volume: the checks, the tensors in the cell's own units, and the status."""

import math
from typing import Any

import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array, held, namespace
from jaxbounds.geometry.voxels import Voxels, is_spread
from jaxbounds.methods.base import Method
from jaxbounds.result import Interval
from jaxbounds.sharding import with_automatic_axes
from jaxbounds.status import Status
from jaxbounds.volumes import grid, planning
from jaxbounds.volumes.driving import Progress
from jaxbounds.volumes.result import VolumeBounds, unit_vector
from jaxbounds.volumes.sides import arguments, host_driven, is_sized, scaled_spacing, whole

_SMALLER = "Lower the level, give one direction, or crop the volume."


def _projected(tensor: Array, endless: Array, ways: np.ndarray, side: int) -> Array:
    """The form without the directions that do not percolate, in which the true one vanishes."""
    reached = np.diag(ways) > 0
    tensor = tensor * np.outer(reached, reached)
    if np.array_equal(ways, ways.round()):
        return tensor
    xp = namespace(tensor, endless)
    slack = side * 64 * EPS * held(abs(tensor).sum()) * np.diag(reached)
    return xp.where(endless.any(), tensor, ways @ tensor @ ways + slack)


def _mean(values: Array) -> Array:
    """Summed in pairs, or on devices axis by axis."""
    if values.ndim == 0 or isinstance(values, np.ndarray):
        return values.mean()
    return grid.total(values) / values.size


@with_automatic_axes
def volume_bounds(
    cell: Voxels,
    method: Method,
    direction: Any = None,
    progress: Progress | None = None,
    known: planning.Survey | None = None,
) -> VolumeBounds:
    """`bounds` for `Voxels`. `known` saves a second `survey` of the same cell."""
    fitted, known = planning.fitted(cell, method), known or planning.survey(cell)
    loads = planning.loads_for(cell, known, direction)
    spread = checks.is_concrete(cell.mu) and is_spread(cell.mu)
    if checks.is_concrete(cell.rho) and not cell.rho.any() and len(loads):
        raise ValueError("the density rho is zero everywhere, so there is no wave speed")
    if checks.is_concrete(cell.mu) and not spread:
        needed = planning.estimate(cell, known, fitted, loads).memory
        what = f"{fitted} on {math.prod(cell.shape):,} voxels"
        checks.require_memory(what, needed, _SMALLER, on_device=True)

    found: Any = np.zeros((3, 3)), np.zeros((3, 3)), np.zeros(3, bool), 1.0, np.True_
    if len(loads):
        given = arguments(cell, known, fitted, loads)
        traced = spread or not checks.is_concrete(given)
        found = checks.in_numpy(whole(*given) if traced else host_driven(*given, progress=progress))
    elif known.open.any():
        # Only the direction is blocked. Along the others the mean modulus is a bound.
        plain = _mean(cell.mu) * (1 + 1e-12) * math.prod(cell.shape) * scaled_spacing(cell) ** -2.0
        endless = np.full(3, known.rigid)
        found = found[0], np.eye(3) * (1.0 if known.rigid else plain), endless, *found[3:]
    low, high, endless, top, converged = found
    xp, spacing = namespace(found, cell), scaled_spacing(cell)
    endless = endless & (np.diag(known.open) > 0)
    scale = top * (spacing[:, None] * spacing / math.prod(cell.shape))
    low = _projected(low, np.zeros(3, bool), known.open, -1) * scale
    high = _projected(high, endless, known.open, 1) * scale
    high = xp.where(xp.diag(endless), np.inf, high)

    density, mean, largest = checks.in_numpy((_mean(cell.rho), _mean(cell.mu), cell.mu.max()))
    intact = xp.isfinite(low).all() & (xp.diag(low) <= xp.diag(high)).all() & ~xp.isnan(high).any()
    status = xp.where(intact, xp.where(converged, 0, int(Status.UNCONVERGED)), int(Status.ROUNDING))
    status = xp.where(is_sized(cell), status, int(Status.INVALID_GEOMETRY))
    weighty = (density < np.inf) & ((density > 0) | (not len(loads)))
    sound = checks.in_numpy((cell.mu >= 0).all() & (cell.rho >= 0).all()) & weighty
    status = xp.where(sound, status, int(Status.INVALID_MATERIAL)).astype(np.int8)
    mark = xp.where(status <= int(Status.UNCONVERGED), 1.0, np.nan)
    unit = None if direction is None else unit_vector(direction)
    tensor = Interval(low * mark, high * mark)
    paths = known.open * spacing if known.searched else None
    return VolumeBounds(
        tensor, density * mark, status, fitted, unit, mean * mark, largest * mark, paths
    )
