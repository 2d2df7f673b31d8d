"""The families of cells whose bounds are checked. Add one for each new kind of cell or method."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxbounds as jb
from jaxbounds import MM, PWE, Fitted
from jaxbounds import Material as M
from soak import draws, known
from soak.search import Family, Known, OnMesh, Route

SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
HEXAGONAL = jb.Lattice.hexagonal()


def materials(p):
    return [M(mu) for mu in p["mu"]]


def turned(angle):
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])


def nests(phases, **options):
    def draw(rng, n):
        f = draws.either(rng, (8, draws.fractions(rng, n)), (1, 0.25))
        share = draws.fractions(rng, n, 1e-9)
        return {"f": f, "share": share, "mu": draws.moduli(rng, n, phases, **options)}

    return draw


def shares(p):
    return jnp.array([p["share"], 1 - p["share"]]) if len(p["mu"]) == 3 else None


def squares(p):
    return jb.nested_squares(p["f"], materials(p), shares(p))


def disks(p, lattice=None):
    most = np.pi / 4 / (1 if lattice is None else lattice.area)
    return jb.nested_circles(most * p["f"], materials(p), shares(p), lattice)


def hexagonal_disks(p):
    return disks(p, HEXAGONAL)


def disks_in_a_rectangle(p):
    """The hexagonal lattice again, as two disks in a rectangular cell."""
    cell, middle = hexagonal_disks(p), (0.5, 0.75**0.5)
    moved = [jb.Circle(disk.radius, disk.material, middle) for disk in cell.shapes]
    return jb.Cell(cell.matrix, [*cell.shapes, *moved], jb.Lattice.rectangular(1, 3**0.5))


def obnosov(p):
    return known.obnosov(p["f"], p["mu"])


def rayleigh(p):
    return known.rayleigh(p["f"] * np.pi / 4, p["mu"], p["share"])


def frames(rng, n):
    wall, inner = draws.thin(rng, n), draws.fractions(rng, n)
    return {"wall": wall, "inner": inner, "mu": draws.moduli(rng, n, 3)}


def frame(p, center=None):
    sides, (matrix, *inner) = (1 - p["wall"]) * jnp.array([1, p["inner"]]), materials(p)
    # A shape that rounding would lose is refused.
    sides = jnp.where(sides < 1e-13, 0.0, sides)
    return jb.Cell(matrix, [jb.Rectangle(s, m, center) for s, m in zip(sides, inner, strict=True)])


def bands(rng, n):
    width, at = draws.fractions(rng, n, 1e-12), draws.coordinates(rng, (n, 2))
    return {"width": width, "at": at, "angle": draws.angles(rng, n), "mu": draws.moduli(rng, n, 2)}


def band(p, across=False):
    size = jnp.array([p["width"], 1.0])
    matrix, inside = materials(p)
    empty = jb.Rectangle(0.0, matrix, (0.1, 0.2))
    return jb.Cell(matrix, [empty, jb.Rectangle(SWAP @ size if across else size, inside, p["at"])])


def wide_bands(rng, n):
    return bands(rng, n) | {"width": rng.choice([0.4, 0.5, 0.9, 1 - 1e-6, 1.0], n)}


def band_with_guest(p, across=False, sides=6):
    """The same laminate, with a polygon or a disk of the band's own material in the band."""
    cell, angles = band(p, across), p["angle"] + 2 * np.pi * np.arange(sides) / max(sides, 1)
    outline = p["at"] + 0.2 * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
    inside = cell.shapes[1].material
    guest = jb.Polygon(outline, inside) if sides else jb.Circle(0.2, inside, p["at"])
    return jb.Cell(cell.matrix, [cell.shapes[1], guest])


def laminate(p):
    return known.diagonal(*known.laminate(np.stack([1 - p["width"], p["width"]], 1), p["mu"]))


def boxes(count, **options):
    def draw(rng, n):
        at, size = draws.coordinates(rng, (n, count, 2)), draws.sizes(rng, (n, count, 2))
        aspect = rng.choice([1, 1, 1, 0.25, 16], n)
        return {
            "at": at,
            "size": size,
            "aspect": aspect,
            "mu": draws.moduli(rng, n, count + 1, **options),
        }

    return draw


