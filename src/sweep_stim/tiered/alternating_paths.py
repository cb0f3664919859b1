"""The gap of a matching: how much heavier the lightest matching with other observables is.

Two matchings of one syndrome differ by cycles, if the boundary counts as a node. So the gap is the weight of the
lightest cycle that flips an observable, with the matched edges counted as negative. One search finds such cycles. It
also finds the cycles that make a matching lighter, and the augmenting paths from which a first matching is made.

The search stays local for this reason. Spread the limit of the test over a cycle's edges, in proportion to their
weights. If the cycle is under the limit, it now has a starting edge from which every partial sum is negative (Lin and
Kernighan, 1973). A logical cycle is at least as long as the graph's distance W, so no edge gets more than the share
limit / W of its weight. The search therefore starts at each matched edge, and goes on only while the matched edges and
those shares pay for the others.

It keeps a few paths to each node, and does not shrink blossoms. In a dense cluster it can therefore miss a cycle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers, Mask, Words
from sweep_stim._base.graphs import row_components
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd import lowest_bit, signed

OUT_OF_STEPS = -1.0  # In place of a gap.
_TIE = 1e-7  # Weights that are this close are equal, whatever the order in which they were summed.
_LARGEST_SHARE = 0.5  # No edge gets more of the limit. What remains of it is allowed at the start instead.
_ANY_EVENT = -1  # The goal of an augmenting path.
_SLOTS = 4  # A node keeps the best paths of two logical classes, among those that end in a matched edge and the rest.
_HINTED = 1 << 24  # Added to the degree of a node that has a hinted edge, so that the search tries all its edges.
_LONGEST_AUGMENTING_PATH = 64  # In typical edges.
_SAMPLED_SOURCES = 8
_STEPS_IF_CROWDED = 1 / 16  # See `GapLimits`.
_STEPS, _LISTED, _SEARCHES, _BEST_PATH, _CLASS, _NUM_HINTED = range(6)  # The entries of `Paths.counts`.


class Graph(NamedTuple):
    """A matching graph. Its last node is the boundary. Make it with `of`.

    Attributes:
        starts, neighbours, edges: For each node, its neighbours and the edges to them, from the lightest.
        ends: Shape (edges, 2).
        effects: A hash of the observables that each edge flips.
        is_open: Which edges leave the window. A cycle through one says nothing about the observables.
        is_observed: Which edges are connected, other than through the boundary, to one that flips an observable.
    """

    starts: Indices
    neighbours: Indices
    edges: Indices
    ends: Indices
    effects: Hashes
    is_open: Mask
    is_observed: Mask

    @staticmethod
    def of(detectors: Ragged, num_detectors: int, effects: Hashes, is_open: Mask, weights: Floats) -> Graph:
        ends = np.full((detectors.num_rows, 2), num_detectors)
        ends[detectors.row_indices, detectors.column_indices] = detectors.items
        lightest_first = np.argsort(weights, kind="stable")
        starts, places = Ragged.from_pairs(ends[lightest_first].ravel(), np.arange(ends.size), num_detectors + 1)
        edges = lightest_first[places // 2]
        tables = starts, ends[edges, 1 - places % 2], edges, ends
        starts, neighbours, edges, ends = (each.astype(np.uint32) for each in tables)
        piece = row_components(detectors, num_detectors)[detectors.first_items]
        return Graph(starts, neighbours, edges, ends, effects, is_open, np.isin(piece, piece[effects != 0]))


class Weights(NamedTuple):
    """The edges' weights. The first three have shape (1, edges), or a row for each shot that is examined.

    Attributes:
        costs: What a matching minimises.
        if_added, if_removed: What an edge may cost when it joins a matching, at least, and save when it leaves, at
            most.
        lower_bounds: Beside `Graph.edges`, and rising at each node: no more than `if_added` in any shot.
        lightest: The least of those.
        typical: The weight of a typical edge.
        distance: No logical cycle costs less when it is added. It is 0 if that is not known.
    """

    costs: Floats
    if_added: Floats
    if_removed: Floats
    lower_bounds: Floats
    lightest: float
    typical: float
    distance: float


class Hints(NamedTuple):
    """What makes edges likelier in some shots. Kernels lower the weights for one shot, and then put them back.

    Attributes:
        starts, edges, weights: For each hint, the edges that share an error with it, and their weights given it. The
            hints are the bits of a row of `found`, and then the matching's own edges.
        found: A bit for each shot and each variable of the other sectors.
        usual: Each edge's weight in the model. What a shot's own rate adds to that, it adds to a hinted weight too.
    """

    starts: Indices
    edges: Indices
    weights: Floats
    found: Words
    usual: Floats


class _Row(NamedTuple):
    """One shot's `Weights`."""

    costs: Floats
    if_added: Floats
    if_removed: Floats
    lower_bounds: Floats
    lightest: float
    typical: float
    distance: float


