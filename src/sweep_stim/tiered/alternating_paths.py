"""The gap of a matching: how much heavier the lightest matching with other observables is.

Two matchings of one syndrome differ by cycles, if the boundary counts as a node. So the gap is the weight of the
lightest cycle that flips an observable, with the matched edges counted as negative. One search finds such cycles. It
also finds the cycles that make a matching lighter, and the augmenting paths from which a first matching is made.

The search stays local for this reason. A logical cycle weighs at least the graph's distance W when no edge is negative.
If its signed weight is under a limit, then it is still negative after each edge has been made lighter by the share
limit / W of its weight. And a negative cycle has a starting edge from which every partial sum is negative (Lin and
Kernighan, 1973). So the search starts at each matched edge, and goes on only while the matched edges pay for the
others.

It keeps a few paths to each node, and does not shrink blossoms. In a dense cluster it can therefore miss a cycle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Hashes, Indices, Integers, Mask, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd.words import lowest_bit, signed

_TIE = 1e-7  # Weights that are this close are equal, whatever the order in which they were summed.
_LARGEST_SHARE = 0.5  # No edge is made lighter by more. What remains of the limit is allowed at the start instead.
_ANY_EVENT = -1  # The goal of an augmenting path.
_SLOTS = 4  # A node keeps the best paths of two logical classes, among those that end in a matched edge and the rest.
_LONGEST_AUGMENTING_PATH = 64  # In typical edges.
_SAMPLED_SOURCES = 8
_STEPS, _LISTED, _SEARCHES, _BEST_PATH, _CLASS = range(5)  # The entries of `Paths.counts`.


class Graph(NamedTuple):
    """A matching graph. Its last node is the boundary. Make it with `of`.

    Attributes:
        starts, neighbours, edges: For each node, its neighbours and the edges to them, from the lightest.
        ends: Shape (edges, 2).
        effects: A hash of the observables that each edge flips.
        is_open: Which edges leave the window. A cycle through one says nothing about the observables.
    """

    starts: Indices
    neighbours: Indices
    edges: Indices
    ends: Indices
    effects: Hashes
    is_open: Mask

    @staticmethod
    def of(detectors: Ragged, num_detectors: int, effects: Hashes, is_open: Mask, weights: Floats) -> Graph:
        ends = np.full((detectors.num_rows, 2), num_detectors)
        ends[detectors.row_indices, detectors.column_indices] = detectors.items
        lightest_first = np.argsort(weights, kind="stable")
        starts, places = Ragged.from_pairs(ends[lightest_first].ravel(), np.arange(ends.size), num_detectors + 1)
        edges = lightest_first[places // 2]
        tables = starts, ends[edges, 1 - places % 2], edges, ends
        starts, neighbours, edges, ends = (each.astype(np.uint32) for each in tables)
        return Graph(starts, neighbours, edges, ends, effects, is_open)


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


class Limits(NamedTuple):
    """How far to look for a logical cycle: up to `first`, and then in steps of a typical edge up to `last`.

    The search of a shot stops after `steps`, and `steps_per_edge` more for each matched edge. A step tries one edge.
    """

    first: float
    last: float
    steps: int
    steps_per_edge: int


class Paths(NamedTuple):
    """The search's memory. Every kernel leaves the matching in it empty.

    Attributes:
        is_matched, is_listed, listed: The matching, and a list of the edges that have been in it.
        degrees, is_event: How many matched edges each node has, and whether it lacks one.
        node, edge, parent, credit, effect: For each path: its last node and edge, the path before those, how much it
            may still spend, and its observables.
        slots, last_search: The paths that each node keeps, and the search to which those belong.
        counts: The steps that are left, the length of `listed`, the number of searches, the best path found, and the
            observables of the cycles that have been applied.
    """

    is_matched: Integers
    is_listed: Integers
    listed: Indices
    degrees: Integers
    is_event: Integers
    node: Indices
    edge: Indices
    parent: Indices
    credit: Floats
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
            node=np.zeros(paths, np.uint32),
            edge=np.zeros(paths, np.int32),
            parent=np.zeros(paths, np.int32),
            credit=np.zeros(paths),
            effect=np.zeros(paths, np.int64),
            slots=np.zeros(_SLOTS * nodes, np.int32),
            last_search=np.zeros(nodes, np.int64),
            counts=np.zeros(5, np.int64),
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
    rows = weights[None].astype(float)
    table = Weights(rows, rows, rows, np.zeros(len(graph.edges)), 0.0, 0.0, 0.0)
    most = float(weights[np.isfinite(weights)].sum()) + 1
    return float(_lightest_through(graph, table, sources, most, Paths.empty(boundary, len(weights))))


@jit_in_place
def match_and_test(
    graph: Graph,
    weights: Weights,
    limits: Limits,
    syndromes: Words,
    is_node: Words,
    shots: Indices,
    solutions: Words,
    gaps: Floats,
    paths: Paths,
) -> None:
    """Matches each of the shots, and looks for a logical cycle up to the limit.

    Args:
        is_node: A bit for each detector that belongs to the graph.
        gaps: Receives a lower bound on each one's gap, which is the limit if there is no such cycle.
    """
    for i, shot in enumerate(shots):
        row, num_events = min(i, len(weights.costs) - 1), 0
        for word in range(len(is_node)):
            bits = syndromes[shot, word] & is_node[word]
            while bits:
                paths.is_event[64 * word + lowest_bit(bits)] = 1
                num_events, bits = num_events + 1, bits & bits - np.uint64(1)
        paths.counts[_STEPS] = limits.steps + limits.steps_per_edge * num_events // 2
        is_solved = True
        for word in range(len(is_node)):
            bits = syndromes[shot, word] & is_node[word]
            while bits:
                event, bits = 64 * word + lowest_bit(bits), bits & bits - np.uint64(1)
                if is_solved and paths.is_event[event]:
                    is_solved = _augment(graph, weights, row, event, paths)
                paths.is_event[event] = 0
        gaps[i] = 0.0
        if is_solved:
            _lightest_cycle(graph, weights, row, 0.0, True, paths)  # A lighter matching is quicker to test.
            gaps[i] = min(_lightest_cycle(graph, weights, row, limits.first, True, paths), limits.first)
        _unload(graph, solutions[shot], True, paths)


@jit_in_place
def measure_gaps(
    graph: Graph,
    weights: Weights,
    limits: Limits,
    is_planar: bool,
    shots: Indices,
    solutions: Words,
    gaps: Floats,
    paths: Paths,
) -> None:
    """Raises `gaps`, which start as lower bounds, as far as the limits allow. The matchings stay as they are.

    Args:
        is_planar: Every logical cycle passes the boundary, so that one search from there finds the lightest.
    """
    boundary = len(graph.starts) - 2
    for i, shot in enumerate(shots):
        row, solution = min(i, len(weights.costs) - 1), solutions[shot]
        for word in range(len(solution)):
            bits = solution[word]
            while bits:
                _toggle(graph, 64 * word + lowest_bit(bits), paths)
                bits &= bits - np.uint64(1)
        paths.counts[_STEPS] = limits.steps + limits.steps_per_edge * paths.counts[_LISTED]
        limit, paths.counts[_CLASS] = limits.first, 0
        while gaps[i] < limits.last:
            found = _lightest_cycle(graph, weights, row, limit, False, paths)
            if paths.counts[_CLASS]:  # A matching with other observables is lighter.
                gaps[i] = 0.0
            elif paths.counts[_STEPS] >= 0:
                gaps[i] = min(found, limit)
                if found > limit and is_planar and limit < limits.last:
                    paths.counts[_STEPS] = 1 << 62
                    found = _search(graph, weights, row, boundary, -1, boundary, 1.5 * limits.last, 0.0, paths)
                    gaps[i] = min(max(found, limit), limits.last)
                elif found > limit:
                    limit = min(limit + weights.typical, limits.last, found)
                    continue
            break
        _unload(graph, solution, False, paths)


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
def _lightest_through(graph: Graph, weights: Weights, sources: Indices, most: float, paths: Paths) -> float:
    lightest = np.inf
    for source in sources:
        paths.counts[_STEPS] = 1 << 62
        lightest = min(lightest, _search(graph, weights, 0, source, -1, source, min(most, lightest), 0.0, paths))
    return lightest


@jit_inline
def _augment(graph: Graph, weights: Weights, row: int, event: int, paths: Paths) -> bool:
    """Matches an event by the lightest path to another, or to the boundary. Returns whether it found one."""
    credit = 1.5 * weights.typical
    while credit < _LONGEST_AUGMENTING_PATH * weights.typical and paths.counts[_STEPS] >= 0:
        _search(graph, weights, row, event, -1, _ANY_EVENT, credit, 0.0, paths)
        path = paths.counts[_BEST_PATH]
        if path >= 0:
            paths.is_event[paths.node[path]] = 0
            _toggle_path(graph, path, paths)
            return True
        credit *= 2
    return False


@jit_in_place
def _lightest_cycle(graph: Graph, weights: Weights, row: int, limit: float, any_will_do: bool, paths: Paths) -> float:
    """The signed weight of the lightest logical cycle, if that is under the limit, or else some larger number.

    Any cycle that makes the matching lighter is applied on the way. It returns 0 if it runs out of steps.
    """
    share = min(limit / weights.distance, _LARGEST_SHARE) if weights.distance else 0.0
    allowance = limit - share * weights.distance if share else limit
    lightest, turn, num_unchanged = np.inf, 0, 0
    while num_unchanged < 2 * paths.counts[_LISTED]:  # Each edge is tried in both directions since the last change.
        turn = turn + 1 if turn + 1 < 2 * paths.counts[_LISTED] else 0
        edge, num_unchanged = signed(paths.listed[turn >> 1]), num_unchanged + 1
        if not paths.is_matched[edge]:
            continue
        goal, start = signed(graph.ends[edge, turn & 1]), signed(graph.ends[edge, 1 - (turn & 1)])
        credit = allowance + (1 + share) * weights.if_removed[row, edge]
        found = _search(graph, weights, row, start, edge, goal, credit, share, paths)
        lightest = min(lightest, found)
        if paths.counts[_STEPS] < 0:
            return 0.0
        if paths.counts[_BEST_PATH] >= 0:
            _toggle_path(graph, paths.counts[_BEST_PATH], paths)
            lightest, num_unchanged = np.inf, 0
        elif any_will_do and limit > 0 and lightest < limit:
            break
    return max(lightest, 0.0)


@jit_in_place
def _search(
    graph: Graph,
    weights: Weights,
    row: int,
    start: int,
    first_edge: int,
    goal: int,
    credit: float,
    share: float,
    paths: Paths,
) -> float:
    """Follows the paths from `start` for as long as their credit lasts. A matched edge adds to it, and others use it.

    It leaves in `paths.counts[_BEST_PATH]` the lightest path to any event, if that is the goal, or else a cycle that
    makes the matching lighter, if it began with an edge and met one.

    Args:
        first_edge: The matched edge from `goal` to `start`, or -1.
        share: By how much of its weight each edge is made lighter.

    Returns:
        The signed weight of the lightest logical cycle that it met.
    """
    starts, neighbours, edges, _, effects, _ = graph
    if_added, if_removed, boundary = weights.if_added[row], weights.if_removed[row], len(starts) - 2
    if goal == _ANY_EVENT:
        if_added = if_removed = weights.costs[row]
    paths.counts[_SEARCHES] += 1
    paths.counts[_BEST_PATH], paths.node[0], paths.edge[0], paths.parent[0] = -1, start, first_edge, -1
    paths.credit[0], paths.effect[0] = credit, effects[first_edge] if first_edge >= 0 else 0
    lightest, floor, num_paths, steps = np.inf, -_TIE, 1, paths.counts[_STEPS]
    least_step, path = (1 - share) * weights.lightest, -1
    while path + 1 < num_paths and steps >= 0:
        path += 1
        node, credit = paths.node[path], paths.credit[path]
        if credit < floor:  # This is also how a path that has been replaced is skipped.
            continue
        num_matched = paths.degrees[node]
        if paths.edge[path] >= 0 and paths.is_matched[paths.edge[path]]:
            num_matched -= 1
        for place in range(starts[node], starts[node + np.uint32(1)]):
            if not num_matched and credit - (1 - share) * weights.lower_bounds[place] < floor:
                break
            edge, neighbour, steps = edges[place], neighbours[place], steps - 1
            if edge == paths.edge[path]:
                continue
            is_matched = paths.is_matched[edge]
            if is_matched:
                num_matched, left = num_matched - 1, credit + (1 + share) * if_removed[edge]
                if _uses(path, edge, paths):
                    continue
            else:
                left = credit - (1 - share) * if_added[edge]
            if left < floor:
                continue
            is_goal = neighbour == goal
            if goal == _ANY_EVENT:
                is_goal = neighbour == boundary or (paths.is_event[neighbour] != 0 and neighbour != start)
            if not is_goal and not paths.degrees[neighbour] and left - least_step < floor:
                continue
            if num_paths == len(paths.node):
                steps = -1
                break
            paths.node[num_paths], paths.edge[num_paths], paths.parent[num_paths] = neighbour, edge, path
            paths.credit[num_paths], paths.effect[num_paths] = left, paths.effect[path] ^ effects[edge]
            if not is_goal:
                num_paths += _keep_if_better(num_paths, is_matched, paths)
            elif goal == _ANY_EVENT:
                paths.counts[_BEST_PATH], paths.credit[num_paths] = num_paths, -np.inf
                floor, num_paths = left + _TIE, num_paths + 1
            else:
                cost, bound, is_open = _weigh_cycle(graph, weights, row, num_paths, paths)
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
def _weigh_cycle(graph: Graph, weights: Weights, row: int, path: int, paths: Paths) -> tuple[float, float, bool]:
    """A cycle's signed cost, the least that it could be, and whether the cycle leaves the window."""
    cost, bound, is_open = 0.0, 0.0, False
    while path >= 0:
        edge = paths.edge[path]
        if edge >= 0:
            is_open |= graph.is_open[edge]
            if paths.is_matched[edge]:
                cost, bound = cost - weights.costs[row, edge], bound - weights.if_removed[row, edge]
            else:
                cost, bound = cost + weights.costs[row, edge], bound + weights.if_added[row, edge]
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


@jit_inline
def _unload(graph: Graph, solution: Words, writes: bool, paths: Paths) -> None:
    """Empties the matching, and if it `writes`, sets the bits of its edges in `solution`."""
    for i in range(paths.counts[_LISTED]):
        edge = signed(paths.listed[i])
        if paths.is_matched[edge]:
            _toggle(graph, edge, paths)
            solution[edge >> 6] |= np.uint64(writes) << np.uint64(edge & 63)
        paths.is_listed[edge] = 0
    paths.counts[_LISTED] = 0
