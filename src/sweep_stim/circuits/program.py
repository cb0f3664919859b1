"""Reads and checks a program: a Stim circuit whose qubits stand for blocks of a code."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import stim

from sweep_stim._base.limits import MAX_NESTING

PREPARATIONS = {"RX": "X", "R": "Z"}  # With the basis of each.
READOUTS = {"MX": "X", "M": "Z"}
GATES = ("CX", "H")
_INSTRUCTIONS = (*PREPARATIONS, *READOUTS, *GATES, "TICK", "REPEAT", "OBSERVABLE_INCLUDE")
# A comment, the end of a loop, or an instruction. A semicolon ends one too, so that a program fits on one line.
_PIECES = re.compile(r"#.*|\}|(?:\[[^\]]*\]|[^#{};])+\{?|\{")
_LONGEST_QUOTE = 60  # A message quotes this many characters of a line.


@dataclass(frozen=True)
class Step:
    """One operation. An instruction with several targets is a step for each block, or for each pair of blocks.

    Attributes:
        name: Stim's name for it.
        targets: The blocks, or for an observable how far back each of its readouts is, from 1.
        number: An observable's index, or how many times a loop runs.
        body: A loop's steps.
        line: Its line's number in the program, and its text, for messages.
    """

    name: str
    targets: tuple[int, ...] = ()
    number: int = 0
    body: tuple[Step, ...] = ()
    line: tuple[int, str] = (0, "")

    def refusal(self, reason: str) -> ValueError:
        return _refusal(self.line, reason)

    def walk(self, times: int = 1) -> Iterator[tuple[Step, int]]:
        """This step and every step within it, each with the number of times that it runs."""
        yield self, times
        for step in self.body:
            yield from step.walk(times * self.number)

    def count(self, *names: str) -> int:
        """How many times steps of these names run."""
        return sum(times for step, times in self.walk() if step.name in names)

    @property
    def lookback(self) -> int:
        """How many readouts back its observables reach."""
        return max((max(s.targets, default=0) for s, _ in self.walk() if s.name == "OBSERVABLE_INCLUDE"), default=0)


@dataclass(frozen=True)
class Program:
    """A program that has passed every check that does not depend on the code.

    Attributes:
        steps: All of it, as a loop that runs once.
    """

    steps: Step

    def named(self, *names: str) -> list[Step]:
        """The steps of these names, in the order in which they are written."""
        return [step for step, _ in self.steps.walk() if step.name in names]

    @property
    def blocks(self) -> list[int]:
        """The blocks' numbers, in ascending order."""
        return sorted({step.targets[0] for step in self.named(*PREPARATIONS)})

    @property
    def observables(self) -> list[int]:
        """The observables' indices, in ascending order."""
        return sorted({step.number for step in self.named("OBSERVABLE_INCLUDE") if step.targets})

    def __str__(self) -> str:
        """One line, which is the same however the program was laid out, spelled and commented."""
        lines = [line.strip() for line in str(stim.Circuit(_text(self.steps))).splitlines()]
        return "; ".join(lines).replace("{;", "{").replace("; }", " }")


def read_program(program: stim.Circuit | str) -> Program:
    """A program from a circuit or its text, or an error that gives the line and the reason."""
    if not isinstance(program, stim.Circuit | str):
        raise ValueError(f"program must be a stim.Circuit or its text; got {program!r}.")
    read = Program(_parse(str(program)))
    if not read.blocks and not read.named(*READOUTS, *GATES):
        raise ValueError("The program has no block. Prepare one with R or RX, as in: RX 0; TICK; MX 0")
    _check_order(read.steps, set(), 0)
    _check_determinism(read)
    return read


def _refusal(line: tuple[int, str], reason: str) -> ValueError:
    number, text = line
    quote = text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
    return ValueError(f"Line {number} of the program, {quote!r}: {reason}")


def _parse(text: str) -> Step:
    """Stim parses one instruction at a time, since a whole circuit forgets its lines."""
    loops: list[tuple[Step, list[Step]]] = [(Step("REPEAT", number=1), [])]  # The open loops, and their steps so far.
    for number, whole_line in enumerate(re.split(r"\r\n?|\n", text.removeprefix("\ufeff")), 1):
        for piece in filter(None, map(str.strip, _PIECES.findall(whole_line))):
            line = (number, piece)
            if piece == "}":
                if len(loops) == 1:
                    raise _refusal(line, "no REPEAT is open.")
                loop, body = loops.pop()
                loops[-1][1].append(Step("REPEAT", (), loop.number, tuple(body), loop.line))
            elif not piece.startswith("#"):
                instruction = _instruction(line)
                if isinstance(instruction, stim.CircuitInstruction):
                    loops[-1][1].extend(_steps(instruction, line))
                elif len(loops) > MAX_NESTING:
                    raise _refusal(line, f"loops can be nested at most {MAX_NESTING} deep.")
                else:
                    loops.append((Step("REPEAT", number=instruction.repeat_count, line=line), []))
    if len(loops) > 1:
        raise loops[-1][0].refusal("the loop has no closing }.")
    return Step("REPEAT", number=1, body=tuple(loops[0][1]))


