"""The kernels of majority flips and belief propagation against their literal versions, bit for bit."""

import numpy as np
import pytest
from helpers import decoder, model, qubit_order, sample
from literal import Majority, MinSum, Phenomenological, ones

import sweep_stim
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.futures import orient
from sweep_stim.automaton.majority import cell_classes
from sweep_stim.belief.min_sum import doubt, update_constraints
from sweep_stim.decoders.table import parse_decoder
from sweep_stim.lattices import lattice
from sweep_stim.theory import CausalStructure, SweepRule

T_MAX = 3


class Case:
    """A decoder, its results on some shots, and the order of its updates in the lattice's own numbers."""

    def __init__(self, name, family, rounds, p, q, shots, **options):
        self.lattice, self.rounds = lattice(family, 3), rounds
        memory = sweep_stim.memory_circuit(self.lattice, rounds=rounds, p=p, q=q)
        options |= {"direction": (1, 1, 1), "t_max": T_MAX}
        compiled, engine = decoder(memory, name, **options), parse_decoder(name, options).compile(model(memory))
        (self.automaton,), (sector,) = engine.automata(), engine.lift.loop_sectors
        events = sample(memory, shots)[0]
        _, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
        cells = qubit_order(compiled, self.lattice)
        self.events = events.reshape(shots, rounds, -1).astype(int)
        self.found = [(frozenset(cells[c > 0].tolist()), ok) for c, ok in zip(corrections, converged, strict=True)]
        classes = cell_classes(sector, orient(sector, self.automaton.directions[0]))
        self.classes = [cells[classes == each].tolist() for each in np.unique(classes)]
        self.rule = SweepRule(CausalStructure(self.lattice, (1, 1, 1)), greedy=True)
        self.check_of = np.argsort(compiled.detector_checks[: self.lattice.num_cells(1)])
        self.graph = Phenomenological(self.lattice, rounds, p, q)

    def nodes(self, t):
        stars = [frozenset(self.check_of[row].tolist()) for row in self.automaton.metachecks.lists()]
        return [("check", t, int(check)) for check in self.check_of] + [("vertex", t, star) for star in stars]

    def swept(self, events, decided):
        left, faces = self.graph.leftovers(events, decided)
        correction, converged = Majority(self.rule, self.classes).decode(left, T_MAX)
        return correction ^ faces, converged


@pytest.mark.parametrize(("family", "p"), [("cubic", 0.08), ("bcc", 0.04)])
def test_majority_sweep(family, p):
    case = Case("majority-sweep", family, 3, p, p, 12)
    for cells in case.classes:
        assert len(case.rule.boundary(cells)) == sum(len(case.rule.boundary([cell])) for cell in cells)
    expected = [Majority(case.rule, case.classes).decode([ones(each) for each in shot], T_MAX) for shot in case.events]
    assert case.found == expected
    assert all(correction for correction, _ in expected) and len({ok for _, ok in expected}) == 2


def test_belief_sweep():
    case = Case("belief-sweep", "cubic", 6, 0.1, 0.07, 4, window=4, iterations=3)

    def guesses(events, start, stop, decided):
        for way in (1, -1):
            state = case.graph.window(events, start, stop, decided)
            earlier = state.guess()
            for iteration in range(4):
                for t in range(start, stop)[::way] if iteration else ():
                    state.doubt(case.graph.errors(t))
                    for name in case.nodes(t)[::way]:
                        state.update([name] if name in state.constraints else [])
                guess = {error for error in state.guess() if error[1] >= start}
                yield state.broken(guess | earlier), guess

    for events, found in zip(case.events, case.found, strict=True):
        decided = set()
        for start, stop, until in ((0, 4, 3), (3, 6, 6)):
            best = min(guesses(events, start, stop, decided), key=lambda pair: pair[0])[1]
            decided |= {error for error in best if error[1] < until}
        assert decided and found == case.swept(events, decided)


def test_local_belief_sweep_updates_each_class_at_once():
    case = Case("local-belief-sweep", "cubic", 4, 0.1, 0.07, 4, iterations=2)
    classes = case.automaton.classes
    for events, found in zip(case.events, case.found, strict=True):
        decided = set()
        for start, until, iterations in ((0, 1, 2), (1, 2, 2), (2, 4, 8)):
            state = case.graph.window(events, start, start + 2, decided)
            for _ in range(iterations):
                for t in (start, start + 1):
                    state.doubt(case.graph.errors(t))
                    nodes = case.nodes(t)
                    for each in np.unique(classes):
                        state.update({nodes[i] for i in np.flatnonzero(classes == each)} & set(state.constraints))
            decided |= {error for error in state.guess() if start <= error[1] < until}
        assert decided and found == case.swept(events, decided)


@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5, 9])
def test_one_constraint_of_any_degree_and_with_saturated_bytes(degree):
    """Degree 4 has an update of its own."""
    random = np.random.default_rng(degree)
    priors, strengths = random.integers(-127, 128, degree).astype(np.int8), random.integers(-5, 3, degree, np.int8)
    start = random.integers(-128, 128, (degree, 64)).astype(np.int8)
    parities = random.integers(0, 2, 64, np.uint8)
    beliefs, doubts, messages = start.copy(), np.zeros_like(start), np.zeros_like(start)
    as_words = [each.view(np.uint64).ravel() for each in (beliefs, doubts, messages)]
    starts, edges = Ragged.from_lists([range(degree)])
    syndrome = np.packbits(parities, bitorder="little").view(np.uint64)
    for _ in range(3):
        doubt(as_words[0], as_words[1], priors, strengths, 0)
        update_constraints(as_words[0], 0, as_words[2], starts, edges.astype(np.int32), starts[:1], syndrome, 0, 1, 0)
    for shot in range(64):
        state = MinSum(dict(enumerate(priors.tolist())), {"only": range(degree)}, {"only": int(parities[shot])})
        state.beliefs = dict(enumerate(start[:, shot].tolist()))
        for _ in range(3):
            state.doubt(range(degree), lambda error: int(strengths[error]))
            state.update(["only"])
        assert beliefs[:, shot].tolist() == list(state.beliefs.values())
