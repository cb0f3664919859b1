"""tiered-sweep against exact decoding, on models that are small enough to enumerate."""

import itertools

import numpy as np
import pymatching
import pytest
import scipy.sparse
import stim
from helpers import build_model, circuit, decoder, mechanisms, model, sample, single_faults

import sweep_stim
from sweep_stim.circuits import css_code

TIERED = "tiered-sweep"
pytestmark = pytest.mark.filterwarnings("ignore:.*skips its automaton", "ignore:.*flip.* no detector")

# The stabilizers, and then the logical X and Z.
CODES = {
    "five-qubit": "XZZXI IXZZX XIXZZ ZXIXZ XXXXX ZZZZZ",
    "Steane": "IIIXXXX IXXIIXX XIXIXIX IIIZZZZ IZZIIZZ ZIZIZIZ XXXXXXX ZZZZZZZ",
    "Shor": "ZZIIIIIII IZZIIIIII IIIZZIIII IIIIZZIII IIIIIIZZI IIIIIIIZZ XXXXXXIII IIIXXXXXX XXXIIIIII ZIIZIIZII",
}


class Enumerated:
    """For each syndrome and each value of the observables: its probability, and the weight of its lightest errors."""

    def __init__(self, dem):
        count, states = dem.num_detectors, np.arange(2 ** (dem.num_detectors + dem.num_observables))
        chances, weights = 1.0 * (states == 0), np.where(states == 0, 0, np.inf)
        for p, detectors, observables in mechanisms(dem):
            flipped = states ^ sum(1 << bit for bit in [*detectors, *(count + each for each in observables)])
            chances = (1 - p) * chances + p * chances[flipped]
            weights = np.minimum(weights, weights[flipped] + np.log(1 / p - 1))
        chances, weights = chances.reshape(-1, 2**count).T, weights.reshape(-1, 2**count).T
        possible = np.flatnonzero(weights.min(axis=1) < np.inf)
        self.syndromes = (possible[:, None] >> np.arange(count) & 1).astype(bool)
        self.chances, self.weights = chances[possible], weights[possible]

    def failure_rate(self, classes):
        return float(self.chances.sum(where=np.arange(self.chances.shape[1]) != classes[:, None]))

    def excess(self, compiled):
        """How many times as often the decoder fails as choosing the lightest errors does."""
        predictions, converged = compiled.decode_batch(self.syndromes, return_converged=True)
        assert converged.all()
        ours = self.failure_rate(predictions @ 2 ** np.arange(compiled.num_observables))
        return (ours + 1e-9) / (self.failure_rate(self.weights.argmin(axis=1)) + 1e-9)


def code_model(name, paulis, observables, p=0.001):
    """One round of errors. Each observable is written as the operators that it is the product of."""
    operators = [stim.PauliString(each) for each in CODES[name].split()]
    errors = []
    for qubit, pauli in itertools.product(range(len(operators[0])), paulis):
        error = stim.PauliString("I" * qubit + pauli)
        flips = np.array([not error.commutes(each) for each in operators])
        flipped = [number for number, factors in enumerate(observables) if flips[factors].sum() % 2]
        errors.append((p, np.flatnonzero(flips[:-2]), flipped))
    return build_model(errors, {len(operators) - 3: [0]}) + stim.DetectorErrorModel("logical_observable L0")


@pytest.mark.parametrize("name", CODES)
@pytest.mark.parametrize("paulis", ["X", "XZ", "XYZ"])
def test_a_textbook_code_corrects_every_single_error_however_its_observables_are_written(name, paulis):
    """The observables are Z; X and Z; Y; Z times a stabilizer of either kind; and Z twice."""
    for observables in [[-1]], [[-2], [-1]], [[-2, -1]], [[-1, 0]], [[-1, -3]], [[-1], [-1, 0, -3]]:
        dem = code_model(name, paulis, observables)
        compiled, (events, flips) = decoder(dem, TIERED), single_faults(dem)
        assert np.array_equal(compiled.decode_batch(events), flips)
        assert Enumerated(dem).excess(compiled) < 1.25


def random_errors(seed):
    """A few detectors, with probabilities over two decades. Some errors are sums of others, as Y is of X and Z."""
    rng = np.random.default_rng(seed)
    size, heaviest, num_observables = rng.integers(3, 10), rng.integers(2, 5), rng.integers(1, 3)
    columns = np.zeros((rng.integers(size + 1, 2 * size + 3), size + num_observables), bool)
    for column in columns:
        column[rng.permutation(size)[: rng.integers(1, heaviest + 1)]] = True
        column[size:] = rng.random(num_observables) < 0.3
    left, right = rng.integers(len(columns), size=(2, rng.integers(size)))
    columns = np.unique(np.vstack([columns, columns[left] ^ columns[right]]), axis=0)
    columns = columns[columns[:, :size].any(axis=1)]
    return 10 ** rng.uniform(-4, -2, len(columns)), columns[:, :size], columns[:, size:]


