"""Loops that the host drives for a concrete cell, and that XLA drives under a trace.

From the host each stage frees its memory, shows its progress, and can be interrupted.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.methods.voxels import iteration, multigrid

# Takes the name of a stage, and the part of it that is done.
Progress = Callable[[str, float], None]
# Takes the part of one stage that is done.
Report = Callable[[float], None]
# The host looks in after this many steps times unknowns.
_CHUNK = 3e8


class Stop(NamedTuple):
    """When an iteration ends: at a part of the energy, or after some steps."""

    tolerance: Array | float
    steps: Array | np.integer


def stacked(*arrays: Array) -> Array:
    """The arrays along a new first axis. Small results stay in NumPy, where nothing compiles."""
    return (np if arrays[0].ndim < 3 else jnp).stack(arrays)


def each(function: Callable[[Any], Any], cases: Array, concrete: bool) -> Any:
    """`lax.map`, or a Python loop if the cases are concrete."""
    if not concrete:
        return jax.lax.map(function, cases)
    return jax.tree.map(stacked, *(function(case) for case in cases))


def either(condition: Array, first: Any, second: Any) -> Any:
    """`where` between two pytrees."""
    if checks.is_concrete(condition):
        return first if condition else second
    return jax.tree.map(partial(jnp.where, condition), first, second)


def loop(unfinished: Callable[[Any], Array], advance: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`, or a Python loop if the state is concrete."""
    if not checks.is_concrete(state):
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


_sources = jax.jit(lambda system, residual: system.sources(residual))
_cycle = jax.jit(multigrid.cycle, donate_argnums=1)


@partial(jax.jit, donate_argnums=1)
def _moved(system: Any, state: iteration.State, potentials: Array, energy: Array) -> Any:
    state = iteration.step(system.apply, lambda x: system.response(x, potentials), state)
    return state, system.remaining(state, energy)


def _step(system: Any, state: iteration.State, energy: Array | float) -> Any:
    """The next state, and the part of the energy that is still to be lost."""
    potentials = _cycle(system.levels, _sources(system, state.residual))
    return _moved(system, state, potentials, energy)


@partial(jax.jit, donate_argnums=1)
def _advance(system: Any, state: iteration.State, energy: Array, stop: Stop) -> Any:
    def unfinished(carry: tuple[iteration.State, Array]) -> Array:
        state, left = carry
        wanted = (left > stop.tolerance) & (state.steps < stop.steps)
        return wanted & ~iteration.is_stuck(state.gains)

    start = state, system.remaining(state, energy)
    return jax.lax.while_loop(unfinished, lambda x: _step(system, x[0], energy), start)


def converge(
    system: Any,
    state: iteration.State,
    energy: Array | float,
    stop: Stop,
    piecewise: bool = False,
    report: Report | None = None,
) -> tuple[iteration.State, Array]:
    """Iterate a system with the methods of `systems.System`; tell if it converged."""
    if not checks.is_concrete(system, state, energy, stop):
        state, left = _advance(system, state, energy, stop)
        return state, left <= stop.tolerance
    chunk, reached = math.ceil(_CHUNK / sum(x.size for x in jax.tree.leaves(state.x))), 0
    while True:
        reached = min(reached + (1 if piecewise else chunk), int(stop.steps))
        if piecewise and reached:
            state, left = _step(system, state, energy)
        else:
            pause = Stop(np.float64(stop.tolerance), np.int64(reached))
            state, left = _advance(system, state, energy, pause)
        left, stuck = np.asarray(left), iteration.is_stuck(np.asarray(state.gains))
        if not left > stop.tolerance or stuck or reached == stop.steps:
            return state, left <= stop.tolerance
        if report is not None:
            report(math.log(min(float(left), 1)) / math.log(min(stop.tolerance, 0.5)))
