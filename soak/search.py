"""Solve a family of cells by several routes, and find those on which the routes disagree."""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

import jaxbounds as jb
from jaxbounds.physics.problems import pose
from jaxbounds.solve import discretize, solve

DIRECTIONS = np.append(np.arange(12) * np.pi / 12, [0.01, 1.56, 2.0])
# A multiple of every route's `every`, and enough for the tuned paths.
BATCH = 4096
# A family fails if more than this part of its cells, and more than a few, had no second opinion.
UNCHECKED, FEW = 0.1, 3


def rows(p, index):
    return {name: values[index] for name, values in p.items()}


def count(p):
    return len(next(iter(p.values())))


def in_batches(function, p, size):
    """A jitted `vmap`, on batches of one size so that it compiles once."""
    total = count(p)
    parts = [function(rows(p, np.arange(k, k + size) % total)) for k in range(0, total, size)]
    return jax.tree.map(lambda *x: np.concatenate(x)[:total], *parts)


@dataclass(frozen=True)
class OnMesh:
    """`Meshed` for the cell that `like()` makes, or else for each cell itself."""

    order: int
    like: Callable | None = field(default=None, repr=False)

    @cached_property
    def shared(self):
        with jax.ensure_compile_time_eval():
            return jb.Meshed(self.like(), self.order)


def method_for(method, cell=None):
    if not isinstance(method, OnMesh):
        return method
    return jb.Meshed(cell, method.order) if method.like is None else method.shared


