"""A family of memories or of computations, as sinter tasks."""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import sinter
import stim

from sweep_stim.circuits.experiments import logical_circuit, memory_circuit, rounds_of
from sweep_stim.circuits.program import Program, read_program
from sweep_stim.circuits.table import standard_spelling
from sweep_stim.lattices.table import family_of
from sweep_stim.lattices.torus import integer_rows

_MULTIPLES_OF_PERIODS = (1, 2, 3)
_LONGEST_PROGRAM = 100_000  # In characters. sinter cannot read a CSV file with a field of more than 131,072.


@dataclass(frozen=True)
class Experiment:
    """What `memory_circuit` takes, apart from the size, the rounds and the error rate p.

    Each attribute is the argument of that name. `q`, if given, stays fixed while p varies. `periods` is kept
    as text, such as "3,1/0,3". The metadata's entries, apart from L, p and rounds, make the same experiment again.

    With a `program`, it is what `logical_circuit` takes. The program is kept as one line of text, without its
    comments and layout, and it sets the basis and the rounds.

    >>> Experiment("bcc", code="color", q=0).metadata(4, 8, 0.01)
    {'L': 4, 'lattice': 'bcc', 'p': 0.01, 'rounds': 8, 'code': 'colour', 'q': 0.0}
    """

    lattice: str = "cubic"
    noise: str = "phase-flip"
    code: str = "toric"
    basis: str | None = None
    k: int | None = None
    dimension: int | None = None
    q: float | None = None
    periods: Sequence[Sequence[int]] | str | None = None
    bias: float | None = None
    erasure: float = 0.0
    schedule: str | None = None
    program: stim.Circuit | str | None = None

    def __post_init__(self) -> None:
        # sinter hashes the metadata's text, so each value takes one form however it was written.
        object.__setattr__(self, "code", standard_spelling(self.code))
        for name in ("q", "bias", "erasure"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, float(getattr(self, name)))
        if self.periods is not None:
            rows = integer_rows(self.periods, None)
            object.__setattr__(self, "periods", "/".join(",".join(map(str, row)) for row in rows))
        if self.program is not None:
            if self.basis is not None:
                raise ValueError("A program chooses its own bases, with R, RX, M and MX. Leave basis out.")
            object.__setattr__(self, "program", str(self._as_written))

    @functools.cached_property
    def _as_written(self) -> Program:
        """The program, which remembers the lines of the text that was given."""
        return read_program(self.program)

    @property
    def rounds(self) -> int | None:
        """A program's rounds: its `TICK`s, and one for the readout unless the noise is on a circuit. Else None."""
        return None if self.program is None else rounds_of(self._as_written, self.noise)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Three ascending sizes that the lattice has, and that are quick to simulate."""
        return family_of(self.lattice).sizes if self.periods is None else _MULTIPLES_OF_PERIODS

    @property
    def has_size(self) -> bool:
        """Whether a size is needed. A twisted torus needs none: its size multiplies its periods, and None means 1."""
        return self.periods is None and family_of(self.lattice).periods is None

    def metadata(self, size: int | None, rounds: int, p: float) -> dict[str, Any]:
        """The lattice, L, rounds and p, and whatever else differs from the defaults."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        others = {field.name: values[field.name] for field in fields(self) if values[field.name] != field.default}
        if self.bias == math.inf:
            others["bias"] = "inf"  # JSON has no such number.
        length = 1 if size is None else int(size)
        return {"L": length, "lattice": self.lattice, "p": float(p), "rounds": int(rounds), **others}

    def circuit(self, size: int | Sequence[int] | None, rounds: int, p: float) -> stim.Circuit:
        """The circuit at one size, number of rounds and error rate. With a program, the rounds must be its own."""
        if self.program is None:
            return memory_circuit(**asdict(self), size=size, rounds=rounds, p=p)
        if rounds != self.rounds:
            raise ValueError(
                f"The program's TICKs make {self.rounds} rounds under {self.noise} noise, not {rounds}. "
                f"Set the rounds to {self.rounds}, or change the program."
            )
        arguments = {name: value for name, value in asdict(self).items() if name not in ("basis", "program")}
        return logical_circuit(self._as_written, **arguments, size=size, p=p)

    def task(self, size: int | None, rounds: int, p: float, decoder: str | None = None) -> sinter.Task:
        """That circuit, with its metadata and a decoder's name."""
        if self.program is not None:
            _check_collectable(self._as_written.observables, str(self.program))
        circuit = self.circuit(size, rounds, p)
        return sinter.Task(circuit=circuit, decoder=decoder, json_metadata=self.metadata(size, rounds, p))

    def select(
        self, stats: Iterable[sinter.TaskStats], decoders: Iterable[str], sizes: Iterable[int], rounds: Iterable[int]
    ) -> list[sinter.TaskStats]:
        """The statistics that belong to this experiment with the given decoders, sizes and rounds, at any p."""
        names, round_counts = set(decoders), list(rounds)
        cases = [self.metadata(size, count, 0) for size in sizes for count in round_counts]
        return [
            stat
            for stat in stats
            if stat.decoder in names and isinstance(stat.json_metadata, dict) and stat.json_metadata | {"p": 0} in cases
        ]


def _check_collectable(observables: list[int], text: str) -> None:
    if not observables or observables[-1] >= len(observables):  # An unused one would count as a logical qubit.
        raise ValueError(
            "A failure rate needs observables numbered from 0 with no gaps, and the program has "
            f"{observables or 'none'}. Declare each after its readout, as in OBSERVABLE_INCLUDE(0) rec[-1]."
        )
    if len(text) > _LONGEST_PROGRAM:
        raise ValueError(
            f"The program has {len(text):,} characters, and sinter's metadata holds {_LONGEST_PROGRAM:,}. Shorten it "
            "with REPEAT, or write its circuits with sweep-stim gen and give them to sweep-stim collect."
        )


def shown(key: str, value: Any) -> str:
    """A value of the metadata, for a table or a figure. A program is too long, and is named by a hash of its text."""
    is_program = key == "program" and isinstance(value, str) and ";" in value
    return hashlib.sha256(value.encode()).hexdigest()[:8] if is_program else str(value)
