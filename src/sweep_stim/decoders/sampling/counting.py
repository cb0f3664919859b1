"""Counts a decoder's failures on a circuit, in this process and from a seed."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import stim

from sweep_stim._base.progress import Progress
from sweep_stim.decoders.sampling.trials import Counts, plan_trials
from sweep_stim.decoders.sinter.fused import MEMORY_BUDGET, check_sampling_options
from sweep_stim.decoders.table import FUSABLE, FUSED, parse_decoder, with_options
from sweep_stim.dem.sources import from_any_stim

_QUIET_SECONDS = 2.0  # Shorter work shows no progress.


@dataclass(frozen=True)
class FailureCount:
    """What `count_failures` found.

    Attributes:
        shots: How many were run.
        failures: What sinter counts as errors under the same decoder's name: the mispredicted shots and, for a
            `-fused` name, the unconverged ones too.
        mispredicted: Shots with a wrong prediction for some observable. An unconverged shot gets a prediction too.
        unconverged: Shots whose syndrome was not removed: the paper's FAIL.
        custom_counts: Whatever else the decoder reports, such as how many shots each of its tiers decided.
        sampler: "model" if the circuit's model was sampled, and "stim" if the circuit was simulated.
        seconds: The time spent on sampling and decoding. Comparisons of two counts ignore it.
    """

    shots: int
    failures: int
    mispredicted: int
    unconverged: int
    custom_counts: dict[str, int]
    sampler: str
    seconds: float = field(compare=False)

    @property
    def rate(self) -> float:
        """Failures per shot."""
        return self.failures / self.shots


def count_failures(
    circuit: stim.Circuit,
    decoder: str = "greedy-sweep",
    *,
    shots: int,
    seed: int | None = None,
    max_failures: int | None = None,
    dem: stim.DetectorErrorModel | None = None,
    progress: bool = True,
    **options: Any,
) -> FailureCount:
    """Samples a circuit and decodes it in this process, as fast as a `-fused` decoder does in sinter.

    A name counts what it counts in sinter. Under "sweep", a shot fails if its prediction is wrong. Under
    "sweep-fused" it also fails if its syndrome is not removed, as in the paper. One seed gives both the same shots.

    Args:
        circuit: A circuit with detectors and observables.
        decoder: Any name from `sinter_decoders`. It may carry options, as in "sweep:t_max=20".
        shots: How many to run.
        seed: The same seed and arguments give the same count, with the same versions of this package, Stim and
            NumPy. By default the operating system supplies one.
        max_failures: Stops after the batch that reaches this many.
        dem: A model for the decoder, in place of the circuit's own. The shots still come from the circuit.
        progress: Shows progress on standard error, once the work has taken two seconds.
        **options: The options of `compile_decoder_for_dem`, and `sampler` and `memory_budget` as for `FusedSampler`.

    Raises:
        ValueError: The circuit cannot be decoded, or an argument is wrong. The message says what to do.

    >>> import sweep_stim
    >>> circuit = sweep_stim.memory_circuit("cubic", size=4, rounds=4, p=0.03)
    >>> count = count_failures(circuit, "majority-sweep", shots=10_000, seed=1)
    >>> count.shots, 0 < count.rate < 0.1
    (10000, True)
    >>> count == count_failures(circuit, "majority-sweep", shots=10_000, seed=1)
    True
    """
    circuit = from_any_stim(circuit)
    if not isinstance(circuit, stim.Circuit):
        raise ValueError(
            f"Expected a stim.Circuit to sample, got {type(circuit).__name__}. "
            "For a file, pass stim.Circuit.from_file(path). A model for the decoder goes in dem=."
        )
    shots = _whole_number("shots", shots, least=1)
    enough = shots if max_failures is None else _whole_number("max_failures", max_failures, least=1)
    rng = np.random.default_rng(None if seed is None else _whole_number("seed", seed, least=0))
    name, is_fused, options = _read_name(decoder, options)
    sampler, memory_budget = options.pop("sampler", "auto"), options.pop("memory_budget", MEMORY_BUDGET)
    check_sampling_options(sampler, memory_budget)
    trials = plan_trials(circuit, dem, parse_decoder(name, options), sampler, memory_budget)

    total, failures, start = Counts(), 0, time.monotonic()
    with Progress(decoder, shots, enabled=progress, delay=_QUIET_SECONDS) as bar:
        while total.shots < shots and failures < enough:
            total.add(trials.run(min(trials.next_batch_size(), shots - total.shots), rng))
            failures = total.either if is_fused else total.mispredicted
            done = max(total.shots, shots * failures / enough)
            bar.update(done, note=f"{failures:,} failures in {total.shots:,} shots")
    return FailureCount(
        shots=total.shots,
        failures=failures,
        mispredicted=total.mispredicted,
        unconverged=total.unconverged,
        custom_counts=dict(total.custom),
        sampler=trials.sampler,
        seconds=time.monotonic() - start,
    )


def _read_name(full_name: str, options: dict[str, Any]) -> tuple[str, bool, dict[str, Any]]:
    """The decoder's name, whether it is fused, and the options from both the name and the arguments."""
    name, is_fused, options = with_options(full_name, options)
    if "discard_on_fail" in options:
        raise ValueError("count_failures discards nothing. Leave discard_on_fail out, and read `unconverged`.")
    for option in sorted(options.keys() & {"discard_below", "confidence_histogram"}):
        raise ValueError(
            f"count_failures does not post-select. Leave {option} out, or collect with sinter or sweep-stim collect."
        )
    if is_fused and name not in FUSABLE:
        raise ValueError(f"There is no decoder {name}{FUSED}. These have a fused form: {', '.join(FUSABLE)}.")
    return name, is_fused, options


def _whole_number(name: str, value: float, least: int) -> int:
    """Checks a whole-number argument, which may be written 1e6 as well as 1_000_000."""
    if not isinstance(value, Real) or isinstance(value, bool) or not value >= least or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)
