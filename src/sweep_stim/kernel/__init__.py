"""Runs an automaton, and samples noise, on many shots at once. Nothing here knows about lattices.

The state is a matrix of bits, with a column for each of the 512 shots of a *block*. A *row* is one of its rows, such as
one check's value in every shot.
A *move* ANDs some rows together and XORs the result into others. The moves of one vertex or cell make a *site*.
A *condition* is a spare row that moves may require, such as that a vertex is trailing.
"""
