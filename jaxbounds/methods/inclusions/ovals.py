"""`Fitted` for circles and ellipses.

The trial field is smooth in the matrix, and inside each inclusion it is the harmonic extension of
its trace. Coatings only change what each mode of that trace costs.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxbounds.checks import EPS, Array, namespace
from jaxbounds.geometry import overlap
from jaxbounds.geometry.inclusions import Inclusions, Ovals
from jaxbounds.geometry.overlap import TOUCH
from jaxbounds.geometry.painting import images
from jaxbounds.methods.inclusions import multipoles, plane_waves
from jaxbounds.methods.inclusions.traces import coated
from jaxbounds.numerics.special import norm
from jaxbounds.physics.laws import Solution
from jaxbounds.status import Status

# Stands in for an infinite modulus in the recursion over coatings.
_HUGE = 1e100
# The solve loses about this much of the result for each unit of an inclusion's modulus.
_LOSS = 1e-15


class Resolution(NamedTuple):
    """The order of the plane waves, and the number of multipoles where those serve instead."""

    order: int
    multipoles: int


def is_one_disk(layout: Inclusions) -> bool:
    """Whether the cell is one that multipoles serve."""
    return layout.circular and layout.symmetry.isotropic


def size(layout: Inclusions, resolution: Resolution) -> tuple[int, int]:
    """The number of unknowns, and of rows in the traces of the inclusions."""
    if is_one_disk(layout):
        return multipoles.size(layout.symmetry.lattice != "square", resolution.multipoles)
    g = plane_waves.waves(layout, resolution.order)
    return len(g), 2 * layout.pieces * len(plane_waves.modes(layout, g))


def _ovals(layout: Inclusions) -> Ovals:
    assert layout.ovals is not None
    return layout.ovals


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
    bare = jnp.broadcast_to(values[1:, None], (len(radii), len(m)))
    if len(radii) == 1:
        return bare

    def coat(result: jax.Array, child: Array) -> tuple[jax.Array, None]:
        inside, under = ovals.phases[child]
        nested, parent = (under > 0) & (inside != under), under - 1
        ratio = jnp.where(nested, radii[child], 0.5) / jnp.where(nested, radii[parent], 1.0)
        ringed = coated(result[child], values[under], -jnp.log(ratio), m)
        return result.at[parent].set(jnp.where(nested, ringed, result[parent])), None

    return jax.lax.scan(coat, bare, np.arange(len(radii)), reverse=True)[0]


def _ring_cost(layout: Inclusions, radii: Array, outer: Array) -> Array:
    """C for each inclusion: undoing a trace in the matrix costs at most C times its extension.

    The trace is faded out across a ring that takes half the room to the nearest neighbour.
    """
    ovals = _ovals(layout)
    steps = images(layout.extent + 0.5)
    offset = ovals.center - ovals.center[:, None]
    offset = (offset - jnp.round(offset))[:, :, None] + steps
    if layout.circular:
        scale = (norm(offset @ layout.basis.T) - radii[:, :1] - TOUCH) / radii[:, :1, None]
    else:
        nearest, _, slack = overlap.reach(offset, ovals.axes[:, None, None], ovals.axes[:, None])
        scale = jnp.sqrt(jnp.maximum(nearest - slack, 0))
    other = outer[:, None] & ~(np.eye(len(radii), dtype=bool)[..., None] & ~steps.any(1))
    room = jnp.clip(jnp.min(jnp.where(other, scale, jnp.inf), (1, 2)) - 1, 0, 1 / layout.extent)
    aspect = radii.max(1) / radii.min(1)
    return aspect**2 / jnp.tanh(jnp.log1p(room / (2 * aspect)))


def solve_side(
    layout: Inclusions,
    values: Float[Array, " phase"],
    rigid: Bool[Array, " phase"] | None,
    resolution: Resolution,
) -> Solution:
    """The upper tensor of a cell of circles and ellipses."""
    ovals = _ovals(layout)
    relative = values / values[0] if rigid is None else jnp.where(rigid, _HUGE, values / values[0])
    if is_one_disk(layout):
        hexagonal, count = layout.symmetry.lattice != "square", resolution.multipoles
        # In a cell of unit area, a disk's determinant is the square of its radius.
        radii: Array = jnp.sqrt(jnp.where(ovals.area > 0, ovals.area / np.pi, 1e-60))
        energy, jammed = multipoles.least_energy(hexagonal, count, radii, relative[1:])
        unbounded = None if rigid is None else np.eye(2) * (rigid[0] | jammed)
        return Solution(values[0] * energy * layout.metric, 0, unbounded)

    m = plane_waves.modes(layout, plane_waves.waves(layout, resolution.order))
    inside, under = ovals.phases.T
    outer = (under == 0) & (inside > 0)
    axes = jnp.where((ovals.area > 0)[:, None, None], ovals.axes, 1e-30 * np.eye(2))
    radii = norm((layout.basis @ axes).mT)
    impedance = _impedances(ovals, relative, radii[:, 0], m) * outer[:, None]

    factor: Array | float = 1.0
    unbounded = None
    if rigid is not None:
        # A stiffer inclusion than `cap` is solved at the cap. Making that field exactly rigid
        # in it raises the energy by a factor of at most 1 + C / cap.
        cost = jax.lax.stop_gradient(jnp.where(outer, _ring_cost(layout, radii, outer), 1.0))
        jammed = outer & rigid[1:] & ~(cost < 1e30)
        cap = jnp.sqrt(jnp.where(jammed, 1.0, cost) / _LOSS)
        factor += jnp.max(jnp.where((impedance.max(1) > cap) & ~jammed, cost / cap, 0.0))
        impedance = jnp.minimum(impedance, cap[:, None])
        unbounded = np.eye(2) * (rigid[0] | jammed.any())

    impedance *= 1 + 32 * EPS
    tensor = plane_waves.energy(layout, axes, impedance, resolution.order)
    status = jnp.where(covered(layout), 0, int(Status.UNSUPPORTED))
    return Solution(values[0] * factor * (tensor + tensor.T) / 2, status, unbounded)
