"""Optax's L-BFGS on many cases at once, within limits.

A parameter is `low + (high - low) (1 + sin u) / 2`, so that u is free, and a limit is a smooth
minimum at a finite u. Cases run in blocks of one size, and those that are done drop out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbounds.checks import Array
from jaxbounds.design.losses import Loss, Parameters
from jaxbounds.methods.base import Method
from jaxbounds.physics.gap import largest_modulus
from jaxbounds.physics.problems import CellProblem, Physics, pose
from jaxbounds.result import Bounds
from jaxbounds.solve import bounds, discretize

_FIRST_STEP = 0.15
# Where outlines coincide the loss has a kink and no gradient, so the descent steps this far aside.
_NUDGE = 1e-6
_DIRECTION = optax.chain(optax.scale_by_lbfgs(8), optax.scale(-1.0), optax.clip_by_global_norm(0.5))
# The slack lets a step that is lost in rounding pass at once, and end the descent.
_SEARCH = optax.scale_by_backtracking_linesearch(24, decrease_factor=0.4, rtol=1e-12)


class Stop(Enum):
    """Why a descent ended."""

    SETTLED = "converged: no step lowers the loss any further"
    STEPS = "stopped after max_steps"
    WALL = "stopped at the edge of valid geometry"
    UNREACHED = (
        "the target is out of reach (unreachable within the limits); this is the nearest design"
    )
    INVALID = "the cell at the start is invalid"
    NAN = "the loss or its gradient is NaN or infinite"


@dataclass(frozen=True)
class Family:
    """Cells as a function of a flat vector, with each parameter's name and shape."""

    make_cell: Callable[..., Any]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    physics: str | Physics = "scalar"

    def named(self, x: Array) -> Parameters:
        """Cut the last axis of x into the parameters."""
        ends = np.cumsum([np.prod(shape, dtype=int) for _, shape in self.shapes])
        return {
            name: x[..., start:end].reshape(x.shape[:-1] + shape)
            for (name, shape), start, end in zip(self.shapes, [0, *ends], ends, strict=False)
        }

    def problem(self, x: Array) -> CellProblem:
        """The cell problem at the flat parameters x."""
        return pose(self.make_cell(**self.named(x)), self.physics)


class State(NamedTuple):
    """Where each case stands. `scale` divides the loss; it is 0 before the first step."""

    u: Array
    scale: Array
    memory: Any


class Report(NamedTuple):
    """What was found at a state, before its step.

    A wall is `passable` if a mesh can go on, and `scale` is the cell's largest modulus.
    """

    value: Array
    result: Bounds
    finite: Array
    settled: Array
    walled: Array
    passable: Array
    scale: Array


def position(u: Array, limits: Array) -> Array:
    """The parameters at u."""
    xp = np if isinstance(u, np.ndarray) else jnp
    return limits[0] + (limits[1] - limits[0]) * (1 + xp.sin(u)) / 2


def initial(x: np.ndarray, limits: np.ndarray) -> State:
    """The state at the parameters x, [case, parameter]."""
    span = np.where(limits[1] > limits[0], limits[1] - limits[0], 1)
    # On a limit itself the gradient in u vanishes, whichever way the loss falls.
    u = np.arcsin(np.clip(2 * (x - limits[0]) / span - 1, -1 + 1e-4, 1 - 1e-4))
    memory = jax.eval_shape(_DIRECTION.init, u[0])
    return State(
        u, np.zeros(len(u)), jax.tree.map(lambda s: np.zeros((len(u), *s.shape), s.dtype), memory)
    )


