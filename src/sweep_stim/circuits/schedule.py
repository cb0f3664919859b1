"""Orders the CNOTs of syndrome extraction.

A schedule is a list of layers. Each gives, for the Paulis that act in it, (check, qubit) pairs of shape (CNOTs, 2).
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sweep_stim._base.arrays import Floats, Indices
from sweep_stim.circuits.codes import Code

Layer = dict[str, Indices]
_DIGITS = 6  # Offsets that agree to this many places are the same but for rounding.


def sequential(code: Code, paulis: Sequence[str]) -> list[Layer]:
    """All the X checks' CNOTs, and then all the Z checks'."""
    return [{pauli: pairs} for pauli in paulis for pairs in _fewest_layers(code, pauli)]


def interleaved(code: Code, paulis: Sequence[str]) -> list[Layer]:
    """The compact circuit of arXiv:2506.15130, of depth 2d on a lattice of cubes.

    In each layer, every check meets its qubit in one direction: down the axes from last to first, and then up them
    from first to last. Reversing time reverses every direction, so an X check and a Z check that share two qubits
    reach both in the same order, and do not disturb each other.
    """
    axes = np.eye(code.lattice.dimension)
    half_steps = np.vstack([-axes[::-1], axes]) / 2
    layers: list[Layer] = [{} for _ in half_steps]
    for pauli in paulis:
        pairs, offsets = _cnots(code, pauli)
        in_layer = [(offsets == step).all(axis=1) for step in half_steps]
        if not np.any(in_layer, axis=0).all():
            raise ValueError("The interleaved schedule needs a lattice of unit cubes. Use the sequential one.")
        for layer, chosen in zip(layers, in_layer, strict=True):
            layer[pauli] = pairs[chosen]
    return layers


def _cnots(code: Code, pauli: str) -> tuple[Indices, Floats]:
    """Every (check, qubit) pair, and the vector from the check's centre to the qubit's, shape (pairs, d)."""
    checks = code.checks[pauli]
    pairs = np.column_stack([checks.supports.row_indices, checks.supports.items])
    offsets = code.lattice.shortest(code.lattice.centres[code.k][pairs[:, 1]] - checks.centres[pairs[:, 0]])
    return pairs, np.round(offsets, _DIGITS)


def _fewest_layers(code: Code, pauli: str) -> list[Indices]:
    """Layers with the lattice's translation symmetry, and the least depth that allows.

    They are an edge colouring of the graph of check types and qubit types.
    """
    pairs, offsets = _cnots(code, pauli)
    if not len(pairs):
        return []
    check_types, qubit_types = code.checks[pauli].types[pairs[:, 0]], code.lattice.types[code.k][pairs[:, 1]]
    orbit = np.zeros(len(pairs), np.int64)  # Two CNOTs are in one orbit if a translation maps one to the other.
    for column in [check_types, qubit_types, *offsets.T]:
        values, inverse = np.unique(column, return_inverse=True)
        _, examples, orbit = np.unique(orbit * len(values) + inverse, return_index=True, return_inverse=True)
    # Qubit types are given negative numbers, so that they and the check types are different nodes.
    edges = [(int(check_types[i]), ~int(qubit_types[i])) for i in examples]
    layer = np.array(colour_edges(edges))[orbit]
    return [pairs[layer == i] for i in range(layer.max() + 1)]


def colour_edges(edges: list[tuple[int, int]]) -> list[int]:
    """Colours a bipartite multigraph with as many colours as its largest degree (Koenig's theorem)."""
    edge_at: dict[int, dict[int, int]] = defaultdict(dict)
    colours = [0] * len(edges)
    for new, ends in enumerate(edges):
        a, b = (next(c for c in itertools.count() if c not in edge_at[node]) for node in ends)
        path, node, colour = [], ends[1], a
        while colour in edge_at[node]:  # Swapping a and b along this path frees a at both ends.
            path.append(edge_at[node][colour])
            node, colour = sum(edges[path[-1]]) - node, a + b - colour
        for edge in path:
            for node in edges[edge]:
                del edge_at[node][colours[edge]]
        colours[new] = b
        for edge in [*path, new]:
            colours[edge] = a + b - colours[edge]
            for node in edges[edge]:
                edge_at[node][colours[edge]] = edge
    return colours
