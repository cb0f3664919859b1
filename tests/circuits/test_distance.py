"""The table of circuit distances in docs/codes.md, at its smallest sizes, and the warnings that follow from it."""

import warnings

import numpy as np
import pytest
from helpers import circuit, mechanisms, model

from sweep_stim import logical_circuit, memory_circuit
from sweep_stim.circuits import css_code, toric_code
from sweep_stim.lattices import NAMES, lattice

# A lattice, its size and other arguments; the code's X and Z distances; and the circuit's, or bounds on them.
DISTANCES = [
    *[
        (name, size, {"schedule": schedule}, distances, distances)
        for name, size, distances in [("cubic", 3, (9, 3)), ("open-cubic", 3, (9, 3)), ("hypercubic", 2, (4, 4))]
        for schedule in ("sequential", "interleaved")
    ],
    ("rotated-cubic", 3, {}, (9, 3), (9, 3)),
    ("rotated-cubic", 3, {"schedule": "interleaved"}, (9, 3), (9, 2)),
    ("rhombic", 2, {}, (8, 2), (4, 2)),
    ("open-rhombic", 2, {}, (12, 2), (12, 2)),
    ("bcc", 2, {}, (16, 8), (8, 4)),
    ("bcc", 2, {"code": "colour"}, (16, 4), (4, 2)),
    ("freudenthal", 2, {"dimension": 3}, (8, 6), (8, 4)),
    ("tetrahedral", 3, {}, (7, 3), (3, 2)),
    ("hadamard-4d", 1, {"schedule": "sequential"}, (8, 8), (8, 8)),
    ("hadamard-4d", 1, {}, (8, 8), (6, 6)),
    ("square", 3, {}, (9, 1), (9, 1)),
    ("square", 3, {"schedule": "interleaved"}, (9, 1), (9, 1)),
    ("parallelograms", 2, {}, (24, 1), (24, 1)),
    ("triangulation", 5, {}, (50, 1), (50, 1)),
]


def distance_up_to_five(built):
    """The fewest faults that flip an observable and no detector, or 5 if it is more. Two pairs of faults must meet."""
    labels = [tuple(label) for label in built.get_detector_coordinates().values()]
    # In a memory of one round, only the checks that the readout also gives see what can flip an observable.
    read_out = {label[:-1] for label in labels if label[-1] >= 1}
    # A fault is a random hash of its detectors, above nine bits for its observables.
    hashes = np.random.default_rng(0).integers(2**53, size=len(labels))
    hashes[[i for i, label in enumerate(labels) if label[:-1] not in read_out]] = 0
    faults = [
        np.bitwise_xor.reduce(hashes[list(detectors)]) << 9 | sum(1 << each for each in observables)
        for _, detectors, observables in mechanisms(model(built))
    ]
    singles = np.unique([0, *faults])
    up_to = [singles[:1], singles, np.unique(singles[:, None] ^ singles)]
    for weight in range(1, 5):
        larger, smaller = up_to[(weight + 1) // 2], up_to[weight // 2]
        alike = np.union1d(larger[np.isin(larger >> 9, smaller >> 9)], smaller)
        if (np.diff(alike >> 9) == 0).any():
            return weight
    return 5


@pytest.mark.parametrize("basis", "xz")
@pytest.mark.parametrize(("name", "size", "more", "of_code", "of_circuit"), DISTANCES, ids=str)
def test_a_warning_comes_exactly_where_the_circuit_distance_is_lower(name, size, more, of_code, of_circuit, basis):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        built = circuit(name, size, 1, 0.001, noise="circuit", basis=basis, **more)
    code_distance, circuit_distance = (each["xz".index(basis)] for each in (of_code, of_circuit))
    assert distance_up_to_five(built) == min(circuit_distance, 5)
    assert len(caught) == (circuit_distance < code_distance)
    assert all(f"below the code's, in the {basis.upper()} basis" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("name", "size", "noise", "program", "distance"),
    [
        ("open-cubic", 2, "circuit", "RX 0 1; TICK; CX 0 1; TICK; MX 0 1", 4),
        ("open-cubic", 2, "circuit", "RX 0; R 1; TICK; CX 0 1; M 0; TICK; M 1", 2),
        ("hypercubic", 2, "phase-flip", "RX 0; R 1; TICK; CX 0 1; H 0; TICK; M 0; MX 1", 4),
    ],
)
def test_gates_keep_the_distance_in_3d_and_4d(name, size, noise, program, distance):
    built = logical_circuit(f"{program}; OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]", name, size=size, p=0.001, noise=noise)
    assert distance_up_to_five(built) == distance


def test_the_table_has_every_lattice():
    assert {name for name, *_ in DISTANCES} == set(NAMES)


@pytest.mark.filterwarnings("ignore:.*hook errors")
@pytest.mark.parametrize(("size", "interleaved"), [(3, 2), (4, 2), (5, 3)])
def test_interleaving_halves_the_rotated_codes_distance(size, interleaved):
    for schedule, distance in [("sequential", size), ("interleaved", interleaved)]:
        built = circuit("rotated-cubic", size, 3, 0.001, noise="circuit", basis="z", schedule=schedule)
        assert len(built.shortest_graphlike_error()) == distance


@pytest.mark.parametrize(
    "arguments",
    [
        {"lattice": "square", "periods": [(3, 1), (-1, 3)], "k": 1},
        {"lattice": "rotated-cubic", "size": 3, "k": 1},
        {"lattice": "hadamard-4d", "size": 2, "schedule": "sequential"},
        {"lattice": toric_code(lattice("bcc", 2))},
    ],
)
def test_a_code_outside_the_table_is_said_to_be_unchecked(arguments):
    with pytest.warns(UserWarning, match="has not been checked on this code"):
        memory_circuit(**arguments, rounds=1, p=0.001, noise="circuit", basis="both")


@pytest.mark.filterwarnings("error")
def test_no_warning_without_hooks_and_a_program_is_warned_of_the_bases_that_it_reads():
    memory_circuit(css_code([[1, 1, 0], [0, 1, 1]], np.zeros((0, 3))), rounds=1, p=0.001, noise="circuit", basis="both")
    memory_circuit("bcc", size=2, rounds=1, p=0.001, noise="depolarizing")
    arguments = {"size": 3, "p": 0.001, "noise": "circuit", "schedule": "interleaved"}
    logical_circuit("RX 0; TICK; MX 0", "rotated-cubic", **arguments)
    with pytest.warns(UserWarning, match="in the Z basis. The sequential schedule does better"):
        logical_circuit("RX 0; R 1; TICK; MX 0; M 1", "rotated-cubic", **arguments)