def model_of(rates, detectors, observables):
    errors = zip(rates, map(np.flatnonzero, detectors), map(np.flatnonzero, observables), strict=True)
    declared = f"detector D{detectors.shape[1] - 1}\nlogical_observable L{observables.shape[1] - 1}"
    return build_model(errors) + stim.DetectorErrorModel(declared)


@pytest.mark.parametrize("times_detectors", [False, True], ids=["as drawn", "observables times detectors"])
def test_on_random_models_it_seldom_fails_much_more_than_exact_decoding(times_detectors):
    excesses = []
    for seed in range(100):
        rates, detectors, observables = random_errors(seed)
        if times_detectors:
            factors = np.random.default_rng(seed).integers(0, 2, (detectors.shape[1], observables.shape[1]))
            observables = observables ^ (detectors @ factors % 2)
        dem = model_of(rates, detectors, observables)
        excesses.append(Enumerated(dem).excess(decoder(dem, TIERED)))
    assert np.mean(np.array(excesses) > 1.5) <= 0.03 and max(excesses) < 4


def test_on_random_models_a_shots_own_rates_decide():
    """The model's probabilities are all 1%, and the true ones come with the shots."""
    excesses = []
    for seed in range(50):
        rates, detectors, observables = random_errors(seed)
        exact = Enumerated(model_of(rates, detectors, observables))
        compiled = decoder(model_of(np.full(len(rates), 0.01), detectors, observables), TIERED)
        classes = compiled.decode_batch(exact.syndromes, error_rates=rates) @ 2 ** np.arange(observables.shape[1])
        excesses.append((exact.failure_rate(classes) + 1e-9) / (exact.failure_rate(exact.weights.argmin(1)) + 1e-9))
    assert np.mean(np.array(excesses) > 1.5) <= 0.06 and np.median(excesses) < 1.01


def test_on_random_models_a_near_tie_hardly_ever_gets_a_high_confidence():
    overrated = []
    for seed in range(50):
        dem = model_of(*random_errors(seed))
        exact = Enumerated(dem)
        confidence = decoder(dem, TIERED).decode_batch(exact.syndromes, return_confidence=True)[1]
        lightest, second = np.sort(exact.weights, axis=1)[:, :2].T
        overrated.append(exact.chances.sum(axis=1) @ ((second - lightest < 2) & (confidence > 15)))
    assert max(overrated) < 1e-5


@pytest.mark.parametrize("others", ["", "error(0.01) D0\nerror(0.01) D1", "error(0.01) D0 D1 D2\nerror(0.01) D2"])
def test_of_two_errors_with_the_same_detectors_the_likelier_wins(others):
    for p in (0.2, 0.001):
        for lines in itertools.permutations([f"error({p}) D0 D1 L0", "error(0.03) D0 D1", others]):
            compiled = decoder(stim.DetectorErrorModel("\n".join(lines)), TIERED)
            assert compiled.decode(np.arange(compiled.num_detectors) < 2).tolist() == [p > 0.03]


def generated(task, distance, rounds, p=0.001, noise=None):
    usual = "after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability"
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **dict.fromkeys(noise or usual, p))


def failure_rates_to_first_order(dem):
    """How often a single error defeats tiered-sweep, and the best possible decoder."""
    (events, flips), rates = single_faults(dem), np.array([p for p, _, _ in mechanisms(dem)])
    syndrome, effect = (np.unique(each, axis=0, return_inverse=True)[1].ravel() for each in (events, flips))
    chances = scipy.sparse.coo_array((rates, (syndrome, effect))).toarray()
    is_wrong = (decoder(dem, TIERED).decode_batch(events) != flips).any(axis=1)
    return rates[is_wrong].sum(), (chances.sum(axis=1) - chances.max(axis=1)).sum()


