"""Whether a cheap rung of `tiered-sweep` sets a floor on its failure rate, at rates too low to sample.

    python benchmarks/floors.py [--parts rungs planes] [--cases NAME ...] [--runs N] [--file FILE]

`rungs` compares the ladder with the same ladder without some cheap rungs. Each run is added to a file as it ends, and
the runs in the file count, so remove it after a change to the decoder. It takes about ten minutes.

`planes` follows the shots on which the automata, or plain min-sum, are sure and wrong on the cubic lattice. They are
too rare in the whole model for splitting to start from, so the noise is confined to one plane of faces, where the
lightest of them lie. It takes a few minutes.

These are plain means of runs of splitting, without the checks of `estimate_failure_rate`, and are likely to err low.
"""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import stim
from common import ROOT, add_choice, print_header, print_row, surface_code
from scipy import stats

import sweep_stim
from sweep_stim import memory_circuit
from sweep_stim.estimation.light_sets import lightest_failing_set
from sweep_stim.estimation.splitting import failing_shots, find_start, plan_levels, split
from sweep_stim.estimation.strikes import PoissonNoise
from sweep_stim.tiered.ladder import Rung
from sweep_stim.tiered.sectors import Role
from sweep_stim.tiered.settings import AUTOMATON, LONG_BELIEF, QUICK_BELIEF

POPULATION = 32
PLANES = {4: 0.006, 6: 0.04}  # The error rate at each size.
PLANE_POPULATIONS = {AUTOMATON: 512, QUICK_BELIEF: 128}
PLANE_START, PLANE_RUNS = 0.25, 4  # The error rate in the plane at which its runs start, and how many there are.


def whole_ladder(model):
    return sweep_stim.compile_decoder_for_dem(model, "tiered-sweep")


def without_gap_test(model):
    """Plain matching still runs, since its edges are hints for the next rung, but none of its answers stands."""
    decoder = whole_ladder(model)
    rungs = decoder._engine.plan.ladders[Role.GRAPH].rungs
    plain = rungs[0]

    def never_sure(shots, picked):
        plain.decode(shots, picked)
        return picked

    rungs[0] = plain._replace(decode=never_sure)
    return decoder


def without_short_ensembles(model):
    """They are the rungs between the first run of plain min-sum and the last two ensembles."""
    decoder = whole_ladder(model)
    del decoder._engine.plan.ladders[Role.HYPERGRAPH].rungs[1:-2]
    return decoder


def with_tiers(model, tiers):
    """The ladder of a lattice with only the rungs of these tiers. A shot that passes them all gets the next tier."""
    decoder = whole_ladder(model)
    ladder = decoder._engine.plan.ladders[Role.LATTICE]
    ladder.rungs = [rung for rung in ladder.rungs if rung.tier in tiers]
    if LONG_BELIEF not in tiers:
        ladder.rungs.append(Rung("no answer", max(tiers) + 1, lambda shots, picked: picked))
    return decoder


GAP_TEST = "plain matching's gap test", without_gap_test
SHORT_ENSEMBLES = "the short ensembles", without_short_ensembles
CASES = {
    "full-memory": (
        "cubic L = 5, both bases, 2 rounds, depolarizing 0.1%",
        partial(memory_circuit, "cubic", size=5, rounds=2, p=0.001, noise="depolarizing", basis="both"),
        *GAP_TEST,
    ),
    "surface": ("surface code d = 5, 5 rounds, circuit noise 0.01%", partial(surface_code, 5, 0.0001), *GAP_TEST),
    "tetrahedral": (
        "tetrahedral d = 5, 2 rounds, bit flips 0.01%",
        partial(memory_circuit, "tetrahedral", size=5, rounds=2, p=0.0001, noise="bit-flip"),
        *SHORT_ENSEMBLES,
    ),
    "96-6-8": (
        "[[96,6,8]], 2 rounds, circuit noise 0.03%",
        partial(memory_circuit, "hadamard-4d", rounds=2, p=0.0003, noise="circuit"),
        *SHORT_ENSEMBLES,
    ),
    "cubic": (
        "cubic L = 4, 4 rounds, 0.6%",
        partial(memory_circuit, "cubic", size=4, rounds=4, p=0.006),
        "the automata and plain min-sum",
        partial(with_tiers, tiers=[LONG_BELIEF]),
    ),
}


def decode(decoder, shots):
    """Whether each shot is wrong, and its tier."""
    predictions, tiers = decoder.decode_batch(
        shots.events, bit_packed_shots=True, bit_packed_predictions=True, return_tiers=True
    )
    return (predictions != shots.flips).any(axis=1), tiers


def failing_if(model, event):
    """A criterion for splitting, by which a shot counts as failing if `event` says so."""
    noise = PoissonNoise(model)
    return SimpleNamespace(noise=noise, fails=lambda shots: event(shots) if shots.size else np.zeros(0, bool))


def in_one_plane(model):
    """The model's errors that lie wholly in the plane z = 0, with all its detectors and observables."""
    is_in_plane = [place[2] == 0 for place in model.get_detector_coordinates().values()]
    kept = stim.DetectorErrorModel(f"logical_observable L{model.num_observables - 1}")
    for each in model.flattened():
        detectors = (target.val for target in each.targets_copy() if target.is_relative_detector_id())
        if each.type != "error" or all(is_in_plane[detector] for detector in detectors):
            kept.append(each)
    return kept


