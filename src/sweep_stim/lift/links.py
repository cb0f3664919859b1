"""Tells the measurement errors from the other errors that flip two detectors, with no help from coordinates.

A measurement error links a check's detector to that of a later round. Qubits err in the same ways in each round,
so following the links from all the detectors of an error leads to a copy of it.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components
from sweep_stim._base.jit import jit
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors

_PASSES = 8  # Each reaches at least one check further into a ragged corner.
_UNDECIDED, _LINK, _NO_LINK = 0, 1, -1


def find_links(pairs: Ragged, cells: Errors, size: int) -> Mask:
    """Which of the harmless errors on two detectors are measurement errors.

    Args:
        cells: Errors on three detectors or more, whose copies are the evidence.
    """
    ends = pairs.items.reshape(-1, 2)
    pairs_at, cells_at = pairs.transposed(size), cells.detectors.transposed(size)
    work = np.sum(cells_at.sizes * (cells_at.sizes + pairs_at.sizes) * pairs_at.sizes / 4 + pairs_at.sizes**3)
    limits.enforce_search(work, len(pairs.items) + len(cells.detectors.items))
    copies = np.zeros(len(ends), np.int64)
    _count_copies(*cells.detectors, cells.observables.hashes(), *cells_at, *pairs_at, ends, copies)
    if not copies.any():
        return copies > 0

    is_plain = _in_plain_chains(ends, copies, cells.detectors, size)
    verdicts = np.where(is_plain, _LINK, _UNDECIDED)
    if not is_plain.all():
        # With no reset, a measurement error can also skip a round, and so a check's own links form triangles.
        has_skips = np.bincount(ends[is_plain].ravel()).max(initial=0) > 2
        # Rounds with no errors on qubits have nothing but their measurement errors.
        is_bare = (cells_at.sizes[ends] == 0).any(axis=1)
        steps = count_steps(pairs, cells, size)
        # Circuits mostly number each round alike, so between equals a common gap in the numbers marks a link.
        gap = ends[:, 1] - ends[:, 0]
        with_same_gap = np.bincount(gap)[gap] * (steps > 0)
        best_first = np.lexsort((ends[:, 1], ends[:, 0], -copies, -with_same_gap, -steps))
        _choose_links(*pairs_at, ends, best_first, copies > 0, is_bare, has_skips, verdicts)
    is_link: Mask = verdicts == _LINK
    return is_link


def _in_plain_chains(ends: Indices, copies: Integers, cells: Ragged, size: int) -> Mask:
    """The pairs of the connected components that carry copies and are no larger than one check's detectors.

    A component is larger where a cell has only two checks, as at a boundary. Most cells have a check in no such cell.
    """
    component = components(size, *ends.T)
    sizes = np.bincount(component)
    one_check = np.median(cells.reduce(np.minimum, sizes[component[cells.items]], 0))
    carries_copies = mask_of(component[ends[copies > 0, 0]], len(sizes))
    is_plain: Mask = (carries_copies & (sizes <= one_check))[component[ends[:, 0]]]
    return is_plain


def count_steps(pairs: Ragged, cells: Errors, size: int) -> Integers:
    """For each pair, how many errors it turns into others, by moving just one detector.

    With circuit noise a link does so to every cell of its check: it moves the fault past one gate.
    """
    hashes, at_first_end = cells.hashes(), cells.detectors.transposed(size).take(pairs.items[::2])
    is_error = np.isin(hashes[at_first_end.items] ^ pairs.hashes()[at_first_end.owners], hashes)
    return np.bincount(at_first_end.owners[is_error], minlength=pairs.num_rows)


@jit
def _count_copies(
    starts: Indices,
    items: Indices,
    observables: Hashes,
    at_starts: Indices,
    at: Indices,
    pair_starts: Indices,
    pairs: Indices,
    ends: Indices,
    copies: Integers,
) -> None:
    """Counts, for each pair, the errors at one of its ends that have a copy at the other."""
    # For each detector one pair away from the error: that pair, or -1 if there are two or it is in the error.
    seen, via = np.full(len(at_starts), -1), np.zeros(len(at_starts), np.int64)
    for error in range(len(observables)):
        members = items[starts[error] : starts[error + 1]]
        for a in members:
            for pair in pairs[pair_starts[a] : pair_starts[a + 1]]:
                b = ends[pair, 0] + ends[pair, 1] - a
                via[b] = -1 if seen[b] == error else pair
                seen[b] = error
        for a in members:
            via[a] = -1
        for pair in pairs[pair_starts[members[0]] : pair_starts[members[0] + 1]]:
            b = ends[pair, 0] + ends[pair, 1] - members[0]
            for other in at[at_starts[b] : at_starts[b + 1]]:
                i, end = starts[other], starts[other + 1]
                if other < error or end - i != len(members) or observables[other] != observables[error]:
                    continue
                unmatched = members.sum()  # Falls to 0 if each detector of the copy comes from a different one.
                while i < end and seen[items[i]] == error and via[items[i]] >= 0:
                    unmatched -= ends[via[items[i]], 0] + ends[via[items[i]], 1] - items[i]
                    i += 1
                if i == end and not unmatched:
                    for c in items[starts[other] : end]:
                        copies[via[c]] += 1


@jit
def _choose_links(
    pair_starts: Indices,
    pairs: Indices,
    ends: Indices,
    best_first: Indices,
    candidate: Mask,
    is_bare: Mask,
    has_skips: bool,
    verdicts: Integers,
) -> None:
    """Accepts candidates as measurement errors in turn, and draws what follows for the pairs around each.

    A cell of two checks, split over two rounds, makes a triangle with a link, whose other sides are then no links.
    With its copy it makes a square, whose far side is then a candidate.
    """
    for attempt in range(_PASSES):
        for pair in best_first:
            if verdicts[pair] != _UNDECIDED or not (candidate[pair] or (attempt == _PASSES - 1 and is_bare[pair])):
                continue
            verdicts[pair] = _LINK
            a, b = ends[pair, 0], ends[pair, 1]
            for left in pairs[pair_starts[a] : pair_starts[a + 1]]:
                for right in pairs[pair_starts[b] : pair_starts[b + 1]]:
                    if verdicts[left] == _LINK or verdicts[right] == _LINK:
                        continue
                    c, d = ends[left, 0] + ends[left, 1] - a, ends[right, 0] + ends[right, 1] - b
                    are_cells = c == d and not has_skips
                    for across in pairs[pair_starts[c] : pair_starts[c + 1]]:
                        if ends[across, 0] + ends[across, 1] - c == d:
                            candidate[across] = True
                            are_cells |= verdicts[across] == _LINK
                    if are_cells:
                        verdicts[left] = verdicts[right] = _NO_LINK
