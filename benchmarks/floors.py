"""Whether an early tier of `tiered-sweep` sets a floor on its failure rate, on the cubic lattice near 1e-12.

    python benchmarks/floors.py [--parts planes decoders] [--sizes 4 6] [--runs N] [--file FILE]

`planes` follows the shots on which one early tier is sure and wrong. They are too rare in the whole model for splitting
to start from, so the noise is confined to one plane of faces, where the lightest of them lie. It takes a few minutes.

`decoders` compares `tiered-sweep` with its own ensembles and with `belief-sweep`, on the whole model. That takes an
hour or two, so each run is added to a file as it ends, and the runs in the file count.

These are plain means of runs of splitting, without the checks of `estimate_failure_rate`, and are likely to err low.
"""

import argparse
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import stim
from common import ROOT, add_choice, print_header, print_row
from scipy import stats

import sweep_stim
from sweep_stim.estimation.decoding import Decoding
from sweep_stim.estimation.light_sets import lightest_failing_set
from sweep_stim.estimation.splitting import failing_shots, find_start, plan_levels, split
from sweep_stim.estimation.strikes import PoissonNoise
from sweep_stim.kernel.outcomes import Outcomes
from sweep_stim.tiered.settings import AUTOMATON, LONG_BELIEF, QUICK_BELIEF, Rung

CASES = {4: (4, 0.006), 6: (2, 0.04)}  # For each size: the rounds of the whole model, and the error rate.
POPULATIONS = {"tiered-sweep": 32, "belief-sweep": 128}
PLANE_POPULATIONS = {AUTOMATON: 512, QUICK_BELIEF: 128}
PLANE_START, PLANE_RUNS = 0.25, 4  # The error rate in the plane at which its runs start, and how many there are.


def failing_if(model, event):
    """A criterion for splitting, by which a shot counts as failing if `event` says so."""
    noise = PoissonNoise(model)
    return SimpleNamespace(noise=noise, fails=lambda shots: event(shots) if shots.size else np.zeros(0, bool))


def model_of(size, rounds):
    return sweep_stim.memory_circuit("cubic", size=size, rounds=rounds, p=CASES[size][1]).detector_error_model()


def in_one_plane(model):
    """The model's errors that lie wholly in the plane z = 0, with all its detectors and observables."""
    is_in_plane = [place[2] == 0 for place in model.get_detector_coordinates().values()]
    kept = stim.DetectorErrorModel(f"logical_observable L{model.num_observables - 1}")
    for each in model.flattened():
        detectors = (target.val for target in each.targets_copy() if target.is_relative_detector_id())
        if each.type != "error" or all(is_in_plane[detector] for detector in detectors):
            kept.append(each)
    return kept


def tiers_from(model, first):
    """`tiered-sweep` without the tiers before `first`, as a function that gives the wrong shots and their tiers."""
    decoder = sweep_stim.compile_decoder_for_dem(model, "tiered-sweep")
    if first > AUTOMATON:
        decoder._engine.why_no_automaton = "It is switched off"
    ladder = decoder._engine._later._ladder
    ladder._rungs = [rung for rung in ladder._rungs if rung.tier >= first]

    def decode(shots):
        predictions, tiers = decoder.decode_batch(
            shots.events, bit_packed_shots=True, bit_packed_predictions=True, return_tiers=True
        )
        return (predictions != shots.flips).any(axis=1), tiers

    return decode, decoder._engine


def sure_and_wrong(model, tier):
    """A function that gives the shots on which this tier's answer stands and is wrong."""
    decode, engine = tiers_from(model, tier)
    ladder = engine._later._ladder
    # The slow ensembles give way to one that hardly runs, since only the shots that do not reach it matter.
    ladder._rungs = [*(rung for rung in ladder._rungs if rung.tier == QUICK_BELIEF), Rung(2, 1, 1, 0)]
    ladder._last_solver = lambda *arguments: None

    def by_automaton(shots):
        outcomes = Outcomes(shots.size, model.num_observables)
        unsure = engine._sweep(shots.events, outcomes, True, False)
        wrong = (outcomes.by_shot(outcomes.predictions, True) != shots.flips).any(axis=1)
        wrong[unsure] = False
        return wrong

    def by_belief(shots):
        wrong, tiers = decode(shots)
        return wrong & (tiers == tier)

    return by_automaton if tier == AUTOMATON else by_belief


def lightest(criterion, descent, rng):
    return len(lightest_failing_set(criterion, descent.last.shots, rng).splitlines())


