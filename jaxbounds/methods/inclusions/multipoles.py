"""`Fitted` for one disk, coated or not, in a square or hexagonal cell: Rayleigh's multipoles.

The trial field is `x1` plus the first few periodic multipoles. These are harmonic in the matrix,
so its energy is a sum over the outline, where the field's odd cosine modes are
`R (p_m (r/R)^m + q_m (R/r)^m)`. The multipoles' amplitudes are q, and the lattice fixes
`p = δ_m1 - K q` with `K_mn = C(m + n - 1, m) S_(m+n) R^(m+n)`. With `T = p + q` and `D = p - q`,
Green's identity gives the matrix the energy `1 - f (2 q_1 + Σ m T D)`.

Each mode also has an amplitude s on the outline that fades harmonically to nothing at half the
distance to the next disk. That adds `f m (s²/k - 2 s D)`, with `k = (1 - c^2m) / (1 + c^2m)` for
disks whose diameter is c of their distance. A disk of impedance z adds `f m z (T + s)²`. At the
best s a mode has

    f m (z T - D) (T + k D) / (1 + z k),

in which nothing grows with z: a rigid disk is as easy as any. Unlike Rayleigh's own truncation
this counts every p_m, and is a bound. The far ones are bounded all together.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.methods.inclusions.lattice_sums import lattice_sums
from jaxbounds.methods.inclusions.traces import coated
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.lanes import column
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tile_for, tiled


class _Coupling(NamedTuple):
    """How the lattice couples the multipoles, whatever the disk's size and modulus.

    Attributes:
        modes: The modes that are summed, which begin with the multipoles'; then the first far one.
        coupling: K for touching disks, in the rows that are summed.
        far: Weights with which `Σ far q²` is at least `Σ m p²` over all the other rows.
        touching: The filling fraction at which the disks touch.
    """

    modes: np.ndarray
    coupling: np.ndarray
    far: np.ndarray
    touching: float


@cache
def _coupling(hexagonal: bool, count: int) -> _Coupling:
    # Past the last of these rows K is below 1e-17, and falls by more than half from row to row.
    odd = [m for m in range(1, 8 * count + 100, 2) if m % 3 or not hexagonal]
    sources, rows = ([m for m in odd if m < 2 * limit] for limit in (count, 2 * count + 2))
    sums = lattice_sums(hexagonal, 2 * odd[-1] + 1)
    whole = np.array(
        [[math.comb(m + n - 1, m) / 2 ** (m + n) * sums[m + n] for n in sources] for m in odd]
    )
    # Cauchy's inequality, with equal shares for the multipoles.
    far = 1.01 * len(sources) * (odd[len(rows) :] @ whole[len(rows) :] ** 2)
    touching = np.pi / 4 / (math.sqrt(0.75) if hexagonal else 1.0)
    return _Coupling(1.0 * np.array(odd[: len(rows) + 1]), whole[: len(rows)], far, touching)


class _Terms(NamedTuple):
    """One disk's numbers for each mode. Any further axes are cases.

    Attributes:
        area: The filling fraction.
        powers: `c^m`.
        z: The impedance.
        k: `(1 - c^2m) / (1 + c^2m)`, for the ring in which a mode fades.
        rest: `1 - k`, without cancellation.
        extra: For each multipole, the weight of `q²` that covers the far rows and rounding.
    """

    area: Array
    powers: Array
    z: Array
    k: Array
    rest: Array
    extra: Array


def _slack(lattice: _Coupling) -> float:
    """The rounding of the energy, whose terms are about 1 and `f m q²` in size."""
    return 64 * EPS * math.sqrt(len(lattice.far))


def _terms(lattice: _Coupling, closeness: Array, thickness: Array, moduli: Array) -> _Terms:
    m, count = column(lattice.modes, closeness), len(lattice.far)
    z: Array = jnp.broadcast_to(moduli[-1], (len(m), *closeness.shape))
    for ring in reversed(range(len(thickness))):
        z = coated(z, moduli[ring], thickness[ring], m)
        # In further modes the impedance only comes closer to the coating's modulus.
        z = jnp.where(m == m[-1], jnp.maximum(z, moduli[ring]), z)
    powers = closeness * jnp.exp((m - 1) * jnp.log(closeness))
    # The ring must fit however c was rounded. A smaller k than the true one is safe.
    square = powers**2 * (1 + 16 * EPS * m)
    square = square - jax.lax.stop_gradient(jnp.maximum(square - 1, 0))
    k, rest = (1 - square) / (1 + square), 2 * square / (1 + square)
    # The weight of p² grows with z and falls with k, so the first far row has the largest.
    weight = jnp.maximum(z[-1] - 1, 0) * (1 + k[-1]) / (1 + z[-1] * k[-1]) * powers[-1] ** 2
    extra = (
        weight * column(lattice.far, closeness) * powers[:count] ** 2 + _slack(lattice) * m[:count]
    )
    return _Terms(lattice.touching * closeness**2, powers[:-1], z[:-1], k[:-1], rest[:-1], extra)


def _minimizer(lattice: _Coupling, solve: Callable[[Array, Array], Array], terms: _Terms) -> Array:
    """The multipoles' amplitudes q of least energy."""
    (area, powers, z, k, rest, extra), count = terms, len(lattice.far)
    share = column(lattice.modes[:-1], area) / (1 + z * k)
    # The weights of p², of 2 p q and of q².
    pp, pq, qq = (z - 1) * (1 + k) * share, (z + k) * share, (z + 1) * rest * share
    near, scale = column(lattice.coupling[:count], area), powers[:count]
    pairs = lattice.coupling.T[:, None] * lattice.coupling.T
    matrix = jnp.tensordot(pairs, pp * powers**2, 1)
    matrix = matrix - pq[:count, None] * near - pq[:count] * near.swapaxes(0, 1)
    diagonal = qq[:count] * (1 + 8 * EPS * count) + extra
    matrix = lanes.outer(scale, scale) * matrix + column(np.eye(count), area) * diagonal
    first = column(np.eye(count)[0], area) * ((z[0] - 1) * rest[0] * share[0])
    return solve(matrix, pp[0] * scale[0] * near[0] * scale - first)


