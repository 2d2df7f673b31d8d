import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

import jaxbounds as jb

CELL = jb.Cell(jb.Material(1), [jb.Circle(0.2, jb.Material(4), (0.5, 0.5))])


def test_each_plot_draws_its_quantity_on_the_axes_given():
    figure, axes = plt.subplots(1, 4)
    result = jb.bounds(CELL, jb.PWE(2))
    speed = result.speed()

    assert jb.plot.cell(CELL, axes[0]) is axes[0]
    assert len(axes[0].patches) == 2 + 4  # the frame, the matrix, and the disk at each corner
    assert jb.plot.slowness(result, axes[1]) is axes[1]
    assert_allclose(np.hypot(*axes[1].lines[0].get_data()), 1 / speed.upper)
    assert jb.plot.bands(CELL, result, N=2, ax=axes[2]) is axes[2]
    k, omega = axes[2].lines[2].get_data()
    assert_allclose([k[-1], omega[1] / k[1]], [np.pi, speed.upper], 1e-4)
    assert jb.plot.convergence(CELL, [1, 2], [jb.PWE], axes[3]) is axes[3]
    assert_allclose(axes[3].lines[0].get_ydata()[1], result.modulus().gap)
    figure.canvas.draw()
    plt.close(figure)
