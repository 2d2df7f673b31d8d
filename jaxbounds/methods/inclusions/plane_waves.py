"""The matrix field round any circles and ellipses, as plane waves.

The waves count only in the matrix, where they need follow no kink, and so converge exponentially.
On the outline `c + F (cos θ, sin θ)` a wave's mode m has the amplitude `J_m(2π |Fᵀg|)`
(Jacobi-Anger).
"""

import math

import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.methods import harmonics
from jaxbounds.methods.inclusions.traces import least_with_traces, mode_costs
from jaxbounds.methods.shared import allowance, mirrored_tensor
from jaxbounds.numerics.special import bessel, cospi, negligible_order, norm, sinpi
from jaxbounds.numerics.tiling import tile_for, tiled


def _orders(layout: Inclusions, order: int) -> tuple[int, int]:
    """The highest harmonics along each axis: more along the longer lattice vector."""
    stretch = layout.symmetry.stretch
    return math.ceil(order * max(stretch, 1)), math.ceil(order * max(1 / stretch, 1))


def waves(layout: Inclusions, order: int) -> np.ndarray:
    """The harmonics g of the trial field in the matrix, [wave, 2]."""
    first, second = _orders(layout, order)
    if layout.symmetry.mirrored:
        return harmonics.quarter(first, second)
    if layout.symmetry.lattice.startswith("hexagonal"):
        return harmonics.within(order, layout.symmetry.lattice)[1:]
    g = harmonics.box(first, second).reshape(-1, 2)
    return g[(np.hypot(g[:, 0] / first, g[:, 1] / second) <= 1.15) & g.any(1)]


def modes(layout: Inclusions, g: np.ndarray) -> np.ndarray:
    """The modes of the trace that count. The rest, squared, are far inside the allowance."""
    largest = negligible_order(layout.largest_argument(g))
    return np.arange(1, largest, 2 if layout.symmetry.mirrored else 1)


def _polar(g: np.ndarray, axes: Array, largest: float, m: np.ndarray) -> tuple[Array, Array]:
    """`J_m(2π |Fᵀg|) / π`, and m times the angle of `Fᵀg` in half turns: [shape, wave, mode]."""
    seen = g @ axes
    angle = jnp.arctan2(seen[..., 1], seen[..., 0]) / np.pi
    return bessel(tuple(m.tolist()), 2 * np.pi * norm(seen), largest) / np.pi, angle[..., None] * m


def _full(layout: Inclusions, matrix: Array, axes: Array, impedance: Array, order: int) -> Array:
    g, (first, second) = waves(layout, order), _orders(layout, order)
    m = modes(layout, g)
    form = harmonics.full_form(layout.coefficients(matrix, 2 * first, 2 * second), g, layout.metric)
    size, angle = _polar(g, axes, layout.largest_argument(g), m)
    assert layout.ovals is not None
    centers = layout.ovals.center
    phase = 2 * (centers @ g.T)[..., None] + m / 2
    size = size * (cospi(phase) + sinpi(phase))
    traces = jnp.stack([size * cospi(angle), size * sinpi(angle)]).mT.reshape(-1, len(g))
    loads = jnp.moveaxis(axes, 2, 0)[:, :, None] * (m == 1)[:, None]
    costs = mode_costs(layout, norm((layout.basis @ axes).mT), impedance, m)
    return least_with_traces(form, traces, loads.reshape(-1, 2), costs.ravel())


def _mirrored(
    layout: Inclusions, matrix: Array, axes: Array, impedance: Array, order: int
) -> Array:
    orders, g = _orders(layout, order), waves(layout, order)
    cosines = layout.spectrum(matrix, *(np.arange(2 * n + 1) for n in orders))
    m, largest = modes(layout, g), layout.largest_argument(g)
    # Concentric shapes have one outline toward the matrix.
    extents = norm(axes).max(0)

    def problem(axis: int) -> tuple[Array, ...]:
        turn = slice(None, None, -1 if axis else 1)
        radii = (extents * norm(layout.basis.T))[None, turn]
        costs = mode_costs(layout, radii, impedance.sum(0), m)
        metric = jnp.asarray(layout.metric)[turn, turn]
        return jnp.moveaxis(cosines, axis, 0), metric, extents[turn], costs[0, 0]

    def load(cosines: Array, metric: Array, extent: Array, costs: Array) -> Array:
        g, sign = harmonics.quarter(*(n // 2 for n in cosines.shape)), (2 - m % 4)[:, None]
        size, angle = _polar(g, jnp.diag(extent), largest, m)
        traces = sign * (size * cospi(angle)).T
        form, loads = harmonics.mirrored_form(cosines, metric), extent[0] * (m == 1)[:, None]
        return least_with_traces(form, traces, loads, costs)[0, 0]

    return mirrored_tensor(layout, tiled(load, tile_for(2 * len(g) ** 2)), problem)


def energy(layout: Inclusions, axes: Array, impedance: Array, order: int) -> Array:
    """The upper tensor for a matrix of modulus 1, given each outline's impedance in each mode."""
    # The allowance makes the waves pay a little inside the inclusions too, which tames them.
    matrix = jnp.eye(1, len(axes) + 1)[0]
    matrix += allowance(layout.magnitude(matrix), len(waves(layout, order)))
    solve = _mirrored if layout.symmetry.mirrored else _full
    return solve(layout, matrix, axes, impedance, order)
