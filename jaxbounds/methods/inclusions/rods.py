"""`Fitted` for two components, on one disk in a square or hexagonal cell: elastic multipoles.

An isotropic law weighs the dilation, the shears and the rotation by α, β and γ. With u as a complex
number, the mode `T e^(imθ)` on a circle then costs `2π Z |T|²` inside it, where Z is α for m = 1,
`|m| β` for m < 0, and `m κ` for m > 1, with `κ = (2αγ + αβ + βγ) / (α + γ + 2β)`.

The trial field is that of forces F on the outline, in a cell of the matrix alone; inside the disk
it is the disk's own extension of that trace. Such forces give the trace
`V = a (g * F - ε h * conj F)`, where a is the mean of `1 / (α + β)` and `1 / (γ + β)`,
`ε = (α - γ) / (α + γ + 2β)`, and g and h are periodic:

    g = -ln |z|² + π |z|² / A + Σ S_k (z^k + conj z^k) / k,
    h = -z / conj z + π z² / 2A + Σ S_k z conj z^(k-1) - Σ T_k conj z^k.

The energy is that of the load, plus `F·V`, plus each mode of the whole trace times the change in Z.
By symmetry the dilation and each shear have modes of their own. The far ones are bounded together.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.methods.inclusions.lattice_sums import lattice_sums, mixed_sums
from jaxbounds.numerics import dense, lanes, small
from jaxbounds.numerics.lanes import column
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tile_for, tiled
from jaxbounds.physics.laws import HOLE, PARTS, MatrixLaw, Solution

_SHEAR = {"square": 0.0, "hexagonal": 0.5, "hexagonal120": -0.5}


class _Coupling(NamedTuple):
    """How touching disks couple the forces, each scaled to give its own mode the amplitude 1.

    Attributes:
        modes: The modes that are summed, beginning with the load's and the other forces'.
        coupling: What the other disks add by g, by h, and by h times the square of the closeness.
        far: Weights with which `Σ far x²` is at least `Σ |m| V²` over all further modes.
        first_far: The least order of those further modes.
    """

    modes: np.ndarray
    coupling: np.ndarray
    far: np.ndarray
    first_far: int


def _mode(p: int, q: int, n: int) -> float:
    """The part of `(z - w)^p conj(z - w)^q` that is of mode n in w, on the circle of radius 1/2."""
    terms = range(max(n, 0), min(p, q + n) + 1)
    return (-1) ** n * sum(math.comb(p, r) * math.comb(q, r - n) for r in terms) / 2 ** (p + q)


@cache
def _coupling(hexagonal: bool, count: int, lead: int) -> _Coupling:
    turn, share = (6, np.pi / math.sqrt(0.75)) if hexagonal else (4, np.pi)
    last = 8 * count + 100
    every = [
        m
        for k in range(1, last, 2)
        for m in (k, -k)
        if m % turn in (lead % turn, (2 - lead) % turn)
    ]
    forces, rows = (
        [m for m in every if abs(m) < limit] for limit in (2 * count + 2, 4 * count + 6)
    )
    plain, mixed = (sums(hexagonal, 2 * last) for sums in (lattice_sums, mixed_sums))
    whole = np.zeros((3, len(every), len(forces)))
    for (i, j), _ in np.ndenumerate(whole[0]):
        m, n = every[i], forces[j]
        k, total = abs(m - n), m + n
        if k != 2:
            p, q, weight = (max(m - n, 0), max(n - m, 0), plain[k] / k) if k else (1, 1, share)
            whole[0, i, j] = weight * _mode(p, q, -n)
        terms = [(1, 1 - total, plain[2 - total]), (0, -total, -mixed[-total])] if total < 0 else []
        for p, q, weight in [(2, 0, share / 2)] if total == 2 else terms:
            whole[1 + (p + q > abs(m) + abs(n)), i, j] += weight * _mode(p, q, n)
    whole *= np.abs(forces)
    far = 1.01 * len(forces) * (np.abs(every[len(rows) :]) @ abs(whole).sum(0)[len(rows) :] ** 2)
    return _Coupling(np.array(rows), whole[:, : len(rows)], far, abs(every[len(rows)]))


def _terms(table: _Coupling, closeness: Array, skew: Array, *jumps: Array) -> tuple[Array, ...]:
    """The closeness's powers; ε; the weight of each mode's square; that of each force's."""
    count, orders = len(table.far), column(1.0 * abs(table.modes), closeness)
    powers = closeness * jnp.exp((orders - 1) * jnp.log(closeness))
    masks = table.modes > 1, table.modes < 0
    kinds = [column(abs(table.modes) * mask, closeness) for mask in masks]
    weights = (kinds[0] * jumps[0] + kinds[1] * jumps[1]) * (orders > 1)
    worst = jnp.maximum(jnp.maximum(*jumps), 0) * closeness ** (2 * table.first_far)
    slack = 64 * EPS * math.sqrt(count) * orders[:count]
    extra = worst * column(table.far, closeness) * powers[:count] ** 2 + slack
    return powers, skew, weights, extra


