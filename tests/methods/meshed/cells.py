"""Cells that only a mesh bounds tightly, their tensors, and the relative error of those.

The tensors are from independent primal and dual curved elements, with holes solved at 1e-8.
"""

import numpy as np

import jaxbounds as jb
from jaxbounds import Material as M
from tests.reference import CELLS

SOFT, HARD = M(1.48), M(80)
TURNED = np.pi / 4


def in_soft(*shapes):
    return jb.Cell(SOFT, shapes)


KNOWN = {
    "turned square": (
        in_soft(jb.Rectangle(0.3**0.5, HARD, angle=TURNED)),
        [[2.9180665868, 0], [0, 2.9180665868]],
        1e-07,
    ),
    "triangle": (
        in_soft(jb.Polygon([[-0.3, -0.2], [0.35, -0.1], [0, 0.3]], HARD)),
        [[2.25928012433, 0.0662549982026], [0.0662549982026, 2.03770834158]],
        2.2e-08,
    ),
    "turned square hole": (
        jb.Cell(M(1), [jb.Polygon.regular(4, 0.15**0.5, M(0))]),
        [[0.489188561693, 0], [0, 0.48918853484]],
        2e-06,
    ),
    "overlapping disks": (
        in_soft(jb.Circles([[0, 0], [0.25, 0.1]], [0.25, 0.2], HARD)),
        [[2.94809347134, 0.182278518066], [0.182278518066, 2.40932933364]],
        5.4e-09,
    ),
    "disk over its images": (
        in_soft(jb.Circle(0.55, HARD)),
        [[61.0828696946, 0], [0, 61.0828696946]],
        6.8e-07,
    ),
    "off-center core": (
        in_soft(jb.Circle(0.4, M(10)), jb.Circle(0.2, HARD, (0.15, 0.05))),
        [[3.59116080605, -0.0095571217958], [-0.0095571217958, 3.56543857243]],
        1e-09,
    ),
    "split ring": (
        in_soft(
            jb.Circle(0.4, HARD), jb.Circle(0.3, SOFT), jb.Rectangle((0.2, 0.08), SOFT, (0.35, 0))
        ),
        [[3.88134934367, 0], [0, 3.54523952751]],
        1e-09,
    ),
    "cross beside a disk": (
        in_soft(
            jb.Rectangle((0.6, 0.15), HARD),
            jb.Rectangle((0.15, 0.6), HARD),
            jb.Circle(0.2, M(20), (0.5, 0.5)),
        ),
        [[2.86147323553, 0], [0, 2.86147323551]],
        2.1e-09,
    ),
    "squares near contact": (
        jb.Cell(M(1), [jb.Rectangle(0.7, M(100), angle=TURNED)]),
        [[5.14729405627, 0], [0, 5.14729405628]],
        1e-09,
    ),
    "honeycomb": (
        jb.Cell(
            HARD,
            [jb.Polygon.regular(6, 0.95 / 3**0.5, M(0), angle=np.pi / 6)],
            jb.Lattice.hexagonal(),
        ),
        4.0724404,
        3e-8,
    ),
    # Dykhne's square root, and Helsing's value.
    "checkerboard": (jb.Cell(M(1), [jb.Rectangle(0.5, M(1e6), (x, x)) for x in (0, 0.5)]), 1000, 0),
    "all but touching disks": (
        jb.Cell(M(1), [jb.Circle(0.5 * (1 - 1e-6) ** 0.5, M(1000))]),
        243.00597813292,
        1e-10,
    ),
    "oblique triangle": (*CELLS["triangle"], 2e-9),
    "tilted ellipse": (*CELLS["tilted ellipse"], 1e-9),
    "two disks": (*CELLS["two disks"], 1e-9),
}
