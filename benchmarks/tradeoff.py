"""Failure rate against decoding time for every decoder and its peers.

`collect` gives every decoder the same shots in the same order, for as long as its time lasts, and replaces the rows of
those circuits in results/tradeoff.csv. A row's `seconds` is for decoding alone. `tradeoff` prints that
file as a table and draws it. Run `collect` on an idle machine. It takes about 4 minutes of one core.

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
from common import (
    BATCH,
    FIGURES,
    ROOT,
    add_choice,
    cnot_program,
    decode_for,
    gross_code,
    print_header,
    print_row,
    rounded,
    sample,
    stim_circuit,
    surface_code,
    wrong_shots,
)
from matplotlib.figure import Figure
from peers import BpLsd, BpOsd, CorrelatedMatching, RelayBp, Tesseract
from scipy.stats import binom

import sweep_stim
from sweep_stim.analysis import decoder_style
from sweep_stim.collection import read_stats
from sweep_stim.decoders.revisions import revision_counts

TIERED = "tiered-sweep"
# The first in the table sets the shots that the others get.
OURS = {TIERED: None} | {name: entry for name, entry in sweep_stim.sinter_decoders().items() if "fused" not in name}
PEERS = {
    "pymatching-correlated": CorrelatedMatching(),
    "bp+osd": BpOsd(),
    "bp+lsd": BpLsd(),
    "relay-bp": RelayBp(),
    "tesseract": Tesseract(),
    "tesseract-sparse": Tesseract(base_degree=4),
}
PEER_MODULES = {"relay-bp": "relay_bp", "tesseract": "tesseract_decoder", "tesseract-sparse": "tesseract_decoder"}
PEER_STYLES = {
    name: {"color": "0.35", "marker": marker, "markerfacecolor": "white"}
    for name, marker in zip(PEERS, "PosD^v", strict=True)
}
# Custom counts: of a row's shots, those that only it gets wrong, and those that only tiered-sweep does.
ONLY_THIS, ONLY_TIERED, GAVE_UP = "only_this_wrong", "only_tiered_wrong", "gave_up"


def our_circuit(lattice, size, rounds, p, **options):
    return functools.partial(sweep_stim.memory_circuit, lattice, size=size, rounds=rounds, p=p, **options)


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
    "2d-colour": (
        "2D colour, d = 5, 3 rounds, circuit noise 0.4%",
        functools.partial(stim_circuit, "color_code:memory_xyz", 5, 3, 0.004),
    ),
    "tetrahedral": ("tetrahedral, d = 7, bit flips, p = 2%", our_circuit("tetrahedral", 7, 1, 0.02, noise="bit-flip")),
    "surface": ("2D surface, d = 5, 5 rounds, circuit noise 0.7%", functools.partial(surface_code, 5, 0.007)),
    "cnots": (
        "3D, L = 3, 2 blocks, 2 layers of CNOTs, p = 6%",
        functools.partial(sweep_stim.logical_circuit, cnot_program(2, 2), "cubic", size=3, p=0.06),
    ),
    "144-12-12": (
        "[[144,12,12]], 1 round, p = 5%",
        our_circuit(gross_code(), None, 1, 0.05),
    ),
}
# For sparse Tesseract, where a flip of one qubit sets fewer than four checks.
BASE_DEGREES = {"2d-colour": 3, "surface": 2, "144-12-12": 3}


def rows_of(case, shots, seconds):
    """A row for each decoder that is installed and takes the circuit. None decodes more shots than tiered-sweep."""
    title, build = CASES[case]
    circuit = build()
    dem, sampler = circuit.detector_error_model(), circuit.compile_detector_sampler(seed=2026)
    events, flips = sample(sampler, shots)
    own = {"tesseract-sparse": Tesseract(BASE_DEGREES[case])} if case in BASE_DEGREES else {}
    for name, entry in (OURS | PEERS | own).items():
        if name in PEER_MODULES and not importlib.util.find_spec(PEER_MODULES[name]):
            continue
        try:
            is_matching = isinstance(entry, CorrelatedMatching)
            model = circuit.detector_error_model(decompose_errors=True) if is_matching else dem
            decoder = entry.compile_decoder_for_dem(dem=model)
        except ValueError:
            if name == TIERED or (name in PEERS and not is_matching):
                raise
            continue  # It needs a lattice or a graph that this circuit lacks.
        if name in OURS:  # The first batch loads the kernels, and builds what the later ones use.
            wrong_shots(decoder, *sample(sampler, BATCH))
        budget = seconds if name == TIERED or name in PEERS else seconds / 8
        wrong, spent = decode_for(
            budget, decoder, events, flips, first_batch=BATCH if name in OURS or is_matching else 1
        )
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
    figure, legend = Figure(figsize=(12, 9), layout="constrained"), {}
    for axes, (title, _) in zip(figure.subplots(3, 3, sharex=True, sharey=True).flat, CASES.values(), strict=True):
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
    print_header("circuit", *(f"`{name}`" for name in OURS | PEERS))
    for title in titles:
        print_row(title, *(cell(rows.get((title, name))) for name in OURS | PEERS))
    print("\nEach entry has the wrong shots, in brackets tiered-sweep's among the same shots, and the time for a shot.")
    print("A dash: the decoder refuses the circuit, or is not installed.")
    draw_tradeoff(rows, args.figures / "tradeoff.png")
    regressions = [key for key, stat in rows.items() if is_far_better(stat, len(rows))]
    for title, name in regressions:
        print(f"REGRESSION: tiered-sweep fails over twice as often as {name} on {title}.")
    return bool(regressions)


def main():
    steps = {each.__name__: each for each in (collect, tradeoff)}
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
