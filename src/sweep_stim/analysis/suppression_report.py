"""Finds the rates per round and the suppression factors in sinter's counts and in estimates, and lays them out."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import sinter

from sweep_stim._base.intervals import Estimate, rate_text
from sweep_stim.analysis.curves import Curves, Point, curves_of, point_of, points_of, refuse_strong_id_collisions
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.fitting import NotEnoughData
from sweep_stim.analysis.suppression import (
    DEFAULT_TARGET,
    Rates,
    SizeCurve,
    Suppression,
    by_parity,
    check_target,
    curve_label,
    fit_suppression,
    rates_of,
    rates_per_round,
)
from sweep_stim.analysis.tables import factor_text, heading, quality_cells, table
from sweep_stim.estimation.result import Count, FailureRateEstimate

ENOUGH_FAILURES = 20  # A count with fewer is worth an estimate.
_TAIL = 0.001  # A count rules out an estimate if it would be this unlikely.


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
        tables = [_curve_text(curve, self.fits.get(curve.label)) for curve in self.curves if curve.rates]
        return "\n\n".join([*tables, *self.notes, *advice])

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
        sizes = experiment.sizes[0], int(point.size)
    except (ValueError, TypeError):  # Somebody else's lattice.
        return None
    for size in sizes:  # The first is quick to build, but only the second shows that the experiment is not ours.
        with contextlib.suppress(ValueError, TypeError):
            observables = int(experiment.task(size, experiment.rounds or 1, point.p).circuit.num_observables)
            return observables // 2 if experiment.basis == "both" else observables
    return None


def _curve_text(curve: SizeCurve, fit: Suppression | None) -> str:
    """A curve's rates under its label, and its fit below them."""
    rows = [
        [
            f"{rates.size:g}",
            str(rates.rounds),
            f"{rates.errors}/{rates.shots}" if rates.method == "sampling" else "by splitting",
            rate_text(rates.per_round),
            rate_text(rates.per_qubit),
        ]
        for rates in curve.rates
    ]
    lines = [
        heading(f"{curve.label}, with {curve.logical_qubits} logical qubit{'s' * (curve.logical_qubits > 1)}"),
        table(["L", "rounds", "failed", "per round [95%]", "per round and qubit [95%]"], rows),
    ]
    if fit is not None:
        misfit, p_value = quality_cells(fit)
        lines += [
            f"Lambda [95%]: {factor_text(fit.factor)}, with chi2/dof {misfit} and p-value {p_value}",
            f"Target {fit.target:g}: reached at L = {fit.target_size:.1f}, so the size needed is {fit.size_needed}"
            f"{' (an extrapolation)' if fit.extrapolated else ''}",
        ]
    return "\n".join(lines)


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


@dataclasses.dataclass(frozen=True)
class EstimatedPoint(Point):
    """A point whose `stat` has no shots, and only carries the metadata."""

    estimate: FailureRateEstimate


def label_row(estimate: FailureRateEstimate) -> sinter.TaskStats:
    """A row with no shots, so that an estimate's metadata is read and chosen as a count's is."""
    return sinter.TaskStats(strong_id="estimate", decoder=estimate.decoder, json_metadata=estimate.metadata)


def estimated_points(
    estimates: Iterable[FailureRateEstimate], size_key: str | None, p_key: str | None, rounds_key: str | None
) -> list[Point]:
    return [
        EstimatedPoint(**vars(point_of(label_row(estimate), size_key, p_key, rounds_key)), estimate=estimate)
        for estimate in estimates
    ]


def best_rates(points: list[Point], logical_qubits: int) -> tuple[Rates | None, str | None]:
    """The more precise of one size's count and its estimate; and why the estimate is not used, if that needs saying."""
    size, rounds = points[0].size, points[0].rounds or 1
    count = next((Count(each.shots, each.errors) for each in points if not isinstance(each, EstimatedPoint)), None)
    estimates = [each.estimate for each in points if isinstance(each, EstimatedPoint)]
    counted = None if count is None else rates_of(size, rounds, *count, logical_qubits)
    if not estimates:
        return counted, None

    # A larger population is the way out of a failed check, so it takes the place of a smaller one.
    estimate = max(estimates, key=lambda each: (each.revision, each.population))
    if estimate.rate is None or estimate.low is None or estimate.high is None:
        return counted, f"there is no estimate. {estimate.problem}"
    per_shot = Estimate(estimate.rate, estimate.low, estimate.high)
    if count is not None and not count.interval(_TAIL).overlaps(per_shot):
        return counted, f"the estimate of {estimate.rate:.2e} a shot is not used, since the count rules it out."
    if count is not None and count.interval().ratio <= per_shot.ratio:
        return counted, None
    if estimate.method == "sampling":
        return rates_of(size, rounds, estimate.shots, estimate.failures, logical_qubits), None
    return Rates(size, rounds, 0, 0, per_shot, *rates_per_round(per_shot, rounds, logical_qubits), "splitting"), None
