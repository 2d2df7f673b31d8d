"""The field of either side, and its energy."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import EPS, Array
from jaxbounds.fem import symmetry_correction
from jaxbounds.methods.factorized.assembly import half_edges, rims_of
from jaxbounds.methods.factorized.dissection import Dissection
from jaxbounds.methods.pixels import patch
from jaxbounds.methods.pixels.patch import Recipe
from jaxbounds.phases import distinct
from jaxbounds.physics.laws import MatrixLaw

# The penalties on the dual's curl within a pixel, and on its mean.
_WITHIN, _MEAN = 1e5, 1e9
# The bytes for each pixel that the factors of small boxes may take. The rest are computed twice.
_KEPT = 6e3


def _matrices(recipe: Recipe, roots: Array, symmetric: Array) -> tuple[Array, Array, Array]:
    """A side's roots with any penalty; its matrices; and the root of the penalty on a mean curl."""
    xp, size = checks.namespace(roots, symmetric), recipe.width(roots.shape[-1])
    if roots.shape[-1] < 4:
        return roots, patch.condensed(recipe, roots), np.zeros(size)
    mean = (
        checks.stop_gradient((roots[..., :4] ** 2).sum((1, 2)).max() / 3 * _MEAN) ** 0.5 * symmetric
    )
    roots = xp.where(symmetric, symmetry_correction.penalized(roots, _WITHIN), roots)
    return roots, patch.condensed(recipe, roots), mean * _curl(recipe, size)


def _curl(recipe: Recipe, size: int) -> np.ndarray:
    """From a pixel's coefficients to its mean curl."""
    means = patch.patch(recipe).means
    return np.concatenate([-means[1], means[0], np.zeros(size - 2 * recipe.rim)])


def _mended(
    recipe: Recipe,
    roots: np.ndarray,
    matrices: np.ndarray,
    phase: np.ndarray,
    local: np.ndarray,
    sides: np.ndarray,
) -> np.ndarray:
    """What it may cost to make the dual symmetric."""
    size, solid, rows = local.shape[1], phase >= 0, np.maximum(phase, 0)[None]
    curl = patch.whole(recipe, np.outer(*[symmetry_correction.CURL[: roots.shape[-1]]] * 2))
    lifts = [patch.lifted(recipe, root.T @ root) for root in roots]
    squares = np.stack([lift.T @ curl @ lift for lift in lifts])

    def forms(own: np.ndarray, local: np.ndarray = local) -> np.ndarray:
        return local.mT @ patch.operator(own, rows)(local.T[:, :, None])[:, :, 0].T

    skew = symmetry_correction.Skew(
        forms(squares),
        _curl(recipe, size) @ local,
        64 * EPS * (abs(local).sum(1) + np.sqrt(len(phase))),
        symmetry_correction.KORN[4] * solid,
        np.outer(solid, np.full(4, symmetry_correction.BUBBLE)),
        (np.linalg.norm(roots[:, :3, :4], 2, (1, 2)) ** 2)[phase] * solid,
    )
    routes = symmetry_correction.Routes.of(sides, solid, np.ones(2 * len(sides)))
    met = forms(matrices, local * (np.arange(size) < 2 * recipe.rim)[:, None])
    if size > 2 * recipe.rim:
        met = symmetry_correction.reached(met, roots[phase], 1.0, skew.softness)
    return symmetry_correction.cost(met, skew, routes).mean(0)


class Fields(NamedTuple):
    """For either side: the coefficients [load, function, i, j], the mending, the winding."""

    local: Array
    mended: Array
    winding: Array


def fields_of(recipe: Recipe, plain: int, laws: MatrixLaw) -> Fields:
    """On the host. An edge that ends in no corner of the picture has `plain` modes."""
    laws = jax.tree.map(np.asarray, laws)
    assert laws.labels is not None
    shape, loads = laws.labels.shape, len(laws.loads)
    every = np.hstack([*laws.roots.reshape(2, laws.rigid.shape[1], -1), laws.rigid.T])
    first, kinds = distinct(every)
    kinds, rigid = kinds[laws.labels], laws.rigid[:, first]
    roots = patch.scaled(laws.roots[:, first], shape)
    edges, sides = half_edges(kinds, (recipe.modes, plain))

    def side(dual: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        symmetric = bool(dual and laws.symmetric)
        mu = np.where(rigid[dual], np.inf, (roots[dual] ** 2).sum((1, 2)))
        phase = np.where((mu > 0) & (mu < np.inf), np.arange(len(mu)), -1)[kinds.ravel()]
        own, matrices, mean = _matrices(recipe, roots[dual], symmetric)
        rims, winding = rims_of(recipe, edges, sides, mu, laws, bool(dual))
        system = Dissection(rims, matrices + np.outer(mean, mean), phase.reshape(shape), loads)
        local = rims @ system.least(max(_KEPT * len(phase), 1e8))
        local = local.reshape(len(phase), -1, loads) * (phase >= 0)[:, None, None]
        del rims, system
        cost = np.zeros((loads, loads))
        if symmetric:
            cost = _mended(recipe, own, matrices, phase, local, sides)
        return local.T.reshape(loads, -1, *shape), cost, winding

    if not np.isfinite(every).all():
        return jax.tree.map(lambda x: np.full(x.shape, np.nan), shapes_of(recipe, laws))
    return Fields(*map(np.stack, zip(side(0), side(1), strict=True)))


def shapes_of(recipe: Recipe, laws: Any) -> Fields:
    """Those of the fields."""
    loads, size = len(laws.loads), recipe.width(laws.roots.shape[-1])
    shapes = (2, loads, size, *laws.labels.shape), (2, loads, loads), (2, 2, 2)
    return Fields(*(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes))


def energy(recipe: Recipe, laws: MatrixLaw, fields: Fields) -> Array:
    """The upper tensor of either side, in NumPy or JAX."""
    assert laws.labels is not None
    xp, found = checks.namespace(laws, fields), []
    for dual, local in enumerate(fields.local):
        roots = patch.scaled(laws.roots[dual], laws.labels.shape)
        _, matrices, mean = _matrices(recipe, roots, laws.symmetric & bool(dual))
        curls = mean @ local.reshape(*local.shape[:2], -1)
        found.append(
            patch.energy(matrices, laws.labels, local) + curls @ curls.T / laws.labels.size
        )
    return xp.stack(found) + fields.mended
