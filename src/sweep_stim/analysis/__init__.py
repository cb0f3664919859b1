"""Thresholds and comparisons: collected through sinter, fitted, and drawn."""

from sweep_stim.analysis.comparison import compare
from sweep_stim.analysis.curves import group_curves
from sweep_stim.analysis.experiment import Experiment
from sweep_stim.analysis.figures import plot_comparison, plot_thresholds
from sweep_stim.analysis.fits import NotEnoughData, fit_sustainable, fit_threshold
from sweep_stim.analysis.report import analyse
from sweep_stim.analysis.search import collect_thresholds

__all__ = [
    "Experiment",
    "NotEnoughData",
    "analyse",
    "collect_thresholds",
    "compare",
    "fit_sustainable",
    "fit_threshold",
    "group_curves",
    "plot_comparison",
    "plot_thresholds",
]
