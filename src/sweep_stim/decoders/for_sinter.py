"""The entries of sinter's `custom_decoders`: decoders, and samplers that decode shots in the layout that they draw.

Both also serve `sinter.predict_observables` and `sinter.predict_on_disk`. Every worker loads this module, so it imports
a kernel only when one is used.
"""

from __future__ import annotations

import time
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import sinter
import stim

from sweep_stim.decoders.postselection import Postselection
from sweep_stim.decoders.revisions import revision_counts
from sweep_stim.decoders.table import (
    FUSABLE,
    FUSED,
    NAMES,
    RECOMMENDED,
    Settings,
    parse_decoder,
    split_name,
    with_options,
)

if TYPE_CHECKING:
    from sweep_stim.decoders.discarding import DiscardingDecoder
    from sweep_stim.decoders.sampling import Trials

SAMPLERS = ("auto", "model", "stim")
MEMORY_BUDGET = 2**30


def decoder_behind(entry: object) -> str | None:
    """Which of our decoders a sinter entry is, under whatever name it is registered. None if it is not ours."""
    return entry._settings.name if isinstance(entry, PredictsFromFiles) else None


def choices_of(entry: PredictsFromFiles) -> tuple[Settings, Postselection]:
    """The decoder with its options that one of our entries stands for, and what it does with a shot's confidence."""
    return entry._settings, entry._postselection


class PredictsFromFiles:
    """A base for sinter's entries, whether they are decoders or samplers."""

    def __init__(self, settings: Settings, postselection: Postselection, *, discard_on_fail: bool = False) -> None:
        self._settings, self._postselection, self._discard_on_fail = settings, postselection, discard_on_fail

    def _discarding_decoder(self, dem: stim.DetectorErrorModel) -> DiscardingDecoder:
        from sweep_stim.decoders.discarding import DiscardingDecoder

        return DiscardingDecoder(self._settings.compile(dem), self._discard_on_fail, self._postselection)

    def decode_via_files(
        self,
        *,
        num_shots: int,
        num_dets: int,
        num_obs: int,
        dem_path: Path,
        dets_b8_in_path: Path,
        obs_predictions_b8_out_path: Path,
        tmp_dir: Path,
    ) -> None:
        """sinter's interface for `predict_observables` and `predict_on_disk`: writes a prediction for every shot.

        The arguments are those of `sinter.Decoder.decode_via_files`.

        Raises:
            ValueError: `discard_on_fail` or `discard_below` would discard a shot, which these functions cannot report.
        """
        decoder = self._discarding_decoder(stim.DetectorErrorModel.from_file(dem_path))
        width = (num_dets + 7) // 8
        with open(dets_b8_in_path, "rb") as file:  # It may be a named pipe, which NumPy's fromfile cannot read.
            data = bytearray(file.read(num_shots * width))
        if len(data) < num_shots * width:
            raise ValueError(
                f"{num_shots:,} shots of {num_dets:,} detectors take {num_shots * width:,} bytes, and "
                f"{dets_b8_in_path} ends after {len(data):,}."
            )
        shots = np.frombuffer(data, np.uint8).reshape(num_shots, width)
        predictions, discards = decoder.predictions_and_discards(shots)
        if discards.any():
            is_by_confidence = self._postselection.discard_below is not None
            options = ["discard_on_fail"] * self._discard_on_fail + ["discard_below"] * is_by_confidence
            result = "return_confidence" if is_by_confidence else "return_converged"
            raise ValueError(
                f"{' and '.join(options)} would discard {np.count_nonzero(discards):,} of these {num_shots:,} shots, "
                "and sinter's predict functions have no way to say which. Leave the option out to get a prediction on "
                f'every shot, or use compile_decoder_for_dem(dem, "{self._settings.name}").decode_batch(shots, '
                f"{result}=True)."
            )
        Path(obs_predictions_b8_out_path).write_bytes(predictions.tobytes())  # NumPy's tofile can miss a full disk.


def sinter_decoders() -> dict[str, sinter.Decoder | sinter.Sampler]:
    """Every decoder by name, for sinter's `custom_decoders` or `--custom_decoders_module_function`.

    Returns:
        Each decoder with its default options, and each `-fused` form.

    >>> list(sinter_decoders())[:2]
    ['sweep', 'greedy-sweep']
    """
    return {name: entry_for(name) for name in (*NAMES, *(name + FUSED for name in FUSABLE))}


def entry_for(full_name: str) -> sinter.Decoder | sinter.Sampler:
    """The entry for a name, which may carry options: "greedy-sweep-fused:sweeps_per_round=2"."""
    name, fused, options = split_name(full_name)
    return FusedSampler(name, **options) if fused else SinterDecoder(name, **options)


class SinterDecoder(PredictsFromFiles, sinter.Decoder):
    """A decoder with your own options. Register it under a new name: sinter tells results apart by name.

    Args:
        decoder: As for `compile_decoder_for_dem`.
        discard_on_fail: Has sinter discard the shots that do not converge.
        discard_below: Has sinter discard the shots whose confidence is lower. Only "tiered-sweep" gives one.
        **options: As for `compile_decoder_for_dem`.

    >>> custom_decoders = {"sweep-twice": SinterDecoder("sweep", sweeps_per_round=2)}
    """

    def __init__(
        self,
        decoder: str = "greedy-sweep",
        *,
        discard_on_fail: bool = False,
        discard_below: float | None = None,
        **options: Any,
    ) -> None:
        if discard_on_fail not in (False, True):
            raise ValueError(f"discard_on_fail must be True or False (1 or 0); got {discard_on_fail!r}.")
        if "confidence_histogram" in options:
            raise ValueError(
                f"There is no option 'confidence_histogram' here: only a FusedSampler records one. Leave it out, or "
                f"use {RECOMMENDED}{FUSED}:confidence_histogram=1, with no postselection on detectors or observables."
            )
        settings = parse_decoder(decoder, options)
        postselection = Postselection.checked(settings.name, discard_below)
        super().__init__(settings, postselection, discard_on_fail=bool(discard_on_fail))

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        """sinter's interface: finds the lattice in `dem`, and compiles a decoder for it."""
        from sweep_stim.decoders.compiled import CompiledDecoder

        if self._discard_on_fail or self._postselection.needs_confidence:
            return self._discarding_decoder(dem)
        return CompiledDecoder(self._settings.compile(dem))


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
        from sweep_stim.decoders.sampling import plan_trials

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
