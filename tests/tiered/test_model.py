"""Sectors, components and decoding windows."""

import itertools

import numpy as np
import pytest
import stim
from helpers import circuit, model

from sweep_stim._base.ragged import Ragged
from sweep_stim.dem.model import read_model
from sweep_stim.lift import lift
from sweep_stim.tiered.model.components import find_components
from sweep_stim.tiered.model.metachecks import Checks
from sweep_stim.tiered.model.sectors import HERALD, LADDER, MATCHING, UNOBSERVED
from sweep_stim.tiered.model.windows import WindowedModel
from sweep_stim.tiered.opposed_sweeps import width


def components_of(source, has_lattice):
    return find_components(
        read_model(model(source), shorten=False), lift(model(source), shorten=False) if has_lattice else None
    )


def generated(task):
    return stim.Circuit.generated(task, distance=5, rounds=3, after_clifford_depolarization=0.01)


@pytest.mark.parametrize(
    ("source", "has_lattice", "roles"),
    [
        (circuit("cubic", 3, 3, 0.01, noise="circuit"), True, {LADDER, UNOBSERVED}),
        (circuit("cubic", 3, 3, 0.01, noise="circuit", basis="both"), True, {LADDER, MATCHING}),
        (circuit("cubic", 3, 3, 0.01, noise="circuit", basis="z"), False, {MATCHING, UNOBSERVED}),
        (circuit("cubic", 3, 2, 0.1, noise="depolarizing", basis="both", erasure=1), True, {LADDER, MATCHING, HERALD}),
        (generated("surface_code:rotated_memory_x"), False, {MATCHING}),
        (generated("color_code:memory_xyz"), False, {LADDER}),
    ],
    ids=range(6),
)
def test_each_error_is_the_sum_of_its_components(source, has_lattice, roles):
    found, whole = components_of(source, has_lattice), read_model(model(source), shorten=False)
    errors = whole.errors.relabelled(whole.detectors)
    assert set(found.role.tolist()) == roles
    assert found.of_error.compose(found.effects.detectors).mod2().lists() == errors.detectors.lists()
    assert found.of_error.compose(found.effects.observables).mod2().lists() == errors.observables.lists()


def test_a_components_probability_given_its_herald_is_that_of_the_model():
    found = components_of(circuit("cubic", 3, 1, 0.1, noise="depolarizing", erasure=0.9), True)
    partners, given = found.correlations()
    own = int(np.flatnonzero(found.role == LADDER)[0])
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
    assert found.unheralded[own] == pytest.approx(0.1 * 0.1 * 2 / 3, rel=0.15)


def windows_of(dem, shorten):
    short, lifted = read_model(dem, shorten=shorten), lift(dem, shorten=shorten)
    return WindowedModel(short, find_components(short, lifted), Checks(lifted.loop_sectors)).windows(8)


def test_true_errors_meet_every_check_and_metacheck_of_every_window():
    windows, random = windows_of(model(circuit("cubic", 3, 40, 0.1)), True), np.random.default_rng(1)
    assert len({id(window) for _, window in windows}) < len(windows)
    assert sum(window.variables.num_committed for _, window in windows) == 79 * 81
    for _, window in windows:
        starts, edges, nodes, count = window.graph
        errors = random.random(count) < 0.1
        detectors = window.variables.checks.matrix(window.size).T @ errors % 2
        parities = Ragged(starts, edges).matrix(count) @ errors % 2
        assert (nodes >= window.size).sum() >= 27 * 2 and parities.any()
        assert np.array_equal(parities, window.metachecks.appended_to(detectors.astype(np.uint64))[nodes])


def test_a_shortened_loop_has_the_windows_of_the_unrolled_model():
    dem = model(circuit("cubic", 3, 40, 0.005, noise="circuit"))
    short = read_model(dem, shorten=True)
    components = find_components(short, lift(dem))
    looped = WindowedModel(short, components, Checks(lift(dem).loop_sectors))
    whole, lifted = read_model(dem, shorten=False), lift(dem, shorten=False)
    unrolled = WindowedModel(whole, find_components(whole, lifted), Checks(lifted.loop_sectors))
    windows = looped.windows(8)
    assert short.repeats and len({id(window) for _, window in windows}) < len(windows)
    for (start, window), next_start in zip(windows, [each for each, _ in windows[1:]], strict=False):
        expected = unrolled._build(start, next_start, start + window.size)
        for ours, theirs in ((window, expected), (window.side, expected.side)):
            assert all(map(np.array_equal, ours.graph, theirs.graph))
        assert np.array_equal(window.variables.priors, expected.variables.priors)
        pairs = [
            sorted(zip(each.partners.row_indices, each.partners.items, each.priors_given, strict=True))
            for each in (window.side, expected.side)
        ]
        assert pairs[0] and pairs[0] == pairs[1]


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
