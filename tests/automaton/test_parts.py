from collections import Counter

import numpy as np
import pytest
from helpers import circuit, decoder, failure_rate, model, sample

from sweep_stim._base.ragged import Ragged
from sweep_stim.automaton.directions import orient, sweep_directions
from sweep_stim.automaton.majority import colour_greedily
from sweep_stim.automaton.moves import (
    HIGHEST_FIRST,
    LOWEST_FIRST,
    Move,
    Star,
    distinct_shapes,
    future_stars,
    local_rule,
    sweep_layers,
)
from sweep_stim.automaton.options import RULES, Options
from sweep_stim.lift import lift

CUBIC_STAR = Star(cells=(0b011, 0b101, 0b110), ridges=(0b111,), costs=(2, 2, 2))


def oriented(*arguments, **more):
    (sector,) = lift(model(circuit(*arguments, **more))).loop_sectors
    return sector, orient(sector, sweep_directions(sector, None)[0])


def test_on_the_cubic_star_each_pair_of_edges_flips_the_face_between_them():
    moves = [Move(0b011, 0b001), Move(0b101, 0b010), Move(0b110, 0b100)]
    assert local_rule(CUBIC_STAR, LOWEST_FIRST) == (moves, True)
    assert local_rule(CUBIC_STAR, HIGHEST_FIRST) == (moves[::-1], True)


def test_edges_with_no_face_between_them_are_joined_by_two_or_break_condition_ii():
    fan = Star(cells=(0b011, 0b110), ridges=(0b111,), costs=(1, 1))
    assert local_rule(fan, LOWEST_FIRST).moves[-1] == Move(0b101, 0b11)
    assert local_rule(Star((0b011,), (0b111,), (1,)), LOWEST_FIRST) == ([Move(0b011, 0b1)], False)


@pytest.mark.parametrize(("family", "edges"), [("cubic", [3]), ("bcc", [7]), ("rhombic", [1, 3, 4])])
def test_a_regular_lattice_has_few_shapes_of_future(family, edges):
    stars = future_stars(*oriented(family, 4))
    examples, _ = distinct_shapes(stars, np.zeros(stars.num_vertices, np.int64))
    assert sorted(stars.at(vertex).ridges[0].bit_count() for vertex in examples) == edges


@pytest.mark.parametrize(("rule", "triggers"), [("greedy-sweep", 2), ("sweep", 4)])
def test_the_sweep_rule_adds_two_conditions_to_each_move(rule, triggers):
    (layer,) = sweep_layers(*oriented("cubic", 4), Options(rule=RULES[rule]))
    assert Counter(layer.reads.sizes.tolist()) == {triggers: 192} and sorted(layer.cells.items) == list(range(192))


def test_greedy_colouring():
    ring = Ragged.from_lists([[0, 1], [1, 2], [2, 3], [3, 4], [4, 0]])
    assert colour_greedily(ring, np.arange(5)).tolist() == [0, 1, 0, 1, 2]
    assert colour_greedily(Ragged.from_lists([[0]] * 70), np.arange(70)).tolist() == list(range(70))


def with_flips_at(p, rounds):
    memory = circuit("cubic", 3, rounds, 0.0125, q=0.01)
    return type(memory)(str(memory).replace("Z_ERROR(0.0125)", f"Z_ERROR({p})"))


@pytest.mark.parametrize("name", ["sweep", "majority-sweep", "belief-sweep", "local-belief-sweep", "tiered-sweep"])
@pytest.mark.parametrize("rounds", [3, 20, 21])
def test_errors_above_one_half_are_as_easy_as_their_absence(name, rounds):
    for rare, likely in ((0.003, 0.997), (0, 1)):
        expected = failure_rate(with_flips_at(rare, rounds), name, 300)
        assert failure_rate(with_flips_at(likely, rounds), name, 300) <= expected + 0.04


def test_expected_errors_are_in_the_correction_and_cannot_be_streamed():
    memory = with_flips_at(0.999, 3)
    compiled, (events, flips) = decoder(memory), sample(memory, 50)
    corrections = compiled.decode_batch(events, return_correction=True)[1]
    assert corrections.mean() > 0.9 and np.array_equal(compiled.observable_matrix @ corrections.T % 2, flips.T)
    with pytest.raises(ValueError, match="above 1/2"):
        compiled.stream(1)
