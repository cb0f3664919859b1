"""Estimates failure rates: of one circuit in this process, or of many on workers, with their runs stored."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import sinter
import stim

from sweep_stim._base.files import PathLike, check_outputs
from sweep_stim._base.interrupts import repeating_lost_interrupts, unwinding_on_sigterm
from sweep_stim._base.progress import Progress
from sweep_stim.collection.tasks import circuit_of, describe, naming, with_decoders
from sweep_stim.collection.workers import Job, WorkerDiedError, Workers, check_worker_choices, start_workers
from sweep_stim.decoders.for_sinter import decoder_behind
from sweep_stim.decoders.table import DECODERS, split_name
from sweep_stim.dem.sources import from_any_stim
from sweep_stim.estimation import MAX_SECONDS, POPULATION, PRECISION
from sweep_stim.estimation.decoding import Decoding, check_decoder
from sweep_stim.estimation.records import Run, SplittingRun, Subject, append_run, check_storable, read_runs
from sweep_stim.estimation.result import Evidence, FailureRateEstimate, estimate_from
from sweep_stim.estimation.runs import perform
from sweep_stim.estimation.schedule import Goal, Schedule

_QUIET_SECONDS = 2.0  # Shorter work shows no progress.
_KEPT_JOBS = 4  # By each worker. Tasks are worked through in order, so older ones are finished.


def estimate_failure_rate(
    circuit: stim.Circuit | stim.DetectorErrorModel,
    decoder: str | sinter.Decoder = "greedy-sweep",
    *,
    seed: int | None = None,
    precision: float = PRECISION,
    max_seconds: float = MAX_SECONDS,
    population: int = POPULATION,
    progress: bool = True,
) -> FailureRateEstimate:
    """Measures a decoder's failure rate per shot, however small, in this process.

    It counts failures directly where that is cheaper, and else uses multilevel splitting, which it checks against
    direct sampling at a higher noise. If a check fails, the result has no number, and says what to raise.

    Args:
        circuit: A circuit whose noise Stim can write exactly as independent errors, or a detector error model.
        decoder: A name of ours, which may carry options; one of sinter's, such as "pymatching"; any
            `sinter.Decoder`; or a `FusedSampler`. A fused decoder also fails where a syndrome is not removed.
        seed: The same seed and arguments give the same result with the same versions, unless the time runs out.
            Without one, the work is shared out by measured time and not by decodes, which is much quicker for a
            decoder such as "tiered-sweep", whose time varies widely between shots.
        precision: Stops once the interval's high end is at most this many times its low end,
        max_seconds: or after this long.
        population: How many failing shots a run of splitting follows. More find rarer ways to fail.
        progress: Shows progress on standard error, once the work has taken two seconds.

    Raises:
        ValueError: The circuit has no exact model or cannot be decoded, or an argument is wrong.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("square", size=5, rounds=1, p=0.001)
    >>> estimate = estimate_failure_rate(circuit, "greedy-sweep", seed=1, progress=False)
    >>> estimate.method, 2e-15 < estimate.rate < 5e-15
    ('splitting', True)
    """
    circuit = from_any_stim(circuit)
    if not isinstance(circuit, stim.Circuit | stim.DetectorErrorModel):
        raise ValueError(
            f"Expected a stim.Circuit or a stim.DetectorErrorModel, got {type(circuit).__name__}. "
            "For a file, pass stim.Circuit.from_file(path)."
        )
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise ValueError(f"seed must be a whole number, at least 0; got {seed!r}.")
    goal = Goal(precision, max_seconds, population)
    check_decoder(decoder)
    name = decoder if isinstance(decoder, str) else type(decoder).__name__
    subject = Subject(task="", decoder=name, revision=_revision(decoder), population=goal.population, metadata=None)
    job = Job(name, functools.partial(Decoding, circuit, decoder))
    task = _Task(subject, job, Schedule(goal, Evidence(), seed), contextlib.nullcontext)
    return _estimate([task], Workers(_KEPT_JOBS), None, progress)[0]


def collect_estimates(
    tasks: Iterable[sinter.Task],
    decoders: Iterable[str] = (),
    *,
    path: PathLike | None = None,
    precision: float = PRECISION,
    max_seconds: float = MAX_SECONDS,
    population: int = POPULATION,
    client: Any = None,
    num_workers: int | None = None,
    custom_decoders: Mapping[str, sinter.Decoder] | None = None,
    print_progress: bool = False,
) -> list[FailureRateEstimate]:
    """`estimate_failure_rate` for many tasks, on workers. In a script, call it under `if __name__ == "__main__":`.

    Args:
        tasks: The circuits, with their metadata.
        decoders: Names for the tasks that name none: ours, sinter's, or those of `custom_decoders`.
        path: A file to add each run to as it ends. The runs already in it count. Other processes may share it.
        precision, population: As for `estimate_failure_rate`.
        max_seconds: For each task and decoder: the time of all its runs added up, with those in the file.
        client: A `distributed.Client` whose workers do the runs. Without one, processes on this machine do.
        num_workers: How many processes. None or 0 means one for each core. With 1, this process does the work.
        custom_decoders: Your own decoders, by name.
        print_progress: Shows a bar on a terminal or in a notebook, and a line now and then in a log.

    Returns:
        An estimate for each task and each of its decoders, in that order.

    Raises:
        ValueError: An argument, the file or a task is refused. The message names it.
        OSError: A run could not be written, or a worker died.
    """
    check_worker_choices(client, num_workers)
    goal, named = Goal(precision, max_seconds, population), with_decoders(tasks, decoders)
    for task in named:
        _check_task(task)
    entries = [_entry(task.decoder, custom_decoders or {}) for task in named]
    stored = {}
    if path is not None:
        check_outputs(outputs=[("the runs", path)], inputs=[("the circuit", task.circuit_path) for task in named])
        check_storable(path)
        stored = read_runs([path] if Path(path).exists() else [])

    by_hash: dict[str, _Task] = {}
    for task, entry in zip(named, entries, strict=True):
        circuit = circuit_of(task)
        subject = _subject(task, circuit, _revision(entry), goal.population)
        if subject.task in by_hash:
            with naming(task):
                raise ValueError("It is given twice. Give it once.")
        schedule = Schedule(goal, Evidence(stored[subject.task][1] if subject.task in stored else ()))
        job = Job(describe(task), functools.partial(Decoding, circuit, entry))
        by_hash[subject.task] = _Task(subject, job, schedule, functools.partial(naming, task))
    _warn_of_runs_without_strata(run for task in by_hash.values() for run in task.schedule.evidence.runs)
    with unwinding_on_sigterm(), repeating_lost_interrupts():
        jobs = [task.job for task in by_hash.values()]
        workers = start_workers(jobs, _KEPT_JOBS, client, num_workers) if num_workers != 1 else Workers(_KEPT_JOBS)
        return _estimate(list(by_hash.values()), workers, path, print_progress)


def read_estimates(*paths: PathLike) -> list[FailureRateEstimate]:
    """The estimates from all the runs in these files, which `collect_estimates` or `sweep-stim estimate` wrote."""
    stored = read_runs(paths).values()
    _warn_of_runs_without_strata(run for _, runs in stored for run in runs)
    estimates = [estimate_from(subject, Evidence(runs)) for subject, runs in stored]
    for name in dict.fromkeys(each.decoder for each in estimates if each.revision < _revision(each.decoder)):
        warnings.warn(
            f"Some of these runs are of an earlier revision of {name}, which failed at other rates than today's.",
            stacklevel=2,
        )
    return estimates


def _warn_of_runs_without_strata(runs: Iterable[Run]) -> None:
    if any(isinstance(run, SplittingRun) and not run.num_strata for run in runs):
        warnings.warn(
            "Some of these runs are from sweep-stim 0.3, whose estimate can be too low if observables fail at unlike "
            "rates, as in a memory with both bases, or if hundreds of small sets of rare errors fail. They still "
            "count. To rule that out, estimate again into a new file.",
            stacklevel=3,
        )


@dataclass(frozen=True)
class _Task:
    """One circuit and decoder to estimate. `naming` gives a context manager that adds the task's name to a refusal."""

    subject: Subject
    job: Job
    schedule: Schedule
    naming: Callable[[], contextlib.AbstractContextManager[Any]]