def _minimizer(
    table: _Coupling, solve: Callable[[Array, Array], Array], terms: tuple[Array, ...]
) -> Array:
    """The amplitudes of the forces that minimise `_restraint`, up to a factor."""
    powers, skew, weights, extra = terms
    count, case = len(extra), extra[0]
    g, h, more = (column(x, case) for x in table.coupling)
    direct = np.eye(len(table.modes), count)
    traces = lanes.outer(powers, powers[:count]) * (g - skew * (h + powers[0] ** 2 * more))
    traces += column(direct, case) - skew * column(direct * (table.modes[:count] == 1), case)
    traces = lanes.kept(traces) if case.ndim else traces
    matrix = column(abs(table.modes[:count, None]), case) * traces[:count]
    if case.ndim:
        matrix += lanes.total(jax.vmap(lanes.outer)(weights[:, None] * traces, traces))
    else:
        matrix += traces.T @ (weights[:, None] * traces)
    eye = column(np.eye(count), case)
    return solve(matrix * (1 + 8 * count * EPS * eye) + eye * extra, traces[0])


def _restraint(table: _Coupling, terms: tuple[Array, ...], x: Array) -> Array:
    """The energy, but for the disk's own in the load's mode, for unit amplitude of that mode."""
    powers, skew, weights, extra = terms
    g, h, more = (jnp.tensordot(part, powers[: len(x)] * x, 1) for part in table.coupling)
    direct = x * (1 - skew * column(table.modes[: len(x)] == 1, x[0]))
    trace = powers * (g - skew * (h + powers[0] ** 2 * more))
    trace += jnp.concatenate([direct, jnp.zeros_like(trace[len(x) :])])
    work = (column(abs(table.modes[: len(x)]), x[0]) * trace[: len(x)] + extra * x) * x
    # In a stiff disk the trace is what is left of a difference.
    lost = 16 * EPS * jnp.abs(x).max(0) * jnp.abs(weights)
    lost = stop_gradient(lost * (jnp.abs(trace) + 16 * EPS * jnp.abs(x).max(0)))
    total = lanes.total if x.ndim > 1 else jnp.sum
    return (total(work) + total(weights * trace**2 + lost)) / trace[0] ** 2


def _single(table: _Coupling, *disk: Array) -> Array:
    def best(terms: tuple[Array, ...]) -> tuple[Array, float]:
        return _minimizer(table, lambda a, b: dense.solve(a, b[:, None])[:, 0], terms), 0.0

    return stationary(partial(_restraint, table), best, _terms(table, *disk))[0]


def _bulk(table: _Coupling, grad: bool, *disk: Array) -> Any:
    """The least `_restraint` with the batch last, and its gradient too if `grad`."""
    terms = _terms(table, *disk)
    x = _minimizer(table, lanes.solve, terms)
    if not grad:
        return _restraint(table, terms, x)

    # Forward mode sums over no short axis, and XLA drops the derivatives that nothing uses.
    def along(k: int, arg: Array) -> Array:
        return _restraint(table, _terms(table, *disk[:k], arg, *disk[k + 1 :]), x)

    pairs = [jax.jvp(partial(along, k), (arg,), (1 + 0 * arg,)) for k, arg in enumerate(disk)]
    return pairs[0][0], tuple(derivative for _, derivative in pairs)


@cache
def _kernel(hexagonal: bool, count: int, lead: int) -> Callable[..., Array]:
    table = _coupling(hexagonal, count, lead)
    if len(table.far) > lanes.SMALL:
        return tiled(partial(_single, table), tile_for(table.coupling.size))
    value, with_grad = (lanes.batch_last(partial(_bulk, table, grad)) for grad in (False, True))
    return tiled(partial(_single, table), 256, (value, with_grad))


def size(hexagonal: bool, count: int) -> tuple[int, int]:
    """About the most unknowns of one load, and the modes that are summed."""
    unknowns = (count + 1) * (4 if hexagonal else 3) // 3
    return unknowns, 2 * unknowns


