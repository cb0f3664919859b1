import itertools

import numpy as np

from sweep_stim._base.graphs import breadth_first_forest, components, distances_from, signed_components, spanning_edges

# A square 0-1-2-3 with a doubled side and a loop, and apart from it the edge 5-4.
LEFT, RIGHT = np.array([(0, 1), (2, 1), (1, 0), (2, 2), (2, 3), (3, 0), (5, 4)]).T


def test_components_and_distances():
    assert components(7, LEFT, RIGHT).tolist() == [0, 0, 0, 0, 1, 1, 2]
    assert distances_from(0, 6, LEFT, RIGHT).tolist() == [0, 1, 2, 1, np.inf, np.inf]


def test_spanning_edges_are_the_first_that_close_no_cycle():
    assert np.flatnonzero(spanning_edges(6, LEFT, RIGHT)).tolist() == [0, 1, 4, 6]


def test_a_forest_sums_climbs_with_their_signs():
    forest = breadth_first_forest(5, np.array([0, 2, 2]), np.array([1, 1, 3]))
    assert forest.parent.tolist() == [-1, 0, 1, 2, -1]
    assert forest.heights(np.array([1, 10, 100])).tolist() == [0, 1, -9, 91, 0]
    assert forest.paths().lists() == [[], [0], [1, 0], [2, 1, 0], []]


def test_an_odd_cycle_of_disagreements_has_no_signs():
    left, right = np.array([(0, 1), (1, 2), (2, 0), (3, 4)]).T
    sign = signed_components(5, left, right, np.zeros(4, bool))[1]
    assert sign[:3].tolist() == [0, 0, 0] and sign[3] * sign[4] == -1


def test_a_forest_does_not_depend_on_the_order_of_the_edges():
    """Both 1 and 2 could be the parent of 3. The lower neighbour is visited first."""
    for edges in itertools.permutations([(0, 2), (0, 1), (1, 3), (2, 3)]):
        assert breadth_first_forest(4, *np.array(edges).T).parent.tolist() == [-1, 0, 0, 1]
