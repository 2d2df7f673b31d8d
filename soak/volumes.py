"""Small random volumes: levels, permuted axes, doubled cells, reflections and the 2D solver."""

from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxbounds as jb
from jaxbounds import Fitted
from soak import draws, search
from soak.search import count, in_batches, rows

# The axes, all the lattice's shortest diagonals, and two directions that are nothing special.
_STEPS = np.array([x for x in np.ndindex(3, 3, 3) if x > (1, 1, 1)]) - 1
VECTORS = np.vstack([_STEPS, [[0.3, -1, 0.55], [1, 0.01, -0.002]]])
assert len(VECTORS) == len(search.DIRECTIONS)
TURN = np.array([1, 2, 0])


@dataclass
class Route:
    """`make` gives the volume, and the direction in it that stands for each of `VECTORS`."""

    make: object
    method: object
    every: int = 1
    concrete: bool = False
    along: int | None = None

    def _one(self, p):
        cell, vectors = self.make(p)
        direction = None if self.along is None else vectors[self.along]
        found = jb.bounds(cell, self.method, direction=direction).modulus(vectors)
        return found.lower, found.upper

    @cached_property
    def _many(self):
        return jax.jit(jax.vmap(self._one))

    def __call__(self, p, size):
        if self.concrete:
            return np.moveaxis([self._one(rows(p, k)) for k in range(count(p))], 1, 0)
        return in_batches(self._many, p, 16)


@dataclass
class Extruded(Route):
    """The 2D solver, for a volume that does not change along x3."""

    def _one(self, p):
        mu = p["mu"][..., 0]
        lattice = jb.Lattice.rectangular(p["size"][0], p["size"][1])
        flat = np.hypot(*VECTORS.T[:2])
        angles = np.arctan2(VECTORS[:, 1], VECTORS[:, 0])
        plane = jb.bounds(jb.Pixels(mu, lattice=lattice), self.method).modulus(angles)
        squares = (VECTORS**2).sum(1)
        rise = jnp.where(VECTORS[:, 2] != 0, mu.mean() * VECTORS[:, 2] ** 2, 0)
        lower, upper = (
            jnp.where(flat > 0, x, 0) * flat**2 + rise for x in (plane.lower, plane.upper)
        )
        return lower / squares * (1 - 1e-14), upper / squares * (1 + 1e-14)


def draw(shape, rng, n):
    """Four phases, of which the first is always a pore, in random parts."""
    mu = draws.moduli(rng, n, 4, decades=14)
    mu[:, 0] = 0
    parts = rng.dirichlet([2, 2, 0.7, 0.3], n).cumsum(1)
    labels = (rng.random((n, *shape, 1)) > parts[:, None, None, None, :3]).sum(-1)
    sides = draws.either(
        rng,
        (2, 1.0),
        (2, 2 ** rng.normal(size=(n, 3))),
        (0.3, 10 ** rng.uniform(-1.5, 1.5, (n, 3))),
    )
    return {"mu": mu[np.arange(n).reshape(n, 1, 1, 1), labels], "size": sides * shape}


def draw_grains(shape, rng, n):
    """Islands of two kinds in a soft phase with pores. Cubes, so that few plans are compiled."""
    mu = np.column_stack([np.zeros(n), np.ones(n), 10 ** rng.uniform(3, 11, (n, 2))])
    labels = rng.choice(4, (n, *shape), p=[0.15, 0.65, 0.1, 0.1])
    return {"mu": mu[np.arange(n).reshape(n, 1, 1, 1), labels], "size": np.ones((n, 3)) * shape}


def plain(p, mirror=False):
    return jb.Voxels(p["mu"], size=p["size"], mirror=mirror), VECTORS


def turned(p, mirror=False):
    """With its axes permuted, and the new first one reversed."""
    cell = jb.Voxels(p["mu"].transpose(TURN)[::-1], size=p["size"][TURN], mirror=mirror)
    return cell, VECTORS[:, TURN] * [-1, 1, 1]


def doubled(p):
    """Two periods along x1, moved by a voxel; and each voxel cut in two along x3."""
    mu = jnp.roll(jnp.tile(p["mu"], (2, 1, 1)), 1, 0).repeat(2, 2)
    return jb.Voxels(mu, size=p["size"] * np.array([2, 1, 1])), VECTORS


def reflected(p):
    mu = jnp.pad(p["mu"], [(0, n) for n in p["mu"].shape], "symmetric")
    return jb.Voxels(mu, size=p["size"]), VECTORS


def extruded(p):
    return jb.Voxels(p["mu"].repeat(2, 2), size=p["size"]), VECTORS


class Family(search.Family):
    def judge(self, p, size, thinned=True):
        masks, describe = super().judge(p, size, thinned)
        return masks, lambda k: ["(an angle stands for the vector at its place)", *describe(k)]


mirrored = partial(plain, mirror=True)
FAMILIES = [
    Family(
        "volumes",
        12,
        partial(draw, (3, 4, 2)),
        [
            Route(plain, Fitted(0)),
            Route(plain, Fitted(1)),
            Route(turned, Fitted(2, 1e-8, 100), every=4),
            Route(doubled, Fitted(0, 1e-6, 30), every=2),
            Route(plain, Fitted(1, 1e-5), every=8, concrete=True),
            Route(plain, Fitted(1, 1e-5, 2), every=16, concrete=True, along=13),
        ],
    ),
    Family(
        "mirrored volumes",
        5,
        partial(draw, (3, 2, 2)),
        [
            Route(mirrored, Fitted(0)),
            Route(partial(turned, mirror=True), Fitted(1)),
            Route(reflected, Fitted(0), every=2),
            Route(mirrored, Fitted(2, 1e-5, 3), every=8, concrete=True),
        ],
    ),
    Family(
        "extruded volumes",
        3,
        partial(draw, (4, 3, 1)),
        [
            Route(plain, Fitted(3, 1e-8, 100), every=2),
            Route(extruded, Fitted(0)),
            Extruded(None, Fitted(3)),
        ],
    ),
    Family(
        "volumes with multigrid",
        0.2,
        partial(draw, (9, 7, 5)),
        [
            Route(plain, Fitted(0, 1e-8, 200)),
            Route(turned, Fitted(1, 1e-5, 200)),
        ],
    ),
    Family(
        "volumes with stiff grains",
        0.3,
        partial(draw_grains, (9, 7, 5)),
        [Route(plain, Fitted(0, 1e-7, 200), concrete=True), Route(turned, Fitted(1, 1e-5, 200))],
    ),
]
