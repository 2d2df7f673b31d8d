"""The one measure of a result's width, which `rtol` limits wherever it is given."""

from typing import Any

import numpy as np

from jaxbounds.checks import Array, namespace
from jaxbounds.numerics import small
from jaxbounds.result import Bounds

# The gap where one bound says nothing; and where the lower tensor is not even semidefinite.
TRIVIAL, INDEFINITE = 2.0, 1.99


def largest_modulus(levels: Array) -> Array:
    """The largest finite one of a cell's moduli, or 1 if all its phases are holes or rigid."""
    xp = namespace(levels)
    largest = xp.max(xp.where(xp.isfinite(levels), levels, 0.0))
    return xp.where(largest > 0, largest, 1.0)


def widest_gap(result: Bounds, scale: Any, enough: float = 0.0) -> Any:
    """The largest relative gap of the energy, over all mean gradients or strains.

    It is infinite for a case whose bounds do not hold, and 2 where the upper one is infinite.
    Where pores block a direction the lower bound is 0, and a relative gap has no meaning. There
    the upper bound is compared with a thousandth of `scale`.

    Args:
        result: The concrete bounds of one cell, or of a batch.
        scale: The `largest_modulus`, of all cells or of each.
        enough: A gap that a quick test shows to be below this may be overstated, up to it.
    """
    batch, size = np.shape(result.tensor.lower)[:-2], np.shape(result.tensor.lower)[-1]
    lower, upper = (
        np.array(x, float).reshape(-1, size, size)
        for x in (result.tensor.lower, result.tensor.upper)
    )
    scale, ok = (np.broadcast_to(x, batch).ravel() for x in (scale, result.ok))
    if size == 6:
        # A rigid rod makes C33 infinite in truth, so that row is left out.
        rods = np.flatnonzero((upper[:, 2, 2] == np.inf) & (lower[:, 2, 2] > 1e3 * scale))
        for tensor in (lower, upper):
            tensor[rods, 2] = tensor[rods, :, 2] = 0
        lower[rods, 2, 2] = upper[rods, 2, 2] = lower[rods].max((1, 2))
    gaps = np.where(ok, TRIVIAL, np.inf)
    todo = np.flatnonzero(ok & np.isfinite(upper).all((1, 2)))
    if enough:
        gaps[todo] = _gap_above(lower[todo], upper[todo])
        todo = todo[~(gaps[todo] <= enough)]
    gaps[todo] = _gap(lower[todo], upper[todo], scale[todo])
    return gaps.reshape(batch) if batch else float(gaps[0])


def _gap_above(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`trace(lower⁻¹ (upper - lower))`, which is never below the gap and takes no eigenvalues."""
    with np.errstate(all="ignore"):
        factor, definite = small.factor(lower)
        whitened = small.whitened(factor, small.whitened(factor, upper - lower).mT)
        return np.where(definite, small.diagonal(whitened).sum(-1), np.inf)


def _gap(lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The largest eigenvalue of `upper - lower` against the middle, for finite tensors."""
    strengths, directions = np.linalg.eigh(lower)
    indefinite = strengths[:, 0] < -1e-12 * np.maximum(strengths[:, -1], scale)
    blocked = directions * (strengths <= 1e-14 * strengths[:, -1:])[:, None]
    middle = (upper + lower) / 2 + 1e-3 * scale[:, None, None] * blocked @ blocked.mT
    middle[indefinite] = np.eye(lower.shape[-1])
    gaps = np.linalg.eigvals(np.linalg.solve(middle, upper - lower)).real.max(-1)
    return np.where(indefinite, INDEFINITE, gaps)
