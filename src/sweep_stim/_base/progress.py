"""Progress on standard error: one bar where somebody watches, and a line now and then in a log."""

from __future__ import annotations

import shutil
import sys
import time
from types import TracebackType
from typing import Self

from tqdm import tqdm

# A log file gets a line each time the elapsed time has grown by a quarter, within these bounds on the interval.
_LOG_GROWTH = 0.25
_LOG_MIN_SECONDS = 10.0
_LOG_MAX_SECONDS = 600.0

_FALLBACK_COLUMNS, _FALLBACK_LINES = 100, 24  # What a notebook's cell shows without scrolling.
_SETTLING_SECONDS = 1.0  # Results must arrive for this long before their rate predicts the time left.
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone{postfix}"


class Progress:
    """Shows how much of some work is done, and the time left. Use it in a `with` block.

    Args:
        description: What the work is, such as "Collecting".
        total: The amount of work, in any unit.
        enabled: If False, nothing is shown.
        delay: Work that ends within this many seconds shows nothing.
        is_even: Whether equal amounts take about equal times. If not, the time left is not shown.
    """

    def __init__(
        self, description: str, total: float = 1.0, *, enabled: bool = True, delay: float = 0.0, is_even: bool = True
    ) -> None:
        self._is_even = is_even
        self._description, self._total, self._done, self._note = description, total, 0.0, ""
        self._started, self._delay = time.monotonic(), delay
        self._next_line = max(delay, _LOG_MIN_SECONDS)
        self._first: tuple[float, float] | None = None  # The time and amount of the first work that was done.
        self._logged = 0.0
        self._logs = enabled and not _is_watched()
        self._bar = None
        if enabled and not self._logs:
            # Some terminals report a size of 0, at which tqdm would draw nothing.
            columns, lines = shutil.get_terminal_size((_FALLBACK_COLUMNS, _FALLBACK_LINES))
            self._bar = tqdm(
                desc=description, total=total, bar_format=_BAR, delay=delay, miniters=0, ncols=columns - 1, nrows=lines
            )

    def advance(self, amount: float) -> None:
        """Adds to the work that is done."""
        self.update(self._done + amount)

    def update(self, done: float, *, total: float | None = None, note: str | None = None) -> None:
        """Sets the work that is done, and optionally a new total and a few words to show after the time."""
        self._total = self._total if total is None else total
        self._note = self._note if note is None else note
        self._done = min(done, self._total)
        if self._first is None and self._done:
            self._first = self._elapsed(), self._done
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.set_postfix_str(self._outlook(), refresh=False)
            self._bar.update(self._done - self._bar.n)
        elif self._logs and self._elapsed() >= self._next_line:
            self._log()

    def close(self) -> None:
        """Shows the last state, and ends the bar's line."""
        if self._bar is not None:
            self._bar.close()
        elif self._logs and self._done != self._logged and self._elapsed() >= self._delay:
            self._log()
        self._bar, self._logs = None, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.close()

    def _elapsed(self) -> float:
        return time.monotonic() - self._started

    def _outlook(self) -> str:
        """The time left and the note. The rate is taken from the first result on, to leave out any compiling."""
        if not self._is_even:
            return self._note
        left = "00:00" if self._done >= self._total else "?"
        if self._first is not None:
            seconds, amount = self._elapsed() - self._first[0], self._done - self._first[1]
            if seconds >= _SETTLING_SECONDS and amount > 0:
                left = tqdm.format_interval((self._total - self._done) * seconds / amount)
        return f"{left} left, {self._note}" if self._note else f"{left} left"

    def _log(self) -> None:
        elapsed, self._logged = self._elapsed(), self._done
        share = self._done / self._total if self._total else 1
        line = f"{self._description}: {share:.0%}, {tqdm.format_interval(elapsed)} gone, {self._outlook()}"
        print(line, file=sys.stderr, flush=True)
        self._next_line = elapsed + min(max(_LOG_GROWTH * elapsed, _LOG_MIN_SECONDS), _LOG_MAX_SECONDS)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, where a line can be redrawn."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
