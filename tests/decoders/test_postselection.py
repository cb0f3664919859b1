import pickle
import pkgutil
import re

import numpy as np
import pytest
import sinter
from helpers import circuit, decoder, model, sample

import sweep_stim
from sweep_stim.collection.collecting import collect_in_process
from sweep_stim.decoders.engines.engine import Engine
from sweep_stim.decoders.for_sinter import entry_for
from sweep_stim.decoders.postselection import bin_floors, histogram_counts, read_histogram
from sweep_stim.decoders.table import DECODERS

CUT = 4
HISTOGRAM = "tiered-sweep-fused:confidence_histogram=1"


@pytest.fixture(scope="module")
def noisy():
    """About 1 shot in 15 fails."""
    return circuit("cubic", 3, 2, 0.1)


def fused_counts(task_circuit, options, shots, seed):
    entry = pickle.loads(pickle.dumps(entry_for(f"tiered-sweep-fused{options}")))
    trials = entry.compiled_sampler_for_task(sinter.Task(circuit=task_circuit)).trials
    return trials.run(shots, np.random.default_rng(seed))


def test_a_bin_holds_the_values_from_its_edge_up_to_the_next():
    values = np.array([-0.0, 0.49, 0.5, -0.1, 15.9, 16, 17.9, 33.9, 50, 63.9, 100, 1e7 + 1])
    assert bin_floors(values).tolist() == [0, 0, 0.5, -0.5, 15.5, 16, 17, 32, 50, 62, 100, 9961472]
    counts = histogram_counts(values, wrong=values < 0.2)
    assert counts["wrong_at_confidence=0"] == counts["right_at_confidence=0"] == counts["right_at_confidence=15.5"] == 1
    bins = read_histogram(counts | {"fail": 3})
    assert bins[:3] == [(-0.5, 1, 1), (0, 2, 1), (0.5, 1, 0)] and bins[-1] == (9961472, 1, 0)


def test_the_plain_decoder_marks_the_unsure_shots_for_sinter(noisy):
    events = np.packbits(sample(noisy, 300)[0], axis=1, bitorder="little")
    predictions, confidence = decoder(noisy, "tiered-sweep").decode_batch(
        events, bit_packed_shots=True, bit_packed_predictions=True, return_confidence=True
    )
    cut = np.sort(confidence)[150]  # A shot exactly at the cut is kept.
    compiled = sweep_stim.SinterDecoder("tiered-sweep", discard_below=cut).compile_decoder_for_dem(dem=model(noisy))
    found = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events)
    assert found[:, -1].any() and np.array_equal(found, np.column_stack([predictions, confidence < cut]))


@pytest.mark.parametrize("sampler", ["model", "stim"])
def test_the_histogram_predicts_what_discarding_does_to_the_same_shots(noisy, sampler):
    plain, recorded, discarding, both = (
        fused_counts(noisy, f":sampler={sampler}{options}", 501, seed=1)
        for options in (
            "",
            ":confidence_histogram=true",
            f":discard_below={CUT}",
            f":discard_below={CUT}:confidence_histogram=1",
        )
    )
    floors, shots, wrong = np.array(read_histogram(recorded.custom)).T
    assert (shots.sum(), wrong.sum(), recorded.either, recorded.discarded) == (501, plain.either, plain.either, 0)
    assert (discarding.discarded, discarding.either) == (shots[floors < CUT].sum(), wrong[floors >= CUT].sum())
    assert discarding.either < plain.either and not read_histogram(discarding.custom)
    assert (both.discarded, both.custom) == (discarding.discarded, recorded.custom)


def test_sinter_counts_the_same_discards_plain_and_fused(noisy):
    entries = {name: entry_for(f"{name}:discard_below={CUT}") for name in ("tiered-sweep", "tiered-sweep-fused")}
    stats = sinter.collect(
        tasks=[sinter.Task(circuit=noisy)],
        decoders=list(entries),
        custom_decoders=entries,
        max_shots=2000,
        num_workers=1,
    )
    plain, fused = (stat.discards / stat.shots for stat in stats)
    assert 0.03 < plain < 0.9 and abs(plain - fused) < 0.09  # Over 5 standard errors.


