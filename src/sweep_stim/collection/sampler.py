"""How a worker samples a task. It is the same on this machine and on a cluster, and so is every flag's effect."""

from __future__ import annotations

import contextlib
import functools
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import sinter
from sinter._collection._mux_sampler import MuxSampler

from sweep_stim.collection.tasks import MATCHERS, as_on_a_worker, check_matchable, entries_for, with_model
from sweep_stim.decoders.for_sinter import decoder_behind
from sweep_stim.decoders.revisions import revision_counts
from sweep_stim.decoders.table import FUSED, NAMES

# These are sinter's own values, so that batches have the sizes that they have there.
_MAX_BATCH_SIZE = 1024
_SHORT_CALL_SECONDS, _LONG_CALL_SECONDS = 0.3, 1.3
_MAX_GROWTH = 16  # A batch is at most this many times as large as the last.
# Small batches have kernels of their own. In four calls a batch grows from one shot to this many, and so compiles all.
_WARMING_SHOTS, _WARMING_CALLS = 1024, 4


@dataclass(frozen=True)
class TaskSampler(sinter.Sampler):
    """One decoder, run through sinter's own samplers in batches of the sizes that the task asks for.

    Attributes:
        entry: A sinter decoder or sampler.
        count_observable_error_combos, count_detection_events: As for `sinter.collect`.
        folder: Where a decoder that works through files may write.
    """

    entry: Any
    count_observable_error_combos: bool
    count_detection_events: bool
    folder: Path | None = None

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        if type(self.entry) is type(sinter.BUILT_IN_SAMPLERS.get(task.decoder)) and task.decoder in MATCHERS:
            check_matchable(task.detector_error_model, task.decoder)
        sampler = MuxSampler(
            custom_decoders={task.decoder: self.entry},
            count_observable_error_combos=self.count_observable_error_combos,
            count_detection_events=self.count_detection_events,
            tmp_dir=self.folder,
        )
        batched = _Batched(sampler.compiled_sampler_for_task(task), task.collection_options)
        decoder = decoder_behind(self.entry)
        return batched if decoder is None else _WithRevision(batched, decoder)


class _Batched(sinter.CompiledSampler):
    """Applies `start_batch_size`, which sinter ignores, and `max_batch_size`, even to a sampler that paces itself."""

    def __init__(self, sampler: sinter.CompiledSampler, options: sinter.CollectionOptions) -> None:
        self._next_limit, self._later_limit = options.start_batch_size, options.max_batch_size
        if not sampler.handles_throttling():
            most = options.max_batch_size or max(_MAX_BATCH_SIZE, options.start_batch_size or 0)
            sampler = _Ramped(sampler, min(options.start_batch_size or 1, most), most)
        self._sampler = sampler

    def handles_throttling(self) -> bool:
        return True

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        shots = min(filter(None, (suggested_shots, self._next_limit, self._later_limit)))
        self._next_limit = self._later_limit
        return self._sampler.sample(shots)


class _Ramped(sinter.CompiledSampler):
    """Doubles or halves the size of a batch, so that a call takes about a second."""

    def __init__(self, sampler: sinter.CompiledSampler, first_size: int, largest_size: int) -> None:
        self._sampler, self._size, self._largest_size = sampler, first_size, largest_size

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        shots, start = min(suggested_shots, self._size), time.monotonic()
        batch = self._sampler.sample(shots)
        seconds = time.monotonic() - start
        if seconds > _LONG_CALL_SECONDS:
            self._size = max(self._size // 2, 1)
        elif 2 * batch.shots >= shots:  # A sampler that takes far fewer shots than it is offered needs no more.
            growth, room = 1, min(_MAX_GROWTH, self._largest_size // self._size)
            while 2 * growth <= room and growth * seconds <= _SHORT_CALL_SECONDS:
                growth *= 2
            self._size *= growth
        return batch


class _WithRevision(sinter.CompiledSampler):
    """Records the revision of one of our decoders, for which sinter's interface to a plain decoder has no channel."""

    def __init__(self, sampler: _Batched, decoder: str) -> None:
        self._sampler, self._decoder = sampler, decoder

    def handles_throttling(self) -> bool:
        return True

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        batch = self._sampler.sample(suggested_shots)
        # A fused decoder has recorded it already, and a union does not count it twice.
        return replace(batch, custom_counts=batch.custom_counts | revision_counts(self._decoder, batch.shots))


class SampledTask:
    """What a worker keeps of a task: its model, and from the first need on, its compiled sampler."""

    def __init__(self, task: sinter.Task, sampler: TaskSampler) -> None:
        self._task, self._sampler = as_on_a_worker(task), sampler
        self._compiled: sinter.CompiledSampler | None = None

    def strong_id(self) -> str:
        return str(self._task.strong_id())

    def compile(self) -> None:
        """Compiles the task once, with a random stream that the operating system seeds."""
        if self._compiled is None:
            sampler = self._sampler
            if sampler.folder is None:
                self._folder = tempfile.TemporaryDirectory()  # It is deleted when this object is.
                sampler = replace(sampler, folder=Path(self._folder.name))
            self._compiled = sampler.compiled_sampler_for_task(self._task)

    def sample(self, shots: int, errors: float, error_key: str | None, seconds: float) -> sinter.AnonTaskStats:
        """Samples until it has `shots` shots or `errors` errors, or `seconds` have passed.

        With an `error_key`, that custom count stands for the errors.
        """
        self.compile()
        assert self._compiled is not None
        total, deadline = sinter.AnonTaskStats(), time.monotonic() + seconds
        while True:
            total += self._compiled.sample(shots - total.shots)
            seen = total.errors if error_key is None else total.custom_counts[error_key]
            if total.shots >= shots or seen >= errors or time.monotonic() >= deadline:
                return total


@functools.cache
def compile_kernels(name: str) -> None:
    """Runs one of our decoders on a tiny circuit, so that Numba compiles here and not in every worker."""
    if name.removesuffix(FUSED) not in NAMES:
        return
    from sweep_stim.circuits import memory_circuit  # Imported late, since every worker imports this module.

    task = with_model(sinter.Task(circuit=memory_circuit("cubic", size=3, rounds=3, p=0.05), decoder=name))
    with contextlib.suppress(ValueError):  # The name may be that of a decoder of the user's own.
        sampler = TaskSampler(entries_for([task], {})[name], False, False).compiled_sampler_for_task(task)
        for _ in range(_WARMING_CALLS):
            sampler.sample(_WARMING_SHOTS)
