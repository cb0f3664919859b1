"""Lifts a detector error model to a cell complex. It sees the model and nothing else."""

from sweep_stim.lift.pipeline import Lift, LoopSector, PointSector, lift

__all__ = ["Lift", "LoopSector", "PointSector", "lift"]
