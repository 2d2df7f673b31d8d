"""MM for concentric squares in a square cell, tuned for sweeps.

The field vanishes on the squares' middle line, so only its odd part counts in the core. The
matrix layer at the other end is diagonal, and known in closed form. The unknowns are the field's
rises across all layers but the widest, which takes what is left.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import EPS, Array
from jaxbounds.geometry.cuts import all_but_widest
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.mm.profiles import end_mass, profiles, relief, relief_in_lanes
from jaxbounds.methods.shared import CRACK, THIN, spectral_allowance
from jaxbounds.numerics import dense, lanes
from jaxbounds.numerics.bubbles import END_MASS
from jaxbounds.numerics.lanes import column, outer, total
from jaxbounds.numerics.rules import first_order
from jaxbounds.numerics.tiling import tile_for, tiled


class _Nest(NamedTuple):
    """The layers, each stretched to unit width. Any further axes are cases.

    Attributes:
        mass: `[harmonic, harmonic, layer]`, for all layers but the matrix's.
        bending: Those layers' stiffness, without the constant harmonic, for which it vanishes.
        support: The diagonal impedance of the matrix's layer.
        rises: `[layer, unknown]`: the rise across each layer.
        load: The load's rise across each layer, in the constant harmonic.
    """

    mass: Array
    bending: Array
    support: Array
    rises: Array
    load: Array

    @property
    def terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The layer and the parity of each end function that has profiles."""
        layer = np.arange(self.mass.shape[2])
        return np.append(layer, layer[1:]), np.repeat([1, 0], [len(layer), len(layer) - 1])

    def ends(self, rises: Array) -> list[Array]:
        """The amplitude of each end function in `terms`, from the rises along a first axis."""
        count = self.mass.shape[2]
        odd = [rises[j] / 2 for j in range(count)]
        return odd + [total(rises[:j]) + odd[j] for j in range(1, count)]

    def pivots(self) -> tuple[Array, ...]:
        """For each term, the mass without the constant harmonic, and the stiffness."""
        mass, layer = self.mass, self.terms[0]
        reduced = mass[1:, 1:] - outer(mass[0, 1:], mass[0, 1:] / mass[0, 0])
        return tuple(jnp.stack([x[:, :, j] for j in layer], 2) for x in (reduced, self.bending))

    def profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """σ and the overlaps, [profile, term]."""
        each = [profiles(parity, len(self.bending), True)[:2] for parity in self.terms[1].tolist()]
        return tuple(np.transpose(each, (1, 2, 0)))

    def least(self, taken: Array, solve: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """The energy of the best field, summed layer by layer, and its rises."""
        size, case = len(self.mass), self.load[0]
        masses = jnp.unstack(self.mass, axis=2)
        bent = [
            column(end_mass(parity, size - 1), case) * self.bending[:, :, j] - taken[:, :, k]
            for k, (j, parity) in enumerate(zip(*self.terms, strict=True))
        ]
        padding = [(1, 0)] * 2 + [(0, 0)] * case.ndim
        forms = [*masses, column(np.eye(size), case) * self.support]
        forms += [jnp.pad(b, padding) for b in bent]

        maps = [*self.rises, *self.ends(self.rises)]
        matrix: Any = sum(
            outer(m, m)[:, None, :, None] * f[:, None] for m, f in zip(maps, forms, strict=True)
        )
        right: Any = sum(
            m[:, None] * (e * f[0]) for m, e, f in zip(self.rises, self.load, forms, strict=False)
        )
        count = len(right) * size
        raised = column(1 + 4 * math.sqrt(count) * EPS * np.eye(count), case)
        matrix = matrix.reshape(count, count, *case.shape) * raised
        x = solve(matrix, right.reshape(count, *case.shape)).reshape(right.shape)
        first, layers = column(np.eye(size)[0], case), zip(self.rises, self.load, strict=True)
        rises = jnp.stack([e * first - total(m[:, None] * x) for m, e in layers])

        pairs = [
            *zip(masses, rises, strict=False),
            *((b, v[1:]) for b, v in zip(bent, self.ends(rises), strict=True)),
        ]
        energy = sum(total(total(form * v[:, None]) * v) for form, v in pairs)
        return energy + total(self.support * rises[-1] ** 2), rises


def _matrices(
    order: int, sections: Array, thin: Array, thick: Array, n: Array
) -> tuple[Array, Array]:
    """`mass` and `bending`, from the inner layers' coefficients, [coefficient, layer]."""
    # Between cosines the sum and the difference of two frequencies add up, and between sines the
    # sum is taken off. The harmonics past n are cut loose.
    frequency, case = np.arange(order + 1), thin
    apart, together = (sections[abs(frequency[:, None] + sign * frequency)] for sign in (-1, 1))
    used = column(np.maximum.outer(frequency, frequency), case) <= n
    unit = column(np.eye(order + 1), case)
    scale, rate = np.where(frequency > 0, 1.0, math.sqrt(0.5)), 2 * np.pi * frequency
    mass = jnp.where(used, (apart + together) * column(np.outer(scale, scale), case), unit)
    bending = jnp.where(used, (apart - together) * column(np.outer(rate, rate), case), unit)
    return mass / thin, bending[1:, 1:] * thick


def _single(order: int, *arrays: Array) -> Array:
    nest = _Nest(*_matrices(order, *arrays[:4]), *arrays[4:])
    reduced, bending = nest.pivots()
    taken = jax.vmap(relief, -1, -1)(*nest.profiles(), reduced, bending, bending)
    return nest.least(taken, lambda a, b: dense.solve(a, b[:, None])[:, 0])[0]


def _bulk(order: int, grad: bool, *arrays: Array) -> Any:
    """The least energy with the batch last, and its gradient too if `grad`."""
    matrices, back = jax.vjp(partial(_matrices, order), *arrays[:4])
    nest = _Nest(*lanes.kept(matrices), *arrays[4:])
    (reduced, bending), (sigma, overlap) = nest.pivots(), (x[..., None] for x in nest.profiles())
    value, rises = nest.least(relief_in_lanes(sigma, overlap, reduced, bending), lanes.solve)
    if not grad:
        return value

    # The value is a minimum, so its gradient is that of the energy at the fixed minimiser:
    # v on each end function, and y = (M + σ² B)⁻¹ B v for each of its profiles.
    rises = lanes.kept(rises)
    v = jnp.stack(nest.ends(rises), axis=1)[1:]
    pull = total(bending * v[:, None])

    def gather(sums: tuple[Array, Array], pole: tuple[Array, Array]) -> tuple[Any, None]:
        y = lanes.substitute(*lanes.eliminate(reduced + pole[0] * bending, pull))
        by_bending = pole[0] * outer(y, y) - outer(v, y) - outer(y, v)
        return (sums[0] + pole[1] * outer(y, y), sums[1] + pole[1] * by_bending), None

    start = 0 * bending, np.take(END_MASS, nest.terms[1])[:, None] * outer(v, v)
    sums = jax.lax.scan(gather, start, (sigma**2, (sigma * overlap) ** 2))[0]
    _, pull_back = jax.vjp(lambda m, b: nest._replace(mass=m, bending=b).pivots(), *nest[:2])
    by_mass, by_bending = pull_back(sums)
    inner = rises[:-1].swapaxes(0, 1)
    by_inner = back(lanes.kept((by_mass + outer(inner, inner), by_bending)))
    return value, (*by_inner, rises[-1] ** 2, 0 * nest.rises, 0 * nest.load)


@cache
def _kernel(order: int, layers: int) -> Callable[..., Array]:
    """The least energy of one cell. Under a large `vmap` it and its gradient run in lanes."""
    if order > lanes.SMALL:
        entries = len(profiles(1, order, True).sigma) * layers * order**2
        return tiled(partial(_single, order), tile_for(entries))
    value, with_grad = (lanes.batch_last(partial(_bulk, order, grad)) for grad in (False, True))
    return tiled(partial(_single, order), 256 if layers == 2 else 64, (value, with_grad))


def modulus(layout: Grid, values: Array, order: int, n: Any) -> Array:
    """The paper's mu_N. One harmonic is carried even at N = 0, where it is idle."""
    order, (_, widths, blur), mean = max(order, 1), layout.strata(), layout.mean(values)
    sections, closed = layout.columns(values, 2 * order), widths == 0
    # As in `stack`, but the matrix's layer is diagonal, and takes no harm from the others.
    shared = mean * jnp.where((n > 0) & (len(widths) > 2), 1.0, EPS)
    extra = spectral_allowance(shared + sections[:-1, 0], 4 * order + 1)
    # In a hole only the allowance tames the field, whose rounding shows in the derivatives.
    extra *= jnp.where(jnp.min(values[1:]) < 1e-12, 16.0, 1.0)
    extra += jax.lax.stop_gradient(closed[:-1] * (sections[:-1, 0] < mean / CRACK) * mean / CRACK)
    inner, matrix = sections[:-1] + np.eye(1, 2 * order + 1) * extra[:, None], sections[-1, 0]
    # A layer is stiffer across if it is thinner, and stiffer along if it is thicker.
    thin, thick = (
        jnp.where(closed, THIN + first_order(widths), widths + sign * blur) for sign in (-1, 1)
    )

    # The core is twice as wide as the layout has it, and so is the rise across it.
    lengths = thick[:-1] * np.where(np.arange(len(inner)) == 0, 4.0, 1.0)
    rate = 2 * np.pi * np.arange(1, order + 1)
    decay = jnp.expm1(-2 * rate * thin[-1])
    support = matrix * jnp.append(1 / thin[-1], rate * (2 + decay) / -decay)
    rises, widest = all_but_widest(widths)
    layers = inner.T, thin[:-1], lengths, jnp.asarray(n, float)
    return (2 + 16 * EPS) * _kernel(order, len(widths))(*layers, support, rises, widest / 2)
