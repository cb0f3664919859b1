"""The decoder that users hold."""

from __future__ import annotations

import functools
import warnings
from typing import Any, Literal, overload

import numpy as np
import numpy.typing as npt
import sinter
import stim

from sweep_stim._arrays import Array, Ragged
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.belief import BeliefAutomaton
from sweep_stim.automaton.events import block_of, by_detector
from sweep_stim.automaton.options import Options
from sweep_stim.automaton.rows import SHOTS
from sweep_stim.decoders.matching import Matcher, loop_matcher, point_matcher
from sweep_stim.decoders.names import parse_decoder
from sweep_stim.decoders.shots import Tally, packed_shots
from sweep_stim.decoders.stream import Stream
from sweep_stim.lift import lift


def compile_decoder_for_dem(
    dem: stim.DetectorErrorModel, decoder: str = "greedy-sweep", **options: Any
) -> CompiledDecoder:
    """Finds the lattice in a detector error model, and compiles a decoder for it.

    Args:
        dem: The model, decomposed or not.
        decoder: "sweep", "greedy-sweep", "majority-sweep", "belief-sweep", "mwpm" or "mwpm-correlated".
        **options: For the automata only.
            direction: The sweep direction in the detectors' spatial coordinates, or a list of directions
                to cycle through. By default, one along the lattice's diagonal, or all of them in turn if
                the lattice has boundaries.
            sweeps_per_round: Steps of the rule after each noisy round. Defaults to 1.
            t_max: The paper's T_max: a shot FAILs unless T_max - 1 steps after the last round remove its
                syndrome. Defaults to 8 times the lattice's diameter, and more when directions cycle.
            tie_break: Which future checks a vertex pushes on when it cannot push on all: the "highest"
                (the default), the "lowest", a "scattered" pseudo-random choice, or none ("idle").
            update_order: "simultaneous" (the default), or "sublattices": the even
                vertices and then the odd ones.
            window, iterations: For "belief-sweep": the rounds held at once (16), and the iterations
                in each of the two tries on a window (32).

    Raises:
        ValueError: The model cannot be swept, or an option is wrong. The message says what to do.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=6, rounds=4, p=0.002)
    >>> decoder = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model())
    >>> events, flips = circuit.compile_detector_sampler(seed=1).sample(100, separate_observables=True)
    >>> bool((decoder.decode_batch(events) == flips).all())
    True
    """
    return CompiledDecoder(dem, *parse_decoder(decoder, options))


