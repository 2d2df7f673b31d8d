"""From a method's upper tensor to two-sided bounds: scaling, duality and status."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods.base import HOLE, Method, Upper
from jaxbounds.numerics.rules import centered
from jaxbounds.result import Bounds, Interval
from jaxbounds.status import Status

# Sides that need more bytes than this are solved one after the other, to halve the peak.
_TOGETHER = 2e7
# Up to this contrast, kernels are compiled without their care for rigid phases.
_CONTRAST = 1e8
# Takes the place of `solve_layout` for concrete cells, once `use_cache` has been called.
kept_kernels: Callable[..., Bounds] | None = None


def require_cell(cell: Any) -> Cell | Pixels:
    """Return `cell` if it is one, and if JAX is fit to solve it."""
    checks.require_float64()
    if not isinstance(cell, Cell | Pixels):
        raise TypeError(f"cell must be a Cell or Pixels, such as nested_squares(...), got {cell!r}")
    return cell


def bounds(cell: Cell | Pixels, method: Method) -> Bounds:
    """Bound a cell's effective tensor and speed from both sides.

    This is a pure function: it works under `jit`, `vmap` and derivatives of any order. With
    concrete values bad input raises; a traced case that is bad gets NaN and a `Status`.

    Args:
        cell: A `Cell` or `Pixels`.
        method: `PWE(n)`, `MM(n)` or `Fitted(level)`.
    """
    arguments = prepare(cell, method)
    # A kept kernel is found by the package's sources, which do not hold a user's own method.
    ours = method.__module__.startswith("jaxbounds.")
    if kept_kernels and ours and checks.is_concrete(arguments):
        return kept_kernels(*arguments)
    return solve_layout(*arguments)


def prepare(cell: Cell | Pixels, method: Method) -> tuple[Layout, Array, Array, Method, bool]:
    """Check the input, and make the arguments of `solve_layout`."""
    require_cell(cell)
    if not isinstance(method, Method):
        raise TypeError(f"method must be PWE(n), MM(n) or Fitted(level), got {method!r}")
    layout = cell.layout(method.mirrors)
    method = method.fit(layout)
    checks.require_memory(repr(method), method.memory(layout))
    mu, rho = cell.phases()
    if checks.is_concrete(rho) and not np.any(rho):
        raise ValueError("the density rho is zero everywhere, so there is no wave speed")
    extreme = not checks.is_concrete(mu) or not 0 < np.max(mu) / _CONTRAST <= np.min(mu) < np.inf
    return layout, mu, rho, method, extreme


@partial(jax.jit, static_argnums=4)
def solve_layout(layout: Layout, mu: Array, rho: Array, method: Method, extreme: bool) -> Bounds:
    """`bounds` after its checks. Unless `extreme`, no modulus may be 0 or infinite."""
    case: Any = replace(layout, twin=None), mu, rho, method
    solve = partial(_solve, extreme=extreme)
    if layout.twin is None or not method.follows_edges(layout):
        tensor, density, status = solve(case)
    else:
        tensor, density, status = centered(solve, case, (layout.twin, *case[1:]), layout.tied)
    return Bounds(tensor, density, status, method)


def _solve(
    case: tuple[Layout, Array, Array, Method], extreme: bool
) -> tuple[Interval, Array, Array]:
    layout, mu, rho, method = case
    density = rho if rho.ndim == 0 else layout.mean(rho)
    sound = jnp.all(mu >= 0) & jnp.all(rho >= 0) & (density > 0) & (density < jnp.inf)
    mu = jnp.where(jnp.all(mu >= 0), mu, 1.0)

    # Both sides are solved in units of their largest finite modulus.
    hole, stiff = mu == 0, mu == jnp.inf
    plain = ~(hole | stiff)
    held = jax.lax.stop_gradient(mu)
    top = jnp.where(plain.any(), jnp.max(jnp.where(plain, held, 0.0)), 1.0)
    bottom = jnp.where(plain.any(), jnp.min(jnp.where(plain, held, jnp.inf)), 1.0)
    primal = jnp.where(stiff, 1.0, mu / top)
    dual = jnp.where(stiff, 0.0, 1 / jnp.where(plain, mu / bottom, 1.0))
    values = jnp.stack([primal, dual]) + jnp.where(jnp.stack([hole, stiff]), HOLE, 2 * HOLE)
    sides = values, jnp.stack([stiff, hole]) if extreme else None

    def side(part: tuple[Array, Array | None]) -> Upper:
        result = method.upper(layout, *part)
        if result.unbounded is None:
            blocked = extreme and layout.occupies(part[1])
            result = result._replace(unbounded=jnp.eye(2) * blocked)
        return result

    both = jax.vmap(side)(sides) if method.memory(layout) < _TOGETHER else jax.lax.map(side, sides)
    assert both.unbounded is not None
    isotropic = layout.symmetry.isotropic
    lower, upper, intact = (_numbers if isotropic else _tensors)(layout, both, bottom, top)

    status = both.status.max()
    status = jnp.where(intact | (status > Status.UNCONVERGED), status, int(Status.ROUNDING))
    given = jnp.where(jnp.isnan(density) & (layout.status > 0), jnp.all(rho >= 0), sound)
    status = jnp.where(layout.status > 0, layout.status, status)
    status = jnp.where(given, status, int(Status.INVALID_MATERIAL)).astype(jnp.int8)
    # A factor, so that the derivatives of a bad case are NaN too.
    mark = jnp.where(status <= int(Status.UNCONVERGED), 1.0, jnp.nan)
    return Interval(*(_marked(side, mark) for side in (lower, upper))), density * mark, status


def _marked(side: Array, mark: Array) -> Array:
    return (side if side.ndim else jnp.where(np.eye(2, dtype=bool), side, 0.0)) * mark


def _tensors(layout: Layout, both: Upper, bottom: Array, top: Array) -> tuple[Array, Array, Array]:
    """The lower and upper tensor from those of the two sides, and whether they are in order."""
    assert both.unbounded is not None
    tensors = _widened(both.tensor, 1)
    upper = top * _widened(_cartesian(layout, tensors[0]), 1)
    lower = bottom * _widened(_cartesian(layout, _inverted(tensors[1], both.unbounded[1])), -1)
    endless = jnp.diag(_cartesian(layout, both.unbounded[0])) > 1e-20
    intact = jnp.isfinite(tensors).all() & jnp.all((jnp.diag(lower) <= jnp.diag(upper)) | endless)
    return lower, jnp.where(jnp.diag(endless), jnp.inf, upper), intact


def _numbers(layout: Layout, both: Upper, bottom: Array, top: Array) -> tuple[Array, Array, Array]:
    """The same for an isotropic cell, whose tensors are numbers."""
    assert both.unbounded is not None
    primal, dual = both.tensor[:, 0, 0] * ((1 + 16 * EPS) / layout.metric[0, 0])
    endless, blocked = (both.unbounded[:, 0, 0] > 0) | (both.unbounded[:, 1, 1] > 0)
    lower, upper = jnp.where(blocked, 0.0, bottom / dual), jnp.where(endless, jnp.inf, top * primal)
    return lower, upper, jnp.isfinite(primal) & jnp.isfinite(dual) & (lower <= upper)


def _widened(tensor: Array, sign: int) -> Array:
    """Move a tensor outward by the rounding of the few operations that are still to come."""
    return tensor * (1 + sign * 8 * EPS * np.eye(2))


def _cartesian(layout: Layout, tensor: Array) -> Array:
    turned = layout.basis @ tensor @ layout.basis.T
    return (turned + turned.T) / 2


def _inverted(dual: Array, unbounded: Array) -> Array:
    """The lower tensor `D / det D`, in the limit `D = dual + ∞ · unbounded`.

    In 2D a divergence-free flux is a gradient turned by 90°, so the upper tensor for 1/mu bounds
    the inverse of the effective tensor, turned by 90°.
    """
    free = jnp.trace(unbounded) == 0
    line = ~free & (determinant(unbounded) == 0)
    size = jnp.where(free, determinant(dual), jnp.sum(adjugate(unbounded) * dual))
    return jnp.where(free, dual, unbounded * line) / jnp.where(free | line, size, 1.0)
