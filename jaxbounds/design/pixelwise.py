"""`topology`: two materials on pixels, by filtering, projection and Adam."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.design import checkpoints, trail
from jaxbounds.design.losses import Loss, as_loss
from jaxbounds.design.shaping import SYMMETRIES, Shaping
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.materials import Material
from jaxbounds.methods.fitted import Fitted
from jaxbounds.physics.elastic import InPlane
from jaxbounds.physics.laws import ISOTROPIC
from jaxbounds.physics.medium import Medium, ScaledLaw
from jaxbounds.physics.problems import named_physics, pose
from jaxbounds.physics.scalar import Anisotropic, Isotropic
from jaxbounds.result import Bounds, Interval
from jaxbounds.solve import Case, bounds, kernel
from jaxbounds.writing import local_path

_ADAM = optax.adam(0.04, b1=0.8, b2=0.95, eps=1e-300)
_COARSE = Fitted(0, tolerance=1e-7)
_FINAL = Fitted(2, tolerance=1e-10)
# The search begins with features this large, so that the design has little interface. A
# mechanism needs finer ones from the start.
_FIRST_SIZE, _FIRST_ELASTIC = 0.25, 0.12
_SAVE_EVERY = 20


@dataclass(frozen=True)
class Topology:
    """The outcome of `topology`, from its best start.

    Attributes:
        labels: 0 or 1 in each pixel, for the first or the second material.
        cell: That design.
        bounds: Its bounds, by `bounds.method`.
        loss: Its loss.
        converged: Whether the loss had settled when the last step was taken.
        message: Why it stopped.
        history: The loss of the grey design at each step.
        losses: The final loss of each start.
    """

    labels: np.ndarray
    cell: Pixels
    bounds: Bounds
    loss: float
    converged: bool
    message: str
    history: np.ndarray
    losses: np.ndarray


class _Primal(InPlane):
    """Bilinear stresses are too stiff to steer by, so only the upper side is solved."""

    def scaled_law(self, basis: Array) -> ScaledLaw:
        scaled = super().scaled_law(basis)
        return scaled._replace(law=scaled.law._replace(symmetric=True))


class _Pair(NamedTuple):
    """The two materials, as the search takes them.

    Attributes:
        numbers: Their moduli, and their densities.
        units: Their media for unit modulus, if their laws are matrices.
    """

    numbers: Array
    units: tuple[Medium, ...]


def _tensors(medium: Any) -> Array:
    """The tensor of each phase, in a medium whose laws are matrices."""
    return medium.mu if isinstance(medium, Anisotropic) else medium.stiffness


def _with_tensors(medium: Medium, levels: Array, tensors: Array, labels: Array) -> Medium:
    """A medium for the same equation, with other phases, none of which is a hole or rigid."""
    kind = replace(medium.kind, phases=len(levels), extreme=False)
    made = Anisotropic if isinstance(medium, Anisotropic) else _Primal
    return made(levels, kind, tensors, labels, rows=medium.rows)


def _grey(shaping: Shaping, phases: _Pair, density: Array) -> Bounds:
    """The bounds of a design that is still grey.

    The geometric mean lies between the Hashin-Shtrikman bounds, so grey helps neither the
    stiffest nor the softest design.
    """
    (mu, rho), units = phases
    cell = Pixels(mu[0] * (mu[1] / mu[0]) ** density, rho[0] + (rho[1] - rho[0]) * density)
    layout = cell.layout()
    share, levels = density.reshape(-1, 1, 1), cell.mu.ravel()
    labels, media = np.arange(density.size).reshape(density.shape), []
    for unit in units:
        first, second = _tensors(unit)
        mixed = levels[:, None, None] * (first + (second - first) * share)
        media.append(_with_tensors(unit, levels, mixed, labels))
    if not units:
        symmetry = replace(layout.symmetry, isotropic=shaping.symmetry == "square")
        layout, media = replace(layout, symmetry=symmetry), [Isotropic(cell.mu, ISOTROPIC, False)]
    elastic = media[0].kind.components == 2
    space = (Fitted(0, 1e-4, 1000) if elastic else _COARSE).on(layout, media[0].kind)
    tensor, mass, status = kernel(Case(space, tuple(media), cell.rho))
    return Bounds(
        Interval(tensor.upper, tensor.upper) if elastic else tensor, mass, status, space.method
    )


@partial(jax.jit, static_argnums=0)
def _step(shaping: Shaping, loss: Loss, phases: _Pair, stage: Array, x: Array, adam: Any) -> Any:
    def objective(x: Array) -> tuple[Array, Bounds]:
        result = _grey(shaping, phases, shaping.project(shaping.smooth(x, stage[0]), stage[1]))
        return loss(result), result

    (value, result), slope = jax.value_and_grad(objective, has_aux=True)(x)
    slope = slope / (abs(slope).max() + 1e-300)
    updates, adam = _ADAM.update(slope, adam, x)
    x = optax.projections.projection_box(optax.apply_updates(x, stage[2] * updates), 0, 1)
    return (
        jnp.where(jnp.isfinite(slope).all(), value, jnp.nan),
        trail.step_row(loss, result),
        x,
        adam,
    )


def _stage(progress: float, feature_size: float, physics: str) -> np.ndarray:
    """The filter's size, the projection's sharpness and the step's length, over a run."""
    first = max(_FIRST_SIZE if physics == "scalar" else _FIRST_ELASTIC, feature_size)
    size = first * (feature_size / first) ** np.clip((progress - 0.25) / 0.45, 0, 1)
    return np.array([size, 8 * 32 ** min(progress / 0.85, 1), min(1, 0.05 + 3 * (1 - progress))])


