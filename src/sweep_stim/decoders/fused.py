"""A sinter sampler that feeds Stim's flip simulator straight to the kernel."""

from __future__ import annotations

import re
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np
import sinter
import stim

from sweep_stim._base.arrays import unpack
from sweep_stim.decoders.engine import Engine
from sweep_stim.decoders.table import FUSABLE, FUSED, parse_decoder
from sweep_stim.dem.sources import model_of
from sweep_stim.kernel.rows import SHOTS

_BATCH_BITS = 2**29  # Detection events in a batch. Stim is fastest on wide ones.
_PIECE_BYTES = 2**27  # Larger pieces of a circuit are no faster to simulate.
_MAX_BATCH = 2**14
_MIN_BATCH = 256  # Stim pads a batch to its vector width, at most this.
_COPIES = 4  # Of each record: Stim's grows by doubling, and is copied out.


class FusedSampler(sinter.Sampler):
    """Samples and decodes in one layout, which skips the transposes that dominate Stim's detector sampler.

    As in the paper, a FAIL is an error. `custom_counts["fail"]` counts them.

    Args:
        decoder, **options: As for `compile_decoder_for_dem`, for an automaton.
        memory_budget: The bytes that one worker's batch may take. A long circuit runs in pieces that fit.
    """

    def __init__(self, decoder: str = "greedy-sweep", *, memory_budget: int = 2**30, **options: Any) -> None:
        if decoder not in FUSABLE:
            raise ValueError(f"Only automata can be fused: {', '.join(FUSABLE)}. Got {decoder!r}.")
        if not isinstance(memory_budget, int | float) or not memory_budget > 0:
            raise ValueError(f"memory_budget must be a number of bytes; got {memory_budget!r}.")
        self._settings, self._memory_budget = parse_decoder(decoder, options), memory_budget

    def compiled_sampler_for_task(self, task: sinter.Task) -> sinter.CompiledSampler:
        name = self._settings.name
        masks = (task.postselection_mask, task.postselected_observables_mask)
        if any(mask is not None and mask.any() for mask in masks):
            raise ValueError(f"{name}{FUSED} cannot postselect. Use {name}, or leave the postselection out.")
        circuit = stim.Circuit.from_file(task.circuit_path) if task.circuit is None else task.circuit
        dem = task.detector_error_model
        engine = self._settings.compile(model_of(circuit) if dem is None else dem)
        for caution in engine.cautions:
            warnings.warn(caution, stacklevel=2)
        found, expected = ((each.num_detectors, each.num_observables) for each in (circuit, engine.lift))
        if found != expected:
            raise ValueError(
                f"The task's circuit has {found} detectors and observables, but its model has {expected}. "
                "Leave the model out to have it derived from the circuit."
            )
        lookback = max(map(int, re.findall(r"rec\[-(\d+)", str(circuit))), default=0)
        automata = engine.automata()
        holds_all = engine.lift.point_sector or any(automaton.is_scattered for automaton in automata)
        # Bits for each shot, beside the piece being simulated: the frame unpacked, and what is held over.
        fixed = 32 * circuit.num_qubits + 8 * lookback + 3 * circuit.num_detectors * bool(holds_all)

        fastest = min(max(_BATCH_BITS // max(circuit.num_detectors, 1), SHOTS), _MAX_BATCH)
        batch = 1 << fastest.bit_length() - 1
        while True:
            state = sum(a.scratch_bytes + a.bytes_per_block * -(-batch // SHOTS) for a in automata)
            room = self._memory_budget - state - fixed * batch // 8
            needed = _COPIES * 2 * lookback * batch // 8
            if room > needed:
                break
            if batch <= _MIN_BATCH:
                raise ValueError(
                    f"The smallest batch of this circuit takes {self._memory_budget - room + needed:,.0f} bytes, "
                    f"more than the memory budget of {self._memory_budget:,.0f}. Raise it, as in "
                    f"{name}{FUSED}:memory_budget=BYTES, or use {name}."
                )
            batch //= 2
        records = int(min(room, max(_PIECE_BYTES, 8 * needed))) * 8 // (_COPIES * batch)
        batch = min(batch, task.collection_options.max_batch_size or batch)
        return _CompiledFusedSampler(_pieces(circuit, records), circuit.num_qubits, lookback, engine, batch)


def _records(circuit: stim.Circuit) -> int:
    return int(circuit.num_measurements + circuit.num_detectors)


def _pieces(circuit: stim.Circuit, most: int) -> list[stim.Circuit]:
    """Cuts a circuit into consecutive pieces of about `most` measurements and detectors."""
    if _records(circuit) <= most:
        return [circuit]
    pieces, start, size = [], 0, 0
    for i in range(len(circuit)):
        added = _records(circuit[i : i + 1])
        if size + added > most:
            pieces.append(circuit[start:i])
            start, size = i, 0
        if added > most and isinstance(loop := circuit[i], stim.CircuitRepeatBlock):
            body = loop.body_copy()
            at_once = max(most // _records(body), 1)
            times, rest = divmod(loop.repeat_count, at_once)
            pieces += _pieces(body * at_once, most) * times + [body * rest]
            start = i + 1
        else:
            size += added
    return [piece for piece in [*pieces, circuit[start:]] if len(piece)]


class _CompiledFusedSampler(sinter.CompiledSampler):
    def __init__(self, pieces: list[stim.Circuit], num_qubits: int, lookback: int, engine: Engine, batch: int) -> None:
        self.pieces, self.num_qubits, self.lookback = pieces, num_qubits, lookback
        self.engine, self.batch = engine, batch
        self.simulator: stim.FlipSimulator | None = None
        self.ramp = SHOTS

    def handles_throttling(self) -> bool:
        return True

    def sample(self, suggested_shots: int) -> sinter.AnonTaskStats:
        start = time.monotonic()
        shots = max(min(suggested_shots, self.batch, self.ramp), 1)
        self.ramp = min(2 * self.ramp, self.batch)
        if self.simulator is None or self.simulator.batch_size != shots:
            # Detectors and observables are deterministic, so random stabilizers cannot change them.
            self.simulator = stim.FlipSimulator(
                batch_size=shots, num_qubits=self.num_qubits, disable_stabilizer_randomization=True
            )
        simulator, stream = self.simulator, self.engine.start(shots)
        flips = np.zeros((self.engine.lift.num_observables, (shots + 7) // 8), np.uint8)
        simulator.clear()
        for i, piece in enumerate(self.pieces):
            if i:
                self._forget_history(simulator)
            simulator.do(piece)
            stream.feed(simulator.get_detector_flips(bit_packed=True))
            flips[: simulator.num_observables] ^= simulator.get_observable_flips(bit_packed=True)
        outcomes = stream.finish()
        wrong = np.bitwise_or.reduce(outcomes.predictions ^ flips, axis=0) | outcomes.failed
        errors, fails = (int(unpack(row, shots).sum()) for row in (wrong, outcomes.failed))
        return sinter.AnonTaskStats(
            shots=shots, errors=errors, seconds=time.monotonic() - start, custom_counts=Counter({"fail": fails})
        )

    def _forget_history(self, simulator: stim.FlipSimulator) -> None:
        """Empties the simulator's records, keeping its frame and the measurements that are still needed."""
        xs, zs, measured, _, _ = simulator.to_numpy(
            bit_packed=True, output_xs=True, output_zs=True, output_measure_flips=True
        )
        simulator.clear()
        simulator.append_measurement_flips(measured[max(len(measured) - self.lookback, 0) :])
        for pauli, frame in (("X", xs), ("Z", zs)):
            if frame.any():
                simulator.broadcast_pauli_errors(pauli=pauli, mask=unpack(frame, simulator.batch_size).view(np.bool_))
