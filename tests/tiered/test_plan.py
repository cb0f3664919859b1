"""Sectors, components and decoding windows."""

import itertools

import numpy as np
import pytest
import stim
from helpers import circuit, model, plan_of

from sweep_stim.dem.model import read_model
from sweep_stim.lift import lift
from sweep_stim.tiered.metachecks import Metachecks
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.side_information import SideInformation
from sweep_stim.tiered.sweep_rung import width
from sweep_stim.tiered.windows import Window

GRAPH, LATTICE, HYPERGRAPH = Role.GRAPH, Role.LATTICE, Role.HYPERGRAPH
UNOBSERVED, HERALD = Role.UNOBSERVED, Role.HERALD


def generated(task):
    return stim.Circuit.generated(task, distance=5, rounds=3, after_clifford_depolarization=0.01)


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
