import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import sinter
import stim
from helpers import AUTOMATA, MATCHERS, agree, circuit, decoder, model, sample

import sweep_stim
from sweep_stim.collection import collect


def test_sinters_own_command_runs_every_decoder(tmp_path):
    circuit("cubic", 3, 3, 0.05).flattened().to_file(tmp_path / "flat.stim")
    names = list(sweep_stim.sinter_decoders())
    assert names == [*AUTOMATA, *MATCHERS, *(f"{name}-fused" for name in AUTOMATA)]
    command = "collect --circuits flat.stim --custom_decoders_module_function sweep_stim:sinter_decoders --processes 2"
    command += " --max_shots 1000 --save_resume_filepath stats.csv --quiet --decoders"
    program = os.path.join(os.path.dirname(sys.executable), "sinter")
    subprocess.run([program, *command.split(), *names], cwd=tmp_path, check=True)
    stats = sinter.read_stats_from_csv_files(tmp_path / "stats.csv")
    assert {stat.decoder: stat.shots for stat in stats} == dict.fromkeys(names, 1000)
    assert all(0 < stat.errors < 500 for stat in stats)


def test_entries_pickle_with_their_options_and_can_discard():
    memory = circuit("cubic", 4, 3, 0.02)
    entry = pickle.loads(pickle.dumps(sweep_stim.SinterDecoder("sweep", t_max=4, discard_on_fail=True)))
    events = np.packbits(sample(memory, 200)[0], axis=1, bitorder="little")
    found = entry.compile_decoder_for_dem(dem=model(memory)).decode_shots_bit_packed(
        bit_packed_detection_event_data=events
    )
    predictions, converged = decoder(memory, "sweep", t_max=4).decode_batch(
        events, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
    )
    assert 0 < converged.sum() < 200
    assert np.array_equal(found, np.column_stack([predictions, ~converged]))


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


def test_a_workers_refusal_reaches_the_caller():
    surface = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=0.01
    )
    with pytest.raises(ValueError, match="pymatching"):
        collect(tasks=[sinter.Task(circuit=surface)], decoders=["sweep"], max_shots=9, num_workers=1)


def test_import_and_help_compile_nothing_and_need_no_dask(tmp_path):
    script = "import sys; sys.modules['distributed'] = None; import sweep_stim.cli as c; c.main(['--help'])"
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.nb*"))


def test_kernels_run_where_no_cache_can_be_written():
    script = """
import numba.core.caching as caching, numpy as np
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
from sweep_stim._arrays import Ragged, _cancel
assert Ragged.from_lists([[2, 1, 2]]).xor().lists() == [[1]] and _cancel.stats.cache_path is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)
