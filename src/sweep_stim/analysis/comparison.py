"""Failure rates and decoding times of several decoders on the same circuits."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sinter
import stim

from sweep_stim._base.files import PathLike
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.report import table
from sweep_stim.analysis.search import warm_up
from sweep_stim.collection import collect
from sweep_stim.decoders.for_sinter import entry_for
from sweep_stim.dem.sources import model_of


@dataclass(frozen=True)
class Comparison:
    """Print it for the table. `seconds` is the decoding time per shot, by decoder, size and error rate."""

    stats: list[sinter.TaskStats]
    seconds: dict[tuple[str, int, float], float]

    def __str__(self) -> str:
        rows = []
        for stat in self.stats:
            size, rounds, p = (stat.json_metadata[key] for key in ("L", "rounds", "p"))
            kept = stat.shots - stat.discards
            fit = sinter.fit_binomial(num_shots=kept, num_hits=stat.errors, max_likelihood_factor=7)
            seconds = self.seconds.get((stat.decoder, size, p))
            rows.append(
                [
                    *(str(value) for value in (size, rounds, p, stat.decoder, f"{stat.errors}/{kept}")),
                    f"{fit.best:.4f} [{fit.low:.4f}, {fit.high:.4f}]",
                    "-" if seconds is None else f"{seconds * 1e6:,.2f}",
                    f"{stat.seconds / stat.shots * 1e6:,.1f}",
                ]
            )
        header = [
            "L",
            "rounds",
            "p",
            "decoder",
            "failed",
            "failure rate [95%]",
            "decoding us/shot",
            "in sinter us/shot",
        ]
        return table(header, rows)


def compare(
    experiment: Experiment,
    *,
    decoders: Sequence[str],
    sizes: Sequence[int],
    rates: Sequence[float],
    rounds: int | None = None,
    path: PathLike | None = None,
    **options: Any,
) -> Comparison:
    """Collects failure rates through sinter, and then times each decoder alone.

    Args:
        rounds: Defaults to the size.
        path: A sinter CSV file to resume from and add to.
        **options: `max_shots`, `max_errors` and others, as for `sweep_stim.collection.collect`.
    """
    cases = [(size, p) for size in dict.fromkeys(sizes) for p in dict.fromkeys(rates)]
    tasks = [experiment.task(size, size if rounds is None else rounds, p) for size, p in cases]
    warm_up(experiment, decoders, min(sizes))
    collected = collect(tasks=tasks, decoders=decoders, save_resume_filepath=path, **options)
    stats, seconds = [], {}
    for (size, p), task in zip(cases, tasks, strict=True):
        for name in decoders:
            stats += [stat for stat in collected if (stat.decoder, stat.json_metadata) == (name, task.json_metadata)]
            entry = sinter.BUILT_IN_SAMPLERS.get(name) or entry_for(name)
            if isinstance(entry, sinter.Decoder):
                seconds[name, size, p] = seconds_per_shot(entry, task.circuit)
    return Comparison(stats, seconds)


def seconds_per_shot(decoder: sinter.Decoder, circuit: stim.Circuit, *, patience: float = 0.03) -> float:
    """The decoding time in batches of up to 1,024 shots, or fewer if one would take over `patience` seconds."""
    compiled = decoder.compile_decoder_for_dem(dem=model_of(circuit))
    events = circuit.compile_detector_sampler(seed=0).sample(1024, bit_packed=True)
    best = float("inf")
    for shots in (1, 16, 64, 256, 1024, 1024):
        start = time.perf_counter()
        compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events[:shots])
        elapsed = time.perf_counter() - start
        if shots > 1:  # The first call may load or build something.
            best = elapsed / shots if shots < 1024 else min(best, elapsed / shots)
            if elapsed > patience and shots >= 64:
                break
    return best
