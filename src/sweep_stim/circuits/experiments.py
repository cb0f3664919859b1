"""Stim circuits for memories and for computations: checks their arguments, and hands them to the writer."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from numbers import Real

import numpy as np
import numpy.typing as npt
import stim

from sweep_stim import lattices
from sweep_stim._base.limits import MAX_OBSERVABLES
from sweep_stim.circuits.codes import Code, find_fold
from sweep_stim.circuits.program import READOUTS, Program, read_program
from sweep_stim.circuits.table import (
    BASES,
    CODES,
    NOISE_MODELS,
    SCHEDULES,
    Noise,
    check_choice,
    load,
    standard_spelling,
)
from sweep_stim.circuits.writer import CircuitWriter
from sweep_stim.lattices.table import family_of

_MAX_FLIP_RATE = 0.5  # At this rate a flip leaves nothing of the bit.


class _Default(str):
    """A default value that can be told from the same text given by the caller."""


_USUAL_CODE = _Default("toric")


def memory_circuit(
    lattice: str | lattices.CellComplex | Code,
    *,
    size: int | Sequence[int] | None = None,
    rounds: int,
    p: float,
    q: float | None = None,
    noise: str = "phase-flip",
    basis: str | None = None,
    code: str = _USUAL_CODE,
    k: int | None = None,
    dimension: int | None = None,
    periods: npt.ArrayLike | None = None,
    bias: float | None = None,
    erasure: float = 0.0,
    schedule: str | None = None,
    program: None = None,
) -> stim.Circuit:
    """A memory experiment. A check's detectors have its centre and then the round as coordinates.

    Args:
        lattice: A name from `sweep_stim.lattices.NAMES`, a cell complex, or a `Code`.
        size: The linear size L of a named lattice, or one size for each axis. It is the tetrahedral code's
            distance. On a twisted torus it multiplies the periods, and defaults to 1.
        rounds: The paper's N_cyc: layers of data noise, each followed by a noisy measurement except
            the last, which is perfect. 1 is code capacity. With circuit noise: rounds of syndrome
            extraction before a noisy readout of the data, as in `stim gen`.
        p: The error rate.
        q: The measurement error rate. Defaults to p, or under si1000 to 5p.
        noise: "phase-flip", "bit-flip", "depolarizing", "circuit", "circuit-no-idle" or "si1000".
        basis: "x" keeps the logical X operators, which phase flips threaten, and "z" the logical Z.
            "both" keeps the two, in Bell pairs with noiseless reference qubits. Defaults to "z" for
            bit flips and to "x" otherwise.
        code: "toric" or "colour", which can be written "color". Defaults to "colour" on "tetrahedral", and to
            "toric" elsewhere.
        k: The toric code's qubits are on k-cells. Defaults to 2.
        dimension: The dimension of a hypercubic or Freudenthal lattice. Defaults to 4.
        periods: An integer matrix of shape (d, d), whose rows are the periods of a twisted torus.
        bias: p_Z / (p_X + p_Y), for depolarizing and circuit noise. 0.5 is no bias, and inf is pure dephasing.
        erasure: The share of the faults on qubits that are heralded erasures. Each herald is a detector with no
            coordinates.
        schedule: The order of the CNOTs under circuit noise: "sequential", or on lattices of cubes "interleaved".
            Defaults to "interleaved" on "hadamard-4d", and to "sequential" elsewhere. A warning says if its hook
            errors lower the circuit distance, or might.
        program: Must be None. It lets the fields of a memory's `analysis.Experiment` be passed as keywords.

    >>> memory_circuit("cubic", size=4, rounds=5, p=0.01).num_detectors
    960
    >>> memory_circuit("hadamard-4d", rounds=8, p=0.001, noise="circuit").num_observables
    6
    """
    if program is not None:
        raise ValueError("A memory runs no program. For a computation, use logical_circuit or Experiment.circuit.")
    if not isinstance(rounds, int | np.integer) or rounds < 1:
        raise ValueError(f"rounds must be a whole number, at least 1; got {rounds!r}.")
    rates = _checked_noise(noise, rounds=rounds, p=p, q=q, bias=bias, erasure=erasure)
    basis = basis or rates.model.basis
    check_choice("basis", basis, BASES)
    schedule = _checked_schedule(schedule, lattice, noise)
    built = _code_of(lattice, size, code, k, dimension, periods)

    ticks = int(rounds) - (not rates.model.with_ancillas)  # Without ancillas, the readout is the last round.
    pauli, waiting = BASES[basis][0], f"REPEAT {ticks} {{ TICK }}" if ticks else ""
    memory = read_program(f"R{pauli} 0; {waiting}; M{pauli} 0; OBSERVABLE_INCLUDE(0) rec[-1]")
    writer = CircuitWriter(memory, built, rates, load(SCHEDULES[schedule]), BASES[basis])
    if rates.model.with_ancillas:
        _warn_of_hook_errors(built, lattice, size, k, periods, schedule, BASES[basis])
    return stim.Circuit(writer.text_in_bell_pairs() if basis == "both" else writer.text())


def logical_circuit(
    program: stim.Circuit | str | Program,
    lattice: str | lattices.CellComplex | Code,
    *,
    size: int | Sequence[int] | None = None,
    p: float,
    q: float | None = None,
    noise: str = "phase-flip",
    code: str = _USUAL_CODE,
    k: int | None = None,
    dimension: int | None = None,
    periods: npt.ArrayLike | None = None,
    bias: float | None = None,
    erasure: float = 0.0,
    schedule: str | None = None,
) -> stim.Circuit:
    """A computation with transversal gates on blocks of one code. The arguments not listed are `memory_circuit`'s.

    Each detector compares a check with what the gates have made of the checks before. Its coordinates are the
    check's centre, the block if the program prepares more than one, and the round.

    Args:
        program: A circuit, or its text, whose qubits are blocks. `R` and `RX` prepare a block, `M` and `MX` read it
            out, and `TICK` is one round of checks on the live blocks. `CX` is transversal, and `H` is
            fold-transversal, on a code that has such a gate. `REPEAT` is a loop. With n logical qubits in a block,
            `OBSERVABLE_INCLUDE(i)` makes the observables from n i to n i + n - 1. In text, `;` also ends a line.

    Raises:
        ValueError: With the line and the reason, for any other instruction or an observable that is random.

    >>> bell = "RX 0; R 1; TICK; CX 0 1; TICK; MX 0 1; OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]"
    >>> logical_circuit(bell, "hadamard-4d", p=0.001, noise="circuit").num_observables
    6
    """
    read = program if isinstance(program, Program) else read_program(program)
    rates = _checked_noise(noise, rounds=rounds_of(read, noise), p=p, q=q, bias=bias, erasure=erasure)
    schedule = _checked_schedule(schedule, lattice, noise)
    built = _code_of(lattice, size, code, k, dimension, periods)

    hadamards = read.named("H")
    fold = find_fold(built) if hadamards else None
    if hadamards and fold is None:
        raise hadamards[0].refusal(
            "this code has no fold-transversal Hadamard that we know. The toric code with k = 2 on the 4D "
            "hypercubic and hadamard-4d lattices has one, and css_code takes one as fold."
        )
    for step in read.named("OBSERVABLE_INCLUDE"):
        if (step.number + 1) * built.logicals["X"].num_rows > MAX_OBSERVABLES:
            raise step.refusal(f"the circuit would have more than {MAX_OBSERVABLES:,} observables. Use a lower index.")
    kept = "XZ" if hadamards else "".join(READOUTS[step.name] for step in read.named(*READOUTS))
    text = CircuitWriter(read, built, rates, load(SCHEDULES[schedule]), kept, fold).text()
    if rates.model.with_ancillas:
        _warn_of_hook_errors(built, lattice, size, k, periods, schedule, kept)
    return stim.Circuit(text)


def rounds_of(program: Program, noise: str) -> int:
    """A program's rounds, counted as a memory's are: each `TICK`, and without ancillas the readout too. At least 1."""
    check_choice("noise", noise, NOISE_MODELS)
    return max(program.steps.count("TICK") + (not NOISE_MODELS[noise].with_ancillas), 1)


def _code_of(
    lattice: str | lattices.CellComplex | Code,
    size: int | Sequence[int] | None,
    code: str,
    k: int | None,
    dimension: int | None,
    periods: npt.ArrayLike | None,
) -> Code:
    has_shape = size is not None or dimension is not None or periods is not None
    if isinstance(lattice, Code):
        if has_shape or code is not _USUAL_CODE or k is not None:
            raise ValueError("A Code is complete: leave out size, code, k, dimension and periods.")
        return lattice
    if not isinstance(lattice, str | lattices.CellComplex):
        raise ValueError(
            f"lattice must be a name, a CellComplex or a Code; got a {type(lattice).__name__}. "
            "circuits.css_code makes a Code from check matrices."
        )
    build = load(CODES[_checked_code(code, lattice, k)].builder)
    if isinstance(lattice, str):
        lattice = lattices.lattice(lattice, size, dimension=dimension, periods=periods)
    elif has_shape:
        raise ValueError("A cell complex has its own size, dimension and periods: leave those arguments out.")
    built: Code = build(lattice) if k is None else build(lattice, k)
    return built


def _checked_code(code: str, lattice: str | lattices.CellComplex, k: int | None) -> str:
    only_code = family_of(lattice).code if isinstance(lattice, str) else None
    code = (only_code or "toric") if code is _USUAL_CODE else standard_spelling(code)
    check_choice("code", code, CODES)
    if only_code not in (None, code):
        raise ValueError(f"The {code} code has no logical qubit on the {lattice} lattice. Set code to {only_code!r}.")
    if k is not None and not CODES[code].takes_k:
        raise ValueError(f"The {code} code's qubits are always on the same cells: leave k out.")
    return code


def _checked_schedule(schedule: str | None, lattice: str | lattices.CellComplex | Code, noise: str) -> str:
    if schedule is None:
        return family_of(lattice).schedule if isinstance(lattice, str) else "sequential"
    check_choice("schedule", schedule, SCHEDULES)
    if not NOISE_MODELS[noise].with_ancillas:
        raise ValueError(f"{noise} noise has no CNOTs to schedule. Leave schedule out, or set noise to circuit.")
    return schedule


def _warn_of_hook_errors(
    code: Code, lattice: object, size: object, k: int | None, periods: object, schedule: str, kept: str
) -> None:
    """Warns unless the schedule is known to keep the code's distance in each basis that is kept."""
    # A fault on an ancilla spreads to the rest of its check. In a check of up to three qubits, that equals one error.
    hooked = {"X": code.checks["Z"], "Z": code.checks["X"]}
    at_risk = [pauli for pauli in "XZ" if pauli in kept and (hooked[pauli].supports.sizes > 3).any()]
    family = family_of(lattice) if isinstance(lattice, str) and periods is None else None
    if family is not None and family.builder == "hypercubic" and family.periods is None:
        return  # At any k, a hook meets only one of the parallel logical operators, and an error must flip them all.
    if family is not None and k in (None, 2):
        lowered = [pauli for pauli in at_risk if pauli in family.hook_errors.get(schedule, "")]
        if lowered:
            advice = "" if "sequential" in family.hook_errors else " The sequential schedule does better."
            warnings.warn(
                f"On the {lattice} lattice, hook errors of the {schedule} schedule lower the circuit distance below "
                f"the code's, in the {' and the '.join(lowered)} basis.{advice} See Circuit distance in docs/codes.md.",
                stacklevel=3,
            )
        if lowered or family.periods is None or size in (None, 1):
            return
    if at_risk:
        warnings.warn(
            f"The {schedule} schedule has not been checked on this code, and its hook errors may lower the circuit "
            "distance below the code's. Stim's search_for_undetectable_logical_errors can find out on a small circuit.",
            stacklevel=3,
        )


