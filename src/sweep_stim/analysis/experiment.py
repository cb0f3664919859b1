"""A family of memory experiments, as sinter tasks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import sinter

from sweep_stim.circuits.experiments import memory_circuit
from sweep_stim.circuits.table import standard_spelling
from sweep_stim.lattices.sizes import integer_rows
from sweep_stim.lattices.table import family_of

_MULTIPLES_OF_PERIODS = (1, 2, 3)


@dataclass(frozen=True)
class Experiment:
    """What `memory_circuit` takes, apart from the size, the rounds and the error rate p.

    Each attribute is the argument of that name. `q`, if given, stays fixed while p varies. `periods` is kept
    as text, such as "3,1/0,3". The metadata's entries, apart from L, p and rounds, make the same experiment again.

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

    def __post_init__(self) -> None:
        # sinter hashes the metadata's text, so each value takes one form however it was written.
        object.__setattr__(self, "code", standard_spelling(self.code))
        for name in ("q", "bias", "erasure"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, float(getattr(self, name)))
        if self.periods is not None:
            rows = integer_rows(self.periods, None)
            object.__setattr__(self, "periods", "/".join(",".join(map(str, row)) for row in rows))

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

    def task(self, size: int | None, rounds: int, p: float, decoder: str | None = None) -> sinter.Task:
        """The circuit at one size, number of rounds and error rate, with its metadata and a decoder's name."""
        circuit = memory_circuit(**asdict(self), size=size, rounds=rounds, p=p)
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
