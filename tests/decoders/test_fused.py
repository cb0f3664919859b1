import numpy as np
import pytest
import sinter
from helpers import agree, circuit, decoder, sample

import sweep_stim
from sweep_stim.collection import collect


def fused(memory, name, shots, **options):
    sampler = sweep_stim.FusedSampler(name, **options).compiled_sampler_for_task(sinter.Task(circuit=memory))
    total = sinter.AnonTaskStats()
    while total.shots < shots:
        total += sampler.sample(shots - total.shots)
    return sampler, total


@pytest.mark.parametrize("budget", [2**30, 500_000])
@pytest.mark.parametrize(
    ("name", "memory"),
    [
        ("greedy-sweep", circuit("cubic", 4, 40, 0.017)),
        ("sweep", circuit("cubic", 4, 40, 0.017).flattened()),
        ("majority-sweep", circuit("cubic", 3, 15, 0.003, noise="circuit", basis="both")),
        ("greedy-sweep", circuit("cubic", 3, 60, 0.0015, noise="circuit")),
    ],
    ids=range(4),
)
def test_the_fused_route_agrees_with_stims_sampler(name, memory, budget):
    shots = 4001
    events, flips = sample(memory, shots)
    predictions, converged = decoder(memory, name).decode_batch(events, return_converged=True)
    failed = (predictions != flips).any(axis=1) | ~converged
    sampler, stats = fused(memory, name, shots, memory_budget=budget)
    assert (len(sampler.pieces) > 1) == (budget < 2**30)
    assert stats.shots == shots and 0.03 < failed.mean() < 0.9
    # Stim's flip simulator is seeded by the system, as in sinter, so these allow five standard errors.
    assert agree(stats.errors / shots, failed.mean(), shots / 1.5)
    assert agree(stats.custom_counts["fail"] / shots, 1 - converged.mean(), shots / 1.5)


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
