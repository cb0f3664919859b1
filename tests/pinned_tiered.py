"""Digests of the predictions of `tiered-sweep` in its current revision, and the script that records them.

    python tests/pinned_tiered.py

The shots come from NumPy's legacy generator, which gives the same numbers on every processor and in every version.
"""

import hashlib
import json
import pathlib
import warnings

import numpy as np
import scipy.sparse
import stim
from helpers import circuit, decoder, mechanisms, model

from sweep_stim.decoders.table import DECODERS

FILE = pathlib.Path(__file__).with_suffix(".json")


def generated(task, rounds, p):
    return stim.Circuit.generated(task, distance=5, rounds=rounds, after_clifford_depolarization=p)


# Each has a number of shots, and so much noise that many of those are near ties, which any change may tip.
CASES = {
    "one round": (lambda: circuit("cubic", 4, 1, 0.19), 192),
    "windows": (lambda: circuit("cubic", 4, 34, 0.08), 32),
    "circuit noise": (lambda: circuit("hadamard-4d", None, 2, 0.01, noise="circuit"), 64),
    "both bases": (lambda: circuit("cubic", 4, 2, 0.04, noise="depolarizing", basis="both"), 128),
    "erasure": (lambda: circuit("cubic", 4, 1, 0.2, noise="depolarizing", basis="both", erasure=0.8), 128),
    "surface code": (lambda: generated("surface_code:rotated_memory_z", 5, 0.02), 192),
    "no lattice": (lambda: generated("color_code:memory_xyz", 3, 0.015), 128),
}


def digest(name):
    make, shots = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        dem = model(make())
        compiled = decoder(dem, "tiered-sweep")
    errors = sorted(mechanisms(dem), key=lambda error: error[1:])
    flips = scipy.sparse.lil_array((len(errors), dem.num_detectors), dtype=np.int64)
    for row, (_, detectors, _) in enumerate(errors):
        flips[row, detectors] = 1
    occurred = np.random.RandomState(1).random_sample((shots, len(errors))) < [p for p, _, _ in errors]
    predictions = compiled.decode_batch(occurred @ flips.tocsr() % 2)
    return hashlib.sha256(predictions.tobytes()).hexdigest()[:16]


if __name__ == "__main__":
    recorded = {"revision": DECODERS["tiered-sweep"].revision, "digests": {name: digest(name) for name in CASES}}
    FILE.write_text(json.dumps(recorded, indent=2) + "\n")
