import pytest
import stim
from helpers import circuit

from sweep_stim import Refusal
from sweep_stim.dem.sources import check_derivable, exact_model_of, model_of, read_circuit_or_model

NEVER_RESET = "X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]\n"
RESET = "X_ERROR(0.1) 1\nMR 1\nDETECTOR rec[-1]\n"


def loop(count, body):
    return f"REPEAT {count} {{\n{body}}}\n"


def spanned(rounds):
    """A detector on qubit 2 lasts through the loop, which therefore never folds, but stays linear."""
    return loop(rounds, RESET + "X_ERROR(0.1) 2\n") + "M 2\nDETECTOR rec[-1]\n"


def rotating(period, rounds):
    """An observable goes round a ring of qubits, so the loop folds only after some whole turns."""
    swaps = "".join(f"SWAP {q} {q + 1}\n" for q in range(2, period + 1))
    return loop(rounds, RESET + swaps + "X_ERROR(0.1) 2\n") + "M 2\nOBSERVABLE_INCLUDE(0) rec[-1]\n"


RUNAWAYS = {
    "never reset": loop(9_000_000, NEVER_RESET),
    "fewer rounds": loop(20_000, NEVER_RESET),
    "no noise": loop(900_000, "M 0\nDETECTOR rec[-1]\n"),
    "nested": loop(10, loop(10, loop(10, loop(10, loop(10, NEVER_RESET))))),
    "outer loop": loop(100_000, loop(60, "X_ERROR(0.1) 1\nR 1\n") + NEVER_RESET),
    "beside a loop that folds": loop(1000, RESET * 200) + loop(50_000, NEVER_RESET),
    "one qubit of many": loop(20_000, RESET * 50 + NEVER_RESET),
    "linear": spanned(9_000_000),
}
DERIVABLE = {
    "folds": loop(9_000_000, RESET),
    "nested": loop(3000, loop(3000, RESET) + RESET),
    "short": loop(200, NEVER_RESET),
    "short, beside a long one": loop(9_000_000, RESET) + "R 0\n" + loop(60, NEVER_RESET),
    "linear": spanned(20_000),
    "long period": rotating(101, 9_000_000),
    "needs its odd count": "RX 0\n" + loop(9_000_001, RESET + "H 0\n") + "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\n",
    "looks back over the loop": "M 0\n" + loop(5000, RESET) + "M 0\nDETECTOR rec[-1] rec[-5002]\n",
    "memory": str(circuit("cubic", 3, 100_000, 0.01, noise="circuit")),
}


@pytest.mark.parametrize("text", RUNAWAYS.values(), ids=RUNAWAYS)
def test_a_loop_that_would_run_away_is_refused(text):
    with pytest.raises(Refusal, match="cannot fold"):
        model_of(stim.Circuit(text))


@pytest.mark.parametrize("text", DERIVABLE.values(), ids=DERIVABLE)
def test_any_other_loop_gets_stims_own_model(text):
    assert model_of(stim.Circuit(text)) == stim.Circuit(text).detector_error_model(approximate_disjoint_errors=True)


@pytest.mark.parametrize("check", [model_of, check_derivable])
def test_a_fault_before_a_long_loop_is_named_without_writing_the_loop_out(check):
    with pytest.raises(ValueError, match="non-deterministic"):
        check(stim.Circuit("RX 0\nM 0\nDETECTOR rec[-1]\n" + loop(9_000_000, RESET)))


def test_only_an_exact_model_is_called_exact():
    assert exact_model_of(stim.Circuit(RESET)) == stim.DetectorErrorModel("error(0.1) D0")
    assert exact_model_of(stim.Circuit("HERALDED_ERASE(0.1) 1\n" + RESET)) is None
    assert exact_model_of(stim.Circuit(RUNAWAYS["fewer rounds"])) is None


@pytest.mark.parametrize("tag", ["check D1", "a # b", "} repeat 99999999999 {", "x) D0"])
def test_a_tag_is_only_text(tmp_path, tag):
    text = f"REPEAT[{tag}] 2 {{\nM[{tag}](0.1) 0\nDETECTOR[{tag}](1) rec[-1] # [ D2\n}}\n"
    (tmp_path / "c").write_text(text)
    assert read_circuit_or_model(tmp_path / "c") == stim.Circuit(text)
    (tmp_path / "m").write_text(f"detector[{tag}](1) D0\n")
    assert read_circuit_or_model(tmp_path / "m") == stim.DetectorErrorModel(f"detector[{tag}](1) D0")
