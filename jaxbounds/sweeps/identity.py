"""Know a sweep's cells again, whatever code builds them and on whichever machine."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbounds
from jaxbounds.checks import Array
from jaxbounds.sweeps.model import Model, Program
from jaxbounds.sweeps.space import Space

DIFFERENT = "its materials or geometry differ"
# The sums take in at most this many points, and this many numbers that depend on the point.
_POINTS, _NUMBERS = 2**22, 2**28
# Another machine may round each number differently, by a few units in its last place.
_ULPS, _WEIGHT = 32, 74
_LAST_SUMS: dict[str, list[list[int]]] = {}


def _weights(index: Array) -> Array:
    """Four odd numbers from -127 to 127 for each index, by the mixing step of SplitMix64."""
    x = (index.astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return jnp.stack([2 * ((x >> k) & 127).astype(jnp.int64) - 127 for k in (32, 40, 48, 56)])


def _ranks(leaf: Array) -> Array:
    """Each float's place among all floats, so that a difference counts units of rounding."""
    x = jnp.ravel(leaf).astype(float)
    place = jax.lax.bitcast_convert_type(abs(x), jnp.int64)
    return jnp.where(jnp.isnan(x), 0x7FF8 << 48, jnp.where(x < 0, -place, place))


def _batches(count: int, most: int) -> Iterator[np.ndarray]:
    size = math.ceil(count / math.ceil(count / max(most, 1)))
    return (first + np.arange(size) for first in range(0, count, size))


def _varying(program: Program) -> int:
    return 1 + sum(n for n, fixed in zip(program.sizes, program.fixed, strict=True) if not fixed)


def _sums(model: Model, space: Space, program: Program, count: int) -> list[list[int]]:
    """For each leaf, four sums of its ranks with random weights, in exact 64-bit arithmetic."""
    name = repr((program.key, space.digests(), space.listed, count))
    if program.key and name in _LAST_SUMS:
        return _LAST_SUMS[name]

    def of_cell(point: dict[str, Array]) -> Array:
        ranks = map(_ranks, model.leaves(model.cell(point)))
        return jnp.stack([(_weights(jnp.arange(r.size)) * r).sum(1) for r in ranks])

    @jax.jit
    def of_batch(points: dict[str, Array], index: Array) -> Array:
        weights = _weights(index + 2**40) * (index < count)
        return (jax.vmap(of_cell)(points) * weights.T[:, None]).sum(0)

    total = np.zeros((len(program.sizes), 4), np.int64)
    for index in _batches(count, 2**20 // _varying(program)):
        # Steps of the golden ratio fall on every value of every axis of a grid.
        scattered = (index * 0.6180339887498949 % 1 * space.size).astype(np.int64)
        flat = np.minimum(index if count == space.size else scattered, space.size - 1)
        total += np.asarray(of_batch(space.at(flat), index))
    _LAST_SUMS.clear()
    _LAST_SUMS[name] = total.tolist()
    return _LAST_SUMS[name]


def _versions() -> list[str]:
    return [jaxbounds.__version__, jax.__version__]


def _solver_axes(model: Model, space: Space) -> list[str]:
    """The swept names, such as N, that go to the solver and not to `make_cell`."""
    return [name for name in space.columns if not model.owns(name)]


def describe(model: Model, space: Space) -> dict[str, Any]:
    """The fingerprint of a sweep's cells that its store keeps."""
    program = model.program(space)
    count = max(1, min(space.size, _POINTS, _NUMBERS // _varying(program)))
    return {
        "parts": program.parts,
        "own": _solver_axes(model, space),
        "fixed": program.fixed,
        "constants": program.constants,
        "program": program.key,
        "versions": _versions(),
        "points": count,
        "sums": _sums(model, space, program, count),
    }


def difference(stored: dict[str, Any], model: Model, space: Space) -> str | None:
    """How the model's cells differ from those that a store describes, if they do."""
    program = model.program(space)
    if stored["parts"] != program.parts:
        return DIFFERENT
    if "means" in stored:
        same = np.allclose(stored["means"], _means(model, space, sum(program.sizes)), 0, 1e-11)
        return None if same else DIFFERENT
    if program.key and stored["program"] == program.key:
        return None
    pairs = zip(stored["fixed"], program.fixed, strict=True)
    if stored["own"] != _solver_axes(model, space) or any(a and b and a != b for a, b in pairs):
        return DIFFERENT
    count = stored["points"]
    apart = np.array(_sums(model, space, program, count)) - np.array(stored["sums"])
    allowed = _ULPS * _WEIGHT**2 * np.sqrt(count * np.array(program.sizes, float))
    if np.any(np.abs(apart.astype(float)) > allowed[:, None]):
        return DIFFERENT
    # Another version may trace the same code to other operations, but not to other numbers.
    edited = program.key and stored["versions"] == _versions()
    if count < min(space.size, 2**20) and (edited or stored["constants"] != program.constants):
        return "make_cell has changed, and its cells are too large to compare at every point"
    return None


def _means(model: Model, space: Space, numbers: int) -> np.ndarray:
    """The fingerprint of format 1: a mean of each leaf's logarithms, with uneven weights."""

    def features(point: dict[str, Array], weight: Array) -> Array:
        def mean(leaf: Array) -> Array:
            x = jnp.nan_to_num(jnp.ravel(leaf), nan=-1e200, posinf=1e200, neginf=-1e200)
            scale = jnp.sign(x) * jnp.log1p(1e40 * abs(x))
            return jnp.mean(scale * (1 + (weight + 0.618034 * np.arange(x.size)) % 1))

        return jnp.stack([mean(leaf) for leaf in model.leaves(model.cell(point))])

    count = max(1, min(space.size, 2**20, 2**24 // numbers))
    run: Callable[..., Array] = jax.jit(jax.vmap(features))
    total, batch = 0.0, min(count, max(1, 2**18 // numbers))
    for first in range(0, count, batch):
        index = np.minimum(first + np.arange(batch), count - 1)
        flat = np.round(index * ((space.size - 1) / max(count - 1, 1))).astype(np.int64)
        total += np.asarray(run(space.at(flat), index * 0.754878 % 1)).T.copy().sum(1) / count
    return np.asarray(total)
