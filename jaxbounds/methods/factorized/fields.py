"""The field of either side on pixels, and its energy."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbounds import checks
from jaxbounds.checks import EPS, Array
from jaxbounds.fem import symmetry_correction
from jaxbounds.methods.factorized.assembly import dof_matrix_of, half_edges
from jaxbounds.methods.factorized.dissection import NestedDissection
from jaxbounds.methods.pixels import patch
from jaxbounds.methods.pixels.patch import Recipe
from jaxbounds.phases import distinct
from jaxbounds.physics.laws import MatrixLaw

# The penalties on the dual's curl within a pixel, and on its mean.
_WITHIN, _MEAN = 1e5, 1e9
# The bytes for each pixel that the factors of small boxes may take. The rest are computed twice.
_KEPT = 6e3


def _matrices(recipe: Recipe, roots: Array, symmetric: Array | bool) -> tuple[Any, Any, Array]:
    """A side's roots with any penalty; its matrices; and the root of the penalty on a mean curl."""
    xp, size = checks.namespace(roots, symmetric), recipe.width(roots.shape[-1])
    if roots.shape[-1] < 4:
        return roots, patch.condensed(recipe, roots), np.zeros(size)
    mean = checks.stop_gradient((roots[..., :4] ** 2).sum((1, 2)).max() / 3 * _MEAN) ** 0.5
    mean = mean * symmetric
    roots = xp.where(symmetric, roots + symmetry_correction.curl_penalty(roots, _WITHIN), roots)
    return roots, patch.condensed(recipe, roots), mean * _curl(recipe, size)


def _curl(recipe: Recipe, size: int) -> np.ndarray:
    """The row that gives a pixel's mean curl from its coefficients."""
    means = patch.patch(recipe).means
    return np.concatenate([-means[1], means[0], np.zeros(size - 2 * recipe.boundary)])


def _correction(
    recipe: Recipe,
    roots: np.ndarray,
    matrices: np.ndarray,
    phase: np.ndarray,
    local: np.ndarray,
    sides: np.ndarray,
) -> Array:
    """The most energy that making the dual symmetric may add, [load, load]."""
    size, solid, rows = local.shape[1], phase >= 0, np.maximum(phase, 0)[None]
    curl = patch.stiffness_matrix(
        recipe, np.outer(*[symmetry_correction.CURL[: roots.shape[-1]]] * 2)
    )
    lifts = [patch.extension(recipe, root.T @ root) for root in roots]
    squares = np.stack([lift.T @ curl @ lift for lift in lifts])

    def forms(table: np.ndarray, local: np.ndarray = local) -> Array:
        return local.mT @ patch.operator(table, rows)(local.T[:, :, None])[:, :, 0].T

    curls = symmetry_correction.Curls(
        forms(squares),
        _curl(recipe, size) @ local,
        64 * EPS * (abs(local).sum(1) + np.sqrt(len(phase))),
        symmetry_correction.KORN[4] * solid,
        np.outer(solid, np.full(4, symmetry_correction.BUBBLE)),
        (np.linalg.norm(roots[:, :3, :4], 2, (1, 2)) ** 2)[phase] * solid,
    )
    routes = symmetry_correction.CurlRoutes.of(sides, solid, np.ones(2 * len(sides)))
    misfit = forms(matrices, local * (np.arange(size) < 2 * recipe.boundary)[:, None])
    if size > 2 * recipe.boundary:
        misfit = symmetry_correction.axial_misfit(misfit, roots[phase], 1.0, curls.softness)
    return symmetry_correction.correction_energy(misfit, curls, routes).mean(0)


class Fields(NamedTuple):
    """The pixels' coefficients, the energy of the symmetry correction, and what percolates."""

    local: Float[Array, "side load function i j"]
    correction: Float[Array, "side load load"]
    percolation: Float[Array, "side 2 2"]


def solve_fields(recipe: Recipe, plain: int, law: MatrixLaw) -> Fields:
    """Solve both sides on the host. An edge that ends in no corner has `plain` modes."""
    law = jax.tree.map(np.asarray, law)
    assert law.labels is not None
    shape, loads = law.labels.shape, len(law.loads)
    every = np.hstack([*law.roots.reshape(2, law.rigid.shape[1], -1), law.rigid.T])
    first, kinds = distinct(every)
    kinds, rigid = kinds[law.labels], law.rigid[:, first]
    roots = patch.scaled(law.roots[:, first], shape)
    edges, sides = half_edges(kinds, (recipe.modes, plain))

    def side(dual: int) -> tuple[np.ndarray, Array, np.ndarray]:
        symmetric = bool(dual and law.symmetric)
        mu = np.where(rigid[dual], np.inf, (roots[dual] ** 2).sum((1, 2)))
        phase = np.where((mu > 0) & (mu < np.inf), np.arange(len(mu)), -1)[kinds.ravel()]
        penalized, matrices, mean = _matrices(recipe, roots[dual], symmetric)
        dof_matrix, percolation = dof_matrix_of(recipe, edges, sides, mu, law, bool(dual))
        stiffness = matrices + np.outer(mean, mean)
        system = NestedDissection(dof_matrix, stiffness, phase.reshape(shape), loads)
        local = dof_matrix @ system.solve(max(_KEPT * len(phase), 1e8))
        local = local.reshape(len(phase), -1, loads) * (phase >= 0)[:, None, None]
        del dof_matrix, stiffness, system
        cost: Array = np.zeros((loads, loads))
        if symmetric:
            cost = _correction(recipe, penalized, matrices, phase, local, sides)
        return local.T.reshape(loads, -1, *shape), cost, percolation

    if not np.isfinite(every).all():
        return jax.tree.map(lambda x: np.full(x.shape, np.nan), field_shapes(recipe, law))
    return Fields(*map(np.stack, zip(side(0), side(1), strict=True)))


def field_shapes(recipe: Recipe, law: Any) -> Any:
    """The shapes and types of the `Fields` of a law, for a call to the host."""
    loads, size = len(law.loads), recipe.width(law.roots.shape[-1])
    shapes = (2, loads, size, *law.labels.shape), (2, loads, loads), (2, 2, 2)
    return Fields._make(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)


def energy(recipe: Recipe, law: MatrixLaw, fields: Fields) -> Float[Array, "side load load"]:
    """The upper tensor of either side, in NumPy or JAX."""
    assert law.labels is not None
    xp, tensors = checks.namespace(law, fields), []
    for dual, local in enumerate(fields.local):
        roots = patch.scaled(law.roots[dual], law.labels.shape)
        _, matrices, mean = _matrices(recipe, roots, law.symmetric & bool(dual))
        curls = mean @ local.reshape(*local.shape[:2], -1)
        tensor = patch.energy(matrices, law.labels, local)
        tensors.append(tensor + curls @ curls.T / law.labels.size)
    return xp.stack(tensors) + fields.correction
