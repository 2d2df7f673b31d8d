"""`optimize`: the parameters of a cell, within limits, for a loss on its bounds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.adaptive.choice import candidates, new_meshes
from jaxbounds.checks import Array
from jaxbounds.design.descent import Descent, Family, Stop, initial, position, put, take
from jaxbounds.design.losses import as_loss
from jaxbounds.methods.base import Method, require_method
from jaxbounds.methods.meshed.remeshed import Remeshed
from jaxbounds.physics.gap import widest_gap
from jaxbounds.physics.problems import CellProblem, Physics
from jaxbounds.result import Bounds
from jaxbounds.solve import discretize
from jaxbounds.status import Status

_RESTARTS = 6
_BLOCK = 64


@dataclass(frozen=True)
class Design:
    """The outcome of `optimize`. For a batch, each field has one entry for each case.

    Attributes:
        parameters: The final parameters.
        bounds: The bounds of that very cell. In a batch, `method` is the finest that any took.
        loss: The final loss.
        converged: Whether the descent settled, and met its target if it had one.
        message: Why it stopped.
        history: The loss at each step; in a batch, [case, step], with the last repeated.
    """

    parameters: dict[str, Any]
    bounds: Bounds
    loss: Any
    converged: Any
    message: Any
    history: np.ndarray
    _make_cell: Callable[..., Any]

    def __getitem__(self, case: int) -> "Design":
        """One design of a batch."""
        fields = "parameters", "bounds", "loss", "converged", "message", "history"
        one: Any = {name: take(getattr(self, name), case) for name in fields}
        one["converged"] = bool(one["converged"])
        return replace(self, **one)

    @property
    def best(self) -> "Design":
        """The design of a batch that has the least loss."""
        return self[int(np.nanargmin(self.loss))] if np.ndim(self.loss) else self

    @cached_property
    def cell(self) -> Any:
        """The final cell; for a batch, a list of them."""
        if np.ndim(self.loss):
            return [self[case].cell for case in range(len(self.loss))]
        return self._make_cell(**self.parameters)


def _box(
    start: Mapping[str, Any], limits: Mapping[str, Any]
) -> tuple[Any, np.ndarray, list[Array], bool]:
    """The parameters' shapes, their limits as flat vectors, their starts, and if any is a batch."""
    if not start or set(start) != set(limits):
        raise ValueError(f"start has the parameters {list(start)}, but limits has {list(limits)}")
    shapes, sides, starts, batched = [], [], [], False
    for name, value in start.items():
        if not hasattr(limits[name], "__len__") or len(limits[name]) != 2:
            raise ValueError(f"the limits of {name} must be (lower, upper), got {limits[name]!r}")
        low, high = np.broadcast_arrays(
            *(checks.finite(f"the limits of {name}", x) for x in limits[name])
        )
        if np.any(low > high):
            raise ValueError(
                f"the limits of {name} are in the wrong order: lower {low} is above upper {high}"
            )
        value = checks.finite(f"the start of {name}", value, low.shape, (None, *low.shape))
        for outside in value[(value < low) | (value > high)][:1]:
            raise ValueError(
                f"the start of {name} must be within its limits, {low} to {high}, "
                f"but {outside} is outside them"
            )
        shapes.append((name, low.shape))
        sides.append([low.ravel(), high.ravel()])
        starts.append(value.reshape(-1, low.size))
        batched |= value.ndim > low.ndim
    return tuple(shapes), np.concatenate(sides, axis=1), starts, batched


def _ladder(
    family: Family, x: np.ndarray, given: Method | None, rtol: float
) -> list[tuple[Method, int]]:
    """The methods to descend with, coarse to fine, and the most cases in a block of each."""

    def inspect(question: Callable[[CellProblem], Any]) -> Any:
        answers = []
        jax.eval_shape(lambda x: answers.append(question(family.problem(x))), x)
        return answers[0]

    def blocks(traced: CellProblem) -> list[tuple[Method, int]]:
        spaces = [discretize(traced, method) for method in methods]
        sizes = [min(1e8 / (s.cost.memory + 1), 0.02 / (s.cost.seconds + 1e-12)) for s in spaces]
        return [
            (s.method, int(np.clip(size, 1, _BLOCK))) for s, size in zip(spaces, sizes, strict=True)
        ]

    if given is None:
        methods = candidates(family.problem(x), rtol).for_design(inspect)
    elif (fallback := require_method(given).fallback) and fallback.meshed is not None:
        methods = [Remeshed(fallback.order, fallback.rtol)]
    else:
        methods = [given]
    return inspect(blocks)


def _restart(
    descent: Descent, cases: np.ndarray, run: Callable[[Descent, np.ndarray], None]
) -> None:
    """Try the cases again from starts spread over the limits, and keep whichever ends lowest."""
    from scipy.stats import qmc

    low, high = descent.limits
    spread = qmc.scale(qmc.Halton(len(low), seed=0).random(_RESTARTS), 0.02, 0.98)
    copies = np.repeat(cases, _RESTARTS)
    starts = initial(np.tile(low + (high - low) * spread, (len(cases), 1)), descent.limits)
    other = Descent(
        descent.family, descent.limits, take(descent.loss, copies), starts, descent.notify
    )
    run(other, np.arange(len(copies)))
    values = np.nan_to_num(other.report.value, nan=np.inf).reshape(len(cases), -1)
    best = values.argmin(1) + _RESTARTS * np.arange(len(cases))
    better = values.min(1) < descent.report.value[cases]
    cases, best = cases[better], best[better]
    put(
        (descent.state, descent.report, descent.stops),
        cases,
        take((other.state, other.report, other.stops), best),
    )
    for case, winner in zip(cases, best, strict=True):
        descent.histories[case] += other.histories[winner]