def sure_and_wrong(model, tier):
    """A function that gives the shots on which this tier's answer stands and is wrong."""
    decoder = with_tiers(model, [tier])

    def event(shots):
        wrong, tiers = decode(decoder, shots)
        return wrong & (tiers == tier)

    return event


def lightest(criterion, descent, rng):
    return len(lightest_failing_set(criterion, descent.last.shots, rng).splitlines())


def least_rate(size, rounds):
    """About the least rate of any decoder, from the errors that cover half of one of the 3L planes in one round."""
    area, p = size**2, PLANES[size]
    return 3 * size * rounds * (stats.binom.pmf(area // 2, area, p) / 2 + stats.binom.sf(area // 2, area, p))


def planes(rng):
    print_header("L", "rounds", "p", "tier 0, sure and wrong", "tier 1", "any decoder, at least")
    for size, p in PLANES.items():
        model, cells = memory_circuit("cubic", size=size, rounds=size, p=p).detector_error_model(), []
        for tier, population in PLANE_POPULATIONS.items():
            criterion = failing_if(in_one_plane(model), sure_and_wrong(model, tier))
            scale, shots = PLANE_START / p, 64 * population
            rate = sum(failing.size for _, failing in failing_shots(criterion, scale, shots, rng)) / shots
            levels = plan_levels(criterion, scale, rate, population, rng).levels
            runs = [split(criterion, levels, rate, population, rng) for _ in range(PLANE_RUNS)]
            in_all_planes = 3 * size * np.mean([run.rates[-1] for run in runs])
            cells.append(f"{in_all_planes:.0e}; {min(lightest(criterion, run, rng) for run in runs)} faults")
        print_row(size, size, f"{p:.1%}", *cells, f"{least_rate(size, size):.0e}; {size**2 // 2} faults")


def runs_of(case, rng):
    """Yields runs without end.

    They follow the shots on which either ladder fails. Both rates then come from the same shots, so their ratio is far
    more precise than either. A run also gives the fewest faults among its last shots that defeat each ladder.
    """
    _, circuit, _, shortened = CASES[case]
    model = circuit().detector_error_model()
    ladders = {"with": whole_ladder(model), "without": shortened(model)}

    def either_fails(shots):
        wrong = decode(ladders["with"], shots)[0]
        wrong[~wrong] = decode(ladders["without"], shots.take(~wrong))[0]
        return wrong

    criterion = failing_if(model, either_fails)
    scale, rate = find_start(criterion, rng)
    levels = plan_levels(criterion, scale, rate, POPULATION, rng).levels
    while True:
        descent, run = split(criterion, levels, rate, POPULATION, rng), {"case": case}
        shots, weights = descent.last.shots, descent.last.weights
        for name, decoder in ladders.items():
            wrong = decode(decoder, shots)[0]
            run[name] = float(descent.rates[-1] * weights[wrong].sum() / max(weights.sum(), 1))
            run[f"faults {name}"] = min(shots.counts[wrong].tolist(), default=None)
        yield run


def rungs(cases, count, path, rng):
    def stored(case):
        runs = map(json.loads, path.read_text().splitlines() if path.exists() else [])
        return [run for run in runs if run["case"] == case]

    def cell(runs, name):
        rates = np.array([run[name] for run in runs])
        faults = min(filter(None, (run[f"faults {name}"] for run in runs)), default="no")
        return f"{rates.mean():.1e} ± {stats.sem(rates) / rates.mean():.0%}; {faults} faults"

    def ratio(runs):
        """With its standard error, to first order."""
        with_, without = np.array([(run["with"], run["without"]) for run in runs]).T
        value = with_.mean() / without.mean()
        return f"{value:.2f} ± {stats.sem(with_ - value * without) / without.mean():.2f}"

    print_header("circuit", "shortcut", "runs", "with it", "without it", "ratio")
    for case in cases:
        new_runs = runs_of(case, rng)
        while len(runs := stored(case)) < count:
            run = next(new_runs)
            with path.open("a") as file:
                print(json.dumps(run), file=file)
        label, _, shortcut, _ = CASES[case]
        print_row(label, shortcut, len(runs), cell(runs, "with"), cell(runs, "without"), ratio(runs))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice(parser, "--parts", ["rungs", "planes"], "what to measure")
    add_choice(parser, "--cases", CASES, "the circuits of the part rungs")
    parser.add_argument("--runs", type=int, default=12, help="for each circuit, with those in the file")
    parser.add_argument("--file", type=Path, default=ROOT / "results/floors.jsonl")
    arguments, rng = parser.parse_args(), np.random.default_rng()
    warnings.simplefilter("ignore", UserWarning)  # Advice on a circuit would break up a table.
    if "rungs" in arguments.parts:
        rungs(arguments.cases, arguments.runs, arguments.file, rng)
    if "planes" in arguments.parts:
        planes(rng)


if __name__ == "__main__":
    main()
