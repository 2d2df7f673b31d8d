"""Elastic and anisotropic cells, each solved by routes whose tensors must meet."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbounds as jb
from jaxbounds import Material as M
from jaxbounds.methods.factorized import Factorized
from soak import draws, overlaps
from soak.search import OneByOne, OnMesh, Outcome, count, in_batches, method_for, rows
from tests.physics.elastic import known

BATCH = 512


def solids(rng, size, phases, extremes=0.1):
    """Young's moduli at contrasts up to 1e9, some of them holes or rigid, and Poisson's ratios."""
    shape = size, phases
    young = 10 ** (rng.random(shape) * rng.choice([0.3, 2, 2, 4, 9], (size, 1)))
    young = np.where(rng.random(shape) < 0.1, young[:, :1], young)
    extreme = (rng.random(shape) < extremes) & (np.arange(phases) > 0)
    poisson = np.where(
        rng.random(shape) < 0.7,
        rng.uniform(-0.3, 0.48, shape),
        rng.choice([0, -0.95, 0.499, 0.49999], shape),
    )
    return {"young": np.where(extreme, rng.choice([0, np.inf], shape), young), "poisson": poisson}


def crystals(rng, size, phases):
    scale = 10 ** (rng.random((size, phases, 1, 1)) * rng.choice([0, 2, 5], (size, 1, 1, 1)))
    return {
        "stiffness": known.random_crystal(rng, (size, phases)) * scale,
        "angle": draws.angles(rng, (size, phases)),
    }


def isotropic(p):
    return [M.elastic(*pair) for pair in zip(p["young"], p["poisson"], strict=True)]


def crystalline(p, turn=0.0):
    return [M.crystal(c, angle=a + turn) for c, a in zip(p["stiffness"], p["angle"], strict=True)]


def clash(first, second):
    """Whether a lower tensor is anywhere above an upper one, by more than turning rounds them."""
    lower, upper = first[0], second[1]
    finite = np.isfinite(np.diagonal(upper, axis1=1, axis2=2))
    kept = finite[:, None] & finite[..., None]
    sizes = (
        np.where(kept, np.maximum(abs(lower), abs(upper)), 0.0).diagonal(axis1=1, axis2=2) ** 0.5
        + 1e-150
    )
    with np.errstate(invalid="ignore"):
        margin = np.nan_to_num(
            np.where(kept, upper - lower, 0.0) / sizes[:, None] / sizes[..., None]
        )
    return np.linalg.eigvalsh(margin)[:, 0] < -2e-15


def turned_back(tensors, angle, physics):
    """Those of the cell, from those of the cell turned by an angle."""
    index = {"scalar": [4, 3], "elastic": range(6)}.get(physics, [0, 1, 5])
    change = np.array([known.strain_turn(a)[np.ix_(index, index)] for a in angle])
    endless = np.isinf(tensors[1]).any((1, 2))[:, None, None]
    lower, upper = (change.mT @ np.where(np.isinf(x), 0.0, x) @ change for x in tensors)
    # Turning rounds the soft directions by a part of the stiff ones.
    slack = (
        4e-15 * np.maximum(abs(lower), abs(upper)).max((1, 2), keepdims=True) * np.eye(len(index))
    )
    return lower - slack, np.where(endless, np.diag([np.inf] * len(index)), upper + slack)


@dataclass
class Route:
    """A cell and a method, under a `vmap`. One cell in `every` is solved, and it may be turned."""

    make: Callable
    method: Any
    every: int = 1
    turned: bool = False

    @cached_property
    def _many(self):
        def one(p, physics):
            found = jb.bounds(self.make(p), method_for(self.method), physics=physics)
            misfit, endless = (
                found.status == jb.Status.MISFIT,
                np.diag([np.inf] * len(found.tensor.upper)),
            )
            return jnp.where(misfit, 0.0, found.tensor.lower), jnp.where(
                misfit, endless, found.tensor.upper
            )

        return cache(lambda physics: jax.jit(jax.vmap(lambda p: one(p, physics))))

    def __call__(self, p, physics, size):
        found = in_batches(self._many(physics), p, max(size // self.every, 1))
        return turned_back(found, p["turn"], physics) if self.turned else found


@dataclass
class Closed:
    """A closed form, which is good to `rtol` of its largest entry."""

    tensor: Callable
    rtol: float
    every, method = 1, "closed form"

    def __call__(self, p, physics, size):
        tensor = self.tensor(p, physics)
        slack = self.rtol * abs(tensor).max((1, 2), keepdims=True) * np.eye(tensor.shape[-1])
        return tensor - slack, tensor + slack


@dataclass
class Family:
    """`weight` is their number for each thousand cells of the other families."""

    name: str
    weight: float
    physics: str
    draw: Callable
    routes: list

    def faults(self, p, size):
        found = [
            (route.every, route(rows(p, slice(None, None, route.every)), self.physics, size))
            for route in self.routes
        ]
        masks = {kind: np.zeros(count(p), bool) for kind in ("misses", "NaN")}
        answers = np.zeros(count(p), int)
        for step, own in found:
            answers[::step] += answered(*own)
            masks["NaN"][::step] |= np.isnan(own).any((0, 2, 3))
            for other_step, other in found:
                both = max(step, other_step)
                masks["misses"][::both] |= clash(
                    np.array(own)[:, :: both // step], np.array(other)[:, :: both // other_step]
                )
        return masks | {"unchecked": answers < 2}

    def search(self, cells, seed):
        rng, outcome = np.random.default_rng([seed, *self.name.encode()]), Outcome(self.name)
        start, total = time.monotonic(), max(int(np.ceil(cells * self.weight / 1000)), 16)
        size = int(np.clip(2 ** np.ceil(np.log2(total)), 16, BATCH))
        for first in range(0, total, size):
            p = self.draw(rng, min(size, total - first))
            outcome.counts.update({"cells": count(p), "elastic": count(p)})
            for kind, mask in self.faults(p, size).items():
                outcome.counts[kind] += int(mask.sum())
                for k in np.flatnonzero(mask)[: kind != "unchecked" and not outcome.example]:
                    numbers = (f"{name} = {values[k].tolist()}" for name, values in p.items())
                    outcome.example = "\n".join([f"{kind} in {self.name}:", *numbers])
        outcome.counts["seconds"] = round(time.monotonic() - start)
        return outcome


def draw_rods(rng, size):
    closeness = np.where(
        rng.random(size) < 0.8, rng.random(size), rng.choice([0, 1e-9, 0.98, 1], size)
    )
    return solids(rng, size, 2) | {"f": closeness * np.pi / 4}


def rods(lattice):
    return lambda p: jb.nested_circles(p["f"], isotropic(p), lattice=lattice)


def draw_ovals(rng, size):
    """Thin ellipses and round ones, up to where they touch an image, on long and oblique cells."""
    p = solids(rng, size, 2) | {"angle": draws.angles(rng, size), "turn": draws.angles(rng, size)}
    shear, height = rng.choice([0, 0.5, 0.3, -1.2], size), rng.choice([1, 1, 0.8, 0.3, 4], size)
    width = np.where(rng.random(size) < 0.8, rng.uniform(0.15, 1, size), 0.01 ** rng.random(size))
    i, j = np.array([step for step in np.ndindex(41, 21) if step != (20, 0)]).T[..., None]
    ways = (i - 20 + j * (shear + 1j * height)) * np.exp(-1j * p["angle"])
    touching = np.minimum(np.hypot(ways.real, ways.imag / width).min(0), 1.4 * height)
    closeness = np.where(
        rng.random(size) < 0.8, rng.random(size), rng.choice([1e-9, 1e-4, 0.98, 0.99999], size)
    )
    length = np.minimum(touching / 2 * closeness, 0.9 / (1 + abs(shear) / height))
    return p | {"radii": np.stack([length, length * width], 1), "second": np.c_[shear, height]}


def oval(p, turn=0.0):
    axes = jnp.array([[jnp.cos(turn), jnp.sin(turn)], [-jnp.sin(turn), jnp.cos(turn)]])
    matrix, core = isotropic(p)
    shape = jb.Ellipse(p["radii"], core, angle=p["angle"] + turn)
    return jb.Cell(matrix, [shape], jb.Lattice(axes[0], p["second"] @ axes))


def oval_on_mesh(rng, physics):
    p = jax.tree.map(lambda x: x[0], draw_ovals(rng, 1))
    cell = oval(p | {"young": np.clip(p["young"], 1e-6, 1e9), "radii": p["radii"] + 1e-7})
    physics = "plane stress" if physics == "scalar" else "plane strain"
    return [tensors_of(cell, m, physics) for m in (jb.Meshed(cell, 7), *map(jb.Fitted, (2, 5, 8)))]


def rods_as_ovals(p):
    radius = jnp.sqrt(p["f"] / np.pi * 0.75**0.5)
    matrix, core = isotropic(p)
    return jb.Cell(matrix, [jb.Ellipse(radius * np.ones(2), core, angle=p["f"])], known.HEXAGONAL)


def draw_hill(rng, size):
    p = solids(rng, size, 2, 0)
    radii = rng.uniform(0.02, 0.5, (size, 2))
    return {
        "mu": p["young"][:, 0],
        "poisson": p["poisson"],
        "radii": radii,
        "turn": draws.angles(rng, size),
    }


def hill(p):
    matrix, core = (M(p["mu"], poisson=ratio) for ratio in p["poisson"])
    return jb.Cell(matrix, [jb.Ellipse(p["radii"], core, angle=p["turn"])])


def hills_tensor(p, physics):
    share, mu = np.pi * p["radii"].prod(1), p["mu"]
    soft = (1 - 2 * p["poisson"]) / (2 - 2 * p["poisson"])
    c11 = mu / (soft[:, 0] + share * (soft[:, 1] - soft[:, 0]))
    return np.array([known.square(a, a - 2 * b, b) for a, b in zip(c11, mu, strict=True)])


def draw_layers(rng, size):
    widths = np.where(
        rng.random(size) < 0.8, rng.uniform(0.05, 0.95, size), draws.thin(rng, size, 1e-6)
    )
    return crystals(rng, size, 2) | {"width": widths}


def layers(p):
    matrix, core = crystalline(p)
    return jb.Cell(matrix, [jb.Rectangle((p["width"], 1), core)])


def plain_layers():
    return layers({"stiffness": [np.eye(6), 2 * np.eye(6)], "angle": [0, 0], "width": 0.4})


def backus(p, physics):
    pairs = zip(p["stiffness"].reshape(-1, 6, 6), p["angle"].ravel(), strict=True)
    own = np.array([known.turned(*pair) for pair in pairs]).reshape(-1, 2, 6, 6)
    return known.laminate(own, np.stack([1 - p["width"], p["width"]], 1), [0, 4, 5])


def draw_ellipses(rng, size):
    return crystals(rng, size, 2) | {
        "radii": rng.uniform(0.8, 1.2, (size, 2)) * [0.33, 0.22],
        "turn": draws.angles(rng, size),
    }


def ellipse(p, turn=0.0):
    axes = jnp.array([[jnp.cos(turn), jnp.sin(turn)], [-jnp.sin(turn), jnp.cos(turn)]])
    matrix, core = crystalline(p, turn)
    return jb.Cell(
        matrix,
        [jb.Ellipse(p["radii"], core, angle=0.4 + turn)],
        jb.Lattice(*np.array([[1, 0], [0.2, 1]]) @ axes),
    )


def plain_ellipse():
    return ellipse(
        {"stiffness": [np.eye(6), 2 * np.eye(6)], "angle": [0, 0], "radii": (0.33, 0.22)}
    )


def draw_pixels(rng, size):
    return solids(rng, size, 3, 0.03) | {
        "labels": rng.integers(0, 3, (size, 3, 2)),
        "shear": rng.choice([0, 0.4], size),
    }


def pixels(p, copies=1):
    labels = jnp.roll(p["labels"].repeat(copies, 0), copies - 1, 1)
    return jb.Pixels.of(labels, isotropic(p), jb.Lattice([1, 0], [p["shear"], 0.8]))


def draw_grains(rng, size):
    along, ratio = 10 ** rng.uniform(0, 3, size), 10 ** rng.uniform(0, 2, size)
    return {"sizes": np.stack([along * ratio, along], 1), "angles": draws.angles(rng, (size, 3, 3))}


def grains(p):
    """A polycrystal that a quarter turn maps onto itself."""
    quarter = p["angles"]
    turns = [jnp.rot90(quarter, k) + k * np.pi / 2 for k in range(4)]
    angle = jnp.block([[turns[0], turns[3]], [turns[1], turns[2]]])
    axis = jnp.stack([jnp.cos(angle), jnp.sin(angle)], -1)
    return jb.Pixels(
        p["sizes"][1] * np.eye(2)
        + (p["sizes"][0] - p["sizes"][1]) * axis[..., None] * axis[..., None, :]
    )


def root_of_determinant(p, physics):
    return p["sizes"].prod(1)[:, None, None] ** 0.5 * np.eye(2)


def answered(lower, upper):
    """Marks the cells of which a route says anything: it did not fail, and it fits."""
    return lower.any((1, 2)) | np.isfinite(np.diagonal(upper, axis1=1, axis2=2)).any(1)


def fault_among(found):
    """What is wrong with several pairs of tensors for one cell, if anything."""
    if any(np.isnan(x).any() for x in found):
        return "NaN", "in a tensor"
    if any(clash(a, b)[0] for a in found for b in found):
        return "misses", "the tensors do not meet"
    if sum(answered(*x)[0] for x in found) < 2:
        return "unchecked", "a route has only trivial bounds"
    return None


def concrete(name, weight, solve):
    """Cells with holes and rigid phases, one by one. `solve` gives tensors that must meet."""

    def fault(rng):
        physics = rng.choice(["plane strain", "plane stress", "elastic", "scalar"])
        return fault_among(solve(rng, physics))

    return OneByOne(name, weight, fault, elastic=True)


def some_solids(rng, levels):
    """A maker of materials at those levels, which are turned by an angle."""
    own = [
        (known.random_crystal(rng) / 30, rng.choice([0.3, 0.499, -0.5]), rng.random() < 0.5)
        for _ in levels
    ]

    def made(angle):
        return [
            M.crystal(mu * stiffness, angle=angle)
            if crystal and 0 < mu < np.inf
            else M(mu, poisson=poisson)
            for mu, (stiffness, poisson, crystal) in zip(levels, own, strict=True)
        ]

    return made


def tensors_of(cell, method, physics):
    found = jb.bounds(cell, method, physics=physics).tensor
    return np.array([[found.lower], [found.upper]])


def overlapping(rng, physics):
    lattice, shapes, mu = overlaps.draw(rng)
    if rng.random() < 0.5:
        mu[rng.integers(len(mu))] = rng.choice([0, 0, np.inf])
    made, angle = some_solids(rng, mu), draws.angles(rng, ())
    first = overlaps.cell_of(lattice, shapes, made(0.0))
    second = overlaps.cell_of(lattice, shapes, made(angle), overlaps.turned(angle), rng.random(2))
    other = tensors_of(second, jb.Meshed(second, 3), physics)
    return [
        tensors_of(first, jb.Meshed(first, 5), physics),
        np.array(turned_back(other, [angle], physics)),
    ]


def porous(rng, physics):
    levels = [1.0, rng.choice([0, 0, np.inf]), rng.choice([0, np.inf, 30.0])]
    labels = rng.choice(3, rng.integers(1, 5, 2), p=[0.6, 0.25, 0.15])
    materials, lattice = (
        some_solids(rng, levels)(0.0),
        jb.Lattice([1, 0], [rng.choice([0, 0.3]), 1]),
    )
    materials[0] = (
        M.crystal(known.random_crystal(rng) / 30) if physics == "scalar" else materials[0]
    )
    cell, finer = (jb.Pixels.of(x, materials, lattice) for x in (labels, labels.repeat(2, 0)))
    return [
        tensors_of(cell, jb.Meshed(cell, 4), physics),
        tensors_of(finer, Factorized(0), physics),
    ]


def _rod_routes(lattice):
    methods = [(jb.Fitted(0), 1), (jb.Fitted(4), 1), (jb.PWE(2), 2)]
    return [Route(rods(lattice), *own) for own in methods]


FAMILIES = [
    concrete("elastic shapes that overlap", 0.1, overlapping),
    concrete("elastic pixels with pores", 0.4, porous),
    Family("elastic rods", 30, "elastic", draw_rods, _rod_routes(None)),
    Family(
        "elastic hexagonal rods",
        20,
        "plane stress",
        draw_rods,
        [*_rod_routes(known.HEXAGONAL), Route(rods_as_ovals, jb.Fitted(4), 2)],
    ),
    concrete("elastic ovals on a mesh", 0.2, oval_on_mesh),
    Family(
        "elastic ovals",
        10,
        "plane strain",
        draw_ovals,
        [
            Route(oval, jb.Fitted(1)),
            Route(lambda p: oval(p, p["turn"]), jb.Fitted(6), turned=True),
        ],
    ),
    Family(
        "elastic, equal shear moduli",
        15,
        "plane strain",
        draw_hill,
        [Route(hill, jb.PWE(2)), Route(hill, jb.Fitted(5)), Closed(hills_tensor, 1e-13)],
    ),
    Family(
        "elastic layers of crystals",
        15,
        "elastic",
        draw_layers,
        [
            Route(layers, jb.PWE(1)),
            Route(layers, OnMesh(2, plain_layers), 2),
            Closed(backus, 1e-10),
        ],
    ),
    Family(
        "elastic crystals, turned",
        10,
        "plane stress",
        draw_ellipses,
        [
            Route(ellipse, OnMesh(4, plain_ellipse)),
            Route(lambda p: ellipse(p, p["turn"]), jb.PWE(2), turned=True),
        ],
    ),
    Family(
        "elastic pixels",
        5,
        "plane strain",
        draw_pixels,
        [
            Route(pixels, jb.Fitted(1, max_iterations=60)),
            Route(lambda p: pixels(p, 2), jb.PWE(2)),
        ],
    ),
    Family(
        "anisotropic grains",
        10,
        "scalar",
        draw_grains,
        [
            Route(grains, jb.Fitted(1), 2),
            Route(grains, jb.PWE(2)),
            Closed(root_of_determinant, 1e-13),
        ],
    ),
]
