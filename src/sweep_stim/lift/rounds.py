"""Stage 3: which check each detector belongs to, and in which round."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from sweep_stim._base import limits
from sweep_stim._base.arrays import Array, ranks
from sweep_stim._base.graphs import signed_components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.failure import NotALattice

_PASSES = 8  # Each reaches at least one check further into a ragged corner.


def find_rounds(errors: Errors, coordinates: Array) -> tuple[Array, Array, Array]:
    """Each detector's check and round, and its coordinates without the one that counts rounds.

    A measurement error flips one check's detectors in consecutive rounds. A coordinate is taken for the
    round only where the errors bear that out.
    """
    columns = [ranks(column, 1e-12 * np.abs(column).max()) for column in np.nan_to_num(coordinates.T, nan=-1.0)]
    clock = _find_clock(errors, columns)
    if clock is not None:
        return _labels(columns, clock), columns[clock], np.delete(coordinates, clock, axis=1)
    check, round_ = _follow_measurement_errors(errors, len(coordinates))
    if columns and not round_.any():  # A single round's number is a constant, last or first.
        for constant in (len(columns) - 1, 0):
            if not columns[constant].any():
                return check, round_, np.delete(coordinates, constant, axis=1)
    return check, round_, coordinates


def _labels(columns: list[Array], clock: int) -> Array:
    hashes = np.zeros(len(columns[clock]), np.int64)
    for column in columns[:clock] + columns[clock + 1 :]:
        hashes = scramble(hashes + column)
    return group(hashes)[1]


def _find_clock(errors: Errors, columns: list[Array]) -> int | None:
    flips, width = errors.detectors, len(columns)
    pairs = flips.take(flips.sizes == 2).items.reshape(-1, 2)
    for clock in sorted(range(width), key=lambda c: (c != width - 1, c)):
        time = columns[clock]
        if not time.any():
            continue
        spans = flips.reduce(np.maximum, time[flips.items], 0) - flips.reduce(np.minimum, time[flips.items], 0)
        if spans.max() > 2 or np.mean(spans == 2) > 0.1:
            continue
        label = _labels(columns, clock)
        if len(group(scramble(label * len(time) + time))[0]) < len(time):
            continue
        links = np.count_nonzero(label[pairs[:, 0]] == label[pairs[:, 1]])
        if links > min(len(pairs), len(time) - label.max() - 1) / 2:
            return clock
        if links or (spans.any() and len(pairs) > len(time) / 4):
            continue
        # Measurements are perfect, or their errors flip metachecks too. Data errors must then recur.
        data = errors.take(spans == 0).relabelled(label)
        first, index = group(data.hashes())
        logical = np.bincount(index)[data.observables.sizes[first] > 0]
        if not len(logical) or np.mean(logical > 1) < 0.9:
            continue
        # An open lattice's last axis looks the same, but leaves a 2D lattice with half as many cells.
        num_checks = len(np.unique(data.detectors.items))
        if not spans.any() or (width >= 4 and len(first) > 0.62 * num_checks):
            return clock
    return None


def _follow_measurement_errors(errors: Errors, size: int) -> tuple[Array, Array]:
    """Chains detectors by the pairs that carry whole errors from one round to the next."""
    flips = errors.detectors
    is_pair = (flips.sizes == 2) & (errors.observables.sizes == 0)
    pairs = flips.take(is_pair)
    ends = pairs.items.reshape(-1, 2)
    heavy = errors.take(flips.sizes > 2)
    # Hooks and errors split over two rounds are unlikely, and have copies by accident.
    likeliest = np.zeros(size)
    np.maximum.at(likeliest, heavy.detectors.items, heavy.probabilities[heavy.detectors.owners])
    least = heavy.detectors.reduce(np.minimum, likeliest[heavy.detectors.items], 0) / 2
    heavy = heavy.take(heavy.probabilities > least)
    pairs_at, heavy_at = pairs.transposed(size), heavy.detectors.transposed(size)
    steps = np.sum(heavy_at.sizes * (heavy_at.sizes + pairs_at.sizes) * pairs_at.sizes / 4 + pairs_at.sizes**3)
    limits.enforce_search(steps, len(flips.items))
    score = np.zeros(len(ends), np.int64)
    parallel = np.empty((2 * len(heavy.detectors.items), 2), np.int64)
    found = _find_copies(*heavy.detectors, heavy.observables.hashes(), *heavy_at, *pairs_at, ends, score, parallel)
    # Rounds with no errors on qubits have nothing but their measurement errors.
    is_bare = (heavy_at.sizes[ends] == 0).any(axis=1)
    order = np.lexsort((ends[:, 1], ends[:, 0], -(score + 0.5) * errors.probabilities[is_pair]))
    is_link = _choose_links(*pairs_at, ends, order, score > 0, is_bare)
    if np.count_nonzero(is_link) < size / 4:
        return np.arange(size), np.zeros(size, np.int64)

    neighbours = Ragged.from_pairs(ends[is_link].ravel(), ends[is_link, ::-1].ravel(), size)
    check, place = _walk_chains(*neighbours)
    if (check < 0).any():
        raise NotALattice("the measurement errors do not link each check's rounds in a line", np.flatnonzero(check < 0))
    # Each entry of `parallel` is 2 * pair + the end that the original error is on.
    parallel = parallel[:found][is_link[parallel[:found] // 2].all(axis=1)]
    origin, copy = ends.ravel()[parallel], ends.ravel()[parallel ^ 1]
    forward = place[copy] > place[origin]
    lengths = np.bincount(check)
    centred = 2 * place - lengths[check] + 1
    # Chains vote on whether they run the same way, and the clearest votes that connect them decide.
    # A check in a corner may have only cells of two checks, which get less than one vote between them.
    small = flips.take(flips.sizes == 2).items.reshape(-1, 2)
    small = small[(check[small[:, 0]] != check[small[:, 1]]) & (lengths[check[small]] @ [1, -1] == 0)]
    chains = np.sort(check[np.vstack([origin, small])], axis=1).astype(np.int32).T
    agreement = np.r_[np.where(forward[:, 0] == forward[:, 1], 1, -1), np.sign(centred[small].prod(axis=1)) / 2**30]
    votes = scipy.sparse.csr_array((agreement, tuple(chains)), shape=(len(lengths), len(lengths)))
    votes.eliminate_zeros()
    left, right = csgraph.minimum_spanning_tree(-abs(votes)).nonzero()
    agree = votes[left, right] > 0 if len(left) else np.zeros(0, np.bool_)
    family, sign = signed_components(len(lengths), left, right, agree)
    longest = np.zeros(family.max() + 1, np.int64)
    np.maximum.at(longest, family, lengths)
    bad = lengths != longest[family]
    if bad.any():
        raise NotALattice("the checks' rounds cannot be lined up", np.flatnonzero(bad[check]))
    centred *= sign[check]
    later = np.where(np.bincount(family[check], centred * np.arange(size, dtype=float)) < 0, -1, 1)
    return check, (centred * later[family[check]] + lengths[check] - 1) // 2


@jit
def _find_copies(
    starts: Array,
    items: Array,
    observables: Array,
    at_starts: Array,
    at: Array,
    pair_starts: Array,
    pairs: Array,
    ends: Array,
    score: Array,
    parallel: Array,
) -> int:
    """Scores each pair by the errors that have a copy at its other end, and notes pairs that run alongside."""
    seen, via, found = np.full(len(at_starts), -1), np.zeros(len(at_starts), np.int64), 0
    for error in range(len(observables)):
        members = items[starts[error] : starts[error + 1]]
        for a in members:
            for pair in pairs[pair_starts[a] : pair_starts[a + 1]]:
                side = np.int64(ends[pair, 1] == a)
                b = ends[pair, 1 - side]
                via[b] = -1 if seen[b] == error else 2 * pair + side
                seen[b] = error
        for a in members:
            via[a] = -1
        for pair in pairs[pair_starts[members[0]] : pair_starts[members[0] + 1]]:
            b = ends[pair, 0] + ends[pair, 1] - members[0]
            for other in at[at_starts[b] : at_starts[b + 1]]:
                i, end = starts[other], starts[other + 1]
                if other < error or end - i != len(members) or observables[other] != observables[error]:
                    continue
                unmatched = members.sum()
                while i < end and seen[items[i]] == error and via[items[i]] >= 0:
                    unmatched -= ends[via[items[i]] // 2, via[items[i]] % 2]
                    i += 1
                if i == end and not unmatched:
                    for c in items[starts[other] : end]:
                        score[via[c] // 2] += 1
                        if c != b and found < len(parallel):
                            parallel[found, 0], parallel[found, 1] = via[b], via[c]
                            found += 1
    return found


@jit
def _choose_links(
    pair_starts: Array, pairs: Array, ends: Array, best_first: Array, candidate: Array, is_bare: Array
) -> Array:
    """Accepts candidates as measurement errors in turn, and draws what follows for the pairs around each.

    At a boundary a cell can have two checks. Split over two rounds, it makes a triangle with a link, whose
    other sides are then no links. With its copy it makes a square, whose far side is then a candidate.
    """
    verdict = np.zeros(len(ends), np.int8)
    for attempt in range(_PASSES):
        for pair in best_first:
            if verdict[pair] or not (candidate[pair] or (attempt == _PASSES - 1 and is_bare[pair])):
                continue
            verdict[pair] = 1
            a, b = ends[pair, 0], ends[pair, 1]
            for left in pairs[pair_starts[a] : pair_starts[a + 1]]:
                for right in pairs[pair_starts[b] : pair_starts[b + 1]]:
                    if verdict[left] > 0 or verdict[right] > 0:
                        continue
                    c, d = ends[left, 0] + ends[left, 1] - a, ends[right, 0] + ends[right, 1] - b
                    are_spatial = c == d
                    for across in pairs[pair_starts[c] : pair_starts[c + 1]]:
                        if ends[across, 0] + ends[across, 1] - c == d:
                            candidate[across] = True
                            are_spatial |= verdict[across] > 0
                    if are_spatial:
                        verdict[left] = verdict[right] = -1
    return verdict > 0


@jit
def _walk_chains(starts: Array, neighbours: Array) -> tuple[Array, Array]:
    """Each node's path and place along it; -1 for nodes on no simple path."""
    chain, place, count = np.full(len(starts) - 1, -1), np.zeros(len(starts) - 1, np.int64), 0
    for end in range(len(chain)):
        if chain[end] < 0 and starts[end + 1] - starts[end] < 2:
            node, step = end, 0
            while chain[node] < 0 and starts[node + 1] - starts[node] < 3:
                chain[node], place[node] = count, step
                step += 1
                for other in neighbours[starts[node] : starts[node + 1]]:
                    if chain[other] < 0:
                        node = other
            count += 1
    return chain, place
