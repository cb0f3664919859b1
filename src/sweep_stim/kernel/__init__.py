"""Runs an automaton, and samples noise, on many shots at once. Nothing here knows about lattices.

The state is a list of *rows*. A row holds one bit, such as one check's value, for each of the 512 shots of a *block*.
A *move* ANDs some rows together and XORs the result into others. The moves of one vertex or cell make a *site*.
A *gate* is a spare row that holds a condition for moves, such as that a vertex is trailing.
"""
