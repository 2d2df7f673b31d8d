"""`Fitted` for two components, on one ellipse in any lattice: forces on its outline.

The trial field is as in `rods`. The outline is `R (ζ + q / ζ)` with `|ζ| = 1`, and by symmetry the
trace has the odd modes `T₊ ζ^m + T₋ ζ^-m`. Faber's polynomials solve the interior mode by mode. For
the real parts (s = 1) and the imaginary ones (s = -1), with `y = T₊ - q^m T₋`, its energy is

    π m (H y² / D + 2β (T₋² - T₊²)),
    H = 4 (α + β) (γ + β) / (α + γ + 2β),   D = 1 - q^2m - s ε m (1 - q²) q^(m-1).

An infinite plane of the matrix has `π m H (y² / D + T₋²)`. Traces are taken in the coordinates in
which that is a plain sum of squares, so a force's own trace is the force itself. What the images
add is integrated by the trapezoidal rule, whose error goes into the allowance.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxbounds.checks import EPS, Array, namespace, stop_gradient
from jaxbounds.geometry.inclusions import Inclusions
from jaxbounds.geometry.lattice import adjugate, determinant
from jaxbounds.methods.inclusions import green
from jaxbounds.methods.inclusions.rods import isotropic_majorant
from jaxbounds.numerics import dense, small
from jaxbounds.numerics.stationary import stationary
from jaxbounds.numerics.tiling import tile_for, tiled_values
from jaxbounds.physics.laws import PARTS, MatrixLaw, Solution

# A thinner ellipse gets the uniform field; the images of a smaller one are taken at this size.
_THINNEST, _SMALLEST = 1e-2, 1e-5


def points(count: int) -> int:
    """How many points half the outline has, for forces of `count` odd orders."""
    return 4 * count + 8


class _Quadrature(NamedTuple):
    """The trapezoidal rule: odd orders, angles of targets and sources, waves [order, point]."""

    orders: np.ndarray
    angles: np.ndarray
    waves: np.ndarray


@cache
def _quadrature(count: int) -> _Quadrature:
    size = points(count)
    orders = np.arange(1, size, 2)
    angles = np.pi / size * np.add.outer([0.25, 0.75], np.arange(size))
    return _Quadrature(orders, angles, np.exp(1j * orders[:, None] * angles[:, None]) / size)


class _Terms(NamedTuple):
    """The terms of one cell's energy. Modes are [order, s, coordinate], and sides come first.

    Attributes:
        kernels: The odd parts of g, and of h's real and imaginary part, in the ellipse's axes.
        powers: `q^m`.
        skew: The matrix's ε.
        scales: From y and T₋ to the coordinates, but for a factor `sqrt(π H)`.
        jumps: The change in each mode's energy, a 2×2 matrix, with its allowance.
        loads: The traces of the dilation and the two shears in the first order, over R.
        penalty: The allowance's weight on the forces' squares.
    """

    kernels: tuple[Array, ...]
    powers: Array
    skew: Array
    scales: Array
    jumps: Array
    loads: Array
    penalty: Array


def _images(rule: _Quadrature, tau: Array, axis: Any, q: Array) -> tuple[Any, Array, Array]:
    """The images' kernels, and limits on each Fourier coefficient's error and on their rounding.

    The rule mistakes orders past its last for lower ones. The coefficients fall geometrically, and
    never more slowly than `1/m`, so the last quarter of those that it has is larger than they are.
    """
    xp, radius, turn = namespace(tau, axis, q), abs(axis), np.exp(1j * rule.angles)
    targets, sources = axis * (xp.maximum(radius, _SMALLEST) / radius) * (turn + q / turn)
    g, h, noise = green.regular(tau, targets, xp.concatenate([sources, -sources]))
    # As a product, this keeps XLA from fusing both halves into one loop that it cannot vectorise.
    odd, back = np.kron([[0.5], [-0.5]], np.eye(len(targets))), (axis.conj() / radius) ** 2
    g, real, imag = (x @ odd for x in (g, *h))
    kernels = g, back.real * real - back.imag * imag, back.real * imag + back.imag * real
    last = rule.waves[0, -max(len(rule.orders) // 4, 3) :]
    rows, columns = (np.concatenate([x.real, x.imag]) for x in (last, rule.waves[1]))
    tail = xp.stack([abs(rows @ stop_gradient(x) @ columns.T).max() for x in kernels]).max()
    largest = stop_gradient(xp.max(sum(abs(x) for x in kernels)))
    return kernels, 8 * tail, noise + largest * xp.where(radius < _SMALLEST, 1, 4 * EPS)


def _terms(rule: _Quadrature, tau: Array, axis: Array, q: Any, moduli: Array) -> _Terms:
    """The terms of the energy, for `moduli` that hold α, β and γ: [side, phase, 3]."""
    xp, m = namespace(tau, axis, q, moduli), rule.orders
    kernels, tail, noise = _images(rule, tau, axis, q)
    alpha, beta, gamma = (moduli[..., k, None, None] for k in range(3))
    total = alpha + gamma + 2 * beta
    even = xp.cumprod(xp.where(np.arange(2 * m[-1]) > 0, q, 1.0))[::2]
    lead, powers = m * even[: len(m)], q * even[: len(m)]
    # `1 - s ε` has no cancellation in this form, and the rest of D is not negative.
    spare = 2 * (xp.concatenate([gamma, alpha], axis=-1) + beta) / total
    excess = (xp.cumsum(even)[m - 1] - lead)[:, None]
    d = (1 - q * q) * (excess + spare * lead[:, None])
    size = (total * spare[..., :1] * spare[..., 1:], 2 * beta)
    h, b = (x / size[0][:, :1] for x in size)
    d0, p = d[:, :1], powers[:, None]
    first, mixed, second = d0 * (h / d - b), -b * p * d0**0.5, b * (1 - p * p) + 0 * d0
    energies = small.matrix([[first, mixed], [mixed, second]])
    sizes = stop_gradient(xp.stack([d0 * (h / d + 2 * b), 2 * b + 0 * d0], axis=-1))
    scales = xp.stack([(m[:, None] / d[:, 0]) ** 0.5, m[:, None] ** 0.5 + 0 * d[:, 0]], axis=-1)

    # The traces of forces f are off by at most `e |f|`, the orders past the last included. For Z of
    # norm z, `(T + δ) Z (T + δ)` is then within `e z T Z T + (e + z e²) |f|²` of `T Z T`.
    weights = stop_gradient(scales**2).reshape(2, -1)
    e = 4 * tail * (weights.sum(1) * weights[:, : 2 * len(m)].sum(1)) ** 0.5
    e = e + 8 * noise * weights.max(1) + 64 * EPS
    z = 2 * xp.maximum(sizes[:, 1].max((1, 2, 3)), stop_gradient(h + 2 * b)[:, 1, 0, 0])
    rounding = EPS * (32 + 4 / stop_gradient(1 - abs(q)) ** 2) * sizes.sum(1)
    wide = (slice(None), *[None] * 4)
    jumps = energies[:, 1] * (1 + e * z)[wide] - energies[:, 0]
    jumps += (rounding[..., None] * (1 + e * z)[wide] + e[wide]) * np.eye(2)
    traces = small.matrix([[1 - q * q, 0, 0], [q, 1, 0], [0, 0, 0], [0, 0, 1]])
    loads = (np.pi / 2 * size[0][:, 0]) ** 0.5 * scales[:, 0].reshape(2, 4, 1) * traces
    skew = ((alpha - gamma) / total)[:, 0, 0, 0]
    return _Terms(kernels, powers, skew, scales, jumps, loads, e * (3 + z * e))


def _traces(rule: _Quadrature, terms: _Terms, forces: Array) -> Array:
    """The traces, in every mode, of forces on the outline: both are [side, mode, column]."""
    xp, count, columns = namespace(terms, forces), forces.shape[1] // 4, forces.shape[2]

    def functions(waves: np.ndarray) -> Array:
        ahead = waves[:, None, None] * np.array([1, 1j])[:, None, None]
        back = waves.conj()[:, None, None] * np.array([1, 1j])[:, None, None]
        ahead, back = (np.concatenate([x.real, x.imag], axis=-1) for x in (ahead, back))
        pair = [ahead - terms.powers[: len(waves), None, None, None] * back, back]
        return xp.concatenate(pair, axis=2).reshape(4 * len(waves), -1)

    scales = terms.scales.reshape(2, -1, 1)
    spread = (scales[:, : 4 * count] * forces).swapaxes(1, 2) @ functions(rule.waves[1, :count])
    flat = spread.reshape(4 * columns, -1)
    g, real, imag = ((flat @ kernel.T).reshape(2, columns, 2, -1) for kernel in terms.kernels)
    turned = xp.stack([real[:, :, 0] + imag[:, :, 1], imag[:, :, 0] - real[:, :, 1]], axis=2)
    response = (g - terms.skew[:, None, None, None] * turned).reshape(2, columns, -1)
    added = scales * (response @ functions(rule.waves[0]).T).swapaxes(1, 2)
    return added + xp.pad(forces, ((0, 0), (0, added.shape[1] - 4 * count), (0, 0)))


def _times_jumps(jumps: Array, traces: Array) -> Array:
    pairs, jumps = traces.reshape(2, -1, 1, 2, traces.shape[-1]), jumps.reshape(2, -1, 2, 2, 1)
    product = jumps[:, :, :, 0] * pairs[..., 0, :] + jumps[:, :, :, 1] * pairs[..., 1, :]
    return product.reshape(traces.shape)


def _minimizer(rule: _Quadrature, count: int, terms: _Terms) -> tuple[Array, float]:
    eye = np.eye(4 * count)
    traces = _traces(rule, terms, np.stack([eye, eye]))
    forced, weighed = traces[:, : len(eye)], _times_jumps(terms.jumps, traces)
    matrix = (forced + forced.mT) / 2 + traces.mT @ weighed + terms.penalty[:, None, None] * eye
    drive = weighed[:, :4].mT @ terms.loads
    solve = np.linalg.solve if namespace(terms) is np else dense.solve
    return -solve(matrix * (1 + 8 * len(eye) * EPS * eye), drive), 0.0


def _energy_change(rule: _Quadrature, terms: _Terms, forces: Array) -> Array:
    """What the ellipse adds to the matrix's tensor, over R²."""
    forced = _traces(rule, terms, forces)
    traces = forced + namespace(terms).pad(terms.loads, ((0, 0), (0, forced.shape[1] - 4), (0, 0)))
    pulls = forced[:, : forces.shape[1]] + terms.penalty[:, None, None] * forces
    form = forces.mT @ pulls + traces.mT @ _times_jumps(terms.jumps, traces)
    return (form + form.mT) / 2


