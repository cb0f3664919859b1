"""Samples a circuit and decodes it, a batch at a time, in the kernel's layout and within a memory budget."""

from __future__ import annotations

import abc
import functools
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import stim

from sweep_stim._base.arrays import PackedBits, unpack
from sweep_stim._base.limits import OverBudget
from sweep_stim.decoders.engines.engine import Engine, SoftOptions
from sweep_stim.decoders.engines.rounds import RoundByRound, may_be_read
from sweep_stim.decoders.sampling.postselection import Postselection, histogram_counts
from sweep_stim.decoders.sampling.simulation import PiecewiseSimulator, lookback_of
from sweep_stim.decoders.table import Settings
from sweep_stim.dem.mechanisms import read_mechanisms, restricted
from sweep_stim.dem.sources import exact_model_of, model_of
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.sampling import ModelSampler, NoiseSource
from sweep_stim.kernel.simd.rows import ROW_BYTES, SHOTS

_BATCH_BITS = 2**29  # Detectors times shots: enough for Stim to be efficient, and about a second for an automaton.
_MAX_BATCH = 2**14
_WHOLE_SHOTS_BATCH = 2**12  # A decoder in tiers needs thousands of shots to fill a row with those past tier 0.
_MIN_SIMULATED_BATCH = 256  # Stim pads a batch to its vector width, at most this.
_PIECE_BYTES = 2**27  # Larger pieces of a circuit are no faster to simulate.
_COPIES_OF_A_RECORD = 4  # Stim's record of results grows by doubling, and is then copied out.
_COPIES_OF_WHOLE_SHOTS = 3  # As drawn, as gathered, and as the decoder lays them out.
_FRAME_BITS = 32  # For each qubit and shot: the X and Z frames, and their unpacked copies.


@dataclass
class Counts:
    """What happened in some shots.

    Attributes:
        mispredicted: Shots with a wrong prediction for some observable.
        unconverged: Shots whose syndrome was not removed: the paper's FAIL.
        either: Shots that are mispredicted, unconverged or both.
        discarded: Shots with too little confidence, which the three counts above leave out.
        custom: What the decoder reports beside these.
    """

    shots: int = 0
    mispredicted: int = 0
    unconverged: int = 0
    either: int = 0
    discarded: int = 0
    custom: Counter[str] = field(default_factory=Counter)

    def add(self, other: Counts) -> None:
        self.shots += other.shots
        self.mispredicted += other.mispredicted
        self.unconverged += other.unconverged
        self.either += other.either
        self.discarded += other.discarded
        self.custom.update(other.custom)


class Trials(abc.ABC):
    """A circuit and a decoder, ready to run. Make it with `plan_trials`.

    Attributes:
        sampler: "model" or "stim".
        batch: The most shots to run at once.
        postselection: What is done with each shot's confidence.
    """

    sampler: str
    batch: int
    postselection = Postselection()

    def __init__(self, engine: Engine) -> None:
        self.engine, self._next_size = engine, SHOTS

    @abc.abstractmethod
    def run(self, shots: int, rng: np.random.Generator) -> Counts:
        """Samples and decodes up to `batch` shots, which follow from the state of `rng`."""

    def next_batch_size(self) -> int:
        """Sizes start small and double, so that a run that needs few shots ends soon."""
        size = min(self._next_size, self.batch)
        self._next_size = 2 * size
        return size

    def _counts(self, outcomes: Outcomes, flips: PackedBits) -> Counts:
        """Compares the predictions with the true flips, of shape (observables, ceil(shots / 8))."""
        wrong = np.bitwise_or.reduce(outcomes.predictions ^ flips, axis=0)
        marked = unpack(np.stack([wrong, outcomes.failed, wrong | outcomes.failed]), outcomes.shots)
        custom = self.engine.custom_counts(outcomes)
        if self.postselection.needs_confidence:
            assert outcomes.confidence is not None
            if self.postselection.histogram:
                custom.update(histogram_counts(outcomes.confidence, marked[2].astype(bool)))
            marked = marked[:, ~self.postselection.discards(outcomes.confidence)]
        mispredicted, unconverged, either = marked.sum(axis=1).tolist()
        return Counts(outcomes.shots, mispredicted, unconverged, either, outcomes.shots - marked.shape[1], custom)

    def _decode(self, events: PackedBits, shots: int) -> Outcomes:
        if self.postselection.needs_confidence:
            return self.engine.decode_softly(events, shots, SoftOptions(with_confidence=True), by_shot=False)
        return self.engine.decode(events, shots, by_shot=False)


