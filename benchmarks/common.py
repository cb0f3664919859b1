"""What the benchmarks share: their tables, their clock, some circuits, and decoding within a time budget."""

import time
import warnings
from pathlib import Path

import numpy as np
import stim

import sweep_stim

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs/figures"
BATCH = 1024  # As in sinter.


def print_header(*titles):
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def rounded(value):
    """Two significant digits, with no exponent."""
    return f"{float(f'{value:.2g}'):,.9g}"


def timed(work, *arguments, **options):
    """The time that `work` takes, and its result. Processor time can tick too coarsely for a quick batch."""
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def stim_circuit(task, distance, rounds, p):
    """One of Stim's own circuits, with noisy gates, resets and measurements."""
    places = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated(task, distance=distance, rounds=rounds, **dict.fromkeys(places, p))


def surface_code(distance, p):
    return stim_circuit("surface_code:rotated_memory_z", distance, distance, p)


def gross_code():
    """The [[144,12,12]] bivariate bicycle code of arXiv:2308.07915: A = x^3 + y + y^2 and B = y^3 + x + x^2."""

    def monomial(i, j):
        return np.kron(np.roll(np.eye(12, dtype=int), i, axis=1), np.roll(np.eye(6, dtype=int), j, axis=1))

    a = monomial(3, 0) + monomial(0, 1) + monomial(0, 2)
    b = monomial(0, 3) + monomial(1, 0) + monomial(2, 0)
    return sweep_stim.circuits.css_code(np.hstack([a, b]), np.hstack([b.T, a.T]))


def cnot_program(blocks, layers):
    """Rounds, each followed by a layer of CNOTs. The layers pair each block with its two neighbours in turn."""
    everyone = " ".join(map(str, range(blocks)))
    shifted = " ".join(str((block + 1) % blocks) for block in range(blocks))
    observables = "".join(f"OBSERVABLE_INCLUDE({block}) rec[{block - blocks}]\n" for block in range(blocks))
    two_layers = f"TICK\nCX {everyone}\nTICK\nCX {shifted}\n"
    return stim.Circuit(f"RX {everyone}\nREPEAT {layers // 2} {{\n{two_layers}}}\nMX {everyone}\n{observables}")


def tiered_decoder(circuit):
    with warnings.catch_warnings(action="ignore"):  # Advice on a circuit would break up a table.
        return sweep_stim.compile_decoder_for_dem(circuit.detector_error_model(), "tiered-sweep")


def sample(sampler, shots):
    """Bit-packed detection events and observable flips."""
    return sampler.sample(shots, bit_packed=True, separate_observables=True)


def wrong_shots(decoder, events, flips):
    """Whether a decoder with sinter's interface mispredicts each shot."""
    return (decoder.decode_shots_bit_packed(bit_packed_detection_event_data=events) != flips).any(axis=1)


def decode_for(seconds, decoder, events, flips, *, first_batch):
    """Decodes shots in order, until they or the time run out.

    A call cannot be interrupted, so a batch at most doubles, and holds only what should fit in half the time left.

    Returns:
        Whether each decoded shot is wrong, and the time that they took.
    """
    wrong, done, spent, batch = [], 0, 0.0, first_batch
    while done < len(events) and spent < seconds:
        taken, found = timed(wrong_shots, decoder, events[done : done + batch], flips[done : done + batch])
        wrong.append(found)
        done, spent = done + len(found), spent + taken
        fitting = int((seconds - spent) / 2 * done / max(spent, 1e-9))
        batch = max(min(2 * batch, fitting, BATCH), first_batch)
    return np.concatenate(wrong), spent


def add_choice(parser, flag, names, what):
    """Adds a flag that takes some of `names`, and defaults to all."""
    listed = f"{what}, from: {', '.join(names)}"
    parser.add_argument(flag, nargs="+", choices=list(names), default=list(names), metavar="NAME", help=listed)
