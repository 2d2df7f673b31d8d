"""`Fitted` for pixels: the condensed rectangle, matrix-free, by conjugate gradients."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.grid import MILD, Grid
from jaxbounds.methods.pixels import stencil
from jaxbounds.methods.pixels.stencil import CLASSES, Extremes, Field
from jaxbounds.methods.shared import convergence
from jaxbounds.methods.tiles.element import Space, block, widened
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.conjugate_gradients import implicit, iterate
from jaxbounds.numerics.rules import anywhere
from jaxbounds.numerics.stationary import stationary
from jaxbounds.physics.laws import HOLE, Solution

# From this many pixels on, the steps' time is worth more than that of compiling.
_LARGE = 100**2
# The vertices alone are first solved to this tolerance. Their steps cost a fraction.
_ROUGH = 5e-2


class _Problem(NamedTuple):
    mu: Array
    blocks: Array
    extremes: Extremes | None
    tolerance: Array


def _pays(shape: tuple[int, ...], tolerance: float) -> bool:
    """Whether float32 is worth it and will do, at a contrast up to `MILD`.

    A field may span a quarter of the picture, in units of one pixel's strain. Its rounding,
    squared and times the contrast, must stay well inside the tolerance.
    """
    return math.prod(shape) >= _LARGE and tolerance >= max(1e-6, 2e-15 * MILD * max(shape) ** 2)


def _rise(problem: _Problem, load: Array) -> Array:
    """The load's own linear field at the far corners of a pixel."""
    return np.array(CLASSES[1:]) / problem.mu.shape @ load


def _cast(tree: Any, dtype: type) -> Any:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def _iterate(
    dtype: type, limit: int, stages: list[Any], tolerance: Array, right: Field
) -> tuple[Field, Array]:
    """Solve in the given precision, from the vertices' own solution if there are two stages."""
    size = jnp.stack([jnp.max(abs(x), initial=1e-200) for x in jax.tree.leaves(right)]).max()
    stages, right = _cast((stages, jax.tree.map(lambda x: x / size, right)), dtype)
    start, (*coarse, (apply, smooth)) = None, stages
    for rough_apply, rough_smooth in coarse:
        bare = right._replace(along=right.along[:0], across=right.across[:0])
        rough = iterate(rough_apply, rough_smooth, bare, _ROUGH, limit)[0]
        start = rough._replace(along=0 * right.along, across=0 * right.across)
    x, converged = iterate(apply, smooth, right, tolerance, limit, start)
    return jax.tree.map(lambda x: x * size, _cast(x, np.float64)), converged


def _best(
    loads: np.ndarray, single: bool | None, limit: int, problem: _Problem
) -> tuple[Field, Array]:
    """The field for each load, and whether its iteration converged.

    `single` says whether to iterate in float32. None leaves that to the contrast.
    """
    modes = problem.blocks.shape[-1] // 2
    # A pore has no say in the field. Its derivative is kept, for that of the field.
    mu = problem.mu - jax.lax.stop_gradient(jnp.where(problem.mu == HOLE, HOLE, 0.0))
    force = stencil.operator(mu, problem.blocks, problem.extremes)

    held, blocks = jax.lax.stop_gradient((mu, problem.blocks))
    spaces = [blocks[:, :1, :1], blocks] if modes and mu.size >= _LARGE else [blocks]
    operators = [stencil.operator(held, own, problem.extremes) for own in spaces]
    stages = [
        (op, stencil.preconditioner(op, own)) for op, own in zip(operators, spaces, strict=True)
    ]

    def solve(tolerance: Array, right: Field) -> tuple[Field, Array]:
        ways = [partial(_iterate, dtype, limit, stages, tolerance) for dtype in (float, np.float32)]
        if single is not None:
            return ways[single](right)
        return jax.lax.cond(anywhere(jnp.any((held > 0) & (held * MILD < 1))), *ways, right)

    def for_load(load: Array) -> tuple[Field, Array]:
        one, edge = (jnp.zeros((count, *mu.shape)) for count in (1, 2 * modes))
        start, rise = Field(one, edge, edge, None), _rise(problem, load)
        if problem.extremes is not None:
            start = Field(-jnp.tensordot(load[None], problem.extremes.place, 1), edge, edge, one)
        corners = stencil.nodal(start, rise)[:3]
        stress = mu * stencil.mix(force.element[:, :3], corners)
        initial, right = jnp.sum(corners * stress[:3]), force.gathered(stress, start)
        # A start that is in balance leaves only rounding, which no field can balance.
        noise = 64 * EPS * jnp.max(abs(stress[:3]))
        idle = jnp.stack([jnp.all(abs(x) <= noise) for x in jax.tree.leaves(right)]).all()
        right = jax.tree.map(lambda x: x - jax.lax.stop_gradient(x * idle), right)
        relative = jax.lax.stop_gradient(load @ problem.tolerance / (initial + HOLE))
        change, converged = implicit(force.__call__, right, partial(solve, relative))
        change = stencil.admissible(problem.extremes, change)
        return jax.tree.map(jnp.subtract, start, change), converged

    return jax.lax.map(for_load, loads)


def _energy(loads: np.ndarray, problem: _Problem, fields: Field) -> Array:
    """A sum of squares, always in float64. Differences come first, so stiff pixels lose nothing."""
    size = problem.blocks.shape[-1]
    # The constant has no energy, and no part in the `nodal` values.
    constant = np.zeros((4, size, size))
    constant[0, 0, 0] = 1
    roots = dense.cholesky(problem.blocks + constant).mT @ stencil.by_class(size // 2)
    roots = roots.reshape(4 * size, -1)[1:]
    strains = [
        stencil.mix(
            roots, stencil.nodal(jax.tree.map(lambda x, k=k: x[k], fields), _rise(problem, load))
        )
        for k, load in enumerate(loads)
    ]
    pairs = {
        (k, m): lanes.total(strains[k] * strains[m])
        for k in range(len(loads))
        for m in range(k + 1)
    }
    sums = {pair: (problem.mu * density).sum(0).sum() for pair, density in pairs.items()}
    return jnp.array(
        [[sums[max(k, m), min(k, m)] for m in range(len(loads))] for k in range(len(loads))]
    )


def upper(
    layout: Grid, values: Array, rigid: Array | None, space: Space, tolerance: float, limit: int
) -> Solution:
    """The energy of the last iterate, which is a bound wherever the iteration stops."""
    loads = np.eye(2)[: 1 if layout.symmetry.isotropic else 2]
    ratio = jnp.asarray(layout.metric[0, 0] * values.shape[0] / values.shape[1])
    blocks = jnp.stack([block(space, p, q, ratio) for p, q in CLASSES])
    extremes, winding = (None, None) if rigid is None else stencil.extremes(rigid, values == HOLE)
    # The tolerance is meant for the final energy: at least the harmonic mean, and with pores
    # seldom far below the arithmetic one.
    least = jnp.maximum(1 / jnp.mean(1 / values), jnp.mean(values) / 30) * jnp.diag(layout.metric)
    mu = values if rigid is None else jnp.where(rigid, 0.0, values)

    problem = _Problem(mu, blocks, extremes, jax.lax.stop_gradient(tolerance * least))
    best = partial(_best, loads, layout.mild if _pays(mu.shape, tolerance) else False, limit)
    tensor, converged = stationary(partial(_energy, loads), best, problem)
    tensor = tensor * np.eye(2) if len(loads) == 1 else tensor
    return Solution(
        widened(tensor, jnp.mean(mu), layout.metric, mu.size), convergence(converged), winding
    )
