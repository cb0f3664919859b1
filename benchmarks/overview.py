"""The README's figure: failure rate and decoding time against p, and time against size, on the cubic lattice.

`rates` writes results/overview.json. It counts failures where it can, and otherwise estimates them by splitting. A
curve ends where neither gives a number within a minute. `draw` times the decoders and draws docs/figures/speed.png, in
about a minute of an idle core.
"""

import argparse
import json
import time
from pathlib import Path

from common import BATCH, FIGURES, ROOT, add_choice, print_header, print_row, rounded, sample, timed, wrong_shots
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import sweep_stim
from sweep_stim.analysis import decoder_style

DECODERS = ("sweep", "greedy-sweep", "majority-sweep", "belief-sweep", "tiered-sweep", "mwpm")
SAMPLER = "Stim sampling the shot"
SIZE, ERROR_RATES = 4, (0.01, 0.02, 0.03, 0.04, 0.06, 0.08)
SIZES, ERROR_RATE = (4, 6, 8, 12, 16), 0.01
SECONDS, ENOUGH_FAILURES = 50, 10


def cubic(size, p):
    return sweep_stim.memory_circuit("cubic", size=size, rounds=size, p=p)


def failure_rate(name, p):
    """The rate, or None if an estimate fails its checks, and whether it comes from splitting."""
    circuit, failures, shots = cubic(SIZE, p), 0, 0
    decoder = sweep_stim.sinter_decoders()[name].compile_decoder_for_dem(dem=circuit.detector_error_model())
    sampler = circuit.compile_detector_sampler(seed=2026)
    deadline = time.monotonic() + SECONDS
    while time.monotonic() < deadline and failures < 5 * ENOUGH_FAILURES:
        failures, shots = failures + int(wrong_shots(decoder, *sample(sampler, BATCH)).sum()), shots + BATCH
    if failures >= ENOUGH_FAILURES:
        return {"rate": failures / shots, "is_split": False}
    found = sweep_stim.estimate_failure_rate(
        circuit, name, precision=4, population=32, max_seconds=SECONDS, seed=2026, progress=False
    )
    return {"rate": found.rate, "is_split": True}


def rates(args):
    points = []
    for name in DECODERS:
        for p in reversed(ERROR_RATES):
            points.append({"decoder": name, "p": p, **failure_rate(name, p)})
            print(points[-1], flush=True)
            if points[-1]["rate"] is None:
                break
    args.file.write_text("[\n" + ",\n".join(map(json.dumps, points)) + "\n]\n")


def microseconds(work, *arguments):
    """The time for a shot: the best of up to three batches after the first, or of one if it takes over a second."""
    times = []
    while len(times) < 4 and sum(times) < 1:
        times.append(timed(work, *arguments)[0])
    return 1e6 * min(times[1:] or times) / BATCH


def times_on(circuit):
    model, sampler = circuit.detector_error_model(), circuit.compile_detector_sampler(seed=1)
    times, (events, flips) = {SAMPLER: microseconds(sample, sampler, BATCH)}, sample(sampler, BATCH)
    for name in DECODERS:
        decoder = sweep_stim.sinter_decoders()[name].compile_decoder_for_dem(dem=model)
        wrong_shots(decoder, events[:64], flips[:64])
        times[name] = microseconds(wrong_shots, decoder, events, flips)
    return times


def draw_times(axes, places, circuits):
    times = [times_on(circuit) for circuit in circuits]
    print_header("microseconds a shot", *places)
    for name in (*DECODERS, SAMPLER):
        style = {"color": "black", "linestyle": "--"} if name == SAMPLER else decoder_style(name)
        axes.plot(places, [each[name] for each in times], label=name, **style)
        print_row(name, *(rounded(each[name]) for each in times))
    axes.set(yscale="log", ylabel="time per shot on one core (µs)")


def draw_rates(axes, points):
    for name in DECODERS:
        own = [point for point in points if point["decoder"] == name and point["rate"]]
        axes.plot([point["p"] for point in own], [point["rate"] for point in own], **decoder_style(name))
    split = [(point["p"], point["rate"]) for point in points if point["is_split"] and point["rate"]]
    if split:
        axes.plot(*zip(*split, strict=True), "o", color="0.4", mfc="none", markersize=11, label="by splitting")
    axes.set(yscale="log", ylabel="failure rate per shot")


def draw(args):
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    accuracy, by_rate, by_size = figure.subplots(1, 3)
    draw_times(by_rate, ERROR_RATES, [cubic(SIZE, p) for p in ERROR_RATES])
    draw_rates(accuracy, json.loads(args.file.read_text()))
    handles = [*by_rate.get_legend_handles_labels()[0], *accuracy.get_legend_handles_labels()[0]]
    draw_times(by_size, SIZES, [cubic(size, ERROR_RATE) for size in SIZES])
    for axes in (accuracy, by_rate):
        axes.set(xscale="log", xlabel=f"p (cubic lattice, L = {SIZE}, {SIZE} rounds)")
        axes.set_xticks(ERROR_RATES)
        axes.set_xticks([], minor=True)
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    by_size.set(xticks=SIZES, xlabel=f"L (cubic lattice, L rounds, p = {ERROR_RATE:.0%})")
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(args.figure, dpi=110)


def main():
    steps = {each.__name__: each for each in (rates, draw)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice(parser, "--steps", steps, "what to do")
    parser.add_argument("--file", type=Path, default=ROOT / "results/overview.json", help="the failure rates")
    parser.add_argument("--figure", default=FIGURES / "speed.png", help="where to draw")
    args = parser.parse_args()
    for name in args.steps:
        steps[name](args)


if __name__ == "__main__":
    main()
