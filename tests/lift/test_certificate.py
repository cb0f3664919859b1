from dataclasses import replace

import numpy as np
import pytest
from helpers import circuit, model

from sweep_stim.lift import lift
from sweep_stim.lift.certificate import certify
from sweep_stim.lift.repairs import NotALattice


def reversed_rows(rows):
    return rows.take(np.arange(rows.num_rows)[::-1])


@pytest.mark.parametrize(
    ("field", "spoil", "cause"),
    [
        ("skeleton", lambda s: replace(s, levels=[s.levels[0], s.levels[1].take(np.r_[1, 0, 2:81])]), "has a boundary"),
        ("qubits_of_error", reversed_rows, "not the sum"),
        ("qubits", lambda q: q._replace(observables=reversed_rows(q.observables)), "not the sum"),
        ("check_of_row", lambda checks: np.roll(checks, 1), "miss its checks"),
        ("qubits_of_cell", reversed_rows, "stabilizer"),
        ("embedding", lambda e: replace(e, vectors=np.tile(e.vectors, 2)), "seems 6D"),
    ],
)
def test_the_certificate_catches_a_spoiled_lift(field, spoil, cause):
    (sector,) = lift(model(circuit("cubic", 3, 2))).loop_sectors
    every = np.ones(sector.errors.detectors.num_rows, bool)
    certify(sector, every)
    with pytest.raises(NotALattice, match=cause):
        certify(replace(sector, **{field: spoil(getattr(sector, field))}), every)