def _search_phases(materials: Sequence[Material], physics: str) -> _Pair:
    """A hole or a rigid phase gets the other's law, at a contrast of 1e3."""
    if len(materials) != 2:
        raise ValueError(f"materials must be two, got {len(materials)}")
    pair = Pixels.of([[0, 1]], materials)
    mu, media = np.asarray(pair.levels()[0]), pose(pair, physics).media
    plain = (mu > 0) & (mu < np.inf)
    if not plain.any():
        raise ValueError(f"one material must have a positive, finite modulus, got {mu}")
    solid = np.where(plain, [0, 1], [1, 0])
    matrices: list[Any] = [medium for medium in media if medium.kind.is_matrix]
    units = tuple(
        _with_tensors(
            m, np.ones(2), _tensors(m)[m.labels[0, solid]] / mu[solid, None, None], m.labels
        )
        for m in matrices
    )
    mu = np.where(mu == 0, mu[solid] / 1e3, np.where(mu == np.inf, mu[solid] * 1e3, mu))
    return _Pair(np.array([mu, pair.rho[0]]), units)


def _shaping(shape: Any, fraction: Any, symmetry: str | None) -> Shaping:
    rows, columns = (checks.whole("shape", n, 2) for n in checks.real("shape", shape, (2,)))
    checks.require_memory(
        f"the shape {rows} × {columns}", 1e3 * rows * columns, "Use fewer pixels."
    )
    fraction = checks.real("fraction", fraction, ())
    checks.require("fraction", fraction, lambda f: 0 < f < 1, "between 0 and 1")
    symmetry = checks.choice("symmetry", symmetry or "none", SYMMETRIES)
    if symmetry == "square" and rows != columns:
        raise ValueError(f"square symmetry needs a square shape, got {rows} × {columns}")
    return Shaping((rows, columns), float(fraction), symmetry)