def isotropic_majorant(roots: Array, parts: Array) -> Array:
    """A law that is isotropic, and no smaller, in `PARTS` and any axial load."""
    roots, size = small.product(roots, parts), len(parts)
    law: Any = small.product(roots.mT, roots)
    kept = np.eye(size)
    kept[0, 4:] = kept[4:, 0] = 1
    lost = stop_gradient(abs(law) * (1 - kept)).sum(-1)
    lost = lost + 8 * EPS * stop_gradient(small.diagonal(law))
    apart = stop_gradient(abs(law[..., 1, 1] - law[..., 2, 2])) / 2
    shear = (law[..., 1, 1] + law[..., 2, 2]) / 2 + apart + lost[..., 1] + lost[..., 2]
    law = law * kept + (lost + HOLE)[..., None] * np.eye(size)
    is_shear = np.diag(np.isin(np.arange(size), (1, 2)))
    return namespace(law).where(is_shear, shear[..., None, None], law)


def _side(hexagonal: bool, count: int, area: Array, law: Array) -> Array:
    """The upper tensor in the dilation, the two shears and any axial load."""
    # A matrix that is all but a hole is raised to where the solve still holds.
    matrix, disk = law[0] + stop_gradient(1e-15 * jnp.trace(law[1])) * np.eye(law.shape[-1]), law[1]
    alpha, beta, gamma = (jnp.stack([matrix[k, k], disk[k, k]]) for k in (0, 1, 3))
    total = alpha + gamma + 2 * beta
    kappa = (2 * alpha * gamma + beta * (alpha + gamma)) / total
    a, skew = 1 / (kappa[0] + beta[0]), (alpha[0] - gamma[0]) / total[0]
    closeness = jnp.sqrt(area / (np.pi / 4) * (math.sqrt(0.75) if hexagonal else 1.0))
    jumps = a * (kappa[1] - kappa[0]), a * (beta[1] - beta[0])
    dilation = _kernel(hexagonal, count, 1)(closeness, skew, *jumps)
    signs = np.array([1.0] if hexagonal else [1.0, -1.0])
    shears = jax.vmap(lambda s: _kernel(hexagonal, count, -1)(closeness, s * skew, *jumps))(signs)
    restraint = jnp.stack([dilation, shears[0], shears[-1]]) * (1 + 32 * EPS) / a

    # Each load's own mode is then minimised in closed form.
    keep = np.delete(np.arange(len(matrix)), 3)
    matrix, jump = matrix[keep[:, None], keep], (disk - matrix)[keep[:, None], keep]
    jump_k = small.diagonal(jump)[:3]
    share = restraint / (restraint + jump_k)
    entries: list[list[Any]] = [[0.0] * len(keep) for _ in keep]
    for k in range(3):
        entries[k][k] = jump_k[k] * share[k]
    if len(keep) == 4:
        entries[0][3] = entries[3][0] = jump[0, 3] * share[0]
        entries[3][3] = jump[3, 3] - jump[0, 3] ** 2 / (restraint[0] + jump_k[0])
    change = area * small.matrix(entries)
    sizes = small.diagonal(matrix + jnp.abs(change))
    sizes = sizes + area * jnp.pad(jnp.abs(small.diagonal(jump)[3:]), (3, 0))
    slack = stop_gradient(32 * EPS * sizes * jnp.maximum(share.max(), 1))
    return matrix + change + slack * np.eye(len(keep))


def solve_matrices(layout: Inclusions, law: MatrixLaw, count: int) -> Solution:
    """The upper tensor of either side. The forces reach up to mode `2 count + 1`."""
    assert layout.ovals is not None
    lattice, size = layout.symmetry.lattice, law.roots.shape[-1]
    hexagonal, shear = lattice != "square", _SHEAR[lattice]
    basis = np.array([[1, shear], [0, math.sqrt(1 - shear**2)]]) / (1 - shear**2) ** 0.25
    parts = np.eye(size)
    parts[:4, :4] = np.kron(basis.T, basis.T) @ PARTS.T
    (law, unbounded), area = law.unconstrained(layout), layout.ovals.area[0]
    area = area + 1e-40 * (area == 0)
    majorant = isotropic_majorant(law.roots, parts)
    tensors = jax.vmap(partial(_side, hexagonal, count, area))(majorant)
    change = np.delete(np.linalg.solve(parts, law.loads.T), 3, axis=0)
    change[abs(change) < 1e-14] = 0
    return Solution(small.congruent(tensors, change, 1), np.zeros(2, int), unbounded)