def _estimate(tasks: list[_Task], workers: Workers, path: PathLike | None, progress: bool) -> list[FailureRateEstimate]:
    """Keeps the workers busy until no task wants more, and stores each run as it ends."""
    # One task can take a hundred times as long as another, so the time left is known only for a single one.
    bar = Progress("Estimating", len(tasks), enabled=progress, delay=_QUIET_SECONDS, is_even=len(tasks) == 1)
    with contextlib.closing(workers), bar:
        while any(not task.schedule.is_done for task in tasks):
            free = workers.free()
            # Tasks that have not begun go first, so that one which is refused stops the work now and not hours later.
            for task in sorted(tasks, key=lambda each: bool(each.schedule.evidence.runs)):
                while free and (work := task.schedule.next_work()):
                    workers.submit(free.pop(), task.job, task, perform, work)
            if ended := workers.wait():
                task, reply = ended
                workers.give_warnings(name_jobs=False)
                with contextlib.nullcontext() if isinstance(reply.error, WorkerDiedError) else task.naming():
                    run = reply.result()
                if path is not None:
                    append_run(path, task.subject, run)
                task.schedule.record(run)
            decodes = sum(task.schedule.evidence.decodes for task in tasks)
            shares = [task.schedule.share_done for task in tasks]
            count = f"{shares.count(1)} of {len(tasks)} estimates done, " if len(tasks) > 1 else ""
            bar.update(sum(shares), note=f"{count}{decodes:,} decodes")
    return [estimate_from(task.subject, task.schedule.evidence) for task in tasks]


def _check_task(task: sinter.Task) -> None:
    masks = (task.postselection_mask, task.postselected_observables_mask)
    if task.detector_error_model is not None or any(mask is not None and mask.any() for mask in masks):
        with naming(task):
            raise ValueError("An estimate uses the circuit's own model, and cannot postselect. Leave those out.")


def _entry(name: str, custom_decoders: Mapping[str, sinter.Decoder]) -> str | sinter.Decoder:
    entry = custom_decoders.get(name, name)
    check_decoder(entry)
    return entry


def _revision(decoder: str | sinter.Decoder) -> int:
    name = split_name(decoder.partition(":")[0])[0] if isinstance(decoder, str) else decoder_behind(decoder)
    return DECODERS[name].revision if name in DECODERS else 1


def _subject(task: sinter.Task, circuit: stim.Circuit, revision: int, population: int) -> Subject:
    text = json.dumps([str(circuit), task.decoder, revision, population, task.json_metadata], sort_keys=True)
    return Subject(
        task=hashlib.sha256(text.encode()).hexdigest(),
        decoder=task.decoder,
        revision=revision,
        population=population,
        metadata=task.json_metadata,
    )
