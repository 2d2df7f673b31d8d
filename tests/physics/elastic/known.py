"""Elastic cells whose stiffness is known, and closed forms that do not use the package.

The tensors are from primal and dual elements in NGSolve, with holes solved at 1e-8.
"""

import numpy as np
from scipy.linalg import eigvalsh

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.materials import VOID

EPOXY, STEEL, PLATE = M.elastic(4.35, 0.368), M.elastic(210.6, 0.3), M.elastic(1, 0.3)
RIGID, HEXAGONAL = M(np.inf), jb.Lattice.hexagonal()
BORON = jb.nested_circles(0.47, [M.elastic(68.3, 0.3), M.elastic(379.3, 0.1)])
TILTED = jb.Cell(EPOXY, [jb.Ellipse((0.4, 0.2), STEEL, angle=0.5)])


def square(c11, c12, c66):
    return np.array([[c11, c12, 0], [c12, c11, 0], [0, 0, c66]])


KNOWN = {
    "rods": (
        jb.nested_circles(0.5, [EPOXY, STEEL]),
        square(19.1567807173, 7.276833904426, 3.409679932762),
        1e-8,
    ),
    "hexagonal rods": (
        jb.nested_circles(0.5, [EPOXY, STEEL], lattice=HEXAGONAL),
        square(17.415883125, 8.770386046737, 4.32274853913),
        1e-8,
    ),
    "boron": (BORON, square(161.0228841813, 46.32938519423, 45.82432808062), 1e-8),
    "square": (
        jb.nested_squares(0.25, [EPOXY, STEEL]),
        square(11.5383654573, 5.482803763385, 2.256164529235),
        4.4e-8,
    ),
    "tilted ellipse": (
        TILTED,
        np.array(
            [
                [11.80586056419, 5.975155389624, 0.3220629923323],
                [5.975155389624, 10.65806544553, 0.1808188536959],
                [0.3220629923323, 0.1808188536959, 2.35656475037],
            ]
        ),
        1e-8,
    ),
    "round holes": (
        jb.nested_circles(0.5, [PLATE, VOID]),
        square(0.3093946581309, 0.04693010965822, 0.03471855311441),
        2e-6,
    ),
    "hexagonal holes": (
        jb.nested_circles(0.5, [PLATE, VOID], lattice=HEXAGONAL),
        square(0.260139968454, 0.1091400688481, 0.07549994980297),
        2e-6,
    ),
    "turned square holes": (
        jb.Cell(PLATE, [jb.Polygon.regular(4, 0.15**0.5, VOID)]),
        square(0.42742414802, 0.09289874341771, 0.1224954549622),
        2e-6,
    ),
}


def physics_of(name):
    return "plane stress" if "holes" in name else "plane strain"


def gap(result):
    lower, upper = np.asarray(result.tensor.lower), np.asarray(result.tensor.upper)
    return eigvalsh(upper - lower, (upper + lower) / 2)[-1]


def holds(result, tensor, rtol=1e-13):
    """As quadratic forms, where the tensor is good to `rtol`."""
    lower, upper = np.asarray(result.tensor.lower), np.asarray(result.tensor.upper)
    margins = [eigvalsh(x, tensor)[0] for x in (upper - tensor, tensor - lower)]
    return bool(result.ok) and min(margins) >= -rtol


def meet(first, second):
    """Whether two results can be of one cell."""
    for a, b in ((first, second), (second, first)):
        lower, upper = np.asarray(a.tensor.lower), np.asarray(b.tensor.upper)
        kept = np.ix_(*[np.isfinite(np.diag(upper))] * 2)
        if np.linalg.eigvalsh((upper - lower)[kept]).min(initial=0) < -1e-15 * abs(lower[kept]).max(
            initial=0
        ):
            return False
    return bool(first.ok and second.ok)


def isotropic(young, poisson):
    compliance = np.diag([1.0] * 3 + [2.0] * 3) * (1 + poisson)
    compliance[:3, :3] -= poisson
    return young * np.linalg.inv(compliance)


def random_crystal(rng, size=()):
    """Monoclinic stiffnesses, with moduli over about two decades."""
    root = rng.standard_normal((*size, 6, 9)) * 10 ** rng.uniform(0, 0.5, (*size, 6, 1))
    antiplane = np.isin(np.arange(6), (3, 4))
    return root @ root.mT * (antiplane[:, None] == antiplane)


def strain_turn(angle):
    """Voigt's strains of a turned body, from its own."""
    turn = np.eye(3)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    i, j = np.array([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]).T
    both = turn[i][:, i] * turn[j][:, j] + turn[i][:, j] * turn[j][:, i]
    return both * np.where(i == j, 0.5, 1.0)[:, None]


def turned(stiffness, angle):
    back = strain_turn(-angle)
    return back.T @ stiffness @ back


def reduced(stiffness, physics):
    plane = np.ix_([0, 1, 5], [0, 1, 5])
    if physics == "plane stress":
        return np.linalg.inv(np.linalg.inv(stiffness)[..., *plane])
    return stiffness if physics == "elastic" else stiffness[..., *plane]


def laminate(stiffnesses, widths, normal):
    """Backus's average, for layers across which the stresses `normal` are continuous."""
    stiffnesses, count = np.asarray(stiffnesses), np.shape(stiffnesses)[-1]
    mean = np.einsum("...k,...kij->...ij", widths, stiffnesses)
    pick = np.eye(count)[normal]
    across = np.linalg.inv(pick @ stiffnesses @ pick.T)
    pull = across @ pick @ stiffnesses
    parts = across, pull, stiffnesses @ pick.T @ pull
    across, pull, lost = (np.einsum("...k,...kij->...ij", widths, x) for x in parts)
    return mean - lost + pull.mT @ np.linalg.solve(across, pull)


def honeycomb(wall):
    """Aluminum, with walls that are that part of the period."""
    hole = jb.Polygon.regular(6, (1 - wall) / 3**0.5, VOID, angle=np.pi / 6)
    return jb.Cell(jb.materials.ALUMINUM, [hole], HEXAGONAL)


def random_holes(count, fraction=0.3):
    """Round holes in aluminum, at least 5% of a diameter apart."""
    rng, radius = np.random.default_rng(0), (fraction / count / np.pi) ** 0.5
    centers = np.zeros((0, 2))
    while len(centers) < count:
        center = rng.random(2) - 0.5
        if (np.hypot(*((centers - center + 0.5) % 1 - 0.5).T) > 2.1 * radius).all():
            centers = np.vstack([centers, center])
    return jb.Cell(jb.materials.ALUMINUM, [jb.Circles(centers, radius, VOID)])


BOW = [(0.85, -0.86), (0.85, 0.86), (0, 0.39), (-0.85, 0.86), (-0.85, -0.86), (0, -0.39)]
LATTICES = {
    "honeycomb, 5% walls": honeycomb(0.05),
    "honeycomb, 2% walls": honeycomb(0.02),
    "re-entrant honeycomb": jb.Cell(
        jb.materials.ALUMINUM, [jb.Polygon(BOW, VOID)], jb.Lattice((1.75, 0), (0.875, 1.32))
    ),
    "round holes of radius 0.48": jb.Cell(jb.materials.ALUMINUM, [jb.Circle(0.48, VOID)]),
}