def lattice_surgery(p=0.001):
    """Two unrotated surface codes of distance 3 are merged, which measures ZZ, and are then split and read out."""
    data = [(x, y) for x in range(11) for y in range(5) if (x + y) % 2 == 0]
    index = {place: number for number, place in enumerate(itertools.product(range(11), range(5)))}
    patches = [index[place] for place in data if place[0] != 5]
    seam = [index[place] for place in data if place[0] == 5]

    def measure_checks(is_merged):
        ancillas = [(x, y) for x, y in index if (x + y) % 2 and (is_merged or x != 5)]
        of_x = [index[place] for place in ancillas if place[0] % 2 == 0]
        lines = [f"R {' '.join(str(index[each]) for each in ancillas)}", f"H {' '.join(map(str, of_x))}"]
        for dx, dy in (1, 0), (0, 1), (0, -1), (-1, 0):
            for x, y in ancillas:
                if (x + dx, y + dy) in data and (is_merged or x + dx != 5):
                    pair = index[x, y], index[x + dx, y + dy]
                    targets = " ".join(map(str, pair if x % 2 == 0 else pair[::-1]))
                    lines += [f"CX {targets}", f"DEPOLARIZE2({p}) {targets}"]
        lines += [f"H {' '.join(map(str, of_x))}", f"M({p}) {' '.join(str(index[each]) for each in ancillas)}"]
        return stim.Circuit("\n".join(lines)), ancillas

    def neighbours(x, y):
        return [index[each] for each in [(x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)] if each in data]

    built, latest, of_seam = stim.Circuit(), {}, {}

    def detector(records):
        built.append("DETECTOR", [stim.target_rec(each - built.num_measurements) for each in records])

    built.append("R", patches)
    for number, is_merged in enumerate([False, False, True, True, True, False, False]):
        if number == 2:
            built.append("RX", seam)
        if number == 5:
            of_seam = {qubit: built.num_measurements + at for at, qubit in enumerate(seam)}
            built.append("MX", seam, p)
        checks, ancillas = measure_checks(is_merged)
        records = {place: built.num_measurements + at for at, place in enumerate(ancillas)}
        built += checks
        for place, record in records.items():
            if place in latest:
                detector(
                    [record, latest[place], *(of_seam[q] for q in neighbours(*place) if number == 5 and q in seam)]
                )
            elif number == 0 and place[0] % 2:
                detector([record])
        if number == 2:  # The product of the new checks is the logical ZZ.
            new = [stim.target_rec(record - built.num_measurements) for (x, _), record in records.items() if x == 5]
            built.append("OBSERVABLE_INCLUDE", new, 0)
        latest = records
    readout = {qubit: built.num_measurements + at for at, qubit in enumerate(patches)}
    built.append("M", patches, p)
    for place in (each for each in latest if each[0] % 2):
        detector([latest[place], *(readout[qubit] for qubit in neighbours(*place))])
    logical = [stim.target_rec(readout[index[0, y]] - built.num_measurements) for y in (0, 2, 4)]
    built.append("OBSERVABLE_INCLUDE", logical, 1)
    return built


SMALL_CIRCUITS = {
    "colour code": lambda: generated("color_code:memory_xyz", 3, 3),
    "[[15,1,3]]": lambda: circuit("tetrahedral", 3, 3, 0.001, code="colour", noise="circuit", basis="z"),
    "only data noise": lambda: generated(
        "surface_code:rotated_memory_z", 3, 3, 0.003, ["before_round_data_depolarization"]
    ),
    "unrotated, X": lambda: generated("surface_code:unrotated_memory_x", 3, 3),
    "unrotated, Z": lambda: generated("surface_code:unrotated_memory_z", 3, 3),
    "hooks along a logical operator": lambda: sweep_stim.memory_circuit(
        planar_code(3), rounds=3, p=0.001, noise="circuit", basis="z"
    ),
    "lattice surgery": lattice_surgery,
    "only data noise, over several windows": lambda: generated(
        "surface_code:rotated_memory_x", 3, 22, 0.002, ["before_round_data_depolarization"]
    ),
    "every point beside a boundary": lambda: circuit("open-cubic", 3, 10, 0.0005, noise="circuit", basis="z"),
    "points that pass for a graph": lambda: circuit("tetrahedral", 3, 12, 0.00005, noise="circuit", basis="both"),
}


@pytest.mark.filterwarnings("ignore:.*hook errors")
@pytest.mark.parametrize("name", SMALL_CIRCUITS)
def test_on_a_small_circuit_single_errors_defeat_it_about_as_seldom_as_they_must(name):
    ours, best = failure_rates_to_first_order(model(SMALL_CIRCUITS[name]()))
    assert ours <= 1.1 * best + 1e-12


