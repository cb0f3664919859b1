"""`tiered-sweep`'s decoding time over Stim's sampling time, for a grid of codes, noise models and error rates.

It prints a table and draws docs/figures/grid.png, in about 3 minutes of one core. Run it on an idle machine.
Both times are for the same batches of 1,024 shots, and each point's first batch is not counted.

The machine decides the times, so they never fail the run. It exits with 1 if, at 3% of a threshold or less, over
a tenth of the shots need an ensemble or the last solver, which is a count.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from common import (
    BATCH,
    FIGURES,
    add_choice,
    cnot_program,
    gross_code,
    print_header,
    print_row,
    rounded,
    sample,
    tiered_decoder,
    timed,
)
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from sweep_stim import logical_circuit, memory_circuit
from sweep_stim.tiered.settings import LONG_BELIEF

SHARES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7)
PROBE = 128  # Shots that tell whether a whole batch fits in a point's time.
MOST_ON_SLOW_TIERS = 0.1


class Row(NamedTuple):
    """A circuit, and the threshold of its family from docs/results.md.

    A label has a star where no threshold is fitted. In its place stands roughly the p at which this circuit fails one
    shot in ten, which is about what a small cubic lattice does at its threshold.
    """

    label: str
    circuit: Callable  # Of p.
    rounds: int
    threshold: float


def memory(label, lattice, size, rounds, threshold, **options):
    return Row(label, partial(memory_circuit, lattice, size=size, rounds=rounds, **options), rounds, threshold)


def cnots(label, lattice, size, rounds, threshold, **options):
    """Two blocks, with a CNOT after every round. The threshold is that of the memory."""
    return Row(
        label, partial(logical_circuit, cnot_program(2, rounds), lattice, size=size, **options), rounds, threshold
    )


ROWS = {
    "cubic-8": memory("cubic L = 8", "cubic", 8, 8, 0.102),
    "cubic-12": memory("cubic L = 12", "cubic", 12, 12, 0.102),
    "bcc": memory("bcc L = 4", "bcc", 4, 8, 0.052),
    "4d": memory("4D L = 4", "hypercubic", 4, 4, 0.064),
    "colour": memory("colour code L = 4*", "bcc", 4, 8, 0.102, code="colour"),
    "tetrahedral": memory("tetrahedral d = 9", "tetrahedral", 9, 9, 0.1),
    "both-bases": memory("cubic L = 6, both bases", "cubic", 6, 6, 0.03, noise="depolarizing", basis="both"),
    "cnots": cnots("cubic L = 6, CNOTs", "cubic", 6, 6, 0.102),
    "cubic-circuit": memory("cubic L = 6, circuit noise", "cubic", 6, 6, 0.0137, noise="circuit"),
    "4d-circuit": memory("4D L = 4, circuit noise*", "hypercubic", 4, 4, 0.0067, noise="circuit"),
    "96-6-8": memory("[[96,6,8]], circuit noise*", "hadamard-4d", None, 8, 0.006, noise="circuit"),
    "96-6-8-cnots": cnots("[[96,6,8]], CNOTs, circuit noise*", "hadamard-4d", None, 8, 0.006, noise="circuit"),
    "144-12-12": memory("[[144,12,12]], circuit noise*", gross_code(), None, 12, 0.0035, noise="circuit"),
}


class Point(NamedTuple):
    share: float
    ratio: float
    microseconds: float
    batch: int
    on_slow_tiers: float


def measure(row, share, seconds):
    """Times batches until `seconds` are spent. They are smaller than 1,024 shots if one of those would take longer."""
    circuit = row.circuit(p=share * row.threshold)
    decoder, sampler = tiered_decoder(circuit), circuit.compile_detector_sampler(seed=2026)

    def run(shots):
        sampling, (events, _) = timed(sample, sampler, BATCH)  # Stim is always timed at its best.
        options = {"bit_packed_shots": True, "bit_packed_predictions": True, "return_tiers": True}
        decoding, (_, tiers) = timed(decoder.decode_batch, events[:shots], **options)
        return sampling / BATCH, decoding / shots, np.mean(tiers >= LONG_BELIEF)

    run(PROBE)  # It builds the graphs, whose time would mislead the next line.
    batch = int(np.clip(2 * seconds / run(PROBE)[1] // PROBE * PROBE, PROBE, BATCH))
    run(batch)
    batches = [run(batch)]
    while sum(BATCH * sampling + batch * decoding for sampling, decoding, _ in batches) < seconds:
        batches.append(run(batch))
    sampling, decoding, on_slow_tiers = np.mean(batches, axis=0)
    return Point(share, decoding / sampling, 1e6 * decoding, batch, on_slow_tiers)


def measure_row(row, shares, seconds):
    """Points of rising p, up to the first that is both slower than Stim and too slow for a whole batch."""
    points = []
    for share in shares:
        points.append(measure(row, share, seconds))
        if points[-1].batch < BATCH and points[-1].ratio > 1:
            break
    return points


def faster_up_to(points, threshold):
    """Where the curve first crosses Stim's time, by interpolating between the logarithms."""
    first_slower = next((i for i, point in enumerate(points) if point.ratio > 1), None)
    if first_slower is None:
        return f"{points[-1].share:.0%} or more"
    if first_slower == 0:
        return f"not at {points[0].share:.0%}"
    pair = points[first_slower - 1 : first_slower + 1]
    share = np.exp(np.interp(0, np.log([point.ratio for point in pair]), np.log([point.share for point in pair])))
    return f"{share:.0%} (p = {rounded(100 * share * threshold)}%)"


