"""PyMatching: on point-like syndromes as they are, and on loop-like ones through every cut, by majority."""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymatching
import scipy.sparse
import stim

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, mask_of, renumber, unpack
from sweep_stim._base.grouping import group
from sweep_stim._base.limits import Refusal
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift import LoopSector, PointSector
from sweep_stim.matching.cuts import MAX_OBSERVABLES, Cut, find_cuts

_FAST_OBSERVABLES = 64  # PyMatching slows down past this many.
_BATCH_BYTES = 2**25


@dataclass(eq=False)
class _Graph:
    """A decomposed model, whose node i is detector `detectors[i]`."""

    text: str
    detectors: Array
    correlated: bool

    @functools.cached_property
    def matching(self) -> Any:
        dem = stim.DetectorErrorModel(self.text)
        return pymatching.Matching.from_detector_error_model(dem, enable_correlations=self.correlated)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Graph, (self.text, self.detectors, self.correlated)

    def decode(self, bits: Array) -> Array:
        try:
            out: Array = self.matching.decode_batch(
                bits.take(self.detectors, axis=1), enable_correlations=self.correlated
            )
        except ValueError as error:
            raise ValueError(
                "Matching found a shot that no errors of this model can produce. "
                "Check that the shots come from the same circuit as the model."
            ) from error
        return out


