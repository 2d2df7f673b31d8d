import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.materials import STEEL, VOID

pytestmark = pytest.mark.filterwarnings("error::jaxbounds.InputWarning")
WATER, HZ, EZ = M.fluid(1000, 2.2e9), M.dielectric(12, "Hz"), M.dielectric(12, "Ez")


@pytest.mark.parametrize(
    ("pair", "advice"),
    [
        ([WATER, STEEL], r"Material\.fluid\(rho, bulk_modulus\), or as VOID"),
        ([M.elastic(3, 0.3), WATER], "Material.fluid"),
        ([HZ, VOID], r'perfect conductor.*Material\.dielectric\(1, "Hz"\)'),
        ([EZ, VOID], r'Material\.dielectric\(1, "Ez"\)'),
        ([HZ, EZ], "one polarization"),
        ([HZ, jb.materials.SILICON], "no permittivity"),
        ([M.from_speed(3, 2), EZ], "no permittivity"),
    ],
)
def test_materials_of_different_equations_get_advice(pair, advice):
    for build in (
        lambda: jb.Cell(pair[0], [jb.Circle(0.2, pair[1])]),
        lambda: jax.eval_shape(lambda f: jb.nested_squares(f, pair), 0.3),
        lambda: jax.eval_shape(lambda pair: jb.nested_circles(0.3, pair), pair),
        lambda: Pixels.of(np.eye(2, dtype=int), pair, None),
    ):
        with pytest.warns(jb.InputWarning, match=advice) as caught:
            build()
        assert caught[0].filename == __file__


def test_bare_materials_go_with_any_and_all_kinds_stack():
    for pair in ([WATER, VOID], [STEEL, VOID], [HZ, M(0, 0)], [WATER, M(2)], [EZ, EZ]):
        assert jb.nested_squares(0.3, pair).phases()[0].tolist() == [m.mu for m in pair]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), STEEL, WATER, M(2))
    assert stacked.mu.tolist() == [81e9, 1e-3, 2]
