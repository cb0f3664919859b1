"""Graphs given as arrays of edges, on `scipy.sparse.csgraph`. Edge i joins nodes `left[i]` and `right[i]`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of
from sweep_stim._base.ragged import Ragged

_SAME_LENGTH = 1e-9  # Paths whose lengths differ by less than this rounding error are equally short.


def graph(size: int, left: Indices, right: Indices) -> Any:
    """The sparse adjacency matrix, of shape (size, size), with each edge in one direction."""
    return _sorted_matrix(size, left, right, np.ones(len(left)))


def _sorted_matrix(size: int, left: Indices, right: Indices, weights: Floats) -> Any:
    """Searches visit neighbours in the order in which they are stored, and not every SciPy sorts them."""
    matrix = scipy.sparse.csr_array((weights, (left.astype(np.int32), right.astype(np.int32))), shape=(size, size))
    matrix.has_canonical_format = matrix.has_sorted_indices = False
    matrix.sum_duplicates()
    return matrix


def components(size: int, left: Indices, right: Indices) -> Indices:
    """The connected component of each node, numbered in order of their first nodes."""
    labels: Indices = csgraph.connected_components(graph(size, left, right), directed=False)[1]
    return labels.astype(np.int64)


def row_components(rows: Ragged, size: int) -> Indices:
    """The connected component of each of `size` items, where the items of one row are joined to one another."""
    return components(size, rows.items, rows.items[np.repeat(rows.starts[:-1], rows.sizes)])


def signed_components(size: int, left: Indices, right: Indices, agree: Mask) -> tuple[Indices, Integers]:
    """Each node's component, and a sign for each node such that an edge joins equal signs exactly if `agree` is set.

    The sign is 0 throughout a component that has no such choice.
    """
    # In the graph's double cover, nodes 2n and 2n + 1 stand for the two signs of node n.
    across = 2 * right + ~agree
    labels = components(2 * size, np.r_[2 * left, 2 * left + 1], np.r_[across, across ^ 1]).reshape(-1, 2)
    return np.unique(labels.min(axis=1), return_inverse=True)[1], np.sign(labels[:, 1] - labels[:, 0])


def distances_from(node: int, size: int, left: Indices, right: Indices) -> Floats:
    """The fewest edges from `node` to each node; infinite where there is no path."""
    distances: Floats = csgraph.dijkstra(graph(size, left, right), directed=False, indices=node, unweighted=True)
    return distances


def shortest_path_edges(component: Indices, tails: Indices, heads: Indices, lengths: Floats) -> Mask:
    """The directed edges on a shortest path from the first node of a component. `component` labels each node."""
    size, roots = len(component), np.unique(component, return_index=True)[1]
    by_length = np.argsort(lengths, kind="stable")  # SciPy would add up parallel edges, so only the shortest is given.
    kept = by_length[np.unique((tails * size + heads)[by_length], return_index=True)[1]]
    matrix = _sorted_matrix(size, tails[kept], heads[kept], lengths[kept])
    distances = csgraph.dijkstra(matrix, indices=roots, min_only=True)
    on_path: Mask = distances[tails] + lengths <= distances[heads] + _SAME_LENGTH
    return on_path


def spanning_edges(size: int, left: Indices, right: Indices) -> Mask:
    """The edges that close no cycle with those before them: the spanning forest that union-find would pick."""
    low, high = np.minimum(left, right), np.maximum(left, right)
    first = np.unique(low.astype(np.int64) * size + high, return_index=True)[1]
    first = first[low[first] != high[first]]
    # Each edge weighs one more than its number, since SciPy reads a weight of 0 as no edge.
    weights = _sorted_matrix(size, low[first], high[first], first + 1.0)
    return mask_of(csgraph.minimum_spanning_tree(weights).data.astype(np.int64) - 1, len(left))


class Forest(NamedTuple):
    """A rooted tree on each component of a graph.

    Attributes:
        parent: Shape (nodes,): each node's parent. -1 at a root.
        edge: Shape (nodes,): the edge to each node's parent. -1 at a root.
        is_right_end: Shape (nodes,): whether the node is that edge's right end.
    """

    parent: Indices
    edge: Indices
    is_right_end: Mask

    def heights(self, climbs: Integers) -> Integers:
        """Each node's height above its root, where edge i climbs `climbs[i]` from its left end to its right."""
        padded = np.append(climbs, 0)  # A root's edge, -1, climbs nothing.
        heights = np.where(self.is_right_end, padded[self.edge], -padded[self.edge])
        ancestor = np.where(self.parent < 0, np.arange(len(self.parent)), self.parent)
        while (self.parent[ancestor] >= 0).any():  # Each pass doubles how far up every node has summed.
            heights, ancestor = heights + heights[ancestor], ancestor[ancestor]
        return heights

    def paths(self) -> Ragged:
        """The edges from each node up to its root."""
        owners, edges = [], []
        node: Indices = np.arange(len(self.parent))
        ancestor = node
        while len(node):
            climbing = self.parent[ancestor] >= 0
            node, ancestor = node[climbing], ancestor[climbing]
            owners.append(node)
            edges.append(self.edge[ancestor])
            ancestor = self.parent[ancestor]
        return Ragged.from_pairs(np.concatenate(owners), np.concatenate(edges), len(self.parent))


def breadth_first_forest(size: int, left: Indices, right: Indices) -> Forest:
    """The trees of a breadth-first search from the first node of each component."""
    roots = np.unique(components(size, left, right), return_index=True)[1]
    # One search from an extra node, joined to every root, covers all the components.
    joined = graph(size + 1, np.r_[left, roots], np.r_[right, np.full(len(roots), size)])
    parent = csgraph.breadth_first_order(joined, size, directed=False)[1][:size].astype(np.int64)
    parent[roots] = -1
    edge, is_right_end = np.full(size, -1), np.zeros(size, np.bool_)
    for child, other, is_right in ((right, left, True), (left, right, False)):
        upward = np.flatnonzero(parent[child] == other)
        edge[child[upward]], is_right_end[child[upward]] = upward, is_right
    return Forest(parent, edge, is_right_end)
