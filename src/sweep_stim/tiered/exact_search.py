"""Branch and bound for the lightest errors with a given syndrome, which is exact where there are only a few errors.

Belief propagation can settle on a heavier solution in every run, even after two errors. This search closes that gap. It
picks an unsatisfied check, and tries each error that flips it, as Tesseract does (arXiv:2503.10988), but depth first
and with the weight of the known solution as its bound. Errors that lie far apart are searched separately.

The lower bound shares each error's weight among the unsatisfied checks that it flips, and gives each check the least
share that it is offered. It is tight for errors that lie apart, so most searches end at their first step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_stim._base.arrays import Floats, Indices, Integers, Words
from sweep_stim._base.jit import jit_in_place, jit_inline
from sweep_stim._base.ragged import Ragged
from sweep_stim.kernel.simd import lowest_bit, signed
from sweep_stim.tiered.comparison import TIE, Variables, weight_of

DEEPEST = 16  # The most errors in any solution that is tried.


class Effort(NamedTuple):
    """How far to search.

    Attributes:
        most_errors: A larger group of errors is left as it is.
        steps: The search of a group stops after this many visits to an edge of the Tanner graph.
        margin: It also looks for solutions with other observables that are heavier by up to this much.
        span: Errors whose first checks are further apart than this belong to different groups.
        ceiling: It looks only for solutions lighter than this, which takes far fewer steps.
    """

    most_errors: int
    steps: int
    margin: float
    span: int
    ceiling: float = np.inf


class Tree(NamedTuple):
    """The search's memory. Every call leaves it clean.

    Attributes:
        unsatisfied, place: A list of the unsatisfied checks, and where each check is in it, or -1.
        overlap, is_barred: How many unsatisfied checks each variable flips, and whether it may not be chosen.
        shares: The share of the lower bound that each unsatisfied check has.
        options, bounds: A stack of the variables to try, each with a lower bound on the solutions that have it.
        first, current, last: For each depth: where its options start, which is being tried, and where they end.
        known, best: The variables of the solution, and of the best replacement so far for one group of them.
        counts: The number of unsatisfied checks, and the steps that are left.
    """

    unsatisfied: Indices
    place: Indices
    overlap: Integers
    is_barred: Integers
    shares: Floats
    options: Indices
    bounds: Floats
    first: Indices
    current: Indices
    last: Indices
    known: Indices
    best: Indices
    counts: Integers

    @staticmethod
    def empty(num_checks: int, num_variables: int) -> Tree:
        first, current, last, best = np.zeros((4, DEEPEST + 1), np.int64)
        # Each depth lists the variables of one check, which in a small, dense model are most of them.
        num_options = 2 * num_variables + DEEPEST * min(num_variables, 256) + 1
        return Tree(
            unsatisfied=np.zeros(num_checks + 1, np.uint32),
            place=np.full(num_checks, -1, np.int32),
            overlap=np.zeros(num_variables, np.int16),
            is_barred=np.zeros(num_variables, np.uint8),
            shares=np.zeros(num_checks),
            options=np.zeros(num_options, np.uint32),
            bounds=np.zeros(num_options),
            first=first,
            current=current,
            last=last,
            known=np.zeros(num_variables + 1, np.int64),
            best=best,
            counts=np.zeros(2, np.int64),
        )


@jit_in_place
def lighten(
    solution: Words, variables: Variables, variables_of_check: Ragged, priors: Integers, effort: Effort, tree: Tree
) -> tuple[float, bool]:
    """Replaces each small group of a solution's errors by the lightest errors that it finds with the same syndrome.

    Args:
        priors: As for `comparison.keep_lighter`.

    Returns:
        The least difference in weight between solutions with different observables that it met, or infinity; and
        whether all the errors were one group, which it searched to the end.
    """
    starts, checks = variables.checks
    count, gap, is_exhaustive = 0, np.inf, True
    for word in range(len(solution)):
        bits = solution[word]
        while bits:
            tree.known[count], count, bits = 64 * word + lowest_bit(bits), count + 1, bits & bits - np.uint64(1)
        if count and not effort.most_errors:  # No group is small enough, so the rest need not be listed.
            break
    low = 0
    while low < count and tree.known[low] < variables.num_committed:
        high = low + 1
        while high < count:
            if signed(checks[starts[tree.known[high]]]) - checks[starts[tree.known[high - 1]]] > effort.span:
                break
            high += 1
        tree.counts[1] = 0
        if high - low <= effort.most_errors:
            group = tree.known[low:high]
            gap = min(gap, _lighten_group(solution, group, variables, variables_of_check, priors, effort, tree))
        low, is_exhaustive = high, high - low == count and tree.counts[1] > 0
    return gap, is_exhaustive


@jit_in_place
def _lighten_group(
    solution: Words,
    group: Indices,
    variables: Variables,
    variables_of_check: Ragged,
    priors: Integers,
    effort: Effort,
    tree: Tree,
) -> float:
    """The search itself. Once a variable has been tried at some depth, the later options there bar it."""
    least, effect, num_best, rival = 0.0, 0, -1, np.inf
    tree.counts[1] = effort.steps
    for variable in group:
        least, effect = least + weight_of(variable, variables, priors), effect ^ variables.effects[variable]
        _toggle(variable, variables.checks, variables_of_check, tree)
    depth, weight, own_effect, is_new = 0, 0.0, 0, True
    if least < effort.ceiling < np.inf:  # The group is that light already.
        depth = -1
    tree.first[0] = 0
    while depth >= 0:
        bound = min(least + effort.margin, rival, effort.ceiling) - TIE
        if is_new:
            if tree.counts[0] == 0:
                if weight < least - TIE:
                    rival = least if own_effect != effect else rival
                    least, effect, num_best = weight, own_effect, depth
                    for level in range(depth):
                        tree.best[level] = tree.options[tree.current[level]]
                elif own_effect != effect:
                    rival = min(rival, weight)
            tree.current[depth] = tree.last[depth] = tree.first[depth]
            if tree.counts[0] and depth < DEEPEST:
                _list_options(depth, weight, bound, variables, variables_of_check, priors, tree)
        else:  # The option at this depth has been searched. It stays barred.
            variable = signed(tree.options[tree.current[depth]])
            _toggle(variable, variables.checks, variables_of_check, tree)
            weight -= weight_of(variable, variables, priors)
            own_effect ^= variables.effects[variable]
            tree.current[depth] += 1
        at = tree.current[depth]
        is_new = at < tree.last[depth] and tree.bounds[at] < bound and tree.counts[1] > 0
        if is_new:
            variable = signed(tree.options[at])
            tree.is_barred[variable] = 1
            _toggle(variable, variables.checks, variables_of_check, tree)
            weight += weight_of(variable, variables, priors)
            own_effect ^= variables.effects[variable]
            tree.first[depth + 1] = tree.last[depth]
            depth += 1
        else:
            for tried in range(tree.first[depth], at):
                tree.is_barred[tree.options[tried]] = 0
            depth -= 1
    for variable in group:
        _toggle(variable, variables.checks, variables_of_check, tree)
    for i in range(len(group) + num_best if num_best >= 0 else 0):
        variable = group[i] if i < len(group) else tree.best[i - len(group)]
        solution[variable >> 6] ^= np.uint64(1) << np.uint64(variable & 63)
    return rival - least


@jit_inline
def _list_options(
    depth: int,
    weight: float,
    bound: float,
    variables: Variables,
    variables_of_check: Ragged,
    priors: Integers,
    tree: Tree,
) -> None:
    """Lists the variables of one unsatisfied check that could lead to a solution under the bound, the best first."""
    (starts, members), (check_starts, checks) = variables_of_check, variables.checks
    chosen = np.uint32(0)
    for i in range(tree.counts[0]):
        check, share = tree.unsatisfied[i], np.inf
        for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
            variable = members[edge]
            own = weight_of(variable, variables, priors)
            if own < share * tree.overlap[variable] and not tree.is_barred[variable]:
                share = own / tree.overlap[variable]
        tree.counts[1] -= starts[check + 1] - starts[check]
        tree.shares[check], weight = share, weight + share
        if weight >= bound:
            return
        if i == 0 or share > tree.shares[chosen]:  # The check that is hardest to explain has the fewest options.
            chosen = check
    for edge in range(np.uint64(starts[chosen]), np.uint64(starts[chosen + 1])):
        variable, at = members[edge], tree.last[depth]
        at_least = weight + weight_of(variable, variables, priors)
        for check in checks[check_starts[variable] : check_starts[variable + 1]]:
            at_least -= tree.shares[check] if tree.place[check] >= 0 else 0.0
        if at_least < bound and not tree.is_barred[variable] and at < len(tree.options):
            while at > tree.first[depth] and tree.bounds[at - 1] > at_least:
                tree.options[at], tree.bounds[at], at = tree.options[at - 1], tree.bounds[at - 1], at - 1
            tree.options[at], tree.bounds[at] = variable, at_least
            tree.last[depth] += 1


@jit_inline
def _toggle(variable: int, checks_of_variable: Ragged, variables_of_check: Ragged, tree: Tree) -> None:
    """Changes whether each of a variable's checks is satisfied."""
    (check_starts, checks), (starts, members) = checks_of_variable, variables_of_check
    for check in checks[check_starts[variable] : check_starts[variable + 1]]:
        change = -1 if tree.place[check] >= 0 else 1
        if change < 0:
            moved = tree.unsatisfied[tree.counts[0] - 1]
            tree.unsatisfied[tree.place[check]], tree.place[moved] = moved, tree.place[check]
            tree.place[check] = -1
        else:
            tree.unsatisfied[tree.counts[0]], tree.place[check] = check, tree.counts[0]
        tree.counts[0] += change
        tree.counts[1] -= starts[check + 1] - starts[check]
        for edge in range(np.uint64(starts[check]), np.uint64(starts[check + 1])):
            tree.overlap[members[edge]] += change
