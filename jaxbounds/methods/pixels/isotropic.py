"""`Fitted` for pixels: the condensed rectangle, matrix-free, by conjugate gradients."""

from __future__ import annotations

import math
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.grid import MILD, Grid
from jaxbounds.methods.pixels import stencil
from jaxbounds.methods.pixels.stencil import CLASSES, Constraints, Field
from jaxbounds.methods.shared import convergence
from jaxbounds.methods.tiles.element import TileBasis, block, widened
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.conjugate_gradients import implicit, iterate
from jaxbounds.numerics.rules import anywhere
from jaxbounds.numerics.stationary import stationary
from jaxbounds.physics.laws import HOLE, Solution

# From this many pixels on, the steps' time is worth more than that of compiling.
_LARGE = 100**2
# The vertices alone are first solved to this tolerance. Their steps cost a fraction.
_ROUGH = 5e-2


class _PixelProblem(NamedTuple):
    mu: Array
    blocks: Array
    constraints: Constraints | None
    tolerance: Array


def _float32_pays(shape: tuple[int, ...], tolerance: float) -> bool:
    """Whether float32 is worth it and will do, at a contrast up to `MILD`.

    A field may span a quarter of the picture, in units of one pixel's strain. Its rounding,
    squared and times the contrast, must stay well inside the tolerance.
    """
    return math.prod(shape) >= _LARGE and tolerance >= max(1e-6, 2e-15 * MILD * max(shape) ** 2)


def _rise(problem: _PixelProblem, load: Array) -> Array:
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


def _minimizer(
    loads: np.ndarray, single: bool | None, limit: int, problem: _PixelProblem
) -> tuple[Field, Array]:
    """The field for each load, and whether its iteration converged.

    `single` says whether to iterate in float32. None leaves that to the contrast.
    """
    modes = problem.blocks.shape[-1] // 2
    # A pore has no say in the field. Its derivative is kept, for that of the field.
    mu = problem.mu - jax.lax.stop_gradient(jnp.where(problem.mu == HOLE, HOLE, 0.0))
    force = stencil.operator(mu, problem.blocks, problem.constraints)

    fixed_mu, blocks = jax.lax.stop_gradient((mu, problem.blocks))
    spaces = [blocks[:, :1, :1], blocks] if modes and mu.size >= _LARGE else [blocks]
    operators = [stencil.operator(fixed_mu, b, problem.constraints) for b in spaces]
    stages = [(op, stencil.preconditioner(op, b)) for op, b in zip(operators, spaces, strict=True)]

    def solve(tolerance: Array, right: Field) -> tuple[Field, Array]:
        ways = [partial(_iterate, dtype, limit, stages, tolerance) for dtype in (float, np.float32)]
        if single is not None:
            return ways[single](right)
        return jax.lax.cond(anywhere(jnp.any((fixed_mu > 0) & (fixed_mu * MILD < 1))), *ways, right)

    def for_load(load: Array) -> tuple[Field, Array]:
        one, edge = (jnp.zeros((count, *mu.shape)) for count in (1, 2 * modes))
        start, rise = Field(one, edge, edge, None), _rise(problem, load)
        if problem.constraints is not None:
            start = Field(-jnp.tensordot(load[None], problem.constraints.place, 1), edge, edge, one)
        corners = stencil.nodal(start, rise)[:3]
        stress = mu * stencil.mix(force.element[:, :3], corners)
        initial, right = jnp.sum(corners * stress[:3]), force.assemble(stress, start)
        # A start that is in balance leaves only rounding, which no field can balance.
        noise = 64 * EPS * jnp.max(abs(stress[:3]))
        idle = jnp.stack([jnp.all(abs(x) <= noise) for x in jax.tree.leaves(right)]).all()
        right = jax.tree.map(lambda x: x - jax.lax.stop_gradient(x * idle), right)
        relative = jax.lax.stop_gradient(load @ problem.tolerance / (initial + HOLE))
        change, converged = implicit(force.__call__, right, partial(solve, relative))
        change = stencil.admissible(problem.constraints, change)
        return jax.tree.map(jnp.subtract, start, change), converged

    return jax.lax.map(for_load, loads)


def _energy(loads: np.ndarray, problem: _PixelProblem, fields: Field) -> Array:
    """The energy as a float64 sum of squares. Differences come first: stiff pixels lose nothing."""
    size = problem.blocks.shape[-1]
    # The constant has no energy, and no part in the `nodal` values.
    constant = np.zeros((4, size, size))
    constant[0, 0, 0] = 1
    roots = dense.cholesky(problem.blocks + constant).mT @ stencil.by_class(size // 2)
    roots = roots.reshape(4 * size, -1)[1:]
    strains, index = [], range(len(loads))
    for k, load in enumerate(loads):
        field = jax.tree.map(itemgetter(k), fields)
        strains.append(stencil.mix(roots, stencil.nodal(field, _rise(problem, load))))
    pairs = {(k, m): lanes.total(strains[k] * strains[m]) for k in index for m in range(k + 1)}
    sums = {pair: (problem.mu * density).sum(0).sum() for pair, density in pairs.items()}
    return jnp.array([[sums[max(k, m), min(k, m)] for m in index] for k in index])


def solve_side(
    layout: Grid,
    values: Float[Array, "i j"],
    rigid: Bool[Array, "i j"] | None,
    space: TileBasis,
    tolerance: float,
    limit: int,
) -> Solution:
    """The energy of the last iterate, which is a bound wherever the iteration stops."""
    loads = np.eye(2)[: 1 if layout.symmetry.isotropic else 2]
    ratio = jnp.asarray(layout.metric[0, 0] * values.shape[0] / values.shape[1])
    blocks = jnp.stack([block(space, p, q, ratio) for p, q in CLASSES])
    constraints, unbounded = (
        (None, None) if rigid is None else stencil.constraints(rigid, values == HOLE)
    )
    # The tolerance is meant for the final energy: at least the harmonic mean, and with pores
    # seldom far below the arithmetic one.
    least = jnp.maximum(1 / jnp.mean(1 / values), jnp.mean(values) / 30) * jnp.diag(layout.metric)
    mu = values if rigid is None else jnp.where(rigid, 0.0, values)

    problem = _PixelProblem(mu, blocks, constraints, jax.lax.stop_gradient(tolerance * least))
    best = partial(
        _minimizer, loads, layout.mild if _float32_pays(mu.shape, tolerance) else False, limit
    )
    tensor, converged = stationary(partial(_energy, loads), best, problem)
    tensor = tensor * np.eye(2) if len(loads) == 1 else tensor
    tensor = widened(tensor, jnp.mean(mu), layout.metric, mu.size)
    return Solution(tensor, convergence(converged), unbounded)