class CompiledDecoder(sinter.CompiledDecoder):
    """A decoder for one detector error model. Make it with `compile_decoder_for_dem`."""

    def __init__(self, dem: stim.DetectorErrorModel, name: str, options: Options | None) -> None:
        self._name, self._options = name, options
        self._lift = lift(dem, shorten=options is not None)
        self._matchers: list[Matcher] = []
        self._compiled: dict[bool, list[Automaton]] = {}
        correlated = name == "mwpm-correlated"
        if options is None:
            self._matchers += [loop_matcher(sector, correlated=correlated) for sector in self._lift.loops]
        if self._lift.points is not None:
            self._matchers.append(point_matcher(self._lift.points, correlated=correlated))
        self._automata(False)
        if ignored := self._lift.undetectable + sum(sector.kinds["unmodelled"] for sector in self._lift.loops):
            warnings.warn(
                f"{ignored:,} of the model's errors are undetectable, or are not errors of qubits or measurements, "
                "so the decoder may not correct them. For the counts, run sweep-stim explain or sweep_stim.explain.",
                stacklevel=3,
            )

    @property
    def num_detectors(self) -> int:
        return self._lift.num_detectors

    @property
    def num_observables(self) -> int:
        return self._lift.num_observables

    @functools.cached_property
    def check_matrix(self) -> Any:
        """Sparse, of shape (checks, qubits): the checks that each column of a correction flips."""
        firsts = np.cumsum([0, *(sector.num_checks for sector in self._lift.loops)])
        parts = [
            s.qubits.detectors.xor(np.arange(s.num_checks) + n) for s, n in zip(self._lift.loops, firsts, strict=False)
        ]
        return Ragged.stack([Ragged.from_lists([]), *parts]).matrix(firsts[-1]).T

    @functools.cached_property
    def observable_matrix(self) -> Any:
        """Sparse, of shape (observables, qubits): the observables that each column of a correction flips."""
        parts = [sector.qubits.observables for sector in self._lift.loops]
        return Ragged.stack([Ragged.from_lists([]), *parts]).matrix(self.num_observables).T

    @functools.cached_property
    def detector_checks(self) -> Array:
        """Each detector's row in `check_matrix`, or -1 for a detector that is not swept."""
        out, first = np.full(self.num_detectors, -1), 0
        for sector in self._lift.loops:
            stored, offsets = sector.timeline.rounds()
            table = sector.timeline.detectors[stored]
            rounds, checks = np.nonzero(table >= 0)
            out[table[rounds, checks] + offsets[rounds]] = first + checks
            first += sector.num_checks
        return out

    @overload
    def decode(
        self,
        detection_events: npt.ArrayLike,
        *,
        return_correction: Literal[False] = False,
        return_converged: Literal[False] = False,
    ) -> Array: ...

    @overload
    def decode(
        self, detection_events: npt.ArrayLike, *, return_correction: bool = False, return_converged: bool = False
    ) -> Any: ...

    def decode(
        self, detection_events: npt.ArrayLike, *, return_correction: bool = False, return_converged: bool = False
    ) -> Any:
        """Decodes one shot, of shape (detectors,). Returns what `decode_batch` does, for that shot."""
        shot = np.asarray(detection_events)
        if shot.ndim != 1:
            raise ValueError(
                f"decode takes one shot, of shape ({self.num_detectors},); got {shot.shape}. "
                "For many shots, use decode_batch."
            )
        out = self.decode_batch(shot[None], return_correction=return_correction, return_converged=return_converged)
        return tuple(part[0] for part in out) if isinstance(out, tuple) else out[0]

    @overload
    def decode_batch(
        self,
        shots: npt.ArrayLike,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        return_correction: Literal[False] = False,
        return_converged: Literal[False] = False,
    ) -> Array: ...

    @overload
    def decode_batch(
        self,
        shots: npt.ArrayLike,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        return_correction: bool = False,
        return_converged: bool = False,
    ) -> Any: ...

    def decode_batch(
        self,
        shots: npt.ArrayLike,
        *,
        bit_packed_shots: bool = False,
        bit_packed_predictions: bool = False,
        return_correction: bool = False,
        return_converged: bool = False,
    ) -> Any:
        """Predicts which observables flipped. A shot that does not converge gets its best prediction.

        Args:
            shots: Bits of shape (shots, detectors) or, if `bit_packed_shots`, little-endian uint8 of
                shape (shots, ceil(detectors / 8)).
            bit_packed_predictions: Packs the predictions and the correction in the same way.
            return_correction: Also returns the swept qubits to flip, of shape (shots, qubits).
                `check_matrix` says which qubit each column is.
            return_converged: Also returns a bool for each shot: False where the paper's decoder FAILs.

        Returns:
            The predictions, uint8 of shape (shots, observables); or a tuple of them, then the correction,
            then the convergence, with each only if it was asked for.
        """
        packed = packed_shots(shots, self.num_detectors, bit_packed_shots)
        tally = self._decode(packed, return_correction)
        return tally.results(bit_packed_predictions, return_correction, return_converged)

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Array) -> Array:
        """sinter's interface: `decode_batch` with both sides bit-packed."""
        return self.decode_batch(bit_packed_detection_event_data, bit_packed_shots=True, bit_packed_predictions=True)

    def stream(self, shots: int, *, with_correction: bool = False) -> Stream:
        """Starts decoding `shots` shots round by round. See `Stream`."""
        if self._options is None:
            raise ValueError(f"{self._name} needs all the rounds at once. Use decode_batch, or an automaton.")
        return Stream(self._lift, self._automata(with_correction), self._matchers, shots, with_correction)

    def __repr__(self) -> str:
        return f"<CompiledDecoder {self._name}: {self.num_detectors} detectors, {self.num_observables} observables>"

    def _automata(self, with_correction: bool) -> list[Automaton]:
        options = self._options
        if options is None:
            if with_correction:
                raise ValueError(f"{self._name} predicts observables only. For a correction, use an automaton.")
            return []
        if with_correction not in self._compiled:
            build = BeliefAutomaton if options.rule == "belief-sweep" else Automaton
            self._compiled[with_correction] = [
                build(s, options, with_correction=with_correction) for s in self._lift.loops
            ]
        return self._compiled[with_correction]

    def _decode(self, packed: Array, with_correction: bool) -> Tally:
        shots, automata = len(packed), self._automata(with_correction)
        tally = Tally(shots, self.num_observables, automata)
        for automaton in automata:
            stored, offsets = automaton.timeline.rounds()
            for start in range(0, shots, SHOTS):
                events = block_of(packed, start, min(SHOTS, shots - start), by_shot=True)
                if automaton.is_scattered:
                    events = by_detector(events, self.num_detectors)
                run = automaton.start()
                run.feed(events, 0, stored, offsets)
                tally.add(run, start, run.finish())
        for matcher in self._matchers:
            tally.add_predictions(*matcher.predict(packed, shots, by_shot=True))
        return tally
