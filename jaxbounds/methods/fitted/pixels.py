"""`Fitted` for pixels: the condensed rectangle, matrix-free, by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import Array
from jaxbounds.geometry.grid import Grid
from jaxbounds.methods.base import HOLE, Upper, convergence
from jaxbounds.methods.fitted.element import Space, block, widened
from jaxbounds.numerics.components import components
from jaxbounds.numerics.conjugate_gradients import conjugate_gradients
from jaxbounds.numerics.stationary import stationary

_CLASSES = ((0, 0), (0, 1), (1, 0), (1, 1))


class _Field(NamedTuple):
    """The unknowns that each pixel owns, as arrays [component, i, j].

    Attributes:
        vertex: The value at its first corner.
        along: The modes of its first edge along x1, even ones first.
        across: The same for x2.
        jump: What the pixels past that corner add to its value. A point conducts nothing, so
            the field may jump where two pores meet at a corner. None if there are no pores.
    """

    vertex: Array
    along: Array
    across: Array
    jump: Array | None


class _Extremes(NamedTuple):
    """The rigid bodies, on each of which the whole field is one constant, and the pores.

    Attributes:
        root: The body of each vertex, flattened. A free vertex is a body of its own.
        share: One over the number of vertices in that body.
        free: For each axis, whether the edge along it may have modes.
        place: Each vertex as seen from its root, in periods.
        pinched: The vertices where the field may jump.
    """

    root: Array
    share: Array
    free: Array
    place: Array
    pinched: Array


class _Problem(NamedTuple):
    mu: Array
    blocks: Array
    extremes: _Extremes | None
    tolerance: Array


def _nodal(field: _Field) -> Array:
    """Each pixel's corners (0,0), (0,1), (1,0), (1,1), then its two edges along each axis."""
    near = field.vertex if field.jump is None else field.vertex + field.jump
    far = jnp.roll(field.vertex, -1, 1)
    pairs = (near, 2), (far, 2), (field.along, 2), (field.across, 1)
    return jnp.concatenate([y for x, axis in pairs for y in (x, jnp.roll(x, -1, axis))])


def _gathered(nodal: Array, like: _Field) -> _Field:
    """The transpose of `_nodal`."""
    parts = jnp.split(nodal, np.cumsum([1, 1, 1, 1] + [len(like.along)] * 3))
    near, far, along, across = (
        parts[2 * k] + jnp.roll(parts[2 * k + 1], 1, axis) for k, axis in enumerate((2, 2, 2, 1))
    )
    return _Field(near + jnp.roll(far, 1, 1), along, across, None if like.jump is None else near)


def _by_class(modes: int) -> np.ndarray:
    """`[class, part, nodal]`: the element's `(v, α, β)` from a pixel's nodal values."""
    ends, parity = np.array([[0.5, 0.5], [-0.5, 0.5]]), np.eye(2)
    maps = np.zeros((4, 1 + 2 * modes, 4 + 8 * modes))
    for matrix, (p, q) in zip(maps, _CLASSES, strict=True):
        matrix[0, :4] = np.kron(ends[p], ends[q])
        matrix[1 : 1 + modes, 4 : 4 + 4 * modes] = np.kron(
            np.kron(ends[q], parity[p]), np.eye(modes)
        )
        matrix[1 + modes :, 4 + 4 * modes :] = np.kron(np.kron(ends[p], parity[q]), np.eye(modes))
    return maps


def _rise(problem: _Problem, load: Array) -> Array:
    """The nodal values of the load's own linear field in one pixel."""
    corners = np.array(_CLASSES) / problem.mu.shape
    return jnp.pad(corners @ load, (0, 4 * (problem.blocks.shape[1] - 1)))[:, None, None]


def _admissible(extremes: _Extremes | None, field: _Field) -> _Field:
    """Project onto the fields that move each rigid body as a whole and jump only where allowed."""
    if extremes is None:
        return field
    sums = jnp.zeros(field.vertex.size).at[extremes.root].add(field.vertex.ravel())
    return _Field(
        (sums[extremes.root] * extremes.share).reshape(field.vertex.shape),
        field.along * extremes.free[0],
        field.across * extremes.free[1],
        field.jump * extremes.pinched,
    )


