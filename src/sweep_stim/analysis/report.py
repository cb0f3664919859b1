"""Fits everything in a set of statistics, and lays the results out."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sinter

from sweep_stim.analysis.curves import group_curves
from sweep_stim.analysis.fits import NotEnoughData, Sustainable, Threshold, fit_sustainable, fit_threshold


@dataclass(frozen=True)
class ThresholdReport:
    """Print it for the tables.

    Attributes:
        sustainable: By `Curves.series`.
        problems: For each family of curves with no threshold, by `Curves.label`: what to collect next.
        notes: The same for each series with several thresholds and no sustainable one.
    """

    thresholds: list[Threshold]
    sustainable: dict[str, Sustainable]
    problems: dict[str, str]
    notes: dict[str, str]

    def __str__(self) -> str:
        parts = []
        if self.thresholds:
            rows = [
                [
                    each.curves.series,
                    str(each.curves.rounds or "-"),
                    ",".join(f"{size:g}" for size in sorted(set(each.curves.sizes[each.fitted]))),
                    f"{each.p:.3%}",
                    f"{each.nu.value:.2f}",
                    *_quality(each),
                ]
                for each in self.thresholds
            ]
            parts.append(table(["decoder", "rounds", "sizes", "threshold [95%]", "nu", "chi2/dof", "p-value"], rows))
        if self.sustainable:
            rows = [
                [name, f"{fit.p_sus:.3%}", f"{fit.gamma:.3f}", *_quality(fit)] for name, fit in self.sustainable.items()
            ]
            parts.append(table(["decoder", "p_sus [95%]", "gamma [95%]", "chi2/dof", "p-value"], rows))
        if any(fit.p_value < 0.01 for fit in (*self.thresholds, *self.sustainable.values())):
            parts.append(
                "A p-value under 0.01 means that the model misses the data, usually because the crossing drifts\n"
                "with the size. Those intervals are widened, but do not bound the drift: try larger sizes."
            )
        parts += [f"{name}: {message}" for name, message in (self.problems | self.notes).items()]
        return "\n\n".join(parts)


def analyse(
    stats: Iterable[sinter.TaskStats], *, size_key: str | None = None, p_key: str | None = None
) -> ThresholdReport:
    """The threshold of each family of curves, and the sustainable threshold of each decoder.

    The keys are as for `group_curves`.
    """
    report = ThresholdReport([], {}, {}, {})
    for curves in group_curves(stats, size_key=size_key, p_key=p_key):
        try:
            report.thresholds.append(fit_threshold(curves))
        except NotEnoughData as problem:
            report.problems[curves.label] = str(problem)
    for series, group in itertools.groupby(report.thresholds, lambda each: each.curves.series):
        if len(thresholds := list(group)) > 1:
            try:
                report.sustainable[series] = fit_sustainable(thresholds)
            except NotEnoughData as problem:
                report.notes[series] = str(problem)
    return report


def _quality(fit: Threshold | Sustainable) -> list[str]:
    return [f"{fit.chi2:.1f}/{fit.dof}", f"{fit.p_value:.2f}"]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