@dataclass(eq=False)
class Matcher:
    """Matching graphs whose observables are votes.

    Attributes:
        parities: For each vote, the detectors to add to it.
        polls: For each sum of observables that is voted on, its votes.
        solution: Shape (polls, observables): the polls that sum to each observable.
    """

    graphs: list[_Graph]
    observables: Array
    parities: Any
    polls: Ragged
    solution: Array

    def predict(self, packed: Array, shots: int, *, by_shot: bool) -> tuple[Array, Array]:
        """The observables, and bits of shape (shots, len(observables)) for their flips."""
        out = np.zeros((shots, len(self.observables)), np.uint8)
        width = self.parities.shape[1]
        step = max(_BATCH_BYTES // width // 8, 1) * 8
        for start in range(0, shots, step):
            count = min(step, shots - start)
            if by_shot:
                bits = unpack(packed[start : start + count], width)
            else:
                bits = np.ascontiguousarray(unpack(packed[:width, start // 8 : (start + step) // 8], count).T)
            votes = np.hstack([graph.decode(bits) for graph in self.graphs]).T
            if self.parities.nnz:
                votes = votes ^ (self.parities @ bits.T & 1)
            ayes = self.polls.reduce(np.add, votes[self.polls.items].astype(np.int64), 0)
            tie_break = votes[self.polls.items[self.polls.starts[:-1]]]
            out[start : start + count] = (2 * ayes + tie_break > self.polls.sizes[:, None]).T @ self.solution & 1
        return self.observables, out


def point_matcher(sector: PointSector, *, correlated: bool) -> Matcher:
    errors = _in_canonical_order(sector.errors)
    observables, index = np.unique(errors.observables.items, return_inverse=True)
    errors = errors._replace(observables=Ragged(errors.observables.starts, index))
    n = len(observables)
    graph = _graph(
        [(np.arange(errors.detectors.num_rows), errors, sector.detectors, n)], errors.probabilities, correlated
    )
    nothing = scipy.sparse.csr_array((n, int(sector.detectors.max()) + 1), dtype=np.uint8)
    return Matcher([graph], observables, nothing, Ragged.identity(n), np.eye(n, dtype=np.int64))


def loop_matcher(sector: LoopSector, *, correlated: bool) -> Matcher:
    errors, n = _in_canonical_order(sector.errors), sector.num_checks
    observables, basis, expansion = _independent_observables(errors)
    bit = np.zeros(int(observables.max()) + 1, np.int64)
    bit[basis] = 1 << np.arange(len(basis))
    masks, qubit_masks = (
        e.observables.reduce(np.bitwise_xor, bit[e.observables.items], 0) for e in (errors, sector.qubits)
    )
    cuts = find_cuts(sector, qubit_masks)
    sums, inverse = _choose_sums(cuts, len(basis))

    table = sector.timeline.detectors.ravel()
    flips, at = errors.detectors, errors.detectors.transposed(len(table))
    pieces, parities, subjects = [], [], []
    for cut in cuts:
        carried = [i for i, each in enumerate(sums) if _lies_on(each, cut)]
        if not carried and not correlated:
            continue
        inside = np.tile(mask_of(cut.checks, n), len(table) // n) & (at.sizes > 0)
        rows = np.unique(at.take(inside).items)
        touching = flips.take(rows)
        gauged = masks[rows] ^ touching.reduce(np.bitwise_xor, cut.gauge[touching.items % n], 0)
        wanted = np.array([sums[i] for i in carried], np.int64)
        votes = Ragged.from_table(np.where(np.bitwise_count(gauged[:, None] & wanted) & 1, np.arange(len(wanted)), -1))
        part = Errors(touching.relabelled_mod2(renumber(inside)), votes, errors.probabilities[rows])
        pieces.append((rows, part, table[inside], len(carried)))
        for each in wanted:
            gauged_in = np.tile(np.bitwise_count(cut.gauge & each) & 1 == 1, len(table) // n)
            parities.append(table[gauged_in & (table >= 0)])
        subjects += carried

    per_graph = len(pieces) if correlated else max(_FAST_OBSERVABLES // max(piece[3] for piece in pieces), 1)
    graphs = [
        _graph(pieces[i : i + per_graph], errors.probabilities, correlated) for i in range(0, len(pieces), per_graph)
    ]
    added = Ragged.from_sizes(np.array([len(row) for row in parities]), np.concatenate(parities))
    polls = Ragged.from_pairs(np.array(subjects), np.arange(len(subjects)), len(sums))
    return Matcher(
        graphs, observables, added.matrix(int(table.max()) + 1).astype(np.uint8), polls, inverse @ expansion & 1
    )


def _in_canonical_order(errors: Errors) -> Errors:
    """PyMatching breaks ties by the order of its edges, which must not depend on the model's spelling."""
    return errors.take(np.lexsort((errors.hashes(), errors.detectors.items[errors.detectors.starts[:-1]])))


def _independent_observables(errors: Errors) -> tuple[Array, Array, Array]:
    """The observables, those that no others duplicate, and a 0/1 matrix from the latter to the former."""
    observables = np.unique(errors.observables.items)
    first, index = group(errors.observables.transposed(int(observables.max()) + 1).hashes()[observables])
    limits.enforce(len(first), MAX_OBSERVABLES, "distinct observables in one sector, for matching")
    return observables, observables[first], (np.arange(len(first))[:, None] == index).astype(np.int64)


def _lies_on(observables: int, cut: Cut) -> bool:
    return all((observables & mask).bit_count() % 2 == 0 for mask in cut.obstructions)


def _choose_sums(cuts: list[Cut], size: int) -> tuple[list[int], Array]:
    """The independent sums of observables that the most cuts vote on, and how they make each observable."""
    candidates = {1 << i for i in range(size)} if size > 10 else set(range(1, 1 << size))
    for obstructions in {tuple(cut.obstructions) for cut in cuts}:
        space = [1 << i for i in range(size)]
        for mask in obstructions:
            odd = [each for each in space if (each & mask).bit_count() % 2]
            space = [each for each in space if each not in odd] + [each ^ odd[0] for each in odd[1:]]
        candidates.update(space)
    kinds = Counter(tuple(cut.obstructions) for cut in cuts)
    examples = {tuple(cut.obstructions): cut for cut in cuts}
    voters = {each: sum(n for kind, n in kinds.items() if _lies_on(each, examples[kind])) for each in candidates}
    sums: list[int] = []
    reduced: dict[int, tuple[int, int]] = {}  # By leading bit: a sum of observables, and the chosen sums in it.

    def reduce(value: int) -> tuple[int, int]:
        used = 0
        while value.bit_length() in reduced:
            other, among = reduced[value.bit_length()]
            value, used = value ^ other, used ^ among
        return value, used

    for each in sorted(candidates, key=lambda each: (-voters[each], each)):
        rest, used = reduce(each)
        if rest and voters[each]:
            reduced[rest.bit_length()] = (rest, used | 1 << len(sums))
            sums.append(each)
    if len(sums) < size:
        raise Refusal(
            "Matching needs lattice planes that cut across every observable, and this lattice has none",
            "Use majority-sweep or belief-sweep.",
        )
    return sums, np.array([[reduce(1 << j)[1] >> i & 1 for j in range(size)] for i in range(size)])


def _graph(pieces: list[tuple[Array, Errors, Array, int]], probabilities: Array, correlated: bool) -> _Graph:
    """Joins pieces, each: the errors that touch it, their parts on it, its detectors and its number of votes."""
    parts: list[list[str]] = [[] for _ in probabilities]
    nodes = votes = 0
    for rows, errors, detectors, num_votes in pieces:
        for row, edges in zip(rows.tolist(), _decompose(errors), strict=True):
            for ends, flipped in edges:
                parts[row].append(" ".join([*(f"D{nodes + e}" for e in ends), *(f"L{votes + v}" for v in flipped)]))
        nodes, votes = nodes + len(detectors), votes + num_votes
    capped = np.minimum(probabilities, 0.5 if correlated else 1 - 1e-9).tolist()
    lines = [f"error({p!r}) {' ^ '.join(each)}" for p, each in zip(capped, parts, strict=True) if each]
    lines += [f"detector D{nodes - 1}", f"logical_observable L{votes - 1}"]
    return _Graph("\n".join(lines), np.concatenate([piece[2] for piece in pieces]), correlated)


_Edge = tuple[tuple[int, ...], frozenset[int]]


def _decompose(errors: Errors) -> list[list[_Edge]]:
    """Writes each error as edges. A heavier one becomes the likeliest set of edges with its detectors."""
    whole = [
        (tuple(d), frozenset(o)) for d, o in zip(errors.detectors.lists(), errors.observables.lists(), strict=True)
    ]
    if errors.detectors.sizes.max(initial=0) <= 2:
        return [[edge] for edge in whole]
    graph = pymatching.Matching()
    known: dict[tuple[int, ...], frozenset[int]] = {}
    for i in np.argsort(-errors.probabilities, kind="stable").tolist():
        ends, flipped = whole[i]
        if len(ends) <= 2 and ends not in known:
            known[ends] = flipped
            add = graph.add_edge if len(ends) == 2 else graph.add_boundary_edge
            add(*ends, weight=1 - float(np.log(errors.probabilities[i])) / 100)

    @functools.cache
    def split(ends: tuple[int, ...], flipped: frozenset[int]) -> list[_Edge]:
        try:
            pairs = graph.decode_to_edges_array(mask_of(np.array(ends), max(graph.num_detectors, ends[-1] + 1)))
            edges = [(key, known[key]) for pair in pairs.tolist() if (key := tuple(sorted(e for e in pair if e >= 0)))]
            if functools.reduce(frozenset.__xor__, (edge[1] for edge in edges)) == flipped:
                return edges
        except ValueError:
            pass
        # No known edges make it up, so it brings its own.
        return [(ends[i : i + 2], frozenset() if i else flipped) for i in range(0, len(ends), 2)]

    return [[edge] if len(edge[0]) <= 2 else split(*edge) for edge in whole]
