"""The probabilistic automaton of the paper's discussion, run on the kernel."""

from __future__ import annotations

from typing import Any

import numpy as np
import stim

from sweep_stim._base.arrays import Floats, Indices, Integers, pack, unpack
from sweep_stim.automaton.automaton import Automaton
from sweep_stim.automaton.options import RULES
from sweep_stim.decoders.table import parse_decoder
from sweep_stim.kernel.events import block_of
from sweep_stim.kernel.simd import SHOTS
from sweep_stim.lattices import CellComplex
from sweep_stim.lift import LoopSector, lift


class NoisyAutomaton:
    """Spins on a lattice's k-cells. Each step applies the rule, and then flips spins at random.

    Args:
        lattice: Any cell complex in one piece.
        p: The chance that a spin flips in a step, averaged over its two values.
        bias: From -1 to 1. A -1 spin flips with chance p (1 + bias), and a +1 spin with p (1 - bias).
        k: Defaults to the lattice's dimension.
        replicas: Independent copies, run together.
        spin: The value of every spin at the start.
        seed: Of the random flips. The same seed gives the same history.
        rule, **options: "greedy-sweep", "sweep" or "majority-sweep", with options such as `direction`.

    Attributes:
        spins: int8 of shape (replicas, k-cells), in the lattice's order. Set them as you like.
        time: The steps taken.

    >>> from sweep_stim.lattices import lattice
    >>> toom = NoisyAutomaton(lattice("square", 16), p=0.02, seed=1)
    >>> bool(toom.step(100).mean() > 0.9)
    True
    """

    def __init__(
        self,
        lattice: CellComplex,
        *,
        p: float,
        bias: float = 0,
        k: int | None = None,
        replicas: int = 1,
        spin: int = 1,
        seed: int | None = None,
        rule: str = "greedy-sweep",
        **options: Any,
    ) -> None:
        k = lattice.dimension if k is None else k
        if not (abs(bias) <= 1 and 0 <= p * (1 + abs(bias)) <= 1):
            raise ValueError(f"p (1 +- bias) must be probabilities, with bias from -1 to 1; got p={p}, bias={bias}.")
        if spin not in (1, -1) or replicas < 1 or not 2 <= k <= lattice.dimension:
            raise ValueError(
                f"Need spin +-1, replicas >= 1 and k from 2 to {lattice.dimension}; got {spin}, {replicas}, {k}."
            )
        settings = parse_decoder(rule, options).options
        if settings is None or rule not in RULES:
            raise ValueError(f"{rule} is not a cellular automaton. Choose from: {', '.join(RULES)}.")
        self.lattice, self.k, self.p, self.bias, self.time = lattice, k, p, bias, 0
        self.spins: Integers = np.full((replicas, lattice.num_cells(k)), spin, np.int8)
        self._random = np.random.default_rng(seed)

        sector = _sector_of(lattice, k)
        self._automaton = Automaton(sector, settings, with_correction=True)
        self._cells = _cells_of_qubits(sector, lattice, k)
        self._cells_at = lattice.facets[k].transposed(lattice.num_cells(k - 1))

    def magnetisation(self) -> Floats:
        """The mean spin of each replica, of shape (replicas,)."""
        out: Floats = self.spins.mean(axis=1)
        return out

    def step(self, steps: int = 1) -> Floats:
        """Advances, and returns the magnetisation after each step, of shape (steps, replicas)."""
        history = np.empty((steps, len(self.spins)))
        for i in range(steps):
            self._apply_rule()
            self.spins[self._random.random(self.spins.shape) < self.p * (1 - self.bias * self.spins)] *= -1
            self.time += 1
            history[i] = self.magnetisation()
        return history

    def _apply_rule(self) -> None:
        """Finds each replica's domain wall, and flips the spins that the kernel picks. Each replica is a shot."""
        down = pack(np.ascontiguousarray(self.spins.T) < 0)
        wall = self._cells_at.reduce(np.bitwise_xor, down[self._cells_at.items], 0)
        for start in range(0, len(self.spins), SHOTS):
            block = self.spins[start : start + SHOTS]
            run = self._automaton.start()
            run.step(block_of(wall, start, len(block), by_shot=False), self.time)
            flipped = unpack(run.outputs()[1:], len(block)).T  # The first row is the model's one observable.
            block[:, self._cells] *= 1 - 2 * flipped.astype(np.int8)

    def memory_time(self, max_steps: int) -> Floats:
        """Runs until each replica's magnetisation has lost its sign, and returns the steps that each took.

        The result has shape (replicas,). A replica that outlasts `max_steps` gets infinity.
        """
        sign, times = np.sign(self.magnetisation()), np.full(len(self.spins), np.inf)
        for step in range(1, max_steps + 1):
            times[(self.step()[0] * sign <= 0) & np.isinf(times)] = step
            if np.isfinite(times).all():
                break
        return times


def _sector_of(lattice: CellComplex, k: int) -> LoopSector:
    """The lattice as a decoder sees it: lifted from a model with one error for each spin."""
    errors = [f"error(0.1) L0 {' '.join(f'D{check}' for check in row)}" for row in lattice.facets[k].lists()]
    centres = lattice.centres[k - 1].tolist()
    detectors = [f"detector({', '.join(map(repr, centre))}, 0) D{i}" for i, centre in enumerate(centres)]
    sectors = lift(stim.DetectorErrorModel("\n".join(errors + detectors))).loop_sectors
    if len(sectors) != 1:
        raise ValueError("The lattice falls into separate pieces. Run each on its own.")
    return sectors[0]


def _cells_of_qubits(sector: LoopSector, lattice: CellComplex, k: int) -> Indices:
    """The k-cell that each of the sector's qubits is, told by its checks."""
    cell_with_checks = {key: cell for cell, key in enumerate(lattice.facets[k].hashes().tolist())}
    checks = sector.qubits.detectors.relabelled_mod2(sector.timeline.detectors[0])
    cells = np.array([cell_with_checks.get(key, -1) for key in checks.hashes().tolist()])
    if (cells < 0).any():
        raise ValueError("Some of the lattice's checks repeat others, so its cells cannot be told apart.")
    return cells
