import copy
import tracemalloc

import numpy as np
import pytest
import sinter
import stim
from helpers import agree, circuit, decoder, model, sample

import sweep_stim
from sweep_stim.collection import collect
from sweep_stim.decoders.sampling import count_failures


def fused(memory, name, shots, dem=None, **options):
    task = sinter.Task(circuit=memory, detector_error_model=dem)
    sampler = sweep_stim.FusedSampler(name, **options).compiled_sampler_for_task(task)
    total = sinter.AnonTaskStats()
    while total.shots < shots:
        total += sampler.sample(shots - total.shots)
    return sampler.trials, total


def plain(memory, name, shots, dem=None):
    """The rates of failure and of FAIL, through Stim's detector sampler."""
    events, flips = sample(memory, shots)
    predictions, converged = decoder(dem or memory, name).decode_batch(events, return_converged=True)
    return ((predictions != flips).any(axis=1) | ~converged).mean(), 1 - converged.mean()


def edited(memory, old, new, count=-1):
    assert old in str(memory)
    return stim.Circuit(str(memory).replace(old, new, count))


@pytest.mark.parametrize(
    ("name", "memory"),
    [
        ("greedy-sweep", circuit("cubic", 4, 40, 0.017)),
        ("sweep", circuit("cubic", 4, 40, 0.017).flattened()),
        ("majority-sweep", circuit("cubic", 3, 15, 0.003, noise="circuit", basis="both")),
        ("greedy-sweep", circuit("cubic", 3, 60, 0.0015, noise="circuit")),
        ("greedy-sweep", circuit("cubic", 3, 60, 0.015, noise="depolarizing")),
        ("greedy-sweep", circuit("cubic", 3, 60, 0.012, noise="bit-flip", k=1)),
    ],
    ids=range(6),
)
def test_the_fused_route_agrees_with_stims_sampler(name, memory):
    shots = 4001
    failed, unconverged = plain(memory, name, shots)
    assert 0.03 < failed < 0.9
    for sampler, budget in (("auto", 2**30), ("stim", 500_000)):
        trials, stats = fused(memory, name, shots, sampler=sampler, memory_budget=budget)
        assert trials.sampler == ("model" if sampler == "auto" else "stim") and stats.shots == shots
        if sampler == "stim":
            assert sum(times for _, times in trials.simulator.pieces) > 1
        # Fused sampling is seeded by the system, as in sinter, so these allow five standard errors.
        assert agree(stats.errors / shots, failed, shots / 1.5)
        assert agree(stats.custom_counts["fail"] / shots, unconverged, shots / 1.5)


@pytest.mark.parametrize("options", [{}, {"sampler": "stim"}, {"memory_budget": 450_000}])
def test_a_broken_circuit_fails_as_it_does_on_the_plain_route(options):
    memory = circuit("cubic", 4, 12, 0.002)
    broken = edited(memory, "RX", "R", 1)
    failed = plain(broken, "greedy-sweep", 1000, dem=model(memory))[0]
    stats = fused(broken, "greedy-sweep", 1000, dem=model(memory), **options)[1]
    assert failed > 0.8 and agree(stats.errors / 1000, failed, 600)


def test_the_circuit_is_sampled_and_not_the_model_that_the_decoder_is_given():
    noisy, quiet = circuit(p=0.06), model(circuit(p=0.001))
    trials, stats = fused(noisy, "greedy-sweep", 2000, dem=quiet)
    failed = plain(noisy, "greedy-sweep", 2000, dem=quiet)[0]
    assert trials.sampler == "model" and failed > 0.1 and agree(stats.errors / 2000, failed, 1300)


@pytest.mark.parametrize(
    "channel",
    [
        "PAULI_CHANNEL_1(0, 0.03, 0.03)",
        "E(0.1) Z0\nELSE_CORRELATED_ERROR(0.1) Z1\nZ_ERROR(0.06)",
        "PAULI_CHANNEL_2(0, 0, 0.06, 0, 0, 0, 0, 0, 0, 0, 0, 0.06, 0, 0, 0)",
    ],
)
def test_a_circuit_with_no_exact_model_is_simulated(channel):
    memory = edited(circuit(p=0.06), "Z_ERROR(0.06)", channel)
    trials, stats = fused(memory, "greedy-sweep", 1000)
    assert trials.sampler == "stim" and agree(stats.errors / 1000, plain(memory, "greedy-sweep", 1000)[0], 600)
    with pytest.raises(ValueError, match="no exact model"):
        fused(memory, "greedy-sweep", 1, sampler="model")


@pytest.mark.parametrize("sampler", ["model", "stim"])
def test_copies_of_a_compiled_sampler_share_no_random_stream(sampler):
    task = sinter.Task(circuit=circuit("cubic", 3, 3, 0.1))
    original = sweep_stim.FusedSampler(sampler=sampler).compiled_sampler_for_task(task)
    twin = copy.deepcopy(original)
    assert [original.sample(512).errors for _ in range(8)] != [twin.sample(512).errors for _ in range(8)]


def test_memory_does_not_grow_with_the_rounds():
    def peak(rounds):
        memory = circuit("cubic", 3, rounds, 0.002, noise="depolarizing")
        tracemalloc.start()
        count_failures(memory, shots=512, sampler="model")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    count_failures(circuit(), shots=512)
    assert peak(12_000) < 1.3 * peak(1200)


def test_a_decoder_in_tiers_reports_each_shots_tier():
    trials, stats = fused(circuit("cubic", 3, 3, 0.05), "tiered-sweep", 700)
    tiers = {key: count for key, count in stats.custom_counts.items() if key.startswith("tier_")}
    assert trials.sampler == "model" and trials.batch >= 4096
    assert len(tiers) > 1 and sum(tiers.values()) == 700


def test_a_fused_fail_is_an_error():
    stats = fused(circuit(p=0.05), "belief-sweep", 100, iterations=1, t_max=1)[1]
    assert stats.errors >= stats.custom_counts["fail"] > 50


def test_the_fused_route_refuses_what_it_cannot_honour():
    memory, sampler = circuit(), sweep_stim.FusedSampler()
    for mask in (
        {"postselection_mask": np.ones(72, np.uint8)},
        {"postselected_observables_mask": np.ones(1, np.uint8)},
    ):
        with pytest.raises(ValueError, match="cannot postselect"):
            sampler.compiled_sampler_for_task(sinter.Task(circuit=memory, **mask))
    with pytest.raises(ValueError, match="sampler must be one of auto, model, stim"):
        sweep_stim.FusedSampler(sampler="fast")
    with pytest.raises(ValueError, match="but its model has"):
        count_failures(memory, shots=1, dem=model(circuit(rounds=4)))
    with pytest.raises(ValueError, match="memory budget"):
        fused(memory, "sweep", 1, memory_budget=1000)
    with pytest.raises(ValueError, match="count_detection_events"):
        collect(
            tasks=[sinter.Task(circuit=memory)],
            decoders=["sweep-fused"],
            max_shots=9,
            num_workers=1,
            count_detection_events=True,
        )
