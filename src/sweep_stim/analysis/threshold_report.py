"""Fits every threshold in a set of statistics, and lays the results out."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import sinter

from sweep_stim.analysis.curves import curves_of, points_of, refuse_strong_id_collisions
from sweep_stim.analysis.fitting import POOR_FIT, NotEnoughData
from sweep_stim.analysis.tables import percent_text, quality_cells, table
from sweep_stim.analysis.threshold import Sustainable, Threshold, fit_sustainable, fit_threshold


@dataclass(frozen=True)
class ThresholdReport:
    """The fitted thresholds. Print the report to see its tables.

    Attributes:
        thresholds: The threshold of each family of curves, in order of series and then of rounds.
        sustainable: The sustainable thresholds, by `Curves.series`.
        problems: For each family of curves with no threshold, by `Curves.label`: what to collect next.
        notes: What to collect next for each series with several thresholds and no sustainable one.
    """

    thresholds: list[Threshold]
    sustainable: dict[str, Sustainable]
    problems: dict[str, str]
    notes: dict[str, str]

    def __str__(self) -> str:
        advice = [f"{name}: {message}" for name, message in (self.problems | self.notes).items()]
        parts = [self._threshold_table(), self._sustainable_table(), self._warnings(), *advice]
        return "\n\n".join(part for part in parts if part)

    def to_dict(self) -> dict[str, Any]:
        """Every number of the report and the points behind it, as `results` in the JSON format."""
        sustainable = [
            {"series": series, "p_sus": asdict(fit.p_sus), "gamma": asdict(fit.gamma), "p_one": fit.p_one}
            | fit.quality()
            for series, fit in self.sustainable.items()
        ]
        return {
            "thresholds": [_threshold_record(each) for each in self.thresholds],
            "sustainable": sustainable,
            "problems": dict(self.problems),
            "notes": dict(self.notes),
        }

    def _threshold_table(self) -> str:
        rows = [
            [
                each.curves.series,
                str(each.curves.rounds or "-"),
                ",".join(f"{size:g}" for size in _fitted_sizes(each)),
                percent_text(each.p),
                f"{each.nu.value:.2f}",
                *quality_cells(each),
            ]
            for each in self.thresholds
        ]
        header = ["decoder", "rounds", "sizes", "threshold [95%]", "nu", "chi2/dof", "p-value"]
        return table(header, rows) if rows else ""

    def _sustainable_table(self) -> str:
        rows = [
            [series, percent_text(fit.p_sus), f"{fit.gamma:.3f}", *quality_cells(fit)]
            for series, fit in self.sustainable.items()
        ]
        return table(["decoder", "p_sus [95%]", "gamma [95%]", "chi2/dof", "p-value"], rows) if rows else ""

    def _warnings(self) -> str:
        lines = []
        if any(fit.p_value < POOR_FIT for fit in (*self.thresholds, *self.sustainable.values())):
            lines.append(
                f"A p-value under {POOR_FIT} means that the model misses the data. Those intervals are widened."
            )
        if drifting := [(each.curves.label, each.drift) for each in self.thresholds if each.drift]:
            lines.append("The crossing drifts with the size here, and may go on beyond its interval. Try larger sizes:")
            lines += [
                f"  {label}: the two smallest sizes cross at {100 * first:#.4g}%, the two largest at {100 * last:#.4g}%"
                for label, (first, last) in drifting
            ]
        return "\n".join(lines)


def analyse(
    stats: Iterable[sinter.TaskStats],
    *,
    size_key: str | None = None,
    p_key: str | None = None,
    rounds_key: str | None = None,
) -> ThresholdReport:
    """The threshold of each family of curves, and the sustainable threshold of each decoder.

    Where the data are not enough for a fit, the report says what to collect. The arguments are as for `group_curves`.

    >>> stats = [
    ...     sinter.TaskStats(
    ...         strong_id=f"{size},{p}",
    ...         decoder="ideal",
    ...         json_metadata={"L": size, "p": p},
    ...         shots=10_000,
    ...         errors=round(3000 * (p / 0.02) ** (size / 2)),
    ...     )
    ...     for size in (4, 6, 8)
    ...     for p in (0.017, 0.018, 0.019, 0.021, 0.022, 0.023)
    ... ]
    >>> f"{analyse(stats).thresholds[0].p.value:.1%}"
    '2.0%'
    """
    report = ThresholdReport([], {}, {}, {})
    for curves in curves_of(points_of(stats, size_key=size_key, p_key=p_key, rounds_key=rounds_key)):
        try:
            refuse_strong_id_collisions(curves.points)
            report.thresholds.append(fit_threshold(curves))
        except NotEnoughData as problem:
            report.problems[curves.label] = str(problem)
    for series, group in itertools.groupby(report.thresholds, lambda each: each.curves.series):
        if len(thresholds := [each for each in group if each.curves.rounds]) > 1:
            try:
                report.sustainable[series] = fit_sustainable(thresholds)
            except NotEnoughData as problem:
                report.notes[series] = str(problem)
    return report


def _fitted_sizes(threshold: Threshold) -> list[float]:
    return [
        int(size) if size.is_integer() else float(size) for size in np.unique(threshold.curves.sizes[threshold.fitted])
    ]


def _threshold_record(threshold: Threshold) -> dict[str, Any]:
    curves = threshold.curves
    columns = [column.tolist() for column in (curves.sizes, curves.p, curves.shots, curves.errors, threshold.fitted)]
    return {
        "series": curves.series,
        "decoder": curves.decoder,
        "metadata": curves.metadata,
        "rounds": curves.rounds,
        "sizes": _fitted_sizes(threshold),
        "threshold": asdict(threshold.p),
        "nu": asdict(threshold.nu),
        **threshold.quality(),
        "drift": threshold.drift and list(threshold.drift),
        "points": [
            dict(zip(("size", "p", "shots", "errors", "fitted"), row, strict=True))
            for row in zip(*columns, strict=True)
        ],
    }
