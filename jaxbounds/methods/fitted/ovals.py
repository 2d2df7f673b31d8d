"""`Fitted` for circles and ellipses.

The trial field is a sum of plane waves in the matrix, and inside each inclusion the harmonic
extension of their trace. The waves then need follow no kink, and converge exponentially.

On the outline `c + F (cos θ, sin θ)` a plane wave's mode m has the amplitude `J_m(2π |Fᵀg|)`
(Jacobi-Anger), and its extension costs `π m mu` for each unit of squared amplitude.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.geometry import overlap
from jaxbounds.geometry.inclusions import Inclusions, Ovals
from jaxbounds.geometry.painting import images
from jaxbounds.methods import harmonics
from jaxbounds.methods.base import Upper, allowance, mirrored_tensor
from jaxbounds.numerics import dense
from jaxbounds.numerics.special import bessel, cospi, negligible_order, norm, sinpi
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tile_for, tiled
from jaxbounds.status import Status

# Stands in for an infinite modulus in the recursion over coatings.
_HUGE = 1e100
# The solve loses about this much of the result for each unit of an inclusion's modulus.
_LOSS = 1e-15


def _ovals(layout: Inclusions) -> Ovals:
    assert layout.ovals is not None
    return layout.ovals


def _orders(layout: Inclusions, order: int) -> tuple[int, int]:
    """The highest harmonics along each axis: more along the longer lattice vector."""
    root = math.sqrt(layout.symmetry.stretch)
    return math.ceil(order * max(root**2, 1)), math.ceil(order * max(root**-2, 1))


def waves(layout: Inclusions, order: int) -> np.ndarray:
    """The harmonics in use."""
    first, second = _orders(layout, order)
    if layout.symmetry.mirrored:
        return harmonics.quarter(first, second)
    if layout.symmetry.lattice.startswith("hexagonal"):
        return harmonics.within(order, layout.symmetry.lattice)[1:]
    g = harmonics.box(first, second).reshape(-1, 2)
    return g[(np.hypot(g[:, 0] / first, g[:, 1] / second) <= 1.15) & g.any(1)]


def modes(layout: Inclusions, g: np.ndarray) -> np.ndarray:
    """The modes of the trace that are not lost in rounding."""
    largest = negligible_order(layout.largest_argument(g))
    return np.arange(1, largest, 2 if layout.symmetry.mirrored else 1)


def covered(layout: Inclusions) -> Array:
    """Whether every shape that lies in another is a circle in a concentric circle."""
    ovals = _ovals(layout)
    xp = namespace(ovals, layout.basis)
    inside, under = ovals.phases.T
    square = ((layout.basis @ ovals.axes) ** 2).sum(1)
    round_ = abs(square[:, 0] - square[:, 1]) <= 16 * EPS * square[:, 0]
    centered = abs(ovals.center - xp.asarray(ovals.center)[under - 1]).max(1) <= 4 * EPS
    return ((under == 0) | (inside == under) | (centered & round_ & round_[under - 1])).all()


def _impedances(ovals: Ovals, values: Array, radii: Array, m: np.ndarray) -> Array:
    """For each shape and mode, the modulus of the uniform shape that its coatings act as."""
    own = jnp.broadcast_to(values[1:, None], (len(radii), len(m)))
    if len(radii) == 1:
        return own

    def coat(result: Array, child: Array) -> tuple[Array, None]:
        inside, under = ovals.phases[child]
        nested, parent = (under > 0) & (inside != under), under - 1
        ratio = jnp.where(nested, radii[child], 0.5) / jnp.where(nested, radii[parent], 1.0)
        ring = -jnp.expm1(2 * m * jnp.log(jnp.minimum(ratio, 1 - EPS)))
        mu, core = values[under], result[child]
        coated = mu * ((core * (2 - ring) + mu * ring) / (core * ring + mu * (2 - ring)))
        # The ratio is known to a few eps, which is a large part of a thin ring.
        coated *= jax.lax.stop_gradient(1 + 16 * EPS * m / ring)
        return result.at[parent].set(jnp.where(nested, coated, result[parent])), None

    return jax.lax.scan(coat, own, np.arange(len(radii)), reverse=True)[0]


def _ring_cost(layout: Inclusions, radii: Array, outer: Array) -> Array:
    """C for each inclusion: undoing a trace in the matrix costs at most C times its extension.

    The trace is faded out across a ring that takes half the room to the nearest neighbour.
    """
    ovals = _ovals(layout)
    steps = images(layout.extent + 0.5)
    offset = ovals.center - ovals.center[:, None]
    offset = (offset - jnp.round(offset))[:, :, None] + steps
    if layout.circular:
        scale = (norm(offset @ layout.basis.T) - radii[:, :1]) / radii[:, :1, None]
    else:
        nearest, _, slack = overlap.reach(offset, ovals.axes[:, None, None], ovals.axes[:, None])
        scale = jnp.sqrt(jnp.maximum(nearest - slack, 0))
    other = outer[:, None] & ~(np.eye(len(radii), dtype=bool)[..., None] & ~steps.any(1))
    room = jnp.clip(jnp.min(jnp.where(other, scale, jnp.inf), (1, 2)) - 1, 0, 1 / layout.extent)
    aspect = radii.max(1) / radii.min(1)
    return aspect**2 / jnp.tanh(jnp.log1p(room / (2 * aspect)))


def _costs(radii: Array, impedance: Array, m: np.ndarray) -> tuple[Array, Array]:
    """The energy of unit cosine and sine modes, in ellipses whose first axis has θ = 0."""
    flat = (radii[:, :1] - radii[:, 1:]) / radii.sum(1, keepdims=True)
    power = jnp.cumprod(jnp.broadcast_to(flat, (len(radii), m[-1])), axis=1)[:, m - 1]
    below, above = 1 - power, 1 + power
    slack = jax.lax.stop_gradient(8 * EPS * m * abs(power))
    return tuple(np.pi * m * impedance * (a + slack) / jnp.maximum(b - slack, EPS**2) for a, b in ((below, above), (above, below)))  # type: ignore[return-value]


def _least(form: dense.Form, traces: Array, costs: Array) -> Array:
    """The least of `form + Σ costs (traces · (x, e))²`."""
    size = len(form.matrix)

    def energy(data: Any, x: Array) -> Array:
        form, traces, costs = data
        amplitude = traces[:, :size] @ x + traces[:, size:]
        return form.at(x) + amplitude.T @ (costs[:, None] * amplitude)

    def minimizer(data: Any) -> tuple[Array, float]:
        # The waves are nearly dependent outside the inclusions, so the system is nearly singular
        # by design. Any x gives a bound, since its energy is computed afresh.
        form, traces, costs = data
        inside = traces[:, :size].T @ (costs[:, None] * traces)
        matrix = form.matrix + inside[:, :size] * (1 + 4 * math.sqrt(size) * EPS * np.eye(size))
        return -dense.solve(matrix, form.loads + inside[:, size:]), 0.0

    return stationary(energy, minimizer, (form, traces, costs))[0]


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
    phase = 2 * (_ovals(layout).center @ g.T)[..., None] + m / 2
    size = size * (cospi(phase) + sinpi(phase))
    traces = [
        jnp.concatenate([size * turn(angle), axes[:, :, k, None] * (m == 1)], axis=1).mT
        for k, turn in enumerate((cospi, sinpi))
    ]
    costs = _costs(norm((layout.basis @ axes).mT), impedance, m)
    return _least(form, jnp.stack(traces).reshape(-1, len(g) + 2), jnp.stack(costs).ravel())


def _mirrored(layout: Inclusions, matrix: Array, axes: Array, impedance: Array, order: int) -> Array:
    first, second = _orders(layout, order)
    cosines = layout.spectrum(matrix, np.arange(2 * first + 1), np.arange(2 * second + 1))
    m = modes(layout, waves(layout, order))
    # Concentric shapes have one outline toward the matrix.
    outer = impedance[:, :1] > 0
    extent = jnp.sum(norm(axes) * outer, axis=0) + ~outer.any() * 0.25
    impedance, lengths = impedance.sum(0), extent * norm(layout.basis.T)

    def problem(cosines: Array, metric: Array, extent: Array, lengths: Array) -> tuple[Array, ...]:
        g = harmonics.quarter(*(n // 2 for n in cosines.shape))
        if layout.circular and layout.symmetry.isotropic:
            radii, index = np.unique(np.hypot(*g.T), return_inverse=True)
            size = bessel(tuple(m.tolist()), 2 * np.pi * radii * extent[0], layout.largest_argument(g))
            trace = size[index] * (np.cos(np.arctan2(g[:, 1:], g[:, :1]) * m) / np.pi)
        else:
            size, angle = _polar(g, jnp.diag(extent), layout.largest_argument(g), m)
            trace = size * cospi(angle)
        traces = jnp.concatenate([trace * (2 - m % 4), extent[:1, None] * (m == 1)]).T
        return cosines, metric, traces, _costs(lengths[None], impedance, m)[0][0]

    def load(cosines: Array, metric: Array, traces: Array, costs: Array) -> Array:
        return _least(harmonics.mirrored_form(cosines, metric), traces, costs)[0, 0]

    metric = jnp.asarray(layout.metric)
    return mirrored_tensor(
        layout,
        tiled(load, tile_for((first * (second + 1)) ** 2)),
        problem(cosines, metric, extent, lengths),
        problem(cosines.T, metric[::-1, ::-1], extent[::-1], lengths[::-1]),
    )


def upper(layout: Inclusions, values: Array, rigid: Array | None, order: int) -> Upper:
    """The upper tensor of a cell of circles and ellipses."""
    ovals, g = _ovals(layout), waves(layout, order)
    inside, under = ovals.phases.T
    outer = (under == 0) & (inside > 0)
    axes = jnp.where((ovals.area > 0)[:, None, None], ovals.axes, 1e-3 * np.eye(2))
    radii = norm((layout.basis @ axes).mT)
    relative = values / values[0] if rigid is None else jnp.where(rigid, _HUGE, values / values[0])
    impedance = _impedances(ovals, relative, radii[:, 0], modes(layout, g)) * outer[:, None]

    factor, unbounded = 1.0, None
    if rigid is not None:
        # A stiffer inclusion than `cap` is solved at the cap. Making that field exactly rigid
        # in it raises the energy by a factor of at most 1 + C / cap.
        cost = jax.lax.stop_gradient(jnp.where(outer, _ring_cost(layout, radii, outer), 1.0))
        wedged = outer & rigid[1:] & ~(cost < 1e30)
        cap = jnp.sqrt(jnp.where(wedged, 1.0, cost) / _LOSS)
        factor += jnp.max(jnp.where((impedance.max(1) > cap) & ~wedged, cost / cap, 0.0))
        impedance = jnp.minimum(impedance, cap[:, None])
        unbounded = np.eye(2) * (rigid[0] | wedged.any())

    # The allowance makes the waves pay a little inside the inclusions too, which tames them.
    matrix = jnp.eye(len(values))[0]
    matrix += allowance(layout.magnitude(matrix), len(g))
    solve = _mirrored if layout.symmetry.mirrored else _full
    tensor = solve(layout, matrix, axes, impedance * (1 + 32 * EPS), order)
    status = jnp.where(covered(layout), 0, int(Status.UNSUPPORTED))
    return Upper(values[0] * factor * (tensor + tensor.T) / 2, status, unbounded)
