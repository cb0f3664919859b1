"""The checks that an estimate by splitting must pass. Splitting errs low when it misses a way to fail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sweep_stim.estimation.evidence import MIN_RUNS, Evidence

MIN_EXPECTED = 10  # A direct count needs about this many failures to test anything, or to be quoted.
_DISAGREEMENT_TAIL = 0.005  # On each side of a 99% interval.
_MAX_RUN_SHARE = 0.25
_MAX_FAMILY_SHARE = 0.15
_MAX_MISSED_SHARE = 0.05  # Light sets that splitting largely misses may add at most this share to the rate.
_MORE_TIME = "Raise max_seconds."
_SHORTER_RUNS = "A lower population makes each run shorter in proportion, but likelier to miss a way to fail."
_MORE_POPULATION = "Raise population, and max_seconds with it."


@dataclass(frozen=True)
class Check:
    """One test of an estimate.

    Attributes:
        name: "runs", "direct sampling", "largest run", "largest family" or "light sets".
        passed: If any check did not, there is no number.
        finding: What was compared, with the figures.
        advice: What to do about it. Empty if it passed.
    """

    name: str
    passed: bool
    finding: str
    advice: str

    def __str__(self) -> str:
        return f"{'passed' if self.passed else 'FAILED'}  {self.name}: {self.finding} {self.advice}".rstrip()


def checks_of(evidence: Evidence) -> list[Check]:
    runs = _enough_runs(evidence)
    if not runs.passed:
        return [runs]
    return [runs, _agrees_with_sampling(evidence), *_no_part_dominates(evidence), _finds_light_sets(evidence)]


def is_contradicted(evidence: Evidence) -> bool:
    """Whether splitting has been shown to miss failures, which a few more runs of the same size will not cure."""
    return bool(_disagreeing_scales(evidence)) or not _finds_light_sets(evidence).passed


def _check(name: str, passed: bool, finding: str, advice: str) -> Check:
    return Check(name, bool(passed), finding, "" if passed else advice)


def _enough_runs(evidence: Evidence) -> Check:
    count = len(evidence.splits)
    if evidence.has_no_start:
        finding = "Failures are common at no scale of the noise, so splitting has nowhere to start."
        return _check("runs", False, finding, "Check that the circuit's errors can flip an observable undetected.")
    if count >= MIN_RUNS and not evidence.by_splitting().value:
        return _check("runs", False, f"None of {count} runs kept a failing shot to the end.", _MORE_POPULATION)
    advice = _MORE_TIME
    if count:
        seconds = 2 * MIN_RUNS * np.mean([run.seconds for run in evidence.splits])  # With the direct sampling.
        advice = f"Raise max_seconds, to about {max(seconds, 1.5 * evidence.seconds):,.0f}."
    finding = f"{count} independent runs of splitting have ended, and an interval needs {MIN_RUNS}."
    return _check("runs", count >= MIN_RUNS, finding, f"{advice} {_SHORTER_RUNS}")


def _disagreeing_scales(evidence: Evidence) -> list[float]:
    """The scales at which the direct count's interval misses splitting's. It is at 99%, since several are tested."""
    intervals = {
        scale: (count.interval(_DISAGREEMENT_TAIL), evidence.by_splitting(scale))
        for scale, count in evidence.counts.items()
    }
    return [scale for scale, (one, other) in intervals.items() if one.low > other.high or one.high < other.low]


def _agrees_with_sampling(evidence: Evidence) -> Check:
    name, disagreeing = "direct sampling", _disagreeing_scales(evidence)
    informative = [scale for scale in evidence.counts if evidence.expected_failures(scale) >= MIN_EXPECTED]
    if not disagreeing and not informative:
        return _check(name, False, "Too few shots were sampled directly to test splitting.", _MORE_TIME)
    scale = min(disagreeing or informative)
    count = evidence.counts[scale]
    finding = (
        f"At {scale:g} times the noise, {count.failures:,} of {count.shots:,} shots failed, a rate of "
        f"{count.interval()}, and splitting gives {evidence.by_splitting(scale)}."
    )
    return _check(name, not disagreeing, finding, f"Splitting misjudges some way to fail. {_MORE_POPULATION}")


def _no_part_dominates(evidence: Evidence) -> list[Check]:
    """Checks that the result rests on no one run or shot, which would show that others like it are being missed."""
    shares = np.array([run.rates[-1] for run in evidence.splits])
    shares /= shares.sum()
    run = shares.max()
    family = (shares * [each.largest_family for each in evidence.splits]).max()
    return [
        _check(
            "largest run",
            run <= _MAX_RUN_SHARE,
            f"One run carries {run:.0%} of the result, and the limit is {_MAX_RUN_SHARE:.0%}.",
            "Raise max_seconds, or population.",
        ),
        _check(
            "largest family",
            family <= _MAX_FAMILY_SHARE,
            f"The descendants of one shot carry {family:.0%}, and the limit is {_MAX_FAMILY_SHARE:.0%}.",
            "Raise max_seconds, or population.",
        ),
    ]


def _finds_light_sets(evidence: Evidence) -> Check:
    """Checks that splitting finds at least half of the failures that hold a light set, unless those are negligible."""
    measured = float(np.mean([run.light_rate for run in evidence.splits]))
    found = float(np.mean([run.light_rate_by_splitting for run in evidence.splits]))
    finding = "A search among single errors and short chains of errors met none that fails."
    if measured:
        finding = (
            f"The small failing sets that a search met cause failures at a rate of {measured:.2e}, and splitting "
            f"puts that at {found:.2e}."
        )
    is_short = found < measured / 2
    is_missed = is_short and measured - found > _MAX_MISSED_SHARE * evidence.by_splitting().value
    if is_short and not is_missed:
        finding += f" The difference is under {_MAX_MISSED_SHARE:.0%} of the result."
    advice = (
        "Their errors are too rare for splitting to meet, and there may be more like them. Quote the first figure "
        "as a lower bound, or remove the cause that the lightest failing set shows. A far larger population may "
        "find them."
    )
    return _check("light sets", not is_missed, finding, advice)
