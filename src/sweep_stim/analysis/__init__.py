"""Thresholds, suppression factors and comparisons: collected through sinter, fitted, and drawn."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import lazy_names

if TYPE_CHECKING:
    from sweep_stim.analysis.comparison import Comparison, compare
    from sweep_stim.analysis.curves import Curves, group_curves
    from sweep_stim.analysis.estimates import Estimate, NotEnoughData
    from sweep_stim.analysis.experiment import Experiment
    from sweep_stim.analysis.figures import (
        decoder_style,
        plot_collapse,
        plot_comparison,
        plot_suppression,
        plot_thresholds,
    )
    from sweep_stim.analysis.fits import Threshold, fit_threshold
    from sweep_stim.analysis.grid import collect_suppression
    from sweep_stim.analysis.rates import Rates
    from sweep_stim.analysis.report import ThresholdReport, analyse
    from sweep_stim.analysis.search import collect_thresholds
    from sweep_stim.analysis.selection import select_stats
    from sweep_stim.analysis.suppression import SizeCurve, Suppression
    from sweep_stim.analysis.suppression_report import SuppressionReport, analyse_suppression
    from sweep_stim.analysis.sustainable import Sustainable, fit_sustainable

__all__ = [
    "Comparison",
    "Curves",
    "Estimate",
    "Experiment",
    "NotEnoughData",
    "Rates",
    "SizeCurve",
    "Suppression",
    "SuppressionReport",
    "Sustainable",
    "Threshold",
    "ThresholdReport",
    "analyse",
    "analyse_suppression",
    "collect_suppression",
    "collect_thresholds",
    "compare",
    "decoder_style",
    "fit_sustainable",
    "fit_threshold",
    "group_curves",
    "plot_collapse",
    "plot_comparison",
    "plot_suppression",
    "plot_thresholds",
    "select_stats",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Comparison": "comparison",
        "Curves": "curves",
        "Estimate": "estimates",
        "Experiment": "experiment",
        "NotEnoughData": "estimates",
        "Rates": "rates",
        "SizeCurve": "suppression",
        "Suppression": "suppression",
        "SuppressionReport": "suppression_report",
        "Sustainable": "sustainable",
        "Threshold": "fits",
        "ThresholdReport": "report",
        "analyse": "report",
        "analyse_suppression": "suppression_report",
        "collect_suppression": "grid",
        "collect_thresholds": "search",
        "compare": "comparison",
        "decoder_style": "figures",
        "fit_sustainable": "sustainable",
        "fit_threshold": "fits",
        "group_curves": "curves",
        "plot_collapse": "figures",
        "plot_comparison": "figures",
        "plot_suppression": "figures",
        "plot_thresholds": "figures",
        "select_stats": "selection",
    },
)
