"""Lifts a detector error model to a cell complex, using the model alone. Start reading at `pipeline`."""

from sweep_stim.lift.pipeline import lift, lift_model
from sweep_stim.lift.result import Continuation, Lift, LoopSector, PointSector

__all__ = ["Continuation", "Lift", "LoopSector", "PointSector", "lift", "lift_model"]
