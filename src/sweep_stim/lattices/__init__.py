"""Lattices as cell complexes: the built-in families, and your own from positions and cells."""

from sweep_stim.lattices.complex import CellComplex
from sweep_stim.lattices.families import NAMES, lattice, triangulation
from sweep_stim.lattices.tiling import from_cells

__all__ = ["NAMES", "CellComplex", "from_cells", "lattice", "triangulation"]
