"""Tells the measurement errors from the other errors that flip two detectors, with no help from coordinates.

A measurement error links a check's detector to that of a later round. Qubits err in the same ways in each round,
so following the links from all the detectors of an error leads to a copy of it.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Hashes, Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components, graph
from sweep_stim._base.jit import jit_in_place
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
    copies, seen, via = np.zeros(len(ends), np.int64), np.full(size, -1), np.zeros(size, np.int64)
    _count_copies(*cells.detectors, cells.observables.hashes(), *cells_at, *pairs_at, ends, seen, via, copies)
    if not copies.any():
        return copies > 0

    is_plain = _in_plain_chains(ends, copies, cells.detectors, size)
    if is_plain.all():
        return is_plain
    steps = count_steps(pairs, cells, size)
    is_kept = np.ones(len(ends), np.bool_)
    # With no reset, a measurement error can also skip a round, and so a check's own links form triangles.
    has_skips = bool(_in_triangle(ends, is_plain, size)[is_plain].any())
    if has_skips and steps[is_plain].any():  # Circuit noise shows which those are, and they can be left out.
        is_kept, has_skips = is_plain | (steps > 0) | ~_in_triangle(ends, steps > 0, size), False

    # Circuits mostly number each round alike, so between equals the commonest gap in the numbers marks a link.
    gap = ends[:, 1] - ends[:, 0]
    with_same_gap = (gap == np.bincount(gap).argmax()) & ((steps > 0) | (copies == 0))
    best_first = np.lexsort((ends[:, 1], ends[:, 0], -copies, ~with_same_gap, -steps))
    # Rounds with no errors on qubits have nothing but their measurement errors.
    is_bare = (cells_at.sizes[ends] == 0).any(axis=1)
    verdicts = np.where(is_plain, _LINK, np.where(is_kept, _UNDECIDED, _NO_LINK))
    kept_at = pairs_at.keep(is_kept[pairs_at.items])
    _choose_links(*kept_at, ends, best_first, copies > 0, is_bare, has_skips, verdicts)
    is_link: Mask = verdicts == _LINK
    return is_link


def _in_triangle(ends: Indices, is_side: Mask, size: int) -> Mask:
    """Which pairs have their ends joined by two of the given sides."""
    sides = graph(size, *ends[is_side].T)
    sides = sides + sides.T
    is_joined: Mask = (sides @ sides)[ends[:, 0], ends[:, 1]] > 0
    return is_joined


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


@jit_in_place
def _count_copies(
    starts: Indices,
    items: Indices,
    observables: Hashes,
    at_starts: Indices,
    at: Indices,
    pair_starts: Indices,
    pairs: Indices,
    ends: Indices,
    seen: Indices,
    via: Indices,
    copies: Integers,
) -> None:
    """Counts, for each pair, the errors at one of its ends that have a copy at the other.

    A copy may have more detectors, as Y has where only the middle rounds measure both types of check. For each
    detector one pair away from the error, `via` holds that pair, or -1 if there are two or it is in the error.
    """
    for error in range(len(observables)):
        members, total = items[starts[error] : starts[error + 1]], 0
        for a in members:
            total += a
            for pair in pairs[pair_starts[a] : pair_starts[a + 1]]:
                b = ends[pair, 0] + ends[pair, 1] - a
                via[b] = -1 if seen[b] == error else pair
                seen[b] = error
        for a in members:
            via[a] = -1
        for pair in pairs[pair_starts[members[0]] : pair_starts[members[0] + 1]]:
            b = ends[pair, 0] + ends[pair, 1] - members[0]
            for other in at[at_starts[b] : at_starts[b + 1]]:
                copy = items[starts[other] : starts[other + 1]]
                is_counted = len(copy) == len(members) and other < error
                if is_counted or len(copy) < len(members) or observables[other] != observables[error]:
                    continue
                # Both fall to 0 if each of the error's detectors leads to one of the copy's.
                unmatched, unmatched_total = len(members), total
                for c in copy:
                    if seen[c] == error and via[c] >= 0:
                        unmatched -= 1
                        unmatched_total -= ends[via[c], 0] + ends[via[c], 1] - c
                if not unmatched and not unmatched_total:
                    for c in copy:
                        if seen[c] == error and via[c] >= 0:
                            copies[via[c]] += 1


@jit_in_place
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
