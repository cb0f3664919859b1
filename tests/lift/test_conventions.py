"""Other people's conventions, and what must be refused."""

import numpy as np
import pytest
import stim
from helpers import (
    AUTOMATA,
    MATCHERS,
    agree,
    build_model,
    circuit,
    decoder,
    disguised,
    failure_rate,
    lifted_and_compiled,
    mechanisms,
    model,
    phenomenological,
    sample,
    stripped,
)
from hypothesis import given
from hypothesis import strategies as st

from sweep_stim import Refusal, explain
from sweep_stim.circuits import toric_code
from sweep_stim.lattices import lattice

DISGUISES = {
    "shuffled": lambda c: disguised(c, shuffle=True),
    "time first": lambda c: disguised(c, coordinates=lambda place: place[::-1]),
    "rescaled": lambda c: disguised(c, coordinates=lambda place: np.multiply(place, [-3, 0.1, 7, 2, 5][-len(place) :])),
    "rotated": lambda c: disguised(c, coordinates=lambda v: [v[0] + 0.4 * v[1], v[1] - 0.7 * v[0], *v[2:]]),
    "labels": lambda c: disguised(c, coordinates=lambda place: [place[-1], 0, hash(tuple(place[:-1])) % 10**9]),
    "stripped": stripped,
    "shuffled and stripped": lambda c: stripped(disguised(c, shuffle=True)),
}


@pytest.mark.parametrize(
    ("family", "size", "p", "more"),
    [
        ("cubic", (3, 4, 6), 0.03, {}),
        ("bcc", (3, 4, 3), 0.022, {}),
        ("rhombic", 4, 0.04, {}),
        ("hypercubic", 3, 0.015, {}),
        ("open-cubic", 4, 0.035, {}),
        ("rotated-cubic", 5, 0.035, {}),
        ("open-rhombic", 5, 0.05, {}),
        ("cubic", 4, 0.003, {"noise": "circuit"}),
        ("open-cubic", 4, 0.004, {"noise": "circuit"}),
        ("rotated-cubic", 5, 0.004, {"noise": "circuit"}),
        ("bcc", 4, 0.035, {"code": "colour"}),
    ],
    ids=str,
)
def test_disguises_change_neither_the_lattice_nor_the_failure_rate(family, size, p, more):
    def lattice_and_failure_rate(dem):
        (sector,), compiled = lifted_and_compiled(dem, "greedy-sweep")
        found = (
            sector.embedding.dimension,
            sector.timeline.num_rounds,
            sector.qubits.detectors.num_rows,
            sector.num_checks,
            sector.num_vertices,
            sector.has_boundaries,
        )
        events, flips = sample(dem, 3000)
        return found, (compiled.decode_batch(events) != flips).any(axis=1).mean()

    memory = model(circuit(family, size, 4, p, **more))
    expected, rate = lattice_and_failure_rate(memory)
    assert 0.01 < rate < 0.5
    assert expected[2] == lattice(family, size).num_cells(3 if "code" in more else 2)
    for name, disguise in DISGUISES.items():
        found, disguised_rate = lattice_and_failure_rate(disguise(memory))
        assert found == expected, name
        assert agree(disguised_rate, rate, 3000), name


def test_a_direction_needs_geometry():
    with pytest.raises(ValueError, match="not its checks' positions"):
        decoder(stripped(circuit()), direction=(1, 1, 1))


def test_perfect_measurements_keep_their_rounds():
    (sector,) = explain(circuit(rounds=30, q=0)).sectors
    assert (sector.rounds, sector.errors["measurement"]) == (30, 0)
    assert failure_rate(stripped(circuit(rounds=30, q=0, p=0.01))) < 0.02


