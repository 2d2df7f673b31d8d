"""A cell, its mesh and its field."""

from collections.abc import Iterator
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import patches, transforms
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from jaxbounds.fem.solve import reference_solution
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.geometry.shapes import CORNERS
from jaxbounds.geometry.voxels import Voxels
from jaxbounds.mesh import maps
from jaxbounds.mesh.elements import Geometry, Group
from jaxbounds.mesh.model import Mesh
from jaxbounds.mesh.source import source_of
from jaxbounds.methods.base import Method
from jaxbounds.methods.fitted import Fitted
from jaxbounds.methods.meshed.method import Meshed
from jaxbounds.physics.problems import pose
from jaxbounds.plot.axes import given_or_new
from jaxbounds.solve import bounds
from jaxbounds.status import Status

_MAGMA = plt.get_cmap("magma").with_extremes(bad="0.6")
_FLUX = {"label": "flux for a unit mean gradient", "shrink": 0.8}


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


def _shades(mu: np.ndarray) -> np.ndarray:
    levels, rank = np.unique(mu, return_inverse=True)
    return 0.1 + 0.65 * rank.reshape(mu.shape) / max(len(levels) - 1, 1)


def _images(outlines: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The visible images of outlines [outline, point, 2] in lattice units, and their indices."""
    first = np.floor(outlines.min(1) + 0.5)
    counts = (np.ceil(outlines.max(1) - 0.5) - first + 1).astype(int)
    steps = np.indices(np.maximum(counts.max(0), 1)).reshape(2, -1).T
    outline, step = np.nonzero((steps < counts[:, None]).all(-1))
    return (outlines[outline] - (first[outline] + steps[step])[:, None]) @ basis.T, outline


def _painted(ax: Axes, frame: patches.Polygon, polygons: Any, **style: Any) -> PolyCollection:
    collection = PolyCollection(polygons, **style)
    ax.add_collection(collection, autolim=False).set_clip_path(frame)
    return collection


def cell(cell: Cell | Pixels, ax: Axes | None = None) -> Axes:
    """One period, centered on the origin. Stiffer phases are darker."""
    if isinstance(cell, Voxels):
        raise TypeError("plot.cell takes a 2D cell. Use plot.slices for Voxels.")
    ax, shade = given_or_new(ax), _shades(np.asarray(cell.levels()))
    if isinstance(cell, Pixels):
        _image(ax, cell, shade, cmap="Blues", vmin=0, vmax=1)
        return ax
    basis, colors = np.asarray(cell.lattice.basis), plt.get_cmap("Blues")(shade)
    frame = _frame(ax, basis)
    ax.add_patch(patches.Polygon(frame.get_xy(), facecolor=colors[0]))
    structure, curves = cell.outlines()
    for phase, (kind, _) in enumerate(structure.shapes, start=1):
        center, axes = (np.asarray(x)[structure.phase == phase] for x in curves[:2])
        outlines = center[None]
        if kind.curved:
            tau = np.linspace(0, 2 * np.pi, max(181, len(kind.grid)))
            outlines = center[:, None] + kind.basis(tau, 1)[:, 0] @ axes[..., : kind.size].mT
        images = _images(outlines, basis)[0]
        style: dict[str, Any] = {"facecolor": colors[phase], "zorder": 1 + phase / len(colors)}
        if len(outlines) > 1:
            _painted(ax, frame, images, linewidth=0, **style)
            continue
        for image in images:
            ax.add_patch(patches.Polygon(image, **style)).set_clip_path(frame)
    return ax


def _places(group: Group, geometry: Geometry, t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Points of each element in lattice coordinates, [element, *t.shape, 2]."""
    weights = maps.positions(group.count, group.curved, t, s)
    offsets = maps.contract(np.asarray(group.shape(geometry, np.eye(2))), weights)
    first = np.expand_dims(geometry.points.T[group.corners[:, 0]], tuple(range(1, t.ndim + 1)))
    return np.moveaxis(offsets, 0, -1) + first


def mesh(
    cell: Cell | Pixels | Meshed, method: Meshed | None = None, ax: Axes | None = None
) -> Axes:
    """The elements of `method` as they lie on the cell, or of a new `Meshed(cell)`.

    A `Meshed` alone is drawn on the cell that it was made for.
    """
    if not isinstance(cell, Cell | Pixels):
        made, source = cell.mesh, cell.mesh.source
        geometry, basis, mu = made.geometry, source.basis * source.size, source.mu
    else:
        placed = (Meshed(cell) if method is None else method).lay_out(cell)
        if placed.status != Status.OK:
            raise ValueError(Status(int(placed.status)).advice)
        made, geometry = placed.mesh, placed.geometry
        basis, mu = np.asarray(cell.lattice.basis), np.ravel(cell.levels())
    ax, colors = given_or_new(ax), plt.get_cmap("Blues")(_shades(mu))
    frame, x = _frame(ax, basis), np.linspace(0, 1, 9)
    t = np.concatenate([x, 1 + 0 * x, 1 - x, 0 * x])
    s = np.roll(t, len(x))
    width = float(np.clip(8 / len(made) ** 0.5, 0.1, 0.7))
    for group in made.groups:
        polygons, element = _images(_places(group, geometry, t, s), basis)
        _painted(ax, frame, polygons, fc=colors[group.phase[element]], ec="0.15", linewidth=width)
    return ax


def _flux_patches(
    method: Meshed, cell: Cell | Pixels, direction: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Small quadrilaterals in lattice coordinates, and the size of the flux in each."""
    made = method.mesh
    edges = np.linspace(0, 1, int(np.clip(200 / len(made) ** 0.5, 2, 24)) + 1)
    t, s = np.meshgrid(edges, edges, indexing="ij")
    load = np.array([np.cos(direction), np.sin(direction)]) @ made.source.basis
    solution: Any = reference_solution(made, method.order, pose(cell).laws()[0])
    fluxes = solution.fluxes(load, (edges[1:] + edges[:-1]) / 2)
    for block, flux in zip(solution.space.batches, fluxes, strict=True):
        at = _places(block.group, made.geometry, t, s)
        quads = np.stack([at[:, :-1, :-1], at[:, 1:, :-1], at[:, 1:, 1:], at[:, :-1, 1:]], axis=3)
        yield quads.reshape(-1, 4, 2), flux.ravel()
        if made.turn is not None:
            twice = made.geometry.points[:, [0, made.turn.vertex[0]]].sum(1) + made.turn.shift[0]
            yield twice - quads.reshape(-1, 4, 2), flux.ravel()


def _was_made_for(made: Mesh, cell: Cell | Pixels) -> bool:
    return all(map(np.array_equal, source_of(cell).arrays, made.source.arrays))


def _pixel_flux(cell: Pixels, direction: float) -> np.ndarray:
    def modulus(mu: Any) -> Any:
        return bounds(Pixels(mu, 1.0, cell.lattice), Fitted(0, 1e-6)).modulus(direction).upper

    # A pixel's share of the energy, for unit modulus, is the derivative by its modulus.
    mu = np.asarray(cell.mu)
    mu = np.minimum(mu, 1e4 * np.max(mu, where=np.isfinite(mu), initial=1e-300))
    return mu * np.sqrt(np.maximum(mu.size * np.asarray(jax.grad(modulus)(mu)), 0))


def field(
    cell: Cell | Pixels,
    direction: float = 0.0,
    ax: Axes | None = None,
    *,
    method: Method | None = None,
) -> Axes:
    """The size of the flux, under a unit mean gradient at `direction`.

    It is solved on the mesh of `method` if that is a `Meshed` for this very cell, and rigid
    bodies are grey. A picture on a rectangular lattice otherwise shows the mean in each pixel.
    """
    if cell.phases()[0].ndim > cell.levels().ndim:
        raise ValueError("the field is drawn for isotropic phases only")
    meshed = method.fallback.meshed if method is not None and method.fallback else None
    if meshed is not None and not _was_made_for(meshed.mesh, cell):
        meshed = None
    if meshed is None and isinstance(cell, Pixels) and cell.layout().symmetry.orthogonal:
        ax, flux = given_or_new(ax), _pixel_flux(cell, direction)
        image = _image(ax, cell, flux, cmap="magma", vmin=0, vmax=np.quantile(flux, 0.998) or None)
    else:
        patches = _flux_patches(meshed or Meshed(cell, 5), cell, direction)
        quads, flux = map(np.concatenate, zip(*patches, strict=True))
        ax, basis = given_or_new(ax), np.asarray(cell.lattice.basis)
        polygons, shown = _images(quads, basis)
        areas = abs(np.linalg.det(quads[:, 2:] - quads[:, :2]))
        top = np.quantile(np.nan_to_num(flux), 0.995, weights=areas, method="inverted_cdf")
        style = {"cmap": _MAGMA, "clim": (0, top or 1.0), "linewidth": 0, "antialiased": False}
        image = _painted(ax, _frame(ax, basis), polygons, array=flux[shown], **style)
        image.set_rasterized(True)
    ax.figure.colorbar(image, ax=ax, **_FLUX)  # type: ignore[arg-type]
    return ax
