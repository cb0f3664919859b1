"""Graphs given as arrays of edges, on `scipy.sparse.csgraph`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from sweep_stim._base.arrays import Array
from sweep_stim._base.ragged import Ragged


def graph(size: int, left: Array, right: Array) -> Any:
    """The sparse adjacency matrix of the edges (left[i], right[i])."""
    ends = (left.astype(np.int32), right.astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(left)), ends), shape=(size, size))


def components(size: int, left: Array, right: Array) -> Array:
    """The connected component of each node, numbered in order of their first nodes."""
    labels: Array = csgraph.connected_components(graph(size, left, right), directed=False)[1]
    return labels.astype(np.int64)


def row_components(rows: Ragged, size: int) -> Array:
    """The connected components of the items, where each row joins its own."""
    return components(size, rows.items, rows.items[np.repeat(rows.starts[:-1], rows.sizes)])


def signed_components(size: int, left: Array, right: Array, agree: Array) -> tuple[Array, Array]:
    """Components, and signs that are equal across an edge exactly where `agree` is set.

    The sign is 0 throughout a component that has no such choice.
    """
    across = 2 * right + ~agree
    labels = components(2 * size, np.r_[2 * left, 2 * left + 1], np.r_[across, across ^ 1]).reshape(-1, 2)
    return np.unique(labels.min(axis=1), return_inverse=True)[1], np.sign(labels[:, 1] - labels[:, 0])
