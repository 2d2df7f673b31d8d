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


def test_the_mesh_tiles_the_cell_and_the_field_of_a_laminate_is_uniform_in_each_layer():
    figure, (left, right) = plt.subplots(1, 2)
    cell = jb.Cell(jb.Material(1), [jb.Rectangle((2, 0.5), jb.Material(4))], jb.Lattice.square(2))
    assert jb.plot.mesh(cell, ax=left) is left and left.get_xlim() == (-1, 1)
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    paths = [path for collection in left.collections for path in collection.get_paths()]
    assert np.all(sum(path.contains_points(points) for path in paths) == 1)

    (shown,) = jb.plot.field(cell, ax=right).collections
    heights = np.array([path.vertices[:4, 1].mean() for path in shown.get_paths()])
    assert_allclose(shown.get_array(), np.where(abs(heights) < 0.25, 4, 1), 1e-9)
    figure.canvas.draw()
    plt.close(figure)
