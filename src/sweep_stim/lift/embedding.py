"""Stage 7: gives each edge a vector, from which every sweep direction orders the vertices.

The complex itself fixes the vectors up to a linear map. Coordinates are used only where they agree with it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, ranks
from sweep_stim._base.graphs import graph, signed_components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.ragged import Ragged
from sweep_stim.lift.coordinates import TOLERANCE, measure_edges
from sweep_stim.lift.failure import NotALattice
from sweep_stim.lift.skeleton import Skeleton

_MAX_EDGE_TYPES = 255


@dataclass(frozen=True, eq=False)
class Embedding:
    """The edges' vectors, in axes that make the lattice isotropic.

    Attributes:
        vectors: Shape (edges, d), from each edge's first end to its second.
        types: The distinct vectors, up to sign; none if the lattice is irregular.
        frame: `vectors @ frame` are the vectors in detector coordinates, if those are geometry.
    """

    vectors: Array
    types: Array
    frame: Array | None

    @property
    def dimension(self) -> int:
        return int(self.vectors.shape[1])


def embed(skeleton: Skeleton, coordinates: Array) -> Embedding:
    measured = measure_edges(skeleton, coordinates)
    known = np.isfinite(measured).all(axis=1)
    if skeleton.walks.are_quadrilaterals:
        vectors = _parallelogram_vectors(skeleton)
        fitted = vectors @ np.linalg.lstsq(vectors[known], measured[known])[0]
        misfit = np.abs(fitted - measured)[known].max(axis=0, initial=0)
        measured = fitted * (misfit <= TOLERANCE * np.abs(fitted).max(axis=0))
        is_geometry = _flat_corners(skeleton, measured).size == 0
    else:
        is_geometry = bool(known.all()) and _flat_corners(skeleton, measured).size == 0
        vectors = measured if is_geometry else _harmonic_vectors(skeleton)
    if is_geometry:
        vectors = measured
    elif (flat := _flat_corners(skeleton, vectors)).size:
        raise NotALattice(
            "the lattice cannot be laid out in space: it is too small, or not that of a toric code",
            skeleton.checks_at(flat[:2]),
        )
    vectors, types = _isotropic(vectors)
    if vectors.shape[1] > limits.MAX_DIMENSION:
        raise NotALattice(f"the lattice has {vectors.shape[1]} dimensions, past the limit of {limits.MAX_DIMENSION}")
    return Embedding(vectors, types, np.linalg.lstsq(vectors, measured)[0] if is_geometry else None)


def sheets(skeleton: Skeleton) -> tuple[Array, Array]:
    """The classes of edges that are opposite in quadrilaterals, and the signs that make them parallel."""
    walks = skeleton.walks
    here, there = walks.steps(2)
    edges = walks.edges.items
    return signed_components(len(skeleton.ends), edges[here], edges[there], walks.forward[here] != walks.forward[there])


def _parallelogram_vectors(skeleton: Skeleton) -> Array:
    """Sheets that touch and never cross are parallel, and the edges at a bulk vertex sum to zero."""
    sheet, sign = sheets(skeleton)
    walks, ends, size = skeleton.walks, skeleton.ends, int(sheet.max()) + 1
    a, b = (sheet[walks.edges.items[places]] for places in walks.steps(1))
    crossings = np.unique(np.r_[a * size + b, b * size + a])
    edges, sides = np.nonzero(ends >= 0)
    vertex, outward = ends[edges, sides], sign[edges] * (1 - 2 * sides)
    star = Ragged.from_pairs(vertex, np.arange(len(vertex)), skeleton.num_vertices)
    left, right, votes = _straight_on(skeleton, edges, sides, star)
    keys = sheet[edges[left]] * size + sheet[edges[right]]
    crossings = np.union1d(crossings, keys[votes == 0])
    contacts, index = np.unique(2 * keys + (outward[left] != outward[right]), return_inverse=True)
    family, parity = _merge_parallel(size, crossings, contacts[np.argsort(-np.bincount(index, votes), kind="stable")])

    lined = np.zeros(family.max() + 1, np.bool_)
    lined[family[sheet[edges]]] = True
    if np.count_nonzero(lined) > 4 * limits.MAX_DIMENSION:
        raise NotALattice("the faces do not line up in a few directions, as those of a lattice do")
    axes = np.zeros((len(lined), np.count_nonzero(lined)))
    axes[lined] = np.eye(axes.shape[1])
    vectors = axes[family[sheet]] * (sign * parity[sheet])[:, None]
    degree = np.bincount(skeleton.levels[-2].items, minlength=len(ends))
    bulk = star.reduce(np.logical_and, degree[edges[star.items]] == degree.max(), False)

    def vertex_sums() -> Array:
        return star.reduce(np.add, (vectors[edges] * (1 - 2 * sides)[:, None])[star.items], 0)

    sums = vertex_sums()[bulk]
    weights, basis = np.linalg.eigh(sums.T @ sums)
    basis = basis[:, weights < 1e-6]
    vectors, axes = vectors @ basis, axes @ basis

    # A sheet in a corner can touch no parallel one. It joins the family that best balances its vertices.
    main = np.unique(family[sheet[edges[bulk[vertex]]]])
    crossed = set(zip(*(family[each].tolist() for each in np.divmod(crossings, size)), strict=True))
    for stray in np.setdiff1d(np.flatnonzero(lined), main).tolist():
        own = family[sheet] == stray
        options = [way * axes[other] for other in main.tolist() if (stray, other) not in crossed for way in (1, -1)]
        imbalance = []
        for option in options:
            vectors[own] = (sign * parity[sheet])[own, None] * option
            imbalance.append(np.square(vertex_sums()).sum())
        if options:
            vectors[own] = (sign * parity[sheet])[own, None] * options[int(np.argmin(imbalance))]
    out: Array = vectors
    return out


def _straight_on(skeleton: Skeleton, edges: Array, sides: Array, star: Ragged) -> tuple[Array, Array, Array]:
    """Each pair of edge ends at a vertex, and how strongly it looks like one straight line: 0 if it is not.

    Going around a vertex face by face, the edge straight ahead is the farthest, and has the most ways there.
    """
    walks = skeleton.walks
    number = np.full(skeleton.ends.shape, -1)
    number[edges, sides] = np.arange(len(edges))
    here, there = walks.steps(1)
    forward = walks.forward.astype(np.int64)
    arriving, leaving = (
        number[walks.edges.items[here], forward[here]],
        number[walks.edges.items[there], 1 - forward[there]],
    )
    turn = graph(len(edges), np.r_[arriving, leaving], np.r_[leaving, arriving])
    others = star.take(skeleton.ends[edges, sides])
    left, right = (each[others.owners != others.items] for each in (others.owners, others.items))
    distance, ways, paths = np.zeros(len(left)), np.zeros(len(left)), turn
    for steps in range(1, 5):
        count = paths[left, right]
        reached = (distance == 0) & (count > 0)
        distance[reached], ways[reached] = steps, count[reached]
        if distance.all():
            break
        paths = paths @ turn
    vertex = skeleton.ends[edges, sides][left]
    corners = np.bincount(vertex, distance == 1)
    farthest = distance[corners[vertex] == corners.max()].max()
    return (
        left,
        right,
        np.where(distance == farthest, ways, np.where((distance > 0) & (distance < farthest), 0, 0.01)),
    )


def _merge_parallel(size: int, crossings: Array, contacts: Array) -> tuple[Array, Array]:
    """Joins touching sheets into families, widest contact first, so that no two in a family cross."""
    family, parity = list(range(size)), [1] * size
    members = [[i] for i in range(size)]
    crosses = [set(row) for row in Ragged.from_pairs(*np.divmod(crossings, size), size).lists()]
    for contact in contacts.tolist():
        a, b = sorted(divmod(contact // 2, size), key=lambda s: -len(members[family[s]]))
        kept, joined = family[a], family[b]
        if kept == joined or joined in crosses[kept]:
            continue
        flip = parity[a] * parity[b] * (1 if contact % 2 else -1)
        for member in members[joined]:
            family[member], parity[member] = kept, parity[member] * flip
        members[kept] += members[joined]
        for other in crosses[joined]:
            crosses[other].add(kept)
        crosses[kept] |= crosses[joined]
    return np.unique(family, return_inverse=True)[1], np.array(parity)


def _harmonic_vectors(skeleton: Skeleton) -> Array:
    """On a torus, the 1-forms that sum to zero around each face and at each vertex are the coordinates."""
    walks, ends = skeleton.walks, skeleton.ends
    if (ends < 0).any():
        raise NotALattice(
            "the lattice has boundaries and faces that are not quadrilaterals, so it can be oriented only by "
            "detector coordinates, and those are not its checks' centres",
            skeleton.checks_at(np.flatnonzero((ends < 0).any(axis=1))[:4]),
        )
    size = len(ends)
    curl = scipy.sparse.csr_array(
        (2.0 * walks.forward - 1, walks.edges.items, walks.edges.starts), (walks.edges.num_rows, size)
    )
    gradient = scipy.sparse.csr_array((np.tile([-1.0, 1.0], size), ends.ravel(), 2 * np.arange(size + 1)))
    laplacian = curl.T @ curl + gradient @ gradient.T
    forms = np.zeros((size, 0))
    random = np.random.default_rng(0)
    while forms.shape[1] <= limits.MAX_DIMENSION:
        form = random.standard_normal(size)
        step, unfinished = cg(laplacian, laplacian @ form, rtol=1e-11, maxiter=5000)
        form -= step
        form -= forms @ (forms.T @ form)
        if unfinished or np.linalg.norm(form) < 1e-5:
            break
        forms = np.column_stack([forms, form / np.linalg.norm(form)])
    return forms


def _flat_corners(skeleton: Skeleton, vectors: Array) -> Array:
    """The edges that have no length, or run parallel to the next edge of a face."""
    if vectors.shape[1] < 2 or not vectors.any():
        return np.arange(len(vectors))
    vectors = _whiten(vectors, vectors)
    first, second = (skeleton.walks.edges.items[places] for places in skeleton.walks.steps(1))
    squares = np.square(vectors).sum(axis=1)
    area = squares[first] * squares[second] - np.square(np.sum(vectors[first] * vectors[second], axis=1))
    out: Array = first[area <= 1e-10 * squares.mean() ** 2]
    return out


def _whiten(vectors: Array, sample: Array) -> Array:
    """`vectors` in the axes in which `sample` has unit variance in every direction that it spans."""
    scale = np.abs(sample).max(axis=0)
    scale = np.where(scale > 0, scale, 1)
    weights, basis = np.linalg.eigh((sample / scale).T @ (sample / scale) / len(sample))
    spanned = weights > 1e-7 * weights.max()
    out: Array = vectors / scale @ (basis[:, spanned] / np.sqrt(weights[spanned]))
    return out


def _isotropic(vectors: Array) -> tuple[Array, Array]:
    vectors = _whiten(vectors, vectors)
    sign = np.sign(vectors @ generic(vectors.shape[1]))[:, None]
    hashes = np.zeros(len(vectors), np.int64)
    for column in (vectors * sign).T:
        hashes = scramble(hashes + ranks(column, 3 * TOLERANCE))
    first, kind = group(hashes)
    types = (vectors * sign)[first]
    if len(first) > min(_MAX_EDGE_TYPES, max(len(vectors) / 4, 8)) or np.abs(types[kind] * sign - vectors).max() > 0.03:
        return vectors, vectors[:0]
    real = types.any(axis=1)  # An edge with no vertex has no vector.
    types = _whiten(types, types[real])
    return types[kind] * sign, types[real]


def generic(dimension: int) -> Array:
    """A direction that no edge of a regular lattice is perpendicular to, with its largest part first."""
    out: Array = np.exp(-0.9 * np.arange(dimension))
    return out
