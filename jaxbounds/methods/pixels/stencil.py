"""The unknowns of a grid of pixels, the operator on them, and its preconditioner.

Arrays are [component, i, j]. Everything works in the precision of its arguments.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbounds.checks import FULL_PRECISION, Array
from jaxbounds.numerics.components import components

CLASSES = ((0, 0), (0, 1), (1, 0), (1, 1))
# Up to this many components, a product written out term by term beats a matrix product.
_WRITTEN_OUT = 8


class Field(NamedTuple):
    """The unknowns that each pixel owns.

    Attributes:
        vertex: The value at its first corner.
        along: The modes of its first edge along x1, even ones first.
        across: The modes of its first edge along x2.
        jump: What the pixels past that corner add to its value. A point conducts nothing, so
            the field may jump where two pores meet at a corner. None if there are no pores.
    """

    vertex: Array
    along: Array
    across: Array
    jump: Array | None


class Constraints(NamedTuple):
    """The rigid bodies, on each of which the whole field is one constant, and the pores.

    Attributes:
        root: The body of each vertex, flattened. A free vertex is a body of its own.
        share: One over the number of vertices in that body.
        free: For each axis, whether the edge along it may have modes.
        place: Each vertex as seen from its root, in periods along each axis.
        pinched: The vertices where the field may jump.
    """

    root: Array
    share: Array
    free: Array
    place: Array
    pinched: Array


def constraints(rigid: Array, pore: Array) -> tuple[Constraints, Array]:
    """A picture's constraints, and the directions in which its rigid bodies percolate."""
    # Two rigid pixels that share only a corner are one body: a jump there would cost without limit.
    linked = jnp.stack([rigid | jnp.roll(rigid, 1, axis) for axis in (1, 0)])
    root, offset, unbounded = components(linked)
    share = 1 / jnp.zeros(rigid.size).at[root].add(1)[root]
    place = offset.reshape(2, *rigid.shape) / np.array(rigid.shape, float)[:, None, None]
    # The four pixels round each vertex, in turn.
    pores, solids = (
        [jnp.roll(x, shift, (0, 1)) for shift in ((0, 0), (1, 0), (1, 1), (0, 1))]
        for x in (pore, ~pore & ~rigid)
    )
    pinched = [pores[k] & pores[k + 2] & solids[1 - k] & solids[3 - k] for k in (0, 1)]
    return Constraints(root, share, ~linked, place, pinched[0] | pinched[1]), unbounded


def admissible(constraints: Constraints | None, field: Field) -> Field:
    """Project onto the fields that move each rigid body as a whole and jump only where allowed."""
    if constraints is None:
        return field
    sums = jnp.zeros_like(constraints.share).at[constraints.root].add(field.vertex.ravel())
    return Field(
        (sums[constraints.root] * constraints.share).reshape(field.vertex.shape),
        field.along * constraints.free[0],
        field.across * constraints.free[1],
        None if field.jump is None else field.jump * constraints.pinched,
    )


def mix(matrix: Array, planes: Array) -> Any:
    """The matrix times the components, at each pixel."""
    if len(planes) > _WRITTEN_OUT:
        return jnp.tensordot(matrix, planes, 1, precision=FULL_PRECISION)
    return sum(matrix[:, k, None, None] * plane for k, plane in enumerate(planes))


def nodal(field: Field, rise: Array | None = None) -> Array:
    """Each pixel's three far corners less its first, then its two edges along each axis.

    `rise` is the load's own field at those corners, (0, 1), (1, 0) and (1, 1).
    """
    near = field.vertex if field.jump is None else field.vertex + field.jump
    far = jnp.roll(field.vertex, -1, 1)
    corners = [x - near for x in (jnp.roll(near, -1, 2), far, jnp.roll(far, -1, 2))]
    if rise is not None:
        corners = [corner + rise[k] for k, corner in enumerate(corners)]
    along, across = field.along, field.across
    return jnp.concatenate(
        [*corners, along, jnp.roll(along, -1, 2), across, jnp.roll(across, -1, 1)]
    )


def by_class(modes: int) -> np.ndarray:
    """`[class, part, nodal]`: the element's `(v, α, β)` from a pixel's `nodal` values."""
    ends, parity, eye = np.array([[0.5, 0.5], [-0.5, 0.5]]), np.eye(2), np.eye(modes)
    maps = np.zeros((4, 1 + 2 * modes, 4 + 8 * modes))
    for matrix, (p, q) in zip(maps, CLASSES, strict=True):
        matrix[0, :4] = np.kron(ends[p], ends[q])
        matrix[1 : 1 + modes, 4 : 4 + 4 * modes] = np.kron(np.kron(ends[q], parity[p]), eye)
        matrix[1 + modes :, 4 + 4 * modes :] = np.kron(np.kron(ends[p], parity[q]), eye)
    return maps[..., 1:]