def _single(count: int, tau: Array, axis: Array, q: Array, moduli: Array) -> Array:
    rule = _quadrature(count)
    terms = _terms(rule, tau[0] + 1j * tau[1], axis[0] + 1j * axis[1], q, moduli)
    if namespace(terms) is np:
        return _energy_change(rule, terms, _minimizer(rule, count, terms)[0])
    return stationary(partial(_energy_change, rule), partial(_minimizer, rule, count), terms)[0]


@cache
def _kernel(count: int) -> Callable[..., Array]:
    return tiled_values(partial(_single, count), 8 * tile_for(8 * points(count) ** 2))


def solve_matrices(layout: Inclusions, law: MatrixLaw, count: int) -> Solution:
    """The upper tensor of either side, for forces of `count` odd orders."""
    assert layout.ovals is not None
    xp, (law, unbounded) = namespace(layout, law), law.unconstrained(layout)
    axes = layout.basis @ layout.ovals.axes[0]
    squares = stop_gradient((axes**2).sum(0))
    usable = squares.min() > _THINNEST**2 * squares.max() + 1e-200
    axes = xp.where(usable, axes, 0.1 * np.eye(2))
    radii = (axes**2).sum(0) ** 0.5
    cos, sin = axes[:, 0] / radii[0]
    radius, q = radii.sum() / 2, (radii[0] - radii[1]) / radii.sum()

    basis = small.product(small.matrix([[cos, sin], [-sin, cos]]), layout.basis)
    inverse = adjugate(basis) / determinant(basis)
    parts = small.product(xp.kron(basis.T, basis.T), PARTS.T)
    change = small.product(PARTS[:3], small.product(xp.kron(inverse.T, inverse.T), law.loads.T))
    moduli = small.diagonal(isotropic_majorant(law.roots, parts))
    # A matrix that is all but a hole is raised to where the solve still holds.
    moduli = moduli + stop_gradient(1e-15 * moduli[:, 1:].sum(-1, keepdims=True)) * np.array(
        [[1], [0]]
    )

    period, tau = green.reduced(layout.basis)
    axis = radius * (cos + 1j * sin) / period
    pairs = (xp.stack([x.real, x.imag]) for x in (tau, axis))
    kernel = partial(_single, count) if xp is np else _kernel(count)
    added = radius**2 * kernel(*pairs, q, moduli[..., np.array([0, 1, 3])])
    matrix, inclusion = (moduli[:, k, :3, None] * np.eye(3) for k in (0, 1))
    added = xp.where(usable, added, layout.ovals.area[0] * (inclusion - matrix))
    # The area is as uncertain as the change of axes is.
    slack = 32 * EPS * (basis**2).sum() ** 2 * (matrix + abs(added).sum(-1)[..., None] * np.eye(3))
    tensors = small.congruent(matrix + added + stop_gradient(slack), change, 1)
    return Solution(tensors, np.zeros(2, int), unbounded)
