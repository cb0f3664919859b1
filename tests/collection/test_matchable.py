"""sinter's `pymatching` runs where it can, and any refusal comes before the first shot."""

import os

import pytest
import sinter
import stim
from helpers import circuit

from sweep_stim.collection import collect
from sweep_stim.collection.collecting import collect_in_process
from sweep_stim.collection.tasks import check_matchable


def run(memory, decoder="pymatching"):
    (stat,) = collect_in_process(tasks=[sinter.Task(circuit=memory)], decoders=[decoder], max_shots=2000)
    return stat


@pytest.mark.parametrize("lattice", ["cubic", "open-cubic", "rotated-cubic", "bcc", "rhombic", "open-rhombic"])
@pytest.mark.parametrize(
    "noise", [{"noise": "circuit", "bias": 10}, {"noise": "depolarizing"}, {"noise": "depolarizing", "erasure": 0.5}]
)
def test_pymatching_decodes_a_z_memory(lattice, noise):
    memory = circuit(lattice, 4, 6, 0.001, basis="z", **noise)
    with pytest.warns(match="pymatching ignores the errors that flip more than two detectors"):
        matched = run(memory)
    assert matched.shots == 2000 and matched.errors < run(memory, "vacuous").errors / 2


@pytest.mark.parametrize(
    "arguments",
    [
        {"lattice": "cubic"},
        {"lattice": "open-cubic", "noise": "circuit"},
        {"lattice": "cubic", "noise": "circuit", "basis": "both"},
        {"lattice": "hypercubic", "noise": "depolarizing", "basis": "z"},
        {"lattice": "tetrahedral", "size": 5, "code": "colour", "noise": "bit-flip"},
    ],
    ids=str,
)
def test_pymatching_is_refused_where_an_observable_needs_more(arguments):
    with pytest.raises(ValueError, match="the observables depend on such errors"):
        run(circuit(**{"size": 3, "rounds": 4, "p": 0.001} | arguments))


def test_correlated_pymatching_is_not_sent_to_a_decoder_that_refuses_too():
    with pytest.raises(ValueError, match="Use tiered-sweep or pymatching"):
        run(circuit(rounds=6, p=0.001, noise="circuit", basis="z"), "pymatching-correlated")


@pytest.mark.parametrize("runner", [collect_in_process, collect], ids=["here", "on workers"])
def test_every_task_is_checked_before_any_is_sampled(tmp_path, runner):
    tasks = [sinter.Task(circuit=circuit(), decoder="vacuous", json_metadata=index) for index in range(8)]
    tasks.insert(4, sinter.Task(circuit=circuit(), decoder="pymatching", json_metadata="loops"))
    with pytest.raises(ValueError, match="For the task loops with pymatching"):
        runner(tasks=tasks, max_shots=10, save_resume_filepath=tmp_path / "s.csv", num_workers=2)
    assert not os.listdir(tmp_path)


def test_a_model_past_a_limit_is_refused_for_that_and_not_for_its_observables():
    dem = stim.DetectorErrorModel(f"error(0.1) {' '.join(f'D{index}' for index in range(300))}")
    with pytest.raises(ValueError, match="past the limit"):
        check_matchable(dem, "pymatching")
