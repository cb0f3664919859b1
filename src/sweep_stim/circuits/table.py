"""The tables of codes, noise models and schedules. The command line and the messages follow from them.

This module loads no kernel. A builder is named as "module:function" within `sweep_stim.circuits`.
"""

from __future__ import annotations

import itertools
import math
import pkgutil
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class CodeFamily:
    """One kind of code.

    Attributes:
        builder: Makes the `Code` of a lattice.
        lattice: The command line's default lattice for it.
        takes_k: Whether the builder takes k, the dimension of the qubits' cells.
    """

    builder: str
    lattice: str
    takes_k: bool = False


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """One noise model.

    Attributes:
        channel: Stim's channel on one qubit. Only "DEPOLARIZE1" can be biased.
        detected_by: The checks that detect it, which are measured whatever the basis.
        basis: The default basis.
        with_ancillas: Whether checks are measured through ancillas and noisy gates, or directly.
        idle_rate: With ancillas, the error rate of a qubit that waits through a layer, as a multiple of p.
        readout_idle_rate: The further error rate of such a qubit while the ancillas are measured or reset.
        hadamard_rate: With ancillas, the error rate of a transversal Hadamard on each qubit, as a multiple of p.
        reset_rate: With ancillas, the rate of flips after a reset, as a multiple of p.
        measurement_rate: The default of q, as a multiple of p.
    """

    channel: str
    detected_by: str
    basis: str = "x"
    with_ancillas: bool = False
    idle_rate: float = 1.0
    readout_idle_rate: float = 0.0
    hadamard_rate: float = 1.0
    reset_rate: float = 1.0
    measurement_rate: float = 1.0


@dataclass(frozen=True)
class Noise:
    """A noise model, and the arguments of `memory_circuit` that set its rates."""

    model: NoiseModel
    p: float
    q: float
    bias: float | None
    erasure: float

    def pauli_channel(self, num_qubits: int, rate: float) -> tuple[str, list[float]]:
        """Stim's name and arguments for the faults that are not erasures, of a location that fails at `rate`."""
        rate *= 1 - self.erasure
        if self.bias is None:
            return self.model.channel if num_qubits == 1 else "DEPOLARIZE2", [rate]
        return f"PAULI_CHANNEL_{num_qubits}", [rate * share for share in biased_shares(num_qubits, self.bias)]

    def erasure_rate(self, num_qubits: int, rate: float) -> float:
        """Stim erases qubits one at a time, so those of a gate share its erasures."""
        return rate * self.erasure / num_qubits


def biased_shares(num_qubits: int, bias: float) -> list[float]:
    """Each Pauli error's share, in Stim's order. One made only of Zs is 2 * bias times as likely as any other."""
    errors = list(itertools.product("IXYZ", repeat=num_qubits))[1:]
    dephasing, other = (1.0, 0.0) if math.isinf(bias) else (2 * bias, 1.0)
    weights = [dephasing if set(error) <= {"I", "Z"} else other for error in errors]
    return [weight / sum(weights) for weight in weights]


CODES = {
    "toric": CodeFamily(builder="codes:toric_code", lattice="cubic", takes_k=True),
    "colour": CodeFamily(builder="codes:colour_code", lattice="bcc"),
}
NOISE_MODELS = {
    "phase-flip": NoiseModel(channel="Z_ERROR", detected_by="X"),
    "bit-flip": NoiseModel(channel="X_ERROR", detected_by="Z", basis="z"),
    "depolarizing": NoiseModel(channel="DEPOLARIZE1", detected_by="XZ"),
    "circuit": NoiseModel(channel="DEPOLARIZE1", detected_by="XZ", with_ancillas=True),
    "circuit-no-idle": NoiseModel(channel="DEPOLARIZE1", detected_by="XZ", with_ancillas=True, idle_rate=0.0),
    # The rates of Gidney, Newman, Fowler and Broughton, arXiv:2108.10457.
    "si1000": NoiseModel(
        channel="DEPOLARIZE1",
        detected_by="XZ",
        with_ancillas=True,
        idle_rate=0.1,
        readout_idle_rate=2.0,
        hadamard_rate=0.1,
        reset_rate=2.0,
        measurement_rate=5.0,
    ),
}
SCHEDULES = {"sequential": "schedule:sequential", "interleaved": "schedule:interleaved"}
BASES = {"x": "X", "z": "Z", "both": "XZ"}  # The logical operators that each keeps.
_OTHER_SPELLINGS = {"color": "colour"}


def standard_spelling(name: str) -> str:
    """The name under which a code is in the table, and in metadata."""
    return _OTHER_SPELLINGS.get(name, name)


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if value not in list(choices):
        raise ValueError(f"{argument} must be one of {', '.join(choices)}; got {value!r}.")


def load(builder: str) -> Any:
    return pkgutil.resolve_name(f"sweep_stim.circuits.{builder}")
