import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import AUTOMATA
from ldpc import mod2

from sweep_stim._base.ragged import Ragged
from sweep_stim.circuits import colour_code, toric_code
from sweep_stim.decoders.check_matrix import from_check_matrix
from sweep_stim.decoders.matrix_blocks import as_sums_of
from sweep_stim.lattices import lattice


def shuffled(code, pauli="X"):
    """The checks and the logical operators, with rows and columns in a random order."""
    random = np.random.default_rng(2)
    order = random.permutation(code.num_qubits)
    checks, logicals = (
        rows.matrix(code.num_qubits).toarray() for rows in (code.checks[pauli].supports, code.logicals[pauli])
    )
    return random.permutation(checks[:, order]), logicals[:, order]


CUBIC = toric_code(lattice("cubic", 4))
H, LOGICALS = shuffled(CUBIC)


def noisy_shots(checks, p, rounds=1, shots=200):
    """The errors at the end, and the syndromes of shape (shots, rounds, checks)."""
    random = np.random.default_rng(3)
    errors = np.cumsum(random.random((shots, rounds, checks.shape[1])) < p, axis=1) % 2
    misread = random.random((shots, rounds, len(checks))) < p
    misread[:, -1] = False
    return errors[:, -1], (errors @ checks.T.astype(float) + misread) % 2


def assert_corrects(decoder, checks, logicals, p, rounds=1):
    errors, syndromes = noisy_shots(checks, p, rounds)
    corrections, converged = decoder.decode_batch(syndromes if rounds > 1 else syndromes[:, 0], return_converged=True)
    assert corrections.dtype == np.uint8
    assert np.array_equal((corrections @ checks.T.astype(float) % 2 == syndromes[:, -1]).all(axis=1), converged)
    assert converged.mean() > 0.95
    assert (errors @ logicals.T % 2).any(axis=1).mean() > 0.08
    assert ((corrections ^ errors) @ logicals.T % 2).any(axis=1).mean() < 0.04


@pytest.mark.parametrize("name", [*AUTOMATA, "tiered-sweep"])
@pytest.mark.parametrize("rounds", [1, 4])
def test_corrections_are_in_the_matrixs_own_order(name, rounds):
    assert_corrects(from_check_matrix(H, name, rounds=rounds), H, LOGICALS, 0.03 / rounds**1.3, rounds)


@pytest.mark.parametrize("name", ["open-cubic", "hypercubic", "bcc"])
def test_other_codes_as_sparse_matrices(name):
    code = colour_code(lattice(name, 4)) if name == "bcc" else toric_code(lattice(name, 3 + (name != "hypercubic")))
    checks, logicals = shuffled(code)
    decoder = from_check_matrix(scipy.sparse.coo_matrix(checks), logicals=scipy.sparse.csr_array(logicals))
    assert_corrects(decoder, checks, logicals, 0.02)


@pytest.mark.parametrize("rounds", [1, 3])
def test_repeated_and_empty_rows_and_columns(rounds):
    columns = np.r_[np.arange(192), 5, 5, 70]
    checks = np.pad(H[np.r_[np.arange(192), 3, 9]][:, columns], 1)
    logicals = np.pad(LOGICALS[:, columns], ((0, 0), (1, 1)))
    assert_corrects(from_check_matrix(checks, rounds=rounds), checks, logicals, 0.02, rounds)


@pytest.mark.filterwarnings("ignore:.*skips its automaton")
@pytest.mark.parametrize("rounds", [1, 3])
def test_a_matrix_with_no_lattice(rounds):
    independent = H[mod2.pivot_rows(H.astype(np.uint8))]
    assert_corrects(from_check_matrix(independent, rounds=rounds), independent, LOGICALS, 0.012 / rounds, rounds)


@pytest.mark.filterwarnings("ignore:.*skips its automaton")
def test_a_check_that_one_column_flips_alone_is_satisfied_too():
    """Each of eight faces also has a check of its own, which one more column flips alone."""
    checks = np.block([[H, np.zeros((192, 8), int)], [np.eye(8, 192, dtype=int), np.eye(8, dtype=int)]])
    assert from_check_matrix(checks).decode_batch(checks.T, return_converged=True)[1].all()