class Operator(NamedTuple):
    """The matrix-free stiffness operator: half the gradient of the energy.

    Attributes:
        mu: The moduli.
        element: One pixel's energy in its `nodal` values.
        constraints: The picture's rigid bodies and pores, if any.
    """

    mu: Array
    element: Array
    constraints: Constraints | None

    def __call__(self, field: Field) -> Field:
        return self.assemble(self.mu * mix(self.element, nodal(field)), field)

    def assemble(self, forces: Array, like: Field) -> Field:
        """Sum the pixels' forces onto the admissible fields: the transpose of `nodal`."""
        cuts = np.cumsum([1, 1, 1] + [len(like.along)] * 3)
        up, right, opposite, *edges = jnp.split(forces, cuts)
        near = jnp.roll(up, 1, 2) - (up + right + opposite)
        total = Field(
            near + jnp.roll(right + jnp.roll(opposite, 1, 2), 1, 1),
            edges[0] + jnp.roll(edges[1], 1, 2),
            edges[2] + jnp.roll(edges[3], 1, 1),
            None if like.jump is None else near,
        )
        return admissible(self.constraints, total)


def operator(mu: Array, blocks: Array, constraints: Constraints | None) -> Operator:
    """The stiffness operator of a picture, from the blocks of its element."""
    maps = by_class(blocks.shape[-1] // 2)
    return Operator(mu, jnp.einsum("cai,cab,cbj->ij", maps, blocks, maps), constraints)


class Preconditioner(NamedTuple):
    """The uniform cell's inverse on the vertices, by FFT, and each edge's own on its modes.

    With singular modes, a vertex and its four edges can also form a narrow spike that costs far
    less than its parts. The spikes get a term of their own.

    Attributes:
        green: The inverse on the vertices, in Fourier space.
        inverses: For each axis, the inverse on an edge's modes, for unit modulus.
        beside: One over the moduli beside each edge, for each axis.
        couplings: For each axis, how spikes at an edge's near and far end load its modes.
        spikes: Each spike's energy; infinite where there is none.
        constraints: The picture's rigid bodies and pores, if any.
    """

    green: Array
    inverses: Sequence[Array]
    beside: Sequence[Array]
    couplings: Sequence[Array]
    spikes: Array
    constraints: Constraints | None

    def __call__(self, residual: Field) -> Field:
        plane, edges = residual.vertex[0], [residual.along, residual.across]
        vertex = jnp.fft.irfft2(self.green * jnp.fft.rfft2(plane), plane.shape)[None]
        if len(residual.along):
            for axis, edge in enumerate(edges):
                near, far = mix(self.couplings[axis], edge)
                plane = plane + near + jnp.roll(far, 1, axis)
            # A quotient, so that XLA keeps it in memory.
            height = plane / self.spikes
            vertex = vertex + height
            edges = [
                self.beside[axis] * mix(self.inverses[axis], edge)
                + mix(self.couplings[axis].T, jnp.stack([height, jnp.roll(height, -1, axis)]))
                for axis, edge in enumerate(edges)
            ]
        jump = None if residual.jump is None else self.beside[0] * residual.jump
        return admissible(self.constraints, Field(vertex, edges[0], edges[1], jump))


def preconditioner(operator: Operator, blocks: Array) -> Preconditioner:
    """The preconditioner for an operator whose element has the given blocks."""
    mu, element, constraints = operator
    modes = blocks.shape[-1] // 2

    def over(x: Array) -> Array:
        return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1.0), 0.0)

    half = [np.pi * np.fft.fftfreq(mu.shape[0])[:, None], np.pi * np.fft.rfftfreq(mu.shape[1])]
    ends = [(jnp.cos(angle) ** 2, jnp.sin(angle) ** 2) for angle in half]
    symbol = sum(blocks[2 * p + q, 0, 0] * ends[0][p] * ends[1][q] for p, q in CLASSES)
    # The edges' spectrum lies about 1 and ends near 2.5. The vertices' is centered on it, as far
    # as it can be without passing that end.
    middle = jnp.maximum(jnp.sqrt(jnp.min(jnp.where(mu > 1e-6, mu, 1.0))), 0.4)
    table = blocks.reshape(2, 2, *blocks.shape[1:]) / 4
    along = table[:, :, 1 : 1 + modes, 1 : 1 + modes].sum(1)
    across = table[:, :, 1 + modes :, 1 + modes :].sum(0)
    inverses = [jnp.linalg.inv(jax.scipy.linalg.block_diag(*b)) for b in (along, across)]
    beside = [over(mu + jnp.roll(mu, 1, axis)) for axis in (1, 0)]

    # A spike is 1 at the first corner, which is -1 at the others.
    meeting, pull = np.r_[3 : 3 + 2 * modes, 3 + 4 * modes : 3 + 6 * modes], element[:, :3].sum(1)
    spike = jnp.linalg.solve(element[meeting][:, meeting], pull[meeting])
    around = sum(jnp.roll(mu, shift, (0, 1)) for shift in CLASSES)
    spikes = jnp.where(around > 0, around * (pull[:3].sum() - spike @ pull[meeting]), jnp.inf)
    if constraints is not None:
        spikes = jnp.where(constraints.share.reshape(mu.shape) < 1, jnp.inf, spikes)
    couplings = [jnp.stack([c, c * np.repeat([1, -1], modes)]) for c in jnp.split(spike, 2)]
    return Preconditioner(over(middle * symbol), inverses, beside, couplings, spikes, constraints)
