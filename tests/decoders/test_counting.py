import numpy as np
import pytest
from helpers import agree, circuit, failure_rate, model

from sweep_stim.decoders import sampling
from sweep_stim.decoders.sampling import count_failures
from sweep_stim.decoders.table import NAMES

MEMORY = circuit("cubic", 3, 3, 0.085)


@pytest.mark.parametrize("name", NAMES)
def test_every_decoder_fails_as_often_as_on_stims_shots(name):
    expected = failure_rate(MEMORY, name, 1203)
    for sampler in ("model", "stim"):
        count = count_failures(MEMORY, name, shots=1203, seed=1, sampler=sampler)
        assert (count.shots, count.sampler) == (1203, sampler)
        assert count.failures > 20 and agree(count.rate, expected, 1203)


@pytest.mark.parametrize("sampler", ["model", "stim"])
def test_a_seed_fixes_the_count(sampler):
    def counts(*seeds):
        return [count_failures(MEMORY, shots=2000, seed=seed, sampler=sampler) for seed in seeds]

    first = counts(0, 1, 2)
    assert first == counts(0, 1, 2) and len({count.failures for count in first}) > 1


def test_a_fused_name_also_counts_fail():
    plain, fused = (count_failures(MEMORY, f"{name}:t_max=2", shots=999, seed=1) for name in ("sweep", "sweep-fused"))
    assert (plain.mispredicted, plain.unconverged) == (fused.mispredicted, fused.unconverged)
    assert plain.failures == plain.mispredicted < fused.failures
    assert fused.unconverged <= fused.failures < fused.mispredicted + fused.unconverged


def test_it_stops_at_enough_failures():
    count = count_failures(MEMORY, shots=1e9, max_failures=300, seed=np.int64(1))
    assert count.failures >= 300 and count.shots < 5000


def test_only_long_work_shows_progress(capsys, monkeypatch):
    count_failures(MEMORY, shots=600)
    monkeypatch.setattr(sampling, "_QUIET_SECONDS", 0)
    count_failures(MEMORY, shots=600, progress=False)
    assert capsys.readouterr() == ("", "")
    count = count_failures(MEMORY, shots=600)
    assert f"{count.failures} failures in 600 shots" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shots": 0}, "shots must be a whole number"),
        ({"shots": 10.5}, "shots must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"circuit": model(MEMORY)}, "Expected a stim.Circuit"),
        ({"decoder": "mwpm-fused"}, "no decoder mwpm-fused"),
        ({"decoder": "pymatching"}, "mwpm"),
        ({"decoder": "sweep:t_max=2", "t_max": 3}, "Set it once"),
        ({"discard_on_fail": True}, "discards nothing"),
        ({"sweeps": 2}, "no option 'sweeps'"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        count_failures(**{"circuit": MEMORY, "shots": 10} | arguments)
