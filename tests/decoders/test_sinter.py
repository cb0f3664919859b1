import contextlib
import os
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
import sinter
import stim
from helpers import AUTOMATA, MATCHERS, circuit, decoder, model, sample

import sweep_stim
from sweep_stim.collection import collect


def test_sinters_own_command_runs_every_decoder(tmp_path):
    circuit("cubic", 3, 3, 0.05).flattened().to_file(tmp_path / "flat.stim")
    names = list(sweep_stim.sinter_decoders())
    later = ["tiered-sweep", "local-belief-sweep"]
    assert names == [*AUTOMATA, *MATCHERS, *later, *(f"{name}-fused" for name in AUTOMATA + later)]
    command = "collect --circuits flat.stim --custom_decoders_module_function sweep_stim:sinter_decoders --processes 2"
    command += " --max_shots 10000 --save_resume_filepath stats.csv --quiet --decoders"
    program = os.path.join(os.path.dirname(sys.executable), "sinter")
    subprocess.run([program, *command.split(), *names], cwd=tmp_path, check=True)
    stats = sinter.read_stats_from_csv_files(tmp_path / "stats.csv")
    assert {stat.decoder: stat.shots for stat in stats} == dict.fromkeys(names, 10_000)
    # sinter takes no seed. The best decoders fail about 25 times in this many shots, so never 0 times by chance.
    assert all(0 < stat.errors < 5000 for stat in stats)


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


def test_a_workers_refusal_reaches_the_caller():
    surface = stim.Circuit.generated(
        "surface_code:rotated_memory_z", distance=3, rounds=3, after_clifford_depolarization=0.01
    )
    with pytest.raises(ValueError, match="pymatching"):
        collect(tasks=[sinter.Task(circuit=surface)], decoders=["sweep"], max_shots=9, num_workers=1)


def test_import_and_help_compile_nothing_and_need_no_dask(tmp_path):
    script = "import sys; sys.modules['distributed'] = None; import sweep_stim.cli as c; c.main(['--help'])"
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*.kernel"))


def test_loading_the_decoders_imports_no_numba():
    script = """
import pickle, sys, sweep_stim
pickle.loads(pickle.dumps(sweep_stim.sinter_decoders()))
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_sinter_predicts_with_fused_and_discarding_decoders():
    memory = circuit("cubic", 4, 3, 0.02)
    events = sample(memory, 200)[0]

    def predict(entry, events):
        return sinter.predict_observables(dem=model(memory), dets=events, decoder="it", custom_decoders={"it": entry})

    expected, converged = decoder(memory, "sweep", t_max=4).decode_batch(events, return_converged=True)
    assert expected[converged].any()
    assert np.array_equal(predict(sweep_stim.SinterDecoder("sweep", t_max=4), events), expected)
    assert np.array_equal(predict(sweep_stim.FusedSampler("sweep", t_max=4), events), expected)
    discarding = sweep_stim.SinterDecoder("sweep", t_max=4, discard_on_fail=True)
    assert np.array_equal(predict(discarding, events[converged]), expected[converged])
    with pytest.raises(ValueError, match=f"would discard {(~converged).sum()} of these 200 .* return_converged=True"):
        predict(discarding, events)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="It needs named pipes.")
@pytest.mark.parametrize("missing", [0, 1])
def test_the_files_may_be_named_pipes(tmp_path, missing):
    memory = circuit("cubic", 3, 3, 0.04)
    events = sample(memory, 3000)[0]  # More than a pipe holds.
    data = np.packbits(events, axis=1, bitorder="little").tobytes()
    model(memory).to_file(tmp_path / "dem")
    paths = {"dets_b8_in_path": tmp_path / "in", "obs_predictions_b8_out_path": tmp_path / "out"}
    for path in paths.values():
        os.mkfifo(path)
    arguments = {"num_shots": 3000, "num_dets": 243, "num_obs": 3, "dem_path": tmp_path / "dem", "tmp_dir": tmp_path}
    threading.Thread(target=(tmp_path / "in").write_bytes, args=[data[: len(data) - missing]], daemon=True).start()
    with open(os.open(tmp_path / "out", os.O_RDONLY | os.O_NONBLOCK), "rb") as out:
        with pytest.raises(ValueError, match="ends after 92,999") if missing else contextlib.nullcontext():
            sweep_stim.SinterDecoder().decode_via_files(**arguments, **paths)
        expected = decoder(memory).decode_batch(events, bit_packed_predictions=True).tobytes()
        assert out.read() == (b"" if missing else expected)
