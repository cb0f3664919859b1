"""Finds each detector's check and round from the errors alone, by chaining the measurement errors."""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Mask, mask_of
from sweep_stim._base.graphs import components, row_components
from sweep_stim._base.grouping import group, scramble
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import Errors
from sweep_stim.lift.links import count_steps, find_links


def follow_measurement_errors(errors: Errors, size: int) -> tuple[Indices, Indices]:
    """Each detector's check and round. Time runs the way of the detectors' numbers.

    If most detectors have no measurement error, each is a check of its own in round 0.
    """
    flips = errors.detectors
    is_harmless_pair = (flips.sizes == 2) & (errors.observables.sizes == 0)
    pairs, cells = flips.take(is_harmless_pair), _lightest_cells(errors, size)
    is_link = find_links(pairs, cells, size)
    links = pairs.items.reshape(-1, 2)[is_link]
    if 2 * np.count_nonzero(mask_of(links, size)) < size:
        return np.arange(size), np.zeros(size, np.int64)

    pair_cells = Ragged.stack([pairs.take(~is_link), flips.take((flips.sizes == 2) & ~is_harmless_pair)])
    check = _join_broken_chains(components(size, *links.T), cells.detectors, pairs.take(~is_link))
    links = _without_skips(links, cells, size)
    return check, _line_up(check, links, Ragged.stack([cells.detectors, pair_cells]))


def _without_skips(links: Indices, cells: Errors, size: int) -> Indices:
    """With no reset, a link can skip a round. Circuit noise tells those apart: they move no fault past a gate."""
    if len(links) == size - components(size, *links.T).max() - 1:  # No cycles, and so no skips.
        return links
    steps = links[count_steps(Ragged.from_table(links), cells, size) > 0]
    return steps if 2 * np.count_nonzero(mask_of(steps, size)) > size else links


def _lightest_cells(errors: Errors, size: int) -> Errors:
    """The errors on three detectors or more that are the lightest such at one of them. That leaves out most hooks."""
    heavy = errors.take(errors.detectors.sizes > 2)
    flips = heavy.detectors
    lightest = np.full(size, flips.sizes.max(initial=0))
    np.minimum.at(lightest, flips.items, flips.sizes[flips.owners])
    return heavy.take(flips.sizes <= flips.reduce(np.maximum, lightest[flips.items], 0))


def _join_broken_chains(chain: Indices, cells: Ragged, pair_cells: Ragged) -> Indices:
    """Where measurement errors are missing: two errors that differ in one chain only are the same qubit's."""
    while True:
        lengths = np.bincount(chain)
        if lengths.min() == lengths.max():
            return chain
        chains = cells.relabelled_mod2(chain)
        chains = chains.take(chains.sizes > 2)
        first, index = group(chains.hashes()[chains.owners] ^ scramble(chains.items))
        left, right = chains.items, chains.items[first[index]]
        # A cell of two checks, added to another cell, also changes just one of its checks.
        a, b = chain[pair_cells.items].reshape(-1, 2).T
        share_a_cell = np.isin(left * len(lengths) + right, np.r_[a * len(lengths) + b, b * len(lengths) + a])
        # The two must fit into the experiment, whose length is known if most chains are whole.
        longest = lengths.max()
        fit = lengths[left] + lengths[right] <= longest if 2 * np.mean(lengths[chain] == longest) > 1 else True
        joins = (left != right) & (np.minimum(lengths[left], lengths[right]) < longest) & fit & ~share_a_cell
        if not joins.any():
            return chain
        chain = components(len(lengths), left[joins], right[joins])[chain]