def rectangles(p, swap=False, centered=False):
    matrix, *inner = materials(p)
    sides, order = jnp.array([1.0, p["aspect"]]), slice(None, None, -1 if swap else 1)
    shapes = [
        jb.Rectangle((size * sides)[order], m, None if centered else (at * sides)[order])
        for size, m, at in zip(p["size"], inner, p["at"], strict=True)
    ]
    return jb.Cell(matrix, shapes, jb.Lattice.rectangular(*sides[order]))


def tilings(rng, n):
    size = draws.either(rng, (1, rng.uniform(0.05, 1, (n, 2))), (1, rng.integers(1, 6, (n, 2)) / 5))
    at, cut = draws.coordinates(rng, (n, 2)), np.clip(draws.sizes(rng, (n, 2)), 0.01, 0.99)
    return {"at": at, "size": size, "cut": cut, "mu": draws.moduli(rng, n, 2)}


def whole_tile(p):
    return jb.Cell(M(p["mu"][0]), [jb.Rectangle(p["size"], M(p["mu"][1]))])


def cut_tile(p):
    """The same rectangle, as two polygons that share an edge, which may be upright."""
    low, high = p["cut"]
    halves = [[0, 0], [low, 0], [high, 1], [0, 1]], [[low, 0], [high, 1], [1, 1], [1, 0]]
    shapes = [jb.Polygon(p["at"] + jnp.array(h) * p["size"], M(p["mu"][1])) for h in halves]
    return jb.Cell(M(p["mu"][0]), shapes)


def eggs(rng, n):
    radii = 0.05 + 0.45 * draws.fractions(rng, (n, 2))
    at, angle = draws.coordinates(rng, (n, 2)), draws.angles(rng, n)
    return {"radii": radii, "at": at, "angle": angle, "mu": draws.moduli(rng, n, 2)}


def ellipse(p, upright=False):
    """In a lattice that is turned with it, or not."""
    matrix, inside = materials(p)
    if upright:
        return jb.Cell(matrix, [jb.Ellipse(p["radii"], inside)])
    lattice = jb.Lattice(*(turned(p["angle"]) @ np.array([[1.0, 1.0], [0.0, 1.0]])).T)
    return jb.Cell(matrix, [jb.Ellipse(p["radii"], inside, p["at"], p["angle"])], lattice)


def pairs(rng, n):
    radii = draws.either(rng, (1, rng.uniform(0.02, 0.2, (n, 2))), (1, 0.2))
    gap = draws.either(rng, (1, 0.0), (1, draws.thin(rng, n)))
    return {
        "radii": radii,
        "gap": gap,
        "angle": draws.angles(rng, n),
        "mu": draws.moduli(rng, n, 3),
    }


def two_disks(p):
    matrix, first, second = materials(p)
    center = (p["radii"].sum() + p["gap"]) * turned(p["angle"])[:, 0]
    return jb.Cell(
        matrix, [jb.Circle(p["radii"][0], first), jb.Circle(p["radii"][1], second, center)]
    )


def combs(rng, n):
    size = 0.1 + 0.9 * draws.fractions(rng, n, 1e-9)
    return {"size": size, "at": draws.coordinates(rng, (n, 2)), "mu": draws.moduli(rng, n, 2)}


def honeycomb(p, vectors=((1, 0), (0.5, 0.75**0.5))):
    angles = np.pi / 6 + np.arange(6) * np.pi / 3
    outline = p["at"] + p["size"] / 3**0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    return jb.Cell(M(p["mu"][0]), [jb.Polygon(outline, M(p["mu"][1]))], jb.Lattice(*vectors))


def pictures(shape, **options):
    def draw(rng, n):
        mu, labels = draws.moduli(rng, n, 3, **options), rng.integers(0, 3, (n, np.prod(shape)))
        return {"mu": np.take_along_axis(mu, labels, 1).reshape(n, *shape)}

    return draw