def test_the_likeliest_of_equal_columns_is_flipped():
    checks = np.column_stack([H, H[:, 7]])
    rates = np.r_[np.full(192, 0.01), 0.1]
    assert np.flatnonzero(from_check_matrix(checks, error_rates=rates).decode(H[:, 7])).tolist() == [192]


@pytest.mark.parametrize("rounds", [1, 3])
def test_both_bases_in_one_matrix(rounds):
    checks, logicals = (scipy.linalg.block_diag(a, b) for a, b in zip(shuffled(CUBIC, "Z"), (H, LOGICALS), strict=True))
    decoder = from_check_matrix(checks, rounds=rounds, error_rates=0.003)
    decoder.decode(np.zeros((rounds, len(checks))))
    assert_corrects(pickle.loads(pickle.dumps(decoder)), checks, logicals, 0.006 / rounds, rounds)


def test_error_rates_steer_the_correction():
    """Three faces of a cube have the same syndrome as the other three."""
    checks = CUBIC.checks["X"].supports.matrix(192)
    cube = CUBIC.checks["Z"].supports.row(0)
    syndrome = checks @ np.isin(np.arange(192), cube[:3]) % 2
    for likely in (cube[:3], cube[3:]):
        rates = np.where(np.isin(np.arange(192), likely), 0.2, 0.001)
        assert np.flatnonzero(from_check_matrix(checks, error_rates=rates).decode(syndrome)).tolist() == list(likely)


def test_a_syndrome_that_no_errors_give_does_not_converge():
    for checks in (H, shuffled(CUBIC, "Z")[0]):
        syndromes = [checks[:, 0], np.arange(len(checks)) == 0]
        assert from_check_matrix(checks).decode_batch(syndromes, return_converged=True)[1].tolist() == [True, False]


def test_predictions_and_empty_batches():
    decoder = from_check_matrix(H, logicals=LOGICALS)
    assert np.array_equal(decoder.predict_batch(H.T), LOGICALS.T)
    assert decoder.decode_batch(np.zeros((0, 192))).shape == (0, 192)
    assert from_check_matrix(np.zeros((2, 3))).decode([0, 0]).tolist() == [0, 0, 0]


def test_a_set_of_checks_is_a_column_or_a_sum_of_nearby_ones():
    chain = Ragged.from_lists([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5]])
    sums = as_sums_of(chain, Ragged.from_lists([[2, 3], [], [0, 3]]), 6)
    assert [sorted(each) for each in sums.lists()] == [[2], [], [0, 1, 2]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"check_matrix": 2 * H}, "modulo 2"),
        ({"check_matrix": H[0]}, "2D"),
        ({"decoder": "mwpm"}, "observables only"),
        ({"decoder": "sweeep"}, "Choose from"),
        ({"error_rates": [0.1, 0.2]}, "192 of them"),
        ({"error_rates": 3}, "from 0 to 0.5"),
        ({"logicals": LOGICALS.T}, r"shape \(observables, 192\)"),
        ({"rounds": 0}, "rounds"),
        ({"measurement_error_rates": 0.1}, "add rounds"),
        ({"coordinates": np.zeros((3, 3))}, "coordinates"),
        ({"check_matrix": np.random.default_rng(1).random((30, 60)) < 0.15, "decoder": "sweep"}, "row i of H"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_check_matrix(**{"check_matrix": H, **arguments})


def test_bad_syndromes():
    decoder = from_check_matrix(H, "sweep", rounds=3)
    for syndrome, message in ((np.zeros((192, 3)), r"shape \(3, 192\)"), (np.full((3, 192), 2), "modulo 2")):
        with pytest.raises(ValueError, match=message):
            decoder.decode(syndrome)
    with pytest.raises(ValueError, match="Pass logicals"):
        decoder.predict_batch(np.zeros((1, 3, 192)))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("weights", "error_rates"),
        ("error_channel", "error_rates"),
        ("faults_matrix", "logicals"),
        ("repetitions", "rounds"),
        ("timelike_weights", "measurement_error_rates"),
    ],
)
def test_the_arguments_of_other_decoders_are_answered_with_ours(theirs, ours):
    with pytest.raises(ValueError, match=f"no argument {theirs}. Pass {ours}"):
        from_check_matrix(np.eye(3), **{theirs: 2})