def _instruction(line: tuple[int, str]) -> stim.CircuitInstruction | stim.CircuitRepeatBlock:
    text = " ".join(line[1].split())  # Text pasted from a page may have spaces that Stim does not know.
    if not text.isascii() or not text.isprintable():
        raise _refusal(line, "it has a character that is no part of Stim's language.")
    try:
        return stim.Circuit(f"{text}\n}}" if text.endswith("{") else f"{text}\n")[0]
    except (ValueError, IndexError) as error:
        raise _refusal(line, f"Stim cannot read it. {error}") from None


def _steps(instruction: stim.CircuitInstruction, line: tuple[int, str]) -> list[Step]:
    name, targets = instruction.name, instruction.targets_copy()
    if name not in _INSTRUCTIONS:
        raise _refusal(line, f"{name} is not among the operations on blocks, which are {', '.join(_INSTRUCTIONS)}.")
    if name == "TICK":
        return [Step(name, line=line)]
    if name == "OBSERVABLE_INCLUDE":
        if not all(target.is_measurement_record_target for target in targets):
            raise _refusal(line, "an observable is made of readouts, such as rec[-1]. Measure the block first.")
        return [Step(name, tuple(-each.value for each in targets), int(instruction.gate_args_copy()[0]), line=line)]
    if instruction.gate_args_copy():
        raise _refusal(line, "a program has no noise of its own. Remove the rate, and set p and q instead.")
    if not all(target.is_qubit_target and not target.is_inverted_result_target for target in targets):
        raise _refusal(line, f"the targets of {name} must be plain numbers of blocks.")
    return [Step(name, tuple(each.value for each in group), line=line) for group in instruction.target_groups()]


def _check_order(loop: Step, live: set[int], num_readouts: int) -> None:
    """Refuses a step on a block that is not live, or an observable of a readout that has not happened."""
    for _ in range(min(loop.number, 2)):  # Every later pass starts with the same live blocks as the second.
        for step in loop.body:
            if step.name == "REPEAT":
                _check_order(step, live, num_readouts)
            elif step.name == "OBSERVABLE_INCLUDE":
                if not all(1 <= back <= num_readouts for back in step.targets):
                    raise step.refusal(f"it names a readout that does not exist: {num_readouts} come before it.")
            elif step.name in PREPARATIONS:
                live.update(step.targets)
            elif missing := [block for block in step.targets if block not in live]:
                raise step.refusal(
                    f"block {missing[0]} has not been prepared, or has been measured since. Prepare it with R or RX."
                )
            elif step.name in READOUTS:
                live.difference_update(step.targets)
            num_readouts += step.count(*READOUTS)


def _check_determinism(program: Program) -> None:
    """The operations act alike on all the logical qubits of a block, so one qubit can stand for it."""
    if _is_deterministic(_text(program.steps)):
        return
    last_steps = {step.number: step for step in program.named("OBSERVABLE_INCLUDE")}
    index = next(index for index in last_steps if not _is_deterministic(_text(program.steps, index)))
    raise last_steps[index].refusal(
        f"observable {index} is not deterministic. Followed back through the gates, it anticommutes with a "
        "preparation or a readout, so it is random even with no noise."
    )


def _is_deterministic(text: str) -> bool:
    try:
        stim.Circuit(text).detector_error_model()
    except ValueError as error:
        if "non-deterministic" not in str(error):
            raise
        return False
    return True


def _text(loop: Step, only_observable: int | None = None) -> str:
    """The body of a loop in Stim's language, with every observable or with one."""
    lines = []
    for step in loop.body:
        if step.name == "REPEAT":
            lines += [f"REPEAT {step.number} {{", _text(step, only_observable), "}"]
        elif step.name != "OBSERVABLE_INCLUDE":
            lines.append(" ".join([step.name, *map(str, step.targets)]))
        elif only_observable in (None, step.number):
            lines.append(" ".join([f"{step.name}({step.number})", *(f"rec[-{back}]" for back in step.targets)]))
    return "\n".join(lines)