def _preconditioner(problem: _Problem, element: Array) -> Callable[[_Field], _Field]:
    """The uniform cell's inverse on the vertices, by FFT, and each edge's own on its modes.

    With singular modes, a vertex and its four edges can also form a narrow spike that costs far
    less than its parts. The spikes get a term of their own.
    """
    mu, blocks = problem.mu, problem.blocks
    modes = blocks.shape[-1] // 2
    half = [np.pi * np.fft.fftfreq(mu.shape[0])[:, None], np.pi * np.fft.rfftfreq(mu.shape[1])]
    ends = [(jnp.cos(angle) ** 2, jnp.sin(angle) ** 2) for angle in half]
    symbol = sum(blocks[2 * p + q, 0, 0] * ends[0][p] * ends[1][q] for p, q in _CLASSES)
    # The edges' spectrum lies about 1, so the vertices' is centered there as well.
    middle = jnp.sqrt(jnp.min(jnp.where(mu > 1e-6, mu, 1.0)))
    green = jnp.where(symbol > 0, 1 / (middle * jnp.where(symbol > 0, symbol, 1.0)), 0.0)
    table = blocks.reshape(2, 2, *blocks.shape[1:]) / 4
    along = table[:, :, 1 : 1 + modes, 1 : 1 + modes].sum(1)
    across = table[:, :, 1 + modes :, 1 + modes :].sum(0)
    inverses = [jnp.linalg.inv(jax.scipy.linalg.block_diag(*own)) for own in (along, across)]
    beside = [1 / (mu + jnp.roll(mu, 1, axis) + HOLE) for axis in (1, 0)]

    meeting = np.r_[4 : 4 + 2 * modes, 4 + 4 * modes : 4 + 6 * modes]
    spike = -jnp.linalg.solve(element[meeting][:, meeting], element[meeting, 0])
    around = sum(jnp.roll(mu, shift, (0, 1)) for shift in _CLASSES) + HOLE
    ease = 1 / (around * (element[0, 0] + spike @ element[meeting, 0]))
    if problem.extremes is not None:
        ease = jnp.where(problem.extremes.share.reshape(mu.shape) < 1, 0.0, ease)
    # How a spike at an edge's near end, and one at its far end, load the edge's modes.
    slopes = [jnp.stack([c, c * np.repeat([1, -1], modes)]) for c in jnp.split(spike, 2)]

    def apply(residual: _Field) -> _Field:
        vertex = jnp.fft.irfft2(green * jnp.fft.rfft2(residual.vertex), mu.shape)
        edges = [residual.along, residual.across]
        if modes:
            pull = residual.vertex[0]
            for axis, edge in enumerate(edges):
                near, far = jnp.tensordot(slopes[axis], edge, 1)
                pull = pull + near + jnp.roll(far, 1, axis)
            height = ease * pull
            vertex = vertex + height
            edges = [
                beside[axis] * jnp.tensordot(inverses[axis], edge, 1)
                + slopes[axis][0, :, None, None] * height
                + slopes[axis][1, :, None, None] * jnp.roll(height, -1, axis)
                for axis, edge in enumerate(edges)
            ]
        jump = None if residual.jump is None else beside[0] * residual.jump
        return _admissible(problem.extremes, _Field(vertex, edges[0], edges[1], jump))

    return apply


