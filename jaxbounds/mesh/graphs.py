"""Connected parts of a graph, on the host."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components


def groups(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, the number of its part, where links join first and second."""
    links = csr_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(int)


def heights(
    count: int, first: np.ndarray, second: np.ndarray, rises: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's root, and the sum of the links' `rises` along a spanning tree from there."""
    links: dict[int, list[tuple[int, int, int]]] = {}
    for link, (a, b) in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
        links.setdefault(a, []).append((b, link, 1))
        links.setdefault(b, []).append((a, link, -1))
    root, total = np.arange(count), np.zeros((count, *rises.shape[1:]), rises.dtype)
    seen: set[int] = set()
    for start in links:
        queue = [] if start in seen else [start]
        seen.add(start)
        for node in queue:
            for other, link, sign in links[node]:
                if other not in seen:
                    seen.add(other)
                    root[other], total[other] = start, total[node] + sign * rises[link]
                    queue.append(other)
    return root, total
