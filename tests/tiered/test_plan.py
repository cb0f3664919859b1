"""Sectors, components and decoding windows."""

import itertools
import re

import numpy as np
import pytest
import stim
from helpers import build_model, circuit, decoder, mechanisms, model, plan_of, sample

import sweep_stim
from sweep_stim.dem.model import read_model
from sweep_stim.lift import lift
from sweep_stim.tiered.metachecks import Metachecks
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.side_information import SideInformation
from sweep_stim.tiered.sweep_rung import width
from sweep_stim.tiered.windows import Window

GRAPH, LATTICE, HYPERGRAPH = Role.GRAPH, Role.LATTICE, Role.HYPERGRAPH
UNOBSERVED, HERALD = Role.UNOBSERVED, Role.HERALD


def generated(task, p=0.01):
    return stim.Circuit.generated(task, distance=5, rounds=3, after_clifford_depolarization=p)


@pytest.mark.parametrize(
    ("source", "roles"),
    [
        (circuit("cubic", 4, 2, 0.01, noise="circuit"), {LATTICE, UNOBSERVED}),
        (circuit("cubic", 3, 3, 0.01, noise="circuit", basis="both"), {HYPERGRAPH, GRAPH}),
        (circuit("cubic", 3, 3, 0.01, noise="circuit", basis="z"), {GRAPH, UNOBSERVED}),
        (circuit("cubic", 3, 2, 0.1, noise="depolarizing", basis="both", erasure=1), {HYPERGRAPH, GRAPH, HERALD}),
        (generated("surface_code:rotated_memory_x"), {GRAPH}),
        (generated("color_code:memory_xyz"), {HYPERGRAPH}),
    ],
    ids=range(6),
)
def test_each_error_is_the_sum_of_its_components(source, roles):
    found, whole = plan_of(source).split.components, read_model(model(source), shorten=False)
    errors = whole.errors.relabelled(whole.detectors)
    assert set(found.role.tolist()) == roles
    assert found.of_error.compose(found.effects.detectors).mod2().lists() == errors.detectors.lists()
    assert found.of_error.compose(found.effects.observables).mod2().lists() == errors.observables.lists()


def side_by_side(first, second):
    """Two models in one, with nothing in common."""
    shift, others = first.num_detectors, first.num_observables
    shifted = [(p, [shift + d for d in ds], [others + o for o in flips]) for p, ds, flips in mechanisms(second)]
    return build_model(mechanisms(first) + shifted)


@pytest.mark.filterwarnings("ignore:.*skips its automaton")
def test_a_sector_with_no_lattice_leaves_the_others_their_automaton_and_their_matching():
    loops_and_points = model(circuit("cubic", 4, 3, 0.002, noise="depolarizing", basis="both"))
    dem = side_by_side(loops_and_points, model(generated("color_code:memory_xyz", 0.003)))
    plan, compiled, (events, flips) = plan_of(dem), decoder(dem, "tiered-sweep"), sample(dem, 200)
    assert [plan.count_detectors(role) for role in (LATTICE, GRAPH, HYPERGRAPH)] == [576, 192, dem.num_detectors - 768]
    assert plan.ladders[LATTICE].rungs[0].name == "opposed sweeps"
    assert (compiled.decode_batch(events) != flips).any(axis=1).sum() <= 2 + flips[:, -1].sum() / 3


@pytest.mark.filterwarnings("ignore:.*not errors of qubits")
@pytest.mark.parametrize("odd", ["points", "loops"])
def test_one_odd_error_in_a_sector_leaves_the_other_its_first_rung(odd):
    dem = model(circuit("cubic", 4, 3, 0.002, noise="depolarizing", basis="both"))
    is_loop = decoder(dem).detector_checks >= 0
    detectors = np.flatnonzero(is_loop == (odd == "loops"))[[3, 77, 140, 181]]
    dem = build_model([(1e-4, detectors, [])]) + dem
    plan = plan_of(dem)
    assert plan.count_detectors(GRAPH) == 192 and (plan.count_detectors(LATTICE) == 576 or odd == "loops")
    assert not decoder(dem, "tiered-sweep").decode(np.isin(range(768), detectors)).any()


def test_a_rare_burst_leaves_a_surface_code_its_matching():
    dem = build_model([(1e-6, [20, 22, 27, 31, 33], [])]) + model(generated("surface_code:rotated_memory_x"))
    assert list(plan_of(dem).ladders) == [GRAPH]


