"""Reads a detector error model's instructions into arrays.

It scans the model's text, because making a Python object for each instruction would take far longer than
Stim takes to derive the model.
"""

from typing import NamedTuple

import numpy as np
import stim

from sweep_stim._base.arrays import Floats, Integers
from sweep_stim._base.jit import jit_in_place
from sweep_stim._base.ragged import Ragged

# An instruction's kind is its first character.
ERROR, DETECTOR, SHIFT, REPEAT, END = b"edsr}"
_NEWLINE, _SPACE, _ZERO, _OBSERVABLE, _MINUS, _POINT, _COMMA, _EXPONENT = b"\n 0L-.,e"
_TAG, _TAG_END, _ARGUMENTS, _ARGUMENTS_END = b"[]()"
_HUGE = 2**59  # Numbers stop growing here, where one more digit cannot overflow. The limits then refuse them.


class Instructions(NamedTuple):
    """Each instruction's kind, arguments and targets. Among the targets, observable k is written as ~k."""

    kinds: Integers
    arguments: Ragged
    targets: Ragged


def parse(dem: stim.DetectorErrorModel) -> Instructions:
    """One instruction for each line of the model's text. Tags and `^` are skipped."""
    text = f"{dem}\n".encode()
    lines = text.count(b"\n")
    kinds = np.zeros(lines + 1, np.uint8)
    argument_starts, target_starts = np.zeros((2, lines + 1), np.int64)
    arguments = np.empty(lines + text.count(b","))
    targets = np.empty(text.count(b" "), np.int64)
    _scan(np.frombuffer(text, np.uint8), kinds, argument_starts, arguments, target_starts, targets)
    return Instructions(
        kinds[:-1],
        Ragged(argument_starts, arguments[: argument_starts[-1]]),
        Ragged(target_starts, targets[: target_starts[-1]]),
    )


@jit_in_place
def _scan(
    text: Integers,
    kinds: Integers,
    argument_starts: Integers,
    arguments: Floats,
    target_starts: Integers,
    targets: Integers,
) -> None:
    """Fills the arrays from the text's bytes. `i`, `a` and `t` are the next byte, argument and target."""
    i = a = t = 0
    for line in range(len(kinds) - 1):
        while text[i] == _SPACE:
            i += 1
        kinds[line] = text[i]
        while text[i] != _NEWLINE:
            if text[i] == _TAG:
                while text[i] != _TAG_END and text[i + 1] != _NEWLINE:
                    i += 1
                i += 1
            elif text[i] == _ARGUMENTS or text[i] == _COMMA:
                arguments[a], i = _decimal(text, i + 1)
                a += 1
            elif 0 <= text[i] - _ZERO <= 9:
                is_observable, value = text[i - 1] == _OBSERVABLE, 0
                while 0 <= text[i] - _ZERO <= 9:
                    value = min(10 * value + text[i] - _ZERO, _HUGE)
                    i += 1
                targets[t] = ~value if is_observable else value
                t += 1
            else:
                i += 1
        i += 1
        argument_starts[line + 1], target_starts[line + 1] = a, t


@jit_in_place
def _decimal(text: Integers, i: int) -> tuple[float, int]:
    """The decimal number that starts at byte `i`, and the position after it. It need not be correctly rounded."""
    digits, sign, places, point = 0.0, 1.0, 0, 0
    exponent, exponent_sign = 0, 0
    while text[i] != _COMMA and text[i] != _ARGUMENTS_END and text[i] != _NEWLINE:
        digit = text[i] - _ZERO
        if text[i] == _EXPONENT:
            exponent_sign = -1 if text[i + 1] == _MINUS else 1
        elif exponent_sign:
            exponent = 10 * exponent + digit if 0 <= digit <= 9 else exponent
        elif 0 <= digit <= 9:
            digits = 10 * digits + digit
            places += point
        elif text[i] == _POINT:
            point = 1
        elif text[i] == _MINUS:
            sign = -1.0
        i += 1
    return sign * digits * 10.0 ** float(exponent_sign * exponent - places), i
