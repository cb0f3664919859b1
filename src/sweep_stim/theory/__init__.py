"""The paper's objects, to study and to teach with: causal structure, the literal rule, noise and pictures."""

from sweep_stim.theory.causal import CausalStructure, Constants, NoDiamond, check_conditions, measure_constants
from sweep_stim.theory.noisy import NoisyAutomaton
from sweep_stim.theory.pictures import animate, draw
from sweep_stim.theory.reference import SweepRule

__all__ = [
    "CausalStructure",
    "Constants",
    "NoDiamond",
    "NoisyAutomaton",
    "SweepRule",
    "animate",
    "check_conditions",
    "draw",
    "measure_constants",
]