def plan_trials(
    circuit: stim.Circuit, dem: stim.DetectorErrorModel | None, settings: Settings, sampler: str, memory_budget: float
) -> Trials:
    """Compiles the decoder, and chooses how to sample.

    Args:
        dem: The model that the decoder is given, if it is not the circuit's own. It is never sampled.
        sampler: "auto", "model" or "stim", as for `FusedSampler`.
    """
    own_model = None if sampler == "stim" else exact_model_of(circuit)
    if sampler == "model" and own_model is None:
        raise ValueError(
            "Stim gives this circuit no exact model of independent errors, so it must be simulated. "
            "Leave sampler=model out."
        )
    if dem is None:
        dem = model_of(circuit) if own_model is None else own_model
    engine = replace(settings, memory_budget=memory_budget).compile(dem)
    for message in engine.warnings:
        warnings.warn(message, stacklevel=3)
    _check_sizes_agree(circuit, engine)

    if own_model is not None:
        trials = _WholeModelTrials if _needs_whole_shots(engine) else _StreamedModelTrials
        try:
            return trials(engine, own_model, memory_budget)
        except OverBudget:  # The simulator can take smaller batches.
            if sampler == "model":
                raise
    return _SimulatedTrials(engine, circuit, memory_budget)


def _check_sizes_agree(circuit: stim.Circuit, engine: Engine) -> None:
    found, expected = ((each.num_detectors, each.num_observables) for each in (circuit, engine.lift))
    if found != expected:
        raise ValueError(
            f"The circuit has {found} detectors and observables, but its model has {expected}. "
            "Leave the model out to have it derived from the circuit."
        )


def _needs_whole_shots(engine: Engine) -> bool:
    """Whether all detectors are held to the end: for the decoder, for PyMatching, or because they are out of order."""
    if engine.needs_whole_shots or engine.why_not_streamed is not None or engine.lift.point_sector is not None:
        return True
    return any(automaton.has_spread_rounds for automaton in engine.automata())


