"""`bounds`: the checks on input, the call of a method, and the status."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Frame, Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.methods.base import Method
from jaxbounds.numerics.rules import centered
from jaxbounds.numerics.tiling import within_memory
from jaxbounds.phases import named_physics
from jaxbounds.physics.medium import Medium, medium_of
from jaxbounds.physics.problems import solved, task_of
from jaxbounds.result import Bounds, Interval
from jaxbounds.sharding import replicated, with_automatic_axes
from jaxbounds.status import Status

# Up to this contrast, kernels are compiled without their care for rigid phases.
_CONTRAST = 1e8
# Takes the place of `solve_layout` for concrete cells, once `use_cache` has been called.
kept_kernels: Callable[..., Bounds] | None = None


def require_cell(cell: Any) -> Cell | Pixels:
    """Return `cell` if it is one, and if JAX is fit to solve it."""
    checks.require_float64()
    if isinstance(cell, Voxels):
        raise TypeError("this takes a 2D cell. Voxels go to bounds, enclose and plot.slices.")
    if not isinstance(cell, Cell | Pixels):
        raise TypeError(f"cell must be a Cell or Pixels, such as nested_squares(...), got {cell!r}")
    return cell


def is_volume(cell: Any, physics: str, direction: Any) -> bool:
    """Whether the cell is `Voxels`, after a check that the arguments suit its kind."""
    checks.require_float64()
    if not isinstance(cell, Voxels):
        if direction is not None:
            raise ValueError(
                "direction= is for Voxels. A 2D cell is solved in all directions at once: pass the "
                "angle to the result's modulus or speed."
            )
        return False
    if named_physics(physics) != "scalar":
        raise ValueError(f"Voxels cover the scalar equation only, and not {physics}")
    return True


def bounds(
    cell: Cell | Pixels | Voxels, method: Method, *, physics: str = "scalar", direction: Any = None
) -> Bounds:
    """Bound a cell's effective tensor and speed from both sides.

    This is a pure function: it works under `jit`, `vmap` and derivatives of any order. With
    concrete values bad input raises; a traced case that is bad gets NaN and a `Status`.

    Args:
        cell: A `Cell` or `Pixels`; or `Voxels`, which give `VolumeBounds`.
        method: `PWE(n)`, `MM(n)`, `Fitted(level)` or `Meshed(like, order)`.
        physics: `"scalar"`; `"plane strain"` or `"plane stress"` for the stiffness in the plane;
            or `"elastic"` for the whole stiffness of rods along x3.
        direction: For `Voxels`, a vector along which alone to solve.
    """
    if is_volume(cell, physics, direction):
        from jaxbounds.volumes.solve import volume_bounds

        return volume_bounds(cast(Voxels, cell), method, direction)
    # The FFTs of a 2D cell need all of it on one device.
    return _plane_bounds(replicated(require_cell(cell)), method, physics)


@with_automatic_axes
def _plane_bounds(cell: Cell | Pixels, method: Method, physics: str) -> Bounds:
    return solve_prepared(kept_kernels, *prepare(cell, method, physics))


def solve_prepared(
    kept: Callable[..., Bounds] | None,
    layout: Frame,
    mu: Array,
    rho: Array,
    method: Method,
    extreme: bool,
) -> Bounds:
    """Solve in NumPy, by a kernel that is kept on disk, or else by `solve_layout`."""
    concrete = checks.is_concrete(layout, mu, rho, method)
    if concrete and not method.compiles(layout):
        with np.errstate(all="ignore"):
            layout, mu, rho = checks.in_numpy((layout, mu, rho))
            return Bounds(*_solve((layout, mu, rho, method), True), method)
    # A kept kernel is found by the package's sources, which do not hold a user's own method.
    if concrete and kept and method.__module__.startswith("jaxbounds."):
        return kept(layout, mu, rho, method, extreme)
    return solve_layout(layout, mu, rho, method, extreme)


def laid_out(cell: Cell | Pixels, method: Method, medium: Any) -> tuple[Frame, Method]:
    """The cell's layout for what `medium_of` gave, and the method that is fit for it."""
    equation = medium.equation if isinstance(medium, Medium) else None
    if equation is not None and not method.is_general:
        raise ValueError(
            f"{type(method).__name__} does not cover {equation.name}. Use Meshed or PWE, Fitted "
            "for pixels, or enclose."
        )
    method = method.for_cell(cell, partial(task_of, cell, medium))
    layout = method.lay_out(cell)
    if equation is not None:
        layout = replace(layout, equation=equation, twin=None)
    return layout, method.fit(layout)


def prepare(
    cell: Cell | Pixels, method: Method, physics: str = "scalar"
) -> tuple[Frame, Array, Array, Method, bool]:
    """Check the input, and make the arguments of `solve_layout`. `mu` may be a `Medium`."""
    require_cell(cell)
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be PWE(n), MM(n), Fitted(level) or Meshed(cell), got {method!r}"
        )
    mu, rho = medium_of(cell, physics), cell.phases()[1]
    layout, method = laid_out(cell, method, mu)
    checks.require_memory(repr(method), method.memory(layout), on_device=method.compiles(layout))
    if checks.is_concrete(rho) and not np.any(rho):
        raise ValueError("the density rho is zero everywhere, so there is no wave speed")
    size = mu.level if isinstance(mu, Medium) else mu
    extreme = (
        not checks.is_concrete(size) or not 0 < np.max(size) / _CONTRAST <= np.min(size) < np.inf
    )
    return layout, mu, rho, method, extreme


@partial(jax.jit, static_argnums=4)
def solve_layout(layout: Frame, mu: Array, rho: Array, method: Method, extreme: bool) -> Bounds:
    """`bounds` after its checks. Unless `extreme`, no modulus may be 0 or infinite."""
    case: Any = replace(layout, twin=None), mu, rho, method
    solve: Callable[..., Any] = partial(_solve, extreme=extreme)
    if method.needs_tiles(layout):
        solve = within_memory(solve, 2 * method.memory(layout))
    if layout.twin is None or not method.follows_edges(layout):
        tensor, density, status = solve(case)
    else:
        assert isinstance(layout, Layout)
        tensor, density, status = centered(solve, case, (layout.twin, *case[1:]), layout.tied)
    return Bounds(tensor, density, status, method)


def _solve(
    case: tuple[Frame, Array, Array, Method], extreme: bool
) -> tuple[Interval, Array, Array]:
    layout, mu, rho, method = case
    xp = checks.namespace(case)
    lower, upper, intact, own, density = solved(layout, mu, rho, method, extreme)
    status = xp.where(intact | (own > Status.UNCONVERGED), own, int(Status.ROUNDING))
    status = xp.where(layout.status > 0, layout.status, status)
    # The mean density of a bad geometry says nothing of the materials.
    weighty = ((density > 0) & (density < np.inf)) | (layout.status > 0) | (own > 1)
    given = (mu.sound if isinstance(mu, Medium) else xp.all(mu >= 0)) & xp.all(rho >= 0) & weighty
    status = xp.where(given, status, int(Status.INVALID_MATERIAL)).astype(np.int8)
    # A factor, so that the derivatives of a bad case are NaN too.
    mark = xp.where(status <= int(Status.UNCONVERGED), 1.0, np.nan)
    return Interval(lower * mark, upper * mark), density * mark, status
