import pytest
import sinter
import stim
from helpers import circuit

from sweep_stim import Refusal
from sweep_stim.analysis.threshold_search import is_short
from sweep_stim.collection import collect
from sweep_stim.collection.collecting import collect_in_process

COIN = stim.Circuit("X_ERROR(0.123456789) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")


def test_a_run_moves_between_this_process_and_the_workers(tmp_path):
    options = {"tasks": [sinter.Task(circuit=COIN)], "decoders": "vacuous", "save_resume_filepath": tmp_path / "s.csv"}
    for run, shots in [(collect_in_process, 1000), (collect, 3000), (collect_in_process, 9000)]:
        (stat,) = run(max_shots=shots, num_workers=1, **options)
        assert stat.shots == shots
    assert stat.errors / stat.shots == pytest.approx(0.1235, abs=0.02)
    assert collect_in_process(max_shots=9000, **options)[0].shots == 9000


def test_it_stops_at_the_limit_on_errors_and_names_a_refused_task():
    options = {"tasks": [sinter.Task(circuit=COIN, json_metadata="coin")], "max_shots": 10**6}
    (stat,) = collect_in_process(decoders="vacuous", max_errors=20, **options)
    assert stat.errors >= 20 and stat.shots < 5000
    with pytest.raises(Refusal, match="coin with sweep"):
        collect_in_process(decoders="sweep", **options)


@pytest.mark.parametrize(
    ("name", "shots", "expected"),
    [("sweep-fused:t_max=9", 256, True), ("sweep", 10**6, False), ("mine", 256, False)],
)
def test_only_few_shots_of_our_own_decoders_are_short(name, shots, expected):
    task = sinter.Task(circuit=circuit(), decoder=name, collection_options=sinter.CollectionOptions(max_shots=shots))
    assert is_short([task]) == expected


@pytest.mark.parametrize("memory", [COIN, circuit()], ids=["decomposed", "not decomposed"])
def test_a_task_has_the_strong_id_that_sinter_gives_it(memory):
    options = {"tasks": [sinter.Task(circuit=memory)], "decoders": ["vacuous"], "max_shots": 1}
    assert collect_in_process(**options)[0].strong_id == sinter.collect(num_workers=1, **options)[0].strong_id
