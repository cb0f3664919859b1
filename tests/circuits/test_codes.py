import numpy as np
import pytest
from ldpc import mod2

from sweep_stim.circuits import color_code, colour_code, toric_code
from sweep_stim.lattices import lattice


def matrices(code):
    """The X checks, Z checks, logical Xs and logical Zs."""
    rows = [code.checks["X"].supports, code.checks["Z"].supports, code.logicals["X"], code.logicals["Z"]]
    return [each.matrix(code.num_qubits).toarray() for each in rows]


def num_logical_qubits(hx, hz):
    return hx.shape[1] - mod2.rank(hx.astype(np.uint8)) - mod2.rank(hz.astype(np.uint8))


def distance_by_halves(checks, logicals, half):
    """The least weight, up to 2 * half, of an undetected logical error: two sets of errors with one syndrome."""
    columns = [int("".join(map(str, column)), 2) for column in np.vstack([checks, logicals]).T]
    weights, frontier = {0: 0}, {0}
    for weight in range(1, half + 1):
        frontier = {effect ^ column for effect in frontier for column in columns} - weights.keys()
        weights |= dict.fromkeys(frontier, weight)
    lightest, best = {}, np.inf
    for effect, weight in weights.items():
        syndrome = effect >> len(logicals)
        best = min(best, lightest.get(syndrome, np.inf) + weight)
        lightest.setdefault(syndrome, weight)
    return best


def lightest_found(checks, logicals):
    """An upper bound on the distance: the lightest logical error in null-space bases, for shuffled qubits."""
    weights = []
    for seed in range(10):
        order = np.random.default_rng(seed).permutation(checks.shape[1])
        undetected = mod2.nullspace(checks[:, order].astype(np.uint8)).toarray()
        weights += undetected[(undetected @ logicals[:, order].T % 2).any(axis=1)].sum(axis=1).tolist()
    return min(weights)


@pytest.mark.parametrize(("distance", "qubits"), [(3, 15), (5, 65), (7, 175), (9, 369)])
def test_a_tetrahedral_code_holds_one_qubit(distance, qubits):
    code = colour_code(lattice("tetrahedral", distance))
    hx, hz, x, z = matrices(code)
    assert code.num_qubits == qubits
    assert num_logical_qubits(hx, hz) == 1
    assert (x @ z.T % 2).tolist() == [[1]]
    assert not any((a @ b.T % 2).any() for a, b in ((hx, hz), (hx, z), (hz, x)))
    assert set(hx.sum(axis=1)) <= {4, 6}
    assert set(hz.sum(axis=1)) <= {8, 12, 18, 24}
    centres = np.vstack([code.checks[pauli].centres for pauli in "XZ"])
    assert len(np.unique(centres.round(6), axis=0)) == len(centres)


def test_the_smallest_tetrahedral_code_is_the_reed_muller_code():
    hx, hz, x, _ = matrices(color_code(lattice("tetrahedral", 3)))
    assert sorted(hz.T @ [1, 2, 4, 8]) == list(range(1, 16))
    assert hx.sum(axis=1).tolist() == [4] * 18
    assert distance_by_halves(hx, x, 4) == 7


@pytest.mark.parametrize("distance", [3, 5, 7])
def test_the_distance_of_a_tetrahedral_code(distance):
    _, hz, _, z = matrices(colour_code(lattice("tetrahedral", distance)))
    assert lightest_found(hz, z) == distance
    assert distance_by_halves(hz, z, distance // 2) >= distance


@pytest.mark.parametrize("size", [4, (3, 3, 5)])
def test_a_tetrahedral_code_has_one_odd_size(size):
    with pytest.raises(ValueError, match="one odd number"):
        lattice("tetrahedral", size)


# Table 1 of arXiv:2506.15130, as qLDPC and graphqec quote it. Each has the rows (1, 0, 0, a), ..., (0, 0, 0, d).
@pytest.mark.parametrize(
    ("last_column", "n", "d"),
    [((1, 1, 0, 2), 12, 2), ((1, 1, 1, 3), 18, 3), ((1, 2, 3, 5), 30, 4), ((5, 6, 7, 9), 54, 6)],
)
def test_small_twisted_4d_codes_have_the_published_parameters(last_column, n, d):
    periods = np.eye(4, dtype=int)
    periods[:, 3] = last_column
    hx, hz, x, z = matrices(toric_code(lattice("hypercubic", periods=periods)))
    assert (hx.shape[1], num_logical_qubits(hx, hz), len(x)) == (n, 6, 6)
    assert distance_by_halves(hx, x, 3) == distance_by_halves(hz, z, 3) == d


def test_the_hadamard_code_is_96_6_8():
    hx, hz, x, z = matrices(toric_code(lattice("hadamard-4d")))
    assert (hx.shape[1], num_logical_qubits(hx, hz), len(x)) == (96, 6, 6)
    assert set(hx.sum(axis=1)) == set(hz.sum(axis=1)) == {6}
    for checks, logicals in ((hx, x), (hz, z)):
        assert distance_by_halves(checks, logicals, 3) > 6
        assert not any(mod2.nullspace(checks.astype(np.uint8)).toarray().sum(axis=1) % 2)  # So it is not 7.
        assert lightest_found(checks, logicals) == 8


def test_the_colour_code_on_a_twisted_torus():
    hx, hz, x, _ = matrices(colour_code(lattice("bcc", periods=[(2, 1, 1), (0, 3, 1), (0, 0, 4)])))
    assert num_logical_qubits(hx, hz) == len(x) == 9
    for periods in ([(3, 0, 0), (0, 3, 1), (0, 0, 4)], np.eye(3)):
        with pytest.raises(ValueError, match="four colours"):
            colour_code(lattice("bcc", periods=periods))