@dataclass
class Route:
    """A cell and a method, which give an interval in each direction.

    Attributes:
        turn: Gives the rotation or reflection that takes the family's cell into this one.
        every: Only one cell in this many is solved.
        plain: Compile without the care for extreme moduli, as for constant ones.
        concrete: Solve cell by cell, with nothing traced. The method may then depend on the cell.
    """

    make: Callable
    method: Any
    turn: Callable | None = None
    every: int = 1
    plain: bool = False
    concrete: bool = False

    def _one(self, p):
        cell, angle = self.make(p), DIRECTIONS
        if self.plain:
            problem = pose(cell)
            problem = problem._replace(media=(replace(problem.media[0], guarded=False),))
            result = solve(problem, discretize(problem, self.method))[0]
        else:
            result = jb.bounds(cell, method_for(self.method, cell))
        if self.turn is not None:
            x, y = self.turn(p) @ np.array([np.cos(angle), np.sin(angle)])
            angle = jax.numpy.arctan2(y, x)
        found = result.modulus(angle)
        # A mesh that follows a cell may say that it does not fit.
        misfit = (result.status == jb.Status.MISFIT) & (not self.concrete)
        xp = np if self.concrete else jax.numpy
        return xp.where(misfit, 0.0, found.lower), xp.where(misfit, np.inf, found.upper)

    @cached_property
    def _many(self):
        return jax.jit(jax.vmap(self._one))

    def __call__(self, p, size):
        if self.concrete:
            return np.moveaxis([self._one(rows(p, k)) for k in range(count(p))], 1, 0)
        return in_batches(self._many, p, max(size // self.every, 1))


@dataclass
class Known:
    """A closed form or another solver: diagonal tensors good to `rtol`, or NaN where it fails."""

    tensor: Callable
    rtol: float = 4e-16
    every, method = 1, None

    def __call__(self, p, size):
        weights = np.array([np.cos(DIRECTIONS), np.sin(DIRECTIONS)]) ** 2
        own = np.diagonal(self.tensor(p), axis1=1, axis2=2)[:, :, None]
        value = (np.where(weights > 1e-30, own, 0.0) * weights).sum(1)
        lower, upper = value * (1 - self.rtol), value * (1 + self.rtol) + 1e-30 * own.max(1)
        unknown = np.isnan(own).any(1)
        return np.where(unknown, 0.0, lower), np.where(unknown, np.inf, upper)


@dataclass
class Slope:
    """The gradient in `x`, which must lie between the differences on either side.

    Attributes:
        rtol: The slack, as a part of the slope or of the value, whichever is larger.
        least: Where the range of x ends.
        step: That of the differences.
        second: Hold the second derivative against differences of the first.
    """

    make: Callable
    method: Any
    rtol: float = 2e-4
    least: float = -np.inf
    step: float = 1e-7
    second: bool = False
    every = 1

    @cached_property
    def _many(self):
        def both(x, p):
            found = jb.bounds(self.make(p | {"x": x}), method_for(self.method)).modulus(0.4)
            return (jax.numpy.stack([found.lower, found.upper]),) * 2

        def slopes(x, p):
            return (jax.jacfwd(both, has_aux=True)(x, p)[0],) * 2

        derive = jax.jacfwd(slopes, has_aux=True) if self.second else jax.jacrev(both, has_aux=True)
        return jax.jit(jax.vmap(lambda p: derive(p["x"], p)))

    def wrong(self, p, size):
        step = self.step
        (_, before), (slope, value), (_, after) = (
            in_batches(self._many, p | {"x": p["x"] + k * step}, size) for k in (-1, 0, 1)
        )
        right = (after - value) / step
        left = np.where((p["x"] > self.least)[:, None], (value - before) / step, right)
        slack = self.rtol * np.maximum(abs(right), abs(value))
        inside = (np.minimum(left, right) - slack <= slope) & (
            slope <= np.maximum(left, right) + slack
        )
        return ~inside.all(1), slope, left, right


@dataclass
class Outcome:
    """What a search found. `example` describes its smallest failing cell.

    The part `unchecked` of its cells may go without a reference.
    """

    name: str
    counts: Counter = field(default_factory=Counter)
    example: str = ""
    unchecked: float = UNCHECKED

    def judged(self):
        """The outcome, which also fails if too many cells went unchecked."""
        unchecked, cells = self.counts["unchecked"], self.counts["cells"]
        if unchecked > FEW + self.unchecked * cells and not self.example:
            self.example = f"{self.name}: {unchecked:,} of {cells:,} cells had no reference"
        return self


@dataclass
class OneByOne:
    """Concrete cells. `fault(rng)` draws one, and gives None or a kind of fault and its details.

    Attributes:
        weight: Their number in a thousand cells.
        wide: The part of them that may stay wide.
    """

    name: str
    weight: float
    fault: Callable
    wide: float = 0.0
    elastic: bool = False

    def search(self, cells, seed):
        outcome, start = Outcome(self.name), time.monotonic()
        total = max(int(np.ceil(cells * self.weight / 1000)), 4)
        for number in range(total):
            with warnings.catch_warnings(action="ignore", category=jb.InputWarning):
                found = self.fault(np.random.default_rng([seed, number, *self.name.encode()]))
            outcome.counts.update({"cells": 1, "elastic": int(self.elastic)})
            if found:
                kind, details = found
                outcome.counts[kind] += 1
                text = f"{kind} in {self.name}, cell {number} of seed {seed}: {details}"
                print(text, flush=True)
                spared = self.wide and outcome.counts["wide"] <= 2 + self.wide * total
                if kind != "unchecked" and not (kind == "wide" and spared):
                    outcome.example = min(outcome.example or text, text, key=len)
        outcome.counts["seconds"] = round(time.monotonic() - start)
        return outcome


@dataclass
class Family:
    """Cells of one kind. `weight` is their number in a thousand."""

    name: str
    weight: float
    draw: Callable
    routes: list
    unchecked: float = UNCHECKED

    def judge(self, p, size, thinned=True):
        """Masks of the cells that fail, by kind of fault; and a way to describe one."""
        if isinstance(self.routes[0], Slope):
            found = [route.wrong(p, size) for route in self.routes]

            def slopes(k):
                pairs = zip(self.routes, found, strict=True)
                return [
                    f"{r.method}: slope, left, right {np.array(f[1:])[:, k].tolist()}"
                    for r, f in pairs
                    if f[0][k]
                ]

            return {"wrong slopes": np.any([f[0] for f in found], 0)}, slopes

        shape = (len(self.routes), count(p), len(DIRECTIONS))
        lower, upper = np.zeros(shape), np.full(shape, np.inf)
        for k, route in enumerate(self.routes):
            some = slice(None, None, route.every if thinned else 1)
            lower[k, some], upper[k, some] = route(rows(p, some), size)
        excess = np.fmax.reduce(lower) > np.fmin.reduce(upper)

        def intervals(k):
            at = excess[k].argmax()
            names = [f"route {i}, {route.method or 'known'}" for i, route in enumerate(self.routes)]
            pairs = zip(names, lower[:, k, at].tolist(), upper[:, k, at].tolist(), strict=True)
            return [
                f"along {DIRECTIONS[at]:.4g}:",
                *(f"  {n}: [{a!r}, {b!r}]" for n, a, b in pairs),
            ]

        nan = (np.isnan(lower) | np.isnan(upper)).any((0, 2))
        # A route that was left out, failed or did not fit says no more than 0 to infinity.
        answers = ((lower > 0) | (upper < np.inf)).any(2).sum(0)
        return {"misses": excess.any(1), "NaN": nan, "unchecked": answers < 2}, intervals

    def _smallest(self, cell, kind, size):
        """Round as many of its numbers as leave it failing in the same way."""

        def failing(edits):
            trials = {name: np.repeat(values, len(edits), 0) for name, values in cell.items()}
            for row, changes in enumerate(edits):
                for name, at, digits in changes:
                    trials[name][row, *at] = float(f"{cell[name][0, *at]:.{digits}g}")
            return trials, np.flatnonzero(self.judge(trials, size, False)[0][kind])

        numbers = [(name, at) for name in cell for at in np.ndindex(cell[name].shape[1:])]
        edits = [(*number, digits) for digits in (4, 1) for number in numbers]
        harmless = [edits[k] for k in failing([[edit] for edit in edits])[1]]
        trials, failed = failing([harmless[:k] for k in range(len(harmless) + 1)])
        cell = rows(trials, failed[-1:]) if len(failed) else cell
        lines = [f"{name} = {values[0].tolist()}" for name, values in cell.items()]
        return "\n".join([f"{kind} in {self.name}:", *lines, *self.judge(cell, size, False)[1](0)])

    def search(self, cells, seed):
        """Solve this family's part of that many cells."""
        rng = np.random.default_rng([seed, *self.name.encode()])
        outcome, start = Outcome(self.name, unchecked=self.unchecked), time.monotonic()
        total = max(int(np.ceil(cells * self.weight / 1000)), 16)
        size, failing = int(np.clip(2 ** np.ceil(np.log2(self.weight * 16)), 4, BATCH)), []
        for first in range(0, total, BATCH):
            p = self.draw(rng, min(BATCH, total - first))
            through = [route.every for route in self.routes if isinstance(route.method, jb.MM)]
            outcome.counts["cells"] += count(p)
            outcome.counts["through MM"] += -(-count(p) // min(through)) if through else 0
            for kind, mask in self.judge(p, size)[0].items():
                outcome.counts[kind] += int(mask.sum())
                if kind != "unchecked":
                    failing += [(rows(p, [k]), kind) for k in np.flatnonzero(mask)[:50]]
        if failing:
            cell, kind = min(
                failing, key=lambda found: len(str([v.tolist() for v in found[0].values()]))
            )
            outcome.example = self._smallest(cell, kind, size)
        outcome.counts["seconds"] = round(time.monotonic() - start)
        return outcome
