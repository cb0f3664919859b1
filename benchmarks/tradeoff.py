"""Failure rate against decoding time for every decoder and its peers, and the README's speed figure.

`collect` gives every decoder the same shots in the same order, for as long as its time lasts, and replaces the rows of
those circuits in results/tradeoff.csv. A row's `seconds` is processor time for decoding alone. `tradeoff` prints that
file as a table and draws it, and `speed` draws the time against the size. Run `collect` and `speed` on an idle
machine. All three take about 3 minutes of one core.

The peers come with `pip install ".[benchmark]"`, and one that is missing is left out.
It exits with 1 if `tiered-sweep` clearly fails over twice as often as another decoder does on the same shots.
"""

import argparse
import functools
import importlib.util
import sys
import warnings
from collections import Counter
from pathlib import Path

import sinter
import stim
from common import (
    BATCH,
    FIGURES,
    ROOT,
    add_choice,
    decode_for,
    print_header,
    print_row,
    rounded,
    sample,
    timed,
    wrong_shots,
)
from matplotlib.figure import Figure
from peers import BpLsd, BpOsd, RelayBp, Tesseract
from scipy.stats import binom

import sweep_stim
from sweep_stim.analysis import Experiment, decoder_style
from sweep_stim.collection import read_stats
from sweep_stim.decoders.revisions import revision_counts

TIERED = "tiered-sweep"
# The first in the table sets the shots that the others get.
OURS = {TIERED: None} | {name: entry for name, entry in sweep_stim.sinter_decoders().items() if "fused" not in name}
PEERS = {"bp+osd": BpOsd(), "bp+lsd": BpLsd(), "relay-bp": RelayBp(), "tesseract": Tesseract()}
PEER_MODULES = {"relay-bp": "relay_bp", "tesseract": "tesseract_decoder"}
PEER_STYLES = {
    name: {"color": "0.35", "marker": marker, "markerfacecolor": "white"}
    for name, marker in zip(PEERS, "osD^", strict=True)
}
# Custom counts: of a row's shots, those that only it gets wrong, and those that only tiered-sweep does.
ONLY_THIS, ONLY_TIERED, GAVE_UP = "only_this_wrong", "only_tiered_wrong", "gave_up"


def our_circuit(lattice, size, rounds, p, **options):
    return functools.partial(sweep_stim.memory_circuit, lattice, size=size, rounds=rounds, p=p, **options)


def colour_code_in_2d():
    places = ("after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability")
    return stim.Circuit.generated("color_code:memory_xyz", distance=5, rounds=3, **dict.fromkeys(places, 0.004))


# They are small and noisy, so that a peer fails often enough to count within seconds.
CASES = {
    "3d": ("3D, L = 3, 3 rounds, p = 8%", our_circuit("cubic", 3, 3, 0.08)),
    "3d-circuit": (
        "3D surface, L = 2, 3 rounds, circuit noise 0.5%",
        our_circuit("open-cubic", 2, 3, 0.005, noise="circuit"),
    ),
    "4d": ("4D, L = 3, 1 round, p = 7%", our_circuit("hypercubic", 3, 1, 0.07)),
    "both-bases": (
        "3D, both bases, L = 3, 3 rounds, p = 1.5%",
        our_circuit("cubic", 3, 3, 0.015, noise="depolarizing", basis="both"),
    ),
    "2d-colour": ("2D colour, d = 5, 3 rounds, circuit noise 0.4%", colour_code_in_2d),
    "tetrahedral": ("tetrahedral, d = 7, bit flips, p = 2%", our_circuit("tetrahedral", 7, 1, 0.02, noise="bit-flip")),
}


