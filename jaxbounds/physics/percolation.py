"""The directions in which a concrete volume percolates, found on the host."""

import numpy as np
import scipy  # It loads a submodule on first use, which keeps the import of the solver quick.


def _loops(links: np.ndarray) -> list[np.ndarray]:
    """The lattice vectors round the loops of a graph. Each row is two clusters and an axis."""
    neighbours: dict[int, list[tuple[int, np.ndarray]]] = {}
    steps = np.eye(3, dtype=int)
    for first, second, axis in links.tolist():
        neighbours.setdefault(first, []).append((second, steps[axis]))
        neighbours.setdefault(second, []).append((first, -steps[axis]))
    places: dict[int, np.ndarray] = {}
    loops = set()
    for root in neighbours:
        waiting = [] if root in places else [root]
        places.setdefault(root, 0 * steps[0])
        while waiting:
            part = waiting.pop()
            for other, step in neighbours[part]:
                if other in places:
                    loops.add(tuple(places[part] + step - places[other]))
                else:
                    places[other] = places[part] + step
                    waiting.append(other)
    return [np.array(loop) for loop in sorted(loops) if any(loop)]


def open_directions(conducts: np.ndarray, mirror: bool) -> np.ndarray:
    """The 3×3 projector onto the directions in which voxels that share faces percolate."""
    if conducts.all():
        return np.eye(3)
    labels = scipy.ndimage.label(conducts)[0]
    ends = [[labels.take(end, axis).ravel() for end in (-1, 0)] for axis in range(3)]
    if mirror:
        return np.diag([float(np.intersect1d(*pair).any()) for pair in ends])
    rows = np.vstack([np.column_stack([*pair, 0 * pair[0] + a]) for a, pair in enumerate(ends)])
    basis: list[np.ndarray] = []
    for loop in _loops(np.unique(rows[rows[:, :2].all(1)], axis=0)):
        if np.linalg.matrix_rank([*basis, loop]) > len(basis):
            basis.append(loop)
    reached = abs(np.reshape(basis, (-1, 3))).sum(0) > 0
    if reached.sum() == len(basis):
        return np.diag(reached * 1.0)
    span = np.linalg.qr((np.array(basis) * conducts.shape).T)[0] * reached[:, None]
    return span @ span.T
