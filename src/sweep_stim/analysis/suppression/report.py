"""Finds the rates per round and the suppression factors in a set of statistics, and lays them out."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import sinter

from sweep_stim.analysis.data.curves import Curves, curves_of
from sweep_stim.analysis.data.points import Point, points_of, refuse_strong_id_collisions
from sweep_stim.analysis.estimates import NotEnoughData
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.suppression.factor import (
    DEFAULT_TARGET,
    SizeCurve,
    Suppression,
    by_parity,
    check_target,
    curve_label,
    fit_suppression,
)
from sweep_stim.analysis.suppression.rare_failures import EstimatedPoint, best_rates, estimated_points
from sweep_stim.analysis.tables import factor_text, quality_cells, rate_text, table
from sweep_stim.estimation.result import FailureRateEstimate


@dataclass(frozen=True)
class SuppressionReport:
    """Print it for the tables. Its dictionaries are by `SizeCurve.label`.

    Attributes:
        curves: The failure rates of each decoder and experiment at each error rate.
        fits: For the curves that fall exponentially.
        problems: For the rest: why there is no Lambda, and what to collect next.
        notes: What was assumed, which sizes were fitted apart or not at all, and which estimates could not be used.
    """

    curves: list[SizeCurve]
    fits: dict[str, Suppression]
    problems: dict[str, str]
    notes: list[str]

    def __str__(self) -> str:
        advice = [f"{label}: {message}" for label, message in self.problems.items()]
        return "\n\n".join(part for part in [self._rate_table(), self._fit_table(), *self.notes, *advice] if part)

    def to_dict(self) -> dict[str, Any]:
        """Every number of the report, as `results` in the JSON format."""
        curves = [
            {
                "label": curve.label,
                "decoder": curve.decoder,
                "metadata": curve.metadata,
                "p": curve.p,
                "logical_qubits": curve.logical_qubits,
                "points": [asdict(rates) for rates in curve.rates],
                "fit": _fit_record(self.fits[curve.label]) if curve.label in self.fits else None,
            }
            for curve in self.curves
        ]
        return {"curves": curves, "problems": dict(self.problems), "notes": list(self.notes)}

    def _rate_table(self) -> str:
        rows = [
            [
                curve.label,
                f"{rates.size:g}",
                str(rates.rounds),
                str(curve.logical_qubits),
                f"{rates.errors}/{rates.shots}" if rates.method == "sampling" else "by splitting",
                rate_text(rates.per_round),
                rate_text(rates.per_qubit),
            ]
            for curve in self.curves
            for rates in curve.rates
        ]
        header = ["decoder", "L", "rounds", "logical qubits", "failed", "per round [95%]", "per round and qubit [95%]"]
        return table(header, rows) if rows else ""

    def _fit_table(self) -> str:
        rows = [
            [
                label,
                factor_text(fit.factor),
                *quality_cells(fit),
                f"{fit.target:g}",
                f"{fit.target_size:.1f}",
                f"{fit.size_needed}{' (an extrapolation)' if fit.extrapolated else ''}",
            ]
            for label, fit in self.fits.items()
        ]
        header = ["decoder", "Lambda [95%]", "chi2/dof", "p-value", "target", "reached at L [95%]", "size needed"]
        return table(header, rows) if rows else ""


def analyse_suppression(
    stats: Iterable[sinter.TaskStats],
    *,
    estimates: Iterable[FailureRateEstimate] = (),
    target: float = DEFAULT_TARGET,
    logical_qubits: int | None = None,
    rounds: int | None = None,
    size_key: str | None = None,
    p_key: str | None = None,
    rounds_key: str | None = None,
) -> SuppressionReport:
    """The failure rates per round, and Lambda, of each decoder and experiment at each error rate.

    Odd and even sizes that lie on two lines become two curves.

    Args:
        stats: sinter's statistics.
        estimates: From `collect_estimates` or `read_estimates`. One takes the place of a less precise count with the
            same decoder and metadata.
        target: The failure rate per round and logical qubit to find a size for.
        logical_qubits: How many a shot must keep. Defaults to the metadata's "logical_qubits", or to the number in
            the `Experiment` that the metadata describes. Failing both it is 1, and the report says so.
        rounds: For the tasks whose metadata does not give them.
        size_key, p_key, rounds_key: As for `group_curves`.

    >>> stats = [
    ...     sinter.TaskStats(
    ...         strong_id=str(d), decoder="ideal", json_metadata={"d": d, "p": 0.001, "r": 1}, shots=10**6, errors=n
    ...     )
    ...     for d, n in [(3, 1600), (5, 400), (7, 100)]
    ... ]
    >>> (fit,) = analyse_suppression(stats, target=1e-6).fits.values()
    >>> f"{fit.factor:.1f}", fit.size_needed
    ('4.0 [3.7, 4.3]', 15)
    """
    check_target(target)
    for name, value in (("logical_qubits", logical_qubits), ("rounds", rounds)):
        if value is not None and (value < 1 or value != int(value)):
            raise ValueError(f"{name} must be a whole number, at least 1; got {value!r}.")
    stats, points = list(stats), estimated_points(estimates, size_key, p_key, rounds_key)
    if stats or not points:
        points += points_of(stats, size_key=size_key, p_key=p_key, rounds_key=rounds_key)
    report, assumed = SuppressionReport([], {}, {}, []), False
    for family in _families_at_each_rate(_with_rounds(points, rounds)):
        label = curve_label(family.decoder, family.metadata, family.rounds, family.points[0].p)
        try:
            refuse_strong_id_collisions(point for point in family.points if not isinstance(point, EstimatedPoint))
            known = logical_qubits or _logical_qubits(family)
        except NotEnoughData as problem:
            report.problems[label] = str(problem)
            continue
        assumed |= known is None
        whole, unused = _size_curve(family, int(known or 1))
        report.notes.extend(f"{label}: {note}" for note in unused)
        _add_fits(report, whole, target)
    if assumed:
        report.notes.append(
            "One logical qubit is assumed where the metadata does not say. Give the number with --logical_qubits."
        )
    return report


def _add_fits(report: SuppressionReport, whole: SizeCurve, target: float) -> None:
    curves = by_parity(whole)
    if len(curves) > 1:
        report.notes.append(f"{whole.label}: Odd and even sizes fall on two lines, so they are fitted apart.")
    for curve in curves:
        report.curves.append(curve)
        try:
            fit = report.fits[curve.label] = fit_suppression(curve, target=target)
        except NotEnoughData as problem:
            report.problems[curve.label] = str(problem)
            continue
        if max(fit.target_size.value, curve.rates[0].size) <= fit.size_needed - 1:
            report.notes.append(
                f"{curve.label}: Only {'odd' if fit.size_needed % 2 else 'even'} sizes were fitted, and the others can "
                f"lie far above their line. So the fit does not show that L={fit.size_needed - 1} is enough."
            )


def _with_rounds(points: list[Point], rounds: int | None) -> list[Point]:
    points = [dataclasses.replace(point, rounds=rounds) if point.rounds is None else point for point in points]
    for point in points:
        if not point.rounds:
            raise ValueError(
                f"A rate per round needs the rounds, and the metadata {point.stat.json_metadata} has none (a positive "
                "number under rounds or r). Name your key with --rounds_key, or give the number with --rounds."
            )
    return points


def _families_at_each_rate(points: list[Point]) -> list[Curves]:
    by_rate = itertools.groupby(sorted(points, key=lambda point: point.p), lambda point: point.p)
    families = [family for _, group in by_rate for family in curves_of(list(group))]
    return sorted(families, key=lambda family: family.decoder)


def _size_curve(family: Curves, logical_qubits: int) -> tuple[SizeCurve, list[str]]:
    """The curve, and a note on each estimate that could not be used."""
    best = {
        size: best_rates([point for point in family.points if point.size == size], logical_qubits)
        for size in sorted({point.size for point in family.points})
    }
    rates = tuple(each for each, _ in best.values() if each is not None)
    curve = SizeCurve(family.decoder, family.metadata, family.rounds, family.points[0].p, logical_qubits, rates)
    return curve, [f"At L={size:g} {note}" for size, (_, note) in best.items() if note]


def _logical_qubits(family: Curves) -> int | None:
    """From the metadata, or from the smallest circuit if the metadata is an `Experiment`'s. Else None."""
    stated = {point.metadata.get("logical_qubits") for point in family.points}
    if len(stated) > 1:
        raise NotEnoughData("The number of logical qubits changes with the size, so these are not one code's sizes.")
    if isinstance(count := stated.pop(), int | float) and count >= 1:
        return int(count)
    point = family.points[0]
    fields = {field.name for field in dataclasses.fields(Experiment)}
    if "lattice" not in point.metadata:
        return None
    try:
        experiment = Experiment(**{key: value for key, value in point.metadata.items() if key in fields})
        observables = int(experiment.task(experiment.sizes[0], experiment.rounds or 1, point.p).circuit.num_observables)
    except (ValueError, TypeError):  # Somebody else's lattice.
        return None
    return observables // 2 if experiment.basis == "both" else observables


def _fit_record(fit: Suppression) -> dict[str, Any]:
    return {
        "lambda": asdict(fit.factor),
        **fit.quality(),
        "first_rate": fit.first_rate,
        "target": fit.target,
        "target_size": asdict(fit.target_size),
        "size_needed": fit.size_needed,
        "extrapolated": fit.extrapolated,
    }
