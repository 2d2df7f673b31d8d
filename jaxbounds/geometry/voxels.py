"""Cells given voxel by voxel."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array, Shape

# Past this ratio of a voxel's sides, rounding would decide the bounds.
MAX_ASPECT = 1e4


def _field(name: str, value: Any, *shapes: Shape, infinite: bool) -> Array:
    """Check numbers that may not be negative. An array on several devices stays there."""
    wanted = "zero or positive, and " + ("not NaN" if infinite else "finite")

    def holds(x: Array) -> Array:
        return x >= 0 if infinite else (x >= 0) & (x < np.inf)

    if not (checks.is_concrete(value) and is_sharded(value)):
        return checks.require(name, checks.real(name, value, *shapes), holds, wanted)
    checks.require_float64()
    checks.real(name, np.zeros(0, value.dtype))
    checks.require_shape(name, value.shape, shapes)
    with jax.ensure_compile_time_eval():
        if not holds(value).all():
            raise ValueError(f"{name} must be {wanted}")
        return value.astype(np.float64)


def is_sharded(array: Array) -> bool:
    """Whether a concrete array lies on several devices."""
    return isinstance(array, jax.Array) and len(array.sharding.device_set) > 1


def mean_over(values: Array) -> Array:
    """The mean of one number or of one for each voxel, summed so that little is rounded.

    NumPy sums in pairs. On a device the sum goes axis by axis.
    """
    if values.ndim == 0 or isinstance(values, np.ndarray):
        return values.mean()
    return values.sum(-1).sum(-1).sum(-1) / values.size


class Voxels(eqx.Module):
    """A 3D cell of uniform voxels, for the scalar equation.

    Args:
        mu: `mu[i, j, k]`, with i along x1, j along x2 and k along x3. 0 is a pore, which conducts
            nothing, and `inf` is rigid. An array that is sharded along its first axis is solved
            on all its devices.
        rho: One density, or one for each voxel.
        size: The three sides of the whole array, or the first of them. By default the voxels are
            cubes. Only the ratios matter.
        mirror: The cell is the array with its reflections along all three axes, as suits a scan
            that is not periodic. No copy is made.
    """

    mu: Array
    rho: Array
    size: Array
    mirror: bool = eqx.field(static=True)

    def __init__(self, mu: Any, rho: Any = 1.0, size: Any = None, mirror: bool = False) -> None:
        if getattr(mu, "ndim", 3) != 3:
            raise ValueError(
                f"mu must have three axes, got shape {mu.shape}. Use Pixels for a plane, and "
                "jax.vmap for many cases."
            )
        self.mu = _field("the modulus mu", mu, (None, None, None), infinite=True)
        if 0 in self.shape:
            raise ValueError(f"mu must have at least one voxel, got shape {self.shape}")
        self.rho = _field("the density rho", rho, (), self.shape, infinite=False)
        sides = checks.positive("size", 1.0 if size is None else size, (), (3,))
        self.size = sides if sides.ndim else sides * (np.array(self.shape) / self.shape[0])
        if not isinstance(mirror, bool | np.bool_):
            raise TypeError(f"mirror must be True or False, got {mirror!r}")
        self.mirror = bool(mirror)
        aspect = self.spacing.max() / self.spacing.min()
        name, wanted = "a voxel's longest side over its shortest", f"at most {MAX_ASPECT:g}"
        checks.require(name, aspect, lambda x: x <= MAX_ASPECT * (1 + 1e-12), wanted)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of voxels along x1, x2 and x3."""
        return self.mu.shape  # type: ignore[return-value]

    @property
    def spacing(self) -> Array:
        """The sides of one voxel."""
        return self.size / np.array(self.shape)

    @property
    def valid(self) -> Array:
        """Whether the sides are sound, for traced values too."""
        shortest, longest = self.spacing.min(), self.spacing.max()
        return (shortest > 0) & (longest <= 1.001 * MAX_ASPECT * shortest) & (longest < np.inf)

    @property
    def relative_spacing(self) -> Array:
        """The sides of one voxel over the shortest; 1 if they are not `valid`."""
        spacing = self.spacing / checks.stop_gradient(self.spacing.min())
        return checks.namespace(spacing).where(self.valid, spacing, 1.0)

    def phases(self) -> tuple[Array, Array]:
        """The modulus of each voxel, and the density."""
        return self.mu, self.rho

    def levels(self) -> Array:
        """The modulus of each voxel."""
        return self.mu