def cell(point):
    return f"{rounded(point.ratio)}{'†' * (point.batch < BATCH)} ({rounded(point.microseconds)} µs)"


def draw(curves, path):
    figure = Figure(figsize=(8.5, 4.6), layout="constrained")
    axes = figure.add_subplot()
    for name, points in curves.items():
        row, colour = ROWS[name], f"C{list(ROWS).index(name)}"
        shares, ratios, _, batches, _ = np.array(points).T
        style = "--" if row.circuit.keywords.get("noise") == "circuit" else "-"
        axes.plot(shares, ratios, style, color=colour, marker="o", markersize=5, label=row.label)
        axes.plot(shares[batches < BATCH], ratios[batches < BATCH], "o", color=colour, markersize=5, mfc="white")
    axes.axhline(1, color="black", linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel="p / threshold", ylabel="decoding time / Stim's sampling time")
    axes.set_title("tiered-sweep is faster than Stim below the black line", fontsize="medium")
    axes.set_xticks(sorted({point.share for points in curves.values() for point in points}))
    axes.set_xticks([], minor=True)
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice(parser, "--rows", ROWS, "the circuits")
    parser.add_argument("--shares", nargs="+", type=float, default=SHARES, help="values of p over the threshold")
    parser.add_argument("--seconds", type=float, default=0.5, help="the time counted at each point")
    parser.add_argument("--figure", default=FIGURES / "grid.png", help="where to draw")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Advice on a circuit would break up a table.
    shares, curves = sorted(args.shares), {}

    print_header("circuit", "rounds", "threshold", *(f"{share:.0%} of it" for share in shares), "faster up to")
    for name in args.rows:
        row = ROWS[name]
        points = curves[name] = measure_row(row, shares, args.seconds)
        cells = [cell(point) for point in points] + [""] * (len(shares) - len(points))
        print_row(row.label, row.rounds, f"{100 * row.threshold:.3g}%", *cells, faster_up_to(points, row.threshold))
    print("\nEach entry is decoding time over Stim's sampling time, with the time to decode a shot.")
    print("A star: no threshold is fitted, so this is roughly the p at which one shot in ten fails.")
    print("A dagger, or a hollow marker: the batches had fewer than 1,024 shots, to bound the time.")
    draw(curves, args.figure)

    quiet = [(name, point) for name, points in curves.items() for point in points if point.share <= SHARES[0]]
    regressions = [(name, point) for name, point in quiet if point.on_slow_tiers > MOST_ON_SLOW_TIERS]
    for name, point in regressions:
        print(f"REGRESSION: on {name}, {point.on_slow_tiers:.0%} of the shots need an ensemble at low noise.")
    return bool(regressions)


if __name__ == "__main__":
    sys.exit(main())
