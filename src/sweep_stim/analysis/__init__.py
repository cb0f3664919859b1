"""Thresholds, suppression factors and comparisons: collected through sinter, fitted, and drawn."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import export_lazily

if TYPE_CHECKING:
    from sweep_stim._base.intervals import Estimate as Estimate
    from sweep_stim.analysis.comparison import Comparison as Comparison
    from sweep_stim.analysis.comparison import compare as compare
    from sweep_stim.analysis.curves import Curves as Curves
    from sweep_stim.analysis.curves import group_curves as group_curves
    from sweep_stim.analysis.curves import select_stats as select_stats
    from sweep_stim.analysis.experiment import Experiment as Experiment
    from sweep_stim.analysis.figures import decoder_style as decoder_style
    from sweep_stim.analysis.figures import plot_collapse as plot_collapse
    from sweep_stim.analysis.figures import plot_comparison as plot_comparison
    from sweep_stim.analysis.figures import plot_postselection as plot_postselection
    from sweep_stim.analysis.figures import plot_suppression as plot_suppression
    from sweep_stim.analysis.figures import plot_thresholds as plot_thresholds
    from sweep_stim.analysis.fitting import NotEnoughData as NotEnoughData
    from sweep_stim.analysis.grid import collect_suppression as collect_suppression
    from sweep_stim.analysis.postselection import PostselectionCurve as PostselectionCurve
    from sweep_stim.analysis.postselection import PostselectionPoint as PostselectionPoint
    from sweep_stim.analysis.postselection import postselection_curves as postselection_curves
    from sweep_stim.analysis.suppression import Rates as Rates
    from sweep_stim.analysis.suppression import SizeCurve as SizeCurve
    from sweep_stim.analysis.suppression import Suppression as Suppression
    from sweep_stim.analysis.suppression_report import SuppressionReport as SuppressionReport
    from sweep_stim.analysis.suppression_report import analyse_suppression as analyse_suppression
    from sweep_stim.analysis.threshold import Sustainable as Sustainable
    from sweep_stim.analysis.threshold import Threshold as Threshold
    from sweep_stim.analysis.threshold import fit_sustainable as fit_sustainable
    from sweep_stim.analysis.threshold import fit_threshold as fit_threshold
    from sweep_stim.analysis.threshold_report import ThresholdReport as ThresholdReport
    from sweep_stim.analysis.threshold_report import analyse as analyse
    from sweep_stim.analysis.threshold_search import collect_thresholds as collect_thresholds

__getattr__, __dir__ = export_lazily(__name__)
