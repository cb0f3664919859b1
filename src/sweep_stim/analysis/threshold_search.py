"""Finds where the failure curves cross, and collects there."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import sinter

from sweep_stim._base.files import PathLike
from sweep_stim._base.progress import Progress
from sweep_stim.analysis.curves import Curves, group_curves
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.fitting import NotEnoughData
from sweep_stim.analysis.grid import required_names, rows_of
from sweep_stim.analysis.threshold import (
    MIN_SIZES,
    SIGNIFICANT,
    WINDOW,
    CrossingNotFixed,
    GridTooCoarse,
    crossing_index,
    fit_threshold,
    windows,
)
from sweep_stim.collection import collect, read_stats
from sweep_stim.collection.collecting import collect_in_process
from sweep_stim.collection.ledger import CAUSE, find_collisions
from sweep_stim.collection.tasks import circuit_of, edited
from sweep_stim.decoders.revisions import warn_of_earlier_revisions, warning_once
from sweep_stim.decoders.table import NAMES, split_name

# Error rates come from one fixed grid, 3% apart from 6e-5 to 0.41, so that separate runs share their points. The search
# bisects on indices into that grid. A probe is a short run of the smallest and the largest size at one error rate.
_RATES_PER_OCTAVE = 24
_GRID = [float(f"{2 ** (-step / _RATES_PER_OCTAVE):.3g}") for step in range(14 * _RATES_PER_OCTAVE, 30, -1)]
_FIRST_INDEX = len(_GRID) * 2 // 3  # About 2%.
_MAX_STRIDE = 38  # This many steps of the grid are a factor of 3. A far too noisy run is slow and tells little.
_PROBE_SHOTS = 256  # Enough to say on which side of the crossing an error rate is.
_FINEST_GAP = 1e-3  # No error rates are added in a gap that is narrower than this fraction of p.
_MAX_DOUBLINGS = 2  # Fits that still disagree with four times the shots are rarely doing so by chance.

# Detectors times shots. Near threshold, belief propagation decodes this many in the two seconds that workers need to
# start.
_SHORT_RUN_DETECTORS = 3e7

# These rough figures serve only to estimate the time left.
_USUAL_BISECTIONS = 7
_SETUP_ROUNDS = 100_000  # Deriving and compiling a task's model takes as long as sampling this many rounds.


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
        experiment: The code and its noise.
        decoders: Their names, which may carry options.
        sizes: At least three.
        rounds: Each number of rounds gets a threshold.
        shots: For each size, at each error rate near a crossing. They are doubled, at most twice, while the points do
            not fix one crossing. The option `max_shots` caps that.
        path: A sinter CSV file to resume from and add to.
        print_progress: Shows one bar for the whole search.
        **options: `num_workers`, `client` and others, as for `sweep_stim.collection.collect`.

    Returns:
        The statistics of these decoders, sizes and rounds, for `analyse`.
    """
    names, sizes, rounds = required_names(decoders), sorted(set(sizes)), list(dict.fromkeys(rounds))
    _check_request(experiment, sizes, rounds, shots)
    searches = [_CrossingSearch(name, n, sizes, shots) for name in names for n in rounds]
    callback = options.pop("progress_callback", None)
    with (
        tempfile.TemporaryDirectory() as folder,
        Progress("Searching", enabled=print_progress) as progress,
        warning_once(),
    ):
        path = Path(folder, "stats.csv") if path is None else Path(path)
        stats = read_stats(path) if path.exists() else []
        stored = _StoredRows(experiment, stats, _GRID)
        tracker = _SearchProgress(progress, callback)
        while True:
            own = stored.without_strong_id_collisions(experiment.select(stats, names, sizes, rounds))
            for search in searches:
                search.plan(experiment.select(own, [search.decoder], sizes, [search.rounds]))
            tasks = [task for search in searches for task in search.tasks(experiment)]
            if not tasks:
                tracker.finish()
                warn_of_earlier_revisions(own)  # The search may have relied on rows that it never added to.
                return own
            tracker.expect(sum(search.work_left() for search in searches))
            stats = _collect_step(tasks, save_resume_filepath=path, progress_callback=tracker.count, **options)


def _collect_step(tasks: list[sinter.Task], *, client: Any = None, **options: Any) -> list[sinter.TaskStats]:
    """Runs one step of the search. A short step runs in this process, unless the caller chose where or what to run."""
    choices = client, options.get("allowed_cpu_affinity_ids"), options.get("custom_decoders")
    if all(choice is None for choice in choices) and is_short(tasks):
        return collect_in_process(tasks=tasks, **options)
    return collect(tasks=tasks, client=client, **options)


def is_short(tasks: Iterable[sinter.Task]) -> bool:
    """Whether the tasks, each with its decoder and `max_shots`, will be quick. Only our decoders' speed is known."""
    detectors = 0
    for task in tasks:
        if split_name(task.decoder)[0] not in NAMES:
            return False
        detectors += circuit_of(task).num_detectors * task.collection_options.max_shots
    return detectors <= _SHORT_RUN_DETECTORS