def _extremes(rigid: Array, pore: Array) -> tuple[_Extremes, Array]:
    # Two rigid pixels that share only a corner are one body: a jump there would cost without limit.
    linked = jnp.stack([rigid | jnp.roll(rigid, 1, axis) for axis in (1, 0)])
    root, offset, winding = components(linked)
    share = 1 / jnp.zeros(rigid.size).at[root].add(1)[root]
    place = offset.reshape(2, *rigid.shape) / np.array(rigid.shape, float)[:, None, None]
    # The four pixels round each vertex, in turn.
    pores, solids = (
        [jnp.roll(x, shift, (0, 1)) for shift in ((0, 0), (1, 0), (1, 1), (0, 1))]
        for x in (pore, ~pore & ~rigid)
    )
    pinched = [pores[k] & pores[k + 2] & solids[1 - k] & solids[3 - k] for k in (0, 1)]
    return _Extremes(root, share, ~linked, place, pinched[0] | pinched[1]), winding


def upper(
    layout: Grid, values: Array, rigid: Array | None, space: Space, tolerance: float, limit: int
) -> Upper:
    """The energy of the last iterate, which is a bound wherever the iteration stops."""
    loads, by_class = np.eye(2)[: 1 if layout.symmetry.isotropic else 2], _by_class(space.modes)
    ratio = jnp.asarray(layout.metric[0, 0] * values.shape[0] / values.shape[1])
    blocks = jnp.stack([block(space, p, q, ratio) for p, q in _CLASSES])
    extremes, winding = (None, None) if rigid is None else _extremes(rigid, values == HOLE)
    # The tolerance is meant for the final energy: at least the harmonic mean, and with pores
    # seldom far below the arithmetic one.
    least = jnp.maximum(1 / jnp.mean(1 / values), jnp.mean(values) / 30) * jnp.diag(layout.metric)
    mu = values if rigid is None else jnp.where(rigid, 0.0, values)

    def minimizer(problem: _Problem) -> tuple[_Field, Array]:
        element = jnp.einsum("cai,cab,cbj->ij", by_class, problem.blocks, by_class)
        precondition = _preconditioner(*jax.lax.stop_gradient((problem, element)))

        def pushed(nodal: Array) -> Array:
            return problem.mu * jnp.tensordot(element, nodal, 1)

        def force(field: _Field) -> _Field:
            return _admissible(problem.extremes, _gathered(pushed(_nodal(field)), field))

        def solve(load: Array) -> tuple[_Field, Array]:
            one, edge = (jnp.zeros((count, *problem.mu.shape)) for count in (1, 2 * space.modes))
            start = _Field(one, edge, edge, None)
            if problem.extremes is not None:
                start = _Field(
                    -jnp.tensordot(load[None], problem.extremes.place, 1), edge, edge, one
                )
            nodal = _nodal(start) + _rise(problem, load)
            initial = jnp.vdot(nodal, forces := pushed(nodal))
            relative = jax.lax.stop_gradient(load @ problem.tolerance / (initial + HOLE))
            right = _admissible(problem.extremes, _gathered(forces, start))
            change, converged = conjugate_gradients(force, right, precondition, relative, limit)
            change = _admissible(problem.extremes, change)
            return jax.tree.map(jnp.subtract, start, change), converged

        return jax.lax.map(solve, loads)

    def energy(problem: _Problem, fields: _Field) -> Array:
        # Differences are taken before they are squared, so stiff pixels lose nothing.
        nodal = jax.vmap(lambda field, load: _nodal(field) + _rise(problem, load))(fields, loads)

        @jax.checkpoint
        def row(part: tuple[Array, Array]) -> Array:
            parts = jnp.einsum("cai,lij->lcaj", by_class, part[0])
            stresses = jnp.einsum("cab,lcbj->lcaj", problem.blocks, parts) * part[1]
            return jnp.einsum("kcaj,lcaj->kl", parts, stresses)

        return jax.lax.map(row, (jnp.moveaxis(nodal, 2, 0), problem.mu)).sum(0)

    problem = _Problem(mu, blocks, extremes, jax.lax.stop_gradient(tolerance * least))
    tensor, converged = stationary(energy, minimizer, problem)
    tensor = tensor * np.eye(2) if len(loads) == 1 else (tensor + tensor.T) / 2
    return Upper(
        widened(tensor, jnp.mean(mu), layout.metric, mu.size), convergence(converged), winding
    )
