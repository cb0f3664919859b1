"""Lifts a detector error model to a cell complex. It sees the model and nothing else."""

from sweep_stim.lift.pipeline import lift, lift_model
from sweep_stim.lift.result import Lift, LoopSector, PointSector

__all__ = ["Lift", "LoopSector", "PointSector", "lift", "lift_model"]
