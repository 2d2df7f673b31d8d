"""`bounds`: the checks on input, the run of a discretization, and the status, in 2D and 3D."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbounds import checks, kernels
from jaxbounds.checks import Array
from jaxbounds.discretization import Discretization, Execution
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Frame
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.methods.base import Method, require_method
from jaxbounds.numerics.rules import centered
from jaxbounds.numerics.tiling import within_memory
from jaxbounds.physics.medium import Medium
from jaxbounds.physics.problems import CellProblem, Physics, physics_for
from jaxbounds.result import Bounds, Interval
from jaxbounds.sharding import replicated, with_automatic_axes
from jaxbounds.status import Status


class Case(NamedTuple):
    """All the numbers of one solve: the trial fields, the materials and the density."""

    space: Discretization
    media: tuple[Medium, ...]
    rho: Array


def bounds(
    cell: Cell | Pixels | Voxels,
    method: Method,
    *,
    physics: str | Physics = "scalar",
    direction: Any = None,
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
    physics = physics_for(cell, physics, direction)
    # The FFTs of a 2D cell need all of it on one device.
    return _bounds(replicated(cell) if physics.dimension == 2 else cell, method, physics)


@with_automatic_axes
def _bounds(cell: Any, method: Method, physics: Physics) -> Bounds:
    return solve_by(physics.pose(cell), method)[0]


def solve_by(problem: CellProblem, method: Method) -> tuple[Bounds, list[Any]]:
    """The bounds of a cell problem by a method, and any fields, as `solve` returns them."""
    return solve(problem, discretize(problem, method))


def discretize(problem: CellProblem, method: Method) -> Discretization:
    """The method's trial fields for a cell problem, after a check that it takes such problems."""
    name, kind = type(require_method(method)).__name__, problem.kind
    if kind.dimension == 3 and not method.takes_volumes:
        raise ValueError(f"{name} does not cover Voxels. Use Fitted(level) or enclose.")
    if kind.is_matrix and not method.takes_matrices:
        raise ValueError(
            f"{name} does not cover {kind.name}. Use Meshed or PWE, Fitted for pixels, or enclose."
        )
    return method.discretize(problem)


def solve(problem: CellProblem, space: Discretization) -> tuple[Bounds, list[Any]]:
    """The bounds by a discretization; and its fields for each law, if the host has kept them."""
    case, fields = Case(space, problem.media, problem.cell.phases()[1]), list[Any]()
    space.require_memory()
    if checks.is_concrete(case.rho) and not case.rho.any() and problem.media[0].carries_waves:
        raise ValueError("the density rho is zero everywhere, so there is no wave speed")
    concrete = checks.is_concrete(case)
    if space.execution is Execution.STEPWISE:
        outcome = _enclose(case)[0]
    elif space.execution is Execution.HOST and concrete:
        with np.errstate(all="ignore"):
            outcome, fields = _enclose(checks.in_numpy(case))
    else:
        outcome = kernels.call(kernel, case) if concrete and _is_ours(case) else kernel(case)
    return problem.physics.result(problem, Bounds(*outcome, space.method)), fields


def _is_ours(case: Case) -> bool:
    """A kernel on disk is found by the package's sources, which do not hold a user's classes."""
    parts = case.space, case.space.method, *case.media
    return all(type(part).__module__.startswith("jaxbounds.") for part in parts)


def _with_frames(case: Case, change: Callable[[Any], Frame]) -> Case:
    """The case with each `Frame` changed, also those within a discretization that is wrapped."""

    def is_frame(node: Any) -> bool:
        return isinstance(node, Frame)

    return jax.tree.map(lambda x: change(x) if is_frame(x) else x, case, is_leaf=is_frame)


@jax.jit
def kernel(case: Case) -> tuple[Interval, Array, Array]:
    """The tensors, the mean density and the status of a case, as one compiled program."""
    space = case.space
    layout: Any = space.layout

    def run(case: Case) -> tuple[Interval, Array, Array]:
        return _enclose(case)[0]

    tiled = within_memory(run, 2 * space.cost.memory) if space.needs_tiles else run
    first = _with_frames(case, partial(replace, twin=None))
    if layout.twin is None or space.kind.is_matrix or not space.follows_edges:
        return tiled(first)
    # Where edges are in line, a derivative is the mean of those for either order of them.
    return centered(tiled, first, _with_frames(case, lambda frame: frame.twin), layout.tied)


def _joined(media: tuple[Medium, ...], blocks: tuple[Array, ...]) -> Array:
    """The tensor whose diagonal blocks the media have given."""
    if len(media) == 1:
        return blocks[0]
    xp, order = checks.namespace(blocks), np.argsort([row for m in media for row in m.rows])
    ends = np.cumsum([len(block) for block in blocks]).tolist()
    padded = [
        xp.pad(x, (end - len(x), ends[-1] - end)) for x, end in zip(blocks, ends, strict=True)
    ]
    return sum(padded[1:], padded[0])[order[:, None], order]


def _enclose(case: Case) -> tuple[tuple[Interval, Array, Array], list[Any]]:
    """What `kernel` returns, in NumPy or JAX; and the solutions' fields."""
    (space, media, rho), layout = case, case.space.layout
    solutions, enclosures = [], []
    for medium in media:
        scaled = medium.scaled_law(layout.basis)
        solution = space.solve(scaled.law, [rho, *scaled.weights])
        means = solution.means[1:]
        enclosures.append(medium.enclosure(layout, scaled, solution._replace(means=means)))
        solutions.append(solution)
    lower, upper, intact = zip(*enclosures, strict=True)
    density = solutions[0].means[0]
    valid = [checks.in_numpy((rho >= 0).all()), *(m.valid for m in media)]
    xp = checks.namespace(enclosures, density, valid, layout.status, [s.status for s in solutions])

    solver = xp.stack([xp.max(solution.status) for solution in solutions]).max()
    failed = solver > int(Status.UNCONVERGED)
    status = xp.where(xp.stack(intact).all() | failed, solver, int(Status.ROUNDING))
    status = xp.where(layout.status > 0, layout.status, status)
    # The mean density of a bad geometry says nothing of the materials.
    massive = (density < np.inf) & ((density > 0) | (not media[0].carries_waves))
    valid.append(massive | (layout.status > 0) | failed)
    status = xp.where(xp.stack(valid).all(), status, int(Status.INVALID_MATERIAL)).astype(np.int8)
    # A factor, so that the derivatives of a bad case are NaN too.
    mark = xp.where(status <= int(Status.UNCONVERGED), 1.0, np.nan)
    tensor = Interval(_joined(media, lower) * mark, _joined(media, upper) * mark)
    return (tensor, density * mark, status), [s.fields for s in solutions if s.fields is not None]
