"""Draws the manual's threshold figure from paper.csv, and its animation."""

from pathlib import Path

import numpy as np

from sweep_stim.analysis import analyse, plot_thresholds
from sweep_stim.collection import read_stats
from sweep_stim.lattices import lattice
from sweep_stim.theory import animate

HERE = Path(__file__).resolve().parent
FIGURES = HERE.parent / "docs/figures"

report = analyse(read_stats(HERE / "paper.csv"))
plot_thresholds(report, inset_rounds=256, wide=True).savefig(FIGURES / "thresholds.png", dpi=170)

triangles = lattice("triangulation", 12, dimension=2)
errors = np.flatnonzero(np.linalg.norm(triangles.centres[2] - 5.5, axis=1) < 2.4)
animate(triangles, errors).save(FIGURES / "sweep.gif", writer="pillow", dpi=70)
