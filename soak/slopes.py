"""The families whose slopes are checked, at points where edges meet or a range ends."""

import jax.numpy as jnp
import numpy as np

import jaxbounds as jb
from jaxbounds import MM, PWE, Fitted
from jaxbounds import Material as M
from soak import cells, draws
from soak.search import Family, OnMesh, Slope


def gentle(rng, n, phases):
    return 10 ** rng.uniform(0, 1.5, (n, phases))


def kites(rng, n):
    """The top vertex starts above another, or nearly."""
    top = rng.choice([0, 0, 0.3, -0.3, 1e-17, 0.1 * 3], n)
    return {"x": top, "low": rng.uniform(-0.4, -0.1, n), "mu": gentle(rng, n, 2)}


def kite(p):
    outline = jnp.array([[0.3, 0], [p["x"], 0.3], [-0.3, 0], [0, p["low"]]])
    return jb.Cell(M(p["mu"][0]), [jb.Polygon(outline, M(p["mu"][1]))])


def stacks(rng, n):
    """Two shapes one above the other, whose sides or tips start in line."""
    x, size = rng.choice([0, 0.1, -0.1, 0.3], n), rng.choice([0.2, 0.4], (n, 2))
    return {"x": x, "size": size, "mu": gentle(rng, n, 3)}


def stacked(shape):
    def cell(p):
        matrix, *inner = cells.materials(p)
        parts = zip(p["size"], inner, ((p["x"], 0.25), (0, -0.25)), strict=True)
        return jb.Cell(matrix, [shape(*part) for part in parts])

    return cell


def box(size, material, center):
    return jb.Rectangle((size, 0.3), material, center)


def disk(size, material, center):
    return jb.Circle(size / 2, material, center)


def coats(rng, n):
    x = rng.choice([0, 0, 1e-3, 0.5], n)
    return {"x": x, "f": rng.uniform(0.1, 0.9, n), "mu": gentle(rng, n, 3)}


def coated(make):
    return lambda p: make(p | {"share": p["x"]})


def fills(rng, n):
    return {
        "x": draws.either(rng, (1, 0.0), (1, rng.uniform(0.01, 0.9, n))),
        "mu": gentle(rng, n, 2),
    }


def filled(p):
    return cells.squares(p | {"f": 1 - p["x"]})


def pores(rng, n):
    return {"x": rng.uniform(0.1, 0.85, n), "mu": np.tile([1.0, 0.0], (n, 1))}


def porous(make):
    return lambda p: make(p | {"f": p["x"]})


def turns(rng, n):
    return {"x": rng.uniform(0.27, 0.33, n), "mu": gentle(rng, n, 3)}


def crossing(p):
    matrix, first, second = cells.materials(p)
    bar = jb.Rectangle((0.5, p["x"] - 0.1), second, (0.25, 0.05), angle=p["x"])
    return jb.Cell(matrix, [jb.Circle(p["x"], first), bar])


def centers(rng, n):
    return {"x": rng.choice([0, 0, 1e-3, -0.02], n), "mu": gentle(rng, n, 3)}


def eccentric(p):
    matrix, ring, core = cells.materials(p)
    center = None if p["x"] is None else (p["x"], 0.0)
    return jb.Cell(matrix, [jb.Circle(0.4, ring), jb.Circle(0.25, core, center)])


def fractions(rng, n):
    return {"x": rng.uniform(0.1, 0.7, n), "mu": gentle(rng, n, 2)}


def second(make, method):
    return Slope(make, method, 1e-3, step=1e-5, second=True)


# Its mesh has a half turn, which the cells that it follows do not.
CONCENTRIC = OnMesh(3, lambda: eccentric({"x": None, "mu": np.array([1.0, 10, 0.1])}))
CROSSING = OnMesh(6, lambda: crossing({"x": 0.3, "mu": np.array([1.0, 30, 5])}))
FAMILIES = [
    Family("slopes of crossing outlines", 0.2, turns, [Slope(crossing, CROSSING, 1e-5, step=1e-6)]),
    Family("second derivatives on a mesh", 0.1, centers, [second(eccentric, CONCENTRIC)]),
    Family("second derivatives of rods", 0.5, fractions, [
        second(porous(cells.disks), Fitted(2)), second(porous(cells.squares), PWE(3)),
        second(porous(cells.squares), MM(3)),
    ]),
    Family("slopes of a kite", 0.3, kites, [Slope(kite, MM(2)), Slope(kite, PWE(2))]),
    Family("slopes of stacked disks", 0.2, stacks, [Slope(stacked(disk), MM(2))]),
    Family("slopes of stacked rectangles", 0.5, stacks, [
        # Where edges are in line, Fitted's slope is closer to the truth than its differences are.
        Slope(stacked(box), MM(3)), Slope(stacked(box), Fitted(5), 1e-2),
    ]),
    Family("slopes of coatings", 1, coats, [
        Slope(coated(cells.squares), MM(3), least=0),
        # Its finest scale is 1e-4, so a difference over 1e-7 is good to 1e-3 at best.
        Slope(coated(cells.squares), Fitted(2), 2e-3, least=0),
        Slope(coated(cells.disks), Fitted(2), least=0), Slope(coated(cells.disks), PWE(3), least=0),
    ]),
    Family("slopes of a full cell", 1, fills, [
        Slope(filled, method, least=0) for method in (Fitted(3), MM(3), MM(2, use_symmetry=False))
    ]),
    Family("slopes of holes", 0.3, pores, [
        # With holes MM's values are rounded at 1e-10, which a smaller step would magnify.
        Slope(porous(cells.disks), Fitted(2)), Slope(porous(cells.disks), MM(5), step=1e-5),
        Slope(porous(cells.squares), MM(7), step=1e-5),
    ]),
]  # fmt: skip
