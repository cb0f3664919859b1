"""The entries of sinter's `custom_decoders`."""

from __future__ import annotations

import time
from collections import Counter
from typing import Any

import numpy as np
import sinter
import stim

from sweep_stim._arrays import Array
from sweep_stim.automaton.options import RULES
from sweep_stim.automaton.rows import SHOTS
from sweep_stim.decoders.compiled import CompiledDecoder
from sweep_stim.decoders.names import FUSED, NAMES, parse_decoder, split_name

_BATCH_BYTES = 2**23  # Batches of about this many packed detection events stay in cache.
_MAX_BATCH = 2**14
_SIMD_SHOTS = 256  # Stim pads a batch to its vector width, at most this.


def sinter_decoders() -> dict[str, sinter.Decoder | sinter.Sampler]:
    """Every decoder by name, for sinter's `custom_decoders` or `--custom_decoders_module_function`.

    >>> list(sinter_decoders())[:2]
    ['sweep', 'greedy-sweep']
    """
    return {name: entry_for(name) for name in (*NAMES, *(rule + FUSED for rule in RULES))}


def entry_for(spelled: str) -> sinter.Decoder | sinter.Sampler:
    """The entry for a name, which may carry options: "greedy-sweep-fused:sweeps_per_round=2"."""
    name, fused, options = split_name(spelled)
    return FusedSampler(name, **options) if fused else SinterDecoder(name, **options)


class SinterDecoder(sinter.Decoder):
    """A decoder with your own options. Register it under a new name: sinter tells results apart by name.

    Args:
        decoder, **options: As for `compile_decoder_for_dem`.
        discard_on_fail: Has sinter discard the shots that do not converge.
    """

    def __init__(self, decoder: str = "greedy-sweep", *, discard_on_fail: bool = False, **options: Any) -> None:
        if discard_on_fail not in (False, True):
            raise ValueError(f"discard_on_fail must be True or False (1 or 0); got {discard_on_fail!r}.")
        self._settings, self._discard_on_fail = parse_decoder(decoder, options), discard_on_fail

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        return (_Discarding if self._discard_on_fail else CompiledDecoder)(dem, *self._settings)


class _Discarding(CompiledDecoder):
    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Array) -> Array:
        predictions, converged = self.decode_batch(
            bit_packed_detection_event_data, bit_packed_shots=True, bit_packed_predictions=True, return_converged=True
        )
        return np.column_stack([predictions, (~converged).astype(np.uint8)])


class FusedSampler(sinter.Sampler):
    """Samples and decodes in one layout, which skips the transposes that dominate Stim's detector sampler.

    As in the paper, a FAIL is an error. `custom_counts["fail"]` counts them.

    Args:
        decoder, **options: As for `compile_decoder_for_dem`, for an automaton.
        memory_budget: The bytes that one worker's batch may take.
    """

    def __init__(self, decoder: str = "greedy-sweep", *, memory_budget: int = 2**30, **options: Any) -> None:
        if decoder not in RULES:
            raise ValueError(f"Only automata can be fused: {', '.join(RULES)}. Got {decoder!r}.")
        if not isinstance(memory_budget, int | float) or not memory_budget > 0:
            raise ValueError(f"memory_budget must be a number of bytes; got {memory_budget!r}.")
        self._settings, self._memory_budget = parse_decoder(decoder, options), memory_budget

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        name = self._settings[0]
        if any(mask is not None and mask.any() for mask in (task.postselection_mask, task.postselected_observables_mask)):
            raise ValueError(f"{name}{FUSED} cannot postselect. Use {name}, or leave the postselection out.")
        circuit = stim.Circuit.from_file(task.circuit_path) if task.circuit is None else task.circuit
        dem = task.detector_error_model
        decoder = CompiledDecoder(circuit.detector_error_model(approximate_disjoint_errors=True) if dem is None else dem, *self._settings)
        found, expected = ((each.num_detectors, each.num_observables) for each in (circuit, decoder))
        if found != expected:
            raise ValueError(
                f"The task's circuit has {found} detectors and observables, but its model has {expected}. "
                "Leave the model out to have it derived from the circuit."
            )
        # Stim's two records grow by doubling, and the detectors are copied out once.
        bits = 3 * circuit.num_measurements + 3 * circuit.num_detectors + 4 * circuit.num_qubits
        state = max((automaton.bytes_per_block for automaton in decoder._automata(False)), default=0)
        most = int((self._memory_budget - state) * 8 / max(bits, 1))
        if most < _SIMD_SHOTS:
            raise ValueError(
                f"The smallest batch of this circuit takes {(state + bits * _SIMD_SHOTS / 8) / 2**20:,.0f} MiB, "
                f"more than the memory budget of {self._memory_budget / 2**20:,.0f} MiB. Raise it, as in "
                f"{name}{FUSED}:memory_budget=BYTES, or use {name}."
            )
        fastest = min(max(_BATCH_BYTES * 8 // max(circuit.num_detectors, 1), SHOTS), _MAX_BATCH)
        limit = task.collection_options.max_batch_size or _MAX_BATCH
        return _CompiledFusedSampler(circuit, decoder, min(1 << min(most, fastest).bit_length() - 1, limit))


class _CompiledFusedSampler(sinter.CompiledSampler):
    def __init__(self, circuit: stim.Circuit, decoder: CompiledDecoder, batch: int) -> None:
        self.circuit, self.decoder, self.batch = circuit, decoder, batch
        self.simulator: stim.FlipSimulator | None = None
        self.ramp = SHOTS

    def handles_throttling(self) -> bool:
        return True

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        shots = max(min(suggested_shots, self.batch, self.ramp), 1)
        self.ramp = min(2 * self.ramp, self.batch)
        if self.simulator is not None and self.simulator.batch_size == shots:
            self.simulator.clear()
        else:
            self.simulator = stim.FlipSimulator(batch_size=shots, num_qubits=self.circuit.num_qubits)
        self.simulator.do(self.circuit)
        tally = self.decoder._decode(self.simulator.get_detector_flips(bit_packed=True), shots, by_shot=False)
        flips = self.simulator.get_observable_flips(bit_packed=True)
        wrong = np.bitwise_or.reduce(tally.predictions ^ flips, axis=0) | tally.failed
        errors, fails = (int(np.unpackbits(row, count=shots, bitorder="little").sum()) for row in (wrong, tally.failed))
        counts = Counter({"fail": fails})
        return sinter.AnonTaskStats(shots=shots, errors=errors, seconds=time.monotonic() - start, custom_counts=counts)