def pixels(p, swap=False, zoom=1):
    mu = jnp.repeat(jnp.repeat(p["mu"], zoom, 0), zoom, 1)
    return jb.Pixels(mu.T if swap else mu, lattice=jb.Lattice.square())


def tiles(p):
    """The same picture, as rectangles."""
    size = 1 / np.array(p["mu"].shape)
    shapes = [jb.Rectangle(size, M(p["mu"][at]), size * at) for at in np.ndindex(p["mu"].shape)]
    return jb.Cell(M(1), shapes)


def swapped(make, method, **options):
    return Route(partial(make, swap=True), method, turn=lambda p: SWAP, **options)


def across(make, method, **options):
    return Route(partial(make, across=True), method, turn=lambda p: SWAP, **options)


def along_its_angle(method, **options):
    return Route(ellipse, method, turn=lambda p: turned(p["angle"]), **options)


def meshed(make, every, **options):
    return Route(make, OnMesh(5), every=every, concrete=True, **options)


LAYOUT = {"at": np.array([[0, 0], [0.1, 0.05], [0.33, 0.2]]), "aspect": 1.0}
LAYOUT |= {"size": np.array([[0.1, 0.15], [0.5, 0.4], [0.3, 0.4]]), "mu": np.array([1.0, 9, 9, 1])}


def drifts(rng, n):
    """Rectangles, one hidden and some of one material, that move a little or far, and part."""
    far = 10 ** rng.uniform(-3, -0.5, (n, 1, 1))
    moved = {k: LAYOUT[k] + far * rng.uniform(-1, 1, (n, 3, 2)) for k in ("at", "size")}
    mu = draws.either(rng, (1, LAYOUT["mu"]), (1, draws.moduli(rng, n, 4, 4)))
    return moved | {"size": abs(moved["size"]), "aspect": 1 + far[:, 0, 0], "mu": mu}


def approaches(rng, n):
    """Two disks from apart to overlapping, often by very little."""
    gap = rng.choice([-1, 1, 1], n) * draws.thin(rng, n, 1e-4)
    radii, angle = 0.2 + rng.uniform(-0.02, 0.02, (n, 2)), rng.uniform(0.2, 0.4, n)
    return {"radii": radii, "gap": gap, "angle": angle, "mu": draws.moduli(rng, n, 3, 3, False)}


def on_disks(gap):
    like = {"radii": np.full(2, 0.2), "gap": gap, "angle": 0.3, "mu": np.array([1.0, 30, 30])}
    return Route(two_disks, OnMesh(4, lambda: two_disks(like)))


