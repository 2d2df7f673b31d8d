"""`enclose`: pick a method, and refine it until the gap is small enough."""

import warnings
from collections.abc import Callable
from typing import Any

import jax

from jaxbounds import checks
from jaxbounds.adaptive.choice import candidates
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.methods.base import Method
from jaxbounds.methods.refinement import Attempt, Budget, Search, Step
from jaxbounds.physics.gap import widest_gap
from jaxbounds.physics.problems import Physics, physics_for
from jaxbounds.result import Bounds
from jaxbounds.sharding import with_automatic_axes
from jaxbounds.solve import bounds, solve_by

__all__ = ["GapWarning", "enclose", "widest_gap"]


class GapWarning(UserWarning):
    """`enclose` or `sweep` stopped short of `rtol`. The bounds hold all the same."""


def _budget(cell: Cell | Pixels | Voxels, seconds: Any, memory: Any) -> Budget:
    """The user's limits, which may be infinite, checked and with their defaults."""
    moduli = cell.levels()
    if seconds is None:
        seconds = (
            120 + moduli.size / 10_000 if isinstance(cell, Voxels) else 40 + moduli.size / 2500
        )
    seconds = checks.real("max_seconds", seconds, ())
    checks.require("max_seconds", seconds, lambda x: x >= 0, "zero or positive")
    if memory is not None:
        memory = checks.real("max_memory", memory, ())
        memory = float(checks.require("max_memory", memory, lambda x: x > 0, "positive"))
    return Budget.of(float(seconds), memory, moduli)


_solve = with_automatic_axes(solve_by)


def enclose(
    cell: Cell | Pixels | Voxels,
    rtol: float = 1e-6,
    max_seconds: float | None = None,
    max_memory: float | None = None,
    report: Callable[[Method, float], None] | None = None,
    solver: Callable[..., Bounds] = bounds,
    *,
    physics: str | Physics = "scalar",
    direction: Any = None,
) -> Bounds:
    """Bounds whose gap is within `rtol` in every direction, by the cheapest method that does it.

    This runs on the host. For `jit`, `vmap` or `grad`, pass the result's `method` to `bounds`.
    If it has to stop short, it returns the best valid bounds and gives a `GapWarning`.

    Args:
        cell: A `Cell`, `Pixels` or `Voxels` with concrete values.
        rtol: The relative gap wanted on the modulus. That on the speed is half of it.
        max_seconds: No step is begun that is expected to end later. If that leaves none, the
            cheapest of all is taken. By default 40, and one more for every 2,500 pixels; or
            120, and one more for every 10,000 voxels.
        max_memory: In bytes; by default half of the devices' for a compiled kernel, and half of
            the host's for work there. A step that runs out all the same is dropped.
        report: Called before each step with its method and the best gap so far.
        solver: Called in place of `bounds` for each step, as `solver(cell, method)`; with the
            keyword `physics` unless that is scalar, and with `direction` for `Voxels`.
        physics: As for `bounds`. The gap is then the widest over all strains.
        direction: As for `bounds`. The gap is then that along it.
    """
    equation = physics_for(cell, physics, direction)
    if not checks.is_concrete(cell):
        raise TypeError(
            "enclose cannot be traced. Under jit, vmap or grad use bounds(cell, method)."
        )
    rtol, budget = float(checks.positive("rtol", rtol, ())), _budget(cell, max_seconds, max_memory)
    problem = equation.pose(cell)
    options: dict[str, Any] = {"direction": direction} if isinstance(cell, Voxels) else {}
    if equation.name != "scalar":
        options["physics"] = physics if isinstance(physics, Physics) else equation.name

    def attempt(method: Method) -> Attempt:
        result, fields = (
            _solve(problem, method) if solver is bounds else (solver(cell, method, **options), [])
        )
        gap = equation.gap(problem, jax.block_until_ready(result))
        return Attempt(method, gap, result, fields if result.method is method else ())

    search, choice = Search(rtol, budget, attempt, report), candidates(problem, rtol, budget)
    for policy in choice.policies(search):
        search.follow(policy)
        if search.gap <= rtol:
            break
    best = search.best or search.solve(Step(choice.last_resort()))
    if best.gap > rtol:
        warnings.warn(
            f"enclose stopped at a gap of {best.gap:.2g}, short of rtol = {rtol:.2g}: "
            f"{'; '.join(search.reasons)}. The bounds hold.",
            GapWarning,
            stacklevel=2,
        )
    return best.result