class _StoredRows:
    """Checks the many rows that a threshold search resumes from.

    Checking a row means deriving its circuit's model, which is slow. So a few rows are checked first, and the rest
    only if one of those comes from another circuit.

    Args:
        experiment: The experiment that is being collected.
        stats: The file's rows before the run. Any later rows come from this experiment.
        usual_rates: The error rates that our own runs take.
    """

    def __init__(self, experiment: Experiment, stats: list[sinter.TaskStats], usual_rates: Sequence[float]) -> None:
        self._experiment, self._usual_rates = experiment, usual_rates
        self._unchecked = {stat.strong_id for stat in stats}
        self._foreign: set[str] = set()

    def without_strong_id_collisions(self, stats: list[sinter.TaskStats]) -> list[sinter.TaskStats]:
        """Drops the rows of other circuits, and warns when it first finds some."""
        known = len(self._foreign)
        self._check(self._suspects(stats))
        if len(self._foreign) > known:
            self._check(stats)
            warnings.warn(
                f"{len(self._foreign)} tasks in the file have this experiment's decoder and metadata but another "
                f"strong_id. {CAUSE} They stay in the file, and are not used.",
                stacklevel=3,
            )
        return [stat for stat in stats if stat.strong_id not in self._foreign]

    def _suspects(self, stats: list[sinter.TaskStats]) -> list[sinter.TaskStats]:
        """The rows to check first: one of each curve, those that share a point, and those at unusual error rates."""
        one_of_each = {(stat.decoder, *_case_of(stat)[:2]): stat for stat in reversed(stats)}
        colliding = [stat for group in find_collisions(stats) for stat in group]
        unusual = [stat for stat in stats if _case_of(stat)[2] not in self._usual_rates]
        return [*one_of_each.values(), *colliding, *unusual]

    def _check(self, stats: list[sinter.TaskStats]) -> None:
        for stat in stats:
            if stat.strong_id in self._unchecked:
                self._unchecked.remove(stat.strong_id)
                if not rows_of(self._experiment.task(*_case_of(stat)), [stat]):
                    self._foreign.add(stat.strong_id)


def _case_of(stat: sinter.TaskStats) -> tuple[int, int, float]:
    """The size, the rounds and the error rate in the metadata of one of an `Experiment`'s rows."""
    return int(stat.json_metadata["L"]), int(stat.json_metadata["rounds"]), stat.json_metadata["p"]


class _Request(NamedTuple):
    size: int
    p: float
    shots: int


@dataclass
class _CrossingSearch:
    """One decoder's search at one number of rounds.

    Attributes:
        taken: The shots so far, by size and error rate.
        requests: What to run next.
    """

    decoder: str
    rounds: int
    sizes: list[int]
    shots: int
    taken: dict[tuple[int, float], int] = field(default_factory=dict)
    requests: list[_Request] = field(default_factory=list)
    is_bisecting: bool = True

    def plan(self, stats: list[sinter.TaskStats]) -> None:
        """Sets `requests`, given all of this search's statistics: it bisects, then surrounds, and then refines."""
        # A point that was asked for is done, even if the caller's limits stopped it early.
        self.taken |= {(request.size, request.p): request.shots for request in self.requests}
        for stat in stats:
            point = stat.json_metadata["L"], stat.json_metadata["p"]
            self.taken[point] = max(self.taken.get(point, 0), stat.shots)
        on_grid = [stat for stat in stats if stat.json_metadata["p"] in _GRID]
        self.requests = self._unfinished_probes() or self._bisect(on_grid)
        self.is_bisecting = bool(self.requests)
        if not self.is_bisecting:
            self.requests = self._surround(on_grid) or self._refine(stats)

    def tasks(self, experiment: Experiment) -> list[sinter.Task]:
        tasks = []
        for size, p, shots in self.requests:
            task = experiment.task(size, self.rounds, p, self.decoder)
            tasks.append(edited(task, collection_options=sinter.CollectionOptions(max_shots=shots)))
        return tasks

    def work_left(self) -> float:
        """An estimate: the requests, and if the crossing has not been found, more probes and the points around it."""
        work = sum(_work(size, self.rounds, n - self.taken.get((size, p), 0)) for size, p, n in self.requests)
        if self.is_bisecting:
            steps = max(_USUAL_BISECTIONS - len({p for _, p in self.taken}) - 1, 0)
            work += steps * sum(_work(size, self.rounds, _PROBE_SHOTS) for size in (self.sizes[0], self.sizes[-1]))
            work += 2 * WINDOW * sum(_work(size, self.rounds, self.shots) for size in self.sizes)
        return work

    def _unfinished_probes(self) -> list[_Request]:
        started = sorted({_GRID.index(p) for _, p in self.taken if p in _GRID})
        return self._probes(started or [_FIRST_INDEX])

    def _bisect(self, stats: list[sinter.TaskStats]) -> list[_Request]:
        """The next probe, or none once the crossing lies within two steps of the grid."""
        below, above = _indices_around(group_curves(stats)[0])
        if above - below <= 2:
            return []
        middle = (below + above) // 2
        if below < 0:
            middle = max(middle, above - _MAX_STRIDE)
        if above == len(_GRID):
            middle = min(middle, below + _MAX_STRIDE)
        return self._probes([middle])

    def _surround(self, stats: list[sinter.TaskStats]) -> list[_Request]:
        """The full runs that are still missing at the error rates on each side of the crossing."""
        curves = group_curves(stats)[0]
        below, above = _indices_around(curves)
        if near := self._missing(_rates(range(below - WINDOW + 1, above + WINDOW)), self.sizes, self.shots):
            return near
        # A gentle crossing needs points further out to show that the curves change order.
        (_, z), split = curves.contrast(), crossing_index(curves)
        lower = [] if (z[:split] < -SIGNIFICANT).any() else [below - 2 * WINDOW, below - 4 * WINDOW]
        upper = [] if (z[split:] > SIGNIFICANT).any() else [above + 2 * WINDOW, above + 4 * WINDOW]
        return self._missing(_rates(lower + upper), [self.sizes[0], self.sizes[-1]], self.shots)

    def _refine(self, stats: list[sinter.TaskStats]) -> list[_Request]:
        """What the fit still lacks: error rates between those of the grid if the curves are steep, or more shots."""
        curves = group_curves(stats)[0]
        try:
            fit_threshold(curves)
        except GridTooCoarse as coarse:
            if coarse.rates[-1] - coarse.rates[0] > _FINEST_GAP * coarse.rates[0]:
                return self._missing(coarse.rates, self.sizes, self.shots)
        except CrossingNotFixed:
            return self._more_shots(curves)
        except NotEnoughData:
            pass  # The report says what would help.
        return []

    def _more_shots(self, curves: Curves) -> list[_Request]:
        """The next doubling of the shots at the error rates that are fitted, or nothing after the last.

        The fits disagree by chance in about one search of 100. Closer error rates would end that too, but on a narrow
        range they also agree where the scaling form is wrong, and the interval is then too narrow.
        """
        rates = sorted(set(curves.p[next(windows(curves))].tolist()))
        for doublings in range(_MAX_DOUBLINGS + 1):
            if requests := self._missing(rates, self.sizes, self.shots * 2**doublings):
                return requests
        return []

    def _probes(self, indices: Sequence[int]) -> list[_Request]:
        return self._missing(_rates(indices), [self.sizes[0], self.sizes[-1]], min(self.shots, _PROBE_SHOTS))

    def _missing(self, rates: Sequence[float], sizes: Sequence[int], shots: int) -> list[_Request]:
        return [_Request(size, p, shots) for p in rates for size in sizes if self.taken.get((size, p), 0) < shots]


