"""The lift says which repairs it used, and a textbook model needs none."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import build_model, circuit, mechanisms, model

from sweep_stim import explain
from sweep_stim._base.grouping import exceeds_half, most, reaches_half
from sweep_stim.lift import lift
from sweep_stim.lift.repairs import Repair, record, recording, repair


def errors_of(*arguments, **options):
    return list(mechanisms(model(circuit(*arguments, **options)).flattened()))


@pytest.mark.parametrize(
    ("family", "size", "options"),
    [
        ("cubic", 4, {}),
        ("cubic", 3, {"noise": "circuit", "p": 0.001}),
        ("cubic", 3, {"noise": "depolarizing"}),
        ("bcc", 3, {}),
        ("open-cubic", 4, {}),
        ("tetrahedral", 5, {"code": "colour"}),
    ],
)
def test_a_textbook_model_needs_no_repair(family, size, options):
    dem = model(circuit(family, size, 3, **options))
    assert lift(dem).repairs == ()
    assert "Repairs" not in str(explain(dem))


def test_explain_lists_the_repairs():
    without_d0 = [(p, [d for d in flips if d], flipped) for p, flips, flipped in errors_of("cubic", 5, 1)]
    report = explain(build_model(without_d0, {}))
    assert report.repairs == {"dead_checks": Repair.DEAD_CHECKS.value}
    assert f"dead_checks: {Repair.DEAD_CHECKS.value}" in str(report)


def test_a_rival_observable_is_a_repair():
    errors = errors_of("cubic", 4, 1)
    p, flips, _ = next(error for error in errors if not error[2])
    assert lift(build_model([*errors, (p / 10, flips, [0])], {})).repairs == (Repair.AMBIGUOUS_OBSERVABLES,)


def test_a_hole_among_triangles_is_a_repair():
    errors = errors_of("triangulation", 6, 1)
    errors.remove(next(error for error in errors if not error[2]))
    assert Repair.FILLED_HOLES in lift(build_model(errors, {})).repairs


def test_a_repair_counts_only_if_it_changes_something():
    clip = repair(Repair.BURSTS)(np.minimum)
    with recording() as used:
        clip(np.arange(3), 2)
        assert not used
        assert clip(np.arange(3), 1).tolist() == [0, 1, 1]
    assert used == {Repair.BURSTS}


def test_the_repairs_of_a_failed_attempt_do_not_count():
    with recording() as used:
        with recording():
            record(Repair.BURSTS)
        with pytest.raises(KeyError), recording():
            record(Repair.LOOSE_ENDS)
            raise KeyError
    assert used == {Repair.BURSTS}


def test_the_manual_lists_every_repair():
    manual = (Path(__file__).parents[2] / "docs" / "lift.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| \w+ \| `(\w+)` \|", manual, re.MULTILINE) == [each.name.lower() for each in Repair]


def test_a_tie_is_no_majority():
    assert exceeds_half(np.arange(5), 4).tolist() == [False, False, False, True, True]
    assert reaches_half(np.arange(5), 4).tolist() == [False, False, True, True, True]
    assert (most(np.array([True, False])), most(np.array([True, True, False]))) == (False, True)
