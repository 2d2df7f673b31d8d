"""Pictures. Each function draws on the matplotlib axes `ax`, new by default, and returns them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import patches, transforms
from matplotlib.axes import Axes

from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.shapes import CORNERS, Circle, Ellipse, position
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.mm import MM
from jaxbounds.methods.pwe import PWE
from jaxbounds.result import Bounds, Interval
from jaxbounds.solve import bounds
from jaxbounds.waves import dispersion


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _frame(ax: Axes, basis: np.ndarray) -> patches.Polygon:
    corners = CORNERS @ basis.T
    frame = patches.Polygon(corners, fill=False, edgecolor="black", zorder=5, clip_on=False)
    ax.add_patch(frame)
    low, high = corners.min(0), corners.max(0)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="$x_1$", ylabel="$x_2$")
    ax.set_aspect("equal")
    return frame


def _image(ax: Axes, cell: Pixels, values: np.ndarray, **style: Any) -> Any:
    basis = np.asarray(cell.lattice.basis)
    to_cell = transforms.Affine2D(np.pad(basis, (0, 1)) + np.diag([0, 0, 1])) + ax.transData
    extent = (-0.5, 0.5, -0.5, 0.5)
    image = ax.imshow(values.T, origin="lower", extent=extent, transform=to_cell, **style)
    _frame(ax, basis)
    return image


def cell(cell: Cell | Pixels, ax: Axes | None = None) -> Axes:
    """One period, centered on the origin. Stiffer phases are darker."""
    ax, mu = _axes(ax), np.asarray(cell.phases()[0])
    levels, rank = np.unique(mu, return_inverse=True)
    shade = 0.1 + 0.65 * rank.reshape(mu.shape) / max(len(levels) - 1, 1)
    if isinstance(cell, Pixels):
        _image(ax, cell, shade, cmap="Blues", vmin=0, vmax=1)
        return ax
    basis, colors = np.asarray(cell.lattice.basis), plt.get_cmap("Blues")(shade)
    frame = _frame(ax, basis)
    ax.add_patch(patches.Polygon(frame.get_xy(), facecolor=colors[0]))
    turn = np.linspace(0, 2 * np.pi, 181)
    for shape, color in zip(cell.shapes, colors[1:], strict=False):
        if isinstance(shape, Circle | Ellipse):
            outline = position(shape) + np.column_stack([np.cos(turn), np.sin(turn)]) @ shape.axes.T
        else:
            outline = np.asarray(shape.vertices)
        steps = np.linalg.solve(basis, outline.T)
        first, last = np.floor(steps.min(1) + 0.5), np.ceil(steps.max(1) - 0.5)
        for step in np.ndindex(*(last - first + 1).astype(int)):
            patch = patches.Polygon(outline - basis @ (first + step), facecolor=color)
            ax.add_patch(patch).set_clip_path(frame)
    return ax


def field(cell: Pixels, direction: float = 0.0, ax: Axes | None = None) -> Axes:
    """The size of the flux in each pixel, under a unit mean gradient at `direction`."""

    def modulus(mu: Any) -> Any:
        return bounds(Pixels(mu, 1.0, cell.lattice), Fitted(0, 1e-6)).modulus(direction).upper

    # A pixel's share of the energy, for unit modulus, is the derivative by its modulus.
    mu = np.asarray(cell.mu)
    mu = np.minimum(mu, 1e4 * np.max(mu, where=np.isfinite(mu), initial=1e-300))
    flux = mu * np.sqrt(np.maximum(mu.size * np.asarray(jax.grad(modulus)(mu)), 0))
    ax = _axes(ax)
    image = _image(ax, cell, flux, cmap="magma", vmin=0, vmax=np.quantile(flux, 0.998) or None)
    ax.figure.colorbar(image, ax=ax, label="flux for a unit mean gradient", shrink=0.8)
    return ax


def band(
    x: Any, interval: Interval, ax: Axes | None = None, fill: bool = True, **style: Any
) -> Axes:
    """An interval against x, as two lines with the space between them shaded."""
    ax = _axes(ax)
    (line,) = ax.plot(x, interval.upper, **style)
    ax.plot(x, interval.lower, **{**style, "color": line.get_color(), "label": None})
    if fill:
        ax.fill_between(x, interval.lower, interval.upper, color=line.get_color(), alpha=0.2, lw=0)
    return ax


def against(
    x: Any, results: Bounds, direction: float = 0.0, ax: Axes | None = None, **style: Any
) -> Axes:
    """The speed bounds of a batch against the parameter x that it was mapped over."""
    ax = band(x, results.speed(direction), ax, **{"label": repr(results.method), **style})
    ax.set_ylabel("speed")
    return ax


def convergence(
    cell: Cell | Pixels,
    orders: Sequence[int] = (1, 2, 4, 8, 16),
    methods: Sequence[Callable[..., Method]] = (PWE, MM),
    ax: Axes | None = None,
) -> Axes:
    """The gap in the modulus against N, on logarithmic axes."""
    ax = _axes(ax)
    for method in methods:
        results = jax.vmap(lambda n, m=method: bounds(cell, m(n, max(orders))))(np.array(orders))
        ax.loglog(orders, results.modulus().gap, "o-", label=type(results.method).__name__)
    ax.set(xlabel="N", ylabel="relative gap")
    ax.legend()
    return ax


def slowness(result: Bounds, ax: Axes | None = None) -> Axes:
    """The band that holds the slowness curve, `1 / speed` in each direction."""
    ax, angle = _axes(ax), np.linspace(0, 2 * np.pi, 361)
    speed, unit = result.speed(angle), np.array([np.cos(angle), np.sin(angle)])
    inner, outer = (unit / np.where(c > 0, c, np.nan) for c in (speed.upper, speed.lower))
    (line,) = ax.plot(*inner)
    ax.plot(*outer, color=line.get_color())
    ax.fill(*np.hstack([outer, inner[:, ::-1]]), color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="slowness along $x_1$", ylabel="slowness along $x_2$", aspect="equal")
    return ax


def bands(
    cell: Cell | Pixels,
    result: Bounds | None = None,
    direction: float = 0.0,
    N: int = 7,
    count: int = 4,
    ax: Axes | None = None,
) -> Axes:
    """The lowest branches from k = 0 to the edge of the zone, and the wedge `ω = speed · k`.

    The speed is that of `result`, or of `MM(N)`. It holds for as long as the first branch runs
    parallel to the wedge.
    """
    unit = np.array([np.cos(direction), np.sin(direction)])
    steps = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if i or j])
    g = 2 * np.pi * steps @ np.linalg.inv(cell.lattice.basis)
    k = np.linspace(0, 1, 41) / np.max(2 * g @ unit / (g**2).sum(1))
    speed = (bounds(cell, MM(N)) if result is None else result).speed(direction)
    wedge = Interval(speed.lower * k, speed.upper * k)
    ax = band(k, wedge, ax, color="C3", linewidth=1, label="bounds on the effective speed")
    ax.plot(k, dispersion(cell, np.outer(k, unit), N, count), color="C0")
    ax.set(xlabel="wave number k", ylabel="angular frequency ω", xlim=(0, k[-1]), ylim=(0, None))
    ax.legend()
    return ax
