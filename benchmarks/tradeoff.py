"""Failure rate against decoding time for every decoder and BP+OSD, and the README's speed figure.

    python benchmarks/tradeoff.py

It resumes from results/tradeoff.csv, prints a table (times in microseconds) and draws in docs/figures.
Run it on an idle machine.
"""

import time
from pathlib import Path

import sinter
from bposd import BpOsd
from matplotlib.figure import Figure

import sweep_stim
from sweep_stim.analysis import Experiment
from sweep_stim.analysis.comparison import seconds_per_shot
from sweep_stim.collection import collect

ROOT = Path(__file__).resolve().parent.parent
DECODERS = {name: entry for name, entry in sweep_stim.sinter_decoders().items() if "fused" not in name} | {
    "bp+osd": BpOsd()
}
CASES = {
    "3D, phenomenological": (Experiment("cubic"), 4, 4, 0.05),
    "3D, circuit-level": (Experiment("cubic", noise="circuit"), 4, 4, 0.006),
    "4D, phenomenological": (Experiment("hypercubic"), 3, 3, 0.04),
    "4D, circuit-level": (Experiment("hypercubic", noise="circuit"), 3, 3, 0.004),
}


def tradeoff():
    tasks = [experiment.task(*point) for experiment, *point in CASES.values()]
    options = {"tasks": tasks, "custom_decoders": DECODERS, "save_resume_filepath": ROOT / "results/tradeoff.csv"}
    collect(decoders=["bp+osd"], max_shots=3000, max_errors=25, **options)  # It takes up to seconds a shot.
    stats = collect(decoders=list(DECODERS)[:-1], max_shots=50_000, max_errors=500, **options)
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    rows = {name: [] for name in DECODERS}
    for axes, title, task in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, CASES, tasks, strict=True):
        for i, (name, entry) in enumerate(DECODERS.items()):
            (stat,) = (s for s in stats if (s.decoder, s.json_metadata) == (name, task.json_metadata))
            micros = 1e6 * (stat.seconds / stat.shots if name == "bp+osd" else seconds_per_shot(entry, task.circuit))
            fit = sinter.fit_binomial(num_shots=stat.shots, num_hits=stat.errors, max_likelihood_factor=7)
            bars = [[fit.best - fit.low], [fit.high - fit.best]]
            axes.errorbar(micros, fit.best, bars, fmt="os^Dv<>"[i], color=f"C{i}", capsize=3, label=name)
            rows[name].append(f"{100 * fit.best:.2g}%, {float(f'{micros:.2g}'):,.7g}")
        title += f": L = {task.json_metadata['L']}, p = {task.json_metadata['p']:.1%}"
        axes.set(xscale="log", yscale="log", title=title, ylim=(1e-5, 1.5))
        axes.grid(alpha=0.3)
    figure.supxlabel("decoding time per shot (µs)")
    figure.supylabel("failure rate per shot")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/figures/tradeoff.png", dpi=110)
    print("| decoder | " + " | ".join(CASES) + " |")
    for name, cells in rows.items():
        print(f"| `{name}` | " + " | ".join(cells) + " |")


def speed():
    sizes = [4, 6, 8, 12, 16]
    circuits = [Experiment().task(size, size, 0.01).circuit for size in sizes]
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes, sampling = figure.add_subplot(), []
    for i, (name, entry) in enumerate(DECODERS.items()):
        if name not in ("sweep", "bp+osd"):
            micros = [1e6 * seconds_per_shot(entry, circuit, patience=0.1) for circuit in circuits]
            axes.plot(sizes, micros, marker="os^Dv<>"[i], color=f"C{i}", label=name)
    for circuit in circuits:
        sampler, start = circuit.compile_detector_sampler(), time.perf_counter()
        sampler.sample(1024, bit_packed=True, separate_observables=True)
        sampling.append((time.perf_counter() - start) / 1024 * 1e6)
    axes.plot(sizes, sampling, "k--", label="Stim sampling the shot")
    axes.set(
        yscale="log",
        xticks=sizes,
        xlabel="L (cubic lattice, L rounds, p = 1%)",
        ylabel="time per shot on one core (µs)",
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs/figures/speed.png", dpi=110)


if __name__ == "__main__":
    tradeoff()
    speed()
