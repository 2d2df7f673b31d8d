"""`Fitted` for pixels whose laws are matrices, matrix-free, by conjugate gradients.

A field is [load, component, unknown, i, j]. Each pixel owns its first corner, and the modes of its
first edge along either axis. The preconditioner is the inverse for a uniform cell, by FFT, so the
number of steps grows with the root of the contrast, and not with the picture.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array, stop_gradient
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.pixels import patch
from jaxbounds.methods.pixels.patch import CORNERS, EDGES, Recipe
from jaxbounds.methods.shared import convergence
from jaxbounds.numerics import dense, lanes, small
from jaxbounds.numerics.conjugate_gradients import conjugate_gradients
from jaxbounds.numerics.stationary import stationary
from jaxbounds.physics.laws import MatrixLaw, Solution


class _MosaicProblem(NamedTuple):
    matrices: Array
    labels: Array
    tolerance: Array


def _local(field: Array, axial: bool) -> Array:
    """Each pixel's boundary DOFs, [load, function, i, j], without the loads."""
    modes, vertex = field.shape[2] // 2, field[:, :, :1]

    def at(x: Array, place: tuple[int, int]) -> Array:
        return jnp.roll(x, (-place[0], -place[1]), (3, 4))

    parts = [at(vertex, place) - vertex for place in CORNERS]
    parts += [at(field[:, :, 1 + k * modes : 1 + (k + 1) * modes], place) for k, place in EDGES]
    dofs = jnp.concatenate(parts, axis=2).reshape(len(field), -1, *field.shape[3:])
    return jnp.pad(dofs, ((0, 0), (0, int(axial)), (0, 0), (0, 0)))