def _energy(lattice: _Coupling, terms: _Terms, q: Array) -> Array:
    area, powers, z, k, _, extra = terms
    rows = column(lattice.modes[:-1], area)
    p = (rows == 1) - powers * jnp.tensordot(lattice.coupling, powers[: len(q)] * q, 1)
    whole = jnp.concatenate([q, jnp.zeros_like(p[len(q) :])])
    trace, flux = p + whole, p - whole
    modes = rows * (z * trace - flux) * (trace + k * flux) / (1 + z * k)
    total = lanes.total(modes) + lanes.total(extra * q**2) - 2 * q[0]
    return 1 + _slack(lattice) + area * total


def _single(lattice: _Coupling, *disk: Array) -> Array:
    """The least energy for one disk, from its closeness, rings' thicknesses and moduli."""

    def best(terms: _Terms) -> tuple[Array, float]:
        return _minimizer(lattice, lambda a, b: dense.solve(a, b[:, None])[:, 0], terms), 0.0

    return stationary(partial(_energy, lattice), best, _terms(lattice, *disk))[0]


def _bulk(lattice: _Coupling, grad: bool, *disk: Array) -> Any:
    """The least energy with the batch last, and its gradient too if `grad`."""
    q = _minimizer(lattice, lanes.solve, _terms(lattice, *disk))
    if not grad:
        return _energy(lattice, _terms(lattice, *disk), q)
    value, pull = jax.vjp(lambda *disk: _energy(lattice, _terms(lattice, *disk), q), *disk)
    return value, pull(jnp.ones_like(value))


@cache
def _kernel(hexagonal: bool, count: int) -> Callable[..., Array]:
    lattice = _coupling(hexagonal, count)
    if len(lattice.far) > lanes.SMALL:
        return tiled(partial(_single, lattice), tile_for(lattice.coupling.size))
    value, with_grad = (lanes.batch_last(partial(_bulk, lattice, grad)) for grad in (False, True))
    return tiled(partial(_single, lattice), 512, (value, with_grad))


def size(hexagonal: bool, count: int) -> tuple[int, int]:
    """The number of unknowns, and of the modes that are summed."""
    return _coupling(hexagonal, count).coupling.shape[::-1]


def least_energy(hexagonal: bool, count: int, radii: Array, moduli: Array) -> tuple[Array, Array]:
    """An upper bound for a matrix of modulus 1 in a cell of unit area, and if it is infinite.

    Args:
        hexagonal: Whether the lattice is hexagonal, and not square.
        count: The multipoles reach up to mode `2 count - 1`.
        radii: The radii of the concentric disks, in the order painted. None may be zero.
        moduli: Their moduli. A rigid disk has one past 1e80.
    """
    # A disk that a later one covers is a ring of no thickness.
    outer = [radii[-1]]
    for radius in radii[-2::-1]:
        outer.insert(0, jnp.where(radius >= outer[0], radius, outer[0]))
    ends = jnp.stack(outer)
    closeness = 2 * outer[0] * (0.75**0.25 if hexagonal else 1.0)
    thickness = jnp.log(ends[:-1] / ends[1:])
    # Rigid disks that touch, as far as rounding can tell, leave no field of finite energy.
    exposed = ends >= outer[0] * (1 - 8 * EPS)
    jammed = (closeness > 1 - 16 * EPS) & jnp.any(exposed & (radii == ends) & (moduli > 1e80))
    return _kernel(hexagonal, count)(closeness, thickness, jnp.where(jammed, 1.0, moduli)), jammed
