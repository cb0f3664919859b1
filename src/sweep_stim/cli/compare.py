"""Compare decoders' failure rates and times on small lattices: a table, a CSV and a plot."""

import argparse
import sys

from sweep_stim.cli import shared
from sweep_stim.cli.shared import experiment_of
from sweep_stim.decoders.table import DISCARDING_OPTIONS, FUSED, WITH_CONFIDENCE, split_name

_DECODERS = ["sweep", "greedy-sweep", "tiered-sweep", "mwpm", "mwpm-correlated"]
_DECODERS_OF_GATES = ["sweep", "greedy-sweep", "majority-sweep", "tiered-sweep"]  # Matching follows no gate.
_SIZES = [4]
# Every decoder fails at the highest three of these, so each has a curve. A larger size would need rates near
# tiered-sweep's threshold, where a shot takes milliseconds.
_RATES = [0.04, 0.05, 0.06, 0.07, 0.08, 0.09]


def configure(parser: argparse.ArgumentParser) -> None:
    sizes_help = f"the linear sizes L (default: {' '.join(map(str, _SIZES))}, or small ones that the lattice has)"
    shared.add_study_flags(parser, decoders=_DECODERS, sizes_help=sizes_help)
    add = parser.add_argument
    add("--rounds", type=shared.positive, help="how many rounds a shot lasts (default: the size, or a program's)")
    add("--p", type=float, nargs="+", default=_RATES, help=f"the error rates {shared.default_of(_RATES)}")
    shared.add_limit_flags(parser, shots=3000, errors=200)
    shared.add_collecting_flags(parser, "compare")
    shared.add_output_flags(parser, "compare")
    add(
        "--postselection",
        metavar="FIGURE",
        help="also draw the failure rate against the share of least confident shots discarded; "
        f"{' and '.join(WITH_CONFIDENCE)} then runs fused, and records its confidence (default: no such figure)",
    )


def run(options: argparse.Namespace) -> int:
    if options.decoders is _DECODERS and options.program_file is not None:
        options.decoders = _DECODERS_OF_GATES
    shared.check_request(options)
    if options.postselection is not None:
        options.decoders = _recording_confidence(options.decoders)
    from sweep_stim.analysis import compare, plot_comparison, plot_postselection, postselection_curves

    experiment = experiment_of(options)
    options.sizes = options.sizes or _default_sizes(experiment.sizes)
    if not options.quiet:
        print("Preparing the decoders. The first run also compiles them.", file=sys.stderr, flush=True)
    with shared.collecting(options) as where:
        comparison = compare(
            experiment,
            decoders=options.decoders,
            sizes=options.sizes,
            rates=options.p,
            rounds=options.rounds,
            max_shots=options.max_shots,
            max_errors=options.max_errors,
            **where,
        )
    print(comparison, flush=True)
    has_rates = any(stat.shots > stat.discards for stat in comparison.stats)
    draw = (lambda: plot_comparison(comparison, wide=options.wide)) if has_rates else None
    results, figures = comparison.to_dict(), {options.plot: draw}
    if options.postselection is not None:
        curves = postselection_curves(comparison.stats)
        print(*(f"\n{curve}" for curve in curves), sep="\n", flush=True)
        results["postselection"] = [curve.to_dict() for curve in curves]
        figures[options.postselection] = lambda: plot_postselection(curves, wide=options.wide)
    shared.write_results(options, results, figures)
    print(f"The counts are in {options.csv}.")
    return 0


def _recording_confidence(decoders: list[str]) -> list[str]:
    """Each decoder that has a confidence becomes its fused form with a histogram, unless it already post-selects."""
    names = []
    for spelled in decoders:
        name, _, options = split_name(spelled)
        if name in WITH_CONFIDENCE and not options.keys() & {*DISCARDING_OPTIONS, "confidence_histogram"}:
            spelled = ":".join([name + FUSED, *spelled.split(":")[1:], "confidence_histogram=1"])
        names.append(spelled)
    if not any(split_name(spelled)[2].get("confidence_histogram") for spelled in names):
        raise ValueError(
            "--postselection needs a decoder that gives each shot a confidence, and discards none itself. "
            f"Add {' or '.join(WITH_CONFIDENCE)} to --decoders."
        )
    return names


def _default_sizes(suitable: tuple[int, ...]) -> list[int]:
    """The usual sizes, unless the lattice's own are odd, or are multiples of a twisted torus, which start at 1."""
    is_special = suitable[0] == 1 or all(size % 2 for size in suitable)
    return list(suitable[: len(_SIZES)]) if is_special else _SIZES