def _fastest_batch(engine: Engine) -> int:
    """The number of shots in a batch that runs fastest if memory allows. It is a power of two."""
    least = _WHOLE_SHOTS_BATCH if engine.needs_whole_shots or engine.why_not_streamed else SHOTS
    shots = min(max(_BATCH_BITS // max(engine.lift.num_detectors, 1), least), _MAX_BATCH)
    return 1 << shots.bit_length() - 1


def _decoder_bytes(engine: Engine, shots: int) -> int:
    blocks = -(-shots // SHOTS)
    state = sum(automaton.scratch_bytes + automaton.bytes_per_block * blocks for automaton in engine.automata())
    held = _COPIES_OF_WHOLE_SHOTS * engine.lift.num_detectors * shots // 8 if _needs_whole_shots(engine) else 0
    return engine.scratch_bytes + state + held


class _StreamedModelTrials(Trials):
    """Each block of shots is swept as it is drawn, so its events are never stored."""

    sampler = "model"

    def __init__(self, engine: Engine, model: stim.DetectorErrorModel, memory_budget: float) -> None:
        super().__init__(engine)
        self.batch = _fastest_batch(engine)
        timelines = [automaton.timeline for automaton in engine.automata()]
        parts = restricted(read_mechanisms(model), functools.partial(may_be_read, timelines))
        self._model = ModelSampler(parts, engine.lift.num_detectors, engine.lift.num_observables)
        # The sampler's buffer holds the detectors that it draws at once and one more round, with as much room again.
        window_rows = 2 * (self._model.widest_slab + sum(timeline.detectors.shape[1] for timeline in timelines))
        if (needed := _decoder_bytes(engine, SHOTS) + window_rows * ROW_BYTES) > memory_budget:
            raise OverBudget.of(needed, memory_budget)

    def run(self, shots: int, rng: np.random.Generator) -> Counts:
        source, counts = NoiseSource(rng), Counts()
        for start in range(0, shots, SHOTS):
            block = self.engine.start(min(SHOTS, shots - start))
            assert isinstance(block, RoundByRound)
            flips = self._model.sample(source, block.read)
            counts.add(self._counts(block.finish(), flips[:, : (block.shots + 7) // 8]))
        return counts


class _WholeModelTrials(Trials):
    """A whole batch is drawn, and then decoded."""

    sampler = "model"

    def __init__(self, engine: Engine, model: stim.DetectorErrorModel, memory_budget: float) -> None:
        super().__init__(engine)
        self.batch = _fastest_batch(engine)
        while (needed := _decoder_bytes(engine, self.batch)) > memory_budget:
            if self.batch <= SHOTS:
                raise OverBudget.of(needed, memory_budget)
            self.batch //= 2
        self._model = ModelSampler(read_mechanisms(model), engine.lift.num_detectors, engine.lift.num_observables)

    def run(self, shots: int, rng: np.random.Generator) -> Counts:
        source, width = NoiseSource(rng), (shots + 7) // 8
        events = np.empty((self.engine.lift.num_detectors, width), np.uint8)
        flips = np.empty((self.engine.lift.num_observables, width), np.uint8)
        for start in range(0, width, ROW_BYTES):
            block = slice(start, start + ROW_BYTES)
            drawn = self._model.sample(source, functools.partial(_copy_into, events[:, block]))
            _copy_into(flips[:, block], drawn, 0)
        events[:, -1] &= 0xFF >> -shots % 8  # Clears the bits beyond the last shot.
        return self._counts(self._decode(events, shots), flips)


def _copy_into(block: PackedBits, rows: PackedBits, first: int) -> int:
    """A reader for `ModelSampler.sample` that stores the rows. Returns the first detector that it has not seen."""
    block[first : first + len(rows)] = rows[:, : block.shape[1]]
    return first + len(rows)


class _SimulatedTrials(Trials):
    """Stim simulates the circuit, in pieces that fit the budget."""

    sampler = "stim"

    def __init__(self, engine: Engine, circuit: stim.Circuit, memory_budget: float) -> None:
        super().__init__(engine)
        lookback = lookback_of(circuit)
        carried_bits: int = _FRAME_BITS * circuit.num_qubits + 8 * lookback

        def bytes_beside_the_piece(shots: int) -> int:
            return _decoder_bytes(engine, shots) + carried_bits * shots // 8

        def bytes_of_the_least_piece(shots: int) -> int:
            """The smallest piece is one round, taken as `lookback` measurements and as many detectors."""
            return _COPIES_OF_A_RECORD * 2 * lookback * shots // 8

        batch = _fastest_batch(engine)
        while (needed := bytes_beside_the_piece(batch) + bytes_of_the_least_piece(batch)) >= memory_budget:
            if batch <= _MIN_SIMULATED_BATCH:
                raise OverBudget.of(needed, memory_budget)
            batch //= 2
        # With 8 rounds or more to a piece, carrying the frame between pieces costs little.
        worthwhile = max(_PIECE_BYTES, 8 * bytes_of_the_least_piece(batch))
        piece_bytes = int(min(memory_budget - bytes_beside_the_piece(batch), worthwhile))
        self.batch = batch
        self.simulator = PiecewiseSimulator(circuit, 8 * piece_bytes // (_COPIES_OF_A_RECORD * batch))

    def run(self, shots: int, rng: np.random.Generator) -> Counts:
        seed = int(rng.bit_generator.random_raw())
        if _needs_whole_shots(self.engine):
            pieces: list[PackedBits] = []
            flips = self.simulator.sample(shots, seed, pieces.append)
            return self._counts(self._decode(np.concatenate(pieces), shots), flips)
        stream = self.engine.start(shots)
        flips = self.simulator.sample(shots, seed, stream.feed)
        return self._counts(stream.finish(), flips)