class GapLimits(NamedTuple):
    """How far to look for a logical cycle: up to `first`, and then in steps of a typical edge up to `last`.

    A step tries one edge. A shot starts with `steps`, and gets `steps_per_edge` more as it comes to each matched edge.
    So where the events lie densely, the search gives up early. A shot with more than `most_events` gets only the small
    part of those steps that a first matching takes.
    """

    first: float
    last: float
    steps: int
    steps_per_edge: int
    most_events: float = np.inf


class Paths(NamedTuple):
    """The search's memory. Every kernel leaves the matching in it empty.

    Attributes:
        is_matched, is_listed, listed: The matching, and a list of the edges that have been in it.
        degrees, is_event: How many matched edges each node has, and whether it lacks one.
        hinted, before_hints: The edges whose weights have been lowered, and what those were.
        node, edge, parent, credit, unshared, effect: For each path: its last node and edge, the path before those, how
            much it may still spend, how much of the limit it has yet to get, and its observables.
        slots, last_search: The paths that each node keeps, and the search to which those belong.
        counts: The steps that are left, the length of `listed`, the number of searches, the best path found, the
            observables of the cycles that have been applied, and the length of `hinted`.
    """

    is_matched: Integers
    is_listed: Integers
    listed: Indices
    degrees: Integers
    is_event: Integers
    hinted: Indices
    before_hints: Floats
    node: Indices
    edge: Indices
    parent: Indices
    credit: Floats
    unshared: Floats
    effect: Hashes
    slots: Indices
    last_search: Integers
    counts: Integers

    @staticmethod
    def empty(num_detectors: int, num_edges: int) -> Paths:
        nodes, paths = num_detectors + 1, 8 * _SLOTS * (num_detectors + 1) + num_edges
        return Paths(
            is_matched=np.zeros(num_edges, np.uint8),
            is_listed=np.zeros(num_edges, np.uint8),
            listed=np.zeros(num_edges + 1, np.uint32),
            degrees=np.zeros(nodes, np.int32),
            is_event=np.zeros(nodes, np.uint8),
            hinted=np.zeros(2 * num_edges, np.uint32),
            before_hints=np.zeros((2 * num_edges, 3)),
            node=np.zeros(paths, np.uint32),
            edge=np.zeros(paths, np.int32),
            parent=np.zeros(paths, np.int32),
            credit=np.zeros(paths),
            unshared=np.zeros(paths),
            effect=np.zeros(paths, np.int64),
            slots=np.zeros(_SLOTS * nodes, np.int32),
            last_search=np.zeros(nodes, np.int64),
            counts=np.zeros(6, np.int64),
        )


def distance(graph: Graph, weights: Floats, *, through_boundary: bool = True) -> float:
    """The weight of the lightest logical cycle that passes the boundary or one of a few edges, or infinity.

    The edges are a sample of those that flip an observable. On a regular lattice the result is the graph's distance.
    """
    boundary, flipping = len(graph.starts) - 2, np.flatnonzero((graph.effects != 0) & ~graph.is_open)
    if not through_boundary:
        weights = np.where(graph.ends[:, 1] == boundary, np.inf, weights)
        flipping = flipping[graph.ends[flipping, 1] != boundary]
    if not len(flipping):
        return np.inf
    sample = flipping[np.linspace(0, len(flipping) - 1, _SAMPLED_SOURCES).astype(np.int64)]
    sources = np.r_[boundary, np.unique(graph.ends[sample, 0])].astype(np.int64)
    table = _Row(weights, weights, weights, np.zeros(len(graph.edges)), 0.0, 0.0, 0.0)
    most = float(weights[np.isfinite(weights)].sum()) + 1
    return float(_lightest_through(graph, table, sources, most, Paths.empty(boundary, len(weights))))


