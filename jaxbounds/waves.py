"""The operators behind the bounds: the monodromy matrix, and the Floquet branches."""

from collections.abc import Callable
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
from jaxbounds.methods.mm.monodromy import INTEGRATORS, default_steps, propagate
from jaxbounds.methods.shared import spectral_allowance
from jaxbounds.numerics.stationary import stationary
from jaxbounds.physics.laws import Law, MatrixLaw
from jaxbounds.physics.medium import Medium
from jaxbounds.physics.problems import pose, require_plane
from jaxbounds.sharding import with_automatic_axes


def _nan_if_bad(layout: Layout, mu: Array, rho: Array) -> Array:
    """1 for a sound case and NaN for a bad one."""
    sound = (layout.status == 0) & jnp.all((mu >= 0) & (mu < jnp.inf)) & jnp.all(rho >= 0)
    return jnp.where(sound, 1.0, jnp.nan)


@with_automatic_axes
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
    mu, rho = require_plane(cell).phases()
    if mu.ndim > cell.levels().ndim:
        raise ValueError("monodromy_matrix does not cover anisotropic phases. Use dispersion.")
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
    return matrix * scale[:, None] / scale * _nan_if_bad(layout, mu, rho)


@with_automatic_axes
def dispersion(
    cell: Cell | Pixels, k: Any, N: int, bands: int = 4, *, physics: str = "scalar"
) -> Array:
    """The lowest Floquet frequencies ω_n(k), from the paper's (104) with the density.

    Each is an upper bound, and falls as N grows. As k → 0, `ω_1 / |k|` tends to the upper speed
    of `PWE(N)`. Waves that live in a hole have no mass, so a branch for which too few others
    are left is infinite.

    Args:
        cell: A cell with no rigid phase.
        k: Cartesian wave vectors, of shape (..., 2), in radians for each unit of length.
        N: The order of the plane waves.
        bands: How many branches to return.
        physics: As for `bounds`. The plane has two branches that start at zero, and `"elastic"`
            has the antiplane ones among them too.

    Returns:
        Angular frequencies, of shape (..., bands), in rising order.
    """
    media, rho = pose(require_plane(cell), physics).media, cell.phases()[1]
    fields = sum(medium.kind.components for medium in media)
    order, bands = checks.whole("the order N", N), checks.whole("bands", bands, 1)
    k = checks.finite("k", k)
    if k.shape[-1:] != (2,):
        raise ValueError(f"k must be wave vectors of shape (..., 2), got shape {k.shape}")
    checks.finite("every modulus mu", cell.levels())
    checks.require_memory(f"the order N = {order}", 160.0 * fields**2 * (2 * order + 1) ** 4)
    layout = cell.layout()
    count = fields * len(harmonics.within(order, layout.symmetry.lattice))
    if bands > count:
        raise ValueError(f"bands = {bands} is more than the {count} waves of N = {order}. Raise N.")
    phases = (k @ cell.lattice.basis).reshape(-1, 2)
    frequencies = _branches(
        layout, media, jnp.broadcast_to(rho, cell.levels().shape), phases, order, bands
    )
    return frequencies.reshape(*k.shape[:-1], bands) / jnp.sqrt(cell.lattice.area)


def _toeplitz(layout: Layout, values: Array, g: np.ndarray, order: int) -> Array:
    """The matrix that multiplies the harmonics g by a property with these phase values."""
    step = jnp.asarray(g)[:, None] - g + 2 * order
    table = layout.coefficients(values, 2 * order, 2 * order)
    return (table.real if layout.symmetry.mirrored else table)[step[..., 0], step[..., 1]]


def _allowance(layout: Layout, values: Array, g: np.ndarray) -> Array:
    """How far rounding may move the function that `_toeplitz` stands for."""
    return spectral_allowance(layout.magnitude(values), 4 * len(g))


