"""Failure rates and decoding times of several decoders on the same circuits."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import sinter
import stim

from sweep_stim._base.files import PathLike
from sweep_stim._base.intervals import Estimate, failure_rate, rate_text
from sweep_stim._base.progress import Progress
from sweep_stim.analysis.curves import series_name
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.grid import collect_grid, grid_tasks, required_names
from sweep_stim.analysis.tables import heading, microseconds_text, table
from sweep_stim.collection.tasks import edited, entries_for
from sweep_stim.dem.sources import model_of

_FULL_BATCH = 1024  # sinter's largest.
_FAIR_BATCH = 64  # One word of shots. Less would waste a bit-sliced decoder's work.
_QUIET_SECONDS = 10.0  # Timing that ends sooner shows no progress.


@dataclass(frozen=True)
class Comparison:
    """Several decoders' failure rates and times. Print the comparison to see its table.

    Attributes:
        stats: sinter's statistics, by size, error rate and decoder.
        seconds: The decoding time per shot, by (decoder, size, error rate). A decoder that samples has none.
    """

    stats: list[sinter.TaskStats]
    seconds: dict[tuple[str, int, float], float]

    def __str__(self) -> str:
        rows = [
            {
                "L": str(row["size"]),
                "rounds": str(row["rounds"]),
                "p": str(row["p"]),
                "decoder": row["decoder"],
                "failed": f"{row['errors']}/{row['shots']}",
                **({"discarded": str(row["discards"])} if any(stat.discards for stat in self.stats) else {}),
                "failure rate [95%]": rate_text(row["failure_rate"] and Estimate(**row["failure_rate"])),
                "decoding us/shot": microseconds_text(row["decoding_seconds_per_shot"]),
                "in sinter us/shot": microseconds_text(row["sinter_seconds_per_shot"]),
            }
            for row in self.to_dict()["points"]
        ]
        if not rows:
            return "No shots were taken."
        return f"{heading(self._title())}\n{table(list(rows[0]), [list(row.values()) for row in rows])}".lstrip()

    def _title(self) -> str:
        """The code, the noise and the rest of what all the rows share. The metadata leaves out the defaults."""
        first, *others = (stat.json_metadata for stat in self.stats)
        keys = [key for key in first if key not in ("L", "rounds", "p")]
        shared = {key: first[key] for key in keys if all(other.get(key) == first[key] for other in others)}
        defaults = {"code": Experiment.code, "noise": Experiment.noise} if "lattice" in shared else {}
        return series_name("", defaults | shared).strip()

    def to_dict(self) -> dict[str, Any]:
        """Every number of the table, as `results` in the JSON format."""
        return {"points": [self._record(stat) for stat in self.stats]}

    def _record(self, stat: sinter.TaskStats) -> dict[str, Any]:
        size, rounds, p = (stat.json_metadata[key] for key in ("L", "rounds", "p"))
        kept = stat.shots - stat.discards
        return {
            "decoder": stat.decoder,
            "size": size,
            "rounds": rounds,
            "p": p,
            "metadata": stat.json_metadata,
            "strong_id": stat.strong_id,
            "shots": kept,
            "errors": stat.errors,
            "discards": stat.discards,
            "failure_rate": asdict(failure_rate(stat.errors, kept)) if kept else None,
            "decoding_seconds_per_shot": self.seconds.get((stat.decoder, size, p)),
            "sinter_seconds_per_shot": stat.seconds / stat.shots if stat.shots else None,
        }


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
    """Collects failure rates through sinter, and then times each decoder alone, on this machine.

    Args:
        experiment: The code and its noise.
        decoders: Their names, which may carry options.
        sizes: The linear sizes.
        rates: The error rates.
        rounds: Defaults to a program's own, or else to the size.
        path: A sinter CSV file to resume from and add to.
        **options: `max_shots`, `max_errors` and others, as for `sweep_stim.collection.collect`.
    """
    tasks = grid_tasks(experiment, sizes, rates, rounds)
    stats = collect_grid(tasks, decoders, path, **options)
    timed = _timeable(tasks[0], required_names(decoders), options.get("custom_decoders") or {})
    seconds = {}
    progress = Progress("Timing", len(tasks), enabled=bool(options.get("print_progress")), delay=_QUIET_SECONDS)
    with progress, warnings.catch_warnings(action="ignore"):  # Collecting has given the decoders' warnings.
        for task in tasks:
            for name, decoder in timed.items():
                seconds[name, task.json_metadata["L"], task.json_metadata["p"]] = seconds_per_shot(
                    decoder, task.circuit
                )
            progress.advance(1)
    return Comparison(stats, seconds)


def seconds_per_shot(decoder: sinter.Decoder, circuit: stim.Circuit, *, patience: float = 0.1) -> float:
    """The decoding time in batches of up to 1,024 shots, or fewer if one would take over `patience` seconds."""
    compiled = decoder.compile_decoder_for_dem(dem=model_of(circuit))
    events = circuit.compile_detector_sampler(seed=0).sample(_FULL_BATCH, bit_packed=True)

    def seconds_for(shots: int) -> float:
        start = time.perf_counter()
        compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events[:shots])
        return time.perf_counter() - start

    for shots in (_FAIR_BATCH, 4 * _FAIR_BATCH, _FULL_BATCH):
        # Twice, since a decoder may build one of its parts only when a shot first needs it.
        elapsed = min(seconds_for(shots), seconds_for(shots))
        if elapsed > patience:
            break
    return elapsed / shots


def _timeable(task: sinter.Task, names: list[str], custom: dict[str, Any]) -> dict[str, sinter.Decoder]:
    """The decoders that can be handed shots in memory: not samplers, nor those that only read files."""
    entries = entries_for([edited(task, decoder=name) for name in names], custom)
    return {
        name: entry
        for name, entry in entries.items()
        if isinstance(entry, sinter.Decoder)
        and type(entry).compile_decoder_for_dem is not sinter.Decoder.compile_decoder_for_dem
    }