def _step(
    family: Family, method: Method, limits: Array, loss: Loss, state: State
) -> tuple[Report, State]:
    def objective(u: Array) -> tuple[Array, Bounds]:
        at = family.named(position(u, limits))
        return loss.evaluate(
            lambda at: bounds(family.make_cell(**at), method, physics=family.physics), at
        )

    def with_value(u: Array) -> tuple[Array, tuple[Array, Bounds]]:
        value, result = objective(u)
        return value, (value, result)

    # Only forward mode sees that outlines which touch move together.
    derive = jax.jacfwd if method.holds_contacts else jax.grad
    slope, (value, result) = derive(with_value, has_aux=True)(state.u)
    steepness = jnp.linalg.norm(slope) + 1e-300
    # Without positive curvature along the last step, L-BFGS could point uphill: it starts afresh.
    last = state.memory[0]
    curved = (slope - state.scale * last.updates) @ (state.u - last.params)
    fresh = (state.scale == 0) | ~(curved > 0)
    scale = jnp.where(fresh, steepness / _FIRST_STEP, state.scale)
    memory = optax.tree.where(fresh, _DIRECTION.init(state.u), state.memory)
    finite = jnp.isfinite(value + steepness)
    slope = jnp.where(finite, slope / scale, 0.0)
    direction, memory = _DIRECTION.update(slope, memory, state.u)

    def height(u: Array) -> Array:
        return jnp.where(
            finite, jnp.nan_to_num(objective(u)[0] / scale, nan=jnp.inf, posinf=jnp.inf), 0.0
        )

    here = jnp.where(finite, value / scale, 0.0)
    step, search = _SEARCH.update(
        direction, _SEARCH.init(state.u), state.u, value=here, grad=slope, value_fn=height
    )
    falls = search.value < here - 1e-13 * abs(here)
    settled = ~falls | (abs(step).max() < 1e-9)
    ahead = family.problem(
        position(state.u + 1e-6 * direction / (abs(direction).max() + 1e-300), limits)
    )
    walled, cell = discretize(ahead, method).layout.status > 0, ahead.cell
    # Results of several methods are merged, so none is named here.
    report = Report(
        value,
        replace(result, method=None),
        finite,
        settled,
        walled,
        cell.valid,
        largest_modulus(cell.levels()),
    )
    return report, State(state.u + step, scale, memory)


@partial(jax.jit, static_argnums=0)
def _steps(family: Family, method: Method, limits: Array, loss: Loss, state: State) -> Any:
    def one(loss: Loss, state: State) -> Any:
        return _step(family, method, limits, jax.tree.map(lambda x: x[None], loss), state)

    return jax.vmap(one)(loss, state)


def take(tree: Any, index: Any) -> Any:
    """Some cases of a batch."""
    return jax.tree.map(lambda x: x[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    """Overwrite some cases of a batch."""
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = value


@dataclass
class Descent:
    """A batch of cases, and the last report on each."""

    family: Family
    limits: np.ndarray
    loss: Loss
    state: State
    notify: Callable[[int, float], None] | None

    def __post_init__(self) -> None:
        count = len(self.state.u)
        self.report: Any = None
        self.stops = np.full(count, Stop.STEPS)
        self.histories: list[list[float]] = [[] for _ in range(count)]

    def _stepped(self, cases: np.ndarray, method: Method, block: int) -> tuple[Report, State]:
        inputs = take((self.loss, self.state), np.resize(cases, block))
        outputs = jax.device_get(_steps(self.family, method, self.limits, *inputs))
        return take(outputs, slice(len(cases)))

    def run(self, cases: np.ndarray, method: Method, block: int, max_steps: int) -> None:
        """Descend until each of the cases stops. Its state is then the one last reported on."""
        self.stops[cases] = Stop.STEPS
        for number in range(max_steps + 1):
            going = []
            for first in range(0, len(cases), block):
                some = cases[first : first + block]
                report, state = self._stepped(some, method, block)
                kinked = some[np.isfinite(report.value) & ~report.finite]
                if method.holds_contacts and len(kinked):
                    self.state.u[kinked] += _NUDGE / (1 + 0.618 * np.arange(self.limits.shape[1]))
                    report, state = self._stepped(some, method, block)
                if self.report is None:
                    self.report = take(report, np.zeros(len(self.stops), int))
                put(self.report, some, report)
                on = report.finite & ~report.settled & (number < max_steps)
                put(self.state, some[on], take(state, on))
                going.append(some[on])
                self._record(some, report)
            cases = np.concatenate(going)
            if self.notify is not None:
                self.notify(number, float(np.fmin.reduce(self.report.value)))
            if not len(cases):
                return

    def _record(self, cases: np.ndarray, report: Report) -> None:
        for case, value in zip(cases, report.value.tolist(), strict=True):
            self.histories[case].append(value)
        self.stops[cases[report.settled]] = Stop.SETTLED
        self.stops[cases[report.settled & report.walled]] = Stop.WALL
        self.stops[cases[~report.finite]] = Stop.NAN
        self.stops[cases[~report.result.ok]] = Stop.INVALID