def rows_of(case, shots, seconds):
    """A row for each decoder that is installed and takes the circuit. None decodes more shots than tiered-sweep."""
    title, build = CASES[case]
    circuit = build()
    dem, sampler = circuit.detector_error_model(), circuit.compile_detector_sampler(seed=2026)
    events, flips = sample(sampler, shots)
    for name, entry in (OURS | PEERS).items():
        if name in PEER_MODULES and not importlib.util.find_spec(PEER_MODULES[name]):
            continue
        try:
            decoder = entry.compile_decoder_for_dem(dem=dem)
        except ValueError:
            if name == TIERED or name in PEERS:
                raise
            continue  # It needs a lattice that this circuit lacks.
        if name in OURS:  # The first batch loads the kernels, and builds what the later ones use.
            wrong_shots(decoder, *sample(sampler, BATCH))
        budget = seconds if name == TIERED or name in PEERS else seconds / 8
        wrong, spent = decode_for(budget, decoder, events, flips, first_batch=BATCH if name in OURS else 1)
        if name == TIERED:
            tiered_wrong, events, flips = wrong, events[: len(wrong)], flips[: len(wrong)]
        beside = tiered_wrong[: len(wrong)]
        counts = Counter({ONLY_THIS: int((wrong & ~beside).sum()), ONLY_TIERED: int((beside & ~wrong).sum())})
        counts[GAVE_UP] = getattr(decoder, "gave_up", 0)
        counts.update(revision_counts(name, len(wrong)) if name in OURS else {})
        task = sinter.Task(circuit=circuit, detector_error_model=dem, decoder=name, json_metadata={"circuit": title})
        yield sinter.TaskStats(
            strong_id=task.strong_id(),
            decoder=name,
            json_metadata=task.json_metadata,
            shots=len(wrong),
            errors=int(wrong.sum()),
            seconds=spent,
            custom_counts=+counts,
        )


def stored_rows(path):
    """The rows of today's circuits, by the circuit's title and the decoder."""
    titles = [title for title, _ in CASES.values()]
    stats = read_stats(path) if path.exists() else []
    rows = {(stat.json_metadata.get("circuit"), stat.decoder): stat for stat in stats}
    return {key: stat for key, stat in rows.items() if key[0] in titles}


def collect(args):
    for case in args.cases:
        kept = [stat for (title, _), stat in stored_rows(args.csv).items() if title != CASES[case][0]]
        stats = [*kept, *rows_of(case, args.shots, args.seconds)]
        args.csv.write_text("\n".join([sinter.CSV_HEADER, *(stat.to_csv_line() for stat in stats)]) + "\n")


def cell(stat):
    if stat is None:
        return "-"
    text = f"{stat.errors:,} in {stat.shots:,}"
    if stat.decoder != TIERED:
        text += f" ({stat.errors - stat.custom_counts[ONLY_THIS] + stat.custom_counts[ONLY_TIERED]:,})"
    if stat.custom_counts[GAVE_UP]:
        text += f", gave up on {stat.custom_counts[GAVE_UP]:,}"
    return f"{text}; {rounded(1e6 * stat.seconds / stat.shots)} µs"


def is_far_better(stat, comparisons):
    """Whether it has under half of tiered-sweep's failures, by a paired test at 1% over all the comparisons."""
    only_this, only_tiered = stat.custom_counts[ONLY_THIS], stat.custom_counts[ONLY_TIERED]
    is_clear = binom.sf(only_tiered - 1, only_tiered + only_this, 2 / 3) < 0.01 / comparisons
    return is_clear and stat.errors - only_this + only_tiered > 2 * stat.errors