def _checked_noise(name: str, *, rounds: int, p: float, q: float | None, bias: float | None, erasure: float) -> Noise:
    """The noise that `memory_circuit`'s arguments describe, or an error that says which is wrong."""
    check_choice("noise", name, NOISE_MODELS)
    model = NOISE_MODELS[name]
    if not _is_between(erasure, 0, 1):
        raise ValueError(f"erasure is the share of faults that are erasures, from 0 to 1; got {erasure!r}.")
    if bias is not None and not _is_between(bias, 0, math.inf):
        raise ValueError(f"bias is p_Z / (p_X + p_Y), from 0 to inf, and 0.5 is no bias; got {bias!r}.")
    if bias is not None and model.channel != "DEPOLARIZE1":
        biasable = [other for other, entry in NOISE_MODELS.items() if entry.channel == "DEPOLARIZE1"]
        raise ValueError(f"{name} noise has one kind of error, so no bias. Set noise to one of {', '.join(biasable)}.")

    # Codes survive erasure rates above 1/2, so only the flips are bounded. Resets flip whatever is erased.
    flip_share = model.reset_rate if model.with_ancillas else 1 - erasure
    _check_rate("p", p, _MAX_FLIP_RATE / max(flip_share, _MAX_FLIP_RATE))
    if q is not None:
        _check_rate("q", q, _MAX_FLIP_RATE)
    else:
        q = model.measurement_rate * float(p)
        if rounds > 1 or model.with_ancillas:
            multiple = "" if model.measurement_rate == 1 else f"{model.measurement_rate:g}"
            _check_rate(f"q, which defaults to {multiple}p,", q, _MAX_FLIP_RATE)
    return Noise(model, float(p), float(q), None if bias is None else float(bias), float(erasure))


def _is_between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


def _check_rate(name: str, rate: float, highest: float) -> None:
    if not _is_between(rate, 0, highest):
        raise ValueError(f"{name} must be a probability from 0 to {highest:g} (1% is 0.01); got {rate!r}.")
