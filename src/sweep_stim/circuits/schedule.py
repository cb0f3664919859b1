"""Orders the CNOTs of syndrome extraction."""

import itertools
from collections import defaultdict

import numpy as np

from sweep_stim._base.arrays import Array
from sweep_stim.circuits.codes import Code


def cnot_layers(code: Code, pauli: str) -> list[Array]:
    """The (check, qubit) pairs of each layer, for the checks of one type.

    The schedule has the lattice's translation symmetry and the least depth that allows: it is an edge
    colouring of the graph of check types and qubit types.
    """
    checks = code.checks[pauli]
    pairs = np.column_stack([checks.supports.owners, checks.supports.items])
    if not len(pairs):
        return []
    offsets = code.lattice.shortest(code.lattice.centres[code.k][pairs[:, 1]] - checks.centres[pairs[:, 0]])
    types = [checks.types[pairs[:, 0]], code.lattice.types[code.k][pairs[:, 1]]]
    kind = np.zeros(len(pairs), np.int64)
    for column in [*types, *np.round(offsets, 6).T]:
        values, inverse = np.unique(column, return_inverse=True)
        _, first, kind = np.unique(kind * len(values) + inverse, return_index=True, return_inverse=True)
    layer = np.array(_colour_edges([(int(types[0][i]), ~int(types[1][i])) for i in first]))[kind]
    return [pairs[layer == i] for i in range(layer.max() + 1)]


def _colour_edges(edges: list[tuple[int, int]]) -> list[int]:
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
