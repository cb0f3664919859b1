"""Figures for a journal's column: of thresholds, comparisons, suppression and post-selection."""

from sweep_stim.analysis.figures.canvas import decoder_style
from sweep_stim.analysis.figures.rates import plot_comparison, plot_postselection, plot_suppression
from sweep_stim.analysis.figures.thresholds import plot_collapse, plot_thresholds

__all__ = [
    "decoder_style",
    "plot_collapse",
    "plot_comparison",
    "plot_postselection",
    "plot_suppression",
    "plot_thresholds",
]
