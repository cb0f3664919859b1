"""Rows of shots: transposes, programs of moves, sampling and results. Nothing here knows about lattices."""