def test_sinters_predict_functions_refuse_to_lose_a_discard(noisy):
    events = sample(noisy, 100)[0]
    expected, confidence = decoder(noisy, "tiered-sweep").decode_batch(events, return_confidence=True)
    options = {
        "dem": model(noisy),
        "decoder": "it",
        "custom_decoders": {"it": sweep_stim.FusedSampler("tiered-sweep", discard_below=CUT)},
    }
    is_kept = confidence >= CUT
    assert np.array_equal(sinter.predict_observables(dets=events[is_kept], **options), expected[is_kept])
    with pytest.raises(ValueError, match=f'would discard {(~is_kept).sum()} .*"tiered-sweep".* return_confidence=True'):
        sinter.predict_observables(dets=events, **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("belief-sweep:discard_below=3", "belief-sweep gives none. Use tiered-sweep"),
        ("mwpm:discard_below=0", "mwpm gives none"),
        ("sweep-fused:discard_below=3", "sweep gives none"),
        ("sweep-fused:confidence_histogram=1", "confidence_histogram needs each shot's confidence"),
        ("tiered-sweep:confidence_histogram=1", HISTOGRAM),
        ("tiered-sweep-fused:confidence_histogram=2", "True or False"),
        ("tiered-sweep:discard_below=1%", "finite number"),
        ("tiered-sweep-fused:discard_below=nan", "finite number"),
    ],
)
def test_a_wrong_option_is_refused_before_any_model_is_seen(name, message):
    with pytest.raises(ValueError, match=message):
        entry_for(name)


def test_functions_that_cannot_discard_say_what_can(noisy):
    with pytest.raises(ValueError, match="return_confidence=True"):
        sweep_stim.compile_decoder_for_dem(model(noisy), "tiered-sweep", discard_below=3)
    with pytest.raises(ValueError, match="does not post-select"):
        sweep_stim.count_failures(noisy, "tiered-sweep-fused:discard_below=3", shots=1)


def test_the_table_knows_which_engines_have_a_confidence():
    for entry in DECODERS.values():
        assert entry.has_confidence == (pkgutil.resolve_name(entry.engine).decode_softly is not Engine.decode_softly)


@pytest.mark.parametrize(
    ("name", "advice", "advised", "keeps_mask"),
    [
        ("tiered-sweep-fused:confidence_histogram=1", "tiered-sweep without confidence_hist", "tiered-sweep", True),
        ("tiered-sweep-fused:discard_below=4", "or use tiered-sweep.", "tiered-sweep:discard_below=4", True),
        ("sweep-fused:sampler=stim:memory_budget=1e8", "sweep without sampler and memory_budget", "sweep", True),
        ("tiered-sweep:confidence_histogram=1", "with no postselection", HISTOGRAM, False),
        ("mwpm:confidence_histogram=1", f"use {HISTOGRAM}", HISTOGRAM, False),
        ("sweep-fused:confidence_histogram=1", "Use tiered-sweep-fused,", HISTOGRAM, False),
    ],
)
def test_the_way_out_of_a_refusal_works(noisy, name, advice, advised, keeps_mask):
    def run(name, has_mask):
        mask = np.packbits(np.arange(noisy.num_detectors) < has_mask, bitorder="little")
        return collect_in_process(
            tasks=[sinter.Task(circuit=noisy, postselection_mask=mask)], max_shots=100, decoders=name
        )

    with pytest.raises(ValueError, match=re.escape(advice)):
        run(name, True)
    (stat,) = run(advised, keeps_mask)
    assert stat.shots == 100 and bool(stat.discards) == keeps_mask