class _SearchProgress:
    """Keeps one bar going over all the calls of `collect`."""

    def __init__(self, progress: Progress, callback: Callable[[sinter.Progress], None] | None) -> None:
        self._progress, self._callback, self._done = progress, callback, 0.0
        self._started: set[str] = set()

    def expect(self, work_left: float) -> None:
        """Sets the bar's total from the work that is left. Call it before each `collect`."""
        self._started.clear()
        self._progress.update(self._done, total=self._done + work_left)

    def finish(self) -> None:
        if self._done:
            self._progress.update(self._done, total=self._done)

    def count(self, update: sinter.Progress) -> None:
        for stat in update.new_stats:
            size, rounds, _ = _case_of(stat)
            self._done += _work(size, rounds, stat.shots, tasks=stat.strong_id not in self._started)
            self._started.add(stat.strong_id)
        self._progress.update(self._done)
        if self._callback:
            self._callback(update)


def _check_request(experiment: Experiment, sizes: list[int], rounds: list[int], shots: int) -> None:
    """Refuses at once what would otherwise fail halfway through the search."""
    if len(sizes) < MIN_SIZES:
        example = " ".join(map(str, experiment.sizes))
        raise ValueError(f"A threshold needs at least {MIN_SIZES} sizes; got {sizes}. Try --sizes {example}.")
    if not rounds:
        raise ValueError("A threshold needs a number of rounds. Try --rounds 1.")
    if shots < 1:
        raise ValueError(f"shots must be at least 1; got {shots}.")
    for size in sizes:
        experiment.task(size, min(rounds), _GRID[_FIRST_INDEX])
    if experiment.program is not None:  # It has only one number of rounds.
        experiment.task(sizes[0], max(rounds), _GRID[_FIRST_INDEX])


def _indices_around(curves: Curves) -> tuple[int, int]:
    """The grid indices of the nearest error rates run below and above the crossing, or -1 and the grid's length."""
    indices = [-1, *map(_GRID.index, curves.contrast()[0]), len(_GRID)]
    split = crossing_index(curves)
    return indices[split], indices[split + 1]


def _rates(indices: Sequence[int]) -> list[float]:
    return [_GRID[index] for index in indices if 0 <= index < len(_GRID)]


def _work(size: int, rounds: int, shots: int, tasks: int = 1) -> float:
    """A task's cost in arbitrary units, which on a 3D lattice is proportional to its time."""
    return float(size**3 * (rounds * shots + _SETUP_ROUNDS * tasks))
