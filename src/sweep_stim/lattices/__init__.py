"""Lattices as cell complexes: the built-in families, and your own from positions and cells."""

from typing import TYPE_CHECKING

from sweep_stim._base.lazy import export_lazily

if TYPE_CHECKING:
    from sweep_stim.lattices.complex import CellComplex as CellComplex
    from sweep_stim.lattices.families import lattice as lattice
    from sweep_stim.lattices.families import triangulation as triangulation
    from sweep_stim.lattices.table import NAMES as NAMES
    from sweep_stim.lattices.tiling import from_cells as from_cells

__getattr__, __dir__ = export_lazily(__name__)