def topology(
    materials: Sequence[Material],
    shape: tuple[int, int],
    fraction: float,
    loss: Any,
    symmetry: str | None = None,
    seed: int = 0,
    *,
    feature_size: float = 0.06,
    starts: int = 3,
    steps: int = 160,
    checkpoint: str | os.PathLike[str] | None = None,
    report: Callable[[int, float], None] | None = None,
    physics: str = "scalar",
) -> Topology:
    """Lay out two materials on pixels to minimise a loss on the bounds.

    The result is strictly two-phase, and its bounds are those of that very design.

    Args:
        materials: Those of the labels 0 and 1.
        shape: The number of pixels along x1 and x2.
        fraction: The share of the second material.
        loss: A ready-made loss, or a function from `Bounds` to a scalar.
        symmetry: None, `"mirror"` about both axes, or `"square"` about the diagonals too.
        seed: The same seed gives the same design.
        feature_size: The width of the filter, as a share of the cell along x1. It discourages
            finer features, and does not forbid them.
        starts: How many random starts to take the best of.
        steps: The steps of each start.
        checkpoint: A file that is kept up to date. The same call resumes from it.
        report: Called after each step with the steps done over all starts, and the loss.
        physics: As for `bounds`.
    """
    checks.require_float64()
    physics = named_physics(physics).name
    path = None if checkpoint is None else local_path(checkpoint)
    shaping, phases, loss = (
        _shaping(shape, fraction, symmetry),
        _search_phases(materials, physics),
        as_loss(loss),
    )
    if loss.tolerances or loss.cases > 1:
        raise ValueError("topology takes one loss, with no tolerances on parameters")
    seed, starts, steps = (
        checks.whole("seed", seed),
        checks.whole("starts", starts, 1),
        checks.whole("steps", steps, 1),
    )
    feature_size = float(checks.positive("feature_size", feature_size, ()))
    checks.require(
        "feature_size",
        np.array(feature_size),
        lambda s: s <= 0.5,
        "a share of the cell, at most 0.5",
    )

    def random_start(number: int) -> Array:
        noise = np.random.default_rng([seed, number]).standard_normal(shaping.shape)
        waves = shaping.smooth(noise, _stage(0, feature_size, physics)[0])
        return jnp.clip(0.5 + 0.15 * (waves - waves.mean()) / waves.std(), 0, 1)

    def advance(step: int, x: Array, adam: Any) -> tuple[float, Array, Array, Any]:
        stage = _stage(step / steps, feature_size, physics)
        value, mark, x, adam = _step(shaping, loss, phases, stage, x, adam)
        if not np.isfinite(value):
            raise ValueError(f"the loss or its gradient is NaN or infinite at step {step}")
        return float(value), mark, x, adam

    x = random_start(0)
    adam, done = _ADAM.init(x), 0
    history, designs = (
        np.full((starts, steps), np.nan),
        np.zeros((starts, *shaping.shape), np.uint8),
    )
    marks = np.full((starts, steps, trail.row_length(named_physics(physics).size)), np.nan)
    # A checkpoint lists the antiplane tensors first.
    laws = [_tensors(medium) for medium in phases.units[::-1]]
    settings = vars(replace(shaping)) | {
        "physics": physics,
        "materials": np.hstack([phases.numbers.T, *(x.reshape(2, -1) for x in laws)]).T.tolist(),
        "seed": seed,
        "starts": starts,
    }
    settings |= {"steps": steps, "feature_size": feature_size, "loss": advance(0, x, adam)[0]}
    if path is not None and path.exists():
        saved = checkpoints.load(path, settings)
        x, history, designs, marks = (saved[key] for key in ("x", "history", "designs", "trail"))
        adam = optax.tree.set(adam, **{name: saved[name] for name in ("count", "mu", "nu")})
        done = int(saved["done"])
        number, step = divmod(done - 1, steps)
        same = trail.matches(loss, _COARSE, marks, history)
        if same and np.isnan(marks[number, step, 0]):
            same = trail.continues(history[number, : step + 1], advance(step, x, adam)[0])
        if not same:
            raise checkpoints.other_design(path, "loss")

    for index in range(done, starts * steps):
        number, step = divmod(index, steps)
        if step == 0:
            x = random_start(number)
            adam = _ADAM.init(x)
        history[number, step], marks[number, step], x, adam = advance(step, x, adam)
        if step == steps - 1:
            designs[number] = shaping.cut(np.asarray(shaping.smooth(x, feature_size)))
        if path is not None and (step == steps - 1 or step % _SAVE_EVERY == 0):
            arrays = {"x": x, "history": history, "designs": designs, "done": index + 1}
            checkpoints.save(path, settings, arrays | {"trail": marks} | adam[0]._asdict())
        if report is not None:
            report(index + 1, history[number, step])
    return _best(designs, history, materials, loss, physics)


def _best(
    designs: np.ndarray,
    history: np.ndarray,
    materials: Sequence[Material],
    loss: Loss,
    physics: str,
) -> Topology:
    cells = [Pixels.of(labels, materials, None) for labels in designs]
    results = [bounds(cell, _FINAL, physics=physics) for cell in cells]
    losses = np.array([float(loss(result)) for result in results])
    if np.isnan(losses).all():
        raise ValueError("the loss is NaN on the final two-phase design")
    best = int(np.nanargmin(losses))
    steps = history.shape[1]
    drift = np.ptp(history[best, -max(2, steps // 20) :]) / (np.abs(history[best]).max() + 1e-300)
    converged = bool(steps >= 20 and drift < 1e-3)
    message = "converged" if converged else "not converged; raise steps"
    message += f": the loss moved by {drift:.1e} of its size in the last 5% of {steps} steps"
    return Topology(
        designs[best],
        cells[best],
        results[best],
        float(losses[best]),
        converged,
        message,
        history[best],
        losses,
    )
