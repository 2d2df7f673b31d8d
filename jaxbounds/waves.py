"""The operators behind the bounds: the monodromy matrix, and the Floquet branches."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds import checks
from jaxbounds.checks import Array
from jaxbounds.geometry.cell import Cell
from jaxbounds.geometry.layout import Layout
from jaxbounds.geometry.pixels import Pixels
from jaxbounds.methods import harmonics
from jaxbounds.methods.base import allowance
from jaxbounds.methods.mm.monodromy import INTEGRATORS, default_steps, propagate
from jaxbounds.numerics.stationary import stationary
from jaxbounds.solve import require_cell


def _mark(layout: Layout, mu: Array, rho: Array) -> Array:
    """1 for a sound case and NaN for a bad one."""
    sound = (layout.status == 0) & jnp.all((mu >= 0) & (mu < jnp.inf)) & jnp.all(rho >= 0)
    return jnp.where(sound, 1.0, jnp.nan)


def monodromy_matrix(
    cell: Cell | Pixels,
    N: int,
    half: bool = False,
    integrator: str = "expm",
    steps: int | None = None,
) -> Array:
    """The paper's (4N+2)×(4N+2) matrix M_N of (022), or that of half a period, (030).

    It carries the harmonics -N to N of the displacement, then of the traction, from x1 = 0 along
    the first lattice vector, in the cell's own units. Its entries grow like exp(2πN), so use
    `MM` for bounds.

    Args:
        cell: A cell on a square or rectangular lattice, with no hole and no rigid phase.
        N: The highest harmonic along x2.
        half: Stop at half the period.
        integrator: `"expm"` (032), `"product"` (034) or `"peano"` (033).
        steps: The steps between two tips of curved or slanted shapes. Rectangles need none.

    Returns:
        A real matrix if every shape was left at the origin and the cell is mirrored, else a
        complex one.
    """
    mu, rho = require_cell(cell).phases()
    order = checks.whole("the order N", N)
    integrator = checks.choice("integrator", integrator, INTEGRATORS)
    steps = default_steps(order, integrator) if steps is None else checks.whole("steps", steps, 1)
    checks.positive("every modulus mu", mu)
    checks.require_memory(f"the order N = {order}", 1600.0 * (2 * order + 1) ** 2)
    # A mirrored layout is centered on its shapes, which would move the origin.
    unmoved = isinstance(cell, Cell) and all(getattr(s, "center", 0) is None for s in cell.shapes)
    layout = cell.layout(unmoved)
    if not layout.symmetry.orthogonal:
        raise ValueError("monodromy_matrix needs a square or rectangular lattice")
    unit = jax.lax.stop_gradient(jnp.max(mu))
    matrix = propagate(layout, mu / unit, order, order, bool(half), integrator, steps)
    scale = jnp.repeat(jnp.stack([1.0, unit / jnp.linalg.norm(cell.lattice.a2)]), 2 * order + 1)
    return matrix * scale[:, None] / scale * _mark(layout, mu, rho)


def dispersion(cell: Cell | Pixels, k: Any, N: int, bands: int = 4) -> Array:
    """The lowest Floquet frequencies ω_n(k), from the paper's (104) with the density.

    Each is an upper bound, and falls as N grows. As k → 0, `ω_1 / |k|` tends to the upper speed
    of `PWE(N)`.

    Args:
        cell: A cell with no rigid phase.
        k: Cartesian wave vectors, of shape (..., 2), in radians for each unit of length.
        N: The order of the plane waves.
        bands: How many branches to return.

    Returns:
        Angular frequencies, of shape (..., bands), in rising order.
    """
    mu, rho = require_cell(cell).phases()
    order, bands = checks.whole("the order N", N), checks.whole("bands", bands, 1)
    k = checks.finite("k", k)
    if k.shape[-1:] != (2,):
        raise ValueError(f"k must be wave vectors of shape (..., 2), got shape {k.shape}")
    checks.finite("every modulus mu", mu)
    checks.require_memory(f"the order N = {order}", 160.0 * (2 * order + 1) ** 4)
    layout = cell.layout()
    count = len(harmonics.within(order, layout.symmetry.lattice))
    if bands > count:
        raise ValueError(f"bands = {bands} is more than the {count} waves of N = {order}. Raise N.")
    phases = (k @ cell.lattice.basis).reshape(-1, 2)
    frequencies = _branches(layout, mu, jnp.broadcast_to(rho, mu.shape), phases, order, bands)
    return frequencies.reshape(*k.shape[:-1], bands) / jnp.sqrt(cell.lattice.area)


@partial(jax.jit, static_argnums=(4, 5))
def _branches(
    layout: Layout, mu: Array, rho: Array, phases: Array, order: int, bands: int
) -> Array:
    g = harmonics.within(order, layout.symmetry.lattice)
    step = jnp.asarray(g)[:, None] - g + 2 * order
    units = [jax.lax.stop_gradient(layout.mean(values)) for values in (mu, rho)]

    def toeplitz(values: Array) -> Array:
        values = values + allowance(layout.magnitude(values), len(g))
        table = layout.coefficients(values, 2 * order, 2 * order)
        return (table.real if layout.symmetry.mirrored else table)[step[..., 0], step[..., 1]]

    modulus, mass = toeplitz(mu / units[0]), toeplitz(rho / units[1])

    def modes(pencil: tuple[Array, Array]) -> tuple[Array, float]:
        # The shifted inverse has the lowest branches as its largest, best resolved eigenvalues.
        stiffness, mass = pencil
        factor = jnp.linalg.cholesky(stiffness + mass)
        inverse = jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(g), dtype=mass.dtype), lower=True
        )
        vectors = jnp.linalg.eigh(inverse @ mass @ inverse.conj().T)[1][:, : -bands - 1 : -1]
        return inverse.conj().T @ vectors, 0.0

    def rayleigh(pencil: tuple[Array, Array], x: Array) -> Array:
        # The quotient keeps the relative accuracy of ω_1 as k → 0; the eigenvalue does not.
        stiffness, mass = ((x.conj() * (matrix @ x)).sum(0).real for matrix in pencil)
        return stiffness / mass

    def at(phase: Array) -> Array:
        zones = phase / (2 * np.pi)
        waves = 2 * np.pi * g + phase - 2 * np.pi * jnp.where(abs(zones) > 0.75, zones.round(), 0)
        return stationary(rayleigh, modes, (modulus * (waves @ layout.metric @ waves.T), mass))[0]

    squares = jnp.sort(jax.lax.map(at, phases), axis=-1) * units[0] / units[1]
    moving = ~(squares <= 0)
    return jnp.where(moving, jnp.sqrt(jnp.where(moving, squares, 1.0)), 0.0) * _mark(
        layout, mu, rho
    )
