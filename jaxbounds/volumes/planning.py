"""What is settled on the host before a volume is solved: the loads, the plan, and its cost."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.voxels import Voxels, is_spread
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.sharding import with_automatic_axes
from jaxbounds.volumes import multigrid, paths
from jaxbounds.volumes.elements import potential_unknowns
from jaxbounds.volumes.problem import Plan
from jaxbounds.volumes.result import unit_vector

# Past this many voxels a volume is large: by default it gets level 0 and a loose tolerance.
LARGE = 64**3
LOOSE = 1e-4
_SMALL = 256
_USUAL_STEPS = 20


class Survey(NamedTuple):
    """What is known of a volume's moduli. Of traced ones, the worst is assumed.

    Attributes:
        part: That of the voxels which conduct; 0 if it is not known.
        contrast: That of the finite moduli that conduct.
        open: The projector onto the directions that percolate, in voxels.
        searched: Whether those were looked for.
    """

    part: float
    rigid: bool
    contrast: float
    open: np.ndarray
    searched: bool


@with_automatic_axes
def survey(cell: Voxels) -> Survey:
    """Look at the moduli."""
    mu = cell.mu
    if not checks.is_concrete(mu):
        return Survey(0.0, True, math.inf, np.eye(3), False)
    with jax.ensure_compile_time_eval():
        conducts = mu > 0
        top = float(mu.max(where=mu < np.inf, initial=0))
        bottom = float(mu.min(where=conducts, initial=np.inf))
        part, rigid = int(conducts.sum()) / mu.size, bool(mu.max() == np.inf)
    local = not is_spread(mu) or mu.is_fully_addressable
    ways = paths.open_directions(np.asarray(conducts), cell.mirror) if local else np.eye(3)
    return Survey(part, rigid, max(top / bottom, 1.0), ways, local)


def loads_for(cell: Voxels, known: Survey, direction: Any) -> np.ndarray:
    """The loads to solve, as orthogonal rows: along axes, or else one that is oblique."""
    wanted = np.diag(known.open) > 0
    if direction is None:
        return np.eye(3)[wanted]
    if not checks.is_concrete(direction):
        raise TypeError(
            "direction= chooses what is solved, so it cannot be traced. Leave it out, and pass the "
            "traced direction to the result's modulus or speed."
        )
    unit = unit_vector(checks.real("direction", direction))
    checks.require_shape("direction", unit.shape, ((3,),))
    if not checks.is_concrete(cell.size):
        return np.eye(3)[abs(known.open) @ abs(unit) > 0]
    load = known.open @ (unit * cell.spacing)
    # The projector's rounding is no load.
    load = load * (abs(load) > 1e-14 * abs(known.open) @ abs(unit * cell.spacing))
    if np.count_nonzero(load) < 2 or cell.mirror or known.rigid:
        return np.eye(3)[load != 0]
    return load[None] / abs(load).max()


def fitted(cell: Voxels, method: Method) -> Fitted:
    """The method with the defaults that suit the volume."""
    if not isinstance(method, Fitted):
        name = type(method).__name__ if isinstance(method, Method) else repr(method)
        raise (ValueError if isinstance(method, Method) else TypeError)(
            f"{name} does not cover Voxels. Use Fitted(level) or enclose."
        )
    large = math.prod(cell.shape) > LARGE
    tolerance = LOOSE if large and method.tolerance == Fitted().tolerance else method.tolerance
    level = int(not large) if method.level is None else method.level
    return Fitted(level, tolerance, method.max_iterations)


def plan_for(cell: Voxels, known: Survey, method: Fitted) -> Plan:
    """The static part of the solve."""
    assert method.level is not None
    sized = checks.is_concrete(cell.size)
    spacing = cell.spacing if sized else np.ones(3)
    aspect = spacing.max() / spacing.min() if sized else math.inf
    # Small volumes all take the most careful plan, so that they share their compiled code.
    small = math.prod(cell.shape) <= _SMALL
    mild = known.contrast * aspect**2 <= 1e3 and not (known.rigid or small)
    steep = known.rigid or known.contrast > 30 or small
    # In a sparse phase, two channels that a coarse level joins are a short cut that matters.
    apart = steep or known.part < 0.4
    # Three voxels that touch only along edges are rare. At level 0 of a large, dense volume, two of
    # them stay joined at their vertex: that moves the upper bound little, and halves its cost.
    # In a sparse phase such a joint is a path that the multigrid lacks, which takes many steps.
    thrifty = math.prod(cell.shape) > LARGE and method.level == 0 and method.tolerance >= 1e-6
    return Plan(
        counts=cell.shape,
        mirror=cell.mirror,
        level=method.level,
        steps=multigrid.coarsening(tuple(n + cell.mirror for n in cell.shape), spacing, apart),
        slots=(2 if thrifty and not apart else 4) if known.part < 1 or small else 1,
        single=bool(mild and method.tolerance >= 1e-6 and method.level < 4),
        steep=steep,
    )


class Estimate(NamedTuple):
    """What one solve takes on two CPU cores, as measured on porous scans.

    Attributes:
        memory: The peak in bytes, on all devices together.
        fixed: Seconds for compiling and for all but the iterations.
        step: Seconds for one more step of each of them.
        steps: How many are usual.
    """

    memory: float
    fixed: float
    step: float
    steps: float

    @property
    def seconds(self) -> float:
        """The whole time."""
        return self.fixed + self.steps * self.step


def estimate(cell: Voxels, known: Survey, method: Fitted, loads: Array) -> Estimate:
    """For a method that `fitted` returned."""
    if not len(loads):
        return Estimate(0.0, 0.0, 0.0, 0.0)
    plan = plan_for(cell, known, method)
    count, width = math.prod(cell.shape), np.dtype(plan.dtype).itemsize
    local = potential_unknowns(plan.level)
    stored = len(loads) * 3 * (plan.level + 1) ** 2 * 16
    memory = count * (60 + stored + local * (10 + 4.5 * width)) + 80.0 * (plan.level + 2) ** 6
    step = len(loads) * count * width * (20e-9 + local * (3e-9 + 5e-12 * local))
    contrast = min(1e4 if known.rigid else known.contrast, 1e6)
    # No islands are sought in a volume that is spread.
    slowing = contrast ** (0.2 if is_spread(cell.mu) else 0.13) / 2
    steps = (4 + plan.level - math.log10(method.tolerance) * 2) * max(1, slowing)
    steps *= 1.5 if known.part < 0.4 else 1
    compiling = 6.0 + 2.5 * len(plan.steps) + 1e-7 * (plan.level + 2) ** 7
    return Estimate(memory, compiling + _USUAL_STEPS / 2 * step, step, steps)
