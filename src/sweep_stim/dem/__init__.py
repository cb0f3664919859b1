"""A detector error model as arrays: reading, merging and `repeat` blocks. Nothing here knows about lattices."""
