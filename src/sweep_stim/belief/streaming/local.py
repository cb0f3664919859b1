"""`local-belief-sweep`: belief propagation as a cellular automaton.

It is `belief-sweep` without anything that spans the lattice. Checks update class by class and not one by one, the
iterations are fixed in number, and the last hard decision stands. Each round decides the oldest of a short window.
"""

from __future__ import annotations

import numpy as np

from sweep_stim._base.arrays import Indices
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.majority import colour_greedily
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.run import Run
from sweep_stim.belief.graph import Graph, nodes_touched
from sweep_stim.belief.streaming.solve import Window, iterate_and_decide
from sweep_stim.belief.streaming.window import BeliefAutomaton, WindowRun
from sweep_stim.lift import LoopSector

_FINAL_FACTOR = 4  # After the last round no later round is waiting, so it gets this many times the iterations.


class LocalBeliefAutomaton(BeliefAutomaton):
    """A `BeliefAutomaton` whose Tanner graph has its checks sorted into classes that can update at once.

    Attributes:
        classes: Shape (nodes,): the class of each check and metacheck. Nodes of one class share no error.
    """

    default_window, default_iterations = 2, 6

    def __init__(self, sector: LoopSector, options: Options, *, with_correction: bool) -> None:
        super().__init__(sector, options, with_correction=with_correction)
        self.classes = self._colour_nodes(sector.num_checks)
        self.graph = _class_by_class(self.graph, self.classes)

    def start(self) -> Run:
        return _LocalRun(self)

    def _colour_nodes(self, num_checks: int) -> Indices:
        """Colours the nodes. Two nodes of one round share an error only if a variable touches both at the same age."""
        touched = nodes_touched(self.variables, self.metachecks, num_checks)
        age, node = np.divmod(touched.items, self.num_nodes)
        errors_of_node = Ragged.from_pairs(node, age * self.variables.count + touched.row_indices, self.num_nodes)
        return colour_greedily(errors_of_node, np.arange(self.num_nodes))


def _class_by_class(graph: Graph, classes: Indices) -> Graph:
    """Sorts each round's constraints by class. Updating a class one by one is then the same as all at once."""
    round_ = np.repeat(np.arange(len(graph.rounds) - 1), np.diff(graph.rounds))
    order = np.lexsort((classes[graph.nodes], round_))
    starts, edges = Ragged(graph.starts, graph.edges).take(order)
    return graph._replace(nodes=graph.nodes[order], starts=starts, edges=edges.astype(graph.edges.dtype))


class _LocalRun(WindowRun):
    """A `WindowRun` that decides one round at a time, with a fixed number of iterations."""

    def slide(self) -> None:
        self.propagate()
        self.decide_until(self.decided + 1)

    def solve(self, window: Window) -> None:
        is_over = self.entered == self.automaton.timeline.num_rounds
        iterations = self.automaton.iterations * (_FINAL_FACTOR if is_over else 1)
        iterate_and_decide(self.automaton.graph, window, self.decided, self.entered, iterations)