def draw_tradeoff(rows, path):
    figure, legend = Figure(figsize=(12, 6.5), layout="constrained"), {}
    for axes, (title, _) in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, CASES.values(), strict=True):
        for name in OURS | PEERS:
            if (stat := rows.get((title, name))) is None:
                continue
            micros, style = 1e6 * stat.seconds / stat.shots, PEER_STYLES.get(name) or decoder_style(name)
            fit = sinter.fit_binomial(num_shots=stat.shots, num_hits=stat.errors, max_likelihood_factor=7)
            if stat.errors:
                bars = [[fit.best - fit.low], [fit.high - fit.best]]
                legend[name] = axes.errorbar(micros, fit.best, bars, linestyle="", capsize=3, **style)
            else:  # The 95% upper bound.
                axes.errorbar(micros, 3 / stat.shots, 2 / stat.shots, uplims=True, linestyle="", **style)
        axes.set(xscale="log", yscale="log")
        axes.set_title(title, fontsize="small")
        axes.grid(alpha=0.3)
    figure.supxlabel("decoding time per shot (µs)")
    figure.supylabel("failure rate per shot")
    figure.legend(legend.values(), legend.keys(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=100)


def tradeoff(args):
    rows, titles = stored_rows(args.csv), [title for title, _ in CASES.values()]
    if not rows:
        sys.exit(f"{args.csv} has no rows for these circuits. Run the step collect first.")
    print_header("decoder", *titles)
    for name in OURS | PEERS:
        print_row(f"`{name}`", *(cell(rows.get((title, name))) for title in titles))
    print("\nEach entry has the wrong shots, in brackets tiered-sweep's among the same shots, and the time for a shot.")
    print("A dash: the decoder refuses the circuit, or is not installed.")
    draw_tradeoff(rows, args.figures / "tradeoff.png")
    regressions = [key for key, stat in rows.items() if is_far_better(stat, len(rows))]
    for title, name in regressions:
        print(f"REGRESSION: tiered-sweep fails over twice as often as {name} on {title}.")
    return bool(regressions)


def microseconds(work, *arguments):
    """The time for a shot: the best of up to three batches after the first, or of one if it takes over a second."""
    times = []
    while len(times) < 4 and sum(times) < 1:
        times.append(timed(work, *arguments)[0])
    return 1e6 * min(times[1:] or times) / BATCH


def speed(args):
    sizes, names = [4, 6, 8, 12, 16], ("greedy-sweep", "majority-sweep", TIERED, "belief-sweep", "mwpm")
    times, sampling = {name: [] for name in names}, []
    for size in sizes:
        circuit = Experiment().task(size, size, 0.01).circuit
        dem, sampler = circuit.detector_error_model(), circuit.compile_detector_sampler(seed=1)
        sampling.append(microseconds(sample, sampler, BATCH))
        events, flips = sample(sampler, BATCH)
        for name in names:
            decoder = OURS[name].compile_decoder_for_dem(dem=dem)
            wrong_shots(decoder, events[:64], flips[:64])
            times[name].append(microseconds(wrong_shots, decoder, events, flips))
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot()
    print_header("microseconds a shot", *(f"L = {size}" for size in sizes))
    for name in names:
        axes.plot(sizes, times[name], label=name, **decoder_style(name))
        print_row(f"`{name}`", *map(rounded, times[name]))
    axes.plot(sizes, sampling, "k--", label="Stim sampling the shot")
    print_row("Stim's sampler", *map(rounded, sampling))
    axes.set(
        yscale="log",
        xticks=sizes,
        xlabel="L (cubic lattice, L rounds, p = 1%)",
        ylabel="time per shot on one core (µs)",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(args.figures / "speed.png", dpi=110)


def main():
    steps = {each.__name__: each for each in (collect, tradeoff, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice(parser, "--steps", steps, "what to do")
    add_choice(parser, "--cases", CASES, "the circuits to collect")
    parser.add_argument("--shots", type=int, default=50_000, help="the most shots for a decoder on a circuit")
    parser.add_argument(
        "--seconds", type=float, default=4.0, help="the time for each peer and tiered-sweep; the others get an eighth"
    )
    parser.add_argument("--csv", type=Path, default=ROOT / "results/tradeoff.csv", help="the file of results")
    parser.add_argument("--figures", type=Path, default=FIGURES, help="the folder to draw in")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # Advice on a circuit would break up a table.
    found_regression = [steps[name](args) for name in args.steps]
    return any(found_regression)


if __name__ == "__main__":
    sys.exit(main())
