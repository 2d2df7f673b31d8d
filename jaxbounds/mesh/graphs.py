"""Connected parts of a graph, on the host."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, depth_first_order, minimum_spanning_tree


def component_labels(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each of `count` nodes, the number of its part, where links join first and second."""
    links = csr_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1].astype(int)


def tree_sums(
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


class Forest(NamedTuple):
    """Spanning trees. The subtree of node k is `order[start[k]:end[k]]`, and hangs by `link[k]`."""

    order: np.ndarray
    start: np.ndarray
    end: np.ndarray
    link: np.ndarray


def spanning_forest(count: int, first: np.ndarray, second: np.ndarray, costs: np.ndarray) -> Forest:
    """The spanning trees of least total cost. Costs must be positive; a root has the link -1."""
    keys = np.minimum(first, second) * (count + 1) + np.maximum(first, second)
    ranked = np.lexsort((costs, keys))
    keys, cheapest = np.unique(keys[ranked], return_index=True)
    links = ranked[cheapest]
    # One more node holds all the trees together.
    roots = np.unique(component_labels(count, first, second), return_index=True)[1]
    rows, columns = np.divmod(np.concatenate([keys, roots * (count + 1) + count]), count + 1)
    weights = np.concatenate([costs[links], np.ones(len(roots))])
    entries = weights, (rows.astype(np.int32), columns.astype(np.int32))
    graph = csr_array(entries, (count + 1,) * 2)
    order, parent = depth_first_order(minimum_spanning_tree(graph), count, directed=False)
    order, parent, every = order[1:], parent[:count].astype(int), np.arange(count)
    sizes, above = [1] * (count + 1), parent.tolist()
    for node in order[::-1].tolist():
        sizes[above[node]] += sizes[node]
    start = np.argsort(order)
    at = np.searchsorted(keys, np.minimum(every, parent) * (count + 1) + np.maximum(every, parent))
    link = np.where(parent < count, np.append(links, -1)[at], -1)
    return Forest(order, start, start + sizes[:count], link)
