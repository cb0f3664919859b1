"""Finds where the failure curves cross, and collects there."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sinter

from sweep_stim._base.files import PathLike
from sweep_stim.analysis.curves import group_curves
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.fits import SIGNIFICANT, WINDOW, crossing_index
from sweep_stim.collection import collect, read_stats
from sweep_stim.decoders.compiled import compile_decoder_for_dem
from sweep_stim.decoders.table import split_name
from sweep_stim.dem.sources import model_of

# Error rates come from one fixed ladder, so that separate runs share their points.
_LADDER = [float(f"{2 ** (-step / 24):.3g}") for step in range(24 * 14, 30, -1)]
_SCOUT_SHOTS = 256


def collect_thresholds(
    experiment: Experiment,
    *,
    decoders: Sequence[str],
    sizes: Sequence[int],
    rounds: Sequence[int],
    shots: int = 2000,
    path: PathLike | None = None,
    print_progress: bool = False,
    **options: Any,
) -> list[sinter.TaskStats]:
    """Bisects for each decoder's crossing at each number of rounds, then takes `shots` at each point near it.

    What to run next depends only on the data so far, so an interrupted search resumes from its file.

    Args:
        path: A sinter CSV file to resume from and add to.
        **options: `num_workers`, `client` or `custom_decoders`, as for `sweep_stim.collection.collect`.
    """
    sizes = sorted(set(sizes))
    if len(sizes) < 3:
        raise ValueError(f"A threshold needs at least 3 sizes; got {sizes}. Try --sizes 6 8 12.")
    if shots < 1:
        raise ValueError(f"shots must be at least 1; got {shots}.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stats.csv") if path is None else Path(path)
        stats = read_stats(path) if path.exists() else []
        checked = False
        while True:
            wanted = [
                (decoder, n, *point)
                for decoder in dict.fromkeys(decoders)
                for n in dict.fromkeys(rounds)
                for point in _next_points(experiment.select(stats, [decoder], sizes, [n]), sizes, shots)
            ]
            if not wanted:
                return experiment.select(stats, decoders, sizes, rounds)
            if not checked:
                warm_up(experiment, decoders, sizes[0], skip=options.get("custom_decoders") or {})
                checked = True
            if print_progress:
                searches = len({point[:2] for point in wanted})
                print(f"Running {len(wanted)} points for {searches} thresholds.", file=sys.stderr, flush=True)
            tasks = []
            for decoder, n, size, p, count in wanted:
                tasks.append(experiment.task(size, n, p, decoder))
                tasks[-1].collection_options = sinter.CollectionOptions(max_shots=count)
            before = sum(stat.shots for stat in stats)
            stats = collect(tasks=tasks, save_resume_filepath=path, print_progress=print_progress, **options)
            if sum(stat.shots for stat in stats) == before:  # Discards keep the points short of their shots.
                return experiment.select(stats, decoders, sizes, rounds)


def warm_up(experiment: Experiment, decoders: Sequence[str], size: int, skip: Any = ()) -> None:
    """Refuses a bad request at once, and compiles the kernels once and not in every worker."""
    circuit = experiment.task(size, 2, 0.001).circuit
    for spelled in decoders:
        if spelled not in skip and spelled not in sinter.BUILT_IN_SAMPLERS:
            name, _, options = split_name(spelled)
            options = {key: value for key, value in options.items() if key not in ("memory_budget", "discard_on_fail")}
            compile_decoder_for_dem(model_of(circuit), name, **options).decode(np.zeros(circuit.num_detectors, bool))


def _next_points(stats: list[sinter.TaskStats], sizes: list[int], shots: int) -> list[tuple[int, float, int]]:
    """The size, error rate and shots of what one search still needs."""
    stats = [stat for stat in stats if stat.json_metadata["p"] in _LADDER]
    done: dict[tuple[int, float], int] = {}
    for stat in stats:
        point = stat.json_metadata["L"], stat.json_metadata["p"]
        done[point] = done.get(point, 0) + stat.shots

    def missing(steps: Sequence[int], among: Sequence[int], count: int) -> list[tuple[int, float, int]]:
        rates = [_LADDER[step] for step in steps if 0 <= step < len(_LADDER)]
        return [(size, p, count) for p in rates for size in among if done.get((size, p), 0) < count]

    ends, scout = (sizes[0], sizes[-1]), min(shots, _SCOUT_SHOTS)
    started = sorted({_LADDER.index(p) for _, p in done}) or [len(_LADDER) * 2 // 3]
    if unfinished := missing(started, ends, scout):
        return unfinished
    curves = group_curves(stats)[0]
    rates, z = curves.contrast()
    steps, split = [-1, *map(_LADDER.index, rates), len(_LADDER)], crossing_index(curves)
    below, above = steps[split : split + 2]
    if above - below > 2:
        # Step out by at most a factor of 3 at first: a far too noisy run is slow and tells little.
        middle = min(
            max((below + above) // 2, above - 38 if below < 0 else 0), below + 38 if above == len(_LADDER) else above
        )
        return missing([middle], ends, scout)
    if near := missing(range(below - WINDOW + 1, above + WINDOW), sizes, shots):
        return near
    # A gentle crossing needs points further out to show that the curves change order.
    lower = [] if (z[:split] < -SIGNIFICANT).any() else [below - 2 * WINDOW, below - 4 * WINDOW]
    upper = [] if (z[split:] > SIGNIFICANT).any() else [above + 2 * WINDOW, above + 4 * WINDOW]
    return missing(lower + upper, ends, shots)
