"""What every method must do, in every physics and on every kind of cell.

It refuses the cell by name, or else it encloses the closed form of a laminate, in any unit.
"""

from itertools import product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from jaxbounds import Material as M
from tests.physics.elastic.known import holds, isotropic, laminate, reduced
from tests.tiers import thorough

SOLIDS, TENSORS = [(1.0, 0.35), (20.0, 0.2)], np.array([[[2, 0.5], [0.5, 1]], [[9, -2], [-2, 7]]])
WIDTHS, LABELS = np.array([0.75, 0.25]), np.array([[0, 0], [1, 1], [0, 0], [0, 0]])
METHODS = {
    "PWE": lambda cell: jb.PWE(2),
    "MM": lambda cell: jb.MM(2),
    "Fitted": lambda cell: jb.Fitted(1),
    "Factorized": lambda cell: jb.Factorized(0),
    "Meshed": lambda cell: jb.Meshed(layers("pixels") if isinstance(cell, jb.Voxels) else cell, 3),
}
KINDS = "shapes", "pixels", "voxels"
PHYSICS = "scalar", "anisotropic", "plane strain", "plane stress", "elastic"


def layers(kind, physics="scalar", unit=1.0):
    """Layers across x1, of the densities 1 and 5."""
    if physics == "anisotropic":
        phases = [M(unit * mu, rho) for mu, rho in zip(TENSORS, (1, 5), strict=True)]
    else:
        phases = [M.elastic(unit * e, nu, rho) for (e, nu), rho in zip(SOLIDS, (1, 5), strict=True)]
    if kind == "shapes":
        return jb.Cell(phases[0], [jb.Rectangle((0.25, 1.0), phases[1])])
    pixels = jb.Pixels.of(LABELS, phases)
    return pixels if kind == "pixels" else jb.Voxels(pixels.mu[..., None], pixels.rho[..., None])


def exact(kind, physics):
    if physics == "anisotropic":
        return laminate(TENSORS, WIDTHS, [0])
    if physics == "scalar":
        mu = np.array([young / (2 + 2 * poisson) for young, poisson in SOLIDS])
        return laminate(mu[:, None, None] * np.eye(3 if kind == "voxels" else 2), WIDTHS, [0])
    whole = [isotropic(*solid) for solid in SOLIDS]
    if physics == "elastic":
        return laminate(whole, WIDTHS, [0, 4, 5])
    return laminate([reduced(x, physics) for x in whole], WIDTHS, [0, 2])


def covers(method, kind, physics):
    """The table of the manual's page on methods."""
    if kind == "voxels":
        return method == "Fitted" and physics == "scalar"
    if physics == "scalar":
        return method != "Factorized"
    return method in ("PWE", "Meshed") or (kind == "pixels" and method != "MM")


def named(physics):
    return "scalar" if physics == "anisotropic" else physics


CASES = [case for case in product(METHODS, KINDS, PHYSICS) if case[1:] != ("voxels", "anisotropic")]


@pytest.mark.parametrize(
    ("method", "kind", "physics"),
    [thorough(*x) if x[2] == "elastic" and x[0] != "Meshed" else x for x in CASES if covers(*x)],
)
def test_a_laminate_is_enclosed_in_any_unit(method, kind, physics):
    for unit in (1.0, 3e11, 1e-20):
        cell = layers(kind, physics, unit)
        result = jb.bounds(cell, METHODS[method](cell), physics=named(physics))
        assert result.status == jb.Status.OK and result.density == pytest.approx(2)
        assert holds(result, unit * exact(kind, physics))
        # Only plane waves cannot follow a kink.
        assert method == "PWE" or not holds(result, 1.001 * unit * exact(kind, physics))


def test_all_else_is_refused_by_name():
    for method, kind, physics in (case for case in CASES if not covers(*case)):
        cell = layers(kind, physics)
        with pytest.raises(
            ValueError, match=rf"{method}.* (does not cover|takes only)|Voxels cover"
        ):
            jb.bounds(cell, METHODS[method](cell), physics=named(physics))


@pytest.mark.parametrize(
    ("method", "kind", "physics"),
    [
        ("Meshed", "shapes", "scalar"),
        thorough("Meshed", "pixels", "plane stress"),
        thorough("Factorized", "pixels", "anisotropic"),
        thorough("Fitted", "voxels", "scalar"),
    ],
)
def test_a_traced_batch_has_the_derivative_in_its_unit_and_a_status_for_a_bad_case(
    method, kind, physics
):
    chosen = METHODS[method](layers(kind, physics))

    def solve(unit):
        result = jb.bounds(layers(kind, physics, unit), chosen, physics=named(physics))
        return result.tensor, result.status

    tensor, status = jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True)))(np.array([2.0, -1.0]))
    assert status.tolist() == [jb.Status.OK, jb.Status.INVALID_MATERIAL]
    for side in (tensor.lower, tensor.upper):
        assert_allclose(side[0], exact(kind, physics), 1e-6, 1e-7)
        assert np.isnan(side[1]).any()