PLAIN = {"decades": 8, "extremes": False}
FAMILIES = [
    Family("a square", 150, nests(2), [
        Route(squares, Fitted(3)), Route(squares, MM(7)), Route(squares, PWE(4)), Known(obnosov),
        Route(squares, MM(3, use_symmetry=False), every=16), meshed(squares, 1024),
    ]),
    Family("a square, tuned", 150, nests(2, **PLAIN), [
        Route(squares, Fitted(4), plain=True), Route(squares, MM(2)), Known(obnosov),
    ]),
    Family("a coated square", 60, nests(3), [
        Route(squares, Fitted(3)), Route(squares, MM(7)), Route(squares, PWE(3)),
        Route(squares, MM(0)),
    ]),
    Family("a coated square, tuned", 60, nests(3, **PLAIN), [
        Route(squares, Fitted(3), plain=True), Route(squares, MM(1)),
    ]),
    Family("a frame", 40, frames, [
        Route(frame, Fitted(4), every=2), Route(frame, MM(7)), Route(frame, PWE(0)),
        Route(partial(frame, center=(0.3, 0.1)), MM(7, use_symmetry=False), every=4),
        meshed(frame, 512),
    ]),
    Family("a coated disk", 250, nests(3), [
        Route(disks, Fitted(1)), Route(disks, Fitted(5)), Route(disks, PWE(4)),
        Known(rayleigh, 1e-12), Route(disks, MM(7), every=64), meshed(disks, 1024),
    ]),
    Family("a disk", 100, nests(2), [
        Route(disks, Fitted(4)), Route(disks, PWE(6)), Route(disks, MM(7), every=16),
    ]),
    Family("a hexagonal disk", 60, nests(2), [
        Route(hexagonal_disks, Fitted(3)), Route(hexagonal_disks, PWE(3)),
        Route(hexagonal_disks, MM(3), every=32), Route(disks_in_a_rectangle, Fitted(2), every=64),
        meshed(hexagonal_disks, 512),
    ]),
    Family("a laminate", 40, bands, [
        Known(laminate), Route(band, Fitted(1)), Route(band, MM(2)), across(band, MM(2)),
        across(band, PWE(1)), meshed(band, 256),
    ]),
    Family("a laminate with a guest", 4, wide_bands, [
        Known(laminate), Route(band_with_guest, MM(2)), across(band_with_guest, MM(2)),
        Route(partial(band_with_guest, sides=0), MM(2)), across(band_with_guest, PWE(2)),
        meshed(band_with_guest, 64),
    ]),
    Family("rectangles", 30, boxes(2), [
        Route(rectangles, Fitted(2)), Route(rectangles, MM(4)), swapped(rectangles, MM(0)),
        swapped(rectangles, PWE(3)), meshed(rectangles, 128),
    ]),
    Family("centered rectangles", 20, boxes(2), [
        Route(partial(rectangles, centered=True), method) for method in (Fitted(3), MM(6), PWE(3))
    ]),
    Family("a rectangle cut in two", 3, tilings, [
        Route(whole_tile, Fitted(5)), Route(cut_tile, MM(4)), Route(cut_tile, PWE(4)),
        meshed(cut_tile, 32),
    ]),
    Family("an ellipse", 8, eggs, [
        Route(partial(ellipse, upright=True), Fitted(4)), along_its_angle(PWE(4)),
        along_its_angle(Fitted(2), every=2), along_its_angle(MM(4), every=4),
        Route(partial(ellipse, upright=True), MM(5), every=4),
        meshed(ellipse, 64, turn=lambda p: turned(p["angle"])),
    ]),
    Family("two disks", 4, pairs, [
        Route(two_disks, Fitted(2)), Route(two_disks, PWE(4)), Route(two_disks, MM(3), every=2),
        meshed(two_disks, 32),
    ]),
    Family("a honeycomb", 2, combs, [
        Route(honeycomb, MM(4)), Route(honeycomb, PWE(5)),
        Route(partial(honeycomb, vectors=((-0.5, 0.75**0.5), (1, 0))), PWE(2)),
        meshed(honeycomb, 16),
    ]),
    Family("pixels", 19, pictures((3, 2)), [
        Route(pixels, Fitted(2, max_iterations=60)), Route(pixels, MM(3)), swapped(pixels, PWE(2)),
        Route(tiles, Fitted(1), every=16), meshed(pixels, 128),
    ]),
    Family("a large picture", 0.05, pictures((4, 4), decades=4), [
        Route(pixels, Fitted(3)), Route(partial(pixels, zoom=25), Fitted(1, 1e-4, 100)),
    ]),
    # These two go on past where the mesh fits, since its edge is what they search.
    Family("rectangles on one mesh", 2, drifts, [
        Route(rectangles, Fitted(2)), Route(rectangles, OnMesh(4, lambda: rectangles(LAYOUT))),
    ], unchecked=0.5),
    Family("disks on one mesh", 0.3, approaches, [
        meshed(two_disks, 1), on_disks(0.004), on_disks(-0.01),
    ], unchecked=0.6),
    Family("concrete polygons", 0.3, tilings, [
        Route(whole_tile, Fitted(5)), Route(cut_tile, MM(2), concrete=True),
    ]),
    Family("concrete rectangles", 0.3, boxes(2), [
        Route(rectangles, Fitted(2)), Route(rectangles, PWE(2), concrete=True),
    ]),
]  # fmt: skip
