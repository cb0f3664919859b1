"""A family of memory experiments, as sinter tasks."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import sinter

from sweep_stim.circuits import memory_circuit


@dataclass(frozen=True)
class Experiment:
    """What `memory_circuit` takes, apart from the size, the rounds and the error rate."""

    lattice: str = "cubic"
    noise: str = "phase-flip"
    code: str = "toric"
    basis: str | None = None
    k: int | None = None
    dimension: int | None = None

    def metadata(self, size: int, rounds: int, p: float) -> dict[str, Any]:
        """The lattice, L, rounds and p, and whatever else differs from the defaults."""
        defaults = asdict(Experiment())
        others = {key: value for key, value in asdict(self).items() if value != defaults[key]}
        return {"L": int(size), "lattice": self.lattice, "p": float(p), "rounds": int(rounds), **others}

    def task(self, size: int, rounds: int, p: float, decoder: str | None = None) -> sinter.Task:
        circuit = memory_circuit(**asdict(self), size=size, rounds=rounds, p=p)
        return sinter.Task(circuit=circuit, decoder=decoder, json_metadata=self.metadata(size, rounds, p))

    def select(
        self, stats: Iterable[sinter.TaskStats], decoders: Iterable[str], sizes: Iterable[int], rounds: Iterable[int]
    ) -> list[sinter.TaskStats]:
        """The statistics that belong to this experiment, at any error rate."""
        names, cases = set(decoders), [self.metadata(size, n, 0) for size in sizes for n in list(rounds)]
        return [
            stat
            for stat in stats
            if stat.decoder in names and isinstance(stat.json_metadata, dict) and stat.json_metadata | {"p": 0} in cases
        ]