def planar_checks(distance):
    """The X and Z checks of the unrotated surface code, as a product of two repetition codes."""
    line = scipy.sparse.eye_array(distance - 1, distance) + scipy.sparse.eye_array(distance - 1, distance, k=1)
    long, short, kron = scipy.sparse.eye_array(distance), scipy.sparse.eye_array(distance - 1), scipy.sparse.kron
    blocks = [kron(line, long), kron(short, line.T)], [kron(long, line), kron(line.T, short)]
    return [scipy.sparse.hstack(each).tocsr().astype(np.uint8) for each in blocks]


def planar_code(distance):
    return css_code(*planar_checks(distance))


@pytest.mark.parametrize("options", [{}, {"window": 4}])
def test_the_rows_of_a_large_lattice_are_not_taken_for_rounds(options):
    checks, random = planar_checks(41)[0], np.random.default_rng(1)
    logical = np.arange(checks.shape[1]) < 41
    rates = random.uniform(0.02, 0.12, (60, checks.shape[1]))
    syndromes = (checks @ (random.random(rates.shape) < rates).T.astype(np.uint8)).T % 2
    compiled = sweep_stim.from_check_matrix(checks, logicals=logical, **options)
    ours = (compiled.decode_batch(syndromes, error_rates=rates) * (weights := np.log(1 / rates - 1))).sum(axis=1)
    lightest = [
        pymatching.Matching(checks, weights=own).decode(syndrome) @ own
        for own, syndrome in zip(weights, syndromes, strict=True)
    ]
    assert np.allclose(ours, lightest, rtol=2e-3)


def sets_of_errors(dem, size, most):
    """The events and flips of all the sets of this many errors, or of `most` sets that are near one another."""
    events, flips = single_faults(dem)
    if len(events) ** size < most * np.prod(range(1, size + 1)):
        sets = np.array(list(itertools.combinations(range(len(events)), size)))
    else:
        random, incidence = np.random.default_rng(size), scipy.sparse.csr_array(events.astype(int))
        near = (incidence @ incidence.T).tolil().rows
        sets = np.empty((most, size), int)
        sets[:, 0] = random.integers(len(events), size=most)
        for column in range(1, size):  # Each error is up to two steps from the one before.
            sets[:, column] = sets[:, column - 1]
            for _ in range(2):
                sets[:, column] = [near[each][int(len(near[each]) * random.random())] for each in sets[:, column]]
    return (np.bitwise_xor.reduce(each[sets], axis=1) for each in (events, flips))


def with_equal_rates(source):
    """With unequal rates, the lightest errors need not be the fewest."""
    return build_model((0.001, detectors, flips) for _, detectors, flips in mechanisms(model(source)))


def bit_flips(lattice, size, rounds=1, **more):
    return circuit(lattice, size, rounds, 0.01, noise="bit-flip", basis="z", **more)