@pytest.mark.parametrize("strip", [False, True])
def test_a_noisy_last_round_followed_by_a_perfect_one(strip):
    dem = model(circuit(rounds=4))
    errors = [error for error in mechanisms(dem) if len(error[1]) == 2 or error[1][0] < 3 * 192]
    dem = build_model(errors, {} if strip else dem.get_detector_coordinates())
    assert explain(dem).sectors[0].rounds == 4
    assert failure_rate(dem) < 0.02


def with_extras(change, extra_places=()):
    """The cubic model with each error replaced by `change(index, p, detectors, observables)`."""
    dem = model(circuit(rounds=4))
    errors = [new for i, error in enumerate(mechanisms(dem)) for new in change(i, *error)]
    return dem, build_model(errors, dem.get_detector_coordinates() | dict(extra_places))


def assert_reads_only_the_checks(plain, dem, unread):
    events, _ = sample(dem, 300)
    assert explain(dem).unread_detectors == unread
    assert np.array_equal(decoder(dem).decode_batch(events), decoder(plain).decode_batch(events[:, :768]))


@pytest.mark.parametrize("only_erasure", [False, True])
def test_heralds_are_counted_and_not_read(only_erasure):
    def erase(i, p, detectors, observables):
        return [(p, [768 + i], []), (p, [*detectors, 768 + i], observables)] + [(p, detectors, observables)] * (
            not only_erasure
        )

    assert_reads_only_the_checks(*with_extras(erase), {"heralds or flags": 7 * 192})


def test_repeated_checks_are_read_once():
    def repeat(i, p, detectors, observables):
        copies = [d + 768 for d in detectors]
        return [(p, detectors, []), (p, copies, [])] if len(detectors) == 2 else [(p, detectors + copies, observables)]

    plain, dem = with_extras(repeat)
    assert_reads_only_the_checks(stripped(plain), stripped(dem), {"repeats of another check": 768})


