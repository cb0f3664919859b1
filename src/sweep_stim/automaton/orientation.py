"""The names of `directions` and `futures` together."""

from sweep_stim.automaton.directions import sweep_directions
from sweep_stim.automaton.futures import Futures, diameter, orient

__all__ = ["Futures", "diameter", "orient", "sweep_directions"]
