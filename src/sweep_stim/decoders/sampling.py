"""Samples a circuit and counts a decoder's failures, a batch at a time, in the kernel's layout and a memory budget.

Shots come from the model, or from Stim's flip simulator, which runs a long circuit in pieces to keep its records small.
"""

from __future__ import annotations

import abc
import functools
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import stim

from sweep_stim._base.arrays import PackedBits, unpack
from sweep_stim._base.limits import OverBudget
from sweep_stim._base.progress import Progress
from sweep_stim.decoders.engines.engine import Engine, SoftOptions
from sweep_stim.decoders.engines.rounds import RoundByRound, may_be_read
from sweep_stim.decoders.for_sinter import MEMORY_BUDGET, check_sampling_options
from sweep_stim.decoders.postselection import Postselection, histogram_counts
from sweep_stim.decoders.table import FUSABLE, FUSED, Settings, parse_decoder, with_options
from sweep_stim.dem.mechanisms import read_mechanisms, restricted
from sweep_stim.dem.sources import exact_model_of, from_any_stim, model_of
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.kernel.sampling import ModelSampler, NoiseSource
from sweep_stim.kernel.simd import ROW_BYTES, SHOTS

_QUIET_SECONDS = 2.0  # Shorter work shows no progress.
_BATCH_BITS = 2**29  # Detectors times shots: enough for Stim to be efficient, and about a second for an automaton.
_MAX_BATCH = 2**14
_WHOLE_SHOTS_BATCH = 2**12  # A decoder in tiers needs thousands of shots to fill a row with those past tier 0.
_MIN_SIMULATED_BATCH = 256  # Stim pads a batch to its vector width, at most this.
_PIECE_BYTES = 2**27  # Larger pieces of a circuit are no faster to simulate.
_COPIES_OF_A_RECORD = 4  # Stim's record of results grows by doubling, and is then copied out.
_COPIES_OF_WHOLE_SHOTS = 3  # As drawn, as gathered, and as the decoder lays them out.
_FRAME_BITS = 32  # For each qubit and shot: the X and Z frames, and their unpacked copies.


@dataclass(frozen=True)
class FailureCount:
    """What `count_failures` found.

    Attributes:
        shots: How many were run.
        failures: What sinter counts as errors under the same decoder's name: the mispredicted shots and, for a
            `-fused` name, the unconverged ones too.
        mispredicted: Shots with a wrong prediction for some observable. An unconverged shot gets a prediction too.
        unconverged: Shots whose syndrome was not removed: the paper's FAIL.
        custom_counts: Whatever else the decoder reports, such as how many shots each of its tiers decided.
        sampler: "model" if the circuit's model was sampled, and "stim" if the circuit was simulated.
        seconds: The time spent on sampling and decoding. Comparisons of two counts ignore it.
    """

    shots: int
    failures: int
    mispredicted: int
    unconverged: int
    custom_counts: dict[str, int]
    sampler: str
    seconds: float = field(compare=False)

    @property
    def rate(self) -> float:
        """Failures per shot."""
        return self.failures / self.shots


def count_failures(
    circuit: stim.Circuit,
    decoder: str = "greedy-sweep",
    *,
    shots: int,
    seed: int | None = None,
    max_failures: int | None = None,
    dem: stim.DetectorErrorModel | None = None,
    progress: bool = True,
    **options: Any,
) -> FailureCount:
    """Samples a circuit and decodes it in this process, as fast as a `-fused` decoder does in sinter.

    A name counts what it counts in sinter. Under "sweep", a shot fails if its prediction is wrong. Under
    "sweep-fused" it also fails if its syndrome is not removed, as in the paper. One seed gives both the same shots.

    Args:
        circuit: A circuit with detectors and observables.
        decoder: Any name from `sinter_decoders`. It may carry options, as in "sweep:t_max=20".
        shots: How many to run.
        seed: The same seed and arguments give the same count, with the same versions of this package, Stim and
            NumPy. By default the operating system supplies one.
        max_failures: Stops after the batch that reaches this many.
        dem: A model for the decoder, in place of the circuit's own. The shots still come from the circuit.
        progress: Shows progress on standard error, once the work has taken two seconds.
        **options: The options of `compile_decoder_for_dem`, and `sampler` and `memory_budget` as for `FusedSampler`.

    Raises:
        ValueError: The circuit cannot be decoded, or an argument is wrong. The message says what to do.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=4, rounds=4, p=0.03)
    >>> count = count_failures(circuit, "majority-sweep", shots=10_000, seed=1)
    >>> count.shots, 0 < count.rate < 0.1
    (10000, True)
    >>> count == count_failures(circuit, "majority-sweep", shots=10_000, seed=1)
    True
    """
    circuit = from_any_stim(circuit)
    if not isinstance(circuit, stim.Circuit):
        raise ValueError(
            f"Expected a stim.Circuit to sample, got {type(circuit).__name__}. "
            "For a file, pass stim.Circuit.from_file(path). A model for the decoder goes in dem=."
        )
    shots = _whole_number("shots", shots, least=1)
    enough = shots if max_failures is None else _whole_number("max_failures", max_failures, least=1)
    rng = np.random.default_rng(None if seed is None else _whole_number("seed", seed, least=0))
    name, is_fused, options = _read_name(decoder, options)
    sampler, memory_budget = options.pop("sampler", "auto"), options.pop("memory_budget", MEMORY_BUDGET)
    check_sampling_options(sampler, memory_budget)
    trials = plan_trials(circuit, dem, parse_decoder(name, options), sampler, memory_budget)

    total, failures, start = Counts(), 0, time.monotonic()
    with Progress(decoder, shots, enabled=progress, delay=_QUIET_SECONDS) as bar:
        while total.shots < shots and failures < enough:
            total.add(trials.run(min(trials.next_batch_size(), shots - total.shots), rng))
            failures = total.either if is_fused else total.mispredicted
            done = max(total.shots, shots * failures / enough)
            bar.update(done, note=f"{failures:,} failures in {total.shots:,} shots")
    return FailureCount(
        shots=total.shots,
        failures=failures,
        mispredicted=total.mispredicted,
        unconverged=total.unconverged,
        custom_counts=dict(total.custom),
        sampler=trials.sampler,
        seconds=time.monotonic() - start,
    )


