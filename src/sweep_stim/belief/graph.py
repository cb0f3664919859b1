"""The Tanner graph of a sector, stored once for each distinct round."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sweep_stim._base import limits
from sweep_stim._base.arrays import Indices, Integers, mask_of
from sweep_stim._base.grouping import group
from sweep_stim._base.ragged import Ragged
from sweep_stim.belief.min_sum import CERTAIN, log_odds, message_unit, quantised
from sweep_stim.lift import LoopSector

_MAX_REACH = 16  # The most rounds that one error may touch. The window must hold that many more.


class Graph(NamedTuple):
    """A Tanner graph with a constraint for each node in each stored round.

    The nodes are the checks and, numbered after them, the metachecks.

    Attributes:
        rounds: Where each stored round's constraints start, and where the last's end.
        nodes: The node of each constraint, in the order of update.
        starts, edges: Each constraint's errors, as `variable - age * num_variables`, where `age` counts the
            rounds since the error's first.
        priors: Shape (stored rounds, variables): each error's log-likelihood ratio, as a signed byte.
    """

    rounds: Indices
    nodes: Indices
    starts: Indices
    edges: Indices
    priors: Integers


@dataclass(frozen=True, eq=False)
class Variables:
    """The Tanner graph's variables in one round. Errors that differ only by a shift in time share a variable.

    Attributes:
        shapes: The detectors of each variable, as `age * checks + check`.
        examples: One of the sector's errors for each variable.
        of_error: The variable of each of the sector's errors.
        first_round: The first stored round that each of the sector's errors touches.
        reach: The most rounds that one error touches.
    """

    shapes: Ragged
    examples: Indices
    of_error: Indices
    first_round: Indices
    reach: int

    @property
    def count(self) -> int:
        return len(self.examples)


def find_variables(sector: LoopSector) -> Variables:
    """Groups the sector's errors by their effect, with their rounds counted from the first that each touches."""
    detectors, num_checks = sector.errors.detectors, sector.num_checks
    first_round = detectors.first_items // num_checks
    from_first_round = Ragged(detectors.starts, detectors.items - first_round[detectors.row_indices] * num_checks)
    examples, of_error = group(sector.errors._replace(detectors=from_first_round).hashes())
    order = from_first_round.take(examples).sort_order()  # So that neighbours on the lattice are neighbours in memory.
    shapes = from_first_round.take(examples[order])
    reach = int(shapes.items.max()) // num_checks + 1
    limits.enforce(reach, _MAX_REACH, "rounds in one error, for belief propagation")
    return Variables(shapes, examples[order], np.argsort(order)[of_error], first_round, reach)


def find_metachecks(sector: LoopSector) -> Ragged:
    """The checks around a ridge, whose true values sum to zero. Any that an error violates is left out."""
    ridges = sector.skeleton.levels[1]
    metachecks = ridges.transposed(int(ridges.items.max()) + 1).relabelled_mod2(sector.check_of_row)
    violated = _checks_of_errors(sector).compose(metachecks.transposed(sector.num_checks)).mod2().items
    return metachecks.take(~mask_of(violated, metachecks.num_rows))


def build_graph(sector: LoopSector, variables: Variables, metachecks: Ragged) -> Graph:
    """Builds the Tanner graph of every stored round. A node that no error touches in a round has no constraint."""
    num_stored, num_nodes = len(sector.timeline.detectors), sector.num_checks + metachecks.num_rows
    touched = nodes_touched(variables, metachecks, sector.num_checks).take(variables.of_error)
    error, (age, node) = touched.row_indices, np.divmod(touched.items, num_nodes)
    constraint = (variables.first_round[error] + age) * num_nodes + node
    edge = variables.of_error[error] - age * variables.count
    lowest = -variables.reach * variables.count  # `mod2` drops negative items, so the edges are shifted up for it.
    constraints = Ragged.from_pairs(constraint, edge - lowest, num_stored * num_nodes).mod2()
    used = np.flatnonzero(constraints.sizes)
    starts, edges = constraints.take(used)

    priors = np.full((num_stored, variables.count), CERTAIN, np.int8)  # In a round without it, an error cannot occur.
    odds = log_odds(sector.errors.probabilities)
    priors[variables.first_round, variables.of_error] = quantised(odds, message_unit(odds, _checks_of_errors(sector)))
    rounds = np.searchsorted(used, np.arange(num_stored + 1) * num_nodes)
    return Graph(rounds, used % num_nodes, starts, (edges + lowest).astype(np.int32), priors)


def nodes_touched(variables: Variables, metachecks: Ragged, num_checks: int) -> Ragged:
    """The checks and metachecks that each variable flips, as `age * nodes + node`.

    A metacheck's value is the sum of its checks' detectors over all rounds so far, so it needs no new measurement.
    """
    age, check = np.divmod(np.arange(variables.reach * num_checks), num_checks)
    num_nodes = num_checks + metachecks.num_rows
    touched = variables.shapes.relabelled_mod2(age * num_nodes + check)
    metachecks_of_check = metachecks.transposed(num_checks)
    for until in range(variables.reach - 1):
        checks_so_far = variables.shapes.relabelled_mod2(np.where(age <= until, check, -1))
        touched = touched.hstack(checks_so_far.compose(metachecks_of_check).mod2(), until * num_nodes + num_checks)
    return touched


def syndromes_off_the_lattice(sector: LoopSector) -> Ragged:
    """For each of a sector's errors, the checks that it leaves flipped and its qubits do not. Most have none."""
    return _checks_of_errors(sector).hstack(sector.qubits_of_error.compose(sector.qubits.detectors)).mod2()


def _checks_of_errors(sector: LoopSector) -> Ragged:
    """The check of each detector that each error flips. A check is listed once for each round in which it flips."""
    detectors = sector.errors.detectors
    return Ragged(detectors.starts, detectors.items % sector.num_checks)