def test_weights_in_second_place_are_answered_with_our_argument():
    with pytest.raises(ValueError, match="error_rates="):
        from_check_matrix(np.eye(3), np.ones(3))


@pytest.mark.parametrize("rounds", [1, 2])
def test_with_no_checks_the_correction_is_empty(rounds):
    decoder = from_check_matrix(np.zeros((0, 5)), rounds=rounds, logicals=np.ones(5))
    assert decoder.decode(np.zeros((rounds, 0)), return_converged=True)[1]
    assert decoder.decode_batch(np.zeros((2, rounds, 0))).tolist() == [[0] * 5] * 2
    assert decoder.predict_batch(np.zeros((2, rounds, 0))).tolist() == [[0]] * 2


@pytest.mark.parametrize("rounds", [1, 3])
def test_equal_columns_with_different_logicals_are_a_tie(rounds):
    decoder = from_check_matrix(np.ones((1, 4)), logicals=[[1, 1, 0, 0], [1, 0, 1, 0]], error_rates=0.02, rounds=rounds)
    correction, confidence = decoder.decode(np.ones((rounds, 1)), return_confidence=True)
    assert correction.sum() % 2 == 1 and confidence == 0


@pytest.mark.filterwarnings("ignore:.*skips its automaton")
@pytest.mark.parametrize("pauli", ["X", "Z"])
@pytest.mark.parametrize("rounds", [1, 2])
def test_of_equal_columns_with_different_logicals_the_likelier_wins_by_its_odds(pauli, rounds):
    """Column 192 has the checks of column 7, and other logicals. So have 193 and 194, which are alike."""
    checks, logicals = (matrix[:, np.r_[np.arange(192), 7, 7, 7]] for matrix in shuffled(CUBIC, pauli))
    logicals[0, 192] ^= 1
    logicals[1, 193:] ^= 1
    syndrome = np.tile(checks[:, 7], (rounds, 1))
    usual = from_check_matrix(checks, logicals=logicals, rounds=rounds)
    for of_equals, winner, odds in [
        ([0.1, 0.01, 1e-4, 1e-4], 7, 11),
        ([0.01, 0.1, 1e-4, 1e-4], 192, 11),
        ([0.01, 0.01, 0.02, 0.08], 194, 10.6),
        ([0.01, 0.1, 0.09, 0.08], 193, 1.66),
    ]:
        rates = np.full(195, 0.01)
        rates[[7, 192, 193, 194]] = of_equals
        compiled = from_check_matrix(checks, logicals=logicals, error_rates=rates, rounds=rounds)
        for correction, confidence in (
            compiled.decode(syndrome, return_confidence=True),
            usual.decode(syndrome, return_confidence=True, error_rates=rates),
        ):
            assert np.flatnonzero(correction).tolist() == [winner]
            assert confidence <= np.log(odds) + 0.4 and (rounds > 1 or confidence >= np.log(odds) - 0.4)


def test_a_column_with_logicals_and_no_checks_bounds_the_confidence():
    decoder = from_check_matrix([[1, 1, 0]], logicals=[[1, 0, 1]], error_rates=[0.01, 0.01, 0.2])
    assert decoder.decode([0], return_confidence=True)[1] == pytest.approx(np.log(4))
    rates = [[0.01, 0.01, 0.5], [0.01, 0.01, 0.1]]
    _, confidence = decoder.decode_batch([[0], [0]], return_confidence=True, error_rates=rates)
    assert confidence == pytest.approx([0, np.log(9)])
