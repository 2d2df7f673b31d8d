"""Sweeps and designs take a volume as they take any cell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbounds as jb
from tests.reference import snapshot

LAYERS = np.indices((2, 2, 2))[1] == 0
GRID = {"mu": np.array([0.5, 4.0, 20.0, -1.0, 0.0])}


def laminate(mu, mirror=False):
    return jb.Voxels(1 + (mu - 1) * LAYERS, mirror=mirror)


@pytest.mark.filterwarnings("error::jaxbounds.GapWarning")
def test_a_sweep_over_the_moduli_of_a_laminate(tmp_path):
    arguments = GRID, jb.Fitted(0), ["mu"], tmp_path
    swept, mu = jb.sweep(laminate, *arguments, direction=(0, 1, 0), rtol=1e-6), GRID["mu"][:3]
    assert swept.status.values.tolist() == [0, 0, 0, jb.Status.INVALID_MATERIAL, 0]
    valid, harmonic = swept.isel(mu=slice(3)), 2 * mu / (1 + mu)
    assert np.all((valid.modulus_lower <= harmonic) & (harmonic <= valid.modulus_upper))
    assert_allclose(valid.d_modulus_lower_d_mu, 2 / (1 + mu) ** 2, 1e-6)
    assert_allclose(valid.tortuosity_upper, (1 + mu) / 2 / harmonic, 1e-6)
    assert swept.modulus_lower[-1] == swept.d_tortuosity_lower_d_mu[-1] == 0
    before = snapshot(tmp_path)
    assert jb.sweep(laminate, *arguments, direction=[0, 1, 0]).equals(swept)
    with pytest.raises(ValueError, match="its directions differ"):
        jb.sweep(laminate, *arguments)
    with pytest.raises(ValueError, match="materials or geometry"):
        jb.sweep(lambda mu: laminate(mu, True), *arguments, direction=(0, 1, 0))
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (jb.MM(2), {}, "MM does not cover Voxels"),
        (jb.Fitted(0), {"direction": 0.5}, "is a vector"),
        (jb.Fitted(0), {"physics": "elastic"}, "scalar equation only"),
    ],
)
def test_what_a_volume_does_not_take(method, options, message):
    with pytest.raises(ValueError, match=message):
        jb.sweep(laminate, GRID, method, **options)


def test_a_volume_takes_one_direction():
    with pytest.raises(ValueError, match="direction cannot be swept"):
        jb.sweep(laminate, GRID | {"direction": [0.0, 1.0]}, jb.Fitted(0))


@pytest.mark.thorough
def test_a_design_of_a_volume():
    def loss(b):
        return (b.modulus((0, 1, 0)).mid - 1.5) ** 2

    design = jb.design.optimize(laminate, {"mu": 2.0}, {"mu": (1.0, 9.0)}, loss)
    assert design.parameters["mu"] == pytest.approx(3, 1e-5)
    assert design.bounds.tortuosity((0, 1, 0)).mid == pytest.approx(4 / 3, 1e-5)
