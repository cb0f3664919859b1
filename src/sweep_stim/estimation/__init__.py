"""Failure rates too small to count, by multilevel splitting: with intervals, checks, and runs that are stored."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import export_lazily

if TYPE_CHECKING:
    from sweep_stim.estimation.estimate import collect_estimates as collect_estimates
    from sweep_stim.estimation.estimate import estimate_failure_rate as estimate_failure_rate
    from sweep_stim.estimation.estimate import read_estimates as read_estimates
    from sweep_stim.estimation.result import Check as Check
    from sweep_stim.estimation.result import FailureRateEstimate as FailureRateEstimate

__getattr__, __dir__ = export_lazily(__name__)

# The defaults of an estimate are here, so that `--help` can show them without importing the rest.
PRECISION = 1.5
MAX_SECONDS = 300.0
POPULATION = 256