# Each has the number of errors that is just under half its distance.
FAMILIES = {
    "tetrahedral, points": (lambda: bit_flips("tetrahedral", 7, code="colour"), 3),
    "tetrahedral, loops": (lambda: circuit("tetrahedral", 3, 2, code="colour"), 3),
    "cubic, points": (lambda: bit_flips("cubic", 5, 3), 2),
    "cubic, loops": (lambda: circuit("cubic", 3, 3), 4),
    "cubic, both bases": (lambda: circuit("cubic", 5, 1, noise="depolarizing", basis="both"), 2),
    "open cubic": (lambda: circuit("open-cubic", 3, 3), 4),
    "4D": (lambda: circuit("hypercubic", 3, 1, noise="depolarizing", basis="both"), 4),
    "[[96,6,8]]": (lambda: circuit("hadamard-4d", None, 2), 3),
    "surface code": (lambda: generated("surface_code:rotated_memory_z", 5, 3), 2),
    "surface code, in windows": (lambda: generated("surface_code:rotated_memory_x", 3, 40), 1),
    "repetition code, in windows": (lambda: generated("repetition_code:memory", 7, 60), 3),
    "2D colour code": (lambda: generated("color_code:memory_xyz", 5, 2, noise=["before_round_data_depolarization"]), 2),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_errors_of_under_half_the_distance_are_corrected(name):
    make, most_errors = FAMILIES[name]
    dem = with_equal_rates(make())
    compiled = decoder(dem, TIERED)
    for size in range(1, most_errors + 1):
        events, flips = sets_of_errors(dem, size, 3000)
        assert np.array_equal(compiled.decode_batch(events), flips)


def test_no_pair_of_bit_flips_defeats_the_tetrahedral_code_of_distance_5():
    dem = model(bit_flips("tetrahedral", 5, code="colour"))
    events, flips = sets_of_errors(dem, 2, 3000)
    assert len(events) == 2080 and np.array_equal(decoder(dem, TIERED).decode_batch(events), flips)


def random_graph(seed):
    """A ring in which each node is also joined to the next but one. Every other graph has a boundary."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(6, 11))
    pairs = {frozenset((node, (node + step) % size)) for node in range(size) for step in (1, 2)}
    pairs |= {frozenset([node]) for node in rng.integers(size, size=3 * (seed % 2)).tolist()}
    return [(rng.uniform(0.01, 0.2), sorted(pair), [0] * (rng.random() < 0.3)) for pair in sorted(pairs, key=sorted)]


def test_on_random_graphs_the_gap_search_agrees_with_enumeration():
    is_lightest, is_exact, is_too_high = [], [], []
    for seed in range(30):
        dem = build_model(random_graph(seed)) + stim.DetectorErrorModel("logical_observable L0")
        exact = Enumerated(dem)
        _, confidence, weights = decoder(dem, TIERED).decode_batch(
            exact.syndromes, return_confidence=True, return_weights=True
        )
        gaps, chances = np.abs(exact.weights[:, 0] - exact.weights[:, 1]), exact.chances.sum(axis=1)
        is_lightest.append(chances @ np.isclose(weights, exact.weights.min(axis=1), atol=0.01))
        is_exact.append(chances @ np.isclose(confidence, gaps, atol=0.01))
        is_too_high.append(chances @ (confidence > gaps + 0.01))
    assert np.mean(is_lightest) > 0.999 and np.mean(is_exact) > 0.98 and np.mean(is_too_high) < 0.002


@pytest.mark.parametrize("how", ["rates", "heralds"])
@pytest.mark.parametrize("is_ring", [True, False], ids=["ring", "line"])
def test_an_erased_logical_operator_leaves_no_confidence_even_with_no_events(how, is_ring):
    """Two repetition codes, of which the first is wholly erased."""
    ends = [sorted({bit, (bit + 1) % 5}) for bit in range(5)] if is_ring else [[0], [0, 1], [1, 2], [2, 3], [3]]
    errors = [(0.01, [5 * code + end for end in ends[bit]], [code] * (bit == 0)) for code in (0, 1) for bit in range(5)]
    if how == "heralds":
        for bit, (_, detectors, flips) in enumerate(errors[:]):
            errors += [(0.02, [10 + bit], []), (0.02, [*detectors, 10 + bit], flips)]
    compiled = decoder(build_model(errors), TIERED)
    events = np.isin(range(compiled.num_detectors), range(10, 15))
    rates = {"error_rates": [0.5] * 5 + [0.01] * 5} if how == "rates" else {}
    assert compiled.decode(events, return_confidence=True, **rates)[1] < 0.5


@pytest.mark.parametrize("task", ["surface_code:rotated_memory_z", "repetition_code:memory"])
def test_a_matched_shots_confidence_is_its_complementary_gap(task):
    """With the observable made a detector, PyMatching finds the lightest matching of each logical class."""
    noise = ["before_round_data_depolarization", "before_measure_flip_probability"]
    decomposed = model(generated(task, 5, 4, 0.02, noise), decompose_errors=True)
    graph, last = pymatching.Matching(decomposed), decomposed.num_detectors
    edges = [
        (data["error_probability"], [u] if v is None else [u, v], data["fault_ids"]) for u, v, data in graph.edges()
    ]
    dem = build_model(edges)
    both_classes = pymatching.Matching(build_model((p, ends + [last] * len(flips), []) for p, ends, flips in edges))
    events = sample(dem, 300)[0]
    even, odd = (
        both_classes.decode_batch(np.c_[events, np.full(300, each)], return_weights=True)[1] for each in (False, True)
    )
    predictions, confidence = decoder(dem, TIERED).decode_batch(events, return_confidence=True)
    gaps = np.abs(even - odd)
    assert np.array_equal(predictions[gaps > 0.01, 0], (odd < even)[gaps > 0.01])
    assert np.ptp(gaps) > 10 and np.isclose(confidence, gaps, atol=0.01).mean() > 0.97


@pytest.mark.parametrize("others", ["", "error(0.01) D0 D1 L0\nerror(0.01) D0", "error(0.01) D0 D1 D2 L0"])
def test_an_error_that_no_detector_sees_limits_the_confidence(others):
    compiled = decoder(stim.DetectorErrorModel(f"error(0.2) L0\n{others}"), TIERED)
    quiet = np.zeros(compiled.num_detectors, bool)
    assert compiled.decode(quiet, return_confidence=True)[1] == pytest.approx(np.log(4))