def _require_a_start(descent: Descent) -> None:
    if descent.stops[0] is Stop.INVALID and set(descent.stops) == {Stop.INVALID}:
        raise ValueError(f"{Stop.INVALID.value}: {Status(descent.report.result.status[0]).advice}")
    for case in np.flatnonzero(descent.stops == Stop.NAN)[:1]:
        at = descent.family.named(position(descent.state.u[case], descent.limits))
        where = ", ".join(f"{name} = {value}" for name, value in at.items())
        cause = " A tolerance may reach into invalid geometry." * bool(descent.loss.tolerances)
        raise ValueError(f"{Stop.NAN.value} at {where}: it is {descent.report.value[case]}.{cause}")


def optimize(
    make_cell: Callable[..., Any],
    start: Mapping[str, Any],
    limits: Mapping[str, Any],
    loss: Any,
    method: Method | None = None,
    *,
    targets: Any = None,
    rtol: float = 1e-6,
    max_steps: int = 200,
    report: Callable[[int, float], None] | None = None,
    physics: str | Physics = "scalar",
) -> Design:
    """Minimise a loss on the bounds over a cell's parameters, by L-BFGS.

    Steps into invalid geometry are backed off. If a ready-made target is missed, other starts
    within the limits are tried, since a speed need not be monotone in a parameter.

    Args:
        make_cell: Builds a cell from the parameters, as keywords. JAX traces it.
        start: Each parameter's first value. An extra leading axis is a batch of starts.
        limits: Each parameter's `(lower, upper)`. Arrays here make the parameter an array.
        loss: A ready-made loss, or a function from `Bounds` to a scalar.
        method: By default what `enclose` would take, refined until the final gap is within `rtol`:
            `Fitted`, while a solve takes under a second, or a new mesh for every cell on the way.
            A `Meshed` gives those meshes its `rtol`, or else its order.
        targets: A batch for a function of your own, which is then called as `loss(b, target)`.
        rtol: The relative miss that meets a target; and, if no method is named, the gap wanted
            on the final design.
        max_steps: The most steps with each method.
        report: Called after each step with its number and the least loss.
        physics: As for `bounds`.
    """
    checks.require_float64()
    loss, max_steps = as_loss(loss, targets), checks.whole("max_steps", max_steps)
    rtol = float(checks.positive("rtol", rtol, ()))
    shapes, box, starts, batched = _box(start, limits)
    for name in set(dict(loss.tolerances)) - set(start):
        raise ValueError(f"a tolerance is given for {name!r}; the parameters are {list(start)}")
    lengths = {len(x) for x in (*starts, *loss.numbers)}
    count = max(lengths)
    if lengths - {1, count}:
        raise ValueError(f"the batches of starts and targets differ in length: {sorted(lengths)}")
    loss = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape[1:])), loss)
    x = np.concatenate([np.broadcast_to(s, (count, s.shape[1])) for s in starts], axis=1)
    family = Family(make_cell, shapes, physics)
    ladder, rung = _ladder(family, x[0], method, rtol), 0

    def run(descent: Descent, cases: np.ndarray) -> None:
        descent.run(cases, ladder[rung][0], min(count, ladder[rung][1]), max_steps)

    def missed() -> np.ndarray:
        return np.flatnonzero(loss.targeted & (descent.report.value > (rtol / 2) ** 2))

    def gaps_now() -> np.ndarray:
        """The gap of each case; 0 for one that is invalid, which no method helps."""
        gaps = widest_gap(descent.report.result, descent.report.scale)
        return np.where(gaps < np.inf, gaps, 0.0)

    descent = Descent(family, box, loss, initial(x, box), report)
    run(descent, np.arange(count))
    _require_a_start(descent)
    if len(missed()) and max_steps:
        _restart(descent, missed(), run)
    while rung < len(ladder) - 1 and (gaps := gaps_now()).max() > rtol:
        wide = np.flatnonzero(gaps > rtol)
        rung = min(rung + math.ceil(math.log(np.median(gaps[wide]) / rtol, 60)), len(ladder) - 1)
        run(descent, wide)
    blocked = np.flatnonzero((descent.stops == Stop.WALL) & descent.report.passable)
    if method is None and len(blocked):
        ladder, rung = [(new_meshes(rtol)[-1], 1)], 0
        run(descent, blocked)
    descent.stops[[case for case in missed() if descent.stops[case] is not Stop.STEPS]] = (
        Stop.UNREACHED
    )

    steps = max(map(len, descent.histories))
    design = Design(
        family.named(position(descent.state.u, box)),
        replace(descent.report.result, method=ladder[rung][0]),
        descent.report.value,
        descent.stops == Stop.SETTLED,
        np.array([stop.value for stop in descent.stops], object),
        np.array([values + values[-1:] * (steps - len(values)) for values in descent.histories]),
        make_cell,
    )
    return design if batched or count > 1 else design[0]
