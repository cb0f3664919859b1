"""Draws errors and their domain wall on a 2D or 3D lattice, and animates the sweep."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.animation import FuncAnimation
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim.lattices import CellComplex
from sweep_stim.theory.causal import CausalStructure, NoDiamond
from sweep_stim.theory.noisy import NoisyAutomaton

_ERROR, _WALL, _DIAMOND = "#7fcf9f", "#c1272d", "#5b9bd5"


def draw(lattice: CellComplex, errors: Iterable[int] = (), *, direction: npt.ArrayLike | None = None) -> Figure:
    """Draws errors on faces, their domain wall, its trailing vertices, and its causal diamond if it has one.

    Args:
        lattice: In 2 or 3 dimensions.
        errors: The flipped faces, by number.
        direction: The sweep direction, shape (d,), as for `CausalStructure`.
    """
    scene = _Scene(lattice, errors, direction)
    scene.show(scene.errors)
    return scene.figure


def animate(
    lattice: CellComplex,
    errors: Iterable[int],
    *,
    direction: npt.ArrayLike | None = None,
    rule: str = "greedy-sweep",
    max_steps: int = 40,
) -> FuncAnimation:
    """The sweep, step by step, inside the first wall's diamond.

    Args:
        lattice, errors, direction: As for `draw`.
        rule: As for `NoisyAutomaton`.
        max_steps: It ends after this many steps if the wall has not gone.

    Returns:
        An animation. Save it with `.save("sweep.gif", writer="pillow")`, or show it in a notebook with
        `HTML(animation.to_jshtml())`.
    """
    scene = _Scene(lattice, errors, direction)
    automaton = NoisyAutomaton(lattice, p=0, k=2, rule=rule, direction=scene.order.direction)
    automaton.spins[0, scene.errors] = -1
    frames = [scene.errors]
    while len(frames) <= max_steps and len(scene.wall(frames[-1])):
        automaton.step()
        frames.append(np.flatnonzero(automaton.spins[0] < 0))
    return FuncAnimation(scene.figure, lambda t: scene.show(frames[t], f"T = {t + 1}"), len(frames), interval=600)


class _Scene:
    """A figure of one lattice, with the diamond of its first errors, on which any errors can be shown."""

    def __init__(self, lattice: CellComplex, errors: Iterable[int], direction: npt.ArrayLike | None) -> None:
        if lattice.dimension > 3:
            raise ValueError(f"Only 2D and 3D lattices can be drawn; this one is {lattice.dimension}D.")
        self.lattice, self.order = lattice, CausalStructure(lattice, direction)
        self.errors = np.unique(np.array(list(errors), np.int64))
        if ((self.errors < 0) | (self.errors >= lattice.num_cells(2))).any():
            raise ValueError(
                f"Errors are faces, numbered from 0 to {lattice.num_cells(2) - 1}; got {self.errors.tolist()}."
            )
        self.figure = Figure(figsize=(5, 5), layout="constrained")
        self.is_flat = lattice.dimension == 2
        self.axes: Any = self.figure.add_subplot(projection=None if self.is_flat else "3d")
        self.diamond: set[int] = set()
        if len(wall := self.wall(self.errors)):
            with contextlib.suppress(NoDiamond):
                self.diamond = self.order.diamond(v for edge in wall for v in self.order.vertices_of(1)[edge])
        self._add_legend()

    def _add_legend(self) -> None:
        handles = [
            Patch(color=_ERROR, label="errors"),
            Line2D([], [], color=_WALL, linewidth=2.5, label="domain wall"),
            Line2D([], [], color="black", marker="o", linestyle="", label="trailing"),
            Patch(color=_DIAMOND, alpha=0.4, label="diamond"),
        ]
        self.figure.legend(
            handles=handles if self.diamond else handles[:-1],
            loc="outside lower center",
            ncols=4,
            frameon=False,
            fontsize="small",
        )

    def wall(self, errors: Indices) -> Indices:
        return np.flatnonzero(np.bincount(self.lattice.facets[2].take(errors).items) % 2)

    def show(self, errors: Indices, title: str = "") -> tuple[()]:
        axes, lattice, wall = self.axes, self.lattice, self.wall(errors)
        axes.clear()
        self._add(1, range(lattice.num_cells(1)), color="0.7", linewidth=0.6, alpha=1 if self.is_flat else 0.35)
        if self.is_flat:
            self._add(2, self._in_diamond(2), facecolor=_DIAMOND, alpha=0.25)
        else:
            self._add(1, self._in_diamond(1), color=_DIAMOND, linewidth=1)
        self._add(2, errors, facecolor=_ERROR, alpha=0.85)
        self._add(1, wall, color=_WALL, linewidth=2.5)
        trailing = lattice.centres[0][sorted(self.order.trailing_vertices(wall.tolist()))]
        axes.plot(*trailing.T, "o", color="black", zorder=10)
        low, high = lattice.centres[1].min(axis=0), lattice.centres[1].max(axis=0)
        axes.set(**{f"{name}lim": limits for name, limits in zip("xyz", zip(low, high, strict=True), strict=False)})
        axes.set_aspect("equal")
        axes.set_axis_off()
        axes.set_title(title)
        return ()

    def _in_diamond(self, k: int) -> list[int]:
        return [cell for cell, corners in enumerate(self.order.vertices_of(k)) if self.diamond.issuperset(corners)]

    def _add(self, k: int, cells: Iterable[int], **style: Any) -> None:
        if shapes := [self._outline(k, cell) for cell in cells]:
            if self.is_flat:
                self.axes.add_collection((LineCollection if k == 1 else PolyCollection)(shapes, **style))
            else:
                self.axes.add_collection3d((Line3DCollection if k == 1 else Poly3DCollection)(shapes, **style))

    def _outline(self, k: int, cell: int) -> Floats:
        """A cell's corners in order around its centre. Those beyond a rough boundary are mirrored in."""
        lattice, centre = self.lattice, self.lattice.centres[k][cell]
        offsets = lattice.shortest(lattice.centres[0][self.order.vertices_of(k)[cell]] - centre)
        if len(offsets) <= k or not np.allclose(offsets.sum(axis=0), 0):
            if k == 2 and len(offsets) == 1:  # A face with one corner left has another at the far end of an edge.
                edge = lattice.shortest(lattice.centres[1][lattice.facets[2].row(cell)[:1]] - centre)
                offsets = np.vstack([offsets, 2 * edge - offsets])
            offsets = np.vstack([offsets, -offsets])
        if k == 2:
            flat = offsets @ np.linalg.svd(offsets)[2][:2].T  # In the face's own plane.
            offsets = offsets[np.argsort(np.arctan2(*flat.T))]
        out: Floats = centre + offsets
        return out