def _read_name(full_name: str, options: dict[str, Any]) -> tuple[str, bool, dict[str, Any]]:
    """The decoder's name, whether it is fused, and the options from both the name and the arguments."""
    name, is_fused, options = with_options(full_name, options)
    if "discard_on_fail" in options:
        raise ValueError("count_failures discards nothing. Leave discard_on_fail out, and read `unconverged`.")
    for option in sorted(options.keys() & {"discard_below", "confidence_histogram"}):
        raise ValueError(
            f"count_failures does not post-select. Leave {option} out, or collect with sinter or sweep-stim collect."
        )
    if is_fused and name not in FUSABLE:
        raise ValueError(f"There is no decoder {name}{FUSED}. These have a fused form: {', '.join(FUSABLE)}.")
    return name, is_fused, options


def _whole_number(name: str, value: float, least: int) -> int:
    """Checks a whole-number argument, which may be written 1e6 as well as 1_000_000."""
    if not isinstance(value, Real) or isinstance(value, bool) or not value >= least or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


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


def lookback_of(circuit: stim.Circuit) -> int:
    """How many measurements back the circuit's instructions reach."""
    return max(map(int, re.findall(r"rec\[-(\d+)", str(circuit))), default=0)


def cut_into_pieces(circuit: stim.Circuit, most: int) -> list[tuple[stim.Circuit, int]]:
    """Cuts a circuit into consecutive pieces of about `most` measurements and detectors.

    Returns:
        Each piece, and how many times in a row it runs.
    """
    if _num_records(circuit) <= most:
        return [(circuit, 1)]
    pieces, start, size = [], 0, 0
    for i in range(len(circuit)):
        added = _num_records(circuit[i : i + 1])
        if size + added > most:
            pieces.append((circuit[start:i], 1))
            start, size = i, 0
        if added > most and isinstance(loop := circuit[i], stim.CircuitRepeatBlock):
            pieces += _cut_loop(loop.body_copy(), loop.repeat_count, most)
            start = i + 1
        else:
            size += added
    return [(piece, times) for piece, times in [*pieces, (circuit[start:], 1)] if len(piece)]


def _cut_loop(body: stim.Circuit, repeats: int, most: int) -> list[tuple[stim.Circuit, int]]:
    at_once = most // _num_records(body)
    if not at_once:
        return cut_into_pieces(body, most) * repeats
    times, left_over = divmod(repeats, at_once)
    return [(body * at_once, times), (body * left_over, 1)]


def _num_records(circuit: stim.Circuit) -> int:
    return int(circuit.num_measurements + circuit.num_detectors)


class PiecewiseSimulator:
    """Samples a circuit, holding about `most_records` measurements and detectors at a time."""

    def __init__(self, circuit: stim.Circuit, most_records: int) -> None:
        self.pieces = cut_into_pieces(circuit, most_records)
        self._num_qubits, self._num_observables = circuit.num_qubits, circuit.num_observables
        self._lookback = lookback_of(circuit)

    def sample(self, shots: int, seed: int, feed: Callable[[PackedBits], None]) -> PackedBits:
        """Passes each piece's detectors to `feed`, and returns the observables' flips.

        Both have a row of packed shots for each detector or observable.
        """
        # Stabilizers stay randomized, or a detector that is not deterministic would never fire.
        simulator = stim.FlipSimulator(batch_size=shots, num_qubits=self._num_qubits, seed=seed)
        flips = np.zeros((self._num_observables, (shots + 7) // 8), np.uint8)
        is_first = True
        for piece, times in self.pieces:
            for _ in range(times):
                if not is_first:
                    self._forget_history(simulator)
                is_first = False
                simulator.do(piece)
                feed(simulator.get_detector_flips(bit_packed=True))
                flips[: simulator.num_observables] ^= simulator.get_observable_flips(bit_packed=True)
        return flips

    def _forget_history(self, simulator: stim.FlipSimulator) -> None:
        """Empties the simulator's records, keeping its frame and the measurements that are still needed."""
        xs, zs, measured, _, _ = simulator.to_numpy(
            bit_packed=True, output_xs=True, output_zs=True, output_measure_flips=True
        )
        simulator.clear()
        simulator.append_measurement_flips(measured[max(len(measured) - self._lookback, 0) :])
        # Clearing draws a random frame for qubits that start in |0>, which these no longer do.
        fresh_xs, fresh_zs, *_ = simulator.to_numpy(bit_packed=True, output_xs=True, output_zs=True)
        for pauli, change in (("X", xs ^ fresh_xs), ("Z", zs ^ fresh_zs)):
            if change.any():
                simulator.broadcast_pauli_errors(pauli=pauli, mask=unpack(change, simulator.batch_size).view(np.bool_))
