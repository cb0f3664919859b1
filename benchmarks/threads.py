"""How much `num_threads` speeds up `decode_batch`. Run it on an idle machine: `python benchmarks/threads.py`."""

import argparse
import functools
import os
import timeit

import sweep_stim

CIRCUITS = {
    "cubic L=8, 2%": {"lattice": "cubic", "size": 8, "rounds": 8, "p": 0.02},
    "cubic L=6, both bases": {
        "lattice": "cubic", "size": 6, "rounds": 6, "p": 0.006, "noise": "depolarizing", "basis": "both",
    },
    "[[96,6,8]], 0.1%": {"lattice": "hadamard-4d", "size": None, "rounds": 8, "p": 0.001, "noise": "circuit"},
}  # fmt: skip
SHOTS = {"majority-sweep": 2**16, "belief-sweep": 2**12, "tiered-sweep": 2**13}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num_threads", type=int, default=os.cpu_count())
    num_threads = parser.parse_args().num_threads
    print(f"| circuit | decoder | µs a shot, 1 thread | {num_threads} threads | speed-up |\n|{' --- |' * 5}")
    for label, arguments in CIRCUITS.items():
        circuit = sweep_stim.memory_circuit(**arguments)
        events = circuit.compile_detector_sampler(seed=1).sample(max(SHOTS.values()), bit_packed=True)
        for name, shots in SHOTS.items():
            decoder = sweep_stim.compile_decoder_for_dem(circuit.detector_error_model(), name)
            decode = functools.partial(decoder.decode_batch, events[:shots], bit_packed_shots=True)
            # The best of three leaves out the first call, which builds each thread's workspace.
            one, many = (
                min(timeit.repeat(functools.partial(decode, num_threads=n), number=1, repeat=3)) / shots * 1e6
                for n in (1, num_threads)
            )
            print(f"| {label} | {name} | {one:.2f} | {many:.2f} | {one / many:.2f} |", flush=True)


if __name__ == "__main__":
    main()