@pytest.mark.parametrize("differenced", [False, True])
def test_explicit_metachecks_are_counted_and_not_read(differenced):
    cubic = lattice("cubic", 4)

    def add(i, p, detectors, observables):
        ends = [768 + d // 192 * 64 + v for d in detectors[: 1 + differenced] for v in cubic.facets[1].row(d % 192)]
        return [(p, detectors + ends * (len(detectors) == 2), observables)]

    places = {768 + 64 * t + v: [*cubic.centres[0][v], t] for t in range(3 + differenced) for v in range(64)}
    assert_reads_only_the_checks(*with_extras(add, places), {"metachecks": len(places)})


def test_unmodelled_errors_are_counted():
    dem = model(circuit()) + stim.DetectorErrorModel("error(0.0001) L0")
    dem = dem.flattened() + stim.DetectorErrorModel("error(0.0001) D5 D100 D250")
    report = explain(dem)
    assert (report.undetectable_errors, report.sectors[0].errors["unmodelled"]) == (1, 1)
    with pytest.warns(UserWarning, match="2 of the model's errors"):
        assert failure_rate(dem) < 0.02


def test_the_report():
    report = explain(circuit("cubic", 4, 100, 0.001, noise="circuit", basis="both"))
    (sector,) = report.sectors
    assert (sector.dimension, sector.k, sector.rounds, sector.qubits, sector.vertices) == (3, 2, 101, 192, 64)
    assert (sector.directions, sector.observables, report.matched_observables) == (
        ((1, 1, 1),),
        (0, 1, 2),
        (3, 4, 5),
    )
    assert sector.errors["measurement"] == 100 * 192 and sector.errors["hook"] > 0
    assert "PyMatching" in str(report) and "without boundaries" in str(report)
    looped = model(circuit(rounds=30, p=0.001, noise="circuit"))
    assert explain(looped) == explain(looped.flattened())


@pytest.mark.parametrize("name", ["sweep", "mwpm"])
@pytest.mark.parametrize("distance", [2, 3, 5])
@pytest.mark.parametrize("task", ["surface_code:rotated_memory_x", "repetition_code:memory"])
def test_matchable_codes_are_refused(name, task, distance):
    memory = stim.Circuit.generated(
        task,
        distance=distance,
        rounds=4,
        after_clifford_depolarization=0.01,
        before_measure_flip_probability=0.01,
    )
    with pytest.raises(ValueError, match="pymatching"):
        decoder(memory, name)


def test_a_point_sector_alone_is_refused():
    for more in ({"noise": "bit-flip"}, {"noise": "circuit", "basis": "z"}):
        assert "pymatching" in explain(circuit(**more)).refusal
    assert "tiered-sweep" in explain(circuit("bcc", code="colour", noise="bit-flip")).refusal


def test_a_2d_colour_code_is_refused():
    memory = stim.Circuit.generated(
        "color_code:memory_xyz",
        distance=7,
        rounds=4,
        before_round_data_depolarization=0.01,
        before_measure_flip_probability=0.01,
    )
    assert "chromobius" in explain(memory).refusal


@pytest.mark.parametrize("size", [3, 4])
def test_the_x_cube_fracton_code_is_refused(size):
    cubic = lattice("cubic", size)
    axis = (cubic.centres[1] % 1).argmax(axis=1)
    crosses = [star * (axis != normal) for star in cubic.boundary(1).toarray() for normal in range(3)]
    logical = toric_code(cubic, 1).logicals["Z"].matrix(len(axis)).toarray()
    report = explain(phenomenological(crosses, logical, 3, 0.01))
    assert "not loops" in report.refusal
    assert f"D{report.detectors_at_fault[0]}" in report.refusal


@pytest.mark.parametrize("name", MATCHERS)
def test_matching_refuses_the_colour_code(name):
    assert "majority-sweep" in explain(circuit("bcc", code="colour"), name).refusal


def test_observables_that_change_between_rounds_are_refused():
    _, dem = with_extras(lambda i, p, detectors, flips: [(p, detectors, flips if detectors[0] < 400 else [])])
    assert "different rounds" in explain(dem).refusal


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("repeat 1000000000000 {\nerror(0.1) D0 D1 D2 L0\nshift_detectors 3\n}", "rounds in one loop"),
        ("error(0.1) D0 D1 D4000000000 L0", "detectors"),
        ("error(0.1) D0 D1 D2 L0\nerror(0.1) D1 D2 D1000000000", "that no error flips"),
        ("error(0.1) D0 D1 D2 L0\ndetector D1000000000", "that no error flips"),
        ("error(0.1) D0 D1 D2 L4000000000", "observables"),
        ("repeat 2 {\n" * 17 + "error(0.1) D0\n" + "}\n" * 17, "nested loops"),
        ("repeat 1000000 {\n" * 2 + "error(0.1) D0 L0\n" + "}\n" * 2, "unrolled"),
        ("error(0.1) L0 " + " ".join(f"D{i}" for i in range(300)), "on one error"),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("name", ["greedy-sweep", "tiered-sweep"])
def test_limits(text, message, name):
    with pytest.raises(ValueError, match=f"{message}.*limit"):
        decoder(stim.DetectorErrorModel(text), name)


@pytest.mark.parametrize("density", [0.01, 0.03, 0.1, 0.5])
def test_random_codes_are_refused(density):
    random = np.random.default_rng(1)
    with pytest.raises(Refusal):
        decoder(phenomenological(random.random((150, 300)) < density, random.random((2, 300)) < 0.5, 2, 0.01))


def is_accepted(dem, name):
    """Whether the decoder takes the model. If it does, each correction that converges must clear its syndrome."""
    try:
        compiled = decoder(dem, name)
    except Refusal:
        return False
    events, flips = sample(dem, 40)
    if name in MATCHERS:
        assert compiled.decode_batch(events).shape == flips.shape
        return True
    _, corrections, converged = compiled.decode_batch(events, return_correction=True, return_converged=True)
    read = compiled.detector_checks >= 0
    syndromes = np.zeros((compiled.check_matrix.shape[0], 40), int)
    np.add.at(syndromes, compiled.detector_checks[read], events[:, read].T)
    assert not ((compiled.check_matrix @ corrections.T + syndromes) % 2)[:, converged].any()
    return True


BASES = [
    model(circuit(*case, **more))
    for case, more in [
        (("cubic", 3, 2), {}),
        (("bcc", 2, 1), {}),
        (("open-cubic", 3, 3), {}),
        (("square", 5, 2), {}),
        (("bcc", 2, 2), {"code": "colour"}),
        (("bcc", 2, 1), {"k": 3}),
    ]
]
NAMES = [*AUTOMATA, *MATCHERS, "tiered-sweep"]


def mutated(seed):
    """One of the bases with up to 12 faults of the kinds that a careless edit makes."""
    dem, random = BASES[seed % len(BASES)], np.random.default_rng(seed)
    errors, places = list(mechanisms(dem)), dem.get_detector_coordinates()
    for _ in range(random.integers(1, 13)):
        i, d = random.integers(len(errors)), int(random.integers(dem.num_detectors))
        p, detectors, observables = errors[i]
        match random.integers(7):
            case 0:
                del errors[i]
            case 1:
                errors[i] = (p, [*detectors[1:], d], observables)
            case 2:
                errors[i] = (random.choice([0, 1e-30, 0.5, 1]), detectors, observables)
            case 3:
                errors.append(
                    (p, random.integers(dem.num_detectors, size=random.integers(5)), [0] * random.integers(2))
                )
            case 4:
                errors = [(q, [x for x in flips if x != d], o) for q, flips, o in errors]
            case 5:
                places[d] = random.choice([0, 1, -1e30, 0.5], random.integers(6))
            case 6:
                errors[i] = (p, detectors, [*observables, 0])
    return build_model(errors, places if random.integers(2) else {})


@pytest.mark.filterwarnings("ignore:.*model")
@pytest.mark.parametrize("name", NAMES)
def test_enough_mutated_models_are_accepted(name):
    least = 60 if name == "tiered-sweep" else 14 if name in MATCHERS else 20
    assert sum(is_accepted(mutated(seed), name) for seed in range(60)) >= least


@pytest.mark.filterwarnings("ignore:.*model")
@given(st.integers(0, 2**32), st.sampled_from(NAMES))
def test_mutated_models(seed, name):
    assert is_accepted(mutated(seed), name) or name != "tiered-sweep"


@pytest.mark.filterwarnings("ignore:.*model")
@given(
    st.lists(
        st.tuples(st.just(0.1), st.sets(st.integers(0, 9), max_size=5), st.sets(st.integers(0, 1))),
        max_size=14,
    ),
    st.dictionaries(st.integers(0, 9), st.lists(st.integers(0, 2), max_size=3)),
    st.integers(0, 9),
    st.integers(0, 10),
    st.sampled_from(NAMES),
)
def test_random_models(errors, places, repeats, shift, name):
    body = build_model(errors, places)
    looped = f"repeat {repeats} {{\n{body}\nshift_detectors(0, 0, 1) {shift}\n}}"
    for dem in (body, stim.DetectorErrorModel(looped)):
        assert dem.num_detectors <= 100
        is_accepted(dem, name)


def test_a_lattice_on_which_the_rule_is_undefined_is_refused_with_its_detectors():
    # With every other face of one orientation gone, future edges at some vertices have no face between them.
    cubic = lattice("cubic", 4)
    keep = ~((cubic.types[2] == 0) | ((cubic.types[2] == 1) & (np.floor(cubic.centres[2]).sum(axis=1) % 2 == 0)))
    checks = cubic.boundary(2).toarray()[:, keep]
    report = explain(phenomenological(checks, np.ones((1, keep.sum())), 1, 0.01))
    assert report.refusal and report.detectors_at_fault