@pytest.mark.filterwarnings("ignore:.*skips its automaton")
@pytest.mark.parametrize(
    ("memory", "is_swept", "is_matched", "has_windows"),
    [
        (circuit("cubic", 4, 2, 0.002), True, False, False),
        (circuit("cubic", 3, 40, 0.002), False, False, True),
        (circuit("cubic", 4, 2, 0.002, noise="depolarizing", basis="both"), True, True, False),
        (circuit("cubic", 4, 2, 0.01, erasure=0.5), False, False, False),
        (circuit("cubic", 3, 40, 0.002, noise="depolarizing", basis="z"), False, True, True),
        (generated("color_code:memory_xyz"), False, False, False),
    ],
    ids=range(6),
)
def test_explain_says_what_the_decoder_then_does(memory, is_swept, is_matched, has_windows):
    report, compiled = sweep_stim.explain(memory, "tiered-sweep"), decoder(memory, "tiered-sweep")
    text, events = str(report), sample(memory, 30)[0]
    assert ("opposed sweeps" in text, "PyMatching" in text) == (is_swept, is_matched)
    assert ("The automaton is skipped" in text) == (not is_swept and not is_matched)
    assert (compiled.decode_batch(events, return_tiers=True)[1] == 0).any() == is_swept

    # Each detector is listed once, under its ladder or as side information.
    counts = [re.match(r"([\d,]+) detectors", line) for line in report.ladders]
    assert sum(int(each[1].replace(",", "")) for each in counts if each) == memory.num_detectors

    stream = compiled.stream(30)
    stream.feed(events[:, :-1])
    assert stream.predictions().any() == ("Windows of up to" in text) == has_windows


def test_a_components_probability_given_its_herald_is_that_of_the_model():
    found = plan_of(circuit("cubic", 3, 1, 0.1, noise="depolarizing", erasure=0.9)).split.components
    partners, given = found.correlations()
    own = int(np.flatnonzero(found.role == HYPERGRAPH)[0])
    (pair,) = [i for i in partners.positions(np.array([own])) if found.role[partners.items[i]] == HERALD]
    relevant = [
        (p, own in row, partners.items[pair] in row)
        for p, row in zip(found.error_probabilities, found.of_error.lists(), strict=True)
    ]
    relevant = np.array([each for each in relevant if each[1] or each[2]])
    joint = np.zeros((2, 2))
    for occurs in map(np.array, itertools.product([0, 1], repeat=len(relevant))):
        joint[tuple((occurs @ relevant[:, 1:] % 2).astype(int))] += np.where(
            occurs, relevant[:, 0], 1 - relevant[:, 0]
        ).prod()
    assert found.effects.probabilities[own] == pytest.approx(joint[1].sum())
    assert given[pair] == pytest.approx(joint[1, 1] / joint[:, 1].sum())
    assert found.unheralded(found.error_probabilities)[own] == pytest.approx(0.1 * 0.1 * 2 / 3, rel=0.15)


def test_true_errors_meet_every_check_and_metacheck_of_every_window():
    plan, random = plan_of(circuit("cubic", 3, 40, 0.1), window=8), np.random.default_rng(1)
    windows = [window for _, window in plan.windows]
    assert len(set(windows)) < len(windows)
    of_windows = [plan.split.problem(window, HYPERGRAPH, 1.0).variables for window in windows]
    assert sum(variables.num_committed for variables in of_windows) == 79 * 81
    for window, variables in zip(windows, of_windows, strict=True):
        found = Metachecks.of(plan.lift.loop_sectors, window.start, window.size, variables.checks, variables.is_open)
        errors = random.random(len(variables.weights)) < 0.1
        syndrome = (variables.checks.matrix(window.size).T @ errors % 2).tolist()
        for terms in found.sums.lists():
            syndrome.append(sum(syndrome[term] for term in terms) % 2)
        parities = found.variables.matrix(len(errors)) @ errors % 2
        assert len(parities) >= 27 * 2 and parities.any()
        assert np.array_equal(parities, np.array(syndrome)[found.entries])


def contents(plan, window):
    """All that belief propagation is told of a window: its variables, the other sector's, and their pairs."""
    problem = plan.split.problem(window, HYPERGRAPH, 0.5)
    side = SideInformation.of(plan.split, window, plan.split.informing(HYPERGRAPH))
    variables, pairs = problem.variables, side.pairs(plan.split, window, problem)
    order = np.lexsort((pairs.weights.round(6), pairs.informing, pairs.informed))
    assert len(order)
    of_variables = *variables.checks, variables.weights, variables.effects, variables.is_open
    return [*of_variables, *side.checks, side.probabilities, *(column[order] for column in pairs)]


def test_a_shortened_loop_has_the_windows_of_the_unrolled_model():
    dem = model(circuit("cubic", 3, 40, 0.005, noise="circuit"))
    looped, unrolled = plan_of(dem, window=8), plan_of(dem.flattened(), window=8)
    assert looped.model.repeats and len(looped.windows.distinct()) < len(list(looped.windows))
    for start, window in looped.windows:
        same_place = Window(start, window.size, window.committed_size, window.margin)
        for ours, theirs in zip(contents(looped, window), contents(unrolled, same_place), strict=True):
            assert np.allclose(ours, theirs, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("lattice", "size", "thinnest"),
    [
        ("cubic", 3, 3),
        ("cubic", 4, 4),
        ("cubic", 7, 7),
        ("cubic", (9, 3, 9), 3),
        ("cubic", (5, 12, 8), 5),
        ("hypercubic", 4, 4),
    ],
)
def test_a_lattices_width_is_its_thinnest_side(lattice, size, thinnest):
    sectors = lift(model(circuit(lattice, size, 1, noise="depolarizing", basis="both"))).loop_sectors
    assert [width(sector) for sector in sectors] == pytest.approx([thinnest] * len(sectors), abs=0.05)
