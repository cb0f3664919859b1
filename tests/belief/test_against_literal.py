"""The kernels of majority flips and belief propagation against their literal versions, bit for bit."""

import numpy as np
import pytest
from helpers import decoder, model, qubit_order, sample
from literal import Majority, MinSum, Phenomenological, byte, ones

import sweep_stim
from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.directions import orient
from sweep_stim.automaton.majority import cell_classes
from sweep_stim.belief import ensemble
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
                    state.apply_memory(case.graph.errors(t))
                    for name in case.nodes(t)[::way]:
                        state.update([name] if name in state.constraints else [])
                guess = {error for error in state.guess() if error[1] >= start}
                yield state.unsatisfied(guess | earlier), guess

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
                    state.apply_memory(case.graph.errors(t))
                    nodes = case.nodes(t)
                    for each in np.unique(classes):
                        state.update({nodes[i] for i in np.flatnonzero(classes == each)} & set(state.constraints))
            decided |= {error for error in state.guess() if start <= error[1] < until}
        assert decided and found == case.swept(events, decided)


class RandomGraph:
    """Checks of many degrees, a syndrome for each lane, and priors large enough to saturate the bytes."""

    def __init__(self):
        random = np.random.default_rng(1)
        self.checks = [random.choice(12, degree, replace=False).tolist() for degree in (1, 2, 3, 4, 5, 9, 4, 2)]
        self.priors, self.parities = (
            random.integers(-127, 128, 12).astype(np.int8),
            random.integers(0, 2, (8, 64), np.uint8),
        )
        self.syndrome = np.packbits(self.parities, axis=1, bitorder="little").view(np.uint64).ravel()
        self.graph = ensemble.TannerGraph(*Ragged.from_lists(self.checks).compact(), np.arange(8), 12)
        self.min_sum = ensemble.MinSum(12, len(self.graph.edges))
        self.min_sum.set_priors(self.priors)

    def literal(self, lane, priors):
        return MinSum(dict(enumerate(priors)), dict(enumerate(self.checks)), self.parities[:, lane].tolist())

    def beliefs(self, lane):
        return self.min_sum.beliefs.view(np.int8)[lane::64].tolist()


def test_plain_min_sum_in_both_directions():
    case = RandomGraph()
    for backwards in (False, True):
        case.min_sum.run(case.graph, case.syndrome, 3, backwards=backwards)
        for lane in range(64):
            state = case.literal(lane, case.priors.tolist())
            for check in [*range(8)][:: -1 if backwards else 1] * 3:
                state.update([check])
            assert case.beliefs(lane) == list(state.beliefs.values())


def test_each_member_of_an_ensemble_keeps_its_first_best_beliefs():
    case, random = RandomGraph(), np.random.default_rng(2)
    strengths, spreads, scales = (random.integers(*span, 64).astype(np.int8) for span in ((-5, 3), (-2, 3), (3, 9)))
    tables = (np.tile(row, 128).view(np.uint64) for row in (strengths, spreads, scales))
    case.min_sum.run_ensemble(case.graph, case.syndrome, ensemble.Members(*tables), 10, backwards=False)
    for lane in range(64):
        priors = [byte(prior + (abs(prior) * int(spreads[lane]) + 3) // 8) for prior in case.priors.tolist()]
        state, seen = case.literal(lane, priors), []
        for iteration in range(1, 11):
            state.apply_memory(range(12), int(strengths[lane]))
            for check in range(8):
                state.update([check], int(scales[lane]))
            if iteration in (4, 8, 10):
                seen.append((state.unsatisfied(state.guess()), list(state.beliefs.values())))
        assert (case.min_sum.fewest[lane], case.beliefs(lane)) == min(seen, key=lambda pair: pair[0])
