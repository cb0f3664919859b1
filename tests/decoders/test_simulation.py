"""Each circuit's noise is certain, or its detectors are random, so the right answer can be read off."""

import numpy as np
import pytest
import stim

from sweep_stim.decoders.sampling import PiecewiseSimulator, cut_into_pieces


def simulate(text, most_records):
    """The rate of each detector, and of each observable."""
    simulator, pieces = PiecewiseSimulator(stim.Circuit(text), most_records), []
    flips = simulator.sample(2048, 1, pieces.append)
    assert (len(pieces) > 2) == (most_records < 100)
    return [np.unpackbits(rows, axis=1).mean(axis=1).round(1).tolist() for rows in (np.concatenate(pieces), flips)]


@pytest.mark.parametrize("most_records", [1, 2, 5, 100])
class TestAcrossPieces:
    @pytest.mark.parametrize(("basis", "error"), [("Z", "X"), ("X", "Z"), ("Y", "X"), ("Y", "Z")])
    def test_the_frame_is_carried(self, most_records, basis, error):
        text = f"R{basis} 0 1\n{error}_ERROR(1) 0\nREPEAT 5 {{\nM{basis} 0 1\nDETECTOR rec[-2]\nDETECTOR rec[-1]\n}}"
        assert simulate(text, most_records)[0] == [1, 0] * 5

    def test_measurements_are_carried(self, most_records):
        text = "M 0 0\nREPEAT 6 {\nX_ERROR(1) 0\nM 0\nDETECTOR rec[-1] rec[-2]\nDETECTOR rec[-1] rec[-3]\n}"
        assert simulate(text, most_records)[0] == [1, 1] + [1, 0] * 5

    def test_an_observable_is_the_xor_of_its_parts(self, most_records):
        text = """
            X_ERROR(1) 0
            M 0
            OBSERVABLE_INCLUDE(0) rec[-1]
            REPEAT 11 {
                M 0
                OBSERVABLE_INCLUDE(1) rec[-1]
                OBSERVABLE_INCLUDE(2) rec[-1]
            }
            M 0
            OBSERVABLE_INCLUDE(2) rec[-1]
        """
        assert simulate(text, most_records)[1] == [1, 1, 0]

    def test_a_random_outcome_is_random_once_and_then_repeats(self, most_records):
        text = "MX 0\nDETECTOR rec[-1]\nREPEAT 6 {\nMX 0\nDETECTOR rec[-1] rec[-2]\n}\nMX 1\nDETECTOR rec[-1]"
        assert simulate(text, most_records)[0] == [0.5] + [0] * 6 + [0.5]


@pytest.mark.parametrize("most", [1, 3, 7, 20])
def test_the_pieces_add_up_to_the_circuit(most):
    circuit = stim.Circuit("H 0\nREPEAT 3 {\nM 1\nREPEAT 5 {\nM 0\nDETECTOR rec[-1]\n}\nX 0\n}\nM 2")
    pieces = cut_into_pieces(circuit, most)
    assert sum((piece * times for piece, times in pieces), stim.Circuit()).flattened() == circuit.flattened()
    assert max(piece.num_measurements + piece.num_detectors for piece, _ in pieces) <= most
