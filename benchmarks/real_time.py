"""The time of a round when one shot is streamed alone, beside the failure rate, for each decoder that streams.

A round is one call of `feed` and one of `predictions`, timed by the clock, and the last round includes `finish`. The
failure rate comes from `decode_batch`, which gives the same predictions. It prints a table and draws
docs/figures/real_time.png, in about a minute of one core. Run it on an idle machine.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np
from common import BATCH, FIGURES, decode_for, print_header, print_row, rounded, sample
from matplotlib.figure import Figure

import sweep_stim
from sweep_stim.analysis import decoder_style

ROUNDS = 64
DECODERS = ("sweep", "greedy-sweep", "majority-sweep", "local-belief-sweep", "belief-sweep", "tiered-sweep")
CIRCUITS = {
    "cubic L = 6, p = 3%": {"lattice": "cubic", "size": 6, "p": 0.03},
    "cubic L = 6, both bases, depolarizing 1%": {
        "lattice": "cubic", "size": 6, "p": 0.01, "noise": "depolarizing", "basis": "both",
    },
    "[[96,6,8]], circuit noise 0.2%": {"lattice": "hadamard-4d", "p": 0.002, "noise": "circuit"},
}  # fmt: skip


class Row(NamedTuple):
    """The microseconds of each round that was timed, and the wrong shots among those of the batches."""

    times: np.ndarray
    failures: int
    shots: int

    @property
    def quantiles(self):
        return np.percentile(self.times, [50, 99, 100])


def round_times(decoder, shot):
    stream, times = decoder.stream(1), []
    while detectors := stream.next_round:
        arrived = shot[None, detectors.start : detectors.stop]
        start = time.perf_counter()
        stream.feed(arrived)
        stream.predictions() if stream.next_round else stream.finish()
        times.append(1e6 * (time.perf_counter() - start))
    return times


def measure(circuit, name, args):
    model = circuit.detector_error_model()
    decoder = sweep_stim.compile_decoder_for_dem(model, name)
    events, flips = sample(circuit.compile_detector_sampler(seed=2026), args.shots)
    shots = np.unpackbits(events[: 2 * args.streams], axis=1, count=model.num_detectors, bitorder="little")
    for shot in shots[args.streams :]:  # Other shots first load the kernels and build the tables.
        round_times(decoder, shot)
    times = np.concatenate([round_times(decoder, shot) for shot in shots[: args.streams]])
    batched = sweep_stim.sinter_decoders()[name].compile_decoder_for_dem(dem=model)
    wrong, _ = decode_for(args.seconds, batched, events, flips, first_batch=BATCH // 4)
    return Row(times, int(wrong.sum()), len(wrong))


def draw(rows, path):
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for axes, title in zip(figure.subplots(1, len(CIRCUITS), sharex=True, sharey=True), CIRCUITS, strict=True):
        for height, name in enumerate(DECODERS):
            if (row := rows.get((title, name))) is None:
                continue
            colour = decoder_style(name)["color"]
            axes.plot(row.quantiles, [height] * 3, color=colour)
            marks = [
                axes.plot(at, height, mark, color=colour)[0] for at, mark in zip(row.quantiles, "oD|", strict=True)
            ]
            place = {"xycoords": ("axes fraction", "data"), "ha": "right", "fontsize": "small"}
            axes.annotate(f"fails {row.failures:,} of {row.shots:,}", (0.98, height + 0.2), **place)
        axes.set(xscale="log", ylim=(-0.5, len(DECODERS) - 0.3))
        axes.set_yticks(range(len(DECODERS)), DECODERS)
        axes.set_title(title, fontsize="medium")
        axes.grid(axis="x", alpha=0.3)
    figure.supxlabel(f"time of a round (µs), for one shot of {ROUNDS} rounds alone", fontsize="medium")
    legend = figure.legend(marks, ["median", "99th percentile", "worst"], loc="outside upper center", ncols=3)
    for handle in legend.legend_handles:
        handle.set_color("black")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--streams", type=int, default=32, help="the shots whose rounds are timed")
    parser.add_argument("--shots", type=int, default=4096, help="the most shots for a failure rate")
    parser.add_argument("--seconds", type=float, default=2.0, help="the most time for a failure rate")
    parser.add_argument("--figure", default=FIGURES / "real_time.png", help="where to draw")
    args, rows = parser.parse_args(), {}
    if args.shots < 2 * args.streams:
        parser.error("--shots must be at least twice --streams")
    warnings.simplefilter("ignore", UserWarning)  # Advice on a circuit would break up a table.
    print_header("circuit", "decoder", "median, µs", "99th percentile", "worst", "mean", "wrong shots")
    for title, arguments in CIRCUITS.items():
        circuit = sweep_stim.memory_circuit(**arguments, rounds=ROUNDS)
        for name in DECODERS:
            row = rows[title, name] = measure(circuit, name, args)
            times = map(rounded, [*row.quantiles, row.times.mean()])
            print_row(title, f"`{name}`", *times, f"{row.failures:,} in {row.shots:,}")
    draw(rows, args.figure)


if __name__ == "__main__":
    main()
