"""`rtol` limits the gap in every direction, and not only in the one that a sweep stores."""

import numpy as np
import pytest

import jaxbounds as jb
from jaxbounds import Material as M


def test_a_gap_across_the_stored_direction_is_counted():
    """Along x1 the modulus of these layers is 1 throughout. Along x2 it is not."""

    def layers(mu):
        return jb.Pixels.of([[0], [1]], [M(np.eye(2)), M(np.diag([1, 0]) + mu * np.diag([0, 1]))])

    with pytest.warns(jb.GapWarning, match="wider than rtol at 1 of the points"):
        swept = jb.sweep(layers, {"mu": [1.0, 9.0]}, jb.PWE(0), rtol=1e-3)
    assert np.all(swept.modulus_upper - swept.modulus_lower < 1e-9)
    with pytest.raises(ValueError, match="rtol must be positive"):
        jb.sweep(layers, {"mu": [1.0]}, jb.PWE(0), rtol=0)


def test_a_trivial_bound_is_counted_also_in_a_store_and_an_invalid_point_is_not(tmp_path):
    def square(mu):
        return jb.nested_squares(0.25, [M(1), M(mu)])

    for _ in range(2):
        with pytest.warns(jb.GapWarning, match="at 2 of the points, and at most 2.0"):
            jb.sweep(square, {"mu": [1.0, 0.0, np.inf, -1.0]}, jb.PWE(0), store=tmp_path, rtol=1e-3)