def _stiffness(
    layout: Layout, law: Law, g: np.ndarray, order: int
) -> tuple[Callable[[Array], Array], Array]:
    """The primal law's stiffness matrix as a function of the wave vectors, and its unit."""
    if not isinstance(law, MatrixLaw):
        unit = jax.lax.stop_gradient(layout.mean(law.values[0]))
        mu = law.values[0] / unit
        modulus = _toeplitz(layout, mu + _allowance(layout, mu, g), g, order)
        return lambda waves: modulus * (waves @ layout.metric @ waves.T), unit
    size, count = 2 * law.components, law.components
    matrices = law.painted(law.matrices[0, :, :size, :size])
    trace = jnp.trace(matrices, axis1=-2, axis2=-1)
    unit = jax.lax.stop_gradient(layout.mean(trace)) / size
    matrices = (matrices + _allowance(layout, size * trace, g) * np.eye(size)) / unit
    tables = jax.vmap(lambda x: _toeplitz(layout, x, g, order), -1)(
        matrices.reshape(*trace.shape, -1)
    )
    tables = tables.reshape(count, 2, count, 2, len(g), len(g))

    def at(waves: Array) -> Array:
        return jnp.einsum("iajbgh,ga,hb->igjh", tables, waves, waves).reshape(count * len(g), -1)

    return at, unit


@partial(jax.jit, static_argnums=(4, 5))
def _branches(
    layout: Layout, media: tuple[Medium, ...], rho: Array, phases: Array, order: int, bands: int
) -> Array:
    """The lowest frequencies of all the media together, [wave vector, band], for unit area."""
    laws = [medium.scaled_law(layout.basis) for medium in media]
    level = jnp.where(jnp.stack([medium.valid for medium in media]).all(), media[0].levels, -1.0)
    squares = [_eigenvalues(layout, x.law, rho, phases, order, bands) * x.units.top for x in laws]
    lowest = jnp.sort(jnp.concatenate(squares, axis=-1), axis=-1)[:, :bands]
    moving = ~(lowest <= 0)
    frequencies = jnp.where(moving, jnp.sqrt(jnp.where(moving, lowest, 1.0)), 0.0)
    return frequencies * _nan_if_bad(layout, level, rho)


def _eigenvalues(
    layout: Layout, law: Law, rho: Array, phases: Array, order: int, bands: int
) -> Array:
    """The lowest ω² for each wave vector, in the law's unit."""
    g = harmonics.within(order, layout.symmetry.lattice)
    density = jax.lax.stop_gradient(layout.mean(rho))
    stiffness_at, unit = _stiffness(layout, law, g, order)
    # A frequency falls as the density rises, so this allowance is taken off. Waves in a hole then
    # have a negative mass, and the same allowance on their stiffness keeps the sum definite.
    slack = _allowance(layout, rho / density, g)
    pair = isinstance(law, MatrixLaw) and law.components == 2
    components = layout.metric if pair else np.eye(1)
    mass = jnp.kron(components, _toeplitz(layout, rho / density - slack, g, order))

    def modes(pencil: tuple[Array, Array]) -> tuple[Array, float]:
        # The shifted inverse has the lowest branches as its largest, best resolved eigenvalues.
        stiffness, mass = pencil
        factor = jnp.linalg.cholesky(stiffness + mass)
        inverse = jax.scipy.linalg.solve_triangular(
            factor, jnp.eye(len(mass), dtype=mass.dtype), lower=True
        )
        vectors = jnp.linalg.eigh(inverse @ mass @ inverse.conj().T)[1][:, : -bands - 1 : -1]
        vectors = inverse.conj().T @ vectors
        # Waves in a hole leave rounding in the vectors, which the branches that start at zero
        # would show. Inverse iteration takes it out.
        for band in range(min(len(components), bands)):
            x, below = vectors[:, band], vectors[:, :band]
            for _ in range(2):
                x = jax.scipy.linalg.cho_solve((factor, True), mass @ x)
                weighted = (mass @ below).conj()
                x = x - below @ (x @ weighted / (below * weighted).sum(0))
            vectors = vectors.at[:, band].set(x)
        return vectors, 0.0

    def rayleigh(pencil: tuple[Array, Array], x: Array) -> Array:
        # The quotient keeps the relative accuracy of ω_1 as k → 0; the eigenvalue does not.
        stiffness, mass = ((x.conj() * (matrix @ x)).sum(0).real for matrix in pencil)
        return jnp.where(mass <= 0, jnp.inf, stiffness / jnp.where(mass <= 0, 1.0, mass))

    def at(phase: jax.Array) -> Array:
        zones = phase / (2 * np.pi)
        waves = 2 * np.pi * g + phase - 2 * np.pi * jnp.where(abs(zones) > 0.75, zones.round(), 0)
        added = jnp.kron(components, jnp.diag(slack * (waves @ layout.metric * waves).sum(1)))
        return stationary(rayleigh, modes, (stiffness_at(waves) + added, mass))[0]

    return jax.lax.map(at, phases) * unit / density