def least_rate(size, rounds):
    """About the least rate of any decoder, from the errors that cover half of one of the 3L planes in one round."""
    area, p = size**2, CASES[size][1]
    return 3 * size * rounds * (stats.binom.pmf(area // 2, area, p) / 2 + stats.binom.sf(area // 2, area, p))


def planes(sizes, rng):
    print_header("L", "rounds", "p", "tier 0, sure and wrong", "tier 1", "any decoder, at least")
    for size in sizes:
        model, cells = model_of(size, size), []
        for tier, population in PLANE_POPULATIONS.items():
            criterion = failing_if(in_one_plane(model), sure_and_wrong(model, tier))
            scale, shots = PLANE_START / CASES[size][1], 64 * population
            rate = sum(failing.size for _, failing in failing_shots(criterion, scale, shots, rng)) / shots
            levels = plan_levels(criterion, scale, rate, population, rng).levels
            runs = [split(criterion, levels, rate, population, rng) for _ in range(PLANE_RUNS)]
            in_all_planes = 3 * size * np.mean([run.rates[-1] for run in runs])
            cells.append(f"{in_all_planes:.0e}; {min(lightest(criterion, run, rng) for run in runs)} faults")
        print_row(size, size, f"{CASES[size][1]:.1%}", *cells, f"{least_rate(size, size):.0e}; {size**2 // 2} faults")


def runs_of(size, name, rng):
    """Yields runs without end.

    Those of `tiered-sweep` follow the shots on which it fails or its ensembles alone do. Both rates then come from the
    same shots, so their ratio is far more precise than either.
    """
    model, population = model_of(size, CASES[size][0]), POPULATIONS[name]
    if name == "tiered-sweep":
        (tiered, _), (ensembles, _) = tiers_from(model, AUTOMATON), tiers_from(model, LONG_BELIEF)

        def either_fails(shots):
            wrong = tiered(shots)[0]
            wrong[~wrong] = ensembles(shots.take(~wrong))[0]
            return wrong

        criterion = failing_if(model, either_fails)
    else:
        criterion = Decoding(model, name)
    scale, rate = find_start(criterion, rng)
    levels = plan_levels(criterion, scale, rate, population, rng).levels
    while True:
        descent = split(criterion, levels, rate, population, rng)
        last, shares = descent.last, {name: True}
        if name == "tiered-sweep":
            wrong, tiers = tiered(last.shots)
            shares = {name: wrong, "early": wrong & (tiers < LONG_BELIEF), "ensembles": ensembles(last.shots)[0]}
        per_weight = descent.rates[-1] / max(last.weights.sum(), 1)
        yield {each: float(per_weight * (last.weights * share).sum()) for each, share in shares.items()}


def decoders(sizes, count, path, rng):
    def stored(size, name):
        runs = map(json.loads, path.read_text().splitlines() if path.exists() else [])
        return [run for run in runs if run["L"] == size and name in run]

    print_header("L", "rounds", "p", "runs", "`belief-sweep`", "ensembles alone", "`tiered-sweep`", "at tier 0 or 1")
    for size in sizes:
        for name in POPULATIONS:
            runs = runs_of(size, name, rng)
            while len(stored(size, name)) < count:
                run = {"L": size, **next(runs)}
                with path.open("a") as file:
                    print(json.dumps(run), file=file)
        belief, ensembles, tiered, early = (
            np.array([run[name] for run in stored(size, name)])
            for name in ("belief-sweep", "ensembles", "tiered-sweep", "early")
        )
        cells = (f"{each.mean():.1e} ± {stats.sem(each) / each.mean():.0%}" for each in (belief, ensembles, tiered))
        rounds, p = CASES[size]
        print_row(size, rounds, f"{p:.1%}", len(tiered), *cells, f"{early.sum() / tiered.sum():.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice(parser, "--parts", ["planes", "decoders"], "what to measure")
    parser.add_argument("--sizes", nargs="+", type=int, choices=list(CASES), default=list(CASES))
    parser.add_argument("--runs", type=int, default=12, help="for each decoder, with those in the file")
    parser.add_argument("--file", type=Path, default=ROOT / "results/floors.jsonl")
    arguments, rng = parser.parse_args(), np.random.default_rng()
    if "planes" in arguments.parts:
        planes(arguments.sizes, rng)
    if "decoders" in arguments.parts:
        decoders(arguments.sizes, arguments.runs, arguments.file, rng)


if __name__ == "__main__":
    main()