def _loads(recipe: Recipe, loads: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """What the loads add to each pixel's boundary DOFs, [load, function, 1, 1]."""
    count = loads.shape[1] // 2
    means = loads[:, : 2 * count].reshape(len(loads), count, 2)
    means = means * patch.scales(shape, count)[:, None]
    dofs = np.pad(means / shape @ np.array(CORNERS).T, ((0, 0), (0, 0), (0, recipe.boundary - 3)))
    return np.hstack([dofs.reshape(len(loads), -1), loads[:, 2 * count :]])[..., None, None]


def _dof_map(recipe: Recipe) -> np.ndarray:
    """A pixel's boundary DOFs from its unknowns and three neighbours': [2, 2, DOF, unknown]."""
    modes = np.arange(recipe.modes)
    dof_map = np.zeros((2, 2, recipe.boundary, 1 + 2 * len(modes)))
    dof_map[0, 0, :3, 0] = -1
    for k, place in enumerate(CORNERS):
        dof_map[*place, k, 0] = 1
    for k, (axis, place) in enumerate(EDGES):
        dof_map[*place, 3 + k * len(modes) + modes, 1 + axis * len(modes) + modes] = 1
    return dof_map


def _preconditioner(
    recipe: Recipe, matrix: Array, shape: tuple[int, ...]
) -> Callable[[Array], Array]:
    """The inverse for a cell whose pixels all have that matrix.

    A half turn leaves the matrix as it is. So its symbol is real, if each unknown is placed at the
    middle of its edge and the odd modes are taken as imaginary.
    """
    count, modes = len(matrix) // recipe.boundary, recipe.modes
    size, eye = count * recipe.boundary, np.eye(count * (1 + 2 * modes))
    dof_map = np.kron(np.eye(count), _dof_map(recipe)).reshape(4, size, -1)
    blocks = jnp.einsum("pri,rs,qsj->ijpq", dof_map, matrix[:size, :size], dof_map)
    blocks, places = blocks.reshape(*eye.shape, 16), np.array(list(np.ndindex(2, 2)))
    middles = np.tile(np.repeat([[0, 0], [0.5, 0], [0, 0.5]], [1, modes, modes], 0), (count, 1))
    odd = np.tile(np.append(0, np.arange(2 * modes) % 2), count)
    axes = jnp.fft.fftfreq(shape[0]), jnp.fft.rfftfreq(shape[1])
    k: Array = jnp.stack(jnp.meshgrid(*axes, indexing="ij"))
    turns = jnp.tensordot(middles, k, 1) + odd[:, None, None] / 4
    shifts = jnp.tensordot((places - places[:, None]).reshape(16, 2), k, 1)
    turns, shifts = lanes.kept([jnp.exp(2j * np.pi * x) for x in (turns, shifts)])
    # The mean of the corners has no energy.
    idle = (k == 0).all(0) & (middles.sum(1) == 0)[:, None, None]

    def inverted(row: tuple[Array, Array, Array]) -> Array:
        turn, shift, idle = row
        symbol = jax.lax.complex(blocks @ shift.real, blocks @ shift.imag)
        symbol = (turn.conj()[:, None] * symbol * turn).real.T + idle.T[..., None] * eye
        if modes:
            half = dense.across(dense.cholesky(symbol), jnp.broadcast_to(eye, symbol.shape))
        else:
            half = small.whitened(small.factor(symbol)[0], eye).mT
        return (half @ half.mT).T * ~idle

    rows = [jnp.moveaxis(x, 1, 0) for x in (turns, shifts, idle)]
    inverse = lanes.kept(jnp.moveaxis(jax.lax.map(inverted, tuple(rows)), 0, 2))

    def smooth(residual: Array) -> Array:
        waves = jnp.fft.rfft2(residual.reshape(len(residual), -1, *shape)) * turns.conj()
        parts = lanes.kept(jnp.stack([waves.real, waves.imag]))
        parts = lanes.kept(sum(inverse[:, j] * parts[:, :, j, None] for j in range(len(inverse))))
        return jnp.fft.irfft2(jax.lax.complex(*parts) * turns, shape).reshape(residual.shape)

    return smooth


def _minimizer(
    recipe: Recipe, loads: np.ndarray, limit: int, problem: _MosaicProblem
) -> tuple[Array, Array]:
    matrices, labels, tolerance = problem
    shape, count, axial = labels.shape, loads.shape[1] // 2, loads.shape[1] % 2 == 1
    like = jax.ShapeDtypeStruct((len(loads), count, 1 + 2 * recipe.modes, *shape), np.float64)
    assemble = jax.linear_transpose(partial(_local, axial=axial), like)
    fractions = jnp.zeros(len(matrices)).at[labels].add(1 / labels.size)
    smooth = _preconditioner(recipe, jnp.tensordot(fractions, stop_gradient(matrices), 1), shape)
    times = patch.operator(matrices, labels)

    def force(local: Array) -> Array:
        return assemble(times(local))[0]

    start = jnp.broadcast_to(_loads(recipe, loads, shape), (len(loads), matrices.shape[-1], *shape))
    initial = stop_gradient(jnp.trace(patch.energy(matrices, labels, start)))
    # A start that is in balance leaves only rounding, which no field can balance.
    right = -force(start)
    right = right - stop_gradient(right * (jnp.abs(right).max() <= 1e-13 * jnp.abs(matrices).max()))
    return conjugate_gradients(
        lambda x: force(_local(x, axial)), right, smooth, tolerance / initial, limit
    )


def _energy(recipe: Recipe, loads: np.ndarray, problem: _MosaicProblem, field: Array) -> Array:
    local = _local(field, loads.shape[1] % 2 == 1) + _loads(recipe, loads, problem.labels.shape)
    return patch.energy(problem.matrices, problem.labels, local)


def solve_matrices(
    layout: Grid, law: MatrixLaw, recipe: Recipe, tolerance: float, limit: int
) -> Solution:
    """The energy of the last iterate on either side, which is a bound wherever that stops."""
    assert law.labels is not None
    labels, loads = jnp.asarray(law.labels), law.loads

    def side(data: tuple[Array, Array]) -> Solution:
        roots, unbounded = data
        # The tolerance is meant for the softest load's final energy: at least the harmonic mean,
        # and with pores seldom far below the arithmetic one.
        strains = small.product(stop_gradient(roots), loads[: 1 + law.components].T)
        sizes = (strains**2).sum(1).min(1)[labels]
        least = jnp.maximum(1 / jnp.mean(1 / sizes), jnp.mean(sizes) / 100)
        matrices = patch.condensed(recipe, patch.scaled(roots, labels.shape))
        problem = _MosaicProblem(matrices, labels, tolerance * least)
        tensor, converged = stationary(
            partial(_energy, recipe, loads), partial(_minimizer, recipe, loads, limit), problem
        )
        return Solution(tensor, convergence(converged), unbounded)

    free, unbounded = law.unconstrained(layout)
    return jax.lax.map(side, (free.roots, unbounded))
