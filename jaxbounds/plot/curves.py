"""Bounds against a parameter, an order, a direction or the wave number."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods.base import Method
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE
from jaxbounds.physics.problems import named_physics, pose
from jaxbounds.plot.axes import given_or_new
from jaxbounds.result import Bounds, Interval
from jaxbounds.solve import bounds
from jaxbounds.waves import dispersion


def band(
    x: Any, interval: Interval, ax: Axes | None = None, fill: bool = True, **style: Any
) -> Axes:
    """An interval against x, as two lines with the space between them shaded."""
    ax = given_or_new(ax)
    (line,) = ax.plot(x, interval.upper, **style)
    ax.plot(x, interval.lower, **{**style, "color": line.get_color(), "label": None})
    if fill:
        ax.fill_between(x, interval.lower, interval.upper, color=line.get_color(), alpha=0.2, lw=0)
    return ax


def against(
    x: Any,
    results: Bounds,
    direction: float = 0.0,
    ax: Axes | None = None,
    *,
    wave: str | None = None,
    **style: Any,
) -> Axes:
    """The speed bounds of a batch against the parameter x that it was mapped over."""
    style = {"label": repr(results.method), **style}
    ax = band(x, results.speed(direction, wave=wave), ax, **style)
    ax.set_ylabel("speed")
    return ax


def convergence(
    cell: Cell | Pixels,
    orders: Sequence[int] = (1, 2, 4, 8, 16),
    methods: Sequence[Callable[..., Method]] = (PWE, MM),
    ax: Axes | None = None,
) -> Axes:
    """The gap in the modulus against N, on logarithmic axes."""
    ax = given_or_new(ax)
    for method in methods:
        results = jax.vmap(lambda n, m=method: bounds(cell, m(n, max(orders))))(np.array(orders))
        ax.loglog(orders, results.modulus().gap, "o-", label=type(results.method).__name__)
    ax.set(xlabel="N", ylabel="relative gap")
    ax.legend()
    return ax


def slowness(result: Bounds, ax: Axes | None = None) -> Axes:
    """The band that holds each wave's slowness curve, `1 / speed` in each direction."""
    ax, angle = given_or_new(ax), np.linspace(0, 2 * np.pi, 361)
    for wave in result.waves:
        speed, unit = result.speed(angle, wave=wave), np.array([np.cos(angle), np.sin(angle)])
        inner, outer = (unit / np.where(c > 0, c, np.nan) for c in (speed.upper, speed.lower))
        (line,) = ax.plot(*inner, label=wave if len(result.waves) > 1 else None)
        ax.plot(*outer, color=line.get_color())
        ax.fill(*np.hstack([outer, inner[:, ::-1]]), color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="slowness along $x_1$", ylabel="slowness along $x_2$", aspect="equal")
    if len(result.waves) > 1:
        ax.legend()
    return ax


def bands(
    cell: Cell | Pixels,
    result: Bounds | None = None,
    direction: float = 0.0,
    N: int = 7,
    count: int = 4,
    ax: Axes | None = None,
    *,
    physics: str = "scalar",
) -> Axes:
    """The lowest branches from k = 0 to the edge of the zone, and each wedge `ω = speed · k`.

    The speed is that of `result`, or of `MM(N)`, or where that does not serve of `PWE(N)`. It holds
    for as long as the branch runs parallel to the wedge.
    """
    unit = np.array([np.cos(direction), np.sin(direction)])
    steps = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if i or j])
    g = 2 * np.pi * steps @ np.linalg.inv(cell.lattice.basis)
    k = np.linspace(0, 1, 41) / np.max(2 * g @ unit / (g**2).sum(1))
    if result is None:
        method = PWE if pose(cell, physics).kind.is_matrix else MM
        result = bounds(cell, method(N), physics=physics)
    elif result.waves != named_physics(physics).waves:
        raise ValueError("pass the physics of the result too, as physics=")
    ax = given_or_new(ax)
    for wave in result.waves:
        speed, label = result.speed(direction, wave=wave), "bounds on the effective speed"
        style = {"color": "C3", "linewidth": 1, "label": label if wave == result.waves[0] else None}
        band(k, Interval(speed.lower * k, speed.upper * k), ax, True, **style)
    ax.plot(k, dispersion(cell, np.outer(k, unit), N, count, physics=physics), color="C0")
    ax.set(xlabel="wave number k", ylabel="angular frequency ω", xlim=(0, k[-1]), ylim=(0, None))
    ax.legend()
    return ax
