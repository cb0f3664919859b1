"""Plain-text tables, and numbers that keep their significant figures however small they are."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

from sweep_stim._base.intervals import Estimate
from sweep_stim.analysis.fitting import Fit

_WIDTH = 100


def heading(text: str) -> str:
    """The text on as many lines as it needs, broken only at spaces."""
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def factor_text(factor: Estimate) -> str:
    """To four figures, or as whole numbers from 100 up."""
    return f"{factor:#.4g}" if factor.value < 100 and factor.high < 1000 else f"{factor:.0f}"


def percent_text(estimate: Estimate) -> str:
    """In percent, to three decimals or as many as the value and its interval need."""
    decimals = max(3, _decimals(100 * estimate.value, 3), _decimals(100 * (estimate.high - estimate.low), 1))
    return f"{estimate:.{decimals}%}"


def bracketed(estimate: Estimate, scale: float = 1) -> str:
    """The value times `scale`, with the wider half of its interval in the last digits.

    >>> bracketed(Estimate(0.01587, 0.0154, 0.0162), 100)
    '1.59(5)'
    >>> bracketed(Estimate(963.3, 711.6, 1304.1))
    '960(340)'
    """
    half = scale * max(estimate.high - estimate.value, estimate.value - estimate.low)
    if half >= 100:  # The whole numbers are rounded, to leave two digits of the interval.
        digits = 1 - math.floor(math.log10(half))
        return f"{round(scale * estimate.value, digits):.0f}({round(half, digits):.0f})"
    decimals = _decimals(half / 2, 1)  # Two digits where the first would be a 1.
    return f"{scale * estimate.value:.{decimals}f}({half * 10**decimals:.0f})"


def microseconds_text(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    return f"{seconds * 1e6:,.{_decimals(seconds * 1e6, 3)}f}"


def quality_cells(fit: Fit) -> list[str]:
    """The cells under "chi2/dof" and "p-value"."""
    return [f"{fit.chi2:.1f}/{fit.dof}", p_value_text(fit)]


def p_value_text(fit: Fit) -> str:
    return f"{fit.p_value:#.2g}" if fit.p_value >= 0.001 else "<0.001"


def _decimals(value: float, figures: int) -> int:
    return max(figures - 1 - math.floor(math.log10(value)), 0) if value > 0 else 0
