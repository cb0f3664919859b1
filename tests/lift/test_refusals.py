"""Codes that have metachecks and no lattice are refused, and a refusal names only what there is evidence for."""

import functools
import itertools

import numpy as np
import pytest
import stim
from helpers import build_model, circuit, failure_rate, mechanisms, model, phenomenological
from ldpc import mod2

from sweep_stim import Refusal, explain
from sweep_stim.dem.model import read_model
from sweep_stim.lift import lift, lift_model

HAMMING = np.array([[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]])
OTHER_NAMES = ("chromobius", "2D colour code", "fracton", "pymatching")


def polynomial(orders, terms):
    """The matrix of a sum of shifts of a torus with these sides."""
    shifts = ([np.roll(np.eye(n, dtype=int), s, 0) for n, s in zip(orders, term, strict=True)] for term in terms)
    return sum(functools.reduce(np.kron, each) for each in shifts) % 2


def boundary(block, count, k):
    """The boundary operator of a product of `count` maps. `block(i, cell)` applies map i to one type of k-cell."""
    rows = []
    for facet in itertools.combinations(range(count), k - 1):
        cells = list(itertools.combinations(range(count), k))
        above = {cell: block(min(set(cell) - set(facet)), cell) for cell in cells if set(facet) < set(cell)}
        height = len(next(iter(above.values())))
        rows.append([above.get(cell, np.zeros((height, block(cell[0], cell).shape[1]), int)) for cell in cells])
    return np.block(rows)


def memory(block, count, k=2, rounds=2):
    """A model with qubits on k-cells, whose observables are random sums of logical operators and checks."""
    commuting = mod2.nullspace(boundary(block, count, k + 1).T).toarray()
    observables = np.random.default_rng(0).integers(2, size=(4, len(commuting))) @ commuting % 2
    return phenomenological(boundary(block, count, k), observables, rounds, 0.01)


def multicycle(orders, polynomials, **more):
    return memory(lambda i, _: polynomial(orders, polynomials[i]), len(polynomials), **more)


def product(*codes):
    def block(i, cell):
        factors = [h if j == i else np.eye(h.shape[j in cell], dtype=int) for j, h in enumerate(codes)]
        return functools.reduce(np.kron, factors)

    return memory(block, len(codes))


def ring(size):
    return polynomial([size], [[0], [1]])


def test_a_product_of_rings_is_a_lattice():
    (sector,) = lift(product(ring(3), ring(3), ring(4))).loop_sectors
    assert (sector.embedding.dimension, sector.num_vertices, sector.has_boundaries) == (3, 36, False)


@pytest.mark.parametrize("third", [HAMMING, HAMMING.T, polynomial([7], [[0], [1], [3]])], ids=range(3))
def test_a_product_with_another_classical_code_is_not(third):
    dem = product(ring(3), ring(3), third) if third.shape != (7, 7) else product(ring(3)[:2], ring(3), third)
    refusal = explain(dem, "majority-sweep").refusal
    assert "no lattice" in refusal and "tiered-sweep" in refusal


@pytest.mark.parametrize("orders", [(3, 3, 2), (6, 3), (4, 4)], ids=str)
@pytest.mark.parametrize("weights", [(2, 3), (4, 4, 2), (4, 4, 4)], ids=str)
def test_random_multicycle_codes_are_refused_and_sent_to_no_other_tool(orders, weights):
    shifts = list(itertools.product(*map(range, orders)))
    for seed in range(4):
        random = np.random.default_rng(seed)
        polynomials = [random.permutation(shifts)[:weight] for weight in weights]
        with pytest.raises(Refusal) as caught:
            lift(multicycle(orders, polynomials, k=len(weights) - 1, rounds=3))
        assert not any(name in str(caught.value) for name in OTHER_NAMES)


def test_a_small_bicycle_code_is_sent_to_tiered_sweep():
    dem = multicycle((3, 3), [[(1, 0), (0, 0), (0, 2)], [(0, 1), (0, 0), (2, 0)]], k=1)
    refusal = explain(dem, "majority-sweep").refusal
    assert "tiered-sweep" in refusal and not any(name in refusal for name in OTHER_NAMES)


@pytest.mark.parametrize("distance", [3, 5, 7])
def test_the_stabilizers_of_a_gauge_colour_code_are_not_taken_for_a_2d_code(distance):
    refusal = explain(circuit("tetrahedral", distance, code="colour", noise="bit-flip")).refusal
    assert not any(name in refusal for name in OTHER_NAMES)
    assert ("point sector of a 3D colour code" in refusal) == (distance > 3)


def with_transversal_cnot(check_matrix, logicals, rounds=6, before=3):
    """Two blocks. Errors on the first before the gate spread to the second."""
    size, lines = len(check_matrix), []
    for t, block in itertools.product(range(rounds), range(2)):
        first = (2 * t + block) * size
        for checks, flipped in zip(check_matrix.T, logicals.T, strict=True):
            hit = [block, 1] if block == 0 and t < before else [block]
            observables = [f"L{each * len(logicals) + i}" for each in hit for i in np.flatnonzero(flipped)]
            lines.append(" ".join(["error(0.005)", *(f"D{first + i}" for i in np.flatnonzero(checks)), *observables]))
        for d in range(first, first + size) if t < rounds - 1 else ():
            lines.append(f"error(0.005) D{d} D{d + 2 * size}" + f" D{d + 3 * size}" * (block == 0 and t == before - 1))
    return stim.DetectorErrorModel("\n".join(lines))


@pytest.mark.filterwarnings("ignore:tiered-sweep")
def test_surface_codes_with_a_transversal_cnot_are_not_sent_to_matching():
    checks = boundary(lambda i, _: polynomial((4, 4), [(0, 0), (i, 1 - i)]), 2, 1)
    across = (np.arange(32) < 4)[None]
    dem = with_transversal_cnot(checks, across)
    refusal = explain(dem).refusal
    assert "three detectors" in refusal and "pymatching" not in refusal
    assert failure_rate(dem, "tiered-sweep", shots=300) < 0.1


def side_by_side(*dems):
    errors, detectors, observables = [], 0, 0
    for dem in dems:
        errors += [(p, np.add(d, detectors), np.add(o, observables).astype(int)) for p, d, o in mechanisms(dem)]
        detectors, observables = detectors + dem.num_detectors, observables + dem.num_observables
    return build_model(errors)


def partial_lift(dem):
    return lift_model(read_model(dem, shorten=True), partial=True)


def test_a_partial_lift_keeps_the_sectors_that_have_a_lattice():
    other = product(ring(3), ring(3), HAMMING)
    lifted = partial_lift(side_by_side(other, model(circuit("cubic", 3, basis="both", noise="depolarizing"))))
    assert [sector.num_checks for sector in lifted.loop_sectors] == [81]
    assert len(lifted.refusals) == 1 and lifted.point_sector is None
    lifted = partial_lift(other)
    assert not lifted.loop_sectors and "no lattice" in lifted.refusals[0]
