"""A sinter sampler that decodes its shots in the layout in which it draws them. This module loads no kernel."""

from __future__ import annotations

import time
from collections import Counter
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import sinter
import stim

from sweep_stim.decoders.sampling.postselection import Postselection
from sweep_stim.decoders.sinter.revisions import revision_counts
from sweep_stim.decoders.sinter.sinter_files import PredictsFromFiles
from sweep_stim.decoders.table import FUSABLE, FUSED, parse_decoder, with_options

if TYPE_CHECKING:
    from sweep_stim.decoders.sampling.trials import Trials

SAMPLERS = ("auto", "model", "stim")
MEMORY_BUDGET = 2**30


def check_sampling_options(sampler: str, memory_budget: float) -> None:
    """Refuses a wrong `sampler` or `memory_budget`."""
    if sampler not in SAMPLERS:
        raise ValueError(f"sampler must be one of {', '.join(SAMPLERS)}; got {sampler!r}.")
    if not isinstance(memory_budget, Real) or not memory_budget > 0:
        raise ValueError(f"memory_budget must be a number of bytes; got {memory_budget!r}.")


class FusedSampler(PredictsFromFiles, sinter.Sampler):
    """Samples straight into the kernel's rows and decodes there, which is far faster than sinter's own route.

    As in the paper, a FAIL is an error. `custom_counts["fail"]` counts those that are not discarded.

    Args:
        decoder: As for `compile_decoder_for_dem`, but not a matching decoder.
        sampler: "model" draws the errors of the circuit's own model, and refuses a circuit whose model is not
            exact. "stim" runs Stim's flip simulator. "auto" takes the first where it can, and else the second.
        memory_budget: The bytes that one worker's batch may take. A long circuit runs in pieces that fit.
        discard_below: Discards the shots whose confidence is lower. Only "tiered-sweep" gives one.
        confidence_histogram: Counts the right and the wrong shots at each confidence in `custom_counts`, discarded or
            not, for `sweep_stim.analysis.postselection_curves`. A FAIL is wrong.
        **options: As for `compile_decoder_for_dem`.

    >>> import sweep_stim
    >>> task = sinter.Task(circuit=sweep_stim.memory_circuit("cubic", size=4, rounds=3, p=0.01))
    >>> sweep_stim.FusedSampler("majority-sweep").compiled_sampler_for_task(task).sample(500).shots
    500
    """

    def __init__(
        self,
        decoder: str = "greedy-sweep",
        *,
        memory_budget: int = MEMORY_BUDGET,
        sampler: str = "auto",
        discard_below: float | None = None,
        confidence_histogram: bool = False,
        **options: Any,
    ) -> None:
        if with_options(decoder, options)[0] not in FUSABLE:
            raise ValueError(f"Only automata can be fused: {', '.join(FUSABLE)}. Got {decoder!r}.")
        check_sampling_options(sampler, memory_budget)
        settings = parse_decoder(decoder, options)
        super().__init__(settings, Postselection.checked(settings.name, discard_below, confidence_histogram))
        self._sampler, self._memory_budget = sampler, memory_budget

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        """sinter's interface: prepares to sample the task's circuit, and to decode it with the task's model."""
        from sweep_stim.decoders.sampling.trials import plan_trials

        self._refuse_postselection(task)
        circuit = stim.Circuit.from_file(task.circuit_path) if task.circuit is None else task.circuit
        trials = plan_trials(circuit, task.detector_error_model, self._settings, self._sampler, self._memory_budget)
        trials.postselection = self._postselection
        return _CompiledFusedSampler(
            self._settings.name, trials, task.collection_options.max_batch_size or trials.batch
        )

    def _refuse_postselection(self, task: sinter.Task) -> None:
        masks = (task.postselection_mask, task.postselected_observables_mask)
        if any(mask is not None and mask.any() for mask in masks):
            name, histogram = self._settings.name, self._postselection.histogram
            given = {"confidence_histogram": histogram, "sampler": self._sampler != "auto"}
            given["memory_budget"] = self._memory_budget != MEMORY_BUDGET
            only_fused = " and ".join(option for option, is_given in given.items() if is_given)
            raise ValueError(
                f"{name}{FUSED} cannot postselect on detectors or observables. Leave that postselection out, or use "
                f"{name}{f' without {only_fused}, which only a fused decoder takes' if only_fused else ''}."
            )


class _CompiledFusedSampler(sinter.CompiledSampler):
    def __init__(self, decoder: str, trials: Trials, max_batch_size: int) -> None:
        self._decoder, self.trials, self._max_batch_size = decoder, trials, max_batch_size

    def handles_throttling(self) -> bool:
        return True

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        shots = max(min(suggested_shots, self._max_batch_size, self.trials.next_batch_size()), 1)
        # Each batch is seeded by the operating system, so not even a forked copy of a worker repeats it.
        counts = self.trials.run(shots, np.random.default_rng())
        return sinter.AnonTaskStats(
            shots=shots,
            errors=counts.either,
            discards=counts.discarded,
            seconds=time.monotonic() - start,
            custom_counts=Counter(
                {**counts.custom, "fail": counts.unconverged, **revision_counts(self._decoder, shots)}
            ),
        )