def _line_up(check: Indices, links: Indices, cells: Ragged) -> Indices:
    """Gives rounds to one check of each family that errors connect, and spreads them from check to check."""
    size, lengths = len(check), np.bincount(check)
    members = Ragged.from_pairs(check, np.arange(size), len(lengths))
    neighbours = Ragged.from_pairs(links.ravel(), links[:, ::-1].ravel(), size)
    place, degree = np.full(size, -1), neighbours.sizes
    fewest_first = np.lexsort((degree, check))
    _walk_chains(members.starts, fewest_first, *neighbours, degree.copy(), place)
    num_links = np.bincount(check[links[:, 0]], minlength=len(lengths))
    is_path = (num_links == lengths - 1) & (members.reduce(np.maximum, degree[members.items], 0) <= 2)

    family = row_components(Ragged(cells.starts, check[cells.items]), len(lengths))
    best_first = np.lexsort((-num_links, -lengths))
    seeds = best_first[np.unique(family[best_first], return_index=True)[1]]
    num_rounds = lengths[seeds][family]

    round_ = np.full(size, -1)
    cells_at = cells.transposed(size)
    newest = members.take(seeds).items
    round_[newest] = place[newest]
    while len(newest):
        near = cells.take(cells_at.take(newest).items).items
        frontier = np.unique(check[near[round_[near] < 0]])
        detectors = members.take(frontier)
        newest = detectors.items
        estimates = _mean_rounds(cells_at.take(newest).through(cells).distinct(), round_)
        round_[newest] = _rounds_of(detectors, estimates, place[newest], is_path[frontier], num_rounds[frontier])

    centred = 2 * round_ - num_rounds[check] + 1
    runs_backwards = np.bincount(family[check], centred * np.arange(size, dtype=float)) < 0
    return np.where(runs_backwards[family[check]], num_rounds[check] - 1 - round_, round_)


def _mean_rounds(beside: Ragged, round_: Indices) -> Floats:
    """The mean of the rounds that are known in each row, or NaN."""
    known = beside.keep(round_[beside.items] >= 0)
    totals = known.reduce(np.add, round_[known.items].astype(float), np.nan)
    means: Floats = totals / np.maximum(known.sizes, 1)
    return means


def _rounds_of(checks: Ragged, estimates: Floats, place: Integers, is_path: Mask, num_rounds: Integers) -> Indices:
    """Distinct rounds for the detectors of each check, from estimates that errors split over two rounds blur.

    Where the links form one path, it gives the order and the estimates give only its direction.
    """
    owner, is_known = checks.owners, np.isfinite(estimates)
    counts = np.bincount(owner, is_known)
    mean = np.bincount(owner, np.nan_to_num(estimates)) / counts
    centred_place = place - (checks.sizes[owner] - 1) / 2
    offset = np.where(is_known, estimates - ((num_rounds - 1) / 2)[owner], 0)
    offset_from_mean = np.where(is_known, estimates - mean[owner], 0)
    trend = np.bincount(owner, centred_place * np.where(counts[owner] > 1, offset_from_mean, offset))
    along_path = np.where(trend < 0, -1, 1)[owner] * centred_place
    by_estimates = (~is_path & (counts == checks.sizes))[owner]
    order = np.lexsort((np.where(by_estimates, estimates, along_path), owner))
    rank = np.empty(len(owner), np.int64)
    rank[order] = np.arange(len(owner)) - checks.starts[owner]
    # A check that is missing from some rounds starts as late as its estimates suggest.
    start = np.round(np.bincount(owner, np.where(is_known, estimates - rank, 0)) / counts).astype(np.int64)
    rounds: Indices = rank + np.clip(start, 0, num_rounds - checks.sizes)[owner]
    return rounds


@jit_in_place
def _walk_chains(
    check_starts: Indices, members: Indices, starts: Indices, neighbours: Indices, left: Integers, place: Integers
) -> None:
    """Gives each detector its `place` on a walk along its check's links, from the first of its members, an end.

    Where links skip a round, the next detector is the neighbour with the fewest others `left` to visit, and then
    the one with the most links.
    """
    for check in range(len(check_starts) - 1):
        node, unvisited = -1, check_starts[check]
        for step in range(check_starts[check + 1] - check_starts[check]):
            while node < 0:  # At the start, or where the chain is broken.
                node = members[unvisited] if place[members[unvisited]] < 0 else -1
                unvisited += 1
            place[node], best, least = step, -1, 0
            for other in neighbours[starts[node] : starts[node + 1]]:
                left[other] -= 1
                cost = left[other] * len(place) - (starts[other + 1] - starts[other])
                if place[other] < 0 and (best < 0 or cost < least or (cost == least and other < best)):
                    best, least = other, cost
            node = best
