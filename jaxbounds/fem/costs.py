"""What a solve on a mesh costs."""

from typing import NamedTuple

from jaxbounds.fem.space import Space


class Sizes(NamedTuple):
    """Estimated counts: the shared DOFs, all element matrices' entries, and the fine points."""

    shared: float
    entries: float
    points: float


def sizes(space: Space) -> Sizes:
    """The sizes of a space, which are known before its DOFs are numbered."""
    shared = entries = points = 0.0
    for group, element in zip(space.mesh.groups, space.elements, strict=True):
        shared += len(group) * (1 + sum(element.modes)) / 2
        entries += len(group) * (element.n_boundary + element.n_interior) ** 2
        across = space.order + (1 if element.exact else 5)
        points += len(group) * across * (60 if group.family == "fan" and group.curved else across)
    part = 1.0 if space.mesh.turn is None else 0.5
    count, sides = space.components, 1 + space.is_matrix
    return Sizes(part * shared * count, *(part * x * count**2 * sides for x in (entries, points)))


def host_memory(space: Space) -> float:
    """About the peak of a process that solves a concrete cell, which it does in batches.

    The last term makes room for the interpreter and its libraries, but refuses no small cell.
    """
    shared, entries, points = sizes(space)
    kept = 16 * entries + 1050 * space.order * shared + 1e4 * len(space.mesh)
    need = kept + min(200 * points, 4e7)
    return need + min(need, 2.5e8)


def memory(space: Space) -> float:
    """About how many bytes one side needs in a kernel."""
    shared, entries, points = sizes(space)
    return 30 * entries + 200 * points + 400 * space.order * shared


def seconds(space: Space) -> float:
    """About how long a solve on the host takes."""
    shared, entries, points = sizes(space)
    # Shapes have necks at which a factorisation can cut. A grid of pixels has none.
    sparse = 3e-7 * shared**1.5 if space.mesh.source.structure.pixels else 0.0
    return 0.01 + 1e-7 * entries + 5e-7 * points + sparse + 4e-7 * space.order * shared**1.2