@jit_in_place
def match_and_test(
    graph: Graph,
    weights: Weights,
    hints: Hints,
    limits: GapLimits,
    syndromes: Words,
    is_node: Words,
    shots: Indices,
    solutions: Words,
    gaps: Floats,
    paths: Paths,
) -> None:
    """Completes and improves each shot's matching so far, and looks for a logical cycle up to the limit.

    Args:
        is_node: A bit for each detector that belongs to the graph.
        gaps: Receives the weight of such a cycle, the limit if there is none, or `OUT_OF_STEPS`.
    """
    for i, shot in enumerate(shots):
        row, num_events = _load(graph, weights, hints, i, shot, solutions[shot], paths), 0
        for word in range(len(is_node)):
            bits = syndromes[shot, word] & is_node[word]
            while bits:
                event, bits = 64 * word + lowest_bit(bits), bits & bits - np.uint64(1)
                paths.is_event[event], num_events = 1 - paths.degrees[event] % 2, num_events + 1
        allowed = 1.0 if num_events <= limits.most_events else _STEPS_IF_CROWDED
        steps_per_edge = int(allowed * limits.steps_per_edge)
        paths.counts[_STEPS] = int(allowed * limits.steps) + steps_per_edge * num_events // 16
        is_solved, is_tangled = True, paths.counts[_LISTED] > 0
        for word in range(len(is_node)):
            bits = syndromes[shot, word] & is_node[word]
            while bits:
                event, bits = 64 * word + lowest_bit(bits), bits & bits - np.uint64(1)
                if is_solved and paths.is_event[event] and not _pair_with_neighbour(graph, row, event, paths):
                    is_solved, is_tangled = _augment(graph, row, event, paths), True
                paths.is_event[event] = 0
        if is_solved and is_tangled and limits.first > 0:  # A lighter matching is quicker to test.
            _lightest_cycle(graph, row, 0.0, steps_per_edge // 4, True, paths)
        gaps[shot] = (
            min(_lightest_cycle(graph, row, limits.first, steps_per_edge, True, paths), limits.first)
            if is_solved
            else 0.0
        )
        if not is_solved or paths.counts[_STEPS] < 0:
            gaps[shot] = OUT_OF_STEPS
        _unload(graph, row, solutions[shot], True, paths)


@jit_in_place
def measure_gaps(
    graph: Graph,
    weights: Weights,
    hints: Hints,
    limits: GapLimits,
    is_planar: bool,
    sources: Indices,
    shots: Indices,
    solutions: Words,
    num_committed: int,
    gaps: Floats,
    totals: Floats,
    paths: Paths,
) -> None:
    """Finds each shot's gap up to the last limit, or a lower bound if the steps run out. No matching changes.

    Args:
        is_planar: Every logical cycle passes the boundary, so that one search from there finds the lightest.
        sources: Nodes to search from as well, where a shot's own weights can make a cycle light with no matched edge.
        totals: Receives the weight of each matching's edges, among the first `num_committed`.
    """
    boundary = len(graph.starts) - 2
    for i, shot in enumerate(shots):
        row, totals[shot], gaps[shot] = _load(graph, weights, hints, i, shot, solutions[shot], paths), 0.0, 0.0
        for edge in paths.listed[: paths.counts[_LISTED]]:
            totals[shot] += row.costs[edge] if edge < num_committed else 0.0
        paths.counts[_STEPS] = limits.steps
        limit, paths.counts[_CLASS] = 0.0 if is_planar else limits.first, 0
        while gaps[shot] < limits.last:
            found = _lightest_cycle(graph, row, limit, limits.steps_per_edge, False, paths)
            for source in sources if not is_planar else sources[:0]:
                paths.counts[_STEPS] += limits.steps_per_edge * (paths.counts[_STEPS] >= 0)
                found = min(found, max(_search(graph, row, source, -1, source, limit, 0.0, 0.0, paths), 0.0))
            if paths.counts[_CLASS]:  # A matching with other observables is lighter.
                gaps[shot] = 0.0
            elif is_planar:
                paths.counts[_STEPS] = 1 << 62
                found = min(found, _search(graph, row, boundary, -1, boundary, 1.5 * limits.last, 0.0, 0.0, paths))
                gaps[shot] = min(max(found, 0.0), limits.last)
            elif paths.counts[_STEPS] >= 0 or found <= limit:
                gaps[shot] = min(found, limit)
                if found > limit:
                    limit = min(limit + row.typical, limits.last, found)
                    continue
            break
        _unload(graph, row, solutions[shot], False, paths)


@jit_in_place
def hinted_costs(
    graph: Graph, weights: Weights, hints: Hints, shots: Indices, solutions: Words, out: Floats, paths: Paths
) -> None:
    """Writes a row of `out` for each of the shots: the edges' costs after its hints."""
    for i, shot in enumerate(shots):
        row = _load(graph, weights, hints, i, shot, solutions[shot], paths)
        for edge in range(out.shape[1]):
            out[i, edge] = row.costs[edge]
        _unload(graph, row, solutions[shot], False, paths)


@jit_in_place
def edges_between(starts: Indices, neighbours: Indices, edges: Indices, pairs: Indices, solution: Words) -> None:
    """Toggles in `solution` the lightest edge between each pair of detectors. -1 stands for the boundary.

    A pair that has a node beyond the graph's own is left out.
    """
    boundary = len(starts) - 2
    for pair in range(len(pairs)):
        high, low = max(pairs[pair, 0], pairs[pair, 1]), min(pairs[pair, 0], pairs[pair, 1])
        if high >= boundary:
            continue
        for place in range(starts[high], starts[high + 1]):
            if neighbours[place] == (boundary if low < 0 else low):
                edge = signed(edges[place])
                solution[edge >> 6] ^= np.uint64(1) << np.uint64(edge & 63)
                break


@jit_in_place
def _lightest_through(graph: Graph, row: _Row, sources: Indices, most: float, paths: Paths) -> float:
    lightest = np.inf
    for source in sources:
        paths.counts[_STEPS] = 1 << 62
        lightest = min(lightest, _search(graph, row, source, -1, source, min(most, lightest), 0.0, 0.0, paths))
    return lightest


@jit_inline
def _pair_with_neighbour(graph: Graph, row: _Row, event: int, paths: Paths) -> bool:
    """Matches an event by one light edge, as most can be. Returns whether it could."""
    boundary = len(graph.starts) - 2
    for place in range(graph.starts[event], graph.starts[event + 1]):
        neighbour, edge = graph.neighbours[place], graph.edges[place]
        if (paths.is_event[neighbour] or neighbour == boundary) and row.costs[edge] < 2 * row.typical:
            paths.is_event[neighbour] = 0
            _toggle(graph, signed(edge), paths)
            return True
    return False


@jit_inline
def _augment(graph: Graph, row: _Row, event: int, paths: Paths) -> bool:
    """Matches an event by the lightest path to another, or to the boundary. Returns whether it found one."""
    credit = 1.5 * row.typical
    while credit < _LONGEST_AUGMENTING_PATH * row.typical and paths.counts[_STEPS] >= 0:
        _search(graph, row, event, -1, _ANY_EVENT, credit, 0.0, 0.0, paths)
        path = paths.counts[_BEST_PATH]
        if path >= 0:
            paths.is_event[paths.node[path]] = 0
            _toggle_path(graph, path, paths)
            return True
        credit *= 1.5
    return False


@jit_in_place
def _lightest_cycle(
    graph: Graph, row: _Row, limit: float, steps_per_edge: int, any_will_do: bool, paths: Paths
) -> float:
    """The signed weight of the lightest logical cycle, if that is under the limit, or else some larger number.

    Any cycle that makes the matching lighter is applied on the way. It stops early if it runs out of steps.
    """
    least_possible = row.distance
    for edge in paths.listed[: paths.counts[_LISTED]]:
        if paths.is_matched[edge] and graph.is_observed[edge]:
            least_possible -= row.if_added[edge] + row.if_removed[edge]
    share = min(limit / row.distance, _LARGEST_SHARE) if row.distance else 0.0
    lightest, turn, num_unchanged, num_paid = np.inf, 0, 0, 2 * paths.counts[_LISTED]
    # It ends when each edge has been tried in both directions since the last change.
    while num_unchanged < 2 * paths.counts[_LISTED] and paths.counts[_STEPS] >= 0:
        paths.counts[_STEPS], num_paid = paths.counts[_STEPS] + steps_per_edge // 2 * (num_paid > 0), num_paid - 1
        turn = turn + 1 if turn + 1 < 2 * paths.counts[_LISTED] else 0
        edge, num_unchanged = signed(paths.listed[turn >> 1]), num_unchanged + 1
        if not paths.is_matched[edge]:
            continue
        # Where no logical cycle can be under the limit, it only looks for a lighter matching.
        own_limit = limit if graph.is_observed[edge] and least_possible < limit else 0.0
        unshared = max(min(share * row.distance, own_limit) - share * row.if_removed[edge], 0.0)
        goal, start = signed(graph.ends[edge, turn & 1]), signed(graph.ends[edge, 1 - (turn & 1)])
        credit = row.if_removed[edge] + own_limit - unshared
        if _lies_alone(graph, row, start, min(credit / (1 - share), credit + unshared), paths):
            continue
        lightest = min(lightest, _search(graph, row, start, edge, goal, credit, share, unshared, paths))
        if paths.counts[_STEPS] < 0:
            break
        if paths.counts[_BEST_PATH] >= 0:
            _toggle_path(graph, paths.counts[_BEST_PATH], paths)
            lightest, num_unchanged = np.inf, 0
        elif any_will_do and limit > 0 and lightest < limit:
            break
    return max(lightest, 0.0)


@jit_inline
def _lies_alone(graph: Graph, row: _Row, start: int, credit: float, paths: Paths) -> bool:
    """A quick test that spares most searches: the credit buys one edge, and none leads to the matching."""
    if paths.degrees[start] != 1 or credit >= 2 * row.lightest:
        return False
    num_near = 0
    for place in range(graph.starts[start], graph.starts[start + 1]):
        if row.lower_bounds[place] > credit + _TIE:
            break
        num_near += paths.degrees[graph.neighbours[place]] != 0
    return num_near == 1  # That is the matched edge's own other end.


@jit_in_place
def _search(
    graph: Graph,
    row: _Row,
    start: int,
    first_edge: int,
    goal: int,
    credit: float,
    share: float,
    unshared: float,
    paths: Paths,
) -> float:
    """Follows the paths from `start` for as long as their credit lasts. A matched edge adds to it, and others use it.

    It leaves in `paths.counts[_BEST_PATH]` the lightest path to any event, if that is the goal, or else a cycle that
    makes the matching lighter, if it began with an edge and met one.

    Args:
        first_edge: The matched edge from `goal` to `start`, or -1.
        share, unshared: Each edge adds that share of its weight to the credit, until that much has been added.

    Returns:
        The signed weight of the lightest logical cycle that it met.
    """
    starts, neighbours, edges, effects = graph.starts, graph.neighbours, graph.edges, graph.effects
    if_added, if_removed, boundary = row.if_added, row.if_removed, len(starts) - 2
    if goal == _ANY_EVENT:
        if_added = if_removed = row.costs
    paths.counts[_SEARCHES] += 1
    paths.counts[_BEST_PATH], paths.node[0], paths.edge[0], paths.parent[0] = -1, start, first_edge, -1
    paths.credit[0], paths.unshared[0] = credit, unshared
    paths.effect[0] = effects[first_edge] if first_edge >= 0 else 0
    lightest, floor, num_paths, steps, path = np.inf, -_TIE, 1, paths.counts[_STEPS], -1
    while path + 1 < num_paths and steps >= 0:
        path += 1
        node, last_edge, credit, unshared = paths.node[path], paths.edge[path], paths.credit[path], paths.unshared[path]
        if credit < floor:  # This is also how a path that has been replaced is skipped.
            continue
        # No unmatched edge can weigh more than `reach`. One over `onward` must end at the goal or at the matching.
        reach = min((credit - floor) / (1 - share), credit - floor + unshared)
        onward = reach - row.lightest
        num_matched = paths.degrees[node] - (last_edge >= 0 and paths.is_matched[last_edge] != 0)
        for place in range(starts[node], starts[node + np.uint32(1)]):
            if not num_matched and row.lower_bounds[place] > reach:
                break
            neighbour, steps = neighbours[place], steps - 1
            is_goal = neighbour == goal
            if goal == _ANY_EVENT:
                is_goal = neighbour == boundary or (paths.is_event[neighbour] != 0 and neighbour != start)
            if not paths.degrees[neighbour] and not is_goal and row.lower_bounds[place] > onward:
                continue
            edge = edges[place]
            is_matched = paths.is_matched[edge]
            if edge == last_edge:
                continue
            weight, num_matched = if_removed[edge] if is_matched else if_added[edge], num_matched - is_matched
            own_share = min(share * weight, unshared)
            left = credit + own_share + (weight if is_matched else -weight)
            if left < floor or (is_matched and _uses(path, edge, paths)):
                continue
            if num_paths == len(paths.node):
                steps = -1
                break
            paths.node[num_paths], paths.edge[num_paths], paths.parent[num_paths] = neighbour, edge, path
            paths.credit[num_paths], paths.unshared[num_paths] = left, unshared - own_share
            paths.effect[num_paths] = paths.effect[path] ^ effects[edge]
            if not is_goal:
                num_paths += _keep_if_better(num_paths, is_matched, paths)
            elif goal == _ANY_EVENT:
                paths.counts[_BEST_PATH], paths.credit[num_paths] = num_paths, -np.inf
                floor, num_paths = left + _TIE, num_paths + 1
            else:
                cost, bound, is_open = _weigh_cycle(graph, row, num_paths, paths)
                if cost < -_TIE and first_edge >= 0:
                    paths.counts[_BEST_PATH], paths.counts[_STEPS] = num_paths, steps
                    paths.counts[_CLASS] ^= 0 if is_open else paths.effect[num_paths]
                    return np.inf
                if paths.effect[num_paths] and not is_open:
                    lightest = min(lightest, bound)
                    if not paths.counts[_LISTED]:  # No edge is negative, so a path with less credit cannot do better.
                        floor = left + _TIE
    paths.counts[_STEPS] = steps
    return lightest


@jit_inline
def _keep_if_better(path: int, ends_matched: int, paths: Paths) -> int:
    """Returns 1 if a new path is the best yet to its node in its logical class, if that is one of the best two."""
    node = signed(paths.node[path])
    if paths.last_search[node] != paths.counts[_SEARCHES]:
        paths.last_search[node] = paths.counts[_SEARCHES]
        for slot in range(_SLOTS * node, _SLOTS * node + _SLOTS):
            paths.slots[slot] = -1
    slot = _SLOTS * node + 2 * ends_matched
    first, second = paths.slots[slot], paths.slots[slot + 1]
    if first >= 0 and paths.effect[first] != paths.effect[path]:
        slot += second < 0 or paths.effect[second] == paths.effect[path] or paths.credit[second] < paths.credit[first]
    rival = paths.slots[slot]
    if rival >= 0:
        if paths.credit[rival] >= paths.credit[path] - _TIE:
            return 0
        paths.credit[rival] = -np.inf
    paths.slots[slot] = path
    return 1


@jit_inline
def _uses(path: int, edge: int, paths: Paths) -> bool:
    while path >= 0 and paths.edge[path] != edge:
        path = paths.parent[path]
    return path >= 0


@jit_inline
def _weigh_cycle(graph: Graph, row: _Row, path: int, paths: Paths) -> tuple[float, float, bool]:
    """A cycle's signed cost, the least that it could be, and whether the cycle leaves the window."""
    cost, bound, is_open = 0.0, 0.0, False
    while path >= 0:
        edge = paths.edge[path]
        if edge >= 0:
            is_open |= graph.is_open[edge]
            if paths.is_matched[edge]:
                cost, bound = cost - row.costs[edge], bound - row.if_removed[edge]
            else:
                cost, bound = cost + row.costs[edge], bound + row.if_added[edge]
        path = paths.parent[path]
    return cost, bound, is_open


@jit_inline
def _toggle_path(graph: Graph, path: int, paths: Paths) -> None:
    while path >= 0:
        if paths.edge[path] >= 0:
            _toggle(graph, signed(paths.edge[path]), paths)
        path = paths.parent[path]


@jit_inline
def _toggle(graph: Graph, edge: int, paths: Paths) -> None:
    paths.is_matched[edge] ^= 1
    for end in range(2):
        paths.degrees[graph.ends[edge, end]] += 1 if paths.is_matched[edge] else -1
    if not paths.is_listed[edge]:
        paths.is_listed[edge], paths.listed[paths.counts[_LISTED]] = 1, edge
        paths.counts[_LISTED] += 1


@jit_in_place
def _load(graph: Graph, weights: Weights, hints: Hints, place: int, shot: int, solution: Words, paths: Paths) -> _Row:
    """Takes a shot's matching and its hints. Returns its weights, given its place among the shots that have rows."""
    own = min(place, len(weights.costs) - 1)
    row = _Row(
        weights.costs[own],
        weights.if_added[own],
        weights.if_removed[own],
        weights.lower_bounds,
        weights.lightest,
        weights.typical,
        weights.distance,
    )
    for word in range(hints.found.shape[1]):
        bits = hints.found[shot, word]
        while bits:
            _apply_hint(graph, row, hints, 64 * word + lowest_bit(bits), paths)
            bits &= bits - np.uint64(1)
    for word in range(len(solution)):
        bits = solution[word]
        while bits:
            edge, bits = 64 * word + lowest_bit(bits), bits & bits - np.uint64(1)
            _toggle(graph, edge, paths)
            _apply_hint(graph, row, hints, 64 * hints.found.shape[1] + edge, paths)
    return row


@jit_inline
def _apply_hint(graph: Graph, row: _Row, hints: Hints, hint: int, paths: Paths) -> None:
    if hint + 1 >= len(hints.starts):
        return
    for pair in range(hints.starts[hint], hints.starts[hint + 1]):
        edge, count = hints.edges[pair], paths.counts[_NUM_HINTED]
        cost = hints.weights[pair] + max(row.costs[edge] - hints.usual[edge], 0.0)
        if cost < row.costs[edge] and count < len(paths.hinted):
            paths.hinted[count], paths.counts[_NUM_HINTED] = edge, count + 1
            before = paths.before_hints[count]
            before[0], before[1], before[2] = row.costs[edge], row.if_added[edge], row.if_removed[edge]
            row.costs[edge], row.if_added[edge], row.if_removed[edge] = cost, min(row.if_added[edge], cost), cost
            for end in range(2):
                paths.degrees[graph.ends[edge, end]] |= _HINTED


@jit_in_place
def _unload(graph: Graph, row: _Row, solution: Words, writes: bool, paths: Paths) -> None:
    """Empties the matching, and undoes the hints. If it `writes`, it first stores the matching in `solution`."""
    for i in range(paths.counts[_LISTED]):
        edge = signed(paths.listed[i])
        if writes:
            bit = np.uint64(1) << np.uint64(edge & 63)
            solution[edge >> 6] = solution[edge >> 6] | bit if paths.is_matched[edge] else solution[edge >> 6] & ~bit
        if paths.is_matched[edge]:
            _toggle(graph, edge, paths)
        paths.is_listed[edge] = 0
    for i in range(paths.counts[_NUM_HINTED] - 1, -1, -1):
        edge, before = signed(paths.hinted[i]), paths.before_hints[i]
        row.costs[edge], row.if_added[edge], row.if_removed[edge] = before[0], before[1], before[2]
        for end in range(2):
            paths.degrees[graph.ends[edge, end]] = 0
    paths.counts[_LISTED] = paths.counts[_NUM_HINTED] = 0
